"""Several processes, as torchrun starts them. In one process alone, nothing here changes anything.

`fit(..., distributed=True)` needs none of these names. They are for a loop of your own.
"""

import copy
import functools
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_oem._status import FilterError
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Cycle, Forecast, Linearization, State, StepLength
from torch_oem.distributed.exchange import PeerFailure, agree, gather, gather_records, place, report_failure, share
from torch_oem.e_steps import EStep, LaggedSmoother
from torch_oem.evidence import Samples, Score, Statistic
from torch_oem.filters import Filter, KalmanFilter, SquareRootFilter
from torch_oem.filters.base import EnsembleFilter
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop

__all__ = ["is_first", "pool_records", "spread_members"]

F = TypeVar("F", bound=Filter)
E = TypeVar("E", bound=EStep)


def is_first() -> bool:
    """Tell whether this is the process that should print and write."""
    return place()[0] == 0


def spread_members(filter: F) -> F:
    """Return a filter that runs the dynamics on this process's share of the members, and gets the rest from the others.

    Every process runs the same loop, with the same seed and observations, and holds the same state and estimates.
    """
    if not isinstance(filter, EnsembleFilter):
        raise ValueError(f"a {type(filter).__name__} has no members to spread over processes")
    if filter.members < (size := place()[1]):
        raise ValueError(f"{filter.members} members cannot be spread over {size} processes")
    return _extended(filter, _SpreadForecast) if size > 1 else filter


def pool_records(e_step: E) -> E:
    """Return an E-step that gives the statistics of every process's records, so that all take the same M-step.

    Each process filters its own records, from the same first guesses. All must run the same number of cycles.
    """
    if not _shares_noise(model := e_step.filter.model):
        raise ValueError("pooled records share one constant Q and one R, so these can have no batch_shape")
    if place()[1] == 1:
        return e_step
    agree("the first guesses of Q and R", *(f"{item.variances.sum():.6g}" for item in (model.Q, model.R)))
    return _extended(e_step, _PooledStatistics)


def spreading(build_loop: Callable[..., Loop]) -> Callable[..., Loop]:
    """Make the loops of `fit` spread their records where that gives one process's numbers, and else their members."""

    def build(*arguments: Any) -> Loop:
        loop = build_loop(*arguments)
        filter, by_records = loop.filter, _has_records_to_spread(loop)
        if isinstance(filter, EnsembleFilter):
            loop.filter = spread_members(filter)  # for the passes that follow the online ones, if not for these
        elif not by_records:
            raise ValueError(
                f"there is nothing to spread over {place()[1]} processes: the Kalman filter has no members, so it "
                "needs a record for each process, all with one Q and R"
            )
        loop.advance_shared = functools.partial(_advance, filter if by_records else None)
        return loop

    return build if place()[1] > 1 else build_loop


class _SpreadForecast(EnsembleFilter):
    def forecast(
        self, state: State, dt: StepLength = None, *, propagated: Tensor | None = None, **inputs: Any
    ) -> Forecast:
        if propagated is None:
            assert state.members is not None
            own = self.model.propagate(state.members[..., share(self.members), :], dt, **inputs)
            if own.requires_grad:
                raise ValueError("no gradient passes between processes: run the filter under torch.no_grad()")
            propagated = gather(own, -2, f"cycle {state.index + 1}", state.seed)
        return super().forecast(state, dt, propagated=propagated, **inputs)


class _PooledStatistics(EStep):
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        return _pooled(super().__call__(cycle))

    def flush(self) -> list[Statistic]:
        return _pooled(super().flush())

    def _memory(self, steps: Linearization) -> float:
        # The lagged E-step takes its lag from this, and all must release their statistics at the same cycles.
        own = steps.gain.new_tensor([super()._memory(steps)])  # type: ignore[misc]
        return gather(own, 0, "the choice of the lag").max().item()


def _extended(item: Any, mixin: type) -> Any:
    """Return a copy with the mixin's methods in front of its own. It is still of its kind, which a wrapper is not."""
    item = copy.copy(item)
    if not isinstance(item, mixin):
        item.__class__ = type(type(item).__name__, (mixin, type(item)), {})
    return item


