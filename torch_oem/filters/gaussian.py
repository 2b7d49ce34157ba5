"""The dense Gaussian analysis that the Kalman and ensemble filters share."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_oem._checks import require_memory
from torch_oem._linalg import apply, diagonal, identity, log_density, observed_factor, outer, symmetric
from torch_oem._status import Status
from torch_oem.data.state import Cycle, Forecast, Linearization
from torch_oem.model import StateSpaceModel


def require_dense_memory(model: StateSpaceModel) -> None:
    size = max(model.size, model.R.size)
    require_memory(
        100 * size**2 * model.batch_shape.numel(),
        f"A dense filter on {size:,} variables",
        "Use the local filter, with a diagonal, scalar, stationary, banded or kernel structure.",
    )


def with_model_noise(
    model: StateSpaceModel, forecast: Forecast, spread: Tensor, tangent: Tensor, least: Tensor | None = None
) -> Forecast:
    """Complete a forecast with P = C + Q, so that Q enters the gain exactly rather than through draws.

    The noise's variances are raised to `least`, of shape (..., n), where they are below it.
    """
    Q = model.Q.given(forecast.previous.mean, **forecast.inputs).matrix
    noise = Q if forecast.dt is None else Q * outer(model.noise_scale(forecast.dt))
    if least is not None:
        noise = noise.expand_as(spread).diagonal_scatter(diagonal(noise).maximum(least), dim1=-2, dim2=-1)
    return replace(forecast, covariance=spread + noise, tangent=tangent, Q=Q)


def linear_observation(model: StateSpaceModel, forecast: Forecast) -> tuple[Tensor, Tensor]:
    """Return H and the predicted observation, for a linear observation operator."""
    if type(model.observation) is nn.Identity:
        return identity(model.size, forecast.mean).expand(*forecast.mean.shape, -1), forecast.mean
    H, offset = model._coefficients(lambda x: model.observe(x, **forecast.inputs), forecast.mean.shape[:-1])
    return H, apply(H, forecast.mean) + offset


def gaussian_cycle(
    model: StateSpaceModel,
    forecast: Forecast,
    y: Tensor,
    observed: Tensor,
    H: Tensor,
    predicted: Tensor,
    unexplained: Tensor | None = None,
) -> Cycle:
    """Return the Kalman analysis of a forecast. `unexplained` is the observations' covariance that H leaves out."""
    P, F, Q = forecast.covariance, forecast.tangent, forecast.Q
    R = model.R.given(forecast.mean, **forecast.inputs).matrix
    assert P is not None and F is not None and Q is not None
    innovation = d = (y - predicted).masked_fill(~observed, 0)
    if (sd := model._row_sd(forecast.inputs)) is not None:
        d, H, unexplained = d / sd, H / sd.unsqueeze(-1), None if unexplained is None else unexplained / outer(sd)
    noise = R if unexplained is None else R + unexplained
    S = H @ P @ H.mT + noise
    factor, singular = observed_factor(S, observed)
    half = torch.linalg.solve_triangular(factor, observed.to(S).diag_embed(), upper=False)
    white_H = half @ H
    gain = (white_H @ P).mT @ half
    retained = identity(model.size, P) - gain @ H
    # Joseph's form is a sum of two covariances. P - G H P would cancel to nothing under a huge prior.
    covariance = symmetric(retained @ P @ retained.mT + gain @ noise @ gain.mT)
    precision = half.mT @ half
    variance, log_likelihood = diagonal(S), log_density(d.unsqueeze(-2), factor, observed).squeeze(-1)
    if sd is not None:
        variance, log_likelihood = variance * sd.square(), log_likelihood - (sd.log() * observed).sum(-1)
    return Cycle(
        forecast=forecast,
        analysis=forecast.then(mean=forecast.mean + apply(gain, d), covariance=covariance),
        observation=y,
        observed=observed,
        innovation=innovation,
        innovation_variance=variance,
        log_likelihood=log_likelihood,
        status=singular * int(Status.SINGULAR_INNOVATION),
        linearization=Linearization(
            weighted_innovation=apply(precision, d),
            precision=precision,
            gain=gain,
            operator=H,
            retained=retained,
            information=white_H.mT @ white_H,
            tangent=F,
            Q=Q.expand_as(P),
            R=R.expand_as(S),
            noise_scale=model.noise_scale(forecast.dt).expand_as(forecast.mean),
        ),
    )
