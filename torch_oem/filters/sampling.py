"""Model noise as the filters that sample it need it."""

from dataclasses import replace

from torch import Tensor

from torch_oem.covariances import Covariance
from torch_oem.data.state import Forecast
from torch_oem.model import StateSpaceModel


def model_noise(model: StateSpaceModel, forecast: Forecast) -> Covariance:
    """Return the Q of this forecast's cycle, per usual step."""
    return model.Q.given(forecast.previous.mean, **forecast.inputs)


def over_cycle(model: StateSpaceModel, forecast: Forecast, noise: Tensor) -> Tensor:
    """Turn rows of noise per usual step, of shape (..., k, n), into noise over the forecast's cycle."""
    return noise if forecast.dt is None else noise * model.noise_scale(forecast.dt).unsqueeze(-2)


def with_sampled_noise(model: StateSpaceModel, forecast: Forecast, centres: Tensor) -> Forecast:
    """Complete a forecast with members that are the centres, each with its own draw of the model noise."""
    noise = model_noise(model, forecast).colour(forecast._white_noise("model noise", *centres.shape[-2:]))
    members = centres + over_cycle(model, forecast, noise)
    return replace(forecast, mean=members.mean(-2), members=members)
