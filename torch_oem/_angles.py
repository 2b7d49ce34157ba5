"""Arithmetic on vectors of which some entries are angles.

`ranges`, of shape (2, size), holds where each entry's range starts, and its period, which is 0 unless it is an angle.
With None for it, every function returns the values as they are.
"""

from collections.abc import Mapping

import torch
from torch import Tensor


def as_ranges(angles: Mapping[int, tuple[float, float]], size: int, like: Tensor) -> Tensor | None:
    """Return the `ranges` of these entries, each given by its lowest and highest value."""
    ranges = torch.zeros(2, size, dtype=torch.float64)
    for entry, (low, high) in angles.items():
        ranges[0, entry], ranges[1, entry] = low, high - low
    return ranges.to(like) if angles else None


def near(values: Tensor, reference: Tensor | float, ranges: Tensor | None) -> Tensor:
    """Move the values by whole turns, to within half a turn of the reference."""
    return values if ranges is None else _turned(values, ((values - reference) / ranges[1]).round(), ranges)


def in_range(values: Tensor, ranges: Tensor | None) -> Tensor:
    """Move the values by whole turns into their ranges."""
    return values if ranges is None else _turned(values, ((values - ranges[0]) / ranges[1]).floor(), ranges)


def unwrapped(series: Tensor, ranges: Tensor | None) -> Tensor:
    """Move each value of a series (rows, ..., size) to within half a turn of the last one before it."""
    if ranges is None:
        return series
    rows = torch.arange(len(series), device=series.device).view(-1, *[1] * (series.ndim - 1))
    latest = series.gather(0, (rows * series.isfinite()).cummax(0).values)
    turns = ((series - torch.cat([series[:1], latest[:-1]])) / ranges[1]).round()
    return _turned(series, turns.nan_to_num(0, 0, 0).cumsum(0), ranges)


def _turned(values: Tensor, turns: Tensor, ranges: Tensor) -> Tensor:
    # The turns are not finite for a missing value, and for an entry that is no angle.
    return values - turns.detach().nan_to_num(0, 0, 0) * ranges[1]
