"""First guesses and priors from the data, such that a change of unit or origin changes nothing else."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._linalg import apply, pool
from torch_oem.covariances import Covariance, DiagonalCovariance
from torch_oem.data.series import Rows
from torch_oem.data.state import State
from torch_oem.filters.outliers import spikes
from torch_oem.model import StateSpaceModel, is_linear
from torch_oem.systems import Select

ENOUGH_VALUES, MOST_ROWS, MOST_NUMBERS = 200, 5000, 1e6
# The prior variance of a variable whose column shows nothing in the opening rows.
DIFFUSE = 1e10


def opening_length(y: Tensor) -> int | None:
    """Return how many first rows the guesses are taken from, or None if later rows could still change them."""
    most = max(8, min(MOST_ROWS, int(MOST_NUMBERS // y[0].numel())))
    counts = y[:most].isfinite().flatten(1).cumsum(0).amin(1)
    length = min(int((counts < ENOUGH_VALUES).sum()) + 1, most)
    return length if length <= len(y) else None


@torch.no_grad()
def guess_from_data(model: StateSpaceModel, rows: Rows, outliers: float | None = None) -> dict[str, Tensor]:
    """Fill in what the model was not given, and return the data's own scale for the variances of Q and R."""
    _keep_loaded_values(model)
    y = rows.y[: opening_length(rows.y)].double().contiguous()
    first, spread, change = _column_scales(y)
    if outliers is not None:
        raw, (first, spread, change) = first, _column_scales(y.masked_fill(spikes(y, outliers), torch.nan))
        # Under a vague prior the filter would believe a spike in the first row, and doubt the good values after it.
        spread = spread if model.has_prior_mean else torch.where(first == raw, spread, spread.minimum(3 * change))
    if not is_linear(model.dynamics):
        # Members drawn from a diffuse prior would blow up, so an unseen column takes after the others.
        unseen = ~y.isfinite().any(0)
        first, spread = (_filled(scale, unseen, default) for scale, default in ((first, 0), (spread, 1)))
    mean, spread, noise = _state_scales(model, rows, first, spread, change)
    if not model.has_prior_mean:
        model.prior_mean = mean.to(model.prior_mean)
    if not model.has_prior_cov:
        # A prior too sure of a given mean that is far from the data would pass the first step off as model error.
        spread = spread + (mean - model.prior_mean).square() * model.has_prior_mean
        model.prior_cov = DiagonalCovariance(model.size, batch_shape=spread.shape[:-1]).to(model.prior_mean)
        model.prior_cov.fit_variances(spread)
    return {"Q": _offer(model.Q, noise), "R": _offer(model.R, change)}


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


def _offer(covariance: Covariance, variances: Tensor) -> Tensor:
    variances = pool(variances, covariance.batch_shape, 1).to(covariance.raw)
    if not covariance.has_value:
        covariance.fit_variances(variances)
    return variances


def _filled(values: Tensor, unseen: Tensor, default: float) -> Tensor:
    return torch.where(unseen, values.masked_fill(unseen, torch.nan).nanmean(-1, True).nan_to_num(default), values)


def _column_scales(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each column's first value, its variance, and the Q = R that would explain its changes."""
    seen = y.isfinite()
    rows = torch.arange(len(y), device=y.device).reshape(-1, *[1] * (y.ndim - 1))
    latest = y.gather(0, (rows * seen).cummax(0).values)
    first = y.gather(0, seen.byte().argmax(0, keepdim=True))[0].nan_to_num(0, 0, 0)
    y = torch.where(seen, y, torch.nan)
    spread = (y - y.nanmean(0)).square().nanmean(0)
    change = (y[1:] - latest[:-1]).square().nanmean(0) / 3
    # A column without variation has no scale of its own.
    spread = torch.where((change > 0) & spread.isfinite(), spread, torch.where(seen.any(0), 1, DIFFUSE).to(y))
    return first, spread, torch.where((change > 0) & change.isfinite(), change, 1)


def _state_scales(model: StateSpaceModel, rows: Rows, *scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Carry the columns' scales over to the state. What no column shows gets the mean of what they do."""
    first, spread, change = scales
    mean, *variances = (scale.mean(-1, keepdim=True).repeat_interleave(model.size, -1) for scale in scales)
    if isinstance(model.observation, Select):
        for guess, scale in zip((mean, *variances), scales, strict=True):
            guess[..., model.observation.indices] = scale
    elif (
        not is_linear(model.observation)
        or rows.inputs
        or model.size > 2000
        or (first.ndim > 1 and model._may_differ_by_run)
    ):
        return (first, spread, change) if model.size == model.R.size else (mean, variances[0], variances[1])
    elif isinstance(model.observation, nn.Identity):
        return first, spread, change
    else:
        H, offset = (part.double() for part in model._coefficients(model.observe, ()))
        mean = mean * (not is_linear(model.dynamics))
        mean = mean + apply(torch.linalg.pinv(H), first - offset - apply(H, mean))
        # A hidden variable of a linear model, such as a slope, shows in the columns a few steps later.
        views = [H]
        for _ in range(3 if is_linear(model.dynamics) else 0):
            views.append(views[-1] @ model._coefficients(model.propagate, ())[0].double())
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
                "roll, sum and mean, as in x.roll(1, -1), and put batch normalisation in eval mode"
            )
