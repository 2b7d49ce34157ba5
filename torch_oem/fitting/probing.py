"""A check on the user's own functions that their shapes cannot make."""

from typing import Any

import torch

from torch_oem.model import StateSpaceModel
from torch_oem.records import State


@torch.no_grad()
def require_separate_members(model: StateSpaceModel, state: State, inputs: dict[str, Any]) -> None:
    """Refuse a function whose output for one member depends on another, as `x.roll(1)` without an axis does."""
    if state.members is None or state.members.shape[-2] < 3:
        return
    for name, function in {"dynamics": model.propagate, "observation operator": model.observe}.items():
        first, again, other = (function(state.members[..., [0, k], :], **inputs)[..., 0, :] for k in (1, 1, 2))
        # A function that draws noise of its own differs from itself, and proves nothing.
        if torch.equal(first, again) and (first - other).abs().max() > 1e-4 * first.abs().max():
            raise ValueError(
                f"the {name} mix the members of the ensemble. The variables are on the last axis: name it in every "
                "roll, sum and mean, as in x.roll(1, -1), and put batch normalisation in eval mode"
            )
