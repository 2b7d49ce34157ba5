"""Tell a file's format from its first bytes, and read it as tables."""

import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io.cells import is_datum
from torch_oem.io.header import locate, tables
from torch_oem.io.labelled import array_table, frame_table, xarray_table
from torch_oem.io.table import Table
from torch_oem.io.text import text_tables

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    b"MATLAB": "a MATLAB file. Save its table as CSV, NetCDF or .npy",
    b"%PDF": "a PDF. Save its table as CSV",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Fetch the table again",
    b"<html": "a web page, as a failed download leaves. Fetch the table again",
}


def file_tables(stream: Any, wanted: Sequence[str] | None, time: str | None, live: bool) -> Iterator[Table]:
    """Read a buffered byte stream: text in blocks, and any other format as one table."""
    magic = stream.peek(16)
    for start, problem in _OTHER_FORMATS.items():
        if magic.startswith(start):
            raise ValueError(f"This is {problem}.")
    if magic.startswith(b"\x1f\x8b"):
        try:
            yield from text_tables(_Whole(gzip.GzipFile(fileobj=stream)), live=False)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"This gzip file is damaged or cut short ({error}). Fetch it again.") from None
    elif magic.startswith(b"PK\x03\x04"):
        yield _workbook(stream)
    elif magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        yield _netcdf(stream, wanted, time)
    elif magic.startswith(b"\x93NUMPY"):
        with _reading("an .npy file of numbers"):
            array = np.load(io.BytesIO(stream.read()), allow_pickle=False)
        yield array_table(array)
    elif magic.startswith(b"PAR1\x15"):
        with _reading("a Parquet file"):
            frame = pd.read_parquet(io.BytesIO(stream.read()))
        yield frame_table(frame)
    else:
        yield from text_tables(stream, live)


class _Whole:
    """Gives a decompressed stream the full-sized blocks of a plain file."""

    def __init__(self, stream: gzip.GzipFile) -> None:
        self.read1 = stream.read


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ImportError as error:
        fix = f"pip install {'pyarrow' if 'Parquet' in what else error.name}"
        raise ValueError(f"Reading {what} needs another package: {fix}") from None
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"This cannot be read as {what} ({cause}). Save it again, or as CSV.") from None


def _netcdf(stream: Any, wanted: Sequence[str] | None, time: str | None) -> Table:
    import netCDF4
    import xarray

    with _reading("a NetCDF file"):
        named = isinstance(getattr(stream, "name", None), str) and stream.name != "<stdin>" and stream.seekable()
        file = netCDF4.Dataset(stream.name) if named else netCDF4.Dataset("input", memory=stream.read())
    with file:
        # The library reads the lost end of a classic file as zeros.
        size = sum(v.size * np.dtype(v.dtype).itemsize for v in file.variables.values() if "NETCDF3" in file.data_model)
        if named and size > stream.seek(0, io.SEEK_END):
            raise ValueError("This NetCDF file was cut short. Fetch or save it again.")
        with _reading("a NetCDF file"):
            store = xarray.backends.NetCDF4DataStore(file)
            try:
                dataset = xarray.open_dataset(store, decode_timedelta=False)
            except ValueError:  # units such as "months since" have no fixed length, so the numbers must serve
                dataset = xarray.open_dataset(store, decode_times=False)
        try:
            return xarray_table(dataset, wanted, time)
        except RuntimeError as error:
            raise ValueError(f"This NetCDF file is damaged ({error}). Fetch or save it again.") from None


def _workbook(stream: Any) -> Table:
    import openpyxl

    sheets = {}
    with _reading("an .xlsx workbook"):
        for sheet in openpyxl.load_workbook(io.BytesIO(stream.read()), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size
            sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
    sizes = {title: sum(any(map(is_datum, row)) for row in rows[:400]) for title, rows in sheets.items()}
    # A sheet of notes may hold a date or two.
    filled = [title for title, size in sizes.items() if size > max(sizes.values()) / 4]
    rows = sheets[filled[0]] if filled else []
    while rows and not any(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    header = locate(rows[:400], [False] * len(rows[:400]))
    if header is None:
        raise ValueError("No sheet has rows of numbers. If they are formulas, open the workbook and save it again.")
    if len(filled) > 1:
        header.warnings.append(f"Several sheets hold tables; only {filled[0]!r} was read.")
    return next(tables(header, [list(enumerate(rows, 1))[header.start :]], "row"))


def _cell_text(cell: object) -> str:
    text = "" if cell is None else str(cell).strip()
    # A true number must not be open to the reading of 1.234 as a thousand and more.
    return text + "0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
