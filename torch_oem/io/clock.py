"""From the times of rows to cycles: the usual step, skipped steps and uneven ones."""

from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io.record import counted
from torch_oem.io.table import RowError

MAX_SKIPPED_STEPS = 1_000_000
MAX_INSERTED_VALUES = 100_000_000
STEP_SAMPLE = 1000
DAY = 86400e6
_UNITS = {"day": DAY, "hour": 3600e6, "minute": 60e6, "second": 1e6, "millisecond": 1e3, "microsecond": 1.0}
_KINDS = {"M": "dates", "m": "durations", "f": "numbers"}


def to_ticks(times: np.ndarray) -> np.ndarray:
    """Put times on one axis of floats: microseconds for dates and durations."""
    return times if times.dtype.kind == "f" else times.view(np.int64).astype(float)


def _is_whole(ratio: np.ndarray) -> np.ndarray:
    # The slack absorbs the rounding of times that were stored as floats or printed with few digits.
    return (np.abs(ratio - np.round(ratio)) < 1e-4 + 1e-6 * ratio) & (ratio > 0.5)


def _usual_step(steps: np.ndarray) -> float:
    """Return the longest step that nearly all others are multiples of, or else the median."""
    median = np.sort(steps)[(len(steps) - 1) // 2]
    lengths, counts = np.unique([float(f"{step:.6g}") for step in steps], return_counts=True)
    for length in sorted({lengths[0], *lengths[np.argsort(-counts, kind="stable")[:20]]}, reverse=True):
        # A step far below the median is the resolution of the timestamps, not the rate of sampling.
        if median / 25 <= length <= median * 1.001 and _is_whole(steps / length).mean() >= 0.9:
            return float(length)
    return float(f"{median:.6g}")


def _calendar(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    days = (ticks // DAY).astype(np.int64).astype("M8[D]")
    months = days.astype("M8[M]")
    return months.astype(float), (days - months).astype(float) + 1


def _day_of_month(ticks: np.ndarray) -> int | None:
    """Return the day on which monthly, quarterly or yearly dates fall, or None if they are not such dates."""
    if len(ticks) < 2 or np.median(np.diff(ticks)) < 27 * DAY:
        return None
    days = _calendar(ticks)[1]
    day = 31 if (_calendar(ticks + DAY)[1] == 1).all() else int(np.median(days))
    return day if (np.abs(days - day) <= 3).mean() >= 0.9 else None


def _months(ticks: np.ndarray, day: int) -> np.ndarray:
    # The middle or the end of a month falls on slightly different days.
    months, days = _calendar(ticks)
    return months + np.where(np.abs(days - day) <= 3, 0, (days - day) / 31)


class Clock:
    """Lays rows out on cycles, block after block. `state` holds plain values, and is enough to go on from."""

    def __init__(self, state: dict[str, Any] | None, place: str) -> None:
        self.state = {"kind": None, "step": None, "day_of_month": None, "last": None} | (state or {})
        self._place = place
        self._previous: tuple[float, int] = (-np.inf, 0)  # the latest time seen in this source, and its row

    def learn_step(self, times: np.ndarray) -> None:
        """Find the usual step from the first times, unless it is known."""
        earlier = [] if self.state["last"] is None else [self.state["last"]]
        if self.state["step"] is None and len(sample := np.unique(np.r_[earlier, to_ticks(times[:STEP_SAMPLE])])) > 1:
            day = _day_of_month(sample) if times.dtype.kind == "M" else None
            steps = np.diff(_months(sample, day) if day else sample)
            self.state |= {"step": _usual_step(steps[steps > 0]), "day_of_month": day}

    def advance(self, times: np.ndarray, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the time and dt of each new cycle, and the position of its row, which is -1 for a skipped step."""
        state = self.state
        if state["kind"] not in (None, _KINDS[times.dtype.kind]):
            raise ValueError(
                f"The earlier rows were timed by {state['kind']}, and these are timed by {_KINDS[times.dtype.kind]}. "
                "Give the same --time as before."
            )
        ticks = to_ticks(times)
        self._check_order(times, np.r_[self._previous[0], ticks], np.r_[self._previous[1], rows])
        new = np.flatnonzero(ticks > (-np.inf if state["last"] is None else state["last"]))
        if not len(new):
            self._previous = (ticks[-1], rows[-1]) if len(rows) else self._previous
            return times[:0], np.ones(0), new
        self.learn_step(times[new])
        fresh = state["last"] is None
        chain = np.r_[ticks[new[0]] if fresh else state["last"], ticks[new]]
        day = state["day_of_month"]
        axis = _months(chain, day) if day else chain
        lengths = np.diff(axis)
        if day:  # two rows a day or two apart can fall on one point of the monthly axis
            lengths = np.where(lengths > 0, lengths, np.diff(chain) / (31 * DAY))
        ratio = lengths / (state["step"] or 1)
        ratio[0] = 1 if fresh else ratio[0]
        whole = _is_whole(ratio)
        counts = np.where(whole, np.round(ratio), 1)
        skipped = counts.sum() - len(counts)
        if skipped > max(MAX_SKIPPED_STEPS, 10 * len(counts)) or skipped * width > MAX_INSERTED_VALUES:
            worst = new[counts.argmax()]
            raise RowError(
                f"{self._place.capitalize()} {rows[worst]}: the time {shown(times[worst])} comes {counts.max():,.0f} "
                "usual steps after the one before, too long a gap to fill. Correct it, or split the record there.",
                rows[worst],
            )

        owner = np.repeat(np.arange(len(counts)), counts.astype(int))
        remaining = (np.cumsum(counts) - 1)[owner] - np.arange(len(owner))  # steps from each cycle to its row
        filled = axis[1:][owner] - remaining * (np.diff(axis) / counts)[owner]
        if day:
            months = np.round(filled).astype(np.int64).astype("M8[M]")
            dates = np.minimum(months.astype("M8[D]") + (day - 1), (months + 1).astype("M8[D]") - 1)
            filled = dates.astype(float) * DAY + chain[1:][owner] % DAY
        cycles = filled if times.dtype.kind == "f" else np.round(filled).astype(np.int64).view(times.dtype)
        cycles[remaining == 0] = times[new]
        self.state = state | {"kind": _KINDS[times.dtype.kind], "last": float(ticks[-1])}
        self._previous = (ticks[-1], rows[-1])
        return cycles, np.where(whole, 1.0, ratio)[owner], np.where(remaining == 0, new[owner], -1)

    def _check_order(self, times: np.ndarray, ticks: np.ndarray, rows: np.ndarray) -> None:
        for index in np.flatnonzero(np.diff(ticks) <= 0)[:1]:
            place, time, (one, other) = self._place, shown(times[index]), rows[index : index + 2]
            problem = f"{place.capitalize()}s {one} and {other} have the same time, {time}. Keep one row for each time"
            if ticks[index + 1] < ticks[index]:
                problem = f"{place.capitalize()} {other} goes back in time from {place} {one}, to {time}. Sort the rows"
            raise RowError(f"{problem}, name the time's columns with --time, or pass --time none.", other)

    def step_in_words(self, name: str) -> str | None:
        """Describe the usual step. `name` is the time column's, which gives plain numbers their unit."""
        step, unit = self.state["step"], f"unit of {name}"
        if step is None:
            return None
        if self.state["day_of_month"]:
            step, unit = (step / 12, "year") if step % 12 == 0 else (step, "month")
        elif self.state["kind"] != "numbers":
            unit = next((unit for unit, length in _UNITS.items() if step % length == 0), "microsecond")
            unit = "second" if unit.endswith("second") and step > 1e6 else unit
            step /= _UNITS[unit]
        elif name.lower().removesuffix("s") in (*_UNITS, "week", "month", "quarter", "year"):
            unit = name.lower().removesuffix("s")
        noun, space, rest = unit.partition(" ")
        return (counted(int(step), noun) if step % 1 == 0 else f"{step:g} {noun}s") + space + rest


def shown(time: Any) -> str:
    return f"{time:.15g}" if isinstance(time, float) else str(pd.Index([time])[0]).removesuffix(" 00:00:00")
