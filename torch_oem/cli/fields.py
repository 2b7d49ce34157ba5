"""The grid of gridded files, and the covariances that the flags describe on it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch_oem.cli.values import numbers
from torch_oem.components.field import variance_by_field
from torch_oem.covariances import Covariance, FieldCovariance
from torch_oem.grid import Grid
from torch_oem.inputs.gridded import grid_of
from torch_oem.systems.interpolation import Interpolation

if TYPE_CHECKING:
    from torch_oem.io import Record

OPTIONS = ("smoothness", "by_axis", "periodic")


def grid_for(record: "Record", flags: dict[str, Any], size: int | None) -> Grid | None:
    """Return the grid of a record's columns, if they are fields. The model needs `size` columns."""
    is_needed = flags["model"] == "field" or _structure(flags, "q") == "matern" or any(flags[name] for name in OPTIONS)
    grid = grid_of(record, size, flags["periodic"], insists=is_needed)
    if is_needed and grid is None:
        wanted = "--model field" if flags["model"] == "field" else "a Matérn covariance"
        cells = "" if size is None else f" of the model's {size:,} cells"
        raise ValueError(f"{wanted} needs data on a grid{cells}, such as a NetCDF variable by time, lat and lon")
    return grid


def of_reports(flags: dict[str, Any], source: Any, columns: Sequence[str] = ()) -> Grid | None:
    """Return the grid of scattered reports with these value columns, or None if the files hold no such reports."""
    if flags["grid"] is None:
        return source.grid if isinstance(getattr(source, "observation", None), Interpolation) else None
    grid = Grid.of(flags["grid"], periodic=flags["periodic"])
    # The user's dynamics may have fields that no instrument sees.
    keeps_fields = not columns or (set(columns) & set(grid.fields) and not isinstance(source, str))
    return grid if keeps_fields else grid._with_fields(columns)


def noise(name: str, grid: Grid, flags: dict[str, Any], is_default: bool) -> Covariance | None:
    """Return Q or R on a grid, or None if the flags ask for a structure that takes no notice of one.

    Args:
        is_default: whether the model leaves the structure open.
    """
    flag, text, structure = f"--{name.lower()}", flags[name.lower()], _structure(flags, name.lower())
    shape = {option: flags.get(option) for option in ("smoothness", "by_axis") if name == "Q" and flags.get(option)}
    is_named = text is not None and text.startswith(("matern:", "kernel:"))
    value = None if text is None or ":" in text else numbers(text, flag)
    is_by_field = text is None or (value is not None and value.shape in ((), (len(grid.fields),)))
    if structure is None and is_by_field and (shape or (is_default and name in flags["estimate"])):
        if name == "R":
            return variance_by_field(grid, value)
        structure = "matern"
    if shape and (structure not in ("matern", "kernel") or (structure == "kernel" and "smoothness" in shape)):
        raise ValueError("--smoothness and --by-axis belong to a Q of the structure matern")
    if structure == "stationary" and (len(grid.fields) > 1 or not grid.mask.all()):
        raise ValueError(f"a stationary {name} needs one field without a mask. Use {flag}-structure matern")
    if structure not in ("matern", "kernel"):
        return None
    try:
        variance, length = map(float, text.partition(":")[2].split(",")) if is_named else (value, None)
        if text is not None and not is_named and not is_by_field:
            raise ValueError
    except ValueError:
        raise ValueError(f"{flag} takes a number, one for each field, or {structure}:VARIANCE,LENGTH") from None
    if length is not None and text.startswith("kernel:"):  # whose length is in grid steps
        length *= min(grid._spacings())
    smoothness = float(shape.get("smoothness") or ("inf" if structure == "kernel" else 1.5))
    return FieldCovariance(grid, variance, length, smoothness=smoothness, by_axis="by_axis" in shape)


def _structure(flags: dict[str, Any], name: str) -> str | None:
    """Return the structure that a flag names, or that its value does."""
    named = (flags[name] or "").partition(":")[0]
    return flags[f"{name}_structure"] or (named if named in ("matern", "kernel", "stationary", "banded") else None)
