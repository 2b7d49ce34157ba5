"""A covariance with one variance and one length scale."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oem._checks import as_finite, joint_batch
from torch_oem._linalg import diagonal, identity, precise, symmetric
from torch_oem._points import Points, squared_distances
from torch_oem._sparse import Operator, Sparse, conjugate_gradient
from torch_oem.covariances.ascent import likeliest
from torch_oem.covariances.base import Covariance
from torch_oem.covariances.stationary import convolution, reciprocal

# In spacings of the points. At this length neighbours have a correlation of 3e-5, and data can still lengthen it.
SHORTEST = 0.3
# `fit` adds this share of the variance to both matrices. Otherwise eigenvalues that are mere rounding set the length.
NUGGET = 1e-3


class KernelCovariance(Covariance):
    """Smooth noise, in which points a distance d apart have the covariance `variance` · exp(-d² / 2 `length`²).

    It is white noise averaged with the weights exp(-d² / length²) and scaled to the variance, which keeps it positive
    semi-definite for any points. The correlation is the formula's where the points are denser than the length.

    Args:
        points: the size of a ring, the shape of a periodic grid as a tuple, or coordinates of shape (n, axes).
        variance, length: numbers, or one for each run. The length is by default the spacing of the points.
        period: of coordinates that wrap around.
        neighbours: how many scattered points each average takes in. They should reach to twice the length.
    """

    fits_by_search = True
    squared: Tensor  # distances, in spacings: (1, n) from a grid's first point, or (n, neighbours)

    def __init__(
        self,
        points: Any,
        variance: Any = None,
        length: Any = None,
        *,
        period: Any = None,
        neighbours: int = 64,
        batch_shape: Sequence[int] = (),
    ) -> None:
        points = Points(points, period)
        self.grid, self.spacing = points.grid, points.spacing()
        variances = as_finite(1.0 if variance is None else variance, "the variance")
        lengths = as_finite(self.spacing if length is None else length, "the length") / self.spacing
        if (variances < 0).any() or (lengths < 0).any() or neighbours < 1:
            raise ValueError("a kernel's variance and length must not be negative, and neighbours must be at least 1")
        joint_batch(variance=variances.shape, length=lengths.shape)
        super().__init__(points.size, variance, batch_shape=batch_shape, _raw=_raw(variances, lengths))
        if self.grid:
            squared = squared_distances(self.grid).unsqueeze(0)
        else:
            distances, columns = points.nearest(neighbours)
            squared, rows = (distances / self.spacing).square(), torch.arange(self.size)[:, None].expand_as(columns)
            self.averaging = Sparse(rows.flatten(), columns.flatten(), (self.size, self.size))
            self.spreading = self.averaging.transposed()
        self.register_buffer("squared", squared, persistent=False)

    @property
    def variance(self) -> Tensor:
        """One for each run."""
        return self.raw[..., 0].square()

    @property
    def length(self) -> Tensor:
        """One for each run, in the unit of the coordinates."""
        return _length(self.raw) * self.spacing

    @property
    def variances(self) -> Tensor:
        return self.variance.unsqueeze(-1).expand(*self.raw.shape[:-1], self.size)

    @property
    def matrix(self) -> Tensor:
        return self._matrix(self.raw)

    def _multiplier(self) -> Operator:
        weights, _ = self._weights(self.raw)
        return self._product(weights, weights)

    def multiply(self, vectors: Tensor) -> Tensor:
        return self._multiplier()(vectors)

    def colour(self, white: Tensor) -> Tensor:
        weights, _ = self._weights(self.raw)
        if self.grid:
            return convolution(self._response(weights), self.grid)(white)
        return self.averaging.times(weights.flatten(-2))(white)

    def solve(self, vectors: Tensor) -> Tensor:
        if self.grid:
            spectrum = self._response(self._weights(self.raw)[0]).square()
            return convolution(reciprocal(spectrum), self.grid)(vectors)
        # Small ones go through the factor, which also serves where points coincide.
        if self.size <= 2000:
            return super().solve(vectors)
        vectors = vectors.expand(*joint_batch(vectors=vectors.shape[:-2], covariance=self.batch_shape), -1, -1)
        tolerance = torch.finfo(self.raw.dtype).eps ** 0.5
        solution = conjugate_gradient(self._multiplier(), vectors, (self.variances > 0).unsqueeze(-2), tolerance, 5000)
        if not solution.converged.all():
            raise ValueError(
                f"a kernel of length {self.length.max():.3g} is too near singular on these points to solve"
            )
        return solution.x

    def _encode(self, matrix: Tensor) -> Tensor:
        variance = precise(diagonal(matrix).mean(-1).clamp(min=0))
        unit = identity(self.size, variance)
        moment = torch.where(variance[..., None, None] > 0, matrix / variance[..., None, None], 0) + NUGGET * unit

        def raw(logarithms: Tensor) -> Tensor:
            return _raw(*logarithms.exp().unbind(-1))

        def direction(logarithms: Tensor) -> Tensor:
            slopes = self._gram_at(raw(logarithms), unit)
            precision = torch.linalg.inv_ex(slopes[..., :1, :, :] + NUGGET * unit).inverse
            weighted, misfit = precision @ slopes, precision @ moment.unsqueeze(-3) - unit
            information = weighted.flatten(-2) @ weighted.mT.flatten(-2).mT + 1e-14 * identity(2, unit)
            step = torch.linalg.solve_ex(information, weighted.flatten(-2) @ misfit.mT.flatten(-2).mT).result[..., 0]
            # A length that is as short as can be stays, and must not hold the variance back.
            stays = (logarithms[..., 1:] <= math.log(SHORTEST) + 1e-6) & (step[..., 1:] < 0)
            alone = (weighted[..., :1, :, :] * misfit.mT).sum((-2, -1)) / information[..., 0, :1]
            step = torch.where(stays, torch.cat([alone, torch.zeros_like(alone)], -1), step)
            return step / step.abs().amax(-1, keepdim=True).clamp(min=1)

        start = precise(_length(self.raw)).log().expand_as(variance)
        start = torch.stack([torch.zeros_like(start), start], -1)
        best = likeliest(moment, start, lambda logarithms: self._matrix(raw(logarithms)) + NUGGET * unit, direction)
        return _raw(variance * best[..., 0].exp(), self._bounded(best[..., 1].exp())).to(matrix)

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return _raw(variances.mean(-1), _length(self.raw))

    def basis(self) -> Tensor:
        return self._gram(identity(self.size, self.raw))

    def features(self) -> dict[str, Tensor]:
        return {"length": self.length}

    def _gram(self, vectors: Tensor) -> Tensor:
        return self._gram_at(self.raw, vectors)

    def _sensitivity(self) -> Tensor:
        # Not the eigenvalues: a smooth kernel's smallest ones would freeze the length.
        return identity(2, self.raw)

    def _moved(self, step: Tensor) -> Tensor:
        return _raw(self.variance * (1 + step[..., 0]), self._bounded(_length(self.raw) * (1 + step[..., 1])))

    def _bounded(self, length: Tensor) -> Tensor:
        """Keep an estimate from going where the matrix no longer depends on it."""
        return length.minimum(4 * self.squared.max().sqrt()).clamp(min=SHORTEST)

    def _weights(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows of L, where the matrix is L Lᵀ, and their slope by the logarithm of the length."""
        exponents = self.squared.to(raw) / _length(raw)[..., None, None].square()
        # Numbers that are too small for full precision are very slow.
        weights = (-exponents.clamp(max=40)).exp()
        weights = weights / weights.norm(dim=-1, keepdim=True)
        slopes = 2 * weights * (exponents - (weights.square() * exponents).sum(-1, keepdim=True))
        return weights * raw[..., :1, None], slopes * raw[..., :1, None]

    def _response(self, weights: Tensor) -> Tensor:
        assert self.grid
        axes = tuple(range(-len(self.grid), 0))
        return torch.fft.fftn(weights[..., 0, :].unflatten(-1, self.grid), dim=axes).real.flatten(axes[0])

    def _product(self, left: Tensor, right: Tensor) -> Operator:
        """Return the product with A Bᵀ, given the rows of A and B."""
        if self.grid:
            return convolution(self._response(left) * self._response(right), self.grid)
        average, spread = self.averaging.times(left.flatten(-2)), self.spreading.times(right.flatten(-2))
        return lambda vectors: average(spread(vectors))

    def _matrix(self, raw: Tensor) -> Tensor:
        weights, _ = self._weights(raw)
        return symmetric(self._product(weights, weights)(identity(self.size, raw)))

    def _gram_at(self, raw: Tensor, vectors: Tensor) -> Tensor:
        weights, slopes = self._weights(raw)
        images = (self._product(left, weights)(vectors) for left in (weights, 2 * slopes))
        return symmetric(torch.stack([vectors @ image.mT for image in images], -3))


def _raw(variance: Tensor, length: Tensor) -> Tensor:
    """Return the deviation and its product with the length: both in one unit, so that one step size suits both."""
    deviation, length = torch.broadcast_tensors(variance.sqrt(), length.clamp(min=SHORTEST))
    return torch.stack([deviation, deviation * length], -1)


def _length(raw: Tensor) -> Tensor:
    deviation, product = raw.abs().unbind(-1)
    return torch.where(deviation > 0, product / torch.where(deviation > 0, deviation, 1), 1).clamp(min=SHORTEST)
