"""The rows under a header: data, or else totals, notes, repeated headers, damaged rows and the next table."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from torch_oem._limits import MOST_STEPS
from torch_oem._names import distinct
from torch_oem.io.cells import is_datum, kind, read_cell
from torch_oem.io.header import Header
from torch_oem.io.missing import declared_codes
from torch_oem.io.record import counted
from torch_oem.io.table import RowError, Table

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg):?", re.I)

Row = tuple[int, list[str]]  # its number and its fields, of which an empty line has none


def tables(header: Header, batches: Iterable[list[Row]], place: str) -> Iterator[Table]:
    """Turn each batch of rows into a table, until the rows end or another table starts."""
    width, warnings = header.width, header.warnings
    given = header.names + [""] * (width - len(header.names))
    names = distinct(" ".join(name.split()) for name in given)
    unnamed = frozenset(name for name, cell in zip(names, given, strict=True) if not cell)
    units = {name: unit for name, unit in zip(names, header.units, strict=False) if unit.strip("-")}
    codes = declared_codes(names, [" ".join(row) for row in header.above])

    def table(kept: list[Row]) -> Table:
        cells = np.array([row for _, row in kept], object).reshape(len(kept), width)
        columns, rows = dict(zip(names, cells.T, strict=True)), np.array([number for number, _ in kept], int)
        return Table(columns, rows, place, units, codes, unnamed, header.separator, warnings)

    first: list[str] = []
    previous: list[str] = []
    waiting: list[Row] = []  # rows without data, whose meaning depends on what follows them
    for batch in batches:
        kept: list[Row] = []
        for number, row in batch:
            lead = next(filter(None, row), "")
            if not lead[:1].isdigit():
                if first and _SUMMARY.fullmatch(lead) and not any(map(_SUMMARY.fullmatch, first)):
                    _note(warnings, place, (number, row))
                    continue
                if not row or (first and _is_aside(row, header, after_aside=bool(waiting))):
                    waiting.append((number, row))
                    if len(waiting) > MOST_STEPS:
                        raise ValueError(f"Over the limit of {MOST_STEPS:,} {place}s in a row have no data.")
                    continue
            if waiting and first and _starts_table(waiting, row, first, header):
                start = next(number for number, cells in waiting if any(cells))
                warnings.append(f"Another table starts at {place} {start}. Only the first was read.")
                yield table(kept)
                return
            if waiting:
                kept += _cycles_among(waiting, header, place) if first else []
                waiting = []
            if len(row) != width:
                if problem := _misfit(row, previous, header):
                    yield table(kept)
                    fields = f"{counted(len(row), 'field')}, but the table has {width} columns"
                    raise RowError(f"{place.capitalize()} {number} has {fields}. {problem}", number)
                row = (row + [""] * width)[:width]
            first, previous = first or row, row
            kept.append((number, row))
        yield table(kept)
    if waiting:  # an empty line at the end is no cycle
        yield table(_cycles_among([(number, row) for number, row in waiting if row], header, place))


def _is_aside(row: list[str], header: Header, after_aside: bool) -> bool:
    """Tell whether a row may be a note, a title or a header, or the empty row above one."""
    if not any(row):
        return "time" in header.kinds or after_aside or not any(header.names[:1])
    if len(row) != header.width and header.kinds[0] != "word":
        return kind(next(filter(None, row))) == "word" and 2 * sum(map(is_datum, row)) < len(row)
    return row in header.above[-3:] or (not any(map(is_datum, row)) and any(kind(cell) == "word" for cell in row))


def _cycles_among(waiting: list[Row], header: Header, place: str) -> list[Row]:
    """Return those of the rows that are cycles with nothing observed, such as "offline,offline", and report notes."""
    cycles = []
    for number, row in waiting:
        if row in header.above[-3:] or (not row and header.width > 1):
            continue
        if not any(row) or (len(row) == header.width and (header.kinds[0] == "word" or " " not in row[0] or all(row))):
            cycles.append((number, row if any(row) else [""] * header.width))
        else:
            _note(header.warnings, place, (number, row))
    return cycles


def _note(warnings: list[str], place: str, row: Row) -> None:
    number, lead = row[0], next(filter(None, row[1]))
    if len(warnings) < 5:
        warnings.append(f"{place.capitalize()} {number} starts with {lead[:40]!r} and was left out.")


def _starts_table(waiting: list[Row], row: list[str], first: list[str], header: Header) -> bool:
    """Tell whether a data row that follows these other rows belongs to another table."""
    filled = [cells for _, cells in waiting if any(cells)]
    if not filled or (len(waiting) == 1 and (filled[0] in header.above or len(set(filled[0])) == 1)):
        return False
    *titles, names = filled
    worded = {*map(kind, names[1:])} == {"word"} and names not in header.above
    if worded and len(set(names)) == len(names) == len(row):
        # A note with a comma in it has blanks, and no title above it.
        set_apart = len(waiting) > len(filled) and (titles or " " not in "".join(names))
        if set_apart or len(row) != header.width or set(names) & set(header.names):
            return True
    # Under the same names, or none, it shows in the times: they start again, or are spelled in another way.
    now, then = row[0], first[0]
    shorter = now.isdecimal() and then.isdecimal() and len(then) - len(now) > 1 and len(now) >= 4
    again = now == then and (kind(now) == "time" or (now.isdecimal() and len(now) >= 4))
    return len(waiting) > 1 and (shorter or again or {kind(now), kind(then)} == {"number", "time"})


def _misfit(row: list[str], previous: list[str], header: Header) -> str:
    """Return what to do about a row with too many or too few fields, or nothing if its meaning is clear."""
    if len(row) > header.width:
        extra = any(map(is_datum if header.separator[0] == " " else bool, row[header.width :]))
        return "Correct it, or put quotes around a field that holds the separator." * extra
    if len(row) >= header.width - header.optional or (len(row) == 1 and header.kinds[0] == "time" == kind(row[0])):
        return ""
    # Had it lost a field in the middle, its last value would not be much nearer to its own column than to the next.
    last = len(row) - 1
    value, own, following = (read_cell(cell)[0] for cell in [row[last], *(previous[last : last + 2] or ["", ""])])
    fits = header.separator[0] != " " and 5 * abs(value - own) < abs(value - following)
    return "" if fits else "Write NA for each missing value, so that the others can be placed."
