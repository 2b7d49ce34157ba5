"""The disturbance smoother (de Jong, 1988; Koopman, 1993) over cycles of the local filter.

It runs on 1 + m rows at once: the real innovation, then each member's simulated one. Mathematics: "The local filter".
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_oem._linalg import centred, diagonal
from torch_oem._sparse import Sparse, points_first
from torch_oem.data.state import Cycle
from torch_oem.filters.local import LocalAnalysis, LocalFilter
from torch_oem.filters.local_system import LocalSystem

TOLERANCE = 0.1  # the relative residual of the solves
# If an ensemble has more numbers than this, each cycle's operators are rebuilt in the backward pass, to save memory.
LARGEST_KEPT = 1e6
# The tangent regresses each variable on this many of the nearest ones: with one axis, and with more.
PREDICTORS, PREDICTORS_ON_PLANE = 7, 9
RIDGE = 1e-3  # relative to each predictor's variance


class LocalTangent(nn.Module):
    """A sparse estimate of the dynamics' Jacobian F, by regression over the members, without derivatives.

    Args:
        predictors: for each variable, the indices of those on which its forecast is regressed, of shape (n, count).
    """

    places: Tensor  # (n, count, count): the index of each pair of predictors in `pairs`

    def __init__(self, predictors: Tensor) -> None:
        super().__init__()
        n, predictors = len(predictors), predictors.sort().values
        rows = torch.arange(n, device=predictors.device).repeat_interleave(predictors.shape[1])
        self.pattern = Sparse(rows, predictors.flatten(), (n, n))
        self.transposed = self.pattern.transposed()
        # Neighbouring regressions share most of their pairs of predictors.
        first, second = predictors.unsqueeze(-1), predictors.unsqueeze(-2)
        pairs, places = (first.minimum(second) * n + first.maximum(second)).unique(return_inverse=True)
        self.pairs = Sparse(pairs // n, pairs % n, (n, n))
        self.register_buffer("places", places.int(), persistent=False)

    @classmethod
    def of(cls, filter: LocalFilter) -> "LocalTangent":
        """Return the tangent on the nearest variables, with at most half as many predictors as members."""
        points = filter.taper.points
        count = min(PREDICTORS if points.axes == 1 else PREDICTORS_ON_PLANE, filter.members // 2)
        return cls(points.nearest(count)[1].to(filter.model.prior_mean.device))

    def slopes(self, before: Tensor, after: Tensor) -> Tensor:
        """Return the values of F on `pattern`, given the members before a forecast and their anomalies after it.

        `before` and `after` have the shape (..., m, n).
        """
        before = points_first(centred(before))
        gram = self.pairs.entries_of(before, before).index_select(-1, self.places.flatten())
        gram = gram.unflatten(-1, self.places.shape)
        diagonal(gram).copy_(torch.where(diagonal(gram) > 0, diagonal(gram) * (1 + RIDGE), 1))
        cross = self.pattern.entries_of(after, before).view(*gram.shape[:-1], 1)
        explained = (torch.linalg.solve_ex(gram, cross).result * cross).sum((-2, -1))
        diagonal(gram).mul_(1 + _ridge(explained, after, gram.shape[-1]).unsqueeze(-1))
        return torch.linalg.solve_ex(gram, cross).result.flatten(-3)


def _ridge(explained: Tensor, after: Tensor, predictors: int) -> Tensor:
    """Return each regression's relative ridge, about the variance of its slopes, given its explained sum of squares.

    With few members and dynamics that reach beyond the predictors, slopes without it make EM mistake R for Q.
    """
    members = after.shape[-2]
    unexplained = (1 - explained / (after.var(-2) * (members - 1))).nan_to_num(0, 0, 0).clamp(min=0)
    return unexplained * ((members - 1) * predictors / (members - 1 - predictors) ** 2)


class Simulated(NamedTuple):
    """One cycle, with innovations for 1 + m rows: the real one, then the members' simulations of it."""

    cycle: Cycle
    system: LocalSystem | None  # None if it is too large to keep
    weights: Tensor  # (..., 1 + m, p): S⁻¹ times the innovations
    slopes: Tensor | None  # the values of F for the forecast into this cycle; None for the first cycle
    excess: Tensor | None  # the simulated analysis errors less the anomalies; None for the last cycle, or if not kept


