"""Find the table among rows of text: where its data start, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from torch_oem.io.cells import decimal_mark, is_datum, kind
from torch_oem.io.dates import TIME_OF_DAY
from torch_oem.io.missing import declared_codes
from torch_oem.io.table import RowError, Table, distinct
from torch_oem.io.times import is_time_name

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\s_(\[]*[/°%^²³][^\s_]*|deg.*|[ckmµun]?(m|s|g|l)|[hk]?Pa|mbar|[KCF]|sec|ft|kn?ts?|pp[mb]|UTC|\W+"
)
# A line of dashes, or the row of field formats in an RDB file.
_RULE = re.compile(r"[-=_:+ ]{3,}|\d*[sdn]( \d+[sdn])+")
_ROW_NAMES = [["1"], ["2"], ["3"]]
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg):?", re.I)


@dataclass
class Header:
    """The layout of a table of text."""

    start: int  # the position of the first data row
    width: int
    names: list[str] = field(default_factory=list)  # empty where there is no header
    units: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)  # the rows down to the first data row, inclusive
    decimal: str | None = None
    warnings: list[str] = field(default_factory=list)


def locate(rows: list[list[str]], comments: Sequence[bool]) -> Header | None:
    """Find the table in the first rows of a source, or return None if they hold no data."""
    numeric = [row for row, comment in zip(rows, comments, strict=True) if not comment and any(map(is_datum, row))]
    if not numeric:
        return None
    # The rows at the bottom show what data look like; a title or a header is what does not look like them.
    width = Counter(len(row) for row in reversed(numeric)).most_common(1)[0][0]
    body = [row for row in numeric if len(row) == width][-50:]
    kinds = [_column_kind(cells) for cells in zip(*body, strict=True)]
    lone = all(sum(map(bool, row)) == 1 for row in body)

    def is_data(index: int) -> bool:
        return not comments[index] and _looks_like_data(rows[index], kinds)

    full = (i for i, row in enumerate(rows) if len(row) >= width and (lone or sum(map(bool, row)) > 1))
    start = next((i for i in full if any(map(is_datum, rows[i])) and is_data(i)), None)
    if start is None:
        return None
    for index in range(start - 1, -1, -1):
        if any(rows[index]) and not comments[index] and not is_data(index):
            break
        if rows[index] and not comments[index] and not _is_rule(rows[index]):
            start = index

    header = Header(start, width, decimal=decimal_mark(cell for row in body for cell in row))
    _name_columns(header, rows, comments, body)
    header.rows = rows[: header.start + 1]
    return header


def _column_kind(cells: Iterable[str]) -> str:
    counts = Counter(map(kind, cells))
    return max(("time", "number", "word"), key=counts.__getitem__) if set(counts) != {"missing"} else "missing"


def _looks_like_data(row: list[str], kinds: list[str]) -> bool:
    pairs = [(kind(cell), wanted) for cell, wanted in zip(row, kinds, strict=False) if wanted in ("number", "time")]
    agree = [found == wanted for found, wanted in pairs if found != "missing"]
    if ("time", "time") in pairs and (agree[0] or kinds[0] == "number"):
        return True
    # The first cell decides for a header such as "year,10,20".
    return not agree or (agree[0] and 2 * sum(agree) >= len(agree))


def _is_rule(row: list[str]) -> bool:
    return bool(_RULE.fullmatch(" ".join(row))) and max(map(len, row)) > 2 and any(c != "---" for c in row)


def _name_columns(header: Header, rows: list[list[str]], comments: Sequence[bool], body: list[list[str]]) -> None:
    above = [i for i in range(header.start) if any(rows[i]) and not _is_rule(rows[i])]
    used = max(position for row in body for position, cell in enumerate(row, 1) if cell)
    plain = [rows[i] for i in above if not comments[i]]
    lines = plain if any(len(row) >= used - 1 for row in plain[-1:]) else [rows[i] for i in above]

    def fits(row: list[str]) -> bool:
        # Rows may drop their empty last fields, so the line just above them may be the longer one.
        return used <= len(row) <= header.width or (lines is plain and used < len(row) == len(lines[-1]))

    stack: list[list[str]] = []
    while len(stack) < min(3, len(lines)) and fits(lines[-1 - len(stack)]):
        stack.append(lines[-1 - len(stack)])
    first = rows[header.start]
    if stack:
        level = max(range(len(stack)), key=lambda level: _name_score(stack[level]))
        header.names = _with_groups(stack[level], lines[-2 - level] if len(lines) > level + 1 else [])
        below = stack[level - 1] if level else []
        if 2 * sum(bool(re.search(r"\d\.\d|^\d+$", cell)) for cell in below) > len(below):
            # A first row with a spoiled cell is data, and must be reported as such.
            header.start = rows.index(below)
        else:
            header.units = [cell.strip("()[] ") for cell in below]
    elif lines and len(lines[-1]) == used - 1 > 0 and len(first) > 1 and TIME_OF_DAY.fullmatch(first[1]):
        header.names = [lines[-1][0], "time of day", *lines[-1][1:]]
    elif plain and len(plain[-1]) == used - 1 > 0 and [row[:1] for row in rows[header.start :][:3]] == _ROW_NAMES:
        header.names = ["", *plain[-1]]  # R writes no name above its row names
    elif len(first) > 1 and first in ([*map(str, range(len(first)))], ["", *map(str, range(len(first) - 1))]):
        if len(body) > 1 and header.decimal:
            header.names, header.start = first, header.start + 1
            header.warnings.append("The first row only numbers the columns, so it was taken as the header.")
    elif plain:
        header.warnings.append(
            f"The line above the data has {len(plain[-1])} names for {used} columns, so it was not taken as the header."
        )
    header.width = max(used, len(header.names)) if header.names else header.width


def _name_score(row: list[str]) -> tuple[int, bool]:
    names = {cell for cell in row if cell and not _UNIT.fullmatch(cell) and not re.search(r"\d\.\d|^\d+$", cell)}
    return len(names), any(map(is_time_name, row))


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Tell repeated names apart by the groups that the row above puts them in."""
    groups = list(dict.fromkeys(filter(None, above)))
    owners = {name: iter(groups[-n:]) for name, n in Counter(names).items() if name and 1 < n <= len(groups)}
    return [f"{next(owners[name])} {name}" if name in owners else name for name in names]


