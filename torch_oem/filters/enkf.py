"""The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen, 1998)."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._linalg import regress, sample_covariance
from torch_oem.data.state import Cycle, Forecast, Linearization, State
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.gaussian import gaussian_cycle, linear_observation, require_dense_memory, with_model_noise
from torch_oem.filters.sampling import with_sampled_noise
from torch_oem.model import StateSpaceModel


class EnsembleKalmanFilter(EnsembleFilter):
    """The stochastic filter of Cocucci et al. (2021), without inflation or localisation.

    Every member draws its own model noise and observation noise, and the gain comes from the members' sample
    covariance. An estimate of Q absorbs that sampling error, which `SquareRootFilter` avoids.
    """

    linearizes = True

    def __init__(self, model: StateSpaceModel, members: int = 50, *, outliers: float | None = None) -> None:
        super().__init__(model, members, outliers=outliers)
        require_dense_memory(model)

    def _draws(self, state: State) -> dict[str, Tensor]:
        sizes = {"model noise": self.model.size, "observation noise": self.model.R.size}
        return {purpose: state._white_noise(purpose, self.members, size) for purpose, size in sizes.items()}

    def _forecast(self, forecast: Forecast) -> Forecast:
        centres, before = forecast.propagated, forecast.previous.members
        assert before is not None
        forecast = with_model_noise(self.model, forecast, sample_covariance(centres), regress(centres, before))
        return with_sampled_noise(self.model, forecast, centres)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        model, members, unexplained = self.model, forecast.members, None
        assert members is not None
        images = model.observe(members, **forecast.inputs)
        if model._observes_linearly:
            H, predicted = linear_observation(model, forecast)
        else:
            H, predicted = regress(images, members), images.mean(-2)
            unexplained = sample_covariance(images - members @ H.mT)
        sampled = replace(forecast, covariance=sample_covariance(members))
        # The members move with the sampled covariance. The lagged E-step gets the one with Q in it exactly, or it
        # would take the error of the draws for model noise, and read Q about 60% high with 50 members.
        cycle, exact = (gaussian_cycle(model, f, y, observed, H, predicted, unexplained) for f in (sampled, forecast))
        assert isinstance(cycle.linearization, Linearization)
        R = model.R_of_row(forecast.mean, forecast.inputs)
        perturbed = images + R.colour(forecast._white_noise("observation noise", *images.shape[-2:]))
        innovations = torch.where(observed.unsqueeze(-2), y.unsqueeze(-2) - perturbed, 0)
        if (sd := model._row_sd(forecast.inputs)) is not None:
            innovations = innovations / sd.unsqueeze(-2)
        members = members + innovations @ cycle.linearization.gain.mT
        cycle = replace(cycle, forecast=forecast, linearization=exact.linearization)
        return cycle._with_analysis(mean=members.mean(-2), members=members, covariance=None)
