"""Many cycles in one call: the filter, the twin of the lagged E-step, and the M-step.

A unit is what the arithmetic takes at once: one run, eight in the lanes of wide matrices, or any number that have one
covariance, as the rows of every vector. A group is the units that share an estimated Q and R, or else one unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy import ndarray

from torch_oem.kernels.backward import Steps, absorb, observation_score, pull_back
from torch_oem.kernels.compiling import dense_entry, inner, spliced
from torch_oem.kernels.dense import Work, copy, diagonal, multiply, read, rescale, write
from torch_oem.kernels.filtering import LinearParts, Out, analyse, forecast_ensemble, forecast_linear
from torch_oem.kernels.lanes import by_lane
from torch_oem.kernels.m_step import Moving, Noise, collect, update


class Chunk(NamedTuple):
    """The rows, the model and the state, as series of shape (cycles, runs, rows, columns)."""

    y: ndarray
    model: LinearParts
    mean: ndarray  # before the chunk, and then after it
    covariance: ndarray
    noises: tuple[Noise, Noise]  # Q and R
    shares: ndarray  # of each run in its group, and then 0 for the lanes beyond the last
    frames: ndarray  # (2, m, n): the ensemble's frame and its mirror image; m is 0 for the Kalman filter
    gamma: ndarray  # (cycles + 1,)


class Window(NamedTuple):
    pending: Steps  # the earlier cycles that have given no statistic yet
    kept: Steps  # room for the chunk's last cycles
    lag: int
    length: int  # the pending count at which a backward pass runs
    flush: bool  # release what is pending after the last row


class Memory(NamedTuple):
    """What one thread holds of the group that it is running."""

    mean: ndarray  # (units, k, n)
    covariance: ndarray
    ring: Steps  # of shape (slots, units, rows, columns)
    onward: ndarray  # the next cycle's F times this one's I - G H, which halves the work of each step back
    model: LinearParts
    moving: tuple[Moving, Moving]  # Q and R
    share: ndarray

    @classmethod
    def of(cls, empty: Callable[..., ndarray], chunk: Chunk, window: Window, units: int) -> "Memory":
        (k, n), p, slots = chunk.mean.shape[2:], chunk.y.shape[3], max(window.length, len(window.pending.gain) + 1)
        ring = Steps(*(empty(slots, units, *shape) for shape in Steps.shapes(n, p, k)))
        model = LinearParts(*(empty(*series.shape[2:]) for series in chunk.model))
        Q, R = (Moving.of(empty, noise, used) for noise, used in zip(chunk.noises, (ring.Q, ring.R), strict=True))
        return cls(empty(units, k, n), empty(units, n, n), ring, empty(slots, units, n, n), model, (Q, R), empty(1, 1))


@spliced
def _cycle(chunk: Chunk, forecaster: Any, out: Out, t: int, run: int, own: Memory, slot: tuple, work: Work) -> None:
    mean, P, F = own.mean[slot[1]], own.covariance[slot[1]], own.ring.tangent[slot]
    for field in range(len(own.model)):
        if t == 0 or chunk.model[field].size > own.model[field].size:
            read(own.model[field], chunk.model[field], t, run)
    if forecaster is not None and chunk.frames.size:
        forecast_ensemble(mean, P, F, chunk.frames[t % 2], forecaster, work)
    else:
        forecast_linear(mean, P, F, own.model, work)
    copy(own.ring.Q[slot], own.moving[0].own[0])
    copy(own.ring.R[slot], own.moving[1].own[0])
    read(work.kp[0], chunk.y, t, run)
    analyse(mean, P, own.model, own.ring, slot, out, t, run, work)


@inner
def _release(own: Memory, unit: int, oldest: int, pending: int, count: int, with_R: bool, work: Work) -> None:
    """Go back over a unit's pending cycles, and add the scores of the oldest `count` to those of its group."""
    ring, share, keep, slots = own.ring, own.share[0, 0], 1.0 * (unit > 0), len(own.onward)
    r, spare_r, N, spare_N, u, D = work.kn[0], work.kn[1], work.nn[1], work.nn[2], work.kp[0], work.pp[0]
    for j in range(pending - 1, -1, -1):
        slot, is_newest = (oldest + j) % slots, j == pending - 1
        if is_newest:
            by_lane(r)[:], by_lane(N)[:], by_lane(spare_r)[:], by_lane(spare_N)[:] = 0.0, 0.0, 0.0, 0.0
        if j < count and with_R:
            if not is_newest:
                pull_back(spare_r, spare_N, r, N, ring.tangent[(slot + 1) % slots, unit], work)
            observation_score(u, D, spare_r, spare_N, ring, slot, unit, work)
            collect(own.moving[1], j, u, D, share, keep)
        if not is_newest:
            pull_back(spare_r, N, r, N, own.onward[slot, unit], work)
            r, spare_r = spare_r, r
        absorb(r, N, ring, slot, unit)
        if j < count:
            scale = ring.noise_scale[slot, unit]
            for row in range(len(r)):
                for i in range(len(N)):
                    spare_r[row, i] = r[row, i] * scale[0, i]
            rescale(spare_N, N, scale)
            collect(own.moving[0], j, spare_r, spare_N, share, keep)


