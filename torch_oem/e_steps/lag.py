"""How many later cycles the lagged E-step waits for, and when it decides again."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oem._linalg import diagonal, identity
from torch_oem.data.state import Linearization
from torch_oem.e_steps.smoothing import smooth

SHORTEST_LAG, LONGEST_LAG = 3, 100
# Released cycles stay in the window for a while, as a sample for choosing the lag and for standard errors.
SAMPLE = 12
LONGEST_STRETCH = 40 * 2**8  # between milestones
FORGOTTEN = 1e-4  # the share of N that a lag may leave out
FIRST_SAMPLE = 100  # the milestone from which the information on Q and R is sampled
MOST_RUNS = 256  # looking at more would take longer than filtering them


class Position(NamedTuple):
    """How far a run has come. It is known on the host, without reading a tensor."""

    done: int = 0  # the cycles of this pass over the record
    seed: int = 0
    seen: int = 0  # the cycles of all passes
    ticks: int = 0  # those since the step sizes began
    lag: int = 0
    pending: int = 0  # the cycles that have given no statistic yet


def window_length(lag: int) -> int:
    """Return the count of pending cycles that sets off a backward pass. A third more than the lag shares its cost."""
    return lag + max(1, math.ceil(lag / 3))


def releases(position: Position, cycles: int) -> np.ndarray:
    """Return, for each of the next cycles, how many statistics come out after it."""
    counts, length = np.zeros(cycles, np.int64), window_length(position.lag)
    wait, period = max(1, length - position.pending), length - position.lag
    counts[wait - 1 :: period] = period
    counts[wait - 1 : wait] = position.pending + wait - position.lag
    return counts


def revised_lag(memory: float, seen: int) -> int:
    """Return the lag for a filter with this memory. While few cycles have been seen, the estimates cannot wait long."""
    return int(max(SHORTEST_LAG, min(memory, LONGEST_LAG, seen / 10)))


def next_milestone(seen: int) -> int:
    """Return the next count of cycles at which the lag is revised. The counts are fixed, so chunks change nothing."""
    if seen < LONGEST_STRETCH:
        doubled = 40 * 2 ** (seen // 40).bit_length()
        return min(doubled, FIRST_SAMPLE) if seen < FIRST_SAMPLE else doubled
    return (seen // LONGEST_STRETCH + 1) * LONGEST_STRETCH


def some_runs(steps: Linearization) -> Linearization:
    """Return the steps with one axis of runs. Of many, keep an even spread from the weakest gain to the strongest."""
    runs = steps.gain.shape[1:-2]
    steps = steps.map(lambda tensor: tensor.reshape(len(tensor), -1, *tensor.shape[1 + len(runs) :]))
    if runs.numel() <= MOST_RUNS:
        return steps
    ranked = diagonal(steps.retained).sum((0, -1)).argsort(stable=True)
    chosen = ranked[torch.linspace(0, len(ranked) - 1, MOST_RUNS).long()]
    return steps.map(lambda tensor: tensor[:, chosen])


def memory(steps: Linearization, lag: int) -> float:
    """Return the number of later cycles that matter to the most demanding run, from a window of the present lag."""
    steps, known = some_runs(steps), slice(max(1, len(steps) - lag))
    smoothed = smooth(steps)[known]
    _, N = smoothed.per_usual_step(steps[known])
    # (Q N)ᵢᵢ is the share of a noise that the data explain. Where it is small, cycles far ahead add to it.
    shares = diagonal(steps.Q[known] @ N).mean(0).clamp(min=1e-9)
    cycles = torch.where(diagonal(steps.Q[-1]) > 0, 1 / shares, 0).max().item()
    # A position's share is small too, but there the filter soon forgets, and nothing later can add to N.
    return _until_forgotten(steps, smoothed.N.mean(0), cycles) if cycles > 2 * SHORTEST_LAG else cycles


def _until_forgotten(steps: Linearization, N: Tensor, most: float) -> float:
    """Return the first lag beyond which later cycles add nothing to N, from any of the window's first cycles."""
    onward = steps.tangent[1:] @ steps.retained[:-1]
    carried = identity(N.shape[-1], N).expand(SAMPLE, *N.shape)
    for lag in range(1, int(min(most, len(steps)))):
        through = onward[lag - 1 :][:SAMPLE]
        carried = through @ carried[: len(through)]
        if ((carried * (N @ carried)).sum(-2) < FORGOTTEN * diagonal(N)).all():
            return lag
    return most
