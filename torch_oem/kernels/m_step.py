"""The compiled version of `MStep.update`. Mathematics: "The M-step" and "Tracking"."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_oem import _tuning
from torch_oem.kernels.compiling import inner, outlined
from torch_oem.kernels.dense import (
    EPSILON,
    add,
    blend,
    copy,
    diagonal,
    multiply,
    multiply_symmetric,
    rescale,
    sandwich,
    transpose,
    whiten,
)
from torch_oem.kernels.lanes import total, where

_averaging_weight, _correlation_weight = inner(_tuning.averaging_weight), inner(_tuning.correlation_weight)
_scoring_rate, _tracking_step_size = inner(_tuning.scoring_rate), inner(_tuning.tracking_step_size)
_information_weight = inner(_tuning.information_weight)


class Updates(NamedTuple):
    """When and how the estimates move."""

    releases: ndarray  # the count of statistics after each cycle. One entry more than there are cycles is a flush
    gamma: ndarray
    matching_rates: ndarray
    done: int  # the count of updates before the chunk
    runs: float  # in a group
    track: bool
    moves_bias: bool
    parameters: int  # of the joint step, or 0 while only the variances take a scoring step


class Stored(NamedTuple):
    """What the M-step holds of Q or R, with a matrix for each group."""

    matrix: ndarray
    average: ndarray  # or that of its correlations while tracking
    tracker: ndarray  # tracking's clock and alarms
    floor: ndarray
    rows: ndarray  # `information`, `explained`, `damping`, `lift` and the two of `heard`
    gain: ndarray  # of the joint step
    gain_transposed: ndarray


class Pattern(NamedTuple):
    """The structure of a covariance, as `Covariance.pattern` gives it."""

    labels: ndarray
    shape: ndarray
    weight: ndarray


class Noise(NamedTuple):
    """Q or R."""

    stored: Stored  # series of one cycle
    pattern: Pattern
    is_estimated: bool
    is_diagonal: bool  # whatever its parameters are
    variances: ndarray  # a series, for the trace
    clocks: ndarray  # the same, and empty unless tracking

    @classmethod
    def fixed(cls, matrix: ndarray) -> "Noise":
        """Return a covariance that is not estimated, from a series of one cycle."""
        row, nothing = np.zeros_like(matrix[:, :, :1], order="C"), np.empty((*matrix.shape[:2], 0, 0))
        pattern = Pattern(np.zeros((1, 1), np.int64), np.zeros((1, 1)), np.zeros((1, 1)))
        return cls(Stored(matrix, matrix, row, row, row, nothing, nothing), pattern, False, False, row.copy(), row[:0])


class Moving(NamedTuple):
    """One thread's estimates of Q or R, with each part's sums of r, r rᵀ - N and N for each released cycle."""

    own: Stored  # each of shape (groups, rows, columns)
    used: ndarray  # the ring of the matrices that the cycles were filtered with
    r: ndarray
    A: ndarray
    N: ndarray
    work: ndarray
    sums: ndarray  # scratch, by label
    entries: ndarray  # scratch: those of a whitened matrix that the joint step moves, as a row
    pull: ndarray  # scratch: Q's holds the gains times the scores
    sizes: ndarray  # scratch: γ, the scoring step's size, and the joint step's

    @classmethod
    def of(cls, empty: Callable[..., ndarray], noise: Noise, used: ndarray, groups: int, parts: int) -> "Moving":
        slots, _, n, _ = used.shape
        own = Stored(*(empty(groups, *part.shape[2:]) for part in noise.stored))
        sums = empty(4, noise.pattern.labels.max() + 1)
        means = empty(parts * slots, 1, n), empty(parts * slots, n, n), empty(parts * slots, n, n)
        parameters, entries = noise.stored.gain.shape[2:]
        return cls(own, used, *means, empty(5, n, n), sums, empty(1, entries), empty(1, parameters), empty(1, 3))


@inner
def collect(moving: Moving, j: int, r: ndarray, N: ndarray, share: float, keep: float, with_mean: bool) -> None:
    """Add a unit's share of r, r rᵀ - N and N to the j-th sums. With keep = 0 it is the first to do so."""
    add(moving.N[j], N, share, keep)
    add(moving.A[j], N, -share, keep)
    multiply(moving.A[j], r.T, r, share / len(r), 1.0)
    for row in range(len(r) if with_mean else 0):
        add(moving.r[j], r[row : row + 1], share / len(r), keep if row == 0 else 1.0)


