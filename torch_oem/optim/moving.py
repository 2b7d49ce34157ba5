"""A covariance while it is being estimated, and the sizes of its steps."""

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import diagonal, outer
from torch_oem.covariances import Covariance

Moving = dict[str, Tensor]
"""`raw` and the `floor` of the variances. The dense M-steps add the `matrix` with its running `average` or, while
tracking, its `correlation`, a `clock` and `alarms`. `heard`, of shape (..., 2, n), has the average's weight on the
cycles that bore on each variable, and its variance's part from those. The step on the variances keeps their mean
`information`, and the joint step what `joint` lists. The local M-step adds what it remembers of its earlier steps."""


def step_size(moving: Moving, updates: Tensor, gamma: Tensor, track: bool) -> Tensor:
    """Return the covariance's own γ: one number, or one for each run, of shape (..., 1)."""
    if track:
        return _tuning.tracking_step_size(moving.get("clock", updates))
    return gamma ** moving["power"].unsqueeze(-1) if "power" in moving else gamma


def scoring_step(moving: Moving, updates: Tensor, gamma: Tensor) -> Tensor:
    """Return the size of the Fisher-scoring step, given the covariance's own γ."""
    return torch.minimum(_tuning.scoring_rate(moving.get("clock", updates)), _tuning.MOST_SCORING * gamma)


def together(covariance: Covariance, like: Tensor) -> Tensor:
    """Return the matrix that adds up the variables of each group, since they rescale together."""
    return (covariance.groups[:, None] == covariance.groups).to(like)


def with_variances(matrix: Tensor, variances: Tensor) -> Tensor:
    """Rescale the matrix to the variances, and keep its correlations."""
    return matrix * outer((variances / diagonal(matrix)).sqrt().nan_to_num(1, 1, 1))


def with_floor(matrix: Tensor, floor: Tensor) -> Tensor:
    """Raise the variances to the floor."""
    return matrix.diagonal_scatter(diagonal(matrix).maximum(floor), 0, -2, -1)
