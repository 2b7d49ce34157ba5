"""The M-step of the local E-step: Fisher scoring, with the members in place of N."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, diagonal, on_host, pool
from torch_oem.covariances import Covariance, FullCovariance
from torch_oem.data.tree import Bundle

LARGEST_FULL, LONGEST_MEMORY = 1000, 1500
# The dampings that are tried, all at once, relative to the information. The least covers a direction without any.
DAMPINGS = [1e-6, *(10 ** (k / 5) for k in range(-15, 31))]


@dataclass(frozen=True, kw_only=True)
class EnsembleScore(Bundle):
    """Evidence on one noise: the real score r, then the members' simulated ones, whose covariance is N."""

    covariance: Covariance
    rows: Tensor  # (..., 1 + m, n)

    @property
    def r(self) -> Tensor:
        return self.rows[..., 0, :]

    def mean(self) -> Tensor:
        return self.covariance.multiply(self.rows[..., :1, :]).squeeze(-2)


class Slope(NamedTuple):
    """Twice the gradient and twice the Fisher information along the shared directions. Both add over records."""

    gradient: Tensor
    information: Tensor

    @classmethod
    def of(cls, blocks: Sequence[Sequence[EnsembleScore]], batch_shape: torch.Size) -> "Slope":
        """Return the joint slope of several covariances, given the scores of each over the same block of cycles."""
        grams = [torch.stack([score.covariance._gram(score.rows) for score in block]).sum(0) for block in blocks]
        gram = torch.cat(grams, -3)
        m = gram.shape[-1] - 1
        gradient = gram[..., 0, 0] - diagonal(gram)[..., 1:].sum(-1) / (m - 1)
        i, j = torch.triu_indices(m, m, 1, device=gram.device) + 1
        # Since the members are centred, their pairs have a mean, and it grows with n.
        pairs = gram[..., i, j] - gram[..., i, j].mean(-1, keepdim=True)
        runs = gram.shape[:-3].numel() // batch_shape.numel()
        return cls(runs * pool(gradient, batch_shape, 1), runs * pool(pairs @ pairs.mT, batch_shape) / (len(i) - 1))

    def surprises(self) -> Tensor:
        """Return the gradient in its own standard deviations."""
        return (self.gradient * (2 * diagonal(self.information)).rsqrt()).nan_to_num(0, 0, 0)


def turn_clock(state: dict[str, Any], slope: Slope, cycles: int, track: bool) -> Tensor:
    """Return, for each run, the count of cycles that sets the step size, of shape (..., 1)."""
    surprises = slope.surprises()
    # Cycles far from the answer count for less, or the steps would shrink before the first guess is forgotten.
    is_far = surprises.abs().amax(-1, keepdim=True) > 4
    clock = state.get("scored", 0) + torch.where(is_far, cycles / 4, cycles).to(surprises)
    if track:
        state["drift"] = 0.9 * state.get("drift", 0) + 0.1 * surprises  # with a standard deviation of 0.23
        drifts = state["drift"].abs().amax(-1, keepdim=True) > 0.7
        clock = torch.where(drifts, 0.7 * clock, clock).clamp(max=LONGEST_MEMORY)
    state["scored"] = clock
    return clock


def require_scorable(covariance: Covariance) -> None:
    if covariance.prior_matrix is not None or not covariance.is_constant:
        raise ValueError("the local E-step cannot estimate a covariance that has a prior, or that depends on the state")
    if isinstance(covariance, FullCovariance) and covariance.size > LARGEST_FULL:
        raise ValueError(
            f"a full covariance of {covariance.size:,} variables has too many entries to estimate. "
            "Use a stationary, kernel, banded, scaled, diagonal or scalar structure"
        )


def shared_steps(covariances: Sequence[Covariance], slope: Slope, step_size: Tensor) -> list[Tensor]:
    """Return each covariance's part of the least damped step under which nothing more than halves or doubles."""
    sensitivities = [covariance._sensitivity() for covariance in covariances]
    metric = torch.block_diag(*(part @ part.mT / part.shape[-1] for part in sensitivities))
    typical = (diagonal(slope.information) / diagonal(metric)).mean(-1)
    dampings = (typical.unsqueeze(-1) * metric.new_tensor(DAMPINGS))[..., None, None] * metric
    solved = torch.linalg.solve_ex(slope.information.unsqueeze(-3) + dampings, slope.gradient[..., None, :, None])
    trials = (step_size.unsqueeze(-1) * solved.result[..., 0]).split([len(part) for part in sensitivities], -1)
    changes = [(trial @ part).aminmax(dim=-1) for trial, part in zip(trials, sensitivities, strict=True)]
    excess = torch.stack([highest.maximum(-2 * lowest) for lowest, highest in changes]).amax(0)
    # From a first guess that is far too small even the most damped step is too long, and is then cut short.
    allowed = torch.cat([excess[..., :-1] <= 1, excess[..., -1:] >= 0], -1)
    # A failed cycle, which a device reports only later, allows none and so leaves the estimate as it is.
    chosen = torch.where(allowed & (allowed.cumsum(-1) == 1), 1 / excess.clamp(min=1), 0)
    steps = [apply(trial.nan_to_num(0, 0, 0).mT, chosen) for trial in trials]
    return [pool(step, item.batch_shape, 1) for step, item in zip(steps, covariances, strict=True)]


def raise_to_floor(covariance: Covariance, floor: Tensor) -> None:
    """Start again from independent noises where a variance is below its floor, since steps are relative to it."""
    variances = covariance.variances
    is_low = (variances < 0.99 * floor).any(-1)
    if not on_host(is_low) or is_low.any():
        before = covariance.raw.clone()
        covariance.fit_variances(variances.maximum(floor))
        covariance.raw.copy_(torch.where(covariance._per_run(is_low), covariance.raw, before))
