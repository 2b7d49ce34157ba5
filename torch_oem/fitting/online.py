"""From rows as they arrive to an estimate: the online pass, and whatever the method adds to it."""

import copy
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem._status import FilterWarning
from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import pack, unpack
from torch_oem.e_steps import LaggedSmoother
from torch_oem.filters import KalmanFilter
from torch_oem.fitting import standard_errors as errors
from torch_oem.fitting.estimate import Estimate, Event
from torch_oem.fitting.first_guess import guess_from_data, opening_length, require_separate_members, start_low
from torch_oem.fitting.passes import Pass
from torch_oem.likelihood.batch import batch_em
from torch_oem.likelihood.refine import Objective, is_searchable, refine
from torch_oem.model import StateSpaceModel
from torch_oem.optim.online_em import RELATIVE_FLOOR
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import History

# The observed information takes one pass per parameter. Past about a second of them, the expected one is used.
MOST_CURVATURE_OPERATIONS = 3e8


class Plan(NamedTuple):
    """How to estimate."""

    build_loop: Callable[[StateSpaceModel, torch.Size], Loop]  # for a model with its first guesses, and the runs
    names: list[str]  # of the covariances to estimate
    method: str  # "auto", "online" or "batch"
    iterations: int | None = None
    batch_e_step: Any = None
    outliers: float | None = None
    refined: tuple[str, ...] = ()  # those of a linear model's "matrix" and "offset" that are learned too


