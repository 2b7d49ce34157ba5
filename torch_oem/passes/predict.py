"""Forecasts beyond a filter's last row, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.passes.loop import Loop, filtered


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
    entries = []
    for cycle in filtered(loop.step.filter, loop.state, replace(rows, y=torch.full_like(rows.y, torch.nan))):
        state, inputs = cycle.analysis, cycle.forecast.inputs
        images = loop.model.observe(state.mean.unsqueeze(-2) if state.members is None else state.members, **inputs)
        mean = images.mean(-2) if state.log_weights is None else (state.log_weights.exp()[..., None] * images).sum(-2)
        margin = reach * cycle.innovation_variance.sqrt()
        entries.append((mean, mean - margin, mean + margin, state.mean, state.variance))
    return Prediction(*map(torch.stack, zip(*entries, strict=True)))


def scores(loop: Loop, rows: Rows, horizons: Sequence[int], reach: float, skip: int, every: int | None) -> Evaluation:
    """Run the loop over the rows, and score its forecasts, whose intervals reach so many standard deviations."""
    longest = max(horizons)
    runs, stride = loop.runs, (every or longest) if longest > 1 else len(rows)
    traces, misses, deviations = [], [], []
    list(loop.run(rows[:skip]))
    for first in range(skip, len(rows), stride):
        if longest > 1 and len(ahead := rows[first : first + longest]) == longest:
            prediction = predict(loop, ahead, 1.0)
            misses.append(ahead.across(runs) - prediction.mean)
            deviations.append(prediction.upper - prediction.mean)
        traces += [trace for _, trace in loop.run(rows[first : first + stride])]
    trace, error, coverage = Trace.join(traces), {}, {}
    for horizon in horizons:
        miss, deviation = trace.innovation, trace.innovation_variance.sqrt()
        if horizon > 1:
            miss, deviation = (torch.stack([item[horizon - 1] for item in items]) for items in (misses, deviations))
        error[horizon] = miss.square().flatten(0, -2).nanmean(0).sqrt()
        coverage[horizon] = (miss.abs() <= reach * deviation).flatten(0, -2).sum(0) / miss.isfinite().flatten(
            0, -2
        ).sum(0)
    rmse = (
        None
        if rows.truth is None
        else (trace.mean - for_runs(rows.truth[skip:], runs, 1)).square().mean((0, -1)).sqrt()
    )
    return Evaluation(trace.log_likelihood.sum(0), len(trace), error, coverage, rmse)
