"""Many cycles in one call: the compiled version of `OnlineStep`, with the filter, the lagged E-step and the M-step.

`arguments` defines the units, parts, groups and blocks that a batch of runs is divided into.
"""

import math
from typing import Any

from numpy import ndarray

from torch_oem.kernels import LARGEST_INTERPRETED, iterating, team
from torch_oem.kernels.arguments import PART, Block, Chunk, Turn, Window
from torch_oem.kernels.backward import Steps, absorb, observation_score, pull_back, step_at
from torch_oem.kernels.compiling import dense_entry, inner, outlined
from torch_oem.kernels.dense import Work, add, copy, diagonal, multiply, prefetch_all, read, rescale, write
from torch_oem.kernels.filtering import Out, analyse, forecast_ensemble, forecast_linear, place_members
from torch_oem.kernels.lanes import Wide, by_lane
from torch_oem.kernels.m_step import collect, update
from torch_oem.kernels.references import by_address


@outlined
def _place_all_members(frame: ndarray, own: Block, work: Work) -> None:
    m = len(frame)
    for unit in range(len(own.mean)):
        place_members(
            own.members[unit * m : (unit + 1) * m],
            own.whitener[unit],
            own.mean[unit],
            own.covariance[unit],
            frame,
            work,
        )


@inner
def _start_forecast(chunk: Chunk, own: Block, t: int, work: Work) -> None:
    _place_all_members(chunk.frames[t % 2], own, work)
    team.offer(work.board, len(own.members))


@outlined
def _cycle(
    chunk: Chunk,
    forecaster: Any,
    out: Out,
    t: int,
    run: int,
    is_later: bool,
    own: Block,
    unit: int,
    step: Steps,
    work: Work,
) -> None:
    """Run a unit's cycle, or with `is_later` a later round of it, and store its linear model in `step`."""
    group, m = unit * len(own.bias) // len(own.mean), chunk.frames.shape[1]
    mean, P, F = own.mean[unit], own.covariance[unit], step.tangent
    if chunk.model_varies:
        for field in range(len(own.model)):
            if chunk.model[field].size > own.model[field].size:
                read(own.model[field], chunk.model[field], t, run)
    if forecaster is not None and m:
        forecast_ensemble(P, F, own.members[unit * m : (unit + 1) * m], own.whitener[unit], chunk.frames[t % 2], work)
    else:
        forecast_linear(mean, P, F, own.model, work)
    for row in range(len(mean) if chunk.has_bias else 0):
        add(work.kn[0, row : row + 1], own.bias[group], own.model.length[0, 0], 1.0)
    copy(step.Q, own.moving[0].own.matrix[group])
    copy(step.R, own.moving[1].own.matrix[group])
    read(work.kp[0], chunk.y, t, run)
    if forecaster is not None and m:
        scale = own.model.noise_scale
        iterating.complete_forecast(own.rounds, is_later, P, own.whitener[unit], step, unit, scale, work)
    outliers = 0.0 if is_later else chunk.outliers
    analyse(mean, P, own.surprises[unit], outliers, own.model, chunk.H_is_identity, step, out, t, run, work)
    if forecaster is not None and is_later:
        iterating.report_first(own.rounds, unit, out, t, run)


