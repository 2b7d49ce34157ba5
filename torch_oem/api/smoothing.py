"""A frozen model's states given all the observations, and those observations with their gaps filled."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_oem._autocast import without_autocast
from torch_oem._limits import as_count
from torch_oem.api.evaluation import _copy
from torch_oem.api.intake import Intake
from torch_oem.api.memory import as_in_fit
from torch_oem.data import lanes
from torch_oem.data.series import Rows, for_runs
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting import scales
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.first_guess import guess_from_data, require_separate_members
from torch_oem.fitting.options import FitOptions
from torch_oem.fitting.smoothed import rewind
from torch_oem.inputs import Block, Source
from torch_oem.inputs.gross_values import opening_rows
from torch_oem.labels import Labels, has_time
from torch_oem.model import StateSpaceModel
from torch_oem.output import tables
from torch_oem.output.frames import States, as_frame
from torch_oem.smoothers import smoothed, smoothing_loop
from torch_oem.systems.interpolation import Interpolation

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, repr=False)
class Smoothed:
    """What `smooth` returns. Its tensors have the shape (rows, *runs, columns or variables).

    Records of unequal length are the runs, and the shorter ones end in NaN.
    """

    warnings: list[str]
    """Sentences on how the observations were read, and on values that were left out."""
    _labels: Labels
    _states: States
    _observed: States

    @property
    def observations(self) -> "pd.DataFrame":
        """Each column without its noise, gaps included, then the standard deviations, by time and by run."""
        return as_frame(self._observed, self._of_columns)

    @property
    def states(self) -> "pd.DataFrame":
        """The states' means, then their standard deviations, by time and by run."""
        return as_frame(self._states, self._labels)

    @property
    def mean(self) -> Tensor:
        """The observations without their noise, H x."""
        return self._by_row(self._observed.mean)

    @property
    def sd(self) -> Tensor:
        """The standard deviation of H x, which leaves R out."""
        return self._by_row(self._observed.variance).sqrt()

    @property
    def state(self) -> Tensor:
        """The state's mean."""
        return self._by_row(self._states.mean)

    @property
    def state_sd(self) -> Tensor:
        """The state's standard deviation."""
        return self._by_row(self._states.variance).sqrt()

    def to_xarray(self, states: bool = False) -> "xr.Dataset":
        """Return the observations, or else the states, with names, times, units and the coordinates of a grid."""
        from torch_oem.output.dataset import on_grids

        frame, labels = (self.states, self._labels) if states else (self.observations, self._of_columns)
        return on_grids(frame, labels, ("", "_sd"))

    def __repr__(self) -> str:
        return "\n".join([repr(self.observations), *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def _of_columns(self) -> Labels:
        return replace(self._labels, states=self._labels.columns)

    def _by_row(self, values: Tensor) -> Tensor:
        time, is_row, record = self._states.time, self._states.present, self._states.record
        if is_row is None:
            return values[has_time(time).cpu()]
        owners = torch.from_numpy(tables.owners(record, values.shape[1:-1], len(values)))[is_row.flatten().cpu()]
        records = values[is_row][owners.argsort(stable=True)].split(owners.bincount().tolist())
        return pad_sequence(list(records), padding_value=torch.nan)


class Tracked(NamedTuple):
    """Observations over which a fit tracked Q and R. Those are tracked again, as for its `smoothed`."""

    observations: Any
    estimate: Estimate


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
    """Return the states given all the observations, and the observations with their gaps filled.

    The model is taken as it is. The observations, and the arguments that are not listed, are those of `fit`.

    Args:
        lag: the number of later rows that are enough for a row. By default the Kalman, square-root and ensemble
            filters use every one that makes a difference, the local filter 8, and a particle filter 20.
    """
    pieces = list(smooth_in_pieces(**locals()))  # the two have the same arguments
    states, observed = (States.join([getattr(piece, name) for piece in pieces]) for name in ("_states", "_observed"))
    return replace(pieces[-1], _states=states, _observed=observed)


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
    """Yield what `smooth` returns in consecutive pieces, each as soon as it is final, in constant memory.

    Several records come as one piece. Each piece has all the warnings so far. If a stream ends in an error or
    Ctrl-C, the rows that were held come first.
    """
    given, model, lag = model, _copy(model), None if lag is None else as_count(lag, "lag")
    filter, members, outliers = as_in_fit(model, filter, members, outliers)
    threshold = 4.0 if outliers is True else outliers or None
    options = FitOptions(filter=filter, members=members, seed=seed, outliers=threshold, engine=engine)
    observations, tracked = observations if isinstance(observations, Tracked) else (observations, None)
    source = Source(model, observations, dt, inputs, step=step, id=id, angles=angles, sd=sd, grid=grid, start=start)
    source.joins_records = not callable(filter)
    reading = Reading(source, screens=outliers is None)
    reading.intake.warnings = [
        f"{name} was neither given nor fitted, so it is a placeholder. Smooth with the model of oem.fit's result."
        for name, covariance in {"Q": given.Q, "R": given.R}.items()
        if not (covariance.has_value or covariance._has_moved()) and covariance.variances.any()
    ]
    pieces = _pieces(reading, options, lag, tracked)
    return iter(without_autocast(lambda: next(pieces, None)), None)


class Reading:
    """Iterate over it for a source's rows without their lone gross values. The first block holds the opening rows."""

    def __init__(self, source: Source, screens: bool) -> None:
        self.source, self.intake = source, Intake(screens, saves=False, has_own_dt=False)
        self.labels, self._done = Labels.of(source.model), 0
        self.error: BaseException | None = None  # that ended the rows, to be raised once they are smoothed

    def __iter__(self) -> Iterator[Rows]:
        for block in self._blocks():
            self.labels = block.labels or self.labels
            self.intake.add(block)
            if (self._done or self._has_opening()) and not block.should_wait:
                yield from self._ready(is_last=self.source.is_whole)
        yield from self._ready(is_last=True)
        if not self._done:
            raise ValueError("there are no rows of observations")

    def _blocks(self) -> Iterator[Block]:
        """End at an error too, since a stream cannot give the rows before it again."""
        try:
            yield from self.source
        except (Exception, KeyboardInterrupt) as error:
            if not (self._done or (self.intake.screen.rows and isinstance(error, KeyboardInterrupt))):
                raise
            self.error = error

    def _has_opening(self) -> bool:
        """Tell whether enough rows have come to judge gross values by, and to take a missing prior from."""
        model, screen = self.source.model, self.intake.screen
        if not screen.rows or (screen.is_active and screen.end < opening_rows(screen.rows.y[0].numel())):
            return False
        y, has_prior = screen.rows.y, model.has_prior_mean and model.has_prior_cov
        return has_prior or len(y) >= scales.usual_rows(y) or scales.opening(y)[1]

    def _ready(self, is_last: bool) -> Iterator[Rows]:
        if rows := self.intake.screen.ready(self._done, is_last)[0]:
            self._done += len(rows)
            self.intake.settle(self._done)
            yield rows


@torch.no_grad()
def _pieces(reading: Reading, options: FitOptions, lag: int | None, tracked: Estimate | None) -> Iterator[Smoothed]:
    blocks, model, done = iter(reading), reading.source.model, 0
    first = opening = next(blocks)
    if first.record is not None:
        opening = lanes.openings(first, scales.usual_rows(first.y[:1, :1].expand(1, len(reading.labels.records), -1)))
    if tracked:
        options = tracked.options
        rewind(model, options.names, tracked.history[0])
    guess_from_data(model, opening, options.outliers)
    step = options.step(model._shallow_copy(), tracked.floors if tracked else None)
    loop = smoothing_loop(step, options.seed, first, EngineChoice(options.engine))
    require_separate_members(loop.model, loop.state, first.arguments(0)[2])

    def all_blocks() -> Iterator[Rows]:
        for rows in itertools.chain([first], blocks):
            loop.follow_angles(model.angles)
            yield rows

    found = smoothed(loop, all_blocks(), lag)
    if reading.labels.records:
        parts = [moments for _, moments in found]
        found = iter([(replace(first, present=_rows_of_records(first)), parts[0].join(parts))])
    for rows, moments in found:
        rows = rows if reading.labels.records else replace(rows, present=None)
        cycle, done = torch.arange(done + 1, done + len(rows) + 1), done + len(rows)
        labels, states = reading.labels, States.of(rows, cycle, moments.state, moments.state_variance)
        observed = States.of(rows, cycle, moments.observed, moments.observed_variance)
        if isinstance(model.observation, Interpolation):  # reports leave no gaps to fill but the fields'
            labels, observed = replace(labels, columns=labels.states), states
        yield Smoothed([*reading.intake.warnings, *reading.intake.left_out(reading.labels)], labels, states, observed)
    if reading.error:
        raise reading.error


def _rows_of_records(rows: Rows) -> Tensor:
    """Mark each record's steps from its first row to its last, gaps included, with the shape (cycles, runs)."""
    assert rows.present is not None
    runs, device = rows.y.shape[1:-1], rows.y.device
    owners = torch.from_numpy(tables.owners(rows.record, runs, len(rows))).view(len(rows), -1).to(device)
    cycles = torch.arange(len(rows), device=device).unsqueeze(-1).expand_as(owners)
    first, last = (
        owners.new_zeros(int(owners.max()) + 1)
        .scatter_reduce(0, owners[rows.present], cycles[rows.present], end, include_self=False)
        .take(owners.clamp(min=0))
        for end in ("amin", "amax")
    )
    is_inside = (owners >= 0) & (first <= cycles) & (cycles <= last)
    return is_inside if rows.time is None else is_inside & for_runs(has_time(rows.time), runs).to(device)
