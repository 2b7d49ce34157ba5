"""An E-step as functions of a window that the caller carries, and never opens."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_oem.data.state import Cycle, Linearization
from torch_oem.e_steps.lag import Position
from torch_oem.evidence import Statistic

Window = dict[str, Any]


class Recent(NamedTuple):
    """The latest cycles' linear models, from which the information on Q and R is sampled."""

    steps: Linearization
    lag: int
    seen: int  # the cycles so far
    runs_are_apart: bool  # as under a fixed lag: then no run's numbers may depend on the others


class PureEStep:
    """What an online step needs of its E-step. This one does nothing, for a filter that runs alone."""

    first_lag = 0
    has_fixed_shapes = True  # whether its window is tensors alone, whose shapes change only with the lag

    def init(self) -> Window:
        return {}

    def emptied(self, window: Window) -> Window:
        """Return the window for a filter that starts again."""
        return self.init()

    def laid_out(self, window: Window, position: Position, mean: Tensor) -> Window:
        """Return a window that `step` may write into, with room for the present lag. `mean` is the filter's."""
        return window

    def releases(self, position: Position, cycles: int) -> np.ndarray:
        """Return, for each of the next cycles, the `release` that `step` is to be given."""
        return np.zeros(cycles, np.int64)

    def step(self, window: Window, cycle: Cycle, lag: int, release: int) -> tuple[Window, list[Statistic]]:
        """Add a cycle, and return the statistics that are ready, oldest first."""
        return window, []

    def after(self, window: Window, position: Position, releases: np.ndarray) -> Position:
        """Return the position after the cycles of `releases`, none of which lies beyond the next milestone."""
        cycles = len(releases)
        return position._replace(
            done=position.done + cycles, seen=position.seen + cycles, ticks=position.ticks + cycles
        )

    def flush(self, window: Window, position: Position) -> list[Statistic]:
        """Return the statistics that are still waiting."""
        return []

    def recent(self, window: Window, position: Position) -> Recent | None:
        return None


class ByCalls(PureEStep):
    """Runs any `EStep` through its public calls. The window is its `state_dict`."""

    def __init__(self, e_step: Any, has_fixed_shapes: bool = False) -> None:
        self.e_step, self.has_fixed_shapes = e_step, has_fixed_shapes
        self._held: Window | None = None  # the window that the E-step is known to hold

    def init(self) -> Window:
        return self.e_step.state_dict()

    def emptied(self, window: Window) -> Window:
        self._holding(window).reset()
        return self.e_step.state_dict()

    def step(self, window: Window, cycle: Cycle, lag: int, release: int) -> tuple[Window, list[Statistic]]:
        statistics = self._holding(window)(cycle)
        self._held = window = self.e_step.state_dict()
        return window, statistics

    def flush(self, window: Window, position: Position) -> list[Statistic]:
        return self._holding(window).flush()

    def recent(self, window: Window, position: Position) -> Recent | None:
        return self._holding(window)._recent()

    def _holding(self, window: Window) -> Any:
        if window is not self._held:
            self.e_step.load_state_dict(window)
        self._held = None
        return self.e_step
