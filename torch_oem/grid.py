"""The layout of a state that is made of fields."""

import copy
import itertools
import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._checks import as_finite, require_memory
from torch_oem._gridded import (
    LATITUDES,
    LONGITUDES,
    Layout,
    as_fields,
    inside,
    is_mask,
    is_spatial,
    sphere_of,
    with_statics,
)
from torch_oem._limits import as_count
from torch_oem._names import distinct

if TYPE_CHECKING:
    import xarray as xr

EARTH_RADIUS = 6371.0  # km
# Coordinates are often stored in single precision. Steps count as equal if they agree to this share of a step.
ROUNDING = 0.02


class Grid:
    """Named fields on the cells of a rectangular grid, in a plane or on the Earth.

    The state holds one field after another, and of each the cells inside the mask, with the last axis running fastest.

    Args:
        axes: each axis's coordinates by its name, such as `{"lat": [...], "lon": [...]}`. They rise or fall steadily.
        fields: the names of the variables that each cell has.
        mask: true for the cells that belong to the state, such as the sea's. By default all do.
        periodic: the names of evenly spaced axes that wrap around. Longitudes always do.
        sphere: the names of the latitude and the longitude, in degrees, where they are not `lat` and `lon` or spelled
            out. Distances are then in km, along the chord. Otherwise they are in the unit of the coordinates.
    """

    _source: str | None = None  # the coordinates and attributes of the data that it was taken from, as a `Layout`
    _attributes: Mapping[str, Any] = MappingProxyType({})  # of each field there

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
                raise ValueError(f"periodic must name evenly spaced axes other than the latitude, not {name!r}")
            self.periods[name] = len(self.axes[name]) * abs(self.step(name) or 0)
        if self.sphere:
            self.periods[self.sphere[1]] = 360.0
        self.cells = int(self.mask.sum())
        self.size = self.cells * len(self.fields)

    @classmethod
    def of(
        cls, data: Any, fields: str | Sequence[str] | None = None, *, periodic: str | Collection[str] = ()
    ) -> "Grid":
        """Return the grid of an xarray object or a NetCDF file. Latitude and longitude are known as in CF.

        The cells are those that a variable such as `mask` keeps, or else those that ever have a value. On the sphere,
        each level of a third axis is a field of its own, such as "temperature_10".

        Args:
            fields: by default every gridded variable. If none of them is in the data, as in a file
                that has only coordinates and a mask, they are the names to give the fields.
            periodic: as in the constructor.
        """
        import xarray as xr

        if isinstance(data, str | os.PathLike):
            with _opened(data) as dataset:
                return cls.of(dataset, fields, periodic=periodic)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            raise TypeError(f"Grid.of takes an xarray object or the path of a NetCDF file, not a {type(data).__name__}")
        dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
        names = [fields] if isinstance(fields, str) else list(fields or ())
        is_known = [name in dataset.data_vars for name in names]
        if any(is_known) and not all(is_known):
            raise ValueError(f"the data have no variable {names[is_known.index(False)]}")
        seen, time = [], _time_of(dataset)
        for variable in [dataset[name] for name in names] if any(is_known) else _gridded_variables(dataset, time):
            require_memory(variable.size, f"The variable {variable.name}", "Cut out a region.")
            is_seen = variable.notnull().any([time] if time in variable.dims else []).assign_attrs(variable.attrs)
            seen.append(with_statics(is_seen, dataset, time))
        if not seen:  # there is only a mask, or only the axes
            masks = (own.dims for name, own in dataset.variables.items() if is_mask(name))
            axes = [name for name in next(masks, dataset.indexes or dataset.dims) if name != time]
            blank = xr.DataArray(np.ones([dataset.sizes[name] for name in axes], bool), dims=axes, name="value")
            blank = blank.assign_coords({name: dataset[name] for name in axes if name in dataset.coords})
            seen = [with_statics(blank, dataset, time)]
            return cls._of(seen, periodic, has_values=False)._with_fields(names or ["value"])
        grid = cls._of(seen, periodic)
        return grid._with_fields(names) if names and not any(is_known) else grid

    @classmethod
    def _of(
        cls, seen: Sequence["xr.DataArray"], periodic: Any, by_mask: bool = True, has_values: bool = True
    ) -> "Grid":
        """Return the grid of variables without their time, which are true where they ever have a value."""
        fields = as_fields(seen)
        first, is_seen = next(iter(fields.values())), np.any([field.to_numpy() for field in fields.values()], 0)
        axes, sphere = {str(name): first[name].to_numpy() for name in first.dims}, sphere_of(first)
        if sphere:
            axes[sphere[1]] = np.unwrap(axes[sphere[1]].astype(float), period=360)
        mask = inside(first, is_seen if has_values else None) if by_mask else is_seen
        grid = cls(axes, list(fields), mask=mask, periodic=periodic, sphere=sphere)
        layouts = {name: Layout.of(field, None, [None] * field.size) for name, field in fields.items()}
        grid._attributes = {name: dict(layout.points.attrs) for name, layout in layouts.items()}
        grid._source = str(next(iter(layouts.values())))
        return grid

    def _with_fields(self, names: Sequence[str]) -> "Grid":
        if len(set(names)) < len(names):
            raise ValueError("a grid needs a different name for each field")
        other = copy.copy(self)
        other.fields, other.size = list(names), self.cells * len(names)
        return other

    def _template(self) -> "xr.DataArray":
        """Return an array of the grid's shape with its coordinates, as they came or else as CF wants them."""
        import xarray as xr

        if self._source is not None:
            return Layout.parsed(self._source).points
        kinds = zip(self.sphere or (), ("latitude", "longitude"), ("north", "east"), strict=False)
        attrs = {name: {"standard_name": kind, "units": f"degrees_{direction}"} for name, kind, direction in kinds}
        return xr.DataArray(
            self.mask, {name: (name, own, attrs.get(name)) for name, own in self.axes.items()}, list(self.axes)
        )

    def _names(self) -> list[str]:
        """Return a name for each variable of the state, such as "sst_36.5_-4.25"."""
        texts = [np.array([f"_{value:.7g}" for value in own], object) for own in self.axes.values()]
        cells = reduce(np.add, (own[index] for own, index in zip(texts, self.mask.nonzero(), strict=True)))
        return distinct(field + cell for field in self.fields for cell in cells)

    def _layouts(self, names: Sequence[str]) -> list[Layout]:
        """Return where the variables of the state, which have these names, lie in each field."""
        template, layouts = self._template(), []
        for k, field in enumerate(self.fields):
            points = np.full(self.shape, None, object)
            points[self.mask] = names[k * self.cells : (k + 1) * self.cells]
            variable = template.copy(data=points).rename(field)
            variable.attrs = dict(self._attributes.get(field, {}))
            layouts.append(Layout(variable))
        return layouts

    def pack(self, fields: Any) -> Tensor:
        """Turn fields of shape (..., fields, *shape) into states of shape (..., n)."""
        fields = torch.as_tensor(fields)
        if fields.shape[-1 - len(self.shape) :] != (wanted := (len(self.fields), *self.shape)):
            raise ValueError(f"the fields have shape {tuple(fields.shape)}, which must end with {wanted}")
        return fields.flatten(-len(self.shape)).index_select(-1, self._inside.to(fields.device)).flatten(-2)

    def unpack(self, states: Tensor, fill: float = math.nan) -> Tensor:
        """Turn states of shape (..., n) into fields of shape (..., fields, *shape), with `fill` outside the mask."""
        values = states.unflatten(-1, (len(self.fields), self.cells))
        fields = values.new_full((*values.shape[:-1], self.mask.size), fill)
        return fields.index_copy(-1, self._inside.to(states.device), values).unflatten(-1, self.shape)

    @property
    def _inside(self) -> Tensor:
        return torch.from_numpy(np.flatnonzero(self.mask))

    def step(self, name: str) -> float | None:
        """Return the step of an axis in its own unit, or None if it is uneven or has a single point."""
        values = self.axes[name]
        step = float(values[-1] - values[0]) / max(len(values) - 1, 1)
        is_even = step and np.abs(values - values[0] - step * np.arange(len(values))).max() <= ROUNDING * abs(step)
        return step if is_even else None

    def _steps_around(self, name: str) -> int | None:
        """Return the whole number of steps after which an axis meets itself, if there is one."""
        count = self.periods.get(name, 0) / abs(self.step(name) or math.inf)
        return round(count) if count and abs(count - round(count)) <= 2 * ROUNDING else None

    def _spacings(self) -> list[float]:
        """Return each axis's usual distance between neighbours. One with a single point takes the others' least."""
        spacings = {name: np.median(np.abs(np.diff(values))) for name, values in self.axes.items() if len(values) > 1}
        if self.sphere:
            shrinking = {self.sphere[1]: max(np.cos(np.radians(self.axes[self.sphere[0]])).mean(), 0.01)}
            spacings = {name: EARTH_RADIUS * np.radians(own) * shrinking.get(name, 1) for name, own in spacings.items()}
        return [float(spacings.get(name, min(spacings.values(), default=1.0))) for name in self.axes]

    def _places(self) -> tuple[np.ndarray, list[float] | None]:
        """Return Cartesian coordinates for each variable of the state, and their periods."""
        places = {
            name: values[index] for (name, values), index in zip(self.axes.items(), self.mask.nonzero(), strict=True)
        }
        if self.sphere:
            latitude, longitude = (np.radians(places[name]) for name in self.sphere)
            unit = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
            return np.tile(EARTH_RADIUS * np.stack(unit, -1), (len(self.fields), 1)), None
        # An open axis gets a period so long that nothing reaches around it.
        far = 10.0 * sum(np.ptp(values) for values in self.axes.values())
        periods = [self.periods.get(name, far) for name in self.axes] if self.periods else None
        return np.tile(np.stack([*places.values()], -1), (len(self.fields), 1)), periods

    def _separation(self, first: Any, second: Any, lengths: Tensor) -> tuple[Tensor, Any]:
        """Return the squared distances between cells in units of the lengths, and a factor for a kernel of them.

        Every kernel is then positive semi-definite. For that, a periodic axis is bent into a circle. The factor is 1,
        except on the sphere with a length for each axis, where it is that of Paciorek and Schervish (2006).

        Args:
            first, second: the cells' indices along each axis, all with equally many dimensions. Along an even axis
                other than the latitude they may be fractions, and may lie beyond its end.
            lengths: of shape (..., 1) or (..., axes). These leading dimensions lead the result too.
        """
        pairs = dict(zip(self.axes, zip(first, second, strict=True), strict=True))
        squares = {name: self._apart(name, i, j, lengths).square() for name, (i, j) in pairs.items()}
        factor: Any = 1.0
        if self.sphere:
            north, east = self.sphere
            i, j = (torch.from_numpy(self.axes[north]).to(lengths).deg2rad()[index] for index in pairs[north])
            if lengths.shape[-1] > 1:
                factor = 2 * i.cos() * j.cos() / (i.cos().square() + j.cos().square())
            squares[north] = (2 * EARTH_RADIUS * ((i - j) / 2).sin()).square()
            squares[east] = squares[east] * math.radians(EARTH_RADIUS) ** 2 * i.cos() * j.cos() * factor
        scales = lengths.expand(*lengths.shape[:-1], len(squares)).movedim(-1, 0)[(..., *[None] * first[0].ndim)]
        return reduce(torch.add, (own / scale**2 for own, scale in zip(squares.values(), scales, strict=True))), factor

    def _apart(self, name: str, first: Tensor, second: Tensor, like: Tensor) -> Tensor:
        """Return the difference of two coordinates, or on a periodic axis the chord between them."""
        step, period = self.step(name), self.periods.get(name)
        if around := self._steps_around(name):
            step = self.periods[name] / around
        values = torch.from_numpy(self.axes[name]).to(like)
        difference = values[first] - values[second] if step is None else (first - second).to(like) * step
        return difference if period is None else period / math.pi * (math.pi / period * difference).sin()

    def __repr__(self) -> str:
        sides = " × ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return f"Grid({', '.join(self.fields)} on {self.cells:,} cells of {sides})"


