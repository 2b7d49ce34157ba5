"""An estimator with its optimizer: one step for each window of rows, and the average of the iterates."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._status import FilterError
from torch_oem.data.series import Rows, Trace
from torch_oem.evidence import Statistic
from torch_oem.learning.defaults import MOST_CONSTANTS
from torch_oem.learning.estimator import Estimator
from torch_oem.learning.fisher import FisherScoring
from torch_oem.learning.ranks import weighted_mean
from torch_oem.learning.soap import Soap
from torch_oem.learning.trajectories import Filtered

# The rows of one step. A network needs many fresh gradients, and a few constants need accurate ones.
NETWORK_WINDOW, CONSTANTS_WINDOW = 4, 10
# Fisher scoring takes this many numbers of any model, or of a linear one.
MOST_SCORED, MOST_COEFFICIENTS = 200, 500
# The default optimizer's first rates, and the steps after which they decay as an inverse root.
RATE, MATRIX_RATE, STEADY_STEPS = 0.01, 0.1, 50
# The iterates' weights in their average grow as a power of time. For a few constants or Fisher scoring it falls from
# 11 to 1, since these soon forget their start and then gain from every row. Otherwise a network keeps improving.
NETWORK_POWER = 5
# After so many steps of Fisher scoring near the answer, Q need no longer follow the parameters.
SETTLED_STEPS = 30
# While Fisher scoring trains a network, Q stays above this share of the analysis variance. The iterates' errors come in
# spells, in which a filter with the usual, smaller Q can lose the state, and its gradients then ruin the weights.
LEAST_NOISE = 0.01
MOST_BAD_GRADIENTS = 10  # on end


@dataclass
class Progress:
    """What training has done so far."""

    cycles: int = 0
    steps: int = 0
    bad_gradients: int = 0  # on end
    averages: list[Tensor] = field(default_factory=list)
    averaged: int = 0  # the iterates in them


class Trainer:
    """Steps an optimizer on the estimator's loss. With `optimizer=None`, only Q and R move."""

    def __init__(self, estimator: Estimator, learned: dict[str, Tensor], optimizer: Any, clip: float | None) -> None:
        self.estimator, self.learned, self.clip = estimator, learned, clip
        self.parameters, self.progress = list(learned.values()), Progress()
        self.weights = sum(item.numel() for item in self.parameters)
        self.is_few = self.weights <= (MOST_COEFFICIENTS if estimator.model.is_linear else MOST_CONSTANTS)
        self.optimizer, self.rates = optimizer, list[float]()
        if optimizer == "auto":
            self._choose_optimizer(may_score=True)
        self._is_held = False
        self._latest: list[tuple[Filtered, list[Statistic]]] = []
        self._sums: dict[str, list[float]] = {}  # of what is logged, each with its weight
        estimator._listener = lambda *window: self._latest.append(window)

    @property
    def uses_scoring(self) -> bool:
        return isinstance(self.optimizer, FisherScoring)

    @property
    def _props_up_Q(self) -> bool:
        return self.uses_scoring and not (self.is_few or self.estimator.model.is_linear)

    @property
    def window(self) -> int:
        is_long = (self.is_few and not self.rates) or self.uses_scoring or self.estimator._loss == "likelihood"
        return CONSTANTS_WINDOW if is_long else NETWORK_WINDOW

    @property
    def learning_rate(self) -> float | None:
        """That of the optimizer's first group, or the share of its whole step that Fisher scoring takes."""
        if self.uses_scoring:
            return self.optimizer.rate
        return self.optimizer and float(self.optimizer.param_groups[0]["lr"])

    def learn(self, rows: Rows) -> Trace:
        """Go on over one window of rows, and take the optimizer's step."""
        estimator, self._latest = self.estimator, []
        is_ready = self.optimizer is not None and not (estimator._uncalibrated or self._is_held)
        with torch.set_grad_enabled(is_ready):
            loss = estimator(rows, carry=True)
        trace = Trace.join([replace(found.trace, steps=None) for found, _ in self._latest])
        count = int(trace.innovation.isfinite().sum())
        self.progress.cycles += 0 if self._is_held else len(rows)
        self._note("loss", float(loss.detach()), count)
        if is_ready:
            self._zero_gradients()
            loss.backward(inputs=self.parameters)
            groups = [group for _, groups in self._latest for group in groups]
            if self._has_sound_gradients(int(trace.cycle[-1])) and (groups or not self.uses_scoring):
                self._step(groups, count)
                if self._props_up_Q and estimator._loop:
                    estimator._loop.limit_Q(lambda _: LEAST_NOISE * trace.variance.flatten(0, -2).median(0).values)
            self._zero_gradients()
        self._latest = []
        return trace

    def scalars(self) -> dict[str, float]:
        """Return what one watches, by its tag. The loss and the norm are means since the last call."""
        means = {f"train/{name}": total / weight for name, (total, weight) in self._sums.items() if weight}
        self._sums = {}
        if self.learning_rate is not None:
            means["train/learning_rate"] = self.learning_rate
        few = {name: item for name, item in self.learned.items() if self.is_few or item.numel() == 1}
        constants = [
            (f"parameters/{name}" + f"[{k}]" * (item.numel() > 1), value)
            for name, item in few.items()
            for k, value in enumerate(item.flatten().tolist())
        ]
        return means | {"train/restarts": self.estimator.restarts} | dict(constants[:MOST_CONSTANTS])

    @torch.no_grad()
    def place_averages(self) -> None:
        for parameter, average in zip(self.parameters, self.progress.averages, strict=False):
            parameter.copy_(average)

    def hold_still(self) -> None:
        """Take no more steps, and start the averages of Q and R afresh."""
        self._is_held, self.estimator._follows = True, False
        assert self.estimator._loop is not None
        self.estimator._loop.release_all()
        self.estimator._loop.keep_up(0)
        if self._props_up_Q:
            self.estimator._loop.limit_Q(lambda floor: 1e-6 * floor)

    def mean_over_ranks(self, value: float) -> float:
        own = [torch.tensor(value, dtype=torch.float64)]
        if self.estimator._has_peers:
            self._average_over_ranks(own)
        return float(own[0])

    def state_dict(self) -> dict[str, Any]:
        return {
            "estimator": self.estimator.get_extra_state(),
            "optimizer": self.optimizer and self.optimizer.state_dict(),
            "progress": dict(vars(self.progress)),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if self.uses_scoring and not self.is_few and "param_groups" in (saved["optimizer"] or ()):
            self._choose_optimizer(may_score=False)  # release 0.1.0 trained even a small network by Adam
        own = self.optimizer and self.optimizer.state_dict()
        if len({state if state is None else "param_groups" in state for state in (own, saved["optimizer"])}) > 1:
            raise ValueError("cannot resume: the checkpoint was made with another kind of optimizer")
        self.estimator.set_extra_state(saved["estimator"])
        self.progress = Progress(**saved["progress"])
        self.estimator._follows = not self.uses_scoring or self.progress.averaged <= SETTLED_STEPS
        if self.optimizer:
            self.optimizer.load_state_dict(saved["optimizer"])

    def _choose_optimizer(self, may_score: bool) -> None:
        estimator, surrogate = self.estimator, self.estimator._surrogate
        may_score = may_score and estimator._loss == "e-step" and (self.is_few or self.weights <= MOST_SCORED)
        shapes_noise = any(own is item for own in surrogate.trained("Q", "R") for item in self.parameters)
        if may_score and estimator._step.filter.linearizes and not shapes_noise:
            self.optimizer = FisherScoring(self.parameters)
            return
        self.rates = [_first_rate(item) for item in self.parameters]
        groups = [{"params": [item], "lr": rate} for item, rate in zip(self.parameters, self.rates, strict=True)]
        self.optimizer = Soap(groups)

    def _step(self, groups: list[Statistic], count: int) -> None:
        estimator, progress, optimizer = self.estimator, self.progress, self.optimizer
        progress.steps += 1
        if self.uses_scoring:
            if not optimizer.step(estimator.model, groups, count):
                progress.averaged //= 2
            estimator._follows = progress.averaged < SETTLED_STEPS
            if estimator._has_peers:  # each has used its own information
                self._average_over_ranks([item.data for item in self.parameters])
        else:
            for group, rate in zip(optimizer.param_groups, self.rates, strict=False):
                group["lr"] = rate * (1 + progress.steps / STEADY_STEPS) ** -0.5
            optimizer.step()
        progress.averaged += 1
        power = 1 + 300 / (progress.averaged + 30) if self.is_few or self.uses_scoring else NETWORK_POWER
        now, weight = [item.detach().clone() for item in self.parameters], (power + 1) / (progress.averaged + power)
        progress.averages = [
            old.to(new).lerp(new, weight) for old, new in zip(progress.averages or now, now, strict=True)
        ]

    def _finish_gradients(self) -> float:
        """Average the gradients over the ranks and clip them. Return their norm before that clip."""
        gradients = [item.grad for item in self.parameters if item.grad is not None]
        if self.estimator._has_peers:
            self._average_over_ranks(gradients)
        norm = torch.nn.utils.get_total_norm(gradients)
        if self.clip is not None:
            torch.nn.utils.clip_grads_with_norm_(self.parameters, self.clip, norm)
        return float(norm)

    def _has_sound_gradients(self, cycle: int) -> bool:
        norm, progress = self._finish_gradients(), self.progress
        progress.bad_gradients = 0 if math.isfinite(norm) else progress.bad_gradients + 1
        if progress.bad_gradients > min(MOST_BAD_GRADIENTS, progress.steps + 1):
            raise FilterError(
                f"cycle {cycle} failed: the parameters' gradient is not finite. "
                "Lower the learning rate, and look for a root, logarithm or division at zero in the model",
                cycle,
            )
        if not progress.bad_gradients:
            self._note("gradient_norm", norm, 1)
        return not progress.bad_gradients

    def _zero_gradients(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    def _note(self, name: str, value: float, weight: float) -> None:
        total, weights = self._sums.get(name, (0.0, 0.0))
        self._sums[name] = [total + weight * value, weights + weight]

    @staticmethod
    def _average_over_ranks(own: list[Tensor]) -> None:
        for part, mean in zip(own, weighted_mean(own, 1, "a step of the optimizer")[0], strict=True):
            part.copy_(mean)


def _first_rate(parameter: Tensor) -> float:
    """Each entry steps by about the rate. So that shrinks with a layer's inputs, and grows with a large constant."""
    inputs = parameter[0].numel() if parameter.ndim > 1 else 1
    usual = MATRIX_RATE / math.sqrt(inputs) if inputs > 1 else RATE
    return usual * max(1.0, float(parameter.detach().square().mean().sqrt()))
