"""The ways in: a whole file, a file or a pipe in blocks, or a labelled object."""

import logging
import os
import sys
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

import pandas as pd

from torch_oem._names import option, printable
from torch_oem.io.assembly import long_record, records
from torch_oem.io.formats import file_tables
from torch_oem.io.labelled import frame_table, xarray_table
from torch_oem.io.reading import Reading
from torch_oem.io.record import Record, concatenate
from torch_oem.io.reports import reports
from torch_oem.io.table import InputError, Table, gathered, join
from torch_oem.io.text import Source

MAX_HELD_CELLS, DOUBT_SECONDS = 1_000_000, 5.0


class Options(TypedDict, total=False):
    """The keywords that every reader takes."""

    columns: Sequence[str] | None  # the value columns, in this order
    missing: Sequence[str] | None  # codes such as "-999" or "WDIR=999"; "none" keeps undeclared ones
    time: str | None  # "date", "year,month,day", "date:day-first", "date:%d/%m/%Y" or "none"
    id: str | None  # the column that names each row's record in a long table; "none" if all rows are of one
    step: Any  # the model's unit of time: "15min", "1d", a timedelta, or a number for a numeric time column
    decimal: str | None  # "." or ","
    encoding: str | None  # of text, such as "cp1251"
    sheet: str | None  # of a workbook
    inputs: Sequence[str]  # columns that the model takes as inputs
    sd: Mapping[str, str] | None  # for value columns, the columns that hold their standard deviations
    places: Mapping[str, Sequence[str]] | None  # of scattered reports: what each axis's column may be called
    width: int | None  # the number of columns that the model expects: empty ones are kept if they make it up
    prefer: Sequence[str] | None  # a fitted model's columns, which stand for `columns` if the table has them all
    prefer_time: str | None  # its column of plain numbers, which stands for `time` if the table has it
    prefer_id: str | None  # its column of ids, which stands for `id` if the table has it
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
    if not (is_frame := isinstance(obj, pd.DataFrame | pd.Series)) and not hasattr(obj, "coords"):
        raise TypeError(f"Expected a pandas or xarray object, not {type(obj).__name__}.")
    table = frame_table(obj) if is_frame else xarray_table(obj, _checked(options))
    return concatenate(_read(lambda: [table], None, _checked(options)))


def _checked(given: Options) -> dict[str, Any]:
    if unknown := given.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option {min(unknown)!r}.")
    options: dict[str, Any] = dict.fromkeys(Options.__annotations__) | given | {"clock": given.get("clock") or {}}
    for name, value in ((name, options[name]) for name in ("columns", "missing", "inputs")):
        options[name] = [] if value is None else [value] if isinstance(value, str | int | float) else list(value)
    if options["decimal"] not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} is {options['decimal']!r}, but must be a point or a comma.")
    return options


def _from_file(path: str | os.PathLike[str], options: dict[str, Any], whole: bool) -> Iterator[Record]:
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as stream:
        tables = file_tables(source := Source(stream, whole), options)
        yield from _read(tables, source if source.live else None, options)


def _read(tables: Callable[[], Iterable[Table]], pipe: Source | None, options: dict[str, Any]) -> Iterable[Record]:
    if options["places"] and (blocks := list(filter(len, tables()))):
        return [reports(join(blocks), options)]
    if options["id"] is None and options["prefer_id"]:
        rest = iter(tables())
        first = list(islice(filter(len, rest), 1))
        tables = partial(chain, first, rest) if pipe else tables  # a pipe cannot be read again
        if first and options["prefer_id"] in first[0].columns:
            options = options | {"id": options["prefer_id"]}
    if options["id"] not in (None, "none") and (blocks := list(filter(len, tables()))):
        return [long_record(join(blocks), options)]
    return records(_once(tables(), pipe, options) if pipe else _twice(tables, options))


def _twice(tables: Callable[[], Iterable[Table]], options: dict[str, Any]) -> Iterator[tuple[Table, Reading]]:
    """Go through a source to decide its reading, and again for its blocks if they were too many to hold."""
    reading, held = None, list[Table]()
    with suppress(InputError):  # it is raised again in its turn, after the good rows
        for table in tables():
            reading = Reading.of(table, options, reading) if len(table) else reading
            held = [*held, table] if reading and reading.count * len(table.columns) <= MAX_HELD_CELLS else []
        tables = held.copy if held else tables
    return zip(tables() if reading else filter(len, tables()), repeat(cast(Reading, reading and reading.decide([]))))


def _once(tables: Iterable[Table], source: Source, options: dict[str, Any]) -> Iterator[tuple[Table, Reading]]:
    """Hand rows on once their reading is settled or can be put off no longer, and stop where it is overturned."""
    given: Any = None  # the reading of the rows that were handed on
    latest: Any = None  # of those and the ones that wait

    def plus(table: Table, before: Reading | None) -> Reading:
        return Reading.of(table, options, before).decide(given.columns if given else None)

    def put_off(waiting: list[Table]) -> bool:
        nonlocal latest
        if (latest := plus(waiting[-1], latest) if len(waiting[-1]) else latest) is given:
            return not given
        unsorted = latest.course.falls and not given  # the rows must all come before they can be turned or sorted
        if unsorted or sum(map(len, waiting)) * len(latest.sample.columns) > MAX_HELD_CELLS:
            return unsorted
        # A value may be the first of a code, a word may stand for a value, and an interval may be no usual step.
        doubtful = latest.totals.codes(lone=True) not in (latest.codes, given.totals.codes(lone=True) if given else {})
        if (obstacle := latest.obstacle()) or doubtful or latest.count < 4:
            source.patience = DOUBT_SECONDS
        if obstacle and source.waited < DOUBT_SECONDS and not source.has_more():
            logging.getLogger("torch_oem").warning("Waiting for rows that settle this: %s", printable(obstacle))
        return bool(obstacle) or (bool(source.patience) and source.has_more())

    for table in (join(group) for group in gathered(tables, put_off) if latest):
        if given and given.change(latest):
            end = bisect(range(1, len(table)), False, key=lambda n: bool(given.change(plus(table[:n], given))))
            yield from [(table[:end], plus(table[:end], given))] if end else []
            change = given.change(plus(table[: end + 1], given))
            raise table.fault(end, f"this row overturns what was assumed for the rows before it: {change}.")
        given, source.waited, source.patience = latest.decide([]) if source.ended and not given else latest, 0, 0
        yield table, given
