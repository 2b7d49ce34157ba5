"""The step as CUDA graphs, one for each phase, which all advance one carry in place.

A GPU idles between the few hundred small launches of a cycle, and a graph replays them without the host. On a CPU, the
frozen step takes the capture's place.
"""

import functools
import logging
import textwrap
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import map_tensors, tensors
from torch_oem.e_steps.lag import Position
from torch_oem.engines.base import Engine, common_refusal, numbers
from torch_oem.engines.capture import captured, compiled, copy_all, frozen, separate
from torch_oem.engines.eager import EagerEngine
from torch_oem.filters import EnsembleKalmanFilter, KalmanFilter, SquareRootFilter
from torch_oem.filters.iteration import is_trial
from torch_oem.step import Carry, OnlineStep, Phase, Row, Schedule

# The host reads a few numbers between chunks, and a GPU fills a chunk far sooner than a CPU.
LONGEST_CHUNK, SPEED = 1000, 20
MOST_GRAPHS = 500
# Compiling takes many seconds, so it waits for this replay of a phase. The phases of a fit's first cycles end sooner.
COMPILED_REPLAY = 128


def refusal(step: OnlineStep) -> str | None:
    """Return why this engine cannot run the step, or None."""
    searched = [name for name, item in (step.m_step.covariances if step.m_step else {}).items() if item.fits_by_search]
    reason = common_refusal(step, (KalmanFilter, SquareRootFilter, EnsembleKalmanFilter))
    return reason or (f"the structure of {searched[0]} is fitted by a search of unknown length" if searched else None)


