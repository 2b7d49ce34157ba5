"""The default ensemble filter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._linalg import centred, cholesky, regress, sample_covariance
from torch_oem.data.state import Cycle, Forecast, State
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.gaussian import gaussian_cycle, linear_observation, require_dense_memory, with_model_noise
from torch_oem.model import StateSpaceModel


class SquareRootFilter(EnsembleFilter):
    """An ensemble filter that does not sample what it knows.

    Q enters the gain exactly, and the analysis members have exactly the analysis covariance; with no more members
    than variables, they have it within the span of the forecast members. They are laid out on one random orthonormal
    frame, drawn from the seed, so no member can come to hold most of the variance and no cycle draws anything.
    """

    linearizes = True

    def __init__(self, model: StateSpaceModel, members: int = 50, *, outliers: float | None = None) -> None:
        super().__init__(model, members, outliers=outliers)
        require_dense_memory(model)

    def _start(self, prior: State) -> State:
        m, n = self.members, self.model.size
        generator = prior.generator("frame")
        draws = torch.randn(2, m, n, generator=generator, dtype=torch.float64, device=generator.device)
        frame = math.sqrt(m - 1) * torch.linalg.qr(centred(draws[0, :, : m - 1])).Q
        state = prior.then(
            mean=prior.mean,
            covariance=self.model.prior_cov.matrix.expand(*prior.mean.shape, -1),
            memory={"frame": frame.to(prior.mean).expand(*prior.mean.shape[:-1], -1, -1)},
        )
        return replace(state, members=lay_out(state, draws[1].to(prior.mean)))

    def _forecast(self, forecast: Forecast) -> Forecast:
        members, before = forecast.propagated, forecast.previous.members
        assert before is not None
        # Mirroring the frame at every cycle cancels its skewness, which would otherwise be the same for ever.
        forecast = replace(forecast, members=members, memory={**forecast.memory, "frame": -forecast.memory["frame"]})
        return with_model_noise(self.model, forecast, sample_covariance(members), regress(members, before))

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        if self.model._observes_linearly:
            cycle = gaussian_cycle(self.model, forecast, y, observed, *linear_observation(self.model, forecast))
        else:
            members = lay_out(forecast, forecast.propagated)
            images = self.model.observe(members, **forecast.inputs)
            H = regress(images, members)
            unexplained = sample_covariance(images - members @ H.mT)
            cycle = gaussian_cycle(self.model, forecast, y, observed, H, images.mean(-2), unexplained)
        return cycle._with_analysis(members=lay_out(cycle.analysis, forecast.propagated))


def lay_out(state: State, spanning: Tensor | None = None) -> Tensor:
    """Return members with the state's mean and covariance; if too few for that, within the span of `spanning`."""
    frame, covariance = state.memory["frame"], state.covariance
    assert covariance is not None
    if frame.shape[-1] == covariance.shape[-1]:
        return state.mean.unsqueeze(-2) + frame @ cholesky(covariance).mT
    assert spanning is not None
    span = torch.linalg.qr(centred(spanning)[..., :-1, :].mT).Q
    return state.mean.unsqueeze(-2) + frame @ (span @ cholesky(span.mT @ covariance @ span)).mT