class Scores(NamedTuple):
    """The scores of a cycle's errors, given its own row and all later ones. Their smoothed means are Q r and R u."""

    simulated: Simulated
    system: LocalSystem
    r: Tensor  # (..., 1 + m, n): of the model error
    u: Tensor  # (..., 1 + m, p): of the observation error


def scores(
    filter: LocalFilter, tangent: LocalTangent, cycles: Sequence[Cycle], keeps_excess: bool = False
) -> Iterator[Scores]:
    """Yield the scores of consecutive cycles, newest first. `keeps_excess` is for the smoother of the states."""
    tangent.to(filter.model.prior_mean.device)
    pending, later = _simulated(filter, tangent, cycles, keeps_excess), None
    while pending:
        simulated = pending.pop()
        system, u = simulated.system or filter._system(simulated.cycle.forecast), simulated.weights
        if later is None:
            r = system.adjoint(u)
        else:
            later = across_analysis(simulated.cycle, later, backwards=True)
            u = u - _solved(simulated.cycle, system, system.HP(later))
            r = later.add_(system.adjoint(u))
        yield Scores(simulated, system, r, u)
        later = None if simulated.slopes is None else tangent.transposed.times(simulated.slopes)(r)


def _simulated(
    filter: LocalFilter, tangent: LocalTangent, cycles: Sequence[Cycle], keeps_excess: bool
) -> list[Simulated]:
    """Return the cycles with simulated innovations that, like real ones, are independent from cycle to cycle.

    The filter's own are not. Its square-root update leaves in each anomaly a part of the innovation, which the full
    gain would remove from a real error. So this forward pass tracks the excess: the errors under the full gain, less
    the anomalies.
    """
    simulated, excess = [], None
    for cycle in cycles:
        system, analysis = filter._system(cycle.forecast), _analysis(cycle)
        weights, slopes, before = analysis.weights, None, cycle.forecast.previous.members
        if excess is not None and before is not None:
            slopes = tangent.slopes(before, system.anomalies[..., 1:, :])
            excess = tangent.pattern.times(slopes)(excess)
            weights = _solved(cycle, system, system.H(excess)).add_(weights)
        if cycle is cycles[-1]:
            excess = None
        else:
            change = system.PHt(analysis.applied - weights)
            excess = across_analysis(cycle, change if excess is None else change.add_(excess))
        kept_system = system if system.anomalies.numel() <= LARGEST_KEPT else None
        simulated.append(Simulated(cycle, kept_system, weights, slopes, excess if keeps_excess else None))
    return simulated


def across_analysis(cycle: Cycle, rows: Tensor, backwards: bool = False) -> Tensor:
    """Apply the analysis's random rotation of the members to 1 + m rows, or with `backwards` undo it."""
    rotation = _analysis(cycle).rotation
    if "restarted" in cycle.analysis.memory:  # these runs begin another record after this cycle
        rows = rows.masked_fill(cycle.analysis.memory["restarted"][:, None, None], 0)
    return (rows.mT @ torch.block_diag(rows.new_ones(1, 1), rotation if backwards else rotation.mT)).mT


def _solved(cycle: Cycle, system: LocalSystem, d: Tensor) -> Tensor:
    return system.solve(d, cycle.observed, cycle.innovation_variance, TOLERANCE).x


def _analysis(cycle: Cycle) -> LocalAnalysis:
    assert isinstance(cycle.linearization, LocalAnalysis)
    return cycle.linearization