class GraphEngine(Engine):
    """Replays the step while that gives the eager step's numbers. Otherwise it calls `give_up`, and runs eagerly."""

    def __init__(self, step: OnlineStep, compile: bool, give_up: Callable[[str], None]) -> None:
        super().__init__(step)
        self.name, self.compile, self.give_up = "graph", compile, give_up
        self._eager, self._graphs = EagerEngine(step), list[Graphs]()
        self._lead = 0  # the cycles that were replayed, less those that had to be run again

    def length(self, carry: Carry, rows: Rows, position: Position) -> int:
        if self.name == "eager":
            return self._eager.length(carry, rows, position)
        return min(SPEED * self._affordable(carry), LONGEST_CHUNK)

    def advance(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        if self.name == "eager":
            return self._eager.advance(carry, rows, schedule)
        try:
            advanced = self._replay(carry, rows, schedule)
            self._lead += len(rows)
            return advanced
        except FloatingPointError:
            self._lead -= len(rows)
            reason = "a covariance is singular, and needs a factorisation by columns" if self._lead < 0 else None
        except Exception as error:  # users' dynamics can fail in any way
            reason = "the step cannot be replayed as a graph: " + textwrap.shorten(str(error), 200)
        # If the model or the rows are at fault, this says so in the usual words.
        advanced = self._eager.advance(carry, rows, schedule)
        if reason:
            self.name, self.reason, self._graphs = "eager", reason, []
            self.give_up(reason)
            logging.getLogger("torch_oem").warning("Running without CUDA graphs, which is slower: %s", reason)
        return advanced

    def _replay(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        """Run the chunk, or raise `FloatingPointError` if a cycle failed or met a singular matrix."""
        step, position = self.step, schedule.position
        carry = step.laid_out(carry, position)
        if not (self._graphs and self._graphs[0].holds(carry)):
            self._graphs = [Graphs(step, carry, self.compile)]
        graphs, fields = self._graphs[0], dict[str, Any]()
        copy_all(tensors(graphs.carry, carry))
        tried = None
        for k, (row, phase) in enumerate(step.prepared(rows, schedule, step.state(carry, position))):
            # Only a trial of all runs sets one iterating, so between trials nothing need be read.
            if tried in (None, "all") or is_trial(row.done + 1):
                tried = step.filter._tried(step.state(graphs.carry, position._replace(done=row.done)))
            # In a graph, the length is a tensor, and nothing knows the cycle's number.
            dt = None if row.dt is None or rows.dt is None else rows.dt[k]
            entry = graphs.advance(row._replace(dt=dt, done=0), phase._replace(tried=tried))
            fields = fields or map_tensors(lambda part: part.new_empty(len(rows), *part.shape), entry)
            copy_all([(series[k], part) for series, part in tensors(fields, entry)])
        carry = map_tensors(separate, graphs.carry)
        if fields.pop("status").any() or not torch.stack([part.isfinite().all() for part in tensors(carry)]).all():
            raise FloatingPointError
        return carry, Trace(cycle=torch.tensor(numbers(rows, schedule)), **fields)


class Graphs:
    """One carry of fixed tensors, and the graphs that advance it. Each is captured when its phase first comes."""

    def __init__(self, step: OnlineStep, carry: Carry, compile: bool) -> None:
        self.step, self.carry, self.compile = step, map_tensors(separate, carry), compile
        self.device = carry.filter["mean"].device
        self.pool = torch.cuda.graph_pool_handle() if self.device.type == "cuda" else None
        self.graphs: dict[Phase, tuple[Row, Callable[[], dict[str, Any]]]] = {}
        self.replays: Counter[Phase] = Counter()

    def holds(self, carry: Carry) -> bool:
        """Return whether the carry has the shapes of this one."""
        return [part.shape for part in tensors(carry)] == [part.shape for part in tensors(self.carry)]

    def advance(self, row: Row, phase: Phase) -> dict[str, Any]:
        """Run one cycle, and return its entry, which the next call may overwrite."""
        self.replays[phase] = count = self.replays[phase] + 1
        compiles = self.compile and count == COMPILED_REPLAY and phase.tried != "all"
        if compiles or phase not in self.graphs:
            self.graphs[phase] = self._capture(row, phase, compiles)
        own_row, replay = self.graphs[phase]
        copy_all(tensors(own_row, row))
        # A graph has fixed whatever the dynamics read from Python. So compare the first replays, and ever fewer later.
        if count > 4 and count.bit_count() > 1:
            return replay()
        with self._same_draws():
            expected, info = self.step(map_tensors(separate, self.carry), row, phase)
        entry = replay()
        self._require_close((self.carry, entry), (expected, info.entry))
        return entry

    def _capture(self, row: Row, phase: Phase, compiles: bool) -> tuple[Row, Callable[[], dict[str, Any]]]:
        if len(self.graphs) >= MOST_GRAPHS:
            raise RuntimeError(f"the step lengths need more than {MOST_GRAPHS} graphs")
        row, before = map_tensors(separate, row), map_tensors(separate, self.carry)
        arguments, in_place = tensors((self.carry, row)), InPlace(self.step, before, row, phase)
        function: Any = in_place
        with self._same_draws():
            if compiles:
                function = compiled(function, arguments)
            elif self.pool is None:
                function = frozen(function, arguments)
            replay = (
                functools.partial(function, arguments)
                if self.pool is None
                else captured(function, arguments, self.pool)
            )
        copy_all(tensors(self.carry, before))
        return row, lambda: _filled(in_place.entry, replay())

    def _same_draws(self) -> Any:
        """Return a context that leaves the global generators as they were, for dynamics that draw from them."""
        return torch.random.fork_rng([] if self.pool is None else [self.device])

    def _require_close(self, found: Any, expected: Any) -> None:
        # The compiler reorders sums. Each tensor is judged by its own largest value.
        tolerance = torch.finfo(self.carry.filter["mean"].dtype).eps ** (1 / 3 if self.compile else 1 / 2)
        if not all(part.isfinite().all() for part in tensors(found[0])):
            raise FloatingPointError
        for new, old in tensors(found, expected):
            new, old = new.to(old).nan_to_num(), old.nan_to_num()
            if old.is_floating_point() and (new - old).abs().max() > tolerance * old.abs().max():
                raise RuntimeError("it depends on something besides tensors, such as a count of calls")


class InPlace:
    """One phase of the step, as a function of the carry's and the row's tensors. It overwrites the carry."""

    entry: dict[str, Any]  # the form of what it returns, once it has been called

    def __init__(self, step: OnlineStep, carry: Carry, row: Row, phase: Phase) -> None:
        self.step, self.form, self.phase = step, map_tensors(lambda _: torch.empty(0), (carry, row)), phase

    def __call__(self, arguments: list[Tensor]) -> list[Tensor]:
        carry, row = _filled(self.form, arguments)
        new, info = self.step(carry, row, self.phase)
        self.entry = map_tensors(lambda _: torch.empty(0), info.entry)

        def safe(tensor: Tensor) -> Tensor:
            # The copy below would overwrite a view of the old carry before it is read. And only contiguous tensors
            # are copied in one launch.
            is_view = any(torch._C._is_alias_of(tensor, old) for old in arguments)  # type: ignore[attr-defined]
            return separate(tensor) if is_view else tensor.contiguous()

        outputs = [safe(part) for part in tensors(info.entry)]
        copy_all([(old, safe(part)) for old, part in tensors(carry, new) if part is not old])
        return outputs


def _filled(form: Any, parts: list[Tensor]) -> Any:
    """Return a tree like `form`, with these tensors in the place of its own."""
    remaining = iter(parts)
    return map_tensors(lambda _: next(remaining), form)
