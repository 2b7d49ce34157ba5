"""The opening, which is the first rows of a record, and the scale of each column in it.

The scales follow any change of unit or origin, so that a fit which starts from them does too.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_oem._linalg import apply, precise
from torch_oem.data.series import Rows
from torch_oem.model import StateSpaceModel

# The opening ends when every column has this many values, or at the latest at so many rows or numbers.
ENOUGH_VALUES, MOST_ROWS, MOST_NUMBERS = 200, 5000, 1e6
# It goes on for up to this many numbers while a column is still constant or empty.
LONGEST_WAIT = 1e7
# The prior variance of a variable whose column is empty, in units of the other columns' variance.
DIFFUSE = 1e10
# If the dynamics leave less than this share of a column's changes unexplained, that rest is the noise's scale.
UNEXPLAINED_SHARE = 1e-4
# That is tried on so many rows, for an observation operator of up to so many columns.
TRIAL_ROWS, MOST_TRIED_COLUMNS = 24, 200
CLEAR_DRIFT = 5  # in median absolute deviations of the forecast errors


class Scales(NamedTuple):
    """The scales of the columns, each of shape (..., p), or of the state's variables."""

    first: Tensor  # the first value
    spread: Tensor  # the variance
    change: Tensor  # the Q = R of a noisy random walk that changes as much from row to row


