"""Linear algebra on small C-ordered matrices, plain or wide, in place. A call into BLAS would cost more than the work.

Vectors are rows.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_oem.kernels.compiling import inner, outlined
from torch_oem.kernels.lanes import as_row, at, by_lane, load, prefetch, span, store, where

EPSILON = sys.float_info.epsilon
AHEAD = 2  # cycles. In a large batch, one run's cycles lie too far apart for the processor to foresee the next.


class Work(NamedTuple):
    """Scratch matrices for one thread, named by their shape: k vectors that share a covariance, and m members."""

    n: ndarray
    p: ndarray
    k: ndarray
    kn: ndarray
    kp: ndarray
    nn: ndarray
    pp: ndarray
    pn: ndarray
    np: ndarray
    mn: ndarray
    board: ndarray  # the counters of `team`

    @classmethod
    def of(cls, empty: Callable[..., ndarray], n: int, p: int, k: int = 1, m: int = 0) -> "Work":
        shapes = [(1, n), (1, p), (1, k), (k, n), (k, p), (n, n), (p, p), (p, n), (n, p), (m, n)]
        return cls._make([*(empty(5, *shape) for shape in shapes), np.zeros(3, np.int64)])


@outlined
def read(matrix: ndarray, series: ndarray, t: int, first: int) -> None:
    """Fill each lane from a series (cycles, runs, rows, columns). Its last cycle or run serves all that lie beyond."""
    lanes = by_lane(matrix)
    for lane in range(lanes.shape[1]):
        source = by_lane(series[min(t, len(series) - 1), min(first + lane, series.shape[1] - 1)])
        prefetch(series[min(t + AHEAD, len(series) - 1), min(first + lane, series.shape[1] - 1)])
        _move(lanes, lane, source, 0)


@outlined
def write(series: ndarray, t: int, first: int, matrix: ndarray) -> None:
    """Undo `read`, for the runs that the series has."""
    lanes = by_lane(matrix)
    for lane in range(min(lanes.shape[1], series.shape[1] - first)):
        target = by_lane(series[min(t, len(series) - 1), first + lane])
        prefetch(series[min(t + AHEAD, len(series) - 1), first + lane])
        _move(target, 0, lanes, lane)


@inner
def _move(out: ndarray, column: int, source: ndarray, source_column: int) -> None:
    if out.shape[1] == source.shape[1]:
        copy(out, source)
    else:
        for i in range(len(out)):
            out[i, np.uint64(column)] = at(source, i, source_column)


@inner
def _put(out: ndarray, i: int, j: int, lanes: float, factor: float, keep: float) -> None:
    store(factor * lanes + (load(out, i, j) if keep else 0.0), out, i, j)


@outlined
def multiply(out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float) -> None:
    """Set out = factor * a @ b + keep * out, where keep is 0 or 1, and `a` may be a transposed view."""
    for j in range(0, out.shape[1], span(out)):
        for i in range(0, len(out) - 3, 4):  # four rows share each load of b
            s0 = s1 = s2 = s3 = 0.0
            for k in range(len(b)):
                row = load(b, k, j)
                s0, s1 = s0 + at(a, i, k) * row, s1 + at(a, i + 1, k) * row
                s2, s3 = s2 + at(a, i + 2, k) * row, s3 + at(a, i + 3, k) * row
            _put(out, i, j, s0, factor, keep)
            _put(out, i + 1, j, s1, factor, keep)
            _put(out, i + 2, j, s2, factor, keep)
            _put(out, i + 3, j, s3, factor, keep)
        for i in range(len(out) // 4 * 4, len(out)):
            s0 = 0.0
            for k in range(len(b)):
                s0 += at(a, i, k) * load(b, k, j)
            _put(out, i, j, s0, factor, keep)


@inner
def sandwich(out: ndarray, middle: ndarray, b: ndarray, work: ndarray, keep: float) -> None:
    """Set out = bᵀ middle b + keep * out, leaving middle @ b in `work`. `out` may be `middle`."""
    multiply(work, middle, b, 1.0, 0.0)
    multiply(out, b.T, work, 1.0, keep)


@outlined
def add(out: ndarray, a: ndarray, factor: float, keep: float) -> None:
    """Set out = factor * a + keep * out."""
    out, a = as_row(out), as_row(a)
    for j in range(0, out.size, span(out)):
        _put(out, 0, j, load(a, 0, j), factor, keep)


@outlined
def blend(out: ndarray, a: ndarray, share: float) -> None:
    """Move out a share of the way to a."""
    out, a = as_row(out), as_row(a)
    for j in range(0, out.size, span(out)):
        _put(out, 0, j, load(a, 0, j) - load(out, 0, j), share, 1.0)


@inner
def copy(out: ndarray, a: ndarray) -> None:
    add(out, a, 1.0, 0.0)


@inner
def shift(out: ndarray, rows: ndarray, factor: float, row: ndarray) -> None:
    """Set out = rows + factor * row. In place, each narrow row's load would wait for the store before it."""
    for j in range(0, out.shape[1], span(out)):
        lanes = factor * load(row, 0, j)
        for i in range(len(out)):
            store(load(rows, i, j) + lanes, out, i, j)


@inner
def rescale(out: ndarray, matrix: ndarray, scale: ndarray) -> None:
    """Set out = diag(scale) matrix diag(scale)."""
    for i in range(len(out)):
        for j in range(0, len(out), span(out)):
            store(load(matrix, i, j) * (load(scale, 0, j) * at(scale, 0, i)), out, i, j)


@inner
def average(out: ndarray, rows: ndarray) -> None:
    for j in range(0, out.shape[1], span(out)):
        mean = 0.0
        for i in range(len(rows)):
            mean += load(rows, i, j) * (1 / len(rows))
        store(mean, out, 0, j)


@inner
def transpose(out: ndarray, a: ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(a)):
            out[i, j] = at(a, j, i)


@inner
def diagonal(out: ndarray, matrix: ndarray) -> ndarray:
    for i in range(len(matrix)):
        out[0, i] = at(matrix, i, i)
    return out


@inner
def mirror(matrix: ndarray) -> None:
    """Make a matrix exactly symmetric."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (at(matrix, i, j) + at(matrix, j, i)) * 0.5


@inner
def whiten(upper: ndarray, whitener: ndarray, matrix: ndarray, roundings: float) -> None:
    """Factor matrix = Uᵀ U, and set whitener = U⁻ᵀ. A zero pivot leaves its row zero in both."""
    n = len(matrix)
    for i in range(n):
        pivot = matrix[i, i]
        for k in range(i):
            pivot -= at(upper, k, i) * at(upper, k, i)
        scale = where(pivot > roundings * EPSILON * matrix[i, i], 1 / math.sqrt(pivot), 0.0)
        for j in range(0, n, span(matrix)):
            row, inverse_row = load(matrix, i, j), 0.0
            for k in range(i):
                row -= at(upper, k, i) * load(upper, k, j)
                inverse_row -= at(upper, k, i) * load(whitener, k, j)
            store(scale * row, upper, i, j)
            store(scale * inverse_row, whitener, i, j)
        whitener[i, i] = scale
    for i in range(n):
        for j in range(i):
            upper[i, j] = 0.0
