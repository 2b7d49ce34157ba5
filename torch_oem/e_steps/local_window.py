"""The local E-step's window as a checkpoint holds it. Each cycle is four ensembles, which its row can give again."""

from typing import Any

import torch
from torch import nn

from torch_oem._user_code import is_built_in
from torch_oem.data.tree import pack, unpack
from torch_oem.filters import Filter, LocalFilter


@torch.no_grad()
def compacted(filter: Filter, window: dict[str, Any]) -> dict[str, Any]:
    """Return the state before the window's cycles and their rows, if filtering those again gives the same bits.

    Q and R stay as they are within a window. A forecast is kept unless the dynamics are built in, and still give it.
    """
    model, cycles = filter.model, unpack(window.get("cycles", []))
    is_plain = isinstance(filter, LocalFilter) and filter.outliers is None and model._has_constant_noise
    if not (cycles and is_plain and is_built_in(model.observation)):
        return window
    if any("restarted" in cycle.analysis.memory for cycle in cycles):
        return window
    forecasts = [cycle.forecast for cycle in cycles]
    parts = model.dynamics.modules() if isinstance(model.dynamics, nn.Module) else [model.dynamics]
    is_known = all(map(is_built_in, parts)) and all(
        torch.equal(model.propagate(own.previous.members, own.dt, **own.inputs), own.propagated) for own in forecasts
    )
    if not is_known and model._autoregressions():  # their coefficients may have moved, and reach the noise too
        return window
    rows = [
        {"dt": own.dt, "inputs": own.inputs, "propagated": None if is_known else own.propagated}
        | {"y": cycle.observation.masked_fill(~cycle.observed, torch.nan)}
        for own, cycle in zip(forecasts, cycles, strict=True)
    ]
    return {"start": pack(forecasts[0].previous), "rows": rows}


@torch.no_grad()
def expanded(filter: Filter, stored: dict[str, Any]) -> dict[str, Any]:
    """Undo `compacted`."""
    if "start" not in stored:
        return stored
    state, cycles = unpack(stored["start"]), []
    for row in stored["rows"]:
        forecast = filter.forecast(state, row["dt"], propagated=row["propagated"], **row["inputs"])
        cycles.append(filter.analyse(forecast, row["y"]))
        state = cycles[-1].analysis
    return {"cycles": pack(cycles)}
