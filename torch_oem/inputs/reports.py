"""Scattered reports as rows of one width, and a model that interpolates its grid to their places."""

import itertools
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from torch_oem._checks import require_memory
from torch_oem._frames import in_pandas, is_instance, is_labelled
from torch_oem._gridded import LATITUDES, LONGITUDES
from torch_oem._names import counted, distinct, listed, option
from torch_oem._signatures import SD
from torch_oem._user_code import Caller
from torch_oem.covariances import ScalarCovariance, ScaledCovariance
from torch_oem.grid import Grid
from torch_oem.inputs.tables import one_table
from torch_oem.model import StateSpaceModel
from torch_oem.systems.interpolation import Interpolation

if TYPE_CHECKING:
    import pandas as pd

    from torch_oem.io import Record

# With more distinct times than this in each stated step, the reports go to the nearest step.
MOST_TIMES_IN_A_STEP = 10


def place_names(grid: Grid) -> dict[str, list[str]]:
    """Return what a table may call each axis."""
    others = dict(zip(grid.sphere or (), (LATITUDES, LONGITUDES), strict=False))
    return {axis: [axis, *others.get(axis, ())] for axis in grid.axes}


def are_reports(model: StateSpaceModel, observations: Any) -> bool:
    """Tell whether a table gives places on the model's grid, in columns."""
    if is_instance(observations, "torch_oem.io", "Record"):
        return bool(observations.places)
    if model.grid is None or not is_labelled(observations) or is_instance(observations, "xarray", "DataArray"):
        return False
    if is_instance(observations, "xarray", "Dataset"):
        names = list(observations.variables) * (len(observations.dims) == 1 < len(model.grid.axes))
    else:
        names = [*getattr(table := in_pandas(observations), "columns", ()), *table.index.names]
    given = {str(name).casefold() for name in names}
    return all(given & {name.casefold() for name in own} for own in place_names(model.grid).values())


def by_time(model: StateSpaceModel, table: Any, grid: Any, step: Any, sd: Any) -> "Record":
    """Return the reports with a row for each time, and make the model observe those, in place."""
    from torch_oem import io

    if type(model.observation) not in (nn.Identity, Interpolation) or model._state_suffixes or not model.R.is_constant:
        raise ValueError("scattered reports need a model of the fields alone, with no observation operator of its own")
    if not (sd is None or isinstance(sd, dict)):
        raise TypeError("the sd of scattered reports names their columns, as in {'sst': 'error'}")
    grid = model.grid if grid is None else grid if isinstance(grid, Grid) else Grid.of(grid)
    if not is_labelled(table):
        if not isinstance(table, Iterable) or isinstance(table, dict | str | os.PathLike | torch.Tensor | np.ndarray):
            raise ValueError(f"{option('grid')} needs one table of reports, with their times, places and values")
        table = one_table(table)
    if not isinstance(table, io.Record):
        known: Any = {"sd": model.sd if sd is None else sd, "inputs": _other_inputs(model)}
        table = io.from_labelled(in_pandas(table), places=place_names(grid), **known)
    if list(table.places) != list(grid.axes):
        raise ValueError(f"the record was not read as reports on these axes: pass places={place_names(grid)}")
    model.grid = grid = _own_grid(model, grid, table.columns)
    fields = _fields_of(grid, table.columns)
    cells, weights, is_outside, is_on_land = _corners(grid, [table.inputs[name] for name in table.places.values()])
    warnings = [*table.warnings, *_dropped(table, is_outside, "outside the grid")]
    warnings += _dropped(table, is_on_land, "on land, or elsewhere outside the grid's mask")
    if unused := [name for name in table.columns if name not in fields]:
        warnings.append(f"These columns are no fields of the grid, and were left out: {listed(unused)}.")

    # From here on, each entry is one value.
    values = table.values[:, [table.columns.index(name) for name in fields]]
    report, column = np.nonzero(~np.isnan(values) & ~(is_outside | is_on_land)[:, None])
    if not len(report):
        raise ValueError(" ".join(["no report has a value on the grid.", *warnings]))
    record, cycle = _cycles(table.times[report], model.step if step is None else step)
    kinds, kind = _kinds(table, list(fields), report, column)
    slot, counts = _slots(kind, cycle)
    field, shape = np.array(list(fields.values()))[column], (len(record.dt), int(counts.sum()))
    require_memory(20 * shape[0] * shape[1] * cells.shape[1], "Room for the fullest time at every time", "Thin it.")

    def laid_out(entries: np.ndarray, filling: float) -> np.ndarray:
        rows = np.full((*shape, *entries.shape[1:]), filling, entries.dtype)
        rows[cycle, slot] = entries
        return rows

    inputs = {"report_variables": laid_out(cells[report] + grid.cells * field[:, None], 0)}
    inputs["report_weights"] = laid_out(weights[report], 0)
    inputs |= {name: _by_cycle(table.inputs[name][report], cycle, name) for name in _other_inputs(model)}
    if table.sd:
        own = [table.inputs[table.sd[name]] if name in table.sd else np.ones(table.rows) for name in fields]
        inputs[SD] = laid_out(np.stack(own, 1)[report, column], np.nan)
    first = np.unique(kind, return_index=True)[1]
    _observe(model, Interpolation(kinds, field[first].tolist(), counts.tolist()), table.sd)
    laid = {"values": laid_out(values[report, column], np.nan), "columns": model.columns, "inputs": inputs}
    return replace(record, **laid, warnings=[*warnings, *record.warnings])  # type: ignore[arg-type]


