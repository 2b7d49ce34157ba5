"""A step that the user states, such as 15min, on the axis of a table's times."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

DAY = 86400e6
MONTH = 365.25 / 12 * DAY
UNITS = {"day": DAY, "hour": 3600e6, "minute": 60e6, "second": 1e6, "millisecond": 1e3, "microsecond": 1.0}
_LENGTHS = UNITS | {"week": 7 * DAY, "month": MONTH, "quarter": 3 * MONTH, "year": 12 * MONTH}
_SHORT = {"us": "microsecond", "ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}
_SHORT |= {"d": "day", "D": "day", "w": "week", "W": "week", "mo": "month", "y": "year", "Y": "year"}


def stated_length(step: Any, times: np.ndarray, name: str) -> tuple[float, bool]:
    """Return a step in microseconds, or in the unit of a numeric time column, and whether it counts months.

    Args:
        step: a number, a timedelta, or text such as "15min".
        times: numbers, dates or durations.
        name: of the time column. One such as "day" gives numbers a unit.
    """
    if isinstance(step, timedelta | np.timedelta64):
        count, unit = pd.Timedelta(step) / pd.Timedelta(1, "us"), "microsecond"
    elif parts := re.fullmatch(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?|\d+\.)?\s*([a-zA-Z]*)\s*", str(step)):
        count, unit = float(parts[1] or bool(parts[2])), _SHORT.get(parts[2], parts[2].lower().removesuffix("s"))
    else:
        count, unit = 0, ""
    if not 0 < count < np.inf or (unit and unit not in _LENGTHS):
        raise ValueError(
            f"--step is {step!r:.60}, but must be a positive number, or a time such as 1s, 15min, 1d or 1mo."
        )
    if times.dtype.kind != "f":
        if not unit:
            raise ValueError(f"--step is {step}, but the times are no plain numbers. Give it a unit, as in {step}s.")
        return float(f"{count * _LENGTHS[unit]:.15g}"), _LENGTHS[unit] >= MONTH
    if unit and (own := name.lower().removesuffix("s")) not in _LENGTHS:
        raise ValueError(f"--step is {step}, but {name} holds numbers of no known unit. Give a number in that unit.")
    return count * _LENGTHS[unit] / _LENGTHS[own] if unit else count, False
