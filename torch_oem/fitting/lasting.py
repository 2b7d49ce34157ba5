"""Fitting errors that last: from a user's model to the enlarged one that the filter runs, and back."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._linalg import pool, precise
from torch_oem._long_steps import instant
from torch_oem._user_code import with_own_weights
from torch_oem.components.enlarged import Enlarged
from torch_oem.data.series import Rows, for_runs
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.options import LARGEST_DENSE_STATE, FitOptions
from torch_oem.fitting.scales import opening as opening_values
from torch_oem.fitting.standard_errors import Errors
from torch_oem.model import StateSpaceModel

# A linear model's filter can take a prior this many times the data's variance, where a nonlinear one would blow up.
VAGUE = 1e4
# Near a coefficient of zero the likelihood is flat, since Q or R can stand in for it, and beyond lies a false maximum.
FIRST_COEFFICIENT = 0.8


@torch.no_grad()
def enlarged(
    model: StateSpaceModel, options: FitOptions, opening: Rows, scales: dict[str, Tensor]
) -> tuple[Enlarged, dict[str, Tensor]]:
    """Give a model that has its first guesses the errors that the options ask for, and put them in its state.

    Returns that model, and the `scales` of `guess_from_data` laid out for it.
    """
    like, unknown = model.prior_mean, {}
    learned = [f"{name}_autocorrelation" for name in options.autocorrelated or ""]
    for name in learned:
        if getattr(model, name) is None:
            setattr(model, name, like.new_tensor(FIRST_COEFFICIENT))
    if model.R_autocorrelation is not None and not model.R.has_value and "R" in options.names:
        # An error that lasts shows less in the changes, which the first guess came from.
        model.R.fit_variances(scales["R"] / (1 - model.R_autocorrelation))
        model.R.has_value = True
    if options.bias:
        model.bias = model.add_bias() if model.bias is None else model.bias
        unknown["bias"] = pool(scales["Q"], torch.Size(), 1)
    if options.offsets:
        opening = opening[: len(opening_values(opening.y)[0])]  # however many more rows have come with them
        model.offsets = like.new_zeros(model.R.size) if model.offsets is None else model.offsets
        unknown["offsets"] = _reach_of_offsets(model, opening, scales["R"]) * ~_references(model, options, opening)
    unknown = {name: variances.to(like) * (VAGUE if model.is_linear else 1) for name, variances in unknown.items()}
    whole = Enlarged(model, options.names, learned, unknown)
    others = {name: scale for name, scale in scales.items() if name not in ("Q", "R")}
    others = {name: torch.nn.functional.pad(scale, (0, whole.size - model.size)) for name, scale in others.items()}
    return whole, scales | whole.joined({name: scales[name] for name in options.names or "QR"}) | others


def require_time_between_values(rows: Rows) -> None:
    """Refuse two values of a column at one instant, which an observation error that lasts would make equal."""
    if rows.dt is None:
        return
    seen = rows.y.isfinite()
    is_instant = for_runs(rows.dt, seen.shape[1:-1])[1:, ..., None] <= 2 * instant(rows.dt.dtype)
    if (is_instant & seen[1:] & seen[:-1]).any():
        raise ValueError("an autocorrelated R cannot take two values of a column at one instant; average them first")


def own_estimate(estimate: Estimate, whole: Enlarged, options: FitOptions) -> Estimate:
    """Return the estimate of an enlarged model as one of the user's own."""
    model, summary, names, n = with_own_weights(whole._reported()), estimate.summary, options.names, whole.own.size
    assert summary.last_variance is not None
    prefix, errors = "dynamics.own.", estimate.parameter_errors
    own = {name.removeprefix(prefix): error for name, error in errors.items() if name.startswith(prefix)}
    own |= {
        name: errors[path][0, 0] for name in whole._learned if (path := f"dynamics.lags.{name}.coefficients") in errors
    }
    constants = whole._by_record or {}
    for name in constants:
        place = whole.place(name)
        value, own[name] = _pooled(summary.last_state[..., place], summary.last_variance[..., place], model)
        setattr(model, name, value)
    # A mean over records may suit none of them, so every later filter finds each record's own again.
    are_means = (
        summary.last_rows.record is not None or summary.last_state.shape[:-1].numel() > model.Q.batch_shape.numel()
    )
    model._by_record = {name: prior for name, prior in constants.items() if are_means or not getattr(options, name)}
    for name in names:
        getattr(model, name).has_value = True
    return replace(
        estimate,
        model=model,
        options=options,
        floors={name: whole.of_own(name, estimate.floors) for name in names},
        summary=replace(summary, last_state=summary.last_state[..., :n], last_variance=summary.last_variance[..., :n]),
        errors=estimate.errors and _own_errors(estimate.errors, whole, names),
        parameter_errors=own,
    )


