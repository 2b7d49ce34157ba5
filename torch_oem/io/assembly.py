"""Rows that were read, laid out on cycles as records."""

import json
import zlib

import numpy as np
import pandas as pd

from torch_oem.io.clock import Clock, shown, to_ticks
from torch_oem.io.order import stray_ends, stray_rows
from torch_oem.io.reading import Reading, Rows
from torch_oem.io.record import Record
from torch_oem.io.table import RowError


class Assembler:
    """Builds the record of each block of rows, and the clock that says how to go on after it."""

    def __init__(self, reading: Reading) -> None:
        self.warnings: dict[str, str] = {}
        self._place = reading.survey.sample.place
        time, earlier = reading.survey.time, reading.survey.earlier
        self._clock = Clock(earlier, self._place, reading.survey.options["step"] if time.columns else None, time.name)
        self._clock.state["columns"] = json.dumps(reading.columns)
        self._same_columns = earlier.get("columns") == self._clock.state["columns"] and "repeats" not in earlier

    def sorted(self, blocks: list[Rows], reading: Reading) -> Rows:
        """Put a whole table's rows in order, unless that would hide a mistake."""
        rows = Rows(*map(np.concatenate, zip(*blocks, strict=True)))
        steps, name = np.diff(to_ticks(rows.times)), reading.survey.time.name.lower()
        if (steps < 0).any() and (steps > 0).any():
            # Times that start again, at midnight or with a new month, must be refused and not sorted.
            cyclic = name in ("month", "day", "hour", "week") and to_ticks(rows.times).max() <= 53
            if cyclic or rows.times.dtype.kind == "m":
                return rows
            self._refuse(rows, stray_rows(rows.times))
            first = f"{self._place} {rows.rows[1:][steps < 0 if np.median(steps) > 0 else steps > 0][0]}"
            self.warnings["order"] = f"The rows were sorted by time; {first} is the first that was out of order."
        return Rows(*(part[np.argsort(rows.times, kind="stable")] for part in rows))

    def _refuse(self, rows: Rows, mistyped: np.ndarray, way_out: str = "sort the rows if it is right") -> None:
        for time, row in zip(rows.times[mistyped], rows.rows[mistyped], strict=True):
            problem = f"the time {shown(time)} is far from those of the {self._place}s around it"
            raise RowError(f"{self._place.capitalize()} {row}: {problem}. Correct it, or {way_out}.", row)

    def assemble(self, rows: Rows, reading: Reading) -> Record:
        survey, clock, width = reading.survey, self._clock, len(reading.columns)
        table, time = survey.sample, survey.time
        if rows.times.dtype.kind == "M" and (np.diff(to_ticks(rows.times)) < 0).any():
            self._refuse(rows, stray_rows(rows.times))  # in a pipe, whose rows can no longer be sorted
        if not survey.earlier and not survey.options["time"]:
            ends = stray_ends(rows.times, reading.course, clock.state["last"])
            self._refuse(rows, ends, f"pass --time '{','.join(time.columns)}' if it is right")
        zone = table.zone if rows.times.dtype.kind == "M" else None
        if zone:
            local = pd.DatetimeIndex(rows.times, tz="UTC").tz_convert(zone).tz_localize(None)
            # Local midnights are a day apart, even when the clocks change.
            if clock.state.setdefault("local_days", int(local.is_normalized)):
                rows = rows._replace(times=local.to_numpy("M8[us]"))
        for index in np.flatnonzero(self._same_columns & (to_ticks(rows.times) == clock.state["last"]))[:1]:
            if _checksum(rows.numbers[index, :width]) != clock.state["last_row"]:
                self.warnings["changed"] = (
                    f"{table.place.capitalize()} {rows.rows[index]} has changed since it was read: it was still being "
                    "written, or this is another record. Its earlier values stay in the result."
                )
        times, dt, source = clock.advance(rows.times, rows.rows, ~np.isnan(rows.numbers[:, :width]))
        present = source >= 0
        values = np.full((len(dt), width), np.nan)
        values[present] = rows.numbers[source[present], :width]
        inputs = {}
        for column, name in enumerate(survey.inputs, width):
            held = np.r_[rows.numbers[:, column], clock.state.get(f"input {name}", np.nan)]
            inputs[name] = held[np.maximum.accumulate(source)]  # -1 picks the value from before this block
            if [survey.inputs[name]] == list(time.columns) and times.dtype.kind == "f":
                inputs[name] = np.where(present, inputs[name], times)  # the time goes on over a gap
            clock.state |= {f"input {name}": float(last) for last in inputs[name][-1:]}
        if len(dt):
            clock.state |= {"last_row": _checksum(values[-1])} | reading.to_remember()

        index = pd.Index(times.astype(np.int64) if times.dtype.kind == "f" and _are_integers(times) else times)
        if not time.columns:
            index = pd.RangeIndex(index[0], index[-1] + 1) if len(index) else pd.RangeIndex(0)
        elif zone and clock.state["local_days"]:
            index = index.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        elif zone:
            index = index.tz_localize("UTC").tz_convert(zone)
        return Record(
            values,
            reading.columns,
            {name: table.units[name] for name in reading.columns if name in table.units},
            index.rename(time.name),
            dt,
            present,
            inputs,
            clock.step_in_words() if time.columns else None,
            [*time.warnings, *reading.warnings(), *self.warnings.values()],
            dict(clock.state),
            reading.left_out,
            np.r_[rows.rows - 1, -1][source],
        )


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=np.inf).tobytes())


def _are_integers(numbers: np.ndarray) -> bool:
    return bool(((numbers % 1 == 0) & (np.abs(numbers) < 2**63)).all())
