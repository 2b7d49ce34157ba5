"""Tune the taper's half-width while the filter runs, with no truth.

Each member's gain leaves that member out, so the simulated errors that the gain leaves behind are a cross-validation of
the half-width. A trial moves it down the slope of their size.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._linalg import is_readable
from torch_oem._sparse import Solution
from torch_oem.filters.local_system import LocalSystem, Network
from torch_oem.filters.taper import Taper

CYCLES_PER_TRIAL = 4
# The k-th trial changes the half-width's logarithm by at most 1 / (k + OFFSET), or by LEAST if that is more.
OFFSET, LEAST = 3, 0.015
# It takes the whole step if the errors' logarithm has this slope. Where the width hardly matters, it hardly moves.
STEEP = 0.02
# A trial sees one cycle, but what a narrow taper misses it misses again at every cycle, while sampling errors change.
# Trying a little less than the whole gain counts those for less, and so widens a taper where the memory is long.
SHARE_OF_GAIN = 0.85
# Finding the pairs of points is slow, so a taper takes the first network on a ladder of widths that reaches as far.
RUNG, RUNGS_KEPT = 1.25, 3
# Tuning may double the pairs that the taper joins, or raise them to this many.
AFFORDABLE_PAIRS = 5e6


class Networks(nn.Module):
    """The networks that a taper needs as its half-width changes. Which one serves depends on that alone."""

    def __init__(self, taper: Taper, seen: Tensor | None) -> None:
        super().__init__()
        self.taper, self.seen, self.first = taper, seen, Network(taper, seen)
        self._wider: dict[tuple[Any, ...], Network] = {}
        growth = max(2, AFFORDABLE_PAIRS / max(1, len(self.first.outward.places))) ** (1 / taper.points.axes)
        self.narrowest, self.widest = taper._limits[0], min(taper._limits[1], growth * taper.half_width)

    def allowed(self, half_width: Tensor) -> Tensor:
        """Keep half-widths within their limits. One that cannot be read has only the first network."""
        return half_width.clamp(self.narrowest, self.widest if is_readable(half_width) else self.taper.half_width)

    def reaching(self, half_width: Tensor) -> Network:
        """Return the network for the widest of some allowed half-widths."""
        taper = self.taper
        ratio = float(half_width.max()) / taper.half_width if taper.is_tuned and is_readable(half_width) else 1
        if (rung := math.ceil(math.log(ratio, RUNG) - 1e-5)) <= 0:
            return self.first
        if (key := (rung, half_width.device, half_width.dtype)) not in self._wider:
            wider = taper._with_half_width(min(taper.half_width * RUNG**rung, taper._limits[1]))
            self._wider = dict(list(self._wider.items())[1 - RUNGS_KEPT :])
            self._wider[key] = Network(wider, self.seen).to(half_width)
        return self._wider[key]


def trial(
    system: LocalSystem, solve: Callable[[Tensor], Solution], errors: Tensor, weights: Tensor
) -> dict[str, Tensor]:
    """Return, for the state's memory, each run's next half-width and its count of trials, both of shape (..., 1).

    Args:
        system: the cycle's, with the present half-width.
        solve: multiplies by S⁻¹.
        errors: the members' simulated forecast errors, after a row of zeros, of shape (..., 1 + m, n).
        weights: S⁻¹ times their simulated innovations, after the real one's.
    """
    memory = system.forecast.memory
    left = errors.sub(system.spread(weights), alpha=SHARE_OF_GAIN)
    left[..., 0, :] = 0
    # Each variable counts by its own running variance, whatever its unit.
    weighted = left * torch.where(memory["spread"] > 0, 1 / memory["spread"], 0).unsqueeze(-2)
    size = (weighted * left).sum((-2, -1))
    # A change dP moves the increment K d by (I - K H) dP Hᵀ S⁻¹ d, so one more solve gives the slope.
    weighted -= system.adjoint(solve(system.gather(weighted)).x)
    fall = 2 * (weighted * system.spread_slope(weights)).sum((-2, -1)) / size
    # A row with nothing observed is no trial.
    trials = memory.get("trials", 0) + (fall.abs() > 0).to(fall).unsqueeze(-1)
    step = (fall / STEEP).nan_to_num(0, 0, 0).clamp(-1, 1).unsqueeze(-1) * (1 / (trials + OFFSET)).clamp(min=LEAST)
    return {"half_width": system.half_width * step.exp(), "trials": trials}
