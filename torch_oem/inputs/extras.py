"""What comes beside the observations, `dt`, inputs and truth, matched to their rows."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oem._checks import as_series
from torch_oem._frames import in_pandas, is_instance
from torch_oem._long_steps import as_step_lengths
from torch_oem._signatures import SD
from torch_oem.data.series import Rows

if TYPE_CHECKING:
    import pandas as pd

    from torch_oem.io import Record


class Place(NamedTuple):
    """Where a block of rows stands in the observations."""

    done: int  # the cycles before it
    is_all: bool
    record: "Record | None" = None
    table: Any = None  # that the record was read from


class Extra:
    """A series with an entry for each row. If it has an index and so have the observations, that matches them."""

    def __init__(self, name: str, given: Any) -> None:
        self.name, self.index, given = name, None, _indexed(given)
        self.columns = list(map(str, getattr(given, "columns", ())))
        if is_instance(given, "xarray", "DataArray") and given.ndim:
            timed = [axis for axis in given.dims if given[axis].dtype.kind == "M" or axis == "time"]
            given = given.transpose(*timed[:1], ...)
            self.index = given.get_index(given.dims[0])
        elif is_instance(given, "pandas", "DataFrame", "Series"):
            self.index = given.index
        self.values = as_series(given, name, may_have_gaps=True)

    def matched(self, cycles: int, place: Place, *, may_have_gaps: bool = False) -> tuple[Tensor, Tensor]:
        """Return an entry for each cycle, and whether it has one of its own. Only a skipped step can be without."""
        record = place.record
        entries = torch.tensor(self._by_position(cycles, place) if record is None else self._by_row(record, place))
        values = self.values[entries]
        known = (entries >= 0) & values.isfinite().unsqueeze(-1).flatten(1).all(1).cpu()
        lacking = entries[~known if record is None else ~known & torch.tensor(record.present)].tolist()
        if lacking and not may_have_gaps:
            label = "" if self.index is None or only_counts(self.index) else f", at {self.index[lacking[0]]}"
            raise ValueError(f"{self.name} is missing or infinite in row {lacking[0] + 1}{label}. Fill it in")
        return values, known

    def _by_position(self, cycles: int, place: Place) -> np.ndarray:
        if len(self.values) < place.done + cycles or (place.is_all and len(self.values) != cycles):
            rows = place.record.rows if place.record and place.is_all else place.done + cycles
            raise ValueError(
                f"{self.name} has shape {tuple(self.values.shape)}, but needs an entry for each of {rows} rows"
            )
        return place.done + np.arange(cycles)

    def _by_row(self, record: "Record", place: Place) -> np.ndarray:
        if self.index is not None:
            entries = self._by_label(self.index, record, place.table)
            if not (absent := record.present & (entries < 0)).any():
                return entries
            if not only_counts(self.index):
                raise ValueError(
                    f"{self.name} has no entry for the row at {record.times[absent][0]}. It is matched to the "
                    "observations by its index: give it theirs, or pass plain values in the order of their rows"
                )
        if place.is_all and len(self.values) == record.rows:
            return np.where(record.present, np.sort(record.source[record.present]).searchsorted(record.source), -1)
        return self._by_position(len(record.dt), place)

    def _by_label(self, index: "pd.Index", record: "Record", table: Any) -> np.ndarray:
        import pandas as pd

        is_pandas = isinstance(table, pd.DataFrame | pd.Series)
        own = table.index if is_pandas else getattr(table, "indexes", {}).get(index.name)
        if own is not None and index.equals(own):
            return record.source
        if not index.is_unique:
            raise ValueError(f"{self.name} cannot be matched to the rows, since its index repeats a label")
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if own is None or index.dtype.kind in "mM" or index.name == record.times.name:
            return index.get_indexer(record.times)
        labels = own[record.source]
        if labels[record.present].equals(record.times[record.present]):  # then skipped steps have labels too
            return index.get_indexer(record.times)
        return np.where(record.present, index.get_indexer(labels), -1)


def _indexed(given: Any) -> Any:
    """Return a table in pandas, with its column of dates, if it has one, as the index."""
    given = given.to_dataframe() if is_instance(given, "xarray", "Dataset") else in_pandas(given)
    dated = is_instance(given, "pandas", "DataFrame") and [name for name in given if given[name].dtype.kind == "M"]
    return given.set_index(dated[0]) if dated else given


def only_counts(index: "pd.Index") -> bool:
    """Tell whether an index is pandas' default, which labels nothing."""
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


class Extras:
    """The `dt`, `inputs` and `truth` of one call, and its `sd` if that holds numbers."""

    def __init__(self, dt: Any = None, inputs: Any = None, truth: Any = None, sd: Any = None) -> None:
        inputs = {} if inputs is None else inputs if is_instance(inputs, "xarray", "Dataset") else _indexed(inputs)
        if not hasattr(inputs, "items") or is_instance(inputs, "pandas", "Series"):
            raise TypeError(f"inputs must be a dict or a table of named series, not a {type(inputs).__name__}")
        self.inputs = {str(name): Extra(f"the input '{name}'", values) for name, values in inputs.items()}
        self.dt = None if dt is None else Extra("dt", dt)
        self.truth = None if truth is None else Extra("truth", truth)
        self.sd = None if sd is None else Extra("sd", sd)
        self._latest: dict[str, Tensor] = {}

    @property
    def are_labelled(self) -> bool:
        return any(extra and extra.index is not None for extra in (self.dt, self.truth, self.sd, *self.inputs.values()))

    def added(self, rows: Rows, place: Place, states: list[str]) -> Rows:
        """Return the rows with their extras. The truth's columns are matched to the names of the `states`."""
        if not len(rows):
            return rows
        inputs = {
            name: self._held(name, *extra.matched(len(rows), place), place) for name, extra in self.inputs.items()
        }
        if self.sd:
            sd = self.sd.matched(len(rows), place, may_have_gaps=True)[0].double()
            if place.record and sorted(self.sd.columns) == sorted(place.record.columns):
                sd = sd[:, [self.sd.columns.index(name) for name in place.record.columns]]
            sd = sd[:, None].expand(-1, rows.y.shape[-1]) if sd.ndim == 1 else sd
            inputs[SD] = sd if sd.ndim == 2 else sd.unsqueeze(-2)
        rows = replace(rows, inputs=rows.inputs | inputs)
        if self.truth:
            truth, known = self.truth.matched(len(rows), place, may_have_gaps=True)
            truth = truth.double().index_put((~known,), truth.new_tensor(torch.nan, dtype=torch.float64))
            if sorted(self.truth.columns) == sorted(states):
                truth = truth[:, [self.truth.columns.index(name) for name in states]]
            rows = replace(rows, truth=truth[:, None] if truth.ndim == 1 == len(states) else truth)
        if self.dt:
            dt, known = self.dt.matched(len(rows), place)
            # A dt for each row of a table spans its gaps already.
            rows = replace(rows if known.all() else rows[known], dt=as_step_lengths(dt[known]))
        return rows

    def _held(self, name: str, values: Tensor, known: Tensor, place: Place) -> Tensor:
        """Give a skipped step the value of the row before it, which may lie in the block before."""
        if not known.all():
            earlier = self._latest.get(name, values[known][:1])
            values = torch.cat([earlier, values[known]])[known.cumsum(0)]
        if place.record and not place.is_all:
            self._latest[name] = values[-1:]
        return values