def _opened(path: Any) -> "xr.Dataset":
    import xarray as xr

    try:  # an absolute path, so that the library never takes it for an address
        return xr.open_dataset(Path(path).resolve(strict=True), engine="netcdf4", decode_times=False)
    except FileNotFoundError:
        raise
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(f"{path} cannot be read as NetCDF: {str(error).splitlines()[0]}") from None


def _time_of(dataset: "xr.Dataset") -> Any:
    """Return the dimension that is the time, or None."""

    def is_time(name: Any) -> bool:
        own = dataset[name]
        is_dated = own.dtype.kind in "mM" or " since " in str(own.attrs.get("units")) or own.attrs.get("axis") == "T"
        return is_dated or bool(re.fullmatch(r"t|.*time.*|date|day|month|year|cycle|step", str(name), re.IGNORECASE))

    return max(filter(is_time, dataset.dims), key=dataset.sizes.__getitem__, default=None)


def _gridded_variables(dataset: "xr.Dataset", time: Any) -> list["xr.DataArray"]:
    """Return the gridded variables, other than masks, flags and bounds."""
    bounds = {own.attrs.get("bounds") for own in dataset.variables.values()}
    variables = [
        own
        for name, own in dataset.data_vars.items()
        if own.dtype.kind in "fiu" and set(own.dims) - {time} and name not in bounds and not is_mask(name)
        if not own.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"}
    ]
    variables = [own for own in variables if time in own.dims] or variables
    is_gridded = [is_spatial(own.isel({time: 0}, missing_dims="ignore")) for own in variables]
    return list(itertools.compress(variables, is_gridded)) or variables


def _as_axis(name: str, given: Any) -> np.ndarray:
    values = as_finite(given, f"the axis '{name}'").cpu().numpy().copy()
    if name.casefold() in LONGITUDES and values.ndim == 1:
        values = np.unwrap(values, period=360)  # across the date line
    if values.ndim != 1 or not len(values) or not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
        raise ValueError(f"the axis '{name}' must be a flat list of coordinates that rise or fall steadily")
    return values


def _sphere_among(names: Collection[str]) -> tuple[str, str] | None:
    north, east = ([name for name in names if name.casefold() in known] for known in (LATITUDES, LONGITUDES))
    return (north[0], east[0]) if north and east else None
