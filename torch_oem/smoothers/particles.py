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

# Where particles are traced to their parents, few lines of descent survive a long lag.
LAG, LAG_BY_DESCENT = 20, 4
MOST_PAIRS, FEWEST_DRAWN = 4e6, 200


def usual_lag(filter: Filter) -> int:
    return LAG_BY_DESCENT if filter.model.Q.is_constant and _is_singular(filter.model.Q.cholesky) else LAG


def smoothed_particles(filter: Filter, cycles: list[Cycle]) -> Iterator[Moments]:
    """Yield the moments of consecutive cycles given all of them, newest first."""
    weights = _weights(cycles[-1].analysis)
    for cycle in reversed(cycles):
        analysis = cycle.analysis
        assert analysis.members is not None
        state, state_variance = _weighted(analysis.members, weights)
        observed, variance = _weighted(filter.model.observe(analysis.members, **cycle.forecast.inputs), weights)
        yield Moments(state=state, state_variance=state_variance, observed=observed, observed_variance=variance)
        if cycle is not cycles[0]:
            weights = _handed_back(filter.model, cycle, weights)
        if "restarted" in analysis.memory:  # these runs have just begun another record
            weights = torch.where(
                analysis.memory["restarted"].unsqueeze(-1), _weights(cycle.forecast.previous), weights
            )


def _handed_back(model: StateSpaceModel, cycle: Cycle, weights: Tensor) -> Tensor:
    """Share each particle's weight among the earlier ones that it could have come from (Doucet et al., 2000).

    Under a singular Q that is its own parent alone. Of very many particles, a sample stands for all.
    """
    forecast, members = cycle.forecast, cycle.analysis.members
    assert members is not None
    before, m = _weights(forecast.previous), members.shape[-2]
    factor = model.noise_scale(forecast.dt).unsqueeze(-1) * model_noise(model, forecast).cholesky
    if _is_singular(factor):
        return torch.zeros_like(weights).scatter_add_(-1, resample(before, forecast.generator("resampling")), weights)
    if (stride := int(m // max(FEWEST_DRAWN, MOST_PAIRS / weights.numel()))) > 1:
        drawn = resample(weights, forecast.generator("smoothing"))[..., ::stride]
        members, weights = (
            members.take_along_dim(drawn.unsqueeze(-1), -2),
            weights.new_ones(drawn.shape) / drawn.shape[-1],
        )
    unit, origin = whitener(factor).mT, forecast.mean.unsqueeze(-2)
    distances = torch.cdist((members - origin) @ unit, (forecast.propagated - origin) @ unit)
    return apply((before.log().unsqueeze(-2) - distances.square_() / 2).softmax(-1).mT, weights)


def _is_singular(factor: Tensor) -> bool:
    return not (diagonal(factor) > 0).all()


def _weights(state: State) -> Tensor:
    if state.log_weights is not None:
        return state.log_weights.exp()
    assert state.members is not None
    return torch.full_like(state.members[..., 0], 1 / state.members.shape[-2])


def _weighted(members: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = apply(members.mT, weights)
    return mean, apply((members - mean.unsqueeze(-2)).square().mT, weights)
