"""Bytes as rows of text: encodings, lines, separators, fixed widths, and a last line that was cut."""

import codecs
import csv
import io
import re
import select
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

from charset_normalizer import from_bytes

from torch_oem._names import option
from torch_oem.io.cells import is_datum, kind, read_cell
from torch_oem.io.layout import SAMPLE_ROWS, Layout, Row
from torch_oem.io.table import InputError, Table, check_limit

BLOCK_BYTES = 1 << 18
MAX_LINE_LENGTH, MAX_FIELDS, MAX_QUOTED_LINES, MAX_LINES_ABOVE = 2_000_000, 50_000, 100, 10_000
# Each in order of preference. The last two separators stand for runs of blanks, and for runs of at least two.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]
_SEPARATORS = ("\t", ";", "|", ",", " ", "  ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|[,;\t])|%|//|```|sep=.$|\x1a)[#%]*")
_TOKEN = re.compile(r'"[^"]*"|[+-]?\d*\.\d+(?=-[\d.]+(?:[\s-]|$))|\S+')  # 23.4-0.4 is two numbers that touch
_OPEN_QUOTE = re.compile(r'(?!#)(?: *"(?:[^"]|"")*+"[^,;\t|]*+[,;\t|]|(?! *")[^,;\t|]*+[,;\t|])*+ *"(?:[^"]|"")*+')


class Source:
    """A stream of bytes. A live one cannot be read twice, and may keep its reader waiting for `patience` seconds."""

    def __init__(self, stream: Any, whole: bool = False) -> None:
        self.stream = stream = io.BytesIO(stream.read()) if whole and not stream.seekable() else stream
        self.live, self.ended = not stream.seekable() or stream.tell() > 0, False
        self.waited, self.patience = 0.0, 2.0
        self.opening = block = stream.read1(BLOCK_BYTES)
        while block and len(self.opening) < BLOCK_BYTES and self.has_more():
            self.opening += (block := stream.read1(BLOCK_BYTES))

    def whole(self) -> Any:
        """Return a stream that can seek, at its start."""
        if self.live:
            self.stream, self.live = io.BytesIO(b"".join(self.blocks())), False
        self.stream.seek(0)
        return self.stream

    def has_more(self) -> bool:
        """Tell whether the next read will return at once, after waiting for what is left of the patience."""
        began = time.monotonic()
        try:
            return not self.live or bool(select.select([self.stream], [], [], max(self.patience - self.waited, 0))[0])
        except OSError:  # Windows cannot watch a pipe
            return False
        finally:
            self.waited += time.monotonic() - began

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes from the start."""
        if not self.live:
            self.stream.seek(len(self.opening))
        yield from chain([self.opening], iter(lambda: self.stream.read1(BLOCK_BYTES), b""))
        self.ended = True


def text_tables(source: Source, options: dict[str, Any]) -> Iterator[Table]:
    """Read text in blocks. While the source is quiet, the layout is judged by the lines at hand."""
    lines, decimal = _lines(source.blocks(), options["encoding"]), options["decimal"]
    seen, count, size = list[tuple[int, str]](), 0, 0
    for number, line in lines:
        seen += [(number, line)] * bool(number)
        if line.strip() and not _COMMENT.match(line):
            count, size = count + 1, size + len(line)
        full = count == SAMPLE_ROWS or (count >= 6 and size > 250_000) or len(seen) == MAX_LINES_ABOVE
        if full or (count and not (number or source.has_more()) and _sniff([text for _, text in seen], decimal, False)):
            break
    if not (layout := _sniff(texts := [text for _, text in seen], decimal, final=True)):
        problem = "No rows of numbers were found" if count else "The input is empty, or has only comments"
        raise InputError(f"{problem} up to line {len(seen) or 1:,}. Give a table with one row per time.")
    if layout.warnings and not layout.names and not layout.spaced and len(layout.above[-1]) > 1:
        problem = f"Line {seen[layout.start][0]} has {layout.width} fields, but the header has {len(layout.above[-1])}"
        raise InputError(f"{problem}. Name every column, and put quotes around a field that holds the separator.")
    cuts = _cuts(texts[layout.start :]) if layout.spaced else []
    rows = _rows(chain(seen[layout.start :], [(0, "")], lines), layout, cuts)
    yield from layout.tables(rows, "line", source.has_more)


def _lines(blocks: Iterator[bytes], encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that each block completes, and then number 0. A break inside quotes ends no line."""
    first, number, rest, quoted = next(blocks, b""), 1, "", ""
    # The library's best() is the most like prose, and takes δ18O in UTF-8 for Windows-1252. A block may end mid-letter.
    matches = from_bytes(first.rstrip(bytes(range(128, 256))), cp_isolation=_ENCODINGS, threshold=1)
    if not (encoding := encoding or min((match.encoding for match in matches), key=_ENCODINGS.index, default=None)):
        raise InputError(f"This is not a table in a known format, or its text needs {option('encoding')}.")
    try:
        b"text".decode(encoding, "replace")
    except LookupError:
        raise InputError(f"{option('encoding', encoding)} is not known. Give one such as utf-8 or cp1251.") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    for block in chain([first], blocks, [b""]):
        lines = io.StringIO(rest + decoder.decode(block, not block).replace("\ufeff", "")).readlines()
        rest = lines.pop() if block and lines and lines[-1][-1] != "\n" else ""
        for line in lines:
            if "\0" in line and "\0" in (line := re.sub("^\0+|\0++$", "", line)):
                raise InputError(f"Line {number} is damaged: NUL bytes cut it in two. Correct it.", number)
            if (quoted or ('"' in line and line.count('"') % 2)) and _OPEN_QUOTE.fullmatch(quoted + line):
                if (quoted := quoted + line).count("\n") > MAX_QUOTED_LINES:
                    break
            else:
                yield number, quoted + line
                number, quoted = number + (1 + quoted.count("\n") if quoted else 1), ""
        if quoted.count("\n") > MAX_QUOTED_LINES or (quoted and not block):
            raise InputError(f"Line {number} opens a quote that is never closed. Correct it.", number)
        if len(quoted + rest) > MAX_LINE_LENGTH:
            raise InputError(f"Line {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters.", number)
        yield from [(0, "")] * bool(block)


