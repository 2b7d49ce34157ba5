"""A file or a pipe as blocks of bytes, and those as lines of text."""

import codecs
import io
import re
import select
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from charset_normalizer import from_bytes

from torch_oem.io.table import RowError

BLOCK_BYTES = 1 << 18
MAX_LINE_LENGTH, MAX_QUOTED_LINES = 2_000_000, 100
OPENING_SECONDS = 2.0
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]  # in order of preference
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')
_CLOSED_QUOTE = re.compile(r'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*+"')
_UNCLOSED = "opens a quote that is never closed"

Line = tuple[int, str]  # its number, and its text with the line end if it has one


class Source:
    """A stream of bytes. A live one cannot be read twice, and may keep its reader waiting."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.live = stream, not stream.seekable()
        self.ended, self.waited = False, 0.0
        self._start = 0 if self.live else stream.tell()
        self.opening = self._read()
        while self.live and len(self.opening) < BLOCK_BYTES and self.has_more():
            self.opening += self._read()
        if self.ended:  # a pipe that is over so soon is as good as a file
            self.stream, self.live, self._start = io.BytesIO(self.opening), False, 0

    def _read(self) -> bytes:
        block = self.stream.read1(BLOCK_BYTES) if self.live else self.stream.read(BLOCK_BYTES)
        self.ended = not block
        return block

    def has_more(self, patience: float = OPENING_SECONDS) -> bool:
        """Tell whether the next read will return at once, waiting until `waited` has grown to `patience` seconds."""
        began = time.monotonic()
        try:
            return not self.ended and bool(select.select([self.stream], [], [], max(patience - self.waited, 0))[0])
        except OSError:  # Windows cannot watch a pipe
            return False
        finally:
            self.waited += time.monotonic() - began

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes from the start."""
        if not self.live:
            self.stream.seek(self._start + len(self.opening))
        yield self.opening
        yield from iter(self._read, b"")

    def whole(self) -> Any:
        """Return a stream that can seek, at its start."""
        if self.live or self._start:
            self.stream, self.live, self._start = io.BytesIO(b"".join(self.blocks())), False, 0
        self.stream.seek(0)
        return self.stream


def gathered(blocks: Iterable[Any], wait: Callable[[list[Any]], bool]) -> Iterator[list[Any]]:
    """Add blocks to a group for as long as `wait` says so of it."""
    group = []
    try:
        for block in blocks:
            group.append(block)
            if not wait(group):
                full, group = group, []
                yield full
    finally:  # also before an error or an interrupt, since a pipe cannot give its rows again
        if group:
            yield group


def decoded(blocks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Decode blocks of bytes, with every line end as "\\n"."""
    first = next(blocks, b"")
    if not encoding:
        whole_letters = first.rstrip(bytes(range(128, 256))) if len(first) >= BLOCK_BYTES else first
        # The library ranks by likeness to prose, which a table has little of.
        if not (matches := from_bytes(whole_letters, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)):
            raise ValueError(
                "This is not a table in a known format, or its text is in a code page that needs --encoding, "
                "such as cp1251. Otherwise save it as CSV, .xlsx, NetCDF, Parquet or .npy."
            )
        encoding = min((match.encoding for match in matches), key=_ENCODINGS.index)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    yield decoder.decode(first)
    yield from map(decoder.decode, blocks)
    yield decoder.decode(b"", final=True)


def numbered_lines(texts: Iterable[str]) -> Iterator[list[Line]]:
    """Yield the lines that each block of text completes. A line break inside quotes ends no line."""
    number, rest, quoted = 0, "", list[str]()
    for text in texts:
        *lines, rest = (rest + text.replace("\ufeff", "")).split("\n")
        batch, problem = [], ""
        for line in lines:
            number += 1
            line = "\n".join([*quoted, line.strip("\0")]) if quoted or "\0" in line else line
            if problem := _damage(line) or _UNCLOSED * (len(quoted) > MAX_QUOTED_LINES):
                break
            if (quoted or line.count('"') % 2) and _opens_quote(line):
                quoted = line.split("\n")
            else:
                batch.append((number - len(quoted), line + "\n"))
                quoted = []
        yield batch
        if problem or _damage(rest):
            raise _fault(number + (not problem) - len(quoted), problem or _damage(rest))
    last = "\n".join([*quoted, rest.strip("\0")])
    if quoted and _opens_quote(last):
        raise _fault(number + 1 - len(quoted), _UNCLOSED)
    if last:
        yield [(number + 1 - len(quoted), last)]


def _opens_quote(line: str) -> bool:
    return line[0] != "#" and bool(_OPEN_QUOTE.search(_CLOSED_QUOTE.sub("", line)))


def _fault(number: int, problem: str) -> RowError:
    return RowError(f"Line {number} {problem}. Correct it, or delete it.", number)


def _damage(line: str) -> str:
    if len(line) > MAX_LINE_LENGTH:
        return f"is longer than the limit of {MAX_LINE_LENGTH:,} characters"
    return "is damaged: NUL bytes cut it in two" if "\0" in line and "\0" in line.strip("\0") else ""
