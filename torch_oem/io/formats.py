"""Every format as tables: files, which are known by their first bytes, and pandas and xarray objects."""

import gzip
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, time
from importlib import import_module
from itertools import product
from mmap import ACCESS_READ, mmap
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import distinct
from torch_oem.io.cells import is_datum, unrounded
from torch_oem.io.grids import layout_of
from torch_oem.io.layout import SAMPLE_ROWS, Layout
from torch_oem.io.record import InputError, Table, check_limit, join, listed
from torch_oem.io.text import Source, text_tables
from torch_oem.io.times import is_named

MAX_VALUES, MAX_VARIABLES = 250_000_000, 1_000_000
MAX_UNPACKED_BYTES, MAX_EMPTY_ROWS, MAX_EMPTY_CELLS = 1_000_000_000, 10_000, 20_000_000


def file_tables(source: Source, options: dict[str, Any]) -> Callable[[], Iterable[Table]]:
    """Return what goes through a source: text in blocks, and any other format as one table."""
    if source.opening.startswith((b"\xd0\xcf\x11\xe0", b"MATLAB", b"%PDF", b"<!DOCTYPE", b"<html")):
        raise ValueError("This is an old Excel or MATLAB file, a PDF or a web page. Save its table as CSV or .xlsx.")
    formats = {rb"PK\x03\x04": _xlsx, rb"CDF[\1\2\5]|\x89HDF": _netcdf, rb"\x93NUMPY": _npy, rb"PAR1\x15": _parquet}
    for reader in (reader for opening, reader in formats.items() if re.match(opening, source.opening)):
        with _reading_as(reader.__name__[1:]), warnings.catch_warnings(action="ignore"):
            table = reader(source.whole(), options)
        return lambda: [table]
    return lambda: (_gzip if source.opening.startswith(b"\x1f\x8b") else text_tables)(source, options)


@contextmanager
def _reading_as(what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except ImportError as error:
        raise ValueError(f"Reading {what} files needs another package: pip install {error.name}") from None
    except InputError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"This file cannot be read as {what} ({cause}). It may be damaged or cut short.") from None


def _gzip(source: Source, options: dict[str, Any]) -> Iterator[Table]:
    with _reading_as("gzip"):
        yield from text_tables(Source(gzip.GzipFile(fileobj=source.whole())), options)


def _npy(stream: Any, options: dict[str, Any]) -> Table:
    frame = pd.DataFrame(array := np.load(stream, allow_pickle=False), copy=False)
    check_limit(frame.shape[1], "values for each time", MAX_VARIABLES, "Put time along the first axis.")
    return frame_table(frame if array.dtype.names else frame.set_axis([""] * frame.shape[1], axis=1))


def _parquet(stream: Any, options: dict[str, Any]) -> Table:
    size = import_module("pyarrow.parquet").read_metadata(stream)
    check_limit(size.num_rows * size.num_columns, "values", MAX_VALUES, "Split the record.")
    return frame_table(pd.read_parquet(stream))


def _xlsx(stream: Any, options: dict[str, Any]) -> Table:
    chosen, size = options["sheet"], sum(part.file_size for part in zipfile.ZipFile(stream).infolist())
    check_limit(size, "bytes when it is unpacked", MAX_UNPACKED_BYTES, "Save it as CSV.")
    book = {s.title: s for s in import_module("openpyxl").load_workbook(stream, True, data_only=True).worksheets}
    sheets = {t: _rows(s) for t, s in book.items() if (t == chosen if chosen else s.sheet_state == "visible")}
    sizes = {title: sum(any(map(is_datum, row)) for row in rows[:SAMPLE_ROWS]) for title, rows in sheets.items()}
    filled = [title for title, size in sizes.items() if size > min(max(sizes.values()) / 4, 9)]  # notes may hold a date
    if len(filled) > 1 or (chosen and not sheets):
        problem = f"There is no sheet {chosen!r}" if chosen else "Several sheets hold tables"
        raise InputError(f"{problem}. Choose one with --sheet: {listed(filled or book)}.")
    rows = sheets[filled[0]] if filled else []
    if not (layout := Layout(rows[:SAMPLE_ROWS], [False] * SAMPLE_ROWS)).body:
        raise InputError("No sheet has rows of numbers. If they are formulas, open the workbook and save it again.")
    return join(list(layout.tables(enumerate(rows[layout.start :], layout.start + 1), "row")))


