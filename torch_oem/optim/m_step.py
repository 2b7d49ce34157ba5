"""The mathematics of one M-step, as pure functions of Q°, A = r rᵀ - N and N. R takes the same with u and D."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, inverse, outer, pool
from torch_oem.covariances import Covariance
from torch_oem.evidence import Score, expected_square


class Pooled(NamedTuple):
    """A score's moments, averaged over the cycles or runs that share a covariance."""

    used: Tensor
    A: Tensor
    N: Tensor

    @classmethod
    def of(cls, score: Score) -> "Pooled":
        batch_shape = score.covariance.batch_shape
        return cls(*(pool(matrix, batch_shape) for matrix in (score.used, outer(score.r) - score.N, score.N)))

    def second_moment(self) -> Tensor:
        return expected_square(self.used, self.A)

    def with_prior(self, covariance: Covariance, cycles: float | Tensor) -> "Pooled":
        """Mix in the covariance's prior, as so many cycles whose noise was seen exactly."""
        if covariance.prior_matrix is None:
            return self
        share, N = _prior_share(covariance, cycles), inverse(self.used)
        A = N @ covariance.prior_matrix @ N - N
        return Pooled(self.used, self.A + share * (A - self.A), self.N + share * (N - self.N))


def _prior_share(covariance: Covariance, cycles: float | Tensor) -> float | Tensor:
    return covariance.prior_weight / (covariance.prior_weight + cycles)


def towards_prior(moment: Tensor, covariance: Covariance, cycles: float) -> Tensor:
    """Do for a second moment what `Pooled.with_prior` does for a score."""
    prior = covariance.prior_matrix
    return moment if prior is None else moment + _prior_share(covariance, cycles) * (prior - moment)


def variance_factors(pooled: Pooled, variances: Tensor, groups: Tensor, step: float | Tensor) -> Tensor:
    """Return the factors, of shape (..., n), of a damped Fisher-scoring step on each group's variance.

    EM alone crawls wherever the data explain little of the noise, and most of all when a variance is far too small.
    """
    used, A, N = pooled
    together = (groups[:, None] == groups).to(used)
    QN = used @ N
    fisher = ((QN * QN.mT + QN @ used * N) * together).sum(-1) @ together / 2
    damping = step * (30 * diagonal(QN) @ together).clamp(1e-12, 1)  # without it, variances collapse
    # The target starts from the variance that the cycle used. From today's, long lags would explode.
    anchor = torch.where(variances > 0, diagonal(used) / variances, 1)
    target = anchor * (1 + diagonal(used @ A) @ together / (fisher + damping))
    return 1 + (step * (target - 1)).nan_to_num().clamp(-0.2, 0.5)


def averaging_weight(updates: Any) -> Any:
    """Return the newest estimate's share of the average.

    The weights rise as t² while the first guess fades, and then level off so that no data are wasted.
    """
    power = 1 + 800 / (updates + 400)
    return power / (updates + power - 1)


def with_floor(matrix: Tensor, floor: Tensor) -> Tensor:
    """Raise the variances to the floor, since EM could never leave a variance of zero."""
    return matrix + (floor - diagonal(matrix)).clamp(min=0).diag_embed()
