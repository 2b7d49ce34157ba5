"""Forecasts from a model's last analysis, with their times and names."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._names import distinct
from torch_oem._status import FilterWarning
from torch_oem.api.evaluation import _copy, _reach
from torch_oem.api.fit import fit
from torch_oem.api.memory import as_in_fit
from torch_oem.api.run import WithoutStates
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs.future import future_rows, future_times
from torch_oem.inputs.going_on import start_from
from torch_oem.inputs.reports import with_fields_observed
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import Prediction, paths, predict

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

USUAL_MEMBERS = 50
SUFFIXES = ("", "_lower", "_upper")


@dataclass(frozen=True, repr=False)
class Forecast(Prediction):
    """What `forecast` returns. Its tensors have the shape (steps, *runs, columns or variables).

    `mean`, `lower` and `upper` describe the coming observations, R included. `state` and `state_variance` describe the
    state. Several records are the runs, and each counts its steps from its own last row.
    """

    _labels: Labels
    _loop: Loop  # at the last analysis
    _rows: Rows
    _count: int  # of the members

    @property
    def observations(self) -> "pd.DataFrame":
        """Each column's mean, then the limits `NAME_lower` and `NAME_upper`, by time and by run or record."""
        return self._frame(self._labels.columns, dict(zip(SUFFIXES, (self.mean, self.lower, self.upper), strict=True)))

    @property
    def states(self) -> "pd.DataFrame":
        """The states' means, then their standard deviations, laid out as `result.states`."""
        return self._frame(self._labels.states, {"": self.state, "_sd": self.state_variance.clamp(min=0).sqrt()})

    @property
    def members(self) -> Tensor:
        """Random paths of the observations, of shape (steps, *runs, members, columns), drawn when first asked for."""
        return self._paths[1]

    @property
    def state_members(self) -> Tensor:
        """The states along those paths."""
        return self._paths[0]

    def to_xarray(self, states: bool = False) -> "xr.Dataset":
        """Return the observations, or else the states, with names, times, units and the coordinates of a grid."""
        from torch_oem.output.dataset import on_grids

        if states:
            return on_grids(self.states, self._labels, ["", "_sd"])
        return on_grids(self.observations, replace(self._labels, states=self._labels.columns), SUFFIXES)

    def __repr__(self) -> str:
        return repr(self.observations)

    @cached_property
    @torch.no_grad()
    @without_autocast
    def _paths(self) -> tuple[Tensor, Tensor]:
        return paths(self._loop.step.filter, self._loop.state, self._rows, self._count)

    def _frame(self, names: list[str], parts: dict[str, Tensor]) -> "pd.DataFrame":
        import pandas as pd

        labels, (steps, *runs, _) = self._labels, self.mean.shape
        headings = [name + suffix for suffix in parts for name in names]
        *headings, time, run = distinct([*headings, labels.time_name, labels.record_name])
        values = torch.cat(list(parts.values()), -1).view(steps, -1, len(headings)).transpose(0, 1).flatten(0, 1)
        times = future_times(self._loop.model, labels, steps).rename(time)
        owner, step = np.divmod(np.arange(len(values)), steps)
        index = times[step * len(labels.records) + owner if labels.records else step]
        index = pd.MultiIndex.from_arrays([labels.record_index(owner).rename(run), index]) if runs else index
        frame = pd.DataFrame(values.cpu().numpy(), index, headings)
        frame.attrs["units"] = dict(labels.units)
        return frame


@torch.no_grad()
@without_autocast
def forecast(
    model: StateSpaceModel,
    observations: Any = None,
    steps: int | None = None,
    *,
    level: float = 0.95,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    outliers: float | bool | None = None,
    id: str | None = None,
    angles: Any = None,
    sd: Any = None,
    grid: Any = None,
    step: Any = None,
    dt: Any = None,
    inputs: Any = None,
    start: str = "auto",
    future_inputs: Any = None,
    engine: str = "auto",
) -> Forecast:
    """Forecast the next steps of the model, which is taken as it is. The arguments not listed are those of `fit`.

    Args:
        observations: filtered first, in constant memory. With None, a fitted model starts from its last analysis.
        steps: how many of the model's steps to go beyond the last row.
        level: the probability of the intervals. They are Gaussian, or else the quantiles under a particle filter's
            `observation_noise`.
        members: the size of an ensemble, and the number of random paths in the forecast's `members`.
        future_inputs: the model's inputs at those steps: a dict or a table of series, which are matched by their times
            if they have any. For several records it may be a dict of these, or a long table.
    """
    if steps is None:
        raise TypeError("forecast needs the number of steps, as in forecast(model, steps=12)")
    model, reach, steps = _copy(model), _reach(level), as_count(steps, "steps")
    count = USUAL_MEMBERS if members is None else as_count(members, "members", least=2)
    filter, members, outliers = as_in_fit(model, filter, members, outliers)
    members = None if filter == "kalman" else members
    _require_memory(model, steps, model.batch_shape)
    reading: dict[str, Any] = {
        "id": id,
        "angles": angles,
        "sd": sd,
        "grid": grid,
        "step": step,
        "dt": dt,
        "inputs": inputs,
    }
    if observations is not None:
        options: dict[str, Any] = {"filter": filter, "members": members, "seed": seed, "outliers": outliers}
        options |= {"estimate": "none", "method": "online", "start": start, "engine": engine, "progress": False}
        result = fit(model, WithoutStates(observations), **options, **reading)
        for warning in result._earlier_warnings:
            warnings.warn(warning, FilterWarning, stacklevel=4)
        if result._was_interrupted:
            raise KeyboardInterrupt
        model = result.model
    elif model._ending is None or start == "prior":
        raise ValueError("a forecast needs observations, or else a fitted model's last state to start from")
    elif given := [name for name, value in reading.items() if value is not None]:
        raise ValueError(f"{given[0]} belongs to observations, and there are none")
    model = with_fields_observed(model)
    assert model._ending is not None
    labels, runs = Labels.of(model, **model._ending.labels), model._ending.analysis.mean.shape[:-1]
    _require_memory(model, steps, runs)
    if labels.step:
        future_times(model, labels, steps)  # which may be beyond the calendar
    rows = future_rows(model, labels, steps, future_inputs)
    start_from(model, model._ending.analysis)
    loop = Loop(FitOptions(filter=filter, members=members, engine=engine).step(model), seed, runs, EngineChoice(engine))
    count = loop.step.filter.members or count
    return Forecast(**vars(predict(loop, rows, reach)), _labels=labels, _loop=loop, _rows=rows, _count=count)


def _require_memory(model: StateSpaceModel, steps: int, runs: torch.Size) -> None:
    numbers = 10 * steps * runs.numel() * (model.size + model.R.size)
    require_memory(numbers, f"A forecast of {steps:,} steps", "Ask for fewer.")
