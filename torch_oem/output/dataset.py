"""A result as an xarray Dataset that NetCDF can store."""

import re

import pandas as pd
import xarray as xr
from torch import Tensor

from torch_oem._names import distinct, printable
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
    for name, state in zip(values, 2 * labels.states, strict=True):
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


def _storable(name: str) -> str:
    """NetCDF takes no slash or control character, no punctuation in front, no blank behind, and 256 bytes."""
    name = re.sub(r"[/\x00-\x1f\x7f]|^(?=[!-~ ])\W| $", "_", name)
    return name.encode(errors="replace")[:240].decode(errors="ignore").rstrip()
