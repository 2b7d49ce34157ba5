"""Whether a Gaussian filter could use the observation operator, which it replaces by a straight line."""

from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import centred
from torch_oem._signatures import TURN
from torch_oem.data.series import Trace
from torch_oem.model import StateSpaceModel

# The variance that the line leaves out may reach these shares of R, or else of the innovations' variance.
SHARE_OF_R, SHARE_OF_INNOVATION = 0.5, 0.2
FEWEST_CYCLES, SAMPLED_CYCLES = 40, 20


@torch.no_grad()
def require_usable_observation(model: StateSpaceModel, trace: Trace, members: Tensor, inputs: dict[str, Any]) -> None:
    """Refuse an estimate if, in a typical late cycle, the operator bends more over the analysis than its noise hides.

    The filter then cannot tell the bend from noise. The last `members` lend their correlations to the other cycles.
    """
    if model._observes_linearly or len(trace) < FEWEST_CYCLES:
        return
    late, anomalies = trace[len(trace) // 2 :], centred(members)
    shapes, shares = (anomalies / anomalies.std(-2, keepdim=True)).nan_to_num(), []
    for cycle in (late[k] for k in range(0, len(late), max(1, len(late) // SAMPLED_CYCLES))):
        mean, steps = cycle.mean.unsqueeze(-2), shapes * cycle.variance.sqrt().unsqueeze(-2)
        inputs = inputs | {TURN: model.observe(mean, **inputs)}
        # Between opposite members, the straight part cancels.
        bend = ((model.observe(mean + steps, **inputs) + model.observe(mean - steps, **inputs)) / 2).var(-2)
        allowed = (SHARE_OF_R * model._usual_R_variances).maximum(SHARE_OF_INNOVATION * cycle.innovation_variance)
        shares.append((bend / allowed).where(cycle.innovation.isfinite(), torch.nan))
    each = torch.stack(shares).flatten(0, -2)
    if (is_bent := (each > 1).sum(0) > each.isfinite().sum(0).clamp(min=SAMPLED_CYCLES / 2) / 2).any():
        raise ValueError(
            f"the observation operator of column {int(is_bent.nonzero()[0]) + 1} bends too much, over what the filter "
            "knows of the state, for a Gaussian filter: its Q and R would be wrong. Use a particle filter, "
            "filter='bootstrap' or filter='vmpf'"
        )
