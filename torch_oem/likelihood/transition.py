"""Batch EM's step on the matrix and the offset of `Linear` dynamics, W = [A | c]."""

import torch
from torch import Tensor

from torch_oem._linalg import inverse
from torch_oem.model import StateSpaceModel
from torch_oem.passes.backward import Regression
from torch_oem.systems import Linear


@torch.no_grad()
def maximise(model: StateSpaceModel, sums: Regression) -> Tensor:
    """Move those of the two that require gradients, and return what that explains of the noise's summed square."""
    assert isinstance(model.dynamics, Linear)
    matrix, offset = model.dynamics.matrix, model.dynamics.offset
    columns = slice(0 if matrix.requires_grad else -1, None if offset.requires_grad else -1)
    gradient, moment = sums.slopes.transition.flatten(0, -3).sum(0), sums.moment[columns, columns]
    step = torch.zeros_like(gradient)
    step[:, columns] = model.Q.matrix @ gradient[:, columns] @ inverse(moment)
    matrix.add_(step[:, :-1])
    offset.add_(step[:, -1])
    return step @ sums.moment @ step.mT
