"""Batch EM's E-step by the ensemble RTS smoother, the point of comparison of Cocucci et al. (2021)."""

from dataclasses import replace

import torch

from torch_oem._checks import require_memory
from torch_oem._linalg import pool
from torch_oem.data.series import Rows
from torch_oem.e_steps.one_step import step_back
from torch_oem.filters import Filter
from torch_oem.likelihood.batch import Moments
from torch_oem.optim.samples import towards_prior
from torch_oem.passes.loop import filtered


@torch.no_grad()
def ensemble_moments(filter: Filter, rows: Rows, names: list[str], seed: int) -> Moments:
    """Filter the record with an EnKF, carry its members back to the start, and average their noises.

    Every iteration draws the same numbers, so that EM has a fixed point to converge to.
    """
    model, state, cycles = filter.model, filter.initial_state(seed, rows.y.shape[1:-1]), []
    assert state.members is not None
    require_memory(4 * len(rows) * state.members.numel(), "Keeping every cycle's members", "Use the method online.")
    for cycle in filtered(filter, state, rows):
        forecast, state = replace(cycle.forecast, covariance=None, tangent=None, Q=None), cycle.analysis
        cycles.append(replace(cycle, forecast=forecast, linearization=None))

    smoothed, sums, drift = state.members, dict.fromkeys(names, state.mean.new_zeros(())), state.mean.new_zeros(())
    assert smoothed is not None
    for cycle in reversed(cycles):
        smoothed, statistic = step_back(model, cycle, smoothed)
        sums = {name: total + getattr(statistic, name).second_moment() for name, total in sums.items()}
        drift = drift + statistic.Q.mean()

    moments = {} if model.bias is None else {"bias": pool(drift / len(rows), model.bias.shape[:-1], 1)}
    for name, total in sums.items():
        covariance = getattr(model, name)
        count = len(rows) * state.mean.shape[:-1].numel() // covariance.batch_shape.numel()
        moments[name] = towards_prior(pool(total / len(rows), covariance.batch_shape), covariance, count)
    return Moments(torch.stack([cycle.log_likelihood for cycle in cycles]).sum(0), moments)
