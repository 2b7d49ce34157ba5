"""Gridded variables as xarray and CF NetCDF hold them: which axes they have, and how their points become columns."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "long", "longitude")
# Other attributes, such as a valid range, need not hold for what is computed from the variable.
KEPT_ATTRIBUTES = ("units", "long_name", "standard_name", "grid_mapping")
_OF_SPACE = ("x", "y", "z", "depth", "height", "altitude", "level", *LATITUDES, *LONGITUDES)


def is_mask(name: Any) -> bool:
    return bool(re.search(r"mask|^(lsm|land|sea|ocean|wet)$", str(name), re.IGNORECASE))


def with_statics(variable: "xr.DataArray", dataset: "xr.Dataset", time: Any) -> "xr.DataArray":
    """Return a variable with its dataset's masks and its grid mapping among its coordinates."""
    space, mapping = set(variable.dims) - {time}, variable.attrs.get("grid_mapping")
    statics = {
        name: own.variable
        for name, own in dataset.data_vars.items()
        if (is_mask(name) and set(own.dims) == space) or (name == mapping and not own.dims)
    }
    return variable.assign_coords({name: own for name, own in statics.items() if name != variable.name})


class Layout:
    """Where the points of a many-dimensional variable lie, and the column that each is. `str` of it is JSON.

    `points` has the variable's name, attributes and coordinates, without its time. Its values are the columns' names.
    """

    def __init__(self, points: "xr.DataArray", time_axis: int = 0) -> None:
        self.points, self.time_axis = points, time_axis

    @classmethod
    def of(cls, variable: "xr.DataArray", time: Any, columns: Sequence[Any]) -> "Layout":
        """Describe a variable, whose points have these columns, with the last axis running fastest."""
        import xarray as xr

        sizes = {name: size for name, size in variable.sizes.items() if name != time}
        coordinates = {name: own.variable for name, own in variable.coords.items() if time not in own.dims}
        attrs = {name: variable.attrs[name] for name in KEPT_ATTRIBUTES if name in variable.attrs}
        if attrs.get("grid_mapping") not in coordinates:
            attrs.pop("grid_mapping", None)
        names = np.array(columns, object).reshape(*sizes.values())
        points = xr.DataArray(names, coordinates, list(sizes), variable.name, attrs)
        return cls(points, variable.dims.index(time) if time in variable.dims else 0)

    @classmethod
    def parsed(cls, text: str) -> "Layout":
        import xarray as xr

        stored = json.loads(text)
        coordinates = {
            name: (own["dims"], np.array(own["data"], own["dtype"]), own["attrs"])
            for name, own in stored["coordinates"].items()
        }
        names = np.array(stored["columns"], object)
        return cls(
            xr.DataArray(names, coordinates, stored["dims"], stored["name"], stored["attrs"]), stored["time_axis"]
        )

    def __str__(self) -> str:
        points = self.points
        coordinates = {
            str(name): {"dims": own.dims, "data": own.to_numpy(), "attrs": own.attrs, "dtype": own.dtype.str}
            for name, own in points.coords.items()
        }
        stored = {"name": str(points.name), "dims": points.dims, "attrs": points.attrs, "time_axis": self.time_axis}
        stored |= {"coordinates": coordinates, "columns": points.to_numpy()}
        return json.dumps(stored, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        """Return the layout with other names for its columns. Points whose column is not listed have none."""
        new = np.array([names.get(name) for name in self.points.to_numpy().flat], object)
        return Layout(self.points.copy(data=new.reshape(self.points.shape)), self.time_axis)

    def places(self, columns: Sequence[str]) -> np.ndarray:
        """Return where each point's column is among these, or -1, in the shape of the points."""
        place = {name: k for k, name in enumerate(columns)}
        return np.array([place.get(name, -1) for name in self.points.to_numpy().flat], int).reshape(self.points.shape)

    def variable(self, values: np.ndarray, places: np.ndarray, leading: Sequence[Any]) -> "xr.DataArray":
        """Lay out values of shape (*leading, columns), where time leads last. Points without a column are NaN."""
        import xarray as xr

        points, axis = self.points, self.time_axis
        field = values[..., places]
        field[..., places < 0] = np.nan
        variable = xr.DataArray(field, points.coords, [*leading, *points.dims], attrs=points.attrs)
        return variable.transpose(*leading[:-1], *points.dims[:axis], *leading[-1:], *points.dims[axis:])


def static_names(dataset: "xr.Dataset") -> list[Any]:
    """Return the masks and grid mappings, which `with_statics` makes coordinates."""
    mappings = {own.attrs.get("grid_mapping") for own in dataset.data_vars.values()}
    others = (name for name in dataset.variables if name not in dataset.dims)
    return [name for name in others if is_mask(name) or name in mappings]


def sphere_of(points: "xr.DataArray") -> tuple[str, str] | None:
    """Return the dimensions that are the latitude and the longitude, by their CF attributes or their names."""

    def find(kind: str, direction: str, names: Sequence[str]) -> list[str]:
        return [
            str(name)
            for name in points.indexes
            if re.fullmatch(rf"degrees?[ _]?({direction}|{direction[0]})", str(points[name].attrs.get("units")).lower())
            or points[name].attrs.get("standard_name") in (kind, f"grid_{kind}")
            or str(name).casefold() in names
        ]

    north, east = find("latitude", "north", LATITUDES), find("longitude", "east", LONGITUDES)
    return (north[0], east[0]) if north and east else None


def is_spatial(points: "xr.DataArray") -> bool:
    """Tell a field from a list, such as one of stations: it has two long axes, or one that is plainly of space."""
    long = [name for name, size in points.sizes.items() if size > 1]
    for name in long:
        if points[name].dtype.kind not in "fiu":
            return False
        steps = np.diff(np.unwrap(points[name].to_numpy().astype(float), period=360 if _wraps(points, name) else 1e300))
        if not ((steps > 0).all() or (steps < 0).all()):
            return False
    return len(long) > 1 or any(str(name).casefold() in _OF_SPACE or "axis" in points[name].attrs for name in long)


def _wraps(points: "xr.DataArray", name: Any) -> bool:
    return name in (sphere_of(points) or ())[1:] or str(name).casefold() in LONGITUDES


def as_fields(variables: Sequence["xr.DataArray"]) -> dict[str, "xr.DataArray"]:
    """Return variables that have no time as fields on the same axes. On the sphere, each level is a field."""
    fields = {}
    for variable in variables:
        sphere = sphere_of(variable)
        lone = [name for name, size in variable.sizes.items() if size == 1 and name not in (sphere or ())]
        variable = variable.squeeze(lone) if len(lone) < variable.ndim else variable
        levels = [name for name in variable.dims if sphere and name not in sphere]
        for index in np.ndindex(*(variable.sizes[name] for name in levels)):
            field = variable.isel(dict(zip(levels, index, strict=True)))
            numbers = (
                field[name].to_numpy()[()] if name in field.coords else k for name, k in zip(levels, index, strict=True)
            )
            fields["_".join(map(str, [variable.name, *numbers]))] = field
    (name, first), *others = fields.items()
    for other, field in others:
        if set(field.dims) != set(first.dims):
            axes = [", ".join(map(str, own.dims)) for own in (first, field)]
            raise ValueError(f"{name} lies on {axes[0]}, but {other} on {axes[1]}. Choose variables on one grid")
    return {name: field.transpose(*first.dims) for name, field in fields.items()}


def inside(field: "xr.DataArray", is_seen: np.ndarray | None) -> np.ndarray:
    """Return the cells that a mask among the field's coordinates keeps, or else those that ever have a value.

    Masks differ in whether 1 is the sea or the land, so the values show which is meant.
    """
    masks = (own for name, own in field.coords.items() if is_mask(name) and set(own.dims) == set(field.dims))
    if (mask := next((own for own in masks if own.dtype.kind in "fiub"), None)) is None:
        return np.ones(field.shape, bool) if is_seen is None else is_seen
    values, name = np.nan_to_num(mask.transpose(*field.dims).to_numpy().astype(float)), str(mask.name).lower()
    is_of_land = bool(re.search("land|lsm", name))
    if is_seen is None:
        return values < 0.5 if is_of_land else values != 0
    kinds, kind = np.unique(values, return_inverse=True)
    if len(kinds) > 16:  # shares of land, which say nothing of where the values are
        return is_seen
    shares = np.bincount(kind.ravel(), is_seen.ravel()) / np.bincount(kind.ravel())
    is_kept = shares > 0.75 * shares.max()
    if is_kept.all() and len(kinds) > 1 and not is_of_land:  # the file has values, such as zeros, outside its mask too
        is_kept = kinds != 0
    return is_kept[kind].reshape(field.shape)
