"""Smooth in constant memory, by holding each cycle until the filter has forgotten it.

Later rows bear on a state only through its covariance with the present one. Once that is down to rounding, going back
from the present gives what going back from the record's end would. A constant state is never forgotten, nor a random
walk during a gap. The rows then wait in a temporary file, and are filtered a second time when their turn comes.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, precise
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Analysed
from torch_oem.e_steps.lag import Position
from torch_oem.passes import diffuse
from torch_oem.passes.backward import MOST_NUMBERS
from torch_oem.passes.loop import Loop
from torch_oem.smoothers.gaussian import Later, go_back, moments, steps_of
from torch_oem.smoothers.moments import Moments
from torch_oem.smoothers.shelf import Shelf
from torch_oem.step import Carry

# A stretch of cycles holds so many numbers, or up to `MOST_NUMBERS` if that gives it these cycles.
STRETCH_NUMBERS, STRETCH_CYCLES = 2e6, 200
# The correlation at which a state counts as forgotten, by an exact filter and by an ensemble.
FORGOTTEN, FORGOTTEN_BY_ENSEMBLE = 1e-11, 1e-4
FIRST_LOOK = 32  # cycles


class Start(NamedTuple):
    """All that the filter held before some cycles."""

    carry: Carry
    position: Position
    sums: diffuse.Sums | None  # for as long as a diffuse start still tells


def until_forgotten(loop: Loop, blocks: Iterable[Rows], lag: int | None) -> Iterator[tuple[Rows, Moments]]:
    """Yield consecutive cycles with their moments. With a `lag`, so many later cycles are enough in any case."""
    numbers = 10 * loop.runs.numel() * max(loop.model.size, loop.model.R.size) ** 2
    length = int(max(STRETCH_NUMBERS // numbers, min(STRETCH_CYCLES, MOST_NUMBERS // numbers), 10))
    is_exact = loop.step.filter.is_exact
    sums = diffuse.start(loop.model, loop.runs, loop.step.joins_records) if is_exact else None
    waiting, since, memory, is_diffuse = Backlog(loop, length), Backlog(loop, length), None, sums is not None
    for rows in (block[first : first + length] for block in blocks for first in range(0, len(block), length)):
        start = Start(loop.carry, loop.position, sums if is_diffuse else None)
        since.add(start, rows, trace := loop.trace(rows))
        if start.sums:
            sums = diffuse.extended(start.sums, steps_of(trace), rows)[1]
            is_diffuse = loop.step.joins_records or _still_tells(sums, steps_of(trace))
        if memory and (enough := memory.lasts(trace)):
            yield from waiting.smoothed(since.handed_back(len(rows) - enough), sums)[1]
            memory = None
        if not memory:
            waiting, since, memory = since, Backlog(loop, length), Memory(trace, is_exact, lag)
    later, newest = since.smoothed(None, sums)
    yield from waiting.smoothed(later, sums)[1]
    yield from newest


class Backlog:
    """Consecutive cycles that wait to be smoothed. Only the newest `length` are held as the filter left them."""

    def __init__(self, loop: Loop, length: int) -> None:
        self.loop, self.length = loop, length
        self._held: list[tuple[Start, Rows, Trace]] = []
        self._older = Shelf()

    def add(self, start: Start, rows: Rows, trace: Trace) -> None:
        if self._held and start.position.done + len(rows) - self._held[0][0].position.done > self.length:
            self._older.append((self._held[0][0], Rows.join([part for _, part, _ in self._held])))
            self._held = []
        self._held.append((start, rows, trace))

    def handed_back(self, unused: int) -> Later | None:
        """Return what these cycles, but for the last `unused`, say of earlier ones."""
        later = None
        for _, rows, trace in self._newest_first():
            later, unused = go_back(self.loop.model, trace[: len(rows) - unused], later)[1], 0
        return later

    def smoothed(
        self, later: Later | None, sums: diffuse.Sums | None
    ) -> tuple[Later | None, Iterator[tuple[Rows, Moments]]]:
        """Return what these cycles say of earlier ones, and the cycles with their moments, oldest first.

        Args:
            later: what the cycles after them say of them.
            sums: what all rows so far say of a diffuse start.
        """
        found, model = Shelf(), self.loop.model
        for start, rows, trace in self._newest_first():
            revised, later = go_back(model, trace, later)
            unknown = None
            if sums and start.sums:
                unknown = diffuse.unknown(sums, diffuse.extended(start.sums, steps_of(trace), rows)[0], rows)
            found.append((rows, moments(model, rows, trace, revised, unknown)))
        return later, found.newest_first()

    def _newest_first(self) -> Iterator[tuple[Start, Rows, Trace]]:
        if len(self._held) > 1:
            starts, rows, traces = zip(*self._held, strict=True)
            self._held = [(starts[0], Rows.join(rows), Trace.join(traces))]
        yield from self._held
        loop = copy.copy(self.loop)
        for start, again in self._older.newest_first():
            loop.carry, loop.position = start.carry, start.position
            yield start, again, loop.trace(again)


class Memory:
    """Follows the covariance of the present analysis with the last one of a trace."""

    def __init__(self, trace: Trace, is_exact: bool, lag: int | None) -> None:
        self.cross = precise(steps_of(trace).covariance[-1]).clone()
        self.variance, self.cycles_left = diagonal(self.cross), torch.inf if lag is None else lag
        self.tolerance = max(FORGOTTEN if is_exact else FORGOTTEN_BY_ENSEMBLE, torch.finfo(trace.mean.dtype).eps)

    def lasts(self, trace: Trace) -> int | None:
        """Go on over the next cycles, and return after how many that analysis is forgotten, or None."""
        steps, done = steps_of(trace), 0
        while done < len(trace):
            part = steps[done : max(FIRST_LOOK, 2 * done)]
            done, self.cross = done + len(part), _product(precise(part.retained @ part.tangent)) @ self.cross
            now = _last_variances(part)
            # After a gap the earlier state is known far better than it was then, and must be right to that scale.
            scales = now.unsqueeze(-1) * now.minimum(self.variance).unsqueeze(-2)
            if done >= self.cycles_left or (self.cross.square() <= self.tolerance**2 * scales.abs()).all():
                return done
        self.cycles_left -= done
        return None


def _last_variances(steps: Analysed) -> Tensor:
    """Return the scale of the last analysis. Its model noise gives one to a variable that was observed exactly."""
    return diagonal(steps.covariance[-1]) + diagonal(steps.Q[-1]) * steps.noise_scale[-1].square()


def _still_tells(sums: diffuse.Sums, steps: Analysed) -> bool:
    effect = sums.effect.square().sum(-1)
    return bool(sums.is_new.any() or (effect > torch.finfo(effect.dtype).eps ** 2 * _last_variances(steps).abs()).any())


def _product(matrices: Tensor) -> Tensor:
    """Return the product of a series of matrices, with the first on the right."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = torch.cat([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
    return matrices[0]
