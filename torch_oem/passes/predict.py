"""Forecasts beyond a filter's last row, and their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.filters.particles import ObservationDensity
from torch_oem.passes.loop import Loop, filtered

DRAWS = 10_000  # of each value, for the interval under a noise that is not Gaussian


@dataclass(frozen=True)
class Evaluation:
    """Scores of a frozen model. Errors and coverage have one entry per column, and pool the runs."""

    log_likelihood: Tensor  # of each run, summed over the scored cycles
    cycles: int  # that were scored
    error: dict[int, Tensor]  # by horizon: the root mean square of observation minus forecast
    coverage: dict[int, Tensor]  # by horizon: the share of observations inside the forecast's interval
    rmse: Tensor | None  # of the analysis in each run, if the truth was given


@dataclass(frozen=True)
class Prediction:
    """After the last row: the observations with their interval (steps, ..., p), and the state (steps, ..., n)."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    state: Tensor
    state_variance: Tensor


def predict(loop: Loop, rows: Rows, reach: float) -> Prediction:
    """Go on from the loop's state over these rows, without their observations."""
    entries, noise = [], getattr(loop.step.filter, "observation_noise", None)
    for cycle in filtered(loop.step.filter, loop.state, replace(rows, y=torch.full_like(rows.y, torch.nan))):
        state, inputs = cycle.analysis, cycle.forecast.inputs
        # After a row without observations, particles weigh the same.
        images = loop.model.observe(state.mean.unsqueeze(-2) if state.members is None else state.members, **inputs)
        if noise is None:
            mean, margin = images.mean(-2), reach * cycle.innovation_variance.sqrt()
            lower, upper = mean - margin, mean + margin
        else:
            mean = ObservationDensity(loop.model.R, noise, cycle.observation, cycle.observed, cycle.index).moments(
                images
            )[0]
            lower, upper = _quantiles(noise(images), NormalDist().cdf(-reach), state.generator("forecast"))
        entries.append((mean, lower, upper, state.mean, state.variance))
    return Prediction(*map(torch.stack, zip(*entries, strict=True)))


def _quantiles(distribution: Distribution, tail: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the values below and above which the share `tail` lies, of the mixture over particles (..., m, p)."""
    count = math.ceil(DRAWS / distribution.batch_shape[-2])
    with torch.random.fork_rng():  # a distribution draws from the global generators
        torch.manual_seed(generator.initial_seed())
        draws = distribution.sample((count,)).movedim(0, -3).flatten(-3, -2).sort(-2).values
    beyond = int(tail * draws.shape[-2])
    return draws[..., beyond, :], draws[..., -1 - beyond, :]


def scores(loop: Loop, rows: Rows, horizons: Sequence[int], reach: float, skip: int, every: int | None) -> Evaluation:
    """Run the loop over the rows, and score its forecasts, whose intervals reach so many standard deviations."""
    longest = max(horizons)
    runs, stride = loop.runs, (every or longest) if longest > 1 else len(rows)
    traces, predictions, later = [], [], []
    list(loop.run(rows[:skip]))
    for first in range(skip, len(rows), stride):
        if longest > 1 and len(ahead := rows[first : first + longest]) == longest:
            predictions.append(predict(loop, ahead, reach))
            later.append(ahead.across(runs))
        traces += [trace for _, trace in loop.run(rows[first : first + stride])]
    trace, error, coverage = Trace.join(traces), {}, {}
    for horizon in horizons:
        miss = trace.innovation
        inside = miss.abs() <= reach * trace.innovation_variance.sqrt()
        if horizon > 1:
            y = torch.stack(later)[:, horizon - 1]
            mean, lower, upper = (
                torch.stack([getattr(prediction, name)[horizon - 1] for prediction in predictions])
                for name in ("mean", "lower", "upper")
            )
            miss, inside = y - mean, (lower <= y) & (y <= upper)
        error[horizon] = miss.square().flatten(0, -2).nanmean(0).sqrt()
        coverage[horizon] = inside.flatten(0, -2).sum(0) / miss.isfinite().flatten(0, -2).sum(0)
    rmse = (
        None
        if rows.truth is None
        else (trace.mean - for_runs(rows.truth[skip:], runs, 1)).square().mean((0, -1)).sqrt()
    )
    return Evaluation(trace.log_likelihood.sum(0), len(trace), error, coverage, rmse)
