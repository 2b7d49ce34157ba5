"""Linear algebra on small C-ordered matrices, plain or wide, in place. A call into BLAS would cost more than the work.

Vectors are rows.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite.binding import get_host_cpu_features
from numpy import ndarray

from torch_oem.kernels import LANES, team
from torch_oem.kernels.compiling import inner, outlined
from torch_oem.kernels.lanes import by_lane, by_run, load, multiply_add, prefetch, span, store, total, where
from torch_oem.kernels.tiny import TINY, tiny_product

EPSILON = sys.float_info.epsilon
CYCLES_AHEAD = 2
HOLDS_EIGHT_SUMS = get_host_cpu_features().get("avx512f", False)  # in registers, which keeps both multipliers busy


class Work(NamedTuple):
    """Scratch matrices for one thread, five of each shape: n variables, p columns, m members and k runs in a unit."""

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
        return cls._make([*(empty(5, *shape) for shape in shapes), team.new_board()])


@outlined
def read(matrix: ndarray, series: ndarray, t: int, first: int) -> None:
    """Fill each lane from a series (cycles, runs, rows, columns). Its last cycle or run stands for all later ones."""
    lanes, last = by_lane(matrix), series.shape[1] - 1
    source = by_run(series, min(t, len(series) - 1))
    _prefetch_later(series, t, min(first, last), lanes)
    for i in range(len(lanes)):
        for lane in range(lanes.shape[1]):
            lanes[i, lane] = source[min(first + lane, last), i]


@outlined
def write(series: ndarray, t: int, first: int, matrix: ndarray) -> None:
    """Undo `read`, for the runs that the series has."""
    lanes, target = by_lane(matrix), by_run(series, min(t, len(series) - 1))
    _prefetch_later(series, t, first, lanes)
    for lane in range(min(lanes.shape[1], len(target) - first)):
        for i in range(len(lanes)):
            target[first + lane, i] = lanes[i, lane]


@inner
def prefetch_all(matrix: ndarray) -> None:
    """Have the processor start to fetch a matrix."""
    for entry in range(0, matrix.size, span(matrix)):
        prefetch(matrix, 0, entry)


@inner
def _prefetch_later(series: ndarray, t: int, first: int, lanes: ndarray) -> None:
    """Start to fetch these runs' entries of a later cycle. In a large batch, the processor could not foresee them."""
    if lanes.shape[1] > 1:
        later = by_run(series, min(t + CYCLES_AHEAD, len(series) - 1))
        for entry in range(0, lanes.size, LANES):
            prefetch(later, first, entry)


def _by_columns(work: Callable[..., None]) -> Any:
    """Compile `work(j, width, out, ...)`, which handles `width` columns of `out` from j on, for a whole matrix.

    Each call has a constant width, so the compiler leaves no test of it inside the loops.
    """
    part = inner(work)

    def whole(out: ndarray, *arguments: Any) -> None:
        j = 0
        while j + span(out) <= out.shape[1]:
            part(j, span(out), out, *arguments)
            j += span(out)
        if span(out) == 1:
            return
        if j + 4 <= out.shape[1]:
            part(j, 4, out, *arguments)
            j += 4
        if j + 3 == out.shape[1]:
            part(j, 3, out, *arguments)
        elif j + 2 == out.shape[1]:
            part(j, 2, out, *arguments)
        elif j + 1 == out.shape[1]:
            part(j, 1, out, *arguments)

    whole.__qualname__ = f"{work.__name__}_whole"  # Numba names the machine code after it
    return outlined(whole)


@inner
def _put(out: ndarray, i: int, j: int, width: int, lanes: float, factor: float, keep: float) -> None:
    store(factor * lanes + (load(out, i, j, width) if keep else 0.0), out, i, j, width)


