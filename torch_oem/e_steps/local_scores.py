"""The disturbance smoother over some cycles of the local filter, on the real innovations and on simulated ones."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_oem._linalg import centred, diagonal
from torch_oem._sparse import Sparse, points_first
from torch_oem.data.state import Cycle
from torch_oem.filters.local import LocalAnalysis, LocalFilter
from torch_oem.filters.local_system import LocalSystem

TOLERANCE = 0.1
# With more numbers than this in its members, a cycle's operators are built again on the way back, to save memory.
LARGEST_KEPT = 1e6
# The tangent regresses each variable on so many of the nearest ones: on a line, and with more axes.
PREDICTORS, PREDICTORS_ON_PLANE, RIDGE = 7, 9, 1e-3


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

    @classmethod
    def of(cls, filter: LocalFilter) -> "LocalTangent":
        """Return the one on as many of the nearest variables as the filter's members allow."""
        points = filter.taper.points
        count = min(PREDICTORS if points.axes == 1 else PREDICTORS_ON_PLANE, filter.members // 2)
        return cls(points.nearest(count)[1])

    def slopes(self, before: Tensor, after: Tensor) -> Tensor:
        """Return the values of F on `pattern`, given the members before a forecast and their anomalies after it."""
        before = points_first(centred(before))
        gram = self.pairs.entries_of(before, before).index_select(-1, self.places.flatten())
        gram = gram.unflatten(-1, self.places.shape)
        diagonal(gram).copy_(torch.where(diagonal(gram) > 0, diagonal(gram) * (1 + RIDGE), 1))
        cross = self.pattern.entries_of(after, before).view(*gram.shape[:-1], 1)
        explained = (torch.linalg.solve_ex(gram, cross).result * cross).sum((-2, -1))
        diagonal(gram).mul_(1 + _ridge(explained, after, gram.shape[-1]).unsqueeze(-1))
        return torch.linalg.solve_ex(gram, cross).result.flatten(-3)


def _ridge(explained: Tensor, after: Tensor, predictors: int) -> Tensor:
    """Return each regression's relative ridge, which is about its slopes' noise, from the squares it explains.

    With few members and a model that reaches beyond the predictors, unshrunk slopes make the estimates take R for Q.
    """
    members = after.shape[-2]
    unexplained = (1 - explained / (after.var(-2) * (members - 1))).nan_to_num(0, 0, 0).clamp(min=0)
    return unexplained * ((members - 1) * predictors / (members - 1 - predictors) ** 2)


class Step(NamedTuple):
    """One cycle as a linear model of 1 + m rows: the real one, and then the members' simulations of it."""

    cycle: Cycle
    system: LocalSystem | None  # unless it is too large to keep
    weights: Tensor  # S⁻¹ d
    slopes: Tensor | None  # of the forecast that led to it, unless it is the first
    excess: Tensor | None  # of the simulated analysis errors over the anomalies, if asked for and it is not the last


class Scores(NamedTuple):
    """What a cycle's own rows and all later ones say of its model noise, r, and of its observation noise, u."""

    step: Step
    system: LocalSystem
    r: Tensor
    u: Tensor


def scores(
    filter: LocalFilter, tangent: LocalTangent, cycles: Sequence[Cycle], keeps_excess: bool = False
) -> Iterator[Scores]:
    """Yield the scores of consecutive cycles, newest first."""
    tangent.to(filter.model.prior_mean.device)
    steps, later = _simulated(filter, tangent, cycles, keeps_excess), None
    while steps:
        step = steps.pop()
        system, u = step.system or filter._system(step.cycle.forecast), step.weights
        if later is None:
            r = system.adjoint(u)
        else:
            later = across_analysis(step.cycle, later, backwards=True)
            u = u - _solved(step.cycle, system, system.gather(later))
            r = later.add_(system.adjoint(u))
        yield Scores(step, system, r, u)
        later = None if step.slopes is None else tangent.transposed.times(step.slopes)(r)


def _simulated(filter: LocalFilter, tangent: LocalTangent, cycles: Sequence[Cycle], keeps_excess: bool) -> list[Step]:
    """Return the cycles with simulated innovations that, like real ones, are independent from cycle to cycle.

    The filter's own are not: a square root leaves in each anomaly a part of the innovation that the full gain takes out
    of a real error. So follow how far errors that got the full gain would lie from the anomalies.
    """
    steps, excess = [], None
    for cycle in cycles:
        system, analysis, slopes = filter._system(cycle.forecast), _analysis(cycle), None
        weights, before = analysis.weights, cycle.forecast.previous.members
        if excess is not None and before is not None:
            slopes = tangent.slopes(before, system.anomalies[..., 1:, :])
            excess = tangent.pattern.times(slopes)(excess)
            weights = _solved(cycle, system, system.H(excess)).add_(weights)
        if cycle is cycles[-1]:
            excess = None
        else:
            change = system.spread(analysis.applied - weights)
            excess = across_analysis(cycle, change if excess is None else change.add_(excess))
        is_kept = system.anomalies.numel() <= LARGEST_KEPT
        steps.append(Step(cycle, system if is_kept else None, weights, slopes, excess if keeps_excess else None))
    return steps


def across_analysis(cycle: Cycle, rows: Tensor, backwards: bool = False) -> Tensor:
    """Take 1 + m rows from the order of a cycle's forecast members to that of its analysis members, or back."""
    rotation = _analysis(cycle).rotation
    if "restarted" in cycle.analysis.memory:  # the later cycles of these runs are another record's
        rows = rows.masked_fill(cycle.analysis.memory["restarted"][:, None, None], 0)
    return (rows.mT @ torch.block_diag(rows.new_ones(1, 1), rotation if backwards else rotation.mT)).mT


def _solved(cycle: Cycle, system: LocalSystem, d: Tensor) -> Tensor:
    return system.solve(d, cycle.observed, cycle.innovation_variance, TOLERANCE).x


def _analysis(cycle: Cycle) -> LocalAnalysis:
    assert isinstance(cycle.linearization, LocalAnalysis)
    return cycle.linearization
