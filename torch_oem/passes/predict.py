"""Forecasts beyond a filter's last row, and their scores."""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from statistics import NormalDist

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_oem._angles import in_range, near
from torch_oem._linalg import cholesky
from torch_oem.data.random import white_noise
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Cycle, State
from torch_oem.data.tree import map_tensors
from torch_oem.filters import Filter
from torch_oem.filters.particles import ObservationDensity
from torch_oem.passes.loop import Loop, filtered
from torch_oem.systems.interpolation import Interpolation

DRAWS = 10_000  # of each value, for the interval under a noise that is not Gaussian


@dataclass(frozen=True)
class Evaluation:
    """Scores of a frozen model. Errors and coverage have one entry per column or instrument, and pool the runs."""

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
    """Go on from the loop's state over these rows, without their observations. The loop stays where it is."""
    model, rows = loop.model, replace(rows, y=torch.full_like(rows.y, torch.nan))
    is_linear = model._observes_linearly and not model._inputs_reach("observation", rows.inputs)
    if is_linear and loop.step.filter.linearizes and not loop.opening:
        # A trace then has all that is needed, so a fast engine serves.
        trace = copy.copy(loop).trace(rows)
        mean, margin = model.observe(trace.mean.unsqueeze(-2)).squeeze(-2), reach * trace.innovation_variance.sqrt()
        lower, upper, state, variance = mean - margin, mean + margin, trace.mean, trace.variance
    else:
        each = (_of_cycle(loop.step.filter, cycle, reach) for cycle in filtered(loop.step.filter, loop.state, rows))
        mean, lower, upper, state, variance = map(torch.stack, zip(*each, strict=True))
    # The limits stay on either side of the mean, so those of an angle may leave its range.
    turns, own = in_range(mean, model._column_ranges) - mean, slice(model._reported().size)
    state = model._states_in_range(state)
    return Prediction(mean + turns, lower + turns, upper + turns, state[..., own], variance[..., own])


def _of_cycle(filter: Filter, cycle: Cycle, reach: float) -> tuple[Tensor, ...]:
    """Return an empty cycle's entry in each field of a `Prediction`."""
    model, state, noise = filter.model, cycle.analysis, getattr(filter, "observation_noise", None)
    # After a row without observations, particles weigh the same.
    images = model.observe(
        state.mean.unsqueeze(-2) if state.members is None else state.members, **cycle.forecast.inputs
    )
    if noise is None:
        mean, margin = images.mean(-2), reach * cycle.innovation_variance.sqrt()
        return mean, mean - margin, mean + margin, state.mean, state.variance
    mean, _ = ObservationDensity(model.R, noise, cycle.observation, cycle.observed, cycle.index).moments(images)
    limits = _quantiles(noise(images), NormalDist().cdf(-reach), state.generator("forecast"))
    return mean, *limits, state.mean, state.variance


def paths(filter: Filter, state: State, rows: Rows, count: int) -> tuple[Tensor, Tensor]:
    """Return the states and observations of random paths over these rows, each of shape (rows, ..., count, size)."""
    generator, runs = state.generator("paths"), state.mean.shape[:-1]
    if state.members is None:
        assert state.covariance is not None
        white = white_noise((*runs, count, state.mean.shape[-1]), generator).to(state.mean)
        start = state.mean.unsqueeze(-2) + white @ cholesky(state.covariance).mT
    elif state.log_weights is None:
        start = state.members
    else:
        weights = state.log_weights.exp().reshape(-1, count).to(generator.device)
        chosen = torch.multinomial(weights, count, True, generator=generator).to(state.mean.device)
        start = state.members.take_along_dim(chosen.view(*runs, count, 1), -2)
    # A square-root filter lays its members out anew in each cycle, so its own are no paths.
    model, inputs = filter.model, rows.inputs or None
    states, y = (
        part.movedim(1, -2)
        for part in model.simulate(len(rows), seed=state.seed, start=start.movedim(-2, 0), inputs=inputs)
    )
    if (noise := getattr(filter, "observation_noise", None)) is not None:
        images = (model.observe(x, **row) for x, (_, _, row) in zip(states, rows.each(), strict=True))
        with _drawing_from(generator):
            y = torch.stack([noise(image).sample() for image in images])
    return states[..., : model._reported().size], y


