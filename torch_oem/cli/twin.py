"""`torch-oem twin`."""

import contextlib
import copy
import sys

from torch_oem._catalog import SYSTEMS
from torch_oem._limits import as_count
from torch_oem.cli import models
from torch_oem.cli.models import Flags
from torch_oem.cli.running import fit_with, show
from torch_oem.cli.structures import stated_size
from torch_oem.data.series import Rows
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select
from torch_oem.twins import in_blocks


def run(flags: Flags) -> None:
    for name, limit in {"size": "size", "cycles": "cycles", "repeats": "runs"}.items():
        as_count(flags[name] or 1, f"--{name}", limit=limit)
    with contextlib.redirect_stdout(sys.stderr):
        source, runs = models.load(flags["model"]), (flags["repeats"],) if flags["repeats"] > 1 else ()
        own = models.own_size(source, flags)
        if own and flags["size"] not in (None, own):
            raise ValueError(f"--size is {flags['size']}, but the model has {own} variables")
        stated = None if models.is_ready(source) else stated_size("--true-q", flags["true_q"])
        size = own or flags["size"] or stated or SYSTEMS.get(flags["model"], ("", 1))[1]
        observation = Select(range(0, size, flags["observe_every"])) if flags["observe_every"] > 1 else None
        if observation and flags["observation_matrix"] is not None:
            raise ValueError("give --observe-every or --observation-matrix, not both")
        has_operator = isinstance(source, StateSpaceModel) or flags["observation_matrix"] is not None
        columns = observation.outputs if observation else (has_operator and models.own_columns(source, flags)) or size
        truth = _truth(copy.deepcopy(source), flags, columns, size, observation)
        known = {
            name: flags[f"true_{name}"]
            for name in "qr"
            if name.upper() not in flags["estimate"] and flags[name] is None
        }
        model = models.build(source, flags | known, columns, size, observation, runs)
        if runs and any(getattr(model, name).batch_shape != runs for name in "QR" if name in flags["estimate"]):
            raise ValueError("repeats of your own whole model need --q-structure and --r-structure")
        rows = (Rows(y=y, truth=states) for states, y in in_blocks(truth, flags["cycles"], runs, flags["seed"]))
        result = fit_with(flags, model, rows, flags["method"] or "online", true_Q=truth.Q)
    show(flags, result, sys.stdout)


def _truth(source: object, flags: Flags, columns: int, size: int, observation: Select | None) -> StateSpaceModel:
    """Return the model to simulate, in double precision on the CPU, so that the record depends on the seed alone."""
    plain = {"estimate": "none", "q_structure": None, "r_structure": None, "dtype": "float64", "device": "cpu"}
    is_by_name = models.is_ready(source) and source != "local-trend"
    model = models.build(
        source, flags | plain | {"q": flags["true_q"] if is_by_name else None, "r": None}, columns, size, observation
    )
    if not is_by_name:
        model.Q = models.noise(model, "Q", "--true-q", flags["true_q"])
    model.R = models.noise(model, "R", "--true-r", flags["true_r"])
    return model
