"""Tell a file's format from its first bytes, and read it as tables."""

import gzip
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io import source as sources
from torch_oem.io.body import tables
from torch_oem.io.header import SAMPLE_ROWS, locate
from torch_oem.io.labelled import array_table, check_size, frame_table
from torch_oem.io.netcdf import netcdf_table
from torch_oem.io.record import listed
from torch_oem.io.source import Source, decoded, numbered_lines
from torch_oem.io.table import Table, reading_as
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
        yield netcdf_table(source.whole(), options)
    elif magic.startswith(b"\x93NUMPY"):
        with reading_as("an .npy file of numbers"):
            array = np.load(source.whole(), allow_pickle=False)
        yield array_table(array)
    elif magic.startswith(b"PAR1\x15"):
        with reading_as("a Parquet file"):
            import pyarrow.parquet

            size = pyarrow.parquet.read_metadata(source.whole())
            check_size(size.num_rows * size.num_columns, "Split the record.")
            frame = pd.read_parquet(source.whole())
        yield frame_table(frame)
    else:
        yield from as_text(source.blocks())


def _workbook(stream: Any, sheet: str | None) -> Table:
    with reading_as("an .xlsx workbook"):
        found = sheets(stream, sheet)
    filled = [title for title, rows in found.items() if rows]
    if len(filled) > 1 or (sheet and sheet not in found):
        problem = f"There is no sheet {sheet!r}" if sheet else "Several sheets hold tables"
        raise ValueError(f"{problem}. Choose one with --sheet: {listed(filled or found)}.")
    rows = found[filled[0]] if filled else []
    if not (header := locate([row for _, row in rows[:SAMPLE_ROWS]], [False] * SAMPLE_ROWS)):
        raise ValueError("No sheet has rows of numbers. If they are formulas, open the workbook and save it again.")
    return Table.join(list(tables(header, [rows[header.start :]], "row")))
