"""First guesses and priors from the data, such that a change of unit or origin changes nothing else."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._linalg import apply, pool, precise
from torch_oem._tuning import RELATIVE_FLOOR
from torch_oem.covariances import Covariance, DiagonalCovariance
from torch_oem.data.series import Rows
from torch_oem.data.state import State
from torch_oem.filters.outliers import spikes
from torch_oem.fitting import scales
from torch_oem.fitting.precision import require_digits
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select


@torch.no_grad()
def guess_from_data(
    model: StateSpaceModel, rows: Rows, outliers: float | None = None, finds_bias: bool = False
) -> dict[str, Tensor]:
    """Fill in what the model was not given, and return the data's own scale for the variances of Q and R."""
    model._refuse_half_precision()
    _keep_loaded_values(model)
    y = precise(scales.opening(rows.y)[0]).contiguous()
    for k in {0, len(y) // 2, len(y) - 1} if rows.inputs else ():
        model._check_linearity(rows.arguments(k)[2], y.shape[1:-1])
    y, found = _measured(model, y, outliers)
    rows = replace(rows[: len(y)], y=y)
    # One pass would take too long to move a bias that far, and until then would take it for noise.
    if finds_bias and model.bias is None and (drift := scales.plain_drift(model, rows)) is not None:
        model.add_bias(pool(drift, model.Q.batch_shape, 1))
    found = scales.without_dynamics(model, rows, found)
    require_digits(model, y, found.change)
    noise, change = _fill_prior(model, rows, found)
    return {"Q": _offer(model.Q, noise), "R": _offer(model.R, change)}


@torch.no_grad()
def guess_prior(model: StateSpaceModel, rows: Rows, outliers: float | None = None) -> None:
    """Fill in only the prior, as `guess_from_data` does."""
    _keep_loaded_values(model)
    if not (model.has_prior_mean and model.has_prior_cov):
        y, found = _measured(model, precise(scales.opening(rows.y)[0]).contiguous(), outliers)
        _fill_prior(model, replace(rows[: len(y)], y=y), found)


def _measured(model: StateSpaceModel, y: Tensor, outliers: float | None) -> tuple[Tensor, scales.Scales]:
    """Return the opening rows without their spikes, and their scales."""
    found = scales.measured(y)
    if outliers is not None:
        y = y.masked_fill(spikes(y, outliers), torch.nan)
        raw, found = found.first, scales.measured(y)
        # Under a vague prior the filter would believe a spike in the first row, and doubt the good values after it.
        is_kept = (found.first == raw) | model.has_prior_mean
        found = found._replace(spread=found.spread.where(is_kept, found.spread.minimum(3 * found.change)))
    return y, found


def _fill_prior(model: StateSpaceModel, rows: Rows, found: scales.Scales) -> tuple[Tensor, Tensor]:
    """Set what the model was not given of its prior, and return the scales of Q and R."""
    # Members drawn from a diffuse prior would blow up a nonlinear model.
    first, spread, change = scales.completed(found, diffuse=model._moves_linearly)
    # The model's step may be a unit of time far from the rows' own.
    dt = None if rows.dt is None or (rows.dt == 1).all() else float(rows.dt.mean())
    mean, spread, noise = _state_scales(model, rows, dt, first, spread, change)
    if not model.has_prior_mean:
        model.prior_mean = mean.to(model.prior_mean)
    if not model.has_prior_cov:
        # A prior too sure of a given mean that is far from the data would pass the first step off as model error.
        spread = spread + (mean - model.prior_mean).square() * model.has_prior_mean
        model.prior_cov = DiagonalCovariance(model.size, batch_shape=spread.shape[:-1]).to(model.prior_mean)
        model.prior_cov.fit_variances(spread)
    return noise / model.noise_scale(dt).square(), change


def _keep_loaded_values(model: StateSpaceModel) -> None:
    for covariance in (model.Q, model.R):
        covariance.has_value |= covariance._has_moved()
    if not model._prior_was_guessed:
        model.has_prior_mean |= bool(model.prior_mean.any())
        model.has_prior_cov |= bool((model.prior_cov.variances != 1).any())
    model._prior_was_guessed = True


def start_low(covariance: Covariance, scale: Tensor) -> None:
    """Lower a guess for the default estimator, which soon mends one that is too small but averages in a large one."""
    if not covariance.has_value:
        covariance.fit_variances(scale / 10)


def variance_floors(scales: dict[str, Tensor], names: list[str]) -> dict[str, Tensor]:
    """Return the least variances of the named covariances, given the scales from `guess_from_data`."""
    # Single precision cannot resolve as small a share of the data's scale.
    return {name: max(RELATIVE_FLOOR, 1e4 * torch.finfo(scales[name].dtype).eps ** 2) * scales[name] for name in names}


def _offer(covariance: Covariance, variances: Tensor) -> Tensor:
    variances = pool(variances, covariance.batch_shape, 1).to(covariance.raw)
    if not covariance.has_value:
        covariance.fit_variances(variances)
    return variances


def _state_scales(
    model: StateSpaceModel, rows: Rows, dt: float | None, *columns: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Carry the columns' scales over to the state. What no column shows gets the mean of what they do."""
    first, spread, change = columns
    mean, *variances = (scale.mean(-1, keepdim=True).repeat_interleave(model.size, -1) for scale in columns)
    if isinstance(model.observation, Select):
        for guess, scale in zip((mean, *variances), columns, strict=True):
            guess[..., model.observation.indices] = scale
    elif (
        not model._observes_linearly
        or rows.inputs
        or model.size > 2000
        or (first.ndim > 1 and model._may_differ_by_run)
    ):
        return (first, spread, change) if model.size == model.R.size else (mean, variances[0], variances[1])
    elif isinstance(model.observation, nn.Identity):
        return first, spread, change
    else:
        H, offset = (precise(part) for part in model._coefficients(model.observe, ()))
        mean = mean * (not model._moves_linearly)
        mean = mean + apply(torch.linalg.pinv(H), first - offset - apply(H, mean))
        # A hidden variable of a linear model, such as a slope, shows in the columns a few steps later.
        views = [H]
        for _ in range(3 if model._moves_linearly else 0):
            views.append(views[-1] @ precise(model._coefficients(lambda x: model.propagate(x, dt), ())[0]))
        for view in reversed(views):
            implied = [(scale.unsqueeze(-1) / view.square()).amin(-2) for scale in (spread, change)]
            variances = [torch.where(new.isfinite(), new, old) for new, old in zip(implied, variances, strict=True)]
    return mean, variances[0], variances[1]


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
                "roll, sum and mean, as in x.roll(1, -1)"
            )
