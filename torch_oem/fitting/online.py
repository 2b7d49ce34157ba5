"""From rows as they arrive to an estimate: the online pass, and whatever the method adds to it."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem._status import FilterError
from torch_oem._user_code import with_own_weights
from torch_oem.components.enlarged import Enlarged
from torch_oem.data import lanes
from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import EStep, LaggedSmoother
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting import (
    autocorrelations,
    lasting,
    local_errors,
    localizing,
    scales,
    second_thoughts,
    standard_errors,
)
from torch_oem.fitting.curvature import require_usable_observation
from torch_oem.fitting.estimate import Estimate, Event
from torch_oem.fitting.first_guess import (
    guess_from_data,
    require_separate_members,
    start_low,
    variance_floors,
    widen_prior,
)
from torch_oem.fitting.gathering import Pass
from torch_oem.fitting.options import FitOptions
from torch_oem.fitting.precision import require_digits_throughout
from torch_oem.fitting.procedures import Procedure, procedure_for
from torch_oem.model import StateSpaceModel
from torch_oem.passes.coefficients import CoefficientLoop
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import History
from torch_oem.step import OnlineStep


class Plan(NamedTuple):
    """How to estimate."""

    options: FitOptions
    build_loop: Callable[[OnlineStep, int, torch.Size, EngineChoice], Loop] = Loop
    build_procedure: Callable[[Loop, FitOptions, dict[str, Tensor]], Procedure] = procedure_for
    learned: Mapping[str, Tensor] = MappingProxyType({})  # what the exact methods learn of a linear model, in place


class Estimation:
    """Give it rows with `take`, then run `close_opening` and `finish`. All yield events. The model stays as it is.

    First guesses come from the opening rows. Until those are all there, the pass starts again whenever the rows have
    doubled, so every row is handled at once and the outcome is still that of the whole record given together.
    """

    estimate: Estimate  # set by `finish`
    # The rest are set by the first rows.
    online: Pass
    procedure: Procedure
    floors: dict[str, Tensor]
    first_row: Rows  # of each record
    first_cycle: Rows  # of each run, which is the same unless records follow one another in a run

    _stored = ("cycles", "held", "floors", "first_row", "first_cycle", "guess_is_final")

    def __init__(self, model: StateSpaceModel, plan: Plan) -> None:
        self.original, self.plan = model, plan
        self.asked = plan.options.for_enlarged(model) if plan.options.enlarges(model) else plan.options
        self.options, self.needs_no_taper = self.asked, False  # until a trial on the opening rows has chosen the filter
        self.engines = EngineChoice(plan.options.engine, plan.options.compile)
        self.cycles = 0
        self.held: list[Rows] = []  # every row so far, for as long as they may be needed again
        self.guessed_from, self.examined, self.guess_is_final = 0, 0, False  # the first two count rows
        self.start_up_seconds = 0.0

    @property
    def loop(self) -> Loop:
        return self.online.loop

    @property
    def model(self) -> StateSpaceModel:
        """The copy that is being fitted."""
        return self.loop.model

    def take(self, rows: Rows) -> Iterator[Event]:
        """Run the online pass over the next rows."""
        total = self.cycles + len(rows)
        if self.plan.options.R_lasts(self.original):
            lasting.require_time_between_values(rows)
        if rows.record is not None and not self.guess_is_final:  # such records come all at once
            records = int(rows.record.max()) + 1
            self._begin(lanes.openings(rows, scales.usual_rows(rows.y[:1, :1].expand(1, records, -1))), rows[:1])
            self.guess_is_final = True
        # A long wait for a flat or empty column must not cost a look at every row for each new one.
        if not self.guess_is_final and (total <= scales.usual_rows(rows.y) or total >= 2 * self.examined):
            opening = Rows.join([*self.held, rows])
            self.held, self.examined = [opening[: self.cycles]], total
            values, self.guess_is_final = scales.opening(opening.y)
            if len(values) != self.guessed_from and (self.guess_is_final or total >= 2 * self.guessed_from):
                yield from self._start_again(opening)
        for chunk, trace in self.online.run(rows) if self.procedure.runs_online else [(rows, None)]:
            self.cycles += len(chunk)
            self.held.append(chunk)
            if self.guess_is_final and self.cycles > self.procedure.rows_needed:
                self.held = []
            yield Event("online", self.cycles, chunk, trace, scalars=self.procedure.scalars() if trace else None)

    def close_opening(self) -> Iterator[Event]:
        """At the end of a short record, make sure that the first guesses drew on all of it."""
        if not self.cycles:
            raise ValueError("there are no rows to fit")
        if not self.guess_is_final:
            opening = Rows.join(self.held)
            if len(scales.opening(opening.y)[0]) != self.guessed_from:
                yield from self._start_again(opening)

    def finish(self) -> Iterator[Event]:
        """Complete the method, and set `estimate`. No more rows can be taken after it."""
        loop, last, procedure, names = self.loop, self.online, self.procedure, self.options.names
        seen = [last.summary.counts] if last.summary else (piece.y.isfinite() for piece in self.held)
        if names and not any(part.any() for part in seen):
            raise ValueError("every value is missing, so there is nothing to estimate from")
        histories, engine, e_step = [last.summary.history] if last.summary else [], loop.engine, loop.step.e_step
        # An earlier release kept fewer rows in its checkpoints.
        is_held = sum(map(len, self.held)) == self.cycles <= procedure.rows_needed
        rows = Rows.join(self.held) if is_held else None
        yield from procedure.finish(rows, self.floors)
        if rows is not None and self._doubts_white_noise() and (yield from self._with_lasting_error(rows)):
            return
        findings = None
        if rows is not None and self.plan.options.autocorrelated and procedure.name != "refined":
            findings = yield from autocorrelations.finished(loop, rows, self.plan.options.names)
            procedure.needs_last_pass = True
        if rows is not None and procedure.needs_last_pass:
            window = LaggedSmoother(loop.step.filter) if e_step and e_step.is_lagged else None
            step = OnlineStep(loop.step.filter, window, joins_records=loop.step.joins_records)
            last = Pass(Loop(step, self.options.seed, loop.runs, self.engines), names)
            yield from (Event("final", self.cycles, chunk, trace) for chunk, trace in last.run(rows))
            engine = engine if procedure.runs_online else last.loop.engine
        for name in names:
            getattr(self.model, name).has_value = True
        assert last.summary is not None
        if names:
            self._require_sound(last)
        is_scored = e_step and e_step.is_local and not procedure.facts()
        errors = local_errors.of_loop(loop, self.cycles) if is_scored else last.errors()
        self.estimate = Estimate(
            model=with_own_weights(self.model),  # or a later fit that learns would change this one's result
            options=self.options,
            procedure=procedure.name,
            converged=procedure.converged,
            floors=self.floors,
            summary=last.summary,
            last_analysis=last.loop.state,
            filter=type(loop.step.filter).__name__,
            history=History.join(histories + procedure.histories),
            errors=standard_errors.reported(errors, self.model, self.floors, procedure.observed_errors),
            parameter_errors=procedure.parameter_errors,
            aic=procedure.aic,
            engine=engine.name,
            engine_reason=engine.reason,
            e_step=type(e_step) if e_step else EStep,
            members=loop.step.filter.members,
            choices=last.loop.step.filter.choices(last.loop.state),
            training=procedure.facts(),
        )
        if isinstance(self.model, Enlarged):
            own = lasting.own_estimate(self.estimate, self.model, self.plan.options)
            self.estimate = autocorrelations.with_findings(own, findings)

    def _doubts_white_noise(self) -> bool:
        model, summary, options = self.model, self.online.summary, self.plan.options
        is_automatic = options.resolved_method == "auto" and self.plan == Plan(options) and "R" in options.names
        if not (is_automatic and summary and model._has_constant_noise) or callable(options.filter):
            return False
        return not (model.is_linear or isinstance(model, Enlarged)) and second_thoughts.has_collapsed(
            model, summary.last_trace
        )

    def _with_lasting_error(self, rows: Rows) -> Generator[Event, None, bool]:
        """Fit again with an autocorrelated R. If that is clearly likelier, make it the estimate, and say so."""
        step = OnlineStep(self.loop.step.filter, joins_records=self.loop.step.joins_records)
        frozen = Loop(step, self.options.seed, self.loop.runs, self.engines)
        white = sum(float(trace.log_likelihood.sum()) for _, trace in frozen.run(rows))
        score, estimate, last_pass = yield from self._refitted(rows, "R")
        if estimate is None or not score > white + second_thoughts.LEAST_GAIN:
            return False
        # Precise instruments on an imperfect model look alike. There the small R is right, and a warning says the rest.
        if "Q" in self.options.names and (yield from self._refitted(rows, "Q"))[0] > score:
            return False
        self.estimate = estimate
        second_thoughts.tell(estimate.model, score - white)
        yield from last_pass
        return True

    def _refitted(self, rows: Rows, name: str) -> Generator[Event, None, tuple[float, Estimate | None, list[Event]]]:
        """Return the log-likelihood, the estimate and the last pass of a fit in which this error is autocorrelated."""
        other, last_pass = Estimation(self.original, Plan(replace(self.plan.options, autocorrelated=name))), []
        try:
            for event in other._all_of(rows):
                last_pass += [event] * (event.stage == "final")
                yield Event("refit", self.cycles)
        except (FilterError, ValueError):  # this model cannot take such an error
            return -torch.inf, None, []
        return float(other.estimate.summary.log_likelihood.sum()), other.estimate, last_pass

    def _all_of(self, rows: Rows) -> Iterator[Event]:
        """Fit a whole record, and end with a pass under the answer."""
        yield from self.take(rows)
        yield from self.close_opening()
        self.procedure.needs_last_pass = True
        yield from self.finish()

    def _require_sound(self, last: Pass) -> None:
        """Refuse estimates that are due to rounding, or to an observation operator that the filter cannot use."""
        assert last.summary is not None
        summary, filter, members = last.summary, last.loop.step.filter, last.loop.state.members
        require_digits_throughout(self.model, summary)
        if members is not None and (filter.linearizes or filter.is_local):
            require_usable_observation(self.model, summary.last_trace, members, self.first_cycle.arguments(0)[2])

    def state_dict(self) -> dict[str, Any]:
        # A slice would be stored with the whole tensor that it is cut from.
        self.held = [Rows.join(self.held).map(Tensor.clone)] if self.held else []
        own = {name: getattr(self, name) for name in self._stored}
        gathered = {"summary": self.online.summary, "needs_no_taper": self.needs_no_taper}
        return {"loop": self.loop.state_dict(), "procedure": self.procedure.state_dict(), **pack(own | gathered)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.needs_no_taper = saved.get("needs_no_taper", False)
        self._begin(*unpack([saved["first_row"], saved["first_cycle"]]))
        if (saved.get("procedure") is None) != (self.procedure.state_dict() is None):
            raise ValueError("cannot resume: only one of the checkpoint and this run trains by gradients or batches")
        self.procedure.load_state_dict(saved.get("procedure"))
        self.loop.load_state_dict(saved["loop"])
        self.online.summary = unpack(saved["summary"])
        for name in self._stored:
            setattr(self, name, unpack(saved[name]))
        # An opening that is still short starts again.
        is_kept = self.procedure.is_under_way and self.held
        self.guessed_from = len(scales.opening(self.held[0].y)[0]) if is_kept else 0

    def _start_again(self, opening: Rows) -> Iterator[Event]:
        self._begin(opening, opening[:1])
        if self.cycles and self.procedure.runs_online:
            rows = opening[: self.cycles]
            yield Event("online", self.cycles, rows, Trace.join([trace for _, trace in self.online.run(rows)]), True)

    def _begin(self, opening: Rows, first_cycle: Rows) -> None:
        plan, options, model = self.plan, self.asked, self.original._with_own_covariances()
        noise = guess_from_data(model, opening, options.outliers, plan.options.bias)
        if plan.options.enlarges(model):
            model, noise = lasting.enlarged(model, plan.options, opening, noise)
        if (
            plan.build_procedure is procedure_for
            and (found := localizing.needs_no_taper(options, model, opening, noise)) is not None
        ):
            self.needs_no_taper = found
        self.options = options = localizing.unlocalized(options, model) if self.needs_no_taper else options
        started = time.perf_counter()
        self.floors = variance_floors(noise, options.names)
        step = replace(options.step(model, self.floors), joins_records=first_cycle.record is not None)
        if step.e_step and step.e_step.is_lagged and options.method != "batch" and "Q" in options.names:
            start_low(model.Q, noise["Q"])
        if plan.learned:  # under wrong parameters, an online pass can drive Q to zero, where they have no gradient left
            step = replace(step, e_step=step.e_step or LaggedSmoother(step.filter), m_step=None)
        elif step.filter.is_exact and model._starts_diffuse and not step.filter.outliers:
            widen_prior(model, noise["state"])
        has_coefficients = plan.build_loop is Loop and (options.names or plan.options.autocorrelated)
        build_loop = CoefficientLoop if has_coefficients and model._autoregressions() else plan.build_loop
        loop = build_loop(step, options.seed, first_cycle.y.shape[1:-1], self.engines)
        self.first_cycle = first_cycle.map(Tensor.clone)
        self.first_row, self.guessed_from = opening[:1].map(Tensor.clone), len(scales.opening(opening.y)[0])
        self.procedure = plan.build_procedure(loop, options, _to_learn(model, plan))
        loop = self.procedure.loop
        has_errors = loop.step.m_step and not options.track and self.procedure.may_end_online
        self.online = Pass(loop, options.names if has_errors else [])
        loop.prepare(first_cycle)
        require_separate_members(model, loop.state, first_cycle.arguments(0)[2])
        self.start_up_seconds += time.perf_counter() - started


def _to_learn(model: StateSpaceModel, plan: Plan) -> dict[str, Tensor]:
    """Return what the exact search would learn: what the plan asks for, and the model's own parameters."""
    names = model._own_parameters if plan.options.names or plan.options.autocorrelated else ()
    own = {name: model.get_parameter(name) for name in names}
    return {**plan.learned} | {
        name: item for name, item in own.items() if id(item) not in map(id, plan.learned.values())
    }
