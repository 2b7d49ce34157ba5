"""Forecast an ensemble of which a few members lie where the dynamics are not defined, such as below a root's zero."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oem._linalg import is_readable

MOST_HALVINGS = 10


def within_domain(propagate: Callable[[Tensor], Tensor], members: Tensor) -> Tensor:
    """Return the forecasts of members (..., m, n).

    Where only some are not finite, the members are drawn in towards the others by halves until all are, and the
    forecasts' anomalies are widened by the same factor. Linear dynamics would give the same spread either way.
    """
    moved = propagate(members)
    if not is_readable(moved) or moved.sum().isfinite():
        return moved
    inside = moved.isfinite().all(-1, keepdim=True)
    centre = (members * inside).sum(-2, keepdim=True) / inside.sum(-2, keepdim=True)
    scale = torch.ones_like(centre[..., :1])
    for _ in range(MOST_HALVINGS if inside.any(-2).all() else 0):
        scale = torch.where(inside.all(-2, keepdim=True), scale, scale / 2)
        moved = propagate(torch.where(scale < 1, centre.lerp(members, scale), members))
        if (inside := moved.isfinite().all(-1, keepdim=True)).all():
            return torch.where(scale < 1, moved.mean(-2, keepdim=True).lerp(moved, 1 / scale), moved)
    return moved
