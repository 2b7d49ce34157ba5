"""The length of a cycle, and the number of substeps that it takes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

StepLength = float | Tensor | None
"""The length of a cycle in usual steps, for all runs or for each. None is one usual step."""


def substeps(dt: float | Tensor, per_step: int = 1) -> int:
    """Return how many substeps, of which a usual step has `per_step`, span the longest of the lengths."""
    count, resolution = getattr(dt, "substeps", (0, 0))
    if resolution and resolution % per_step == 0:
        return math.ceil(count * per_step / resolution)
    return max(1, math.ceil(per_step * float(dt.max() if isinstance(dt, Tensor) else dt) - 1e-9))


def by_whole_steps(step: Callable[[Tensor], Tensor], x: Tensor, dt: float | Tensor) -> Tensor:
    """Move x by dynamics that know only whole steps: take those, and then a straight line towards the next."""
    for taken in range(substeps(dt)):
        x = x.lerp(step(x), (dt - taken).clamp(0, 1) if isinstance(dt, Tensor) else min(dt - taken, 1.0))
    return x


def decay(coefficient: Tensor, dt: float | Tensor) -> Tensor:
    """Return what is left after dt steps that each leave this share: the real part of its power."""
    if not isinstance(dt, Tensor) and dt == 1:
        return coefficient
    size = coefficient.abs().clamp(min=torch.finfo(coefficient.dtype).tiny) ** dt
    return size * (math.pi * dt * (coefficient < 0).to(coefficient)).cos()


def with_substeps(dt: Tensor, count: int, resolution: int) -> Tensor:
    """Return the lengths with a note that `substeps(dt, resolution)` is `count`, which a CUDA graph cannot read."""
    noted = dt.view_as(dt)
    noted.substeps = count, resolution  # type: ignore[attr-defined]
    return noted


def against_members(dt: Tensor) -> Tensor:
    """Shape the runs' lengths to broadcast against members (..., m, n), and keep their note."""
    return with_substeps(dt[..., None, None], *dt.substeps) if hasattr(dt, "substeps") else dt[..., None, None]
