"""The observed information at a maximum, from differences of the exact gradient."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_oem._linalg import diagonal, outer, symmetric
from torch_oem.likelihood.blocks import Block, Parameters
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point

# Each entry takes a pass. For Q and R alone the expected information is nearly as good, so they get fewer operations.
MOST_FOR_NOISE, FREE_FOR_NOISE, FREE_FOR_PARAMETERS = 3e8, 5e7, 2e9
RIDGE = 1e-4  # differences cannot resolve a smaller share of the usual curvature


class Hessian(NamedTuple):
    """Minus the second derivatives along some directions, each about a standard error long. The rest is held fixed."""

    directions: Tensor  # (..., entries of x, directions)
    information: Tensor

    def axes(self) -> tuple[Tensor, Tensor]:
        """Return the principal curvatures, where 1 is usual and 0 a ridge, and their steps of x as columns."""
        units = diagonal(self.information).clamp(min=1e-3).rsqrt()
        values, vectors = torch.linalg.eigh((self.information * outer(units)).nan_to_num())
        return values, self.directions @ (units.unsqueeze(-1) * vectors)

    def errors(self) -> Tensor:
        """Return the standard error of each entry of x, or NaN if it moves along a ridge."""
        values, steps = self.axes()
        shares = steps.square() / values.clamp(min=RIDGE**2).unsqueeze(-2)
        resolved = (shares * (values > RIDGE).unsqueeze(-2)).sum(-1)
        return resolved.sqrt().where(2 * resolved > shares.sum(-1), torch.nan)

    def ascents(self, point: Point, tolerance: float) -> Iterator[Tensor]:
        """Yield the steps of one problem that promise a gain: along an upward bend, and Newton's."""
        values, steps = self.axes()
        if values[0] < -10 * RIDGE:
            yield steps[:, 0] * (-values[0]).rsqrt()
        slopes = point.gradient @ steps
        if (lengths := (slopes / values).where(values > RIDGE, 0)) @ slopes > 2 * tolerance:
            yield steps @ lengths


def hessian(objective: Objective, point: Point) -> Generator[Tensor, None, Hessian | None]:
    """Return the Hessian by as many entries as can be afforded, and yield the log-likelihood after each."""
    if not (blocks := _affordable(objective)):
        return None
    directions, is_coarse = [], False
    for block, place, curvature in zip(objective.blocks, objective.places, point.curvature, strict=True):
        if block in blocks:
            own = block.directions(curvature)
            own = own if objective.batch_shape else torch.block_diag(*own.reshape(-1, *own.shape[-2:]))
            directions.append(pad(own, (0, 0, place.start, point.x.shape[-1] - place.stop)))
            is_coarse |= isinstance(block, Parameters) and any(item.dtype != point.x.dtype for item in block.tensors)
    along, length, falls = torch.cat(directions, -1), 1e-2 if is_coarse else 1e-4, []
    for direction in along.unbind(-1):
        if (moved := objective(point.x + length * direction)) is None:
            return None
        falls.append((point.gradient - moved.gradient) / length)
        yield point.value
    return Hessian(along, symmetric(torch.stack(falls, -2) @ along))


def _affordable(objective: Objective) -> list[Block]:
    """Return all the blocks, or else the parameters alone, or none."""
    blocks, parameters, spent = objective.blocks, objective.parameters, objective.evaluations * objective.operations
    if parameters:
        most = max(3 * spent, FREE_FOR_PARAMETERS)
    else:
        is_alike = all(block.batch_shape == objective.batch_shape for block in blocks)
        most = min(MOST_FOR_NOISE, max(FREE_FOR_NOISE, spent)) * is_alike
    if objective.places[-1].stop * objective.operations <= most and not objective.has_root:
        return blocks
    return [parameters] if parameters and parameters.count * objective.operations <= most else []
