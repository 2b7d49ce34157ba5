"""The smoothed states of a fit's own rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._linalg import pool
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.estimate import Estimate
from torch_oem.model import StateSpaceModel
from torch_oem.smoothers import Moments, smoothed, smoothing_loop
from torch_oem.step import OnlineStep


@torch.no_grad()
@without_autocast
def smoothed_end(estimate: Estimate, rows: Rows, first_mean: Tensor, first_variance: Tensor) -> Moments:
    """Smooth the last cycles of a fit, or all of them, with its filter and its fitted model.

    Args:
        first_mean, first_variance: what the fit's filter had after the first of these cycles. They stand in for the
            earlier rows, if there are any.
    """
    options, model = estimate.options, estimate.model._with_own_covariances()
    is_whole = len(rows) == estimate.summary.cycles
    if options.track:
        rewind(model, options.names, estimate.history[0] if is_whole else estimate.summary.last_trace[-len(rows) :][0])
    else:
        options = replace(options, estimate="none", method="online", iterations=None, bias=False)
    step, engines = options.step(model, estimate.floors), EngineChoice(options.engine)
    if not is_whole:
        # The correlations were not kept. This many times the variances is at least the covariance, whatever they were.
        start = _with_prior(model, first_mean, first_variance * (model.size if step.filter.is_exact else 1))
        begun = options.step(start, estimate.floors)
        step, rows = begun if rows.record is None else step, _standing_still(rows)
    loop = smoothing_loop(step, options.seed, rows, engines)
    if not is_whole and rows.record is not None:  # the records that begin later need the model's own priors
        loop.carry = loop.carry._replace(filter=OnlineStep(begun.filter).init(options.seed, loop.runs)[0].filter)
    return Moments.join([moments for _, moments in smoothed(loop, [rows[:1], rows[1:]])])


def rewind(model: StateSpaceModel, names: Sequence[str], earliest: Any) -> None:
    """Give the covariances that drifted their variances at an earlier cycle, from which they are tracked again."""
    for name in names:
        covariance = getattr(model, name)
        covariance.fit_variances(pool(getattr(earliest, f"{name}_variances"), covariance.batch_shape, 1))


def _with_prior(model: StateSpaceModel, mean: Tensor, variance: Tensor) -> StateSpaceModel:
    model = model._with_own_covariances()
    model.prior_mean, model.prior_cov = mean, DiagonalCovariance(model.size, batch_shape=mean.shape[:-1]).to(mean)
    model.prior_cov.fit_variances(variance.clamp(min=0))
    model.has_prior_mean = model.has_prior_cov = True
    model._start = None
    return model


def _standing_still(rows: Rows) -> Rows:
    """Return the rows with a first cycle that changes nothing, since the prior is already its analysis."""
    y, dt = rows.y.clone(), rows.y.new_ones(len(rows)) if rows.dt is None else rows.dt.clone()
    y[0], dt[0] = torch.nan, torch.finfo(dt.dtype).eps ** 0.75
    return replace(rows, y=y, dt=dt)
