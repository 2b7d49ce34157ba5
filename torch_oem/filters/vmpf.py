"""The variational mapping particle filter (Pulido and van Leeuwen, 2019)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._linalg import centred, cholesky, on_host, whitener
from torch_oem.data.state import Cycle, Forecast
from torch_oem.filters.gaussian import linear_observation
from torch_oem.filters.particles import Mixture, ObservationDensity, ObservationNoise, ParticleFilter, require_definite
from torch_oem.filters.sampling import model_noise, with_sampled_noise
from torch_oem.model import StateSpaceModel

DECAY, EPSILON = 0.9, 1e-6  # of RMSprop
BITS = math.log2(math.e)  # exp(x) is exp2(BITS x), which torch computes in a third of the time


class VariationalMappingFilter(ParticleFilter):
    """Equally weighted particles, moved from the forecast to the posterior by a kernel gradient flow.

    The forecast is a mixture of one N(M(x), Q) per particle, whose components are widened if they would not overlap.
    The flow runs in units of a component, so that the data's own unit changes nothing; the defaults are a rate of 0.03
    and a tolerance of 0.05 at Q = 0.3 I.

    Args:
        observation_noise: replaces the Gaussian R, as in `BootstrapFilter`. Autograd differentiates it, and any
            observation operator that is not linear.
        bandwidth: β, where the kernel's covariance is β times a component's. By default the number of variables.
        rate: of the RMSprop steps along the flow.
        tolerance: a run's particles stop once the flow's mean norm is below it.
        iterations: the most steps in a cycle.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        members: int = 50,
        *,
        outliers: float | None = None,
        observation_noise: ObservationNoise | None = None,
        bandwidth: float | None = None,
        rate: float = 0.055,
        tolerance: float = 0.027,
        iterations: int = 50,
    ) -> None:
        super().__init__(model, members, outliers=outliers, observation_noise=observation_noise)
        self.bandwidth = model.size if bandwidth is None else bandwidth
        if not (self.bandwidth > 0 and rate > 0 and tolerance >= 0 and iterations >= 1):
            raise ValueError("bandwidth, rate and iterations must be positive, and tolerance must not be negative")
        self.rate, self.tolerance, self.iterations = rate, tolerance, as_count(iterations, "iterations")
        require_definite(model.Q, "Q", "the vmpf filter", "Give Q positive variances, or use the bootstrap filter")
        require_memory(
            4 * self.members**2 * model.batch_shape.numel(),
            f"A flow of {self.members:,} particles",
            "Use fewer, or the bootstrap filter.",
        )

    def _forecast(self, forecast: Forecast) -> Forecast:
        return with_sampled_noise(self.model, forecast, forecast.propagated)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        if torch.is_inference_mode_enabled():  # the flow takes gradients of its own, which that mode forbids
            with torch.inference_mode(False), torch.no_grad():
                return self._analyse(forecast, y.clone(), observed.clone())
        model, start, likelihood = self.model, forecast.members, self._likelihood(forecast, y, observed)
        assert start is not None
        factor = model.noise_scale(forecast.dt).unsqueeze(-1) * model_noise(model, forecast).cholesky
        centres, factor = overlapping(forecast.propagated, factor)
        origin, unit = forecast.mean.unsqueeze(-2), whitener(factor).mT
        white, centres = (_columns((points - origin) @ unit) for points in (start, centres))
        predicted = model.observe(start, **forecast.inputs)

        def members_at(u: Tensor) -> Tensor:
            return start + (u - white).mT.reshape(start.shape) @ factor.mT

        if self.observation_noise is None and model._observes_linearly:
            pull = _linear_pull(likelihood, factor, *linear_observation(model, forecast))
            terms = Mixture.of(model, forecast, y, observed).log_likelihood
        else:
            pull = _gradient(lambda u: likelihood(model.observe(members_at(u), **forecast.inputs)))
            terms = likelihood(predicted)
        members = members_at(self._flow(white, centres, pull, observed.any(-1).reshape(-1, 1, 1)))
        analysis = forecast.then(mean=members.mean(-2), members=members)
        return self._cycle(forecast, likelihood, predicted, terms, analysis)

    def _flow(self, u: Tensor, centres: Tensor, pull: Callable[[Tensor], Tensor], moving: Tensor) -> Tensor:
        """Move particles (runs, n, m), in units of a component. `pull` is the gradient of the log-likelihood."""
        offsets = -centres.square().sum(-2).unsqueeze(-1) / 2
        mean_square, enough = torch.zeros_like(u), self.tolerance * self.members
        for _ in range(self.iterations):
            logits = offsets.baddbmm(centres.mT, u, beta=BITS, alpha=BITS)
            shares = logits.sub_(logits.detach().amax(-2, keepdim=True)).exp2_()  # of each centre in each particle
            gradient = (pull(u) - u).addcdiv(centres.bmm(shares), shares.sum(-2, keepdim=True))
            flow = stein_flow(u, gradient, self.bandwidth)
            squares = flow * flow
            # Each run stops by itself, so that none depends on the others. NaN keeps moving, and fails the cycle.
            moving = moving & ~(squares.sum(-2, keepdim=True).sqrt().sum(-1, keepdim=True) < enough)
            if on_host(moving) and not moving.any():
                break
            mean_square = mean_square.lerp(squares, 1 - DECAY)
            u = u.addcmul(flow * moving, (mean_square + EPSILON).rsqrt(), value=self.rate)
        return u


