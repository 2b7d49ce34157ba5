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
_FORECAST, _STATES = "model, which forecasts differently", "model's next states"
DRAWS = 32  # of dynamics that draw noise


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


def behaviour(model: StateSpaceModel, first_row: Rows) -> dict[str, Tensor]:
    """Return forecasts from around the prior, which tell an edited function from the one of the same name."""
    with torch.random.fork_rng([]):  # dynamics that draw noise go on as if nobody had asked
        return _forecasts(model, first_row)


@torch.no_grad()
def _forecasts(model: StateSpaceModel, first_row: Rows) -> dict[str, Tensor]:
    runs, inputs = first_row.y.shape[1:-1] or model.batch_shape, first_row.arguments(0)[2]
    pattern = model.prior_cov.variances.sqrt() * torch.linspace(0.1, 0.2, model.size).to(model.prior_mean)

    def moved(*reaches: float) -> Tensor:
        starts = [model.prior_mean + reach * pattern for reach in reaches]
        return model.propagate(torch.stack([x.expand(*runs, -1) if runs else x for x in starts], -2), **inputs)

    return {_FORECAST: model.observe(moved(1), **inputs).cpu(), _STATES: moved(-5, 3).cpu()}


def require_same_behaviour(saved: dict[str, Any], model: StateSpaceModel, first_row: Rows) -> None:
    if not has_behaviour(saved, model, first_row):
        raise ValueError(f"cannot resume: the checkpoint was made with another {_FORECAST}")


def has_behaviour(saved: dict[str, Any], model: StateSpaceModel, first_row: Rows) -> bool:
    """Tell whether forecasts differ by no more than rounding, a trace of the noise, and what the function draws."""
    noises = {_FORECAST: model.R.variances, _STATES: model.Q.variances}
    rounding = max(_rounding(part) for part in model.state_dict().values() if part.is_floating_point())

    def differs(name: str, draws: Tensor) -> bool:
        before, centre = saved[name].cpu(), draws.mean(0)
        if before.numel() != centre.numel():
            return True
        noise = noises[name].detach().cpu().reshape(-1, centre.shape[-1]).amax(0).sqrt()
        allowed = rounding * centre.abs() + 1e-5 * noise + 7 * draws.std(0, correction=0)
        before = before.reshape_as(centre)
        return bool((((before - centre).abs() > allowed) | (before.isnan() != centre.isnan())).any())

    for count in (1, DRAWS):
        with torch.random.fork_rng([]):
            draws = [_forecasts(model, first_row) for _ in range(count)]
        if not any(differs(name, torch.stack([draw[name] for draw in draws])) for name in noises if name in saved):
            return True
    return False


def of_data(labels: Labels, rows: Rows) -> dict[str, Any]:
    lengths = rows.present.sum(0).tolist() if labels.records and rows.present is not None else None
    return {
        "columns": labels.columns,
        "runs": list(rows.y.shape[1:-1]),
        "records' lengths": lengths,
        "dt": "none" if rows.dt is None else "of each row",
        "inputs": sorted(rows.inputs),
    }


def reader_clock(saved: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the clock with which a reader goes on from a checkpoint, and gives any old rows again for comparison."""
    clock = saved and saved["position"]["clock"]
    return clock and clock | {"repeats": True}


def require_same(saved: dict[str, Any], present: dict[str, Any]) -> None:
    for name, value in present.items():
        before: Any = saved.get(name, DEFAULTS.get(name))
        if isinstance(value, Tensor) or isinstance(before, Tensor):
            if type(before) is not type(value) or before.shape != value.shape or not _is_close(before.cpu(), value):
                raise ValueError(f"cannot resume: the checkpoint was made with another {name}")
        elif before != value:
            raise ValueError(
                f"cannot resume: the checkpoint was made with the {name} {before}, but this run has {value}"
            )


def _is_close(before: Tensor, value: Tensor) -> bool:
    if not (value.is_floating_point() and value.numel()):
        return torch.equal(before, value)
    return torch.allclose(
        before.to(value), value, _rounding(value), 1e-14 * float(value.nan_to_num().abs().max()), True
    )


def _rounding(values: Tensor) -> float:
    """Return the relative difference that another machine's arithmetic may leave."""
    return 1e-11 if values.dtype == torch.float64 else 1e-6


def _name(function: Any) -> str:
    if isinstance(function, nn.Identity):
        return "identity (local-level)"
    # Our own private classes may be renamed, so they go by their public parent's name.
    kinds = (
        kind for kind in type(function).__mro__ if not (kind.__name__[0] == "_" and "torch_oem" in kind.__module__)
    )
    return getattr(function, "__name__", next(kinds).__name__)
