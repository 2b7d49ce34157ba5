"""Random draws that depend on a key alone."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

DRAWN_ON_CPU = ("meta", "mps")  # these devices cannot draw in float64


def seeded_generator(*key: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator that depends on the key alone, and is unrelated to that of any other key."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
    if torch.device(device).type in DRAWN_ON_CPU:
        device = "cpu"
    return torch.Generator(device).manual_seed(int.from_bytes(digest))


def white_noise(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Draw standard normal noise in double precision, so that a seed gives the same noise in every dtype."""
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device=generator.device)
