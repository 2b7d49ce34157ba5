"""The ways in: a whole file, a file or a pipe in blocks, or a labelled object."""

import json
import logging
import os
import sys
import zlib
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

import numpy as np
import pandas as pd

from torch_oem._names import printable
from torch_oem.io.clock import DAY, Clock, shown, to_ticks
from torch_oem.io.formats import file_tables, frame_table, xarray_table
from torch_oem.io.ids import record_numbers
from torch_oem.io.reading import Course, Reading
from torch_oem.io.record import InputError, Record, Table, concatenate, gathered, join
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
    width: int | None  # the number of columns that the model expects: empty ones are kept if they make it up
    prefer: Sequence[str] | None  # a fitted model's columns, which stand for `columns` if the table has them all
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
        raise ValueError(f"--decimal is {options['decimal']!r}, but must be a point or a comma.")
    return options


def _from_file(path: str | os.PathLike[str], options: dict[str, Any], whole: bool) -> Iterator[Record]:
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else Path(path).open("rb") as stream:
        tables = file_tables(source := Source(stream, whole), options)
        yield from _read(tables, source if source.live else None, options)


def _read(tables: Callable[[], Iterable[Table]], pipe: Source | None, options: dict[str, Any]) -> Iterable[Record]:
    if options["id"] not in (None, "none") and (blocks := list(filter(len, tables()))):
        return [_long_record(join(blocks), options)]
    return _records(_once(tables(), pipe, options) if pipe else _twice(tables, options))


def _long_record(table: Table, options: dict[str, Any]) -> Record:
    """Lay out a table of several records, one after another. The longest shows which columns are the time."""
    numbers, ids = record_numbers(table, name := table.find(options["id"], "--id")[0])
    if len(table.columns) < 2 or not len(ids):
        raise ValueError(f"{name} is {'the only column' if len(ids) else 'empty'}, so it cannot serve for --id.")
    table = replace(table, columns={other: cells for other, cells in table.columns.items() if other != name})
    is_longest, warnings = numbers == np.bincount(numbers[numbers >= 0]).argmax(), dict[str, str]()
    reading = Reading.of(table[is_longest], options | {"clock": {}}, None).plus(table[~is_longest], False).decide([])
    if obstacle := reading.obstacle():
        raise ValueError(obstacle)
    rows = reading.read(table, 0, warnings)
    rows.columns["record"] = numbers = numbers[np.isin(table.rows, rows.rows)]
    for index in np.flatnonzero((numbers < 0) & ~np.isnan(rows.columns["numbers"]).all(1))[:1]:
        raise rows.fault(index, f"{name} is missing, so the row belongs to no record. Fill it in.")
    if not (numbers >= 0).any():
        raise ValueError(f"No row has a time that can be read in {reading.time.name}. Pass --time none.")
    rows = rows[np.argsort(numbers, kind="stable")[(numbers < 0).sum() :]]
    times, _, numbers = rows.columns.values()
    if not reading.time.columns:
        times[:] = np.arange(len(rows)) - numbers.searchsorted(numbers)
    order = np.arange(len(rows))
    for number in np.unique(numbers[1:][(times[1:] < times[:-1]) & (np.diff(numbers) == 0)]):
        own = slice(*numbers.searchsorted([number, number + 1]))
        order[own] = order[own][_time_order(rows[own], reading, warnings)]
    clock = Clock(None, table.place, options["step"] if reading.time.columns else None, reading.time.name)
    record = _record(rows[order], reading, clock, warnings)
    return replace(record, ids=ids[record.ids])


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