@spliced
def _run(first: int, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Memory, work: Work) -> None:
    """Take the group that starts at run `first` through the pending cycles, at negative t, and then the chunk's."""
    ring, width, slots, cycles = own.ring, by_lane(own.share).shape[1], len(own.onward), len(chunk.y)
    held, first_kept = len(window.pending.gain), cycles - len(window.kept.gain)
    pending, oldest = 0, 0  # counted from the first pending cycle
    for t in range(-held, cycles + window.flush):
        slot, pending = (held + t) % slots, pending + (t < cycles)
        count = pending if t == cycles else 0  # of the cycles to release
        if 0 <= t < cycles and 0 < window.length <= pending:
            count = pending - window.lag
        for unit in range(len(own.mean)):
            run = first + unit * width
            if 0 <= t < cycles:
                _cycle(chunk, forecaster, out, t, run, own, (slot, unit), work)
            if t < 0:
                for field in range(len(ring)):
                    read(ring[field][slot, unit], window.pending[field], held + t, run)
            elif first_kept <= t < cycles:
                for field in range(len(ring)):
                    write(window.kept[field], t - first_kept, run, ring[field][slot, unit])
            if window.length and pending > 1 and t < cycles:
                multiply(own.onward[slot - 1, unit], ring.tangent[slot, unit], ring.retained[slot - 1, unit], 1.0, 0.0)
            if count:
                read(own.share, chunk.shares, 0, run)
                _release(own, unit, oldest, pending, count, chunk.noises[1].updates >= 0, work)
        for which in range(2):
            noise, moving = chunk.noises[which], own.moving[which]
            if noise.updates >= 0:
                for j in range(count):
                    update(noise, moving, j, (oldest + j) % slots, noise.updates + oldest + j + 1, chunk.gamma[t])
            if 0 <= t < min(cycles, len(noise.variances)):
                write(noise.variances, t, first, diagonal(moving.work[0, :1], moving.own[0]))
        pending, oldest = pending - count, oldest + count


@dense_entry
def advance(
    start: int, stop: int, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Memory, work: Work
) -> None:
    """Run groups `start` to `stop` over the chunk. After a failure, only the status means anything."""
    width = by_lane(own.share).shape[1]
    for first in range(start * width, stop * width, width):
        for which in range(2):
            for field in range(3):
                read(own.moving[which].own[field], chunk.noises[which].stored[field], 0, first)
        for unit in range(len(own.mean)):
            read(own.mean[unit], chunk.mean, 0, first + unit * width)
            read(own.covariance[unit], chunk.covariance, 0, first + unit * width)
        _run(first, chunk, forecaster, window, out, own, work)
        for which in range(2):
            for field in range(2):
                write(chunk.noises[which].stored[field], 0, first, own.moving[which].own[field])
        for unit in range(len(own.mean)):
            write(chunk.mean, 0, first + unit * width, own.mean[unit])
            write(chunk.covariance, 0, first + unit * width, own.covariance[unit])
