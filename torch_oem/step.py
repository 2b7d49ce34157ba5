"""One cycle of the estimator as a pure function: filter, E-step and M-step on one carry of tensors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import _tuning
from torch_oem._linalg import on_host, sample_covariance
from torch_oem.data.series import Rows, entry
from torch_oem.data.state import Analysed, Cycle, Linearization, State, Tried
from torch_oem.data.step_length import StepLength, substeps, with_substeps
from torch_oem.data.tree import cast, map_tensors
from torch_oem.e_steps import EStep
from torch_oem.e_steps.lag import Position
from torch_oem.e_steps.pure import PureEStep, Window
from torch_oem.evidence import Statistic
from torch_oem.filters import Filter
from torch_oem.model import StateSpaceModel
from torch_oem.optim.information import Information
from torch_oem.optim.m_step import Estimates, MStep, averaged

T = TypeVar("T")


class Carry(NamedTuple):
    """All that one cycle hands to the next. Once `laid_out`, its shapes change only when the lag does."""

    filter: dict[str, Any]  # the tensors of a `State`. Runs that still have one covariance hold it once
    window: Window  # the E-step's own
    estimates: Estimates | None


class Restart(NamedTuple):
    """The runs that go on to another record after a cycle."""

    runs: Tensor  # boolean
    prior: dict[str, Any]  # as in `Carry.filter`


class Row(NamedTuple):
    """What one cycle is given."""

    y: Tensor
    dt: StepLength
    inputs: dict[str, Tensor]
    gamma: Tensor
    draws: dict[str, Tensor]
    restart: Restart | None = None
    done: int = 0  # the cycles before, and the run's seed: for messages, and for the parts that draw for themselves
    seed: int = 0


class Phase(NamedTuple):
    """What decides the operations of a cycle. Cycles in one phase can replay one graph."""

    lag: int
    release: int  # the number of statistics that come out
    substeps: int  # of the cycle's length, or 0 for a usual step
    restarts: bool = False
    tried: Tried | None = None  # or None to leave that to the filter, which must then read its state


class Schedule(NamedTuple):
    """What the host knows of the next cycles, without reading a tensor."""

    position: Position  # before them
    releases: np.ndarray
    gamma: np.ndarray


class Info(NamedTuple):
    """What one cycle found."""

    entry: dict[str, Any]  # its part of a `Trace`
    cycle: Cycle
    statistics: list[Statistic]


@dataclass(frozen=True)
class OnlineStep:
    """A filter with, if anything is estimated, an E-step and an M-step. It holds nothing of a run."""

    filter: Filter
    e_step: EStep | None = None
    m_step: MStep | None = None
    keeps_cycles: bool = False  # in the statistics, for a loss
    keeps_steps: bool = False  # each cycle's linearization, in the trace
    keeps_covariances: bool = False  # of the analyses, with those steps
    joins_records: bool = False  # whether its rows have a `record`
    exchange: Callable[[list[Statistic]], list[Statistic]] = list  # with other processes

    @property
    def model(self) -> StateSpaceModel:
        return self.filter.model

    @cached_property
    def pure_e_step(self) -> PureEStep:
        # The evidence on a Q or R that varies is converted at its cycle's own state.
        return (
            self.e_step._pure(self.keeps_cycles or not self.model._has_constant_noise) if self.e_step else PureEStep()
        )

    def init(self, seed: int, runs: torch.Size) -> tuple[Carry, Position]:
        """Return the start of a run: the prior, an empty window, and the model's values as first guesses."""
        estimates = self.m_step.init() if self.m_step else None
        seed += self.model._start.index if self.model._start else 0  # or each run that goes on would draw alike
        carry = Carry(self._prior(seed, runs), self.pure_e_step.init(), estimates)
        return carry, Position(seed=int(seed), lag=self.pure_e_step.first_lag)

    def restarted(self, carry: Carry, position: Position) -> tuple[Carry, Position]:
        """Go back to the prior for another pass. The estimates, their step sizes and the lag go on."""
        position = position._replace(done=0, seed=position.seed + 1, pending=0)
        prior = self._prior(position.seed, carry.filter["mean"].shape[:-1])
        return Carry(prior, self.pure_e_step.emptied(carry.window), carry.estimates), position

    def laid_out(self, carry: Carry, position: Position) -> Carry:
        """Return the carry as the step takes it: in the model's dtype, and with a window that it may write into."""
        state, estimates = self.state(carry, position), self._like_model(carry.estimates)
        if self.m_step and estimates and self.pure_e_step.has_fixed_shapes:
            estimates = self.m_step.with_matrices(estimates)
        return Carry(_tensors_of(state), self.pure_e_step.laid_out(carry.window, position, state.mean), estimates)

    def state(self, carry: Carry, position: Position) -> State:
        """Return the filter's state."""
        state = State(**self._like_model(carry.filter), index=position.done, seed=position.seed)
        return (
            state
            if state.covariance is None
            else replace(state, covariance=state.covariance.expand(*state.mean.shape, -1))
        )

    def schedule(self, position: Position, cycles: int) -> Schedule:
        gamma = _tuning.step_size(position.ticks + np.arange(1.0, cycles + 1)) if self.m_step else np.zeros(cycles)
        return Schedule(position, self.pure_e_step.releases(position, cycles), gamma)

    def recurs(self, phase: Phase) -> bool:
        """Tell whether a phase goes on coming, rather than only while the window fills or changes its length."""
        later = self.schedule(Position(lag=phase.lag, pending=phase.lag), phase.lag + 1)
        return phase.release in self._released(later)

    def informed(self, carry: Carry, position: Position, information: Information) -> Carry:
        """Return the carry with the M-step's gain renewed from the information."""
        if not (self.m_step and carry.estimates):
            return carry
        like = next(iter(carry.estimates.noise.values()))
        gamma = like.get("matrix", like["raw"]).new_full((), self.schedule(position, 1).gamma[0])
        return carry._replace(estimates=self.m_step.informed(carry.estimates, information, gamma))

    def prepared(self, rows: Rows, schedule: Schedule, state: State) -> Iterator[tuple[Row, Phase]]:
        """Yield each cycle's row, with its draws, and its phase. `state` is any with the shapes of the run's."""
        index, seed, lag = schedule.position.done, schedule.position.seed, schedule.position.lag
        releases = self._released(schedule)
        gammas, resolution = torch.from_numpy(schedule.gamma).to(state.mean), self.model._resolution
        longest = [1.0] * len(rows) if rows.dt is None else rows.dt.reshape(len(rows), -1).amax(1).tolist()
        restarts = [] if rows.record is None else (rows.record < 0).any(1).tolist()
        priors = self.priors(seed) if any(restarts) else None
        for k, ((y, dt, inputs), gamma) in enumerate(zip(rows.each(), gammas, strict=True)):
            draws = self.filter._draws(replace(state, index=index + k + 1, seed=seed))
            phase = Phase(lag, int(releases[k]), 0 if dt is None else substeps(longest[k], resolution))
            restart = None
            if priors and rows.record is not None and restarts[k]:
                restart = Restart(rows.record[k] < 0, priors(~rows.record[k]))
            phase = phase._replace(restarts=bool(restart))
            yield Row(y, dt, inputs, gamma, draws, restart, index + k, seed), phase

    def priors(self, seed: int) -> Callable[[Tensor], dict[str, Any]]:
        """Return a look-up of the filter's first state, by the numbers of records."""
        each = _tensors_of(self.filter.initial_state(seed, self.model.batch_shape or (1,)))
        return lambda records: map_tensors(lambda part: part[records.clamp(0, len(part) - 1)], each)

    def __call__(self, carry: Carry, row: Row, phase: Phase) -> tuple[Carry, Info]:
        """Run one cycle on a carry that is laid out. Only its window is written into."""
        return self._bound(carry.estimates, self._cycle, carry, row, phase)

    def flush(self, carry: Carry, position: Position) -> tuple[Carry, list[Statistic]]:
        """Give the M-step the statistics that are still waiting, and return them too. No cycle can follow."""
        carry = self.laid_out(carry, position)
        statistics = self._bound(carry.estimates, self.pure_e_step.flush, carry.window, position)
        if self.m_step and carry.estimates:
            gamma = carry.filter["mean"].new_full((), self.schedule(position, 1).gamma[0])
            estimates = self._bound(carry.estimates, self.m_step.update, carry.estimates, statistics, gamma)
            carry = carry._replace(estimates=estimates)
        return carry, statistics

    @torch.no_grad()
    def store(self, carry: Carry, *, as_answer: bool = False) -> None:
        """Write the latest estimates into the model, or with `as_answer` those that `fit` reports."""
        if not (self.m_step and self.e_step and (estimates := self._like_model(carry.estimates))):
            return
        for name, covariance in self.m_step.covariances.items():
            covariance.raw.copy_(estimates.noise[name]["raw"])
            if as_answer and self.e_step.is_averaged:
                covariance.raw.copy_(averaged(covariance, estimates.noise[name], int(estimates.updates)))
        if self.m_step.bias is not None and estimates.bias is not None:
            self.m_step.bias.copy_(estimates.bias)

    def _released(self, schedule: Schedule) -> np.ndarray:
        # A window that is kept only for the standard errors needs no backward pass.
        return schedule.releases * bool(self.m_step or self.keeps_cycles)

    def _cycle(self, carry: Carry, row: Row, phase: Phase) -> tuple[Carry, Info]:
        dt, estimates = row.dt, carry.estimates
        if isinstance(dt, Tensor):
            dt = with_substeps(dt, phase.substeps, self.model._resolution)
        state = State(**carry.filter | {"memory": carry.filter["memory"] | row.draws}, index=row.done, seed=row.seed)
        cycle = self.filter(replace(state, _tried=phase.tried), row.y, dt, **row.inputs)
        cycle = _restarted(cycle, row.restart) if row.restart else cycle
        window, statistics = self.pure_e_step.step(carry.window, cycle, phase.lag, phase.release)
        # Importance sampling hands the cycle back with the effective size of its own weights.
        if statistics and (own := statistics[-1].cycle) and own.index == cycle.index:
            cycle = own
        noise, step_size = {"Q": self.model.Q, "R": self.model.R}, row.gamma
        if self.m_step and estimates:
            estimates = self.m_step.update(estimates, self.exchange(statistics), row.gamma)
            noise |= {name: self.m_step.covariance(estimates, name) for name in estimates.noise}
            step_size = self.m_step.step_size(estimates, row.gamma).mean() if self.m_step.track else step_size
        Q, R = noise["Q"].given(state.mean, **row.inputs), noise["R"].given(cycle.forecast.mean, **row.inputs)
        found = entry(cycle, Q.variances, R.variances, step_size)
        found["steps"] = cycle.linearization if self.keeps_steps else None
        if self.keeps_covariances:
            found["steps"] = Analysed(**vars(found["steps"]), covariance=_covariance(cycle.analysis))
        memory = {name: part for name, part in cycle.analysis.memory.items() if name not in (*row.draws, "restarted")}
        return Carry(_tensors_of(cycle.analysis) | {"memory": memory}, window, estimates), Info(
            found, cycle, statistics
        )

    def _bound(self, estimates: Estimates | None, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function while the model holds the estimates, so that every part reads them as `model.Q`."""
        if estimates is None:
            return function(*arguments)
        values = {self._paths[name]: moving["raw"] for name, moving in estimates.noise.items()}
        values |= {} if estimates.bias is None else {"model.bias": estimates.bias}
        return torch.func.functional_call(self._caller, values, (function, *arguments), tie_weights=False)

    @cached_property
    def _caller(self) -> nn.Module:
        return _Caller(self.model)

    @cached_property
    def _paths(self) -> dict[str, str]:
        paths = {id(parameter): path for path, parameter in self._caller.named_parameters()}
        return {
            name: paths[id(getattr(self.model, name).raw)] for name in (self.m_step.covariances if self.m_step else ())
        }

    def _prior(self, seed: int, runs: torch.Size) -> dict[str, Any]:
        if self.joins_records:  # every run begins with a restart, so any record's prior will do
            return self.priors(seed)(self.model.prior_mean.new_zeros(runs, dtype=torch.long))
        state = self.filter.initial_state(seed, runs)
        if state.members is None and state.covariance is not None and on_host(state.covariance):
            first = state.covariance[(0,) * (state.mean.ndim - 1)]
            state = replace(state, covariance=first) if (state.covariance == first).all() else state
        return _tensors_of(state)

    def _like_model(self, tree: T) -> T:
        return cast(tree, self.model.prior_mean.device, self.model.prior_mean.dtype)


class _Caller(nn.Module):
    """Lets `functional_call` run any function with other tensors in a model."""

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)


def _restarted(cycle: Cycle, restart: Restart) -> Cycle:
    """Put priors in the place of some runs' analyses. Nothing is retained, so no later score comes back to them."""

    def chosen(new: Tensor | float, old: Tensor) -> Tensor:
        return torch.where(restart.runs.view(-1, *[1] * (old.ndim - 1)), new, old)

    analysis, prior, steps = cycle.analysis, restart.prior, cycle.linearization
    fields = {name: chosen(new, getattr(analysis, name)) for name, new in prior.items() if isinstance(new, Tensor)}
    if analysis.log_weights is not None:
        fields["log_weights"] = chosen(-math.log(analysis.log_weights.shape[-1]), analysis.log_weights)
    if isinstance(steps, Linearization):
        cycle = replace(cycle, linearization=replace(steps, retained=chosen(0, steps.retained)))
    return cycle._with_analysis(**fields, memory=analysis.memory | {"restarted": restart.runs})


def _covariance(state: State) -> Tensor:
    if state.covariance is not None:
        return state.covariance
    assert state.members is not None
    return sample_covariance(state.members)


def _tensors_of(state: State) -> dict[str, Any]:
    return {name: getattr(state, name) for name in ("mean", "covariance", "members", "log_weights", "memory")}