def overlapping(centres: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return a mixture with the same mean and covariance as this one, whose components are near enough to overlap.

    Between components that lie far apart the mixture has no mass, so each particle stays with its own, and the row
    corrects only the model noise. m centres fill a space as long as their variances, in units of a component, add up to
    less than about 2 log m. The excess goes from the centres into the components, as in Liu and West (2001).

    Args:
        centres: of the components, (..., m, n).
        factor: the lower Cholesky factor of their covariance, (..., n, n).
    """
    (m, n), anomalies = centres.shape[-2:], centred(centres)
    spread, most = (anomalies @ whitener(factor).mT).square().mean((-2, -1), keepdim=True), 2 * math.log(m) / n
    share = (1 - most / spread.clamp(min=most)) / (1 + most)
    covariance = factor @ factor.mT + share * anomalies.mT @ anomalies / m
    return centres - (1 - (1 - share).sqrt()) * anomalies, cholesky(covariance)


def stein_flow(u: Tensor, gradient: Tensor, bandwidth: float) -> Tensor:
    """Return the mean over l of Kⱼₗ (gₗ + (uⱼ - uₗ) / β), where Kⱼₗ = exp(-‖uⱼ - uₗ‖² / 2β), for columns uⱼ."""
    squares, m = (u * u).sum(-2, keepdim=True), u.shape[-1]
    kernel = (squares + squares.mT).baddbmm_(u.mT, u, beta=-BITS / (2 * bandwidth), alpha=BITS / bandwidth).exp2_()
    own = kernel.sum(-2, keepdim=True) * u
    return own.baddbmm(gradient.sub(u, alpha=1 / bandwidth), kernel, beta=1 / (m * bandwidth), alpha=1 / m)


def _columns(rows: Tensor) -> Tensor:
    """Lay (..., m, n) out as (runs, n, m). The flow is many small operations, which are fastest along the particles."""
    return rows.reshape(-1, *rows.shape[-2:]).mT.contiguous()


def _linear_pull(
    likelihood: ObservationDensity, factor: Tensor, H: Tensor, predicted: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return what autograd would give for a linear H and a Gaussian R, at a fraction of its cost."""
    slope = likelihood.whitener @ H @ factor
    at_origin = _columns(likelihood.residuals(predicted.unsqueeze(-2)) @ likelihood.whitener.mT @ slope)
    curvature = _columns(slope.mT @ slope)
    return lambda u: at_origin.baddbmm(curvature, u, alpha=-1)


def _gradient(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def gradient(u: Tensor) -> Tensor:
        differentiable = u.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            # The copy makes the derivative a partial one: the function may depend on u's own ancestors too.
            u = u.clone() if differentiable else u.detach().requires_grad_()
            total = function(u).sum()
            if not total.requires_grad:
                raise ValueError(
                    "the vmpf filter needs an observation operator that autograd can differentiate. "
                    "Write it in torch, or use the bootstrap filter"
                )
            return torch.autograd.grad(total, u, create_graph=differentiable)[0]

    return gradient
