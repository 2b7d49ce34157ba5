"""A step longer than the model's own is whole cycles with nothing observed, and then a rest."""

from typing import Any

import torch
from torch import Tensor

from torch_oem._checks import as_series
from torch_oem._limits import MOST_ADDED_VALUES, MOST_STEPS, SPARSEST_GRID

# A rest below this share of a step stays with the last whole one, so that jitter in the times costs no cycles.
SLACK = 0.01
GRID_SAMPLE = 1000


def as_step_lengths(dt: Any, rows: int | None = None) -> Tensor:
    """Return `dt` as float64 numbers, with one entry for each row. Zero is another measurement at the same instant."""
    lengths = as_series(dt, "dt", rows).double()
    if (lengths < 0).any():
        raise ValueError(f"dt must be positive or zero, and is not in row {int((lengths < 0).nonzero()[0, 0]) + 1}")
    return lengths


def instant(dtype: torch.dtype) -> float:
    """Return the length of a cycle too short to change anything. It stands for zero, which E-steps cannot divide by."""
    return torch.finfo(dtype).eps ** 0.75


def has_gaps_to_fill(dt: Tensor) -> bool:
    """Tell whether these steps, which all runs share, could as well have been given as blank rows."""
    return dt.ndim == 1 and bool(dt[:GRID_SAMPLE].median() <= SPARSEST_GRID)


def split_steps(dt: Tensor, takes_any_step: bool, fills_gaps: bool, width: int) -> tuple[Tensor, Tensor]:
    """Return the row that each cycle leads up to, and the cycle's length.

    Args:
        dt: the step before each row, of shape (rows, ...).
        takes_any_step: whether one long cycle of the model is exactly what several short ones are.
        fills_gaps: whether such a model still gets a gap of whole steps as cycles, as it would get blank rows.
        width: the number of values in a row.
    """
    dt = dt.masked_fill(dt == 0, instant(dt.dtype))
    counts = (dt - SLACK).ceil().clamp(min=1)
    if takes_any_step:
        counts = counts.where(((dt - counts).abs() <= SLACK) & fills_gaps, 1)
    most = counts.unsqueeze(-1).flatten(1).amax(1)
    added = float(most.sum()) - len(dt)
    if added > max(MOST_STEPS, SPARSEST_GRID * len(dt)) or added * width > MOST_ADDED_VALUES:
        raise ValueError(
            f"dt makes {added:,.0f} cycles with nothing observed, {most.max() - 1:,.0f} of them before row "
            f"{int(most.argmax()) + 1}. The limit is {MOST_STEPS:,} or {SPARSEST_GRID} for each row, and "
            f"{MOST_ADDED_VALUES:,} values. Give dt in steps of the model, or split the record there"
        )
    if not added:
        return torch.arange(len(dt), device=dt.device), dt
    owner = torch.repeat_interleave(most.long())
    to_come = (most.cumsum(0)[owner] - 1 - torch.arange(len(owner), device=dt.device)).view(-1, *[1] * (dt.ndim - 1))
    # Runs keep in step: one that needs fewer cycles than another waits.
    whole = torch.ones_like(dt[owner]).masked_fill(to_come >= counts[owner], instant(dt.dtype))
    return owner, (dt - (counts - 1))[owner].where(to_come == 0, whole)


def ends_a_row(owner: Tensor) -> Tensor:
    """Tell which cycles are the last of their row, and so hold its observation."""
    return torch.cat([owner[1:] != owner[:-1], owner.new_ones(min(len(owner), 1), dtype=torch.bool)])


def running_clocks(inputs: dict[str, Tensor], dt: Tensor, is_row: Tensor) -> dict[str, Tensor]:
    """Let an input that is the time, in any unit, go on between the rows instead of holding its value."""
    if not inputs or dt.ndim > 1 or is_row.ndim > 1 or is_row.all() or is_row.sum() < 3:
        return inputs
    elapsed = dt.double().cumsum(0)

    def running(values: Tensor) -> Tensor:
        if values.ndim > 1 or values.dtype == torch.bool:
            return values
        seen, times = values[is_row].double(), elapsed[is_row]
        rate = (seen[-1] - seen[0]) / (times[-1] - times[0])
        line = seen[0] + rate * (elapsed - times[0])
        if not ((seen - line[is_row]).abs() < 0.1 * rate.abs()).all():  # a tenth of a step allows for a calendar
            return values
        is_whole = not values.is_floating_point() and ((line - line.round()).abs() < 1e-6)[~is_row].all()
        return values.where(is_row, line.round().to(values) if is_whole else line.to(dt))

    return {name: running(values) for name, values in inputs.items()}
