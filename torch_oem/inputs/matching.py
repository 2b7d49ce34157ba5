"""Later data against what a fitted model remembers: its columns, their units and its step."""

import contextlib
import json
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch_oem._names import are_made_up, listed
from torch_oem.model import StateSpaceModel

if TYPE_CHECKING:
    from torch_oem.io import Record


def places_of_columns(model: StateSpaceModel, names: list[str]) -> list[int]:
    """Return where the model's columns are among these. If either has no names, they are taken as they come."""
    place, own = {name: k for k, name in enumerate(names)}, model.columns or []
    if own and not (lacking := [name for name in own if name not in place]):
        return [place[name] for name in own]
    if own and not are_made_up(names):
        raise ValueError(
            f"the model was fitted to the columns {listed(own)}, but the data have no {listed(lacking)}: they have "
            f"{listed(names)}. If those are the same, give them the model's names"
        )
    return list(range(len(names)))


def as_fitted(model: StateSpaceModel, record: "Record", step: Any) -> "Record":
    """Return a record with the model's columns in the model's order. `step` is the one that it was read at."""
    if model._ending and model.step is not None and step != model.step:
        _require_same_step(model.step, step, record)
    if model.columns and record.columns != model.columns:
        places = places_of_columns(model, record.columns)
        if len(places) == len(model.columns):
            chosen = {"columns": json.dumps([record.columns[k] for k in places])}
            record = replace(
                record, values=record.values[:, places], columns=model.columns, clock=record.clock | chosen
            )
    for name, unit in (model.units or {}).items():
        if name in record.units and record.units[name] != unit and name in record.columns:
            raise ValueError(f"the column {name} is in {record.units[name]}, but the model was fitted to it in {unit}")
    return record


def _require_same_step(fitted: Any, stated: Any, record: "Record") -> None:
    from torch_oem.io.calendar import length_of

    lengths = []
    # Where the model's step cannot be measured on these times, the stated one says how long it is.
    with contextlib.suppress(ValueError):
        lengths = [length_of(step, record.times) for step in (fitted, stated)]
    if lengths and not math.isclose(*lengths, rel_tol=1e-6):
        raise ValueError(
            f"the step is given as {stated}, but the model's dynamics and Q were fitted per {fitted}. Leave it out: "
            "data at any step are converted"
        )
