"""A whole model for gridded data that come without one."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem._checks import as_vector
from torch_oem.components.autoregression import FIRST_GUESS, stationary_noise_scale
from torch_oem.components.base import noise_scale
from torch_oem.covariances import Covariance, FieldCovariance, ScalarCovariance, ScaledCovariance
from torch_oem.covariances.lengths import encoded
from torch_oem.data.step_length import StepLength, decay
from torch_oem.grid import Grid
from torch_oem.model import StateSpaceModel
from torch_oem.systems.interpolation import Interpolation

DECAYS = 0.05, 0.98  # the least and most that the first guess leaves of an anomaly after a step
UNSEEN_PAIR = 0.01  # the weight, in rows, that ties a cell's mean to its neighbour's if they are never seen together


class Field(StateSpaceModel):
    """Each cell's mean, plus an anomaly that decays at a learned rate and is driven by spatially correlated noise.

    The anomaly starts from its stationary distribution. `result.coefficients["decay"]` is the share of it that is left
    after a step, for each field.

    Args:
        grid: the fields and their cells.
        Q: by default a Matérn `FieldCovariance`, with a variance and a length for each field.
        R: by default one variance for each field.
        mean: of shape (n,). By default `fit` takes it from the first rows, corrected for their gaps.
    """

    dynamics: "Relaxation"

    def __init__(self, grid: Grid, Q: Any = None, R: Any = None, *, mean: Any = None, **others: Any) -> None:
        Q = FieldCovariance(grid) if Q is None else Q
        R = variance_by_field(grid) if R is None else R
        dynamics = Relaxation(as_vector(0 if mean is None else mean, grid.size, "mean"), grid)
        super().__init__(dynamics, Q, R, grid=grid, **others)
        self.dynamics.to(self.prior_mean)
        self._has_mean, self._has_decay = mean is not None, False

    def _autoregressions(self) -> list[tuple[Any, slice]]:
        return [(self.dynamics, slice(0, self.size))]

    def _with_own_covariances(self) -> Self:
        return copy.deepcopy(self, {id(self.grid): self.grid})  # the mean and the decay are fitted as Q and R are

    def noise_scale(self, dt: StepLength) -> Tensor:
        return noise_scale(self.dynamics, super().noise_scale(dt), dt)

    def _prior_members(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        if not self._starts_stationary:
            return super()._prior_members(shape, generator)
        return self.dynamics.mean + self.Q.sample(shape, generator) / (1 - self.dynamics.by_variable.square()).sqrt()

    def _guess_from(self, y: Tensor) -> None:
        if isinstance(self.observation, Interpolation) and not self._has_decay:
            self._guess_from_reports(self.observation, y)
        if type(self.observation) is not nn.Identity or self._has_decay:
            return
        assert self.grid is not None
        by_field = y.cpu().unflatten(-1, (-1, self.grid.cells)).movedim(-2, 0)
        if unseen := [name for name, own in zip(self.grid.fields, by_field, strict=True) if own.isnan().all()]:
            raise ValueError(f"the field '{unseen[0]}' has no value in the first {len(y):,} rows; leave those out")
        pairs = _neighbours(self.grid)
        if not self._has_mean:
            self.dynamics.mean.copy_(torch.cat([_mean_despite_gaps(own.flatten(0, -2), pairs) for own in by_field]))
        anomalies = by_field - self.dynamics.mean.cpu().view(len(by_field), *[1] * (y.ndim - 1), -1)
        decays, variances, roughness = torch.stack([_moments(own, pairs) for own in anomalies]).to(y).T
        self.dynamics.coefficients.copy_(decays)
        # Those of the default kernel, which at d apart has the mean squared difference 3 variance (d / length)².
        if isinstance(self.Q, FieldCovariance) and not self.Q.has_value and (variances > 0).all():
            lengths = (3 * variances / roughness).nan_to_num(1, 1).sqrt().unsqueeze(-1)
            self.Q.raw.copy_(encoded(variances, lengths.expand(-1, len(self.Q.spacings))))
            self.Q.has_value = True
        if not self.R.has_value and (roughness > 0).all():
            self.R.fit_variances((roughness / 20).repeat_interleave(self.grid.cells))
            self.R.has_value = True
        self._has_mean = self._has_decay = True

    def _guess_from_reports(self, reports: Interpolation, y: Tensor) -> None:
        """Few reports fall on any one cell, so each field gets one mean."""
        assert self.grid is not None
        fields = reports.values_by_field(y, len(self.grid.fields))
        if unseen := [name for name, own in zip(self.grid.fields, fields, strict=True) if len(own) < 2]:
            raise ValueError(f"the field '{unseen[0]}' has fewer than two reports; leave it out of the grid")
        means, variances = (torch.stack([moment(own) for own in fields]) for moment in (torch.mean, torch.var))
        if not self._has_mean:
            self.dynamics.mean.copy_(means.repeat_interleave(self.grid.cells))
        if not self.Q.has_value and (variances > 0).all():
            self.Q.fit_variances((variances * (1 - FIRST_GUESS**2)).repeat_interleave(self.grid.cells))
            self.Q.has_value = True
        self._has_mean = self._has_decay = True


def variance_by_field(grid: Grid, value: Any = None) -> Covariance:
    """Return the covariance of white noise that has one variance in each field."""
    if len(grid.fields) == 1:
        return ScalarCovariance(grid.size, value)
    return ScaledCovariance(torch.ones(grid.size), value, groups=torch.arange(grid.size) // grid.cells)


class Relaxation(nn.Module):
    """x ↦ mean + a (x - mean), with one coefficient a for each field."""

    linear = _takes_any_step = True
    mean: Tensor
    neighbour: Tensor  # for each variable, that of the same field in a cell next to its own, if there is one
    _coefficient_names = ("decay",)

    def __init__(self, mean: Tensor, grid: Grid) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(mean.new_full((1, len(grid.fields)), FIRST_GUESS), requires_grad=False)
        self.columns = len(mean)
        self.register_buffer("mean", mean)
        self.register_buffer("stationary", torch.ones_like(mean, dtype=torch.bool), persistent=False)
        (first, second), neighbour = _neighbours(grid).numpy(), np.arange(grid.cells)
        neighbour[first] = second
        by_field = neighbour + grid.cells * np.arange(len(grid.fields))[:, None]
        self.register_buffer("neighbour", torch.from_numpy(by_field.ravel()), persistent=False)

    @property
    def by_variable(self) -> Tensor:
        return self.coefficients[0].repeat_interleave(self.columns // self.coefficients.shape[1])

    def forward(self, x: Tensor, dt: float | Tensor = 1.0) -> Tensor:
        return self.mean + decay(self.by_variable, dt) * (x - self.mean)

    def contrast(self, anomalies: Tensor) -> Tensor:
        """Return differences between neighbours. As in the likelihood, a few large patterns do not dominate those."""
        return anomalies - anomalies[..., self.neighbour]

    def noise_scale(self, usual: Tensor, dt: float | Tensor) -> Tensor:
        return stationary_noise_scale(self.by_variable, dt).expand_as(usual)


def _neighbours(grid: Grid) -> Tensor:
    """Return the numbers, of shape (2, pairs), of the cells that are next to one another along an axis."""
    numbers = np.where(grid.mask, grid.mask.cumsum().reshape(grid.shape) - 1, -1)
    lines = (np.moveaxis(numbers, axis, 0) for axis in range(numbers.ndim))
    pairs = np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines], 1)
    return torch.from_numpy(pairs[:, (pairs >= 0).all(0)])


def _mean_despite_gaps(values: Tensor, pairs: Tensor) -> Tensor:
    """Return each cell's mean over the rows of (rows, cells), by generalised least squares.

    Neighbours that were seen on different days differ in their own means by the weather of those days, and that
    would pass for small-scale noise. Their differences on the days when both were seen do not.
    """
    from scipy import sparse

    (i, j), cells = pairs, values.shape[-1]
    differences, level = values[:, i] - values[:, j], values.nanmean()
    # A cell's own values count as much as they scatter less than the differences do.
    scatter = [(part - part.nanmean(0)).square().nanmean() for part in (differences, values)]
    own_weight = float((scatter[0] / scatter[1]).nan_to_num(1, 1).clamp(min=1e-4))
    weights = torch.cat([differences.isfinite().sum(0) + UNSEEN_PAIR, own_weight * values.isfinite().sum(0) + 1e-9])
    sums = torch.cat([differences.nansum(0), own_weight * (values - level).nansum(0)])
    unit = sparse.eye_array(cells, format="csr")
    design = sparse.vstack([unit[i.numpy()] - unit[j.numpy()], unit])
    normal = design.T @ sparse.diags_array(weights.double().numpy()) @ design
    return level + torch.from_numpy(np.atleast_1d(sparse.linalg.spsolve(normal.tocsc(), design.T @ sums.numpy())))


def _moments(anomalies: Tensor, pairs: Tensor) -> Tensor:
    """Return a field's decay, and the mean squares of what that leaves unexplained and of its spatial differences."""
    before, after = anomalies[:-1], anomalies[1:]
    share = (before * after).nanmean() / (before + 0 * after).square().nanmean()
    share = share.nan_to_num(FIRST_GUESS).clamp(*DECAYS)
    noise = after - share * before
    noise = noise if noise.isfinite().any() else anomalies
    return torch.stack(
        [share, noise.square().nanmean(), (noise[..., pairs[0]] - noise[..., pairs[1]]).square().nanmean()]
    )
