"""What a run must have in common with the one whose checkpoint it goes on from."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows
from torch_oem.fitting.options import FitOptions
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel

# These may differ when a run goes on. Any other option that a checkpoint does not know of had its default.
FREE_OPTIONS = ("iterations", "engine", "compile")
DEFAULTS = {f"option {field.name}": field.default for field in fields(FitOptions)}


@torch.no_grad()
def describe(
    model: StateSpaceModel, options: FitOptions, learned: Collection[Tensor], true_Q: Covariance | None
) -> dict[str, Any]:
    """Return the options and the model as it was given, under the names that a message calls them by."""
    own = {
        "Q.raw": "value of Q",
        "R.raw": "value of R",
        "prior_mean": "prior mean",
        "prior_cov.raw": "prior covariance",
    }
    values = model.state_dict(keep_vars=True)
    return {
        **{
            f"option {name}": _name(value) if callable(value) else value
            for name, value in vars(options).items()
            if name not in FREE_OPTIONS
        },
        "option method": options.resolved_method,
        "true Q": None if true_Q is None else true_Q.variances.cpu(),
        "dtype": str(model.prior_mean.dtype),
        "model": _name(model.dynamics),
        "model's observation operator": _name(model.observation),
        "structure of Q": repr(model.Q),
        "structure of R": repr(model.R),
        **{
            own.get(name, f"model's {name}"): value.detach().cpu().clone()
            for name, value in values.items()
            # A Hybrid's first weights are random, and the checkpoint brings its own.
            if not any(value is parameter for parameter in learned) and not name.endswith(".first_weights")
        },
    }


@torch.no_grad()
def behaviour(model: StateSpaceModel, first_row: Rows) -> Tensor:
    """Return a forecast from the prior, which tells an edited function from the one of the same name."""
    start = model.prior_mean + model.prior_cov.variances.sqrt() * torch.linspace(0.1, 0.2, model.size).to(
        model.prior_mean
    )
    start, inputs = (
        start.expand(*first_row.y.shape[1:-1] or start.shape[:-1], -1).unsqueeze(-2),
        first_row.arguments(0)[2],
    )
    return model.observe(model.propagate(start, **inputs), **inputs).cpu()


def of_data(labels: Labels, rows: Rows) -> dict[str, Any]:
    lengths = rows.present.sum(0).tolist() if labels.records and rows.present is not None else None
    return {"columns": labels.columns, "runs": list(rows.y.shape[1:-1]), "records' lengths": lengths}


def require_same(saved: dict[str, Any], present: dict[str, Any]) -> None:
    for name, value in present.items():
        before: Any = saved.get(name, DEFAULTS.get(name))
        if isinstance(value, Tensor) or isinstance(before, Tensor):
            if (
                type(before) is not type(value)
                or before.shape != value.shape
                or not torch.allclose(before, value, 1e-6, 0, True)
            ):
                raise ValueError(f"cannot resume: the checkpoint was made with another {name}")
        elif before != value:
            raise ValueError(
                f"cannot resume: the checkpoint was made with the {name} {before}, but this run has {value}"
            )


def _name(function: Any) -> str:
    if isinstance(function, nn.Identity):
        return "identity (local-level)"
    # Our own private classes may be renamed, so they go by their public parent's name.
    kinds = (
        kind for kind in type(function).__mro__ if not (kind.__name__[0] == "_" and "torch_oem" in kind.__module__)
    )
    return getattr(function, "__name__", next(kinds).__name__)
