"""L-BFGS for a batch of independent problems, which neither SciPy's nor torch's is."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem.data.tree import map_tensors

MEMORY, SHORTEST_STEP = 30, 1e-8


class Point(NamedTuple):
    """A function at x, of shape (..., parameters)."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Any  # tensors that describe a positive definite stand-in for minus the Hessian


Solve = Callable[[Point, Tensor], Tensor]  # applies the inverse of a point's curvature


def ascend(evaluate: Callable[[Tensor], Point | None], solve: Solve, point: Point) -> Iterator[tuple[Point, Tensor]]:
    """Yield each point with the gain that is still expected from it. It ends when no problem can rise any more."""
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)
    stuck, trust = torch.zeros_like(point.value, dtype=torch.bool), torch.ones_like(point.x[..., :1])
    while not stuck.all():
        direction = _direction(solve, point, pairs, trust)
        slope = (direction * point.gradient).sum(-1)
        yield point, slope / (2 * trust[..., 0])
        # Below this, a gain is lost in the value's rounding.
        rounding = 1e-14 * point.value.abs() + 1e-12
        stuck |= slope < rounding
        length, best, searching = torch.ones_like(slope), point, ~stuck
        while searching.any():
            trial = evaluate(torch.where(searching[..., None], point.x + length[..., None] * direction, best.x))
            better = searching & (trial is not None and trial.value >= point.value + 1e-4 * length * slope)
            best = chosen(better, trial or best, best)
            # To the top of the parabola through what is known, or well back from where the function fails.
            loss = length * slope - (trial.value - point.value if trial else -torch.inf)
            length = length * (length * slope / (2 * loss)).nan_to_num(0).clamp(0.1, 0.5)
            stuck |= searching & ~better & ((length < SHORTEST_STEP) | (length * slope < rounding))
            searching &= ~better & ~stuck
        step, fall = best.x - point.x, point.gradient - best.gradient
        bend = (step * fall).sum(-1, keepdim=True)
        pairs.append((step, fall, torch.where(bend > 0, 1 / bend, 0)))
        point, expected = best, (fall * solve(best, fall)).sum(-1, keepdim=True)
        # Where the stand-in misses a part of the curvature, the steps that it alone decides must be shorter.
        trust = torch.where(bend > 0, bend / expected, trust).clamp(1e-3, 1)


def chosen(mask: Tensor, new: Point, old: Point) -> Point:
    """Return the new point for the problems of the mask, and the old one for the others."""
    return map_tensors(lambda a, b: torch.where(mask[(..., *[None] * (a.ndim - mask.ndim))], a, b), new, old)


def _direction(solve: Solve, point: Point, pairs: deque[tuple[Tensor, Tensor, Tensor]], trust: Tensor) -> Tensor:
    direction, weights = point.gradient, []
    for step, fall, inverse_bend in reversed(pairs):
        weights.append(inverse_bend * (step * direction).sum(-1, keepdim=True))
        direction = direction - weights[-1] * fall
    direction = trust * solve(point, direction)
    for step, fall, inverse_bend in pairs:
        direction = direction + (weights.pop() - inverse_bend * (fall * direction).sum(-1, keepdim=True)) * step
    return direction
