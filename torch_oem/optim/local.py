"""The M-step of the local E-step: Fisher scoring, with the members in place of N."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_oem import _tuning
from torch_oem._linalg import apply, diagonal, on_host, outer, pool
from torch_oem.covariances import Covariance, FullCovariance
from torch_oem.evidence import EnsembleScore, Statistic
from torch_oem.optim.blocks import Scores, apart, together
from torch_oem.optim.entries import step_entries
from torch_oem.optim.moving import Moving, step_size

LARGEST_FULL, LONGEST_MEMORY = 1000, 1500
# The dampings that are tried, all at once, relative to the information. The least covers a direction without any.
LEAST_DAMPING, DAMPING_EXPONENTS = 1e-6, (-3, 6, 46)  # the others are powers of ten: the first, the last, and how many


def update(
    covariances: dict[str, Covariance],
    noise: dict[str, Moving],
    statistics: Sequence[Statistic],
    updates: Tensor,
    gamma: Tensor,
    track: bool,
) -> dict[str, Moving]:
    """Take one joint step along the directions that the variables share, and one on each variable's own entries."""
    parts = [
        part
        for name, item in covariances.items()
        for part in apart(name, item._constant_part, noise[name], [each._bearing_on(name, item) for each in statistics])
    ]
    blocks, their_noise, scores = ({part[0]: part[k] for part in parts} for k in (1, 2, 3))
    moved = _update(blocks, their_noise, scores, updates, gamma, track)
    return {name: together(name, item, noise[name], moved) for name, item in covariances.items()}


def _update(
    covariances: dict[str, Covariance],
    noise: dict[str, Moving],
    blocks: dict[str, Scores],
    updates: Tensor,
    gamma: Tensor,
    track: bool,
) -> dict[str, Moving]:
    for covariance in covariances.values():
        require_scorable(covariance)
    slope = Slope.of(list(blocks.values()), max((item.batch_shape for item in covariances.values()), key=len))
    first = next(iter(noise))
    cycles = len(blocks[first])
    noise = noise | {first: turn_clock(noise[first], slope, cycles, track)}
    rate = _tuning.scoring_rate(noise[first]["scored"])
    own_rate = 2 / ((updates.clamp(max=LONGEST_MEMORY) if track else updates) + 40)
    if not track:
        rate = rate.minimum(_tuning.MOST_SCORING * step_size(noise[first], updates, gamma, track))
        own_rate = own_rate.minimum(_tuning.MOST_SCORING * gamma)
    weight, growths = (cycles * rate).clamp(max=1), []
    steps = shared_steps(list(covariances.values()), slope, weight)
    for (name, covariance), step in zip(covariances.items(), steps, strict=True):
        moving = noise[name]
        if covariance._factor_offsets() is not None:
            moving = step_entries(covariance, moving, blocks[name], own_rate, 1 + step[..., 0])
        moved = covariance._with_raw(covariance._with_raw(moving["raw"])._moved(step))
        noise[name] = moving | {"raw": above_floor(moved, moving["floor"])}
        growth = covariance._with_raw(noise[name]["raw"]).variances.mean(-1) / covariance.variances.mean(-1)
        growths.append(growth.nan_to_num(1, 1).unsqueeze(-1).expand(*slope.gradient.shape[:-1], step.shape[-1]))
    if not track:
        noise[first] = with_information(noise[first], slope.information / cycles, weight, torch.cat(growths, -1))
    return noise


def with_information(moving: Moving, newest: Tensor, weight: Tensor, growth: Tensor) -> Moving:
    """Keep the mean of one cycle's information, for the standard errors. It forgets as the estimates do.

    Each direction is a share of its covariance, which the step has just multiplied by `growth`.
    """
    newest = newest.nan_to_num(0, 0, 0)
    mean = moving.get("shared_information", newest).lerp(newest, weight.unsqueeze(-1))
    return moving | {"shared_information": mean * outer(growth)}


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


def turn_clock(moving: Moving, slope: Slope, cycles: int, track: bool) -> Moving:
    """Advance `scored`, each run's count of cycles that sets the step size, of shape (..., 1)."""
    surprises = slope.surprises()
    # Cycles far from the answer count for less, or the steps would shrink before the first guess is forgotten.
    is_far = surprises.abs().amax(-1, keepdim=True) > 4
    clock = moving.get("scored", 0) + torch.where(is_far, cycles / 4, cycles).to(surprises)
    if not track:
        return moving | {"scored": clock}
    drift = 0.9 * moving.get("drift", 0) + 0.1 * surprises  # with a standard deviation of 0.23
    clock = torch.where(drift.abs().amax(-1, keepdim=True) > 0.7, _tuning.TURN_BACK * clock, clock)
    return moving | {"scored": clock.clamp(max=LONGEST_MEMORY), "drift": drift}


def require_scorable(covariance: Covariance) -> None:
    if covariance.prior_matrix is not None:
        raise ValueError("the local E-step cannot estimate a covariance that has a prior")
    if isinstance(covariance, FullCovariance) and covariance.size > LARGEST_FULL:
        raise ValueError(
            f"a full covariance of {covariance.size:,} variables has too many entries to estimate. "
            "Use a stationary, kernel, banded, scaled, diagonal or scalar structure"
        )


def shared_steps(covariances: Sequence[Covariance], slope: Slope, rate: Tensor) -> list[Tensor]:
    """Return each covariance's part of the least damped step under which nothing more than halves or doubles."""
    sensitivities = [covariance._sensitivity() for covariance in covariances]
    metric = torch.block_diag(*(part @ part.mT / part.shape[-1] for part in sensitivities))
    typical = (diagonal(slope.information) / diagonal(metric)).mean(-1)
    powers = torch.logspace(*DAMPING_EXPONENTS, dtype=metric.dtype, device=metric.device)
    dampings = (typical.unsqueeze(-1) * pad(powers, (1, 0), value=LEAST_DAMPING))[..., None, None] * metric
    solved = torch.linalg.solve_ex(slope.information.unsqueeze(-3) + dampings, slope.gradient[..., None, :, None])
    trials = (rate.unsqueeze(-1) * solved.result[..., 0]).split([len(part) for part in sensitivities], -1)
    changes = [(trial @ part).aminmax(dim=-1) for trial, part in zip(trials, sensitivities, strict=True)]
    excess = torch.stack([highest.maximum(-2 * lowest) for lowest, highest in changes]).amax(0)
    # From a first guess that is far too small even the most damped step is too long, and is then cut short.
    allowed = torch.cat([excess[..., :-1] <= 1, excess[..., -1:] >= 0], -1)
    # A failed cycle, which a device reports only later, allows none and so leaves the estimate as it is.
    chosen = torch.where(allowed & (allowed.cumsum(-1) == 1), 1 / excess.clamp(min=1), 0)
    steps = [apply(trial.nan_to_num(0, 0, 0).mT, chosen) for trial in trials]
    return [pool(step, item.batch_shape, 1) for step, item in zip(steps, covariances, strict=True)]


def above_floor(covariance: Covariance, floor: Tensor) -> Tensor:
    """Return `raw`. Steps are relative, so where a variance is below its floor it starts again as a diagonal."""
    variances = covariance.variances
    is_low = (variances < 0.99 * floor).any(-1)
    if on_host(is_low) and not is_low.any():
        return covariance.raw
    return torch.where(
        covariance._per_run(is_low), covariance._encode_variances(variances.maximum(floor)), covariance.raw
    )