def _pooled(statistics: list[Statistic]) -> list[Statistic]:
    own = [Statistic(cycle=None, Q=_by_record(item.Q), R=_by_record(item.R)) for item in statistics]
    return gather_records(own, 0, "the pooling of statistics") if own else []


def _by_record(evidence: Score | Samples) -> Score | Samples:
    """Return the evidence with one leading axis of records, whatever runs it had."""
    runs = evidence.mean().shape[:-1]
    if isinstance(evidence, Samples) and evidence.spread is not None:
        evidence = replace(evidence, spread=evidence.spread.expand(*runs, -1, -1))
    return evidence.map(lambda tensor: tensor.reshape(runs.numel(), *tensor.shape[len(runs) :]))


def _shares_noise(model: StateSpaceModel) -> bool:
    return model.Q.is_constant and not model.Q.batch_shape and not model.R.batch_shape


def _has_records_to_spread(loop: Loop) -> bool:
    """Other filters draw noise for the whole batch at each cycle, so a part of it would get other numbers."""
    runs = loop.state.mean.shape[:-1]
    return (
        type(loop.filter) in (KalmanFilter, SquareRootFilter)
        and (loop.e_step is None or type(loop.e_step) is LaggedSmoother)
        and _shares_noise(loop.filter.model)
        and len(runs) == 1
        and runs[0] >= place()[1]
    )


def _advance(record_filter: Filter | None, loop: Loop, rows: Rows) -> Trace:
    checksum = zlib.crc32(rows.y.nan_to_num().cpu().numpy().tobytes())
    agree(f"cycle {loop.state.index + 1}", loop.state.seed, len(rows), checksum)
    if record_filter is not None and (own := _own_rows(rows, len(loop.state.mean))) is not None:
        saved = loop.state_dict()
        try:
            return _advance_own_records(record_filter, loop, own)
        except (FilterError, PeerFailure) as error:
            if isinstance(error, FilterError):
                report_failure()
        # Going over the chunk together, all stop at the same cycle and with the same message.
        loop.load_state_dict(saved)
    return loop._advance(rows)


def _own_rows(rows: Rows, records: int) -> Rows | None:
    """Return this process's records, or None if an input might be either one for each record or one for all."""
    runs, own = torch.Size([records]), share(records)
    apart = {name: values for name, values in rows.inputs.items() if values.shape[1:2] == runs}
    if any(values.shape[2:3] != (1,) for values in apart.values()):
        return None
    return Rows(
        y=rows.across(runs)[:, own],
        dt=rows.dt if rows.dt is None or rows.dt.ndim == 1 else for_runs(rows.dt, runs)[:, own],
        inputs=rows.inputs | {name: values[:, own] for name, values in apart.items()},
    )


def _advance_own_records(filter: Filter, loop: Loop, rows: Rows) -> Trace:
    """Run a chunk on a part of the loop, and make the loop whole again, as a checkpoint needs it."""
    own, whole, e_step = share(len(loop.state.mean)), loop.e_step, None
    if isinstance(whole, LaggedSmoother):
        e_step = _extended(whole, _PooledStatistics)
        e_step.pieces = [piece.map(lambda tensor: tensor[:, own]) for piece in whole.pieces]
    part = Loop(filter, loop.state.map(lambda tensor: tensor[own]), e_step, loop.em, loop.schedule)
    trace = part._advance(rows)
    (loop.state,) = gather_records([part.state], 0, "the states")
    if whole and e_step:
        e_step.pieces, e_step.cycles = gather_records([e_step._window], 1, "the windows"), [None] * e_step.pending
        whole.load_state_dict(e_step.state_dict())
    without_runs: dict[str, Any] = {"cycle": None, "step_size": None}
    (gathered,) = gather_records([replace(trace, **without_runs)], 1, "the traces")
    return replace(gathered, cycle=trace.cycle, step_size=trace.step_size)