def _records(blocks: Iterator[tuple[Table, Reading]]) -> Iterator[Record]:
    """Read each block, and lay its rows out in order of time."""
    if (first := next(blocks, None)) is None:
        raise ValueError("There are no data rows.")
    (table, reading), count, warnings, said = first, 0, dict[str, str](), None
    time, earlier = reading.time, reading.options["clock"]
    clock = Clock(earlier, table.place, reading.options["step"] if time.columns else None, time.name)

    def parsed() -> Iterator[Table]:
        nonlocal reading, count
        for table, reading in chain([first], blocks):
            if obstacle := reading.obstacle():
                raise ValueError(obstacle)
            yield from _up_to_fault(partial(reading.read, before=count, warnings=warnings), table)
            count += len(table)

    def in_order() -> Iterator[Table]:
        rows = join(list(parsed()))
        order = _time_order(rows, reading, warnings)
        # A time that comes again later is more likely another record's, or an hour that the clocks repeated.
        clock.allows_repeats = "order" not in warnings or bool(reading.options["id"])
        yield rows[order]

    for rows in in_order() if reading.course.falls else parsed():
        for record in _up_to_fault(partial(_record, reading=reading, clock=clock, warnings=warnings), rows):
            if len(record.dt):
                said = record.warnings
                yield record
    if earlier and not time.columns and count <= earlier["last"]:
        raise ValueError(f"Only {count} rows came. With no time, a resumed source must start from its first row.")
    if said is None and not earlier:
        raise ValueError(f"No row has a time that can be read in {time.name}. Pass --time none.")
    if said != record.warnings:
        yield record


def _up_to_fault(step: Callable[[Table], Any], table: Table) -> Iterator[Any]:
    """Apply a step to a block. If a row is at fault, apply it to the rows before that one, and then raise."""
    try:
        yield step(table)
    except InputError as error:
        if end := int(np.argmax(table.rows == error.row)):
            yield from _up_to_fault(step, table[:end])
        raise


def _time_order(rows: Table, reading: Reading, warnings: dict[str, str]) -> np.ndarray:
    """Return the positions of a whole record's rows by time, unless sorting them would hide a mistake."""
    steps, name = np.diff(to_ticks(times := rows.columns["times"])), reading.time.name.lower()
    if (steps < 0).any() and (steps > 0).any():
        is_part = name in ("month", "day", "hour", "week") and to_ticks(times).max() <= 53
        if times.dtype.kind == "m" or (is_part and "record" not in rows.columns):
            return np.arange(len(rows))  # times that start again, as at midnight, are then refused by the clock
        _refuse_stray(rows, None, None)
        first = f"{rows.place} {rows.rows[1:][steps < 0 if np.median(steps) > 0 else steps > 0][0]}"
        warnings.setdefault("order", f"The rows were sorted by time; {first} is the first that was out of order.")
    return np.argsort(times, kind="stable")


def _refuse_stray(rows: Table, previous: float | None, course: Course | None) -> None:
    """Refuse a lone time that looks mistyped. With the table's course, a far first or last date counts too."""
    ticks, year = to_ticks(times := rows.columns["times"]), 360 * DAY if times.dtype.kind == "M" else np.inf
    steps = np.diff(np.r_[previous or np.nan, ticks, np.nan])
    usual = np.median(np.diff(ticks)) if len(ticks) > 1 else 1
    near, bridge, turned = np.fmin(abs(steps[:-1]), abs(steps[1:])), abs(steps[:-1] + steps[1:]), steps * usual < 0
    # A row that merely came late leaves no hole where it stands, and shuffled rows are out of order all over.
    stray = (turned[:-1] | turned[1:]) & ~(near <= 2 * bridge) & ((bridge > 1.5 * abs(usual)) | (near > year))
    stray &= turned.sum() <= max(1, len(ticks) / 10) and len(ticks) > 4
    if course and course.rises + course.falls > 20:
        stray |= np.isin(ticks, ends := [course.first, course.last]) & (near > max(year, 0.75 * np.ptp(ends)))
    for i in np.flatnonzero(stray)[np.argsort(bridge[stray])][:1]:
        problem = f"the time {shown(times[i])} is far from those of the {rows.place}s around it. Correct it"
        raise rows.fault(i, f"{problem}, or if it is right, sort the rows and name the time's columns with --time.")


