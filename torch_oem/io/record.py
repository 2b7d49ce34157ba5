"""What every reader returns, and the account of it that the user is shown."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import printable


@dataclass(frozen=True)
class Record:
    """Observations, oldest first, one row per cycle. Skipped whole steps are rows of NaN."""

    values: np.ndarray  # (cycles, columns) float64, NaN where missing
    columns: list[str]
    units: dict[str, str]
    times: pd.Index  # (cycles,)
    dt: np.ndarray  # (cycles,) the step that leads to each cycle, in usual steps
    present: np.ndarray  # (cycles,) whether the cycle is a data row of the source
    inputs: dict[str, np.ndarray]  # (cycles,) each
    step: str | None  # the usual step in words
    warnings: list[str]
    clock: dict[str, Any]  # plain values: pass it to a reader to go on after this record
    left_out: dict[str, str] = field(default_factory=dict)  # the reason for each column that was not used
    # (cycles,) the position of each cycle's row, or line, in the source; -1 for a skipped step
    source: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def rows(self) -> int:
        """The number of data rows."""
        return int(self.present.sum())

    @property
    def missing(self) -> int:
        """The number of missing values in the data rows."""
        return int(np.isnan(self.values[self.present]).sum())

    def describe(self) -> str:
        """Say what was read: columns, rows, time span, step, gaps, and what was left out."""
        tally = Tally()
        tally.add(self)
        return tally.describe()


class Tally:
    """Running totals over the blocks of one record, in constant memory."""

    def __init__(self) -> None:
        self.rows = self.missing = self.cycles = self.uneven = self.gaps = 0
        self.columns: list[str] = []
        self.units: dict[str, str] = {}
        self.step: str | None = None
        self._inputs: list[str] = []
        self._left_out: dict[str, str] = {}
        self._warnings: dict[str, None] = {}
        self._span: list[Any] = []

    def add(self, record: Record) -> None:
        """Count one more block."""
        self.columns, self.units, self.step = record.columns, record.units, record.step
        self._inputs = list(record.inputs)
        self._left_out |= record.left_out
        self._warnings |= dict.fromkeys(record.warnings)
        self.rows += record.rows
        self.missing += record.missing
        self.cycles += len(record.dt)
        self.uneven += int((record.dt != 1).sum())
        # A block ends with a data row, so no gap is split between two blocks.
        self.gaps += int((~record.present[:-1] & record.present[1:]).sum())
        if len(record.times):
            self._span = [self._span[0] if self._span else record.times[0], record.times[-1]]

    @property
    def warnings(self) -> list[str]:
        """Every block's warnings, each once."""
        return list(self._warnings)

    def describe(self) -> str:
        """Say what was read: columns, rows, time span, step, gaps, and what was left out."""
        names = [f"{name} [{self.units[name]}]" if name in self.units else name for name in self.columns]
        lines = [
            f"Read {counted(self.rows, 'row')} of {counted(len(names), 'column')}: {listed(names)}",
            f"Missing: {self.missing:,} of {counted(self.rows * len(names), 'value')}",
        ]
        if self.step and self._span:
            first, last = (str(time).removesuffix(" 00:00:00") for time in self._span)
            lines.append(f"Time: {first} to {last}, in steps of {self.step}")
        elif self.rows:
            lines.append("Time: each row is one step")
        if self.gaps:
            lines.append(
                f"Gaps: {counted(self.cycles - self.rows, 'step')} with no row, in {counted(self.gaps, 'gap')}"
            )
        if self.uneven:
            lines.append(f"Uneven: {counted(self.uneven, 'step')} of another length")
        if self._inputs:
            lines.append(f"Inputs: {listed(self._inputs)}")
        for reason in dict.fromkeys(self._left_out.values()):
            lines.append(f"Left out ({reason}): {listed([n for n, why in self._left_out.items() if why == reason])}")
        return "\n".join(map(printable, lines))


def concatenate(records: Iterable[Record]) -> Record:
    """Join consecutive blocks into one record."""
    blocks = list(records)
    if not blocks:
        raise ValueError("There are no records to join.")
    last = blocks[-1]
    if any(block.columns != last.columns for block in blocks):
        raise ValueError("Only records with the same columns can be joined.")
    filled = [block for block in blocks if len(block.dt)] or [last]
    return replace(
        last,
        values=np.concatenate([block.values for block in filled]),
        times=filled[0].times.append([block.times for block in filled[1:]]),
        dt=np.concatenate([block.dt for block in filled]),
        present=np.concatenate([block.present for block in filled]),
        source=np.concatenate([block.source for block in filled]),
        inputs={name: np.concatenate([block.inputs[name] for block in filled]) for name in last.inputs},
        warnings=list(dict.fromkeys(warning for block in blocks for warning in block.warnings)),
    )


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 20) -> str:
    """Join names with commas, and count those that would not fit in a message."""
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
