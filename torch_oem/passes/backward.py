"""A whole record's log-likelihood with its exact gradient, which is also batch EM's E-step."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_oem._linalg import diagonal, outer, pool, symmetric
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Analysed, State
from torch_oem.e_steps.smoothing import pull_back, smooth
from torch_oem.engines.choice import EngineChoice
from torch_oem.filters import Filter
from torch_oem.filters.kalman import stationary_dynamics, summed_over_steps
from torch_oem.optim.score import Pooled
from torch_oem.passes import diffuse, slopes
from torch_oem.passes.loop import Loop
from torch_oem.passes.slopes import Parts
from torch_oem.step import OnlineStep

# A record goes back in segments. Those beyond this many stored numbers are filtered twice rather than held.
MOST_NUMBERS, SEGMENT_NUMBERS, SHORTEST_SEGMENT = 4e7, 4e6, 20


class Regression(NamedTuple):
    """What a record says about a linear model's parts."""

    slopes: Parts  # of the log-likelihood of all runs
    moment: Tensor  # (n + 1, n + 1): of the smoothed (x, 1) that the cycles start from, summed over cycles and runs
    on_mean: Tensor  # (n, n): the information on the prior's mean, summed over the records


class Expectation(NamedTuple):
    """What a whole record says under the model's present Q and R."""

    log_likelihood: Tensor  # of each run
    cycles: int
    Q: Pooled  # means over the cycles, for each run
    R: Pooled
    r: Tensor  # the gradient by the model's bias
    carried: Tensor  # (..., n, n): the usual F (I - G H), which takes a forecast's error to the next
    unknown: diffuse.Posterior | None = None  # of each record's diffuse start
    regression: Regression | None = None

    def count(self, covariance: Covariance) -> int:
        """Return the number of cycles, in all runs, that share each of the covariance's matrices."""
        return self.cycles * self.log_likelihood.numel() // covariance.batch_shape.numel()

    def pooled(self, name: str, covariance: Covariance) -> Pooled:
        """Return the moments that bear on a covariance, its prior included."""
        shared = Pooled(*(pool(moment, covariance.batch_shape) for moment in getattr(self, name)))
        return shared.with_prior(covariance, self.count(covariance))

    def gradient(self, name: str, covariance: Covariance) -> Tensor:
        """Return the derivative of the log-likelihood, plus the log-prior, by the covariance's matrix."""
        return (self.count(covariance) + covariance.prior_weight) / 2 * self.pooled(name, covariance).A


class Segment(NamedTuple):
    """Consecutive cycles, as the ordinary filter ran them."""

    rows: Rows
    start: State
    trace: Trace
    before: diffuse.Sums | None  # under a diffuse start: the sums before these cycles, and X for each
    effects: Tensor | None


