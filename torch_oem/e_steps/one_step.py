"""The one-step smoother of Cocucci et al. (2021)."""

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._linalg import regress
from torch_oem.data.state import Cycle
from torch_oem.e_steps.base import EStep
from torch_oem.e_steps.pure import ByCalls, PureEStep
from torch_oem.e_steps.samples import observation_samples, require_finite
from torch_oem.evidence import Samples, Statistic
from torch_oem.filters import Filter
from torch_oem.filters.enkf import EnsembleKalmanFilter
from torch_oem.model import StateSpaceModel


class OneStepSmoother(EStep):
    """Each cycle's noises, from one backward step of the ensemble RTS smoother and a second run of the model.

    On an `EnsembleKalmanFilter` this is the paper's OSS-EnKF. It sees little more than Q + R, so when both are
    estimated their split depends on the first guess.
    """

    is_averaged, is_sampled = False, True

    def __init__(self, filter: Filter) -> None:
        super().__init__(filter)
        if not isinstance(filter, EnsembleKalmanFilter):
            raise ValueError(
                "the one-step smoother needs members that stay paired from forecast to analysis, as those of the enkf "
                f"filter do and those of a {type(filter).__name__} do not"
            )

    def _pure(self, keeps_cycles: bool) -> PureEStep:
        return ByCalls(self, has_fixed_shapes=type(self) is OneStepSmoother)

    @torch.no_grad()
    @without_autocast
    def __call__(self, cycle: Cycle) -> list[Statistic]:
        cycle = cycle.detach()
        assert cycle.analysis.members is not None
        return [step_back(self.filter.model, cycle, cycle.analysis.members)[1]]


def step_back(model: StateSpaceModel, cycle: Cycle, smoothed: Tensor) -> tuple[Tensor, Statistic]:
    """From the smoothed members at a cycle's end, return those at its start, and the noises between the two."""
    forecast = cycle.forecast
    before, members = forecast.previous.members, forecast.members
    assert before is not None and members is not None
    earlier = before + (smoothed - members) @ regress(before, members).mT
    noise = smoothed - model.propagate(earlier, forecast.dt, **forecast.inputs)
    require_finite(noise, cycle, "the model blew up from the smoothed members. Try more members, or a narrower prior")
    weights = torch.full_like(noise[..., 0], 1 / noise.shape[-2])
    return earlier, Statistic(
        cycle=cycle,
        Q=Samples(covariance=model.Q, draws=noise / model.noise_scale(forecast.dt).unsqueeze(-2), weights=weights),
        R=observation_samples(model, cycle, model.observe(smoothed, **forecast.inputs), weights),
    )
