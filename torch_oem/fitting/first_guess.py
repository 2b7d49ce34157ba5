"""First guesses of Q and R, and a prior, from the opening rows. They follow any change of unit or origin."""

import functools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._angles import near, unwrapped
from torch_oem._linalg import apply, identity, pool, precise
from torch_oem._signatures import SD
from torch_oem._tuning import PIVOT_ROUNDINGS, RELATIVE_FLOOR
from torch_oem.covariances import Covariance, DiagonalCovariance
from torch_oem.data import joining
from torch_oem.data.series import Rows, for_runs
from torch_oem.data.state import State
from torch_oem.engines import maps
from torch_oem.filters.outliers import spikes
from torch_oem.fitting import scales
from torch_oem.fitting.rounding import require_digits
from torch_oem.kernels import LARGEST_DENSE
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select

SAMPLED_ROWS = 500  # at most, of an observation operator that varies from row to row
LARGEST_INVERTED = 2000  # variables, for which a linear observation operator's matrix is formed
FAINT = 1e-4  # a view of a variable is ignored if another shows it so much more strongly, in terms of variance


@torch.no_grad()
def guess_from_data(
    model: StateSpaceModel, rows: Rows, outliers: float | None = None, finds_bias: bool = False
) -> dict[str, Tensor]:
    """Set the model's Q, R and prior from the data, wherever it was given none.

    Args:
        model: is changed in place.
        rows: the first rows. Those beyond the opening are ignored.
        outliers: ignore spikes of so many standard deviations.
        finds_bias: also guess the model's bias, where that is far above the noise.

    Returns:
        Variances on the scale of the data, whatever the model was given: of "Q" per step, of "R", and of the changes
        of the "state" from row to row.
    """
    model._refuse_half_precision()
    _keep_loaded_values(model)
    y = _opening(model, rows)
    for k in {0, len(y) // 2, len(y) - 1} if rows.inputs else ():
        model._check_linearity(rows.inputs_at(k), y.shape[1:-1])
    y, found = _measured(model, y, outliers)
    rows = replace(rows[: len(y)], y=y)
    model._guess_from(y)
    # Online EM would need many cycles to find a large bias, and would estimate it as noise until then.
    drift = scales.clear_drift(model, rows) if finds_bias and model.bias is None else None
    if drift is not None:
        model.add_bias(pool(drift, model.Q.batch_shape, 1))
    found = scales.without_dynamics(model, rows, found)
    require_digits(model, y, found.change)
    of_Q, of_R, of_state = _fill_prior(model, rows, found)
    if rows.sd is not None:  # R is then in units of the reported variances
        squares = for_runs(rows.sd, y.shape[1:-1], 1).square()
        of_R = of_R / squares.where(y.isfinite(), torch.nan).nanmean(0).nan_to_num(1)
    return {"Q": _fill_covariance(model.Q, of_Q), "R": _fill_covariance(model.R, of_R), "state": of_state}


@torch.no_grad()
def guess_prior(model: StateSpaceModel, rows: Rows, outliers: float | None = None) -> None:
    """Fill in only the prior, as `guess_from_data` does. If no column has a scale, as in a single row, R gives it."""
    _keep_loaded_values(model)
    if not (model.has_prior_mean and model.has_prior_cov):
        y, found = _measured(model, _opening(model, rows), outliers)
        if found.change.isnan().all():
            noise = pool(model._usual_R_variances, torch.Size(), 1).to(y).expand_as(found.change)
            found = found._replace(spread=noise.where(noise > 0, torch.nan), change=noise.where(noise > 0, torch.nan))
        _fill_prior(model, replace(rows[: len(y)], y=y), found)


def opening_of_records(rows: Rows) -> Rows:
    """Return the first rows of each of the records that are joined end to end in these, side by side."""
    assert rows.record is not None
    one_row_of_each = rows.y[:1, :1].expand(1, int(rows.record.max()) + 1, -1)
    return joining.openings(rows, scales.usual_rows(one_row_of_each))


def with_prior(model: StateSpaceModel, mean: Tensor, variances: Tensor) -> StateSpaceModel:
    """Return a copy of the model whose prior has this mean and these variances, each of shape (..., n)."""
    model = model._with_own_covariances()
    model.prior_mean, model.prior_cov = mean, DiagonalCovariance._of(variances.to(mean))
    model.has_prior_mean = model.has_prior_cov = True
    model._start = None
    return model


def _opening(model: StateSpaceModel, rows: Rows) -> Tensor:
    """Return the opening's values with angles unwrapped. Columns that measure one angle start on the same turn."""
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
        # Under a wide prior the filter would accept a spike in the first row, and discount the good values after it.
        is_kept = (found.first == raw) | model.has_prior_mean
        found = found._replace(spread=found.spread.where(is_kept, found.spread.minimum(3 * found.change)))
    return y, found


def _fill_prior(model: StateSpaceModel, rows: Rows, found: scales.Scales) -> tuple[Tensor, Tensor, Tensor]:
    """Set what the model was not given of its prior, and return the scales of Q, of R and of the state's changes."""
    # Members drawn from a diffuse prior would blow up a nonlinear model.
    columns = scales.completed(found, diffuse=model._moves_linearly)
    # The model's step may be a unit of time far from the rows' own.
    dt = None if rows.dt is None or (rows.dt == 1).all() else float(rows.dt.mean())
    mean, spread, change = _state_scales(model, rows, dt, columns)
    if not model.has_prior_mean:
        model.prior_mean = mean.to(model.prior_mean)
    if not model.has_prior_cov:
        # If a given mean is far from the data, a narrow prior would make the first step look like model error.
        distance = mean - model.prior_mean if model.has_prior_mean else torch.zeros_like(mean)
        model.prior_cov = DiagonalCovariance._of((spread + distance.square()).to(model.prior_mean))
    return change / model.noise_scale(dt).square(), columns.change, change


def _keep_loaded_values(model: StateSpaceModel) -> None:
    """Count as given whatever was loaded into the model or trained after it was built."""
    for covariance in (model.Q, model.R):
        covariance.has_value |= covariance._has_moved()
    if not model._prior_was_guessed:
        model.has_prior_mean |= bool(model.prior_mean.any()) or model.prior_mean.requires_grad
        model.has_prior_cov |= bool((model.prior_cov.variances != 1).any())
    model._prior_was_guessed = True


def start_low(covariance: Covariance, scale: Tensor) -> None:
    """Lower a guessed covariance. The lagged E-step soon corrects a small guess, but a large one biases its average."""
    if not covariance.has_value:
        covariance.fit_variances(scale / 10)


def widen_prior(model: StateSpaceModel, change: Tensor) -> None:
    """Widen the finite prior beside a diffuse start, since that prior is all that the online E-step sees."""
    model.prior_cov.fit_variances(model.prior_cov.variances + torch.finfo(model.prior_mean.dtype).eps ** -0.25 * change)


def variance_floors(scales: dict[str, Tensor], names: list[str]) -> dict[str, Tensor]:
    """Return the smallest variances allowed in the named covariances, given the scales from `guess_from_data`."""
    # Single precision cannot resolve as small a share of the data's scale.
    return {name: max(RELATIVE_FLOOR, 1e4 * torch.finfo(scales[name].dtype).eps ** 2) * scales[name] for name in names}


def _fill_covariance(covariance: Covariance, variances: Tensor) -> Tensor:
    """Return the variances pooled for the covariance's runs, and set it to them if it has no value."""
    variances = pool(variances, covariance.batch_shape, 1).to(covariance.raw)
    if not covariance.has_value:
        covariance.fit_variances(variances)
    return variances


def _state_scales(model: StateSpaceModel, rows: Rows, dt: float | None, columns: scales.Scales) -> scales.Scales:
    """Turn the columns' scales into the state's. A variable that no column shows gets the mean of the columns'."""
    observation = model.observation
    if isinstance(observation, nn.Identity):
        return columns
    if model._reports and model.grid:
        # A column holds a report from another place in each row, so only the fields have scales.
        fields = model._reports.values_by_field(rows.y, len(model.grid.fields))
        moments = torch.stack([torch.stack([own.mean(), (own - own.mean()).square().mean()]) for own in fields])
        mean, spread = moments.where(moments.isfinite(), moments.nanmean(0)).repeat_interleave(model.grid.cells, 0).T
        spread = spread.where(spread > 0, 1)
        return scales.Scales(mean, spread, spread / 3)
    default = scales.Scales(*(scale.mean(-1, keepdim=True).repeat_interleave(model.size, -1) for scale in columns))
    if isinstance(observation, Select) and not (model._moves_linearly and model.size <= LARGEST_DENSE):
        for of_state, of_columns in zip(default, columns, strict=True):
            of_state[..., observation.indices] = of_columns
        return default
    has_inputs = bool(rows.inputs.keys() - {SD})
    may_vary = has_inputs or (columns.first.ndim > 1 and model._may_differ_by_run)
    if not model._observes_linearly or model.size > LARGEST_INVERTED or (may_vary and not model._moves_linearly):
        return columns if model.size == model.R.size else default
    return _through_matrices(model, rows, dt, columns, default)


def _through_matrices(
    model: StateSpaceModel, rows: Rows, dt: float | None, columns: scales.Scales, default: scales.Scales
) -> scales.Scales:
    """Turn the columns' scales into the state's through a linear H, and through F if the dynamics are linear too."""
    runs = torch.Size()
    if maps.differ_by_run(model, rows):
        runs = max(model.batch_shape, columns.first.shape[:-1], key=len)
    affine = precise(maps.observation(model, rows[:: 1 + len(rows) // SAMPLED_ROWS], runs, at_once=True))
    H, offset, F = affine[..., :-1], affine[..., -1], None
    views = [H]
    if model._moves_linearly:
        F = precise(model._coefficients(lambda x: model.propagate(x, dt, **rows.inputs_at(0)), runs)[0])
        # An entry such as sin(π) is a zero that was rounded.
        F = F.masked_fill(F.abs() < torch.finfo(model.prior_mean.dtype).eps ** 0.9 * F.abs().amax(-1, keepdim=True), 0)
        # A hidden variable, such as a slope, shows in the columns a few steps later.
        for _ in range(3):
            views.append(_product_without_residues(views[-1], F))

    def implied(of_columns: Tensor, variances: Tensor) -> Tensor:
        """Return the largest variances that the columns allow, by the earliest view that shows each variable."""
        bounds = [(of_columns.unsqueeze(-1) / view.square().mean(0)).amin(-2) for view in views]
        tightest = functools.reduce(torch.fmin, bounds)
        for largest in reversed(bounds):
            variances = torch.where(FAINT * largest < tightest, largest, variances)
        return variances

    spread, change = implied(columns.spread, default.spread), implied(columns.change, default.change)
    if F is not None and model._starts_diffuse:
        units, column_units = pool(change, runs, 1).sqrt(), pool(columns.change, runs, 1).sqrt()
        mean = _at_rest(H, F, columns.first - offset.mean(0), units, column_units)
    else:
        mean = default.first if F is None else torch.zeros_like(default.first)
        mean = mean + apply(torch.linalg.pinv(H[0]), columns.first - offset[0] - apply(H[0], mean))
    return scales.Scales(mean, spread, change)


def _product_without_residues(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b, with exact zeros where its terms cancel. A rounding error there would imply a huge variance."""
    product, rounding = a @ b, PIVOT_ROUNDINGS * torch.finfo(a.dtype).eps * (a.abs() @ b.abs())
    return product.masked_fill(product.abs() < rounding, 0)


def _at_rest(H: Tensor, F: Tensor, values: Tensor, units: Tensor, column_units: Tensor) -> Tensor:
    """Return the state that is observed as these values in all rows, and that the transition F changes least.

    So a change of origin moves a level, and leaves a season or a regression coefficient at zero. H has shape
    (rows, ..., p, n). `units` and `column_units` are the standard deviations of the variables and of the columns.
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
        # A function that draws its own noise differs from call to call, and cannot be tested in this way.
        if torch.equal(first, again) and (first - other).abs().max() > 1e-4 * first.abs().max():
            raise ValueError(
                f"the {name} mix the members of the ensemble. The variables are on the last axis: name it in every "
                "roll, sum and mean, as in x.roll(1, -1)"
            )
