"""Lines of text as tables: separators, fixed widths, comments, and a last line that was cut."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

from torch_oem.io.body import Row, tables
from torch_oem.io.cells import is_datum, kind, read_cell
from torch_oem.io.header import SAMPLE_ROWS, Header, locate
from torch_oem.io.source import BLOCK_BYTES, Line, gathered
from torch_oem.io.table import Table, check_width

MAX_LINES_ABOVE = 10_000
# In order of preference. The last two stand for runs of blanks, and for runs of at least two.
_SEPARATORS = ("\t", ";", "|", ",", " ", "  ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|[,;\t])|%|//|```|sep=.$|\x1a)[#%]*")
_TOKEN = re.compile(r'"[^"]*"|[+-]?\d*\.\d+(?=-[\d.]+(?:[\s-]|$))|\S+')  # 23.4-0.4 is two numbers that touch


def text_tables(batches: Iterator[list[Line]], would_wait: Callable[[], bool], decimal: str | None) -> Iterator[Table]:
    """Read batches of lines. If the next one must be waited for, the layout is judged by those at hand."""
    seen: list[Line] = []
    while True:
        seen += (batch := next(batches, None)) or []
        lines, full = _sample([line for _, line in seen[:MAX_LINES_ABOVE]])
        full = full or batch is None
        found = _sniff(lines, decimal, final=full) if full or would_wait() else None
        if found and (full or _shows_data(*found, lines)):
            break
        if full:
            content = any(line.strip() and not _COMMENT.match(line) for line in lines)
            raise ValueError(
                f"No rows of numbers were found up to line {len(lines):,}. Give a table with one row per time."
                if content
                else f"There are no data: the input is empty, or has only comments up to line {len(lines) or 1:,}."
            )
    separator, header = found
    header.separator = separator
    if header.warnings and not header.names and separator[0] != " " and len(header.above[-1]) > 1:
        raise ValueError(
            f"Line {seen[header.start][0]} has {header.width} fields, but the header has {len(header.above[-1])}. "
            "Name every column, and put quotes around a field that holds the separator."
        )
    cuts = _cuts(lines[header.start :]) if separator[0] == " " else []
    yield from tables(header, _rows(chain([seen[header.start :]], batches), header, cuts, would_wait), "line")


def _sample(lines: list[str]) -> tuple[list[str], bool]:
    """Return the lines that the layout is judged by, and whether there are as many as it takes."""
    count = size = 0
    for end, line in enumerate(lines, 1):
        if line.strip() and not _COMMENT.match(line):
            count, size = count + 1, size + len(line)
        if count == SAMPLE_ROWS or (count >= 6 and size > BLOCK_BYTES):
            return lines[:end], True
    return lines, len(lines) == MAX_LINES_ABOVE


def _split(line: str, separator: str) -> list[str]:
    if not line.strip(" \n"):
        return []
    if separator == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    if separator == "  ":
        return re.split(r"\s{2,}", line.strip())
    try:
        if '"' in line:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]
    return list(map(str.strip, line.split(separator)))


def _sniff(lines: list[str], decimal: str | None, final: bool) -> tuple[str, Header] | None:
    """Choose the separator that leaves the most digits in cells that make sense."""
    comments = [bool(_COMMENT.match(line)) for line in lines]
    bare = [_COMMENT.sub("", line, count=1) if comment else line for line, comment in zip(lines, comments, strict=True)]
    probes = [line[:2000] for line, comment in zip(lines, comments, strict=True) if not comment and line.strip()]

    def digits(line: str, separator: str) -> int:
        row = _split(line, separator)[:50]
        prose = separator[0] == " " and 2 * sum(kind(cell) == "word" for cell in row) > len(row) + 1
        # "100 200" alone on its line is not a hundred thousand.
        if prose or (len(row) == 1 and " " in row[0] and kind(row[0]) == "number"):
            return 0
        return sum(sum(map(str.isdigit, cell)) for cell in row if is_datum(cell))

    def score(separator: str) -> int:
        # Lower lines count for more, since titles and metadata hold numbers too.
        return sum(depth * digits(line, separator) for depth, line in enumerate(probes[:: 1 + len(probes) // 30], 1))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = [separator for separator in _SEPARATORS if scores[separator] == max(scores.values())]
    found = {separator: header for separator in best if (header := _locate(bare, comments, separator))}
    if not found:
        return None
    separator = max(found, key=lambda one: (bool(found[one].names), found[one].width > 1))
    header = found[separator]
    if separator == "," and not header.names and header.width == 2 and "\t" in found and decimal != ".":
        # 12,5 is one number or two. Two, if the first rises evenly as a time does.
        times = [read_cell(line.partition(",")[0])[0] for line in probes[-20:]]
        if decimal == ",":
            return "\t", found["\t"]
        if len(times) < 3 or len(steps := {b - a for a, b in pairwise(times)}) > len(times) / 3 or min(steps) <= 0:
            if not final:
                return None
            raise ValueError(
                f"There is no header, and {probes[-1].strip()!r} may be one number or two. "
                "Pass --decimal , for one column, or --decimal . for two."
            )
    return separator, header


def _locate(lines: list[str], comments: list[bool], separator: str) -> Header | None:
    rows = [_split(line, separator) for line in lines]
    check_width(max((len(row) for row, comment in zip(rows, comments, strict=True) if not comment), default=0))
    header = locate(rows, comments, separator[0] == " ")
    if header is None or separator[0] != " ":
        return header
    cuts = _cuts(lines[header.start :])
    for i in range(max(header.start - 1, 0), len(rows)):
        # The line above the data has blank fields only if it holds units, under a full line of names.
        if len(rows[i]) < len(cuts) - 1 and (i >= header.start or (i and len(rows[i - 1]) == len(cuts) - 1)):
            rows[i] = _slice(lines[i], cuts) or rows[i]
    header = locate(rows, comments, True)
    if header and header.width > max(map(len, rows[header.start :])):
        # Blanks cannot mark empty columns, so these are names with spaces in them, or the words of a title.
        spaced = [_split(line, "  ") if i < header.start else rows[i] for i, line in enumerate(lines)]
        return locate(spaced, comments, True)
    return header


def _cuts(lines: list[str]) -> list[int]:
    """Return where the columns of fixed-width lines start and end, or nothing if they are not aligned."""
    rows = [list(_TOKEN.finditer(line)) for line in lines if any(map(is_datum, line.split(maxsplit=1)[:1]))]
    for row in rows:
        while row and kind(row[-1][0]) == "word":  # a remark after the values
            row.pop()
    most = max(map(len, rows), default=0)
    columns = list(zip(*(row for row in rows if len(row) == most), strict=True))
    starts, ends = [min(t.start() for t in tokens) for tokens in columns], [{t.end() for t in ts} for ts in columns]
    if not columns or any(max(end) > start for end, start in zip(ends, starts[1:], strict=False)):
        return []
    inner = (max(end) if len(end) == 1 else start for end, start in zip(ends, starts[1:], strict=False))
    return [0, *inner, max(ends[-1])]


def _slice(line: str, cuts: list[int]) -> list[str] | None:
    """Cut a line that has blank or touching fields, unless it does not keep to the columns."""
    line = line.rstrip()
    cells = [line[start:end].strip() for start, end in pairwise([*cuts[:-1], len(line)])]
    touching = any(len(line[cut - 1 : cut + 1].strip()) == 2 for cut in cuts[1:-1])
    return None if any(" " in cell for cell in cells) or (touching and len(line) != cuts[-1]) else cells


def _shows_data(separator: str, header: Header, lines: list[str]) -> bool:
    """Tell whether a live stream has shown a data row, rather than a line such as "Latitude,54.2"."""
    last = _split(next(line for line in reversed(lines) if line.strip()), separator)
    named = bool(header.names) and not any(map(is_datum, header.names))
    has_data = 4 * sum(map(is_datum, last)) > sum(kind(cell) == "word" for cell in last)
    return has_data and (named or kind(last[0]) != "word" or len(lines) - header.start > 20)


def _rows(
    batches: Iterable[list[Line]], header: Header, cuts: list[int], would_wait: Callable[[], bool]
) -> Iterator[list[Row]]:
    """Split lines into fields."""
    recent: deque[str] = deque(maxlen=20)
    # Each batch has a cost for every column, which a wide table must share among many rows.
    for group in gathered(batches, lambda group: header.width > 500 and sum(map(len, group)) < 50 and not would_wait()):
        batch = []
        for number, line in chain.from_iterable(group):
            if _COMMENT.match(line):
                continue
            row = _split(line, header.separator)
            if (
                row
                and line[-1] != "\n"
                and ({"number", "time"} & {*header.kinds[len(row) :]} or _is_cut(row[-1], recent))
            ):
                header.warnings.append(f"Line {number}, the last, is unfinished and was left out: {line[-60:]!r}.")
                continue
            if 0 < len(row) < len(cuts) - 1 and kind(row[0]) != "word":
                row = _slice(line, cuts) or row
            recent.extend(row[-1:])
            batch.append((number, row))
        yield batch


def _is_cut(cell: str, above: Iterable[str]) -> bool:
    """Tell whether a last cell is both shorter than the numbers above it and far from them."""
    numbers = {other: read_cell(other)[0] for other in above if kind(other) == "number"}
    if not numbers or kind(cell) == "missing" or len(cell) >= max(map(len, numbers)):
        return False
    value, low, high = read_cell(cell.strip('"'))[0], min(numbers.values()), max(numbers.values())
    # Losing a digit before the decimal mark, or an exponent, changes a number tenfold.
    margin = max(2 * (high - low), min(abs(low), abs(high)) / 2)
    possible = value != value or 0 < value / (low or 1) < 1 or "e" in min(numbers).lower()
    return possible and not low - margin <= value <= high + margin