@torch.no_grad()
def expectation(
    filter: Filter, rows: Rows, seed: int = 0, *, parts: Parts | None = None, engines: EngineChoice | None = None
) -> Expectation:
    """Filter the record, and go back over it. Given the model's `parts`, also gather what it says about those."""
    model, joins_records = filter.model, rows.record is not None
    if not model._has_constant_noise:
        raise ValueError("batch EM needs a constant Q; a conditional one takes the method auto or online")
    step = OnlineStep(filter, keeps_steps=True, keeps_covariances=parts is not None, joins_records=joins_records)
    loop = Loop(step, seed, rows.y.shape[1:-1], engines)
    sums = diffuse.start(model, loop.runs, joins_records) if filter.is_exact else None
    starts = _starts(rows, loop.runs, sums)
    log_likelihood, sums, segments = _forward(loop, rows, sums)
    unknown = diffuse.posterior(sums, rows.y.dtype) if sums else None
    if unknown:
        gained = unknown.log_likelihood.to(log_likelihood)
        log_likelihood += gained.sum() / len(log_likelihood) if joins_records else gained.view(loop.runs)
    A = stationary_dynamics(model) if filter.is_exact else None
    totals, series = _backward(segments, unknown, starts if parts or A is not None else None, parts)
    Q_moments = totals["rr"] - totals["N"]
    if A is not None:  # Q also sets the prior
        marked = outer(model.dynamics.stationary)  # type: ignore[attr-defined]
        Q_moments = Q_moments + 2 * summed_over_steps(A.mT, totals["by_covariance"] * marked)
    cycles, regression = len(rows), None
    if parts:
        prior = (_shared_like(totals[f"by_{name}"], getattr(parts, name), joins_records) for name in Parts._fields[3:])
        by_series = [
            torch.cat(own) if len(part) > 1 else torch.stack(own).sum(0)
            for own, part in zip(series, parts, strict=False)
        ]
        moment, on_mean = (totals[name].reshape(-1, *totals[name].shape[-2:]).sum(0) for name in ("moment", "on_mean"))
        regression = Regression(Parts(*by_series, *prior), moment, on_mean)
    N, D = symmetric(totals["N"]) / cycles, symmetric(totals["D"]) / cycles
    return Expectation(
        log_likelihood,
        cycles,
        Pooled(model.Q.matrix.expand_as(N), symmetric(Q_moments) / cycles, N),
        Pooled(model.R.matrix.expand_as(D), symmetric(totals["uu"]) / cycles - D, D),
        totals["drift"],
        totals["F"] @ totals["retained"] / cycles**2,
        unknown,
        regression,
    )


def _starts(rows: Rows, runs: torch.Size, sums: diffuse.Sums | None) -> Tensor:
    """Mark the cycles (cycles, *runs) that start from a prior."""
    if sums:
        return diffuse.first_rows(sums, rows)[0]
    if rows.record is not None:
        return pad(rows.record[:-1] < 0, (0, 0, 1, 0))
    return for_runs(torch.arange(len(rows), device=rows.y.device) == 0, runs)


