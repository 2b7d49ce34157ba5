"""What every engine offers."""

from contextlib import AbstractContextManager, nullcontext

from torch_oem.data.series import Rows, Trace
from torch_oem.e_steps.lag import Position
from torch_oem.step import Carry, OnlineStep, Schedule

# On a CPU, a chunk ends after about this many operations or stored numbers, so that logs stay live and memory flat.
CHUNK_OPERATIONS, CHUNK_NUMBERS = 1e10, 2e6


class Engine:
    """Runs one step over rows. It works on a copy of the carry, so after a failure the one that it was given holds."""

    name: str
    reason: str | None = None  # why no faster engine runs

    def __init__(self, step: OnlineStep) -> None:
        self.step = step

    def prepare(self, carry: Carry, rows: Rows, position: Position) -> None:
        """Compile, or read from the cache, what these rows will need, so that timings can leave it out."""

    def for_fixed_model(self) -> "Engine":
        """Return the engine for chunks between which only the estimates change. It may remember all else."""
        return self

    def threads(self, carry: Carry, rows: Rows) -> AbstractContextManager[None]:
        """Return the context in which to run a chunk, and the work on its results."""
        return nullcontext()

    def length(self, carry: Carry, rows: Rows, position: Position) -> int:
        """Return how many of the rows the next chunk should take."""
        raise NotImplementedError

    def advance(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        """Run a chunk, or raise the `FilterError` of its first bad cycle."""
        raise NotImplementedError

    def flush(self, carry: Carry, position: Position) -> Carry:
        return self.step.flush(carry, position)[0]

    def _affordable(self, carry: Carry) -> int:
        """Return the number of cycles that fill a chunk on a CPU."""
        model = self.step.model
        width = carry.filter["mean"].numel() // model.size * (model.size + model.R.size)
        operations = width * (500 * (self.step.filter.members or 0) + 1)
        return max(1, int(min(CHUNK_NUMBERS / (3 * width), CHUNK_OPERATIONS / operations)))


def numbers(rows: Rows, schedule: Schedule) -> range:
    """Return the numbers of a chunk's cycles, which count from 1."""
    return range(schedule.position.done + 1, schedule.position.done + len(rows) + 1)


def common_refusal(step: OnlineStep, filters: tuple[type, ...]) -> str | None:
    """Return why no fast engine that supports these filters can run the step, or None."""
    if type(step.filter) not in filters:
        return f"no faster engine runs this {type(step.filter).__name__} on this device"
    if not step.model._has_constant_noise:
        return f"{'R' if step.model.Q.is_constant else 'Q'} depends on the state or the inputs"
    if not step.pure_e_step.has_fixed_shapes:
        return f"the E-step, a {type(step.e_step).__name__}, keeps a state of its own"
    return None
