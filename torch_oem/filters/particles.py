"""What particle filters and importance sampling share: the likelihood of a row, and weights."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, transform_to

from torch_oem._linalg import diagonal, log_density, observed_factor, on_host, outer
from torch_oem._status import FilterError, Status
from torch_oem.covariances import Covariance
from torch_oem.data.state import Cycle, Forecast, State
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.gaussian import linear_observation, require_dense_memory
from torch_oem.filters.sampling import model_noise
from torch_oem.model import StateSpaceModel

ObservationNoise = Callable[[Tensor], Distribution]
"""From predicted observations, of shape (..., m, p), to a distribution of each value."""


def effective_size(weights: Tensor) -> Tensor:
    """Return the number of equal weights that these normalised ones, of shape (..., k), are worth."""
    return 1 / weights.square().sum(-1)


def require_definite(covariance: Covariance, name: str, who: str, advice: str) -> None:
    if on_host(covariance.raw) and not (diagonal(covariance.cholesky) > 0).all():
        raise ValueError(f"{who} needs a positive definite {name}, and this one is singular. {advice}")


class ObservationDensity:
    """The density of one cycle's observed values, as a function of what the particles predict for them."""

    def __init__(self, R: Covariance, noise: ObservationNoise | None, y: Tensor, observed: Tensor, cycle: int) -> None:
        self.R, self.noise, self.cycle = R, noise, cycle
        self.y, self.observed = y.unsqueeze(-2), observed.unsqueeze(-2)
        self.singular = torch.zeros_like(observed[..., 0])
        if noise is None:
            factor, self.singular = observed_factor(R.matrix, observed)
            self.whitener = torch.linalg.solve_triangular(factor, observed.to(y).diag_embed(), upper=False)
            self.peak = log_density(torch.zeros_like(self.y), factor, observed)

    def __call__(self, predicted: Tensor) -> Tensor:
        """Return the log-density, of shape (..., k), for predictions of shape (..., k, p)."""
        if self.noise is None:
            return self.peak - (self.residuals(predicted) @ self.whitener.mT).square().sum(-1) / 2
        distribution = self._distribution(predicted)
        # A missing value needs a stand-in that the distribution allows, or its NaN would reach the gradient.
        zero, support = torch.zeros_like(predicted), distribution.support
        allowed = zero if support is None or support.is_discrete else transform_to(support)(zero).detach()
        try:
            terms = distribution.log_prob(torch.where(self.observed, self.y, allowed))
        except ValueError:
            cause = f"a value lies outside the support of observation_noise, {support}"
            raise FilterError(f"cycle {self.cycle} failed: {cause}. Mark missing values with NaN", self.cycle) from None
        return torch.where(self.observed, terms, 0).sum(-1)

    def residuals(self, predicted: Tensor) -> Tensor:
        return torch.where(self.observed, self.y - predicted, 0)

    def moments(self, predicted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each value over equally likely particles, the noise included."""
        mean, variance = predicted, self.R.variances.unsqueeze(-2)
        if self.noise is not None:
            # Where the distribution has no moments, as with heavy tails, the prediction and R stand in.
            distribution = self._distribution(predicted)
            mean, variance = _moment(distribution, "mean", mean), _moment(distribution, "variance", variance)
        return mean.mean(-2), mean.var(-2) + variance.mean(-2)

    def _distribution(self, predicted: Tensor) -> Distribution:
        assert self.noise is not None
        try:
            distribution = self.noise(predicted.clone())
        except ValueError as error:
            cause = f"observation_noise refused a particle's prediction: {str(error).splitlines()[0]}"
            raise FilterError(f"cycle {self.cycle} failed: {cause}", self.cycle) from error
        if not isinstance(distribution, Distribution):
            raise TypeError(f"observation_noise must return a torch distribution, not a {type(distribution).__name__}")
        if distribution.batch_shape != predicted.shape or distribution.event_shape:
            raise ValueError(
                f"observation_noise must describe each value alone, with batch shape {tuple(predicted.shape)} and no "
                f"event shape, not {tuple(distribution.batch_shape)} and {tuple(distribution.event_shape)}"
            )
        return distribution


def _moment(distribution: Distribution, name: str, otherwise: Tensor) -> Tensor:
    try:
        value = getattr(distribution, name).to(otherwise)
    except NotImplementedError:
        return otherwise
    return torch.where(value.isfinite(), value, otherwise)


class Mixture(NamedTuple):
    """A row as seen from each propagated member, with the model noise integrated out. H must be linear."""

    H: Tensor
    half: Tensor  # halfᵀ half = (H Q Hᵀ + R)⁻¹, with zeros where nothing was observed
    white: Tensor  # (..., m, p): each member's innovation, whitened by `half`
    log_likelihood: Tensor  # (..., m); NaN if H Q Hᵀ + R is singular

    @classmethod
    def of(cls, model: StateSpaceModel, forecast: Forecast, y: Tensor, observed: Tensor) -> "Mixture":
        H, _ = linear_observation(model, forecast)
        Q = model_noise(model, forecast).matrix * outer(model.noise_scale(forecast.dt))
        R = model.R_of_row(forecast.mean, forecast.inputs).matrix
        factor, singular = observed_factor(H @ Q @ H.mT + R, observed)
        half = torch.linalg.solve_triangular(factor, observed.to(y).diag_embed(), upper=False)
        predicted = model.observe(forecast.propagated, **forecast.inputs)
        innovations = torch.where(observed.unsqueeze(-2), y.unsqueeze(-2) - predicted, 0)
        log_likelihood = log_density(innovations, factor, observed).masked_fill(singular.unsqueeze(-1), torch.nan)
        return cls(H, half, innovations @ half.mT, log_likelihood)


class ParticleFilter(EnsembleFilter):
    """An ensemble filter that needs only the density of the observations, which may therefore be any."""

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 50,
        *,
        outliers: float | None = None,
        observation_noise: ObservationNoise | None = None,
    ) -> None:
        super().__init__(model, members, outliers=outliers)
        require_dense_memory(model)
        if observation_noise is None:
            require_definite(model.R, "R", "a particle filter", "Give R positive variances, or use a Kalman filter")
        elif not callable(observation_noise):
            raise TypeError(
                "observation_noise is a function from the predicted observations to a distribution, "
                "such as lambda predicted: StudentT(4, predicted, 0.5)"
            )
        self.observation_noise = observation_noise

    def _likelihood(self, forecast: Forecast, y: Tensor, observed: Tensor) -> ObservationDensity:
        R = self.model.R_of_row(forecast.mean, forecast.inputs)
        return ObservationDensity(R, self.observation_noise, y, observed, forecast.index)

    def _cycle(
        self, forecast: Forecast, likelihood: ObservationDensity, predicted: Tensor, terms: Tensor, analysis: State
    ) -> Cycle:
        """Return the cycle, given what each forecast particle predicted and the log-likelihood of the row from it."""
        mean, variance = likelihood.moments(predicted)
        return Cycle(
            forecast=forecast,
            analysis=analysis,
            observation=likelihood.y.squeeze(-2),
            observed=likelihood.observed.squeeze(-2),
            innovation=likelihood.residuals(mean.unsqueeze(-2)).squeeze(-2),
            innovation_variance=variance,
            log_likelihood=terms.logsumexp(-1) - torch.zeros_like(terms).logsumexp(-1),
            status=likelihood.singular * int(Status.SINGULAR_INNOVATION),
            effective_size=None if analysis.log_weights is None else effective_size(analysis.log_weights.exp()),
        )