def _forward(
    loop: Loop, rows: Rows, sums: diffuse.Sums | None
) -> tuple[Tensor, diffuse.Sums | None, Iterator[Segment]]:
    """Filter the rows, and return the ordinary log-likelihood, the last sums, and the segments from the last back."""
    numbers = 10 * loop.runs.numel() * max(loop.model.size, loop.model.R.size) ** 2
    length = max(SHORTEST_SEGMENT, int(SEGMENT_NUMBERS // numbers))

    def run(before: diffuse.Sums | None) -> tuple[Segment, diffuse.Sums | None]:
        start, own = loop.state, rows[loop.position.done : loop.position.done + length]
        trace = loop.trace(own)
        assert trace.steps is not None
        if isinstance(trace.steps, Analysed) and own.record is not None:  # the next record starts from its prior
            prior = loop.step.priors(loop.position.seed)(~own.record[ends := own.record < 0])
            trace.mean[ends], trace.steps.covariance[ends] = prior["mean"], prior["covariance"]
        effects, after = diffuse.extended(before, trace.steps, own) if before else (None, None)
        return Segment(own, start, trace, before, effects), after

    def backwards() -> Iterator[Segment]:
        while places:
            loop.carry, loop.position, before, held = places.pop()
            yield held or run(before)[0]

    places, log_likelihood = list[Any](), loop.model.prior_mean.new_zeros(loop.runs)
    for first in range(0, len(rows), length):
        place, (segment, sums) = (loop.carry, loop.position, sums), run(sums)
        places.append((*place, segment if (len(rows) - first - length) * numbers < MOST_NUMBERS else None))
        log_likelihood += segment.trace.log_likelihood.sum(0)
    return log_likelihood, sums, backwards()


def _backward(
    segments: Iterator[Segment], unknown: diffuse.Posterior | None, starts: Tensor | None, parts: Parts | None
) -> tuple[dict[str, Tensor], list[list[Tensor]]]:
    """Return each run's sums over the cycles by name, and the segments' slopes by each series of the parts."""
    totals, series = dict[str, Tensor](), [list[Tensor]() for _ in range(3)]
    later, later_columns = None, None
    for rows, start, trace, before, effects in segments:
        steps, shifts, on_analyses = trace.steps, None, None
        assert steps is not None
        smoothed = smooth(steps, later)
        earlier = pull_back(smoothed.r[0], smoothed.N[0], steps.tangent[0])
        if before and unknown and effects is not None:
            columns = unknown.columns()[diffuse.owners(before, rows)].to(steps.gain)
            shifts, has_begun = effects.to(columns) @ columns, diffuse.first_rows(before, rows)[1]
            if not has_begun.all():  # the flat prior comes after these cycles, so they say nothing
                r, N = smoothed.r * has_begun[..., None], smoothed.N * has_begun[..., None, None]
                smoothed = replace(smoothed, r=r, N=N)
            if parts:
                first = (before.retained @ before.effect).to(columns) @ columns[0]
                on_analyses = torch.cat([first[None], steps.retained @ shifts])
        found = slopes.scores(steps, smoothed, shifts, later_columns)
        r, N, drift = found.r, found.N, found.r[..., 0]
        if rows.dt is not None:
            r, N = r * steps.noise_scale.unsqueeze(-1), N * outer(steps.noise_scale)
            drift = drift * for_runs(rows.dt, drift.shape[1:-1]).unsqueeze(-1)
        own = {"N": N, "D": found.D, "drift": drift, "F": steps.tangent, "retained": steps.retained}
        own = {name: part.sum(0) for name, part in own.items()} | {"rr": _squared(r), "uu": _squared(found.u)}
        if starts is not None:
            is_first = starts[start.index : start.index + len(rows)]
            own["by_mean"], own["by_covariance"], own["on_mean"] = slopes.by_prior(steps, found, is_first)
        if parts:
            by_F, by_H, moments = slopes.by_maps(start, trace, found, on_analyses, later and later[1])
            by_H = by_H / rows.in_own_units(torch.ones_like(by_H[..., :1]))  # the steps are of y over its sd
            # Before a diffuse start there is no state to regress on.
            own["moment"] = (moments[:-1] * (has_begun & ~is_first)[..., None, None] if before else moments[:-1]).sum(0)
            for kept, by, part in zip(series, (by_F, by_H, slopes.by_noise_scale(steps, found)), parts, strict=False):
                kept.insert(0, slopes.summed_like(by, part))
        totals = {name: totals.get(name, 0) + part for name, part in own.items()}
        later, later_columns = earlier, found.pulled_r[0]
    return totals, series


def _shared_like(slopes: Tensor, part: Tensor, joins_records: bool) -> Tensor:
    """Share out the runs' slopes by a part of the prior. Joined records differ only in what was guessed of theirs."""
    if joins_records:
        return (total := slopes.sum(0)).expand_as(part) * (total.numel() / part.numel())
    return slopes.sum_to_size(part.shape)


def way_out(expected: Expectation, name: str, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """Return a covariance to add that would raise the likelihood, and its gain to first order, too hopeful if anything.

    Near a variance of zero, both EM and a search over factors take steps so small that they seem to have converged.
    """
    N, gradient = expected.pooled(name, covariance).N, expected.gradient(name, covariance)
    pattern = covariance.pattern()
    if pattern is None:
        return torch.zeros_like(N), N.new_zeros(N.shape[:-2])
    # Within the structure: the derivative by each parameter, spread back over its entries.
    labels = pattern.labels.flatten()
    sums = N.new_zeros(*N.shape[:-2], len(labels)).index_add(-1, labels, (gradient * pattern.shape).flatten(-2))
    projected = sums[..., pattern.labels] * pattern.weight
    scales = outer(torch.where(diagonal(N) > 0, diagonal(N).rsqrt(), 0))
    values, vectors = torch.linalg.eigh(symmetric(projected * scales))
    addition = (vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT * scales * 2 / expected.count(covariance)
    return addition, (addition * projected).sum((-2, -1))


def _squared(columns: Tensor) -> Tensor:
    """Return the sum of v vᵀ over the cycles and columns of (cycles, *runs, size, columns)."""
    flat = columns.movedim(0, -2).flatten(-2)
    return flat @ flat.mT
