"""Whether an ensemble that is smaller than the state needs a taper at all.

Without model error, a chaotic system's errors keep to its few growing directions. An ensemble that spans those does
best with no taper. What it does not span, the square-root filter takes for model error, so its Q tells which holds.
"""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._status import FilterError, FilterWarning
from torch_oem.data.series import Rows
from torch_oem.fitting import scales
from torch_oem.fitting.first_guess import start_low, variance_floors
from torch_oem.fitting.options import FitOptions
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop

TRIAL_ROWS, JUDGED_ROWS = scales.ENOUGH_VALUES, 50
# A trial is not worth its time with more variables than this, or with more for each member.
MOST_VARIABLES, MOST_PER_MEMBER = 160, 4
# Q's share of the analysis variance, up to which the square-root filter is the better one.
SMALL_SHARE = 0.04


def unlocalized(options: FitOptions, model: StateSpaceModel) -> FitOptions:
    """Return the options with the square-root filter, and the members that the local one would have."""
    return replace(options, filter="sqrt", members=options.members_for(model))


@torch.no_grad()
def needs_no_taper(options: FitOptions, model: StateSpaceModel, opening: Rows, noise: dict[str, Tensor]) -> bool | None:
    """Try the square-root filter on the opening rows, and tell whether it finds a small Q. None if there is no trial.

    The model holds the first guesses, and `noise` the data's scales, as `guess_from_data` leaves them.
    """
    is_open = options.filter == "auto" and options.method != "batch" and "Q" in options.names
    is_near = model.size <= min(MOST_VARIABLES, MOST_PER_MEMBER * options.members_for(model))
    if not (is_open and is_near and options.best_filter(model) == "local"):
        return None
    if len(scales.opening(opening.y)[0]) < TRIAL_ROWS:
        return None
    model, rows = model._with_own_covariances(), opening[:TRIAL_ROWS]
    start_low(model.Q, noise["Q"])
    step = unlocalized(options, model).step(model, variance_floors(noise, options.names))
    try:
        with warnings.catch_warnings(action="ignore", category=FilterWarning):
            trace = Loop(step, options.seed, rows.y.shape[1:-1]).trace(rows)[-JUDGED_ROWS:]
    except FilterError:
        return False
    step_length = None if rows.dt is None else float(rows.dt.mean())
    shares = trace.Q_variances.mean(0) * model.noise_scale(step_length).square() / trace.variance.mean(0)
    return bool(shares.nanmean() < SMALL_SHARE)
