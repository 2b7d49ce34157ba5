"""Find the table among rows of text: its names and units, its data, and what interrupts or ends it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from torch_oem._limits import MOST_STEPS
from torch_oem._names import distinct
from torch_oem.io.cells import TIME_OF_DAY, is_datum, kind, mostly, read_cell
from torch_oem.io.table import InputError, Table, check_limit, gathered, sample_rows
from torch_oem.io.times import is_named

SAMPLE_ROWS = 400
_SYMBOL = r"deg.*|[ckmµun]?(m|s|g|l)|[hk]?Pa|mbar|[KCF]|sec|ft|kn?ts?|pp[mb]|UTC"
_UNIT = re.compile(rf"[(\[].*[)\]]|[^\s_(\[]*[/°%^²³][^\s_]*|{_SYMBOL}|\W+")
_NUMERIC = re.compile(r"\d[.,]\d|^\d+$")
_RULE = re.compile(r"(?=.*[-=_]{4})[-=_:+ ]+|\d*[sdn]( \d+[sdn])+")  # dashes, or the field formats of an RDB file
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|count|m(in|ax)(imum)?):?", re.I)

Row = tuple[int, list[str]]  # its number and its fields. An empty line has none, and number 0 ends a block


class Layout:
    """The layout of the first table in a source's first rows. Its `body` is empty if they hold no data."""

    def __init__(self, rows: list[list[str]], comments: Sequence[bool], separator: str = "") -> None:
        self.separator, self.spaced, self.warnings = separator, separator[:1] == " ", list[str]()
        numeric = _first_run(rows, [i for i, row in enumerate(rows) if not comments[i] and any(map(is_datum, row))])
        # The rows at the bottom show what data look like; a title or a header is what does not look like them.
        self.width = max(widths := Counter(len(rows[i]) for i in reversed(numeric)), key=widths.__getitem__, default=0)
        body = [rows[i] for i in numeric if len(rows[i]) == self.width][-50:]
        self.kinds = [re.sub("date|duration", "time", mostly(cells)) for cells in zip(*body, strict=True)]
        least = min(2, max((sum(map(bool, row)) for row in body), default=0))
        full = (i for i in numeric if len(rows[i]) >= self.width and sum(map(bool, rows[i])) >= least)
        self.start = next((i for i in full if self._is_data(rows[i])), -1)
        self.body = body if self.start >= 0 else []
        if not self.body:
            return
        content = [i for i in range(self.start) if rows[i] and not _RULE.fullmatch(" ".join(rows[i]))]
        for i in (i for i in reversed(content) if not comments[i]):
            if not self._is_data(rows[i]):
                break
            self.start = i
        self.above = [rows[i] for i in content if i < self.start and any(rows[i])]
        self.needed = max((n for n, found in enumerate(self.kinds, 1) if found in ("number", "time")), default=0)
        plain = [rows[i] for i in content if i < self.start and any(rows[i]) and not comments[i]]
        self.names, self.units = self._header(plain, rows)
        # Some programs drop the empty fields at the end of every row. Blanks cannot show which field is the empty one.
        short = sum(len(rows[i]) < self.width and kind(rows[i][0]) != "word" for i in numeric if i >= self.start)
        self.needed *= self.spaced or short <= max(2, len(numeric) / 50)

    def _is_data(self, row: list[str]) -> bool:
        pairs = [(kind(cell), want) for cell, want in zip(row, self.kinds, strict=False) if want in ("number", "time")]
        agree = [found == wanted for found, wanted in pairs if found != "missing"]
        if not agree or (("time", "time") in pairs and (agree[0] or self.kinds[0] == "number")):
            return True
        # Neither are numbers in the preamble, such as a count of the rows, nor a header such as "year,10,20".
        stray = len(row) != self.width and ("time" in self.kinds or len(row) == 1 < self.width - 1)
        return not stray and agree[0] and 2 * sum(agree) >= len(agree) and not _are_years(row)

    def _header(self, plain: list[list[str]], rows: list[list[str]]) -> tuple[list[str], list[str]]:
        """Return the names and the units. `plain` are the rows above the data that are no comments."""
        start, used = self.start, max(position for row in self.body for position, cell in enumerate(row, 1) if cell)
        first, numbered = rows[start], [row[:1] for row in rows[start : start + 3]] == [["1"], ["2"], ["3"]]
        least = self.needed if self.spaced and not numbered else used  # what follows the numbers may be a remark
        short_units = len(plain) > 1 and len(plain[-1]) < least <= len(plain[-2]) <= self.width
        if short_units and not any(map(_NUMERIC.search, plain[-1] + plain[-2])):
            plain[-1] = (plain[-1] * (not self.spaced) + [""] * least)[:least]
        lines = (plain if plain and len(plain[-1]) >= least - 1 else self.above)[::-1]
        # Rows may drop their empty last fields, so the line just above them may be the longer one.
        widths = {*range(least, self.width + 1), *(len(row) for row in plain[-1:] if len(row) > used)}
        stack = lines[: [*(len(row) in widths for row in lines[:3]), False].index(False)]
        names, units = list[str](), list[str]()
        if stack:
            worded = [{c for c in row if c and not (_UNIT.fullmatch(c[:100]) or _NUMERIC.search(c))} for row in stack]
            likeness = [(len(words), any(map(is_named, row[:100]))) for words, row in zip(worded, stack, strict=True)]
            level = 0 if _are_years(stack[0]) else likeness.index(max(likeness))
            names, units = _with_groups(stack[level], [*lines, []][level + 1]), stack[level - 1] if level else []
            if 2 * sum(bool(_NUMERIC.search(cell)) for cell in units) > len(units):
                self.start, units = rows.index(units), []  # a first row with a spoiled cell must be reported as such
        elif lines and len(lines[0]) == used - 1 > 0 and (numbered or TIME_OF_DAY.fullmatch([*first, ""][1])):
            # R writes no name above its row names, and a blank cuts a time in two.
            names = ["", *lines[0]] if numbered else [lines[0][0], "time of day", *lines[0][1:]]
        elif len(first) > 1 and first in ([*map(str, range(len(first)))], ["", *map(str, range(len(first) - 1))]):
            if len(self.body) > 1 and re.search("[.,]", " ".join(map(" ".join, self.body))):
                names, self.start = first, start + 1
                self.warnings.append("The first row only numbers the columns, so it was taken as the header.")
        elif plain and not any(map(is_datum, plain[-1])):
            self.warnings.append(f"The line above the data has {len(plain[-1])} names for {used} columns: no header.")
        self.width = max(used, len(names)) if names else self.width
        return names, [cell.strip("()[] ") for cell in units]

    def tables(self, rows: Iterable[Row], place: str, has_more: Callable[[], bool] = bool) -> Iterator[Table]:
        """Turn the rows from `start` on into blocks, each as long as a sample unless the source has gone quiet."""
        given = self.names + [""] * (self.width - len(self.names))
        names, size = distinct(" ".join(name.split()) for name in given), sample_rows(self.width)
        unnamed = frozenset(name for name, cell in zip(names, given, strict=True) if not cell)
        units = {name: unit for name, unit in zip(names, self.units, strict=False) if unit.strip("-")}
        preamble = "\n".join(map(" ".join, self.above))
        flat = ((number, *row) for number, row in self._data(rows, place))  # lists would busy the garbage collector
        for block in gathered(flat, lambda block: block[-1][0] or (len(block) <= size and has_more())):
            numbers, *cells = np.array([row for row in block if row[0]], object).reshape(-1, self.width + 1).T
            columns = dict(zip(names, cells, strict=True))
            yield Table(columns, numbers.astype(int), place, units, preamble, unnamed, self.separator, self.warnings)

    def _data(self, rows: Iterable[Row], place: str) -> Iterator[Row]:
        """Yield the data rows at full width. What a row without data is, the next one with data shows."""
        first, previous, waiting = list[str](), list[str](), list[Row]()
        for number, row in rows:
            if not number:
                yield number, row
            elif not row or (first and not row[0][:1].isdigit() and self._is_aside(row, first)):
                waiting += [(number, row)] * bool(first)
                check_limit(len(waiting), f"{place}s in a row without data", MOST_STEPS, "Delete them.")
            elif waiting and self._starts_table(waiting, row, first):
                start = next(number for number, cells in waiting if any(cells))
                self.warnings.append(f"Another table starts at {place} {start}. Only the first was read.")
                return (yield 0, [])
            else:
                yield from self._cycles_among(waiting, place) if waiting else ()
                previous = row if len(row) == self.width else self._filled(row, previous, number, place)
                first, waiting = first or previous, []
                yield number, previous
        yield from self._cycles_among([(n, row) for n, row in waiting if row], place)  # a last empty line is no cycle
        yield 0, []

    def _is_aside(self, row: list[str], first: list[str]) -> bool:
        """Tell whether a row may be a total, a note, a title or a header, or the empty row above one."""
        if _SUMMARY.fullmatch(lead := next(filter(None, row), "")) and lead not in first:
            return True
        if len(row) != self.width and self.kinds[0] != "word":
            return not lead or (kind(lead) == "word" and 2 * sum(map(is_datum, row)) < len(row))
        return not lead or row in self.above[-3:] or (not any(map(is_datum, row)) and "word" in map(kind, row))

    def _cycles_among(self, waiting: list[Row], place: str) -> Iterator[Row]:
        """Yield those of the rows that are cycles with nothing observed, such as "off,off", and report notes."""
        for number, row in waiting:
            if row in self.above[-3:] or (not row and self.width > 1):
                continue
            lead = next(filter(None, row), "")
            prose = _SUMMARY.fullmatch(lead) or (" " in lead and self.kinds[0] != "word" and not all(row))
            if not lead or (len(row) == self.width and not prose):
                yield number, row if lead else [""] * self.width
            elif len(self.warnings) < 5:
                self.warnings.append(f"{place.capitalize()} {number} starts with {lead[:40]!r} and was left out.")

    def _starts_table(self, waiting: list[Row], row: list[str], first: list[str]) -> bool:
        """Tell whether a data row that follows these other rows belongs to another table."""
        *titles, names = [cells for _, cells in waiting if any(cells)] or [[]]
        worded = {*map(kind, names[1:])} == {"word"} and len(set(names)) == len(names) == len(row)
        # A note with a comma in it has blanks, and no title above it.
        apart = len(waiting) > len(titles) + 1 and (titles or " " not in "".join(names))
        if worded and names not in self.above and (apart or len(row) != self.width or set(names) & set(self.names)):
            return True
        # Under the same names, or none, it shows in the times: they start again, or are spelled in another way.
        now, then = row[0], first[0]
        again = (now == then or len(then) > len(now) + 1) and (now + then).isdecimal() and len(now) >= 4
        respelled = "time" in (kind(now), kind(then)) and (now == then or "number" in (kind(now), kind(then)))
        return bool(names) and len(waiting) > 1 and (again or respelled)

    def _filled(self, row: list[str], previous: list[str], number: int, place: str) -> list[str]:
        """Bring a row to the table's width, if it is clear where its values belong."""
        fits = not any(map(is_datum if self.spaced else bool, row[self.width :]))
        if len(row) < self.needed and (len(row) > 1 or kind(row[0]) != "time"):
            # Had it lost a middle field, its last value would not be much nearer to its own column than to the next.
            value, own, following = (read_cell(c)[0] for c in [row[-1], *(previous[len(row) - 1 :] or ["", ""])[:2]])
            fits = not self.spaced and 5 * abs(value - own) < abs(value - following)
        if not fits:
            fix = "Write NA for each missing value, and put quotes around a field that holds the separator."
            raise InputError(f"{place.capitalize()} {number} has {len(row)} fields, not {self.width}. {fix}", number)
        return (row + [""] * self.width)[: self.width]


def _first_run(rows: list[list[str]], numeric: list[int]) -> list[int]:
    """Return the numeric rows up to a break after a run that is too long to be a list of stations or other metadata."""
    run = 0
    for count, (index, following) in enumerate(pairwise(numeric), 1):
        run = run + 1 if is_datum(rows[index][0]) else 0
        if any(len(row) > 1 and any(row) for row in rows[index + 1 : following]):
            if run >= min(12, max(3, (len(numeric) - count) / 3)):
                return numeric[:count]
            run = 0
    return numeric


def _are_years(row: list[str]) -> bool:
    """Tell whether a row is a header such as "Country,1990,1991,1992,1993"."""
    steps = np.diff([int(cell) if re.fullmatch(r"(18|19|20)\d\d", cell) else np.nan for cell in row if is_datum(cell)])
    return len(steps) > 2 and bool((steps > 0).all()) and len(set(steps)) <= 2 and not is_datum(row[0])


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Tell repeated names apart by the groups that the row above puts them in."""
    groups = list(dict.fromkeys(filter(None, above)))
    owners = {name: iter(groups[-n:]) for name, n in Counter(names).items() if name and 1 < n <= len(groups)}
    return [f"{next(owners[name])} {name}" if name in owners else name for name in names]
