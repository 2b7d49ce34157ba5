"""The optimizer."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import outer, pool
from torch_oem.covariances import Covariance
from torch_oem.evidence import Samples, Score, Statistic
from torch_oem.optim import scoring, tracking
from torch_oem.optim.entries import step_entries
from torch_oem.optim.m_step import Pooled, averaging_weight, towards_prior, variance_factors, with_floor
from torch_oem.optim.scoring import EnsembleScore

RELATIVE_FLOOR = 1e-12


class OnlineEM(torch.optim.Optimizer):
    """Move each covariance a fraction `lr`, the step size γ, towards the second moment of a cycle's noise.

    Statistics in closed form also get a Fisher-scoring step on each variance, which makes the first guess
    irrelevant. Weighted samples get the plain M-step of Cocucci et al. (2021). The local E-step's statistics get
    Fisher scoring alone, in one step for all that are given together.

    Args:
        covariances: the model's Q, R or both. What is left out stays fixed.
        lr: γ, between 0 and 1. `PowerDecay` replaces it by a decreasing sequence.
        track: follow a drifting covariance. Each run then sets its own step size, and `lr` is not used.
        bias: the tensor from `model.add_bias()`, to be estimated as the mean of the model noise.
    """

    def __init__(
        self, covariances: Iterable[Covariance], lr: float = 0.02, *, track: bool = False, bias: Tensor | None = None
    ) -> None:
        self.covariances = [covariances] if isinstance(covariances, Covariance) else list(covariances)
        if not self.covariances or not all(isinstance(item, Covariance) for item in self.covariances):
            raise TypeError("OnlineEM takes the covariances themselves, as in OnlineEM([model.Q, model.R])")
        self.track, self.bias = track, bias
        _check_step_size(lr)
        super().__init__([covariance.raw for covariance in self.covariances], {"lr": lr})
        for covariance in self.covariances:
            self.state[covariance.raw] = {"updates": 0}
            variances = covariance.variances.detach()
            self._set_floor(covariance, RELATIVE_FLOOR * torch.where(variances > 0, variances, 1))

    def _set_floor(self, covariance: Covariance, variances: Tensor) -> None:
        """Keep the variances at or above these. By default they are 1e-12 of the first guess."""
        self._state_of(covariance)["floor"] = variances.to(covariance.raw).expand_as(covariance.variances)

    @torch.no_grad()
    def step(self, statistics: Iterable[Statistic]) -> None:  # type: ignore[override]
        """Update the covariances with each statistic in turn."""
        _check_step_size(self.param_groups[0]["lr"])
        block: list[Any] = []
        for statistic in [statistics] if isinstance(statistics, Statistic) else statistics:
            if not {id(statistic.Q.covariance), id(statistic.R.covariance)}.issuperset(map(id, self.covariances)):
                raise ValueError("the optimizer holds a covariance that is not the Q or R of the E-step's model")
            for evidence in (statistic.Q, statistic.R):
                if isinstance(evidence, EnsembleScore):
                    block.append(evidence)
                elif evidence.covariance.raw in self.state:
                    self._update(evidence.covariance._own_evidence(evidence, statistic.cycle))
            if self.bias is not None:
                first = self.covariances[0]
                step = _variance_step(self._clock(self.state[first.raw]), self.step_size(first))
                self.bias += step * pool(statistic.Q.mean(), self.bias.shape[:-1], 1)
        if block:
            self._from_ensemble_scores(
                [[score for score in block if score.covariance is item] for item in self.covariances]
            )

    @torch.no_grad()
    def average(self, covariance: Covariance) -> Covariance:
        """Return the answer: a copy that holds a weighted mean of the estimates. Tracked variances are the latest."""
        state, answer = self._state_of(covariance), copy.deepcopy(covariance)
        if "average" in state:
            # The newest cycles have reached only the newest estimate, so it gets a share of its own.
            newest = min(0.2, 4 * state["updates"] ** -0.4)
            answer.fit(state["average"].to(answer.raw).lerp(covariance.matrix, newest))
        elif "correlation" in state:
            answer.fit(state["correlation"].to(answer.raw) * outer(covariance.variances.sqrt()))
        return answer

    def step_size(self, covariance: Covariance) -> float | Tensor:
        """Return γ: one number, or one for each run, of shape (..., 1)."""
        state, lr = self._state_of(covariance), self.param_groups[0]["lr"]
        if self.track:
            return tracking.step_size(self._clock(state))
        return lr ** state["power"].unsqueeze(-1) if "power" in state else lr

    def _update(self, evidence: Score | Samples) -> None:
        covariance = evidence.covariance
        state, matrix = self.state[covariance.raw], covariance.matrix
        state["updates"] += 1
        moved = (
            self._from_score(evidence, matrix) if isinstance(evidence, Score) else self._from_samples(evidence, matrix)
        )
        # On a device, a failed cycle is noticed only later. It must not spoil the estimate meanwhile.
        moved = torch.where(moved.sum((-2, -1), keepdim=True).isfinite(), moved, matrix)
        covariance.fit(with_floor(moved, state["floor"].to(matrix)))
        if self.track:
            tracking.average_correlations(state, covariance)
        else:
            weight = averaging_weight(state["updates"])
            state["average"] = state.get("average", matrix).to(matrix).lerp(covariance.matrix, weight)

    def _from_score(self, score: Score, matrix: Tensor) -> Tensor:
        covariance, pooled = score.covariance, Pooled.of(score)
        state, runs = self.state[covariance.raw], score.r.numel() // covariance.variances.numel()
        if self.track:
            tracking.turn_clock(state, pooled, runs)
        pooled, gamma = pooled.with_prior(covariance, runs * state["updates"]), self.step_size(covariance)
        step = _variance_step(self._clock(state), gamma)
        factors = variance_factors(pooled, covariance.variances, covariance.groups, step)
        return _blend(matrix, pooled.second_moment(), gamma) * outer(factors.sqrt())

    def _from_samples(self, samples: Samples, matrix: Tensor) -> Tensor:
        if self.track:
            raise ValueError("tracking needs the lagged E-step. With samples, a constant lr follows a drift")
        covariance = samples.covariance
        runs = samples.weights.shape[:-1].numel() // covariance.batch_shape.numel()
        moment = pool(samples.second_moment(), covariance.batch_shape)
        moment = towards_prior(moment, covariance, runs * self.state[covariance.raw]["updates"])
        return _blend(matrix, moment, self.step_size(covariance))

    def _from_ensemble_scores(self, blocks: list[list[EnsembleScore]]) -> None:
        """Take one joint step along the directions that the variables share, and one on each variable's own entries."""
        covariances, cycles, first = self.covariances, len(blocks[0]), self.state[self.covariances[0].raw]
        for covariance in covariances:
            scoring.require_scorable(covariance)
        slope = scoring.Slope.of(blocks, max((covariance.batch_shape for covariance in covariances), key=len))
        step_size = 3 / (scoring.turn_clock(first, slope, cycles, self.track) + 10)
        cap = 1.0 if self.track else 2 * self.step_size(covariances[0])
        steps = scoring.shared_steps(covariances, slope, (cycles * step_size.clamp(max=cap)).clamp(max=1))
        for covariance, block, step in zip(covariances, blocks, steps, strict=True):
            state = self.state[covariance.raw]
            state["updates"] += cycles
            if covariance._factor_offsets() is not None:
                seen = min(state["updates"], scoring.LONGEST_MEMORY) if self.track else state["updates"]
                own_cap = 1.0 if self.track else 2 * self.param_groups[0]["lr"]
                step_entries(state, block, min(2 / (seen + 40), own_cap), 1 + step[..., 0])
            covariance.raw.copy_(covariance._moved(step))
            scoring.raise_to_floor(covariance, state["floor"].to(covariance.raw))

    def _clock(self, state: dict[str, Any]) -> Any:
        return state.get("clock", state["updates"])

    def _state_of(self, covariance: Covariance) -> dict[str, Any]:
        if covariance.raw not in self.state:
            raise ValueError("the optimizer does not estimate this covariance")
        return self.state[covariance.raw]

    # The inherited versions of the next three import the compiler, which takes seconds.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("OnlineEM has one group; build another optimizer for other covariances")
        self.param_groups.append({**self.defaults, **param_group})

    def state_dict(self) -> dict[str, Any]:
        states = [dict(self.state[covariance.raw]) for covariance in self.covariances]
        group = {**self.param_groups[0], "params": list(range(len(states)))}
        return {"state": dict(enumerate(states)), "param_groups": [group]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        shapes = [tuple(covariance.variances.shape) for covariance in self.covariances]
        if (saved := [tuple(state["floor"].shape) for state in state_dict["state"].values()]) != shapes:
            raise ValueError(f"the saved optimizer has variances of shapes {saved}, but this one has {shapes}")
        for covariance, state in zip(self.covariances, state_dict["state"].values(), strict=True):
            self.state[covariance.raw] = {
                name: value.to(covariance.raw) if isinstance(value, Tensor) else value for name, value in state.items()
            }
        self.param_groups[0].update({**state_dict["param_groups"][0], "params": self.param_groups[0]["params"]})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "covariances": self.covariances, "track": self.track, "bias": self.bias}


def _check_step_size(lr: float) -> None:
    if not 0 <= lr <= 1:
        raise ValueError(f"lr is the step size γ, and must lie between 0 and 1, not {lr}")


def _blend(matrix: Tensor, moment: Tensor, gamma: float | Tensor) -> Tensor:
    return matrix + (gamma.unsqueeze(-1) if isinstance(gamma, Tensor) else gamma) * (moment - matrix)


def _variance_step(clock: Any, gamma: Any) -> Any:
    """Return 3 / (t + 10), but at most 2γ, so that a small γ slows the whole update."""
    step = 3 / (clock + 10)
    return (2 * gamma).clamp(max=step) if isinstance(gamma, Tensor) else min(step, 2 * gamma)
