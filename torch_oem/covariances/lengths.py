"""What the structures share that are given by variances and length scales."""

import math

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, identity, outer, precise
from torch_oem.covariances.ascent import likeliest
from torch_oem.covariances.base import Covariance

# In spacings of the points. At this length neighbours are nearly independent, and data can still lengthen it.
SHORTEST = 0.3
# `fit` adds this share of the variance to both matrices. Otherwise eigenvalues that are mere rounding set the length.
NUGGET = 1e-3


class WithLengths(Covariance):
    """Independent fields of equal size, each with a variance and one or more lengths.

    A subclass defines `_longest`, `_matrix` and `_gram_at`. Its directions are the slopes by the logarithms of each
    field's variance and lengths, field by field.
    """

    fits_by_search = True
    _fields, _nugget = 1, NUGGET

    @property
    def _longest(self) -> Tensor | float:
        """The length, in spacings, beyond which the matrix no longer depends on it."""
        raise NotImplementedError

    def _matrix(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def _gram_at(self, raw: Tensor, vectors: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def matrix(self) -> Tensor:
        return self._matrix(self.raw)

    @property
    def variances(self) -> Tensor:
        return self._decoded(self.raw)[0].repeat_interleave(self.size // self._fields, -1)

    def multiply(self, vectors: Tensor) -> Tensor:
        return self._multiplier()(vectors)

    @property
    def groups(self) -> Tensor:
        return torch.arange(self.size, device=self.raw.device) // (self.size // self._fields)

    def basis(self) -> Tensor:
        return self._gram(identity(self.size, self.raw))

    def _decoded(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variances (..., fields), and the lengths (..., fields, lengths) in spacings."""
        deviations, products = self._by_field(raw.abs())
        is_set = (deviations > 0).unsqueeze(-1)
        lengths = torch.where(is_set, products / torch.where(is_set, deviations.unsqueeze(-1), 1), 1)
        return deviations.square(), lengths.clamp(min=SHORTEST)

    def _by_field(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split numbers that are laid out as `raw` is into those of the variances and those of the lengths."""
        values = values.unflatten(-1, (self._fields, -1))
        return values[..., 0], values[..., 1:]

    def _encode(self, matrix: Tensor) -> Tensor:
        variances = precise(diagonal(matrix).unflatten(-1, (self._fields, -1)).mean(-1).clamp(min=0))
        unit, count = identity(self.size, variances), self.raw.shape[-1]
        scales = torch.where(variances > 0, variances.rsqrt(), 0).repeat_interleave(self.size // self._fields, -1)
        moment = matrix * outer(scales) + NUGGET * unit
        is_length = torch.arange(count, device=unit.device) % (count // self._fields) > 0

        def raw(logarithms: Tensor) -> Tensor:
            return encoded(*self._by_field(logarithms.exp()))

        def direction(logarithms: Tensor) -> Tensor:
            slopes = self._gram_at(raw(logarithms), unit)
            present = slopes[..., :: count // self._fields, :, :].sum(-3, keepdim=True)
            precision = torch.linalg.inv_ex(present + NUGGET * unit).inverse
            weighted, misfit = precision @ slopes, precision @ moment.unsqueeze(-3) - unit
            information = weighted.flatten(-2) @ weighted.mT.flatten(-2).mT + 1e-14 * identity(count, unit)
            gradient = weighted.flatten(-2) @ misfit.mT.flatten(-2).mT
            step = torch.linalg.solve_ex(information, gradient).result[..., 0]
            # A length that is as short as can be stays, and must not hold the others back.
            moves = 1 - (is_length & (logarithms <= math.log(SHORTEST) + 1e-6) & (step < 0)).to(step)
            information = information * outer(moves) + (1 - moves).diag_embed()
            step = torch.linalg.solve_ex(information, gradient * moves.unsqueeze(-1)).result[..., 0]
            return step / step.abs().amax(-1, keepdim=True).clamp(min=1)

        start = encoded(torch.ones_like(variances), precise(self._decoded(self.raw)[1])).log()
        best = likeliest(moment, start, lambda logarithms: self._matrix(raw(logarithms)) + NUGGET * unit, direction)
        factors, lengths = self._by_field(best.exp())
        return encoded(variances * factors, lengths.clamp(max=self._longest)).to(matrix)

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return encoded(variances.unflatten(-1, (self._fields, -1)).mean(-1), self._decoded(self.raw)[1])

    def _gram(self, vectors: Tensor) -> Tensor:
        return self._gram_at(self.raw, vectors)

    def _sensitivity(self) -> Tensor:
        # Not the eigenvalues: a smooth kernel's smallest ones would freeze the length.
        return identity(self.raw.shape[-1], self.raw)

    def _moved(self, step: Tensor) -> Tensor:
        # The data often fix little but a product of powers of the variance and the length, which this keeps.
        (variances, lengths), (on_variances, on_lengths) = self._decoded(self.raw), self._by_field(step.exp())
        return encoded(variances * on_variances, (lengths * on_lengths).clamp(max=self._longest))


def encoded(variances: Tensor, lengths: Tensor) -> Tensor:
    """Return `raw`: each deviation and its products with the lengths, all in one unit so that one step suits them."""
    deviations = variances.sqrt().unsqueeze(-1)
    products = deviations * lengths.clamp(min=SHORTEST)
    return torch.cat([deviations.expand(*products.shape[:-1], 1), products], -1).flatten(-2)
