"""A gridded model's variables and columns by field, so that results need not speak of thousands of cells."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from torch_oem.grid import Grid
from torch_oem.model import StateSpaceModel


def grid_of(model: StateSpaceModel) -> Grid | None:
    """Return the grid of the state: the model's own, or that of the data if each variable is observed as it is."""
    grid = model.grid or model._column_grid
    return grid if grid and model._has_fields and grid.size == model.size else None


def parts(model: StateSpaceModel, name: str) -> dict[str, slice]:
    """Return the places of each field in "Q" or "R", or those of each kind of scattered report. Without any, none."""
    if name == "R" and (kinds := getattr(model.observation, "kinds", None)) and grid_of(model):
        names, counts = kinds, model.observation.counts  # type: ignore[attr-defined]
    elif (grid := grid_of(model) if name == "Q" else model._column_grid or model.grid) is None:
        return {}
    else:
        names, counts = grid.fields, [grid.cells] * len(grid.fields)
    if sum(counts) != getattr(model, name).size:
        return {}
    return {name: slice(*ends) for name, ends in zip(names, pairwise([0, *accumulate(counts)]), strict=True)}


def shared_variances(model: StateSpaceModel, name: str) -> dict[int, str]:
    """Return the first place of each part with its name, if each has one variance throughout."""
    variances, own = getattr(model, name).variances, parts(model, name)
    is_shared = all(variances[..., place].allclose(variances[..., place.start, None], atol=0) for place in own.values())
    return {place.start: part for part, place in own.items()} if is_shared else {}


def curves(model: StateSpaceModel, name: str, names: Sequence[str], most: int) -> dict[str, slice]:
    """Return the places of the variances that are worth following: each part's, or else the first variables'."""
    return parts(model, name) or {label: slice(i, i + 1) for i, label in enumerate(names[:most])}


def described(model: StateSpaceModel) -> str | None:
    """Return words such as "sst, salt on 356 cells"."""
    grid = grid_of(model)
    return f"{', '.join(grid.fields)} on {grid.cells:,} cells" if grid else None
