"""Whole models for records that come without one. The state is every column's level, then every column's rate."""

from typing import Any

import torch
from torch import Tensor

from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem.covariances import DiagonalCovariance, ScaledCovariance
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Linear


class _Integrator(Linear):
    """Each level moves on by its rate."""

    def __init__(self, columns: int, *, noise_through_rate: bool) -> None:
        super().__init__(_per_column([[1, 1], [0, 1]], columns))
        integrated = torch.tensor([noise_through_rate, False]).repeat_interleave(columns)
        self.register_buffer("integrated", integrated, persistent=False)
        self._has_exact_noise = noise_through_rate

    @property
    def _takes_any_step(self) -> bool:
        return self._has_exact_noise and not (self.matrix.requires_grad or self.offset.requires_grad)


class LocalLinearTrend(StateSpaceModel):
    """A level and a slope for each column, each with noise of its own. Q and R are diagonal unless given."""

    _state_suffixes = ("", " slope")

    def __init__(self, columns: int, Q: Any = None, R: Any = None, **prior: Any) -> None:
        dynamics = _Integrator(columns, noise_through_rate=False)
        Q = DiagonalCovariance(2 * columns) if Q is None else Q
        R = DiagonalCovariance(columns) if R is None else R
        super().__init__(dynamics, Q, R, _per_column([[1, 0]], columns), **prior)


class ConstantVelocity(StateSpaceModel):
    """A position and a velocity for each column, driven by white noise in the acceleration.

    Q is each column's `intensity` times [[Δt³/3, Δt²/2], [Δt²/2, Δt]], exactly so for any step length.
    """

    _state_suffixes = ("", " velocity")

    def __init__(
        self, columns: int, intensity: Any = None, R: Any = None, *, batch_shape: Any = (), **prior: Any
    ) -> None:
        shape = _per_column([[1 / 3, 1 / 2], [1 / 2, 1]], columns)
        Q = ScaledCovariance(shape, intensity, groups=[*range(columns)] * 2, batch_shape=batch_shape)
        R = DiagonalCovariance(columns, batch_shape=batch_shape) if R is None else R
        super().__init__(_Integrator(columns, noise_through_rate=True), Q, R, _per_column([[1, 0]], columns), **prior)


def _per_column(block: list[list[float]], columns: int) -> Tensor:
    size = 2 * as_count(columns, "columns", limit="size")
    require_memory(100 * size**2, f"A model of {columns:,} columns", "Fit the columns side by side, as runs of one.")
    return torch.kron(torch.tensor(block, dtype=torch.float64), torch.eye(columns, dtype=torch.float64))
