"""pandas and xarray objects as tables."""

import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._gridded import Layout, is_spatial, with_statics
from torch_oem._names import distinct, option
from torch_oem.io.table import InputError, Table, check_limit
from torch_oem.io.times import is_named

MAX_VALUES, MAX_VARIABLES = 250_000_000, 1_000_000


def _cells(column: pd.Series | pd.Index) -> np.ndarray:
    """Return numbers and times in NumPy's types, with zoned times in UTC, and anything else as text."""
    index = pd.Index(column.astype("f4") if column.dtype == "f2" else column)
    if isinstance(index := index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    if index.dtype.kind in "fiubm":
        return index.to_numpy() if isinstance(index.dtype, np.dtype) else index.to_numpy(float, na_value=np.nan)
    if len(index) and hasattr(index[0], "calendar"):  # a climate model's years may have 360 or always 365 days
        elapsed = np.array([time - type(time)(1970, 1, 1, calendar=time.calendar) for time in index], "m8[us]")
        if (np.abs(np.diff(elapsed)) < np.timedelta64(28, "D")).any():
            return elapsed
        return np.array([f"{time.year:04}-{time.month:02}-{min(time.day, 28):02}" for time in index], "M8[us]")
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in index)
    return np.array([text.replace("\0", "").strip() for text in texts], object)


def frame_table(data: pd.DataFrame | pd.Series) -> Table:
    """Turn a DataFrame or a Series into a table. Its index comes first, unless it only counts the rows."""
    frame = data.to_frame("value" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    counts_rows = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    levels = [] if counts_rows else [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    given = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    names = distinct(given + ["index" if level.name is None else str(level.name) for level in levels])
    alike = len(types := set(frame.dtypes)) == 1 and types <= {np.dtype("f4"), np.dtype("f8")}  # as in a large grid
    cells = [*(frame.to_numpy().T if alike else (_cells(column) for _, column in frame.items())), *map(_cells, levels)]
    labels, units = dict.fromkeys(names[len(given) :], "labels"), frame.attrs.get("units")
    units = {str(name): str(unit) for name, unit in units.items()} if isinstance(units, dict) else {}
    unnamed = frozenset(name for name, level in zip(labels, levels, strict=True) if level.name is None)
    zone = next((part.tz for part in [*levels, *frame.dtypes] if getattr(part, "tz", None)), None)
    columns = dict(zip(names, cells, strict=True))
    return Table(columns, np.arange(1, len(frame) + 1), units=units, roles=labels, unnamed=unnamed, zone=zone)


def xarray_table(data: Any, options: dict[str, Any], limit: int = MAX_VALUES, load: Any = lambda one: one) -> Table:
    """Lay a Dataset or DataArray out along its time, with a column for each point of each variable."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name="value" if data.name is None else data.name)

    def likeness_to_time(dimension: Any) -> tuple[bool, ...]:
        lying = {str(name): value.dtype.kind for name, value in dataset.variables.items() if value.dims == (dimension,)}
        chosen = re.split("[:,]", options["time"] or "")[0] in lying
        return chosen, dataset.sizes[dimension] > 1, "M" in lying.values(), any(map(is_named, [str(dimension), *lying]))

    if not (dimensions := [dimension for variable in dataset.data_vars.values() for dimension in variable.dims]):
        raise InputError("The dataset has no variable that changes in time.")
    times = dataset.sizes[along := max(dict.fromkeys(dimensions), key=likeness_to_time)]
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    variables = {str(name): v for name, v in dataset.data_vars.items() if name not in bounds and along in v.dims}
    # Grids that were not asked for stay on the disk.
    needed = [*options["columns"], *options["inputs"], *(options["sd"] or {}).values()]
    asked = " ".join(map(str, needed if options["columns"] else variables)).casefold()
    variables = {name: v for name, v in variables.items() if v.size == times or f" {name.casefold()}" in f" {asked}"}
    size, fix = (
        sum(v.size for v in variables.values()),
        f"Choose variables with {option('columns')}, or cut out a region.",
    )
    check_limit(size, "values", limit, fix)
    check_limit(size // max(times, 1), "values for each time", MAX_VARIABLES, fix)
    labels = {str(name): value.to_index() for name, value in dataset.coords.items() if value.dims == (along,)}
    table = frame_table(pd.DataFrame(labels, pd.RangeIndex(times)))
    table.roles.update(dict.fromkeys(columns := table.columns, "labels"))
    for name, variable in variables.items():
        variable = load(variable).transpose(along, ...)
        axes = [_cells(variable[dim].to_index()) for dim in variable.dims[1:] if variable.sizes[dim] != 1]
        names = ["_".join(map(str, (name, *point))) for point in product(*axes)]
        table.groups[name] = names = distinct([*(columns if columns.keys() & names else []), *names])[-len(names) :]
        values = variable.to_numpy().reshape(times, len(names)).T
        if variable.ndim > 1:
            layout = Layout.of(with_statics(variables[name], dataset, along), along, names)
            table.grids[name] = str(layout)
            table.cells.update(dict.fromkeys(names if is_spatial(layout.points) and variable.count() else (), name))
        cells = values if values.dtype.kind in "fiubmM" else map(_cells, map(pd.Index, values))
        columns |= zip(names, cells, strict=True)
        table.units.update(dict.fromkeys(names if "units" in variable.attrs else [], str(variable.attrs.get("units"))))
        is_changing_mask = table.cells.keys() & names[:1] and re.search("mask|^lsm$", name, re.IGNORECASE)
        if is_changing_mask or variable.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"}:
            table.roles.update(dict.fromkeys(names, "flags"))
    return table
