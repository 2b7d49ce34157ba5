"""Means and standard deviations by time, as a pandas table."""

import io
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torch_oem.data.series import Rows, for_runs
from torch_oem.data.tree import Series
from torch_oem.labels import Labels, has_time
from torch_oem.output import tables

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class States(Series):
    """A mean and a variance at each cycle, with the fields of `Rows` that place them."""

    time: Tensor
    present: Tensor | None
    record: Tensor | None
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, rows: Rows, cycle: Tensor, mean: Tensor, variance: Tensor) -> "States":
        time = cycle if rows.time is None else rows.time
        return cls(time=time, present=rows.present, record=rows.record, mean=mean, variance=variance)


def as_bytes(states: States) -> bytes:
    """Return the states in a form that can be appended to a file, and that `from_file` reads."""
    stream = io.BytesIO()
    for part in vars(states).values():
        np.save(stream, np.zeros(()) if part is None else part.cpu().numpy())
    return stream.getvalue()


def from_file(file: BinaryIO) -> States:
    """Return all the states that were appended to a file."""
    pieces, end = [], file.seek(0, io.SEEK_END)
    file.seek(0)
    while file.tell() < end:
        parts = {field.name: np.load(file) for field in fields(States)}
        pieces.append(States(**{name: torch.from_numpy(part) if part.ndim else None for name, part in parts.items()}))  # type: ignore[arg-type]
    return States.join(pieces)


def as_frame(states: States, labels: Labels) -> "pd.DataFrame":
    """Return a row for each time, or with several runs for each one that is `present`, named as `labels.states`."""
    import pandas as pd

    time, *names, run = labels.of_states_table()
    states = states[has_time(states.time).cpu()] if states.time.ndim == 1 else states
    runs = states.mean.shape[1:-1]
    index = labels.index(for_runs(states.time, runs).flatten())
    values = torch.cat([states.mean, states.variance.clamp(min=0).sqrt()], -1).flatten(0, -2).cpu()
    frame = pd.DataFrame(values.numpy(), index.rename(time), names)
    frame.attrs["units"] = dict(labels.units)
    if not runs:
        return frame
    numbers = tables.owners(states.record, runs, len(states))
    frame = frame.set_index(pd.Index(numbers, name=run), append=True).swaplevel()
    frame = frame if states.present is None else frame[for_runs(states.present, runs).flatten().cpu().numpy()]
    frame = frame.sort_index(level=0, sort_remaining=False, kind="stable")
    places = frame.index.remove_unused_levels()
    return frame.set_axis(places.set_levels([labels.record_index(places.levels[0]), places.levels[1]]))
