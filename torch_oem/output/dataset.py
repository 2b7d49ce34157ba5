"""A result as an xarray Dataset that NetCDF can store."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from torch_oem._checks import require_memory
from torch_oem._names import distinct, printable
from torch_oem.io.grids import Grid
from torch_oem.labels import Labels

AXES = {"Q": ["state_i", "state_j"], "R": ["column_i", "column_j"]}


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
    grids = {name: Grid(layout, labels.states) for name, layout in labels.grids.items()}
    is_plain = np.ones(len(labels.states), bool)
    for grid in grids.values():
        is_plain[grid.places] = False
    plain = replace(labels, states=list(itertools.compress(labels.states, is_plain)))
    # A column of row numbers shows where each row goes among the records and times.
    numbered = pd.DataFrame({"row": np.arange(len(frame))}, frame.index)
    (rows,) = as_dataset(numbered, {}, replace(labels, states=["row"])).data_vars.values()
    dataset = as_dataset(frame.loc[:, np.tile(is_plain, len(suffixes))], {}, plain).assign_coords(rows.coords)
    for suffix, values in zip(suffixes, np.split(frame.to_numpy(), len(suffixes), 1), strict=True):
        for name, grid in grids.items():
            if len(grid.places):
                laid_out = np.where(np.isnan(rows.to_numpy())[..., None], np.nan, values[rows.fillna(0).astype(int)])
                dataset[distinct([*map(str, dataset), name + suffix])[-1]] = grid.variable(laid_out, list(rows.dims))
    return dataset


def _storable(name: str) -> str:
    """NetCDF takes no slash or control character, no punctuation in front, no blank behind, and 256 bytes."""
    name = re.sub(r"[/\x00-\x1f\x7f]|^(?=[!-~ ])\W| $", "_", name)
    return name.encode(errors="replace")[:240].decode(errors="ignore").rstrip()
