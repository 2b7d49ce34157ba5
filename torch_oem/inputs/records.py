"""Several records that share one Q and R."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_oem._frames import is_labelled
from torch_oem.data.series import Rows
from torch_oem.inputs.block import Block
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel


def are_records(model: StateSpaceModel, observations: Any) -> bool:
    """Tell a list of records from a list of rows."""
    if isinstance(observations, dict):
        return bool(observations) and all(is_labelled(item) or np.ndim(item) == 2 for item in observations.values())
    if not isinstance(observations, list | tuple) or not observations:
        return False
    if all(map(is_labelled, observations)):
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


def side_by_side(model: StateSpaceModel, named: dict[str, Block]) -> Block:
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

    def held(name: str) -> Tensor:
        """Repeat an input's last value, since the model may be undefined at any other."""
        cycles = torch.arange(max(map(len, pieces)))
        values = torch.stack([piece.inputs[name][cycles.clamp(max=len(piece) - 1)] for piece in pieces], 1)
        # In the shape (records, 1, 1), an input broadcasts against the members.
        return values[..., None, None] if values.ndim == 2 else values.unsqueeze(2)

    rows = Rows(
        y=padded([piece.y for piece in pieces], torch.nan),
        dt=padded([piece.dt for piece in pieces], 1),
        inputs={name: held(name) for name in pieces[0].inputs},
        truth=padded([piece.truth for piece in pieces], torch.nan),
        time=padded([piece.time for piece in pieces], 0),
        present=padded(
            [torch.ones(len(piece), dtype=torch.bool) if piece.present is None else piece.present for piece in pieces],
            0,
        ),
    )
    labels = replace(first or Labels.of(model), records=list(named))
    return Block(rows, labels, None, [warning for block in records for warning in block.warnings])
