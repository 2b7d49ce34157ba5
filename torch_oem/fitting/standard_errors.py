"""Standard errors, from the sampled Fisher information or from the observed information at a maximum.

Mathematics: "Standard errors".
"""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, outer, pool, precise, widest
from torch_oem.covariances import Covariance
from torch_oem.data.tree import cast
from torch_oem.likelihood.blocks import Factor
from torch_oem.likelihood.hessian import RIDGE, Hessian
from torch_oem.likelihood.objective import Objective
from torch_oem.model import StateSpaceModel
from torch_oem.optim.information import Information, directions
from torch_oem.optim.moving import group_matrix
from torch_oem.passes.backward import Expectation

# An online pass's average gives early cycles little weight, so its variance is this many times that of an even one.
PRICE_OF_AVERAGING = 1.2
# The joint step's lift keeps a variance of zero about √(this times the lift) standard errors above it. The balance of
# the lift and the score gives that form, and the factor is fitted to simulations.
BIAS_PER_LIFT = 4.0
# A standard error this many times its variance is not reported: the variance is zero, or the data say nothing of it.
LARGEST_RELATIVE_ERROR = 100


class Errors(NamedTuple):
    """Standard errors of the estimated covariances, by name."""

    entries: dict[str, Tensor]  # (..., n, n); NaN where there is none. Left out for a large state
    mean_variance: dict[str, Tensor]  # (...)
    variances: dict[str, Tensor]  # (..., n), however large: infinite where the data say nothing
    alone: dict[str, Tensor]  # the same, if the other covariance were known
    features: dict[str, Tensor]  # such as "Q_length", where the structure's own parameters were estimated

    @classmethod
    def empty(cls) -> "Errors":
        return cls({}, {}, {}, {}, {})


def from_information(
    information: Information,
    covariances: dict[str, Covariance],
    cycles: float,
    observed: Tensor | None = None,
    lifts: dict[str, Tensor] | None = None,
) -> Errors | None:
    """Return standard errors from the sampled Fisher information, or None if there are too many variables.

    Args:
        information: per cycle, as sampled during a pass.
        covariances: the estimates, by name.
        cycles: the effective number of cycles behind them.
        observed: the share of those cycles in which each column has a value, of shape (..., p).
        lifts: those of the joint step that made the estimates. The errors then include its bias near zero.
    """
    parameters = directions(covariances)
    if parameters is None:
        return None
    # The sampled windows may have had more gaps than the record, or fewer.
    sampled = information.observed / information.weight
    observed = sampled if observed is None else pool(precise(observed), sampled.shape[:-1], 1)
    ratios = information.by_variable(torch.where(sampled > 0, observed / sampled, 1))
    slopes = {
        name: own.slopes * own.units(covariances[name].variances / ratios[name].sqrt()).unsqueeze(-1)
        for name, own in parameters.items()
    }
    total = _with_other_runs(information.total / information.weight * cycles, slopes, covariances)
    lifts = {name: precise(lift) * information.sharing for name, lift in (lifts or {}).items()}
    errors = _propagate(slopes, total, covariances, lifts)
    # If the samples missed a column altogether, an infinite error is due to them, and says nothing about the data.
    missed = ((sampled == 0) & (observed > 0)).any()
    for values in errors.variances.values():
        values.masked_fill_(missed & values.isinf(), torch.nan)
    return errors


def coupled_as(information: Information, sample: Tensor) -> Information:
    """Return the information with the correlations between parameters that one sample has.

    A ridge's direction, in relative units, turns as the estimates move along it. So a sum of samples hides the ridge.
    """
    scale = diagonal(information.total).clamp(min=0).sqrt()
    return replace(information, total=_normalised(sample)[0] * outer(scale))


