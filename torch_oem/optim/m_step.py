"""The M-step as a pure function of the estimates. The kind of evidence decides which rule moves them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import is_readable, outer, pool
from torch_oem.covariances import Covariance
from torch_oem.evidence import EnsembleScore, Score, Statistic
from torch_oem.optim import local, samples, score, tracking
from torch_oem.optim.moving import Moving, scoring_step, step_size, with_floor


class Estimates(NamedTuple):
    """All that the M-step carries from one cycle to the next."""

    noise: dict[str, Moving]  # "Q", "R" or both
    updates: Tensor  # the count of statistics so far
    bias: Tensor | None


@dataclass
class MStep:
    """Moves the estimates of "Q", "R" or both. The covariances themselves give only the first guesses."""

    covariances: dict[str, Covariance]
    track: bool = False
    bias: Tensor | None = None  # the first guess, if the bias is estimated
    floors: dict[str, Tensor] = field(default_factory=dict)  # of the variances

    def init(self) -> Estimates:
        noise = {
            name: {"raw": item.raw.detach().clone(), "floor": self.floors[name].expand_as(item.variances)}
            for name, item in self.covariances.items()
        }
        updates = next(iter(noise.values()))["raw"].new_zeros((), dtype=torch.long)
        return Estimates(noise, updates, None if self.bias is None else self.bias.clone())

    def with_matrices(self, estimates: Estimates) -> Estimates:
        """Add what the dense rules keep. The local rule does without, since its matrices may not fit in memory."""
        noise = dict(estimates.noise)
        for name, moving in estimates.noise.items():
            if "matrix" not in moving:
                matrix = self.covariance(estimates, name).matrix
                noise[name] = (
                    {"matrix": matrix} | (tracking.start(matrix) if self.track else {"average": matrix}) | moving
                )
        return estimates._replace(noise=noise)

    def covariance(self, estimates: Estimates, name: str) -> Covariance:
        """Return the moving estimate."""
        return self.covariances[name]._with_raw(estimates.noise[name]["raw"])

    def step_size(self, estimates: Estimates, gamma: Tensor) -> Tensor:
        """Return the first covariance's own γ."""
        return step_size(next(iter(estimates.noise.values())), estimates.updates.to(gamma), gamma, self.track)

    def update(self, estimates: Estimates, statistics: Sequence[Statistic], gamma: Tensor) -> Estimates:
        """Take a step for each statistic in turn, or one for all of the local E-step's together."""
        if statistics and isinstance(statistics[0].Q, EnsembleScore):
            for statistic in statistics:
                estimates = self._with_bias(estimates, statistic, gamma)
            covariances = {name: self.covariance(estimates, name) for name in self.covariances}
            updates = estimates.updates + len(statistics)
            noise = local.update(covariances, estimates.noise, statistics, updates.to(gamma), gamma, self.track)
            return Estimates(noise, updates, estimates.bias)
        for statistic in statistics:
            estimates = self._with_bias(self._dense(self.with_matrices(estimates), statistic, gamma), statistic, gamma)
        return estimates

    def _dense(self, estimates: Estimates, statistic: Statistic, gamma: Tensor) -> Estimates:
        updates, noise = estimates.updates + 1, {}
        count = updates.to(gamma)
        if self.track:
            weight = _tuning.correlation_weight(count).clamp(min=1 / _tuning.CORRELATION_MEMORY)
        else:
            weight = _tuning.averaging_weight(count)
        for name, before in estimates.noise.items():
            covariance = self.covariance(estimates, name)
            evidence = statistic._bearing_on(name, covariance)
            rule: Callable[..., Moving] = score.update if isinstance(evidence, Score) else samples.update
            moving = rule(covariance, before, evidence, count, gamma, self.track)
            matrix = moving["matrix"]
            if is_readable(matrix):
                # On a device, a failed cycle is noticed only later. It must not spoil the estimate meanwhile.
                matrix = torch.where(matrix.sum((-2, -1), keepdim=True).isfinite(), matrix, before["matrix"])
            raw = covariance._encode(with_floor(matrix, moving["floor"]))
            matrix = covariance._with_raw(raw).matrix
            key, newest = ("correlation", tracking.correlation(matrix)) if self.track else ("average", matrix)
            noise[name] = moving | {"raw": raw, "matrix": matrix, key: moving[key].lerp(newest, weight)}
        return Estimates(noise, updates, estimates.bias)

    def _with_bias(self, estimates: Estimates, statistic: Statistic, gamma: Tensor) -> Estimates:
        """Move the bias by the mean of the model noise."""
        if estimates.bias is None:
            return estimates
        first = next(iter(estimates.noise.values()))
        step = scoring_step(first, estimates.updates.to(gamma), self.step_size(estimates, gamma))
        return estimates._replace(bias=estimates.bias + step * pool(statistic.Q.mean(), estimates.bias.shape[:-1], 1))


def averaged(covariance: Covariance, moving: Moving, updates: int) -> Tensor:
    """Return the answer's `raw`, given the latest estimate: a weighted mean or, if tracked, the latest variances."""
    if updates and "average" in moving:
        return covariance._encode(moving["average"].lerp(covariance.matrix, _tuning.newest_share(updates)))
    if updates and "correlation" in moving:
        return covariance._encode(moving["correlation"] * outer(covariance.variances.sqrt()))
    return covariance.raw
