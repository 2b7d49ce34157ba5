"""The M-step: the twin of `MStep.update`."""

import math
from collections.abc import Callable
from typing import NamedTuple

from numpy import ndarray

from torch_oem import _tuning
from torch_oem.kernels.compiling import inner
from torch_oem.kernels.dense import add, multiply, rescale
from torch_oem.kernels.lanes import at, total, where

_averaging_weight, _correlation_weight = inner(_tuning.averaging_weight), inner(_tuning.correlation_weight)
_scoring_rate, _tracking_step_size = inner(_tuning.scoring_rate), inner(_tuning.tracking_step_size)


class Updates(NamedTuple):
    """When and how the estimates move."""

    releases: ndarray  # the count of statistics after each cycle. One entry more than there are cycles is a flush
    gamma: ndarray
    done: int  # the count of updates before the chunk
    runs: float  # in a group
    track: bool
    moves_bias: bool
    mutes_first: bool  # whether the first statistic says nothing of Q


class Noise(NamedTuple):
    """Q or R."""

    # Series with a run for each group: the matrix; its average, or that of its correlations while tracking; tracking's
    # clock and alarms; and the floor.
    stored: tuple[ndarray, ...]
    pattern: tuple[ndarray, ...]  # the structure's labels, shape and weight
    is_estimated: bool
    variances: ndarray  # a series, for the trace
    clocks: ndarray  # the same, and empty unless tracking


class Moving(NamedTuple):
    """One thread's estimates of Q or R, with a group's means of r, r rᵀ - N and N for each released cycle."""

    own: tuple[ndarray, ...]  # as in `Noise.stored`, each of shape (groups, rows, columns)
    used: ndarray  # the ring of the matrices that the cycles were filtered with
    r: ndarray
    A: ndarray
    N: ndarray
    work: ndarray
    sums: ndarray  # scratch, by label

    @classmethod
    def of(cls, empty: Callable[..., ndarray], noise: Noise, used: ndarray, groups: int) -> "Moving":
        slots, _, n, _ = used.shape
        own, sums = tuple(empty(groups, *part.shape[2:]) for part in noise.stored), empty(4, noise.pattern[0].max() + 1)
        return cls(own, used, empty(slots, 1, n), empty(slots, n, n), empty(slots, n, n), empty(5, n, n), sums)


@inner
def collect(moving: Moving, j: int, r: ndarray, N: ndarray, share: float, keep: float, with_mean: bool) -> None:
    add(moving.N[j], N, share, keep)
    add(moving.A[j], N, -share, keep)
    multiply(moving.A[j], r.T, r, share / len(r), 1.0)
    for row in range(len(r) if with_mean else 0):
        add(moving.r[j], r[row : row + 1], share / len(r), keep if row == 0 else 1.0)


@inner
def _turn_clock(tracker: ndarray, QA: ndarray, QN: ndarray, runs: float) -> None:
    score = variance = 0.0 * tracker[0, 0]
    for i in range(len(QA)):
        score += QA[i, i]
        variance += QN[i, i]
        for k in range(len(QA)):
            variance += at(QN, i, k) * at(QN, k, i)
    surprise = score / math.sqrt(max(variance / runs, _tuning.LEAST_SCORE_VARIANCE))
    ticked = tracker[0, 0] + _tuning.TICKS
    clock = min(ticked, _tuning.LATEST_CLOCK)
    for alarm in range(len(_tuning.ALARMS)):
        memory, threshold, earliest = _tuning.ALARMS[alarm]
        tracker[0, alarm + 1] += (surprise - tracker[0, alarm + 1]) / memory
        is_ringing = abs(tracker[0, alarm + 1]) > threshold / math.sqrt(2 * memory)
        clock = where(is_ringing, min(clock, max(_tuning.TURN_BACK * ticked, earliest)), clock)
    tracker[0, 0] = clock


@inner
def _add_up_lanes(matrix: ndarray) -> None:
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            matrix[i, k] = total(matrix[i, k])


