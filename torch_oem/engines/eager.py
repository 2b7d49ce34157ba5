"""The step as it is written, one cycle after another. This is the definition that the other engines must follow."""

from collections.abc import Callable

from torch_oem import kernels
from torch_oem.data.series import Rows, Trace
from torch_oem.e_steps.lag import Position
from torch_oem.engines.base import Engine, numbers
from torch_oem.step import Carry, Info, OnlineStep, Schedule

LONGEST_CHUNK = 100


class EagerEngine(Engine):
    """Runs any step. `listener` is told of each cycle, with the carry after it."""

    name = "eager"

    def __init__(
        self, step: OnlineStep, reason: str | None = None, listener: Callable[[Carry, Info], None] | None = None
    ) -> None:
        super().__init__(step)
        self.reason, self.listener = reason, listener

    def prepare(self, carry: Carry, rows: Rows, position: Position) -> None:
        if kernels.usable(carry.filter["mean"]) and not rows.inputs:
            self.step.model.forecaster()

    def length(self, carry: Carry, rows: Rows, position: Position) -> int:
        return min(self._affordable(carry), LONGEST_CHUNK)

    def advance(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        step, entries = self.step, []
        carry = step.laid_out(carry, schedule.position)
        for row, phase in step.prepared(rows, schedule, step.state(carry, schedule.position)):
            carry, info = step(carry, row, phase)
            entries.append(info.entry)
            if self.listener:
                self.listener(carry, info)
        return carry, Trace.of(entries, numbers(rows, schedule))
