"""The M-step: the twin of `OnlineEM.step`."""

import math
from collections.abc import Callable
from typing import NamedTuple

from numpy import ndarray

from torch_oem.kernels.compiling import inner
from torch_oem.kernels.dense import add, multiply
from torch_oem.kernels.lanes import at, total, where


class Noise(NamedTuple):
    """Q or R."""

    stored: tuple[ndarray, ...]  # series of the matrix, its average and the floor, with a run per group
    pattern: tuple[ndarray, ...]  # the structure's labels, shape and weight
    updates: int  # so far, or -1 if it is fixed
    variances: ndarray  # a series, for the trace


class Moving(NamedTuple):
    """One thread's estimate of Q or R, with the means over runs of r rᵀ - N and N for each released cycle."""

    own: tuple[ndarray, ndarray, ndarray]  # as in `Noise.stored`
    used: ndarray  # the ring of the matrices that the cycles were filtered with
    A: ndarray
    N: ndarray
    work: ndarray
    sums: ndarray  # scratch, by label

    @classmethod
    def of(cls, empty: Callable[..., ndarray], noise: Noise, used: ndarray) -> "Moving":
        slots, _, n, _ = used.shape
        own, sums = (empty(n, n), empty(n, n), empty(1, n)), empty(4, noise.pattern[0].max() + 1)
        return cls(own, used, empty(slots, n, n), empty(slots, n, n), empty(5, n, n), sums)


@inner
def collect(moving: Moving, j: int, r: ndarray, N: ndarray, share: float, keep: float) -> None:
    add(moving.N[j], N, share, keep)
    add(moving.A[j], N, -share, keep)
    multiply(moving.A[j], r.T, r, share / len(r), 1.0)


@inner
def update(noise: Noise, moving: Moving, j: int, slot: int, t: int, gamma: float) -> None:
    """Take the t-th step, from the j-th released cycle, which is in that slot of the ring."""
    (matrix, average, floor), used, work = moving.own, moving.used[slot, 0], moving.work
    (labels, shape, weight), n = noise.pattern, len(used)
    if moving.used.shape[1] > 1:  # in a group of many units, the lanes share too
        for i in range(n):
            for k in range(n):
                moving.A[j, i, k], moving.N[j, i, k] = total(moving.A[j, i, k]), total(moving.N[j, i, k])
    QA, QN, QNQ, blended, N = work[0], work[1], work[2], work[3], moving.N[j]
    multiply(QA, used, moving.A[j], 1.0, 0.0)
    multiply(QN, used, N, 1.0, 0.0)
    multiply(QNQ, QN, used, 1.0, 0.0)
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
    step = min(3 / (t + 10), 2 * gamma)
    for i in range(n):
        own = labels[i, i]
        damping = step * min(max(30 * reach[own], 1e-12), 1.0)
        ratio = where(matrix[i, i] > 0, used[i, i] / matrix[i, i], 1.0)
        scale[i] = math.sqrt(1 + min(max(step * (ratio * (1 + score[own] / (fisher[own] + damping)) - 1), -0.2), 0.5))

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
    power = 1 + 800 / (t + 400)
    add(average, average, -power / (t + power - 1), 1.0)
    add(average, matrix, power / (t + power - 1), 1.0)
