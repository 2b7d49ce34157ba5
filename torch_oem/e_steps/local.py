"""The E-step of the local filter."""

import torch

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._linalg import is_readable
from torch_oem.data.state import Cycle
from torch_oem.e_steps.base import EStep
from torch_oem.e_steps.local_scores import LocalTangent, scores
from torch_oem.evidence import EnsembleScore, Statistic
from torch_oem.filters import Filter
from torch_oem.filters.local import LocalFilter
from torch_oem.model import StateSpaceModel

FEWEST_MEMBERS = 6
# The noise of a variable that is not observed shows only in later cycles.
USUAL_LAG, LAG_IF_PARTLY_OBSERVED = 3, 7
# So does a small noise. A block then grows to so many cycles, for as long as its members are no more numbers than this.
# A state too large for that has variables enough to show the noise in a short block.
LONGEST_BLOCK, BLOCK_NUMBERS = 16, 4e6


def usual_lag(model: StateSpaceModel) -> int:
    return USUAL_LAG if model.R.size >= model.size else LAG_IF_PARTLY_OBSERVED


class LocalSmoother(EStep):
    """The disturbance smoother, run on the real innovations and on each member's simulated ones alike.

    The members' scores then show what the real score would be if Q and R were right, and no N is needed. It runs
    once every `lag` + 1 cycles, over those cycles, with the model's present Q and R. The default lag is 3, or 7
    with fewer observations than variables, and grows up to 15 where Q is so small that the filter remembers longer.
    """

    is_averaged, is_local = False, True
    _stored = ("cycles",)
    filter: LocalFilter

    def __init__(self, filter: Filter, lag: int | None = None) -> None:
        lag = None if lag is None else as_count(lag, "lag", least=0)
        super().__init__(filter)
        self.lag = usual_lag(filter.model) if lag is None else lag
        if not isinstance(filter, LocalFilter):
            raise ValueError(f"the local E-step needs a LocalFilter, which a {type(filter).__name__} is not")
        if filter.members < FEWEST_MEMBERS:
            raise ValueError(f"the local E-step needs at least {FEWEST_MEMBERS} members, not {filter.members}")
        numbers = filter.members * filter.model.size
        in_window = 7 * self.lag * numbers * filter.model.batch_shape.numel()
        require_memory(in_window, f"A lag of {self.lag} cycles", "Use a shorter one, or fewer members.")
        self._longest = min(LONGEST_BLOCK, BLOCK_NUMBERS / numbers) if lag is None else 0
        self.tangent = LocalTangent.of(filter)

    def reset(self) -> None:
        self.cycles: list[Cycle] = []

    @without_autocast
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        self.cycles = [*self.cycles, cycle.detach() if torch.is_grad_enabled() else cycle]
        if len(self.cycles) % (self.lag + 1) or self._goes_on():
            return []
        statistics = self.flush()
        self.reset()
        return statistics

    @torch.no_grad()
    @without_autocast
    def flush(self) -> list[Statistic]:
        model, statistics = self.filter.model, []
        for step, system, r, u in scores(self.filter, self.tangent, self.cycles):
            if (sd := model._row_sd(step.cycle.forecast.inputs)) is not None:
                u = u * sd.unsqueeze(-2)
            Q = EnsembleScore(covariance=model.Q, rows=system.scaled(r))
            statistics.append(Statistic(cycle=step.cycle, Q=Q, R=EnsembleScore(covariance=model.R, rows=u)))
        return statistics[::-1]

    def _goes_on(self) -> bool:
        """Tell whether the block takes `lag` + 1 more cycles. Early ones are short, so that first guesses soon fade."""
        last, length = self.cycles[-1], len(self.cycles)
        if length + self.lag + 1 > min(self._longest, last.index / 10) or not is_readable(last.innovation):
            return False
        return length < self._memory(last)

    @torch.no_grad()
    def _memory(self, cycle: Cycle) -> float:
        """Return the number of cycles whose model noise adds up to the analysis variance."""
        spread = cycle.analysis.memory["spread"].unsqueeze(-2)
        shares = self.filter._system(cycle.forecast).noise_variances / spread
        return float(1 / shares.nan_to_num(0).clamp(max=1).mean())
