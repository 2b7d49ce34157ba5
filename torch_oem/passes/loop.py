"""A step with the run that it has come to, and the engine that advances it."""

from collections.abc import Iterator
from typing import Any

import torch

from torch_oem._status import FilterError, raise_on_failure
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Cycle, State
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import local_window
from torch_oem.e_steps.lag import Position, next_milestone
from torch_oem.e_steps.pure import Recent
from torch_oem.engines.base import Engine
from torch_oem.engines.choice import EngineChoice
from torch_oem.engines.eager import EagerEngine
from torch_oem.filters import Filter
from torch_oem.model import StateSpaceModel
from torch_oem.optim import joint
from torch_oem.optim.information import Information, sample
from torch_oem.optim.m_step import Estimates
from torch_oem.passes import diffuse
from torch_oem.step import Carry, OnlineStep

ENOUGH_UPDATES = 3000
# Under the local filter, fields settle within so many observed values, but in no fewer or more cycles than these.
FIELD_VALUES, FIELD_CYCLES = 1e6, (40, 200)


def filtered(filter: Filter, state: State, rows: Rows) -> Iterator[Cycle]:
    """Yield the whole cycles of a filter alone, with their gradients, and at the end name the first that failed."""
    first, statuses = state.index + 1, []
    for y, dt, inputs in rows.each():
        yield (cycle := filter(state, y, dt, **inputs))
        state = cycle.analysis
        statuses.append(cycle.status)
    raise_on_failure(torch.stack(statuses), first)


