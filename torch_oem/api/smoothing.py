"""`smooth`: the states given all the observations, and the observations with their gaps filled.

Mathematics: "Smoothing".
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_oem._autocast import without_autocast
from torch_oem._limits import as_count
from torch_oem._names import option
from torch_oem.api.arguments import frozen_copy, refuse_loader, with_checked_arguments, with_fitted_defaults
from torch_oem.api.intake import Intake
from torch_oem.data.series import Rows, for_runs
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting import scales
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.first_guess import guess_from_data, opening_of_records, require_separate_members
from torch_oem.fitting.options import FitOptions, outlier_threshold
from torch_oem.fitting.smoothed import rewind
from torch_oem.inputs import Block, Source
from torch_oem.inputs.gross_values import opening_rows
from torch_oem.labels import Labels, has_time
from torch_oem.model import StateSpaceModel
from torch_oem.output.frames import States, as_frame, for_columns, record_numbers
from torch_oem.smoothers import smoothed, smoothing_loop

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, repr=False)
class Smoothed:
    """What `smooth` returns. Print it for the table of `observations` and the warnings.

    In the shapes below, n is the number of state variables and p that of observed columns. `*runs` is the shape of the
    batch, or the number of records; it is empty for a single record. The rows include the steps that a table skips,
    and records that are shorter than the longest end in NaN.

    Attributes:
        warnings: remarks on how the observations were read, and on values that were left out.
    """

    warnings: list[str]
    _labels: Labels
    _states: States
    _observed: States

    @property
    def observations(self) -> "pd.DataFrame":
        """A table of every column without its observation error and with its gaps filled, then every `NAME_sd`.

        The index is the time, or the run or record and the time.
        """
        return as_frame(self._observed, for_columns(self._labels))

    @property
    def states(self) -> "pd.DataFrame":
        """A table of the smoothed states' means and standard deviations, laid out like `Result.states`."""
        return as_frame(self._states, self._labels)

    @property
    def mean(self) -> Tensor:
        """The mean of H x, that is of the observations without their error, of shape (rows, *runs, p)."""
        return self._by_row(self._observed.mean)

    @property
    def sd(self) -> Tensor:
        """The standard deviation of H x, of shape (rows, *runs, p). It does not include R."""
        return self._by_row(self._observed.variance).sqrt()

    @property
    def state(self) -> Tensor:
        """The mean of the state, of shape (rows, *runs, n)."""
        return self._by_row(self._states.mean)

    @property
    def state_sd(self) -> Tensor:
        """The standard deviation of the state, of shape (rows, *runs, n)."""
        return self._by_row(self._states.variance).sqrt()

    def to_xarray(self, states: bool = False) -> "xr.Dataset":
        """Return the smoothed values as a dataset that NetCDF can store, with names, times and units.

        Args:
            states: whether to return the states instead of the observations.

        Returns:
            The variables of `observations`, or those of `states`. Fields come on their grid.
        """
        from torch_oem.output.dataset import on_grids

        if states:
            return on_grids(self.states, self._labels, ("", "_sd"))
        return on_grids(self.observations, for_columns(self._labels), ("", "_sd"))

    def __repr__(self) -> str:
        return "\n".join([repr(self.observations), *(f"Warning: {warning}" for warning in self.warnings)])

    def _by_row(self, values: Tensor) -> Tensor:
        """Rearrange values by cycle into values by row, with each record as a run."""
        is_row = self._states.present
        if is_row is None:
            return values[has_time(self._states.time).cpu()]
        numbers = record_numbers(self._states.record, self._states.runs, len(values))[is_row.flatten().cpu()]
        records = values[is_row][numbers.argsort(stable=True)].split(numbers.bincount().tolist())
        return pad_sequence(list(records), padding_value=torch.nan)


class Tracked(NamedTuple):
    """Wraps observations over which a fit tracked Q and R, so that the smoother tracks them in the same way."""

    observations: Any
    estimate: Estimate


