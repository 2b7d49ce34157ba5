"""Runs a kernel's own source in the Python interpreter, which finishes a small job before the compiler would.

The floating-point operations and their order are those of the compiled kernel, so the two give the same bits.
"""

import math
import sys
from collections.abc import Callable
from types import CellType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numpy import ndarray


def _load(matrix: ndarray, row: int, column: int, width: int) -> float:
    return matrix[row, column]


def _store(number: float, matrix: ndarray, row: int, column: int, width: int) -> None:
    matrix[row, column] = number


def _log(number: float) -> float:
    # Compiled code calls the C library, as `math` does. NumPy's own logarithm may round differently.
    return math.log(number) if number > 0 else np.log(number)


# What replaces the intrinsics of `lanes`: the same for a vector of one lane. NumPy's scalars are used throughout since,
# like compiled code, they answer a division by zero or the root of a negative number with inf or NaN.
_REPLACEMENTS: dict[str, Any] = {
    "span": lambda matrix: 1,
    "load": _load,
    "store": _store,
    "multiply_add": lambda a, b, c, may_fuse: a * b + c,
    "where": lambda condition, yes, no: np.float64(yes if condition else no),
    "total": lambda number: number,
    "prefetch": lambda matrix, row, column: None,
    "by_run": lambda series, t: series[t].reshape(series.shape[1], -1),
    "by_lane": lambda matrix: matrix.reshape(-1, 1),
    "by_address": lambda value: value,
    "TINY": 0,
    "math": SimpleNamespace(**vars(math) | {"sqrt": np.sqrt, "log": _log}),
}
_namespaces: dict[str, dict[str, Any]] = {}  # for each module, its globals with nothing compiled among them


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of a kernel's Python function that calls only other such copies."""
    module = function.__module__
    if module not in _namespaces:
        namespace = _namespaces[module] = {}
        for name, value in vars(sys.modules[module]).items():
            is_kernel = hasattr(value, "py_func")
            namespace[name] = _REPLACEMENTS.get(name, interpreted(value.py_func) if is_kernel else value)
    closure = tuple(CellType(interpreted(cell.cell_contents.py_func)) for cell in function.__closure__ or ())
    return FunctionType(function.__code__, _namespaces[module], argdefs=function.__defaults__, closure=closure)
