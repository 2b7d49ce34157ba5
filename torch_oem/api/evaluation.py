"""`evaluate`: the scores of a model's forecasts on held-out observations."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_oem._autocast import without_autocast
from torch_oem._linalg import pool
from torch_oem.api.arguments import frozen_copy, normal_quantile, refuse_beside_loader, with_checked_arguments
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows, for_runs
from torch_oem.fitting.first_guess import guess_from_data
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs import Source, all_rows
from torch_oem.labels import has_time
from torch_oem.learning.batches import checked_batch, from_loader, seeded_batches
from torch_oem.model import StateSpaceModel, require_model
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import Evaluation, Totals, evaluation_of, scores


@with_checked_arguments
@torch.no_grad()
@without_autocast
def evaluate(
    model: StateSpaceModel,
    observations: Any,
    *,
    horizons: int | Sequence[int] = (1,),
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
    """Filter observations with the model as it is, and score its forecasts of them.

    If the model has no prior, the first values of each run only locate the state, and their rows are not scored.

    Args:
        model: the model to score, such as `result.model`. Nothing of it is estimated or changed.
        observations: one record or several, in any form that `fit` takes. They are read whole, except that a
            `DataLoader` is scored batch by batch. Its trajectories are then the runs, in the order in which they came.
        horizons: one or more numbers of rows ahead at which forecasts are scored. The horizon 1 is scored at every row.
        level: the probability of the forecast intervals, whose coverage is measured.
        skip: the number of first rows that are filtered but not scored, while the filter forgets its prior.
        every: the number of rows between the starts of the longer forecasts. By default it is the longest horizon.
        filter: the filter, as in `fit`.
        members: the size of an ensemble, as in `fit`.
        seed: the seed of every random draw.
        id: the column that names each row's record in a long table, as in `fit`.
        angles: the period of each column that wraps around, as in `fit`.
        sd: the reported standard deviation of each value, as in `fit`.
        grid: the grid for a table of scattered reports, as in `fit`.
        step: the length of time of one step, as in `fit`. By default it is the model's own.
        dt: the time from the previous row to each row, in steps.
        inputs: further arguments of the dynamics or the observation operator, with one entry per row, as in `fit`.
        truth: the true states of a twin experiment, of shape (rows, *runs, n), for the `rmse`.

    Returns:
        An object with these attributes. `log_likelihood`, of shape (*runs,), is summed over the scored rows, of which
        there are `cycles`. `error[h]`, of shape (p,), is each column's root mean square forecast error at the horizon
        h, and `coverage[h]` the share of its values inside the interval; scattered reports have an entry for each
        instrument instead. `rmse`, of shape (*runs,), is the error of the filtered mean, or None without `truth`.
    """
    require_model(model)
    quantile = normal_quantile(level)
    horizons = tuple(horizons) if isinstance(horizons, Iterable) else (horizons,)
    counts = [*horizons, 1 if every is None else every]
    if not horizons or not all(hasattr(count, "__index__") and count >= 1 for count in counts):
        raise ValueError(f"`horizons` and `every` must be whole numbers of at least 1, not {horizons} and {every}")
    parts: Iterable[tuple[Any, Any, Any]] = [(observations, dt, inputs)]
    if isinstance(observations, DataLoader):
        refuse_beside_loader(dt=dt, inputs=inputs, truth=truth, sd=sd)
        batches = (checked_batch(model, batch) for batch in seeded_batches(observations, seed, 0))
        parts = ((rows.y, rows.dt, rows.inputs or None) for rows in batches)
    options, totals = FitOptions(filter=filter, members=members, seed=seed), []
    reading = {"id": id, "angles": angles, "sd": sd, "grid": grid, "step": step}
    for part in parts:
        # Horizons count rows, so the k-th rows of all records must share a cycle.
        source = Source(frozen_copy(model), *part, truth, **reading, aligns_rows=True)
        totals.append(_scores(source.model, all_rows(source), options, horizons, quantile, skip, every))
    return evaluation_of(totals)


def log_likelihood_of(
    model: StateSpaceModel, observations: Any, options: FitOptions
) -> Callable[[StateSpaceModel], float]:
    """Return the validation score of training: a function from a model to its log-likelihood per observed value.

    Args:
        model: one with the same columns and inputs as those that will be scored.
        observations: held-out ones, or a `DataLoader` of them.
        options: of the fit, whose filter is used.
    """
    is_loader = isinstance(observations, DataLoader)
    whole = [] if is_loader else [all_rows(Source(frozen_copy(model), observations, aligns_rows=True))]

    @torch.no_grad()
    def score(trained: StateSpaceModel) -> float:
        total, count = 0.0, 0
        for rows in whole or from_loader(trained, observations, options.seed, 0):
            total += float(_scores(trained, rows, options.only_filtering()).log_likelihood.sum())
            count += int(rows.y.isfinite().sum())
        return total / max(count, 1)

    return score


def _scores(
    model: StateSpaceModel,
    rows: Rows,
    options: FitOptions,
    horizons: Sequence[int] = (1,),
    quantile: float = 1.0,
    skip: int = 0,
    every: int | None = None,
) -> Totals:
    """Score the rows that neither are skipped nor went into the prior. Intervals are `quantile` deviations wide."""
    # A long step is split into several cycles, of which only the last has a row.
    is_row = torch.ones(len(rows), dtype=torch.bool) if rows.time is None else has_time(rows.time).cpu()
    row_cycles = is_row.reshape(len(rows), -1).any(1).nonzero()[:, 0]
    count, longest = len(row_cycles), max(horizons)
    if not 0 <= skip <= count - longest:
        raise ValueError(
            f"{count} rows leave nothing to score {longest} rows ahead after skipping {skip}. "
            "Give more rows, or lower `horizons` or `skip`"
        )
    model, is_in_prior = _with_prior_from_first_values(model, rows, int(row_cycles[skip]), options)
    loop = Loop.over(rows, options.step(model), options.seed)
    is_scored = for_runs(~is_in_prior[row_cycles], loop.runs).clone()
    is_scored[:skip] = False
    if not is_scored[: count - longest + 1].any():
        raise ValueError(
            f"{count} rows leave nothing to score, since their first values are needed for the prior. "
            "Give the model a `prior_mean` and a `prior_cov`, or give more rows"
        )
    return scores(loop, rows, row_cycles, is_scored, horizons, quantile, every)


def _with_prior_from_first_values(
    given: StateSpaceModel, rows: Rows, skipped: int, options: FitOptions
) -> tuple[StateSpaceModel, Tensor]:
    """Return a copy of the model that has a prior, and which cycles of each run must not be scored because of it.

    `fit` guesses a missing prior from many opening rows, which would flatter their scores. This prior draws only on the
    first value of each column, and on the first `skipped` cycles.
    """
    model, is_value = frozen_copy(given), rows.y.isfinite()
    first = rows.y.gather(0, is_value.byte().argmax(0, keepdim=True))
    # Three rows that differ by the observation error are enough to carry its scale over to the state.
    error_sd = model._usual_R_variances.reshape(-1, model.R.size).mean(0).sqrt()
    made_up = first + for_runs(error_sd * first.new_tensor([0, 1, -1])[:, None], first.shape[1:-1], 1)
    guess_from_data(model, replace(rows[torch.zeros(3, dtype=torch.long)], y=made_up))
    if model.has_prior_mean and model.has_prior_cov:
        return model, torch.zeros_like(is_value[..., 0])
    if model._starts_diffuse and options.step(model).filter.is_exact:
        return model, _diffuse_cycles(Loop.over(rows, options.step(model), options.seed), rows)
    if not model.has_prior_cov:
        model.prior_cov = DiagonalCovariance._of(_wide_prior_variances(model, given, rows[:skipped]))
    values_needed = math.ceil(model.size / model.R.size) if model.is_linear else 1  # of each column, to fix the state
    values_so_far = is_value.cumsum(0)
    return model, (is_value & (values_so_far <= values_needed)).any(-1) | ~values_so_far.any(-1)


def _wide_prior_variances(model: StateSpaceModel, given: StateSpaceModel, skipped: Rows) -> Tensor:
    """Return prior variances that are wide enough to leave the state to the data.

    Those of a linear model are huge. That would blow a nonlinear model up, so it gets the widest that its errors, its
    training data (in `given`) and the `skipped` rows suggest.
    """
    variances = model.prior_cov.variances + pool(model.Q.variances, torch.Size(), 1)
    if model.is_linear:
        return variances * torch.finfo(variances.dtype).eps ** -0.4
    informed = [given] if given._prior_was_guessed else []
    if len(skipped) > 2:
        informed.append(frozen_copy(given))
        guess_from_data(informed[-1], skipped)
    widths = (pool(other.prior_cov.variances, torch.Size(), 1) for other in informed)
    return functools.reduce(torch.maximum, widths, 10 * variances)


def _diffuse_cycles(loop: Loop, rows: Rows) -> Tensor:
    """Mark the cycles of each run that come before its first value, or whose forecast is still diffuse."""
    is_value = rows.across(loop.runs).isfinite()
    is_diffuse, chunks = ~is_value.cumsum(0).any(-1), loop.run(rows)
    while loop.diffuse_start:
        _, trace = next(chunks, (None, None))
        if trace is None:
            break
        cycles = trace.cycle - 1
        is_diffuse[cycles] |= (is_value[cycles] & trace.innovation.isnan()).any(-1)
    return is_diffuse
