"""Where to look for a higher maximum. Rival maxima differ in which noise takes the blame for what the data do."""

import torch
from torch import Tensor

from torch_oem._linalg import diagonal
from torch_oem._tuning import RELATIVE_FLOOR
from torch_oem.likelihood.blocks import Factor
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point

# In standard errors from zero: the root of a variance that counts as zero, and of one that leaves no room for doubt.
ZERO, SURE = 0.5, 15
MOST_SWITCHES = 50
LAGS = ((0.9,), (-0.8,), (0.0, -0.7), (0.0, 0.7))  # an autoregression may last, alternate, swing or repeat


def switched(objective: Objective, point: Point) -> list[Tensor]:
    """Return the point with each doubtful variance in turn switched off, or on if it is zero."""
    usual, distances = _with_usual_noise(objective, point), []
    for block, entries, curvature in zip(objective.blocks, objective.split(point.x), point.curvature, strict=True):
        has_only_variances = isinstance(block, Factor) and entries.shape[-1] == len(block.covariance.groups.unique())
        distances.append(entries.abs() * diagonal(curvature).sqrt() if has_only_variances else entries * torch.nan)
    distance, found = objective.joined(distances), []
    is_zero, is_alone = distance < ZERO, (distance >= ZERO).sum(-1, keepdim=True) == 1
    for k in (distance < SURE).reshape(-1, distance.shape[-1]).any(0).nonzero()[:MOST_SWITCHES, 0]:
        # If the only noise goes, the others must come.
        x = usual.where(is_zero & is_alone & ~is_zero[..., k, None], point.x)
        x[..., k] = usual[..., k].where(is_zero[..., k], point.x[..., k] / 1000)
        found.append(x)
    return found


def other_lags(objective: Objective, point: Point) -> list[Tensor]:
    """Return points at which each of the model's autoregressions is of another kind, and no variance is zero."""
    found, learned = [], objective.parameters.tensors if objective.parameters else ()
    for lags, _ in objective.model._autoregressions():
        is_learned = any(lags.coefficients is tensor for tensor in learned)
        for values in (values for values in LAGS if is_learned and len(values) <= len(lags.coefficients)):
            _with_usual_noise(objective, point)
            lags.coefficients.zero_()[: len(values)] = point.x.new_tensor(values).unsqueeze(-1)
            found.append(objective.position())
    return found


@torch.no_grad()
def _with_usual_noise(objective: Objective, point: Point) -> Tensor:
    """Set the model to the point, but with Q and R at the data's scale, and return that x."""
    objective.place(point.x)
    for block in objective.noises:
        variances = (block.floor / RELATIVE_FLOOR).expand_as(block.covariance.variances)
        block.covariance.raw.copy_(block.covariance._encode_variances(variances))
    return objective.position()
