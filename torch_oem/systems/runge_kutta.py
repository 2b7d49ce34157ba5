"""A model from its tendency."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._checks import as_finite
from torch_oem._signatures import InputFilter
from torch_oem.data.step_length import substeps
from torch_oem.kernels.tracing import trace

if TYPE_CHECKING:
    from torch_oem.kernels.forecast import Forecaster


class RK4(nn.Module):
    """Integrate dx/dt = tendency(x, **constants) over one cycle, by `steps` Runge-Kutta steps of length `step`.

    The tendency is a function or module on states (..., n), and also gets the cycle's inputs that it names.
    Constants become parameters, which stay fixed until `requires_grad_()`. A tendency of plain arithmetic is
    compiled when the states are on the CPU and need no gradient; any other runs in torch.
    """

    def __init__(
        self, tendency: Callable[..., Tensor], step: float, steps: int = 1, constants: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        if not (step > 0 and steps >= 1):
            raise ValueError(f"step and steps must be positive, not {step} and {steps}")
        self.tendency, self.step, self.steps = tendency, float(step), int(steps)
        self._named_inputs = InputFilter(tendency, given=list(constants or ()))
        for name, value in (constants or {}).items():
            self.register_parameter(name, nn.Parameter(as_finite(value, name), requires_grad=False))

    @property
    def input_names(self) -> list[str]:
        return self._named_inputs.required

    def forward(self, x: Tensor, dt: float | Tensor = 1.0, **inputs: Any) -> Tensor:
        compilable = kernels.usable(x) and not isinstance(dt, Tensor)
        if compilable and (forecaster := self.forecaster(x.shape[-1], dt, **inputs)):
            members = kernels.array(x.double(), -1, x.shape[-1])
            forecaster(members)
            return torch.from_numpy(members).reshape(x.shape).to(x.dtype)
        slope = self._bound(inputs)
        steps, h = self._subdivide(dt)
        for _ in range(steps):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + slope(x + h * k3))
        return x

    def forecaster(self, size: int, dt: Any = 1.0, **inputs: Any) -> "Forecaster | None":
        """Return the compiled forecast, or None if the tendency must run in torch."""
        # Tracing at every call is cheap, and sees any change to what the tendency reads.
        traced = trace(self._bound(inputs), size)
        if traced is None:
            return None
        from torch_oem.kernels.forecast import Forecaster, compiled, runge_kutta

        return Forecaster(compiled(runge_kutta(traced[0])), np.array(traced[1], float), *self._subdivide(dt))

    def _bound(self, inputs: dict[str, Any]) -> Callable[[Tensor], Tensor]:
        constants = {name: getattr(self, name) for name in self._named_inputs.given}
        return functools.partial(self.tendency, **constants, **self._named_inputs(inputs))

    def _subdivide(self, dt: float | Tensor) -> tuple[int, Any]:
        """Return the number and length of the steps that span dt usual cycles, none longer than usual."""
        steps = substeps(dt, self.steps)
        return steps, self.step * dt * (self.steps / steps)
