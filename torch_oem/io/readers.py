"""The ways in: a whole file, a file in blocks, or a labelled object."""

import io
import json
import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from torch_oem.io.clock import Clock, to_ticks
from torch_oem.io.columns import ParsedRows, Selection
from torch_oem.io.formats import file_tables
from torch_oem.io.labelled import frame_table, xarray_table
from torch_oem.io.record import Record, concatenate
from torch_oem.io.table import RowError, Table


class Options(TypedDict, total=False):
    """The keywords that every reader takes."""

    columns: Sequence[str] | None  # the value columns, in this order
    missing: Sequence[str] | None  # codes such as "-999" or "WDIR=999"
    time: str | None  # "date", "year,month,day", "date:day-first", "date:%d/%m/%Y" or "none"
    inputs: Sequence[str]  # columns that the model takes as inputs
    width: int | None  # the number of columns that the model expects: empty ones are kept if they make it up
    clock: dict[str, Any] | None  # an earlier record's clock: only later cycles are returned


def read(path: str | os.PathLike[str], **options: Unpack[Options]) -> Record:
    """Read a whole file, or standard input if the path is "-"."""
    return concatenate(_from_file(path, options, whole=True))


def read_blocks(path: str | os.PathLike[str], **options: Unpack[Options]) -> Iterator[Record]:
    """Read text that is oldest first in constant memory, and a pipe's rows as they arrive.

    Anything else comes as one block. The good rows before a bad one are yielded before its error is raised. There is
    always a block, and only the last can be empty.
    """
    return _from_file(path, options, whole=False)


def from_labelled(obj: Any, **options: Unpack[Options]) -> Record:
    """Read a DataFrame, a Series, or an xarray Dataset or DataArray."""
    if isinstance(obj, pd.DataFrame | pd.Series):
        table = frame_table(obj)
    elif hasattr(obj, "coords"):
        table = xarray_table(obj, _wanted(options), options.get("time"))
    else:
        raise TypeError(f"Expected a pandas or xarray object, not {type(obj).__name__}.")
    return concatenate(_records(iter([table]), lambda: iter([table]), options, whole=True))


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _wanted(options: Options) -> list[str]:
    columns = _listed(options.get("columns"))
    return columns and columns + _listed(options.get("inputs"))


def _from_file(path: str | os.PathLike[str], options: Options, whole: bool) -> Iterator[Record]:
    with ExitStack() as stack:
        stream: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(Path(path).open("rb"))
        if not hasattr(stream, "peek") or (whole and not stream.seekable()):
            stream = io.BufferedReader(io.BytesIO(stream.read()))
        live = not stream.seekable()
        start = 0 if live else stream.tell()

        def tables() -> Iterator[Table]:
            if not live:
                stream.seek(start)
            return file_tables(stream, _wanted(options), options.get("time"), live)

        yield from _records(tables(), None if live else tables, options, whole)


