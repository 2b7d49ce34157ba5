"""Each cycle's state given the later observations too, in constant memory, by the smoother that suits the filter."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch

from torch_oem._angles import in_range
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.passes.loop import Loop
from torch_oem.smoothers import local, particles
from torch_oem.smoothers.fixed_lag import at_fixed_lag
from torch_oem.smoothers.moments import Moments
from torch_oem.smoothers.until_forgotten import until_forgotten
from torch_oem.step import OnlineStep

__all__ = ["Moments", "NoSmoother", "smoothed", "smoothing_loop"]


class NoSmoother(ValueError):
    """The filter is a user's own, of no kind that can be smoothed."""


def smoothing_loop(step: OnlineStep, seed: int, first: Rows, engines: EngineChoice) -> Loop:
    """Return a loop, for rows like the `first`, that keeps what `smoothed` needs."""
    keeps = step.filter.linearizes
    step = replace(step, keeps_steps=keeps, keeps_covariances=keeps, joins_records=first.record is not None)
    return Loop(step, seed, first.y.shape[1:-1], engines)


@torch.no_grad()
def smoothed(loop: Loop, blocks: Iterable[Rows], lag: int | None = None) -> Iterator[tuple[Rows, Moments]]:
    """Run the loop over the blocks, and yield the cycles in order, some at a time, with their moments."""
    model, own = loop.model, slice(loop.model._reported().size)
    for rows, moments in _smoothed(loop, blocks, lag):
        state, variance = model._states_in_range(moments.state)[..., own], moments.state_variance[..., own]
        observed = in_range(moments.observed, model._column_ranges)
        yield rows, replace(moments, state=state, state_variance=variance, observed=observed)


def _smoothed(loop: Loop, blocks: Iterable[Rows], lag: int | None) -> Iterator[tuple[Rows, Moments]]:
    filter = loop.step.filter
    if filter.linearizes:
        yield from until_forgotten(loop, blocks, lag)
    elif filter.is_local:
        yield from at_fixed_lag(loop, blocks, lag or local.LAG, local.LocalMoments(filter))
    elif hasattr(filter, "observation_noise"):
        yield from at_fixed_lag(loop, blocks, lag or particles.usual_lag(filter), particles.smoothed_particles)
    else:
        raise NoSmoother(f"there is no smoother for a {type(filter).__name__}. Smooth with a built-in filter")
