"""The log-likelihood's derivatives by a linear model's matrices, offsets and prior, from Fisher's identity.

Under a diffuse start a score or a smoothed state is linear in δ, and its products are averaged over δ. So each is held
as columns: the first is its value at δ̂, and the others are its changes along a root of δ's covariance.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_oem._linalg import apply
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Analysed, Linearization, State
from torch_oem.e_steps.smoothing import Smoothed
from torch_oem.engines import maps
from torch_oem.filters.kalman import first_moments
from torch_oem.model import StateSpaceModel


class Parts(NamedTuple):
    """A linear model apart from Q and R. The series have one cycle, or no runs, where those are all alike."""

    transition: Tensor  # (cycles, *runs, n, n + 1): [F | offset]
    observation: Tensor  # (cycles, *runs, p, n + 1): [H | offset]
    noise_scale: Tensor  # (cycles, *runs, n)
    mean: Tensor  # (..., n): of the prior
    covariance: Tensor

    @classmethod
    def of(cls, model: StateSpaceModel, rows: Rows) -> "Parts":
        """Return the model's parts for these rows, with their graph."""
        transition, observation = cls.maps_of(model, rows)
        lengths = model.prior_mean.new_ones(1) if rows.dt is None else for_runs(rows.dt, transition.shape[1:-2])
        return cls(transition, observation, model.noise_scale(lengths), *first_moments(model))

    @staticmethod
    def maps_of(model: StateSpaceModel, rows: Rows) -> tuple[Tensor, Tensor]:
        runs = max(model.batch_shape, rows.y.shape[1:-1], key=len) if rows.record is None else rows.y.shape[1:-1]
        arguments = model._without_bias(), rows, runs if maps.differ_by_run(model, rows) else torch.Size(), True
        return maps.transition(*arguments), maps.observation(*arguments)

    def with_rows(self, rows: Rows) -> maps.Tabulated:
        transition, observation = (series.detach().expand(len(rows), *series.shape[1:]) for series in self[:2])
        return maps.Tabulated(**vars(rows), transition=transition, observation=observation)


class Scores(NamedTuple):
    """The columns (cycles, *runs, size, columns) of r and u, with N and D."""

    r: Tensor
    N: Tensor
    u: Tensor
    D: Tensor
    pulled_r: Tensor  # Fᵀ r, and one more cycle: the one that follows


def scores(steps: Linearization, smoothed: Smoothed, shifts: Tensor | None, later: Tensor | None) -> Scores:
    """Return the scores, given the columns by which δ shifts each forecast, and the next cycle's `pulled_r`."""
    r, u = smoothed.r.unsqueeze(-1), smoothed.u.unsqueeze(-1)
    if shifts is not None:
        r = pad(r, (0, shifts.shape[-1] - 1)) - smoothed.N @ shifts
    pulled = torch.cat([steps.tangent.mT @ r, torch.zeros_like(r[:1]) if later is None else later[None]])
    if shifts is not None:
        u = -steps.precision @ (steps.operator @ shifts) - steps.gain.mT @ pulled[1:]
        u[..., 0] += steps.weighted_innovation
    return Scores(r, smoothed.N, u, smoothed.D, pulled)


def by_maps(
    start: State, trace: Trace, found: Scores, shifts: Tensor | None, later_N: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return for each cycle the derivatives by [F | offset] and [H | offset], and the second moments of (x, 1).

    `shifts` and the moments are of the analyses, from the one before the first cycle on.
    """
    steps = trace.steps
    assert isinstance(steps, Analysed) and start.covariance is not None
    P = torch.cat([start.covariance[None], steps.covariance])
    states = P @ found.pulled_r + (0 if shifts is None else shifts)
    states = pad(states, (0, 0, 0, 1))
    states[..., 0] += pad(torch.cat([start.mean[None], trace.mean]), (0, 1), value=1.0)
    through_F = found.N @ steps.tangent @ P[:-1]
    shrinkage = torch.cat([steps.tangent.mT @ through_F, (0 * P[-1] if later_N is None else later_N @ P[-1])[None]])
    by_F = found.r @ states[:-1].mT - pad(through_F, (0, 1))
    by_H = found.u @ states[1:].mT - pad(steps.gain.mT - steps.gain.mT @ shrinkage[1:], (0, 1))
    return by_F, by_H, states @ states.mT + pad(P - P @ shrinkage, (0, 1, 0, 1))


def by_noise_scale(steps: Linearization, found: Scores) -> Tensor:
    return apply((found.r @ found.r.mT - found.N) * steps.Q, steps.noise_scale)


def by_prior(steps: Linearization, found: Scores, is_first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each run's derivatives by the prior's mean and covariance, and the information on that mean.

    `is_first` marks the cycles (cycles, *runs) that start from the prior.
    """
    cycles = is_first.reshape(len(is_first), -1).any(1)
    F, weights = steps.tangent[cycles], is_first[cycles][..., None, None]
    r, N = found.pulled_r[:-1][cycles] * weights, F.mT @ found.N[cycles] @ F * weights
    return r[..., 0].sum(0), (r @ r.mT - N).sum(0) / 2, N.sum(0)


def summed_like(slopes: Tensor, series: Tensor) -> Tensor:
    """Add up the slopes (cycles, *runs, ...) over the cycles and runs that the series has only once."""
    runs = tuple(range(1, 1 + slopes.ndim - series.ndim))
    slopes = slopes.sum(runs) if runs else slopes
    return slopes.sum(0, keepdim=True) if len(series) == 1 else slopes
