"""Where to look for a higher maximum. Rival maxima differ in which noise takes the blame for what the data do."""

import torch
from torch import Tensor

from torch_oem._linalg import diagonal
from torch_oem._tuning import RELATIVE_FLOOR
from torch_oem.likelihood.blocks import Factor
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point

# A variance whose root is so many standard errors from zero leaves no room for another maximum.
SURE = 15
LAGS = ((0.9,), (-0.8,), (0.0, -0.7), (0.0, 0.7))  # an autoregression may last, alternate, swing or repeat


def switched(objective: Objective, point: Point) -> list[Tensor]:
    """Return the point with each doubtful variance in turn switched off, or on if it is zero."""
    found, usual = [], objective.split(_with_usual_noise(objective, point))
    for k, (block, entries) in enumerate(zip(objective.noises, objective.split(point.x), strict=False)):
        if not (isinstance(block, Factor) and entries.shape[-1] == len(block.covariance.groups.unique())):
            continue
        distances = entries.abs() * diagonal(point.curvature[k]).sqrt()
        for j in (distances.reshape(-1, entries.shape[-1]).amin(0) < SURE).nonzero()[:, 0]:
            found.append(point.x.clone())
            objective.split(found[-1])[k][..., j] = usual[k][..., j].where(
                distances[..., j] < 0.5, entries[..., j] / 1000
            )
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
    """Set the model to the point, but with Q and R at a tenth of the data's scale, and return that x."""
    objective.place(point.x)
    for block in objective.noises:
        variances = (block.floor / (10 * RELATIVE_FLOOR)).expand_as(block.covariance.variances)
        block.covariance.raw.copy_(block.covariance._encode_variances(variances))
    return objective.position()
