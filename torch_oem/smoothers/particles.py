"""Smoothed states of a particle filter, from each cycle's particles and what became of them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oem._linalg import apply, centred, diagonal, inverse, sample_covariance, whitener
from torch_oem.data.state import Cycle, Forecast, State
from torch_oem.filters import Filter
from torch_oem.filters.bootstrap import resample
from torch_oem.filters.sampling import model_noise
from torch_oem.smoothers.moments import Moments

# Where particles are traced to their parents, few lines of descent survive a long lag.
LAG, LAG_BY_DESCENT = 20, 4
MOST_PAIRS, FEWEST_DRAWN = 4e6, 200


def usual_lag(filter: Filter) -> int:
    return LAG_BY_DESCENT if filter.model.Q.is_constant and _is_singular(filter.model.Q.cholesky) else LAG


def smoothed_particles(filter: Filter, cycles: list[Cycle]) -> Iterator[Moments]:
    """Yield the moments of consecutive cycles given all of them, newest first."""
    model, (members, weights) = filter.model, _particles(cycles[-1].analysis)
    for cycle in reversed(cycles):
        forecast = cycle.forecast
        state, state_variance = _weighted(members, weights)
        observed, variance = _weighted(model.observe(members, **forecast.inputs), weights)
        yield Moments(state=state, state_variance=state_variance, observed=observed, observed_variance=variance)
        earlier, earlier_weights = _particles(forecast.previous)
        factor = model.noise_scale(forecast.dt).unsqueeze(-1) * model_noise(model, forecast).cholesky
        if cycle.analysis.log_weights is None:
            members = earlier + _moves(forecast, factor, earlier, members)
        else:
            members, weights = earlier, _shares(forecast, factor, earlier_weights, members, weights)
        if (restarted := cycle.analysis.memory.get("restarted")) is not None:  # these runs began another record
            members = torch.where(restarted[:, None, None], earlier, members)
            weights = torch.where(restarted[:, None], earlier_weights, weights)


def _moves(forecast: Forecast, factor: Tensor, earlier: Tensor, members: Tensor) -> Tensor:
    """Regress what moved the forecast's particles back on the earlier ones: the ensemble Rauch-Tung-Striebel step.

    A filter that moves its particles is meant for many variables, where weights would all fall on one.
    """
    assert forecast.members is not None
    cross = centred(forecast.propagated).mT @ centred(earlier) / (earlier.shape[-2] - 1)
    return (members - forecast.members) @ inverse(sample_covariance(forecast.propagated) + factor @ factor.mT) @ cross


def _shares(forecast: Forecast, factor: Tensor, before: Tensor, members: Tensor, weights: Tensor) -> Tensor:
    """Share each particle's weight among the earlier ones that it could have come from.

    Under a singular model noise, whose `factor` is given, that is its own parent alone. Of very many particles, a
    sample stands for all.
    """
    if _is_singular(factor):
        return torch.zeros_like(weights).scatter_add_(-1, resample(before, forecast.generator("resampling")), weights)
    if (stride := int(members.shape[-2] // max(FEWEST_DRAWN, MOST_PAIRS / weights.numel()))) > 1:
        drawn = resample(weights, forecast.generator("smoothing"))[..., ::stride]
        members = members.take_along_dim(drawn.unsqueeze(-1), -2)
        weights = weights.new_full(drawn.shape, 1 / drawn.shape[-1])
    unit, origin = whitener(factor).mT, forecast.mean.unsqueeze(-2)
    distances = torch.cdist((members - origin) @ unit, (forecast.propagated - origin) @ unit)
    return apply((before.log().unsqueeze(-2) - distances.square_() / 2).softmax(-1).mT, weights)


def _is_singular(factor: Tensor) -> bool:
    return not (diagonal(factor) > 0).all()


def _particles(state: State) -> tuple[Tensor, Tensor]:
    """Return the members (..., m, n) and their weights (..., m)."""
    assert state.members is not None
    equal = torch.full_like(state.members[..., 0], 1 / state.members.shape[-2])
    return state.members, equal if state.log_weights is None else state.log_weights.exp()


def _weighted(members: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = apply(members.mT, weights)
    return mean, apply((members - mean.unsqueeze(-2)).square().mT, weights)
