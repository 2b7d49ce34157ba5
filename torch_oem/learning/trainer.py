"""The training loop with a torch optimizer beside the M-step."""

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
from torch_oem.engines.base import Engine
from torch_oem.engines.choice import EngineChoice
from torch_oem.engines.eager import EagerEngine
from torch_oem.evidence import Statistic
from torch_oem.learning.fisher import FisherScoring
from torch_oem.learning.losses import dynamics_loss, likelihood_loss
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import ENOUGH_UPDATES, Loop
from torch_oem.step import Carry, Info, OnlineStep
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


@dataclass(frozen=True, kw_only=True)
class Training:
    """What is learned, and how."""

    optimizer: torch.optim.Optimizer | FisherScoring
    parameters: list[Tensor]
    loss: str
    epochs: int | None
    enough_cycles: int  # the length of training, where epochs are not given
    score: Callable[[StateSpaceModel], float] | None


class LearningLoop(Loop):
    """Steps the optimizer every ten cycles, and ends with the average of its iterates.

    The filter itself never runs under autograd. After the last epoch, Q and R are estimated once more with the
    averaged parameters held still, since the iterates' own jitter counts as model error.
    """

    def __init__(
        self, step: OnlineStep, seed: int, runs: torch.Size, engines: EngineChoice, training: Training
    ) -> None:
        super().__init__(replace(step, keeps_cycles=True), seed, runs, EngineChoice("eager"))
        self.training, self.progress, self.engines = training, Progress(), engines
        self.engine = EagerEngine(self.step, "the parameters change as the filter runs", self._learn)
        self.is_flushed = False  # scoring an epoch flushes it, and the restart must not do so again

    def advance(self, rows: Rows, engine: Engine) -> Trace:
        saved = copy.deepcopy(self.model.state_dict()), copy.deepcopy(self.training.optimizer.state_dict())
        progress = replace(self.progress, waiting=[*self.progress.waiting], opening=[*self.progress.opening])
        try:
            return super().advance(rows, engine)
        except FilterError:
            self.model.load_state_dict(saved[0])
            self.training.optimizer.load_state_dict(saved[1])
            self.progress = progress
            raise

    @torch.no_grad()
    def flush(self) -> None:
        if self.is_flushed:
            return
        self.is_flushed, progress = True, self.progress
        if progress.epochs is not None:
            super().flush()
            return
        self.carry, statistics = self.step.flush(self.carry, self.position)
        self.step.store(self.carry)
        progress.waiting += map(_storable, statistics if self.training.loss == "e-step" else [])
        # In a record of a few rows, this is the only step there is.
        if progress.waiting and not self._uncalibrated():
            self._step(self.position.done)
        progress.waiting = []

    def restart(self) -> None:
        progress, length = self.progress, self.position.done
        training_just_ended = progress.epochs is not None and progress.averaged > 0
        self.flush()
        if training_just_ended:
            self.step = replace(self.step, keeps_cycles=False)
            self.engine = self.engines.engine(self.step, self.runs)
        super().restart()
        self.is_flushed = False
        if training_just_ended or (progress.epochs is None and length >= SHORTEST_EPOCH):
            progress.averaged = 0
            if self.step.m_step:
                self.carry, self.position = (
                    self.carry._replace(estimates=self.step.m_step.init()),
                    self.position._replace(ticks=0),
                )

    def wants_another_pass(self, rows: Rows, passes: int) -> bool:
        progress = self.progress
        if progress.epochs is not None:
            return self.step.m_step is not None and (passes - progress.epochs + 0.5) * len(rows) < ENOUGH_UPDATES
        self.flush()
        if self.training.score:
            self._validate(self.training.score, passes)
        stale = passes - progress.best_epoch if self.training.score else 0
        patience = max(PATIENT_EPOCHS, PATIENT_CYCLES / len(rows))
        if passes < (self.training.epochs or self.training.enough_cycles / len(rows)) and stale < patience:
            return True
        self._end_training(passes)
        # Fisher scoring's steps have shrunk by now, and with them the jitter.
        return self.step.m_step is not None and (
            bool(self.training.score) or not isinstance(self.training.optimizer, FisherScoring)
        )

    @property
    def longest_replayed(self) -> float:
        return (
            math.inf
            if self.training.score or (self.training.epochs or 0) > 1
            else 0
            if self.training.epochs
            else self.training.enough_cycles
        )

    def settle(self) -> None:
        super().settle()
        if self.progress.epochs is None:
            self._end_training(1)

    def state_dict(self) -> dict[str, Any]:
        own = {"optimizer": self.training.optimizer.state_dict(), "progress": pack(vars(self.progress))}
        return super().state_dict() | own

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        super().load_state_dict(saved)
        self.training.optimizer.load_state_dict(saved["optimizer"])
        self.progress = Progress(**unpack(saved["progress"]))

    def _learn(self, carry: Carry, info: Info) -> None:
        self.step.store(carry)
        if not self._warms_up(info.cycle):
            self.progress.waiting += (
                [info.cycle] if self.training.loss == "likelihood" else map(_storable, info.statistics)
            )
            if len(self.progress.waiting) >= CYCLES_PER_STEP:
                self._step(info.cycle.index)

    def _uncalibrated(self) -> Hybrid | None:
        dynamics = self.model.dynamics
        return dynamics if isinstance(dynamics, Hybrid) and not dynamics.is_calibrated else None

    def _warms_up(self, cycle: Cycle) -> bool:
        if (hybrid := self._uncalibrated()) is None:
            return False
        self.progress.opening.append(cycle.analysis.mean)
        if len(self.progress.opening) >= WARM_UP:
            hybrid.calibrate(torch.stack(self.progress.opening), self.model.Q.variances)
            self.progress.opening = []
        return True

    def _step(self, cycle: int) -> None:
        progress, model = self.progress, self.model
        waiting, progress.waiting = progress.waiting, []
        with torch.enable_grad():
            loss = (
                dynamics_loss(model, waiting)
                if self.training.loss == "e-step"
                else likelihood_loss(self.step.filter, waiting)
            )
            self.training.optimizer.zero_grad()
            if loss.requires_grad:
                (loss / (len(waiting) * self.runs.numel())).backward(inputs=self.training.parameters)
            self._check_gradients(cycle)
            if isinstance(self.training.optimizer, FisherScoring):
                self.training.optimizer.step(model, waiting)
            else:
                self.training.optimizer.step()
        self.training.optimizer.zero_grad()
        # Weights that grow with the square of time forget the approach, and keep most of the averaging.
        progress.averaged += 1
        now = [parameter.detach().clone() for parameter in self.training.parameters]
        weight = 3 / (progress.averaged + 2)
        progress.averages = [
            old.to(new).lerp(new, weight) for old, new in zip(progress.averages or now, now, strict=True)
        ]

    def _check_gradients(self, cycle: int) -> None:
        gradients = [parameter.grad for parameter in self.training.parameters if parameter.grad is not None]
        if not gradients:
            raise ValueError("the model's output has no gradient by any of the parameters that are to be learned")
        if on_host(gradients[0]) and not all(gradient.isfinite().all() for gradient in gradients):
            raise FilterError(
                f"cycle {cycle} failed: the parameters' gradient is not finite. "
                "Lower the learning rate, and look for a root, logarithm or division at zero in the model",
                cycle,
            )

    @torch.no_grad()
    def _place_averages(self) -> None:
        for parameter, average in zip(self.training.parameters, self.progress.averages, strict=False):
            parameter.copy_(average)

    def _validate(self, score: Callable[[StateSpaceModel], float], epoch: int) -> None:
        """Score what would be reported now, and then put the iterates back."""
        model, progress = self.model, self.progress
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
            self.model.load_state_dict(progress.best)
        self.progress = Progress(epochs=epochs, averaged=progress.averaged)


def default_optimizer(step: OnlineStep, learned: dict[str, Tensor], loss: str) -> torch.optim.Optimizer | FisherScoring:
    count = sum(parameter.numel() for parameter in learned.values())
    is_few = count <= (MOST_COEFFICIENTS if step.model.is_linear else MOST_CONSTANTS)
    shapes_Q = any(name.startswith("Q.") for name in learned)
    if is_few and loss == "e-step" and step.e_step and step.e_step.is_lagged and not shapes_Q:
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
