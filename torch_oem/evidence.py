"""What an E-step tells the M-step."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_oem._linalg import apply, outer
from torch_oem.covariances import Covariance
from torch_oem.data.state import Cycle
from torch_oem.data.tree import Bundle


def expected_square(used: Tensor, A: Tensor) -> Tensor:
    """Return the mean of η ηᵀ given the data, from the Q° that was used and A = r rᵀ - N."""
    return used + used @ A @ used


@dataclass(frozen=True, kw_only=True)
class Score(Bundle):
    """Evidence on one noise in closed form: given the data, it has mean Q° r and covariance Q° - Q° N Q°."""

    covariance: Covariance
    used: Tensor  # Q°, the matrix that the cycle was filtered with
    r: Tensor
    N: Tensor

    def mean(self) -> Tensor:
        return apply(self.used, self.r)

    def second_moment(self) -> Tensor:
        return expected_square(self.used, outer(self.r) - self.N)


@dataclass(frozen=True, kw_only=True)
class Samples(Bundle):
    """Evidence on one noise as weighted draws, each with the covariance `spread` around it if there is one."""

    covariance: Covariance
    draws: Tensor  # (..., k, n)
    weights: Tensor  # (..., k), summing to 1
    spread: Tensor | None = None

    def mean(self) -> Tensor:
        return apply(self.draws.mT, self.weights)

    def second_moment(self) -> Tensor:
        moment = self.draws.mT @ (self.weights.unsqueeze(-1) * self.draws)
        return moment if self.spread is None else moment + self.spread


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


@dataclass(frozen=True, kw_only=True)
class Statistic(Bundle):
    """What an E-step learned about one cycle's model noise, per usual step, and its observation noise."""

    cycle: Cycle | None  # None where nothing needs it, as in the passes of `fit`
    Q: Any  # a `Score`, `Samples`, or the local filter's `EnsembleScore`
    R: Any
    recent: Any = None  # after a milestone, the lagged E-step's window there, for the optimizer's information

    def _bearing_on(self, name: str, covariance: Covariance) -> Any:
        """Return the evidence on "Q" or "R" as it bears on the covariance's constant part."""
        if covariance.is_constant:
            return getattr(self, name)
        assert self.cycle is not None
        forecast = self.cycle.forecast
        mean = forecast.previous.mean if name == "Q" else forecast.mean
        return covariance._own_evidence(getattr(self, name), mean, forecast.inputs)
