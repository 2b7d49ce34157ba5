"""The immutable bundles of tensors that pass between filters, E-steps and the optimizer."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torch_oem._linalg import apply, centred, diagonal, outer
from torch_oem._status import raise_on_failure

if TYPE_CHECKING:
    from torch_oem.covariances import Covariance

StepLength = float | Tensor | None
"""The length of a cycle in usual steps, for all runs or for each. None is one usual step."""


@dataclass(frozen=True, kw_only=True)
class Bundle:
    """Named tensors that can be moved, detached and stored together."""

    kinds: ClassVar[dict[str, type[Bundle]]] = {}

    def __init_subclass__(cls) -> None:
        Bundle.kinds[cls.__name__] = cls

    def map(self, function: Callable[[Tensor], Any]) -> Self:
        """Return a copy with the function applied to every tensor, however deep."""

        def visit(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: visit(item) for name, item in value.items()}
            if isinstance(value, Bundle):
                return value.map(function)
            return function(value) if isinstance(value, Tensor) else value

        return type(self)(**visit(vars(self)))

    def detach(self) -> Self:
        """Return a copy that is cut from the autograd graph."""
        return self.map(Tensor.detach)


@dataclass(frozen=True, kw_only=True)
class Series(Bundle):
    """A bundle whose tensors have one entry per cycle along their first axis."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, cycles: int | slice | Tensor) -> Self:
        return self.map(lambda tensor: tensor[cycles])

    @classmethod
    def join(cls, pieces: Sequence[Self], combine: Callable[[list[Tensor]], Tensor] = torch.cat) -> Self:
        """Put series end to end. With `torch.stack`, make a series from single cycles."""

        def visit(values: list[Any]) -> Any:
            if isinstance(values[0], dict):
                return {name: visit([value[name] for value in values]) for name in values[0]}
            return None if values[0] is None else combine(values)

        return cls(**visit([vars(piece) for piece in pieces]))


def pack(value: Any) -> Any:
    """Turn bundles into the plain containers that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Bundle):
        return {"record": type(value).__name__, "fields": pack(vars(value))}
    if isinstance(value, dict):
        return {name: pack(item) for name, item in value.items()}
    return [pack(item) for item in value] if isinstance(value, list) else value


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, dict) and value.keys() == {"record", "fields"}:
        return Bundle.kinds[value["record"]](**unpack(value["fields"]))
    if isinstance(value, dict):
        return {name: unpack(item) for name, item in value.items()}
    return [unpack(item) for item in value] if isinstance(value, list) else value


def seeded_generator(*key: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a generator that depends on the key alone, and is unrelated to that of any other key."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
    return torch.Generator("cpu" if str(device) == "meta" else device).manual_seed(int.from_bytes(digest))


@dataclass(frozen=True, kw_only=True)
class State(Bundle):
    """What a filter knows after `index` cycles. Leading dimensions are independent runs."""

    mean: Tensor  # (..., n)
    covariance: Tensor | None = None  # (..., n, n), in filters that form it
    members: Tensor | None = None  # (..., m, n), in ensemble and particle filters
    log_weights: Tensor | None = None  # (..., m), normalised, where the members are not equally likely
    memory: dict[str, Tensor] = field(default_factory=dict)  # whatever else the filter carries, per run
    index: int = 0
    seed: int = 0

    @property
    def variance(self) -> Tensor:
        """The variance of each variable, of shape (..., n)."""
        if self.covariance is not None:
            return diagonal(self.covariance)
        assert self.members is not None
        if self.log_weights is None:
            return centred(self.members).square().sum(-2) / (self.members.shape[-2] - 1)
        return (self.log_weights.exp().unsqueeze(-1) * (self.members - self.mean.unsqueeze(-2)).square()).sum(-2)

    def generator(self, purpose: str) -> torch.Generator:
        """Return this cycle's generator for one purpose. Chunks, restarts and other draws do not change it."""
        return seeded_generator(self.seed, self.index, purpose, device=self.mean.device)

    def then(self, **fields: Any) -> State:
        """Return another state of the same cycle, with the same seed and memory."""
        return State(**{"index": self.index, "seed": self.seed, "memory": self.memory, **fields})


@dataclass(frozen=True, kw_only=True)
class Forecast(State):
    """The state before a cycle's observation, and how it came about."""

    previous: State
    propagated: Tensor  # (..., m, n): the dynamics applied to the previous members, or mean, without noise
    dt: StepLength
    inputs: dict[str, Any]
    Q: Tensor | None = None  # (..., n, n) per usual step, in filters that form it
    tangent: Tensor | None = None  # F, (..., n, n), in filters that form it


@dataclass(frozen=True, kw_only=True)
class Linearization(Series):
    """The linear Gaussian model that a cycle amounted to. Missing values have zero rows and columns."""

    weighted_innovation: Tensor  # S⁻¹ d
    precision: Tensor  # S⁻¹
    gain: Tensor  # G
    operator: Tensor  # H
    retained: Tensor  # I - G H
    information: Tensor  # Hᵀ S⁻¹ H
    tangent: Tensor  # F
    Q: Tensor  # per usual step
    R: Tensor
    noise_scale: Tensor  # b: the cycle's model noise is diag(b) Q diag(b)


@dataclass(frozen=True, kw_only=True)
class Cycle(Bundle):
    """One forecast and one analysis."""

    forecast: Forecast
    analysis: State
    observation: Tensor  # (..., p), zero where missing
    observed: Tensor  # (..., p), boolean
    innovation: Tensor  # (..., p), zero where missing
    innovation_variance: Tensor  # (..., p)
    log_likelihood: Tensor  # (...)
    status: Tensor  # (...), a `Status` that stays on the device until `check` reads it
    linearization: Bundle | None = None  # what the lagged E-step needs, in Gaussian filters
    discounted: Tensor | None = None  # (..., p): outliers that were treated as missing
    effective_size: Tensor | None = None  # (...): of the weights, in filters that have any

    @property
    def index(self) -> int:
        """The number of this cycle, from 1."""
        return self.forecast.index

    def check(self) -> None:
        """Raise `FilterError` if the cycle failed. On the CPU the filter has done so already."""
        raise_on_failure(self.status.unsqueeze(0), self.index)

    def _with_analysis(self, **fields: Any) -> Self:
        return replace(self, analysis=replace(self.analysis, **fields))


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
class Statistic(Bundle):
    """What an E-step learned about one cycle's model noise, per usual step, and its observation noise."""

    cycle: Cycle | None  # None if the cycle ran inside a kernel
    Q: Any  # a `Score`, `Samples`, or the local filter's `EnsembleScore`
    R: Any
