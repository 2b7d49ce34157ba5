"""From rows as they arrive to an estimate: the online pass, and whatever the method adds to it.

Mathematics: "The answer".
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._status import FilterError
from torch_oem._user_code import with_own_weights
from torch_oem.components.enlarged import Enlarged
from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import EStep, LaggedSmoother
from torch_oem.engines.base import Engine
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting import augmentation, autocorrelations, local_errors, localizing, refit, scales, standard_errors
from torch_oem.fitting.estimate import Estimate, Event
from torch_oem.fitting.first_guess import (
    guess_from_data,
    opening_of_records,
    require_separate_members,
    start_low,
    variance_floors,
    widen_prior,
)
from torch_oem.fitting.nonlinear_observation import require_usable_observation
from torch_oem.fitting.options import FitOptions
from torch_oem.fitting.procedures import Procedure, procedure_for
from torch_oem.fitting.rounding import require_digits_throughout
from torch_oem.fitting.single_pass import Pass
from torch_oem.model import StateSpaceModel
from torch_oem.passes.coefficients import CoefficientLoop
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import History
from torch_oem.step import OnlineStep


class Plan(NamedTuple):
    """How to estimate: the options, and the parts that training and distributed fits replace."""

    options: FitOptions
    build_loop: Callable[[OnlineStep, int, torch.Size, EngineChoice], Loop] = Loop
    build_procedure: Callable[[Loop, FitOptions, dict[str, Tensor]], Procedure] = procedure_for
    learned: Mapping[str, Tensor] = MappingProxyType({})  # a linear model's parameters, for the exact methods to learn


class Estimation:
    """One fit in progress. Give it rows with `take`, then run `close_opening` and `finish`. All three yield events.

    It fits a copy of the model. The first guesses come from the first rows, called the opening. Until those have all
    arrived, the pass starts again whenever their number has doubled. So each row is filtered as soon as it arrives,
    and the result is still that of the whole record given at once.
    """

    estimate: Estimate  # set by `finish`
    # The first rows set the rest.
    online: Pass
    procedure: Procedure
    floors: dict[str, Tensor]  # the smallest variances allowed in each estimated covariance
    first_row: Rows  # of each record
    first_cycle: Rows  # of each run, which is the same unless records follow one another in a run

    _stored = ("cycles", "held", "floors", "first_row", "first_cycle", "guess_is_final")

    def __init__(self, model: StateSpaceModel, plan: Plan) -> None:
        self.original, self.plan = model, plan
        self._asked = plan.options.for_enlarged(model) if plan.options.enlarges(model) else plan.options
        # A trial on the opening may yet choose another filter.
        self.options, self._needs_no_taper = self._asked, False
        self.engines = EngineChoice(plan.options.engine, plan.options.compile)
        self.cycles = 0
        self.held: list[Rows] = []  # every row so far, for as long as they may be needed again
        self.guess_is_final = False
        self._rows_guessed_from, self._rows_examined = 0, 0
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
        if self.plan.options.has_autocorrelated_R(self.original):
            augmentation.require_time_between_values(rows)
        if not self.guess_is_final:
            yield from self._extend_opening(rows)
        for chunk, trace in self.online.run(rows) if self.procedure.runs_online else [(rows, None)]:
            self.cycles += len(chunk)
            self.held.append(chunk)
            if self.guess_is_final and self.cycles > self.procedure.rows_needed:
                self.held = []
            yield Event("online", self.cycles, chunk, trace, scalars=self.procedure.scalars() if trace else None)
            del trace  # before the next is made

    def close_opening(self) -> Iterator[Event]:
        """At the end of a short record, make sure that the first guesses come from all of it."""
        if not self.cycles:
            raise ValueError("there are no rows to fit")
        if not self.guess_is_final:
            opening = Rows.join(self.held)
            if scales.opening_length(opening) != self._rows_guessed_from:
                yield from self._start_again(opening)

    def finish(self) -> Iterator[Event]:
        """Complete the method, and set `estimate`. No more rows can be taken after it."""
        loop, last, procedure = self.loop, self.online, self.procedure
        seen = [last.summary.counts] if last.summary else (piece.y.isfinite() for piece in self.held)
        if self.options.names and not any(part.any() for part in seen):
            raise ValueError("every value is missing, so there is nothing to estimate from")
        engine, e_step = loop.engine, loop.step.e_step
        # A checkpoint of the first release may hold fewer rows than the procedure needs.
        is_held = sum(map(len, self.held)) == self.cycles <= procedure.rows_needed
        rows = Rows.join(self.held) if is_held else None
        yield from procedure.finish(rows, self.floors)

        if rows is not None and self._may_need_autocorrelated_R():
            better = yield from refit.with_autocorrelated_R(loop, rows, self.options, self._refitted)
            if better is not None:
                self.estimate = better
                return
        polished = None
        if rows is not None and self.plan.options.autocorrelated and procedure.name != "refined":
            polished = yield from autocorrelations.polish(loop, rows, self.plan.options.names)
            procedure.needs_last_pass = True
        if rows is not None and procedure.needs_last_pass:
            # The standard errors are sampled from a lagged E-step's window.
            window = LaggedSmoother(loop.step.filter) if e_step and e_step.is_lagged else None
            last = Pass(loop.with_fixed_noise(self.options.seed, window), self.options.names)
            yield from (Event("final", self.cycles, chunk, trace) for chunk, trace in last.run(rows))
            if not procedure.runs_online:
                engine = last.loop.engine
        self.estimate = self._estimate_from(last, engine, e_step)
        if isinstance(self.model, Enlarged):
            own = augmentation.own_estimate(self.estimate, self.model, self.plan.options)
            self.estimate = autocorrelations.with_errors(own, polished)

    def state_dict(self) -> dict[str, Any]:
        # A slice would be stored with the whole tensor that it is cut from.
        self.held = [Rows.join(self.held).map(Tensor.clone)] if self.held else []
        own = {name: getattr(self, name) for name in self._stored}
        own |= {"summary": self.online.summary, "needs_no_taper": self._needs_no_taper}
        return {"loop": self.loop.state_dict(), "procedure": self.procedure.state_dict(), **pack(own)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._needs_no_taper = saved.get("needs_no_taper", False)
        self._begin(*unpack([saved["first_row"], saved["first_cycle"]]))
        if (saved.get("procedure") is None) != (self.procedure.state_dict() is None):
            raise ValueError("cannot resume: only one of the checkpoint and this run trains by gradients or batches")
        self.procedure.load_state_dict(saved.get("procedure"))
        self.loop.load_state_dict(saved["loop"])
        self.online.summary = unpack(saved["summary"])
        for name in self._stored:
            setattr(self, name, unpack(saved[name]))
        # An opening that is still short starts again, unless the procedure has gone beyond the online pass.
        is_kept = self.procedure.is_under_way and self.held
        self._rows_guessed_from = scales.opening_length(self.held[0]) if is_kept else 0

    def _extend_opening(self, rows: Rows) -> Iterator[Event]:
        """Add rows to the opening, and start again from new first guesses if it has doubled or is complete."""
        if rows.record is not None:  # records that follow one another in a run arrive all at once
            self._begin(opening_of_records(rows), rows[:1])
            self.guess_is_final = True
            return
        total = self.cycles + len(rows)
        # A long wait for a constant or empty column must not cost a look at every row for each new one.
        if scales.usual_rows(rows.y) < total < 2 * self._rows_examined:
            return
        opening = Rows.join([*self.held, rows]) if self.held else rows
        self.held, self._rows_examined = [opening[: self.cycles]], total
        values, self.guess_is_final = scales.opening(opening.y)
        if len(values) != self._rows_guessed_from and (self.guess_is_final or total >= 2 * self._rows_guessed_from):
            yield from self._start_again(opening)

    def _start_again(self, opening: Rows) -> Iterator[Event]:
        self._begin(opening, opening[:1])
        if self.cycles and self.procedure.runs_online:
            rows = opening[: self.cycles]
            trace = Trace.join([trace for _, trace in self.online.run(rows)])
            yield Event("online", self.cycles, rows, trace, repeats=True)

    def _begin(self, opening: Rows, first_cycle: Rows) -> None:
        """Copy the model, give it first guesses from the opening, and set up the online pass."""
        plan, model = self.plan, self.original._with_own_covariances()
        noise = guess_from_data(model, opening, self._asked.outliers, plan.options.bias)
        if plan.options.enlarges(model):
            model, noise = augmentation.enlarged(model, plan.options, opening, noise)
        if plan.build_procedure is procedure_for:
            from_trial = localizing.needs_no_taper(self._asked, model, opening, noise)
            self._needs_no_taper = self._needs_no_taper if from_trial is None else from_trial
        self.options = options = localizing.unlocalized(self._asked, model) if self._needs_no_taper else self._asked

        started = kernels.clock()
        self.floors = variance_floors(noise, options.names)
        self.first_cycle, self.first_row = first_cycle.map(Tensor.clone), opening[:1].map(Tensor.clone)
        self._rows_guessed_from = scales.opening_length(opening)
        self.procedure = plan.build_procedure(self._build_loop(model, noise), options, _to_learn(model, plan))
        self.procedure.begin(opening)
        loop = self.procedure.loop
        has_errors = loop.step.m_step and not options.track and self.procedure.may_end_online
        self.online = Pass(loop, options.names if has_errors else [])
        loop.prepare(first_cycle)
        require_separate_members(model, loop.state, first_cycle.inputs_at(0))
        self.start_up_seconds += kernels.clock() - started

    def _build_loop(self, model: StateSpaceModel, noise: dict[str, Tensor]) -> Loop:
        """Build the step and its loop, and adapt the first guesses to that step."""
        plan, options = self.plan, self.options
        step = replace(options.step(model, self.floors), joins_records=self.first_cycle.record is not None)
        if step.e_step and step.e_step.is_lagged and options.method != "batch" and "Q" in options.names:
            start_low(model.Q, noise["Q"])
        if plan.learned:  # under wrong parameters, an online pass can drive Q to zero, where they have no gradient left
            step = replace(step, e_step=step.e_step or LaggedSmoother(step.filter), m_step=None)
        elif step.filter.is_exact and model._starts_diffuse and not step.filter.outliers:
            widen_prior(model, noise["state"])
        learns_coefficients = plan.build_loop is Loop and _estimates_anything(plan) and model._autoregressions()
        build_loop = CoefficientLoop if learns_coefficients else plan.build_loop
        return build_loop(step, options.seed, self.first_cycle.runs, self.engines)

    def _estimate_from(self, last: Pass, engine: Engine, e_step: EStep | None) -> Estimate:
        """Check the fitted model, and join it with what the last pass over the record found."""
        procedure, filter, training = self.procedure, self.loop.step.filter, self.procedure.training_report()
        assert last.summary is not None
        for name in self.options.names:
            getattr(self.model, name).has_value = True
        if self.options.names:
            self._require_valid_estimates(last)
        is_local = e_step and e_step.is_local and not training
        errors = local_errors.of_loop(self.loop, self.cycles) if is_local else last.errors()
        online_history = [self.online.summary.history] if self.online.summary else []
        return Estimate(
            model=with_own_weights(self.model),  # or a later fit that trains them would change this result
            options=self.options,
            procedure=procedure.name,
            converged=procedure.converged,
            floors=self.floors,
            summary=last.summary,
            last_analysis=last.loop.state,
            filter=type(filter).__name__,
            history=History.join(online_history + procedure.histories),
            errors=standard_errors.reported(errors, self.model, self.floors, procedure.observed_errors),
            parameter_errors=procedure.parameter_errors,
            aic=procedure.aic,
            engine=engine.name,
            engine_reason=engine.reason,
            e_step=type(e_step) if e_step else EStep,
            members=filter.members,
            choices=filter.choices(last.loop.state),
            training=training,
        )

    def _require_valid_estimates(self, last: Pass) -> None:
        """Refuse estimates that are due to rounding, or to an observation operator that the filter cannot use."""
        assert last.summary is not None
        summary, filter, members = last.summary, last.loop.step.filter, last.loop.state.members
        require_digits_throughout(self.model, summary)
        if members is not None and (filter.linearizes or filter.is_local):
            require_usable_observation(self.model, summary.last_trace, members, self.first_cycle.inputs_at(0))

    def _may_need_autocorrelated_R(self) -> bool:
        """Return whether this is a default fit of a nonlinear model whose R has collapsed."""
        model, summary, options = self.model, self.online.summary, self.plan.options
        is_default = self.plan == Plan(options) and options.resolved_method == "auto" and not callable(options.filter)
        if not is_default or summary is None or "R" not in options.names:
            return False
        if model.is_linear or options.enlarges(self.original) or not model._has_constant_noise:
            return False
        return refit.R_has_collapsed(model, summary.last_trace)

    def _refitted(self, rows: Rows, name: str) -> Generator[Event, None, refit.Refit | None]:
        """Fit the whole record again with an autocorrelated "Q" or "R". Return None if the model cannot have one."""
        other = Estimation(self.original, Plan(replace(self.plan.options, autocorrelated=name)))
        last_pass = []
        try:
            for event in other._fit_with_last_pass(rows):
                if event.stage == "final":
                    last_pass.append(event)
                yield Event("refit", self.cycles)
        except (FilterError, ValueError):
            return None
        return refit.Refit(other.estimate, last_pass)

    def _fit_with_last_pass(self, rows: Rows) -> Iterator[Event]:
        yield from self.take(rows)
        yield from self.close_opening()
        self.procedure.needs_last_pass = True
        yield from self.finish()


def _estimates_anything(plan: Plan) -> bool:
    return bool(plan.options.names or plan.options.autocorrelated)


def _to_learn(model: StateSpaceModel, plan: Plan) -> dict[str, Tensor]:
    """Return what the exact search would learn, by name: what the plan asks for, and the model's own parameters."""
    learned = dict(plan.learned)
    for name in model._own_parameters if _estimates_anything(plan) else ():
        parameter = model.get_parameter(name)
        if not any(parameter is asked for asked in plan.learned.values()):
            learned[name] = parameter
    return learned
