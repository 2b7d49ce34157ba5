"""One cycle of the estimator as a pure function: filter, E-step and M-step, from one `Carry` to the next.

This is the definition that the compiled kernels follow. docs/architecture.md describes the types.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import _tuning
from torch_oem._linalg import on_host
from torch_oem.data.series import Rows, entry
from torch_oem.data.state import Analysed, Cycle, Linearization, State, Tried
from torch_oem.data.step_length import StepLength, substeps, with_substeps
from torch_oem.data.tree import map_tensors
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
    """The tensors that one cycle hands to the next. After `OnlineStep.laid_out`, shapes change only with the lag."""

    filter: dict[str, Any]  # the tensors of a `State`. A covariance that all runs share is held once
    window: Window  # only the E-step reads it
    estimates: Estimates | None


class Restart(NamedTuple):
    """The runs that start another record after a cycle, where records are joined end to end."""

    runs: Tensor  # (runs,), boolean
    prior: dict[str, Any]  # the state that each would start from, in the form of `Carry.filter`


class Row(NamedTuple):
    """The arguments of one cycle."""

    y: Tensor  # (..., p)
    dt: StepLength
    inputs: dict[str, Tensor]
    gamma: Tensor  # EM's step size
    draws: dict[str, Tensor]  # the filter's random numbers, by purpose
    restart: Restart | None = None
    done: int = 0  # the number of earlier cycles. With the seed, it is for messages and for parts that draw their own
    seed: int = 0


class Phase(NamedTuple):
    """All that decides which operations a cycle runs. Cycles with equal phases can replay one CUDA graph."""

    lag: int
    release: int  # the number of statistics that the E-step returns
    substeps: int  # the integrators' steps in the cycle, or 0 for a cycle of one step
    restarts: bool = False
    tried: Tried | None = None  # None lets the filter decide, for which it must read values of its state


class Schedule(NamedTuple):
    """The plan for the next cycles, which the host computes without reading a tensor."""

    position: Position  # before the first of them
    releases: np.ndarray  # (cycles,): the number of statistics that the E-step has ready after each
    gamma: np.ndarray  # (cycles,): EM's step sizes


class Info(NamedTuple):
    """The results of one cycle, apart from the carry."""

    entry: dict[str, Any]  # its part of a `Trace`
    cycle: Cycle
    statistics: list[Statistic]


@dataclass(frozen=True)
class OnlineStep:
    """A filter with, if anything is estimated, an E-step and an M-step. All state of a run is in the `Carry`."""

    filter: Filter
    e_step: EStep | None = None
    m_step: MStep | None = None
    keeps_cycles: bool = False  # whether each statistic holds its cycle, as a training loss needs
    keeps_steps: bool = False  # whether the trace holds each cycle's `Linearization`
    keeps_covariances: bool = False  # whether those also hold the analysis covariance
    joins_records: bool = False  # whether each run is several records end to end, as `Rows.record` marks them
    exchange: Callable[[list[Statistic]], list[Statistic]] = list  # pools the statistics with other processes'

    @property
    def model(self) -> StateSpaceModel:
        return self.filter.model

    @cached_property
    def pure_e_step(self) -> PureEStep:
        """The E-step as functions of the carry's window. Without an E-step, they do nothing."""
        if self.e_step is None:
            return PureEStep()
        # Evidence on a Q or R that varies needs the state and the inputs of its cycle.
        return self.e_step._pure(self.keeps_cycles or not self.model._has_constant_noise)

    def init(self, seed: int, runs: torch.Size) -> tuple[Carry, Position]:
        """Return the start of a run: the prior, an empty window, and the model's values as first guesses."""
        estimates = self.m_step.init() if self.m_step else None
        if self.model._start:  # otherwise every continuation of a fitted model would repeat the same draws
            seed += self.model._start.index
        carry = Carry(self._prior(seed, runs), self.pure_e_step.init(), estimates)
        return carry, Position(seed=int(seed), lag=self.pure_e_step.first_lag)

    def restarted(self, carry: Carry, position: Position) -> tuple[Carry, Position]:
        """Return the start of another pass: the prior and an empty window. Estimates, step sizes and lag are kept."""
        position = position._replace(done=0, seed=position.seed + 1, pending=0)
        prior = self._prior(position.seed, carry.filter["mean"].shape[:-1])
        return Carry(prior, self.pure_e_step.emptied(carry.window), carry.estimates), position

    def laid_out(self, carry: Carry, position: Position) -> Carry:
        """Return the carry as the step takes it: in the model's dtype, and with a window that it may write into."""
        state, estimates = self.state(carry, position), self.model._converted(carry.estimates)
        if self.m_step and estimates and self.pure_e_step.has_fixed_shapes:
            estimates = self.m_step.with_matrices(estimates)
        return Carry(_tensors_of(state), self.pure_e_step.laid_out(carry.window, position, state.mean), estimates)

    def state(self, carry: Carry, position: Position) -> State:
        """Return the filter's state, with a covariance for each run."""
        state = State(**self.model._converted(carry.filter), index=position.done, seed=position.seed)
        if state.covariance is None:
            return state
        return replace(state, covariance=state.covariance.expand(*state.mean.shape, -1))

    def schedule(self, position: Position, cycles: int) -> Schedule:
        """Return the plan for the next `cycles` cycles."""
        gamma = _tuning.step_size(position.ticks + np.arange(1.0, cycles + 1)) if self.m_step else np.zeros(cycles)
        return Schedule(position, self.pure_e_step.releases(position, cycles), gamma)

    def informed(self, carry: Carry, position: Position, information: Information) -> Carry:
        """Return the carry with the gain of the joint M-step recomputed from the Fisher information."""
        if not (self.m_step and carry.estimates):
            return carry
        moving = next(iter(carry.estimates.noise.values()))
        gamma = self._next_gamma(position, moving.get("matrix", moving["raw"]))
        return carry._replace(estimates=self.m_step.informed(carry.estimates, information, gamma))

    def prepared(self, rows: Rows, schedule: Schedule, state: State) -> Iterator[tuple[Row, Phase]]:
        """Yield the arguments and the phase of each cycle. `state` gives only the shapes, dtype and device."""
        done, seed, lag = schedule.position.done, schedule.position.seed, schedule.position.lag
        releases, resolution = self._released(schedule), self.model._resolution
        gammas = torch.from_numpy(schedule.gamma).to(state.mean)
        # These are read from the device once for the whole chunk.
        longest = [1.0] * len(rows) if rows.dt is None else rows.dt.reshape(len(rows), -1).amax(1).tolist()
        restarts = [False] * len(rows) if rows.record is None else (rows.record < 0).any(1).tolist()
        priors = self.priors(seed) if any(restarts) else None
        for k, ((y, dt, inputs), gamma) in enumerate(zip(rows.each(), gammas, strict=True)):
            draws = self.filter._draws(replace(state, index=done + k + 1, seed=seed))
            restart = None
            if priors and rows.record is not None and restarts[k]:
                restart = Restart(rows.record[k] < 0, priors(~rows.record[k]))
            phase = Phase(lag, int(releases[k]), 0 if dt is None else substeps(longest[k], resolution), restarts[k])
            yield Row(y, dt, inputs, gamma, draws, restart, done + k, seed), phase

    def priors(self, seed: int) -> Callable[[Tensor], dict[str, Any]]:
        """Return a function from record numbers (runs,) to the filter's first state for each of those records."""
        each = _tensors_of(self.filter.initial_state(seed, self.model.batch_shape or (1,)))
        return lambda records: map_tensors(lambda part: part[records.clamp(0, len(part) - 1)], each)

    def __call__(self, carry: Carry, row: Row, phase: Phase) -> tuple[Carry, Info]:
        """Run one cycle on a carry from `laid_out`. Its window is modified in place, and nothing else is."""
        return self._with_estimates(carry.estimates, self._cycle, carry, row, phase)

    def flush(self, carry: Carry, position: Position) -> tuple[Carry, list[Statistic]]:
        """Give the M-step the statistics of all pending cycles, and return those too. No cycle can follow."""
        carry = self.laid_out(carry, position)
        statistics = self._with_estimates(carry.estimates, self.pure_e_step.flush, carry.window, position)
        if self.m_step and carry.estimates:
            gamma = self._next_gamma(position, carry.filter["mean"])
            estimates = self._with_estimates(carry.estimates, self.m_step.update, carry.estimates, statistics, gamma)
            carry = carry._replace(estimates=estimates)
        return carry, statistics

    @torch.no_grad()
    def store(self, carry: Carry, *, as_answer: bool = False) -> None:
        """Write the latest estimates into the model or, with `as_answer`, the averages that `fit` reports."""
        estimates = self.model._converted(carry.estimates)
        if not (self.m_step and self.e_step and estimates):
            return
        for name, covariance in self.m_step.covariances.items():
            covariance.raw.copy_(estimates.noise[name]["raw"])
            if as_answer and self.e_step.is_averaged:
                covariance.raw.copy_(averaged(covariance, estimates.noise[name], int(estimates.updates)))
        if self.m_step.bias is not None and estimates.bias is not None:
            self.m_step.bias.copy_(estimates.bias)

    def _next_gamma(self, position: Position, like: Tensor) -> Tensor:
        return like.new_full((), self.schedule(position, 1).gamma[0])

    def _released(self, schedule: Schedule) -> np.ndarray:
        """Return the number of statistics to compute after each cycle."""
        # A window that is kept only for the standard errors needs no backward pass.
        return schedule.releases if self.m_step or self.keeps_cycles else np.zeros_like(schedule.releases)

    def _cycle(self, carry: Carry, row: Row, phase: Phase) -> tuple[Carry, Info]:
        cycle = self._filtered(carry, row, phase)
        window, statistics = self.pure_e_step.step(carry.window, cycle, phase.lag, phase.release)
        newest = statistics[-1].cycle if statistics else None
        if newest is not None and newest.index == cycle.index:
            cycle = newest  # importance sampling adds the effective size of its own weights

        estimates = carry.estimates
        if self.m_step and estimates:
            estimates = self.m_step.update(estimates, self.exchange(statistics), row.gamma)

        for_this_cycle = (*row.draws, "restarted")
        kept = {name: part for name, part in cycle.analysis.memory.items() if name not in for_this_cycle}
        carry = Carry(_tensors_of(cycle.analysis) | {"memory": kept}, window, estimates)
        return carry, Info(self._trace_entry(cycle, estimates, row), cycle, statistics)

    def _filtered(self, carry: Carry, row: Row, phase: Phase) -> Cycle:
        """Run the filter, with the draws and the decisions that the host has made for it."""
        dt = row.dt
        if isinstance(dt, Tensor):
            dt = with_substeps(dt, phase.substeps, self.model._resolution)
        tensors = carry.filter | {"memory": carry.filter["memory"] | row.draws}
        state = State(**tensors, index=row.done, seed=row.seed, _tried=phase.tried)
        cycle = self.filter(state, row.y, dt, **row.inputs)
        return _restarted(cycle, row.restart) if row.restart else cycle

    def _trace_entry(self, cycle: Cycle, estimates: Estimates | None, row: Row) -> dict[str, Any]:
        """Return a cycle's part of the `Trace`, with the variances after its M-step."""
        noise, step_size = {"Q": self.model.Q, "R": self.model.R}, row.gamma
        if self.m_step and estimates:
            noise |= self.m_step.current(estimates)
            if self.m_step.track:
                step_size = self.m_step.step_size(estimates, row.gamma).mean()
        Q = noise["Q"].given(cycle.forecast.previous.mean, **row.inputs)
        R = noise["R"].given(cycle.forecast.mean, **row.inputs)
        steps = cycle.linearization if self.keeps_steps else None
        if self.keeps_covariances:
            steps = Analysed(**vars(steps), covariance=cycle.analysis._full_covariance)
        return entry(cycle, Q.variances, R.variances, step_size) | {"steps": steps}

    def _with_estimates(self, estimates: Estimates | None, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function while the model holds the estimates, so that every part reads them as `model.Q`."""
        if estimates is None:
            return function(*arguments)
        values = {self._paths[name]: moving["raw"] for name, moving in estimates.noise.items()}
        if estimates.bias is not None:
            values["model.bias"] = estimates.bias
        return torch.func.functional_call(self._scope, values, (function, *arguments), tie_weights=False)

    @cached_property
    def _scope(self) -> nn.Module:
        return _Scope(self.model)

    @cached_property
    def _paths(self) -> dict[str, str]:
        """The name in `_scope` of the parameter of "Q" and of "R"."""
        paths = {id(parameter): path for path, parameter in self._scope.named_parameters()}
        names = self.m_step.covariances if self.m_step else ()
        return {name: paths[id(getattr(self.model, name).raw)] for name in names}

    def _prior(self, seed: int, runs: torch.Size) -> dict[str, Any]:
        """Return the filter's first state, in the form of `Carry.filter`."""
        if self.joins_records:  # every run begins with a restart, so any record's prior will do
            return self.priors(seed)(self.model.prior_mean.new_zeros(runs, dtype=torch.long))
        state = self.filter.initial_state(seed, runs)
        if state.members is None and state.covariance is not None and on_host(state.covariance):
            # Kalman filters that start from one covariance can share it, which saves most of their work.
            first = state.covariance[(0,) * (state.mean.ndim - 1)]
            if (state.covariance == first).all():
                state = replace(state, covariance=first)
        return _tensors_of(state)


class _Scope(nn.Module):
    """Lets `functional_call` run any function while a model's parameters are replaced."""

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)


def _restarted(cycle: Cycle, restart: Restart) -> Cycle:
    """Replace the analyses of the restarting runs by their priors.

    Their I - G H is set to zero, so that the smoother carries nothing back from one record into the one before.
    """

    def chosen(new: Tensor | float, old: Tensor) -> Tensor:
        return torch.where(restart.runs.view(-1, *[1] * (old.ndim - 1)), new, old)

    analysis, prior, steps = cycle.analysis, restart.prior, cycle.linearization
    fields = {name: chosen(new, getattr(analysis, name)) for name, new in prior.items() if isinstance(new, Tensor)}
    if analysis.log_weights is not None:
        fields["log_weights"] = chosen(-math.log(analysis.log_weights.shape[-1]), analysis.log_weights)
    if isinstance(steps, Linearization):
        cycle = replace(cycle, linearization=replace(steps, retained=chosen(0, steps.retained)))
    return cycle._with_analysis(**fields, memory=analysis.memory | {"restarted": restart.runs})


def _tensors_of(state: State) -> dict[str, Any]:
    return {name: getattr(state, name) for name in ("mean", "covariance", "members", "log_weights", "memory")}
