"""The model that the flags describe."""

import importlib
import importlib.util
import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torch_oem import systems
from torch_oem._catalog import MODELS, SYSTEMS
from torch_oem._checks import as_vector
from torch_oem._signatures import InputFilter
from torch_oem.cli import components, fields
from torch_oem.cli.structures import NAMED, covariance, stated_size
from torch_oem.cli.values import matrix, numbers
from torch_oem.components import Field
from torch_oem.covariances import Covariance
from torch_oem.grid import Grid
from torch_oem.inputs.gridded import adopt, has_fields
from torch_oem.inputs.reports import require_same_cells
from torch_oem.model import StateSpaceModel
from torch_oem.storage import saved_model
from torch_oem.systems.interpolation import PLACES

if TYPE_CHECKING:
    from torch_oem.io import Record

Flags = dict[str, Any]


def is_saved(name: str) -> bool:
    """Tell whether `--model` names a saved model or a run's folder. The built-in names come first."""
    return not (components.is_sum(name) or name in MODELS or name.endswith(".py")) and os.path.exists(name)  # noqa: PTH110


def source_of(flags: Flags) -> Any:
    """Return what `--model` names: as `load` does, or a saved model with the user's code from `--dynamics`."""
    if is_saved(flags["model"]):
        for flag, name in {"q_structure": "Q", "smoothness": "Q", "by_axis": "Q", "r_structure": "R"}.items():
            if flags[flag] and flags[name.lower()] is None and name not in flags["estimate"]:
                raise ValueError(f"{_flag(flag)} would discard the saved {name}. Add --estimate to refit it")
        return saved_model.load(flags["model"], flags["dynamics"] and _imported(flags["dynamics"]))
    if flags["dynamics"]:
        raise ValueError("--dynamics belongs to a saved model. Give your own to --model")
    return load(flags["model"])


def start_of(flags: Flags) -> str:
    """Return `--start`. A prior that the flags give is meant to be used."""
    if flags["prior_mean"] is None and flags["prior_cov"] is None:
        return flags["start"]
    if flags["start"] == "last":
        raise ValueError("--start last takes the place of --prior-mean and --prior-cov")
    return "prior"


def load(name: str) -> Any:
    """Return a built-in model's name as it is, and import the user's own dynamics or model."""
    if components.is_sum(name) or name in MODELS:
        return name
    if ":" not in name:
        others = "or give a saved model, a run's folder, FILE.py:NAME or MODULE:NAME"
        raise ValueError(f"unknown model '{name}'; choose from {', '.join(MODELS)}, {others}")
    return _imported(name)