def with_fields_observed(model: StateSpaceModel) -> StateSpaceModel:
    """Return a copy whose observations are the fields themselves, if the model's are reports. Those have no future."""
    if not isinstance(model.observation, Interpolation):
        return model
    model, least = model._shallow_copy(), torch.finfo(model.prior_mean.dtype).tiny ** 0.5
    model.observation, model.R = nn.Identity(), ScalarCovariance(model.size, least).to(model.prior_mean)
    model._last_observation, model.columns, model.sd, model.usual_sd = Caller(model.observation), None, None, None
    return model


def require_same_cells(own: Grid, given: Grid) -> None:
    same = (np.array_equal(points, given.axes.get(axis, ())) for axis, points in own.axes.items())
    if not (all(same) and np.array_equal(own.mask, given.mask)):
        raise ValueError(f"the model has its own {own}, which is not the {given} that was given")


def _other_inputs(model: StateSpaceModel) -> list[str]:
    return [name for name in model.input_names if not model._observation.takes(name)]


def _own_grid(model: StateSpaceModel, grid: Grid, columns: list[str]) -> Grid:
    """Return the grid with its fields. One that came without any has those of the model, or else of the table."""
    if model.grid is not None:
        require_same_cells(model.grid, grid)
        return model.grid
    grid = grid if set(columns) & set(grid.fields) else grid._with_fields(columns)
    if grid.size != model.size:
        raise ValueError(f"the model has {model.size:,} variables, but the {grid} has {grid.size:,}")
    return grid


def _fields_of(grid: Grid, columns: list[str]) -> dict[str, int]:
    """Return the number of each column's field."""
    if len(columns) == 1 and grid.fields == ["value"]:
        return {columns[0]: 0}
    if not (fields := {name: grid.fields.index(name) for name in columns if name in grid.fields}):
        raise ValueError(f"the reports have the values {listed(columns)}, but the fields are {listed(grid.fields)}")
    return fields


