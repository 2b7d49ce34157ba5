"""The report's maps, a row for each field: one time's values with their gaps, the state, its error, and Q's reach."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_oem.fitting import fields
from torch_oem.grid import Grid
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.output.plots.style import GREY, SMALL, array, literal, number, over_runs, panel

MOST_FIELDS = 3
OUTSIDE = "#d9d9d9"  # the colour of land


class Snapshot(NamedTuple):
    """The state at one time, each of shape (n,)."""

    title: str  # of the mean
    when: str
    observed: Tensor  # NaN in the gaps
    mean: Tensor
    variance: Tensor


def count(model: StateSpaceModel) -> int:
    """Return the number of fields that get maps."""
    grid = fields.grid_of(model)
    return min(len(grid.fields), MOST_FIELDS) if grid and len(grid.shape) > 1 and min(grid.shape[-2:]) > 1 else 0


def draw(
    figure: Figure, tops: list[float], height: float, model: StateSpaceModel, labels: Labels, shot: Snapshot
) -> None:
    grid = fields.grid_of(model)
    assert grid is not None
    reach, lengths = _correlations(model, grid), model.Q.features()
    for top, (name, place) in zip(tops, fields.parts(model, "Q").items(), strict=False):
        unit = labels.units.get(labels.states[place.start])
        heading = literal(name, 14) + (f" [{literal(unit, 10)}]" if unit else "")
        limits = np.quantile(array(shot.mean[place]), [0.005, 0.995])
        length = lengths.get(f"{name}_length", lengths.get("length"))
        scale = "" if length is None else f", length {number(float(length.mean()))}" + " km" * bool(grid.sphere)
        maps: list[tuple[str, np.ndarray, str, Any]] = [
            (f"{heading}, {shot.when}", array(shot.observed), "viridis", limits),
            (shot.title, array(shot.mean), "viridis", limits),
            ("Its standard deviation", array(shot.variance.clamp(min=0).sqrt()), "magma", (0, None)),
            (f"Q's correlation{scale}", reach, "RdBu_r", (-1, 1)),
        ]
        for k, (title, values, colours, ends) in enumerate(maps):
            axes = panel(figure, 1.15 + 3.03 * k, top, 2.15, height, title)
            _map(axes, grid, values[place], colours, tuple(ends), is_first=k == 0)


def _map(axes: Axes, grid: Grid, cells: np.ndarray, colours: str, limits: tuple, is_first: bool) -> None:
    """Draw one field with north at the top. Of more than two axes, draw the last two at the middle of the others."""
    values = np.full(grid.shape, np.nan)
    values[grid.mask] = cells
    layer, (down, across) = tuple(size // 2 for size in grid.shape[:-2]), list(grid.axes)[-2:]
    values, mask = values[layer], grid.mask[layer]
    if down in ("x", grid.sphere and grid.sphere[1]):
        down, across, values, mask = across, down, values.T, mask.T
    places = grid.axes[across], grid.axes[down]
    land = colormaps["Greys"].with_extremes(over=OUTSIDE)
    axes.pcolormesh(*places, np.where(mask, np.nan, 2), cmap=land, vmin=0, vmax=1, rasterized=True)
    image = axes.pcolormesh(*places, values, cmap=colours, vmin=limits[0], vmax=limits[1], rasterized=True)
    axes.set(xlabel=literal(across, 20), ylabel=literal(down, 20) * is_first)
    axes.tick_params(labelleft=is_first)
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4))
    bar = axes.figure.colorbar(image, axes.inset_axes((1.03, 0, 0.04, 1)), ticks=MaxNLocator(4), format="{x:.5g}")
    bar.ax.tick_params(labelsize=SMALL - 1, color=GREY)


def _correlations(model: StateSpaceModel, grid: Grid) -> np.ndarray:
    """Return, in each field, Q's correlations with the cell that is nearest to the middle of them all."""
    indices, Q = np.argwhere(grid.mask), model.Q._constant_part
    middle = int(np.square(indices - indices.mean(0)).sum(1).argmin())
    chosen = middle + grid.cells * torch.arange(len(grid.fields), device=Q.raw.device)
    rows = over_runs(Q.multiply(torch.nn.functional.one_hot(chosen, grid.size).to(Q.raw)), 2)
    own = rows.reshape(len(rows), len(rows), -1).diagonal().T
    variances = over_runs(Q.variances, 1).reshape(own.shape)
    scales = np.sqrt(variances * variances[:, middle, None])
    return np.divide(own, scales, out=np.full_like(own, np.nan), where=scales > 0).ravel()
