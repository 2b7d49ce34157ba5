"""Covariances from their flags.

Beside a number or a matrix, a flag's text can name a structure and its few numbers, so that a large covariance needs
no file: `kernel:VARIANCE,LENGTH`, `stationary:VARIANCE,NEIGHBOURS,...` or `banded:VARIANCE,NEIGHBOURS,...`.
"""

from typing import Any

from torch import Tensor

from torch_oem import covariances
from torch_oem._catalog import STRUCTURES
from torch_oem._checks import as_covariance, require_memory
from torch_oem.cli.values import numbers
from torch_oem.covariances import (
    BandedCovariance,
    Covariance,
    DiagonalCovariance,
    KernelCovariance,
    ScaledCovariance,
    StationaryCovariance,
)
from torch_oem.covariances.scaled import fixed_covariance

NAMED = ("kernel:", "matern:", "stationary:", "banded:")
Shape = tuple[int, ...]


def covariance(
    flag: str, text: str | None, structure: str | None, size: int, grid: Shape | None, runs: Shape
) -> Covariance:
    """Return the covariance that a flag's text gives. Without a structure it is a fixed value, held as it comes.

    `grid` is the periodic grid that the variables lie on, if the model has one. Otherwise they lie on a ring.
    """
    value: Any = None
    if text is not None and text.startswith(NAMED):
        is_own = text.startswith(f"{structure}:")
        value = _named(flag, text, size, grid, runs if is_own else ())
        if is_own:
            return value
    elif text is not None:
        value = as_covariance(numbers(text, flag), size, flag)
    if structure is None:
        return DiagonalCovariance(size) if value is None else fixed_covariance(value, size, flag)
    try:
        return _structured(structure, value, size, grid, runs)
    except ValueError as error:
        raise ValueError(f"{flag} with {flag}-structure {structure}: {error}") from None


def stated_size(flag: str, text: str | None) -> int | None:
    """Return the number of variables that a flag's value has, if it is more than a number."""
    shape = () if text is None or text.startswith(NAMED) else numbers(text, flag).shape
    return shape[-1] if shape else None


def _named(flag: str, text: str, size: int, grid: Shape | None, runs: Shape) -> Covariance:
    name, _, rest = text.partition(":")
    try:
        values = [float(part) for part in rest.split(",")]
        if name == "matern":
            raise ValueError("it needs data on a grid")
        if name == "stationary":
            return StationaryCovariance.from_distances(size, values, grid=grid, batch_shape=runs)
        if name == "banded":
            return BandedCovariance.from_distances(size, values, batch_shape=runs)
        if len(values) != 2:
            raise ValueError("a kernel is kernel:VARIANCE,LENGTH, with the length in grid steps")
        return KernelCovariance(tuple(grid or [size]), *values, batch_shape=runs)
    except ValueError as error:
        raise ValueError(f"{flag} {text}: {error}") from None


def _structured(structure: str, value: Any, size: int, grid: Shape | None, runs: Shape) -> Covariance:
    if structure == "matern":
        raise ValueError("it needs data on a grid")
    if structure == "scaled":
        if value is None:
            raise ValueError("give the matrix whose multiple is to be learned")
        return ScaledCovariance(value, 1.0, batch_shape=runs)
    if isinstance(value, Covariance):
        require_memory(30 * size**2, "Turning it into another structure", "Choose the structure that it names.")
        value = value.matrix
    if structure == "stationary":
        return StationaryCovariance(size, value, grid=grid, batch_shape=runs)
    if structure == "kernel":
        return _kernel(tuple(grid or [size]), value, runs)
    return getattr(covariances, STRUCTURES[structure])(size, value, batch_shape=runs)


def _kernel(grid: Shape, value: Tensor | None, runs: Shape) -> KernelCovariance:
    if value is None:
        return KernelCovariance(grid, batch_shape=runs)
    if value.ndim > 1 or (value != value[0]).any():
        raise ValueError("give one number, or kernel:VARIANCE,LENGTH")
    return KernelCovariance(grid, value[0], 0.0, batch_shape=runs)  # as short as can be, since a number is white noise
