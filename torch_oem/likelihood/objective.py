"""A linear model's log-likelihood, as a function of one vector."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torch_oem._status import FilterError
from torch_oem.covariances import Covariance, DiagonalCovariance, FullCovariance
from torch_oem.data.series import Rows
from torch_oem.filters import Filter
from torch_oem.likelihood import walks
from torch_oem.likelihood.blocks import Bias, Block, Factor, Noise, Parameters, Root, total
from torch_oem.likelihood.search import Point
from torch_oem.passes.backward import MOST_NUMBERS, expectation
from torch_oem.passes.slopes import Parts

# A block holds a matrix for each of its parameters in each run, unless it is diagonal, or full and this large.
MOST_PARAMETERS, MOST_SLOPES, SMALLEST_ROOT = 3000, 5e7, 16
# What a pass costs before its first cycle, and what a cycle costs beside its products, as a size cubed.
PASS_OPERATIONS, CYCLE_OPERATIONS = 1e6, 200


def is_searchable(covariances: list[Covariance]) -> bool:
    """Tell whether the search can take these covariances."""
    factors = [item for item in covariances if not (_is_root(item) or type(item) is DiagonalCovariance)]
    numbers = sum(item._parameter_count * item.size**2 * item.batch_shape.numel() for item in factors)
    return numbers <= MOST_SLOPES and all(item._parameter_count <= MOST_PARAMETERS for item in factors)


def _is_root(covariance: Covariance) -> bool:
    return type(covariance) is FullCovariance and covariance.size >= SMALLEST_ROOT


class Objective:
    """The log-likelihood, plus any log-prior, as a function of Q, R, the model's bias and the `learned` tensors.

    Evaluating it sets the model. Runs are separate problems only if they share nothing that is estimated.
    """

    def __init__(self, filter: Filter, rows: Rows, floors: dict[str, Tensor], learned: Sequence[Tensor] = ()) -> None:
        rows = replace(rows, dt=None) if rows.dt is not None and (rows.dt == 1).all() else rows
        self.filter, self.rows, self.model, self.evaluations = filter, rows, filter.model, 0
        self.noises: list[Noise] = []
        for name, floor in floors.items():
            covariance = getattr(self.model, name)
            self.noises.append((Root if _is_root(covariance) else Factor)(name, covariance, floor))
        self.parameters = Parameters(self.model, rows, learned) if learned else None
        others = [None if self.model.bias is None else Bias(self.model.bias), self.parameters]
        self.blocks: list[Block] = [*self.noises, *(block for block in others if block)]
        shapes = {block.batch_shape for block in self.blocks}
        self.batch_shape = shapes.pop() if len(shapes) == 1 else torch.Size()
        ends = accumulate((block.entries().numel() // self.batch_shape.numel() for block in self.blocks), initial=0)
        self.places = [slice(*pair) for pair in pairwise(ends)]  # of the blocks in x
        cycles, size = rows.y[..., 0].numel(), max(self.model.size, self.model.R.size)
        self.operations = PASS_OPERATIONS + cycles * (size**3 + CYCLE_OPERATIONS)  # of each evaluation
        self.has_root = any(isinstance(block, Root) for block in self.blocks)
        self._walks = walks.transformed(self.model, rows) if self.has_root and not learned else None
        if self._walks is not None:
            self.operations = PASS_OPERATIONS + (cycles + 10 * size) * size**2 / 5
        elif not learned and cycles * size**2 < MOST_NUMBERS:
            self.rows = Parts.of(self.model, rows).with_rows(rows)

    def count(self) -> Tensor:
        """Return how many numbers each problem estimates, with the directions of a diffuse start that its data show."""
        counts = (block.count * block.batch_shape.numel() // self.batch_shape.numel() for block in self.blocks)
        shown = self.latest.new_full((self.batch_shape.numel(),), 0 if self._walks is None else self.model.size)
        if unknown := self.expected.unknown:
            shown += unknown.is_seen.sum(-1).view(-1, len(shown)).sum(0)
        return sum(counts) + shown.view(self.batch_shape)

    def position(self) -> Tensor:
        """Return the model's present x."""
        return self.joined([block.entries() for block in self.blocks])

    def split(self, x: Tensor) -> list[Tensor]:
        """Return each block's part of a vector like x."""
        return [
            x[..., place].view(*block.batch_shape, -1) for block, place in zip(self.blocks, self.places, strict=True)
        ]

    def place(self, x: Tensor) -> None:
        """Set the model to x, with the floors added."""
        for block, part in zip(self.blocks, self.split(x), strict=True):
            block.place(part)

    def __call__(self, x: Tensor) -> Point | None:
        """Return the function at x, or None if the filter fails there, unless that is the first point."""
        self.place(x)
        self.latest, self.evaluations = x, self.evaluations + 1
        try:
            parts = self.parameters.tabulate() if self.parameters else None
            if self._walks is not None:
                self.expected = walks.expectation(self.model, self._walks)
            else:
                self.expected = expectation(
                    self.filter, parts.with_rows(self.rows) if parts else self.rows, parts=parts
                )
        except FilterError:
            if self.evaluations == 1:
                raise
            return None
        value = total(self.expected.log_likelihood, self.batch_shape)
        value = value + sum(total(block.covariance.log_prior(), self.batch_shape) for block in self.noises)
        each = [block.derivatives(self.expected, part) for block, part in zip(self.blocks, self.split(x), strict=True)]
        gradients, curvatures = zip(*each, strict=True)
        if self.parameters and not gradients[-1].isfinite().all():
            if self.evaluations == 1:
                raise ValueError("the parameters' gradient is not finite at their first guesses; start from others")
            return None
        return Point(x, value, self.joined(gradients), curvatures)

    def return_to(self, point: Point) -> None:
        """Make a point the one that the model and `expected` hold."""
        if torch.equal(self.latest, point.x):
            self.place(point.x)
        else:
            self(point.x)

    def solve(self, point: Point, vector: Tensor) -> Tensor:
        """Apply the inverse of the point's curvature."""
        each = zip(self.blocks, point.curvature, self.split(vector), strict=True)
        return self.joined([block.solve(curvature, part) for block, curvature, part in each])

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        return torch.cat([part.reshape(*self.batch_shape, -1) for part in parts], -1)