class Loop:
    """Runs a step over rows, in chunks. Between them, the step's model shows the latest estimates."""

    keeps_model = True  # whether nothing but its own steps changes the model and the runs
    opening: diffuse.Opening | None = None  # runs the cycles for as long as a diffuse start still tells
    information: Information | None = None  # as of the last milestone that was sampled
    with_errors: tuple[str, ...] = ()  # the covariances whose information is wanted even if the M-step needs none

    @torch.no_grad()
    def __init__(self, step: OnlineStep, seed: int, runs: torch.Size, engines: EngineChoice | None = None) -> None:
        self.step, self.engines = step, engines or EngineChoice()
        self.carry, self.position = step.init(seed, runs)
        self.engine = self.engines.engine(step, self.runs)
        self.opening = diffuse.opening(step, self.runs, self.engines)

    @property
    def model(self) -> StateSpaceModel:
        return self.step.model

    @property
    def state(self) -> State:
        return self.step.state(self.opening.joined(self.carry) if self.opening else self.carry, self.position)

    @property
    def runs(self) -> torch.Size:
        return self.carry.filter["mean"].shape[:-1]

    def follow_angles(self, angles: dict[int, tuple[float, float]]) -> None:
        """Take on the angles that a stream has shown since the loop began."""
        if angles != self.model.angles:
            for model in (part for part in self.model.modules() if isinstance(part, StateSpaceModel)):
                model.angles = angles
            self.engine = self.engines.engine(self.step, self.runs)  # a graph has recorded the old ones

    def recent(self) -> Recent | None:
        """Return the latest cycles' linear models, if the E-step keeps any."""
        return self.step.pure_e_step.recent(self.carry.window, self.position)

    @torch.no_grad()
    def prepare(self, rows: Rows) -> None:
        self.engine.prepare(self.carry, rows, self.position)

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        """Advance over the rows, and yield each chunk with its trace. How the rows are split changes nothing.

        After a `FilterError`, every row before the bad one has been taken and yielded.
        """
        engine, most = self.engine, len(rows)
        while len(rows):
            if self.step.e_step:
                most = min(most, next_milestone(self.position.seen) - self.position.seen)
            with torch.no_grad():
                chunk = rows[: min(most, (self.opening or engine).length(self.carry, rows[:most], self.position))]
            try:
                trace = self.advance(chunk, engine)
            except FilterError as error:
                most = min(error.cycle - self.position.done, len(chunk)) - 1  # the good rows
                if most < 1 and engine.name == "eager":
                    raise
                if most < 1:
                    # The definition has remedies that a fast engine lacks, such as for members outside the domain.
                    engine, most = EagerEngine(self.step), 1
                continue
            # What a chunk ran beyond a failure is wasted, so after one they grow again only step by step.
            rows, engine, most = rows[len(chunk) :], self.engine, min(len(rows), max(100, 4 * most))
            yield chunk, trace

    @torch.no_grad()
    def advance(self, rows: Rows, engine: Engine) -> Trace:
        """Run the rows as one chunk. A failure changes nothing."""
        schedule = self.step.schedule(self.position, len(rows))
        carry, trace = (self.opening or engine).advance(self.carry, rows, schedule)
        self.carry, self.position = carry, self.step.pure_e_step.after(carry.window, self.position, schedule.releases)
        self.step.store(carry)
        if self.position.seen == next_milestone(schedule.position.seen):
            before, self.information = self.information, self.sampled(is_last=False)
            if self.information and self.information is not before:
                self.carry = self.step.informed(self.carry, self.position, self.information)
        return trace

    def sampled(self, is_last: bool = True) -> Information | None:
        """Return the information with the present window's added. It weighs the cycles as an estimate does."""
        m_step = self.step.m_step
        covariances: dict[str, Covariance] = {name: getattr(self.model, name) for name in self.with_errors}
        covariances = m_step.covariances if m_step and joint.applies(m_step.covariances) else covariances
        recent = self.recent() if covariances else None
        return sample(self.information, recent, covariances, 2 if m_step else 1, is_last)

    def trace(self, rows: Rows) -> Trace:
        """Advance over the rows, and return the trace of them all."""
        first, *others = [trace for _, trace in self.run(rows)]
        return Trace.join([first, *others]) if others else first

    @torch.no_grad()
    def flush(self) -> None:
        """Give the M-step the statistics that are still waiting. The loop cannot go on over more rows after it."""
        if self.step.m_step and self.position.done:
            self.carry = self.engine.flush(self.carry, self.position)
            self.step.store(self.carry)

    @torch.no_grad()
    def restart(self) -> None:
        """Go back to the prior for another pass. The estimates and their step sizes go on."""
        self.flush()
        self.carry, self.position = self.step.restarted(self.carry, self.position)
        self.opening = diffuse.opening(self.step, self.runs, self.engines)

    def settle(self) -> None:
        """End the run, and leave its answers in the model."""
        self.flush()
        self.step.store(self.carry, as_answer=True)

    def wants_another_pass(self, rows: Rows, passes: int) -> bool:
        """Tell whether to go over the whole record again, after so many passes. One over a short record is too few."""
        return self.step.m_step is not None and (passes + 0.5) * len(rows) < self.longest_replayed

    @property
    def longest_replayed(self) -> float:
        """The number of rows beyond which one pass is enough, so that they need not be kept."""
        if not self.step.filter.is_local:
            return ENOUGH_UPDATES
        # The local filter pools its few parameters over all columns, so there a row is worth many.
        model, rows = self.model, ENOUGH_UPDATES * min(1, 100 / self.model.R.size)
        of_fields = min(max(FIELD_VALUES / model.R.size, FIELD_CYCLES[0]), FIELD_CYCLES[1]) if model.grid else 0
        has_short_memory = model.is_linear and model.R.size >= model.size
        return of_fields if of_fields and has_short_memory else max(rows, of_fields)

    def state_dict(self) -> dict[str, Any]:
        estimates = self.carry.estimates
        carry = self.carry._asdict() | {"estimates": estimates and estimates._asdict()}
        if self.keeps_model and self.step.e_step and self.step.e_step.is_local:
            carry["window"] = local_window.compacted(self.step.filter, self.carry.window)
        own: dict[str, Any] = {"carry": carry, "position": self.position._asdict(), "information": self.information}
        own |= {"diffuse": self.opening.sums} if self.opening else {}
        return {"model": dict(self.model.state_dict())} | pack(own)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.model.load_state_dict(saved["model"])
        carry = unpack(saved["carry"])
        if self.step.e_step and self.step.e_step.is_local:
            carry["window"] = local_window.expanded(self.step.filter, carry["window"])
        self.carry = Carry(carry["filter"], carry["window"], carry["estimates"] and Estimates(**carry["estimates"]))
        self.position = Position(**saved["position"])
        self.information = unpack(saved.get("information"))
        if self.opening is not None:
            self.opening.sums = unpack(saved.get("diffuse"))
