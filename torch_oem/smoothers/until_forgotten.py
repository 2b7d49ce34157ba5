"""Smooth in constant memory, by holding each cycle until the filter has forgotten it.

Later rows bear on a state only through its covariance with the present one. Once that is down to rounding, going back
from the present gives what going back from the record's end would. A constant state is never forgotten, nor a random
walk during a gap. The rows then wait in a temporary file, and are filtered a second time when their turn comes.
"""

import copy
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, precise
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Analysed
from torch_oem.passes.backward import MOST_NUMBERS
from torch_oem.passes.loop import Loop
from torch_oem.smoothers.gaussian import Later, go_back
from torch_oem.smoothers.moments import Moments
from torch_oem.smoothers.shelf import Shelf

# A stretch of cycles holds so many numbers, or up to `MOST_NUMBERS` if that gives it these cycles.
STRETCH_NUMBERS, STRETCH_CYCLES = 2e6, 200
# The correlation at which a state counts as forgotten, by an exact filter and by an ensemble.
FORGOTTEN, FORGOTTEN_BY_ENSEMBLE = 1e-11, 1e-4
FIRST_LOOK = 32  # cycles


def until_forgotten(loop: Loop, blocks: Iterable[Rows], lag: int | None) -> Iterator[tuple[Rows, Moments]]:
    """Yield consecutive cycles with their moments. With a `lag`, none waits for more than twice so many later ones."""
    numbers = 10 * loop.runs.numel() * max(loop.model.size, loop.model.R.size) ** 2
    length = int(max(STRETCH_NUMBERS // numbers, min(STRETCH_CYCLES, MOST_NUMBERS // numbers), 10))
    waiting, since, memory = Backlog(loop, length), Backlog(loop, length), None
    for rows in (block[first : first + length] for block in blocks for first in range(0, len(block), length)):
        start = copy.copy(loop)
        trace = loop.trace(rows)
        since.add(start, rows, trace)
        if memory and (enough := memory.lasts(trace)):
            yield from waiting.smoothed(since.handed_back(len(rows) - enough))
            memory = None
        if not memory:
            waiting, since, memory = since, Backlog(loop, length), Memory(trace, loop.step.filter.is_exact, lag)
    later, newest = since.smoothed_backwards(None)
    yield from waiting.smoothed(later)
    yield from newest.newest_first()


class Backlog:
    """Consecutive cycles that wait to be smoothed. Only the newest `length` are held as the filter left them."""

    def __init__(self, loop: Loop, length: int) -> None:
        self.loop, self.length = loop, length
        self._held: list[tuple[Rows, Trace]] = []
        self._start = loop  # as it was before those
        self._older = Shelf()

    def add(self, start: Loop, rows: Rows, trace: Trace) -> None:
        """Add the rows that a loop, which was then as `start` is, has just run."""
        if self._held and start.position.done + len(rows) - self._start.position.done > self.length:
            self._older.append((self._start.carry, self._start.position, Rows.join([part for part, _ in self._held])))
            self._held = []
        self._start = self._start if self._held else start
        self._held.append((rows, trace))

    def handed_back(self, unused: int) -> Later | None:
        """Return what these cycles, but for the last `unused`, say of earlier ones."""
        later = None
        for rows, trace in self._newest_first():
            used, unused = len(rows) - unused, 0
            later = go_back(self.loop.model, rows[:used], trace[:used], later)[1]
        return later

    def smoothed(self, later: Later | None) -> Iterator[tuple[Rows, Moments]]:
        """Return the cycles with their moments, oldest first."""
        return self.smoothed_backwards(later)[1].newest_first()

    def smoothed_backwards(self, later: Later | None) -> tuple[Later | None, Shelf]:
        """Return what these cycles say of earlier ones, and a shelf of them with their moments, the oldest on top."""
        found = Shelf()
        for rows, trace in self._newest_first():
            moments, later = go_back(self.loop.model, rows, trace, later)
            found.append((rows, moments))
        return later, found

    def _newest_first(self) -> Iterator[tuple[Rows, Trace]]:
        if len(self._held) > 1:
            self._held = [(Rows.join([rows for rows, _ in self._held]), Trace.join([trace for _, trace in self._held]))]
        yield from self._held
        loop = copy.copy(self.loop)
        for loop.carry, loop.position, rows in self._older.newest_first():
            yield rows, loop.trace(rows)


class Memory:
    """Follows the covariance of the present analysis with the last one of a trace."""

    def __init__(self, trace: Trace, is_exact: bool, lag: int | None) -> None:
        assert isinstance(trace.steps, Analysed)
        self.cross = precise(trace.steps.covariance[-1]).clone()
        self.variance, self.cycles_left = diagonal(self.cross), torch.inf if lag is None else lag
        self.tolerance = max(FORGOTTEN if is_exact else FORGOTTEN_BY_ENSEMBLE, torch.finfo(trace.mean.dtype).eps)

    def lasts(self, trace: Trace) -> int | None:
        """Go on over the next cycles, and return after how many that analysis is forgotten, or None."""
        steps, done = trace.steps, 0
        assert isinstance(steps, Analysed)
        while done < len(trace):
            part = steps[done : max(FIRST_LOOK, 2 * done)]
            done, self.cross = done + len(part), _product(precise(part.retained @ part.tangent)) @ self.cross
            now = diagonal(part.covariance[-1]) + diagonal(part.Q[-1]) * part.noise_scale[-1].square()
            # After a gap the earlier state is known far better than it was then, and must be right to that scale.
            scales = now.unsqueeze(-1) * now.minimum(self.variance).unsqueeze(-2)
            if done >= self.cycles_left or (self.cross.square() <= self.tolerance**2 * scales.abs()).all():
                return done
        self.cycles_left -= done
        return None


def _product(matrices: Tensor) -> Tensor:
    """Return the product of a series of matrices, with the first on the right."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = torch.cat([matrices[1:paired:2] @ matrices[:paired:2], matrices[paired:]])
    return matrices[0]
