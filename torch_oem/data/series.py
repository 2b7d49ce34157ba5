"""What goes into a driver and what comes out, one entry per cycle."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_oem._status import raise_on_failure
from torch_oem.data.state import Cycle, State, StepLength
from torch_oem.data.tree import Series
from torch_oem.filters import Filter
from torch_oem.model import StateSpaceModel


def for_runs(series: Tensor, runs: torch.Size, event_dims: int = 0) -> Tensor:
    """Expand a series whose own runs are a tail of `runs` to shape (cycles, *runs, ...)."""
    absent = 1 + len(runs) + event_dims - series.ndim
    return series[(slice(None), *[None] * absent)].expand(-1, *runs, *[-1] * event_dims)


@dataclass(frozen=True, kw_only=True)
class Rows(Series):
    """Consecutive observations, with whatever else their cycles need."""

    y: Tensor  # (cycles, ..., p)
    dt: Tensor | None = None  # (cycles,) or (cycles, ...)
    inputs: dict[str, Tensor] = field(default_factory=dict)
    truth: Tensor | None = None  # (cycles, ..., n), in a twin experiment
    time: Tensor | None = None  # (cycles,) or (cycles, ...): carried along for the caller
    present: Tensor | None = None  # the same shape: False where a cycle fills a gap or pads a short record

    def filtered(self, filter: Filter, state: State) -> Iterator[Cycle]:
        """Yield the cycles of a filter alone, and at the end name the first that failed."""
        first, statuses = state.index + 1, []
        for k in range(len(self)):
            y, dt, inputs = self.arguments(k)
            yield (cycle := filter(state, y, dt, **inputs))
            state = cycle.analysis
            statuses.append(cycle.status)
        raise_on_failure(torch.stack(statuses), first)

    def across(self, runs: torch.Size) -> Tensor:
        """Return y for each of the runs, some of which may share it."""
        return for_runs(self.y, runs, 1)

    def arguments(self, k: int) -> tuple[Tensor, StepLength, dict[str, Any]]:
        """Return y, dt and the inputs of the k-th cycle, as a filter takes them."""
        dt: StepLength = None if self.dt is None else self.dt[k]
        if isinstance(dt, Tensor) and dt.ndim == 0 and dt.is_cpu:
            dt = None if dt == 1 else float(dt)
        return self.y[k], dt, {name: values[k] for name, values in self.inputs.items()}


@dataclass(frozen=True, kw_only=True)
class Trace(Series):
    """What consecutive cycles found, each field of shape (cycles, *runs, ...)."""

    cycle: Tensor  # (cycles,), counting from 1
    mean: Tensor
    variance: Tensor
    innovation: Tensor  # NaN where nothing was observed
    innovation_variance: Tensor
    Q_variances: Tensor  # the moving estimates, after each cycle's update
    R_variances: Tensor
    log_likelihood: Tensor
    step_size: Tensor  # (cycles,), the mean over runs
    discounted: Tensor | None = None
    effective_size: Tensor | None = None

    @classmethod
    def of(cls, cycle: Cycle, model: StateSpaceModel, step_size: float | Tensor) -> "Trace":
        """Return one cycle's entry, without a first axis."""
        mean = cycle.analysis.mean
        return cls(
            cycle=torch.tensor(cycle.index),
            mean=mean,
            variance=cycle.analysis.variance,
            innovation=torch.where(cycle.observed, cycle.innovation, torch.nan),
            innovation_variance=cycle.innovation_variance,
            Q_variances=model.Q.given(cycle.forecast.previous.mean, **cycle.forecast.inputs).variances.expand_as(mean),
            R_variances=model.R.variances.expand_as(cycle.innovation),
            log_likelihood=cycle.log_likelihood,
            step_size=step_size.mean() if isinstance(step_size, Tensor) else mean.new_full((), step_size),
            discounted=cycle.discounted,
            effective_size=cycle.effective_size,
        ).detach()

    @property
    def standardised_innovation(self) -> Tensor:
        return self.innovation / self.innovation_variance.sqrt()
