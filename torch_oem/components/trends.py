"""A level, alone or with the rate at which it moves."""

from typing import Any

import torch

from torch_oem.components.base import Component, Variable, per_column
from torch_oem.covariances import DiagonalCovariance, ScaledCovariance
from torch_oem.covariances.scaled import fixed_covariance
from torch_oem.systems import Linear


class _Integrator(Linear):
    """Each level moves on by its rate."""

    def __init__(self, columns: int, *, noise_through_rate: bool) -> None:
        super().__init__(per_column([[1, 1], [0, 1]], columns))
        integrated = torch.tensor([noise_through_rate, False]).repeat_interleave(columns)
        self.register_buffer("integrated", integrated, persistent=False)
        self._has_exact_noise = noise_through_rate

    @property
    def _takes_any_step(self) -> bool:
        return self._has_exact_noise and not (self.matrix.requires_grad or self.offset.requires_grad)


class LocalLevel(Component):
    """A random walk for each column. Q and R are diagonal unless given."""

    def __init__(self, columns: int = 1, Q: Any = None, R: Any = None, **prior: Any) -> None:
        Q = DiagonalCovariance(columns) if Q is None else fixed_covariance(Q, columns, "Q")
        super().__init__([Variable("level", "level")], columns, None, Q, R, None, **prior)
        self._state_suffixes = ()


class LocalLinearTrend(Component):
    """A level and a slope for each column, each with noise of its own. Q and R are diagonal unless given."""

    def __init__(self, columns: int = 1, Q: Any = None, R: Any = None, **prior: Any) -> None:
        dynamics = _Integrator(columns, noise_through_rate=False)
        Q = DiagonalCovariance(2 * columns) if Q is None else Q
        variables = [Variable("level", "level"), Variable("slope", "slope")]
        super().__init__(variables, columns, dynamics, Q, R, per_column([[1, 0]], columns), **prior)
        self._state_suffixes = ("", " slope")


class ConstantVelocity(Component):
    """A position and a velocity for each column, driven by white noise in the acceleration.

    Q is each column's `intensity` times [[Δt³/3, Δt²/2], [Δt²/2, Δt]], exactly so for any step length.
    """

    def __init__(
        self, columns: int = 1, intensity: Any = None, R: Any = None, *, batch_shape: Any = (), **prior: Any
    ) -> None:
        shape = per_column([[1 / 3, 1 / 2], [1 / 2, 1]], columns)
        Q = ScaledCovariance(shape, intensity, groups=[*range(columns)] * 2, batch_shape=batch_shape)
        dynamics = _Integrator(columns, noise_through_rate=True)
        variables = [Variable("level"), Variable("velocity", "velocity")]
        super().__init__(variables, columns, dynamics, Q, R, per_column([[1, 0]], columns), batch_shape, **prior)
        self._state_suffixes = ("", " velocity")
