"""The summary of a pass: what the result and the warnings need of its cycles, in bounded memory."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_oem._angles import near
from torch_oem._linalg import widest
from torch_oem._tuning import CACHED_NUMBERS
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.tree import Bundle, Series
from torch_oem.model import StateSpaceModel

# The history and the last cycles are each kept at up to so many cycles, and at fewer if they would hold more numbers.
MOST_CYCLES, MOST_NUMBERS = 2000, 1e6
MOST_OUTLIERS = 100_000
FIRST_GUESS_CYCLES = 200  # in which a large innovation may be due to the first guesses, and is no sign of an outlier
S = TypeVar("S", bound=Series)


@dataclass(frozen=True, kw_only=True)
class History(Series):
    """The online estimates during a pass, at evenly spaced cycles."""

    cycle: Tensor
    Q_variances: Tensor  # (cycles, ..., n)
    R_variances: Tensor  # (cycles, ..., p)
    squared_error: Tensor  # of the analysis, per variable, summed over the cycles so far; zero without a truth
    unscored: Tensor | None = None  # with a truth: the number of those cycles that it has no value for

    @classmethod
    def of_model(cls, model: StateSpaceModel, cycle: int, runs: torch.Size) -> "History":
        """Return a history with one entry: the model's present Q and R."""
        Q, R = (covariance.variances.detach().clone().expand(1, *runs, -1) for covariance in (model.Q, model.R))
        no_error = Q.new_zeros((), dtype=widest(Q.device)).expand(1, *runs)
        return cls(cycle=torch.tensor([cycle]), Q_variances=Q, R_variances=R, squared_error=no_error)


@dataclass(frozen=True, kw_only=True)
class Outliers(Series):
    """The values that the filter discounted as outliers."""

    cycle: Tensor
    place: Tensor  # (outliers, len(runs) + 1): the run or record, then the column
    time: Tensor
    value: Tensor


