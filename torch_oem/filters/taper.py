"""Localization: the weights by which an ensemble's covariance fades with distance."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._points import Points
from torch_oem._sparse import Operator, Sparse, by_point

# In spacings of the points. Below a half, a taper reaches no neighbour, and no trial could tell it to widen.
USUAL_HALF_WIDTH, LEAST_HALF_WIDTH = 4.0, 0.75


class Taper:
    """The weights of Gaspari and Cohn (1999), which fall from 1 to 0 over twice `half_width`.

    Args:
        points: the size of a ring, the shape of a periodic grid as a tuple, or coordinates of shape (n, axes), with
            at most three axes. Several variables may share a place. For a sphere, give points in three dimensions.
        half_width: in grid steps or in the coordinates' unit. Without one, `LocalFilter` tunes it, starting from
            4 spacings of the points. It can be at most a quarter of a period, since a taper that meets itself is not
            positive semi-definite.
        period: of coordinates that wrap around: one number, or one for each axis.
    """

    def __init__(self, points: Any, half_width: float | None = None, *, period: Any = None) -> None:
        self.points = Points(points, period)
        if self.points.axes > 3:
            raise ValueError(f"a taper is positive semi-definite in at most 3 dimensions, not {self.points.axes}")
        periods = () if self.points.period is None else self.points.period
        # An axis with a single point has no distances to wrap.
        extents = np.ptp(self.points.coordinates, axis=0)
        widest = min((side / 4 for side, extent in zip(periods, extents, strict=False) if extent), default=math.inf)
        self.is_tuned = half_width is None
        if half_width is None:
            spacing = self.points.spacing()
            half_width = min(USUAL_HALF_WIDTH * spacing, widest)
            self._limits = float(min(LEAST_HALF_WIDTH * spacing, widest)), float(widest)
        else:
            self._limits = float(half_width), float(half_width)
        if not 0 < half_width <= widest or math.isinf(half_width):
            limit = f" and at most a quarter of the period, {widest:g}" if math.isfinite(widest) else " and finite"
            raise ValueError(f"half_width must be positive{limit}, not {half_width}")
        self.half_width, self.size = float(half_width), self.points.size

    @property
    def matrix(self) -> Tensor:
        """The weights as a dense matrix, of shape (n, n)."""
        block = self.block()
        weights = gaspari_cohn(block.distances / self.half_width)[block.places]
        return block.pattern.times(weights)(torch.eye(self.size, dtype=torch.float64))

    def block(self, rows: Tensor | None = None, columns: Tensor | None = None) -> "TaperBlock":
        """Return the pairs that the taper joins between two lists of variables; None is all of them."""
        chosen = [slice(None) if index is None else index.cpu().numpy() for index in (rows, columns)]
        i, j, distances = self.points.pairs(2 * self.half_width, *chosen)
        height, width = (self.size if index is None else len(index) for index in (rows, columns))
        offsets = None
        if grid := self.points.grid:
            first, second = (self.points.coordinates[index].astype(int) for index in chosen)
            steps = first[i.numpy()] - second[j.numpy()]
            offsets = torch.from_numpy(np.ravel_multi_index(tuple(steps.T), grid, mode="wrap")).int()
        return TaperBlock(Sparse(i, j, (height, width)), distances, offsets)

    def _with_half_width(self, half_width: float) -> "Taper":
        other = copy.copy(self)
        other.half_width = half_width
        return other

    def __repr__(self) -> str:
        width = "" if self.is_tuned else f", half_width={self.half_width:g}"
        return f"Taper({self.points.grid or f'{self.size} points'}{width})"


class TaperBlock(nn.Module):
    """The pairs of points in a part of a taper, as a sparse matrix. It serves any narrower taper too."""

    distances: Tensor  # the distinct ones, of which a grid has few
    places: Tensor  # of each entry's distance among them
    offsets: Tensor | None  # on a grid: the flat index of the offset between each entry's two points

    def __init__(self, pattern: Sparse, distances: Tensor, offsets: Tensor | None) -> None:
        super().__init__()
        self.pattern = pattern
        distances, places = distances.unique(return_inverse=True)
        self.register_buffer("distances", distances, persistent=False)
        self.register_buffer("places", places.int(), persistent=False)
        self.register_buffer("offsets", offsets, persistent=False)

    def leave_one_out(self, left: Tensor, right: Tensor, weights: Tensor, by_offset: Tensor | None = None) -> Operator:
        """Return the product with the tapered covariance between two sets of anomalies, (..., 1 + m, points).

        Their first row is zero. The first row of a vector meets the covariance of all members, and row i one that
        leaves out nearly all of member i. `weights` are each run's, by `distances`. `by_offset` is a stationary
        covariance to add, as far as the block reaches.
        """
        m, weights = left.shape[-2] - 1, weights.index_select(-1, self.places)
        share = others_share(m)
        sums = self.pattern.entries_of(left, right).mul_(weights)
        whole, others = sums / (m - 1), sums.mul_((1 + share / (m - 2)) / (m - 1))
        weights = weights.mul_(share * (m / (m - 1) / (m - 2)))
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
        values = [part.view(len(near), -1) for part in (whole, others, weights)]
        arrays = [part.detach().numpy() for part in (pattern.starts, pattern.columns, *values, near, by_point(right))]
        operations = whole.numel() * left.shape[-2]

        def multiply(vectors: Tensor) -> Tensor:
            x, out = by_point(vectors.expand_as(right)).detach().numpy(), torch.empty_like(near)
            kernels.share(lambda *span: leave_one_out(*span, *arrays, x, out.numpy()), left.shape[-1], operations)
            return out.view(left.mT.shape).mT

        return multiply


def others_share(members: int) -> float:
    """Return the share of a member's covariance that is the other members' alone. The rest is that of them all.

    The others alone give a noisier gain than the mean gets, and so a spread that is larger than the mean's error.
    """
    return members**2 / (members**2 + 12)


def gaspari_cohn(z: Tensor) -> Tensor:
    """Return the weight at a distance of z half-widths."""
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z).clamp(min=0) ** 4 * (z + 2 - 0.5 / z) / 12
    return torch.where(z <= 1, near, far)