def _records(
    tables: Iterator[Table], reopen: Callable[[], Iterator[Table]] | None, options: Options, whole: bool
) -> Iterator[Record]:
    """Choose the columns, looking ahead where the source can be read twice, and then read it."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option {min(unknown)!r}.")
    first = next((table for table in tables if len(table.rows)), None)
    if first is None:
        raise ValueError("There are no data rows.")
    earlier = options.get("clock") or {}
    columns, missing, inputs = (_listed(options.get(name)) for name in ("columns", "missing", "inputs"))
    selection = Selection(first, columns, missing, options.get("time"), inputs, earlier.get("date_order"))
    selection.time.narrow(first)
    second = None
    if reopen and selection.undecided:
        with suppress(RowError):  # it is raised again in its turn, after the good rows
            second = first
            while selection.undecided and (table := next(tables, None)):
                selection.look_ahead(table)
    # A live stream's empty column may yet fill, and one that was in use before a resume must stay.
    named = [name for name in first.columns if name not in first.unnamed or len(first.unnamed) == len(first.columns)]
    expected = sum(selection.left_out.get(name) in ("", "empty") for name in named) == options.get("width")
    selection.settle(first, json.loads(earlier["columns"]) if earlier else named if expected or not reopen else [])
    tables = reopen() if reopen and second and first.place == "line" else chain([first], tables)

    assembler = _Assembler(first, selection, earlier)
    blocks = (rows for table in tables for rows in _up_to_fault(selection.read, table, Table.before))
    head = next(blocks)
    if whole or (np.diff(to_ticks(head.times)) < 0).any():
        ordered: Iterable[ParsedRows] = [_sorted([head, *blocks], first.place, selection.time.name)]
    else:
        ordered = chain([head], blocks)
    said: list[str] | None = None
    for rows in ordered:
        for record in _up_to_fault(assembler.assemble, rows, _rows_before):
            if len(record.dt):
                said = record.warnings
                yield record
    if earlier and not selection.time.columns and selection.count <= earlier["last"]:
        raise ValueError(
            f"There are only {selection.count} rows, fewer than were read before. Without a time column, a resumed "
            "source must start from its first row."
        )
    if said is None and not earlier:
        raise ValueError(f"No row has a time that can be read in {selection.time.columns[0]}. Pass --time none.")
    if said != record.warnings:
        yield record


def _up_to_fault(step: Callable[[Any], Any], block: Any, before: Callable[[Any, int], Any]) -> Iterator[Any]:
    """Apply a step to a block. If a row is at fault, apply it to the rows before that one, and then raise."""
    try:
        result = step(block)
    except RowError as error:
        good = before(block, error.row)
        if 0 < len(good.rows) < len(block.rows):
            yield from _up_to_fault(step, good, before)
        raise
    yield result


def _rows_before(rows: ParsedRows, row: int) -> ParsedRows:
    end = int(np.argmax(rows.rows == row))
    return ParsedRows(rows.times[:end], rows.numbers[:end], rows.rows[:end], rows.warnings)


def _sorted(blocks: list[ParsedRows], place: str, name: str) -> ParsedRows:
    times, numbers, rows = (np.concatenate([getattr(b, part) for b in blocks]) for part in ("times", "numbers", "rows"))
    steps, warnings = np.diff(to_ticks(times)), blocks[-1].warnings
    if (steps < 0).any() and (steps > 0).any():
        # Times that start again, at midnight or with a new month, must be refused and not sorted.
        if times.dtype.kind == "m" or (
            name.lower() in ("month", "day", "hour", "week") and to_ticks(times).max() <= 53
        ):
            return ParsedRows(times, numbers, rows, warnings)
        against = rows[1:][steps < 0 if np.median(steps) > 0 else steps > 0][0]
        warnings = [*warnings, f"The rows were sorted by time; {place} {against} is the first that was out of order."]
    order = np.argsort(times, kind="stable") if (steps < 0).any() else slice(None)
    return ParsedRows(times[order], numbers[order], rows[order], warnings)


class _Assembler:
    """Builds the record of each block of rows, and the clock that says how to go on after it."""

    def __init__(self, table: Table, selection: Selection, earlier: dict[str, Any]) -> None:
        self._place, self._zone, self._selection = table.place, table.zone, selection
        self._units = {name: table.units[name] for name in selection.columns if name in table.units}
        self._clock = Clock(earlier, table.place)
        self._clock.state["columns"] = json.dumps(selection.columns)
        self._same_columns = earlier.get("columns") == self._clock.state["columns"]
        self._warnings: list[str] = []

    def assemble(self, rows: ParsedRows) -> Record:
        selection, clock, width = self._selection, self._clock, len(self._selection.columns)
        zone = self._zone if rows.times.dtype.kind == "M" else None
        if zone:
            local = pd.DatetimeIndex(rows.times, tz="UTC").tz_convert(zone).tz_localize(None)
            # Local midnights are a day apart, even when the clocks change.
            if clock.state.setdefault("local_days", int(local.is_normalized)):
                rows = replace(rows, times=local.to_numpy("M8[us]"))
        if self._same_columns:
            self._check_unchanged(rows)
        times, dt, source = clock.advance(rows.times, rows.rows, width)
        present = source >= 0
        values = np.full((len(dt), width), np.nan)
        values[present] = rows.numbers[source[present], :width]
        inputs = {}
        for column, name in enumerate(selection.inputs, width):
            held = np.r_[rows.numbers[:, column], clock.state.get(f"input {name}", np.nan)]
            inputs[name] = held[np.maximum.accumulate(source)]  # -1 picks the value from before this block
            clock.state |= {f"input {name}": float(last) for last in inputs[name][-1:]}
        if len(dt):
            orders = selection.time.orders if "date" in selection.time.parts else []
            clock.state |= {"last_row": _checksum(values[-1]), "date_order": orders[0] if len(orders) == 1 else None}

        index = pd.Index(times.astype(np.int64) if times.dtype.kind == "f" and _are_integers(times) else times)
        if not selection.time.columns:
            index = pd.RangeIndex(index[0], index[-1] + 1) if len(index) else pd.RangeIndex(0)
        elif zone and clock.state["local_days"]:
            index = index.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        elif zone:
            index = index.tz_localize("UTC").tz_convert(zone)
        return Record(
            values,
            selection.columns,
            self._units,
            index.rename(selection.time.name),
            dt,
            present,
            inputs,
            clock.step_in_words(selection.time.name) if selection.time.columns else None,
            rows.warnings + self._warnings,
            dict(clock.state),
            selection.left_out,
        )

    def _check_unchanged(self, rows: ParsedRows) -> None:
        """Notice on a resume that the row read last is not what it was."""
        for index in np.flatnonzero(to_ticks(rows.times) == self._clock.state["last"])[:1]:
            if _checksum(rows.numbers[index, : len(self._selection.columns)]) != self._clock.state["last_row"]:
                self._warnings = [
                    f"{self._place.capitalize()} {rows.rows[index]} has changed since it was read: it was still being "
                    "written, or this is another record. Its earlier values stay in the result."
                ]


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=np.inf).tobytes())


def _are_integers(numbers: np.ndarray) -> bool:
    return bool(((numbers % 1 == 0) & (np.abs(numbers) < 2**63)).all())
