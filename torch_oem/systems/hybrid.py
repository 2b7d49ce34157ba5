"""Physics with a learned correction."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._checks import as_finite
from torch_oem._signatures import InputFilter
from torch_oem.systems.runge_kutta import RK4

# In standard deviations of the model noise. At full size, a network's first steps do more harm than good.
OUTPUT_SCALE = 0.1


class Hybrid(nn.Module):
    """Dynamics plus a module that maps states (..., n) to corrections (..., n), and may name inputs of the cycle.

    The correction is added after the step, which leaves the physics compiled and needs no gradient through it. With
    `inside`, it is added to the tendency of an `RK4` model instead.

    The module's last layer is set to zero, so the hybrid starts as the physics. It sees standardised states, and its
    output is in units of 0.1 √Q per cycle: `fit` takes both scales from its first 200 cycles, and a loop of your own
    calls `calibrate`. With `as_given`, the module is neither changed nor scaled.
    """

    centre: Tensor
    spread: Tensor
    scale: Tensor

    def __init__(
        self, physics: Callable[..., Tensor], module: nn.Module, *, inside: bool = False, as_given: bool = False
    ) -> None:
        super().__init__()
        if not callable(physics) or not isinstance(module, nn.Module):
            raise TypeError("Hybrid takes the physics, as a module or function, and then an nn.Module")
        if inside and not isinstance(physics, RK4):
            raise ValueError("a correction inside the tendency needs physics that is an RK4 model")
        self.physics, self.module, self.is_calibrated = physics, module.double(), as_given
        self._physics_inputs, self._module_inputs = InputFilter(physics), InputFilter(module)
        self.size, self._cycle_length = getattr(physics, "size", None), 1.0
        if hasattr(physics, "grid"):
            self.grid = physics.grid
        self.integrator = None
        if inside and isinstance(physics, RK4):
            self.integrator = RK4(self._tendency, physics.step, physics.steps)
            self._cycle_length = 1.0 if as_given else physics.step * physics.steps
        if "dt" in self._physics_inputs.names:
            # Only then may the model hand over a cycle's length, rather than take whole steps itself.
            self.forward = self._timed  # type: ignore[method-assign]
        for name, value in {"centre": 0.0, "spread": 1.0, "scale": 1.0 if as_given else OUTPUT_SCALE}.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_load_state_dict_pre_hook(_take_saved_scales)
        layers = [layer for layer in module.modules() if isinstance(layer, nn.Linear | nn.modules.conv._ConvNd)]
        for parameter in layers[-1].parameters() if layers and not as_given else ():
            nn.init.zeros_(parameter)

    @property
    def input_names(self) -> list[str]:
        return [*getattr(self.physics, "input_names", self._physics_inputs.required), *self._module_inputs.required]

    def forward(self, x: Tensor, **inputs: Any) -> Tensor:
        return self._timed(x, **inputs)

    def correction(self, x: Tensor, **inputs: Any) -> Tensor:
        """Return what the module adds to one usual step or, with `inside`, to the tendency."""
        output = self.module((x - self.centre) / self.spread, **self._module_inputs(inputs))
        if output.shape != x.shape:
            raise ValueError(f"the module turned states of shape {tuple(x.shape)} into shape {tuple(output.shape)}")
        return output * (self.scale / self._cycle_length)

    def calibrate(self, states: Any, variances: Any) -> None:
        """Before training, take the scales from typical states (..., n) and the variances of the physics' own Q."""
        states, variances = torch.atleast_2d(as_finite(states, "states")), as_finite(variances, "variances")
        # The points of a grid are alike, and a module that treats them so must not be given scales that differ.
        width = 1 if hasattr(self, "grid") else states.shape[-1]
        variances = variances.expand(*variances.shape[:-1], states.shape[-1]).reshape(-1, width).mean(0)
        spread, centre = torch.std_mean(states.reshape(-1, width), 0, correction=0)
        self.centre, self.spread = centre.to(self.scale), torch.where(spread > 0, spread, 1).to(self.scale)
        self.scale, self.is_calibrated = OUTPUT_SCALE * variances.sqrt().to(self.scale), True

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.is_calibrated)

    def set_extra_state(self, state: Tensor) -> None:
        self.is_calibrated = bool(state)

    def _timed(self, x: Tensor, dt: float | Tensor = 1.0, **inputs: Any) -> Tensor:
        if self.integrator is not None:
            return self.integrator(x, dt, **inputs)
        timed = {**inputs, "dt": dt} if "dt" in self._physics_inputs.names else inputs
        return self.physics(x, **self._physics_inputs(timed)) + dt * self.correction(x, **inputs)

    def _tendency(self, x: Tensor, **inputs: Any) -> Tensor:
        assert isinstance(self.physics, RK4)
        return self.physics._bound(inputs)(x) + self.correction(x, **inputs)


def _take_saved_scales(hybrid: Hybrid, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Give the scales their saved shapes, which are known only once they are calibrated."""
    for name in ("centre", "spread", "scale"):
        if prefix + name in saved:
            setattr(hybrid, name, hybrid.scale.new_empty(saved[prefix + name].shape))