@outlined
def _iterate(chunk: Chunk, forecaster: Any, out: Out, t: int, first: int, slot: int, own: Block, work: Work) -> None:
    """Run every round of the block's cycle but the last, and leave the members forecast for that one.

    A unit that does not iterate repeats its first round.
    """
    rounds = own.rounds
    copy(rounds.members, own.members)
    for done in range(chunk.iteration.forecasts - 1):
        any_goes_on = False
        for unit in range(len(own.mean)):
            mean, P, step = own.mean[unit], own.covariance[unit], step_at(own.ring, slot, unit, unit // PART)
            if done == 0:
                copy(rounds.mean[unit], mean)
                copy(rounds.covariance[unit], P)
            _cycle(chunk, forecaster, out, t, first + unit, done > 0, own, unit, step, work)
            if done == 0:
                iterating.store_first(rounds, unit, mean, P, out, t, first + unit)
            else:
                iterating.raise_inflation(rounds, unit, step.weighted_innovation, work)
            if done == 1 and rounds.goes_on[unit]:
                iterating.add_trial(rounds, unit, mean, step.Q, step.noise_scale, chunk.iteration.threshold)
            iterating.look_back(rounds, mean, P, step, unit, work)
            any_goes_on |= rounds.goes_on[unit]
        _place_all_members(chunk.frames[t % 2], own, work)
        if not any_goes_on:
            copy(own.members, rounds.members)
            return
        team.offer(work.board, len(own.members))
        team.finish_forecast(forecaster, own.members, work.board)


@inner
def _restart(chunk: Chunk, own: Block, unit: int, step: Steps, priors: ndarray) -> None:
    """Let each lane of a unit that has a prior start again from it."""
    mean, P, retained = by_lane(own.mean[unit]), by_lane(own.covariance[unit]), by_lane(step.retained)
    for lane in range(min(mean.shape[1], len(priors))):
        if priors[lane] >= 0:
            new_mean, new_P = by_lane(chunk.priors[0][priors[lane]]), by_lane(chunk.priors[1][priors[lane]])
            for i in range(len(mean)):
                mean[i, lane] = new_mean[i, 0]
            for i in range(len(P)):
                P[i, lane], retained[i, lane] = new_P[i, 0], 0.0


@inner
def _release(chunk: Chunk, own: Block, unit: int, part: int, keep: float, turn: Turn, work: Work) -> None:
    """Go back over a unit's pending cycles, and add the scores of the released ones to the sums of its part."""
    ring, share, slots = own.ring, own.share[0, 0], len(own.onward)
    r, spare_r, N, spare_N, u, D = work.kn[0], work.kn[1], work.nn[1], work.nn[2], work.kp[0], work.pp[0]
    by_lane(r)[:], by_lane(N)[:], by_lane(spare_r)[:], by_lane(spare_N)[:] = 0.0, 0.0, 0.0, 0.0
    slot = (turn.oldest + turn.pending) % slots
    for j in range(turn.pending - 1, -1, -1):
        later, slot = slot, (slot or slots) - 1
        step = step_at(ring, slot, unit, part)
        if unit + 1 < len(own.mean):  # the ring of a large group is not in the cache
            prefetch_all(own.onward[slot, unit + 1])
            prefetch_all(step_at(ring, slot, unit + 1, part).information)
            prefetch_all(ring.weighted_innovation[slot, unit + 1])
        is_newest, is_released = j == turn.pending - 1, j < turn.released
        if is_released and chunk.noises[1].is_estimated:
            if not is_newest:
                pull_back(spare_r, spare_N, r, N, step_at(ring, later, unit, part).tangent, work)
            observation_score(u, D, spare_r, spare_N, step, work)
            collect(own.moving[1], part * slots + j, u, D, share, keep, False)
        if not is_newest:
            pull_back(spare_r, N, r, N, own.onward[slot, unit], work)
            r, spare_r = spare_r, r
        absorb(r, N, step)
        if is_released:
            scale = step.noise_scale
            for row in range(len(r)):
                for i in range(len(N)):
                    spare_r[row, i] = r[row, i] * scale[0, i]
            rescale(spare_N, N, scale)
            collect(own.moving[0], part * slots + j, spare_r, spare_N, share, keep, chunk.updates.moves_bias)


@inner
def _update(chunk: Chunk, own: Block, group: int, run: int, turn: Turn) -> None:
    """Move a group's estimates by the cycles that it has released, and write them into the trace."""
    updates, unit, t = chunk.updates, group * len(own.mean) // len(own.bias), turn.t
    for j in range(turn.released):
        slot, count = ((turn.oldest + j) % len(own.onward), unit), updates.done + turn.oldest + j + 1
        update(chunk.noises, own.moving, updates, group, j, slot, own.bias[group], count, t)
    for which in range(2 if t == 0 or chunk.noises[1].is_estimated else 1):
        noise, moving = chunk.noises[which], own.moving[which]
        if 0 <= t < min(len(chunk.y), len(noise.variances)):
            write(noise.variances, t, run, diagonal(moving.work[0, :1], moving.own.matrix[group]))
        if 0 <= t < len(noise.clocks):
            own.share[0, 0] = moving.own.tracker[group, 0, 0]
            write(noise.clocks, t, run, own.share)


@outlined
def _run_part(
    first: int,
    group: int,
    part: int,
    turn: Turn,
    chunk: Chunk,
    forecaster: Any,
    window: Window,
    out: Out,
    own: Block,
    work: Work,
) -> None:
    """Take a part of a group through its turn. The block starts at run `first`."""
    ring, t, slots, cycles, held = own.ring, turn.t, len(own.onward), len(chunk.y), len(window.pending.gain)
    slot, first_kept, group_size = (held + t) % slots, cycles - len(window.kept.gain), len(own.mean) // len(own.bias)
    start = group * group_size + part * PART
    for unit in range(start, min(start + PART, (group + 1) * group_size)):
        run, step = first + unit * by_lane(own.share).shape[1], step_at(ring, slot, unit, part)
        if t < 0:
            for field in range(len(ring)):
                read(step[field], window.pending[field], held + t, run)
        elif t < cycles:
            _cycle(chunk, forecaster, out, t, run, turn.iterates > 0, own, unit, step, work)
            if len(chunk.restarts):
                _restart(chunk, own, unit, step, chunk.restarts[t, run:])
            if forecaster is not None and chunk.frames.size and unit == len(own.mean) - 1 and t + 1 < cycles:
                _start_forecast(chunk, own, t + 1, work)  # it needs no Q, so assistants can make it meanwhile
            if t >= first_kept:
                for field in range(len(ring)):
                    write(window.kept[field], t - first_kept, run, step[field])
        if slots > 1 and turn.pending > 1 and t < cycles:
            earlier = (slot or slots) - 1
            multiply(own.onward[earlier, unit], step.tangent, ring.retained[earlier, unit], 1.0, 0.0)
        if turn.released:
            read(own.share, chunk.shares, 0, run)
            _release(chunk, own, unit, part, 1.0 if unit > start else 0.0, turn, work)


@outlined
def _run_untaken_parts(
    is_leader: bool, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Block, work: Work
) -> None:
    """Run those parts of the only group that no other thread takes first."""
    part = team.take_one(work.board, is_leader, 0)
    while part >= 0:
        t, oldest, pending, released = work.board[team.DESCRIPTION : team.DESCRIPTION + 4]
        _run_part(0, 0, part, Turn(t, oldest, pending, released, 0), chunk, forecaster, window, out, own, work)
        team.finish(work.board, 1)
        part = team.take_one(work.board, is_leader, part + 1)


@inner
def _run(first: int, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Block, work: Work) -> None:
    """Take the block that starts at run `first` through the cycles that were pending, and then the chunk's."""
    width, slots, cycles = by_lane(own.share).shape[1], len(own.onward), len(chunk.y)
    parts, pending, oldest = len(own.moving[0].N) // slots, 0, 0
    for t in range(-len(window.pending.gain), len(chunk.updates.releases)):
        pending, released = pending + (t < cycles), chunk.updates.releases[t] if t >= 0 else 0
        iterates = False
        if forecaster is not None and chunk.frames.size and 0 <= t < cycles:
            own.rounds.row[0], iterates = t, iterating.any_is_tried(chunk.iteration, own.rounds, t)
            if t == 0:
                _start_forecast(chunk, own, 0, work)
            team.finish_forecast(forecaster, own.members, work.board)
            if iterates:
                _iterate(chunk, forecaster, out, t, first, (len(window.pending.gain) + t) % slots, own, work)
        turn = Turn(t, oldest, pending, released, int(iterates))
        for group in range(len(own.bias)):
            if forecaster is None and work.board[team.ASSISTANTS]:
                for field in range(len(turn)):
                    work.board[team.DESCRIPTION + field] = turn[field]
                team.offer(work.board, parts)
                _run_untaken_parts(True, chunk, forecaster, window, out, own, work)
                team.wait(work.board)
            else:
                for part in range(parts):
                    _run_part(first, group, part, turn, chunk, forecaster, window, out, own, work)
            _update(chunk, own, group, first + group * width, turn)
        pending, oldest = pending - released, oldest + released


@outlined
def _exchange(matrices: ndarray, series: ndarray, first: int, is_end: bool) -> None:
    """Fill each unit's or group's matrix from a series of one cycle or, at the end, write it back."""
    for unit in range(len(matrices)):
        run = first + unit * by_lane(matrices[unit]).shape[1]
        if is_end:
            write(series, 0, run, matrices[unit])
        else:
            read(matrices[unit], series, 0, run)


def _seconds_interpreted(
    start: int, stop: int, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Block, work: Work
) -> float:
    (units, k, n), p = own.mean.shape, chunk.y.shape[3]
    if max(n, p) > LARGEST_INTERPRETED or isinstance(own.mean, Wide) or chunk.frames.size:
        return math.inf  # only the compiler knows wide matrices, and an ensemble's forecast needs it anyway
    cycles = len(chunk.y) + 1.5 * chunk.updates.releases.sum()
    return cycles * (stop - start) * units * 1e-6 * (200 + 3.5 * (n**3 + p**3) + 3 * (k - 1) * (n + p) ** 2)


@dense_entry(_seconds_interpreted)
def advance(
    start: int, stop: int, chunk: Chunk, forecaster: Any, window: Window, out: Out, own: Block, work: Work
) -> None:
    """Run blocks `start` to `stop` over the chunk. After a failure, only the status means anything.

    Wide matrices have no `forecaster`. There a thread without blocks of its own assists the one that shares its board.
    """
    chunk, window, out = by_address(chunk), by_address(window), by_address(out)
    own, work = by_address(own), by_address(work)
    for field in range(len(own.model)):
        read(own.model[field], chunk.model[field], 0, 0)
    if forecaster is None and start == stop:
        while team.is_assisted(work.board):
            _run_untaken_parts(False, chunk, forecaster, window, out, own, work)
    width = by_lane(own.share).shape[1]
    for first in range(start * width, stop * width, width):
        for is_end in (False, True):
            if is_end:
                _run(first, chunk, forecaster, window, out, own, work)
            _exchange(own.mean, chunk.mean, first, is_end)
            _exchange(own.covariance, chunk.covariance, first, is_end)
            _exchange(own.surprises, chunk.surprises, first, is_end and chunk.outliers > 0)
            _exchange(own.rounds.trials, chunk.iteration.trials, first, is_end)
            _exchange(own.bias, chunk.bias, first, is_end and chunk.updates.moves_bias)
            for which in range(2):
                noise = chunk.noises[which]
                for field in range(len(noise.stored)):
                    _exchange(own.moving[which].own[field], noise.stored[field], first, is_end and noise.is_estimated)