@inner
def _add_term(sums: tuple, a: ndarray, i: int, rows: int, k: int, row: float, may_fuse: bool) -> tuple:
    """Add the k-th term of a product to the sums of up to four rows from i on."""
    return (
        multiply_add(a[i, k], row, sums[0], may_fuse) if rows > 0 else row,
        multiply_add(a[i + 1, k], row, sums[1], may_fuse) if rows > 1 else row,
        multiply_add(a[i + 2, k], row, sums[2], may_fuse) if rows > 2 else row,
        multiply_add(a[i + 3, k], row, sums[3], may_fuse) if rows > 3 else row,
    )


@inner
def _put_rows(out: ndarray, i: int, rows: int, j: int, width: int, sums: tuple, factor: float, keep: float) -> None:
    if rows > 0:
        _put(out, i, j, width, sums[0], factor, keep)
    if rows > 1:
        _put(out, i + 1, j, width, sums[1], factor, keep)
    if rows > 2:
        _put(out, i + 2, j, width, sums[2], factor, keep)
    if rows > 3:
        _put(out, i + 3, j, width, sums[3], factor, keep)


@inner
def _tile(
    i: int,
    rows: int,
    j: int,
    width: int,
    out: ndarray,
    a: ndarray,
    b: ndarray,
    terms: tuple,
    factor: float,
    keep: float,
) -> None:
    """Do `multiply` for up to eight rows from i on, whose sums stay in registers and share each load of b."""
    # The interpreter cannot fuse, and must round alike. It takes neither wide matrices nor ones this large.
    may_fuse = by_lane(out).shape[1] > 1 or (rows >= 4 and width == LANES)
    upper = lower = (0.0, 0.0, 0.0, 0.0)
    for k in range(*terms):
        row = load(b, k, j, width)
        upper = _add_term(upper, a, i, rows, k, row, may_fuse)
        lower = _add_term(lower, a, i + 4, rows - 4, k, row, may_fuse)
    _put_rows(out, i, rows, j, width, upper, factor, keep)
    _put_rows(out, i + 4, rows - 4, j, width, lower, factor, keep)


@inner
def _nonzero_rows(matrix: ndarray, j: int) -> tuple[int, int]:
    """Return the range of rows outside of which eight columns are zero, as most are in a factor or a diagonal R."""
    start, stop = 0, len(matrix)
    while start < stop and total(abs(load(matrix, start, j, LANES))) == 0:
        start += 1
    while start < stop and total(abs(load(matrix, stop - 1, j, LANES))) == 0:
        stop -= 1
    return start, stop


@_by_columns
def _product(
    j: int, width: int, out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float, is_lower: bool
) -> None:
    terms = _nonzero_rows(b, j) if width == LANES and len(out) > LANES else (0, len(b))
    i = j // LANES * LANES if is_lower else 0
    while HOLDS_EIGHT_SUMS and width == span(out) and i + 8 <= len(out):
        _tile(i, 8, j, width, out, a, b, terms, factor, keep)
        i += 8
    while i + 4 <= len(out):
        _tile(i, 4, j, width, out, a, b, terms, factor, keep)
        i += 4
    if i + 3 == len(out):
        _tile(i, 3, j, width, out, a, b, terms, factor, keep)
    elif i + 2 == len(out):
        _tile(i, 2, j, width, out, a, b, terms, factor, keep)
    elif i + 1 == len(out):
        _tile(i, 1, j, width, out, a, b, terms, factor, keep)


@outlined
def _tiny_product(out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float) -> None:
    tiny_product(out, a, b, factor, keep)


@inner
def _any_product(out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float, is_lower: bool) -> None:
    if max(len(out), a.shape[1], b.shape[1]) <= TINY:
        _tiny_product(out, a, b, factor, keep)
    else:
        _product(out, a, b, factor, keep, is_lower)


@inner
def multiply(out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float) -> None:
    """Set out = factor * a @ b + keep * out, where keep is 0 or 1, and `a` may be a transposed view."""
    _any_product(out, a, b, factor, keep, False)


@inner
def multiply_symmetric(out: ndarray, a: ndarray, b: ndarray, factor: float, keep: float) -> None:
    """Do `multiply` where the result is symmetric. Of a large one, only the lower part is computed."""
    _any_product(out, a, b, factor, keep, True)
    if len(out) > LANES:
        _copy_lower_to_upper(out)