@torch.no_grad()
def reported(
    expected: Errors | None, model: StateSpaceModel, floors: dict[str, Tensor], found: tuple[Errors, Tensor] | None
) -> Errors | None:
    """Return the final errors: those `found` by `from_curvature` where the maximum is regular, else `expected`.

    On a boundary the Hessian would hold the zeros fixed, and make the other estimates look surer than they are.
    """
    errors = expected
    if found:
        observed, regular = cast(found, model.prior_mean.device, widest(model.prior_mean.device))
        errors = Errors.empty()
        for merged, new, old in zip(errors, observed, expected or [None] * len(errors), strict=True):
            for name, values in new.items():
                where = regular[(..., *[None] * (values.ndim - regular.ndim))]
                merged[name] = torch.where(where, values, old[name] if old else torch.nan)
    if errors is None:
        return None
    for name in floors.keys() & errors.entries.keys():
        variances = getattr(model, name).variances.detach()
        is_above_floor = variances > 3 * floors[name]
        errors.entries[name] = torch.where(outer(is_above_floor), errors.entries[name], torch.nan).to(variances)
    return errors


@torch.no_grad()
def from_curvature(objective: Objective, hessian: Hessian | None) -> tuple[Errors, Tensor] | None:
    """Return the errors of Q and R from the Hessian at the objective's latest point, and the runs where they hold."""
    x, blocks = objective.latest, objective.noises
    if hessian is None or hessian.directions.shape[-1] != x.shape[-1]:
        return None
    if not blocks or any(block.batch_shape != objective.batch_shape for block in blocks):
        return None
    slopes, kept = {}, x.new_ones(x.shape[-1], dtype=torch.bool)
    for block, place in zip(blocks, objective.places, strict=False):
        assert isinstance(block, Factor)
        slope = hessian.directions[..., place, place] @ block.slopes(x[..., place])[0].flatten(-2)
        kept[place] = _distinct(slope, block.count)
        slopes[block.name] = slope[..., kept[place], :]
    information = hessian.information[..., kept, :][..., kept]
    regular = torch.stack([_is_interior(objective.expected, block.name, block.covariance) for block in blocks]).all(0)
    regular &= torch.linalg.eigvalsh(_normalised(information)[0])[..., 0] > RIDGE
    covariances = {block.name: block.covariance for block in blocks}
    return (_propagate(slopes, information, covariances, {}), regular) if regular.any() else None


def _is_interior(expected: Expectation, name: str, covariance: Covariance) -> Tensor:
    """Flag the runs whose gradient by the covariance's parameters vanishes. At a maximum on a boundary it does not."""
    basis = covariance.basis()
    gradient = (basis * expected.gradient(name, covariance).unsqueeze(-3)).sum((-2, -1))
    weighted = basis @ expected.pooled(name, covariance).N.unsqueeze(-3)
    information = (weighted * weighted.mT).sum((-2, -1)) * expected.count(covariance) / 2
    return (gradient.square() < 1e-4 * information).all(-1)


def _distinct(slopes: Tensor, parameters: int) -> Tensor:
    """Flag the directions that do not repeat an earlier one, as a stationary covariance's opposite wavenumbers do."""
    unit = torch.nn.functional.normalize(slopes, dim=-1, eps=1e-300)
    cosines = pool((unit @ unit.mT).abs(), torch.Size()).tril(-1)
    return (cosines < 1 - 1e-6).all(-1) | (len(cosines) == parameters)


