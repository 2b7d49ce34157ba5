"""A sheet of an .xlsx workbook as rows of text."""

import re
import zipfile
from datetime import datetime, time
from typing import Any

from torch_oem.io.body import Row
from torch_oem.io.cells import is_datum

MAX_UNPACKED_BYTES, MAX_EMPTY_ROWS, MAX_EMPTY_CELLS = 1_000_000_000, 10_000, 20_000_000


def sheets(stream: Any, chosen: str | None) -> dict[str, list[Row]]:
    """Return the rows of the chosen sheet, or of each visible one that holds a table. No other gets any."""
    import openpyxl

    if (size := sum(part.file_size for part in zipfile.ZipFile(stream).infolist())) > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to {size:,} bytes, above the limit of {MAX_UNPACKED_BYTES:,}")
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    found = {s.title: _rows(s) if (s.title == chosen if chosen else s.sheet_state == "visible") else [] for s in book}
    sizes = {title: sum(any(map(is_datum, row)) for _, row in rows[:400]) for title, rows in found.items()}
    # A sheet of notes may hold a date or two.
    return {title: rows * (sizes[title] > min(max(sizes.values()) / 4, 9)) for title, rows in found.items()}


def _rows(sheet: Any) -> list[Row]:
    """Return the rows, without notes far below the table and columns that are empty throughout."""
    sheet.reset_dimensions()  # some programs record a wrong size
    rows: dict[int, dict[int, str]] = {}
    last = filled = spanned = 0
    clocks = set()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (spanned := spanned + (len(values) or 10)) > MAX_EMPTY_CELLS + 20 * filled:
            break
        if cells := {column: value for column, value in enumerate(values) if value is not None}:
            clocks |= {column for column, value in cells.items() if isinstance(value, time)}
            rows[number] = {column: _text(value, column in clocks) for column, value in cells.items()}
            filled += len(cells)
            if number - last <= MAX_EMPTY_ROWS:
                last = number
            elif any(map(is_datum, rows[number].values())):
                raise ValueError(f"row {number} comes after more than the limit of {MAX_EMPTY_ROWS:,} empty rows")
    columns = sorted({column for number, row in rows.items() if number <= last for column in row})
    if max(spanned, last * len(columns)) > MAX_EMPTY_CELLS + 20 * filled:
        raise ValueError(f"sheet {sheet.title!r} spans more than the limit of {MAX_EMPTY_CELLS:,} empty cells")
    return [(number, [rows.get(number, {}).get(column, "") for column in columns]) for number in range(1, last + 1)]


def _text(cell: object, among_clocks: bool) -> str:
    # Under a format such as h:mm, an elapsed time of a day or more comes as a date in 1900.
    text = str(cell - datetime(1899, 12, 31) if among_clocks and isinstance(cell, datetime) else cell).strip()
    # A true number must not be open to the reading of 1.234 as a thousand and more.
    return text + "0" if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", text) else text