@inner
def update(
    noise: Noise, moving: Moving, updates: Updates, group: int, j: int, used: ndarray, bias: ndarray, t: int, cycle: int
) -> None:
    """Take a group's t-th step, from the j-th released cycle, which was filtered with `used`. `bias` may be empty."""
    matrix, average, tracker, floor = (
        moving.own[0][group],
        moving.own[1][group],
        moving.own[2][group],
        moving.own[3][group],
    )
    (labels, shape, weight), n, work = noise.pattern, len(used), moving.work
    if moving.used.shape[1] > len(moving.own[0]):  # in a group of many units, the lanes share too
        _add_up_lanes(moving.A[j])
        _add_up_lanes(moving.N[j])
        _add_up_lanes(moving.r[j, : len(bias)])
    QA, QN, QNQ, blended, N = work[0], work[1], work[2], work[3], moving.N[j]
    multiply(QA, used, moving.A[j], 1.0, 0.0)
    multiply(QN, used, N, 1.0, 0.0)
    multiply(QNQ, QN, used, 1.0, 0.0)
    # Without tracking the clock is zero. Adding it gives these the type of a number or of eight lanes, as needed.
    clock, gamma = tracker[0, 0] + t, tracker[0, 0] + updates.gamma[cycle]
    if updates.track:
        _turn_clock(tracker, QA, QN, updates.runs)
        clock, gamma = tracker[0, 0], _tracking_step_size(tracker[0, 0])
    step = min(_scoring_rate(clock), _tuning.MOST_SCORING * gamma)
    if len(bias):
        multiply(bias, moving.r[j], used, step, 1.0)
    add(blended, matrix, 1 - gamma, 0.0)
    add(blended, used, gamma, 1.0)
    multiply(blended, QA, used, gamma, 1.0)

    score, reach, fisher, scale = moving.sums[0], moving.sums[1], moving.sums[2], work[4, 0]
    for i in range(n):
        score[labels[i, i]] = reach[labels[i, i]] = fisher[labels[i, i]] = 0.0
    for i in range(n):
        own = labels[i, i]
        score[own] += QA[i, i]
        reach[own] += QN[i, i]
        for k in range(n):
            if at(labels, k, k) == own:
                fisher[own] += (at(QN, i, k) * at(QN, k, i) + at(QNQ, i, k) * at(N, i, k)) * 0.5
    for i in range(n):
        own = labels[i, i]
        damping = step * min(max(_tuning.DAMPING * reach[own], _tuning.LEAST_DAMPING), 1.0)
        ratio = where(matrix[i, i] > 0, used[i, i] / matrix[i, i], 1.0)
        target = ratio * (1 + score[own] / (fisher[own] + damping))
        scale[i] = math.sqrt(1 + min(max(step * (target - 1), _tuning.LARGEST_FALL), _tuning.LARGEST_RISE))

    theta = moving.sums[3]
    for label in range(len(theta)):
        theta[label] = 0.0
    for i in range(n):
        theta[labels[i, i]] += weight[i, i] * max(blended[i, i] * scale[i] * scale[i], floor[0, i])
        for k in range(i):
            theta[at(labels, i, k)] += 2 * at(weight, i, k) * at(blended, i, k) * scale[i] * scale[k]
    for i in range(n):
        for k in range(i + 1):
            matrix[i, k] = matrix[k, i] = at(shape, i, k) * theta[at(labels, i, k)]
    newest, share = matrix, _averaging_weight(t)
    if updates.track:
        for i in range(n):
            scale[i] = where(matrix[i, i] > 0, 1 / math.sqrt(matrix[i, i]), 0.0)
        rescale(blended, matrix, work[4, :1])
        newest, share = blended, max(_correlation_weight(t), 1 / _tuning.CORRELATION_MEMORY)
    add(average, average, -share, 1.0)
    add(average, newest, share, 1.0)