def _imported(name: str) -> Any:
    source, _, attribute = name.rpartition(":")
    if not source:
        raise ValueError(f"your own code is given as FILE.py:NAME or MODULE:NAME, not as '{name}'")
    if source.endswith(".py"):
        path = Path(source).resolve(strict=True)
        sys.path.append(str(path.parent))
        spec = importlib.util.spec_from_file_location("torch_oem_user_model", path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        sys.path.append(str(Path.cwd()))
        module = importlib.import_module(source)
    if not callable(found := getattr(module, attribute, None)):
        raise ValueError(f"{source} has no function, module or model named '{attribute}'")
    return found() if isinstance(found, type) else found


def is_ready(source: Any) -> bool:
    """Tell whether these are components with an observation operator of their own. A level alone takes any."""
    return isinstance(source, str) and components.is_sum(source) and source != "local-level"


def required_inputs(source: Any) -> list[str]:
    if isinstance(source, str):
        return components.build(source).input_names if is_ready(source) else []
    return [
        name for name in getattr(source, "input_names", InputFilter(source).required) if name not in ("dt", *PLACES)
    ]


def own_size(source: Any, flags: Flags, *others: str) -> int | None:
    """Return the size of the state, if the model or one of its matrices states it."""
    if isinstance(size := getattr(_system(source) or source, "size", None), int):
        return size
    sizes = (stated_size(_flag(name), flags[name]) for name in ("observation_matrix", "transition", *others))
    return next(filter(None, sizes), None)


def own_columns(source: Any, flags: Flags) -> int | None:
    """Return the number of columns, if the model or one of its matrices states it."""
    if isinstance(source, StateSpaceModel):
        return source.R.size
    if flags["observation_matrix"] is not None:
        H = numbers(flags["observation_matrix"], "--observation-matrix")
        return len(H) if H.ndim else None
    of_state = () if is_ready(source) else ("q", "prior_mean", "prior_cov")
    return own_size(source, flags, "r", *of_state)


def for_record(source: Any, flags: Flags, first: "Record") -> StateSpaceModel:
    """Return the model for a record's columns."""
    if first.places:
        return _for_reports(source, flags, first.columns)
    grid = source._column_grid or source.grid if isinstance(source, StateSpaceModel) else None
    if grid and flags["periodic"]:
        raise ValueError("--periodic would be ignored, since the model has a grid of its own")
    if grid is None and not getattr(source, "columns", None):  # a model that was fitted to a table goes by its names
        grid = fields.grid_for(first, flags, own_columns(source, flags))
    columns = grid.size if grid else len(first.columns)
    if grid is None and has_fields(first) and "Q" in flags["estimate"] and not isinstance(source, StateSpaceModel):
        is_open = not (is_ready(source) or flags["q_structure"] or flags["q"])
        flags = flags | {"q_structure": "diagonal"} if is_open else flags  # fields among other columns are too many
    return build(source, flags, columns, own_size(source, flags) or columns, grid=grid)


def _for_reports(source: Any, flags: Flags, columns: list[str]) -> StateSpaceModel:
    """Return a model that observes its whole grid. `fit` gives it the reports' own operator and R."""
    if flags["r_structure"] or flags.get("print_states"):
        raise ValueError("scattered reports take neither --r-structure nor --print-states")
    grid = fields.of_reports(flags, source, columns)
    assert grid is not None
    if isinstance(source, StateSpaceModel) and source.grid:
        require_same_cells(source.grid, grid)
        grid = source.grid
    source = "linear" if source == "local-level" else source  # the same walk, without the names of a component
    return build(source, flags, grid.size, own_size(source, flags) or grid.size, grid=grid)


def build(
    source: Any,
    flags: Flags,
    columns: int,
    size: int,
    observation: Any = None,
    runs: tuple[int, ...] = (),
    grid: Grid | None = None,
) -> StateSpaceModel:
    """Return the model for so many columns, on the flags' device.

    Args:
        observation: serves if no flag gives one.
        grid: that the columns lie on.
    """
    if source == "field":
        if grid is None:
            raise ValueError("the model field needs data on a grid")
        source = Field(grid)
    is_whole = is_ready(source) or isinstance(source, StateSpaceModel)
    if flags["transition"] is not None and source not in ("linear", "local-level"):
        raise ValueError("--transition belongs to --model linear")
    if is_whole and (flags["observation_matrix"] is not None or observation is not None):
        raise ValueError(f"the model {flags['model']} has its own observation operator")
    if is_whole:
        model: StateSpaceModel = components.build(source, columns, runs) if is_ready(source) else source
        flags = (
            components.with_Q_taken(model, flags) if is_ready(source) or flags["q"] or flags["q_structure"] else flags
        )
    else:
        dynamics = _dynamics(source, flags, size)
        if flags["observation_matrix"] is not None:
            observation = matrix(
                numbers(flags["observation_matrix"], "--observation-matrix"), size, "--observation-matrix"
            )
            if observation.shape != (columns, size):
                raise ValueError(
                    f"--observation-matrix has shape {tuple(observation.shape)}, "
                    f"but {columns} columns and {size} variables need shape ({columns}, {size})"
                )
        elif observation is None and size != columns:
            raise ValueError(
                f"the model has {size} variables but the data has {columns} columns; "
                "choose them with --columns, or give --observation-matrix"
            )
        if source == "local-level" and dynamics is None and observation is None and not flags["learn"]:
            model = components.build(source, columns)
        else:
            model = StateSpaceModel(dynamics, torch.ones(size), torch.ones(columns), observation)
    if grid and not (model._column_grid or model.grid):
        adopt(model, grid)
    by_column = grid if grid and grid.size == model.R.size else None
    grids = {"Q": model.grid or (by_column if model.size == model.R.size else None), "R": by_column}
    for name, default in {"Q": "full", "R": "diagonal"}.items():
        text, structure = flags[name.lower()], flags[f"{name.lower()}_structure"]
        is_open = not is_whole or text is not None or (is_ready(source) and name == "R")
        if (own := grids[name]) and (on_grid := fields.noise(name, own, flags, is_open)) is not None:
            setattr(model, name, on_grid)
        elif not is_whole or text is not None or structure is not None or (is_ready(source) and name == "R"):
            default = text.partition(":")[0] if text and text.startswith(NAMED) else default
            structure = structure or (default if name in flags["estimate"] else None)
            setattr(model, name, noise(model, name, _flag(name.lower()), text, structure, runs))
    if flags["prior_mean"] is not None:
        model.prior_mean = as_vector(numbers(flags["prior_mean"], "--prior-mean").squeeze(), model.size, "--prior-mean")
        model.has_prior_mean = True
    if flags["prior_cov"] is not None:
        model.prior_cov, model.has_prior_cov = noise(model, "Q", "--prior-cov", flags["prior_cov"]), True
    return model.to(_device(flags["device"]), getattr(torch, flags["dtype"]))


def noise(
    model: StateSpaceModel,
    name: str,
    flag: str,
    text: str | None,
    structure: str | None = None,
    runs: tuple[int, ...] = (),
) -> Covariance:
    """Return a covariance in the space of the model's Q or R."""
    size, grid = getattr(model, name).size, getattr(model.dynamics, "grid", model.grid.shape if model.grid else None)
    return covariance(
        flag, text, structure, size, grid if size == model.size and not size % math.prod(grid or ()) else None, runs
    )


def _system(source: Any) -> Any:
    return getattr(systems, SYSTEMS[source][0]) if isinstance(source, str) and source in SYSTEMS else None


def _dynamics(source: Any, flags: Flags, size: int) -> Any:
    if source == "qg":
        if math.isqrt(size) ** 2 != size:
            raise ValueError(f"the size of qg must be a square, such as 4096, not {size}")
        return systems.QuasiGeostrophic(math.isqrt(size))
    if system := _system(source):
        return system() if hasattr(system, "size") else system(size)
    if not isinstance(source, str):
        return source
    if flags["transition"] is None and flags["learn"] != "transition":
        return None
    transition = matrix(numbers(flags["transition"] or "1", "--transition"), size, "--transition")
    if transition.shape != (size, size):
        raise ValueError(
            f"--transition has shape {tuple(transition.shape)}, but {size} variables need ({size}, {size})"
        )
    return systems.Linear(transition)


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except Exception as error:  # each back end fails in a way of its own
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
