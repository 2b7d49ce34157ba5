"""The Fisher information on Q and R, estimated from the lagged E-step's window while the filter runs.

The joint M-step divides by it, and the standard errors come from it. Mathematics: "Standard errors".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._linalg import cholesky, diagonal, identity, outer, pool, precise, symmetric
from torch_oem._tuning import CACHED_NUMBERS, NUGGET_ROUNDINGS
from torch_oem.covariances import Covariance
from torch_oem.data.state import Linearization
from torch_oem.data.tree import Bundle, map_tensors
from torch_oem.e_steps.lag import FIRST_SAMPLE, SAMPLE, SHORTEST_LAG, some_runs
from torch_oem.e_steps.pure import Recent
from torch_oem.e_steps.smoothing import Smoothed, smooth
from torch_oem.optim.moving import group_matrix

# The information must cost less than the estimate. With more parameters than this, only that on the variances is
# computed. With more variables and columns than this, none is.
MOST_PARAMETERS, MOST_VARIABLES = 120, 320
MOST_NUMBERS = 3e7  # that a sample holds at once
# A sample may take this many operations or, if that is more, a fifth of the filter's since the previous sample.
FREE_OPERATIONS = 1e7
# A second budget, in pairs of cycles. In a large batch of small runs, one pair in torch takes far longer than one
# cycle in the compiled kernel.
FREE_PAIRS, CYCLES_PER_PAIR = 5e4, 50
MOST_TERMS, FEWEST_RUNS = 6, 64  # of the products that are taken term by term


@dataclass(frozen=True, kw_only=True)
class Information(Bundle):
    """A weighted sum, over the samples so far, of the information of one cycle.

    Each parameter is in the unit that `Directions.units` gives it, so that samples at different estimates add up.
    """

    total: Tensor  # (..., parameters, parameters)
    observed: Tensor  # (..., p): the same weighted sum, of the share of cycles in which each column had a value
    shows: Tensor  # (p, n): 1 where a column depends on a variable
    explained: dict[str, Tensor]  # (..., n) for each covariance: the same sum of `explained`. Empty in format 1
    sharing: int  # the number of runs that `total` adds up
    weight: float  # the sum of the weights
    cycles: int  # the number of cycles at the last sample

    def mean_explained(self, name: str) -> Tensor:
        """Return the mean share (..., n) of each whitened error of "Q" or "R" that the data explain."""
        return self.explained[name] / self.weight

    def by_variable(self, values: Tensor) -> dict[str, Tensor]:
        """Return values (..., p) as they are for "R", and for "Q" averaged over the columns that see each variable."""
        shows = self.shows + 1e-9  # an unobserved variable gets the mean of all columns
        return {"Q": values @ shows / shows.sum(0), "R": values}


class Directions(NamedTuple):
    """The directions in which one covariance's parameters move its matrix."""

    slopes: Tensor  # (..., parameters, n²): each direction's matrix. With `vectors`, only its diagonal
    # If each direction is a weighted sum of v vᵀ over a few vectors v, this form is far cheaper to work with.
    vectors: Tensor | None = None  # (..., k, n)
    weights: Tensor | None = None  # (parameters, k)

    def units(self, variances: Tensor) -> Tensor:
        """Return the multiple (..., parameters) of each direction that has norm 1 when the variances are all 1."""
        inverse = torch.where(variances > 0, 1 / precise(variances), 0)
        scales = outer(inverse).flatten(-2) if self.vectors is None else inverse.square()
        return (self.slopes.square() @ scales.unsqueeze(-1)).squeeze(-1).rsqrt().nan_to_num(posinf=0)


def root(covariance: Covariance, matrix: Tensor) -> Tensor:
    """Return the Cholesky factor of one of the covariance's matrices, with a nugget in case that is singular."""
    nugget = max(covariance._nugget, NUGGET_ROUNDINGS * torch.finfo(matrix.dtype).eps)
    return cholesky(matrix + (nugget * diagonal(matrix)).diag_embed())


def explained(covariance: Covariance, L: Tensor, N: Tensor) -> Tensor:
    """Return diag(Lᵀ N L), the share (..., n) of each whitened error that the data explain, averaged in each group."""
    groups = group_matrix(covariance, N)
    # A GPU reports a failed cycle only later, so its NaN must not reach a running mean.
    return (L * (N @ L)).sum(-2).nan_to_num(0, 0, 0).clamp(min=0) @ groups / groups.sum(0)