def _record(rows: Table, reading: Reading, clock: Clock, warnings: dict[str, str]) -> Record:
    """Build a block's record, and set the clock that says how to go on after it."""
    times, numbers, record = map(cast(Any, rows.columns).get, ("times", "numbers", "record"))
    time, earlier = reading.time, reading.options["clock"]
    names, width, zone = reading.columns, len(reading.columns), reading.sample.zone if times.dtype.kind == "M" else None
    if times.dtype.kind == "M" and not earlier and record is None:
        _refuse_stray(rows, clock.state["last"], None if reading.options["time"] else reading.course)
    if zone:  # local midnights are a day apart, even when the clocks change
        local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None)
        times = local.to_numpy("M8[us]") if clock.state.setdefault("local_days", int(local.is_normalized)) else times
    comparable = earlier.get("columns") == json.dumps(names) and "repeats" not in earlier
    if comparable:
        _compare_last_row(to_ticks(times), numbers[:, :width], rows, clock, warnings)
    if reading.options["id"] != "none" and not clock.state.get("has_repeats"):
        _check_repeats(to_ticks(times), numbers[:, :width], rows, clock, warnings)
    times, dt, source = clock.advance(times, rows.rows, ~np.isnan(numbers[:, :width]), record)
    values, inputs = np.where((present := source >= 0)[:, None], numbers[source, :width], np.nan), {}
    for (name, found), column in zip(reading.inputs.items(), numbers.T[width:], strict=True):
        held = np.r_[column, clock.state.get(f"input {name}", np.nan)][np.maximum.accumulate(source)]  # -1 is the last
        inputs[name] = np.where(present, held, times) if [found] == time.columns and times.dtype.kind == "f" else held
    if len(dt):
        clock.state |= {"columns": json.dumps(names)} | {f"input {n}": float(held[-1]) for n, held in inputs.items()}
        clock.state |= {"last_row": _checksum(values[-1])} | reading.to_remember()

    whole = times.dtype.kind == "f" and ((times % 1 == 0) & (np.abs(times) < 2**63)).all()
    index = pd.Index(times.astype(np.int64) if whole else times, name=time.name)
    if not time.columns and record is None:
        index = pd.RangeIndex(*([index[0], index[-1] + 1] if len(index) else [0]), name=time.name)
    elif zone:
        index = index.tz_localize(zone if clock.state["local_days"] else "UTC", True, "shift_forward").tz_convert(zone)
    units = {name: reading.sample.units[name] for name in names if name in reading.sample.units}
    step, said = clock.step_in_words() if time.columns else None, [*reading.warnings(), *warnings.values()]
    state, origin = dict(clock.state), np.r_[rows.rows - 1, -1][source]
    ids = None if record is None else record[np.maximum.accumulate(source)]
    more: Any = {"left_out": reading.left_out, "source": origin, "ids": ids, "grids": reading.sample.grids}
    sd = {name: reading.sd[name] for name in names if name in reading.sd}
    return Record(values, names, units, index, dt, present, inputs, step, said, state, sd=sd, **more)


def _compare_last_row(ticks: np.ndarray, values: np.ndarray, rows: Table, clock: Clock, said: dict[str, str]) -> None:
    """Look at the row that an earlier source ended with, if this one seems to give it again."""
    (time, count), checksum = clock.given, clock.state["last_row"]
    if count and clock.is_at_start and ticks[0] == time and (count > 1 or _checksum(values[0]) != checksum):
        clock.given = (time, 0)  # the sources were cut between two measurements at one instant
    for i in np.flatnonzero(ticks == time)[count - 1 : clock.given[1]]:
        if _checksum(values[i]) != checksum:
            cause = "it was still being written, or this is another record. Its earlier values stay in the result."
            said["changed"] = f"{rows.place.capitalize()} {rows.rows[i]} has changed since it was read: {cause}"


def _check_repeats(ticks: np.ndarray, values: np.ndarray, rows: Table, clock: Clock, said: dict[str, str]) -> None:
    """Note rows at the time of the one before. Refuse them if all are mere copies, which would make R seem zero."""
    is_repeat = np.diff(ticks, prepend=np.nan if clock.is_at_start else clock.state["last"] or np.nan) == 0
    is_repeat[1:] &= np.diff(rows.columns.get("record", 0 * ticks)) == 0
    if not (is_repeat := is_repeat & (ticks > clock.given[0])).any():
        return
    first, before = int(is_repeat.argmax()), clock.state.get("last_row")
    if all(_checksum(values[k]) == (_checksum(values[k - 1]) if k else before) for k in np.flatnonzero(is_repeat)):
        problem = "this is a copy of the row before, with the same time and values. Remove it"
        raise rows.fault(first, f"{problem}, or pass --id none if it is a second measurement.")
    clock.state["has_repeats"] = 1
    said["repeats"] = (
        f"Rows that share a time were taken as several measurements at one instant, first {rows.place} "
        f"{rows.rows[first]}. If the time has more parts, name its columns with --time."
    )


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=np.inf).tobytes())
