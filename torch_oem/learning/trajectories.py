"""Filter one batch of trajectories after another, with one running estimate of Q and R."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._status import FilterError, Status
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import State
from torch_oem.data.tree import map_tensors
from torch_oem.engines.base import Engine
from torch_oem.engines.choice import EngineChoice
from torch_oem.engines.eager import EagerEngine
from torch_oem.evidence import Statistic
from torch_oem.fitting.first_guess import guess_prior
from torch_oem.learning import statistics
from torch_oem.learning.losses import alike, cycle_of, stacked
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.step import Carry, Info, OnlineStep

# While the parameters move, Q has to follow them. Its step sizes are then those of a run that has lasted this many
# cycles, plus this share of the cycles so far.
YOUNGEST_CLOCK, CLOCK_SHARE = 40, 0.1


@dataclass(frozen=True)
class Filtered:
    """One window of rows. After a blow-up, the loss draws only on the rows from the restart on."""

    trace: Trace
    start: State  # before `rows`
    rows: Rows
    released: list[Statistic]  # of those rows, where the filter leaves no linear model in the trace

    def statistics(self, model: StateSpaceModel, with_spread: bool) -> list[Statistic]:
        """Return the statistics of `rows`, stacked where one call of the model serves several."""
        # A guessed prior is centred on the first row itself, so that cycle would teach the dynamics to stand still.
        first = int(self.start.index == 0 and not model.has_prior_mean)
        if self.trace.steps is None:
            return [stacked(group) for group in alike(self.released[first:])]
        return statistics.of_trace(model, self.start, self.rows, self.trace[-len(self.rows) :], first, with_spread)


@contextlib.contextmanager
def lending_prior(model: StateSpaceModel) -> Iterator[None]:
    """Inside the block, the model's prior may be guessed for a batch, whatever runs an earlier guess was for."""
    kept = model.prior_mean, model.prior_cov, model._prior_was_guessed
    if model._prior_was_guessed and not model.has_prior_mean:
        model.prior_mean = model.prior_mean.new_zeros(model.size)
    if model._prior_was_guessed and not model.has_prior_cov:
        model.prior_cov = DiagonalCovariance(model.size).to(model.prior_mean)
    try:
        yield
    finally:
        model.prior_mean, model.prior_cov, model._prior_was_guessed = kept