@inner
def _advance_clock(tracker: ndarray, QA: ndarray, QN: ndarray, runs: float) -> None:
    """Test the score for a drift, and set tracking's clock back where there is one."""
    score = variance = 0.0 * tracker[0, 0]
    for i in range(len(QA)):
        score += QA[i, i]
        variance += QN[i, i]
        for k in range(len(QA)):
            variance += QN[i, k] * QN[k, i]
    surprise = score / math.sqrt(max(variance / runs, _tuning.LEAST_SCORE_VARIANCE))
    ticked = tracker[0, 0] + _tuning.TICKS
    clock = min(ticked, _tuning.LATEST_CLOCK)
    for alarm in range(len(_tuning.ALARMS)):
        memory, threshold, earliest = _tuning.ALARMS[alarm]
        tracker[0, alarm + 1] += (surprise - tracker[0, alarm + 1]) / memory
        is_drifting = abs(tracker[0, alarm + 1]) > threshold / math.sqrt(2 * memory)
        clock = where(is_drifting, min(clock, max(_tuning.TURN_BACK * ticked, earliest)), clock)
    tracker[0, 0] = clock


@inner
def _add_up_lanes(matrix: ndarray) -> None:
    for i in range(len(matrix)):
        for k in range(matrix.shape[1]):
            matrix[i, k] = total(matrix[i, k])


@inner
def _prepare(
    moving: Moving, updates: Updates, group: int, j: int, used: ndarray, bias: ndarray, t: int, cycle: int
) -> None:
    """Set the step sizes, and move the bias. Leave Q°A and Q°N in the first scratch matrices, if they are needed."""
    tracker, QA, QN, sizes = moving.own.tracker[group], moving.work[0], moving.work[1], moving.sizes
    if updates.runs > 1:  # add up the group's parts, and then its lanes
        for other in range(j + len(moving.used), len(moving.N), len(moving.used)):
            add(moving.A[j], moving.A[other], 1.0, 1.0)
            add(moving.N[j], moving.N[other], 1.0, 1.0)
            add(moving.r[j, : len(bias)], moving.r[other], 1.0, 1.0)
        _add_up_lanes(moving.A[j])
        _add_up_lanes(moving.N[j])
        _add_up_lanes(moving.r[j, : len(bias)])
    if updates.track or not updates.parameters:
        multiply(QA, used, moving.A[j], 1.0, 0.0)
        multiply(QN, used, moving.N[j], 1.0, 0.0)
    # Without tracking the clock is zero. Adding it gives these the type of a number or of eight lanes, as needed.
    clock, gamma = tracker[0, 0] + t, tracker[0, 0] + updates.gamma[cycle]
    if updates.track:
        _advance_clock(tracker, QA, QN, updates.runs)
        clock, gamma = tracker[0, 0], _tracking_step_size(tracker[0, 0])
    step = min(_scoring_rate(clock), _tuning.MOST_SCORING * gamma)
    rate = max(step, updates.matching_rates[cycle])
    if updates.track:
        rate = max(0.0 * step + _scoring_rate(t), _tuning.LEAST_TRACKING_RATE)
    sizes[0, 0], sizes[0, 1], sizes[0, 2] = gamma, step, min(rate, _tuning.LARGEST_RATE)
    if len(bias):
        multiply(bias, moving.r[j], used, step, 1.0)


@inner
def _step_by_variance(labels: ndarray, moving: Moving, group: int, j: int, used: ndarray, t: int) -> None:
    """Take an EM step on the matrix and a scoring step on each variance, as `score.update` does."""
    matrix, information, N, n = moving.own.matrix[group], moving.own.rows[group], moving.N[j], len(used)
    QA, QN, QNQ, moment, scale = moving.work[0], moving.work[1], moving.work[2], moving.work[3], moving.work[4, :1]
    gamma, step = moving.sizes[0, 0], moving.sizes[0, 1]
    weight = max(step, _information_weight(t))
    multiply_symmetric(QNQ, QN, used, 1.0, 0.0)
    copy(moment, used)
    multiply_symmetric(moment, QA, used, 1.0, 1.0)
    score, reach, fisher = moving.sums[0], moving.sums[1], moving.sums[2]
    all_scores = all_reach = 0.0 * gamma
    for i in range(n):
        score[labels[i, i]] = reach[labels[i, i]] = fisher[labels[i, i]] = 0.0
    for i in range(n):
        own = labels[i, i]
        score[own] += QA[i, i]
        reach[own] += QN[i, i]
        all_scores, all_reach = all_scores + QA[i, i], all_reach + QN[i, i]
        for k in range(n):
            if labels[k, k] == own:
                fisher[own] += (QN[i, k] * QN[k, i] + QNQ[i, k] * N[i, k]) * 0.5
    for i in range(n):
        own, mean = labels[i, i], information[0, i]
        newest = fisher[own] + step * min(max(_tuning.DAMPING * reach[own], _tuning.LEAST_DAMPING), 1.0)
        information[0, i] = where(mean > 0, mean + weight * (newest - mean), newest)
        ratio = where(matrix[i, i] > 0, used[i, i] / matrix[i, i], 1.0)
        change = step * (ratio * (newest + score[own]) - newest) / information[0, i]
        variance = matrix[i, i] + gamma * (moment[i, i] - matrix[i, i])
        scale[0, i] = variance * (1 + min(max(change, _tuning.LARGEST_FALL), _tuning.LARGEST_RISE))
    surprise = where((all_reach > 0) * (len(score) > n), 1 + all_scores / all_reach, 1.0)
    blend(matrix, moment, gamma * _tuning.MOST_SURPRISE / max(surprise, _tuning.MOST_SURPRISE))
    _set_variances(matrix, scale)


