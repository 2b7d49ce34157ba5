"""The M-step for evidence in closed form, which is Q°, A = r rᵀ - N and N. R takes the same with u and D."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import diagonal, inverse, outer, pool
from torch_oem.covariances import Covariance
from torch_oem.evidence import Score, expected_square
from torch_oem.optim import tracking
from torch_oem.optim.moving import Moving, scoring_step, step_size, together, with_variances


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


def heard(
    covariance: Covariance, moving: Moving, score: Score, updates: Tensor, track: bool
) -> tuple[Moving, Pooled, int]:
    """Return the moving covariance once tracking has seen the score, the score's moments, and the runs they pool."""
    pooled, runs = Pooled.of(score), score.r.shape[:-1].numel() // covariance.batch_shape.numel()
    if track:
        moving = tracking.turn_clock(moving, pooled.used @ pooled.A, pooled.used @ pooled.N, runs)
    return moving, pooled if covariance.prior_matrix is None else pooled.with_prior(covariance, runs * updates), runs


def update(covariance: Covariance, moving: Moving, score: Score, updates: Tensor, gamma: Tensor, track: bool) -> Moving:
    """Move the matrix a fraction γ towards the noise's second moment, and take a Fisher-scoring step on its variances.

    EM alone crawls wherever the data explain little of the noise, and most of all when a variance is far too small.
    """
    moving, (used, A, N), _ = heard(covariance, moving, score, updates, track)
    gamma, QA, QN = step_size(moving, updates, gamma, track), used @ A, used @ N
    step, groups = scoring_step(moving, updates, gamma), together(covariance, used)
    twice_fisher = ((QN * QN.mT).addcmul(QN @ used, N) * groups).sum(-1)
    gradient, explained, twice_fisher = torch.stack([diagonal(QA), diagonal(QN), twice_fisher]) @ groups
    damping = step * (_tuning.DAMPING * explained).clamp(_tuning.LEAST_DAMPING, 1)
    # Dividing by the cycle's own information would give most weight to the cycles that say least.
    own, mean = damping.add(twice_fisher, alpha=0.5).nan_to_num(0, 0, 0), moving["information"]
    weight = step.maximum(_tuning.information_weight(updates))
    mean = torch.where(mean > 0, mean.lerp(own, weight), own)
    # The target starts from the variance that the cycle used. From today's, long lags would explode.
    matrix, moment = moving["matrix"], used + QA @ used
    anchor = (diagonal(used) / diagonal(matrix)).nan_to_num(1, 1, 1)
    change = (step * (anchor * (own + gradient) - own) / mean).nan_to_num()
    variances = diagonal(matrix).lerp(diagonal(moment), gamma)
    variances = variances.addcmul(variances, change.clamp(_tuning.LARGEST_FALL, _tuning.LARGEST_RISE))
    if covariance._parameter_count > covariance.size:  # its correlations are free
        surprise = 1 + diagonal(QA).sum(-1, keepdim=True) / diagonal(QN).sum(-1, keepdim=True)
        gamma = gamma * _tuning.MOST_SURPRISE / surprise.nan_to_num().clamp(min=_tuning.MOST_SURPRISE)
    return moving | {"matrix": with_variances(matrix.lerp(moment, gamma.unsqueeze(-1)), variances), "information": mean}
