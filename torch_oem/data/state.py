"""What a filter takes and gives: states, forecasts and cycles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torch_oem._linalg import centred, diagonal
from torch_oem._status import raise_on_failure
from torch_oem.data.random import seeded_generator, white_noise
from torch_oem.data.step_length import StepLength
from torch_oem.data.tree import Bundle, Series

Tried = Literal["none", "some", "all"]
"""The runs that get a second forecast in a cycle. "some" are those for which iterating has paid so far."""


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
    _tried: Tried | None = None  # in the cycle that starts from here, where the caller has decided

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

    def _white_noise(self, purpose: str, *shape: int) -> Tensor:
        """Return this cycle's standard normal draws (*runs, *shape): those that `memory` was given, or new ones."""
        if purpose in self.memory:
            return self.memory[purpose]
        return white_noise((*self.mean.shape[:-1], *shape), self.generator(purpose)).to(self.mean)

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
    """The linear Gaussian model that a cycle amounted to. Missing values have zero rows and columns.

    Values that came with standard deviations are in units of those, so that R is the same in every cycle.
    """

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

    @staticmethod
    def shapes(n: int, p: int) -> dict[str, tuple[int, ...]]:
        """Return each field's shape for one cycle of one run, with n variables and p observed values."""
        shapes = [(p,), (p, p), (n, p), (p, n), (n, n), (n, n), (n, n), (n, n), (p, p), (n,)]
        return dict(zip(Linearization.__annotations__, shapes, strict=True))


@dataclass(frozen=True, kw_only=True)
class Analysed(Linearization):
    """A cycle's linear model, with what smoothing its state needs beside it."""

    covariance: Tensor  # of the analysis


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
