"""The importance-sampling E-step of Cocucci et al. (2021)."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem._linalg import is_readable
from torch_oem._status import FilterWarning
from torch_oem.data.state import Cycle
from torch_oem.e_steps.base import EStep
from torch_oem.e_steps.samples import observation_samples, require_finite
from torch_oem.evidence import Samples, Statistic
from torch_oem.filters.base import EnsembleFilter, Filter
from torch_oem.filters.particles import Mixture, ObservationDensity, effective_size, require_definite
from torch_oem.filters.sampling import model_noise, over_cycle

# One cycle's collapse moves Q by a mere γ. The warning is for an effective size that stays low over many cycles.
SHORTEST_SPELL, MEMORY = 10, 30


class ImportanceSampler(EStep):
    """Each cycle's noises, as draws around every propagated member that are weighted by the row's likelihood.

    It works on any ensemble or particle filter. On `EnsembleKalmanFilter` and `VariationalMappingFilter` it is the
    paper's IS-EnKF and IS-VMPF. The effective sample size of the weights is `statistic.cycle.effective_size`.

    Args:
        draws: of the model noise for each member. By default the paper's 20, or 100 from 40 variables on.
        integrate_noise: replace the draws by their exact distribution, which needs a linear observation operator
            and a Gaussian R. Only the members are then weighted, and a collapse of the weights does far less harm.
    """

    is_averaged, is_sampled = False, True
    _stored = ("seen", "log_size", "has_warned")

    def __init__(self, filter: Filter, draws: int | None = None, *, integrate_noise: bool = False) -> None:
        super().__init__(filter)
        if not isinstance(filter, EnsembleFilter):
            raise ValueError(
                f"importance sampling needs members, which a {type(filter).__name__} does not have. "
                "Use the enkf filter or the lagged E-step"
            )
        if draws is not None and as_count(draws, "draws") and integrate_noise:
            raise ValueError("draws would be ignored with integrate_noise, which draws nothing")
        model, self.integrate_noise = filter.model, integrate_noise
        self.draws = 1 if integrate_noise else int(draws or (20 if model.size < 40 else 100))
        self.observation_noise = getattr(filter, "observation_noise", None)
        if integrate_noise and not (self.observation_noise is None and model._observes_linearly):
            raise ValueError("integrating the noise out needs a linear observation operator and a Gaussian R")
        if not integrate_noise and self.observation_noise is None:
            require_definite(
                model.R, "R", "importance sampling", "Integrate the noise out, or give R positive variances"
            )
        size = max(model.size, model.R.size)
        require_memory(
            6 * size * (size + filter.members * self.draws) * model.batch_shape.numel(),
            f"Importance sampling on {size:,} variables",
            "Use fewer members or draws, or the lagged E-step.",
        )

    def reset(self) -> None:
        self.seen, self.has_warned = 0, False
        self.log_size: Tensor | float = 0.0  # the running mean of the logarithm of the effective sample size

    @torch.no_grad()
    @without_autocast
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        cycle = cycle.detach()
        Q, R = self._integrated(cycle) if self.integrate_noise else self._sampled(cycle)
        size = effective_size(Q.weights)
        require_finite(size, cycle, "an importance weight is not finite. Check the observation operator, and R")
        self._watch(size, cycle, Q.weights.shape[-1])
        return [Statistic(cycle=replace(cycle, effective_size=size), Q=Q, R=R)]

    def _sampled(self, cycle: Cycle) -> tuple[Samples, Samples]:
        model, forecast = self.filter.model, cycle.forecast
        centres = forecast.propagated.repeat_interleave(self.draws, -2)
        noise = model_noise(model, forecast).sample(centres.shape[:-1], forecast.generator("importance"))
        predicted = model.observe(centres + over_cycle(model, forecast, noise), **forecast.inputs)
        R = model.R_of_row(cycle.forecast.mean, cycle.forecast.inputs)
        likelihood = ObservationDensity(R, self.observation_noise, cycle.observation, cycle.observed, cycle.index)
        weights = self._weights(cycle, likelihood(predicted).masked_fill(likelihood.singular[..., None], torch.nan))
        Q = Samples(covariance=model.Q, draws=noise, weights=weights)
        if self.observation_noise is None:
            return Q, observation_samples(model, cycle, predicted, weights)
        return Q, _NotGaussian(covariance=model.R, draws=likelihood.residuals(predicted), weights=weights)

    def _integrated(self, cycle: Cycle) -> tuple[Samples, Samples]:
        model, forecast = self.filter.model, cycle.forecast
        mixture = Mixture.of(model, forecast, cycle.observation, cycle.observed)
        weights = self._weights(cycle, mixture.log_likelihood)
        Q, R = model_noise(model, forecast).matrix, model.R.given(forecast.mean, **forecast.inputs).matrix
        # The covariance of the whitened innovation with each of the noises.
        sd = model._row_sd(forecast.inputs)
        with_Q = mixture.half @ mixture.H @ over_cycle(model, forecast, Q).mT
        with_R = mixture.half @ (R if sd is None else sd.unsqueeze(-1) * R)
        return (
            Samples(covariance=model.Q, draws=mixture.white @ with_Q, weights=weights, spread=Q - with_Q.mT @ with_Q),
            Samples(covariance=model.R, draws=mixture.white @ with_R, weights=weights, spread=R - with_R.mT @ with_R),
        )

    def _weights(self, cycle: Cycle, log_likelihood: Tensor) -> Tensor:
        earlier = cycle.forecast.previous.log_weights
        return (log_likelihood + (0 if earlier is None else earlier.repeat_interleave(self.draws, -1))).softmax(-1)

    def _watch(self, size: Tensor, cycle: Cycle, count: int) -> None:
        self.seen += 1
        # A row with nothing in it has even weights, which say nothing of the others.
        step = cycle.observed.any(-1).to(size) / min(self.seen, MEMORY)
        self.log_size = self.log_size + step * (size.log() - self.log_size)
        if self.has_warned or self.seen < SHORTEST_SPELL or not is_readable(size):
            return
        if (typical := float(self.log_size.min().exp())) < max(2, self.filter.model.size / 8):
            self.has_warned = True
            remedy = "more members" if self.integrate_noise else "more draws, the importance-integrated E-step"
            warnings.warn(
                f"The importance weights had collapsed by cycle {cycle.index}: their effective sample size was "
                f"typically {typical:.1f} of {count:,}, which biases the estimates. Use {remedy}, or the default "
                "filter and E-step.",
                FilterWarning,
                stacklevel=3,
            )


@dataclass(frozen=True, kw_only=True)
class _NotGaussian(Samples):
    """Residuals of observations whose noise R does not describe."""

    def second_moment(self) -> Tensor:
        raise ValueError("R cannot be estimated, since the filter's observation_noise replaces it. Estimate Q alone")