def last_analyses(loop: Loop, rows: Rows) -> tuple[State, Tensor]:
    """Run the loop over several records, and return the analysis at the last row of each, with that row's time."""
    assert rows.present is not None
    cycle, run = rows.present.nonzero().T
    record = run if rows.record is None else rows.record[cycle, run]
    places = torch.arange(len(record), device=record.device)
    last = record.new_zeros(int(record.max()) + 1).scatter_reduce(0, record, places, "amax")
    cycle, run, done = cycle[last], run[last], 0
    found: list[State] = []
    for end in cycle.unique().tolist():
        for _ in loop.run(rows[done : end + 1]):
            done = end + 1
        found.append(loop.state.map(itemgetter(run[cycle == end])))
    order = cycle.argsort(stable=True).argsort()
    analysis = map_tensors(lambda *parts: torch.cat(parts)[order], *found)
    return replace(analysis, index=done), cycle + 1 if rows.time is None else rows.time[cycle, run]


@contextlib.contextmanager
def _drawing_from(generator: torch.Generator) -> Iterator[None]:
    with torch.random.fork_rng():  # a distribution draws from the global generators
        torch.manual_seed(generator.initial_seed())
        yield


def _quantiles(distribution: Distribution, tail: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the values below and above which the share `tail` lies, of the mixture over particles (..., m, p)."""
    count = math.ceil(DRAWS / distribution.batch_shape[-2])
    with _drawing_from(generator):
        draws = distribution.sample((count,)).movedim(0, -3).flatten(-3, -2).sort(-2).values
    beyond = int(tail * draws.shape[-2])
    return draws[..., beyond, :], draws[..., -1 - beyond, :]


def scores(
    loop: Loop, rows: Rows, ends: Tensor, is_scored: Tensor, horizons: Sequence[int], reach: float, every: int | None
) -> Evaluation:
    """Run the loop over the rows, and score its forecasts, whose intervals reach so many standard deviations.

    Args:
        ends: the cycle of each row. Horizons count rows, between which a long step puts further cycles.
        is_scored: whether each of those rows counts, of shape (rows, *runs).
    """
    longest, runs, starts = max(horizons), loop.runs, [0, *(ends + 1).tolist()]
    skip = int(is_scored.reshape(len(ends), -1).any(1).byte().argmax())
    stride = (every or longest) if longest > 1 else len(ends)
    traces, later, predicted = [trace for _, trace in loop.run(rows[: starts[skip]])], [], []
    for first in range(skip, len(ends), stride):
        if longest > 1 and first + longest <= len(ends):
            ahead, at = rows[starts[first] : starts[first + longest]], ends[first : first + longest] - starts[first]
            prediction, counts = predict(loop, ahead, reach), is_scored[first] & is_scored[first : first + longest]
            later.append(ahead.across(runs)[at].where(counts.unsqueeze(-1), torch.nan))
            predicted.append(torch.stack([prediction.mean, prediction.lower, prediction.upper])[:, at])
        traces += [trace for _, trace in loop.run(rows[starts[first] : starts[min(first + stride, len(ends))]])]
    trace, error, coverage = loop.model._reported_trace(Trace.join(traces)[ends]), {}, {}
    for horizon in horizons:
        miss = trace.innovation.where(is_scored.unsqueeze(-1), torch.nan)
        inside = miss.abs() <= reach * trace.innovation_variance.sqrt()
        if horizon > 1:
            y, (mean, lower, upper) = torch.stack(later)[:, horizon - 1], torch.stack(predicted, 1)[:, :, horizon - 1]
            y = near(y, mean, loop.model._column_ranges)
            miss, inside = y - mean, (lower <= y) & (y <= upper)
        totals = torch.stack([miss.square(), inside, miss.isfinite()]).flatten(1, -2).nansum(1)
        if isinstance(reports := loop.model.observation, Interpolation):
            totals = torch.stack([kind.sum(-1) for kind in totals.split(reports.counts, -1)], -1)
        error[horizon], coverage[horizon] = (totals[0] / totals[2]).sqrt(), (totals[1] / totals[2]).float()
    rmse = None
    if rows.truth is not None:
        truth = near(for_runs(rows.truth[ends], runs, 1), trace.mean, loop.model._reported()._state_ranges)
        squares = (trace.mean - truth).square().nanmean(-1)
        rmse = squares.where(is_scored, torch.nan).nanmean(0).sqrt()
    cycles = int(is_scored.reshape(len(ends), -1).any(1).sum())
    return Evaluation(trace.log_likelihood.where(is_scored, 0).sum(0), cycles, error, coverage, rmse)
