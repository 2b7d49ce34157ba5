"""What each method does once the online pass has taken the last row."""

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_oem._linalg import precise, widest
from torch_oem._status import FilterWarning
from torch_oem.data.series import Rows
from torch_oem.data.tree import cast
from torch_oem.filters import KalmanFilter
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.gathering import Pass
from torch_oem.fitting.options import LARGEST_DENSE_STATE, FitOptions
from torch_oem.fitting.standard_errors import Errors, from_curvature
from torch_oem.fitting.turns import on_fixed_turns
from torch_oem.likelihood.batch import batch_em, smoothed_moments
from torch_oem.likelihood.ensemble_smoother import ensemble_moments
from torch_oem.likelihood.objective import Objective, is_searchable
from torch_oem.likelihood.precision import like_rows
from torch_oem.likelihood.refine import Maximum, refine
from torch_oem.likelihood.scoring import score_to_zero
from torch_oem.optim import joint
from torch_oem.passes.loop import Loop
from torch_oem.passes.summary import History

MOST_UNREFINED = 2000  # parameters of a covariance. Online passes alone leave so many correlations far too low
# Up to this many runs times the cube of their size, the CPU's kernel takes a cycle sooner than a GPU can be asked to.
LARGEST_REFINED_ON_CPU = 1e5
# One pass over more rows than this is about as good as the maximum, and memory must not grow for ever.
LONGEST_SCORED = 100_000
T = TypeVar("T")


class Procedure:
    """One online pass, and nothing more. The subclasses go over the rows again, and leave their answer in the model."""

    rows_needed: float = 0  # the longest record that is kept for `finish`
    runs_online = True
    may_end_online = True  # whether the online pass's states and errors might be the ones to report
    is_under_way = False  # whether `finish` goes on from a checkpoint, so that the online pass must not start again
    converged: bool | None = None  # None where only the history can tell
    observed_errors: tuple[Errors, Tensor] | None = None  # of Q and R, from the curvature at a maximum
    aic: Tensor | None = None

    def __init__(self, loop: Loop, options: FitOptions, learned: dict[str, Tensor]) -> None:
        self.loop, self.options, self.learned = loop, options, learned
        m_step = loop.step.m_step
        self.name = "filter" if m_step is None else "tracked" if m_step.track else "online"
        self.histories: list[History] = []  # of the passes or iterations after the first
        self.needs_last_pass = False  # with the reported Q and R
        self.parameter_errors: dict[str, Tensor] = {}

    def finish(self, rows: Rows | None, floors: dict[str, Tensor]) -> Iterator[Event]:
        """Complete the method. `rows` is the whole record, unless that was longer than `rows_needed`."""
        self.loop.settle()
        return iter(())

    def scalars(self) -> dict[str, float] | None:
        """Return what there is to watch beside the filter, by its tags."""
        return None

    def facts(self) -> dict[str, Any] | None:
        """Return what training chose, and how far it went."""
        return None

    def state_dict(self) -> dict[str, Any] | None:
        """Return what a checkpoint needs beside the loop."""
        return None

    def load_state_dict(self, saved: Any) -> None:
        pass


class Replay(Procedure):
    """More online passes over a record that is too short for one, and then Fisher steps on the whole of it."""

    is_too_large_to_refine = False

    @property
    def rows_needed(self) -> float:  # type: ignore[override]
        return LONGEST_SCORED if self._can_score else self.loop.longest_replayed

    @property
    def _can_score(self) -> bool:
        step = self.loop.step
        return bool(step.m_step and step.e_step and step.e_step.is_lagged and joint.applies(step.m_step.covariances))

    def finish(self, rows: Rows | None, floors: dict[str, Tensor]) -> Iterator[Event]:
        if self.is_too_large_to_refine:
            message = (
                "The estimate was not refined to the exact maximum, since Q and R have too many parameters for the "
                "search. Try a diagonal structure, or the method batch."
            )
            warnings.warn(message, FilterWarning, stacklevel=1)
        loop, passes = self.loop, 1
        while rows is not None and loop.wants_another_pass(rows, passes):
            self.name, self.needs_last_pass = "replayed", True
            loop.restart()
            replay = Pass(loop, [])
            for chunk, trace in replay.run(rows):
                yield Event("replay", passes * len(rows) + loop.position.done, chunk, trace)
            assert replay.summary is not None
            self.histories.append(
                replace(replay.summary.history, cycle=replay.summary.history.cycle + passes * len(rows))
            )
            passes += 1
        loop.settle()
        if rows is not None and self._can_score:
            self.name, self.needs_last_pass = "replayed", True
            search = score_to_zero(loop.step.filter, rows, floors, self.options.seed, loop.engines)
            self.converged = yield from _as_events(search, len(rows))


