"""The default E-step."""

import math
import warnings

from torch_oem._status import FilterWarning
from torch_oem.data.state import Cycle, Linearization
from torch_oem.e_steps.base import EStep
from torch_oem.e_steps.lag import LONGEST_LAG, SAMPLE, SHORTEST_LAG, memory, next_milestone
from torch_oem.e_steps.smoothing import smooth
from torch_oem.evidence import Score, Statistic
from torch_oem.filters import EnsembleKalmanFilter, Filter


class LaggedSmoother(EStep):
    """The expected noises of each cycle in closed form, given the observations of at least `lag` more cycles.

    By default the lag follows the filter's memory, from 3 to 100 cycles, and a batch shares one. A fixed lag makes
    the runs exactly independent, and never waits for a GPU.
    """

    _stored = ("lag", "seen", "pending", "pieces", "cycles")

    def __init__(self, filter: Filter, lag: int | None = None) -> None:
        if lag is not None and not (hasattr(lag, "__index__") and lag >= 0):
            raise ValueError(f"lag must be a whole number of cycles, 0 or more, not {lag!r}")
        self.adapts = lag is None
        self.lag = SHORTEST_LAG if lag is None else int(lag)
        self.seen = 0
        super().__init__(filter)
        if not filter.linearizes:
            raise ValueError(
                f"the lagged E-step needs a dense Gaussian filter, which a {type(filter).__name__} is not. "
                "Particle filters take importance sampling"
            )
        if isinstance(filter, EnsembleKalmanFilter):
            message = (
                "With the enkf filter, Q also absorbs the ensemble's sampling error, and reads high: by a quarter "
                "with 50 members for 8 variables. The sqrt filter has none."
            )
            warnings.warn(message, FilterWarning, stacklevel=2)

    def reset(self) -> None:
        self.pending = 0
        self.pieces: list[Linearization] = []
        self.cycles: list[Cycle | None] = []

    @property
    def _length(self) -> int:
        """The number of pending cycles that sets off a backward pass. A third more than the lag shares its cost."""
        return self.lag + max(1, math.ceil(self.lag / 3))

    @property
    def _window(self) -> Linearization:
        """The pending cycles, after a few released ones."""
        if len(self.pieces) > 1:
            self.pieces = [Linearization.join(self.pieces)]
        steps = self.pieces[0]
        return steps[-self.pending - SAMPLE :] if len(steps) > self.pending + SAMPLE else steps

    def __call__(self, cycle: Cycle) -> list[Statistic]:
        cycle = cycle.detach()
        assert isinstance(cycle.linearization, Linearization)
        self.pieces = [*self.pieces, cycle.linearization.map(lambda tensor: tensor.unsqueeze(0))]
        self.cycles = [*self.cycles, cycle]
        self.pending += 1
        statistics = []
        if self.pending >= self._length:
            statistics = self._oldest(self.pending - self.lag)
            self.pending = self.lag
            self.pieces, self.cycles = [self._window], self.cycles[len(statistics) :]
        self._count(1)
        return statistics

    def flush(self) -> list[Statistic]:
        return self._oldest(self.pending) if self.pending else []

    def _pending_after(self, cycles: int) -> int:
        """Return the count of pending cycles after so many more calls."""
        to_next_pass = max(1, self._length - self.pending)
        if cycles < to_next_pass:
            return self.pending + cycles
        return self.lag + (cycles - to_next_pass) % (self._length - self.lag)

    def _skip(self, cycles: int, last: Linearization) -> None:
        """Take the last of so many cycles from a kernel. It keeps no `Cycle` of them."""
        self.pending = self._pending_after(cycles)
        if len(last) >= self.pending + SAMPLE:
            self.pieces = [last]
        elif cycles:
            self.pieces = [*self.pieces, last]
        self.pieces = [self._window] if self.pieces else []
        self.cycles = [*self.cycles, *[None] * min(cycles, self.pending)][-self.pending :] if self.pending else []
        self._count(cycles)

    def _count(self, cycles: int) -> None:
        """Note that cycles have joined the window, none of them beyond the next milestone."""
        milestone, self.seen = next_milestone(self.seen), self.seen + cycles
        if self.adapts and self.seen == milestone:
            self.lag = int(max(SHORTEST_LAG, min(self._memory(self._window), LONGEST_LAG, self.seen / 10)))

    def _memory(self, steps: Linearization) -> float:
        return memory(steps, self.lag)

    def _oldest(self, count: int) -> list[Statistic]:
        steps, model = self._window[-self.pending :], self.filter.model
        smoothed = smooth(steps)
        r, N = smoothed.per_usual_step(steps)
        return [
            Statistic(
                cycle=self.cycles[k],
                Q=Score(covariance=model.Q, used=steps.Q[k], r=r[k], N=N[k]),
                R=Score(covariance=model.R, used=steps.R[k], r=smoothed.u[k], N=smoothed.D[k]),
            )
            for k in range(count)
        ]
