"""Files as tables. A format is known by its first bytes."""

import gzip
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, time
from importlib import import_module
from mmap import ACCESS_READ, mmap
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import listed, option
from torch_oem.io.cells import is_datum, unrounded
from torch_oem.io.labelled import MAX_VALUES, MAX_VARIABLES, frame_table, xarray_table
from torch_oem.io.layout import SAMPLE_ROWS, Layout
from torch_oem.io.table import InputError, Table, check_limit, join
from torch_oem.io.text import Source, text_tables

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
        raise InputError(f"{problem}. Choose one with {option('sheet')}: {listed(filled or book)}.")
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
