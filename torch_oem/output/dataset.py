"""A result as an xarray Dataset that NetCDF can store."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from torch_oem._checks import require_memory
from torch_oem._gridded import Layout, static_names
from torch_oem._names import distinct, printable
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.output.report import over_runs

AXES = {"Q": ["state_i", "state_j"], "R": ["column_i", "column_j"]}
DESCRIPTIONS = {
    "_sd": "standard deviation of",
    "_lower": "lower limit of",
    "_upper": "upper limit of",
    "_Q": "model-error variance per step of",
    "_R": "observation-error variance of",
}


def as_dataset(states: pd.DataFrame, matrices: dict[str, Tensor | None], labels: Labels) -> xr.Dataset:
    """Join the table of states with Q, R and their errors. A name that had to change is kept as `long_name`."""
    given = [*states.columns, *states.index.names]
    names = distinct([*AXES["Q"], *AXES["R"], *map(_storable, given)])[4:]
    values, dimensions = names[: states.shape[1]], names[states.shape[1] :]
    states = states[~states.index.duplicated(keep="last")]  # of several measurements at one instant
    if labels.keys and states.index.levels[0].dtype == object:  # NetCDF holds numbers or text
        states = states.rename(index=str, level=0)
    if labels.zone:  # NetCDF has no zones
        states = states.tz_convert(None, level=states.index.nlevels - 1)
    dataset = states.set_axis(values, axis="columns").rename_axis(dimensions).to_xarray()
    for name, original in zip(names, given, strict=True):
        dataset[name].attrs |= {} if name == original else {"long_name": printable(original)}
    for name, state in zip(values, itertools.cycle(labels.states)):
        dataset[name].attrs |= {"units": labels.units[state]} if state in labels.units else {}
    dataset[dimensions[-1]].attrs |= {"time_zone": labels.zone} if labels.zone else {}
    for name, matrix in matrices.items():
        axes = AXES[name[0]]
        dataset.coords.update(dict.fromkeys(axes, labels.of_covariance(name[0])))
        if matrix is not None:
            matrix = matrix.flatten(0, -3) if matrix.ndim > 2 else matrix
            while name in dataset:
                name += "_"
            dataset[name] = ([dimensions[0], *axes][-matrix.ndim :], matrix.cpu().numpy())
    return dataset.assign_attrs(step=labels.step or "1 row")


def on_grids(frame: pd.DataFrame, labels: Labels, suffixes: Sequence[str]) -> xr.Dataset:
    """Return `as_dataset`, but with the points of each gridded variable on its own dimensions and coordinates.

    Args:
        frame: for each suffix in turn, a column for each of `labels.states`.
    """
    cells = math.prod(getattr(frame.index, "levshape", ()))
    require_memory(3 * cells * frame.shape[1], "A dataset of every record at every time", "Use a table instead.")
    grids, is_plain = list(_placed(labels)), np.ones(len(labels.states), bool)
    for _, places in grids:
        is_plain[places[places >= 0]] = False
    plain = replace(labels, states=list(itertools.compress(labels.states, is_plain)))
    # A column of row numbers shows where each row goes among the records and times.
    numbered = pd.DataFrame({"row": np.arange(len(frame))}, frame.index)
    (rows,) = as_dataset(numbered, {}, replace(labels, states=["row"])).data_vars.values()
    dataset = as_dataset(frame.loc[:, np.tile(is_plain, len(suffixes))], {}, plain).assign_coords(rows.coords)
    for suffix, values in zip(suffixes, np.split(frame.to_numpy(), len(suffixes), 1), strict=True):
        laid_out = np.where(np.isnan(rows.to_numpy())[..., None], np.nan, values[rows.fillna(0).astype(int)])
        for layout, places in grids:
            _add(dataset, layout.variable(laid_out, places, rows.dims), str(layout.points.name), suffix)
    return _as_cf(dataset) if grids else dataset


def with_variances(dataset: xr.Dataset, model: StateSpaceModel, labels: Labels) -> xr.Dataset:
    """Add maps of the variances of Q and R, as `NAME_Q` and `NAME_R`, and their few parameters as attributes."""
    dataset = dataset.set_coords(static_names(dataset))
    for name in "QR":
        covariance = getattr(model, name)
        variances = over_runs(covariance.variances, 1).double().cpu().numpy()
        for layout, places in _placed(replace(labels, states=labels.of_covariance(name))):
            _add(dataset, layout.variable(variances, places, ()), str(layout.points.name), f"_{name}")
        dataset.attrs |= {
            _storable(f"{name}_{key}"): value.mean().item() for key, value in covariance.features().items()
        }
    return _as_cf(dataset)


def _placed(labels: Labels) -> Iterator[tuple[Layout, np.ndarray]]:
    """Yield the layouts that hold some of `labels.states`, with their places. Each slope or season is a field too."""
    states, columns = labels.states, labels.columns
    firsts = states[:: len(columns)]
    is_by_column = not len(states) % len(columns) and all(name.startswith(columns[0]) for name in firsts)
    for layout in map(Layout.parsed, labels.grids.values()):
        if ((places := layout.places(states)) >= 0).any():
            yield layout, places
        if is_by_column and ((places := layout.places(columns)) >= 0).any():
            for k, first in enumerate(firsts):
                if first != columns[0]:
                    points = layout.points.rename(str(layout.points.name) + first.removeprefix(columns[0]))
                    unit = labels.units.get(states[k * len(columns) + places.max()])
                    points.attrs = {"units": unit} if unit else {}
                    yield Layout(points, layout.time_axis), np.where(places < 0, -1, places + k * len(columns))


def _add(dataset: xr.Dataset, variable: xr.DataArray, field: str, suffix: str) -> None:
    """Add a field, or with a suffix something that describes it."""
    attrs = variable.attrs = dict(variable.attrs)
    if suffix:
        kind = attrs.pop("standard_name", None)
        attrs["long_name"] = f"{DESCRIPTIONS[suffix]} {attrs.get('long_name', field)}"
        attrs |= {"standard_name": f"{kind} standard_error"} if kind and suffix == "_sd" else {}
        attrs |= {"units": f"({attrs['units']})^2"} if "units" in attrs and suffix in ("_Q", "_R") else {}
    name = _storable(field.replace(" ", "_") + suffix)
    dataset[distinct([*map(str, dataset), name])[-1]] = variable


def _as_cf(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.reset_coords(static_names(dataset)).assign_attrs(Conventions="CF-1.8")
    for name in dataset.dims:
        if name in dataset.coords:
            dataset[name].encoding["_FillValue"] = None  # a coordinate has no missing values
            dataset[name].attrs |= {"standard_name": "time"} if dataset[name].dtype.kind == "M" else {}
    return dataset


def _storable(name: str) -> str:
    """NetCDF takes no slash or control character, no punctuation in front, no blank behind, and 256 bytes."""
    name = re.sub(r"[/\x00-\x1f\x7f]|^(?=[!-~ ])\W| $", "_", name)
    return name.encode(errors="replace")[:240].decode(errors="ignore").rstrip()
