"""Tables of any library as records, with their columns matched by name."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_oem._frames import in_pandas, is_instance, is_labelled
from torch_oem._signatures import SD
from torch_oem.inputs.matching import id_column, preferences
from torch_oem.model import StateSpaceModel

if TYPE_CHECKING:
    from torch_oem.io import Record


def record_of(model: StateSpaceModel, table: Any, clock: dict[str, Any] | None, step: Any, id: Any) -> "Record":
    """Read a table. The columns that the model names are its inputs, and `clock` is that of the table before."""
    from torch_oem import io

    if isinstance(table, io.Record):
        if id not in (None, "none", getattr(table.ids, "name", None)):
            raise ValueError(f"the record was read without id={id!r}. Pass that to its reader")
        if model.sd and not (table.sd or SD in table.inputs):
            raise ValueError(f"the record was read without sd={model.sd}. Pass that to its reader")
        is_at_step = step is None or table.step in (None, step) or table.clock.get("stated") == str(step)
        return _with_indices(model, table if is_at_step else _at_step(table, clock, step))
    inputs = [name for name in model.input_names if name in _names(table)]
    known: Any = {"inputs": inputs, "width": model.R.size, "sd": model.sd, **preferences(model)}
    try:
        record = io.from_labelled(table, clock=clock, step=step, id=id, **known)
    except ValueError as error:
        if re.search(r"\b(time|columns|missing|decimal)[=`]", str(error)):
            error.add_note("That is a keyword of torch_oem.io.from_labelled, whose result can stand for the table.")
        raise
    if clock and len(record.columns) == len(earlier := json.loads(clock["columns"])):
        record = in_order(record, earlier)
    # A time is computed with, and torch would do that in single precision if it were an integer.
    counted = [name for name in inputs if name != record.times.name and _dtype(table, name).kind in "iub"]
    whole = {name: record.inputs[name].astype(bool if _dtype(table, name).kind == "b" else int) for name in counted}
    return replace(record, inputs=record.inputs | whole)


def has_fitted_ids(model: StateSpaceModel, item: Any) -> bool:
    """Tell whether this is a table with the column of ids that the model was fitted with."""
    return bool(name := id_column(model)) and is_labelled(item) and name in _names(in_pandas(item))


def _names(table: Any) -> list[Any]:
    names = list(getattr(table, "columns", getattr(table, "variables", ())))
    return [*names, *table.index.names] if is_instance(table, "pandas", "DataFrame", "Series") else names


def _dtype(table: Any, name: str) -> Any:
    return (table[name] if name in table else table.index.get_level_values(name)).dtype


def _with_indices(model: StateSpaceModel, record: "Record") -> "Record":
    """A file has no types, so its inputs of whole numbers become integers if the model fails on them otherwise."""
    whole = {name: values.astype(int) for name, values in record.inputs.items() if (np.abs(values) % 1 == 0).all()}

    def works(inputs: dict[str, np.ndarray]) -> bool:
        like = model.prior_mean
        first = {name: torch.tensor(values[0]).to(like.device) for name, values in inputs.items()}
        try:
            model.Q.given(like, **first)
            model.observe(model.propagate(like.unsqueeze(-2), **first), **first)
        except (IndexError, TypeError, RuntimeError, ValueError):
            return False
        return True

    if not whole or not record.rows or works(record.inputs):
        return record
    # As few as will do, since torch computes with integers in single precision.
    choices = [*({name: values} for name, values in whole.items()), whole]
    return replace(record, inputs=record.inputs | next((some for some in choices if works(record.inputs | some)), {}))


def _at_step(record: "Record", clock: dict[str, Any] | None, step: Any) -> "Record":
    """Lay out again a record that was read without this step."""
    import pandas as pd

    from torch_oem import io

    frame = pd.DataFrame(record.values, record.times, record.columns).assign(**record.inputs)
    frame = frame if record.ids is None else frame.set_index(record.ids, append=True)
    options: Any = {"columns": record.columns, "time": record.times.name, "sd": record.sd}
    options["inputs"] = [name for name in record.inputs if name not in record.sd.values()]
    options["id"] = "none" if record.ids is None else record.ids.name
    again = io.from_labelled(frame[record.present], clock=clock, missing=["none"], step=step, **options)
    return replace(again, units=record.units, warnings=record.warnings, grids=record.grids)


def inputs_of(model: StateSpaceModel, record: "Record") -> dict[str, torch.Tensor]:
    """Return a record's inputs, with its columns of standard deviations as one."""
    deviations, ones = set(record.sd.values()), np.ones(len(record.dt))
    inputs = {name: x for name, x in record.inputs.items() if name not in deviations or name in model.input_names}
    if record.sd:
        inputs[SD] = np.stack([record.inputs.get(record.sd.get(name, ""), ones) for name in record.columns], 1)
    return {name: torch.tensor(values) for name, values in inputs.items()}


def is_long_table(item: Any) -> bool:
    """Tell whether this was read with an id."""
    return is_instance(item, "torch_oem.io", "Record") and item.ids is not None


def one_table(tables: Iterable[Any]) -> Any:
    """Join the pieces of a long table. Any of them may hold rows of any record, so all must have come."""
    import pandas as pd

    pieces = list(map(in_pandas, tables))
    if len(pieces) == 1:
        return pieces[0]
    if not pieces or not all(isinstance(piece, pd.DataFrame) for piece in pieces):
        raise ValueError("id needs a table, or a stream of dataframes, with a column of that name")
    return pd.concat(pieces, ignore_index=all(isinstance(piece.index, pd.RangeIndex) for piece in pieces))


def in_order(record: "Record", columns: list[str]) -> "Record":
    """Return the record with its columns in this order, if it has the same ones."""
    if record.columns == columns or set(record.columns) != set(columns):
        return record
    place = {name: k for k, name in enumerate(record.columns)}
    return replace(
        record,
        values=record.values[:, [place[name] for name in columns]],
        columns=columns,
        clock=record.clock | {"columns": json.dumps(columns)},
    )
