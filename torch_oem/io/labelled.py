"""pandas and xarray objects as tables."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import distinct
from torch_oem.io.table import Table
from torch_oem.io.times import is_time_name

MAX_VALUES, MAX_VARIABLES = 250_000_000, 1_000_000


def check_size(values: int, fix: str, limit: int = MAX_VALUES) -> None:
    """Refuse an array before it is loaded if it is too large to be held several times over."""
    if values > limit:
        raise ValueError(f"The data hold {values:,} values, above the limit of {limit:,}. {fix}")


def _cells(column: pd.Series | pd.Index) -> np.ndarray:
    """Return numbers and times in NumPy's types, with zoned times in UTC, and anything else as text."""
    index = pd.Index(column.astype("f4") if column.dtype == "f2" else column)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    if index.dtype.kind in "fiubm":
        return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.to_numpy(float, na_value=np.nan)
    if len(index) and hasattr(index[0], "calendar"):
        return _model_calendar(index)
    return np.array([cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in index], object)


def _model_calendar(times: pd.Index) -> np.ndarray:
    """Convert a climate model's dates, whose years may have 360 or always 365 days."""
    elapsed = np.array([time - type(times[0])(1970, 1, 1, calendar=time.calendar) for time in times], "m8[us]")
    if (np.abs(np.diff(elapsed)) >= np.timedelta64(28, "D")).all():
        return np.array([f"{time.year:04}-{time.month:02}-{min(time.day, 28):02}" for time in times], "M8[us]")
    return elapsed


def frame_table(data: pd.DataFrame | pd.Series) -> Table:
    """Turn a DataFrame or a Series into a table. Its index comes first, unless it only counts the rows."""
    frame = data.to_frame("value" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    counts_rows = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    levels = [] if counts_rows else [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [column for _, column in frame.items()]
    given = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    names = distinct(given + ["index" if level.name is None else str(level.name) for level in levels])
    labels = tuple(names[len(given) :])
    zones = (part.dtype.tz for part in [*levels, *columns] if isinstance(part.dtype, pd.DatetimeTZDtype))
    units = frame.attrs.get("units")
    return Table(
        dict(zip(names, map(_cells, [*columns, *levels]), strict=True)),
        np.arange(1, len(frame) + 1),
        units={str(name): str(unit) for name, unit in units.items()} if isinstance(units, dict) else {},
        roles=dict.fromkeys(labels, "labels"),
        unnamed=frozenset(name for name, level in zip(labels, levels, strict=True) if level.name is None),
        zone=next(zones, None),
    )


def array_table(array: np.ndarray) -> Table:
    """Turn an array with one row per time into a table."""
    if array.ndim not in (1, 2) or not (array.dtype.kind in "fiu" or (array.dtype.names and array.ndim == 1)):
        raise ValueError(
            f"The array is {array.dtype} of shape {array.shape}. Save real numbers of shape (times, variables)."
        )
    check_size(array.size, "Split the record.")
    check_size(array[:1].size, "That is for one time. Put time along the first axis.", MAX_VARIABLES)
    columns = [array[name] for name in array.dtype.names] if array.dtype.names else np.atleast_2d(array.T)
    names = array.dtype.names or distinct([""] * len(columns))
    cells = (np.array(c) if c.dtype.kind in "fiumM" else c.astype(str).astype(object) for c in columns)
    return Table(dict(zip(names, cells, strict=True)), np.arange(1, len(array) + 1))


def xarray_table(
    data: Any, options: dict[str, Any], limit: int = MAX_VALUES, load: Callable[[str], np.ndarray] | None = None
) -> Table:
    """Lay a Dataset or DataArray out along its time, with a column for each point of each variable."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name="value" if data.name is None else data.name)
    along = _time_dimension(dataset, options["time"])
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    variables = {str(name): dataset[name] for name in dataset.data_vars if name not in bounds}
    variables = {name: variable for name, variable in variables.items() if along in variable.dims}
    if options["columns"]:  # grids that were not asked for stay on the disk
        asked = [str(name).casefold() for name in options["columns"] + options["inputs"]]
        small = {name for name, variable in variables.items() if variable.size == dataset.sizes[along]}
        variables = {n: v for n, v in variables.items() if n in small or any(a.startswith(n.casefold()) for a in asked)}
    size, fix = sum(v.size for v in variables.values()), "Choose variables with --columns, or cut out a region."
    check_size(size, fix, limit)
    check_size(size // max(dataset.sizes[along], 1), f"That is for one time. {fix}", MAX_VARIABLES)

    coordinates = {str(name): value for name, value in dataset.coords.items() if value.dims == (along,)}
    table = frame_table(pd.DataFrame({name: value.to_index() for name, value in coordinates.items()}))
    columns, groups = dict(table.columns), {}
    units, roles = dict[str, str](), dict.fromkeys(coordinates, "labels")
    for name, variable in variables.items():
        variable = (variable.copy(data=load(name)) if load else variable).transpose(along, ...)
        axes = [_cells(variable[dim].to_index()) for dim in variable.dims[1:] if variable.sizes[dim] != 1]
        groups[name] = ["_".join(map(str, (name, *point))) for point in product(*axes)]
        if len(set(groups[name])) < len(groups[name]) or not columns.keys().isdisjoint(groups[name]):
            groups[name] = distinct([*columns, *groups[name]])[len(columns) :]
        values = variable.to_numpy().reshape(dataset.sizes[along], len(groups[name])).T
        cells = values if values.dtype.kind in "fiubmM" else [_cells(pd.Index(column, object)) for column in values]
        columns |= zip(groups[name], cells, strict=True)
        if "units" in variable.attrs:
            units |= dict.fromkeys(groups[name], str(variable.attrs["units"]))
        if variable.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"}:
            roles |= dict.fromkeys(groups[name], "flags")
    rows = np.arange(1, dataset.sizes[along] + 1)
    return replace(table, columns=columns, rows=rows, units=units, groups=groups, roles=roles)


def _time_dimension(dataset: Any, time: str | None) -> Any:
    def rank(dimension: Any) -> tuple[bool, ...]:
        lying = {str(name): value for name, value in dataset.variables.items() if value.dims == (dimension,)}
        chosen = (time or "").partition(":")[0].partition(",")[0] in lying
        dated = any(value.dtype.kind == "M" for value in lying.values())
        return chosen, dataset.sizes[dimension] > 1, dated, any(map(is_time_name, [str(dimension), *lying]))

    dimensions = [dimension for variable in dataset.data_vars.values() for dimension in variable.dims]
    if not dimensions:
        raise ValueError("The dataset has no variable that changes in time.")
    return max(dict.fromkeys(dimensions), key=rank)
