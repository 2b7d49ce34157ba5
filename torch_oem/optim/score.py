"""The M-step for evidence in closed form, which is Q°, A = r rᵀ - N and N. R takes the same with u and D."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import diagonal, inverse, outer, pool
from torch_oem.covariances import Covariance
from torch_oem.evidence import Score, expected_square
from torch_oem.optim import tracking
from torch_oem.optim.moving import Moving, scoring_step, step_size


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
        share, N = prior_share(covariance, cycles), inverse(self.used)
        A = N @ covariance.prior_matrix @ N - N
        return Pooled(self.used, self.A + share * (A - self.A), self.N + share * (N - self.N))


def prior_share(covariance: Covariance, cycles: float | Tensor) -> float | Tensor:
    """Return the weight of the covariance's prior beside so many cycles."""
    return covariance.prior_weight / (covariance.prior_weight + cycles)


def update(covariance: Covariance, moving: Moving, score: Score, updates: Tensor, gamma: Tensor, track: bool) -> Moving:
    """Move the matrix a fraction γ towards the noise's second moment, and then rescale its variances."""
    pooled, runs = Pooled.of(score), score.r.shape[:-1].numel() // covariance.batch_shape.numel()
    if track:
        moving = tracking.turn_clock(moving, pooled.used @ pooled.A, pooled.used @ pooled.N, runs)
    if covariance.prior_matrix is not None:
        pooled = pooled.with_prior(covariance, runs * updates)
    gamma, QA = step_size(moving, updates, gamma, track), pooled.used @ pooled.A
    step = scoring_step(moving, updates, gamma)
    factors = variance_factors(pooled, QA, diagonal(moving["matrix"]), covariance.groups, step)
    blended = moving["matrix"].lerp(pooled.used + QA @ pooled.used, gamma.unsqueeze(-1))
    return moving | {"matrix": blended * outer(factors.sqrt())}


def variance_factors(pooled: Pooled, QA: Tensor, variances: Tensor, groups: Tensor, step: Tensor) -> Tensor:
    """Return the factors, of shape (..., n), of a damped Fisher-scoring step on each group's variance.

    EM alone crawls wherever the data explain little of the noise, and most of all when a variance is far too small.
    """
    used, _, N = pooled
    together = (groups[:, None] == groups).to(used)
    QN = used @ N
    twice_fisher = ((QN * QN.mT).addcmul(QN @ used, N) * together).sum(-1)
    score, explained, twice_fisher = torch.stack([diagonal(QA), diagonal(QN), twice_fisher]) @ together
    damping = step * (_tuning.DAMPING * explained).clamp(_tuning.LEAST_DAMPING, 1)
    # The target starts from the variance that the cycle used. From today's, long lags would explode.
    anchor = (diagonal(used) / variances).nan_to_num(1, 1, 1)
    target = anchor.addcmul(anchor, score / damping.add(twice_fisher, alpha=0.5))
    return 1 + (step * (target - 1)).nan_to_num().clamp(_tuning.LARGEST_FALL, _tuning.LARGEST_RISE)