class Estimation:
    """Give it rows with `take`, then run `close_opening` and `finish`. All yield events. The model stays as it is.

    First guesses come from the opening rows. Until those are all there, the pass starts again whenever the rows have
    doubled, so every row is handled at once and the outcome is still that of the whole record given together.
    """

    estimate: Estimate  # set by `finish`
    # The rest are set by the first rows.
    online: Pass
    floors: dict[str, Tensor]
    first_row: Rows
    seed: int

    _stored = ("cycles", "held", "floors", "first_row", "guess_is_final")

    def __init__(self, model: StateSpaceModel, plan: Plan) -> None:
        self.original, self.plan = model, plan
        self.cycles = 0
        self.held: list[Rows] = []  # every row so far, for as long as they may be needed again
        self.guessed_from, self.guess_is_final = 0, False
        self.start_up_seconds = 0.0
        self._paths: list[History] = []

    @property
    def loop(self) -> Loop:
        return self.online.loop

    @property
    def model(self) -> StateSpaceModel:
        """The copy that is being fitted."""
        return self.loop.filter.model

    def take(self, rows: Rows) -> Iterator[Event]:
        """Run the online pass over the next rows."""
        if not self.guess_is_final:
            opening = Rows.join([*self.held, rows])
            self.held = [opening[: self.cycles]]
            self.guess_is_final = opening_length(opening.y) is not None
            if self.guess_is_final or len(opening) >= 2 * self.guessed_from:
                yield from self._start_again(opening)
        for chunk, trace in [(rows, None)] if self.plan.method == "batch" else self.online.run(rows):
            self.cycles += len(chunk)
            self.held.append(chunk)
            if self.guess_is_final and self.cycles > self._longest_held:
                self.held = []
            yield Event("online", self.cycles, chunk, trace)

    def close_opening(self) -> Iterator[Event]:
        """At the end of a short record, make sure that the first guesses drew on all of it."""
        if not self.cycles:
            raise ValueError("there are no rows to fit")
        if not self.guess_is_final and self.guessed_from != self.cycles:
            yield from self._start_again(Rows.join(self.held))

    def finish(self) -> Iterator[Event]:
        """Complete the method, and set `estimate`. No more rows can be taken after it."""
        loop, last, converged, objective = self.loop, self.online, None, None
        rows = Rows.join(self.held) if self.cycles <= self._longest_held else None
        seen = [last.summary.counts] if last.summary else (piece.y.isfinite() for piece in self.held)
        if self.plan.names and not any(part.any() for part in seen):
            raise ValueError("every value is missing, so there is nothing to estimate from")
        if self._could_be_exact and not self.refines:
            message = (
                "The estimate was not refined to the exact maximum, since Q and R have too many parameters for the "
                "search or differ in their runs. Try a diagonal structure, or the method batch."
            )
            warnings.warn(message, FilterWarning, stacklevel=1)
        self._paths = [last.summary.history] if last.summary else []
        if rows is not None and self.plan.method == "batch":
            procedure, converged = "batch", (yield from self._batch(rows))
        elif rows is not None and self.refines:
            procedure, (converged, objective) = "refined", (yield from self._refine(rows))
        elif rows is not None and loop.wants_another_pass(rows, 1):
            procedure = "replayed"
            yield from self._replay(rows)
        else:
            procedure, rows = "filter" if loop.em is None else "tracked" if loop.em.track else "online", None
            loop.settle()
        if rows is not None:
            e_step = LaggedSmoother(loop.filter) if isinstance(loop.e_step, LaggedSmoother) else None
            last = Pass(
                Loop(loop.filter, loop.filter.initial_state(self.seed, rows.y.shape[1:-1]), e_step), self.plan.names
            )
            yield from (Event("final", self.cycles, chunk, trace) for chunk, trace in last.run(rows))
        for name in self.plan.names:
            getattr(self.model, name).has_value = True
        assert last.summary is not None
        self.estimate = Estimate(
            model=self.model,
            procedure=procedure,
            converged=converged,
            floors=self.floors,
            summary=last.summary,
            history=History.join(self._paths),
            errors=errors.reported(last.errors(), self.model, self.floors, objective),
            e_step=type(loop.e_step),
            members=getattr(loop.filter, "members", None),
        )

    @property
    def refines(self) -> bool:
        return self._could_be_exact and is_searchable([getattr(self.model, name) for name in self.plan.names])

    @property
    def _could_be_exact(self) -> bool:
        exact = type(self.loop) is Loop and isinstance(self.loop.filter, KalmanFilter) and self.model.Q.is_constant
        return self.plan.method == "auto" and exact and bool(self.plan.names or self.plan.refined)

    def state_dict(self) -> dict[str, Any]:
        # A slice would be stored with the whole tensor that it is cut from.
        self.held = [Rows.join(self.held).map(Tensor.clone)] if self.held else []
        own = {name: getattr(self, name) for name in self._stored}
        gathered = {"summary": self.online.summary, "information": self.online.information}
        return {"loop": self.loop.state_dict(), **pack(own | gathered)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._begin(unpack(saved["first_row"]))
        self.loop.load_state_dict(saved["loop"])
        self.online.summary, self.online.information = unpack([saved["summary"], saved["information"]])
        self.guessed_from = 0  # so that an opening that is still short starts again
        for name in self._stored:
            setattr(self, name, unpack(saved[name]))

    @property
    def _longest_held(self) -> float:
        if self.plan.method == "batch" or self.refines:
            return float("inf")
        return 0 if self.plan.method == "online" else self.loop.longest_replayed

    def _start_again(self, opening: Rows) -> Iterator[Event]:
        self._begin(opening)
        if self.cycles and self.plan.method != "batch":
            rows = opening[: self.cycles]
            yield Event("online", self.cycles, rows, Trace.join([trace for _, trace in self.online.run(rows)]), True)

    def _begin(self, opening: Rows) -> None:
        plan, model = self.plan, self.original._with_own_covariances()
        scales = guess_from_data(model, opening, plan.outliers)
        started = time.perf_counter()
        loop = plan.build_loop(model, opening.y.shape[1:-1])
        if isinstance(loop.e_step, LaggedSmoother) and plan.method != "batch" and "Q" in plan.names:
            start_low(model.Q, scales["Q"])
        # Single precision cannot resolve as small a share of the data's scale.
        share = max(RELATIVE_FLOOR, 1e4 * torch.finfo(opening.y.dtype).eps ** 2)
        self.floors = {name: share * scales[name] for name in plan.names}
        if loop.em:
            for name, floor in self.floors.items():
                loop.em._set_floor(getattr(model, name), floor)
        self.first_row, self.guessed_from, self.seed = opening[:1].map(Tensor.clone), len(opening), loop.state.seed
        self.online = Pass(loop, [])
        if loop.em and not loop.em.track and not self.refines:
            self.online.names = plan.names
        loop.load_kernels(opening)
        require_separate_members(model, loop.state, opening.arguments(0)[2])
        self.start_up_seconds += time.perf_counter() - started

    def _batch(self, rows: Rows) -> Generator[Event, None, bool]:
        loop, plan, cycles, converged = self.loop, self.plan, 0, False
        for progress in batch_em(
            loop.filter, rows, self.floors, plan.iterations, self.seed, plan.batch_e_step, plan.refined
        ):
            cycles, converged = cycles + len(rows), progress[1]
            self._paths.append(_snapshot(self.model, cycles, loop.state.mean.shape[:-1]))
            yield Event("batch", cycles, log_likelihood=progress[0])
        return converged

    def _replay(self, rows: Rows) -> Iterator[Event]:
        loop, passes = self.loop, 1
        while passes == 1 or loop.wants_another_pass(rows, passes):
            loop.restart()
            replay = Pass(loop, [])
            for chunk, trace in replay.run(rows):
                yield Event("replay", passes * len(rows) + loop.state.index, chunk, trace)
            assert replay.summary is not None
            self._paths.append(replace(replay.summary.history, cycle=replay.summary.history.cycle + passes * len(rows)))
            passes += 1
        loop.settle()

    def _refine(self, rows: Rows) -> Generator[Event, None, tuple[bool, Objective | None]]:
        """Search in double precision, without the values that the fitted filter discounts."""
        self.loop.settle()
        filter, converged = self.loop.filter, False
        if filter.outliers is not None:
            checking = Loop(filter, filter.initial_state(0, rows.y.shape[1:-1]))
            discounted = Trace.join([trace for _, trace in checking.run(rows)]).discounted
            assert discounted is not None
            rows = replace(rows, y=rows.y.masked_fill(discounted, torch.nan))
        model = self.model._with_own_covariances() if rows.y.dtype == torch.float64 else copy.deepcopy(self.model)
        rows = rows.map(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor)
        floors = {name: floor.double() for name, floor in self.floors.items()}
        objective = Objective(KalmanFilter(model.double()), rows, floors, self.plan.refined)
        for progress in refine(objective):
            converged = progress.converged
            yield Event("refine", self.cycles, log_likelihood=progress.log_likelihood)
        self.model.load_state_dict(model.state_dict())
        cost = objective.position().shape[-1] * len(rows) * (max(model.size, model.R.size) ** 3 + 200)
        return converged, objective if cost <= MOST_CURVATURE_OPERATIONS else None


def _snapshot(model: StateSpaceModel, cycle: int, runs: torch.Size) -> History:
    Q, R = (covariance.variances.detach().expand(1, *runs, -1).clone() for covariance in (model.Q, model.R))
    return History(cycle=torch.tensor([cycle]), Q_variances=Q, R_variances=R, squared_error=Q[..., 0].double() * 0)
