"""The Kalman filter and its smoother."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._linalg import apply, cancels, diagonal, identity, inverse, on_host, outer, symmetric
from torch_oem._status import FilterError
from torch_oem.data.state import Cycle, Forecast, Linearization, State
from torch_oem.filters.base import Filter
from torch_oem.filters.gaussian import gaussian_cycle, linear_observation, require_dense_memory, with_model_noise
from torch_oem.model import StateSpaceModel

MOST_DOUBLINGS = 36


class KalmanFilter(Filter):
    """The exact filter of a linear model."""

    linearizes = is_exact = True

    def __init__(self, model: StateSpaceModel, *, outliers: float | None = None) -> None:
        super().__init__(model, outliers=outliers)
        if not model.is_linear:
            raise ValueError(
                "the Kalman filter needs linear dynamics and a linear observation operator. Use the square-root "
                "filter, or, if your own function or module is linear, give it the attribute `linear = True`"
            )
        require_dense_memory(model)

    @without_autocast
    def smooth(self, cycles: Sequence[Cycle]) -> list[State]:
        """Return the state at each of these consecutive cycles, given the observations of all of them."""
        states, r, N = [cycle.analysis for cycle in cycles[-1:]], None, None
        for cycle in reversed(cycles[1:]):
            forecast, before, after, steps = cycle.forecast, cycle.forecast.previous, states[-1], cycle.linearization
            assert isinstance(steps, Linearization) and before.covariance is not None
            assert forecast.covariance is not None and after.covariance is not None
            F, P, noise = steps.tangent, before.covariance, steps.Q * outer(steps.noise_scale)
            own_r, own_N, T = apply(steps.operator.mT, steps.weighted_innovation), steps.information, steps.retained
            r, N = (own_r, own_N) if r is None or N is None else (own_r + apply(T.mT, r), own_N + T.mT @ N @ T)
            r, N = apply(F.mT, r), F.mT @ N @ F
            shift, covariance = apply(P, r), P - P @ N @ P
            # The step of Rauch, Tung and Striebel cannot cancel under a huge prior, but fails where P is near singular.
            gain = P @ F.mT @ inverse(forecast.covariance)
            retained = identity(self.model.size, P) - gain @ F
            summed = retained @ P @ retained.mT + gain @ (noise + after.covariance) @ gain.mT
            is_lost = cancels(P, N, diagonal(covariance) + diagonal(noise), P.dtype).unsqueeze(-1)
            shift = torch.where(is_lost, apply(gain, after.mean - forecast.mean), shift)
            covariance = symmetric(torch.where(is_lost.unsqueeze(-1), summed, covariance))
            states.append(before.then(mean=before.mean + shift, covariance=covariance))
        return states[::-1]

    def _start(self, prior: State) -> State:
        mean, covariance = first_moments(self.model)
        return prior.then(mean=mean.expand_as(prior.mean).clone(), covariance=covariance.expand(*prior.mean.shape, -1))

    def _forecast(self, forecast: Forecast) -> Forecast:
        F, _ = self.model._coefficients(
            lambda x: self.model.propagate(x, forecast.dt, **forecast.inputs), forecast.mean.shape[:-1]
        )
        assert forecast.previous.covariance is not None
        return with_model_noise(self.model, forecast, F @ forecast.previous.covariance @ F.mT, F)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        return gaussian_cycle(self.model, forecast, y, observed, *linear_observation(self.model, forecast))


def first_moments(model: StateSpaceModel) -> tuple[Tensor, Tensor]:
    """Return the mean and covariance one step before the first row.

    Unless a prior was given, the variables that the dynamics mark as `stationary` have their stationary distribution.
    """
    if (A := stationary_dynamics(model)) is None:
        return model.prior_mean, model.prior_cov.matrix
    marked = model.dynamics.stationary  # type: ignore[attr-defined]
    offset = model.propagate(A.new_zeros(1, model.size))[..., 0, :]
    covariance = summed_over_steps(A, model.Q.matrix * outer(marked)) + model.prior_cov.matrix * outer(~marked)
    mean = torch.linalg.solve(identity(model.size, A) - A, (offset * marked).unsqueeze(-1)).squeeze(-1)
    return torch.where(marked, mean, model.prior_mean), covariance


def stationary_dynamics(model: StateSpaceModel) -> Tensor | None:
    """Return the transition among the variables that start from their stationary distribution, if there are any."""
    marked = getattr(model.dynamics, "stationary", None)
    if marked is None or not model._starts_stationary or (on_host(marked) and not marked.any()):
        return None
    return model._coefficients(model.propagate, ())[0] * outer(marked)


def summed_over_steps(A: Tensor, C: Tensor) -> Tensor:
    """Return Σ Aᵏ C Aᵏᵀ over all k, by doubling the number of terms."""
    for _ in range(MOST_DOUBLINGS):
        A, C = A @ A, C + A @ C @ A.mT
        if on_host(A) and A.abs().max() < 1e-20:
            return symmetric(C)
    if on_host(A):
        raise FilterError("the variables that are marked as stationary are not: their dynamics do not decay", 1)
    return symmetric(C)
