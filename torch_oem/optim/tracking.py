"""A step size that adapts by itself. One clock sets both step sizes, and alarms turn it back."""

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import diagonal, outer
from torch_oem.optim.moving import Moving


def start(matrix: Tensor) -> Moving:
    """Return what tracking adds to a moving covariance."""
    runs = matrix.shape[:-2]
    return {
        "clock": matrix.new_zeros(*runs, 1),
        "alarms": matrix.new_zeros(*runs, len(_tuning.ALARMS)),
        "correlation": correlation(matrix),
    }


def turn_clock(moving: Moving, QA: Tensor, QN: Tensor, runs: int) -> Moving:
    """Count a cycle, and turn the clock back for as long as the score of the overall scale keeps one sign."""
    variance = (diagonal(QN).sum(-1) + (QN * QN.mT).sum((-2, -1))) / runs
    surprise = diagonal(QA).sum(-1) * variance.clamp(min=_tuning.LEAST_SCORE_VARIANCE).rsqrt()
    # On a device, a failed cycle is noticed only later. It must not silence the alarms for ever.
    surprise = surprise.nan_to_num(0, 0, 0)
    ticked = moving["clock"].squeeze(-1) + _tuning.TICKS
    clock, means = ticked.clamp(max=_tuning.LATEST_CLOCK), []
    for mean, (memory, threshold, earliest) in zip(moving["alarms"].unbind(-1), _tuning.ALARMS, strict=True):
        means.append(mean.lerp(surprise, 1 / memory))
        is_ringing = means[-1].abs() > threshold / (2 * memory) ** 0.5
        clock = torch.where(is_ringing, clock.minimum((_tuning.TURN_BACK * ticked).clamp(min=earliest)), clock)
    return moving | {"clock": clock.unsqueeze(-1), "alarms": torch.stack(means, -1)}


def correlation(matrix: Tensor) -> Tensor:
    return matrix / outer(diagonal(matrix).sqrt()).clamp(min=torch.finfo(matrix.dtype).tiny)
