"""First guesses and priors from the data, such that a change of unit or origin changes nothing else."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._angles import near, unwrapped
from torch_oem._linalg import apply, identity, pool, precise
from torch_oem._signatures import SD
from torch_oem._tuning import RELATIVE_FLOOR
from torch_oem.covariances import Covariance, DiagonalCovariance
from torch_oem.data.series import Rows, for_runs
from torch_oem.data.state import State
from torch_oem.engines import maps
from torch_oem.filters.outliers import spikes
from torch_oem.fitting import scales
from torch_oem.fitting.precision import require_digits
from torch_oem.kernels import LARGEST_DENSE
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select
from torch_oem.systems.interpolation import Interpolation

SAMPLED_ROWS = 500  # at most, of an observation operator that varies


@torch.no_grad()
def guess_from_data(
    model: StateSpaceModel, rows: Rows, outliers: float | None = None, finds_bias: bool = False
) -> dict[str, Tensor]:
    """Fill in what the model was not given, and return the data's own scale for "Q", "R" and the "state"'s changes."""
    model._refuse_half_precision()
    _keep_loaded_values(model)
    y = _opening(model, rows)
    for k in {0, len(y) // 2, len(y) - 1} if rows.inputs else ():
        model._check_linearity(rows.arguments(k)[2], y.shape[1:-1])
    y, found = _measured(model, y, outliers)
    rows = replace(rows[: len(y)], y=y)
    model._guess_from(y)
    # One pass would take too long to move a bias that far, and until then would take it for noise.
    if finds_bias and model.bias is None and (drift := scales.plain_drift(model, rows)) is not None:
        model.add_bias(pool(drift, model.Q.batch_shape, 1))
    rest = scales.without_dynamics(model, rows, found)
    require_digits(model, y, rest.change)
    noise, change, state = _fill_prior(model, rows, rest)
    if rows.sd is not None:  # R is then in units of the reported variances
        squares = for_runs(rows.sd, y.shape[1:-1], 1).square()
        change = change / squares.where(y.isfinite(), torch.nan).nanmean(0).nan_to_num(1)
    return {"Q": _offer(model.Q, noise), "R": _offer(model.R, change), "state": state}


@torch.no_grad()
def guess_prior(model: StateSpaceModel, rows: Rows, outliers: float | None = None) -> None:
    """Fill in only the prior, as `guess_from_data` does."""
    _keep_loaded_values(model)
    if not (model.has_prior_mean and model.has_prior_cov):
        y, found = _measured(model, _opening(model, rows), outliers)
        _fill_prior(model, replace(rows[: len(y)], y=y), found)


def _opening(model: StateSpaceModel, rows: Rows) -> Tensor:
    """Return the opening values. Angles run on without jumps, and those that measure one variable start on one turn."""
    y = unwrapped(precise(scales.opening(rows.y)[0]), model._column_ranges)
    if variables := model._measured_directly(list(model.angles)):
        first, leaders = scales.first_values(y), {variable: column for column, variable in variables.items()}
        leading = first[..., [leaders.get(variables.get(column, -1), column) for column in range(model.R.size)]]
        y = y + (near(first, leading, model._column_ranges) - first).nan_to_num()
    return y.contiguous()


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


def _fill_prior(model: StateSpaceModel, rows: Rows, found: scales.Scales) -> tuple[Tensor, Tensor, Tensor]:
    """Set what the model was not given of its prior, and return the scales of Q, of R and of the state's changes."""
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
    return noise / model.noise_scale(dt).square(), change, noise


def _keep_loaded_values(model: StateSpaceModel) -> None:
    for covariance in (model.Q, model.R):
        covariance.has_value |= covariance._has_moved()
    if not model._prior_was_guessed:
        model.has_prior_mean |= bool(model.prior_mean.any()) or model.prior_mean.requires_grad
        model.has_prior_cov |= bool((model.prior_cov.variances != 1).any())
    model._prior_was_guessed = True


