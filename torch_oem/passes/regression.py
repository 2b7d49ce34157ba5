"""What a record says about a linear model's matrix and offset, taken together as W = [A | c] on (x, 1)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, outer
from torch_oem.data.series import for_runs
from torch_oem.data.state import Linearization, State
from torch_oem.e_steps.smoothing import Smoothed
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Linear


class Regression(NamedTuple):
    """Sums over cycles and runs."""

    gradient: Tensor  # of the log-likelihood by W, (n, n + 1)
    moment: Tensor  # of the smoothed (x, 1) that the cycles start from, (n + 1, n + 1)


def regression(
    model: StateSpaceModel, start: State, means: Tensor, dt: Tensor | None, steps: Linearization, smoothed: Smoothed
) -> Regression:
    """Return the sums for consecutive cycles, given the state before them and their filtered means."""
    before = torch.cat([start.mean[None], means[:-1]])
    P = _covariances(start, steps)
    cross = steps.tangent @ P
    shift, shrinkage = apply(cross.mT, smoothed.r), smoothed.N @ cross
    states = torch.cat([before + shift, torch.ones_like(before[..., :1])], -1)
    moment = states.flatten(0, -2).mT @ states.flatten(0, -2)
    moment[:-1, :-1] += (P - cross.mT @ shrinkage).flatten(0, -3).sum(0)
    if dt is None or (dt == 1).all():
        gradient = smoothed.r.flatten(0, -2).mT @ states.flatten(0, -2)
        gradient[:, :-1] -= shrinkage.flatten(0, -3).sum(0)
        return Regression(gradient, moment)
    # Each cycle has a matrix of its own, which its length makes of W.
    by_matrix, runs = smoothed.r[..., None] * states[..., None, :-1] - shrinkage, start.mean.shape[:-1]
    with torch.enable_grad():
        free = StateSpaceModel(Linear(*linear_parameters(model)).requires_grad_(), 1.0, 1.0).to(means)
        F, offset = free._coefficients(lambda x: free.propagate(x, for_runs(dt, runs)), before.shape[:-1])
        slopes = torch.autograd.grad((by_matrix * F).sum() + (smoothed.r * offset).sum(), linear_parameters(free))
    return Regression(torch.column_stack(slopes), moment)


def linear_parameters(model: StateSpaceModel) -> list[Tensor]:
    assert isinstance(model.dynamics, Linear)
    return [model.dynamics.matrix, model.dynamics.offset]


def _covariances(start: State, steps: Linearization) -> Tensor:
    """Return the covariance that each cycle started from, which the compiled filter does not keep."""
    assert start.covariance is not None
    T, G = steps.retained, steps.gain
    carried, added = T @ steps.tangent, T @ (steps.Q * outer(steps.noise_scale)) @ T.mT + G @ steps.R @ G.mT
    return _unrolled(carried.roll(1, 0), torch.cat([start.covariance[None], added[:-1]]))


def _unrolled(M: Tensor, C: Tensor) -> Tensor:
    """Return Pₖ = Mₖ Pₖ₋₁ Mₖᵀ + Cₖ from P₀ = C₀. Joining the cycles in pairs replaces a long loop by a few products."""
    if len(C) == 1:
        return C
    P, odd, even = C.clone(), M[1::2], M[2::2]
    P[1::2] = _unrolled(odd @ M[:-1:2], odd @ C[:-1:2] @ odd.mT + C[1::2])
    P[2::2] += even @ P[1:-1:2] @ even.mT
    return P