def _rows(sheet: Any) -> list[list[str]]:
    """Return a sheet's rows as text, without notes far below the table and columns that are empty throughout."""
    sheet.reset_dimensions()  # some programs record a wrong size
    rows, last, room = dict[int, dict[int, Any]](), 0, MAX_EMPTY_CELLS
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = {column: value for column, value in enumerate(values) if value is not None}
        if cells and number - last <= MAX_EMPTY_ROWS:
            rows[last := number] = cells
        elif any(is_datum(str(cell)) for cell in cells.values()):
            raise InputError(f"Data row {number} comes after more than the limit of {MAX_EMPTY_ROWS:,} empty rows.")
        if (room := room + 20 * len(cells) - (len(values) or 10)) < 0:
            break
    columns = sorted({column for row in rows.values() for column in row})
    if room < max(0, last * len(columns) - 20 * sum(map(len, rows.values()))):
        raise InputError(f"Sheet {sheet.title!r} spans more than the limit of {MAX_EMPTY_CELLS:,} empty cells.")
    clocks = {column for row in rows.values() for column, cell in row.items() if isinstance(cell, time)}
    for cells, column, cell in ((row, *item) for row in rows.values() for item in row.items()):
        # Under a format such as h:mm, an elapsed time of a day or more comes as a date in 1900.
        text = str(cell - datetime(1899, 12, 31) if column in clocks and isinstance(cell, datetime) else cell).strip()
        # A true number must not be open to the reading of 1.234 as a thousand and more.
        cells[column] = text + "0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return [[rows.get(number, {}).get(column, "") for column in columns] for number in range(1, last + 1)]


def _netcdf(stream: Any, options: dict[str, Any]) -> Table:
    """Take the coordinates from xarray, and the values from netCDF4, which knows how they are masked."""
    netcdf, xarray = import_module("netCDF4"), import_module("xarray")
    data: Any = stream.read() if hasattr(stream, "getvalue") else mmap(stream.fileno(), 0, access=ACCESS_READ)
    # No compression packs more than about a thousand to one, so a file that declares more does not hold it.
    limit = min(MAX_VALUES, 1_000_000 + 2000 * len(data))
    # The library refuses to read past the end of memory, but reads a little ahead in a header. So a small file gets a
    # tail, and was cut short if its last values depend on what the tail holds.
    copies = [data[:] + 8192 * tail for tail in (b"\0", b"\1")] if data[:3] == b"CDF" and len(data) < 1e8 else [data]
    with ExitStack() as stack:
        file, *_ = files = [stack.enter_context(netcdf.Dataset("input", memory=copy)) for copy in copies]
        check_limit(max(map(len, file.dimensions.values()), default=0), "values", limit, "Check its dimensions.")
        ends = ([str(v[(-1,) * v.ndim]) for v in one.variables.values() if v.size] for one in files)
        if data[:3] == b"CDF" and len(set(map(tuple, ends))) > 1:
            raise ValueError("its last values are missing")
        raw = xarray.open_dataset(xarray.backends.NetCDF4DataStore(file), decode_cf=False)
        for name, variable in list(raw.variables.items()):
            if variable.ndim == 1 and variable.dtype == "f4" and " since " in str(variable.attrs.get("units")):
                raw[name] = variable.to_base_variable().copy(data=unrounded(variable.to_numpy()))
        try:
            dataset = xarray.decode_cf(raw, decode_timedelta=False)
        except (ValueError, OverflowError):  # "months since" has no fixed length, so the numbers must serve
            dataset = xarray.decode_cf(raw, decode_times=False)
        return xarray_table(dataset, options, limit, lambda variable: _masked(file[variable.name], variable))


def _masked(stored: Any, decoded: Any) -> Any:
    """Return a variable with NaN for its fill values and for what lies outside its valid range."""
    low, high = decoded.attrs.get("valid_range", [decoded.attrs.get(name) for name in ("valid_min", "valid_max")])
    # A packed variable's range may be in unpacked units, and netCDF4 would compare the packed values with it.
    if decoded.dtype.kind not in "fiu" or (stored.dtype.kind != "f" and np.asarray(low or high).dtype.kind == "f"):
        return decoded.where(decoded == decoded.clip(low, high)) if decoded.dtype.kind in "fiu" else decoded
    stored.set_auto_maskandscale(True)  # xarray switches it off
    return decoded.copy(data=np.ma.filled((values := stored[...]).astype(np.result_type(values.dtype, "f4")), np.nan))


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
    size, fix = sum(v.size for v in variables.values()), "Choose variables with --columns, or cut out a region."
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
        if variable.ndim > 1:
            table.grids[name] = layout_of(variables[name], along, names)
        values = variable.to_numpy().reshape(times, len(names)).T
        cells = values if values.dtype.kind in "fiubmM" else map(_cells, map(pd.Index, values))
        columns |= zip(names, cells, strict=True)
        table.units.update(dict.fromkeys(names if "units" in variable.attrs else [], str(variable.attrs.get("units"))))
        if variable.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings"}:
            table.roles.update(dict.fromkeys(names, "flags"))
    return table