def start_low(covariance: Covariance, scale: Tensor) -> None:
    """Lower a guess for the default estimator, which soon mends one that is too small but averages in a large one."""
    if not covariance.has_value:
        covariance.fit_variances(scale / 10)


def widen_prior(model: StateSpaceModel, change: Tensor) -> None:
    """Widen the finite prior beside a diffuse start, since that prior is all that the online E-step sees."""
    model.prior_cov.fit_variances(model.prior_cov.variances + torch.finfo(model.prior_mean.dtype).eps ** -0.25 * change)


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
    if isinstance(model.observation, nn.Identity):
        return first, spread, change
    if isinstance(model.observation, Interpolation) and model.grid:
        # A column holds a report from another place in each row, so only the fields have scales.
        fields = model.observation.values_by_field(rows.y, len(model.grid.fields))
        moments = torch.stack([torch.stack([own.mean(), (own - own.mean()).square().mean()]) for own in fields])
        mean, spread = moments.where(moments.isfinite(), moments.nanmean(0)).repeat_interleave(model.grid.cells, 0).T
        return mean, spread.where(spread > 0, 1), spread.where(spread > 0, 1) / 3
    if isinstance(model.observation, Select) and not (model._moves_linearly and model.size <= LARGEST_DENSE):
        for guess, scale in zip((mean, *variances), columns, strict=True):
            guess[..., model.observation.indices] = scale
        return mean, variances[0], variances[1]
    by_run = rows.inputs.keys() - {SD} or (first.ndim > 1 and model._may_differ_by_run)
    if not model._observes_linearly or model.size > 2000 or (by_run and not model._moves_linearly):
        return (first, spread, change) if model.size == model.R.size else (mean, variances[0], variances[1])
    runs = max(model.batch_shape, first.shape[:-1], key=len) if maps.differ_by_run(model, rows) else torch.Size()
    seen = precise(maps.observation(model, rows[:: 1 + len(rows) // SAMPLED_ROWS], runs, at_once=True))
    H, offset, F = seen[..., :-1], seen[..., -1], None
    views = [H]
    if model._moves_linearly:
        F = precise(model._coefficients(lambda x: model.propagate(x, dt, **rows.arguments(0)[2]), runs)[0])
        # A hidden variable, such as a slope, shows in the columns a few steps later.
        views += [H @ F, H @ F @ F, H @ F @ F @ F]
    for view in reversed(views):
        implied = [(scale.unsqueeze(-1) / view.square().mean(0)).amin(-2) for scale in (spread, change)]
        variances = [torch.where(new.isfinite(), new, old) for new, old in zip(implied, variances, strict=True)]
    if F is not None and model._starts_diffuse:
        mean = _at_rest(H, F, first - offset.mean(0), pool(variances[1], runs, 1).sqrt(), pool(change, runs, 1).sqrt())
    else:
        mean = mean * (F is None)
        mean = mean + apply(torch.linalg.pinv(H[0]), first - offset[0] - apply(H[0], mean))
    return mean, variances[0], variances[1]


def _at_rest(H: Tensor, F: Tensor, values: Tensor, units: Tensor, column_units: Tensor) -> Tensor:
    """Return the state that shows as these values in all rows (H has one for each), and that F changes least.

    So a new origin moves a level, and leaves a season or a regression coefficient at zero.
    """
    shown = (H / column_units.unsqueeze(-1)).movedim(0, -3).flatten(-3, -2)
    moved = (F - identity(F.shape[-1], F)) / units.unsqueeze(-1)
    solution = torch.linalg.pinv(torch.cat([shown, 1e-3 * moved], -2) * units.unsqueeze(-2), rtol=1e-10)
    by_column = solution[..., : shown.shape[-2]].unflatten(-1, (len(H), -1)).sum(-2)
    return units * apply(by_column, values / column_units)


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
