"""Standard errors under the local filter, from the information that its M-step keeps on the shared directions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, identity, outer, pool, precise
from torch_oem.covariances import Covariance
from torch_oem.covariances.blocks import BlockCovariance
from torch_oem.fitting.standard_errors import LARGEST_RELATIVE_ERROR, PRICE_OF_AVERAGING, Errors, inverse_root
from torch_oem.optim.blocks import apart
from torch_oem.optim.moving import Moving
from torch_oem.passes.loop import Loop

# Above this many variables only the variances get errors, and no matrix is formed.
LARGEST_WITH_ENTRIES = 500
# With m members, variances are off by about this over m², however long the record. Their errors include it.
BIAS = 1.5
DIFFERENCE = 1e-2


@torch.no_grad()
def of_loop(loop: Loop, cycles: int) -> Errors | None:
    """Return the errors of the loop's latest estimates, which draw on a record of so many cycles."""
    estimates, m_step, m = loop.carry.estimates, loop.step.m_step, loop.step.filter.members
    if not (estimates and m_step and m and loop.model._has_constant_noise):
        return None
    whole = {name: m_step.covariance(estimates, name) for name in estimates.noise}
    parts = [part for name, item in whole.items() for part in apart(name, item, estimates.noise[name], [])]
    if "shared_information" not in (first := parts[0][2]):
        return None
    # Centring shrinks the members' products, so the information is larger than they show, and the steps longer.
    centring = (m / (m - 1)) ** 2
    # The variance of the last of steps a / t, against that of an even mean. Further passes bring no further data.
    price = (3 * centring) ** 2 / (6 * centring - 1)
    counted = precise(first["scored"] / price).clamp(max=cycles / PRICE_OF_AVERAGING)
    # The M-step's is twice the information, and the members' own mean adds its noise to each gradient.
    information = precise(first["shared_information"]) * (counted * centring / 2 * (m - 1) / m).unsqueeze(-1)
    root, errors, start = inverse_root(information), Errors({}, {}, {}, {}, {}), 0
    for name, covariance, moving, _ in parts:
        own = slice(start, start := start + len(covariance._sensitivity()))
        entries = _noise_of_entries(covariance, moving, int(estimates.updates) / cycles)
        _add(errors, name, covariance, root[..., own], inverse_root(information[..., own, own]), entries, BIAS / m**2)
    for name, covariance in whole.items():
        if isinstance(covariance, BlockCovariance):
            _join(errors, name, covariance)
    return errors


def _join(errors: Errors, name: str, covariance: BlockCovariance) -> None:
    """Replace the errors of a covariance's blocks by those of its variances."""
    spans = [covariance.spans[k] for k in covariance.free]
    for values in (errors.variances, errors.alone):
        values[name] = precise(covariance.variances * torch.nan)
        for k, span in enumerate(spans):
            values[name][..., span] = values.pop(f"{name} {k}")
    errors.mean_variance[name] = errors.variances[name][..., 0] * torch.nan
    if covariance.size <= LARGEST_WITH_ENTRIES:
        errors.entries[name] = precise(covariance.matrix * torch.nan)
        for k, span in enumerate(spans):
            errors.entries[name][..., span, span] = errors.entries.pop(f"{name} {k}")


def _add(
    errors: Errors, name: str, covariance: Covariance, root: Tensor, alone: Tensor, noise: Tensor, bias: float
) -> None:
    """Enter one covariance's errors.

    `root` and `alone` are roots of the covariance of its shared steps, with the other covariance free and known.
    `noise` is the variance of the entries of its `raw` that are estimated one by one.
    """

    def squared(quantity: Callable[[Covariance], Tensor], root: Tensor = root) -> Tensor:
        return _propagated(covariance, quantity, root)

    variances = precise(covariance.variances)
    own = precise(covariance._with_raw(2 * covariance.raw * noise.sqrt()).variances) + (bias * variances).square()
    errors.variances[name] = (squared(lambda item: item.variances) + own).sqrt()
    errors.alone[name] = (squared(lambda item: item.variances, alone) + own).sqrt()
    mean = variances.mean(-1)
    error = (squared(lambda item: item.variances.mean(-1)) + (bias * mean).square()).sqrt()
    is_told = error < LARGEST_RELATIVE_ERROR * mean
    errors.mean_variance[name] = error.where(is_told, torch.nan)
    for feature, value in covariance.features().items():
        error = (squared(lambda item: item.features()[feature]) + (bias * value).square()).sqrt()  # noqa: B023
        errors.features[f"{name}_{feature}"] = error.where(is_told, torch.nan)
    if covariance.size <= LARGEST_WITH_ENTRIES:
        squares = squared(lambda item: item.matrix) + (bias * precise(covariance.matrix)).square()
        if noise.any():
            # For a factor L with variances V, this is (L∘L) Vᵀ + V (L∘L)ᵀ.
            plus, minus = (covariance._with_raw(precise(covariance.raw).square() + s * noise).matrix for s in (1, -1))
            squares = squares + (plus - minus).clamp(min=0) / 2
        entries = squares.sqrt().diagonal_scatter(errors.variances[name], 0, -2, -1)
        is_told = outer(diagonal(entries) < LARGEST_RELATIVE_ERROR * variances)
        errors.entries[name] = entries.where(is_told & (entries > 0), torch.nan)


def _propagated(covariance: Covariance, quantity: Callable[[Covariance], Tensor], root: Tensor) -> Tensor:
    """Return the variance of a quantity under shared steps whose covariance is rootᵀ root."""
    runs, slopes = covariance.batch_shape, []
    for step in DIFFERENCE * identity(root.shape[-1], covariance.raw):
        up, down = (quantity(covariance._with_raw(covariance._moved((s * step).expand(*runs, -1)))) for s in (1, -1))
        slopes.append(precise(up - down).reshape(*runs, -1) / (2 * DIFFERENCE))
    squares = (root @ torch.stack(slopes, -2)).square().sum(-2)
    # Runs that share this covariance, but not the other one, take the mean of their steps.
    return (pool(squares, runs, 1) * runs.numel() / squares.shape[:-1].numel()).view(up.shape)


def _noise_of_entries(covariance: Covariance, moving: Moving, passes: float) -> Tensor:
    """Return the variance of each entry of `raw` that has a step of its own, and zero for the others."""
    if "noise" not in moving:
        return torch.zeros_like(covariance.raw)
    return moving["noise"] * max(1, passes)
