"""Smoothed states of the dense Gaussian filters, from the E-step's backward pass.

With C = F P the covariance of the next forecast with an analysis, and that forecast's r and N, the smoothed mean is the
analysis plus Cᵀ r, and the covariance P - Cᵀ N C. This inverts nothing, so Q, R and P may be singular. But it cancels
where later rows say far more than earlier ones: under a wide prior, and at the end of a long gap. Those cycles take the
step of Rauch, Tung and Striebel instead, which taken throughout would magnify rounding where P is near singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, cancels, cholesky, diagonal, identity, outer, precise, whitener
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Analysed
from torch_oem.data.tree import Series, map_tensors
from torch_oem.e_steps.smoothing import pull_back, smooth
from torch_oem.model import StateSpaceModel
from torch_oem.smoothers.moments import Moments, observed_at


@dataclass(frozen=True, kw_only=True)
class Onward(Series):
    """What the cycle before needs of each cycle."""

    r: Tensor
    N: Tensor
    own_r: Tensor  # the part of r that is the cycle's own observation, Hᵀ S⁻¹ d
    tangent: Tensor
    Q: Tensor
    noise_scale: Tensor


@dataclass(frozen=True, kw_only=True)
class Revised(Series):
    """What the later rows make of each analysis."""

    shift: Tensor  # of its mean
    covariance: Tensor
    after: Onward  # of the next cycle


class Later(NamedTuple):
    """The one cycle after a stretch."""

    onward: Onward
    shift: Tensor
    covariance: Tensor


def go_back(model: StateSpaceModel, trace: Trace, later: Later | None) -> tuple[Revised, Later]:
    """Smooth consecutive cycles, given what those after them hand back, and return what these hand back in turn."""
    steps = steps_of(trace).map(precise)
    scores = smooth(steps, later and pull_back(later.onward.r[0], later.onward.N[0], later.onward.tangent[0]))
    P, own_r = steps.covariance, apply(steps.operator.mT, steps.weighted_innovation)
    own = Onward(r=scores.r, N=scores.N, own_r=own_r, tangent=steps.tangent, Q=steps.Q, noise_scale=steps.noise_scale)
    later = later or Later(own[:1].map(torch.zeros_like), own_r[-1], P[-1])
    after = Onward.join([own[1:], later.onward])
    cross = after.tangent @ P
    shift, covariance = apply(cross.mT, after.r), P - cross.mT @ (after.N @ cross)
    if model._moves_linearly:  # or the forecast is not F P Fᵀ + Q, and P is never wide
        scale = diagonal(covariance) + diagonal(after.Q) * after.noise_scale.square()
        _redo(shift, covariance, cancels(cross, after.N, scale, trace.mean.dtype), P, after, later)
    first = map_tensors(Tensor.clone, Later(own[:1], shift[0], covariance[0]))
    return Revised(shift=shift, covariance=covariance, after=after), first


def moments(
    model: StateSpaceModel, rows: Rows, trace: Trace, revised: Revised, unknown: tuple[Tensor, Tensor] | None
) -> Moments:
    """Return the moments of the states and of H x.

    Args:
        unknown: what a diffuse start adds to each forecast: to its mean, and as a root to its covariance.
    """
    steps, after, covariance = steps_of(trace), revised.after, revised.covariance
    state, H = trace.mean + revised.shift, model._without_noise(precise(rows.in_own_units(steps.operator)))
    variance, observed_variance = diagonal(covariance), torch.einsum("...ij,...ij->...i", H @ covariance, H)
    if unknown:
        added = precise(steps.retained) @ torch.cat([unknown[0].unsqueeze(-1), unknown[1]], -1)
        added = added - (after.tangent @ precise(steps.covariance)).mT @ (after.N @ (after.tangent @ added))
        # The root stays apart, since it is huge in any direction that the rows never show.
        state, root = state + added[..., 0], added[..., 1:]
        variance, observed_variance = variance + root.square().sum(-1), observed_variance + (H @ root).square().sum(-1)
    state = state.to(trace.mean)
    return Moments(
        state=state,
        state_variance=variance.clamp(min=0).to(state),
        observed=observed_at(model, model._without_noise(state), rows),
        observed_variance=observed_variance.clamp(min=0).to(state),
    )


def steps_of(trace: Trace) -> Analysed:
    assert isinstance(trace.steps, Analysed)
    return trace.steps


def _redo(shift: Tensor, covariance: Tensor, is_lost: Tensor, P: Tensor, after: Onward, later: Later) -> None:
    """Overwrite the shifts and covariances that `is_lost` marks, of shape (cycles, *runs), from those that follow."""
    cycles = is_lost.reshape(len(is_lost), -1).any(1).nonzero()[:, 0]
    if not len(cycles):
        return
    P, after = P[cycles], after[cycles]
    F, noise = after.tangent, after.Q * outer(after.noise_scale)
    half = whitener(cholesky(F @ P @ F.mT + noise))
    gain = (half @ F @ P).mT @ half
    retained = identity(P.shape[-1], P) - gain @ F
    # Given the next state, this one's covariance is a sum of two, in which nothing cancels.
    parts = gain, apply(P @ F.mT, after.own_r), retained @ P @ retained.mT + gain @ noise @ gain.mT
    for k, J, own_shift, own_covariance in reversed(list(zip(cycles.tolist(), *parts, strict=True))):
        next_shift, next_covariance = (shift[k + 1], covariance[k + 1]) if k + 1 < len(shift) else later[1:]
        marked = is_lost[k].unsqueeze(-1)
        shift[k] = torch.where(marked, own_shift + apply(J, next_shift), shift[k])
        covariance[k] = torch.where(marked.unsqueeze(-1), own_covariance + J @ next_covariance @ J.mT, covariance[k])