def _corners(grid: Grid, places: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Return the cells around each place and their weights, and whether it is outside the grid or outside the mask.

    A place is outside the mask if its nearest cell is. Otherwise the corners that are inside share the whole weight.
    """
    sides = [_along(grid, axis, own) for axis, own in zip(grid.axes, places, strict=True)]
    numbers = np.where(grid.mask, grid.mask.cumsum().reshape(grid.shape) - 1, -1)
    cells, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(sides)):
        cells.append(numbers[tuple(side[0][k] for side, k in zip(sides, corner, strict=True))])
        weights.append(np.prod([side[1][k] for side, k in zip(sides, corner, strict=True)], 0))
    around, shares = np.stack(cells, 1), np.stack(weights, 1)
    is_outside = np.any([side[2] for side in sides], 0)
    is_on_land = ~is_outside & (np.take_along_axis(around, shares.argmax(1)[:, None], 1)[:, 0] < 0)
    shares *= around >= 0
    return around.clip(0), shares / shares.sum(1, keepdims=True).clip(1e-300), is_outside, is_on_land


def _along(grid: Grid, axis: str, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices (2, places) on either side along an axis, their weights, and which places are beyond it."""
    order = np.argsort(grid.axes[axis])
    points, period = grid.axes[axis][order], grid.periods.get(axis)
    # The outermost cells reach half a step beyond their centres.
    steps = np.diff(points) if len(points) > 1 else np.zeros(1)
    low, high = points[0] - steps[0] / 2, points[-1] + steps[-1] / 2
    if period and grid._steps_around(axis) == len(points):
        low, high, points, order = points[0], np.inf, np.r_[points, points[0] + period], np.r_[order, order[0]]
    places = low + (places - low) % period if period else places
    position = np.interp(places, points, np.arange(len(points)))
    before = position.astype(int)
    share, after = position - before, np.minimum(before + 1, len(points) - 1)
    return order[[before, after]], np.array([1 - share, share]), (places < low) | (places > high)


def _dropped(table: "Record", is_dropped: np.ndarray, where: str) -> list[str]:
    if not len(found := np.flatnonzero(is_dropped & ~np.isnan(table.values).all(1))):
        return []

    def named(k: int) -> str:
        place = ", ".join(f"{name} {table.inputs[name][k]:.7g}" for name in table.places.values())
        return f"{table.clock['place']} {table.source[k] + 1} ({place})"

    more = f" and {len(found) - 3:,} more" * (len(found) > 3)
    return [f"Left out as {where}: {counted(len(found), 'report')}, in {', '.join(map(named, found[:3]))}{more}."]


def _cycles(times: "pd.Index", step: Any) -> tuple["Record", np.ndarray]:
    """Return a record of the distinct times, and the cycle of each of these."""
    import pandas as pd

    from torch_oem import io

    def laid_out(times: pd.Index) -> tuple["Record", np.ndarray]:
        row, distinct_times = pd.factorize(times, sort=True)
        name = times.name or "time"
        frame = pd.DataFrame({f"{name} count": np.bincount(row)}, pd.Index(distinct_times, name=name))
        record = io.from_labelled(frame, time=name, columns=list(frame), missing=["none"], step=step)
        return record, np.flatnonzero(record.present)[row]

    record, cycle = laid_out(times)
    if step is None or record.rows <= MOST_TIMES_IN_A_STEP * record.dt.sum():
        return record, cycle
    length, first = (record.times[-1] - record.times[0]) / record.dt[1:].sum(), record.times[0]
    record, cycle = laid_out(pd.Index(first + np.round((times - first) / length) * length, name=times.name))
    said = f"Each report was moved to the nearest step of {record.step} from {first}. A shorter step moves them less."
    return replace(record, warnings=[said]), cycle


def _kinds(table: "Record", fields: list[str], report: np.ndarray, column: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the names of the kinds of value that occur, such as "ship sst", and the kind of each."""
    instrument, names = (np.zeros(table.rows, int), [""]) if table.ids is None else table.ids.factorize(sort=True)
    pairs, kind = np.unique(instrument[report] * len(fields) + column, return_inverse=True)
    return distinct(f"{names[k // len(fields)]} {fields[k % len(fields)]}".strip() for k in pairs), kind


def _slots(kind: np.ndarray, cycle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's column in its row, and the number of columns that each kind needs."""
    order = np.argsort(group := cycle * (kind.max() + 1) + kind, kind="stable")
    rank, counts = np.empty_like(order), np.zeros(kind.max() + 1, int)
    rank[order] = np.arange(len(order)) - group[order].searchsorted(group[order])
    np.maximum.at(counts, kind, rank + 1)
    return (counts.cumsum() - counts)[kind] + rank, counts


def _by_cycle(values: np.ndarray, cycle: np.ndarray, name: str) -> np.ndarray:
    """Return an input of the dynamics, which holds its value over a step without reports."""
    cycles, first = np.unique(cycle, return_index=True)
    held = values[first][cycles.searchsorted(np.arange(cycles[-1] + 1), "right") - 1]
    if (held[cycle] != values).any():
        raise ValueError(f"the input {name} differs between reports of one time, and the model takes one value")
    return held


def _observe(model: StateSpaceModel, operator: Interpolation, sd: dict[str, str]) -> None:
    """Give the model this operator, and an R with one variance for each kind: the one that it had, if any."""
    before, variances, known = model.observation, model.R.variances.detach(), None
    if model.R.batch_shape:
        raise ValueError("scattered reports are one run, but R has several")
    if isinstance(before, Interpolation):
        if new := [kind for kind in operator.kinds if kind not in before.kinds]:
            raise ValueError(f"the model has no R for {listed(new)}, only for {listed(before.kinds)}")
        known = variances[[before.first_columns[before.kinds.index(kind)] for kind in operator.kinds]]
    elif model.R.has_value:
        assert model.grid is not None
        known = variances.view(len(model.grid.fields), -1).mean(1)[operator.fields]
    groups = np.repeat(np.arange(len(operator.counts)), operator.counts)
    model.R = ScaledCovariance(torch.ones(len(groups)), known, groups=groups.tolist()).to(model.prior_mean)
    model.observation, model._last_observation = operator, Caller(operator)
    model.columns = [
        f"{kind} #{k + 1}" for kind, n in zip(operator.kinds, operator.counts, strict=True) for k in range(n)
    ]
    model.usual_sd = None if model.usual_sd is None else torch.ones(len(groups), dtype=torch.float64)
    model._column_grid = None
    if (ending := model._ending) and "surprises" in (memory := ending.analysis.memory):  # a count for each column
        memory = memory | {"surprises": memory["surprises"].new_zeros(len(groups))}
        model._ending = replace(ending, analysis=replace(ending.analysis, memory=memory))
    model.sd, model.units, model.angles, model._finds_angles = sd or None, None, {}, False
