"""Losses whose gradient is that of minus the log-likelihood."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._linalg import apply, centred, cholesky, inverse, outer, regress, sample_covariance
from torch_oem.covariances import Covariance
from torch_oem.data.state import Cycle, Linearization, State
from torch_oem.data.tree import Bundle
from torch_oem.evidence import Samples, Score, Statistic
from torch_oem.filters import Filter
from torch_oem.model import StateSpaceModel


@without_autocast
def dynamics_loss(model: StateSpaceModel, statistics: Iterable[Statistic]) -> Tensor:
    """Return a loss for the parameters of the dynamics, the observation operator and a conditional Q.

    Its gradient is that of minus the log-likelihood of the statistics' cycles, summed over cycles and runs, and needs
    no gradient through the filter, which may run under `torch.no_grad()`. Its value means nothing.
    """
    loss = model.prior_mean.new_zeros(()).requires_grad_()
    for group in alike(list(statistics)):
        statistic = stacked(group)
        if _learns(model.dynamics) or _learns(model.Q):
            loss = loss - _forecast_term(model, statistic)
        if _learns(model.observation) or _learns(model.R):
            loss = loss - _observation_term(model, statistic)
    return loss


def likelihood_loss(filter: Filter, cycles: list[Cycle]) -> Tensor:
    """Filter consecutive cycles again, under autograd, and return minus their log-likelihood."""
    state, terms = cycles[0].forecast.previous, []
    for cycle in cycles:
        y = torch.where(cycle.observed, cycle.observation, torch.nan)
        again = filter(state, y, cycle.forecast.dt, **cycle.forecast.inputs)
        state = again.analysis
        terms.append(again.log_likelihood)
    return -torch.stack(terms).sum()


def cycle_of(statistic: Statistic) -> Cycle:
    if statistic.cycle is None:
        raise ValueError("this statistic came out of a compiled pass, and does not hold the cycle that a loss needs")
    return statistic.cycle


def alike(statistics: list[Statistic]) -> list[list[Statistic]]:
    """Group statistics so that one call of the model serves each group."""
    forecasts = [cycle_of(statistic).forecast for statistic in statistics]
    if statistics and all(forecast.dt is None and not forecast.inputs for forecast in forecasts):
        return [statistics]
    return [[statistic] for statistic in statistics]


def stacked(items: list[Any]) -> Any:
    """Return records as one with a new first axis. Step lengths, inputs and all that is no tensor are the first's."""
    first = items[0]
    if not isinstance(first, Bundle):
        return torch.stack(items) if isinstance(first, Tensor) else first
    fields = {name: stacked([getattr(item, name) for item in items]) for name in vars(first) if name != "dt"}
    return type(first)(**vars(first) | fields)


def _learns(part: Any) -> bool:
    return isinstance(part, torch.nn.Module) and any(parameter.requires_grad for parameter in part.parameters())


def _forecast_term(model: StateSpaceModel, statistic: Statistic) -> Tensor:
    """The log-likelihood has the slope r by the forecast's mean, and (r rᵀ - N) / 2 by its covariance."""
    forecast, evidence = cycle_of(statistic).forecast, statistic.Q
    before, scale = forecast.previous, model.noise_scale(forecast.dt)
    r, term = _noise_term(evidence, model.Q.given(before.mean, **forecast.inputs), _learns(model.Q))
    if not _learns(model.dynamics):
        return term
    # Without N, the filtered mean alone still gives an unbiased slope. Smoothed states would not.
    points = _points(before) if isinstance(evidence, Score) else before.mean.unsqueeze(-2)
    moved = model.propagate(points, forecast.dt, **forecast.inputs)
    if isinstance(evidence, Score):
        term = term + ((outer(r) - evidence.N) / outer(scale) * sample_covariance(moved)).sum() / 2
    return term + (r / scale * moved.mean(-2)).sum()


def _observation_term(model: StateSpaceModel, statistic: Statistic) -> Tensor:
    cycle = cycle_of(statistic)
    forecast, steps = cycle.forecast, cycle.linearization
    u, term = _noise_term(statistic.R, model.R, _learns(model.R))
    if not (isinstance(statistic.Q, Score) and isinstance(statistic.R, Score) and isinstance(steps, Linearization)):
        return term + (u.unsqueeze(-2) * model.observe(forecast.mean.unsqueeze(-2), **forecast.inputs)).sum()
    assert forecast.covariance is not None
    points = _points(forecast.then(mean=forecast.mean, covariance=forecast.covariance))
    images = model.observe(points, **forecast.inputs)
    unexplained = sample_covariance(images - points @ regress(images.detach(), points).mT)
    r, N = statistic.Q.r / steps.noise_scale, statistic.Q.N / outer(steps.noise_scale)
    # R u = d - H P r, which gives the covariance of u with r.
    noise = (statistic.R.used + unexplained.detach()) * outer(cycle.observed)
    shared = inverse(noise) @ (steps.operator - steps.operator @ forecast.covariance @ N)
    cross = centred(images).mT @ centred(points) / (points.shape[-2] - 1)
    by_cross = u.unsqueeze(-1) * r.unsqueeze(-2) - shared
    term = term + ((outer(u) - statistic.R.N) * unexplained).sum() / 2
    return term + (u * images.mean(-2)).sum() + (by_cross * cross).sum()


def _noise_term(evidence: Any, covariance: Covariance, learns: bool) -> tuple[Tensor, Tensor]:
    """Return the noise's r and, if its covariance is learned, the term of the loss that bears on that."""
    if isinstance(evidence, Samples):
        precision = inverse(covariance.matrix.detach())
        r, A = apply(precision, evidence.mean()), precision @ evidence.second_moment() @ precision - precision
    elif isinstance(evidence, Score):
        r, A = evidence.r, outer(evidence.r) - evidence.N
    elif learns:
        raise ValueError("the local filter's E-step cannot train a module of Q")
    else:
        r = evidence.r
    return r, (A * covariance.matrix).sum() / 2 if learns else r.new_zeros(())


def _points(state: State) -> Tensor:
    """Return the state's members, or else 2n points that have its mean and, as a sample, its covariance."""
    if state.members is not None:
        return state.members
    assert state.covariance is not None
    spokes = cholesky(state.covariance).mT * math.sqrt(state.mean.shape[-1] - 0.5)
    return state.mean.unsqueeze(-2) + torch.cat([spokes, -spokes], -2)
