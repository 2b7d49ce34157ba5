"""Turn whatever `fit` is given into blocks of rows, with their labels."""

import itertools
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_oem._checks import as_numbers, joint_batch
from torch_oem.data.series import Rows
from torch_oem.labels import Labels, encode_times
from torch_oem.model import StateSpaceModel


class Block(NamedTuple):
    rows: Rows
    labels: Labels | None = None
    clock: dict[str, Any] | None = None  # lets a reader go on after this block
    warnings: Sequence[str] = ()


def blocks(
    model: StateSpaceModel, observations: Any, extras: dict[str, Any], clock: dict[str, Any] | None, live: bool
) -> Iterator[Block]:
    """Yield checked blocks in the model's dtype. `extras` are the `dt`, `inputs` and `truth` of `fit`."""
    done = 0
    for block in _blocks(model, observations, clock, live):
        rows = _with_extras(block.rows, extras, done, is_whole(observations))
        y, p = rows.y, model.R.size
        if y.ndim == 1 and p == 1:
            rows = replace(rows, y=y[:, None])
        elif len(y) and (y.ndim < 2 or y.shape[-1] != p):
            raise ValueError(f"observations has shape {tuple(y.shape)}, but R describes rows of shape (rows, ..., {p})")
        if len(rows):
            _check_extras(model, rows)
        done += len(rows)
        like = model.prior_mean
        moved = replace(rows, time=None).map(lambda part: part.to(like if part.is_floating_point() else like.device))  # noqa: B023
        yield block._replace(rows=replace(moved, time=None if rows.time is None else rows.time.to(like.device)))


def _check_extras(model: StateSpaceModel, rows: Rows) -> None:
    runs = joint_batch(observations=rows.y.shape[1:-1], model=model.batch_shape)
    for name, values, event in (("truth", rows.truth, (model.size,)), ("dt", rows.dt, ())):
        allowed = [(len(rows), *runs[k:], *event) for k in range(len(runs) + 1)]
        if values is not None and values.shape not in allowed:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but needs shape {allowed[0]}")
    for name in rows.inputs:
        if not model._takes(name):
            raise ValueError(f"no part of the model has an argument for the input '{name}'")


def is_whole(observations: Any) -> bool:
    """Tell whether the observations are in memory, rather than a stream."""
    return isinstance(observations, Tensor | np.ndarray | list | tuple | dict) or _is_labelled(observations)


def _blocks(model: StateSpaceModel, observations: Any, clock: dict[str, Any] | None, live: bool) -> Iterator[Block]:
    if _are_records(model, observations):
        named = observations if isinstance(observations, dict) else dict(enumerate(observations, 1))
        yield _side_by_side(model, {str(name): _whole(model, record, None) for name, record in named.items()})
    elif is_whole(observations) and not isinstance(observations, dict):
        yield _whole(model, observations, clock)
    elif isinstance(observations, str | bytes | dict) or not isinstance(observations, Iterable):
        raise TypeError(
            "observations must be a tensor, array, DataFrame, xarray object or iterable of rows, or a list or dict "
            "of tables. Read a file with torch_oem.io.read first"
        )
    else:
        items = iter(observations)
        for first in items:
            items = itertools.chain([first], items)
            if isinstance(first, Rows) or (_is_labelled(first) and getattr(first, "ndim", 2) != 1):
                for item in items:
                    yield (block := _whole(model, item, clock))
                    clock = block.clock
            else:
                yield from (Block(Rows(y=y)) for y in _gathered(items, live))


def _is_labelled(item: Any) -> bool:
    kinds = {"pandas": ("DataFrame", "Series"), "xarray": ("Dataset", "DataArray"), "torch_oem.io": ("Record",)}
    return any(
        isinstance(item, getattr(sys.modules[module], name))
        for module, names in kinds.items()
        if module in sys.modules
        for name in names
    )


def _are_records(model: StateSpaceModel, observations: Any) -> bool:
    """Tell a list of records from a list of rows."""
    if isinstance(observations, dict):
        return bool(observations) and all(_is_labelled(item) or np.ndim(item) == 2 for item in observations.values())
    if not isinstance(observations, list | tuple) or not observations:
        return False
    if all(map(_is_labelled, observations)):
        return True
    if not all(isinstance(item, Tensor | np.ndarray) and item.ndim for item in observations):
        return False
    shapes = {tuple(item.shape) for item in observations}
    could_be = all(len(shape) == 2 or (len(shape) == 1 and model.R.size == 1) for shape in shapes)
    if not could_be or shapes <= {(model.R.size,), (*model.batch_shape, model.R.size)}:
        return False
    if len(shapes) == 1 and len(observations) > 1:
        raise ValueError(
            f"a list of {len(observations)} arrays of shape {shapes.pop()} could be records, or rows of many runs. "
            "Put records in a dict, or stack everything to the shape (rows, runs, columns)"
        )
    return True


