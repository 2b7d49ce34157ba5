"""What every E-step offers."""

from typing import Any

from torch_oem._migrations import e_step_state
from torch_oem.data.state import Cycle
from torch_oem.data.tree import map_tensors, pack, unpack
from torch_oem.e_steps.pure import ByCalls, PureEStep, Recent
from torch_oem.evidence import Statistic
from torch_oem.filters import Filter


class EStep:
    """Calling an E-step on a cycle returns zero or more statistics, oldest first.

    An E-step defines `__call__`. One that waits for later cycles also names the attributes that hold its window in
    `_stored`, empties them in `reset`, and defines `flush`.
    """

    is_averaged = True  # whether `fit` reports the average of the moving estimates, or else the last one
    is_lagged = False  # whether it is the lagged E-step of a dense filter
    is_local = False
    is_sampled = False  # whether its statistics are draws of the noise, as in the published methods
    _stored: tuple[str, ...] = ()

    def __init__(self, filter: Filter) -> None:
        if not isinstance(filter, Filter):
            raise TypeError(f"an E-step is built on a filter, not on a {type(filter).__name__}")
        self.filter = filter
        self.reset()

    def __call__(self, cycle: Cycle) -> list[Statistic]:
        raise NotImplementedError

    def flush(self) -> list[Statistic]:
        """Return the statistics that are still waiting, as at a record's end. The window itself stays as it is."""
        return []

    def reset(self) -> None:
        """Empty the window, for a filter that starts again."""

    def state_dict(self) -> dict[str, Any]:
        return {name: pack(getattr(self, name)) for name in self._stored}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        like = self.filter.model.prior_mean
        state = map_tensors(lambda tensor: tensor.to(like.device), unpack(e_step_state(state)))
        for name in self._stored:
            setattr(self, name, state[name])

    def _recent(self) -> Recent | None:
        """Return the window's linear models, if it keeps any."""
        return None

    def _pure(self, keeps_cycles: bool) -> PureEStep:
        """Return the E-step as `fit` runs it. With `keeps_cycles`, each statistic must hold its cycle."""
        return ByCalls(self)
