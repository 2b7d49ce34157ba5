"""What a smoother says of each cycle."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_oem.data.series import Rows
from torch_oem.data.tree import Series
from torch_oem.model import StateSpaceModel


@dataclass(frozen=True, kw_only=True)
class Moments(Series):
    """Means and variances given the later observations too, each of shape (cycles, *runs, ...)."""

    state: Tensor
    state_variance: Tensor
    observed: Tensor  # H x: the observations without their noise
    observed_variance: Tensor


def observed_at(model: StateSpaceModel, states: Tensor, rows: Rows) -> Tensor:
    """Apply the observation operator to one state for each cycle of the rows, of shape (cycles, *runs, n)."""
    if not model._inputs_reach("observation", rows.inputs):
        return model.observe(states.movedim(0, -2)).movedim(-2, 0)
    each = zip(states.unsqueeze(-2), rows.each(), strict=True)
    return torch.stack([model.observe(state, **inputs) for state, (_, _, inputs) in each]).squeeze(-2)
