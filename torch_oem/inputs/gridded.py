"""Gridded data on a model's grid: matched by coordinate, whatever the order and direction of their axes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from torch_oem._gridded import Layout, as_fields, is_mask, is_spatial, sphere_of
from torch_oem._names import are_made_up, counted, listed
from torch_oem.grid import ROUNDING, Grid
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel

if TYPE_CHECKING:
    import xarray as xr

    from torch_oem.io import Record


def grid_of(
    record: "Record | Labels", size: int | None = None, periodic: Any = (), insists: bool = False
) -> Grid | None:
    """Return the grid that all of a record's columns lie on, or None if there is none, or none of this size.

    Args:
        insists: take any axes for those of space, leave other columns out, and say why if there is no grid.
    """
    layouts = [layout for layout in _layouts(record) if insists or is_spatial(layout.points)]
    seen = [layout.points.copy(data=layout.places(record.columns) >= 0) for layout in layouts]
    if not seen or not (insists or sum(int(own.sum()) for own in seen) == len(record.columns)):
        return None
    try:
        grids = (Grid._of(seen, periodic, by_mask=by_mask) for by_mask in (True, False))
        return next((grid for grid in grids if size in (None, grid.size)), None)
    except ValueError:
        if insists or periodic:
            raise
        return None


def has_fields(record: "Record") -> bool:
    return any(is_spatial(layout.points) for layout in _layouts(record))


def adopt(model: StateSpaceModel, grid: Grid) -> None:
    """Give a model the grid of its columns, in place. The state lies on it too, if it has variables for each column."""
    model._column_grid = grid
    if model.grid is None and not hasattr(model.dynamics, "grid"):
        if model._state_suffixes:
            model.grid = grid._with_fields(
                [field + suffix for suffix in model._state_suffixes for field in grid.fields]
            )
        elif isinstance(model.observation, nn.Identity):
            model.grid = grid


def take_grid(model: StateSpaceModel, data: "Record | Labels") -> Grid | None:
    """Return the grid of the model's columns. A model that has neither one nor their names takes the data's."""
    grid = model._column_grid or (model.grid if isinstance(model.observation, nn.Identity) else None)
    if grid is None and model.columns is None and (grid := grid_of(data, model.R.size)):
        adopt(model, grid)
    return grid


def on_grid(model: StateSpaceModel, record: "Record") -> "Record":
    """Return a gridded record with a column for each cell of the model, in the model's order."""
    if not record.grids:
        return record
    if (grid := take_grid(model, record)) is None:
        return record
    layouts = _layouts(record, even_empty=True)
    fields = _own_fields(grid, layouts)
    own = [name for field in fields for name in _aligned(field, grid)[grid.mask]]
    names, place = model.columns or own, {name: k for k, name in enumerate(record.columns)}
    if record.columns == own == names:
        return record
    values = np.c_[record.values, np.full(len(record.values), np.nan)][:, [place.get(name, -1) for name in own]]
    renaming, units = dict(zip(own, names, strict=True)), [str(field.attrs.get("units", "")) for field in fields]
    return replace(
        record,
        values=values,
        columns=names,
        units={name: units[k // grid.cells] for k, name in enumerate(names) if units[k // grid.cells]},
        sd={renaming[name]: column for name, column in record.sd.items() if name in renaming},
        grids={str(layout.points.name): str(layout.renamed(renaming)) for layout in layouts},
        warnings=[*record.warnings, *_left_out(record, fields, renaming)],
    )


def _layouts(record: "Record | Labels", even_empty: bool = False) -> list[Layout]:
    layouts = map(Layout.parsed, record.grids.values())
    return [layout for layout in layouts if even_empty or (layout.places(record.columns) >= 0).any()]


def _own_fields(grid: Grid, layouts: list[Layout]) -> list["xr.DataArray"]:
    """Return the columns' names at the points of each of the grid's fields."""
    found = {name: field for layout in layouts for name, field in as_fields([layout.points]).items()}
    if len(found) == len(grid.fields) == 1 and (are_made_up(grid.fields) or are_made_up(list(found))):
        return list(found.values())
    if lacking := [name for name in grid.fields if name not in found]:
        raise ValueError(f"the model has the field {listed(lacking)}, but the data have only {listed(found)}")
    return [found[name].rename(name) for name in grid.fields]


def _aligned(field: "xr.DataArray", grid: Grid) -> np.ndarray:
    """Return a field's values in the order of the grid's axes and coordinates."""
    theirs = dict(zip(grid.sphere or (), sphere_of(field) or (), strict=False))
    dims = [theirs.get(name, name) for name in grid.axes]
    field = field.squeeze([name for name, size in field.sizes.items() if size == 1 and name not in dims])
    field = field.expand_dims([name for name in dims if name not in field.dims and name in field.coords])
    if set(dims) != set(field.dims):
        raise ValueError(
            f"{field.name} has the axes {listed(map(str, field.dims))}, but the model's are {listed(grid.axes)}"
        )
    places = {own: _places(grid, name, field[own].to_numpy(), own) for name, own in zip(grid.axes, dims, strict=True)}
    field = field.isel(places).transpose(*dims)
    # A curvilinear grid's axes only count its cells, so its other coordinates must agree as they are.
    for name, known in grid._template().coords.items():
        is_place = known.ndim > 1 and known.dtype.kind == "f" and not is_mask(name) and name in field.coords
        if is_place and not np.allclose(field[name].to_numpy(), known.to_numpy(), 1e-5, 1e-4, equal_nan=True):
            raise ValueError(f"the data's {name} differs from that of the model's grid")
    return field.to_numpy()


def _places(grid: Grid, name: str, given: np.ndarray, called: Any) -> np.ndarray:
    """Return where each coordinate of the grid's axis is among the given ones."""
    wanted, period = grid.axes[name], grid.periods.get(name)
    slack = ROUNDING * np.abs(np.diff(wanted)).min() if len(wanted) > 1 else 1e-5 * max(1, abs(wanted[0]))
    if given.dtype.kind in "fiu" and len(given) == len(wanted):
        low = wanted.min() - slack
        turned = given if period is None or np.ptp(wanted) > period - slack else (given - low) % period + low
        places = turned.argsort()[wanted.argsort().argsort()]
        if np.abs(turned[places] - wanted).max() <= slack:
            return places
    spans = [f"{counted(len(own), 'point')} from {own[0]!s:.9} to {own[-1]!s:.9}" for own in (given, wanted)]
    raise ValueError(f"the data are on another grid: their {called} has {spans[0]}, and the model's has {spans[1]}")


def _left_out(record: "Record", fields: list["xr.DataArray"], kept: dict[str, str]) -> list[str]:
    """Say which columns with values have no place in the model."""
    cells = {name for field in fields for name in field.to_numpy().flat}
    others = [name for name in record.columns if name not in kept]
    said = []
    if outside := [name for name in others if name in cells]:
        said += [
            f"{counted(len(outside), 'cell')} outside the mask had values, which were left out: {listed(outside, 3)}."
        ]
    if rest := [name for name in others if name not in cells]:
        said += [f"Columns that are not of the model's fields were left out: {listed(rest, 3)}."]
    return said
