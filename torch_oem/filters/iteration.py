"""Whether iterating the analysis pays, which each run finds out for itself.

A trial gives a cycle a second forecast, and measures how far that moves the analysis. A run iterates while the running
mean of this measure is above a threshold, and every cycle that it iterates is then a trial too. Other runs are tried
only at fixed cycle numbers, so an engine knows ahead which cycles need no more than one forecast.
"""

from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import diagonal
from torch_oem._tuning import LARGEST_MOVE, LEAST_TRIAL_WEIGHT, SPREAD_SHARE, trial_weight
from torch_oem.data.state import Cycle, Linearization
from torch_oem.data.tree import map_tensors

# Odd and even counts alternate, and the period is a prime, so that regular gaps cannot hide every trial.
EARLY_TRIALS, TRIAL_PERIOD = (1, 2, 5, 12, 25, 50), 101


def is_trial(index: Any) -> Any:
    """Tell whether every run is tried at the cycle of this number, or at each of an array of them."""
    return sum((index == early for early in EARLY_TRIALS), index % TRIAL_PERIOD == 0) > 0


def after_trial(trials: Tensor, first: Cycle, second: Cycle) -> Tensor:
    """Return `trials`, the running mean of the measure and its count (..., 2), with one more cycle's two rounds.

    The measure is the mean square of the move, in units of the model noise: a smaller error is lost in that noise.
    Where there is little noise, errors add up over the filter's memory, so a share of its variance is the unit.
    """
    steps = first.linearization
    assert isinstance(steps, Linearization)
    unit = diagonal(steps.Q) * steps.noise_scale.square() + SPREAD_SHARE * first.analysis.variance
    squares = torch.where(unit > 0, (second.analysis.mean - first.analysis.mean).square() / unit, 0)
    mean, count = trials.unbind(-1)
    move = squares.detach().mean(-1).clamp(max=LARGEST_MOVE)
    return torch.stack([mean.lerp(move, trial_weight(count).clamp(min=LEAST_TRIAL_WEIGHT)), count + 1], -1)


def by_run(runs: Tensor, chosen: Cycle, otherwise: Cycle) -> Cycle:
    """Return one round of a cycle for the marked runs, and another round of it for the rest."""

    def pick(new: Tensor, old: Tensor) -> Tensor:
        return new if new is old else torch.where(runs.view(runs.shape + (1,) * (new.ndim - runs.ndim)), new, old)

    return map_tensors(pick, chosen, otherwise)
