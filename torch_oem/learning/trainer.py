"""The training loop with a torch optimizer beside `OnlineEM`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import on_host
from torch_oem._status import FilterError
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Cycle
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps.lag import next_milestone
from torch_oem.e_steps.lagged import LaggedSmoother
from torch_oem.evidence import Statistic
from torch_oem.learning.fisher import FisherScoring
from torch_oem.learning.losses import dynamics_loss, likelihood_loss
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import ENOUGH_UPDATES, LONGEST_TORCH_CHUNK, Loop
from torch_oem.systems.hybrid import Hybrid

CYCLES_PER_STEP = 10
# Cycles that show a `Hybrid` the scales of the state and of Q, before anything is learned.
WARM_UP = 200
# An epoch shorter than this is too little to average over, so averages and step sizes run on into the next.
SHORTEST_EPOCH = 300
# Training stops when neither so many epochs nor so many cycles have improved the held-out score.
PATIENT_EPOCHS, PATIENT_CYCLES = 2, 1000
# Fisher scoring takes this many numbers of any model, or of a linear one. Beyond, it is a network, and Adam's work.
MOST_CONSTANTS, MOST_COEFFICIENTS = 30, 500


@dataclass
class Progress:
    """What learning adds to a loop's state."""

    waiting: list[Any] = field(default_factory=list)  # the statistics or cycles of the optimizer's next step
    opening: list[Tensor] = field(default_factory=list)  # the means of the warm-up
    averages: list[Tensor] = field(default_factory=list)
    averaged: int = 0
    best: dict[str, Tensor] = field(default_factory=dict)  # the model with the highest held-out score
    best_score: float = -math.inf
    best_epoch: int = 0
    epochs: int | None = None  # set once training is over