def _own_errors(errors: Errors, whole: Enlarged, names: list[str]) -> Errors:
    def own(values: dict[str, Tensor], axes: int = 1) -> dict[str, Tensor]:
        return {
            name: whole.of_own(name, values, axes) for name in names if ("Q" if whole.place(name) else name) in values
        }

    variances = own(errors.variances)
    unknown = {name: values[..., 0] * torch.nan for name, values in variances.items()}
    return Errors(own(errors.entries, 2), unknown, variances, own(errors.alone), {})


def _pooled(means: Tensor, variances: Tensor, model: StateSpaceModel) -> tuple[Tensor, Tensor]:
    """Return a constant and its standard error from what each record found, unless the runs have their own Q."""
    weights = 1 / precise(variances).clamp(min=1e-200)
    weight, count = pool(weights, model.Q.batch_shape, 1), weights[..., 0].numel() // model.Q.batch_shape.numel()
    error = (count * weight).rsqrt() * pool(precise(variances > 0), model.Q.batch_shape, 1).ceil()
    return (pool(weights * means, model.Q.batch_shape, 1) / weight).to(means), error.to(means)


def _reach_of_offsets(model: StateSpaceModel, opening: Rows, least: Tensor) -> Tensor:
    """Return each column's mean square about what the prior would show, which its offset is unlikely to exceed."""
    runs = max(model.batch_shape, opening.y.shape[1:-1], key=len)
    expected = model.observe(model.prior_mean.expand(*runs, -1).unsqueeze(-2), **opening.arguments(0)[2]).squeeze(-2)
    squares = (opening.across(runs) - expected).square().flatten(0, -2).nanmean(0)
    return squares.fmax(pool(least, torch.Size(), 1))


def _references(model: StateSpaceModel, options: FitOptions, opening: Rows) -> Tensor:
    """Flag the first columns whose offsets a shift of the state would explain as well. Theirs are held as they are."""
    held = torch.zeros(model.R.size, dtype=torch.bool)
    if not model.is_linear or model.size > LARGEST_DENSE_STATE:
        return held.to(model.prior_mean.device)
    runs, maps = max(model.batch_shape, opening.y.shape[1:-1], key=len), []
    for k in range(0, len(opening), 1 + len(opening) // 20 if opening.inputs else len(opening)):
        inputs = opening.arguments(k)[2]
        maps.append(
            [
                model._coefficients(lambda x, f=f, inputs=inputs: f(x, **inputs), runs)[0]  # type: ignore[misc]
                for f in (model.propagate, model.observe)
            ]
        )
    A, H = (torch.stack(each).cpu().double().flatten(0, -3) for each in zip(*maps, strict=True))
    # A shift of the state hides if the dynamics keep it, or a learned bias makes up for it, and it always shows alike.
    changes = torch.cat(
        [(A - (A[0] if options.bias else torch.eye(model.size))).flatten(0, 1), (H - H[0]).flatten(0, 1)]
    )
    _, values, shifts = torch.linalg.svd(changes, full_matrices=False)
    tolerance = 100 * torch.finfo(model.prior_mean.dtype).eps * model.size
    shown = H[0] @ shifts[values <= tolerance * max(1, float(values[0]))].T
    for column, scale in enumerate(H[0].norm(dim=-1)):
        if (size := shown[column].norm()) > tolerance**0.5 * scale:
            held[column] = True
            shown = shown - torch.outer(shown @ shown[column], shown[column]) / size**2
    if held.all():
        raise ValueError(
            "offsets cannot be told from the state: this model's own variables could shift by as much. They need "
            "several columns that observe one variable, or dynamics that pull the state towards known values"
        )
    return held.to(model.prior_mean.device)