def has_every_parameter(covariances: dict[str, Covariance]) -> bool:
    """Return whether the information covers all parameters, rather than only the variances or nothing."""
    return _is_sampled(covariances) and sum(item._parameter_count for item in covariances.values()) <= MOST_PARAMETERS


def _is_sampled(covariances: dict[str, Covariance]) -> bool:
    items = covariances.values()
    return 0 < sum(item.size for item in items) <= MOST_VARIABLES and all(item.is_constant for item in items)


@torch.no_grad()
def directions(covariances: dict[str, Covariance]) -> dict[str, Directions] | None:
    """Return the directions that the information covers, for each covariance, or None if it is not computed."""
    if not _is_sampled(covariances):
        return None
    directions_of = _of_entries if has_every_parameter(covariances) else _of_variances
    return {name: directions_of(covariance) for name, covariance in covariances.items()}


def _of_entries(covariance: Covariance) -> Directions:
    """Return the directions of all the covariance's parameters."""
    basis = precise(covariance.basis())
    weights = diagonal(basis)
    if basis.count_nonzero() > weights.count_nonzero():
        return Directions(basis.flatten(-2))
    return Directions(weights, identity(covariance.size, basis), weights)


def _of_variances(covariance: Covariance) -> Directions:
    """Return a smaller set of directions, which is enough for the standard errors of the variances."""
    matrix, groups = precise(covariance.matrix), covariance.groups
    vectors, weights = identity(covariance.size, matrix), precise(groups == groups.unique()[:, None])
    if covariance._parameter_count > covariance.size:
        # With the off-diagonal entries held fixed, correlated variables would get standard errors that are far too
        # small. So add the direction that matters most: each variable, with the others' regression on it.
        rows = (matrix / diagonal(matrix).unsqueeze(-1)).nan_to_num(0, 0, 0)
        vectors, weights = torch.cat([vectors.expand_as(rows), rows], -2), torch.block_diag(weights, weights)
    return Directions(weights @ vectors.square(), vectors, weights)


