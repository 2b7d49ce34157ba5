"""The local filter's sparse products, compiled. Dense arrays are (runs, points, k), and values (runs, entries)."""

import numpy as np
from numpy import ndarray

from torch_oem.kernels import LANES
from torch_oem.kernels.compiling import entry, inner
from torch_oem.kernels.lanes import load, only, store, total


@entry
def leave_one_out(
    start: int,
    stop: int,
    starts: ndarray,
    columns: ndarray,
    of_all: ndarray,
    of_others: ndarray,
    weights: ndarray,
    left: ndarray,
    right: ndarray,
    x: ndarray,
    out: ndarray,
) -> None:
    for run in range(len(out)):
        values, near, far, rows, result = of_others[run], left[run], right[run], x[run], out[run]
        for row in range(start, stop):
            for j in range(1, x.shape[2], LANES):
                whole = own = 0.0
                width = x.shape[2] - j
                for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    lanes = load(rows, columns[k], j, width)
                    whole += values[k] * lanes
                    own -= weights[run, k] * (lanes * load(far, columns[k], j, width))
                store(whole + own * load(near, row, j, width), result, row, j, width)
            first = 0.0
            for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                first += of_all[run, k] * rows[np.uint64(columns[k]), 0]
            result[row, 0] = first


@entry
def entries(
    start: int, stop: int, rows: ndarray, columns: ndarray, left: ndarray, right: ndarray, out: ndarray
) -> None:
    for run in range(len(out)):
        first, second = left[run], right[run]
        for k in range(np.uint64(start), np.uint64(stop)):
            products = 0.0
            for j in range(0, left.shape[2], LANES):
                width = left.shape[2] - j
                products += only(width, load(first, rows[k], j, width) * load(second, columns[k], j, width))
            out[run, k] = total(products)


@entry
def descend(
    x: ndarray,
    residual: ndarray,
    direction: ndarray,
    weights: ndarray,
    size: ndarray,
    image: ndarray,
    active: ndarray,
    work: ndarray,
) -> None:
    """Take a step of conjugate gradients in each active run. `work` is (2, k)."""
    for run in range(len(x)):
        if active[run]:
            _descend(x[run], residual[run], direction[run], image[run], weights[run], size[run], work)


@inner
def _descend(
    x: ndarray, residual: ndarray, direction: ndarray, image: ndarray, weights: ndarray, size: ndarray, work: ndarray
) -> None:
    """Take one run's step, in three passes over its arrays."""
    factor, sums, width = work[0], work[1], np.uint64(x.shape[1])
    for k in range(width):
        sums[k] = 0.0
    for i in range(np.uint64(len(x))):
        for k in range(width):
            sums[k] += direction[i, k] * image[i, k]
    for k in range(width):
        factor[k], sums[k] = size[k] / sums[k] if sums[k] > 0 else 0.0, 0.0
    for i in range(np.uint64(len(x))):
        weight = weights[i]
        for k in range(width):
            residual[i, k] = left = residual[i, k] - factor[k] * image[i, k]
            sums[k] += weight * left * left
        for k in range(width):
            x[i, k] += factor[k] * direction[i, k]
    for k in range(width):
        factor[k], size[k] = sums[k] / size[k] if size[k] > 0 else 0.0, sums[k]
    for i in range(np.uint64(len(x))):
        weight = weights[i]
        for k in range(width):
            direction[i, k] = weight * residual[i, k] + factor[k] * direction[i, k]
