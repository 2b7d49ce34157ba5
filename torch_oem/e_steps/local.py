"""The E-step of the local filter."""

import torch
from torch import Tensor, nn

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._linalg import centred, diagonal
from torch_oem._sparse import Operator, Sparse, points_first
from torch_oem.data.state import Cycle
from torch_oem.e_steps.base import EStep
from torch_oem.evidence import EnsembleScore, Statistic
from torch_oem.filters import Filter
from torch_oem.filters.local import LocalAnalysis, LocalFilter

TOLERANCE, FEWEST_MEMBERS = 0.1, 6
# The noise of a variable that is not observed shows only in later cycles.
USUAL_LAG, LAG_IF_PARTLY_OBSERVED = 3, 7
# The tangent regresses each variable on so many of the nearest ones: on a line, and with more axes.
PREDICTORS, PREDICTORS_ON_PLANE, RIDGE = 7, 9, 1e-3


class LocalSmoother(EStep):
    """The disturbance smoother, run on the real innovations and on each member's simulated ones alike.

    The members' scores then show what the real score would be if Q and R were right, and no N is needed. It runs
    once every `lag` + 1 cycles, over those cycles, with the model's present Q and R. The default lag is 3, or 7
    with fewer observations than variables.
    """

    is_averaged, is_local = False, True
    _stored = ("cycles",)
    filter: LocalFilter

    def __init__(self, filter: Filter, lag: int | None = None) -> None:
        lag = None if lag is None else as_count(lag, "lag", least=0)
        super().__init__(filter)
        usual = USUAL_LAG if filter.model.R.size >= filter.model.size else LAG_IF_PARTLY_OBSERVED
        self.lag = usual if lag is None else lag
        if not isinstance(filter, LocalFilter):
            raise ValueError(f"the local E-step needs a LocalFilter, which a {type(filter).__name__} is not")
        if filter.members < FEWEST_MEMBERS:
            raise ValueError(f"the local E-step needs at least {FEWEST_MEMBERS} members, not {filter.members}")
        numbers = 4 * self.lag * filter.members * filter.model.size * filter.model.batch_shape.numel()
        require_memory(numbers, f"A lag of {self.lag} cycles", "Use a shorter one, or fewer members.")
        points = filter.taper.points
        count = min(PREDICTORS if points.axes == 1 else PREDICTORS_ON_PLANE, filter.members // 2)
        self.tangent = LocalTangent(points.nearest(count)[1])

    def reset(self) -> None:
        self.cycles: list[Cycle] = []

    @without_autocast
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        self.cycles = [*self.cycles, cycle.detach() if torch.is_grad_enabled() else cycle]
        if len(self.cycles) <= self.lag:
            return []
        statistics = self.flush()
        self.reset()
        return statistics

    @torch.no_grad()
    @without_autocast
    def flush(self) -> list[Statistic]:
        model, statistics, later = self.filter.model, [], None
        self.tangent.to(model.prior_mean.device)  # an E-step is no module, so it did not follow the filter there
        for cycle in reversed(self.cycles):
            analysis, system = cycle.linearization, self.filter._system(cycle.forecast)
            assert isinstance(analysis, LocalAnalysis)
            u = analysis.weights
            if later is None:
                r = system.adjoint(u)
            else:
                if "restarted" in cycle.analysis.memory:  # the later cycles of these runs are another record's
                    later = later.masked_fill(cycle.analysis.memory["restarted"][:, None, None], 0)
                later = (later.mT @ torch.block_diag(u.new_ones(1, 1), analysis.rotation)).mT
                u = u - system.solve(system.gather(later), cycle.observed, cycle.innovation_variance, TOLERANCE).x
                r = later.add_(system.adjoint(u))
            if (sd := model._row_sd(cycle.forecast.inputs)) is not None:
                u = u * sd.unsqueeze(-2)
            Q, R = EnsembleScore(covariance=model.Q, rows=system.scaled(r)), EnsembleScore(covariance=model.R, rows=u)
            statistics.append(Statistic(cycle=cycle, Q=Q, R=R))
            if cycle is not self.cycles[0]:
                before = cycle.forecast.previous.members
                assert before is not None
                later = self.tangent.adjoint(before, system.anomalies[..., 1:, :])(r)
        return statistics[::-1]


class LocalTangent(nn.Module):
    """F, by regressing each forecast variable on its `predictors`, (n, count). It needs nothing of the model."""

    places: Tensor

    def __init__(self, predictors: Tensor) -> None:
        super().__init__()
        n, predictors = len(predictors), predictors.sort().values
        self.pattern = Sparse(torch.arange(n).repeat_interleave(predictors.shape[1]), predictors.flatten(), (n, n))
        self.transposed = self.pattern.transposed()
        # Neighbouring regressions share most of their pairs of predictors.
        first, second = predictors.unsqueeze(-1), predictors.unsqueeze(-2)
        pairs, places = (first.minimum(second) * n + first.maximum(second)).unique(return_inverse=True)
        self.pairs = Sparse(pairs // n, pairs % n, (n, n))
        self.register_buffer("places", places.int(), persistent=False)

    def adjoint(self, before: Tensor, after: Tensor) -> Operator:
        """Return Fᵀ, given the members before a forecast and their anomalies after it."""
        before = points_first(centred(before))
        gram = self.pairs.entries_of(before, before).index_select(-1, self.places.flatten())
        gram = gram.unflatten(-1, self.places.shape)
        diagonal(gram).copy_(torch.where(diagonal(gram) > 0, diagonal(gram) * (1 + RIDGE), 1))
        cross = self.pattern.entries_of(after, before).view(gram.shape[:-1])
        return self.transposed.times(torch.linalg.solve_ex(gram, cross.unsqueeze(-1)).result.flatten(-3))
