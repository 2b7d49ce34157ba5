"""The loop that runs a step over rows: it holds the carry, and has an engine advance it chunk by chunk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from torch_oem._status import FilterError, raise_on_failure
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Cycle, State
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import EStep, local_window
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


def filtered(filter: Filter, state: State, rows: Rows) -> Iterator[Cycle]:
    """Call a filter on each row and yield its cycle, with gradients. At the end, raise if any cycle failed."""
    first, statuses = state.index + 1, []
    for y, dt, inputs in rows.each():
        cycle = filter(state, y, dt, **inputs)
        yield cycle
        state = cycle.analysis
        statuses.append(cycle.status)
    raise_on_failure(torch.stack(statuses), first)


class Loop:
    """Runs a step over rows, in chunks. Between chunks, the step's model holds the latest estimates.

    Args:
        step: the filter, with an E-step and an M-step if anything is estimated.
        seed: decides every random draw.
        runs: the shape of the batch of filters.
        engines: chooses the engine. By default it is the fastest that supports the step.
    """

    keeps_model = True  # whether only this loop's own steps change the model and the runs
    diffuse_start: diffuse.Opening | None = None  # runs the cycles for as long as it has an effect
    information: Information | None = None  # the Fisher information of Q and R, as of the last sample
    with_errors: tuple[str, ...] = ()  # the covariances whose information is sampled even if the M-step needs none

    @torch.no_grad()
    def __init__(self, step: OnlineStep, seed: int, runs: torch.Size, engines: EngineChoice | None = None) -> None:
        self.step, self.engines = step, engines or EngineChoice()
        self.carry, self.position = step.init(seed, runs)
        self.choose_engine()
        self.diffuse_start = diffuse.opening(step, self.runs, self.engines)

    @staticmethod
    def over(rows: Rows, step: OnlineStep, seed: int = 0, engines: EngineChoice | None = None) -> "Loop":
        """Return a loop for rows like these: with their runs, and restarting at each record if they join several."""
        return Loop(replace(step, joins_records=rows.record is not None), seed, rows.runs, engines)

    @property
    def model(self) -> StateSpaceModel:
        return self.step.model

    @property
    def state(self) -> State:
        return self.step.state(
            self.diffuse_start.joined(self.carry) if self.diffuse_start else self.carry, self.position
        )

    @property
    def runs(self) -> torch.Size:
        return self.carry.filter["mean"].shape[:-1]

    def choose_engine(self) -> None:
        """Build the engine. This is needed again whenever something changes that an engine may have built in."""
        self.engine = self.engines.engine(self.step, self.runs)

    def with_fixed_noise(self, seed: int, e_step: EStep | None = None) -> "Loop":
        """Return a loop that runs the same filter from the prior, with the model's Q and R held as they are."""
        step = OnlineStep(self.step.filter, e_step, joins_records=self.step.joins_records)
        return Loop(step, seed, self.runs, self.engines)

    def follow_angles(self, angles: dict[int, tuple[float, float]]) -> None:
        """Update the columns that are angles, each with its range. A stream may reveal one after the loop began."""
        if angles != self.model.angles:
            for model in (part for part in self.model.modules() if isinstance(part, StateSpaceModel)):
                model.angles = angles
            if self.engine.name != "eager":  # which builds nothing in, and may be sharing the work among processes
                self.choose_engine()

    def recent(self) -> Recent | None:
        """Return the latest cycles' linear models, if the E-step keeps any."""
        return self.step.pure_e_step.recent(self.carry.window, self.position)

    @torch.no_grad()
    def prepare(self, rows: Rows) -> None:
        """Compile what rows like these will need, so that timings can leave it out."""
        self.engine.prepare(self.carry, rows, self.position)

    def run(self, rows: Rows) -> Iterator[tuple[Rows, Trace]]:
        """Advance over the rows, and yield each chunk with its trace. How the rows are split changes nothing.

        When a `FilterError` is raised, every row before the failed one has been filtered and yielded.
        """
        usual = self.engine.for_fixed_model() if self.keeps_model else self.engine
        engine, most = usual, len(rows)
        while len(rows):
            if self.step.e_step:
                most = min(most, next_milestone(self.position.seen) - self.position.seen)
            with torch.no_grad():
                chunk = rows[: min(most, (self.diffuse_start or engine).length(self.carry, rows[:most], self.position))]
            try:
                with engine.threads(self.carry, chunk):
                    trace = self.advance(chunk, engine)
            except FilterError as error:
                most = min(error.cycle - self.position.done, len(chunk)) - 1  # the rows before the failed one
                if most < 1 and engine.name == "eager":
                    raise
                if most < 1:
                    # The eager engine recovers where a fast one cannot, as when members leave the model's domain.
                    engine, most = EagerEngine(self.step), 1
                continue
            # The cycles that a chunk runs beyond a failure are wasted, so after one, chunks grow back gradually.
            most = min(len(rows), max(100, 4 * most))
            rows, engine = rows[len(chunk) :], usual
            yield chunk, trace
            del trace  # or that of a large batch would still take memory while the next is made

    @torch.no_grad()
    def advance(self, rows: Rows, engine: Engine) -> Trace:
        """Run the rows as one chunk, and return its trace. A failure leaves the loop as it was."""
        schedule = self.step.schedule(self.position, len(rows))
        carry, trace = (self.diffuse_start or engine).advance(self.carry, rows, schedule)
        self.carry, self.position = carry, self.step.pure_e_step.after(carry.window, self.position, schedule.releases)
        self.step.store(carry)
        if self.position.seen == next_milestone(schedule.position.seen):
            before, self.information = self.information, self.sampled(is_last=False)
            if self.information and self.information is not before:
                self.carry = self.step.informed(self.carry, self.position, self.information)
        return trace

    def sampled(self, is_last: bool = True) -> Information | None:
        """Return the Fisher information so far, with a new sample from the E-step's present window added to it."""
        m_step = self.step.m_step
        if m_step and joint.applies(m_step.covariances):
            covariances = m_step.covariances
        else:
            covariances = {name: getattr(self.model, name) for name in self.with_errors}
        recent = self.recent() if covariances else None
        # An online estimate gives later cycles more weight, and so must the information of it.
        return sample(self.information, recent, covariances, 2 if m_step else 1, is_last)

    def skip(self, rows: Rows) -> None:
        """Advance over the rows, and keep no trace."""
        for _ in self.run(rows):
            pass

    def trace(self, rows: Rows) -> Trace:
        """Advance over the rows, and return the trace of them all."""
        first, *others = [trace for _, trace in self.run(rows)]
        return Trace.join([first, *others]) if others else first

    @torch.no_grad()
    def flush(self) -> None:
        """Give the M-step the statistics that are still waiting. No more rows can follow."""
        if self.step.m_step and self.position.done:
            self.carry = self.engine.flush(self.carry, self.position)
            self.step.store(self.carry)

    @torch.no_grad()
    def restart(self) -> None:
        """Go back to the prior for another pass. The estimates and their step sizes are kept."""
        self.flush()
        self.carry, self.position = self.step.restarted(self.carry, self.position)
        self.diffuse_start = diffuse.opening(self.step, self.runs, self.engines)

    def settle(self) -> None:
        """End the pass, and write the estimates that `fit` reports into the model."""
        self.flush()
        self.step.store(self.carry, as_answer=True)

    def state_dict(self) -> dict[str, Any]:
        estimates = self.carry.estimates
        carry = self.carry._asdict() | {"estimates": estimates and estimates._asdict()}
        if self.keeps_model and self.step.e_step and self.step.e_step.is_local:
            carry["window"] = local_window.compacted(self.step.filter, self.carry.window)
        own: dict[str, Any] = {"carry": carry, "position": self.position._asdict(), "information": self.information}
        if self.diffuse_start:
            own["diffuse"] = self.diffuse_start.sums
        return {"model": dict(self.model.state_dict())} | pack(own)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.model.load_state_dict(saved["model"])
        carry = unpack(saved["carry"])
        if self.step.e_step and self.step.e_step.is_local:
            carry["window"] = local_window.expanded(self.step.filter, carry["window"])
        self.carry = Carry(carry["filter"], carry["window"], carry["estimates"] and Estimates(**carry["estimates"]))
        self.position = Position(**saved["position"])
        self.information = unpack(saved.get("information"))
        if self.diffuse_start is not None:
            self.diffuse_start.sums = unpack(saved.get("diffuse"))
