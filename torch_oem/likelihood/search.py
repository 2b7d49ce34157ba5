"""L-BFGS for a batch of independent problems, which neither SciPy's nor torch's is."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

MEMORY, SHORTEST_STEP = 30, 1e-8


class Point(NamedTuple):
    """A function at x, of shape (..., parameters)."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Tensor  # a positive definite stand-in for minus the Hessian


def ascend(evaluate: Callable[[Tensor], Point], point: Point) -> Iterator[tuple[Point, Tensor]]:
    """Yield each point with the gain that is still expected from it. It ends when no problem can rise any more."""
    pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=MEMORY)
    stuck = torch.zeros_like(point.value, dtype=torch.bool)
    while not stuck.all():
        direction = _direction(point, pairs)
        slope = (direction * point.gradient).sum(-1)
        yield point, slope / 2
        # Below this, a gain is lost in the value's rounding.
        rounding = 1e-14 * point.value.abs() + 1e-12
        stuck |= slope < rounding
        length, best, searching = torch.ones_like(slope), point, ~stuck
        while searching.any():
            trial = evaluate(torch.where(searching[..., None], point.x + length[..., None] * direction, best.x))
            better = searching & (trial.value >= point.value + 1e-4 * length * slope)
            best = Point(*(torch.where(_like(better, new), new, old) for new, old in zip(trial, best, strict=True)))
            length = length / 3
            stuck |= searching & ~better & ((length < SHORTEST_STEP) | (length * slope < rounding))
            searching &= ~better & ~stuck
        step, fall = best.x - point.x, point.gradient - best.gradient
        bend = (step * fall).sum(-1, keepdim=True)
        pairs.append((step, fall, torch.where(bend > 0, 1 / bend, 0)))
        point = best


def _direction(point: Point, pairs: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    direction, weights = point.gradient, []
    for step, fall, inverse_bend in reversed(pairs):
        weights.append(inverse_bend * (step * direction).sum(-1, keepdim=True))
        direction = direction - weights[-1] * fall
    direction = torch.linalg.solve(point.curvature, direction.unsqueeze(-1)).squeeze(-1)
    for step, fall, inverse_bend in pairs:
        direction = direction + (weights.pop() - inverse_bend * (fall * direction).sum(-1, keepdim=True)) * step
    return direction


def _like(mask: Tensor, tensor: Tensor) -> Tensor:
    return mask[(..., *[None] * (tensor.ndim - mask.ndim))]