@outlined
def _set_variances(matrix: ndarray, variances: ndarray) -> None:
    """Give the matrix these variances and keep its correlations. The row of variances is overwritten."""
    for i in range(len(matrix)):
        variances[0, i] = where(matrix[i, i] > 0, math.sqrt(variances[0, i] / matrix[i, i]), 1.0)
    rescale(matrix, matrix, variances)


@inner
def _whiten_score(moving: Moving, matrix: ndarray, used: ndarray, j: int) -> None:
    """Leave the whitened score in the first scratch matrix, then L and Lᵀ, and each (Lᵀ N L)ᵢᵢ in the last."""
    white, lower, upper, product, shares = (
        moving.work[0],
        moving.work[1],
        moving.work[2],
        moving.work[3],
        moving.work[4],
    )
    copy(white, matrix)
    for i in range(len(matrix)):
        white[i, i] += _tuning.NUGGET_ROUNDINGS * EPSILON * matrix[i, i]
    whiten(upper, product, white, _tuning.PIVOT_ROUNDINGS)
    multiply(product, upper, moving.N[j], 1.0, 0.0)
    for i in range(len(matrix)):
        share = 0.0 * matrix[i, i]
        for k in range(i, len(matrix)):
            share += product[i, k] * upper[i, k]
        shares[0, i] = share
    copy(white, used)
    add(white, matrix, -1.0, 1.0)
    sandwich(moving.A[j], white, moving.N[j], product, 1.0)
    transpose(lower, upper)
    sandwich(white, moving.A[j], lower, product, 0.0)


@inner
def _whiten_diagonal_score(moving: Moving, matrix: ndarray, used: ndarray, j: int) -> None:
    """Do `_whiten_score` for a diagonal matrix, which needs no factor and no product."""
    white, shares, N = moving.work[0], moving.work[4], moving.N[j]
    for i in range(len(matrix)):
        score = moving.A[j, i, i]
        for k in range(len(matrix)):
            score += N[i, k] * N[i, k] * (used[k, k] - matrix[k, k])
        white[i, i], shares[0, i] = matrix[i, i] * score, matrix[i, i] * N[i, i]


@inner
def _pull(noise: Noise, moving: Moving, group: int, j: int, used: ndarray, pull: ndarray, keep: float) -> None:
    """Add the gain times the whitened score to `pull`. Leave the variables' scales in the last scratch matrix."""
    matrix, own, labels = moving.own.matrix[group], moving.own.rows[group], noise.pattern.labels
    white, scale, n, rate = moving.work[0], moving.work[4], len(matrix), moving.sizes[0, 2]
    explained, damping, lift, shares, counts = own[1], own[2], own[3], moving.sums[0], moving.sums[1]
    if noise.is_diagonal:
        _whiten_diagonal_score(moving, matrix, used, j)
    else:
        _whiten_score(moving, matrix, used, j)
    for i in range(n):
        shares[labels[i, i]] = counts[labels[i, i]] = 0.0
    for i in range(n):
        shares[labels[i, i]] += max(scale[0, i], 0.0)
        counts[labels[i, i]] += 1.0
    for i in range(n):
        explained[i] += rate * (shares[labels[i, i]] / counts[labels[i, i]] - explained[i])
        units = where(matrix[i, i] > 0, used[i, i] / matrix[i, i], 1.0)
        scale[0, i] = math.sqrt(units / math.sqrt(explained[i] + max(damping[i] * rate, _tuning.LEAST_DAMPING)))
    entry, is_diagonal = 0, moving.entries.size == n
    for i in range(n):
        white[i, i] += rate * lift[i]
        for k in range(i * is_diagonal, i + 1):
            moving.entries[0, entry] = white[i, k] * scale[0, i] * scale[0, k] * (0.5 if i == k else 1.0)
            entry += 1
    multiply(pull, moving.entries, moving.own.gain_transposed[group], 1.0, keep)