@with_checked_arguments
def smooth(
    model: StateSpaceModel,
    observations: Any,
    *,
    lag: int | None = None,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    outliers: float | bool | None = None,
    id: str | None = None,
    angles: Any = None,
    sd: Any = None,
    grid: Any = None,
    step: Any = None,
    dt: Any = None,
    inputs: Any = None,
    start: str = "auto",
    engine: str = "auto",
) -> Smoothed:
    """Estimate the state at every step from all the observations, and fill the observations' gaps.

    Args:
        model: the model to smooth with, such as `result.model`. Nothing of it is estimated or changed.
        observations: one record or several, in any form that `fit` takes except a `DataLoader`.
        lag: the number of later rows that are enough for each row, at least 1. By default the Kalman, square-root and
            ensemble filters use all that make a difference, the local filter uses 8, and a particle filter 20.
        filter: the filter, as in `fit`. By default a fitted model uses that of its fit.
        members: the size of an ensemble. By default a fitted model uses that of its fit.
        seed: the seed of every random draw.
        outliers: which values are left out, as in `fit`. By default a fitted model does as in its fit.
        id: the column that names each row's record in a long table, as in `fit`.
        angles: the period of each column that wraps around, as in `fit`.
        sd: the reported standard deviation of each value, as in `fit`.
        grid: the grid for a table of scattered reports, as in `fit`.
        step: the length of time of one step, as in `fit`. By default it is the model's own.
        dt: the time from the previous row to each row, in steps.
        inputs: further arguments of the dynamics or the observation operator, with one entry per row, as in `fit`.
        start: whether a fitted model continues from its last analysis: "auto", "last" or "prior", as in `fit`.
        engine: what runs the cycles: "auto", "numba", "graph" or "eager", as in `fit`.

    Returns:
        The smoothed observations and states with their standard deviations, as tensors and as tables.
    """
    pieces = list(smooth_in_pieces(**locals()))  # the two functions have the same arguments
    states = States.join([piece._states for piece in pieces])
    observed = States.join([piece._observed for piece in pieces])
    return replace(pieces[-1], _states=states, _observed=observed)


@with_checked_arguments
def smooth_in_pieces(
    model: StateSpaceModel,
    observations: Any,
    *,
    lag: int | None = None,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    outliers: float | bool | None = None,
    id: str | None = None,
    angles: Any = None,
    sd: Any = None,
    grid: Any = None,
    step: Any = None,
    dt: Any = None,
    inputs: Any = None,
    start: str = "auto",
    engine: str = "auto",
) -> Iterator[Smoothed]:
    """Smooth like `smooth`, but in constant memory, for a stream or a very long record.

    If a stream ends with an error or Ctrl-C, the rows that were received are smoothed and yielded before it is raised.

    Args:
        model: the model to smooth with, such as `result.model`. Nothing of it is estimated or changed.
        observations: one record or several, in any form that `fit` takes except a `DataLoader`.
        lag: the number of later rows that are enough for each row, at least 1. By default the Kalman, square-root and
            ensemble filters use all that make a difference, the local filter uses 8, and a particle filter 20.
        filter: the filter, as in `fit`. By default a fitted model uses that of its fit.
        members: the size of an ensemble. By default a fitted model uses that of its fit.
        seed: the seed of every random draw.
        outliers: which values are left out, as in `fit`. By default a fitted model does as in its fit.
        id: the column that names each row's record in a long table, as in `fit`.
        angles: the period of each column that wraps around, as in `fit`.
        sd: the reported standard deviation of each value, as in `fit`.
        grid: the grid for a table of scattered reports, as in `fit`.
        step: the length of time of one step, as in `fit`. By default it is the model's own.
        dt: the time from the previous row to each row, in steps.
        inputs: further arguments of the dynamics or the observation operator, with one entry per row, as in `fit`.
        start: whether a fitted model continues from its last analysis: "auto", "last" or "prior", as in `fit`.
        engine: what runs the cycles: "auto", "numba", "graph" or "eager", as in `fit`.

    Returns:
        An iterator over consecutive pieces of what `smooth` returns. Each comes as soon as it is final, and has all the
        warnings so far. Several records come as one piece.
    """
    given, model = model, frozen_copy(model)
    refuse_loader(observations, "smooth")
    if lag is not None:
        lag = as_count(lag, option("lag"), limit="lag")
    filter, members, outliers = with_fitted_defaults(model, filter, members, outliers)
    options = FitOptions(filter=filter, members=members, seed=seed, outliers=outlier_threshold(outliers), engine=engine)
    observations, tracked = observations if isinstance(observations, Tracked) else (observations, None)
    reading = {"id": id, "angles": angles, "sd": sd, "grid": grid, "step": step, "start": start}
    source = Source(model, observations, dt, inputs, **reading, joins_records=not callable(filter))
    intake = Intake(screens=outliers is None)
    intake.warnings = [
        f"{name} was neither given nor fitted, so its value is only a placeholder. Call oem.fit, and use result.model."
        for name, covariance in {"Q": given.Q, "R": given.R}.items()
        if not (covariance.has_value or covariance._has_moved()) and covariance.variances.any()
    ]
    pieces = _pieces(_ScreenedRows(source, intake), options, lag, tracked)
    # Autocast is off only while a piece is computed, and not in the caller's code between pieces.
    return iter(without_autocast(lambda: next(pieces, None)), None)


