"""The record that every reader returns, and its description."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._gridded import Layout, is_spatial
from torch_oem._names import counted, listed, printable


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
    source: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # each cycle's row or line, from 0; -1 if none
    sd: dict[str, str] = field(default_factory=dict)  # the input that holds a column's standard deviations
    # Of scattered reports: the input that holds each axis. Each report is then a cycle, and its id is its instrument.
    places: dict[str, str] = field(default_factory=dict)
    ids: pd.Index | None = None  # (cycles,) of a long table, whose records follow one another
    grids: dict[str, str] = field(default_factory=dict)  # the layout of each gridded variable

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
        return Tally().add(self).describe()


class Tally:
    """Running totals over the blocks of one record, in constant memory."""

    def __init__(self) -> None:
        self._totals, self._span = np.zeros(6, int), list[Any]()

    def add(self, record: Record) -> "Tally":
        """Count one more block. It ends with a data row, so no gap is split between two blocks."""
        gaps = ~record.present[:-1] & record.present[1:]
        lengths = (~np.isin(record.dt, [0, 1])).sum(), (record.dt == 0).sum()
        self._totals += [record.rows, record.missing, (~record.present).sum(), gaps.sum(), *lengths]
        times = record.times if record.ids is None else record.times.sort_values()
        self._last, self._span = record, [*self._span, *times[:1]][:1] + ([*times[-1:]] or self._span[1:])
        return self

    def describe(self) -> str:
        """Say what was read: columns, rows, time span, step, gaps, and what was left out."""
        if self._last.places:
            return _describe_reports(self._last)
        record, (rows, missing, skipped, gaps, uneven, repeats) = self._last, self._totals
        names = [f"{name} [{record.units[name]}]" if name in record.units else name for name in record.columns]
        span = " to ".join(str(time).removesuffix(" 00:00:00") for time in self._span)
        ids = pd.Index([]) if record.ids is None else record.ids.unique()
        deviations = set(record.sd.values())
        inputs = [name for name in record.inputs if name not in deviations]
        lines = {
            f"Read {counted(rows, 'row')} of {counted(len(names), 'column')}: {listed(_by_field(record, names))}": True,
            f"Records: {len(ids):,}, by {ids.name}": len(ids),
            f"Missing: {missing:,} of {counted(rows * len(names), 'value')}": True,
            f"Time: {span}, in steps of {record.step}" if record.step else "Time: each row is one step": rows,
            f"Gaps: {counted(skipped, 'step')} with no row, in {counted(gaps, 'gap')}": gaps,
            f"Uneven: {counted(uneven, 'step')} of another length": uneven,
            f"Repeated times: {counted(repeats, 'row')} at the time of the one before": repeats,
            f"Inputs: {listed(inputs)}": inputs,
            f"Standard deviations: {listed(f'{own} of {name}' for name, own in record.sd.items())}": record.sd,
        }
        for why in dict.fromkeys(record.left_out.values()):
            lines[f"Left out ({why}): {listed(name for name, own in record.left_out.items() if own == why)}"] = True
        return "\n".join(printable(line) for line, applies in lines.items() if applies)


def _by_field(record: Record, names: list[str]) -> list[str]:
    """Return the columns' names, with each field in place of its cells."""
    fields, is_plain = [], np.ones(len(names), bool)
    for layout in map(Layout.parsed, record.grids.values()):
        points, places = layout.points, layout.places(record.columns)
        if is_spatial(points) and len(places := places[places >= 0]):
            is_plain[places], unit = False, f" [{points.attrs['units']}]" if "units" in points.attrs else ""
            sides = " × ".join(f"{size} {name}" for name, size in points.sizes.items())
            fields.append(f"{points.name}{unit} at {counted(len(places), 'cell')} of {sides}")
    return [*fields, *itertools.compress(names, is_plain)]


def _describe_reports(record: Record) -> str:
    span = " to ".join(str(time).removesuffix(" 00:00:00") for time in (record.times.min(), record.times.max()))
    lines = [
        f"Read {counted(record.rows, 'report')} of {listed(record.columns)}, placed by {listed(record.places.values())}"
    ]
    lines += [f"Time: {span}, {counted(record.times.nunique(), 'distinct one')}"]
    lines += [] if record.ids is None else [f"Instruments: {listed(map(str, record.ids.unique()))}"]
    lines += [f"Left out: {listed(record.left_out)}"] * bool(record.left_out)
    return "\n".join(map(printable, lines))


def concatenate(records: Iterable[Record]) -> Record:
    """Join a reader's blocks into one record. The last has the warnings of all."""
    blocks = list(records)
    filled = [block for block in blocks if len(block.dt)] or blocks
    parts: Any = {n: np.concatenate([getattr(b, n) for b in filled]) for n in ("values", "dt", "present", "source")}
    inputs = {name: np.concatenate([block.inputs[name] for block in filled]) for name in blocks[0].inputs}
    return replace(blocks[-1], times=filled[0].times.append([b.times for b in filled[1:]]), inputs=inputs, **parts)
