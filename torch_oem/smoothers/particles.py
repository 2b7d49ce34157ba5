"""Smoothed states of a particle filter: each cycle's particles, weighted by what became of them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oem._linalg import apply, diagonal, whitener
from torch_oem.data.state import Cycle, State
from torch_oem.filters import Filter
from torch_oem.filters.bootstrap import resample
from torch_oem.filters.sampling import model_noise
from torch_oem.model import StateSpaceModel
from torch_oem.smoothers.moments import Moments

LAG = 20
MOST_PARTICLES_PAIRED = 1000


def smoothed_particles(filter: Filter, cycles: list[Cycle]) -> Iterator[Moments]:
    """Yield the moments of consecutive cycles given all of them, newest first."""
    weights = _weights(cycles[-1].analysis)
    for cycle in reversed(cycles):
        analysis = cycle.analysis
        assert analysis.members is not None
        if "restarted" in analysis.memory:  # the later cycles of these runs are another record's
            weights = torch.where(analysis.memory["restarted"].unsqueeze(-1), _weights(analysis), weights)
        state, state_variance = _weighted(analysis.members, weights)
        observed, variance = _weighted(filter.model.observe(analysis.members, **cycle.forecast.inputs), weights)
        yield Moments(state=state, state_variance=state_variance, observed=observed, observed_variance=variance)
        if cycle is not cycles[0]:
            weights = _handed_back(filter.model, cycle, weights)


def _handed_back(model: StateSpaceModel, cycle: Cycle, weights: Tensor) -> Tensor:
    """Share each particle's weight among the earlier ones that it could have come from (Doucet et al., 2000).

    Where Q is singular, or all pairs are too many, a resampled particle's weight goes to its own parent.
    """
    forecast, members = cycle.forecast, cycle.analysis.members
    assert members is not None
    before = _weights(forecast.previous)
    factor = model.noise_scale(forecast.dt).unsqueeze(-1) * model_noise(model, forecast).cholesky
    is_resampled = forecast.previous.log_weights is not None
    if is_resampled and (before.shape[-1] > MOST_PARTICLES_PAIRED or not (diagonal(factor) > 0).all()):
        return torch.zeros_like(weights).scatter_add_(-1, resample(before, forecast.generator("resampling")), weights)
    unit, origin = whitener(factor).mT, forecast.mean.unsqueeze(-2)
    distances = torch.cdist((members - origin) @ unit, (forecast.propagated - origin) @ unit)
    return apply((before.log().unsqueeze(-2) - distances.square() / 2).softmax(-1).mT, weights)


def _weights(state: State) -> Tensor:
    if state.log_weights is not None:
        return state.log_weights.exp()
    assert state.members is not None
    return torch.full_like(state.members[..., 0], 1 / state.members.shape[-2])


def _weighted(members: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = apply(members.mT, weights)
    return mean, apply((members - mean.unsqueeze(-2)).square().mT, weights)