@outlined
def _copy_lower_to_upper(matrix: ndarray) -> None:
    # The computed part of the upper triangle is replaced too, or a recursion could amplify its rounding errors.
    for i in range(len(matrix)):
        for j in range(i + 1, len(matrix)):
            matrix[i, j] = matrix[j, i]


@inner
def sandwich(out: ndarray, middle: ndarray, b: ndarray, work: ndarray, keep: float) -> None:
    """Set out = bᵀ middle b + keep * out, leaving middle @ b in `work`. `middle` is symmetric, and may be `out`."""
    multiply(work, middle, b, 1.0, 0.0)
    multiply_symmetric(out, b.T, work, 1.0, keep)


@_by_columns
def add(j: int, width: int, out: ndarray, a: ndarray, factor: float, keep: float) -> None:
    """Set out = factor * a + keep * out."""
    for i in range(len(out)):
        _put(out, i, j, width, load(a, i, j, width), factor, keep)


@_by_columns
def blend(j: int, width: int, out: ndarray, a: ndarray, share: float) -> None:
    """Move out a share of the way to a."""
    for i in range(len(out)):
        _put(out, i, j, width, load(a, i, j, width) - load(out, i, j, width), share, 1.0)


@_by_columns
def copy(j: int, width: int, out: ndarray, a: ndarray) -> None:
    for i in range(len(out)):
        store(load(a, i, j, width), out, i, j, width)


@_by_columns
def shift(j: int, width: int, out: ndarray, rows: ndarray, factor: float, row: ndarray) -> None:
    """Set out = rows + factor * row."""
    lanes = factor * load(row, 0, j, width)
    for i in range(len(out)):
        store(load(rows, i, j, width) + lanes, out, i, j, width)


@_by_columns
def rescale(j: int, width: int, out: ndarray, matrix: ndarray, scale: ndarray) -> None:
    """Set out = diag(scale) matrix diag(scale)."""
    for i in range(len(out)):
        store(load(matrix, i, j, width) * (load(scale, 0, j, width) * scale[0, i]), out, i, j, width)


@_by_columns
def average(j: int, width: int, out: ndarray, rows: ndarray) -> None:
    mean = 0.0
    for i in range(len(rows)):
        mean += load(rows, i, j, width) * (1 / len(rows))
    store(mean, out, 0, j, width)


@inner
def transpose(out: ndarray, a: ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(a)):
            out[i, j] = a[j, i]


@inner
def diagonal(out: ndarray, matrix: ndarray) -> ndarray:
    for i in range(len(matrix)):
        out[0, i] = matrix[i, i]
    return out


@inner
def mirror(matrix: ndarray) -> None:
    """Make a matrix exactly symmetric."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) * 0.5


@_by_columns
def _eliminate(j: int, width: int, upper: ndarray, whitener: ndarray, matrix: ndarray, i: int, scale: float) -> None:
    row, inverse_row = load(matrix, i, j, width), 0.0
    for k in range(i):
        row -= upper[k, i] * load(upper, k, j, width)
        inverse_row -= upper[k, i] * load(whitener, k, j, width)
    store(scale * row, upper, i, j, width)
    store(scale * inverse_row, whitener, i, j, width)


@outlined
def whiten(upper: ndarray, whitener: ndarray, matrix: ndarray, roundings: float) -> None:
    """Factor matrix = Uᵀ U, and set whitener = U⁻ᵀ. A zero pivot leaves its row zero in both."""
    n = len(matrix)
    for i in range(n):
        pivot = matrix[i, i]
        for k in range(i):
            pivot -= upper[k, i] * upper[k, i]
        scale = where(pivot > roundings * EPSILON * matrix[i, i], 1 / math.sqrt(pivot), 0.0)
        _eliminate(upper, whitener, matrix, i, scale)
        whitener[i, i] = scale
    for i in range(n):
        for j in range(i):
            upper[i, j] = 0.0