def usual_rows(y: Tensor) -> int:
    """Return how many rows like these the opening has at most, unless it waits for a column."""
    return max(8, min(MOST_ROWS, int(MOST_NUMBERS // y.shape[1:].numel())))


def opening(y: Tensor) -> tuple[Tensor, bool]:
    """Return the opening of y (rows, ..., p), with NaN for values that do not count, and whether it is complete.

    Each column counts from its first change, until all have 200 values or there are 5,000 rows. A column that has not
    changed by then gets 200 values of its own from wherever it starts to.
    """
    most = usual_rows(y)
    counted, counts = _counted(y[: min(most, 2 * ENOUGH_VALUES)])  # the usual case need not count thousands of rows
    if len(counts) < min(len(y), most) and counts[-1].min() < ENOUGH_VALUES:
        counted, counts = _counted(y[:most])
    length = min(int((counts.flatten(1).amin(1) < ENOUGH_VALUES).sum()) + 1, most)
    is_late = counts[-1] < 2
    if length > len(y) or not is_late.any():
        return y[:length].where(counted[:length], torch.nan), length <= len(y)
    longest = max(most, int(LONGEST_WAIT // y[0].numel()))
    counted, counts = _counted(y[:longest])
    counted[length:] &= is_late & (counts[length:] <= ENOUGH_VALUES)
    end = max(length, int(counted.flatten(1).any(1).cumsum(0).argmax()) + 1)
    is_final = len(y) >= longest or bool((counts[-1][is_late] >= ENOUGH_VALUES).all())
    return y[:end].where(counted[:end], torch.nan), is_final


def opening_length(rows: Rows) -> int:
    """Return how many of these first rows belong to the opening."""
    return len(opening(rows.y)[0])


def _counted(y: Tensor) -> tuple[Tensor, Tensor]:
    """Mark each column's first value and those from its first change on, and count them up to each row."""
    seen = y.isfinite()
    is_first = seen & (seen.cumsum(0, dtype=torch.int32) == 1)
    has_changed = (seen & (y != first_values(y))).cumsum(0, dtype=torch.int32) > 0
    counted = is_first | (seen & has_changed)
    return counted, counted.cumsum(0, dtype=torch.int32)


def first_values(y: Tensor) -> Tensor:
    """Return each column's first observed value, of shape (..., p)."""
    return y.gather(0, y.isfinite().byte().argmax(0, keepdim=True))[0]


def _latest(y: Tensor) -> Tensor:
    """Return for each entry the row of its column's last value so far, or 0."""
    rows = torch.arange(len(y), device=y.device).reshape(-1, *[1] * (y.ndim - 1))
    return (rows * y.isfinite()).cummax(0).values


def measured(y: Tensor) -> Scales:
    """Return the scales, with NaN for the spread and the change of a constant or empty column."""
    spread = (y - y.nanmean(0)).square().nanmean(0)
    change = (y[1:] - y.gather(0, _latest(y))[:-1]).square().nanmean(0) / 3
    varies = (change > 0) & change.isfinite() & spread.isfinite()
    return Scales(first_values(y), spread.where(varies, torch.nan), change.where(varies, torch.nan))


def completed(scales: Scales, *, diffuse: bool) -> Scales:
    """Let a column without a scale of its own take that of the other runs, or else of the other columns."""
    first, spread, change = scales
    # The floor of a variance is a share of `change`, so there the smallest is the safe one.
    smallest = _borrowed(change, lambda known: known.nan_to_num(torch.inf).amin(-1, keepdim=True), 1)
    wider = torch.where(first.isnan(), DIFFUSE if diffuse else 1, 1)
    return Scales(_borrowed(first, _mean, 0), _borrowed(spread, _mean, 1) * wider, smallest)


def _mean(values: Tensor) -> Tensor:
    return values.nanmean(-1, keepdim=True)


def _borrowed(values: Tensor, across_columns: Callable[[Tensor], Tensor], default: float) -> Tensor:
    values = values.where(values.isfinite(), values.reshape(-1, values.shape[-1]).nanmean(0))
    return values.where(values.isfinite(), across_columns(values)).nan_to_num(default, default)


def without_dynamics(model: StateSpaceModel, rows: Rows, scales: Scales) -> Scales:
    """Remove from `change` what the model explains, such as a known drift or a slope, if that is nearly all of it."""
    y, change = rows.y, scales.change
    if model.size > model.R.size:
        rest = _second_differences(rows)
    elif _can_invert_observation(model):
        rest = _forecast_noise(model, rows[:TRIAL_ROWS], change)
        if len(y) > TRIAL_ROWS and (rest.isnan() & change.isfinite()).any():
            rest = rest.fmin(_forecast_noise(model, rows[-TRIAL_ROWS:], change))
    else:
        return scales
    # Data that follow the model to the last digit have no noise to take a scale from.
    is_noise = rest > (1e3 * torch.finfo(y.dtype).eps * y.nan_to_num().abs().amax(0)).square()
    return scales._replace(change=torch.where(is_noise & (rest < UNEXPLAINED_SHARE * change), rest, change))


def _second_differences(rows: Rows) -> Tensor:
    """Return the variance of white noise that would put the values as far from the line through the two before."""
    y = rows.y
    if len(y) < 8:
        return torch.full_like(y[0], torch.nan)
    steps = y.new_ones(len(y)) if rows.dt is None else rows.dt.to(y)
    time = steps.cumsum(0).reshape(len(y), *[1] * (y.ndim - steps.ndim - 1), *steps.shape[1:], 1).expand_as(y)
    before = _latest(y).roll(1, 0)
    before[0] = 0
    elapsed = time - time.gather(0, before)
    rate = (y - y.gather(0, before)) / elapsed
    squares = ((rate - rate.gather(0, before)) * elapsed).square()
    return squares.nanmean(0).where(squares.isfinite().sum(0) > 4, torch.nan) / 6


def clear_drift(model: StateSpaceModel, rows: Rows) -> Tensor | None:
    """Return the model's constant error per row, (..., n), where that is far above the noise, and else zero or None."""
    if model.size > model.R.size or not _can_invert_observation(model) or len(rows) < 8:
        return None
    steps = torch.stack([step for _, step in _forecasts(model, rows[:TRIAL_ROWS])])
    steps = steps.where(steps != 0, torch.nan)
    drift = steps.nanmedian(0).values
    scatter = (steps - drift).abs().nanmedian(0).values
    return drift.where((drift.abs() > CLEAR_DRIFT * scatter) & (steps.isfinite().sum(0) > 6), 0)


def _can_invert_observation(model: StateSpaceModel) -> bool:
    return model._observes_linearly and (type(model.observation) is nn.Identity or model.R.size <= MOST_TRIED_COLUMNS)


def _forecast_noise(model: StateSpaceModel, rows: Rows, change: Tensor) -> Tensor:
    """Return the Q = R that explains the errors of forecasts from the row before, or infinity if they are large."""
    squares = [torch.full_like(change, torch.nan)]
    for miss, _ in _forecasts(model, rows):
        squares += miss.square().reshape(-1, *change.shape)
        if len(squares) == 4 and (torch.stack(squares[1:]) > 100 * UNEXPLAINED_SHARE * change).all():
            return torch.full_like(change, torch.inf)
    each = torch.stack(squares)
    # The median of a squared normal number is 0.455 of its mean.
    return each.nanmedian(0).values.where(each.isfinite().sum(0) > 2, torch.nan) / (3 * 0.455)


def _forecasts(model: StateSpaceModel, rows: Rows) -> Iterator[tuple[Tensor, Tensor]]:
    """Forecast each row from the one before, and yield the error (..., p) and the state's correction (..., n)."""
    runs = max(model.batch_shape, rows.y.shape[1:-1], key=len)
    y, state = rows.across(runs), model.prior_mean.new_zeros(*runs, 1, model.size)
    is_plain = type(model.observation) is nn.Identity and rows.dt is None and not rows.inputs
    if is_plain and len(y) > 1 and y.isfinite().all():
        # Each forecast starts from a whole row, so one call can make them all, as members.
        misses = y[1:] - model.propagate(y[:-1].movedim(0, -2).to(state)).movedim(-2, 0)
        yield from zip(misses, misses.nan_to_num(0, 0, 0), strict=True)
        return
    for k, row in enumerate([first_values(y), *y[1:]]):
        _, dt, inputs = rows.arguments(k)
        if k:
            state = model.propagate(state, dt, **inputs)
        miss = row - model.observe(state, **inputs).squeeze(-2)
        step = miss.nan_to_num(0, 0, 0)
        if type(model.observation) is not nn.Identity:
            H, _ = model._coefficients(functools.partial(model.observe, **inputs), runs)
            step = apply(precise(torch.linalg.pinv(H * row.isfinite()[..., None])), step)
        if k:
            yield miss, step
        state = state + step.unsqueeze(-2).to(state)
        if not state.isfinite().all():
            return
