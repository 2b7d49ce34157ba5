"""The training loop, as every driver runs it."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._status import FilterError, raise_on_failure
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Cycle, State
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import EStep, LaggedSmoother
from torch_oem.e_steps.lag import next_milestone
from torch_oem.e_steps.local import LocalSmoother
from torch_oem.e_steps.smoothing import smooth
from torch_oem.engines import numba as compiled
from torch_oem.evidence import Statistic
from torch_oem.filters import Filter
from torch_oem.optim import OnlineEM, PowerDecay

# A chunk ends after about this many operations or stored numbers, so that logs stay live and memory flat.
CHUNK_OPERATIONS, CHUNK_NUMBERS, LONGEST_TORCH_CHUNK = 1e10, 2e6, 100
ENOUGH_UPDATES = 3000


@dataclass
class Loop:
    """A filter with its state and, if anything is estimated, an E-step, an optimizer and a schedule."""

    filter: Filter
    state: State
    e_step: EStep | None = None
    em: OnlineEM | None = None
    schedule: PowerDecay | None = None
    # Q and R as a kernel left them, each beside its `raw`. Going through the factor would round them at every chunk.
    unrounded: dict[str, list[Tensor]] = field(default_factory=dict)
    # Advances a chunk with the help of other processes. The state between chunks stays whole in each of them.
    advance_shared: Callable[["Loop", Rows], Trace] | None = None
    _kernel: compiled.Kernel | None = field(default=None, init=False, repr=False)

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        """Advance over the rows, and yield each chunk with its trace. How the rows are split changes nothing.

        After a `FilterError`, every row before the bad one has been taken and yielded.
        """
        done, self._kernel = 0, compiled.Kernel.of(self, rows, whole=False)
        while done < len(rows):
            advance, length = self._plan(rows[done:])
            chunk = rows[done : done + length]
            saved, first = self.state_dict(), self.state.index + 1
            try:
                trace = advance(chunk)
            except FilterError as error:
                self.load_state_dict(saved)
                yield from self.run(chunk[: error.cycle - first])
                raise
            done += len(chunk)
            yield chunk, trace

    def load_kernels(self, rows: Rows) -> None:
        """Compile, or read from the cache, what these rows will need, so that timings can leave it out."""
        if kernel := compiled.Kernel.of(Loop(self.filter, self.state), rows, whole=False):
            kernel.advance(rows[:0], keep_steps=True)
            assert kernel.steps is not None
            smooth(kernel.steps.map(lambda tensor: tensor.new_zeros(1, *tensor.shape[1:])))
        elif kernels.usable(self.state.mean) and not rows.inputs:
            with torch.no_grad():
                self.filter.model.forecaster()

    def cycle(self, y: Tensor, dt: Any, inputs: dict[str, Any]) -> tuple[Cycle, list[Statistic]]:
        """Run one cycle in torch, and return it with the statistics that it released."""
        cycle = self.filter(self.state, y, dt, **inputs)
        statistics = self.e_step(cycle) if self.e_step else []
        if self.em:
            self.em.step(statistics)
        if self.schedule:
            self.schedule.step()
        self.state = cycle.analysis
        return cycle, statistics

    def restart(self) -> None:
        """Go back to the prior for another pass. The estimates and their step sizes go on."""
        self.flush()
        self.state = self.filter.initial_state(self.state.seed + 1, self.state.mean.shape[:-1])
        if self.e_step:
            self.e_step.reset()

    def flush(self) -> None:
        """Give the optimizer the statistics that are still waiting. The loop cannot go on over more rows after it."""
        if self.em and self.e_step and self.state.index:
            nothing = Rows(y=self.state.mean.new_empty(0, self.filter.model.R.size))
            if kernel := compiled.Kernel.of(self, nothing):
                kernel.advance(nothing, flush=True)
            else:
                self.em.step(self.e_step.flush())

    def wants_another_pass(self, rows: Rows, passes: int) -> bool:
        """Tell whether to go over the whole record again, after so many passes. One over a short record is too few."""
        return self.em is not None and (passes + 0.5) * len(rows) < self.longest_replayed

    @property
    def longest_replayed(self) -> float:
        """The number of rows beyond which one pass is enough, so that they need not be kept."""
        # The local filter pools its few parameters over all columns, so there a row is worth many.
        return ENOUGH_UPDATES * (
            min(1, 100 / self.filter.model.R.size) if isinstance(self.e_step, LocalSmoother) else 1
        )

    def settle(self) -> None:
        """End the run, and leave its answers in the model."""
        self.flush()
        if self.em and self.e_step and self.e_step.is_averaged:
            for covariance in self.em.covariances:
                covariance.load_state_dict(self.em.average(covariance).state_dict())

    def state_dict(self) -> dict[str, Any]:
        parts = {"e_step": self.e_step, "em": self.em, "schedule": self.schedule}
        return {
            "model": {name: value.clone() for name, value in self.filter.model.state_dict().items()},
            "state": pack(self.state),
            "unrounded": dict(self.unrounded),
            **{name: part.state_dict() for name, part in parts.items() if part},
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.filter.model.load_state_dict(saved["model"])
        self.state, self.unrounded = unpack(saved["state"]), dict(saved["unrounded"])
        for name in ("e_step", "em", "schedule"):
            if part := getattr(self, name):
                part.load_state_dict(saved[name])

    def _plan(self, rows: Rows) -> tuple[Callable[[Rows], Trace], int]:
        """Return the path that the next chunk takes, and its length."""
        state, model = self.state, self.filter.model
        width = state.mean.numel() // model.size * (model.size + model.R.size)
        members = 0 if state.members is None else state.members.shape[-2]
        length = min(CHUNK_NUMBERS / (3 * width), CHUNK_OPERATIONS / (width * (500 * members + 1)))
        if isinstance(self.e_step, LaggedSmoother):
            seen, window = self.e_step.seen, self.e_step._length
        else:
            seen, window = state.index, 0
        limit = next_milestone(seen) - seen
        if self._kernel and not self.advance_shared:
            # The window is copied in and out, which must stay a small part of the work.
            routes = self._kernel.routes(rows[: min(max(int(length), 16 * window, 1), limit)])
            # Each cycle takes the same route, and so the same rounding, wherever the chunks end.
            limit = int((routes == routes[0]).cumprod(0).sum())
            if routes[0] != compiled.Route.TORCH:
                return self._kernel.advance, limit
        advance = functools.partial(self.advance_shared, self) if self.advance_shared else self._advance
        return advance, max(1, min(int(length), LONGEST_TORCH_CHUNK, limit))

    @torch.no_grad()
    def _advance(self, rows: Rows) -> Trace:
        first, entries, statuses = self.state.index + 1, [], []
        for k in range(len(rows)):
            step_size = self.em.step_size(self.em.covariances[0]) if self.em else 0.0
            cycle, statistics = self.cycle(*rows.arguments(k))
            # Importance sampling hands the cycle back with the effective size of its own weights.
            if statistics and (own := statistics[-1].cycle) and own.index == cycle.index:
                cycle = own
            entries.append(Trace.of(cycle, self.filter.model, step_size))
            statuses.append(cycle.status)
        raise_on_failure(torch.stack(statuses), first)
        return Trace.join(entries, torch.stack)