@inner
def _whitened_step(moving: Moving, group: int, pull: ndarray) -> float:
    """Leave the step X in the first scratch matrix, and return its sum of squares."""
    step, scale, rate = moving.work[0], moving.work[4], moving.sizes[0, 2]
    multiply(moving.entries, pull, moving.own.gain[group], 1.0, 0.0)
    if moving.entries.size == len(step):
        add(step, moving.own.matrix[group], 0.0, 0.0)
    entry, is_diagonal, squares = 0, moving.entries.size == len(step), 0.0 * rate
    for i in range(len(step)):
        for k in range(i * is_diagonal, i + 1):
            step[i, k] = step[k, i] = value = moving.entries[0, entry] * scale[0, i] * scale[0, k] * rate
            squares += value * value * (1.0 if i == k else 2.0)
            entry += 1
    return squares


@inner
def _step_jointly(noise: Noise, moving: Moving, group: int, used: ndarray, shortening: float, track: bool) -> None:
    """Move the matrix by L X Lᵀ, with the X of `_whitened_step`. While tracking, its variances stay."""
    matrix, step, rate = moving.own.matrix[group], moving.work[0], moving.sizes[0, 2]
    variances = diagonal(moving.work[4, :1], matrix)
    if noise.is_diagonal:
        for i in range(len(matrix)):
            matrix[i, i] += rate * (used[i, i] - matrix[i, i]) + shortening * step[i, i] * matrix[i, i]
    else:
        multiply(moving.work[3], step, moving.work[2], shortening, 0.0)
        blend(matrix, used, rate)
        multiply(matrix, moving.work[1], moving.work[3], 1.0, 1.0)
    if track:
        _set_variances(matrix, variances)


@inner
def _fit(noise: Noise, moving: Moving, group: int, is_joint: bool) -> None:
    """Give the matrix its structure and its floor. The joint step leaves a diagonal one diagonal."""
    matrix, floor, theta = moving.own.matrix[group], moving.own.floor[group], moving.sums[3]
    labels, shape, weight, n = noise.pattern.labels, noise.pattern.shape, noise.pattern.weight, len(matrix)
    for label in range(len(theta)):
        theta[label] = 0.0
    for i in range(n):
        theta[labels[i, i]] += weight[i, i] * max(matrix[i, i], floor[0, i])
        for k in range(0 if noise.is_diagonal else i):
            theta[labels[i, k]] += 2 * weight[i, k] * matrix[i, k]
    for i in range(n):
        for k in range(i * (noise.is_diagonal and is_joint), i + 1):
            matrix[i, k] = matrix[k, i] = shape[i, k] * theta[labels[i, k]]


@inner
def _average(moving: Moving, track: bool, group: int, j: int, t: int) -> None:
    """Add the matrix to its running average or, while tracking, its correlations to theirs."""
    matrix, average, heard, scale = (
        moving.own.matrix[group],
        moving.own.average[group],
        moving.own.rows[group, 4:],
        moving.work[4, :1],
    )
    if track:
        for i in range(len(matrix)):
            scale[0, i] = where(matrix[i, i] > 0, 1 / math.sqrt(matrix[i, i]), 0.0)
        rescale(moving.work[3], matrix, scale)
        blend(average, moving.work[3], max(_correlation_weight(t), 1 / _tuning.CORRELATION_MEMORY))
        return
    weight = _averaging_weight(t)
    blend(average, matrix, weight)
    for i in range(len(matrix)):
        heard[0, i] += weight * (where(moving.N[j, i, i] > 0, 1.0, 0.0) - heard[0, i])
        heard[1, i] += weight * (where(moving.N[j, i, i] > 0, matrix[i, i], 0.0) - heard[1, i])


@inner
def update(
    noises: tuple, moving: tuple, updates: Updates, group: int, j: int, slot: tuple, bias: ndarray, t: int, cycle: int
) -> None:
    """Take a group's t-th step on Q and R, from the j-th released cycle, which has this slot in the ring."""
    first, stop = 0 if noises[0].is_estimated else 1, 2 if noises[1].is_estimated else 1
    pull, squares = moving[first].pull, 0.0 * bias[0, 0]
    for which in range(first, stop):
        own, used = moving[which], moving[which].used[slot]
        _prepare(own, updates, group, j, used, bias[: int(which == 0 and updates.moves_bias)], t, cycle)
        if updates.track or not updates.parameters:
            _step_by_variance(noises[which].pattern.labels, own, group, j, used, t)
        if updates.parameters:
            _pull(noises[which], own, group, j, used, pull, 1.0 * (which > first))
    for which in range(first, stop if updates.parameters else first):
        squares += _whitened_step(moving[which], group, pull)
    shortening = _tuning.LONGEST_STEP / max(math.sqrt(squares), _tuning.LONGEST_STEP)
    for which in range(first, stop):
        if updates.parameters:
            _step_jointly(noises[which], moving[which], group, moving[which].used[slot], shortening, updates.track)
        _fit(noises[which], moving[which], group, updates.parameters > 0 and not updates.track)
        _average(moving[which], updates.track, group, j, t)
