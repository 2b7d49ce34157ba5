"""The M-step of a structure that has none in closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, is_readable

# A traced search cannot ask whether it has converged. An online M-step starts so near its answer that a few steps do.
MOST_STEPS, STEPS_WHEN_TRACED = 100, 4


def likeliest(
    moment: Tensor, start: Tensor, matrix: Callable[[Tensor], Tensor], direction: Callable[[Tensor], Tensor]
) -> Tensor:
    """Climb -log det Q - tr(Q⁻¹ moment) over the parameters (..., k) of Q = matrix(parameters)."""
    lengths = torch.stack([start.new_full((), length) for length in (1, 0.5, 0.1, 0.01, 0)]).view(-1, *[1] * start.ndim)
    for _ in range(MOST_STEPS if is_readable(moment) else STEPS_WHEN_TRACED):
        trials = start + lengths * direction(start).nan_to_num(0, 0, 0)
        heights = height(matrix(trials), moment)
        best = heights.max(0)
        start = trials.take_along_dim(best.indices[None, ..., None], 0)[0]
        if is_readable(moment) and not (best.values - heights[-1] > 1e-10).any():
            break
    return start


def height(matrix: Tensor, moment: Tensor) -> Tensor:
    """Return -log det Q - tr(Q⁻¹ moment), and -∞ where Q is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    value = -2 * diagonal(factor).log().sum(-1) - diagonal(torch.cholesky_solve(moment, factor)).sum(-1)
    return torch.where((failed == 0) & value.isfinite(), value, -torch.inf)