class _ScreenedRows:
    """Yields a source's rows without their lone gross values. The first block is long enough to guess a prior from."""

    def __init__(self, source: Source, intake: Intake) -> None:
        self.source, self.intake = source, intake
        self.labels = Labels.of(source.model)
        self.error: BaseException | None = None  # that ended the source, to be raised once its rows are smoothed
        self._done = 0

    def __iter__(self) -> Iterator[Rows]:
        for block in self._blocks_until_error():
            self.labels = block.labels or self.labels
            self.intake.add(block)
            if (self._done or self._has_opening_rows()) and not block.should_wait:
                yield from self._ready(is_last=self.source.is_whole)
        yield from self._ready(is_last=True)
        if not self._done:
            raise ValueError("the observations have no rows")

    def _blocks_until_error(self) -> Iterator[Block]:
        """End quietly at an error if there are rows to smooth, since a stream cannot give them again."""
        try:
            yield from self.source
        except (Exception, KeyboardInterrupt) as error:
            if not (self._done or (self.intake.screen.rows and isinstance(error, KeyboardInterrupt))):
                raise
            self.error = error

    def _has_opening_rows(self) -> bool:
        """Return whether enough rows have come to recognise gross values, and to guess a missing prior."""
        model, screen = self.source.model, self.intake.screen
        if not screen.rows or (screen.is_active and screen.end < opening_rows(screen.rows.y[0].numel())):
            return False
        y, has_prior = screen.rows.y, model.has_prior_mean and model.has_prior_cov
        return has_prior or len(y) >= scales.usual_rows(y) or scales.opening(y)[1]

    def _ready(self, is_last: bool) -> Iterator[Rows]:
        rows, _ = self.intake.screen.ready(self._done, is_last)
        if rows:
            self._done += len(rows)
            self.intake.mark_done(self._done)
            yield rows


@torch.no_grad()
def _pieces(
    screened: _ScreenedRows, options: FitOptions, lag: int | None, tracked: Estimate | None
) -> Iterator[Smoothed]:
    blocks, model = iter(screened), screened.source.model
    first, record_count = next(blocks), len(screened.labels.records)
    if tracked:
        options = tracked.options
        rewind(model, options.names, tracked.history[0])
    guess_from_data(model, first if first.record is None else opening_of_records(first), options.outliers)
    step = options.step(model._shallow_copy(), tracked.floors if tracked else None)
    loop = smoothing_loop(step, options.seed, first, EngineChoice(options.engine))
    require_separate_members(loop.model, loop.state, first.inputs_at(0))

    def all_blocks() -> Iterator[Rows]:
        for rows in itertools.chain([first], blocks):
            loop.follow_angles(model.angles)  # a later block may show that a column is an angle
            yield rows

    chunks = smoothed(loop, all_blocks(), lag)
    if record_count:  # all records came in the first block
        parts = [moments for _, moments in chunks]
        chunks = iter([(first, parts[0].join(parts))])
    done = 0
    for rows, moments in chunks:
        # Gaps are part of the result, so only the padding around records is left out.
        rows = replace(rows, present=_within_records(rows) if record_count else None)
        cycles = torch.arange(done + 1, done + len(rows) + 1)
        done += len(rows)
        labels = screened.labels
        warnings = screened.intake.all_warnings(labels)
        states = States.of(rows, cycles, moments.state, moments.state_variance)
        observed = States.of(rows, cycles, moments.observed, moments.observed_variance)
        if model._reports:  # for scattered reports, the gaps to fill are the fields'
            labels, observed = replace(labels, columns=labels.states), states
        yield Smoothed(warnings, labels, states, observed)
    if screened.error:
        raise screened.error


def _within_records(rows: Rows) -> Tensor:
    """Mark each record's steps from its first row to its last, gaps included. The shape is (cycles, runs)."""
    present, runs, device = rows.present, rows.runs, rows.y.device
    assert present is not None
    numbers = record_numbers(rows.record, runs, len(rows)).view(len(rows), -1).to(device)
    cycles = torch.arange(len(rows), device=device).unsqueeze(-1).expand_as(numbers)

    def end_of_own_record(reduction: str) -> Tensor:
        ends = numbers.new_zeros(int(numbers.max()) + 1)
        ends.scatter_reduce_(0, numbers[present], cycles[present], reduction, include_self=False)
        return ends.take(numbers.clamp(min=0))

    is_within = (numbers >= 0) & (end_of_own_record("amin") <= cycles) & (cycles <= end_of_own_record("amax"))
    return is_within if rows.time is None else is_within & for_runs(has_time(rows.time), runs).to(device)
