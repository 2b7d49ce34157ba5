"""An optimizer for a few physical constants, with nothing to tune."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, identity, outer
from torch_oem.data.state import Linearization
from torch_oem.evidence import Statistic
from torch_oem.learning.losses import cycle_of
from torch_oem.model import StateSpaceModel

# A step moves each forecast by at most about one standard deviation, and departs this little from a straight line.
LONGEST_STEP, MOST_BEND = 1.0, 0.05


class FisherScoring:
    """Step along the gradient times the inverse Fisher information, so that units and origins do not matter.

    It is no `torch.optim.Optimizer`, since building one imports the compiler, which takes seconds.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.state: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return dict(self.state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = dict(state)

    def step(self, model: StateSpaceModel, groups: list[Statistic], count: int) -> bool:
        """Take a step, given the stacked statistics whose mean loss over `count` values left the gradients.

        Return whether the step was whole. One that had to be cut short shows that the answer is still far.
        """
        state = self.state
        steps = state["steps"] = state.get("steps", 0) + 1
        gradient = -_flat([torch.zeros_like(item) if item.grad is None else item.grad for item in self.parameters])
        gradient = gradient * count / sum(cycle_of(group).log_likelihood.numel() for group in groups)
        if steps <= 20 or steps % 5 == 0:
            # The gradient's own square covers what shows only in the spread of the forecasts.
            latest = self._information(model, groups) + outer(gradient) / 10
            state["information"] = state.get("information", latest).lerp(latest, max(2 / (steps + 1), 0.05))
        information = state["information"].to(gradient)
        scale = torch.where(diagonal(information) > 0, diagonal(information).rsqrt(), 0)
        # While few cycles have been seen, the information of many parameters is singular.
        ridge = (100 * torch.finfo(scale.dtype).eps + (steps + 1) ** -4.0) * identity(len(scale), scale)
        direction = scale * torch.linalg.solve(information * outer(scale) + ridge, scale * gradient)
        length = (direction @ information @ direction / model.R.size).sqrt()
        rate = (steps + 2) ** -0.7
        share = self._move(model, groups, direction * (LONGEST_STEP / length).clamp(max=rate))
        return share == 1 and bool(rate * length <= LONGEST_STEP)

    @torch.enable_grad()
    def _information(self, model: StateSpaceModel, groups: list[Statistic]) -> Tensor:
        """Return the information per cycle and run, by carrying the mean's derivatives through the filter."""
        carried, terms = None, []
        for group in groups:
            steps = cycle_of(group).linearization
            assert isinstance(steps, Linearization)
            moved, seen = (self._jacobian(output) for output in _outputs(model, group))
            for k in range(len(steps)):
                carried = moved[k] if carried is None else moved[k] + steps.tangent[k] @ carried
                innovation = steps.operator[k] @ carried + seen[k]
                terms.append(innovation.mT @ steps.precision[k] @ innovation)
                carried = carried - steps.gain[k] @ innovation
        return torch.stack(terms).flatten(0, -3).mean(0)

    def _jacobian(self, output: Tensor) -> Tensor:
        """Return the derivatives by each parameter, along a new last axis: the transpose of a backward pass."""
        probe = torch.zeros_like(output, requires_grad=True)
        pulled = _flat(_gradients((probe * output).sum(), self.parameters, create_graph=True))
        return torch.stack([_gradients(entry, [probe], retain_graph=True)[0] for entry in pulled], -1).detach()

    @torch.no_grad()
    def _move(self, model: StateSpaceModel, groups: list[Statistic], step: Tensor) -> float:
        """Take as much of the step as the model stays linear over, and return that share."""
        start = _flat(self.parameters)

        def outputs(share: float) -> Tensor:
            parts = (start + share * step).split([item.numel() for item in self.parameters])
            for parameter, part in zip(self.parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))
            return torch.cat([torch.cat(_outputs(model, group), -1).flatten(0, -2) for group in groups])

        here, share = outputs(0), 1.0
        rounding = 100 * torch.finfo(here.dtype).eps * here.norm(dim=0)
        for _ in range(20):
            halfway, there = outputs(share / 2), outputs(share)
            if ((there - 2 * halfway + here).norm(dim=0) <= MOST_BEND * (there - here).norm(dim=0) + rounding).all():
                return share
            share /= 2
        outputs(0)
        return 0


def _outputs(model: StateSpaceModel, statistic: Statistic) -> list[Tensor]:
    """Return the dynamics at the previous mean, and the observation operator at the forecast's."""
    forecast = cycle_of(statistic).forecast
    return [
        model.propagate(forecast.previous.mean.unsqueeze(-2), forecast.dt, **forecast.inputs).squeeze(-2),
        model.observe(forecast.mean.unsqueeze(-2), **forecast.inputs).squeeze(-2),
    ]


def _gradients(value: Tensor, leaves: list[Tensor], **options: Any) -> list[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return list(torch.autograd.grad(value, leaves, materialize_grads=True, **options))


def _flat(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors]).double()
