"""Online EM as a module whose output is a loss."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_oem._autocast import without_autocast
from torch_oem.data.series import Rows
from torch_oem.data.tree import cast
from torch_oem.distributed.exchange import gather
from torch_oem.engines.choice import EngineChoice
from torch_oem.evidence import Statistic
from torch_oem.fitting.first_guess import guess_from_data, require_separate_members, start_low, variance_floors
from torch_oem.fitting.options import FitOptions
from torch_oem.learning.batches import as_rows
from torch_oem.learning.defaults import MOST_CONSTANTS, for_training
from torch_oem.learning.losses import Surrogate
from torch_oem.learning.ranks import pool_estimates
from torch_oem.learning.trajectories import Filtered, Trajectories, lending_prior
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import filtered
from torch_oem.step import OnlineStep
from torch_oem.systems.hybrid import Hybrid

FORMAT = 1
LOSSES = ("e-step", "likelihood")
# A longer batch is differentiated window by window, so that memory does not grow with it.
SHORTEST_WINDOW, LONGEST_WINDOW, WINDOW_NUMBERS = 4, 40, 1e6
# A `Hybrid` takes its scales once so many states have been filtered, over at least so many cycles.
CALIBRATION_STATES, CALIBRATION_CYCLES = 200, 10
# With a few constants and up to this many variables, the forecast's spread is cheap enough to differentiate too.
LARGEST_WITH_SPREAD = 12


class Estimator(nn.Module):
    """Filter batches of trajectories, estimate Q and R from them, and return a loss that trains the model.

    In training mode each call takes online EM's steps, and `model.Q` and `model.R` hold the moving estimates. After
    `eval()`, calls use those of `answer()` and change nothing. In a process group, all ranks share one Q and R, and
    must make the same training calls.

    Args:
        model: its Q and R are the first guesses, or the fixed values of what is not estimated.
        estimate: "QR", "Q", "R" or "none".
        filter: as in `fit`, like the remaining options. By default it is the cheapest that suits the model.
        loss: "e-step" needs no gradient through the filter. "likelihood" filters each window again under autograd.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        estimate: str = "QR",
        *,
        filter: Any = "auto",
        e_step: Any = "auto",
        members: int | None = None,
        lag: int | None = None,
        seed: int = 0,
        track: bool = False,
        bias: bool = False,
        outliers: float | bool | None = None,
        loss: str = "e-step",
        engine: str = "auto",
        compile: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be a StateSpaceModel, not a {type(model).__name__}")
        if model._has_lasting_errors:
            raise ValueError("a model with autocorrelated errors or offsets cannot be trained")
        if loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r:.60}")
        threshold = 4.0 if outliers is True else outliers or None
        options = FitOptions(
            estimate, "online", filter, e_step, members, lag, seed, track, bias, threshold, None, engine, compile
        )
        for name in options.names:
            getattr(model, name).raw.requires_grad_(False)
        self.model, self._loss = model, loss
        self._rebuild(for_training(options, model, sum(item.numel() for item in Surrogate(model).trained())))
        noise = self._surrogate.observation_noise
        self.observation_noise = noise if isinstance(noise, nn.Module) else None
        self._place = model.prior_mean.device, model.prior_mean.dtype  # that the step was built for
        self._loop: Trajectories | None = None  # from the first training batch on
        self._held_out: tuple[Trajectories, Surrogate] | None = None
        self._opening: list[Tensor] = []  # the states that a `Hybrid` will take its scales from
        self._fingerprint: float | None = None  # of the parameters, at the last training batch
        # `fit` sets these: whether ranks pool, whether Q follows moving parameters, and who hears of each window.
        self._pools, self._follows = True, True
        self._listener: Callable[[Filtered, list[Statistic]], None] | None = None

    @property
    def restarts(self) -> int:
        """The number of times that a trajectory blew up in training, and was started again."""
        return self._loop.restarts if self._loop else 0

    @without_autocast
    def forward(self, batch: Any, dt: Any = None, *, carry: bool = False, **inputs: Any) -> Tensor:
        """Return minus the log-likelihood of the batch, per observed value.

        Args:
            batch: observations of shape (trajectories, rows, p), with NaN where there is none.
            dt: the length of each cycle in usual steps, of shape (rows,) or (trajectories, rows).
            carry: go on from the end of the last batch. Otherwise the trajectories are new, and start from the
                model's prior or, if it has none, from their own first rows.
            inputs: what the model takes at each cycle, each of shape (trajectories, rows, ...).
        """
        wants_gradient = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.no_grad():
            self._follow_model()
            rows = as_rows(self.model, batch, dt, inputs)
            loop, surrogate = self._training_loop(rows, carry) if self.training else self._held_out_loop(rows, carry)
            trained = surrogate.trained() if wants_gradient else []
            total, count, gradients = self._through(loop, surrogate, rows, trained)
            mean_count = self._end_training_batch(loop, count, carry) if self.training else count
        value = (-total / max(count, 1)).to(self.model.prior_mean.dtype)
        if not trained:
            return value
        # By the ranks' mean count, so that their mean gradient is that of all their values together.
        return _WithGradient.apply(value, [part / max(mean_count, 1) for part in gradients], *trained)

    @without_autocast
    @torch.inference_mode(False)
    @torch.no_grad()
    def answer(self) -> StateSpaceModel:
        """Return a model that shares the trained parameters, and has the averaged estimates of Q and R."""
        self._follow_model()
        if self._loop is None:
            return self.model._with_own_covariances()
        ending = copy.copy(self._loop)
        if not self._has_peers:  # which would not see this rank's waiting statistics
            ending.flush()
        ending.step.store(ending.carry, as_answer=True)
        answer = self.model._with_own_covariances()
        self._loop.step.store(self._loop.carry)
        return answer

    def get_extra_state(self) -> dict[str, Any]:
        loop = self._loop and self._loop.state_dict()
        return {"format": FORMAT, "loop": loop, "opening": [*self._opening], "fingerprint": self._fingerprint}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"this state is of format {state['format']}, newer than this torch-oem's: upgrade it")
        estimates = state["loop"] and state["loop"]["carry"]["estimates"]
        noise = estimates["noise"] if estimates else {}
        if state["loop"] and list(noise) != self._options.names:
            raise ValueError(f"this state is of an estimator with estimate={''.join(noise) or 'none'!r}")
        self._opening, self._fingerprint = [*state["opening"]], state["fingerprint"]
        self._loop = self._held_out = None
        if state["loop"]:
            self._begin({name: moving["floor"] for name, moving in noise.items()}).load_state_dict(state["loop"])

    def extra_repr(self) -> str:
        filter = self._step.filter
        return f"estimate={self._options.estimate!r}, filter={type(filter).__name__}, members={filter.members}"

    @property
    def _has_peers(self) -> bool:
        return self._pools and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1

    @property
    def _uncalibrated(self) -> list[Hybrid]:
        return [part for part in self.model.modules() if isinstance(part, Hybrid) and not part.is_calibrated]

    def _step_for(self, options: FitOptions, model: StateSpaceModel) -> OnlineStep:
        """Return the step, which keeps what the loss needs: a linear model of each cycle, or else the cycle itself."""
        step = options.step(model)
        if step.filter.linearizes:
            return replace(step, keeps_steps=True)
        return replace(step, e_step=step.e_step or options.e_step_for(step.filter), keeps_cycles=True)

    def _follow_model(self) -> None:
        """After `to` has moved or cast the model, do the same for what is no parameter or buffer of it."""
        like = self.model.prior_mean
        if self._place != (like.device, like.dtype):
            state, self._place = self.get_extra_state(), (like.device, like.dtype)
            self._rebuild(self._options)
            self.set_extra_state(cast(state, *self._place))

    def _rebuild(self, options: FitOptions) -> None:
        self._options, self._step = options, self._step_for(options, self.model)
        self._surrogate = Surrogate(self.model, getattr(self._step.filter, "observation_noise", None))

    def _begin(self, floors: dict[str, Tensor]) -> Trajectories:
        options = self._options
        if self._step.m_step:
            self._step.m_step.floors = floors
        for name in options.names:
            getattr(self.model, name).has_value = True
        self._loop = Trajectories(self._step, options.seed, EngineChoice(options.engine, options.compile))
        return self._loop

    @torch.no_grad()
    def _start(self, rows: Rows) -> Trajectories:
        """Begin new training trajectories. The very first rows also give the first guesses of Q and R."""
        if self._loop:
            self._loop.start(rows)
            return self._loop
        names, e_step, scales = self._options.names, self._step.e_step, self._guess_noise(self.model, rows)
        if e_step and e_step.is_lagged and "Q" in names:
            start_low(self.model.Q, scales["Q"])
        loop = self._begin(variance_floors(scales, names))
        loop.start(rows)
        require_separate_members(self.model, loop.state, rows.arguments(0)[2])
        return loop

    def _guess_noise(self, model: StateSpaceModel, rows: Rows) -> dict[str, Tensor]:
        with lending_prior(model):
            return guess_from_data(model, rows, self._options.outliers)

    def _training_loop(self, rows: Rows, carry: bool) -> tuple[Trajectories, Surrogate]:
        loop, self._held_out = self._loop if carry and self._loop else self._start(rows), None
        _require_same_runs(loop, rows)
        if self._has_moved():
            loop.keep_up()
        self._fingerprint = self._present_fingerprint()
        return loop, self._surrogate

    def _present_fingerprint(self) -> float:
        return float(sum(item.detach().double().square().sum() for item in self._surrogate.trained()))

    def _has_moved(self) -> bool:
        """Tell whether an optimizer has stepped since the last training batch, in a way that Q must follow."""
        return self._follows and self._fingerprint not in (None, self._present_fingerprint())

    def _held_out_loop(self, rows: Rows, carry: bool) -> tuple[Trajectories, Surrogate]:
        if self._held_out is None or self._loop is None:
            options = replace(self._options, estimate="none", track=False, bias=False)
            model, before = self.answer(), self._held_out[0] if self._held_out else self._loop
            if self._loop is None:
                self._guess_noise(model, rows)
            loop = Trajectories(self._step_for(options, model), options.seed, EngineChoice(options.engine))
            if before:
                loop.carry = loop.carry._replace(filter=before.carry.filter)
                loop.position = loop.position._replace(done=before.position.done, seed=before.position.seed)
                loop.release_all()
                loop.choose_engine()
            self._held_out = loop, Surrogate(model, self._surrogate.observation_noise)
        loop = self._held_out[0]
        if not (carry and loop.position.done):
            # The same batch gets the same draws, and so the same loss, however many came before it.
            loop.position = loop.position._replace(seed=self._options.seed, seen=0)
            loop.start(rows)
        _require_same_runs(loop, rows)
        return self._held_out

    def _through(
        self, loop: Trajectories, surrogate: Surrogate, rows: Rows, trained: list[Tensor]
    ) -> tuple[Tensor, int, list[Tensor]]:
        """Return the rows' log-likelihood, their count of observed values, and the gradients of minus the first."""
        step, n = loop.step, self.model.size
        numbers = loop.runs.numel() * n * (max(n, self.model.R.size) if step.keeps_steps else step.filter.members or 1)
        length = int(min(LONGEST_WINDOW, max(SHORTEST_WINDOW, WINDOW_NUMBERS / numbers)))
        total, count = rows.y.new_zeros((), dtype=torch.float64), 0
        gradients = [torch.zeros_like(item) for item in trained]
        for first in range(0, len(rows), length):
            found = loop.filter(rows[first : first + length])
            total += found.trace.log_likelihood.sum()
            count += int(found.trace.innovation.isfinite().sum())
            if self.training and self._uncalibrated and self._lacks_states:
                self._opening.append(found.trace.mean.flatten(1, -2) if loop.runs else found.trace.mean[:, None])
            groups: list[Statistic] = []
            if trained and not (self.training and self._uncalibrated):
                loss, groups = self._loss_of(found, step, surrogate)
                if groups or self._loss == "likelihood":
                    gradients = [old + new for old, new in zip(gradients, _gradients(loss, trained), strict=True)]
            if self._listener and self.training:
                self._listener(found, groups)
        return total, count, gradients

    def _loss_of(self, found: Filtered, step: OnlineStep, surrogate: Surrogate) -> tuple[Tensor, list[Statistic]]:
        """Return a number with the gradient of minus the window's log-likelihood, and the statistics that gave it."""
        model = step.model
        if self._loss == "likelihood":
            with torch.enable_grad():
                cycles = filtered(step.filter, found.start, found.rows)
                return -sum(cycle.log_likelihood.sum() for cycle in cycles), []  # type: ignore[return-value]
        is_few = sum(item.numel() for item in surrogate.trained("dynamics")) <= MOST_CONSTANTS
        with_spread = model._moves_linearly or (is_few and model.size <= LARGEST_WITH_SPREAD)
        groups = found.statistics(model, with_spread or bool(surrogate.trained("observation")))
        with torch.enable_grad():
            return surrogate(groups, with_spread=with_spread), groups

    @property
    def _lacks_states(self) -> bool:
        cycles, states = sum(map(len, self._opening)), sum(part.shape[:2].numel() for part in self._opening)
        return cycles < CALIBRATION_CYCLES or states < CALIBRATION_STATES

    def _end_training_batch(self, loop: Trajectories, count: int, carry: bool) -> float:
        """Take the last M-steps, calibrate what is ready for it, and return the ranks' mean count of values."""
        if not carry:
            loop.release_all()
        mean_count = pool_estimates(loop, count) if self._has_peers else count
        if hybrids := self._uncalibrated:
            states = torch.cat([part.flatten(0, 1).to(self.model.prior_mean) for part in self._opening])
            is_ready = torch.tensor([not self._lacks_states])
            if self._has_peers:
                states, is_ready = (gather(own, 0, "the calibration") for own in (states, is_ready.double()))
            if is_ready.any():
                for hybrid in hybrids:
                    hybrid.calibrate(states, self.model.Q.variances)
                self._opening = []
                loop.choose_engine()  # a graph would still read the old scales
        return mean_count


def _require_same_runs(loop: Trajectories, rows: Rows) -> None:
    if (given := rows.y.shape[1:-1]) and given != loop.runs[len(loop.runs) - len(given) :]:
        raise ValueError(
            f"carry=True goes on with the last batch's {loop.runs.numel()} trajectories, but this has {given.numel()}"
        )


def _gradients(loss: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    parts = torch.autograd.grad(loss, leaves, allow_unused=True) if loss.requires_grad else [None]
    if all(part is None for part in parts):
        raise ValueError("the model's output has no gradient by any of the parameters that are to be learned")
    return [torch.zeros_like(leaf) if part is None else part for leaf, part in zip(leaves, parts, strict=True)]


class _WithGradient(torch.autograd.Function):
    """A value whose gradient is already known. It holds no graph, and every parameter counts as used."""

    @staticmethod
    def forward(context: Any, value: Tensor, gradients: list[Tensor], *_: Tensor) -> Tensor:
        context.gradients = gradients
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(part * scale.to(part) for part in context.gradients)
