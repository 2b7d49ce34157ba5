"""Tell a file's format from its first bytes, and read it as tables."""

import gzip
import mmap
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io import source as sources
from torch_oem.io.body import tables
from torch_oem.io.dates import unrounded
from torch_oem.io.header import SAMPLE_ROWS, locate
from torch_oem.io.labelled import MAX_VALUES, array_table, check_size, frame_table, xarray_table
from torch_oem.io.record import listed
from torch_oem.io.source import Source, decoded, numbered_lines
from torch_oem.io.table import Table
from torch_oem.io.text import text_tables
from torch_oem.io.workbook import sheets

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    b"MATLAB": "a MATLAB file. Save its table as CSV, NetCDF or .npy",
    b"%PDF": "a PDF. Save its table as CSV",
    b"<!DOCTYPE": "a web page, as a failed download leaves. Fetch the table again",
    b"<html": "a web page, as a failed download leaves. Fetch the table again",
}


def file_tables(source: Source, options: dict[str, Any]) -> Iterator[Table]:
    """Read text in blocks, and any other format as one table."""
    magic = source.opening

    def as_text(blocks: Iterator[bytes]) -> Iterator[Table]:
        lines = numbered_lines(decoded(blocks, options["encoding"]))
        return text_tables(lines, lambda: source.live and not source.has_more(), options["decimal"])

    for start, problem in _OTHER_FORMATS.items():
        if magic.startswith(start):
            raise ValueError(f"This is {problem}.")
    if magic.startswith(b"\x1f\x8b"):
        try:
            unpacked = gzip.GzipFile(fileobj=source.whole())
            yield from as_text(iter(partial(unpacked.read, sources.BLOCK_BYTES), b""))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"This gzip file is damaged or cut short ({error}). Fetch it again.") from None
    elif magic.startswith(b"PK\x03\x04"):
        yield _workbook(source.whole(), options["sheet"])
    elif magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        yield _netcdf(source.whole(), options)
    elif magic.startswith(b"\x93NUMPY"):
        with _reading("an .npy file of numbers"):
            array = np.load(source.whole(), allow_pickle=False)
        yield array_table(array)
    elif magic.startswith(b"PAR1\x15"):
        with _reading("a Parquet file"):
            import pyarrow.parquet

            size = pyarrow.parquet.read_metadata(source.whole())
            check_size(size.num_rows * size.num_columns, "Split the record.")
            frame = pd.read_parquet(source.whole())
        yield frame_table(frame)
    else:
        yield from as_text(source.blocks())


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


def _netcdf(stream: Any, options: dict[str, Any]) -> Table:
    import netCDF4
    import xarray

    content = (
        stream.getvalue() if hasattr(stream, "getvalue") else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    )
    # No compression packs more than about a thousand to one, so a file that declares more does not hold it.
    limit = min(MAX_VALUES, 1_000_000 + 2000 * len(content))
    # The library refuses to read past the end of memory, but reads a little ahead in a header. So a small file gets a
    # tail, and was cut short if its last values depend on what the tail holds.
    tails = [b"\0", b"\1"] if content[:3] == b"CDF" and len(content) < 1e8 else []
    with _reading("a NetCDF file"):
        files = [netCDF4.Dataset("input", memory=content[:] + 8192 * tail) for tail in tails]
        file = files[0] if files else netCDF4.Dataset("input", memory=content)
    try:
        check_size(max(map(len, file.dimensions.values()), default=0), "Check the lengths of its dimensions.", limit)
        if file.data_model.startswith("NETCDF3") and len({_last_values(one) for one in files or [file]}) > 1:
            raise RuntimeError("its last values are missing")
        with _reading("a NetCDF file"):
            raw = xarray.open_dataset(xarray.backends.NetCDF4DataStore(file), decode_cf=False)
            raw.update({name: exact for name in raw.variables if (exact := _exact_times(raw[name])) is not None})
            try:
                dataset = xarray.decode_cf(raw, decode_timedelta=False)
            except (ValueError, OverflowError):  # "months since" has no fixed length, so the numbers must serve
                dataset = xarray.decode_cf(raw, decode_times=False)
        return xarray_table(dataset, options, limit, lambda name: _masked(file[name], dataset[name]))
    except RuntimeError as error:
        raise ValueError(f"This NetCDF file is damaged or cut short ({error}). Fetch or save it again.") from None
    finally:
        for one in files or [file]:
            one.close()


def _last_values(file: Any) -> bytes:
    file.set_auto_maskandscale(False)
    return b"".join(np.asarray(v[(-1,) * v.ndim]).tobytes() for v in file.variables.values() if v.size)


def _exact_times(variable: Any) -> Any:
    if variable.dtype == "f4" and variable.ndim == 1 and " since " in str(variable.attrs.get("units")):
        return variable.variable.to_base_variable().copy(data=unrounded(variable.to_numpy()))
    return None


def _masked(stored: Any, decoded: Any) -> np.ndarray:
    """Return a variable's values, with NaN for its fill values and for what lies outside its valid range."""
    if decoded.dtype.kind not in "fiu":
        return decoded.to_numpy()
    limits = {name: decoded.attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in decoded.attrs}
    if stored.dtype.kind != "f" and any(np.asarray(limit).dtype.kind == "f" for limit in limits.values()):
        # The range is in unpacked units, and netCDF4 would compare the packed values with it.
        low, high = limits.get("valid_range", [limits.get("valid_min", -np.inf), limits.get("valid_max", np.inf)])
        return decoded.where((decoded >= low) & (decoded <= high)).to_numpy()
    stored.set_auto_maskandscale(True)  # xarray switches it off
    with warnings.catch_warnings(action="ignore"):
        values = stored[...]
    return np.ma.filled(values.astype(np.result_type(values.dtype, "f4")), np.nan)


def _workbook(stream: Any, sheet: str | None) -> Table:
    with _reading("an .xlsx workbook"):
        found = sheets(stream, sheet)
    filled = [title for title, rows in found.items() if rows]
    if len(filled) > 1 or (sheet and sheet not in found):
        problem = f"There is no sheet {sheet!r}" if sheet else "Several sheets hold tables"
        raise ValueError(f"{problem}. Choose one with --sheet: {listed(filled or found)}.")
    rows = found[filled[0]] if filled else []
    if not (header := locate([row for _, row in rows[:SAMPLE_ROWS]], [False] * SAMPLE_ROWS)):
        raise ValueError("No sheet has rows of numbers. If they are formulas, open the workbook and save it again.")
    return Table.join(list(tables(header, [rows[header.start :]], "row")))
