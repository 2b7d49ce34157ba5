"""`forecast`: the next steps from a model's last analysis, with their times and names."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._names import distinct, option
from torch_oem._status import FilterWarning
from torch_oem.api.arguments import (
    frozen_copy,
    normal_quantile,
    refuse_loader,
    with_checked_arguments,
    with_fitted_defaults,
)
from torch_oem.api.fit import WithoutStates, fit
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs.continuation import start_from
from torch_oem.inputs.future import future_rows, future_times
from torch_oem.inputs.reports import with_fields_observed
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.output.frames import for_columns
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import Prediction, paths, predict

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DEFAULT_PATHS = 50
SUFFIXES = ("", "_lower", "_upper")


@dataclass(frozen=True, repr=False)
class Forecast(Prediction):
    """What `forecast` returns. Print it for the table of `observations`.

    In the shapes below, n is the number of state variables and p that of observed columns. `*runs` is the shape of the
    batch, or the number of records; it is empty for a single record. Each record counts its steps from its last row.

    Attributes:
        mean: the expected observations, of shape (steps, *runs, p).
        lower: the lower limits of their intervals, which include the observation error R, in the same shape.
        upper: the upper limits.
        state: the mean of the state, of shape (steps, *runs, n).
        state_variance: the variances of the state, in the same shape.
    """

    _labels: Labels
    _loop: Loop  # stands at the last analysis
    _rows: Rows  # the coming steps, with their inputs
    _path_count: int

    @property
    def observations(self) -> "pd.DataFrame":
        """A table of every column's mean, then every `NAME_lower` and every `NAME_upper`.

        The index is the time, or the run or record and the time.
        """
        return self._frame(self._labels.columns, dict(zip(SUFFIXES, (self.mean, self.lower, self.upper), strict=True)))

    @property
    def states(self) -> "pd.DataFrame":
        """A table of the states' means and standard deviations, laid out like `Result.states`."""
        return self._frame(self._labels.states, {"": self.state, "_sd": self.state_variance.clamp(min=0).sqrt()})

    @property
    def members(self) -> Tensor:
        """Random paths of the coming observations, of shape (steps, *runs, members, p). They are drawn on first use."""
        return self._paths[1]

    @property
    def state_members(self) -> Tensor:
        """The states along the paths of `members`, of shape (steps, *runs, members, n)."""
        return self._paths[0]

    def to_xarray(self, states: bool = False) -> "xr.Dataset":
        """Return the forecast as a dataset that NetCDF can store, with names, times and units.

        Args:
            states: whether to return the states instead of the observations.

        Returns:
            The variables of `observations`, or those of `states`. Fields come on their grid.
        """
        from torch_oem.output.dataset import on_grids

        if states:
            return on_grids(self.states, self._labels, ["", "_sd"])
        return on_grids(self.observations, for_columns(self._labels), SUFFIXES)

    def __repr__(self) -> str:
        return repr(self.observations)

    @cached_property
    @torch.no_grad()
    @without_autocast
    def _paths(self) -> tuple[Tensor, Tensor]:
        return paths(self._loop.step.filter, self._loop.state, self._rows, self._path_count)

    def _frame(self, names: list[str], parts: dict[str, Tensor]) -> "pd.DataFrame":
        """Return a table with a column for each suffix in `parts` and each name, ordered by run and then by time."""
        import pandas as pd

        labels, steps, runs = self._labels, len(self.mean), self.mean.shape[1:-1]
        headings = [name + suffix for suffix in parts for name in names]
        *headings, time_name, run_name = distinct([*headings, labels.time_name, labels.record_name])
        values = torch.cat(list(parts.values()), -1).view(steps, -1, len(headings)).transpose(0, 1).flatten(0, 1)
        run, step = np.divmod(np.arange(len(values)), steps)
        times = future_times(self._loop.model, labels, steps).rename(time_name)
        index = times[step * len(labels.records) + run if labels.records else step]  # each record has its own times
        if runs:
            index = pd.MultiIndex.from_arrays([labels.record_index(run).rename(run_name), index])
        frame = pd.DataFrame(values.cpu().numpy(), index, headings)
        frame.attrs["units"] = dict(labels.units)
        return frame