@dataclass(frozen=True, kw_only=True)
class Summary(Bundle):
    """Totals, a thinned history and the last cycles. None of it depends on how the rows were split into chunks."""

    cycles: int
    rows: int  # of data, in all records. The cycles that split a long step do not count
    missing: int  # the missing values in those rows
    counts: Tensor  # (..., p): the observed values of each column
    lowest: Tensor  # (..., p): the smallest of them
    highest: Tensor
    largest_innovation: Tensor  # (..., p): in standard deviations, after FIRST_GUESS_CYCLES
    log_likelihood: Tensor
    squared_error: Tensor  # as in `History`, at the last cycle
    last_state: Tensor  # the filtered mean at each record's last row
    history: History
    last_rows: Rows  # without their inputs and step lengths
    last_trace: Trace
    outliers: Outliers | None
    unscored: Tensor | None = None  # as in `History`, at the last cycle
    last_given: Rows | None = None  # the last rows as the filter read them, which the first release did not keep
    last_variance: Tensor | None = None  # of `last_state`

    @property
    def is_constant(self) -> Tensor:
        """Whether each column repeats one value."""
        return (self.lowest == self.highest) & (self.counts > 1)

    @property
    def rmse(self) -> Tensor:
        """The analysis error over the second half of the cycles, for each run."""
        total, count = self.squared_error, self.cycles - (0 if self.unscored is None else self.unscored)
        in_first_half = int((self.history.cycle <= self.cycles // 2).sum())
        if in_first_half:
            start = self.history[in_first_half - 1]
            total, count = total - start.squared_error, count - int(start.cycle)
            count = count + (0 if start.unscored is None else start.unscored)
        return (total / count).sqrt()


def summarise(before: Summary | None, rows: Rows, trace: Trace, whole: Trace) -> Summary:
    """Return the summary of the earlier chunks and of one more.

    Args:
        before: the summary of the earlier chunks, if there are any.
        rows: the new chunk.
        trace: its trace, in the variables of the user's model.
        whole: its trace in the filter's variables, which may include autocorrelated errors. It gives the last state.
    """
    runs, y = trace.mean.shape[1:-1], rows.y
    most = max(16, min(MOST_CYCLES, int(MOST_NUMBERS // (trace.mean[0].numel() + trace.innovation[0].numel()))))
    present = torch.ones(len(rows), dtype=torch.bool, device=y.device) if rows.present is None else rows.present
    errors = y.new_zeros((), dtype=widest(y.device)).expand_as(trace.log_likelihood)
    unscored = None
    if rows.truth is not None:
        errors = (trace.mean - for_runs(rows.truth, runs, 1)).square_().nanmean(-1)
        unscored = _running_sum(errors.isnan(), 0 if before is None or before.unscored is None else before.unscored)
        errors = _running_sum(errors.nan_to_num(0), before.squared_error if before else 0)
    history = History(
        cycle=trace.cycle,
        Q_variances=trace.Q_variances,
        R_variances=trace.R_variances,
        squared_error=errors,
        unscored=unscored,
    )
    cycles = int(trace.cycle[-1])
    stride = 2 ** ((cycles - 1) // most).bit_length()
    history = history[-int(trace.cycle[0]) % stride :: stride]
    earlier = [before.history[before.history.cycle % stride == 0]] if before else []
    new = Summary(
        cycles=cycles,
        rows=int(present.sum()),
        **_column_totals(y, present),
        largest_innovation=_largest_innovation(trace, max(0, FIRST_GUESS_CYCLES + len(rows) - cycles)),
        log_likelihood=_running_sum(trace.log_likelihood, before.log_likelihood if before else 0)[-1].clone(),
        squared_error=errors[-1].clone(),
        last_state=_at_last_rows(before.last_state if before else None, whole.mean, rows, present),
        last_variance=_at_last_rows(before.last_variance if before else None, whole.variance, rows, present),
        history=History.join([*earlier, history]),
        last_rows=_latest(before.last_rows if before else None, replace(rows, inputs={}, dt=None), most),
        last_given=_latest(before.last_given if before else None, rows.as_given(), most),
        last_trace=_latest(before.last_trace if before else None, trace, most),
        outliers=_outliers(rows, trace),
        unscored=None if unscored is None else unscored[-1].clone(),
    )
    if before is None:
        return new
    outliers = new.outliers
    if before.outliers is not None and outliers is not None:
        outliers = Outliers.join([before.outliers, outliers])[-MOST_OUTLIERS:]
    return replace(
        new,
        rows=before.rows + new.rows,
        missing=before.missing + new.missing,
        counts=before.counts + new.counts,
        lowest=before.lowest.minimum(new.lowest),
        highest=before.highest.maximum(new.highest),
        largest_innovation=before.largest_innovation.maximum(new.largest_innovation),
        outliers=outliers,
    )


def with_truth_near(rows: Rows, mean: Tensor, ranges: Tensor | None) -> Rows:
    """Move the true angles by whole turns to their estimates, so that a plain difference is their error."""
    if rows.truth is None or ranges is None:
        return rows
    return replace(rows, truth=near(for_runs(rows.truth, mean.shape[1:-1], 1), mean, ranges))


def _latest(earlier: S | None, later: S, most: int) -> S:
    """Return a copy of the last entries of two series that follow one another, at most so many."""
    if earlier is None or len(later) >= most:
        return later.map(lambda part: part[-most:].clone())
    return later.join([earlier, later], lambda parts: torch.cat([parts[0][len(parts[1]) - most :], parts[1]]))


def _at_last_rows(before: Tensor | None, series: Tensor, rows: Rows, present: Tensor) -> Tensor:
    """Return the entry of a series (cycles, ..., n) at each record's last row so far."""
    if rows.present is None and rows.record is None:
        return series[-1].clone()
    if rows.record is None:
        last = present.cumsum(0).argmax(0).expand(series.shape[1:-1])
        found = series.take_along_dim(last[None, ..., None], 0)[0]
        return found if before is None else torch.where(present.any(0).unsqueeze(-1), found, before)
    known = series[0, :0] if before is None else before
    records = rows.record[present]
    count = max(len(known), int(rows.record.max()) + 1)
    last = records.new_full((count,), -1).scatter_reduce(0, records, torch.arange(len(records)).to(records), "amax")
    entries = torch.cat([known, known.new_zeros(count - len(known), known.shape[-1])])
    return entries.index_put((last >= 0,), series[present][last[last >= 0]])


def _pieces(series: Tensor) -> tuple[Tensor, ...]:
    """Cut a series into a few rows at a time. Copies of a whole large batch would cost more than the arithmetic."""
    return series.split(max(1, int(CACHED_NUMBERS / series.shape[1:].numel())))


def _by_column(series: Tensor) -> Tensor:
    """Store a few columns one after the other. Only then does torch reduce them with vectors."""
    return series.movedim(0, -1).contiguous().movedim(-1, 0) if series.shape[1:].numel() < 16 else series


def _largest_innovation(trace: Trace, first: int) -> Tensor:
    """Return each column's largest innovation from an entry on, in standard deviations, or 0 if it has none."""
    largest = trace.innovation.new_zeros(trace.innovation.shape[1:])
    innovations, variances = _pieces(trace.innovation[first:]), _pieces(trace.innovation_variance[first:])
    for innovation, variance in zip(innovations, variances, strict=True):
        if len(innovation):
            largest = largest.maximum(_by_column(variance.rsqrt().mul_(innovation).nan_to_num_().abs_()).amax(0))
    return largest


def _column_totals(y: Tensor, present: Tensor) -> dict[str, Any]:
    """Return the fields of a `Summary` that count and bound the observed values."""
    y = _by_column(y)
    lowest, highest = y.amin(0), y.amax(0)
    counts, missing = torch.full_like(lowest, len(y), dtype=torch.long), y.new_zeros(())
    if lowest.isnan().any():
        lowest = torch.stack([piece.nan_to_num(torch.inf).amin(0) for piece in _pieces(y)]).amin(0)
        highest = torch.stack([piece.nan_to_num(-torch.inf).amax(0) for piece in _pieces(y)]).amax(0)
        gaps = y.isnan()
        counts = counts - sum(piece.sum(0) for piece in _pieces(gaps))
        missing = (gaps & for_runs(present, y.shape[1:-1])[..., None]).count_nonzero()
    return {"missing": int(missing), "counts": counts, "lowest": lowest, "highest": highest}


def _running_sum(terms: Tensor, start: Tensor | float) -> Tensor:
    """Return cumulative sums from `start`, added in order so that they round alike wherever the chunks end."""
    terms = terms.to(widest(terms.device), copy=True)
    terms[0] += start
    return terms.cumsum_(0)


def by_record(rows: Rows, places: Tensor) -> Tensor:
    """Turn indices of values, each a cycle, a run and a column, into the number of their record and the column."""
    if rows.record is None:
        return places[:, 1:]
    return torch.column_stack([rows.record[places[:, 0], places[:, 1]].to(places), places[:, 2]])


def _outliers(rows: Rows, trace: Trace) -> Outliers | None:
    if trace.discounted is None:
        return None
    runs, places = trace.mean.shape[1:-1], trace.discounted.nonzero()
    time = trace.cycle.to(places.device) if rows.time is None else rows.time
    return Outliers(
        cycle=trace.cycle[places[:, 0].cpu()],
        place=by_record(rows, places),
        time=for_runs(time, runs)[places[:, :-1].cpu().unbind(1)],
        value=rows.across(runs)[trace.discounted],
    )
