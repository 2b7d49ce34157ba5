"""A frozen model on held-out data: the scores of its forecasts."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_oem._autocast import without_autocast
from torch_oem._linalg import pool
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows, for_runs
from torch_oem.fitting.first_guess import guess_from_data
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs import Source, all_rows
from torch_oem.labels import has_time
from torch_oem.learning.batches import from_loader
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import Evaluation, scores


@torch.no_grad()
@without_autocast
def evaluate(
    model: StateSpaceModel,
    observations: Any,
    *,
    horizons: Sequence[int] = (1,),
    level: float = 0.95,
    skip: int = 0,
    every: int | None = None,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    id: str | None = None,
    angles: Any = None,
    sd: Any = None,
    grid: Any = None,
    step: Any = None,
    dt: Any = None,
    inputs: Any = None,
    truth: Any = None,
) -> Evaluation:
    """Filter observations with the model as it is, and score its forecasts. The other arguments are those of `fit`.

    Without a prior, the first values only place the state, and their rows are not scored.

    Args:
        horizons: how many rows ahead to score. One row ahead is scored at every row.
        level: the probability of the intervals, which are Gaussian.
        skip: first rows that are filtered but not scored, while the filter forgets its prior.
        every: the rows between the starts of longer forecasts; by default the longest horizon.
    """
    reach = _reach(level)
    if not horizons or not all(
        hasattr(count, "__index__") and count >= 1 for count in (*horizons, 1 if every is None else every)
    ):
        raise ValueError(f"horizons and every must be whole numbers of at least 1, not {horizons} and {every}")
    source = _source(model, observations, dt, inputs, truth, step, id=id, angles=angles, sd=sd, grid=grid)
    options = FitOptions(filter=filter, members=members, seed=seed)
    return _scores(source.model, all_rows(source), options, horizons, reach, skip, every)


def log_likelihood_of(
    model: StateSpaceModel, observations: Any, options: FitOptions
) -> Callable[[StateSpaceModel], float]:
    """Return the function that gives a model like this one its log-likelihood per value, by the chosen filter."""
    whole = [] if isinstance(observations, DataLoader) else [all_rows(_source(model, observations))]
    frozen = replace(options, estimate="none", method="online", track=False, bias=False)

    @torch.no_grad()
    def score(trained: StateSpaceModel) -> float:
        total, count = 0.0, 0
        for rows in whole or from_loader(trained, observations, options.seed, 0):
            total += float(_scores(trained, rows, frozen, (1,), 1.0, 0, None).log_likelihood.sum())
            count += int(rows.y.isfinite().sum())
        return total / max(count, 1)

    return score


def _scores(
    model: StateSpaceModel,
    rows: Rows,
    options: FitOptions,
    horizons: Sequence[int],
    reach: float,
    skip: int,
    every: int | None,
) -> Evaluation:
    is_row = torch.ones(len(rows), dtype=torch.bool) if rows.time is None else has_time(rows.time).cpu()
    ends = is_row.reshape(len(rows), -1).any(1).nonzero()[:, 0]
    if not 0 <= skip <= len(ends) - max(horizons):
        raise ValueError(f"{len(ends)} rows leave nothing to score {max(horizons)} rows ahead after skipping {skip}")
    model, is_seen = _with_blind_prior(model, rows, int(ends[skip]), options)
    loop = _frozen(model, rows, options)
    is_scored = for_runs(~is_seen[ends], loop.runs).clone()
    is_scored[:skip] = False
    if not is_scored[: len(ends) - max(horizons) + 1].any():
        raise ValueError(
            f"{len(ends)} rows leave nothing to score, since the first values make the prior. Give the model a "
            "prior_mean and a prior_cov, or more rows"
        )
    return scores(loop, rows, ends, is_scored, horizons, reach, every)


def _with_blind_prior(
    given: StateSpaceModel, rows: Rows, skipped: int, options: FitOptions
) -> tuple[StateSpaceModel, Tensor]:
    """Return a copy with a prior, and the rows of each run that this prior has seen or that settle it.

    The Kalman filter starts diffuse. Any other prior has seen each column's first value, and a linear model's is vague.
    That would blow a nonlinear one up, so there it is as wide as its noise, its training data or the `skipped` cycles
    suggest.
    """
    model, is_value = _copy(given), rows.y.isfinite()
    first = rows.y.gather(0, is_value.byte().argmax(0, keepdim=True))
    # Values that vary by the observation noise are enough to carry its scale over to the state.
    swings = model._usual_R_variances.reshape(-1, model.R.size).mean(0).sqrt() * first.new_tensor([0, 1, -1])[:, None]
    made_up = first + for_runs(swings, first.shape[1:-1], 1)
    guess_from_data(model, replace(rows[torch.zeros(3, dtype=torch.long)], y=made_up))
    if model.has_prior_mean and model.has_prior_cov:
        return model, torch.zeros_like(is_value[..., 0])
    if model._starts_diffuse and options.step(model).filter.is_exact:
        return model, _unforeseeable(_frozen(model, rows, options), rows)
    if not model.has_prior_cov:
        runs = model.prior_cov.batch_shape
        variances = model.prior_cov.variances + pool(model.Q.variances, torch.Size(), 1)
        if model.is_linear:
            variances = variances * torch.finfo(variances.dtype).eps ** -0.4
        else:
            known = [given] * given._prior_was_guessed
            if skipped > 2:
                guess_from_data(early := _copy(given), rows[:skipped])
                known.append(early)
            widths = (pool(other.prior_cov.variances, torch.Size(), 1) for other in known)
            variances = functools.reduce(torch.maximum, widths, 10 * variances)
        model.prior_cov = DiagonalCovariance(model.size, batch_shape=runs).to(variances)
        model.prior_cov.fit_variances(variances)
    needed = math.ceil(model.size / model.R.size) if model.is_linear else 1
    counts = is_value.cumsum(0)
    return model, (is_value & (counts <= needed)).any(-1) | ~counts.any(-1)


def _unforeseeable(loop: Loop, rows: Rows) -> Tensor:
    """Return the rows of each run that a diffuse start cannot forecast: those up to its first value, and any new."""
    is_value = rows.across(loop.runs).isfinite()
    found, chunks = ~is_value.cumsum(0).any(-1), loop.run(rows)
    while loop.opening and (chunk := next(chunks, None)):
        cycles = chunk[1].cycle - 1
        found[cycles] |= (is_value[cycles] & chunk[1].innovation.isnan()).any(-1)
    return found


def _reach(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def _copy(model: StateSpaceModel) -> StateSpaceModel:
    """Return a copy that keeps its Q and R, and forgets a prior that came from other records."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a StateSpaceModel, such as result.model, not a {type(model).__name__}")
    model = model._with_own_covariances()
    model.Q.has_value = model.R.has_value = True
    if not model.has_prior_mean:
        model.prior_mean = model.prior_mean.new_zeros(model.size)
    if not model.has_prior_cov:
        model.prior_cov = DiagonalCovariance(model.size).to(model.prior_mean)
    return model


def _source(model: StateSpaceModel, observations: Any, *extras: Any, **options: Any) -> Source:
    source = Source(_copy(model), observations, *extras, **options)
    source.aligns_rows = True
    return source


def _frozen(model: StateSpaceModel, rows: Rows, options: FitOptions) -> Loop:
    """Return a loop that only filters."""
    return Loop(options.step(model), options.seed, rows.y.shape[1:-1])
