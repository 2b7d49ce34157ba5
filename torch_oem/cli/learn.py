"""`--learn`."""

from typing import Any

import torch
from torch import nn

from torch_oem.api.fit import fit
from torch_oem.api.result import Result
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Linear


def fit_and_learn(
    kind: str, epochs: int | None, model: StateSpaceModel, observations: Any, options: dict[str, Any]
) -> Result:
    if isinstance(model.dynamics, nn.Identity):
        model.dynamics = Linear(torch.eye(model.size)).to(model.prior_mean)
    if kind == "transition":
        if not isinstance(model.dynamics, Linear | nn.Linear):
            raise ValueError("--learn transition belongs to --model linear; for another model, use --learn dynamics")
        model.requires_grad_(False)
        (model.dynamics.matrix if isinstance(model.dynamics, Linear) else model.dynamics.weight).requires_grad_()
    # Asking for epochs overrides the single pass that `twin` makes by default.
    if options["method"] == "online" and (epochs or 1) > 1:
        options = {**options, "method": "auto"}
    return fit(model, observations, optimizer="auto", epochs=epochs, **options)
