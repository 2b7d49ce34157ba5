"""What `fit` does when it trains: epochs, validation, and a last estimate of Q and R."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, DistributedSampler

from torch_oem._status import FilterError
from torch_oem.data.random import seeded_generator
from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import pack, unpack
from torch_oem.distributed.exchange import place, share
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.options import FitOptions
from torch_oem.fitting.procedures import Procedure
from torch_oem.learning import batches
from torch_oem.learning.defaults import COSTLY_WEIGHTS
from torch_oem.learning.estimator import CALIBRATION_STATES
from torch_oem.learning.online import CYCLES_PER_EVENT, OnlineTraining
from torch_oem.learning.trainer import Trainer
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import MOST_CYCLES, History

# The records in a batch: of a network on a CPU, where more steps gain more than larger ones, and otherwise.
FEW_RECORDS, MANY_RECORDS = 8, 32
# Where epochs are not given, training sees so many rows, or with Fisher scoring values, within bounds on its cycles.
# A model whose cycles are cheap, since it has few weights, gets a multiple of that.
GRADIENT_ROWS, GRADIENT_CYCLES, CHEAP_MULTIPLE = 19_200, (2400, 20_000), 2
SCORING_VALUES, SCORING_CYCLES = 1.5e5, (800, 6000)
VALIDATED_CYCLES = 200_000
# Training stops when neither so many epochs nor so many cycles have improved the held-out score.
PATIENT_EPOCHS, PATIENT_CYCLES = 2, 1000
SHORTEST_LAST_ESTIMATE = 300  # cycles, if a third of the training's are as many


@dataclass(frozen=True, kw_only=True)
class Regime:
    """The options of `fit` that say how long to train, and on what."""

    epochs: int | None
    scheduler: Any
    score: Callable[[StateSpaceModel], float] | None  # on held-out data; higher is better
    score_is_likelihood: bool  # per observed value
    loader: DataLoader | None
    is_stream: bool


@dataclass
class Course:
    """The epochs so far."""

    epochs: int = 0
    rows: int = 0  # of the record, in the last epoch
    best: dict[str, Tensor] = field(default_factory=dict)  # the parameters with the highest held-out score
    best_score: float = -math.inf
    best_epoch: int = 0
    best_cycles: int = 0
    loss: float | None = None  # the last epoch's mean


class Epochs(Procedure):
    """Trains, ends with the average of the iterates, and estimates Q and R once more with that held still.

    One pass over a few records is the online pass, and keeps no rows. Otherwise the rows are gathered first, so that
    they can be cut and shuffled into batches.
    """

    loop: OnlineTraining

    def __init__(self, loop: Loop, options: FitOptions, trainer: Trainer, regime: Regime) -> None:
        super().__init__(OnlineTraining(trainer, loop), options, {})
        self.trainer, self.regime, self.course = trainer, regime, Course()
        self.name = "trained" if trainer.optimizer else "replayed"
        self.size = FEW_RECORDS if loop.model.prior_mean.is_cpu and not trainer.is_few else MANY_RECORDS
        self.is_one_pass = regime.epochs == 1 or (
            options.resolved_method == "online" and not (regime.epochs or regime.score)
        )
        may_be_endless = regime.is_stream and (self.is_one_pass or not (regime.epochs or regime.score))
        is_small_pass = self.is_one_pass and (loop.runs.numel() <= self.size or options.method == "online")
        self.runs_online = regime.loader is None and (may_be_endless or is_small_pass)
        self._first_rate = trainer.learning_rate
        self.cycles, self._records = 0, loop.runs.numel()  # of all stages, and in the latest batch

    @property
    def rows_needed(self) -> float:  # type: ignore[override]
        if not self.runs_online or self.regime.score or (self.regime.epochs or 0) > 1:
            return math.inf
        return 0 if self.is_one_pass else self._enough_cycles(self.loop.runs.numel())

    def scalars(self) -> dict[str, float]:
        return self.trainer.scalars()

    def finish(self, rows: Rows | None, floors: dict[str, Tensor]) -> Iterator[Event]:
        trainer, course, estimator = self.trainer, self.course, self.trainer.estimator
        if self.runs_online and not course.epochs:
            self.loop.flush()
            course.rows = self.loop.position.done
            self._end_epoch()
        self.cycles, self.needs_last_pass = trainer.progress.cycles, rows is not None
        records = None
        if rows is not None and self.regime.loader is None:
            records = batches.regrouped(
                estimator.model, rows, self.size, may_cut=not (trainer.uses_scoring and trainer.is_few)
            )
        while rows is not None and (self._wants_another_epoch() or len(rows) > course.rows):
            # From here on the estimator is in other trajectories, so rows that a resumed run adds wait for an epoch.
            self.runs_online, course.rows = False, len(rows)
            total, count = 0.0, 0
            for batch in self._batches(rows, records, course.epochs):
                for event in self._through("train", batch):
                    assert event.trace is not None
                    total += float(event.trace.log_likelihood.sum())
                    count += int(event.trace.innovation.isfinite().sum())
                    yield event._replace(scalars=self.scalars())
            course.loss = -total / max(count, 1)
            yield Event("epoch", self.cycles, scalars=self._end_epoch())
        if trainer.optimizer and not trainer.progress.steps:
            raise ValueError(
                f"No training step was taken: a Hybrid uses its first {CALIBRATION_STATES} states to calibrate its "
                "scales. Increase epochs, or call calibrate() first"
            )
        trainer.place_averages()
        for name, value in course.best.items():
            trainer.learned[name].data.copy_(value)
        # The iterates' jitter has counted as model error, unless Fisher scoring of a few constants had settled.
        is_stale = trainer.optimizer and (course.best or estimator._follows or not trainer.is_few)
        if rows is not None and self.options.names and is_stale and not self.is_one_pass:
            yield from self._estimate_again(rows, records)
        self._store_answer()

    def facts(self) -> dict[str, Any]:
        trainer, course = self.trainer, self.course
        filter, weights = trainer.estimator._step.filter, trainer.parameters or [trainer.estimator.model.prior_mean]
        return {
            "optimizer": trainer.optimizer and type(trainer.optimizer).__name__,
            "learning_rate": self._first_rate,
            "epochs": course.epochs,
            "steps": trainer.progress.steps,
            "cycles": trainer.progress.cycles,
            "last_estimate_cycles": self.cycles - trainer.progress.cycles,
            "window": trainer.window,
            "trajectories": self._records,
            "filter": type(filter).__name__,
            "members": filter.members,
            "dtype": str(weights[0].dtype).removeprefix("torch."),
            "restarts": trainer.estimator.restarts,
            "loss": course.loss,
            "best_epoch": course.best_epoch or None,
            "validation_score": course.best_score if course.best else None,
        }

    @property
    def is_under_way(self) -> bool:  # type: ignore[override]
        return bool(self.course.epochs)

    def state_dict(self) -> dict[str, Any]:
        scheduler = self.regime.scheduler and self.regime.scheduler.state_dict()
        # A scheduler's functions and counters are part of how it was built, and a checkpoint may hold neither.
        scheduler = scheduler and {name: value for name, value in scheduler.items() if _is_plain(value)}
        own = {"runs_online": self.runs_online, "records": self._records, "histories": pack(self.histories)}
        return own | {
            "course": dict(vars(self.course)),
            "scheduler": scheduler,
            "members": self.loop.step.filter.members,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.course, self.histories = Course(**saved["course"]), unpack(saved["histories"])
        self.runs_online, self._records = saved["runs_online"], saved["records"]
        if (scheduler := self.regime.scheduler) and saved["scheduler"]:
            scheduler.load_state_dict(scheduler.state_dict() | saved["scheduler"])
        if saved["members"] != self.loop.step.filter.members:  # the defaults have changed since
            self.trainer.estimator._rebuild(
                replace(self.trainer.estimator._options, filter="auto", members=saved["members"])
            )

    def _enough_cycles(self, records: int) -> float:
        model = self.loop.model
        if self.regime.score:
            return VALIDATED_CYCLES
        if not self.trainer.optimizer:
            return self.loop.longest_replayed
        sharing = records / max(model.Q.batch_shape.numel(), 1)
        if self.trainer.uses_scoring:
            multiple = 1 if self.trainer.is_few else 3 * CHEAP_MULTIPLE
            return min(multiple * max(SCORING_VALUES / (sharing * model.R.size), SCORING_CYCLES[0]), SCORING_CYCLES[1])
        multiple = 1 if self.trainer.weights >= COSTLY_WEIGHTS else CHEAP_MULTIPLE
        return min(multiple * max(GRADIENT_ROWS / sharing, GRADIENT_CYCLES[0]), GRADIENT_CYCLES[1])

    def _wants_another_epoch(self) -> bool:
        course, cycles = self.course, self.trainer.progress.cycles
        is_stale = course.epochs - course.best_epoch >= PATIENT_EPOCHS and cycles - course.best_cycles >= PATIENT_CYCLES
        if self.regime.score and is_stale:
            return False
        if self.is_one_pass or self.regime.epochs:
            return course.epochs < (self.regime.epochs or 1)
        return cycles < self._enough_cycles(self._records)

    def _batches(self, rows: Rows, records: Rows | None, epoch: int) -> Iterator[Rows]:
        """Yield this process's part of each batch of an epoch, after starting the estimator on it."""
        loader, seed, estimator = self.regime.loader, self.options.seed, self.trainer.estimator
        if loader is not None:
            whole = batches.from_loader(estimator.model, loader, seed, epoch)
        elif records is not None:
            whole = batches.in_groups(records, self.size, seeded_generator(seed, epoch, "batches"))
        else:
            whole = iter([rows])
        is_split = estimator._has_peers and not isinstance(getattr(loader, "sampler", None), DistributedSampler)
        for number, batch in enumerate(whole):
            count = batch.y.shape[1:-1].numel()
            self._records = self._records if number else count
            if is_split and (loader is not None or records is not None) and count >= place()[1]:
                batch = batches.chosen(batch, share(count))
            estimator._start(batch)
            yield batch

    def _through(self, stage: str, rows: Rows) -> Iterator[Event]:
        for first in range(0, len(rows), CYCLES_PER_EVENT):
            chunk = rows[first : first + CYCLES_PER_EVENT]
            window = self.trainer.window if stage == "train" else CYCLES_PER_EVENT
            trace = Trace.join([self.trainer.learn(chunk[k : k + window]) for k in range(0, len(chunk), window)])
            self.cycles += len(chunk)
            self._add_to_history()
            yield Event(stage, self.cycles, chunk, trace)

    def _add_to_history(self) -> None:
        model, runs = self.loop.model, self.loop.runs
        Q, R = (item.variances.detach().clone().expand(1, *runs, -1) for item in (model.Q, model.R))
        nothing = Q.new_zeros((), dtype=torch.float64).expand(Q.shape[:-1])
        self.histories.append(
            History(cycle=torch.tensor([self.cycles]), Q_variances=Q, R_variances=R, squared_error=nothing)
        )
        if len(self.histories) > max(16, min(MOST_CYCLES / 4, 1e6 / Q.numel())):
            self.histories = self.histories[::-2][::-1]

    def _end_epoch(self) -> dict[str, float]:
        """Validate, step the scheduler, and return what there is to log."""
        course, regime = self.course, self.regime
        course.epochs += 1
        scalars = {"train/epoch": float(course.epochs)}
        cost = course.loss
        if regime.score:
            with self._as_reported() as model:
                score = _score_or_least(regime.score, model)
                if score > course.best_score:
                    course.best = {name: item.detach().clone() for name, item in self.trainer.learned.items()}
                    course.best_score, course.best_epoch = score, course.epochs
                    course.best_cycles = self.trainer.progress.cycles
            cost = -score
            scalars |= {"validation/loss": cost} if regime.score_is_likelihood else {"validation/score": score}
        if isinstance(regime.scheduler, ReduceLROnPlateau):
            if cost is not None:
                cost = self.trainer.mean_over_ranks(cost)
                regime.scheduler.step(cost if regime.scheduler.mode == "min" else -cost)
        elif regime.scheduler and self.trainer.progress.steps:
            regime.scheduler.step()
        return scalars

    @contextlib.contextmanager
    def _as_reported(self) -> Iterator[StateSpaceModel]:
        """Yield the model with the averages in place of the iterates."""
        iterates = copy.deepcopy([item.detach() for item in self.trainer.parameters])
        self.trainer.place_averages()
        try:
            yield self.trainer.estimator.answer()
        finally:
            for parameter, iterate in zip(self.trainer.parameters, iterates, strict=True):
                parameter.data.copy_(iterate)

    def _estimate_again(self, rows: Rows, records: Rows | None) -> Iterator[Event]:
        trainer, sharing = self.trainer, self._records / self.loop.model.Q.batch_shape.numel()
        enough = max(self.loop.longest_replayed / sharing, SHORTEST_LAST_ESTIMATE)
        end, epoch = self.cycles + int(min(trainer.progress.cycles / 3, enough)), self.course.epochs
        trainer.hold_still()
        while self.cycles < end:
            for batch in self._batches(rows, records, epoch):
                yield from self._through("replay", batch[: end - self.cycles])
                if self.cycles >= end:
                    break
            epoch += 1

    def _store_answer(self) -> None:
        answer, model = self.trainer.estimator.answer(), self.loop.model
        for own, found in [(model.Q.raw, answer.Q.raw), (model.R.raw, answer.R.raw), (model.bias, answer.bias)]:
            if own is not None and found is not None:
                own.data.copy_(found)


def _score_or_least(score: Callable[[StateSpaceModel], float], model: StateSpaceModel) -> float:
    try:
        return float(score(model))
    except FilterError:  # these parameters blow up on the held-out rows, and a later epoch's may not
        return -math.inf


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, list, tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str, Tensor)
