"""The scale of each column, from the opening rows. A change of unit or origin changes it in step, and nothing else."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_oem._linalg import apply, precise
from torch_oem.data.series import Rows
from torch_oem.model import StateSpaceModel

ENOUGH_VALUES, MOST_ROWS, MOST_NUMBERS = 200, 5000, 1e6
# So many numbers may pass while a column that is still flat or empty is waited for.
LONGEST_WAIT = 1e7
# The prior variance of a variable whose column is empty, in units of the other columns' variance.
DIFFUSE = 1e10
# Where the dynamics leave less than this share of a column's changes unexplained, the rest is the noise's scale.
EXPLAINED, TRIAL_ROWS, LARGEST_INVERTED = 1e-4, 24, 200
# A drift of so many median deviations of the misses is no chance.
PLAIN = 5


class Scales(NamedTuple):
    """Each of shape (..., p)."""

    first: Tensor  # the column's first value
    spread: Tensor  # its variance
    change: Tensor  # the Q = R that would explain its changes


def usual_rows(y: Tensor) -> int:
    """Return how many rows like these the opening has at most, unless it waits for a column."""
    return max(8, min(MOST_ROWS, int(MOST_NUMBERS // y.shape[1:].numel())))


def opening(y: Tensor) -> tuple[Tensor, bool]:
    """Return the rows that the scales are taken from, with NaN for values that do not count, and if they are final.

    Each column counts from its first change, until all have 200 values or there are 5,000 rows. One that has not
    changed by then gets 200 values of its own from wherever it starts.
    """
    most = usual_rows(y)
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


def _counted(y: Tensor) -> tuple[Tensor, Tensor]:
    """Mark each column's first value and those from its first change on, and count them."""
    seen = y.isfinite()
    is_first = seen & (seen.cumsum(0, dtype=torch.int32) == 1)
    has_changed = (seen & (y != first_values(y))).cumsum(0, dtype=torch.int32) > 0
    counted = is_first | (seen & has_changed)
    return counted, counted.cumsum(0, dtype=torch.int32)


def first_values(y: Tensor) -> Tensor:
    return y.gather(0, y.isfinite().byte().argmax(0, keepdim=True))[0]


def _latest(y: Tensor) -> Tensor:
    """Return for each entry the row of its column's last value so far, or 0."""
    rows = torch.arange(len(y), device=y.device).reshape(-1, *[1] * (y.ndim - 1))
    return (rows * y.isfinite()).cummax(0).values


def measured(y: Tensor) -> Scales:
    """Return the scales, with NaN for what a flat or empty column does not show."""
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
    """Take out of the changes what the model accounts for, such as a known drift or a hidden slope, if that is most."""
    y, change = rows.y, scales.change
    if model.size > model.R.size:
        rest = _bends(rows)
    elif _shows_the_state(model):
        rest = _usual_miss(model, rows[:TRIAL_ROWS], change)
        if len(y) > TRIAL_ROWS and (rest.isnan() & change.isfinite()).any():
            rest = rest.fmin(_usual_miss(model, rows[-TRIAL_ROWS:], change))
    else:
        return scales
    # Data that follow the model to the last digit have no noise to take a scale from.
    is_noise = rest > (1e3 * torch.finfo(y.dtype).eps * y.nan_to_num().abs().amax(0)).square()
    return scales._replace(change=torch.where(is_noise & (rest < EXPLAINED * change), rest, change))


def _bends(rows: Rows) -> Tensor:
    """Return the mean square by which a value misses the straight line through the two before it, over 6."""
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


def plain_drift(model: StateSpaceModel, rows: Rows) -> Tensor | None:
    """Return the amount, of shape (..., n), by which the model misses each step, where that is far above the noise."""
    if model.size > model.R.size or not _shows_the_state(model) or len(rows) < 8:
        return None
    steps = torch.stack([step for _, step in _forecasts(model, rows[:TRIAL_ROWS])])
    steps = steps.where(steps != 0, torch.nan)
    drift = steps.nanmedian(0).values
    is_plain = (drift.abs() > PLAIN * (steps - drift).abs().nanmedian(0).values) & (steps.isfinite().sum(0) > 6)
    return drift.where(is_plain, 0)


def _shows_the_state(model: StateSpaceModel) -> bool:
    return model._observes_linearly and (type(model.observation) is nn.Identity or model.R.size <= LARGEST_INVERTED)


def _usual_miss(model: StateSpaceModel, rows: Rows, change: Tensor) -> Tensor:
    """Return a third of the mean square by which the forecasts miss, or infinity once it is plain that they do."""
    squares = [torch.full_like(change, torch.nan)]
    for miss, _ in _forecasts(model, rows):
        squares += miss.square().reshape(-1, *change.shape)
        if len(squares) == 4 and (torch.stack(squares[1:]) > 100 * EXPLAINED * change).all():
            return torch.full_like(change, torch.inf)
    each = torch.stack(squares)
    # The median of a squared normal number is 0.455 of its mean.
    return each.nanmedian(0).values.where(each.isfinite().sum(0) > 2, torch.nan) / (3 * 0.455)


def _forecasts(model: StateSpaceModel, rows: Rows) -> Iterator[tuple[Tensor, Tensor]]:
    """Forecast each row from the one before, and yield the miss (..., p) and the state's correction (..., n)."""
    runs = max(model.batch_shape, rows.y.shape[1:-1], key=len)
    y, state = rows.across(runs), model.prior_mean.new_zeros(*runs, 1, model.size)
    for k, row in enumerate([first_values(y), *y[1:]]):
        _, dt, inputs = rows.arguments(k)
        state = model.propagate(state, dt, **inputs) if k else state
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
