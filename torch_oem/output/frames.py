"""Means and standard deviations by time: the rows of the tables of states, and those tables in pandas."""

import io
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.tree import Series
from torch_oem.labels import Labels, has_time

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class States(Series):
    """A mean and a variance of shape (cycles, *runs, variables), with the fields of `Rows` that place them in time."""

    time: Tensor
    present: Tensor | None
    record: Tensor | None
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, rows: Rows, cycle: Tensor, mean: Tensor, variance: Tensor) -> "States":
        """Return the states at these rows. If the rows have no times, the cycles' numbers take their place."""
        time = cycle if rows.time is None else rows.time
        return cls(time=time, present=rows.present, record=rows.record, mean=mean, variance=variance)

    @classmethod
    def filtered(cls, rows: Rows, trace: Trace) -> "States":
        return cls.of(rows, trace.cycle, trace.mean, trace.variance)

    @property
    def runs(self) -> torch.Size:
        return self.mean.shape[1:-1]

    def table_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the time, the number of the record or run, and the values of each row of a table, on the CPU.

        The values are the means and then the standard deviations. Rows are in the order of their cycles. Cycles within
        a long step have no row, and in a batch neither have those that are not `present`.
        """
        time = for_runs(self.time, self.runs).flatten().cpu()
        numbers = record_numbers(self.record, self.runs, len(self))
        values = torch.cat([self.mean, self.variance.clamp(min=0).sqrt_()], -1).flatten(0, -2).cpu()
        is_row = has_time(time) if self.time.ndim == 1 else torch.ones(len(time), dtype=torch.bool)
        if self.runs and self.present is not None:
            is_row &= for_runs(self.present, self.runs).flatten().cpu()
        if is_row.all():  # a field's values are too many to copy without need
            return time, numbers, values
        return time[is_row], numbers[is_row], values[is_row]


def record_numbers(record: Tensor | None, runs: torch.Size, cycles: int) -> Tensor:
    """Return the number of the record, or else of the run, for each run of each cycle in turn, on the CPU."""
    return torch.arange(runs.numel()).repeat(cycles) if record is None else record.flatten().cpu()


def for_columns(labels: Labels) -> Labels:
    """Return labels under which a table of states has the names of the observed columns."""
    return replace(labels, states=labels.columns)


def as_frame(states: States, labels: Labels) -> "pd.DataFrame":
    """Return the table of states, named after `labels.states`. A batch is ordered by record or run, then by time."""
    import pandas as pd

    time_name, *headings, run_name = labels.of_states_table()
    time, numbers, values = states.table_rows()
    if states.runs:
        order = numbers.argsort(stable=True)
        index = pd.MultiIndex.from_arrays([numbers[order].numpy(), labels.index(time[order])])
        index = index.set_levels([labels.record_index(index.levels[0]), index.levels[1]])
        frame = pd.DataFrame(values[order].numpy(), index.set_names([run_name, time_name]), headings)
    else:
        frame = pd.DataFrame(values.numpy(), labels.index(time).rename(time_name), headings, copy=False)
    frame.attrs["units"] = dict(labels.units)
    return frame


def as_bytes(states: States) -> bytes:
    """Return the states in a form that can be appended to a file: a `.npy` array for each field, a scalar for None."""
    stream = io.BytesIO()
    for part in vars(states).values():
        np.save(stream, np.zeros(()) if part is None else part.cpu().numpy())
    return stream.getvalue()


def from_file(file: BinaryIO) -> States:
    """Read all the states that were appended to a file by way of `as_bytes`."""
    pieces, end = [], file.seek(0, io.SEEK_END)
    file.seek(0)
    while file.tell() < end:
        arrays = {field.name: np.load(file) for field in fields(States)}
        parts: dict[str, Any] = {name: torch.from_numpy(part) if part.ndim else None for name, part in arrays.items()}
        pieces.append(States(**parts))
    return States.join(pieces)
