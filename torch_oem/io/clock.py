"""From the times of rows to cycles: the usual step, skipped steps and uneven ones."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._limits import MOST_ADDED_VALUES, MOST_STEPS, SPARSEST_GRID
from torch_oem._names import counted, option
from torch_oem.io.table import InputError

STEP_SAMPLE = 1000
JITTER = 0.05  # a gap within this share of a step of a whole number of them has skipped steps
DAY, MONTH = 86400e6, 365.25 / 12 * 86400e6  # in microseconds
UNITS = {"day": DAY, "hour": 3600e6, "minute": 60e6, "second": 1e6, "millisecond": 1e3, "microsecond": 1.0}
_LENGTHS = UNITS | {"week": 7 * DAY, "month": MONTH, "quarter": 3 * MONTH, "year": 12 * MONTH}
_SHORT = {"us": "microsecond", "ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}
_SHORT |= {"d": "day", "D": "day", "w": "week", "W": "week", "mo": "month", "y": "year", "Y": "year"}
_KINDS = {"M": "dates", "m": "durations", "f": "numbers"}


def to_ticks(times: np.ndarray) -> np.ndarray:
    """Put times on one axis of floats: microseconds for dates and durations."""
    return times if times.dtype.kind == "f" else times.view(np.int64).astype(float)


def _is_whole(ratio: np.ndarray, jitter: float = 0) -> np.ndarray:
    # The slack absorbs the rounding of times that were stored as floats or printed with few digits.
    return (np.abs(ratio - np.round(ratio)) < np.maximum(jitter, 1e-4 + 1e-6 * ratio)) & (ratio > 0.5)


def _usual_step(steps: np.ndarray) -> float:
    """Return the longest step that nearly all others are multiples of, or else the median."""
    median = np.sort(steps)[(len(steps) - 1) // 2]
    lengths, counts = np.unique([float(f"{step:.6g}") for step in steps], return_counts=True)
    for length in sorted({lengths[0], *lengths[np.argsort(-counts, kind="stable")[:20]]}, reverse=True):
        # A step far below the median is the resolution of the timestamps, not the rate of sampling.
        if median / 25 <= length <= median * 1.001 and _is_whole(steps / length).mean() >= 0.9:
            return float(length)
    # Where the times jitter and rows are missing, the median may be several steps.
    for parts in range(1, 11):
        length = np.median(steps / np.round(steps * parts / median).clip(1))
        is_common = (np.abs(steps / length - 1) < JITTER).sum() > max(2, len(steps) / 20)
        if is_common and _is_whole(steps / length, JITTER).mean() >= 0.9:
            roundings = (float(f"{length:.{digits}g}") for digits in range(1, 7))
            return next(rounded for rounded in roundings if abs(rounded / length - 1) < 1e-3)
    return float(f"{median:.6g}")


def _intervals(axis: np.ndarray, record: np.ndarray) -> np.ndarray:
    """Return the steps between each record's distinct times."""
    order = np.lexsort([axis, record])
    steps = np.diff(axis[order])
    return steps[(steps > 0) & (np.diff(record[order]) == 0)]


def _columns_step(axis: np.ndarray, observed: np.ndarray, record: np.ndarray) -> float:
    """Return the shortest of the columns' own usual steps. Sensors that take turns make the rows' too short."""
    # A blank row is a step of every column.
    observed = observed | ~observed.any(1, keepdims=True)
    fullest = observed.T[np.argsort(-observed.sum(0), kind="stable")[:50]]
    intervals = [_intervals(axis[rows], record[rows]) for rows in ([] if fullest[0].all() else fullest)]
    return min(map(_usual_step, [steps for steps in intervals if len(steps) > 1] or [_intervals(axis, record)]))


def _day_of_month(ticks: np.ndarray) -> int | None:
    """Return the day on which monthly, quarterly or yearly dates fall, or None if they are not such dates."""
    dates = pd.DatetimeIndex(ticks.astype("M8[us]"))
    day = 31 if dates.is_month_end.all() else int(np.median(dates.day))
    return day if np.median(np.diff(ticks)) >= 27 * DAY and np.mean(np.abs(dates.day - day) <= 3) >= 0.9 else None


def _months(ticks: np.ndarray, day: int) -> np.ndarray:
    # The middle or the end of a month falls on slightly different days.
    months, off = ticks.astype("M8[us]").astype("M8[M]"), pd.DatetimeIndex(ticks.astype("M8[us]")).day - day
    return months.astype(float) + np.where(np.abs(off) <= 3, 0, off / 31)


