"""Observations of any kind as checked blocks of cycles, in the model's dtype."""

import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._catalog import STARTS
from torch_oem._checks import as_numbers, joint_batch
from torch_oem._frames import in_pandas, is_instance, is_labelled
from torch_oem._long_steps import has_gaps_to_fill, running_clocks
from torch_oem._names import option
from torch_oem.data.series import Rows
from torch_oem.inputs.angles import AngleFinder
from torch_oem.inputs.block import Block
from torch_oem.inputs.cycles import with_short_steps
from torch_oem.inputs.deviations import Deviations
from torch_oem.inputs.extras import Extras, Place, only_counts
from torch_oem.inputs.going_on import go_on
from torch_oem.inputs.matching import as_fitted, places_of_columns
from torch_oem.inputs.records import apart, are_records, by_id, end_to_end, together
from torch_oem.inputs.reports import are_reports, by_time
from torch_oem.inputs.tables import has_fitted_ids, in_order, inputs_of, is_long_table, one_table, record_of
from torch_oem.labels import Labels, encode_times
from torch_oem.model import StateSpaceModel

# Single rows are stacked for this long, or up to this size, since one at a time would be slow.
GATHERING_SECONDS, GATHERED_NUMBERS = 0.1, 1e5
RECALLED = 100


class Source:
    """Iterate over it for the blocks. The arguments are those of `fit`."""

    def __init__(
        self,
        model: StateSpaceModel,
        observations: Any,
        dt: Any = None,
        inputs: Any = None,
        truth: Any = None,
        step: Any = None,
        *,
        id: Any = None,
        angles: Any = None,
        sd: Any = None,
        grid: Any = None,
        start: str = "prior",
    ) -> None:
        if start not in STARTS:
            raise ValueError(f"start must be one of {', '.join(STARTS)}, not {start!r:.60}")
        if start == "last" and model._ending is None:
            raise ValueError("only a fitted model has a last state to start from")
        self.start = start if model._ending else "prior"
        # The rows may set the copy's angles, its usual standard deviations and its prior.
        model = model._shallow_copy()
        if grid is not None or are_reports(model, observations):
            if id is not None or angles or dt is not None:
                raise ValueError("scattered reports are one record with its own times, and take no id, angles or dt")
            observations, sd = by_time(model, observations, grid, step, sd), None
        self.angles, self._deviations = AngleFinder(model, angles), Deviations(model, sd)
        self.is_whole = isinstance(observations, Tensor | np.ndarray | list | tuple | dict) or is_labelled(observations)
        self._are_records = are_records(model, observations)
        if not self._are_records and (
            isinstance(observations, str | bytes | dict) or not (self.is_whole or isinstance(observations, Iterable))
        ):
            raise TypeError(
                "observations must be a tensor, array, DataFrame, xarray object or iterable of rows, or a list or dict "
                "of tables. Read a file with torch_oem.io.read first"
            )
        self.model, self.observations, self.extras = (
            model,
            observations,
            Extras(dt, inputs, truth, self._deviations.numbers),
        )
        self.step, self._needs_times = model.step if step is None else step, step is not None
        self._id = id
        self.clock: dict[str, Any] | None = None  # of the table that the next one follows
        self.is_live = False  # whether each row of a stream is handed on alone, as it arrives
        self.aligns_rows = False  # whether the k-th rows of several records must share a cycle
        self.joins_records = False  # whether records of unequal length may follow one another in a run
        self.has_tables = False  # so far
        self._columns: list[Any] | None = None  # of the first table or labelled row
        self._counts_rows = False  # whether the tables have no times
        self._done = 0
        self._before: Rows | None = None  # the last cycles, which show whether an input is the time
        self._waiting: list[Tensor] = []

    def __iter__(self) -> Iterator[Block]:
        for block in self._blocks():
            self.angles.add(block.rows, self._value_names(block), self.is_whole)
            said = [*block.warnings, *self.angles.warnings]
            block = block._replace(warnings=said, periods=self.model._periods, should_wait=self.angles.is_in_doubt)
            if self.start != "prior" and len(block.rows):
                rows = go_on(self.model, block.rows, block.labels or Labels.of(self.model), self.start)
                block, self.start = block._replace(rows=rows), "prior"
            yield block

    def _value_names(self, block: Block) -> list[Any]:
        if block.labels or not self._columns:
            return block.labels.columns if block.labels else self._made_up_names
        return self._deviations.values_among(self._columns)

    @cached_property
    def _made_up_names(self) -> list[str]:
        return Labels.of(self.model).columns

    def _blocks(self) -> Iterator[Block]:
        if self._are_records:
            yield self._records()
            return
        items = iter([self.observations]) if self.is_whole else self._items()
        for item in items:
            if is_long_table(item) or (has_fitted_ids(self.model, item) if self._id is None else self._id != "none"):
                table = self._converted(one_table([item, *items]), self.extras, 0, is_all=True)
                yield self._together(by_id(table), Extras(), keeps_keys=True)
                return
            block = self._converted(item, self.extras, self._done)
            self.clock, self._done = block.clock, self._done + len(block.rows)
            block = self._ready(block)
            if block.rows.inputs and block.rows.dt is not None:
                self._before = Rows.join([self._before, block.rows] if self._before else [block.rows])[-RECALLED:]
            yield block

    def waiting(self) -> Block | None:
        """Return the rows that have arrived and will start the next block. Another thread may ask."""
        done, rows = self._done, list(self._waiting)
        return self._ready(self._converted(torch.stack(rows), self.extras, done)) if rows else None

    def _records(self) -> Block:
        named = self.observations if isinstance(self.observations, dict) else dict(enumerate(self.observations, 1))
        known = self.model._ending.labels["records"] if self.model._ending else []
        if self._id is None and all(str(key) in known and has_fitted_ids(self.model, named[key]) for key in named):
            self._id = "none"  # the long table was split by its ids already
        # Plain values come with an axis for the records, and those with an index are looked up for each record.
        own, joint = (self.extras, Extras()) if self.extras.are_labelled else (Extras(), self.extras)
        records = {name: self._converted(record, own, 0) for name, record in named.items()}
        if are_long := all(block.ids is not None for block in records.values()):
            records = {f"{name}: {id}": one for name, table in records.items() for id, one in by_id(table).items()}
        elif any(block.ids is not None for block in records.values()):
            raise ValueError("only some of the records are long tables. Read all of them with id, or none")
        return self._together(records, joint, keeps_keys=are_long or named is self.observations)

    def _together(self, records: dict[Any, Block], joint: Extras, keeps_keys: bool) -> Block:
        is_apart = not (self.aligns_rows or joint.dt or joint.inputs or joint.truth or joint.sd)
        if is_apart:
            records = {name: block._replace(rows=self._as_cycles(block.rows)) for name, block in records.items()}
        block = together(self.model, records, self.joins_records and is_apart, keeps_keys)
        block = self._ready(block._replace(rows=numbered(joint.added(block.rows, Place(0, True), []), 0)))
        if self.joins_records and not is_apart and (pieces := apart(block.rows)):
            return block._replace(rows=end_to_end(self.model, pieces) or block.rows)
        return block

    def _items(self) -> Iterator[Any]:
        items = iter(self.observations)
        for first in items:
            items = itertools.chain([first], items)
            is_table = is_labelled(first) and getattr(in_pandas(first), "ndim", 2) != 1
            yield from items if is_table or isinstance(first, Rows) else self._gathered(items)

    def _gathered(self, rows: Iterable[Any]) -> Iterator[Tensor]:
        since, shape = -float("inf"), None
        try:
            for number, row in enumerate(rows, 1):
                values = as_numbers(self._by_name(row, number), f"row {number}").detach().clone()  # it may be reused
                if values.shape != (shape := values.shape if shape is None else shape):
                    raise ValueError(f"row {number} has shape {tuple(values.shape)}, but the first has {tuple(shape)}")
                self._waiting.append(values)
                is_full = len(self._waiting) * shape.numel() > GATHERED_NUMBERS
                if self.is_live or is_full or time.monotonic() > since + GATHERING_SECONDS:
                    block, self._waiting = torch.stack(self._waiting), []
                    yield block
                    since = time.monotonic()
        finally:
            if self._waiting:  # also before an error or an interrupt, since a stream cannot give its rows again
                block, self._waiting = torch.stack(self._waiting), []
                yield block

    def _by_name(self, row: Any, number: int) -> Any:
        """Put the values of a row that has names in the order of the first such row."""
        if not (isinstance(row, Mapping) or is_instance(row, "pandas", "Series")):
            return row
        names = list(row.keys())
        if not self._columns:
            values = self._deviations.values_among(names)
            places = places_of_columns(self.model, list(map(str, values)))
            self._columns = [values[k] for k in places] + [name for name in names if name not in values]
        if names == self._columns:
            return list(row.values()) if isinstance(row, Mapping) else row
        if len(names) != len(self._columns) or set(names) != set(self._columns):
            raise ValueError(f"row {number} has the columns {names[:20]}, but the first has {self._columns[:20]}")
        return [row[name] for name in self._columns]

    def _converted(self, item: Any, extras: Extras, done: int, is_all: bool = False) -> Block:
        place = Place(done, self.is_whole or is_all)
        if is_labelled(item):
            block, place = self._table(in_pandas(item), place)
        elif self._id not in (None, "none"):
            raise ValueError(f"id={self._id!r} needs a table with a column of that name. Put arrays in a dict instead")
        else:
            block = Block(item if isinstance(item, Rows) else self._deviations.split(self._array(item), self._columns))
        if self._needs_times and not (block.labels and block.labels.step):
            raise ValueError(f"{option('step')} needs observations with times. Without them, each row is one step")
        rows = extras.added(block.rows, place, (block.labels or Labels.of(self.model)).states if extras.truth else [])
        if block.ids is not None and len(rows) < len(block.rows):  # a dt for each row leaves no skipped steps
            block = block._replace(ids=block.ids[np.asarray(block.rows.present)])
        return block._replace(rows=numbered(rows, done))

    def _array(self, item: Any) -> Tensor:
        if isinstance(item, list | tuple) and item and all(isinstance(row, Tensor | Mapping) for row in item):
            item = torch.cat(list(self._gathered(item)))
        y = torch.atleast_1d(as_numbers(item, "observations").detach())
        return y[:, None] if y.ndim == 1 == self.model.R.size else y

    def _table(self, table: Any, place: Place) -> tuple[Block, Place]:
        if place.done and self._counts_rows and is_instance(table, "pandas", "DataFrame") and only_counts(table.index):
            table = table.set_axis(table.index + place.done)  # each table of this stream numbers its rows from zero
        record, p = record_of(self.model, table, self.clock, self.step, self._id), self.model.R.size
        record, self.has_tables = as_fitted(self.model, record, self.step if self._needs_times else None), True
        self._counts_rows |= is_instance(record.times, "pandas", "RangeIndex")
        if len(record.columns) != p:
            raise ValueError(f"the data has {len(record.columns)} value columns, {record.columns[:20]}, but R has {p}")
        self._columns = self._columns or record.columns
        is_from_file, record = isinstance(table, type(record)), in_order(record, self._columns)
        if record.columns != self._columns:
            raise ValueError(f"a table has the columns {record.columns[:20]}, but the first has {self._columns[:20]}")
        self.model.sd = record.sd or self.model.sd
        times, time_labels = encode_times(record.times)
        rows = Rows(
            y=torch.tensor(record.values),
            dt=torch.tensor(record.dt),
            inputs=inputs_of(self.model, record),
            time=times,
            present=torch.tensor(record.present),
        )
        if self.step and not self.clock and not (self.model.has_prior_mean or self.model.has_prior_cov):
            # A prior from the data belongs near them, however long the stated step.
            starts = (
                np.zeros(min(len(rows), 1), int) if record.ids is None else np.flatnonzero(~record.ids.duplicated())
            )
            following = record.dt[np.minimum(starts + 1, len(rows) - 1)]
            rows.dt[starts] = torch.tensor(np.minimum(record.dt[starts], following))  # type: ignore[index]
        calendar = {"step": record.step, "day_of_month": record.clock.get("day_of_month"), **time_labels}
        labels = Labels.of(self.model, record.columns, units=record.units, grids=record.grids, **calendar)
        block = Block(rows, labels, record.clock, record.warnings, record.ids, is_from_file)
        return block, place._replace(record=record, table=table)

    def _as_cycles(self, rows: Rows) -> Rows:
        # A table's gaps are filled already.
        fills_gaps = self.extras.dt is not None and has_gaps_to_fill(self.extras.dt.values)
        rows = with_short_steps(self.model, rows, fills_gaps)
        if not rows.inputs or rows.dt is None or rows.present is None or rows.present.all():
            return rows
        seen: Any = Rows.join([self._before, rows]) if self._before else rows
        inputs = running_clocks(seen.inputs, seen.dt, seen.present)
        return replace(rows, inputs={name: values[-len(rows) :] for name, values in inputs.items()})

    def _ready(self, block: Block) -> Block:
        rows, like = block.rows, self.model.prior_mean
        if len(rows):
            _check_shapes(self.model, rows)
            rows = self._deviations.completed(rows, max(0, self._done - len(rows)))
        moved = replace(rows, time=None).map(lambda part: part.to(like if part.is_floating_point() else like.device))
        # Times need double precision, so they stay behind where the device has none.
        moved = replace(moved, time=rows.time if rows.time is None or like.is_mps else rows.time.to(like.device))
        return block._replace(rows=self._as_cycles(moved) if moved.record is None else moved)


