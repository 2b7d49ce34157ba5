"""The default E-step."""

import warnings
from dataclasses import replace
from typing import Any

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._migrations import e_step_state
from torch_oem._status import FilterWarning
from torch_oem.data.state import Cycle, Linearization
from torch_oem.data.tree import map_tensors, pack, unpack
from torch_oem.e_steps.base import EStep
from torch_oem.e_steps.lag import Position, memory, next_milestone
from torch_oem.e_steps.pure import ByCalls, PureEStep, Recent
from torch_oem.e_steps.window import Lagged
from torch_oem.evidence import Statistic
from torch_oem.filters import EnsembleKalmanFilter, Filter


class LaggedSmoother(EStep):
    """The expected noises of each cycle in closed form, given the observations of at least `lag` more cycles.

    By default the lag follows the filter's memory, from 3 to 100 cycles, and a batch shares one. A fixed lag makes
    the runs exactly independent.
    """

    is_lagged = True

    def __init__(self, filter: Filter, lag: int | None = None) -> None:
        lag = None if lag is None else as_count(lag, "lag", least=0)
        self._lagged = Lagged(filter, lag, keeps_cycles=True)
        self._position = Position(lag=self._lagged.first_lag)
        self._at_milestone: Recent | None = None  # until a statistic takes it to the optimizer
        super().__init__(filter)
        if not filter.linearizes:
            raise ValueError(
                f"the lagged E-step needs a dense Gaussian filter, which a {type(filter).__name__} is not. "
                "Particle filters take importance sampling"
            )
        numbers = 20 * (lag or 0) * max(filter.model.size, filter.model.R.size) ** 2 * filter.model.batch_shape.numel()
        require_memory(numbers, f"A lag of {lag} cycles", "Use a shorter one, or leave it out.")
        if isinstance(filter, EnsembleKalmanFilter):
            message = (
                "With the enkf filter, Q also absorbs the ensemble's sampling error, and reads high: by a quarter "
                "with 50 members for 8 variables. The sqrt filter has none."
            )
            warnings.warn(message, FilterWarning, stacklevel=2)

    @property
    def lag(self) -> int:
        """The present lag."""
        return self._position.lag

    def reset(self) -> None:
        self._window, self._position = self._lagged.init(), self._position._replace(done=0, pending=0)

    @without_autocast
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        lagged, before = self._lagged, self._position
        if not lagged.has_room(self._window, before):
            self._window = lagged.laid_out(self._window, before, cycle.analysis.mean)
        counts = lagged.releases(before, 1)
        self._window, statistics = lagged.step(self._window, cycle.detach(), before.lag, int(counts[0]))
        self._position = lagged.after(self._window, before, counts, self._memory)
        if statistics:
            statistics, self._at_milestone = self._with_milestone(statistics), None
        if self._position.seen == next_milestone(before.seen):
            self._at_milestone = self._recent()
        return statistics

    @without_autocast
    def flush(self) -> list[Statistic]:
        return self._with_milestone(self._lagged.flush(self._window, self._position))

    def state_dict(self) -> dict[str, Any]:
        window = self._lagged.trimmed(self._window, self._position)
        waiting = {"at_milestone": self._at_milestone._asdict()} if self._at_milestone else {}
        return super().state_dict() | pack(window | waiting) | {"position": self._position._asdict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        state, device = e_step_state(state), self.filter.model.prior_mean.device
        self._window = map_tensors(lambda tensor: tensor.to(device), unpack(state))
        self._position = Position(**self._window.pop("position"))
        self._at_milestone = Recent(**self._window.pop("at_milestone")) if "at_milestone" in state else None

    def _with_milestone(self, statistics: list[Statistic]) -> list[Statistic]:
        return [replace(first, recent=self._at_milestone) for first in statistics[:1]] + statistics[1:]

    def _pure(self, keeps_cycles: bool) -> PureEStep:
        if type(self) is LaggedSmoother:
            return Lagged(self.filter, self._lagged.lag, keeps_cycles)
        return ByCalls(self)

    def _memory(self, steps: Linearization, lag: int) -> float:
        return memory(steps, lag)

    def _recent(self) -> Recent | None:
        return self._lagged.recent(self._window, self._position)
