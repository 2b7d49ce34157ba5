"""The square-root filter's log-likelihood with its exact gradient, by a hand-written backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import apply, centred, cholesky, diagonal, outer, regress, sample_covariance, symmetric, whitener
from torch_oem.data.series import Rows
from torch_oem.data.state import Linearization
from torch_oem.data.step_length import StepLength
from torch_oem.filters import SquareRootFilter
from torch_oem.filters.square_root import least_noise
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.step import OnlineStep

# Up to this many variables, two compiled forecasts for each are quicker than one backward call of autograd.
LARGEST_DIFFERENCED = 16


class Recording(StateSpaceModel):
    """A model that keeps the members before and after each of its forecasts."""

    def __init__(self, model: StateSpaceModel, rows: Rows) -> None:
        vars(self).update(vars(model))
        self.forecasts: list[tuple[Tensor, Tensor]] = []
        is_usual = not rows.inputs and (rows.dt is None or bool((rows.dt == 1).all()))
        self.compiled = model.forecaster() if is_usual else None

    def forecaster(self) -> None:
        """Return None, so that the engine calls `propagate`."""

    def _without_bias(self) -> "Recording":
        return self

    def propagate(self, members: Tensor, dt: StepLength = None, **inputs: Any) -> Tensor:
        moved = _moved(self.compiled, members) if self.compiled else super().propagate(members, dt, **inputs)
        self.forecasts.append((members.clone(), moved.clone()))  # the engine overwrites its own, which both may be
        return moved


def with_gradient(model: StateSpaceModel, members: int, rows: Rows, seed: int) -> Tensor | None:
    """Return the log-likelihood, whose graph has its first derivatives by Q, R and the dynamics' parameters.

    The model is in float64, with a linear observation operator, no bias, and fewer variables than members. The filter
    does not iterate. The result is None if members left the model's domain.
    """
    with torch.no_grad():
        recording = Recording(model, rows)
        step = OnlineStep(SquareRootFilter(recording, members, forecasts=1), keeps_steps=True)
        trace = Loop.over(rows, step, seed).trace(rows)
    if len(recording.forecasts) != len(rows):
        return None
    if not torch.is_grad_enabled():
        return trace.log_likelihood.sum()
    before, after = map(torch.stack, zip(*recording.forecasts, strict=True))
    arguments = list(rows.each())

    def forecast(k: int, x: Tensor) -> Tensor:
        return model.propagate(x, arguments[k][1], **arguments[k][2])

    def pull_back(k: int, by_forecast: Tensor) -> Tensor:
        if recording.compiled and model.size <= LARGEST_DIFFERENCED:
            return _differenced(recording.compiled, before[k], by_forecast)
        return torch.autograd.functional.vjp(lambda x: forecast(k, x), before[k], by_forecast)[1]

    assert trace.steps is not None
    by_Q, by_R, by_forecasts = _slopes(trace.steps, before, after, pull_back)
    linear = (by_Q * model.Q.matrix).sum() + (by_R * model.R.matrix).sum()
    if any(tensor.requires_grad for tensor in (*model.parameters(), *model.buffers())):
        # Usual steps without inputs are all one function, which can take every cycle's members at once.
        if recording.compiled:
            moved = forecast(0, before)
        else:
            moved = torch.stack([forecast(k, x) for k, x in enumerate(before)])
        linear = linear + (by_forecasts * moved).sum()
    return trace.log_likelihood.sum() + (linear - linear.detach())


@torch.no_grad()
def _slopes(
    steps: Linearization, before: Tensor, after: Tensor, pull_back: Callable[[int, Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-likelihood's derivatives, for each cycle, by Q, R and the members after the dynamics.

    Args:
        steps: the filter's cycles.
        before: the members (cycles, *runs, m, n) before the dynamics.
        after: and after them.
        pull_back: takes a cycle's number and a derivative by its `after`, and returns the derivative by its `before`.
    """
    m, T, G, w = before.shape[-2], steps.retained, steps.gain, steps.weighted_innovation
    # Each cycle's members were laid out as mean + frame Lᵀ.
    L = cholesky(sample_covariance(before))
    W, anomalies, h = whitener(L), 2 * centred(after) / (m - 1), apply(steps.operator.mT, w)
    frames, own = centred(before) @ W.mT, (outer(h) - steps.information) / 2
    is_floored, floor_slopes = _noise_floor(steps, before, after)
    lower = torch.ones_like(L[0]).tril() - torch.eye(L.shape[-1]).to(L) / 2
    # By the mean and covariance of each analysis, then by each forecast's covariance and members.
    by_mean, by_analysis = torch.zeros_like(h), torch.zeros_like(L)
    by_P, by_forecasts = torch.empty_like(L), torch.empty_like(after)
    for k in reversed(range(len(steps))):
        later = by_mean[k].unsqueeze(-2) @ T[k]
        by_P[k] = own[k] + symmetric(T[k].mT @ by_analysis[k] @ T[k] + h[k].unsqueeze(-1) * later)
        by_forecasts[k] = (h[k].unsqueeze(-2) + later) / m + anomalies[k] @ by_P[k]
        by_forecasts[k] += floor_slopes[k] * diagonal(by_P[k]).unsqueeze(-2)
        if k:
            by_members = pull_back(k, by_forecasts[k])
            by_mean[k - 1] = by_members.sum(-2)
            # The derivative of the Cholesky factor is that of Murray (2016), arXiv:1602.07527.
            by_analysis[k - 1] = symmetric(W[k].mT @ (L[k].mT @ by_members.mT @ frames[k] * lower) @ W[k])
    through_gain = G.mT @ by_analysis @ G - apply(G.mT, by_mean).unsqueeze(-1) * w.unsqueeze(-2)
    by_R = (outer(w) - steps.precision) / 2 + symmetric(through_gain)
    return by_P.masked_fill(is_floored.diag_embed(), 0) * outer(steps.noise_scale), by_R, by_forecasts


@torch.enable_grad()
def _noise_floor(steps: Linearization, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """Flag the variances of Q that the filter replaced by its floor, and return those floors' derivatives by `after`.

    Each depends only on its own variable there. Of `before` it depends only on the span, which is the fixed frame's.
    """
    after = after.detach().requires_grad_()
    floor = least_noise(after, before, regress(after, before), after.var(-2))
    is_floored = floor > diagonal(steps.Q) * steps.noise_scale.square()
    return is_floored, torch.autograd.grad(floor[is_floored].sum(), after)[0]


def _differenced(compiled: Any, members: Tensor, by_forecast: Tensor) -> Tensor:
    """Pull a derivative back through a compiled forecast, by central differences that are good to about ten digits."""
    spread = members.std(-2, keepdim=True)
    lengths = (torch.finfo(members.dtype).eps * (members.abs() + spread) * spread.square()).pow(1 / 3).clamp(min=1e-100)
    shifts = lengths.diag_embed()
    ahead, behind = _moved(compiled, members.unsqueeze(-2) + torch.stack([shifts, -shifts]))
    return apply(ahead - behind, by_forecast) / (2 * lengths)


def _moved(compiled: Any, members: Tensor) -> Tensor:
    moved = members.clone(memory_format=torch.contiguous_format)
    compiled(moved.numpy().reshape(-1, members.shape[-1]))
    return moved