@dataclass(kw_only=True)
class LearningLoop(Loop):
    """Steps the optimizer every ten cycles, and ends with the average of its iterates.

    The filter itself never runs under autograd. After the last epoch, Q and R are estimated once more with the
    averaged parameters held still, since the iterates' own jitter counts as model error.
    """

    optimizer: torch.optim.Optimizer | FisherScoring
    parameters: list[Tensor]
    loss: str
    epochs: int | None
    enough_cycles: int  # the length of training, where epochs are not given
    score: Callable[[StateSpaceModel], float] | None
    progress: Progress = field(default_factory=Progress)
    is_flushed: bool = False  # scoring an epoch flushes it, and the restart must not do so again

    def cycle(self, y: Tensor, dt: Any, inputs: dict[str, Any]) -> tuple[Cycle, list[Statistic]]:
        cycle, statistics = super().cycle(y, dt, inputs)
        if self.progress.epochs is None and not self._warms_up(cycle):
            self.progress.waiting += [cycle] if self.loss == "likelihood" else map(_storable, statistics)
            if len(self.progress.waiting) >= CYCLES_PER_STEP:
                self._step()
        return cycle, statistics

    def flush(self) -> None:
        if self.is_flushed:
            return
        self.is_flushed, progress = True, self.progress
        if progress.epochs is not None:
            super().flush()
            return
        statistics = self.e_step.flush() if self.e_step else []
        if self.em:
            self.em.step(statistics)
        progress.waiting += map(_storable, statistics if self.loss == "e-step" else [])
        # In a record of a few rows, this is the only step there is.
        if progress.waiting and not self._uncalibrated():
            self._step()
        progress.waiting = []

    def restart(self) -> None:
        progress, length = self.progress, self.state.index
        super().restart()
        self.is_flushed = False
        training_just_ended = progress.epochs is not None and progress.averaged > 0
        if training_just_ended or (progress.epochs is None and length >= SHORTEST_EPOCH):
            progress.averaged = 0
            if self.em and self.schedule:
                self.schedule._skip(-self.schedule.last_epoch)
                for covariance in self.em.covariances:
                    self.em.state[covariance.raw]["updates"] = 0

    def wants_another_pass(self, rows: Rows, passes: int) -> bool:
        progress = self.progress
        if progress.epochs is not None:
            return self.em is not None and (passes - progress.epochs + 0.5) * len(rows) < ENOUGH_UPDATES
        self.flush()
        if self.score:
            self._validate(self.score, passes)
        stale = passes - progress.best_epoch if self.score else 0
        patience = max(PATIENT_EPOCHS, PATIENT_CYCLES / len(rows))
        if passes < (self.epochs or self.enough_cycles / len(rows)) and stale < patience:
            return True
        self._end_training(passes)
        # Fisher scoring's steps have shrunk by now, and with them the jitter.
        return self.em is not None and (bool(self.score) or not isinstance(self.optimizer, FisherScoring))

    @property
    def longest_replayed(self) -> float:
        return math.inf if self.score or (self.epochs or 0) > 1 else 0 if self.epochs else self.enough_cycles

    def settle(self) -> None:
        super().settle()
        if self.progress.epochs is None:
            self._end_training(1)

    def state_dict(self) -> dict[str, Any]:
        own = {"optimizer": copy.deepcopy(self.optimizer.state_dict()), "progress": pack(vars(self.progress))}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
        self.progress = Progress(**unpack(saved["progress"]))

    def _plan(self, rows: Rows) -> tuple[Callable[[Rows], Trace], int]:
        if self.progress.epochs is not None:
            return super()._plan(rows)
        seen = getattr(self.e_step, "seen", self.state.index)
        return self._advance, min(LONGEST_TORCH_CHUNK, next_milestone(seen) - seen)

    def _uncalibrated(self) -> Hybrid | None:
        dynamics = self.filter.model.dynamics
        return dynamics if isinstance(dynamics, Hybrid) and not dynamics.is_calibrated else None

    def _warms_up(self, cycle: Cycle) -> bool:
        if (hybrid := self._uncalibrated()) is None:
            return False
        self.progress.opening.append(cycle.analysis.mean)
        if len(self.progress.opening) >= WARM_UP:
            hybrid.calibrate(torch.stack(self.progress.opening), self.filter.model.Q.variances)
            self.progress.opening = []
        return True

    def _step(self) -> None:
        progress, model = self.progress, self.filter.model
        waiting, progress.waiting = progress.waiting, []
        with torch.enable_grad():
            loss = dynamics_loss(model, waiting) if self.loss == "e-step" else likelihood_loss(self.filter, waiting)
            self.optimizer.zero_grad()
            if loss.requires_grad:
                (loss / (len(waiting) * self.state.mean[..., 0].numel())).backward(inputs=self.parameters)
            self._check_gradients()
            if isinstance(self.optimizer, FisherScoring):
                self.optimizer.step(model, waiting)
            else:
                self.optimizer.step()
        self.optimizer.zero_grad()
        # Weights that grow with the square of time forget the approach, and keep most of the averaging.
        progress.averaged += 1
        now = [parameter.detach().clone() for parameter in self.parameters]
        weight = 3 / (progress.averaged + 2)
        progress.averages = [old.lerp(new, weight) for old, new in zip(progress.averages or now, now, strict=True)]

    def _check_gradients(self) -> None:
        gradients = [parameter.grad for parameter in self.parameters if parameter.grad is not None]
        if not gradients:
            raise ValueError("the model's output has no gradient by any of the parameters that are to be learned")
        if on_host(gradients[0]) and not all(gradient.isfinite().all() for gradient in gradients):
            raise FilterError(
                f"cycle {self.state.index} failed: the parameters' gradient is not finite. "
                "Lower the learning rate, and look for a root, logarithm or division at zero in the model",
                self.state.index,
            )

    @torch.no_grad()
    def _place_averages(self) -> None:
        for parameter, average in zip(self.parameters, self.progress.averages, strict=False):
            parameter.copy_(average)

    def _validate(self, score: Callable[[StateSpaceModel], float], epoch: int) -> None:
        """Score what would be reported now, and then put the iterates back."""
        model, progress = self.filter.model, self.progress
        moving = copy.deepcopy(model.state_dict())
        Loop.settle(self)
        self._place_averages()
        try:
            value = float(score(model))
        except FilterError:  # these parameters blow up on the held-out rows, and a later epoch's may not
            value = -math.inf
        if value > progress.best_score:
            progress.best, progress.best_score, progress.best_epoch = copy.deepcopy(model.state_dict()), value, epoch
        model.load_state_dict(moving)

    def _end_training(self, epochs: int) -> None:
        progress = self.progress
        if not progress.averages:
            raise ValueError(f"nothing was learned: a Hybrid spends {WARM_UP} cycles on its scales. Give more epochs")
        self._place_averages()
        if progress.best:
            self.filter.model.load_state_dict(progress.best)
        self.progress = Progress(epochs=epochs, averaged=progress.averaged)


def default_optimizer(loop: Loop, learned: dict[str, Tensor], loss: str) -> torch.optim.Optimizer | FisherScoring:
    count = sum(parameter.numel() for parameter in learned.values())
    is_few = count <= (MOST_COEFFICIENTS if loop.filter.model.is_linear else MOST_CONSTANTS)
    shapes_Q = any(name.startswith("Q.") for name in learned)
    if is_few and loss == "e-step" and isinstance(loop.e_step, LaggedSmoother) and not shapes_Q:
        return FisherScoring(learned.values())
    # Adam's steps have the size of its rate, which must grow with a constant such as a forcing of 8.
    sizes = [max(1.0, float(parameter.detach().square().mean().sqrt())) for parameter in learned.values()]
    return torch.optim.Adam(
        [{"params": [item], "lr": 0.01 * size} for item, size in zip(learned.values(), sizes, strict=True)]
    )


def _storable(statistic: Statistic) -> Statistic:
    """Return the statistic without its references to the model, which a checkpoint cannot hold."""
    parts: dict[str, Any] = {name: replace(getattr(statistic, name), covariance=None) for name in "QR"}
    return replace(statistic, **parts)
