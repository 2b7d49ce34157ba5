"""The Fisher information on Q and R, sampled from the lagged E-step's window as the filter runs.

The joint M-step divides by it, and the standard errors come from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import cholesky, diagonal, identity, outer, pool, precise, symmetric
from torch_oem._tuning import NUGGET_ROUNDINGS
from torch_oem.covariances import Covariance
from torch_oem.data.state import Linearization
from torch_oem.data.tree import Bundle
from torch_oem.e_steps.lag import FIRST_SAMPLE, SAMPLE, SHORTEST_LAG, some_runs
from torch_oem.e_steps.pure import Recent
from torch_oem.e_steps.smoothing import Smoothed, smooth
from torch_oem.optim.moving import together

# Beyond these, errors would cost more than the estimate: first only the variances get them, and then nothing does.
MOST_PARAMETERS, MOST_VARIABLES, MOST_NUMBERS = 120, 320, 3e7
# A sample may always take this many operations, and otherwise a fifth of those since the sample before.
FREE_OPERATIONS = 1e7
# The same for a large batch of small runs, where a pair of cycles takes torch far longer than a cycle takes the kernel.
FREE_PAIRS, CYCLES_PER_PAIR = 5e4, 50


@dataclass(frozen=True, kw_only=True)
class Information(Bundle):
    """A weighted sum of one cycle's information, with each parameter in units of the variances that it joins."""

    total: Tensor
    observed: Tensor  # (..., p): the same sum of whether each column had a value
    shows: Tensor  # (p, n): 1 where a column depends on a variable
    explained: dict[str, Tensor]  # (..., n): the same sum of `explained`, for each covariance; empty in format 1
    sharing: int  # the runs that `total` adds up
    weight: float
    cycles: int  # at the last sample

    def mean_explained(self, name: str) -> Tensor:
        return self.explained[name] / self.weight

    def by_variable(self, values: Tensor) -> dict[str, Tensor]:
        """Return the columns' values for "R", and for "Q" their mean over the columns that show each variable."""
        shows = self.shows + 1e-9  # a hidden variable goes by all columns
        return {"Q": values @ shows / shows.sum(0), "R": values}


class Directions(NamedTuple):
    """The ways in which one covariance's parameters move it."""

    slopes: Tensor  # (..., parameters, n²); or (..., parameters, n) where only the variances get errors
    # In the second case, a direction is a weighted sum of v vᵀ over some vectors v, which is far cheaper to work with.
    vectors: Tensor | None = None  # (..., k, n)
    weights: Tensor | None = None  # (parameters, k)

    def units(self, variances: Tensor) -> Tensor:
        """Return the length of each direction that changes the correlation-scaled matrix by 1."""
        inverse = torch.where(variances > 0, 1 / precise(variances), 0)
        scales = outer(inverse).flatten(-2) if self.vectors is None else inverse.square()
        return (self.slopes.square() @ scales.unsqueeze(-1)).squeeze(-1).rsqrt().nan_to_num(posinf=0)


def root(covariance: Covariance, matrix: Tensor) -> Tensor:
    """Return the factor that whitens one of the covariance's matrices, also where that is singular."""
    nugget = max(covariance._nugget, NUGGET_ROUNDINGS * torch.finfo(matrix.dtype).eps)
    return cholesky(matrix + (nugget * diagonal(matrix)).diag_embed())


def explained(covariance: Covariance, L: Tensor, N: Tensor) -> Tensor:
    """Return the share of each whitened noise that the data explain, as the mean over its group of variables."""
    groups = together(covariance, N)
    # On a device, a failed cycle is noticed only later. It must not spoil a running mean meanwhile.
    return (L * (N @ L)).sum(-2).nan_to_num(0, 0, 0).clamp(min=0) @ groups / groups.sum(0)


def has_every_parameter(covariances: dict[str, Covariance]) -> bool:
    """Tell whether the information is that of all the parameters, rather than of the variances or of nothing."""
    return _is_sampled(covariances) and sum(item._parameter_count for item in covariances.values()) <= MOST_PARAMETERS


