"""Smooth at a fixed lag, for the filters that form no covariance and so cannot tell when they have forgotten."""

from collections.abc import Callable, Iterable, Iterator

import torch

from torch_oem._checks import require_memory
from torch_oem.data.series import Rows
from torch_oem.data.state import Cycle
from torch_oem.engines.eager import EagerEngine
from torch_oem.filters import Filter
from torch_oem.passes.backward import MOST_NUMBERS
from torch_oem.passes.loop import Loop
from torch_oem.smoothers.moments import Moments

LONGEST_GAP = 1000  # cycles
GoBack = Callable[[Filter, list[Cycle]], Iterable[Moments]]  # gives each cycle's moments, newest first


def at_fixed_lag(loop: Loop, blocks: Iterable[Rows], lag: int, go_back: GoBack) -> Iterator[tuple[Rows, Moments]]:
    """Yield consecutive cycles with their moments, given at least `lag` later rows.

    Rows with nothing observed do not count towards the lag, for as long as memory allows.
    """
    filter, cycles, waiting = loop.step.filter, list[Cycle](), list[Rows]()
    numbers = 4 * loop.runs.numel() * (filter.members or 1) * max(loop.model.size, loop.model.R.size)
    require_memory(2 * lag * numbers, f"A lag of {lag:,} rows", "Use a shorter one, or fewer members.")
    longest = max(lag, int(min(MOST_NUMBERS // (2 * numbers), LONGEST_GAP)))
    loop.engine = EagerEngine(loop.step, listener=lambda _, info: cycles.append(info.cycle))

    def oldest(count: int) -> tuple[Rows, Moments]:
        rows, moments = Rows.join(waiting), list(go_back(filter, cycles))[::-1]
        waiting[:], cycles[:] = [rows[count:]], cycles[count:]
        return rows[:count], Moments.join(moments[:count], torch.stack)

    for rows in (block[first : first + lag] for block in blocks for first in range(0, len(block), lag)):
        loop.trace(rows)
        waiting[:] = [Rows.join([*waiting, rows])]
        counts = waiting[0].y.isfinite().any(-1).flip(0).cumsum(0).reshape(len(cycles), -1).amin(1)
        needed = min(int((counts < lag).sum()) + 1, longest)
        if len(cycles) >= 2 * needed:
            yield oldest(len(cycles) - needed)
    if cycles:
        yield oldest(len(cycles))
