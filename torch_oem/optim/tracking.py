"""A step size that adapts by itself. One clock drives both step sizes, and alarms turn it back."""

from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, outer
from torch_oem.covariances import Covariance
from torch_oem.optim.m_step import Pooled

# No average follows a tracked estimate, so its steps must shrink faster than the default's: three ticks a cycle.
TICKS, LATEST_CLOCK, TURN_BACK = 3, 4500, 0.7
# Each alarm's memory in cycles, its threshold in standard deviations, and the earliest clock that it turns back to.
# The first catches a jump and the last a slow drift. The less an alarm forgets, the more often it may be wrong.
ALARMS = ((25, 3.0, 30), (100, 2.6, 300), (400, 1.7, 1000))
CORRELATION_MEMORY = 1000


def turn_clock(state: dict[str, Any], pooled: Pooled, runs: int) -> None:
    """Count a cycle, and turn the clock back for as long as the score of the overall scale keeps one sign."""
    QN = pooled.used @ pooled.N
    variance = (diagonal(QN).sum(-1) + (QN * QN.mT).sum((-2, -1))) / runs
    surprise = diagonal(pooled.used @ pooled.A).sum(-1) / variance.clamp(min=1e-30).sqrt()
    # On a device, a failed cycle is noticed only later. It must not silence the alarms for ever.
    surprise = surprise.nan_to_num(0, 0, 0).unsqueeze(-1)
    memory, threshold, earliest = surprise.new_tensor(ALARMS).unbind(-1)
    mean = state.get("alarms", 0.0)
    state["alarms"] = mean = mean + (surprise - mean) / memory
    ringing = mean.abs() * (2 * memory).sqrt() > threshold
    clock = state.get("clock", torch.zeros_like(surprise)) + TICKS
    limit = torch.where(ringing, earliest.maximum(TURN_BACK * clock), LATEST_CLOCK)
    state["clock"] = clock.minimum(limit.amin(-1, keepdim=True))


def average_correlations(state: dict[str, Any], covariance: Covariance) -> None:
    """Variances drift and must be followed. Correlations are many and noisy, and gain more from a long memory."""
    matrix = covariance.matrix
    correlation = matrix / outer(covariance.variances.sqrt()).clamp(min=torch.finfo(matrix.dtype).tiny)
    weight = max(2 / (state["updates"] + 1), 1 / CORRELATION_MEMORY)
    state["correlation"] = state.get("correlation", correlation).to(matrix).lerp(correlation, weight)


def step_size(clock: float | Tensor) -> float | Tensor:
    # Larger steps leave the correlations so noisy that a part of Q passes into R.
    return 0.4 * (clock + 20) ** -0.6
