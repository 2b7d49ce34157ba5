"""A model from its tendency."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._checks import as_finite
from torch_oem._limits import as_count
from torch_oem._side_effects import undoing
from torch_oem._user_code import Caller
from torch_oem.data.step_length import substeps
from torch_oem.kernels.tracing import Traced, trace

if TYPE_CHECKING:
    from torch_oem.kernels.forecast import Forecaster


class RK4(nn.Module):
    """Integrate dx/dt = tendency(x, **constants) over one cycle, by `steps` Runge-Kutta steps of length `step`.

    The tendency is a function or module on states (..., n), and also gets the cycle's inputs that it names.
    Constants become parameters, which stay fixed until `requires_grad_()`. A tendency of plain arithmetic, without
    side effects, is compiled when the states are on the CPU and need no gradient; any other runs in torch.
    """

    _takes_any_dtype = True

    def __init__(
        self, tendency: Callable[..., Tensor], step: float, steps: int = 1, constants: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, not {step}")
        self.tendency, self.step, self.steps = tendency, float(step), as_count(steps, "steps")
        self._last_caller = Caller(tendency, given=list(constants or ()))
        if hasattr(tendency, "grid"):
            self.grid = tendency.grid
        for name, value in (constants or {}).items():
            self.register_parameter(name, nn.Parameter(as_finite(value, name), requires_grad=False))

    @property
    def _caller(self) -> Caller:
        return self._last_caller.of(self.tendency)

    @property
    def input_names(self) -> list[str]:
        return self._caller.inputs.required

    def _takes(self, name: str) -> bool:
        return self._caller.takes(name)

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
        if (traced := self._traced(size, inputs)) is None:
            return None
        from torch_oem.kernels.forecast import Forecaster, compiled, runge_kutta

        constants = np.array(traced.constants, float)
        return Forecaster(compiled(runge_kutta(traced.program)), constants, *self._subdivide(dt))

    def _traced(self, size: int, inputs: dict[str, Any]) -> Traced | None:
        """Return the tendency's arithmetic, if real calls agree with it and change nothing else."""
        caller = self._caller
        findings, arguments = caller.findings, self._constants() | caller.inputs(inputs)
        if not findings.get("compiles", True):
            return None
        raw = functools.partial(caller.evaluating, **arguments)
        # Tracing at every call is cheap, and sees any change to what the tendency reads. Only a new program is checked.
        if findings and ((traced := trace(raw, size)) is None or traced.program in findings):
            return traced
        with undoing([self.tendency, arguments]) as changed:
            traced, weights = trace(raw, size), caller.weights
            precision = torch.float64 if weights is None else weights.dtype
            agrees = traced is None or traced.agrees_with(self._bound(inputs), precision)
        findings["compiles"] = agrees and not changed
        if traced is not None:
            findings[traced.program] = True
        return traced if findings["compiles"] else None

    def _constants(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._caller.inputs.given}

    def _bound(self, inputs: dict[str, Any]) -> Callable[[Tensor], Tensor]:
        caller, constants = self._caller, self._constants()
        return lambda x: caller(x, inputs, **constants)

    def _subdivide(self, dt: float | Tensor) -> tuple[int, Any]:
        """Return the number and length of the steps that span dt usual cycles, none longer than usual."""
        steps = substeps(dt, self.steps)
        return steps, self.step * dt * (self.steps / steps)
