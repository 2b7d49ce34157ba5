"""Random draws that depend on a key alone."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oem.data.step_length import decay


def seeded_generator(*key: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator that depends on the key alone, and is unrelated to that of any other key."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
    return torch.Generator("cpu" if torch.device(device).type in ("meta", "mps") else device).manual_seed(
        int.from_bytes(digest)
    )


def white_noise(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Draw standard normal noise in double precision, so that a seed gives the same noise in every dtype."""
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device=generator.device)


def autocorrelated(noise: Tensor, coefficient: Tensor, dt: Tensor | None) -> Tensor:
    """Turn independent noise (cycles, *runs, 1, n) into an autoregression with the same covariance."""
    lengths = noise.new_ones(len(noise)) if dt is None else dt
    decays = decay(coefficient, lengths)[..., None, None]
    errors = [noise[0]]
    for fresh, kept, added in zip(noise[1:], decays[1:], (1 - decays[1:].square()).sqrt(), strict=True):
        errors.append(kept * errors[-1] + added * fresh)
    return torch.stack(errors)
