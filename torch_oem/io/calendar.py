"""Counting a model's steps between times and beyond them, by the calendar where the step is in months or days."""

from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io.clock import DAY, MONTH, _is_whole, stated_length

DAYS_APART = 3  # the middle or the end of a month falls on slightly different days


def length_of(step: Any, times: pd.Index) -> float:
    """Return a step in microseconds, or in the unit of these numbers."""
    return _measured(step, times)[0]


def steps_between(earlier: pd.Index, later: pd.Index, step: Any) -> np.ndarray:
    """Return the steps from each earlier time to the later one beside it. Nearly whole numbers are made whole."""
    length, months = _measured(step, earlier)
    if earlier.dtype.kind not in "Mm":
        return (later.to_numpy(float) - earlier.to_numpy(float)) / length
    if _counts_local_days(earlier, length) and _counts_local_days(later, length):
        earlier, later = earlier.tz_localize(None), later.tz_localize(None)
    steps = (later - earlier).as_unit("us").asi8 / length
    if months:  # which differ in length by up to a tenth
        return np.where(np.abs(steps - steps.round()) * length <= DAYS_APART * DAY, steps.round(), steps)
    return np.where(_is_whole(steps), steps.round(), steps)


def times_after(last: pd.Index, step: Any, count: int, day_of_month: int | None = None) -> pd.Index:
    """Return the next `count` times after each of the last ones: first all of those one step on, and so forth.

    Args:
        day_of_month: on which monthly dates were found to fall, with 31 for the end of the month.
    """
    length, months = _measured(step, last)
    ahead, start = np.arange(1, count + 1).repeat(len(last)), last[np.tile(np.arange(len(last)), count)]
    if last.dtype.kind not in "Mm":
        numbers = np.array([float(f"{number:.15g}") for number in start.to_numpy(float) + ahead * length])
        return pd.Index(numbers.astype(np.int64) if (numbers % 1 == 0).all() else numbers, name=last.name)
    if (float(np.abs(last.as_unit("us").asi8).max()) + count * length) / (12 * MONTH) > 8000:
        raise ValueError(f"{count:,} steps of {step} lead beyond the year 9999. Ask for fewer")
    zone = last.tz if (months and last.dtype.kind == "M") or _counts_local_days(last, length) else None
    start = start.tz_localize(None) if zone else start
    if months:
        day = np.where(start.is_month_end, 31, start.day)
        day = np.where(np.abs(start.day - day_of_month) <= DAYS_APART, day_of_month, day) if day_of_month else day
        month = start.to_numpy().astype("M8[M]") + ahead * months
        dates = np.minimum(month.astype("M8[D]") + (day - 1), (month + 1).astype("M8[D]") - 1)
        times = pd.DatetimeIndex(dates.astype("M8[us]")) + (start - start.normalize())
    else:
        times = start + pd.TimedeltaIndex(np.round(ahead * length).astype("m8[us]"))
    return (times.tz_localize(zone, True, "shift_forward") if zone else times).rename(last.name)


def _measured(step: Any, times: pd.Index) -> tuple[float, int]:
    """Return a step's length, and its number of calendar months if it is a whole one between dates."""
    kind = times.dtype.kind
    length, in_months = stated_length(step, np.empty(0, f"{kind}8[us]" if kind in "Mm" else float), str(times.name))
    return length, round(length / MONTH) if in_months and kind == "M" and _is_whole(np.array(length / MONTH)) else 0


def _counts_local_days(times: pd.Index, length: float) -> bool:
    """Local midnights are a day apart, even when the clocks change."""
    return bool(getattr(times, "tz", None)) and length % DAY == 0 and times.is_normalized
