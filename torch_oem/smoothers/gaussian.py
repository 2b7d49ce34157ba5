"""Smoothed states of the dense Gaussian filters, from the E-step's backward pass.

With C = F P the covariance of the next forecast with an analysis, and that forecast's r and N, the smoothed mean is the
analysis plus Cᵀ r, and the covariance P - Cᵀ N C. This inverts nothing, so Q, R and P may be singular. But it cancels
where later rows say far more than earlier ones: under a wide prior, and at the end of a long gap. Those cycles take the
step of Rauch, Tung and Striebel (1965) instead, which taken throughout would magnify rounding where P is near singular.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_oem._linalg import apply, cholesky, diagonal, identity, outer, precise, whitener
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Analysed
from torch_oem.data.tree import Series
from torch_oem.e_steps.smoothing import pull_back, smooth
from torch_oem.model import StateSpaceModel
from torch_oem.smoothers.moments import Moments, observed_at

LOST_DIGITS = 0.3  # the share of its digits that a variance may lose in the subtraction


@dataclass(frozen=True, kw_only=True)
class Onward(Series):
    """What cycles hand back to the ones before them."""

    r: Tensor
    N: Tensor
    tangent: Tensor
    Q: Tensor
    noise_scale: Tensor


Later = tuple[Onward, Tensor]  # of the one cycle after a stretch, and its smoothed covariance


def go_back(model: StateSpaceModel, rows: Rows, trace: Trace, later: Later | None) -> tuple[Moments, Later]:
    """Smooth consecutive cycles, given what those after them hand back, and return what these hand back in turn."""
    assert isinstance(trace.steps, Analysed)
    steps = trace.steps.map(precise)
    P, H = steps.covariance, steps.operator
    scores = smooth(steps, later and pull_back(later[0].r[0], later[0].N[0], later[0].tangent[0]))
    own = Onward(r=scores.r, N=scores.N, tangent=steps.tangent, Q=steps.Q, noise_scale=steps.noise_scale)
    last, last_covariance = later or (own[:1].map(torch.zeros_like), P[-1])
    after = Onward.join([own[1:], last])
    cross = after.tangent @ P
    covariance = P - cross.mT @ (after.N @ cross)
    if model._moves_linearly:  # or the forecast is not F P Fᵀ + Q, and P is never wide
        subtracted = (cross.abs() * diagonal(after.N).abs().sqrt().unsqueeze(-1)).sum(-2).square()
        scale = diagonal(covariance) + diagonal(after.Q) * after.noise_scale.square()
        cancels = (subtracted * torch.finfo(trace.mean.dtype).eps ** LOST_DIGITS > scale).any(-1)
        _redo(covariance, cancels, P, after, last_covariance)
    state = (trace.mean + apply(cross.mT, after.r)).to(trace.mean)
    moments = Moments(
        state=state,
        state_variance=diagonal(covariance).clamp(min=0).to(state),
        observed=observed_at(model, state, rows),
        observed_variance=(H @ covariance * H).sum(-1).clamp(min=0).to(state),
    )
    return moments, (own[:1].map(Tensor.clone), covariance[0].clone())


def _redo(covariance: Tensor, cancels: Tensor, P: Tensor, after: Onward, last_covariance: Tensor) -> None:
    """Overwrite the smoothed covariances that `cancels` marks, of shape (cycles, *runs), by sums of covariances."""
    cycles = cancels.reshape(len(cancels), -1).any(1).nonzero()[:, 0]
    if not len(cycles):
        return
    P, after = P[cycles], after[cycles]
    F, noise = after.tangent, after.Q * outer(after.noise_scale)
    half = whitener(cholesky(F @ P @ F.mT + noise))
    gain = (half @ F @ P).mT @ half
    retained = identity(P.shape[-1], P) - gain @ F
    given_next = retained @ P @ retained.mT + gain @ noise @ gain.mT
    for k, J, own in reversed(list(zip(cycles.tolist(), gain, given_next, strict=True))):
        following = covariance[k + 1] if k + 1 < len(covariance) else last_covariance
        covariance[k] = torch.where(cancels[k][..., None, None], own + J @ following @ J.mT, covariance[k])