def _whole(model: StateSpaceModel, item: Any, clock: dict[str, Any] | None) -> Block:
    if isinstance(item, Rows):
        return Block(item)
    if not _is_labelled(item):
        tensors = isinstance(item, list | tuple) and item and all(isinstance(row, Tensor) for row in item)
        y = _stacked(list(item)) if tensors else as_numbers(item, "observations").detach()
        return Block(Rows(y=torch.atleast_1d(y)))
    from torch_oem import io

    record = (
        item
        if isinstance(item, io.Record)
        else io.from_labelled(item, clock=clock, inputs=_input_columns(model, item), width=model.R.size)
    )
    if len(record.columns) != model.R.size:
        raise ValueError(
            f"the data has {len(record.columns)} value columns, {record.columns[:20]}, but R has {model.R.size}"
        )
    times, time_labels = encode_times(record.times)
    rows = Rows(
        y=torch.tensor(record.values),
        dt=torch.tensor(record.dt),
        inputs={name: torch.tensor(values) for name, values in record.inputs.items()},
        time=times,
        present=torch.tensor(record.present),
    )
    labels = Labels.of(model, record.columns, units=record.units, step=record.step, **time_labels)
    return Block(rows, labels, record.clock, record.warnings)


def _input_columns(model: StateSpaceModel, table: Any) -> list[str]:
    names = getattr(table, "columns", getattr(table, "data_vars", ()))
    return [name for name in model.input_names if name in names]


def _side_by_side(model: StateSpaceModel, named: dict[str, Block]) -> Block:
    """Make records of any lengths the runs of one batch, each followed by cycles with nothing observed."""
    records = list(named.values())
    first = records[0].labels
    for name, (rows, labels, *_) in named.items():
        if not len(rows):
            raise ValueError(f"record {name} has no rows")
        for what in ("columns", "step", "time_kind"):
            if (own := getattr(labels, what, None)) != (expected := getattr(first, what, None)):
                raise ValueError(f"record {name} has the {what.replace('_', ' ')} {own}, but the first has {expected}")
    pieces = [replace(block.rows, y=block.rows.y.reshape(len(block.rows), -1)) for block in records]
    if len(widths := {piece.y.shape[1] for piece in pieces}) > 1:
        raise ValueError(f"the records differ in their number of columns: {sorted(widths)}")

    def padded(parts: list[Any], filling: float) -> Any:
        return None if parts[0] is None else pad_sequence(parts, padding_value=filling)

    rows = Rows(
        y=padded([piece.y for piece in pieces], torch.nan),
        dt=padded([piece.dt for piece in pieces], 1),
        # In the shape (records, 1, 1), an input broadcasts against the members.
        inputs={
            name: padded([piece.inputs[name] for piece in pieces], 0)[..., None, None] for name in pieces[0].inputs
        },
        time=padded([piece.time for piece in pieces], 0),
        present=padded(
            [torch.ones(len(piece), dtype=torch.bool) if piece.present is None else piece.present for piece in pieces],
            0,
        ),
    )
    labels = replace(first or Labels.of(model), records=list(named))
    return Block(rows, labels, None, [warning for block in records for warning in block.warnings])


def _gathered(rows: Iterable[Any], live: bool) -> Iterator[Tensor]:
    """Stack the rows that arrive within a tenth of a second, since one row at a time would be slow."""
    waiting, since, shape = [], time.monotonic(), None
    try:
        for number, row in enumerate(rows, 1):
            values = as_numbers(row, f"row {number}").detach().clone()  # a source may reuse its buffer
            if values.shape != (shape := values.shape if shape is None else shape):
                raise ValueError(f"row {number} has shape {tuple(values.shape)}, but the first has {tuple(shape)}")
            waiting.append(values)
            if live or len(waiting) * shape.numel() > 1e5 or time.monotonic() > since + 0.1:
                block, waiting = torch.stack(waiting), []
                yield block
                since = time.monotonic()
    finally:
        if waiting:  # also before an error or an interrupt, since a stream cannot give its rows again
            yield torch.stack(waiting)


def _stacked(rows: list[Tensor]) -> Tensor:
    return torch.cat(list(_gathered(rows, live=False)))


def _with_extras(rows: Rows, extras: dict[str, Any], done: int, whole: bool) -> Rows:
    def part(name: str, values: Any) -> Tensor:
        values = values.detach() if isinstance(values, Tensor) else torch.tensor(np.asarray(values))
        if not values.ndim or len(values) < done + len(rows) or (whole and len(values) != len(rows)):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but needs an entry for each of {done + len(rows)} cycles"
            )
        return values[done : done + len(rows)]

    inputs = {name: part(f"the input '{name}'", values) for name, values in (extras["inputs"] or {}).items()}
    dt, truth = (
        getattr(rows, name) if extras[name] is None else part(name, extras[name]).double() for name in ("dt", "truth")
    )
    rows = replace(rows, dt=dt, truth=truth, inputs=rows.inputs | inputs)
    if rows.dt is not None and not ((rows.dt > 0) & rows.dt.isfinite()).all():
        raise ValueError("dt must be positive and finite at every cycle")
    return rows