@torch.no_grad()
def sample(
    before: Information | None,
    recent: Recent | None,
    covariances: dict[str, Covariance],
    power: int,
    is_last: bool = True,
) -> Information | None:
    """Return the information with a sample from the current window added, or `before` itself if none is taken.

    Args:
        before: the information so far.
        recent: the E-step's window.
        covariances: the current estimates of "Q", "R" or both.
        power: the sample's weight is the increase of cycles ** power since the previous sample. 1 weighs all cycles
            equally, and 2 favours the later ones, as the averaged estimate does.
        is_last: whether the run ends here. Other samples are skipped if they would add little or cost too much.
    """
    start = before.cycles if before else 0
    if recent is None or recent.seen == start or not (is_last or _is_due(recent, start)):
        return before
    bases = directions(covariances)
    if bases is None:
        return before

    steps = recent.steps
    own_runs = max((covariance.batch_shape for covariance in covariances.values()), key=len)
    sharing = steps.gain.shape[1:-2].numel() // own_runs.numel()
    # At a milestone the lag may just have outgrown the window.
    lag = min(recent.lag, len(steps) - (1 if is_last else min(SAMPLE, len(steps) // 2)))
    if not own_runs:
        steps = some_runs(steps)
    # A run that must not depend on its batch gets the budget that it would have alone.
    is_budget_per_run = own_runs and recent.runs_are_apart and not is_last
    runs = 1 if is_budget_per_run else steps.gain.shape[1:-2].numel()
    count = min(len(steps) - lag, _affordable(steps, runs, lag, bases, recent.seen - start, is_last))
    if not count:
        return before

    steps = steps[-count - lag :]
    pieces = _means_of_groups(list(_in_groups_of_runs(steps, bases, own_runs, count * (lag + 1))), lag)
    per_run, used, N = map_tensors(lambda *parts: torch.cat(parts), *pieces) if len(pieces) > 1 else pieces[0]
    units = torch.cat([bases[name].units(diagonal(used[name])) for name in covariances], -1)
    information = pool(per_run * outer(units), own_runs)
    shares = {
        name: pool(explained(item, root(item, used[name]), N[name]), own_runs, 1) for name, item in covariances.items()
    }

    weight = float(recent.seen**power - start**power)
    total = weight * information * sharing
    observed = weight * pool(precise(diagonal(steps.precision[:count]) > 0), own_runs, 1)
    sums = {name: weight * share for name, share in shares.items()}
    if before:
        total = total + before.total * (sharing / (before.sharing or sharing))
        observed, weight = observed + before.observed, weight + before.weight
        for name, share in shares.items():
            sums[name] = sums[name] + before.explained.get(name, before.weight * share)
    shows = precise(pool(steps.operator.abs(), torch.Size()) > 0)
    return Information(
        total=total, observed=observed, shows=shows, explained=sums, sharing=sharing, weight=weight, cycles=recent.seen
    )


def _in_groups_of_runs(
    steps: Linearization, bases: dict[str, Directions], own_runs: torch.Size, pairs: int
) -> Iterator[tuple[Linearization, dict[str, Directions]]]:
    """Cut runs that have their own covariances into groups, whose pairs of cycles fit in a CPU's cache."""
    if not own_runs or own_runs != steps.gain.shape[1:-2] or not steps.gain.is_cpu:
        yield steps, bases
        return
    size = max(1, int(CACHED_NUMBERS / (pairs * sum(steps.gain.shape[-2:]) ** 2 * own_runs[1:].numel())))
    for first in range(0, own_runs[0], size):
        yield _of_runs(steps, bases, slice(first, first + size))


def _of_runs(
    steps: Linearization, bases: dict[str, Directions], runs: slice
) -> tuple[Linearization, dict[str, Directions]]:
    return steps.map(lambda part: part[:, runs]), map_tensors(lambda part: part[runs] if part.ndim > 2 else part, bases)


def _means_of_groups(groups: list[tuple[Linearization, dict[str, Directions]]], lag: int) -> list[Any]:
    """Return `_means` of each group. On a CPU, threads take whole groups: one operation is too small to share."""
    if len(groups) == 1 or not kernels.usable(groups[0][0].gain):
        return [_means(*group, lag) for group in groups]
    means = {}

    @torch.no_grad()
    def work(start: int, stop: int) -> None:
        means[start] = [_means(*group, lag) for group in groups[start:stop]]

    with kernels.with_torchs_threads():
        kernels.share(work, len(groups), math.inf)
    return [piece for start in sorted(means) for piece in means[start]]


def _means(
    steps: Linearization, bases: dict[str, Directions], lag: int
) -> tuple[Tensor, dict[str, Tensor], dict[str, Tensor]]:
    """Return each run's means over the sampled cycles: the information, the Q and R that were used, and their N."""
    # Runs that share one covariance may hold it as a view, which would round differently.
    steps = steps.map(lambda part: precise(part).contiguous())
    smoothed, count = smooth(steps), len(steps) - lag
    N = {"Q": smoothed.per_usual_step(steps)[1], "R": smoothed.D}
    used = {name: getattr(steps, name).mean(0) for name in bases}
    return _per_cycle(steps, smoothed, lag, bases), used, {name: N[name][:count].mean(0) for name in bases}


def _is_due(recent: Recent, last: int) -> bool:
    """Return whether a milestone is worth a sample. Just after a restart, the window holds too few cycles."""
    return recent.seen >= max(FIRST_SAMPLE, 1.3 * last) and len(recent.steps) > SHORTEST_LAG


def _affordable(
    steps: Linearization, runs: int, lag: int, bases: dict[str, Directions], cycles: int, is_last: bool
) -> int:
    """Return how many cycles the budgets allow in a sample, when `cycles` were filtered since the previous one."""
    n, p = steps.gain.shape[-2:]
    pairs = lag + 1  # for each sampled cycle
    dense_directions = sum(basis.slopes.shape[-2] for basis in bases.values() if basis.vectors is None)
    operations_per_pair = 4 * (n + p) ** 3 + min((n * n + p * p) ** 2, 4 * dense_directions * max(n, p) ** 3)
    count = max(FREE_OPERATIONS / runs, 2 * cycles * (n + p) ** 3) / operations_per_pair / pairs
    if count > 0.1:  # one cycle is worth exceeding the budget, since otherwise there may be no standard errors at all
        count = max(count, 1)
    count_by_pairs = max(FREE_PAIRS / runs, cycles / CYCLES_PER_PAIR) / pairs
    if is_last:
        count_by_pairs = max(count_by_pairs, 1)
    if count_by_pairs < count and _is_steady(steps):
        count = count_by_pairs
    return int(min(count, MOST_NUMBERS / (steps.gain.shape[1:-2].numel() * (n + p) ** 2 * pairs)))


def _is_steady(steps: Linearization) -> bool:
    """Return whether all cycles have the same linear model and gaps, so that a few of them represent the rest."""
    parts = diagonal(steps.precision) > 0, steps.noise_scale, steps.tangent, steps.operator
    return all(torch.equal(part[1:], part[:-1]) for part in parts)


def _per_cycle(steps: Linearization, smoothed: Smoothed, lag: int, bases: dict[str, Directions]) -> Tensor:
    """Return the mean information (..., parameters, parameters) of the cycles that have `lag` later ones.

    It is ½ Σ tr(Eₐ C E_b Cᵀ) over pairs of cycles, where C is the covariance between their scores (r, u), and the E
    are the directions.
    """
    count, F = len(steps) - lag, steps.tangent
    n, p = steps.gain.shape[-2:]
    # Within one cycle, the covariance of (r, u) is [[N, M], [Mᵀ, D]]. Only the scores of the `bases` are kept.
    of_r, own, leaving, scale = smoothed.N, smoothed.N[:count], steps.retained[:count].mT, steps.noise_scale
    if "R" in bases:
        later_N = torch.cat([_times(_times(F[1:].mT, smoothed.N[1:]), F[1:]), torch.zeros_like(F[:1])])
        M, wanted = _times(steps.operator.mT, smoothed.D) - _times(later_N, steps.gain), 0 if "Q" in bases else n
        of_r = torch.cat([of_r, M], -1)[..., wanted:]
        own = torch.cat([of_r[:count], torch.cat([M.mT, smoothed.D], -1)[:count, ..., wanted:]], -2)[..., wanted:, :]
        leaving = torch.cat([leaving, -steps.gain[:count].mT], -2)[..., wanted:, :]
        scale = torch.cat([scale, torch.ones_like(steps.weighted_innovation)], -1)[..., wanted:]
    # A cycle with itself is one ordered pair, and two cycles are two.
    pairs = [own * outer(scale[:count]) / 2**0.5]

    # A cycle's scores depend on a later cycle's only through the backward recursion of r.
    carried = leaving * scale[:count, ..., None]
    onward, arriving = _times(steps.retained, F).mT, _times(F.mT, of_r * scale.unsqueeze(-2))
    for later in range(1, lag + 1):
        pairs.append(_times(carried, arriving[later : later + count]))
        carried = _times(carried, onward[later : later + count]) if later < lag else carried

    C, part = torch.cat(pairs), {"Q": slice(n), "R": slice(-p, None)}
    rows = [[_traces(C[..., part[a], part[b]], bases[a], bases[b]) for b in bases] for a in bases]
    return symmetric(torch.cat([torch.cat(row, -1) for row in rows], -2)) / count


def _times(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b, for matrices of shape (cycles, *runs, rows, columns).

    Torch is slow at many tiny products. With the runs last in memory, each term is one vectorised operation instead.
    """
    if a.shape[-1] > MOST_TERMS or a.shape[1:-2].numel() < FEWEST_RUNS:
        return a @ b
    a, b = (part.movedim((-2, -1), (1, 2)) for part in (a, b))
    a, b = (part if part.stride(-1) == 1 else part.contiguous() for part in (a, b))
    product = a[:, :, :1] * b[:, None, 0]
    for k in range(1, a.shape[2]):
        product.addcmul_(a[:, :, k, None], b[:, None, k])
    return product.movedim((1, 2), (-2, -1))


def _traces(C: Tensor, left: Directions, right: Directions) -> Tensor:
    """Return Σ tr(Eₐ C E_b Cᵀ) over the first axis of C, by the cheapest route that the directions allow."""
    if right.vectors is not None and right.weights is not None:
        C = C @ right.vectors.mT
        if left.vectors is not None and left.weights is not None:
            return left.weights @ (left.vectors @ C).square().sum(0) @ right.weights.mT
        columns = C.movedim(0, -1).transpose(-2, -3).contiguous()
        return left.slopes @ (columns @ columns.mT).flatten(-2).mT @ right.weights.mT
    if left.vectors is not None:
        return _traces(C.mT, right, left).mT
    n, p = C.shape[-2:]
    if n * p <= 400:  # small enough to sum all products of two entries of C first
        flat = C.movedim(0, -3).contiguous().flatten(-2)
        pairs = (flat.mT @ flat).unflatten(-1, (n, p)).unflatten(-3, (n, p)).transpose(-2, -3)
        return left.slopes @ pairs.flatten(-2).flatten(-3, -2) @ right.slopes.mT
    A, B = left.slopes.unflatten(-1, (n, n)), right.slopes.unflatten(-1, (p, p))
    return sum(((A @ c).flatten(-2) @ (c @ B).flatten(-2).mT for c in C.unsqueeze(-3)), C.new_zeros(()))
