"""The filter for far more variables than members."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_oem._limits import as_count
from torch_oem._linalg import diagonal, identity, is_readable, outer
from torch_oem._sparse import Solution
from torch_oem._status import FilterWarning, Status
from torch_oem.components.enlarged import Enlarged
from torch_oem.covariances import Covariance, FieldCovariance
from torch_oem.data.state import Cycle, Forecast, State
from torch_oem.data.tree import Bundle
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.conditioning import Conditioning
from torch_oem.filters.half_width import CYCLES_PER_TRIAL, Networks, trial
from torch_oem.filters.local_system import LocalSystem
from torch_oem.filters.taper import Taper
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select

FEWEST_MEMBERS, TOLERANCE = 3, 1e-2
# Anomalies are clipped at so many of their point's running standard deviations, which forgets at this rate.
CLIP, FORGETTING = 4.0, 0.02


@dataclass(frozen=True, kw_only=True)
class LocalAnalysis(Bundle):
    """What the local E-step needs of a cycle beside its members."""

    weights: Tensor  # (..., 1 + m, p): S⁻¹ d for the real innovation, then for each member's simulated one
    applied: Tensor  # (..., 1 + m, p): the mean rose by P Hᵀ times the first, and each anomaly fell by its own
    rotation: Tensor  # (m, m): from the updated anomalies to those of the analysis


class LocalFilter(EnsembleFilter):
    """An ensemble filter with a tapered covariance, whose cost and memory are linear in the number of variables.

    Each member is updated with a gain that leaves that member out. Its simulated innovation then behaves as the real
    one does, which keeps `LocalSmoother` unbiased, and lets the filter tune its own taper. The anomalies are updated by
    a square root. No matrix is formed or factorised, so the log-likelihood is the sum of each observation's own.
    Gradients do not pass through the analysis.

    Args:
        taper: by default one over the `grid` of the model or its dynamics, or else over a ring. Its half-width is
            tuned, for each run, unless it was given one.
    """

    is_local = True

    def __init__(
        self, model: StateSpaceModel, members: int = 40, *, outliers: float | None = None, taper: Taper | None = None
    ) -> None:
        super().__init__(model, members, outliers=outliers)
        as_count(members, "members", limit="local members")
        if self.members < FEWEST_MEMBERS:
            raise ValueError(f"the local filter needs at least {FEWEST_MEMBERS} members, not {members}")
        self.taper = _usual_taper(model) if taper is None else taper
        if not isinstance(self.taper, Taper):
            raise TypeError(f"taper must be a Taper, not a {type(taper).__name__}")
        if self.taper.size != model.size:
            raise ValueError(
                f"the model has {model.size} variables, but {self.taper} has {self.taper.size}. "
                "Give a Taper with one point for each variable"
            )
        seen = model.observation.indices.cpu() if type(model.observation) is Select else None
        self.networks = Networks(self.taper, seen).to(model.prior_mean)
        self.conditioning = None
        if isinstance(model.Q, FieldCovariance) and type(model.observation) is nn.Identity:
            self.conditioning = Conditioning(model.Q).to(model.prior_mean)

    def half_width(self, state: State) -> Tensor:
        """Return the taper's half-width with which each run goes on from a state, of shape (..., 1)."""
        if self.taper.is_tuned and "half_width" in state.memory:
            return self.networks.allowed(state.memory["half_width"])
        return state.mean.new_full((*state.mean.shape[:-1], 1), self.taper.half_width)

    def choices(self, state: State) -> dict[str, float]:
        return super().choices(state) | {"taper_half_width": float(self.half_width(state).mean())}

    def _system(self, forecast: Forecast) -> LocalSystem:
        """Return a forecast's H, P and S as operators."""
        half_width = self.half_width(forecast)
        return LocalSystem(self.model, self.networks.reaching(half_width), forecast, half_width, self.conditioning)

    def _forecast(self, forecast: Forecast) -> Forecast:
        return replace(forecast, members=forecast.propagated)

    @torch.no_grad()
    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        model, system, generator = self.model, self._system(forecast), forecast.generator("local")
        errors = system.anomalies + system.scaled(self._noise(system.covariance, forecast.mean, generator))
        images = system.H(errors)
        predicted = model.observe(forecast.mean.unsqueeze(-2), **forecast.inputs).squeeze(-2)
        innovation, variance = torch.where(observed, y - predicted, 0), self._variance(system, images)
        d = self._noise(system.observation_noise, y, generator).add_(images)
        d[..., 0, :] = innovation
        solve = functools.partial(system.solve, observed=observed, variance=variance, tolerance=TOLERANCE)
        weights, _, converged = solve(d)
        if is_readable(converged) and not converged.all():
            message = f"The local analysis did not converge at cycle {forecast.index}: R is tiny beside the spread."
            warnings.warn(f"{message} Raise R, or thin the observations.", FilterWarning, stacklevel=2)
        memory = forecast.memory
        if self.taper.is_tuned and forecast.index % CYCLES_PER_TRIAL == 0 and "spread" in memory:
            memory = memory | trial(system, solve, errors, weights)
        increments = system.spread(applied := _square_root(solve, images, d, weights))

        mean, errors = forecast.mean + increments[..., 0, :], errors.sub_(increments)[..., 1:, :]
        # Without the clip and the rotation, single members run away from a half-observed Lorenz-96.
        spread = errors.square().sum(-2) / (self.members - 1)
        spread = forecast.memory.get("spread", spread).lerp(spread, FORGETTING)
        limit, rotation = _largest_anomaly(spread, system), self._rotation(mean, generator)
        # Centring the rotation's rows recentres the clipped anomalies.
        members = ((rotation - 1 / self.members) @ errors.clamp_(-limit, limit)).add_(mean.unsqueeze(-2))
        densities = innovation.square() / variance + (2 * math.pi * variance).log()
        return Cycle(
            forecast=forecast,
            analysis=forecast.then(mean=mean, members=members, memory=memory | {"spread": spread}),
            observation=y,
            observed=observed,
            innovation=innovation,
            innovation_variance=variance,
            log_likelihood=-torch.where(observed, densities, 0).sum(-1) / 2,
            status=(observed & (variance <= 0)).any(-1) * int(Status.SINGULAR_INNOVATION),
            linearization=LocalAnalysis(weights=weights, applied=applied, rotation=rotation),
        )

    def _variance(self, system: LocalSystem, images: Tensor) -> Tensor:
        """Return the diagonal of S: exactly if H picks variables, and otherwise from the members' simulated errors."""
        if not (system.observes_all or system.network.selects):
            return images.square().sum(-2) / (self.members - 1) + system.observation_noise.variances
        spread = system.seen.square().sum(-2) / (self.members - 1)
        return spread + system.H(system.noise_variances).squeeze(-2) + system.observation_noise.variances

    def _noise(self, covariance: Covariance, like: Tensor, generator: torch.Generator) -> Tensor:
        """Return centred noise for the members of runs like these, after a row of zeros."""
        # Draws in single precision are several times faster, and noise needs no more digits.
        shape = (*like.shape[:-1], covariance._white_size, 1 + self.members)
        white = torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device).to(like).mT
        white[..., 0, :] = 0
        white[..., 1:, :].sub_(white.sum(-2, keepdim=True) / self.members)
        return covariance.colour(white)

    def _rotation(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw uniformly among the orthogonal matrices that leave the members' mean as it is."""
        m = self.members
        draws = torch.randn(m - 1, m - 1, generator=generator, dtype=torch.float32, device=generator.device)
        q, r = torch.linalg.qr(draws.to(like))
        unit = identity(m, like)
        # This mirror swaps the first axis with the direction of the mean.
        normal = unit[0] - m**-0.5
        mirror = unit - 2 * outer(normal) / normal.dot(normal)
        return mirror @ torch.block_diag(unit[:1, :1], q * diagonal(r).sign()) @ mirror

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, taper={self.taper}"


def _square_root(solve: Callable[..., Solution], images: Tensor, d: Tensor, weights: Tensor) -> Tensor:
    """Return what P Hᵀ must multiply to give the increments, given H e, d = H e + ν and S⁻¹ d. This overwrites d.

    Where H P Hᵀ is λ times R, an anomaly becomes ((3λ + 4) e + λ² ν) / ((λ + 1)(λ + 4)). Its variance is exactly the
    analysis's for every λ. For λ up to 1, that is the square root of the variance's fall times e, and under 2% of the
    variance is the drawn ν's, where perturbed observations have 50%. Square roots that draw nothing need more solves
    the larger λ is, and collapse the ensemble if they take too few.
    """
    d = d.mul_(-4 / 3).add_(images, alpha=2)
    d[..., 0, :] = 0
    applied = solve(d, inflation=4).x.add_(weights, alpha=1 / 3)
    applied[..., 0, :] = weights[..., 0, :]
    return applied


def _largest_anomaly(spread: Tensor, system: LocalSystem) -> Tensor:
    """Return where the anomalies are clipped, as one row, given their running variance."""
    # A point that is usually observed well may, in a gap, have all of a cycle's noise and far more than usual.
    return CLIP * spread.unsqueeze(-2).maximum(system.noise_variances).sqrt()


def _usual_taper(model: StateSpaceModel) -> Taper:
    """Return one over the model's grid or its dynamics', on which the state may hold several fields in turn."""
    if isinstance(model, Enlarged):
        points = _usual_taper(model.own).points
        return Taper(points.coordinates[model.neighbours().cpu().numpy()], period=points.period)
    if model.grid is not None:
        return Taper(model.grid)
    grid = tuple(getattr(model.dynamics, "grid", [model.size]))
    fields, rest = divmod(model.size, math.prod(grid))
    if fields < 2 or rest:
        return Taper(grid)
    places = torch.ones(grid).nonzero().double()
    return Taper(places.repeat(fields, 1), period=grid)
