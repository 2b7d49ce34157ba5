"""The optimizer."""

import copy
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._linalg import widest
from torch_oem._tuning import RELATIVE_FLOOR
from torch_oem.covariances import Covariance
from torch_oem.data.tree import cast, pack, unpack
from torch_oem.evidence import Statistic
from torch_oem.optim import information, joint
from torch_oem.optim.m_step import Estimates, MStep, averaged
from torch_oem.optim.moving import Moving, step_size


class OnlineEM(torch.optim.Optimizer):
    """Move each covariance a fraction `lr`, the step size γ, towards the second moment of a cycle's noise.

    Statistics in closed form also get a Fisher-scoring step on each variance, which makes the first guess
    irrelevant. From the 100th cycle on, up to 120 parameters take one Fisher-scoring step together instead, whose
    size follows γ. Weighted samples get the plain M-step of Cocucci et al. (2021). The local E-step's statistics get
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
            variances = covariance.variances.detach()
            self.state[covariance.raw] = {
                "updates": 0,
                "floor": RELATIVE_FLOOR * torch.where(variances > 0, variances, 1),
            }

    @torch.no_grad()
    @without_autocast
    def step(self, statistics: Iterable[Statistic]) -> None:  # type: ignore[override]
        """Update the covariances with each statistic in turn."""
        _check_step_size(lr := self.param_groups[0]["lr"])
        statistics = [statistics] if isinstance(statistics, Statistic) else list(statistics)
        if not statistics:
            return
        named = dict(sorted((_name_of(covariance, statistics), covariance) for covariance in self.covariances))
        like = self.covariances[0].raw
        updates, known = self.state[like]["updates"], unpack(self.state[like].get("sampled"))
        estimates = Estimates(
            {name: self._moving(item) for name, item in named.items()},
            like.new_full((), updates, dtype=torch.long),
            self.bias,
        )
        m_step, gamma = MStep(named, self.track), like.new_full((), lr)
        starts = [k for k, statistic in enumerate(statistics) if k == 0 or statistic.recent]
        for start, stop in pairwise([*starts, len(statistics)]):
            if statistics[start].recent and joint.applies(named):
                present = {name: m_step.covariance(estimates, name) for name in named}
                known = cast(known, like.device, widest(like.device))
                if (sampled := information.sample(known, statistics[start].recent, present, 2, False)) is not known:
                    assert sampled is not None
                    known, estimates = sampled, m_step.informed(estimates, sampled, gamma)
            estimates = m_step.update(estimates, statistics[start:stop], gamma)
        for name, covariance in named.items():
            moving = estimates.noise[name]
            covariance.raw.copy_(moving.pop("raw"))
            moving.pop("matrix", None)  # the caller may change the covariance before the next step
            self.state[covariance.raw] = {**moving, "updates": updates + len(statistics)}
        if known:
            self.state[like]["sampled"] = pack(known)
        if self.bias is not None:
            self.bias.copy_(estimates.bias)  # type: ignore[arg-type]

    @torch.no_grad()
    @without_autocast
    def average(self, covariance: Covariance) -> Covariance:
        """Return the answer: a copy that holds a weighted mean of the estimates. Tracked variances are the latest."""
        moving, answer = self._moving(covariance), copy.deepcopy(covariance)
        answer.raw.copy_(averaged(covariance, moving, self.state[covariance.raw]["updates"]))
        return answer

    def step_size(self, covariance: Covariance) -> float | Tensor:
        """Return γ: one number, or one for each run, of shape (..., 1)."""
        moving = self._moving(covariance)
        return step_size(moving, self.state[covariance.raw]["updates"], self.param_groups[0]["lr"], self.track)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        shapes = [tuple(covariance.variances.shape) for covariance in self.covariances]
        if (saved := [tuple(state["floor"].shape) for state in state_dict["state"].values()]) != shapes:
            raise ValueError(f"the saved optimizer has variances of shapes {saved}, but this one has {shapes}")
        super().load_state_dict(state_dict)
        if sampled := state_dict["state"][0].get("sampled"):  # torch would round it to the covariance's dtype
            self.state[self.covariances[0].raw]["sampled"] = sampled

    def _moving(self, covariance: Covariance) -> Moving:
        raw = covariance.raw
        if raw not in self.state:
            raise ValueError("the optimizer does not estimate this covariance")
        own = {name: value for name, value in self.state[raw].items() if name not in ("updates", "sampled")}
        return {**cast(own, raw.device, raw.dtype), "raw": raw}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("OnlineEM has one group; build another optimizer for other covariances")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "covariances": self.covariances, "track": self.track, "bias": self.bias}


def _check_step_size(lr: float) -> None:
    if not 0 <= lr <= 1:
        raise ValueError(f"lr is the step size γ, and must lie between 0 and 1, not {lr}")


def _name_of(covariance: Covariance, statistics: Sequence[Statistic]) -> str:
    for name in "QR":
        if all(getattr(statistic, name).covariance is covariance for statistic in statistics):
            return name
    raise ValueError("the optimizer holds a covariance that is not the Q or R of the E-step's model")
