"""The step in a compiled CPU kernel."""

import copy
import math
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torch_oem import kernels
from torch_oem._signatures import SD
from torch_oem.data.series import Rows, Trace
from torch_oem.e_steps.lag import Position, window_length
from torch_oem.e_steps.smoothing import smooth
from torch_oem.e_steps.window import Lagged
from torch_oem.engines.arrays import KernelCall, alike_for
from torch_oem.engines.base import CHUNK_NUMBERS, Engine, common_refusal
from torch_oem.filters import KalmanFilter, SquareRootFilter
from torch_oem.step import Carry, OnlineStep, Schedule

LONGEST_CALLED_CHUNK = 500  # where users' functions, of unknown cost, are called for each row
MOST_FOR_ONE_THREAD = 5000  # numbers in a matrix of all runs, up to which torch gains nothing from its threads


def refusal(step: OnlineStep, runs: torch.Size) -> str | None:
    """Return why this engine cannot run the step, or None."""
    model, estimated = step.model, step.m_step.covariances if step.m_step else {}
    if not kernels.usable(model.prior_mean):
        return "the compiled kernels are turned off" if model.prior_mean.is_cpu else "the model is not on the CPU"
    if reason := common_refusal(step, (KalmanFilter, SquareRootFilter)):
        return reason
    if max(model.size, model.R.size) > kernels.LARGEST_DENSE:
        return f"torch's own matrix products are faster above {kernels.LARGEST_DENSE} variables"
    if not model._observes_linearly:
        return "the observation operator is not linear"
    if (step.filter.members or math.inf) <= model.size:
        return "there are no more members than variables"
    for name, covariance in estimated.items():
        if covariance.pattern() is None:
            return f"the structure of {name} defines no `pattern()`"
        if covariance.prior_matrix is not None:
            return f"{name} has a prior"
        if covariance.batch_shape != (runs if model.Q.batch_shape or model.R.batch_shape else ()):
            return "Q and R are neither each run's own nor shared by all"
    return None


class NumbaEngine(Engine):
    """Runs the Kalman filter and the dense default cycle in double precision, whatever the model's dtype.

    The carry stays in double precision between chunks, so that where they end changes nothing.
    """

    name = "numba"
    _known: dict[str, Any] | None = None  # what earlier chunks found out about a fixed model

    def for_fixed_model(self) -> "NumbaEngine":
        engine = copy.copy(self)
        engine._known, engine._calls_dynamics = {}, self._calls_dynamics
        return engine

    def threads(self, carry: Carry, rows: Rows) -> AbstractContextManager[None]:
        numbers = carry.filter["mean"].shape[:-1].numel() * self.step.model._larger_size**2
        if self.step.filter.members and numbers <= MOST_FOR_ONE_THREAD and not self._calls_users_code(rows):
            return kernels.with_torchs_threads()
        return super().threads(carry, rows)

    def prepare(self, carry: Carry, rows: Rows, position: Position) -> None:
        self.advance(carry, rows[:0], self.step.schedule(position, 0))
        steps = Lagged(self.step.filter, 0).laid_out(
            {}, Position(), carry.filter["mean"].new_zeros(1, self.step.model.size).double()
        )
        smooth(steps["steps"])

    def length(self, carry: Carry, rows: Rows, position: Position) -> int:
        # The window is copied in and out, which must stay a small part of the work.
        length = max(self._affordable(carry), 16 * window_length(position.lag) * bool(self.step.e_step))
        if len(rows) > LONGEST_CALLED_CHUNK and self._calls_users_code(rows):
            length = min(length, LONGEST_CALLED_CHUNK)
        if rows.sd is not None:  # each cycle has its own H
            length = min(length, max(1, int(CHUNK_NUMBERS / (rows.sd[:1].numel() * self.step.model.size))))
        # Each cycle must round in the same way wherever the chunks end, so one ends where the runs part.
        return alike_for(self.step, carry, rows[:length]) or length

    def _calls_users_code(self, rows: Rows) -> bool:
        return bool(rows.inputs.keys() - {SD}) or self._calls_dynamics

    @cached_property
    def _calls_dynamics(self) -> bool:
        return bool(self.step.filter.members) and self.step.model._without_bias().forecaster() is None

    def advance(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        return KernelCall(self.step, carry, rows, schedule, {} if self._known is None else self._known).run()

    def flush(self, carry: Carry, position: Position) -> Carry:
        schedule = self.step.schedule(position, 1)._replace(releases=np.array([position.pending]))
        return self.advance(carry, Rows(y=torch.empty(0, self.step.model.R.size)), schedule)[0]