def _is_sampled(covariances: dict[str, Covariance]) -> bool:
    items = covariances.values()
    return 0 < sum(item.size for item in items) <= MOST_VARIABLES and all(item.is_constant for item in items)


@torch.no_grad()
def directions(covariances: dict[str, Covariance]) -> dict[str, Directions] | None:
    """Return the directions of the parameters that get errors, or None if none does."""
    if not _is_sampled(covariances):
        return None
    few = has_every_parameter(covariances)
    return {name: _of_entries(item) if few else _of_variances(item) for name, item in covariances.items()}


def _of_entries(covariance: Covariance) -> Directions:
    basis = precise(covariance.basis())
    weights = diagonal(basis)
    if basis.count_nonzero() > weights.count_nonzero():
        return Directions(basis.flatten(-2))
    return Directions(weights, identity(covariance.size, basis), weights)


def _of_variances(covariance: Covariance) -> Directions:
    matrix, groups = precise(covariance.matrix), covariance.groups
    vectors, weights = identity(covariance.size, matrix), precise(groups == groups.unique()[:, None])
    if covariance._parameter_count > covariance.size:
        # With the covariances held fixed, correlated variables would get errors that are far too small. Moving each
        # variable together with its regression on the others frees them along the direction that matters most.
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
    """Add the present window, weighted by the integral of cycle ** (power - 1) since the sample before.

    Unless it is the last, a sample may be passed over. Then `before` itself is returned.
    """
    start = before.cycles if before else 0
    if recent is None or recent.seen == start or not (is_last or _is_due(recent, start)):
        return before
    if (ways := directions(covariances)) is None:
        return before
    steps, own_runs = recent.steps, max((covariance.batch_shape for covariance in covariances.values()), key=len)
    # At a milestone the lag may just have outgrown the window.
    lag = min(recent.lag, len(steps) - (1 if is_last else min(SAMPLE, len(steps) // 2)))
    sharing = steps.gain.shape[1:-2].numel() // own_runs.numel()
    steps = steps if own_runs else some_runs(steps)
    runs = 1 if own_runs and recent.runs_are_apart and not is_last else steps.gain.shape[1:-2].numel()
    if not (count := min(len(steps) - lag, _affordable(steps, runs, lag, ways, recent.seen - start, is_last))):
        return before
    # Runs that have one covariance may hold it as a view, which would round differently.
    steps = steps[-count - lag :].map(lambda part: precise(part).contiguous())
    smoothed, used = smooth(steps), {name: getattr(steps, name).mean(0) for name in covariances}
    units = torch.cat([ways[name].units(diagonal(used[name])) for name in covariances], -1)
    information = pool(_per_cycle(steps, smoothed, lag, ways) * outer(units), own_runs)
    N = {"Q": smoothed.per_usual_step(steps)[1], "R": smoothed.D}
    shares = {
        name: pool(explained(item, root(item, used[name]), N[name][:count].mean(0)), own_runs, 1)
        for name, item in covariances.items()
    }
    observed = pool(precise(diagonal(steps.precision[:count]) > 0), own_runs, 1)
    weight = float(recent.seen**power - start**power)
    return Information(
        total=weight * information * sharing
        + (before.total * (sharing / (before.sharing or sharing)) if before else 0),
        observed=weight * observed + (before.observed if before else 0),
        shows=precise(pool(steps.operator.abs(), torch.Size()) > 0),
        explained={
            name: weight * share + (before.explained.get(name, before.weight * share) if before else 0)
            for name, share in shares.items()
        },
        sharing=sharing,
        weight=weight + (before.weight if before else 0),
        cycles=recent.seen,
    )


def _is_due(recent: Recent, last: int) -> bool:
    """Tell whether a milestone is worth a sample. Just after a restart, the window holds too few cycles."""
    return recent.seen >= max(FIRST_SAMPLE, 1.3 * last) and len(recent.steps) > SHORTEST_LAG


def _affordable(
    steps: Linearization, runs: int, lag: int, ways: dict[str, Directions], cycles: int, is_last: bool
) -> int:
    """Return how many cycles a sample can hold, after so many were filtered."""
    n, p = steps.gain.shape[-2:]
    dense = [way.slopes.shape[-2] for way in ways.values() if way.vectors is None]
    traces = 0 if not dense else min((n * n + p * p) ** 2, 4 * sum(dense) * max(n, p) ** 3)
    count = max(FREE_OPERATIONS / runs, 2 * cycles * (n + p) ** 3) / (4 * (n + p) ** 3 + traces) / (lag + 1)
    # One cycle is worth going over a budget for, since otherwise there may be no errors at all.
    count = max(count, 1 if count > 0.1 else 0)
    in_batch = max(max(FREE_PAIRS / runs, cycles / CYCLES_PER_PAIR) / (lag + 1), 1 if is_last else 0)
    if in_batch < count and _is_steady(steps):
        count = in_batch
    return int(min(count, MOST_NUMBERS / (steps.gain.shape[1:-2].numel() * (n + p) ** 2 * (lag + 1))))


def _is_steady(steps: Linearization) -> bool:
    """Tell whether the cycles have one linear model and the same gaps, so that any of them speaks for the rest."""
    parts = diagonal(steps.precision) > 0, steps.noise_scale, steps.tangent, steps.operator
    return all(torch.equal(part[1:], part[:-1]) for part in parts)


def _per_cycle(steps: Linearization, smoothed: Smoothed, lag: int, ways: dict[str, Directions]) -> Tensor:
    """Return the mean information of the cycles that have `lag` later ones: ½ Σ tr(Eₐ C E_b Cᵀ) over pairs of cycles.

    C is the covariance between the scores (r, u) of the two cycles.
    """
    count, n, F = len(steps) - lag, steps.gain.shape[-2], steps.tangent
    later_N = torch.cat([F[1:].mT @ smoothed.N[1:] @ F[1:], torch.zeros_like(F[:1])])
    M = steps.operator.mT @ smoothed.D - later_N @ steps.gain
    of_r = torch.cat([smoothed.N, M], -1)
    wanted = slice(0 if "Q" in ways else n, None if "R" in ways else n)
    scale = torch.cat([steps.noise_scale, torch.ones_like(steps.weighted_innovation)], -1)[..., wanted]
    own = torch.cat([of_r[:count], torch.cat([M.mT, smoothed.D], -1)[:count]], -2)[..., wanted, wanted]
    carried = torch.cat([steps.retained.mT, -steps.gain.mT], -2)[:count, ..., wanted, :] * scale[:count, ..., None]
    onward, arriving = (steps.retained @ F).mT, F.mT @ of_r[..., wanted] * scale.unsqueeze(-2)
    pairs = own.new_empty(lag + 1, *own.shape)
    pairs[0] = own * outer(scale[:count]) / 2**0.5  # a cycle with itself is one pair, where two cycles are two
    for k in range(1, lag + 1):
        pairs[k], carried = carried @ arriving[k : k + count], carried @ onward[k : k + count]
    pairs, part = pairs.flatten(0, 1), {"Q": slice(n), "R": slice(-steps.gain.shape[-1], None)}
    rows = [[_traces(pairs[..., part[a], part[b]], ways[a], ways[b]) for b in ways] for a in ways]
    return symmetric(torch.cat([torch.cat(row, -1) for row in rows], -2)) / count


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
    if n * p <= 400:
        flat = C.flatten(-2).movedim(0, -2)
        pairs = (flat.mT @ flat).unflatten(-1, (n, p)).unflatten(-3, (n, p)).transpose(-2, -3)
        return left.slopes @ pairs.flatten(-2).flatten(-3, -2) @ right.slopes.mT
    A, B = left.slopes.unflatten(-1, (n, n)), right.slopes.unflatten(-1, (p, p))
    return sum(((A @ c).flatten(-2) @ (c @ B).flatten(-2).mT for c in C.unsqueeze(-3)), C.new_zeros(()))
