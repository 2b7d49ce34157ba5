"""Localization: the weights by which an ensemble's covariance fades with distance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._points import Points
from torch_oem._sparse import Operator, Sparse, by_point

USUAL_HALF_WIDTH = 4.0


class Taper:
    """The weights of Gaspari and Cohn (1999), which fall from 1 to 0 over twice `half_width`.

    Args:
        points: the size of a ring, the shape of a periodic grid as a tuple, or coordinates of shape (n, axes), with
            at most three axes. Several variables may share a place. For a sphere, give points in three dimensions.
        half_width: in grid steps or in the coordinates' unit; by default 4 spacings of the points. It can be at most
            a quarter of a period, since a taper that meets itself is not positive semi-definite.
        period: of coordinates that wrap around: one number, or one for each axis.
    """

    def __init__(self, points: Any, half_width: float | None = None, *, period: Any = None) -> None:
        self.points = Points(points, period)
        if self.points.axes > 3:
            raise ValueError(f"a taper is positive semi-definite in at most 3 dimensions, not {self.points.axes}")
        periods = () if self.points.period is None else self.points.period
        # An axis with a single point has no distances to wrap.
        widest = min((side / 4 for side in periods if side > 1 or not self.points.grid), default=math.inf)
        if half_width is None:
            half_width = min(USUAL_HALF_WIDTH * self.points.spacing(), widest)
        if not 0 < half_width <= widest or math.isinf(half_width):
            limit = f" and at most a quarter of the period, {widest:g}" if math.isfinite(widest) else " and finite"
            raise ValueError(f"half_width must be positive{limit}, not {half_width}")
        self.half_width, self.size = float(half_width), self.points.size

    @property
    def matrix(self) -> Tensor:
        """The weights as a dense matrix, of shape (n, n)."""
        block = self.block()
        return block.pattern.times(block.weights)(torch.eye(self.size, dtype=torch.float64))

    def block(self, rows: Tensor | None = None, columns: Tensor | None = None) -> "TaperBlock":
        """Return the weights between two lists of variables; None is all of them."""
        chosen = [slice(None) if index is None else index.cpu().numpy() for index in (rows, columns)]
        i, j, distances = self.points.pairs(2 * self.half_width, *chosen)
        height, width = (self.size if index is None else len(index) for index in (rows, columns))
        offsets = None
        if grid := self.points.grid:
            first, second = (self.points.coordinates[index].astype(int) for index in chosen)
            steps = first[i.numpy()] - second[j.numpy()]
            offsets = torch.from_numpy(np.ravel_multi_index(tuple(steps.T), grid, mode="wrap")).int()
        return TaperBlock(Sparse(i, j, (height, width)), gaspari_cohn(distances / self.half_width), offsets)

    def __repr__(self) -> str:
        return f"Taper({self.points.grid or f'{self.size} points'}, half_width={self.half_width:g})"


class TaperBlock(nn.Module):
    """Part of a taper, as a sparse matrix."""

    weights: Tensor
    offsets: Tensor | None  # on a grid: the flat index of the offset between each entry's two points

    def __init__(self, pattern: Sparse, weights: Tensor, offsets: Tensor | None) -> None:
        super().__init__()
        self.pattern = pattern
        self.register_buffer("weights", weights, persistent=False)
        self.register_buffer("offsets", offsets, persistent=False)

    def leave_one_out(self, left: Tensor, right: Tensor, by_offset: Tensor | None = None) -> Operator:
        """Return the product with the tapered covariance between two sets of anomalies, (..., 1 + m, points).

        Their first row is zero. The first row of a vector meets the covariance of all members, and row i that of all
        but member i. `by_offset` is a stationary covariance to add, as far as the taper reaches.
        """
        m, weights = left.shape[-2] - 1, self.weights.to(left)
        sums = self.pattern.entries_of(left, right).mul_(weights)
        whole, others, weights = sums / (m - 1), sums.div_(m - 2), weights * (m / (m - 1) / (m - 2))
        if by_offset is not None and self.offsets is not None:
            added = by_offset.index_select(-1, self.offsets)
            whole, others = whole.add_(added), others.add_(added)
        if left.dtype == torch.float64 and kernels.usable(left):
            return self._compiled(whole, others, weights, left, right)
        first, rest, taper = map(self.pattern.times, (whole, others, weights))

        def multiply(vectors: Tensor) -> Tensor:
            product = rest(vectors).addcmul_(left, taper(right * vectors), value=-1)
            product[..., :1, :] = first(vectors[..., :1, :])
            return product

        return multiply

    def _compiled(self, whole: Tensor, others: Tensor, weights: Tensor, left: Tensor, right: Tensor) -> Operator:
        from torch_oem.kernels.sparse import leave_one_out

        pattern, near = self.pattern, by_point(left)
        values = (whole.view(len(near), -1), others.view(len(near), -1), weights)
        arrays = [part.detach().numpy() for part in (pattern.starts, pattern.columns, *values, near, by_point(right))]
        operations = whole.numel() * left.shape[-2]

        def multiply(vectors: Tensor) -> Tensor:
            x, out = by_point(vectors.expand_as(right)).detach().numpy(), torch.empty_like(near)
            kernels.share(lambda *span: leave_one_out(*span, *arrays, x, out.numpy()), left.shape[-1], operations)
            return out.view(left.mT.shape).mT

        return multiply


def gaspari_cohn(z: Tensor) -> Tensor:
    """Return the weight at a distance of z half-widths, for z up to 2."""
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = 4 + z * (-5 + z * (5 / 3 + z * (5 / 8 + z * (-1 / 2 + z / 12)))) - 2 / (3 * z.clamp(min=1))
    return torch.where(z <= 1, near, far)