def all_rows(source: Source) -> Rows:
    """Return every cycle of a source."""
    if not (pieces := [block.rows for block in source if len(block.rows)]):
        raise ValueError("there are no rows of observations")
    return Rows.join(pieces)


def numbered(rows: Rows, done: int) -> Rows:
    """Give rows that have a `dt` their numbers as times, which tell them from the cycles that go between them."""
    if rows.dt is None or rows.time is not None:
        return rows
    present = torch.ones(len(rows), dtype=torch.bool) if rows.present is None else rows.present
    return replace(rows, time=torch.arange(len(rows), dtype=torch.float64) + (done + 1), present=present)


def _check_shapes(model: StateSpaceModel, rows: Rows) -> None:
    y, p = rows.y, model.R.size
    if y.ndim < 2 or y.shape[-1] != p:
        raise ValueError(f"observations has shape {tuple(y.shape)}, but R describes rows of shape (rows, ..., {p})")
    runs = joint_batch(observations=y.shape[1:-1], model=model.batch_shape)
    for name, values, event in (("truth", rows.truth, (model.size,)), ("dt", rows.dt, ())):
        allowed = [(len(rows), *runs[k:], *event) for k in range(len(runs) + 1)]
        if values is not None and values.shape not in allowed:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but needs shape {allowed[0]}")
    model._refuse_unused(rows.inputs)
