"""The geometry of a state that is made of fields: its cells, their order, and the distances between them.

Mathematics: "Fields".
"""

import copy
import math
import os
from collections.abc import Collection, Mapping, Sequence
from functools import cache, reduce
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._checks import as_finite, require_memory
from torch_oem._gridded import (
    LATITUDES,
    LONGITUDES,
    VariableLayout,
    as_fields,
    blank_field,
    cells_in_mask,
    gridded_variables,
    is_monotonic,
    kept_attributes,
    open_netcdf,
    seen_cells,
    sphere_of,
)
from torch_oem._limits import as_count
from torch_oem._names import distinct, option

if TYPE_CHECKING:
    import xarray as xr

EARTH_RADIUS = 6371.0  # km
# Coordinates are often stored in single precision. Spacings count as equal within this fraction of one.
ROUNDING = 0.02


class Grid:
    """Named fields on the cells of a rectangular grid, in a plane or on the Earth.

    The state holds one field after another. Each field holds the cells inside the mask, with the last axis running
    fastest. `pack` and `unpack` convert between states and arrays.

    Args:
        axes: the coordinates of each axis by its name, such as `{"lat": [...], "lon": [...]}`. They must strictly rise
            or strictly fall. Longitudes may cross the date line.
        fields: the name of the variable that each cell has, or the names of several.
        mask: booleans in the shape of the grid, true for the cells that belong to the state, such as the sea's. By
            default all do.
        periodic: the names of evenly spaced axes that wrap around. Longitudes always do.
        sphere: the names of the latitude and the longitude axis, both in degrees. Axes named `lat` and `lon`, or
            spelled out, are recognised without it. On the sphere a grid has only these two axes, and distances are
            in km along the chord. Otherwise they are in the unit of the coordinates.

    Attributes:
        axes: the coordinates of each axis by its name, as NumPy arrays.
        fields: the names of the fields.
        shape: the length of each axis.
        mask: a NumPy array of booleans of that shape.
        sphere: the names of the latitude and the longitude, or None in a plane.
        periods: the period of each axis that wraps around, by its name.
        cells: the number of cells inside the mask.
        size: the number of variables in the state, n = cells × fields.
    """

    # A grid that was taken from data keeps how they looked, so that results can be written in the same way.
    _source: str | None = None  # their coordinates, as the JSON of a `VariableLayout` without columns
    _attributes: Mapping[str, Any] = MappingProxyType({})  # the attributes of each field

    def __init__(
        self,
        axes: Mapping[str, Any],
        fields: str | Sequence[str] = "value",
        *,
        mask: Any = None,
        periodic: str | Collection[str] = (),
        sphere: tuple[str, str] | None = None,
    ) -> None:
        self.axes = {str(name): _as_axis(str(name), values) for name, values in axes.items()}
        self.fields = [fields] if isinstance(fields, str) else [str(name) for name in fields]
        if not self.axes or not self.fields or len(set(self.fields)) < len(self.fields):
            raise ValueError("a grid needs at least one axis and one field, and a different name for each field")
        self.shape = tuple(map(len, self.axes.values()))
        as_count(math.prod(self.shape), "the number of cells", limit="size")
        self.mask = np.ones(self.shape, bool) if mask is None else np.array(mask)
        if self.mask.shape != self.shape or self.mask.dtype != bool or not self.mask.any():
            raise ValueError(f"the mask must be booleans of shape {self.shape}, and true for at least one cell")
        self.sphere = sphere or _sphere_among(self.axes)
        if self.sphere and (sorted(self.sphere) != sorted(self.axes) or np.abs(self.axes[self.sphere[0]]).max() > 90):
            raise ValueError(
                "a grid on the sphere has two axes: a latitude between -90 and 90, and a longitude. "
                "Give each level of a third axis as a field of its own"
            )
        self.periods: dict[str, float] = {}
        for name in [periodic] if isinstance(periodic, str) else periodic:
            if name not in self.axes or self.step(name) is None or (self.sphere and name == self.sphere[0]):
                raise ValueError(
                    f"{option('periodic')} must name evenly spaced axes other than the latitude, not {name!r}"
                )
            self.periods[name] = len(self.axes[name]) * abs(self.step(name) or 0)
        if self.sphere:
            self.periods[self.sphere[1]] = 360.0
        self.cells = int(self.mask.sum())
        self.size = self.cells * len(self.fields)

    @classmethod
    def of(
        cls, data: Any, fields: str | Sequence[str] | None = None, *, periodic: str | Collection[str] = ()
    ) -> "Grid":
        """Return the grid of gridded data.

        The cells are those that a variable such as `mask` or `land_mask` keeps. Without one, they are those that ever
        have a value. Latitude and longitude are recognised by their names or their CF attributes. On the sphere, each
        level of a third axis becomes a field of its own, such as "temperature_10".

        Args:
            data: an xarray `Dataset` or `DataArray`, or the path of a NetCDF file.
            fields: the variables to take, by default every gridded one. If the data have none of these names, as in
                a file with only coordinates and a mask, they become the names of the fields.
            periodic: the names of evenly spaced axes that wrap around.
        """
        import xarray as xr

        if isinstance(data, str | os.PathLike):
            with open_netcdf(data) as dataset:
                return cls.of(dataset, fields, periodic=periodic)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            raise TypeError(f"Grid.of takes an xarray object or the path of a NetCDF file, not a {type(data).__name__}")
        dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
        names = [fields] if isinstance(fields, str) else list(fields or ())
        present = [name for name in names if name in dataset.data_vars]
        absent = [name for name in names if name not in dataset.data_vars]
        if present and absent:
            raise ValueError(f"the data have no variable {absent[0]}")
        seen = []
        for variable in [dataset[name] for name in present] or gridded_variables(dataset):
            require_memory(variable.size, f"The variable {variable.name}", "Cut out a region.")
            seen.append(seen_cells(variable, dataset))
        grid = cls._of(seen or [blank_field(dataset)], periodic, has_values=bool(seen))
        return grid._with_fields(absent) if absent else grid

    @classmethod
    def _of(
        cls, seen: Sequence["xr.DataArray"], periodic: Any, by_mask: bool = True, has_values: bool = True
    ) -> "Grid":
        """Return the grid of some variables.

        Args:
            seen: the variables without their time, true where they ever have a value.
            periodic: as in the constructor.
            by_mask: take the cells from a mask among the coordinates if there is one, and not from the values.
            has_values: false if `seen` is only a `blank_field`.
        """
        fields = as_fields(seen)
        first = next(iter(fields.values()))
        axes, sphere = {str(name): first[name].to_numpy() for name in first.dims}, sphere_of(first)
        if sphere:
            axes[sphere[1]] = np.unwrap(axes[sphere[1]].astype(float), period=360)
        mask = np.any([field.to_numpy() for field in fields.values()], 0)
        if by_mask:
            mask = cells_in_mask(first, mask if has_values else None)
        grid = cls(axes, list(fields), mask=mask, periodic=periodic, sphere=sphere)
        grid._attributes = {name: kept_attributes(field, field.coords) for name, field in fields.items()}
        grid._source = str(VariableLayout.of(first, None, [None] * first.size))
        return grid

    def _with_fields(self, names: Sequence[str]) -> "Grid":
        """Return a grid with the same cells and other fields."""
        if len(set(names)) < len(names):
            raise ValueError("a grid needs a different name for each field")
        other = copy.copy(self)
        other.fields, other.size = list(names), self.cells * len(names)
        return other

    def _template(self) -> "xr.DataArray":
        """Return an array of the grid's shape, with the coordinates of its data or else with CF attributes."""
        import xarray as xr

        if self._source is not None:
            return VariableLayout.parsed(self._source).points
        attrs = {}
        if self.sphere:
            attrs[self.sphere[0]] = {"standard_name": "latitude", "units": "degrees_north"}
            attrs[self.sphere[1]] = {"standard_name": "longitude", "units": "degrees_east"}
        coordinates = {name: (name, values, attrs.get(name)) for name, values in self.axes.items()}
        return xr.DataArray(self.mask, coordinates, list(self.axes))

    def _names(self) -> list[str]:
        """Return a name for each variable of the state, such as "sst_36.5_-4.25"."""
        texts = [np.array([f"_{value:.7g}" for value in axis], object) for axis in self.axes.values()]
        cells = reduce(np.add, (text[index] for text, index in zip(texts, self.mask.nonzero(), strict=True)))
        return distinct(field + cell for field in self.fields for cell in cells)

    def _layouts(self, names: Sequence[str]) -> list[VariableLayout]:
        """Return a `VariableLayout` for each field, given the names of the state's variables as the columns."""
        template, layouts = self._template(), []
        for k, field in enumerate(self.fields):
            points = np.full(self.shape, None, object)
            points[self.mask] = names[k * self.cells : (k + 1) * self.cells]
            variable = template.copy(data=points).rename(field)
            variable.attrs = dict(self._attributes.get(field, {}))
            layouts.append(VariableLayout(variable))
        return layouts

    def pack(self, fields: Any) -> Tensor:
        """Turn arrays on the grid into states, dropping the cells outside the mask.

        Args:
            fields: a tensor or array of shape (..., fields, *shape).

        Returns:
            A tensor of shape (..., n).
        """
        fields = torch.as_tensor(fields)
        wanted = (len(self.fields), *self.shape)
        if fields.shape[-len(wanted) :] != wanted:
            raise ValueError(f"the fields have shape {tuple(fields.shape)}, which must end with {wanted}")
        return fields.flatten(-len(self.shape)).index_select(-1, self._inside.to(fields.device)).flatten(-2)

    def unpack(self, states: Tensor, fill: float = math.nan) -> Tensor:
        """Turn states into arrays on the grid.

        Args:
            states: a tensor of shape (..., n).
            fill: the value of the cells outside the mask.

        Returns:
            A tensor of shape (..., fields, *shape).
        """
        values = states.unflatten(-1, (len(self.fields), self.cells))
        fields = values.new_full((*values.shape[:-1], self.mask.size), fill)
        return fields.index_copy(-1, self._inside.to(states.device), values).unflatten(-1, self.shape)

    @property
    def _inside(self) -> Tensor:
        """The flat index of each cell inside the mask, of shape (cells,)."""
        return torch.from_numpy(np.flatnonzero(self.mask))

    def _cell_numbers(self) -> np.ndarray:
        """Return each cell's index within a field of the state, or -1 outside the mask, in the shape of the grid."""
        return np.where(self.mask, self.mask.cumsum().reshape(self.shape) - 1, -1)

    def step(self, name: str) -> float | None:
        """Return the spacing of an evenly spaced axis.

        Args:
            name: the name of the axis.

        Returns:
            The spacing in the unit of its coordinates, negative if they fall. None if the axis is uneven by more
            than 2% of the spacing, or has a single point.
        """
        values = self.axes[name]
        step = float(values[-1] - values[0]) / max(len(values) - 1, 1)
        is_even = step and np.abs(values - values[0] - step * np.arange(len(values))).max() <= ROUNDING * abs(step)
        return step if is_even else None

    def _steps_around(self, name: str) -> int | None:
        """Return the number of spacings in an axis's period, or None if it has no period or that is not whole."""
        count = self.periods.get(name, 0) / abs(self.step(name) or math.inf)
        return round(count) if count and abs(count - round(count)) <= 2 * ROUNDING else None

    def _spacings(self) -> list[float]:
        """Return the median distance between neighbours along each axis. An axis of one point gets the least."""
        spacings = {name: np.median(np.abs(np.diff(values))) for name, values in self.axes.items() if len(values) > 1}
        if self.sphere:
            north, east = self.sphere
            spacings = {name: EARTH_RADIUS * np.radians(degrees) for name, degrees in spacings.items()}
            if east in spacings:  # meridians converge towards the poles
                spacings[east] *= max(np.cos(np.radians(self.axes[north])).mean(), 0.01)
        least = min(spacings.values(), default=1.0)
        return [float(spacings.get(name, least)) for name in self.axes]

    def _places(self) -> tuple[np.ndarray, list[float] | None]:
        """Return the Cartesian coordinates of the state's variables, (n, axes) or on the sphere (n, 3), and periods."""
        places = {
            name: values[index] for (name, values), index in zip(self.axes.items(), self.mask.nonzero(), strict=True)
        }
        if self.sphere:
            latitude, longitude = (np.radians(places[name]) for name in self.sphere)
            unit = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
            return np.tile(EARTH_RADIUS * np.stack(unit, -1), (len(self.fields), 1)), None
        # If any axis is periodic, all need a period. The others get one so long that nothing reaches around it.
        far = 10.0 * sum(np.ptp(values) for values in self.axes.values())
        periods = [self.periods.get(name, far) for name in self.axes] if self.periods else None
        return np.tile(np.stack([*places.values()], -1), (len(self.fields), 1)), periods

    def _separation(self, first: Any, second: Any, lengths: Tensor) -> tuple[Tensor, Any]:
        """Return `(squared, factor)`: squared distances between cells in units of the lengths, and a factor.

        `factor` times a Matérn function of the distances is positive semi-definite. To ensure that, distances along a
        periodic axis are chords of a circle. The factor is 1, except on the sphere with a length for each axis, where
        it is that of Paciorek and Schervish (2006).

        Args:
            first: one cell's index along each axis, as tensors that have the same number of dimensions. Along an
                evenly spaced axis other than the latitude, indices may be fractional or beyond its end.
            second: likewise for the other cell of each pair.
            lengths: of shape (..., 1) or (..., axes). The result has the shape (..., *shape of the pairs).
        """
        pairs = dict(zip(self.axes, zip(first, second, strict=True), strict=True))
        squares = {name: self._axis_distance(name, i, j, lengths).square() for name, (i, j) in pairs.items()}
        factor: Any = 1.0
        if self.sphere:
            north, east = self.sphere
            i, j = (self._axis(north, lengths).deg2rad()[index] for index in pairs[north])
            if lengths.shape[-1] > 1:
                factor = 2 * i.cos() * j.cos() / (i.cos().square() + j.cos().square())
            squares[north] = (2 * EARTH_RADIUS * ((i - j) / 2).sin()).square()
            squares[east] = squares[east] * math.radians(EARTH_RADIUS) ** 2 * i.cos() * j.cos() * factor
        scales = lengths.expand(*lengths.shape[:-1], len(squares)).movedim(-1, 0)[(..., *[None] * first[0].ndim)]
        terms = [square / scale**2 for square, scale in zip(squares.values(), scales, strict=True)]
        return reduce(torch.add, terms), factor

    def _axis_distance(self, name: str, first: Tensor, second: Tensor, like: Tensor) -> Tensor:
        """Return the difference of the coordinates at two indices, or on a periodic axis the chord between them."""
        step, period = self.step(name), self.periods.get(name)
        if around := self._steps_around(name):
            step = self.periods[name] / around
        values = self._axis(name, like)
        difference = values[first] - values[second] if step is None else (first - second).to(like) * step
        return difference if period is None else period / math.pi * (math.pi / period * difference).sin()

    def _axis(self, name: str, like: Tensor) -> Tensor:
        """Return an axis's coordinates, with the dtype and device of `like`."""
        values = self.axes[name]
        return (_kept_on(like.device, tuple(values)) if like.is_cuda else torch.from_numpy(values)).to(like)

    def __repr__(self) -> str:
        sides = " × ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return f"Grid({', '.join(self.fields)} on {self.cells:,} cells of {sides})"


@cache
def _kept_on(device: torch.device, values: tuple[float, ...]) -> Tensor:
    """Return the values on a GPU, where they stay, since a CUDA graph cannot copy them from the host."""
    return torch.tensor(values, dtype=torch.float64, device=device)


def _as_axis(name: str, given: Any) -> np.ndarray:
    values = as_finite(given, f"the axis '{name}'").cpu().numpy().copy()
    if name.casefold() in LONGITUDES and values.ndim == 1:
        values = np.unwrap(values, period=360)  # across the date line
    if values.ndim != 1 or not len(values) or not is_monotonic(values):
        raise ValueError(f"the axis '{name}' must be a flat list of coordinates that rise or fall steadily")
    return values


def _sphere_among(names: Collection[str]) -> tuple[str, str] | None:
    """Return the axes that are named like a latitude and a longitude, if both are there."""
    north = [name for name in names if name.casefold() in LATITUDES]
    east = [name for name in names if name.casefold() in LONGITUDES]
    return (north[0], east[0]) if north and east else None
