"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993)."""

import warnings

import torch
from torch import Tensor

from torch_oem._linalg import apply, is_readable, precise
from torch_oem._status import FilterWarning
from torch_oem.data.state import Cycle, Forecast
from torch_oem.filters.particles import ParticleFilter
from torch_oem.filters.sampling import with_sampled_noise

# With an effective sample size below this, one particle has most of the weight.
COLLAPSED = 1.5


class BootstrapFilter(ParticleFilter):
    """Particles that follow the model, weighted by the likelihood of each row and resampled in the next forecast.

    It is exact as the particles become many, but the number needed grows exponentially with the values in a row.
    `observation_noise` replaces the Gaussian R: it is a function from the predicted observations, of shape
    (..., m, p), to a torch or Pyro distribution of each value, such as `lambda z: Poisson(z.exp())`.
    """

    def _forecast(self, forecast: Forecast) -> Forecast:
        centres, log_weights = forecast.propagated, forecast.previous.log_weights
        # The dynamics have no noise, so resampling after them is the same, and every analysis keeps its weights.
        if log_weights is not None:
            parents = resample(log_weights.detach().exp(), forecast.generator("resampling"))
            centres = centres.take_along_dim(parents.unsqueeze(-1), -2)
        return with_sampled_noise(self.model, forecast, centres)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        members, likelihood = forecast.members, self._likelihood(forecast, y, observed)
        assert members is not None
        predicted = self.model.observe(members, **forecast.inputs)
        terms = likelihood(predicted)
        log_weights = terms.log_softmax(-1)
        analysis = forecast.then(mean=apply(members.mT, log_weights.exp()), members=members, log_weights=log_weights)
        return self._cycle(forecast, likelihood, predicted, terms, analysis)

    def analyse(self, forecast: Forecast, y: object) -> Cycle:
        cycle = super().analyse(forecast, y)
        sizes = cycle.effective_size
        assert sizes is not None
        before = forecast.memory.get("collapses", torch.zeros_like(sizes))
        counts = before + (sizes < COLLAPSED)
        # Only the 1st, 10th, 100th, ... collapse is announced.
        if is_readable(sizes) and counts.max() > before.max() and str(int(counts.max())).rstrip("0") == "1":
            warnings.warn(
                f"The particle weights collapsed at cycle {cycle.index}: the effective sample size is "
                f"{sizes.min():.1f} of {self.members}. Use more particles, a narrower prior, or the vmpf filter.",
                FilterWarning,
                stacklevel=2,
            )
        return cycle._with_analysis(memory={**cycle.analysis.memory, "collapses": counts})


def resample(weights: Tensor, generator: torch.Generator) -> Tensor:
    """Return the parents of m new particles, by systematic resampling from weights of shape (..., m)."""
    m, totals = weights.shape[-1], precise(weights).cumsum(-1)
    offset = torch.rand(*weights.shape[:-1], 1, generator=generator, dtype=torch.float64, device=generator.device)
    points = (torch.arange(m, device=weights.device) + offset.to(totals)) / m
    return torch.searchsorted(totals, points * totals[..., -1:], right=True).clamp(max=m - 1)
