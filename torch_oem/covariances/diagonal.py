"""Covariances of independent noises."""

import torch
from torch import Tensor

from torch_oem._linalg import diagonal
from torch_oem._sparse import Operator
from torch_oem.covariances.base import Covariance, Pattern


class DiagonalCovariance(Covariance):
    """One variance per variable, held as standard deviations."""

    @property
    def _deviations(self) -> Tensor:
        return self.raw.expand(*self.raw.shape[:-1], self.size)

    @property
    def variances(self) -> Tensor:
        return self._deviations.square()

    @property
    def matrix(self) -> Tensor:
        return self.variances.diag_embed()

    @property
    def cholesky(self) -> Tensor:
        return self._deviations.abs().diag_embed()

    def multiply(self, vectors: Tensor) -> Tensor:
        return vectors * self.variances.unsqueeze(-2)

    def _multiplier(self) -> Operator:
        return self.variances.unsqueeze(-2).mul

    def solve(self, vectors: Tensor) -> Tensor:
        variances = self.variances.unsqueeze(-2)
        return vectors / torch.where(variances > 0, variances, torch.inf)

    def colour(self, white: Tensor) -> Tensor:
        return white * self._deviations.unsqueeze(-2)

    def _factor_offsets(self) -> Tensor | None:
        return torch.zeros_like(self.groups) if self.raw.shape[-1] > 1 else None

    def _factor_entries(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-2)

    def _factor_transposed(self, vectors: Tensor) -> Tensor:
        return self.colour(vectors)

    def _encode(self, matrix: Tensor) -> Tensor:
        return self._encode_variances(diagonal(matrix))

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return variances.clamp(min=0).sqrt()

    @property
    def groups(self) -> Tensor:
        return torch.arange(self.raw.shape[-1], device=self.raw.device).expand(self.size)

    def pattern(self) -> Pattern:
        return Pattern.tying((self.groups + 1).diag() - 1, self.raw)


class ScalarCovariance(DiagonalCovariance):
    """One variance for all variables."""

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return super()._encode_variances(variances.mean(-1, keepdim=True))