@with_checked_arguments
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
    """Forecast the observations and the state for some steps after the last row.

    Args:
        model: the model to forecast with, such as `result.model`. Nothing of it is estimated or changed.
        observations: rows to filter first, in constant memory, in any form that `fit` takes except a `DataLoader`.
            With None, a fitted model starts from its last analysis, at the end of the record that it was fitted to.
        steps: the number of the model's steps to forecast. It is required.
        level: the probability of the intervals. They are Gaussian, except under a particle filter with an
            `observation_noise` of its own, where they are quantiles.
        filter: the filter, as in `fit`. By default a fitted model uses that of its fit.
        members: the size of an ensemble, and the number of random paths in `Forecast.members`. By default it is that
            of the model's fit, and the Kalman filter draws 50 paths.
        seed: the seed of every random draw.
        outliers: which values are left out, as in `fit`. By default a fitted model does as in its fit.
        id: the column that names each row's record in a long table, as in `fit`.
        angles: the period of each column that wraps around, as in `fit`.
        sd: the reported standard deviation of each value, as in `fit`.
        grid: the grid for a table of scattered reports, as in `fit`.
        step: the length of time of one step, as in `fit`. By default it is the model's own.
        dt: the time from the previous row to each row, in steps.
        inputs: further arguments of the dynamics or the observation operator, with one entry per row, as in `fit`.
        start: whether a fitted model continues from its last analysis: "auto", "last" or "prior", as in `fit`.
        future_inputs: the model's inputs at the coming steps: a dict or a table of series, which are matched by time if
            they have times. For several records it may also be a dict of those by record, or a long table.
        engine: what runs the cycles: "auto", "numba", "graph" or "eager", as in `fit`.

    Returns:
        The means and intervals at each step, as tensors and as tables.
    """
    if steps is None:
        raise TypeError("forecast needs the number of steps, as in forecast(model, steps=12)")
    refuse_loader(observations, "forecast")
    model, quantile = frozen_copy(model), normal_quantile(level)
    steps = as_count(steps, option("steps"), limit="steps")
    path_count = DEFAULT_PATHS if members is None else as_count(members, option("members"), least=2, limit="members")
    filter, members, outliers = with_fitted_defaults(model, filter, members, outliers)
    if filter == "kalman":
        members = None  # it only counts the paths
    _require_memory(model, steps, model.batch_shape)
    reading = {"id": id, "angles": angles, "sd": sd, "grid": grid, "step": step, "dt": dt, "inputs": inputs}
    if observations is not None:
        filtering = {"filter": filter, "members": members, "seed": seed, "outliers": outliers, "engine": engine}
        model = _filtered_to_the_end(model, observations, start=start, **filtering, **reading)
    elif model._ending is None or start == "prior":
        raise ValueError("a forecast needs observations, or else a fitted model to start from its last analysis")
    else:
        for name, value in reading.items():
            if value is not None:
                raise ValueError(f"{option(name)} would be ignored, since there are no observations. Leave it out")

    model = with_fields_observed(model)
    assert model._ending is not None
    labels, runs = Labels.of(model, **model._ending.labels), model._ending.analysis.mean.shape[:-1]
    _require_memory(model, steps, runs)
    if labels.step:
        future_times(model, labels, steps)  # refuses times beyond the calendar before the work is done
    rows = future_rows(model, labels, steps, future_inputs)
    start_from(model, model._ending.analysis)
    loop = Loop(FitOptions(filter=filter, members=members, engine=engine).step(model), seed, runs, EngineChoice(engine))
    prediction = predict(loop, rows, quantile)
    path_count = loop.step.filter.members or path_count
    return Forecast(**vars(prediction), _labels=labels, _loop=loop, _rows=rows, _path_count=path_count)


def _filtered_to_the_end(model: StateSpaceModel, observations: Any, **options: Any) -> StateSpaceModel:
    """Return the model with its last analysis at the end of these observations."""
    result = fit(model, WithoutStates(observations), estimate="none", method="online", progress=False, **options)
    for warning in result._job_warnings:
        warnings.warn(warning, FilterWarning, stacklevel=6)  # at the caller of `forecast`, beyond its decorators
    if result._was_interrupted:
        raise KeyboardInterrupt
    return result.model


def _require_memory(model: StateSpaceModel, steps: int, runs: torch.Size) -> None:
    numbers = 10 * steps * runs.numel() * (model.size + model.R.size)
    require_memory(numbers, f"A forecast of {steps:,} steps", f"Lower {option('steps')}.")
