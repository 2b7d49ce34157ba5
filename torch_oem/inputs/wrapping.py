"""The test of whether a column wraps around a range, as a heading does around 0 to 360.

On a circle, the point where the range's ends meet is no special place. So a column wraps if it stays within the range,
moves smoothly on the circle, and passes that point just as it moves anywhere else. A step of more than half the range
is a crossing, and its arc is its length the short way round. All lengths here are shares of the period.
"""

import math
from typing import Any

import numpy as np

from torch_oem.inputs.gross_values import quick_to_reduce

ROUNDING = 2e-3  # by which a value may lie outside the range
END = 1 / 4  # the length of each end of the range
STRAYS = 0.01  # the share of the values that may lie far outside, as mistyped ones do
FEWEST_STEPS = 10
LEAST_AGREEMENT = 2 / 3  # the length of the mean of the steps as unit vectors: that of a scatter of about 50°
LEAST_EVIDENCE = 1.5  # on the scale of a log-likelihood, that the crossings are not jumps of any size
WIDEST_ARC = 3  # times that which the column's other steps would make
MOST_REBOUNDS = 10  # for each crossing


def reach_both_ends(y: np.ndarray, ranges: list[tuple[float, float]]) -> np.ndarray:
    """Mark, for each range and each column of y (rows, runs, columns), whether `wrapping` is worth its cost."""
    low, high = np.array(ranges).T[..., None]
    values = quick_to_reduce(y.reshape(len(y), -1))
    lowest, highest = (extreme.reduce(extreme.reduce(values).reshape(y.shape[1:])) for extreme in (np.fmin, np.fmax))
    overshoot = np.array([low - lowest, highest - high]) / (high - low)
    is_inside, may_be_stray = overshoot < ROUNDING, overshoot > END
    return ((overshoot > -END / 2) & (is_inside | may_be_stray)).all(0) & is_inside.any(0)


@np.errstate(all="ignore")
def wrapping(x: np.ndarray, record: np.ndarray | None, is_all: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Test columns that have been scaled to the range from 0 to 1.

    Args:
        x: of shape (rows, runs, columns).
        record: of each row in each run, if several records follow one another.
        is_all: whether no more rows will come.

    Returns:
        For each column: whether it crosses as an angle does, whether it varies at both ends, and the row of its first
        crossing. An angle passes both tests.
    """
    overshoot = np.abs(x - 0.5) - 0.5
    is_outside = overshoot > ROUNDING
    has_few_strays = _count(is_outside) <= STRAYS * _count(np.isfinite(x))
    stays_in_range = has_few_strays & (_count(is_outside & (overshoot < END)) == 0)
    if not stays_in_range.any():
        return stays_in_range, stays_in_range, np.zeros(x.shape[-1], int)
    x = np.where(is_outside, np.nan, x)

    row_before = np.maximum.accumulate(np.arange(len(x))[:, None, None] * np.isfinite(x))[:-1]
    before, after = np.take_along_axis(x, row_before, 0), x[1:]
    if record is not None:
        before[np.take_along_axis(record[..., None], row_before, 0) != record[1:, :, None]] = np.nan
    steps = np.abs(after - before)
    is_crossing = steps > 0.5
    crosses = stays_in_range & _crosses_smoothly(after - before) & ~_rebounds(before, after)

    # Spikes and dropouts neither linger near an end, nor put several values right at it.
    varies = np.ones_like(crosses)
    for distance in (x, 1 - x):
        lingers = _count((steps > 0) & (steps < END) & (distance[1:] < END)) > 1
        nearest = np.where(distance < END / 4, distance, np.nan)
        # One value will do for a record's first or last, which no return shows to be a spike.
        least = np.where(is_all & (_count(is_crossing) == 1), 0, np.fmin.reduce(nearest, (0, 1)))
        varies &= lingers | (np.fmax.reduce(nearest, (0, 1)) > least)
    first_crossing = 1 + np.concatenate([is_crossing.any(1), np.ones((1, x.shape[-1]), bool)]).argmax(0)
    return crosses, varies, first_crossing


def _crosses_smoothly(changes: np.ndarray) -> np.ndarray:
    """Mark the columns that move by small steps on the circle, and whose crossings are steps like their others."""
    steps = np.abs(changes)
    is_crossing, is_usual = steps > 0.5, (steps > 0) & (steps <= 0.5)
    crossings, usual = _count(is_crossing), _count(is_usual)
    is_smooth = np.abs(_sum(np.exp(2j * np.pi * changes), steps > 0)) > LEAST_AGREEMENT * (usual + crossings)

    # A jump of any size would leave an arc that is uniform up to 0.5, whose logarithm averages that of 0.5 / e.
    log_arcs = _sum(np.log(np.maximum(1 - steps, ROUNDING)), is_crossing)
    is_no_chance = crossings * math.log(0.5 / math.e) - log_arcs > LEAST_EVIDENCE

    # A step crosses with a chance in proportion to its size, so crossings are larger than the average step.
    expected_arc = np.fmax(_sum(steps**2, is_usual) / _sum(steps, is_usual), ROUNDING)
    widest_arc = WIDEST_ARC * expected_arc
    # Crossings that all go one way are those of a steady rotation or of a sawtooth. A rotation's are as long as the
    # steps beside them, to within an error that shrinks with their number. A sawtooth's also span the unused range.
    is_one_way = np.abs(_sum(np.sign(changes), is_crossing)) == crossings
    is_beside = is_usual & (np.roll(is_crossing, 1, 0) | np.roll(is_crossing, -1, 0))
    local_arc = np.fmax(expected_arc, _sum(steps, is_beside) / _count(is_beside))
    widest_of_rotation = np.fmin(widest_arc, WIDEST_ARC ** (crossings**-0.5) * local_arc)
    is_like_others = np.exp(log_arcs / crossings) <= np.where(is_one_way, widest_of_rotation, widest_arc)
    return is_smooth & is_no_chance & is_like_others & (usual >= FEWEST_STEPS)


def _rebounds(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Mark the columns that an end of the range bounds, as zero does rain or a river's flow.

    Those keep leaving the end by steps that, taken the other way, would cross it. An angle takes them both ways.
    """
    steps, from_end, to_end = np.abs(after - before), 0.5 - np.abs(before - 0.5), 0.5 - np.abs(after - 0.5)
    return _count((steps <= 0.5) & (steps > 0) & (to_end > 2 * from_end)) > MOST_REBOUNDS * _count(steps > 0.5)


def _sum(values: Any, where: np.ndarray) -> np.ndarray:
    return np.where(where, values, 0).sum((0, 1))


def _count(where: np.ndarray) -> np.ndarray:
    return where.sum((0, 1))
