"""The ways in: a whole file, a file in blocks, or a labelled object."""

import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from torch_oem.io.assembly import Assembler
from torch_oem.io.formats import file_tables
from torch_oem.io.labelled import frame_table, xarray_table
from torch_oem.io.passes import Pipe, twice
from torch_oem.io.reading import Reading, Rows
from torch_oem.io.record import Record, concatenate
from torch_oem.io.source import Source
from torch_oem.io.table import RowError, Table


class Options(TypedDict, total=False):
    """The keywords that every reader takes."""

    columns: Sequence[str] | None  # the value columns, in this order
    missing: Sequence[str] | None  # codes such as "-999" or "WDIR=999"; "none" keeps undeclared ones
    time: str | None  # "date", "year,month,day", "date:day-first", "date:%d/%m/%Y" or "none"
    step: Any  # the model's unit of time: "15min", "1d", a timedelta, or a number for a numeric time column
    decimal: str | None  # "." or ","
    encoding: str | None  # of text, such as "cp1251"
    sheet: str | None  # of a workbook
    inputs: Sequence[str]  # columns that the model takes as inputs
    width: int | None  # the number of columns that the model expects: empty ones are kept if they make it up
    clock: dict[str, Any] | None  # an earlier record's clock: only later cycles are returned


def read(path: str | os.PathLike[str], **options: Unpack[Options]) -> Record:
    """Read a whole file, or standard input if the path is "-"."""
    return concatenate(_from_file(path, _checked(options), whole=True))


def read_blocks(path: str | os.PathLike[str], **options: Unpack[Options]) -> Iterator[Record]:
    """Read text that is oldest first in constant memory, and a pipe's rows as they arrive.

    Anything else comes as one block. The good rows before a bad one are yielded before its error is raised. There is
    always a block, and only the last can be empty.
    """
    return _from_file(path, _checked(options), whole=False)


def from_labelled(obj: Any, **options: Unpack[Options]) -> Record:
    """Read a DataFrame, a Series, or an xarray Dataset or DataArray."""
    checked = _checked(options)
    if isinstance(obj, pd.DataFrame | pd.Series):
        table = frame_table(obj)
    elif hasattr(obj, "coords"):
        table = xarray_table(obj, checked)
    else:
        raise TypeError(f"Expected a pandas or xarray object, not {type(obj).__name__}.")
    return concatenate(_records(twice(lambda: [table], checked)))


def _checked(given: Options) -> dict[str, Any]:
    if unknown := given.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option {min(unknown)!r}.")
    options: dict[str, Any] = dict.fromkeys(Options.__annotations__) | given
    for name in ("columns", "missing", "inputs"):
        value = options[name]
        options[name] = [] if value is None else [value] if isinstance(value, str | int | float) else list(value)
    if options["decimal"] not in (None, ".", ","):
        raise ValueError(f"--decimal is {options['decimal']!r}, but must be a point or a comma.")
    try:
        b"text".decode(options["encoding"] or "ascii", "replace")
    except LookupError:
        raise ValueError(
            f"--encoding {options['encoding']!r} is not known. Give one such as utf-8 or cp1251."
        ) from None
    return options


def _from_file(path: str | os.PathLike[str], options: dict[str, Any], whole: bool) -> Iterator[Record]:
    with ExitStack() as stack:
        stream: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(Path(path).open("rb"))
        source = Source(io.BytesIO(stream.read()) if whole and not stream.seekable() else stream)
        tables = partial(file_tables, source, options)
        yield from _records(Pipe(source, options).once(tables()) if source.live else twice(tables, options))


def _records(blocks: Iterator[tuple[Table, Reading]]) -> Iterator[Record]:
    """Read each block, and lay its rows out in order of time."""
    if (first := next(blocks, None)) is None:
        raise ValueError("There are no data rows.")
    reading, count = first[1], 0
    assembler, earlier = Assembler(reading), reading.survey.earlier

    def parsed() -> Iterator[Rows]:
        nonlocal reading, count
        for table, reading in chain([first], blocks):
            if obstacle := reading.obstacle():
                raise ValueError(obstacle)
            for rows in _up_to_fault(partial(reading.read, before=count, warnings=assembler.warnings), table):
                count += len(rows.rows)
                yield rows

    said: list[str] | None = None
    for rows in [assembler.sorted(list(parsed()), reading)] if reading.course.falls else parsed():
        for record in _up_to_fault(partial(assembler.assemble, reading=reading), rows):
            if len(record.dt):
                said = record.warnings
                yield record
    if earlier and not reading.survey.time.columns and count <= earlier["last"]:
        raise ValueError(
            f"There are only {count} rows, fewer than were read before. Without a time column, a resumed "
            "source must start from its first row."
        )
    if said is None and not earlier:
        raise ValueError(f"No row has a time that can be read in {reading.survey.time.columns[0]}. Pass --time none.")
    if said != record.warnings:
        yield record


def _up_to_fault(step: Callable[[Any], Any], block: Table | Rows) -> Iterator[Any]:
    """Apply a step to a block. If a row is at fault, apply it to the rows before that one, and then raise."""
    try:
        result = step(block)
    except RowError as error:
        if end := int(np.argmax(block.rows == error.row)):
            yield from _up_to_fault(step, block[:end] if isinstance(block, Table) else Rows(*(p[:end] for p in block)))
        raise
    yield result
