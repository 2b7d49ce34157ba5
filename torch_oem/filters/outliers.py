"""Treat gross outliers as missing."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._linalg import is_readable
from torch_oem._tuning import LONGEST_OUTLIER_RUN
from torch_oem.data.state import Cycle, Forecast

NEIGHBOURS = 2 * LONGEST_OUTLIER_RUN + 1  # the median of so many values ignores a run of outliers


def without_outliers(cycle: Cycle, threshold: float, analyse: Callable[[Forecast, Tensor, Tensor], Cycle]) -> Cycle:
    """Analyse a cycle again, without the values that lay more than `threshold` standard deviations off."""
    surprising = cycle.innovation.abs() > threshold * cycle.innovation_variance.sqrt()
    before = cycle.forecast.memory.get("surprises", torch.zeros_like(cycle.innovation))
    surprises = torch.where(cycle.observed, (before + 1) * surprising, before)
    discounted = surprising & (surprises <= LONGEST_OUTLIER_RUN)
    if not is_readable(discounted) or discounted.any():
        cycle = analyse(cycle.forecast, cycle.observation * ~discounted, cycle.observed & ~discounted)
    cycle = cycle._with_analysis(memory={**cycle.analysis.memory, "surprises": surprises})
    return replace(cycle, discounted=discounted)


def spikes(y: Tensor, threshold: float) -> Tensor:
    """Mark the values of y, of shape (rows, ..., p), that stand far off their neighbours in time.

    This needs no model, so it can shield the first guesses, which the filter's own test depends on.
    """
    if len(y) < NEIGHBOURS:
        return torch.zeros_like(y, dtype=torch.bool)
    # Gaps go to the end of each column, so that a sparse column has neighbours too.
    order = (~y.isfinite()).byte().argsort(dim=0, stable=True)
    packed = y.nan_to_num(torch.nan, torch.nan, torch.nan).gather(0, order)
    medians = packed.unfold(0, NEIGHBOURS, 1).nanmedian(-1).values
    centres = (torch.arange(len(y), device=y.device) - NEIGHBOURS // 2).clamp(0, len(medians) - 1)
    # Half of all normal values lie within 0.6745 standard deviations. Repeated values say nothing of the scale.
    changes = packed.diff(dim=0).abs()
    usual_change = changes.masked_fill(changes == 0, torch.nan).nanmedian(0).values / 0.6745
    far = (packed - medians[centres]).abs() > threshold * usual_change
    return torch.zeros_like(far).scatter(0, order, far)