class Batch(Procedure):
    """Classic EM, in place of the online pass."""

    rows_needed, runs_online = math.inf, False

    def finish(self, rows: Rows | None, floors: dict[str, Tensor]) -> Iterator[Event]:
        assert rows is not None
        self.name, self.needs_last_pass, loop, options = "batch", True, self.loop, self.options
        learns = bool(self.learned)
        e_step = (
            ensemble_moments
            if options.e_step == "one-step"
            else functools.partial(smoothed_moments, regress=learns, engines=loop.engines)
        )
        iterations = batch_em(loop.step.filter, rows, floors, options.iterations, options.seed, e_step, learns)
        for count, (log_likelihood, converged) in enumerate(iterations, 1):
            self.converged, cycles = converged, count * len(rows)
            Q, R = (item.variances.detach().expand(1, *loop.runs, -1).clone() for item in (loop.model.Q, loop.model.R))
            nothing = precise(torch.zeros_like(Q[..., 0]))
            self.histories.append(
                History(cycle=torch.tensor([cycles]), Q_variances=Q, R_variances=R, squared_error=nothing)
            )
            yield Event("batch", cycles, log_likelihood=log_likelihood)


class Refine(Procedure):
    """A search for a linear model's exact maximum, in double precision, without the values that are discounted."""

    rows_needed, may_end_online = math.inf, False

    def finish(self, rows: Rows | None, floors: dict[str, Tensor]) -> Iterator[Event]:
        assert rows is not None
        self.name, self.needs_last_pass, loop, fitted = "refined", True, self.loop, self.loop.model
        loop.settle()
        if loop.step.filter.outliers is not None:
            checking = Loop(replace(loop.step, e_step=None, m_step=None), 0, loop.runs, loop.engines)
            discounted = checking.trace(rows).discounted
            assert discounted is not None
            rows = replace(rows, y=rows.y.masked_fill(discounted, torch.nan))
        size, device = max(fitted.size, fitted.R.size), rows.y.device
        # A user's own linear function may hold tensors that cannot be moved.
        is_small = loop.runs.numel() * size**3 <= LARGEST_REFINED_ON_CPU and not fitted._may_differ_by_run
        device = torch.device("cpu") if is_small or widest(device) != torch.float64 else device
        is_in_place = self.learned or (rows.y.device, rows.y.dtype) == (device, torch.float64)
        model, learned = fitted if is_in_place else copy.deepcopy(fitted).to(device).double(), [*self.learned.values()]
        rows, floors = cast((rows, floors), device, torch.float64)
        with like_rows(model, rows, learned) if learned else contextlib.nullcontext():
            yield from self._search(Objective(KalmanFilter(model), rows, floors, learned))
            if model.angles and not self.converged:
                with on_fixed_turns(model, rows) as unwrapped:
                    yield from self._search(Objective(KalmanFilter(model), unwrapped, floors, learned))
        fitted.load_state_dict(model.state_dict())

    def _search(self, objective: Objective) -> Iterator[Event]:
        found: Maximum = yield from _as_events(refine(objective), len(objective.rows))
        self.converged, self.observed_errors = found.has_converged, from_curvature(objective, found.hessian)
        if all(block.covariance.prior_matrix is None for block in objective.noises):
            self.aic = 2 * (objective.count() - found.point.value)
        if objective.parameters and found.hessian:
            errors = objective.parameters.laid_out(found.hessian.errors()[objective.places[-1]])
            each = zip(self.learned.items(), errors, strict=True)
            self.parameter_errors = {name: error.to(tensor.device) for (name, tensor), error in each}


def _as_events(search: Generator[Tensor, None, T], rows: int) -> Generator[Event, None, T]:
    """Tell of each log-likelihood that a search yields, and return its result."""
    try:
        while True:
            yield Event("refine", rows, log_likelihood=next(search))
    except StopIteration as end:
        return end.value


def procedure_for(loop: Loop, options: FitOptions, learned: dict[str, Tensor]) -> Procedure:
    """Return what the method does for this loop. `learned` holds what the exact methods learn of a linear model."""
    method, model = options.resolved_method, loop.model
    covariances = [getattr(model, name) for name in options.names]
    could_be_exact = loop.step.filter.is_exact and model._has_constant_noise and bool(covariances or learned)
    if method == "auto" and could_be_exact:
        is_exact = is_searchable(covariances)
        for name, item in zip(options.names, covariances, strict=True):
            if item._parameter_count > max(MOST_UNREFINED, item.size) and not (
                is_exact and item.size <= LARGEST_DENSE_STATE
            ):
                raise ValueError(
                    f"{name} has {item._parameter_count:,} parameters, too many to find their maximum likelihood. "
                    "Use a diagonal, scalar, stationary or kernel structure, or fewer columns"
                )
        if is_exact:
            return Refine(loop, options, learned)
    if method == "batch" and model._own_parameters:
        raise ValueError("batch EM cannot learn the coefficients of an autoregression; use the method auto or online")
    if method != "auto":
        return (Batch if method == "batch" else Procedure)(loop, options, learned)
    replay = Replay(loop, options, learned)
    replay.is_too_large_to_refine = could_be_exact
    return replay
