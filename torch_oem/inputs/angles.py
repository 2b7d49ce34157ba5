"""Which columns are angles: those that the user names, and those that plainly wrap.

A column plainly wraps if it stays within the range of a usual period, moves smoothly on that circle, has several
values at each end of the range, and crosses between the ends by steps that are as small on the circle as its others.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_oem._names import option
from torch_oem.data.series import Rows
from torch_oem.model import StateSpaceModel

# Degrees, radians and hours, from zero and centred on it.
RANGES = [(low, low + period) for period in (360.0, 2 * math.pi, 24.0) for low in (0.0, -period / 2)]
# These lengths are shares of the period.
ROUNDING = 2e-3  # by which a value may lie outside the range
END = 1 / 4  # of the range

FEWEST_STEPS = 10
LEAST_AGREEMENT = 2 / 3  # the length of the mean of the steps as unit vectors: that of a scatter of about 50°
STRAYS = 0.01  # the share of the values that may lie far outside, as mistyped ones do
LEAST_EVIDENCE = 1.5  # on the scale of a log-likelihood, that the crossings are not jumps of any size
WIDEST_CROSSING = 3  # times that which the column's other steps would make
# A stream is judged by its latest rows. After a first crossing, so many may wait for a second value beyond it.
RECALLED_ROWS, RECALLED_NUMBERS, PATIENCE = 1000, 1e5, 10


class AngleFinder:
    """Keeps a model's `angles` up to date with the rows that it is shown. `stated` is `fit`'s argument `angles`."""

    def __init__(self, model: StateSpaceModel, stated: Any) -> None:
        if not (stated is None or stated is False or isinstance(stated, Mapping)):
            raise TypeError(
                f"angles maps columns to periods, as in {{'heading': 360}}, or is False; not {stated!r:.60}"
            )
        if stated is False:
            model.angles, model._finds_angles = {}, False
        self.model, self.stated = model, {name: _period_or_range(name, one) for name, one in (stated or {}).items()}
        self.description = "none" if stated is False else str(self.stated) if stated else None  # for a checkpoint
        self.is_in_doubt = False  # whether the last rows may be the first to show an angle
        self.warnings: list[str] = []
        self._unplaced: dict[int, float] | None = None  # the periods of stated angles whose range is still open
        self._recent: np.ndarray | None = None
        self._handed_on = 0  # of the recent rows

    def add(self, rows: Rows, columns: list[Any], is_all: bool = False) -> None:
        """Look at the next rows, whose columns have these names. With `is_all`, no more will come."""
        angles = self.model.angles
        if self._unplaced is None:
            stated = {_position(name, columns): value for name, value in self.stated.items()}
            known = {column: high - low for column, (low, high) in angles.items()}
            angles |= {column: value for column, value in stated.items() if isinstance(value, tuple)}
            self._unplaced = {k: one for k, one in stated.items() if isinstance(one, float) and one != known.get(k)}
            angles |= {column: (0.0, period) for column, period in self._unplaced.items()}
        if len(rows) and not rows.y.is_meta and (self._unplaced or self.model._finds_angles):
            y = rows.y.detach().cpu().numpy().reshape(len(rows), -1, len(columns))
            angles = angles | self._placed(y, self._unplaced)
            angles = (self._found(y, rows, columns, is_all) if self.model._finds_angles else {}) | angles
        if angles != self.model.angles:
            self.model.angles = angles

    @staticmethod
    def _placed(y: np.ndarray, unplaced: dict[int, float]) -> dict[int, tuple[float, float]]:
        """Return the ranges that turn out to be centred on zero, and forget those that turn out not to be."""
        centred: dict[int, tuple[float, float]] = {}
        for column, period in list(unplaced.items()):
            if (is_high := (y[..., column] > (0.5 + END / 4) * period).any()) or (y[..., column] < 0).any():
                centred |= {} if is_high else {column: (-period / 2, period / 2)}
                del unplaced[column]
        return centred

    def _found(self, y: np.ndarray, rows: Rows, names: list[Any], is_all: bool) -> dict[int, tuple[float, float]]:
        record = None if rows.record is None else rows.record.cpu().numpy()
        y = y if self._recent is None or self._recent.shape[1:] != y.shape[1:] else np.concatenate([self._recent, y])
        candidates = _reach_both_ends(y[-len(rows) - 10 * PATIENCE :])
        candidates[:, list(self.model.angles)] = False
        found, self.is_in_doubt = dict[int, tuple[float, float]](), False
        for (low, high), columns in zip(RANGES, map(np.flatnonzero, candidates), strict=True):
            if not len(columns):
                continue
            crosses, varies, first = _wraps((y[..., columns] - low) / (high - low), record, is_all)
            found |= dict.fromkeys(columns[crosses & varies].tolist(), (low, high))
            self.is_in_doubt |= bool((crosses & ~varies & (first >= max(len(y) - PATIENCE, self._handed_on))).any())
            self.warnings += [
                f"The column {names[column]} was found to be an angle only after it had wrapped before, which an "
                f"online pass took for noise. State it at the start: {option('angles', {names[column]: high - low})}."
                for column in columns[crosses & varies & (first < self._handed_on)]
            ]
        kept = min(len(y), RECALLED_ROWS, max(2 * PATIENCE, int(RECALLED_NUMBERS // y[0].size)))
        self._recent = y[-kept:].copy()
        self._handed_on = max(0, self._handed_on - (len(y) - kept)) if self.is_in_doubt else kept
        return found


def _reach_both_ends(y: np.ndarray) -> np.ndarray:
    """Tell, for each of the ranges and each column of y (rows, runs, columns), whether it is worth a closer look."""
    low, high = np.array(RANGES).T[..., None]
    lowest, highest = (extreme.reduce(extreme.reduce(y)) for extreme in (np.fmin, np.fmax))
    outside = np.array([low - lowest, highest - high]) / (high - low)
    is_inside = outside < ROUNDING
    return ((outside > -END / 2) & (is_inside | (outside > END))).all(0) & is_inside.any(0)


@np.errstate(all="ignore")
def _wraps(x: np.ndarray, record: np.ndarray | None, is_all: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Judge columns (rows, runs, columns) that have been scaled to the range from 0 to 1.

    Return whether each crosses as an angle does, whether it varies at both ends, and the row of its first crossing.
    """

    def total(values: Any, where: np.ndarray) -> np.ndarray:
        return np.where(where, values, 0).sum((0, 1))

    outside = np.abs(x - 0.5) - 0.5
    fits = total(np.where(outside < END, np.inf, 1), outside > ROUNDING) <= STRAYS * total(1, np.isfinite(x))
    x = np.where(outside <= ROUNDING, x, np.nan)
    earlier = np.maximum.accumulate(np.arange(len(x))[:, None, None] * np.isfinite(x))[:-1]
    changes = x[1:] - (before := np.take_along_axis(x, earlier, 0))
    if record is not None:
        changes[np.take_along_axis(record[..., None], earlier, 0) != record[1:, :, None]] = np.nan
    steps = np.abs(changes)
    is_crossing, is_usual = steps > 0.5, (steps > 0) & (steps <= 0.5)
    crossings, usual = total(1, is_crossing), total(1, is_usual)
    is_smooth = np.abs(total(np.exp(2j * np.pi * changes), steps > 0)) > LEAST_AGREEMENT * (usual + crossings)
    # A jump of any size would leave an arc that is uniform up to 0.5, whose logarithm averages that of 0.5 / e.
    log_arcs = total(np.log(np.maximum(1 - steps, ROUNDING)), is_crossing)
    is_no_chance = crossings * math.log(0.5 / math.e) - log_arcs > LEAST_EVIDENCE
    # A step crosses with a chance in proportion to its size, so crossings are larger than the average step.
    expected_arc = np.fmax(total(steps**2, is_usual) / total(steps, is_usual), ROUNDING)
    is_like_others = (np.exp(log_arcs / crossings) <= WIDEST_CROSSING * expected_arc) & (usual >= FEWEST_STEPS)
    # Rain keeps leaving zero by steps that, taken the other way, would cross it. An angle takes them both ways.
    leaps = total(1, is_usual & (np.abs(x[1:] - 0.5) < 2 * np.abs(before - 0.5) - 0.5))
    is_bounded = (leaps > usual / 5) & (crossings < leaps / 10)
    # Spikes and dropouts neither linger near an end, nor put several values right at it.
    varies = np.ones_like(fits)
    for distance in (x, 1 - x):
        nearest = np.where(distance < END / 4, distance, np.nan)
        lingers = total(1, (steps > 0) & (steps < END) & (distance[1:] < END)) > 1
        # One value will do for a record's first or last, which no return shows to be a spike.
        least = np.where(is_all & (crossings == 1), 0, np.fmin.reduce(nearest, (0, 1)))
        varies &= lingers | (np.fmax.reduce(nearest, (0, 1)) > least)
    first = 1 + np.concatenate([is_crossing.any(1), np.ones((1, x.shape[-1]), bool)]).argmax(0)
    return fits & is_smooth & is_no_chance & is_like_others & ~is_bounded, varies, first


def _period_or_range(name: Any, value: Any) -> Any:
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape in ((), (2,)) and 0 < (np.diff(numbers)[0] if numbers.ndim else numbers) < math.inf:
        return tuple(numbers.tolist()) if numbers.ndim else float(numbers)
    raise ValueError(
        f"the angle {name!r} needs a positive period or a range, such as 360 or (-180, 180), not {value!r:.60}"
    )


def _position(name: Any, columns: list[Any]) -> int:
    """Return the place of the column with this name, whatever its case, or else with this number."""
    alike = [k for k, column in enumerate(columns) if str(column) == str(name)]
    alike = alike or [k for k, column in enumerate(columns) if str(column).casefold() == str(name).casefold()]
    if len(alike) == 1:
        return alike[0]
    if isinstance(name, int | np.integer) and -len(columns) <= name < len(columns):
        return int(name) % len(columns)
    raise ValueError(f"the angle {name!r} is none of the value columns, which are {columns[:20]}")
