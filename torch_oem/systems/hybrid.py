"""Physics with a learned correction."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._checks import as_finite
from torch_oem._side_effects import undoing
from torch_oem._user_code import Caller
from torch_oem.systems.runge_kutta import RK4

# In standard deviations of the model noise. At full size, a network's first steps do more harm than good.
OUTPUT_SCALE = 0.1


class Hybrid(nn.Module):
    """Dynamics plus a module that maps states (..., n) to corrections (..., n), and may name inputs of the cycle.

    The correction is added after the step, which leaves the physics compiled and needs no gradient through it. With
    `inside`, it is added to the tendency of an `RK4` model instead.

    The hybrid starts as the physics: it remembers the module's first weights, and counts only what has changed since.
    The module sees standardised states, and its output is in units of 0.1 √Q per cycle: training takes both scales
    from its first 200 states, unless you call `calibrate`. With `as_given`, the module's output is the
    correction as it stands, which suits one that is already trained.
    """

    centre: Tensor
    spread: Tensor
    scale: Tensor
    first_weights: Tensor  # flat; empty if the module's output counts as it stands
    _takes_any_dtype = True

    def __init__(
        self, physics: Callable[..., Tensor], module: nn.Module, *, inside: bool = False, as_given: bool = False
    ) -> None:
        super().__init__()
        if not callable(physics) or not isinstance(module, nn.Module):
            raise TypeError("Hybrid takes the physics, as a module or function, and then an nn.Module")
        if inside and not isinstance(physics, RK4):
            raise ValueError("a correction inside the tendency needs physics that is an RK4 model")
        self.physics, self.module, self.is_calibrated = physics, module, as_given
        self._last_physics, self._last_module = Caller(physics), Caller(module)
        self.size, self._cycle_length = getattr(physics, "size", getattr(module, "size", None)), 1.0
        if on_grid := [part for part in (physics, module) if hasattr(part, "grid")]:
            self.grid = on_grid[0].grid
        self.integrator = None
        if inside and isinstance(physics, RK4):
            self.integrator = _Untraced(self._tendency, physics.step, physics.steps)
            self._cycle_length = 1.0 if as_given else physics.step * physics.steps
        if "dt" in self._physics.inputs.names:
            # Only then may the model hand over a cycle's length, rather than take whole steps itself.
            self.forward = self._timed  # type: ignore[method-assign]
        for name, value in {"centre": 0.0, "spread": 1.0, "scale": 1.0 if as_given else OUTPUT_SCALE}.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self._output_layer = [] if as_given else _output_layer(module, self.size)
        first = [weights.detach().flatten().to(self.scale) for weights in self._counted().values() if not as_given]
        self.register_buffer("first_weights", torch.cat([self.scale.new_empty(0), *first]))

    @property
    def _physics(self) -> Caller:
        return self._last_physics.of(self.physics)

    @property
    def _module(self) -> Caller:
        return self._last_module.of(self.module)

    @property
    def input_names(self) -> list[str]:
        return [*self._physics.required, *self._module.required]

    def _takes(self, name: str) -> bool:
        return self._physics.takes(name) or self._module.takes(name)

    def forward(self, x: Tensor, **inputs: Any) -> Tensor:
        return self._timed(x, **inputs)

    def correction(self, x: Tensor, **inputs: Any) -> Tensor:
        """Return what the module adds to one usual step or, with `inside`, to the tendency."""
        output = self._change((x - self.centre.to(x)) / self.spread.to(x), inputs)
        if output.shape != x.shape:
            raise ValueError(f"the module turned states of shape {tuple(x.shape)} into shape {tuple(output.shape)}")
        return output * (self.scale.to(x) / self._cycle_length)

    def _counted(self) -> dict[str, nn.Parameter]:
        """Return the parameters whose first values are kept: the output layer's, or else all."""
        return {name: self.module.get_parameter(name) for name in self._output_layer} or dict(
            self.module.named_parameters()
        )

    def _change(self, x: Tensor, inputs: dict[str, Any]) -> Tensor:
        """Return the part of the module's output that is due to its training."""
        if not len(self.first_weights):
            return self._module(x, inputs)
        now = self._counted()
        parts = self.first_weights.split([weights.numel() for weights in now.values()])
        first = {name: part.view_as(now[name]).to(now[name]) for name, part in zip(now, parts, strict=True)}
        if self._output_layer:  # which is linear, so one call is enough
            return self._module.with_weights({name: now[name] - first[name] for name in now}, x, inputs)
        return self._module(x, inputs) - self._module.with_weights(first, x, inputs)

    def calibrate(self, states: Any, variances: Any) -> None:
        """Before training, take the scales from typical states (..., n) and the variances of the physics' own Q."""
        states, variances = torch.atleast_2d(as_finite(states, "states")), as_finite(variances, "variances")
        # The points of a grid are alike, and a module that treats them so must not be given scales that differ.
        n = states.shape[-1]
        points = math.gcd(n, math.prod(getattr(self, "grid", ())))
        fields = (-1, n // points, points)
        variances = variances.expand(*variances.shape[:-1], n).reshape(fields).mean((0, 2))
        spread, centre = torch.std_mean(states.reshape(fields), (0, 2), correction=0)
        if points < n:
            variances, spread, centre = (part.repeat_interleave(points) for part in (variances, spread, centre))
        self.centre, self.spread = centre.to(self.scale), torch.where(spread > 0, spread, 1).to(self.scale)
        self.scale, self.is_calibrated = OUTPUT_SCALE * variances.sqrt().to(self.scale), True

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.is_calibrated)

    def set_extra_state(self, state: Tensor) -> None:
        self.is_calibrated = bool(state)

    def _load_from_state_dict(self, saved: dict[str, Tensor], prefix: str, *others: Any) -> None:  # type: ignore[override]
        """Give the buffers their saved shapes first. The scales have theirs only once they are calibrated."""
        if prefix + "scale" in saved:
            # Version 0.1.0 zeroed the module's last layer, and stored no first weights.
            saved.setdefault(prefix + "first_weights", self.scale.new_empty(0))
        for name in ("centre", "spread", "scale", "first_weights"):
            if prefix + name in saved:
                setattr(self, name, self.scale.new_empty(saved[prefix + name].shape))
        super()._load_from_state_dict(saved, prefix, *others)

    def _timed(self, x: Tensor, dt: float | Tensor = 1.0, **inputs: Any) -> Tensor:
        if self.integrator is not None:
            return self.integrator(x, dt, **inputs)
        timed = {**inputs, "dt": dt} if "dt" in self._physics.inputs.names else inputs
        return self._physics(x, timed) + dt * self.correction(x, **inputs)

    def _tendency(self, x: Tensor, **inputs: Any) -> Tensor:
        assert isinstance(self.physics, RK4)
        return self.physics._bound(inputs)(x) + self.correction(x, **inputs)


class _Untraced(RK4):
    """A network is never plain arithmetic, so trying to compile it would only cost time."""

    def forecaster(self, size: int, dt: Any = 1.0, **inputs: Any) -> None:
        return None


@torch.no_grad()
def _output_layer(module: nn.Module, size: int | None) -> list[str]:
    """Return the names of the last layer's parameters, if a real call shows that without them the output is zero."""
    layers = [item for item in module.named_modules() if isinstance(item[1], nn.Linear | nn.modules.conv._ConvNd)]
    if not layers:
        return []
    zeros = {name: torch.zeros_like(weights) for name, weights in layers[-1][1].named_parameters(layers[-1][0])}
    try:
        with undoing(module):
            x = torch.linspace(-1, 2, 2 * (size or layers[0][1].weight.shape[1])).reshape(2, -1)
            return [] if Caller(module).with_weights(zeros, x, {}).any() else list(zeros)
    except Exception:  # it needs inputs, or another size
        return list(zeros) if type(module) is nn.Sequential and module[-1] is layers[-1][1] else []