def _split(line: str, separator: str) -> list[str]:
    if line[:1] in " \n" and not line.strip(" \n"):
        return []
    if separator[0] == " ":
        return [c.strip('"') for c in _TOKEN.findall(line)] if separator == " " else re.split(r"\s{2,}", line.strip())
    if '"' in line:
        with suppress(csv.Error):
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return list(map(str.strip, line.split(separator)))


def _sniff(lines: list[str], decimal: str | None, final: bool) -> Layout | None:
    """Choose the separator that leaves the most digits in cells that make sense."""
    probes = [line[:2000] for line in lines if line.strip() and not _COMMENT.match(line)]

    def digits(line: str, separator: str) -> int:
        row = _split(line, separator)[:50]
        prose = separator[0] == " " and 2 * sum(kind(cell) == "word" for cell in row) > len(row) + 1
        lone = len(row) == 1 and " " in row[0] and kind(row[0]) == "number"  # "100 200" is not a hundred thousand
        return 0 if prose or lone else sum(sum(map(str.isdigit, cell)) for cell in row if is_datum(cell))

    # Lower lines count for more, since titles and metadata hold numbers too.
    spread = list(enumerate(probes[:: 1 + len(probes) // 30], 1))
    scores = {mark: sum(depth * digits(line, mark) for depth, line in spread) for mark in _SEPARATORS}
    layouts = [_locate(lines, mark) for mark in _SEPARATORS if scores[mark] == max(scores.values())]
    found = [layout for layout in layouts if layout.body]
    if not (best := max(found, key=lambda layout: (bool(layout.names), layout.width > 1), default=None)):
        return None
    if (best.separator, best.names, best.width, found[0].width) == (",", [], 2, 1) and decimal != ".":
        # 12,5 is one number or two. Two, if the first rises evenly as a time does.
        steps = [read_cell(b[0])[0] - read_cell(a[0])[0] for a, b in pairwise(best.body[-20:])]
        if decimal or not (len(steps) > 1 and min(steps) > 0 and 3 * len(set(steps)) <= len(steps) + 1):
            if final and not decimal:
                problem = f"There is no header, and {probes[-1].strip()!r} may be one number or two"
                fix = f"Pass {option('decimal', ',')} for one column, or {option('decimal', '.')} for two."
                raise InputError(f"{problem}. {fix}")
            return found[0] if decimal else None
    # A live source must have shown a data row, rather than a line such as "Latitude,54.2".
    last, named = _split(probes[-1], best.separator), best.names and not any(map(is_datum, best.names))
    has_data = 4 * sum(map(is_datum, last)) > sum(kind(cell) == "word" for cell in last)
    return best if final or (has_data and (named or kind(last[0]) != "word" or len(best.body) > 20)) else None


def _locate(lines: list[str], separator: str) -> Layout:
    comments = [_COMMENT.match(line) for line in lines]
    lines = [line[comment.end() :] if comment else line for line, comment in zip(lines, comments, strict=True)]
    rows, hidden = [_split(line, separator) for line in lines], list(map(bool, comments))
    check_limit(max(map(len, rows), default=0), "fields", MAX_FIELDS, "Save the table as NetCDF or .npy.")
    if not (layout := Layout(rows, hidden, separator)).body or not layout.spaced:
        return layout
    start, cuts = layout.start, _cuts(lines[layout.start :])
    # The line above the data has blank fields only if it holds units, under a full line of names.
    start -= start > 1 and len(rows[start - 2]) == len(cuts) - 1
    rows[start:] = [_aligned(row, line, cuts) for row, line in zip(rows[start:], lines[start:], strict=True)]
    if (layout := Layout(rows, hidden, separator)).body and layout.width > max(map(len, rows[layout.start :])):
        # Blanks cannot mark empty columns, so these are names with spaces in them, or the words of a title.
        return Layout([_split(line, "  ") for line in lines[: layout.start]] + rows[layout.start :], hidden, separator)
    return layout


def _cuts(lines: list[str]) -> list[int]:
    """Return where the columns of fixed-width lines start and end, or nothing if they are not aligned."""
    rows = [list(_TOKEN.finditer(line)) for line in lines if any(map(is_datum, line.split(maxsplit=1)[:1]))]
    rows = [row[: max(n for n, t in enumerate(row, 1) if n == 1 or kind(t[0]) != "word")] for row in rows]  # no remarks
    most = max(map(len, rows), default=0)
    columns = list(zip(*(row for row in rows if len(row) == most), strict=True))
    starts, ends = [min(t.start() for t in tokens) for tokens in columns], [{t.end() for t in ts} for ts in columns]
    if not columns or any(max(end) > start for end, start in zip(ends, starts[1:], strict=False)):
        return []
    return [0, *(max(end) if len(end) == 1 else at for end, at in zip(ends, starts[1:], strict=False)), max(ends[-1])]


def _aligned(row: list[str], line: str, cuts: list[int]) -> list[str]:
    """Cut a line that has blank or touching fields at the columns, if it keeps to them."""
    if not 0 < len(row) < len(cuts) - 1:
        return row
    cells = [line[start:end].strip() for start, end in pairwise([*cuts[:-1], len(line)])]
    touching = any(len(line[cut - 1 : cut + 1].strip()) == 2 for cut in cuts[1:-1])
    return row if any(" " in cell for cell in cells) or (touching and len(line.rstrip()) != cuts[-1]) else cells


def _rows(lines: Iterable[tuple[int, str]], layout: Layout, cuts: list[int]) -> Iterator[Row]:
    """Split lines into fields."""
    recent: deque[list[str]] = deque(maxlen=20)
    for number, line in lines:
        if line[:1].isdigit() or not _COMMENT.match(line):
            row = _split(line, layout.separator)
            if row and line[-1] != "\n" and ({"number", "time"} & {*layout.kinds[len(row) :]} or _is_cut(row, recent)):
                layout.warnings.append(f"Line {number}, the last, is unfinished and was left out: {line[-60:]!r}.")
            else:
                recent.append(row)
                yield number, _aligned(row, line, cuts) if cuts and row and kind(row[0]) != "word" else row


def _is_cut(row: list[str], above: Iterable[list[str]]) -> bool:
    """Tell whether a row's last cell is both shorter than the numbers above it and far from them."""
    numbers = {other[-1]: read_cell(other[-1])[0] for other in above if other and kind(other[-1]) == "number"}
    if not numbers or kind(row[-1]) == "missing" or len(row[-1]) >= max(map(len, numbers)):
        return False
    value, low, high = read_cell(row[-1].strip('"'))[0], min(numbers.values()), max(numbers.values())
    # Losing a digit before the decimal mark, or an exponent, changes a number tenfold.
    margin = max(2 * (high - low), min(abs(low), abs(high)) / 2)
    possible = value != value or 0 < value / (low or 1) < 1 or "e" in min(numbers).lower()
    return possible and not low - margin <= value <= high + margin
