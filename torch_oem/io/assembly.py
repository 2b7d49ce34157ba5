"""From tables whose reading is settled to records: in order of time, and laid out on cycles."""

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, cast

import numpy as np
import pandas as pd

from torch_oem._names import option
from torch_oem.io.clock import DAY, Clock, shown, to_ticks
from torch_oem.io.ids import lookalikes, record_numbers
from torch_oem.io.reading import Course, Reading
from torch_oem.io.record import Record
from torch_oem.io.table import InputError, Table, join


def records(blocks: Iterator[tuple[Table, Reading]]) -> Iterator[Record]:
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
        raise ValueError(f"No row has a time that can be read in {time.name}. Pass {option('time', 'none')}.")
    if said != record.warnings:
        yield record


def long_record(table: Table, options: dict[str, Any]) -> Record:
    """Lay out a table of several records, one after another. The longest shows which columns are the time."""
    numbers, ids = record_numbers(table, name := table.find(options["id"], option("id"))[0])
    if len(table.columns) < 2 or not len(ids):
        raise ValueError(f"{name} is {'the only column' if len(ids) else 'empty'}, so it cannot hold the records' ids.")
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
        raise ValueError(f"No row has a time that can be read in {reading.time.name}. Pass {option('time', 'none')}.")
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
    return replace(record, ids=ids[record.ids], warnings=record.warnings + lookalikes(ids))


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
        raise rows.fault(
            i, f"{problem}. If it is right, sort the rows and name the time's columns with {option('time')}."
        )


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
        raise rows.fault(first, f"{problem}, or pass {option('id', 'none')} if it is a second measurement.")
    clock.state["has_repeats"] = 1
    said["repeats"] = (
        f"Rows that share a time were taken as several measurements at one instant, first {rows.place} "
        f"{rows.rows[first]}. If the time has more parts, name its columns with {option('time')}."
    )


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=np.inf).tobytes())