class Trajectories(Loop):
    """A loop whose runs can be replaced by new ones, all together or each when it blows up."""

    keeps_model = False

    def __init__(self, step: OnlineStep, seed: int, engines: EngineChoice) -> None:
        super().__init__(step, seed, step.model.batch_shape, engines)
        self.restarts = 0
        self._released: list[Statistic] = []

    @torch.no_grad()
    def start(self, rows: Rows) -> None:
        """Begin new trajectories, whose opening rows these are."""
        self.release_all()
        runs, position = self.runs, self.position._replace(done=0, seed=self.position.seed + bool(self.position.seen))
        window = self.step.pure_e_step.emptied(self.carry.window)
        self.carry, self.position = Carry(self._prior(rows, position.seed), window, self.carry.estimates), position
        if self.runs != runs:
            self.choose_engine()

    def choose_engine(self) -> None:
        self.engine = self.engines.engine(self.step, self.runs)

    @torch.no_grad()
    def release_all(self) -> None:
        """Give the M-step the statistics that are still waiting. Unlike after `flush`, more rows may follow."""
        if self.position.pending or not self.step.pure_e_step.has_fixed_shapes:
            self.flush()
            self._empty_window()

    def keep_up(self, share: float = CLOCK_SHARE) -> None:
        """Hold back the decay of the M-step's step sizes, since the parameters have moved."""
        if (estimates := self.carry.estimates) is None:
            return
        age = YOUNGEST_CLOCK + int(share * self.position.seen)
        noise = {
            name: moving | {key: moving[key].clamp(max=age) for key in moving.keys() & {"scored", "clock"}}
            for name, moving in estimates.noise.items()
        }
        estimates = estimates._replace(noise=noise, updates=estimates.updates.clamp(max=age))
        self.carry = self.carry._replace(estimates=estimates)
        self.position = self.position._replace(ticks=min(self.position.ticks, age))

    def limit_Q(self, floor: Callable[[Tensor], Tensor]) -> None:
        """Replace the least variances that an estimated Q may have, given the present ones."""
        if (estimates := self.carry.estimates) is not None and "Q" in estimates.noise:
            Q = estimates.noise["Q"]
            noise = estimates.noise | {
                "Q": Q | {"floor": floor(Q["floor"]).to(Q["floor"]).expand_as(Q["floor"]).clone()}
            }
            self.carry = self.carry._replace(estimates=estimates._replace(noise=noise))

    @torch.no_grad()
    def filter(self, rows: Rows) -> Filtered:
        """Advance over a window of rows, and restart each run that blows up. If that fails too, nothing changes."""
        saved, restarts = (self.carry, self.position), self.restarts
        traces: list[Trace] = []
        attempts, failed_at = 0, -1
        while True:
            start, self._released = self.state, []
            rest = rows[self.position.done - saved[1].done :]
            try:
                traces.extend(trace for _, trace in self.run(rest))
                break
            except FilterError as error:
                attempts, failed_at = 1 + attempts * (error.cycle == failed_at), error.cycle
                failed = None if error._status is None else error._status != Status.OK
                if failed is None or attempts > 2 or (attempts == 2 and failed.all()):
                    (self.carry, self.position), self.restarts = saved, restarts
                    self.step.store(self.carry)
                    raise
            # What a run said on its way to infinity is no evidence.
            self.carry = self.carry._replace(estimates=saved[0].estimates)
            traces = [_without(trace, failed) for trace in traces]
            self._restart(failed, rows, is_second_try=attempts == 2)
            if attempts == 2:
                rows = replace(rows, y=rows.across(self.runs).masked_fill(failed.unsqueeze(-1), torch.nan))
        released = []
        if self.step.keeps_cycles:
            released = [*self._released, *self.step.pure_e_step.flush(self.carry.window, self.position)]
        released = [item for item in released if cycle_of(item).index > start.index]
        return Filtered(Trace.join(traces) if len(traces) > 1 else traces[0], start, rest, released)

    def advance(self, rows: Rows, engine: Engine) -> Trace:
        if not self.step.keeps_cycles:
            return super().advance(rows, engine)
        heard: list[Statistic] = []

        def listen(_: Carry, info: Info) -> None:
            heard.extend(info.statistics)

        trace = super().advance(rows, EagerEngine(self.step, listener=listen))
        self._released = [*self._released, *heard]
        return trace

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        return {name: saved[name] for name in ("carry", "position", "information")} | {"restarts": self.restarts}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        device = self.model.prior_mean.device
        saved = map_tensors(lambda tensor: tensor.to(device, copy=True), saved)
        super().load_state_dict(saved | {"model": self.model.state_dict()})
        self.restarts = saved["restarts"]
        self.choose_engine()

    def _prior(self, rows: Rows, seed: int) -> dict[str, Any]:
        with lending_prior(self.model):
            guess_prior(self.model, rows, self.step.filter.outliers)
            return self.step._prior(seed, rows.y.shape[1:-1])

    def _empty_window(self) -> None:
        e_step, self.position = self.step.pure_e_step, self.position._replace(pending=0)
        mean = self.state.mean
        window = e_step.laid_out(e_step.emptied(self.carry.window), self.position._replace(done=0), mean)
        self.carry = self.carry._replace(window=window)

    def _restart(self, failed: Tensor, rows: Rows, is_second_try: bool) -> None:
        """Give the failed runs a new prior. If that failed too, they take a sound run's state, and go unobserved."""
        now, runs = self.state, self.runs
        sound = int(failed.flatten().byte().argmin())
        fresh = self._prior(replace(rows, y=rows.across(runs)), self.position.seed)
        state = dict(fresh)
        for name in ("mean", "covariance", "members", "log_weights"):
            old, new = getattr(now, name), fresh[name]
            if old is None:
                continue
            if is_second_try:
                new = old.reshape(-1, *old.shape[len(runs) :])[sound]
            elif new is None:  # the particles of a prior have equal weights
                new = torch.zeros_like(old).log_softmax(-1)
            state[name] = torch.where(failed.reshape(*runs, *[1] * (old.ndim - len(runs))), new, old)
        self.carry = self.carry._replace(filter=state)
        self.restarts += 0 if is_second_try else int(failed.sum())
        self._empty_window()


def _without(trace: Trace, failed: Tensor) -> Trace:
    """Return the trace as if the failed runs had observed nothing."""
    innovation = trace.innovation.masked_fill(failed.unsqueeze(-1), torch.nan)
    return replace(trace, innovation=innovation, log_likelihood=trace.log_likelihood.masked_fill(failed, 0))
