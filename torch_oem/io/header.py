"""Find the table among rows of text: where its data start, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from torch_oem.io.cells import is_datum, kind
from torch_oem.io.dates import TIME_OF_DAY
from torch_oem.io.times import is_time_name

SAMPLE_ROWS = 400
_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\s_(\[]*[/°%^²³][^\s_]*|deg.*|[ckmµun]?(m|s|g|l)|[hk]?Pa|mbar|[KCF]|sec|ft|kn?ts?|pp[mb]|UTC|\W+"
)
_NUMERIC = re.compile(r"\d[.,]\d|^\d+$")
# A line of dashes, or the row of field formats in an RDB file.
_RULE = re.compile(r"[-=_:+ ]{3,}|\d*[sdn]( \d+[sdn])+")


@dataclass
class Header:
    """The layout of a table of text."""

    start: int  # the position of the first data row
    width: int
    kinds: list[str]  # what each column mostly holds
    optional: int  # how many of the last fields a row may lack
    above: list[list[str]] = field(default_factory=list)  # the filled rows above the data
    names: list[str] = field(default_factory=list)  # empty where there is no header
    units: list[str] = field(default_factory=list)
    separator: str = ""
    warnings: list[str] = field(default_factory=list)


def locate(rows: list[list[str]], comments: Sequence[bool], spaced: bool = False) -> Header | None:
    """Find the first table in the first rows of a source, or return None if they hold no data."""
    numeric = [i for i, row in enumerate(rows) if not comments[i] and any(map(is_datum, row))]
    if not numeric:
        return None
    end = _end_of_first_table(rows, numeric)
    filled = [rows[i] for i in numeric if i < end]
    # The rows at the bottom show what data look like; a title or a header is what does not look like them.
    width = Counter(map(len, reversed(filled))).most_common(1)[0][0]
    body = [row for row in filled if len(row) == width][-50:]
    kinds = [_column_kind(cells) for cells in zip(*body, strict=True)]
    lone = all(sum(map(bool, row)) == 1 for row in body)

    def is_data(index: int) -> bool:
        return not comments[index] and _looks_like_data(rows[index], kinds)

    start = next(
        (i for i in numeric if len(rows[i]) >= width and (lone or sum(map(bool, rows[i])) > 1) and is_data(i)), None
    )
    if start is None:
        return None
    for index in range(start - 1, -1, -1):
        if any(rows[index]) and not comments[index] and not is_data(index):
            break
        if rows[index] and not comments[index] and not _is_rule(rows[index]):
            start = index

    needed = max((position for position, found in enumerate(kinds, 1) if found in ("number", "time")), default=0)
    header = Header(start, width, kinds, width - needed)
    _name_columns(header, rows, comments, body, needed if spaced else None)
    header.above = [row for row in rows[: header.start] if any(row)]
    # Some programs drop the empty fields at the end of every row. Blanks cannot show which field is the empty one.
    short = sum(len(rows[i]) < header.width and kind(rows[i][0]) != "word" for i in numeric if start <= i < end)
    header.optional = header.width if short > max(2, len(filled) / 50) and not spaced else header.width - needed
    return header


def _end_of_first_table(rows: list[list[str]], numeric: list[int]) -> int:
    """Return where a run of data rows is broken off, if it is too long to be a list of stations or other metadata."""
    run = 0
    for count, (index, following) in enumerate(pairwise(numeric), 1):
        run = run + 1 if is_datum(rows[index][0]) else 0
        if any(len(row) > 1 and any(row) for row in rows[index + 1 : following]):
            if run >= min(12, max(3, (len(numeric) - count) / 3)):
                return index + 1
            run = 0
    return len(rows)


def _column_kind(cells: Iterable[str]) -> str:
    kinds = list(map(kind, cells))
    return max(("time", "number", "word"), key=kinds.count) if set(kinds) != {"missing"} else "missing"


def _looks_like_data(row: list[str], kinds: list[str]) -> bool:
    pairs = [(kind(cell), wanted) for cell, wanted in zip(row, kinds, strict=False) if wanted in ("number", "time")]
    agree = [found == wanted for found, wanted in pairs if found != "missing"]
    if ("time", "time") in pairs and (agree[0] or kinds[0] == "number"):
        return True
    if agree and len(row) != len(kinds) and ("time" in kinds or len(row) == 1 < len(kinds) - 1):
        return False  # numbers in the preamble, such as a count of the rows
    # The first cell decides for a header such as "year,10,20".
    return not agree or (agree[0] and 2 * sum(agree) >= len(agree) and not _are_years(row))


def _are_years(row: list[str]) -> bool:
    """Tell whether a row is a header such as "Country,1990,1991,1992,1993"."""
    years = [int(cell) for cell in row if re.fullmatch(r"(18|19|20)\d\d", cell)]
    rising = len(years) > 3 and years == sorted(set(years)) and len(years) == sum(map(is_datum, row))
    return rising and len({b - a for a, b in pairwise(years)}) <= 2 and not is_datum(row[0])


def _is_rule(row: list[str]) -> bool:
    return bool(_RULE.fullmatch(" ".join(row))) and max(map(len, row)) > 2 and any(c != "---" for c in row)


def _name_columns(
    header: Header, rows: list[list[str]], comments: Sequence[bool], body: list[list[str]], needed: int | None
) -> None:
    """Find the names and units. With `needed`, only so many columns need a name: the rest are remarks."""
    above = [i for i in range(header.start) if any(rows[i]) and not _is_rule(rows[i])]
    used = max(position for row in body for position, cell in enumerate(row, 1) if cell)
    plain = [rows[i] for i in above if not comments[i]]
    first = rows[header.start]
    row_names = [row[:1] for row in rows[header.start :][:3]] == [["1"], ["2"], ["3"]]
    least = used if row_names else needed or used
    short_units = len(plain) > 1 and len(plain[-1]) < least <= len(plain[-2]) <= header.width
    if short_units and not any(map(_NUMERIC.search, plain[-1] + plain[-2])):
        # Between blanks, nothing says which columns they belong to.
        plain[-1] = [""] * least if needed else plain[-1] + [""] * (least - len(plain[-1]))
    lines = plain if any(len(row) >= least - 1 for row in plain[-1:]) else [rows[i] for i in above]

    def fits(row: list[str]) -> bool:
        # Rows may drop their empty last fields, so the line just above them may be the longer one.
        return least <= len(row) <= header.width or (lines is plain and used < len(row) == len(lines[-1]))

    stack: list[list[str]] = []
    while len(stack) < min(3, len(lines)) and fits(lines[-1 - len(stack)]):
        stack.append(lines[-1 - len(stack)])
    if stack and _are_years(stack[0]):
        header.names = stack[0]
    elif stack:
        level = max(range(len(stack)), key=lambda level: _name_score(stack[level]))
        header.names = _with_groups(stack[level], lines[-2 - level] if len(lines) > level + 1 else [])
        below = stack[level - 1] if level else []
        if 2 * sum(bool(_NUMERIC.search(cell)) for cell in below) > len(below):
            header.start = rows.index(below)  # a first row with a spoiled cell is data, and must be reported as such
        else:
            header.units = [cell.strip("()[] ") for cell in below]
    elif lines and len(lines[-1]) == used - 1 > 0 and len(first) > 1 and TIME_OF_DAY.fullmatch(first[1]):
        header.names = [lines[-1][0], "time of day", *lines[-1][1:]]
    elif plain and len(plain[-1]) == used - 1 > 0 and row_names:
        header.names = ["", *plain[-1]]  # R writes no name above its row names
    elif len(first) > 1 and first in ([*map(str, range(len(first)))], ["", *map(str, range(len(first) - 1))]):
        if len(body) > 1 and any(re.search("[.,]", cell) for row in body for cell in row):
            header.names, header.start = first, header.start + 1
            header.warnings.append("The first row only numbers the columns, so it was taken as the header.")
    elif plain and not any(map(is_datum, plain[-1])):
        header.warnings.append(
            f"The line above the data has {len(plain[-1])} names for {used} columns, so it was not taken as the header."
        )
    header.width = max(used, len(header.names)) if header.names else header.width


def _name_score(row: list[str]) -> tuple[int, bool]:
    names = {cell for cell in row if cell and not _UNIT.fullmatch(cell[:100]) and not _NUMERIC.search(cell)}
    return len(names), any(map(is_time_name, row[:100]))


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Tell repeated names apart by the groups that the row above puts them in."""
    groups = list(dict.fromkeys(filter(None, above)))
    owners = {name: iter(groups[-n:]) for name, n in Counter(names).items() if name and 1 < n <= len(groups)}
    return [f"{next(owners[name])} {name}" if name in owners else name for name in names]
