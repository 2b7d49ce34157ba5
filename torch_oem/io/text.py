"""Text files and streams: encodings, separators, fixed widths, and lines that arrive one by one."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

from torch_oem.io.cells import is_datum, kind
from torch_oem.io.header import Header, locate, tables
from torch_oem.io.table import RowError, Table

BLOCK_BYTES = 1 << 18
_SAMPLE_LINES = 400
# In order of preference. The last two stand for runs of blanks, and for runs of at least two.
_SEPARATORS = ("\t", ";", "|", ",", " ", "  ")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|[,;\t])|%|//|```|sep=.$|\x1a)[#%]*")
_TOKEN = re.compile(r'"[^"]*"|[+-]?\d*\.\d+(?=-[\d.]+(?:[\s-]|$))|\S+')  # 23.4-0.4 is two numbers that touch
_NO_DATA = "No rows of numbers were found. Give a table with one row per time and one column per variable."


class _Lines:
    """The decoded lines of a byte stream. `waiting` holds those that can be had without blocking."""

    def __init__(self, stream: Any) -> None:
        self.waiting: deque[str] = deque()
        self.ended = False
        self._stream, self._partial = stream, ""
        self._decoder: io.IncrementalNewlineDecoder | None = None

    def fetch(self) -> None:
        """Block until there are more lines, or the stream has ended."""
        before = len(self.waiting)
        while len(self.waiting) == before and not self.ended:
            data = self._stream.read1(BLOCK_BYTES)
            if self._decoder is None:
                decoder = codecs.getincrementaldecoder(_encoding(data))(errors="replace")
                self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
            self.ended = not data
            text = self._decoder.decode(data, self.ended).replace("\0", "").replace("\ufeff", "")
            *lines, self._partial = (self._partial + text).split("\n")
            self.waiting.extend(line + "\n" for line in lines)
            if self.ended and self._partial:
                self.waiting.append(self._partial)

    def more(self) -> bool:
        """Tell whether there is another line, waiting for it if need be."""
        if not self.waiting:
            self.fetch()
        return bool(self.waiting)


def _encoding(data: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    even, odd = (data[start:200:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:200]) / 3 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:2000])) > max(8, len(data[:2000]) / 20):
        raise ValueError("This is not a table in a known format. Save it as CSV, .xlsx, NetCDF, Parquet or .npy.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        # Detection goes astray on a few accents or degree signs, so it is kept for whole words in other scripts.
        if foreign := re.findall(rb"[^\r\n]*[\x80-\xff]{3}[^\r\n]*", data[:4000]):
            from charset_normalizer import from_bytes

            usual = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1252"]
            if best := from_bytes(b"\n".join(foreign), cp_isolation=usual).best():
                return best.encoding
        return "cp1252"
    return "utf-8"


def _split(line: str, separator: str) -> list[str]:
    if not line.strip(" \n"):
        return []
    if separator == " ":
        return [token.strip('"') for token in _TOKEN.findall(line)]
    if separator == "  ":
        return re.split(r"\s{2,}", line.strip())
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _sniff(lines: list[str]) -> tuple[str, Header] | None:
    """Choose the separator that leaves the most digits in cells that make sense."""
    comments = [bool(_COMMENT.match(line)) for line in lines]
    bare = [_COMMENT.sub("", line, count=1) if comment else line for line, comment in zip(lines, comments, strict=True)]
    probes = [line for line, comment in zip(lines, comments, strict=True) if not comment]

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
    headers = {separator: _locate(bare, comments, separator) for separator in best}
    found = [(separator, header) for separator, header in headers.items() if header]
    return max(found, key=lambda pair: (bool(pair[1].names), pair[1].width > 1), default=None)


def _locate(lines: list[str], comments: list[bool], separator: str) -> Header | None:
    rows = [_split(line, separator) for line in lines]
    header = locate(rows, comments)
    if header is None or separator[0] != " ":
        return header
    data = [i for i in range(header.start, len(rows)) if not comments[i] and any(map(is_datum, rows[i][:1]))]
    cuts = _cuts([lines[i] for i in data])
    for i in data:
        if len(rows[i]) < len(cuts) - 1:
            rows[i] = _slice(lines[i], cuts) or rows[i]
    header = locate(rows, comments)
    if header and header.width > max(map(len, rows[header.start :])):
        # Blanks cannot mark empty columns, so these are names with spaces in them, or the words of a title.
        spaced = [_split(line, "  ") if i < header.start else rows[i] for i, line in enumerate(lines)]
        return locate(spaced, comments)
    return header


def _cuts(lines: list[str]) -> list[int]:
    """Return where the columns of fixed-width lines start and end, or nothing if they are not aligned."""
    spans = [[token.span() for token in _TOKEN.finditer(line)] for line in lines]
    most = max(map(len, spans), default=0)
    columns = [tuple(zip(*column, strict=True)) for column in zip(*(s for s in spans if len(s) == most), strict=True)]
    if not columns or any(max(ends) > min(starts) for (_, ends), (starts, _) in pairwise(columns)):
        return []
    inner = [ends[0] if len(set(ends)) == 1 else min(starts) for (_, ends), (starts, _) in pairwise(columns)]
    return [0, *inner, max(columns[-1][1])]


def _slice(line: str, cuts: list[int]) -> list[str] | None:
    """Cut a line that has blank or touching fields, unless it does not keep to the columns."""
    line = line.rstrip()
    cells = [line[start:end].strip() for start, end in pairwise([*cuts[:-1], len(line)])]
    touching = any(len(line[cut - 1 : cut + 1].strip()) == 2 for cut in cuts[1:-1])
    return None if any(" " in cell for cell in cells) or (touching and len(line) != cuts[-1]) else cells


def _settled(header: Header, lines: list[str], separator: str) -> bool:
    """Tell whether a live stream has shown a data row, rather than a line such as "Latitude,54.2"."""
    last = _split(next(line for line in reversed(lines) if line.strip()), separator)
    named = bool(header.names) and not any(map(is_datum, header.names))
    return any(map(is_datum, last)) and (named or kind(last[0]) != "word" or len(lines) - header.start > 20)


def text_tables(stream: Any, live: bool) -> Iterator[Table]:
    """Read text in blocks. A live stream is never asked for more lines than the layout needs."""
    source = _Lines(stream)
    found = None
    while found is None:
        source.fetch()
        lines = list(source.waiting)
        content = [i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
        # Fewer lines are enough to show the layout of a very wide table.
        wanted = 30 if sum(map(len, lines[-30:])) > BLOCK_BYTES else _SAMPLE_LINES
        full = source.ended or len(content) >= wanted
        lines = lines[: content[wanted - 1] + 1] if len(content) >= wanted else lines
        found = _sniff(lines) if content and (live or full) else None
        if full and found is None:
            raise ValueError(_NO_DATA if content else "There are no data: the input is empty, or holds only comments.")
        if found and not full and not _settled(found[1], lines, found[0]):
            found = None
    separator, header = found
    if header.warnings and not header.names and separator[0] != " " and len(header.rows[-2]) > 1:
        raise ValueError(
            f"Line {header.start + 1} has {header.width} fields, but the header has {len(header.rows[-2])}. "
            "Name every column, and put quotes around a field that holds the separator."
        )
    for _ in range(header.start):
        source.waiting.popleft()
    data = [line for line in lines[header.start :] if not _COMMENT.match(line) and any(map(is_datum, line.split()[:1]))]
    warnings: list[str] = []
    batches = _batches(source, separator, header, _cuts(data) if separator[0] == " " else [], warnings)
    for table in tables(header, batches, "line"):
        yield replace(table, warnings=table.warnings + warnings)


def _batches(
    source: _Lines, separator: str, header: Header, cuts: list[int], warnings: list[str]
) -> Iterator[list[tuple[int, list[str]]]]:
    """Split lines into fields, and hand over what there is whenever the next line would have to be waited for."""
    number = header.start
    batch: list[tuple[int, list[str]]] = []
    blank: list[tuple[int, list[str]]] = []

    def rest_of_quote(line: str) -> Iterator[str]:
        nonlocal number
        yield line
        while source.more():
            number += 1
            yield source.waiting.popleft()
        raise csv.Error

    while source.more():
        line = source.waiting.popleft()
        start = number = number + 1
        problem, row = None, []
        if not line.strip(" \n"):
            # In one column an empty line is an empty cell, but only a later row shows that it is inside the table.
            blank += [(start, [""])] if header.width == 1 else []
        elif _COMMENT.match(line):
            pass
        elif separator[0] == " ":
            row = _split(line, separator)
            if 0 < len(row) < header.width and kind(row[0]) != "word" and line.endswith("\n"):
                row = (len(cuts) == header.width + 1 and _slice(line, cuts)) or []
                problem = None if row else f"has fewer than {header.width} fields. Write NA for each missing value."
        elif '"' not in line:
            row = line.rstrip("\n").split(separator)
        else:
            try:
                row = next(csv.reader(rest_of_quote(line), delimiter=separator, skipinitialspace=True))
            except csv.Error:
                problem = "opens a quote that is never closed. Close it or remove it."
        if problem:
            yield batch
            raise RowError(f"Line {start} {problem}", start)
        if row and not line.endswith("\n") and len(row) < header.width:
            warnings.append(f"Line {start}, the last, is unfinished and was left out.")
        elif row:
            if not line.endswith("\n") and _is_cut_short(
                row[-1], [cells[-1] for _, cells in batch[-10:]] or header.rows[-1][-1:]
            ):
                warnings.append(f"Line {start}, the last, has no line end and may have been cut short.")
            batch += [*blank, (start, row)]
            blank = []
        if not source.waiting:
            yield batch
            batch = []


def _is_cut_short(cell: str, earlier: list[str]) -> bool:
    """Tell whether a cell has fewer decimals than all those above it."""
    return all(len(cell.partition(".")[2]) < len(other.partition(".")[2]) and is_datum(other) for other in earlier)