class Clock:
    """Lays rows out on cycles, block after block. `state` holds plain values, and is enough to go on from."""

    def __init__(self, state: dict[str, Any] | None, place: str, stated: Any = None, name: str = "") -> None:
        """`stated` is the model's step, if the user gave it, and `name` the time column's."""
        self.state: dict[str, Any] = dict.fromkeys(["kind", "step", "day_of_month", "last"]) | (state or {})
        self._place, self._stated, self._name = place, stated, name
        # A source that goes back before the last time is then laid out from its start, for the caller to compare.
        self._repeats = self.state.pop("repeats", False)
        self._previous: tuple[float, int] = (-np.inf, 0)  # the latest time seen in this source, and its row
        # An earlier source gave the rows before this time, and so many at it.
        self.given = (-np.inf, 0) if self.state["last"] is None else (self.state["last"], self.state.get("at_last", 1))
        self.allows_repeats = True

    def learn_step(self, times: np.ndarray, observed: np.ndarray, record: np.ndarray | None = None) -> None:
        """Find the step that rows are laid out on, and the `unit` of dt, from the first rows and their values."""
        state, ticks, observed = self.state, to_ticks(times[:STEP_SAMPLE]), observed[:STEP_SAMPLE]
        unit, in_months = (None, False) if self._stated is None else stated_length(self._stated, times, self._name)
        if state["last"] is not None:
            ticks, observed = np.r_[state["last"], ticks], np.r_[np.ones_like(observed[:1]), observed]
        record = np.zeros(len(ticks)) if record is None else record[:STEP_SAMPLE]
        if state["step"] is None and len(_intervals(ticks, record)):
            day = _day_of_month(np.unique(ticks)) if times.dtype.kind == "M" and (in_months or not unit) else None
            day = day if day and len(_intervals(_months(ticks, day), record)) else None
            axis = _months(ticks, day) if day else ticks
            state |= {"step": _columns_step(axis, observed, record), "day_of_month": day}
            if unit:
                state["unit"] = unit / MONTH if day else unit
                state["step"] = state["step"] if state["step"] > SPARSEST_GRID * state["unit"] else state["unit"]
        if unit and state["step"] and not np.isclose(self.length, unit, 1e-9, 0):
            raise ValueError(f"The earlier rows were read in steps of {self.step_in_words()}, not {self._stated}.")
        state |= {"stated": str(self._stated)} | ({} if state["step"] else {"unit": unit}) if unit else {}

    @property
    def is_at_start(self) -> bool:
        """Whether this source has given no row yet."""
        return self._previous[0] == -np.inf

    @property
    def length(self) -> float:
        """The step that dt counts, in microseconds or in the unit of the numbers, or NaN while it is unknown."""
        return (self.state.get("unit") or self.state["step"] or np.nan) * (MONTH if self.state["day_of_month"] else 1)

    def advance(
        self, times: np.ndarray, rows: np.ndarray, observed: np.ndarray, record: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Return the time and dt of each new cycle, and the position of its row, which is -1 for a skipped step.

        A row at the time of the one before has a dt of zero. In a long table, `record` numbers each row's record.
        """
        state, ticks = self.state, to_ticks(times)
        starts = np.zeros(len(rows), bool) if record is None else np.diff(record, prepend=-1) != 0
        if state["kind"] not in (None, _KINDS[times.dtype.kind]):
            raise ValueError(
                f"The earlier rows were timed by {state['kind']}, unlike these. Give the same {option('time')}."
            )
        steps = np.where(starts, np.inf, np.diff(ticks, prepend=self._previous[0]))
        self._check_order(times, steps, np.r_[self._previous[1], rows])
        if self._repeats and len(ticks):
            self._repeats = False
            if ticks[0] <= self.given[0]:
                state["last"], self.given = None, (-np.inf, 0)
        again = min(self.given[1], int((ticks == self.given[0]).sum()))
        new, given = np.flatnonzero(ticks >= self.given[0])[again:], (self.given[0], self.given[1] - again)
        if not len(new):
            self._previous, self.given = (ticks[-1], rows[-1]) if len(rows) else self._previous, given
            return times[:0], np.ones(0), new
        self.learn_step(times[new], observed[new], record)
        fresh, day, starts = state["last"] is None, state["day_of_month"], starts[new]
        starts[0] = fresh
        chain = np.r_[ticks[new[0]] if fresh else state["last"], ticks[new]]
        axis = _months(chain, day) if day else chain
        lengths = np.diff(axis)
        if day:  # two rows a day or two apart can fall on one point of the monthly axis
            lengths = np.where(lengths > 0, lengths, np.diff(chain) / (31 * DAY))
        ratio = np.where(starts, 1, lengths / (state["step"] or 1))
        counts = np.where(_is_whole(ratio, JITTER), np.round(ratio), 1)
        skipped = counts.sum() - len(counts)
        if skipped > max(MOST_STEPS, SPARSEST_GRID * len(counts)) or skipped * observed.shape[1] > MOST_ADDED_VALUES:
            time, row, steps = shown(times[new][counts.argmax()]), rows[new][counts.argmax()], counts.max()
            problem = f"the time {time} comes {steps:,.0f} usual steps after the one before, too long a gap to fill"
            raise InputError(f"{self._place.capitalize()} {row}: {problem}. Correct it, or split the record.", row)

        owner = np.repeat(np.arange(len(counts)), counts.astype(int))
        remaining = (np.cumsum(counts) - 1)[owner] - np.arange(len(owner))  # steps from each cycle to its row
        filled = axis[1:][owner] - remaining * (np.diff(axis) / counts)[owner]
        if day:
            months = np.round(filled).astype(np.int64).astype("M8[M]")
            dates = np.minimum(months.astype("M8[D]") + (day - 1), (months + 1).astype("M8[D]") - 1)
            filled = dates.astype(float) * DAY + chain[1:][owner] % DAY
        cycles = filled if times.dtype.kind == "f" else np.round(filled).astype(np.int64).view(times.dtype)
        cycles[remaining == 0] = times[new]
        at_last = int((ticks[new] == ticks[-1]).sum()) + state.get("at_last", 1) * (state["last"] == float(ticks[-1]))
        self.state = state | {"kind": _KINDS[times.dtype.kind], "last": float(ticks[-1]), "at_last": at_last}
        self._previous, self.given = (ticks[-1], rows[-1]), given
        dt = np.where(_is_whole(ratio)[owner] | (remaining > 0), 1.0, (ratio - (counts - 1))[owner])
        dt[~starts[owner]] *= (state["step"] or 1) / (state.get("unit") or state["step"] or 1)
        return cycles, dt, np.where(remaining == 0, new[owner], -1)

    def _check_order(self, times: np.ndarray, steps: np.ndarray, rows: np.ndarray) -> None:
        for index in np.flatnonzero(steps < 0 if self.allows_repeats else steps <= 0)[:1]:
            place, time, (one, other) = self._place, shown(times[index]), rows[index : index + 2]
            problem = f"{place.capitalize()}s {one} and {other} have the same time, {time}, and others lie between them"
            if steps[index] < 0:
                problem = f"{place.capitalize()} {other} goes back in time from {place} {one}, to {time}"
            raise InputError(
                f"{problem}. Sort the rows, or if there are several records name their column with {option('id')}. "
                f"If the time was misread, name its columns with {option('time')}, or pass {option('time', 'none')}.",
                other,
            )

    def step_in_words(self) -> str | None:
        """Describe the step that dt counts. The name of a time column gives plain numbers their unit."""
        step, unit = self.length, self._name.lower().removesuffix("s")
        if self.state["kind"] != "numbers":
            unit = next((name for name in ("year", "month", *UNITS) if step % _LENGTHS[name] == 0), "second")
            step /= _LENGTHS[unit := "second" if unit.endswith("second") and step > 1e6 else unit]
        elif unit not in _LENGTHS:
            unit = f"unit of {self._name}"
        noun, space, rest = unit.partition(" ")
        words = (counted(int(step), noun) if step % 1 == 0 else f"{step:g} {noun}s") + space + rest
        return words if step > 0 else None


def shown(time: Any) -> str:
    return f"{time:.15g}" if isinstance(time, float) else str(pd.Index([time])[0]).removesuffix(" 00:00:00")


def stated_length(step: Any, times: np.ndarray, name: str) -> tuple[float, bool]:
    """Return a step in microseconds, or in the unit of the numeric time column `name`, and whether it counts months."""
    text = f"{pd.Timedelta(step).value / 1000}us" if isinstance(step, timedelta | np.timedelta64) else str(step).strip()
    number, unit = re.findall(r"^(\d*\.?\d+(?:e[+-]?\d+)?|\d+\.)?\s*(.*)", text)[0]
    unit = re.sub(r"^units? of .*", "", unit)  # as `step_in_words` calls plain numbers
    count, unit = float(number or bool(unit)), _SHORT.get(unit, unit.lower().removesuffix("s"))
    if not 0 < count < np.inf or (unit and unit not in _LENGTHS):
        raise ValueError(
            f"{option('step')} must be a positive number, or a time such as 15min or 1mo, not {step!r:.60}."
        )
    if times.dtype.kind != "f":
        if not unit:
            problem = f"The model's step is {step}, but the times are no plain numbers"
            raise ValueError(f"{problem}. Give it a unit, as in {option('step', f'{count:g}s')}.")
        return float(f"{count * _LENGTHS[unit]:.15g}"), _LENGTHS[unit] >= MONTH
    if unit and (own := name.lower().removesuffix("s")) not in _LENGTHS:
        problem = f"The model's step is {step}, but {name} holds numbers of no known unit"
        raise ValueError(f"{problem}. Give {option('step')} as a number in that unit.")
    return count * _LENGTHS[unit] / _LENGTHS[own] if unit else count, False
