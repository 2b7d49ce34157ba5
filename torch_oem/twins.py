"""Twin experiments: long simulations in blocks, and the error of an estimate."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oem.covariances import Covariance
from torch_oem.data.random import seeded_generator
from torch_oem.model import StateSpaceModel

SPIN_UP, LONGEST_BLOCK, MOST_NUMBERS = 300, 2560, 2e6


def in_blocks(model: StateSpaceModel, cycles: int, runs: tuple[int, ...], seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a simulation in fixed blocks, so that memory is flat and a longer record begins as a shorter one."""
    length = max(10, min(LONGEST_BLOCK, int(MOST_NUMBERS / (model.size * torch.Size(runs).numel()))))
    # A stated prior is where the record begins. Otherwise the system first reaches its attractor.
    first, start = 0 if model.has_prior_mean or model.has_prior_cov or model.is_linear else -SPIN_UP, None
    for number in itertools.count():
        count = min(length, -first) if first < 0 else min(length, max(first, 320))
        states, y = model.simulate(
            count, seed=seeded_generator(seed, number).initial_seed(), batch_shape=runs, start=start
        )
        if first >= 0:
            yield states[: cycles - first], y[: cycles - first]
        first, start = first + count, states[-1]
        if first >= cycles:
            return


def relative_error(estimate: Covariance, truth: Covariance) -> Tensor:
    """Return ‖estimate - truth‖ / ‖truth‖ in the Frobenius norm, from random probes if the matrices are large."""
    n = truth.size
    probes = torch.eye(n) if n <= 2000 else torch.randn(32, n, generator=seeded_generator("probes"))
    estimated, true = (Q.multiply(probes.to(Q.raw)).detach().cpu().double() for Q in (estimate, truth))
    return (estimated - true).norm(dim=(-2, -1)) / true.norm(dim=(-2, -1))