def _with_other_runs(information: Tensor, slopes: dict[str, Tensor], covariances: dict[str, Covariance]) -> Tensor:
    """Where runs share only one of the covariances, add to each run's information what the others say about it."""
    shared = min(covariances, key=lambda name: len(covariances[name].batch_shape))
    shape = covariances[shared].batch_shape
    if shape == information.shape[:-2]:
        return information
    blocks = _blocks(slopes)
    own, other = blocks.pop(shared), blocks.popitem()[1]
    cross = inverse_root(information[..., other, other]) @ information[..., other, own]
    each = information[..., own, own] - cross.mT @ cross
    information = information.clone()
    information[..., own, own] += pool(each, shape) * (each.shape[:-2].numel() // shape.numel()) - each
    return information


def _propagate(
    slopes: dict[str, Tensor], information: Tensor, covariances: dict[str, Covariance], lifts: dict[str, Tensor]
) -> Errors:
    """Turn the parameters' information into standard errors of the matrices, by the delta method.

    Args:
        slopes: each covariance's derivatives by its parameters: (..., parameters, n * n), or (..., parameters, n) for
            the variances alone.
        information: of those parameters in the same order, followed by any others that were estimated.
        covariances: the estimates.
        lifts: of each variance, summed over the runs that share it, where the errors are to include a bias.
    """
    root, errors, blocks = inverse_root(information), Errors.empty(), _blocks(slopes)
    biases = [_biases(covariances[name], root[..., blocks[name]] @ slopes[name], lift) for name, lift in lifts.items()]
    with_biases = torch.cat([root, *(rows @ root for rows in biases)], -2)
    for name, own in blocks.items():
        slope, variances, n = slopes[name], covariances[name].variances.detach(), covariances[name].size
        has_all_entries, runs = slope.shape[-1] > n, variances.shape[:-1]
        on_diagonal = slice(None, None, n + 1 if has_all_entries else 1)
        is_moved = slope != 0
        is_unknown = (is_moved & ~(diagonal(information)[..., own, None] > 0)).any(-2)
        spread = with_biases[..., own] @ slope  # each column's norm is an entry's standard error
        flat = torch.where(is_moved.any(-2), spread.norm(dim=-2).masked_fill(is_unknown, torch.inf), torch.nan)
        flat = pool(flat, runs, 1)
        errors.variances[name] = flat[..., on_diagonal].clone()

        entries = flat.new_full((*flat.shape[:-1], n * n), torch.nan)
        entries[..., :: 1 if has_all_entries else n + 1] = flat
        is_reported = errors.variances[name] < LARGEST_RELATIVE_ERROR * variances
        entries = torch.where(outer(is_reported), entries.unflatten(-1, (n, n)), torch.nan)
        errors.entries[name] = entries.nan_to_num(torch.nan, torch.nan)

        mean = spread[..., on_diagonal].mean(-1).norm(dim=-1)
        mean = pool(mean.masked_fill(is_unknown[..., on_diagonal].any(-1), torch.nan), runs, 0)
        errors.mean_variance[name] = torch.where(mean < LARGEST_RELATIVE_ERROR * variances.mean(-1), mean, torch.nan)

        # A bias widens both errors alike, so that their ratio shows only the effect of the other covariance.
        widening = spread[..., on_diagonal].norm(dim=-2) / (root[..., own] @ slope[..., on_diagonal]).norm(dim=-2)
        alone = inverse_root(information[..., own, own]) @ slope[..., on_diagonal]
        errors.alone[name] = pool(alone.norm(dim=-2) * widening.nan_to_num(1), runs, 1)
    return errors


def _biases(covariance: Covariance, spread: Tensor, lift: Tensor) -> Tensor:
    """Return a row for each variance: its bias, with the shift of the other parameters that makes up for it.

    The rows are in the whitened coordinates of `spread`, whose columns' norms are the entries' standard errors.
    """
    spread = spread[..., :: covariance.size + 1] if spread.shape[-1] > covariance.size else spread
    variances, error, groups = covariance.variances.detach(), spread.norm(dim=-2), group_matrix(covariance, lift)
    at_zero = (BIAS_PER_LIFT * lift @ groups).sqrt() * error
    # Further from zero, the lift only cancels the bias that it was made for.
    bias = variances / (1 + (variances / at_zero) ** 3)
    bias = bias / groups.sum(0).sqrt()  # a variance that several variables share counts once
    return (bias / error.square()).nan_to_num(0, 0, 0).unsqueeze(-1) * spread.mT


def _blocks(slopes: dict[str, Tensor]) -> dict[str, slice]:
    """Return the rows of the information that belong to each covariance's parameters."""
    ends = [0, *accumulate(slope.shape[-2] for slope in slopes.values())]
    return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(slopes)}


def _normalised(information: Tensor) -> tuple[Tensor, Tensor]:
    """Return the information scaled to a unit diagonal, and the factor of each parameter."""
    scale = torch.where(diagonal(information) > 0, diagonal(information).rsqrt(), 0)
    return (information * outer(scale)).nan_to_num(0, 0, 0), scale


def inverse_root(information: Tensor) -> Tensor:
    """Return W such that WᵀW is the inverse. A direction without information gets a huge but finite error."""
    normalised, scale = _normalised(information)
    values, vectors = torch.linalg.eigh(normalised)
    # A sample of a time-varying system can be indefinite. Eigenvalues as small as its negative one are noise.
    values = values.clamp(min=(-values[..., :1]).clamp(1e-12, 0.2))
    return (scale.unsqueeze(-1) * vectors * values.rsqrt().unsqueeze(-2)).mT