def tables(header: Header, batches: Iterable[list[tuple[int, list[str]]]], place: str) -> Iterator[Table]:
    """Turn batches of numbered data rows into tables, leaving out totals, notes and repeated headers."""
    given = header.names + [""] * (header.width - len(header.names))
    names = distinct(" ".join(name.split()) for name in given)
    unnamed = tuple(name for name, cell in zip(names, given, strict=True) if not cell)
    units = {name: unit for name, unit in zip(names, header.units, strict=False) if unit.strip("-")}
    *preamble, first = header.rows
    codes = declared_codes(names, [" ".join(row) for row in preamble])
    has_totals = not any(map(_SUMMARY.fullmatch, first))
    warnings = list(header.warnings)

    def table(kept: list[tuple[int, list[str]]]) -> Table:
        cells = np.array([row for _, row in kept], object).reshape(len(kept), len(names))
        columns, rows = dict(zip(names, cells.T, strict=True)), np.array([number for number, _ in kept], int)
        return Table(columns, rows, place, units, codes, unnamed=unnamed, decimal=header.decimal, warnings=warnings)

    def warn(text: str) -> None:
        if len(warnings) < 5:
            warnings.append(text)

    for batch in batches:
        kept: list[tuple[int, list[str]]] = []
        for number, row in batch:
            lead = (row[0] or next(filter(None, row), "")).strip()
            if lead[:1].isalpha() and kind(lead) == "word":
                if [cell.strip() for cell in row] in preamble[-3:]:
                    continue
                note = len(row) != len(names) and 2 * sum(map(is_datum, row)) < len(row) and is_datum(first[0])
                if note or (has_totals and _SUMMARY.fullmatch(lead)):
                    warn(f"{place.capitalize()} {number} starts with {lead[:40]!r} and was left out.")
                    continue
            if len(row) != len(names):
                if any(cell.strip() for cell in row[len(names) :]):
                    yield table(kept)
                    raise RowError(
                        f"{place.capitalize()} {number} has {len(row)} fields, but the table has {len(names)} columns. "
                        "Correct it, or put quotes around a field that holds the separator.",
                        number,
                    )
                if len(row) < len(names):
                    warn(f"{place.capitalize()} {number} is short of fields; its last values were read as missing.")
                row = (row + [""] * len(names))[: len(names)]
            kept.append((number, row))
        yield table(kept)
