"""The default ensemble filter. Mathematics: "The filter" and "Iterating the analysis"."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._limits import as_count
from torch_oem._linalg import apply, centred, cholesky, diagonal, is_readable, regress, sample_covariance, slope
from torch_oem.data.state import Cycle, Forecast, Linearization, State, Tried
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.gaussian import (
    gaussian_cycle,
    linear_observation,
    regressed_observation,
    require_dense_memory,
    with_model_noise,
)
from torch_oem.filters.iteration import after_trial, is_trial, select_runs
from torch_oem.model import StateSpaceModel

# The least noise, as a share of the forecast variance, is this times the share of directions that no member spans. With
# 2%, one run in twelve of a perfect Lorenz-96 model, with 20 members for 40 variables, loses the state.
UNSPANNED_INFLATION = 0.03


class SquareRootFilter(EnsembleFilter):
    """A deterministic square-root ensemble Kalman filter, and the default for nonlinear models.

    Q enters the gain exactly, and the analysis members have exactly the analysis covariance. So no sampling error is
    mistaken for model error, and no inflation needs tuning. With no more members than variables, the covariance is
    matched within the span of the forecast members. The members are placed on a random orthonormal frame, which is
    drawn once from the seed, so no member can come to hold most of the variance. Its E-step is `LaggedSmoother`.

    Where a cycle is too nonlinear for one linearization, the filter iterates. It linearizes the dynamics and the
    observation operator again, around the states that the row suggests, and repeats the analysis. The `Cycle` is then
    that of the last round, except for the innovation and its variance, which are those of the first forecast.

    Mathematics: "The filter" and "Iterating the analysis".

    Args:
        model: the `StateSpaceModel`.
        members: the number of members, at least 2. With more than n, they represent the whole covariance.
        outliers: as in `Filter`.
        forecasts: the number of forecasts in each cycle; 1 never iterates. By default each run takes 1 or 4,
            depending on how far occasional trials of a second forecast move the analysis. Under `torch.compile` or
            `torch.func` the trials cannot be read, so the default is then 1.
    """

    linearizes = True

    def __init__(
        self, model: StateSpaceModel, members: int = 50, *, outliers: float | None = None, forecasts: int | None = None
    ) -> None:
        super().__init__(model, members, outliers=outliers)
        require_dense_memory(model)
        self._most_forecasts = _tuning.ITERATED_FORECASTS if forecasts is None else as_count(forecasts, "forecasts")
        # A run iterates while the mean of its trials is above this.
        self._threshold = _tuning.ITERATION_THRESHOLD if forecasts is None else -math.inf

    def choices(self, state: State) -> dict[str, float]:
        """Return the number of forecasts that each cycle currently takes.

        Args:
            state: the latest analysis.

        Returns:
            `{"forecasts_per_cycle": ...}`, as a mean over the runs.
        """
        share = self._should_iterate(_trials(state)).float().mean().item()
        return {"forecasts_per_cycle": 1 + (self._most_forecasts - 1) * share}

    def _start(self, prior: State) -> State:
        m, n, runs = self.members, self.model.size, prior.mean.shape[:-1]
        generator = prior.generator("frame")
        draws = torch.randn(2, m, n, generator=generator, dtype=torch.float64, device=generator.device)
        frame = math.sqrt(m - 1) * torch.linalg.qr(centred(draws[0, :, : m - 1])).Q
        state = prior.then(
            mean=prior.mean,
            covariance=self.model.prior_cov.matrix.expand(*prior.mean.shape, -1),
            memory={"frame": frame.to(prior.mean).expand(*runs, -1, -1), "trials": _trials(prior)},
        )
        return replace(state, members=place_members(state, draws[1].to(prior.mean)))

    def _forecast(self, forecast: Forecast) -> Forecast:
        members, before = forecast.propagated, forecast.previous.members
        assert before is not None
        # Changing the frame's sign at every cycle cancels its skewness, which would otherwise bias every forecast.
        forecast = replace(forecast, members=members, memory={**forecast.memory, "frame": -forecast.memory["frame"]})
        anomalies, before = members - forecast.mean.unsqueeze(-2), centred(before)
        C, F = anomalies.mT @ anomalies / (self.members - 1), slope(anomalies, before)
        least = self._unspanned_noise(forecast.previous, C)
        if least is None:
            least = least_noise(anomalies, before, F, diagonal(C))
        return with_model_noise(self.model, forecast, C, F, least)

    def _unspanned_noise(self, before: State, C: Tensor) -> Tensor | None:
        """Return the floor (..., n) of the noise of an ensemble that does not span the state, or None if it does."""
        unspanned = 1 - (self.members - 1) / self.model.size
        if unspanned <= 0:
            return None
        least = UNSPANNED_INFLATION * unspanned * diagonal(C)
        if before.covariance is None or before.members is None:
            return least
        # The members hold only a part of the covariance, and least of a wide prior's. The rest must not be forgotten.
        return least + (diagonal(before.covariance) - before.members.var(-2)).clamp(min=0)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor, around: Tensor | None = None) -> Cycle:
        """Return one round. A nonlinear operator is regressed on the members `around`, by default the forecast's."""
        if self.model._observes_linearly:
            cycle = gaussian_cycle(self.model, forecast, y, observed, *linear_observation(self.model, forecast))
        else:
            members = place_members(forecast, forecast.propagated) if around is None else around
            images = self.model.observe(members, **forecast.inputs)
            H, unexplained = regressed_observation(images, members)
            predicted = images.mean(-2) + apply(H, forecast.mean - members.mean(-2))
            cycle = gaussian_cycle(self.model, forecast, y, observed, H, predicted, unexplained)
        return cycle._with_analysis(members=place_members(cycle.analysis, forecast.propagated))

    def _tried(self, state: State) -> Tried:
        if self._most_forecasts == 1:
            return "none"
        if state._tried:
            return state._tried
        if self._threshold < 0:  # the number of forecasts is fixed, so every run is above the threshold
            return "some"
        if not is_readable(state.mean):  # every cycle would have to take all the rounds, needed or not
            return "none"
        if is_trial(state.index + 1):
            return "all"
        return "some" if self._should_iterate(_trials(state)).any() else "none"

    def _should_iterate(self, trials: Tensor) -> Tensor:
        return trials[..., 0] > self._threshold

    def _iterated(self, first: Cycle) -> Cycle:
        cycle, trials, inflation = first, _trials(first.forecast), torch.zeros_like(first.log_likelihood)
        can_read = is_readable(trials)
        if can_read and not _is_finite(first).all():
            return first
        iterates = first.observed.any(-1)
        if first.forecast._tried != "all":
            iterates = iterates & self._should_iterate(trials)
        for forecasts in range(2, self._most_forecasts + 1):
            if not _may_have_any(iterates):
                break
            is_trial_round = forecasts == 2
            if not is_trial_round:  # in a trial, inflation would make a Q that is too small look like nonlinearity
                inflation = (inflation + self._extra_inflation(cycle)).clamp(max=1)
            again = self._next_round(first, cycle, inflation)
            # A run that leaves the model's domain keeps its last finite round. A graph fails, and is run again eagerly.
            if can_read:
                iterates = iterates & _is_finite(again)
            if is_trial_round:
                trials = torch.where(iterates.unsqueeze(-1), after_trial(trials, first, again), trials)
                iterates = iterates & self._should_iterate(trials)
            if _may_have_any(iterates):
                cycle = select_runs(iterates, again, cycle) if _may_have_any(~iterates) else again
        # Only the first forecast was made without the row, so only its innovation measures the skill of a forecast.
        cycle = replace(
            cycle,
            innovation=first.innovation,
            innovation_variance=first.innovation_variance,
            discounted=first.discounted,
        )
        return cycle._with_analysis(memory=first.analysis.memory | {"trials": trials})

    def _extra_inflation(self, cycle: Cycle) -> Tensor:
        """Return the inflation (...) to add after an implausibly large innovation, so that a diverged run recovers."""
        assert isinstance(cycle.linearization, Linearization)
        terms = cycle.linearization.weighted_innovation * cycle.innovation
        sd = self.model._row_sd(cycle.forecast.inputs)
        square = (terms if sd is None else terms / sd).sum(-1)  # dᵀ S⁻¹ d
        values = cycle.observed.sum(-1).clamp(min=1).to(square)
        return _tuning.SURPRISE_INFLATION * _tuning.surprise(square, values).clamp(min=0)

    def _next_round(self, first: Cycle, latest: Cycle, inflation: Tensor) -> Cycle:
        """Regress the dynamics around the previous state as the latest round smooths it, and analyse the row again."""
        forecast, steps = first.forecast, latest.linearization
        before, start = forecast.previous, forecast.previous.members
        assert isinstance(steps, Linearization) and start is not None
        A = sample_covariance(start)
        FA = steps.tangent @ A
        smoothed = before.then(
            mean=before.mean + apply(FA.mT, apply(steps.operator.mT, steps.weighted_innovation)),
            covariance=A - _tuning.MOST_NARROWING * FA.mT @ steps.information @ FA,
        )
        members = place_members(smoothed, start)
        moved = self._propagated(members, before, forecast.dt, forecast.inputs)
        F = regress(moved, members)
        # A regression on n variables fits n / (m - 1) of its own error as slope. Left out, that would inflate Q.
        fitted_error = _regression_error(moved, members, F) * self.model.size / (self.members - 1)
        # Forecast the previous analysis members along that slope. This uses the row only once, and keeps the residuals.
        moved = moved + (start - members) @ F.mT
        C = sample_covariance(moved)
        C = C + (fitted_error + inflation.unsqueeze(-1) * diagonal(C)).diag_embed()
        P = with_model_noise(self.model, forecast, C, F, self._unspanned_noise(before, C)).covariance
        forecast = replace(forecast, mean=moved.mean(-2), covariance=P, members=moved, propagated=moved, tangent=F)
        y = first.observation
        if self.model._column_ranges is not None:
            forecast, y = self._unwrap_angles(forecast, y)
        return self._analyse(forecast, y * first.observed, first.observed, latest.analysis.members)


def least_noise(moved: Tensor, members: Tensor, F: Tensor, variances: Tensor) -> Tensor:
    """Return the floor (..., n) of a plain cycle's noise, from the regression F and the variances of `moved`."""
    # The regression's error persists for several cycles. If Q is too small to cover it, the filter diverges.
    needed = _tuning.REGRESSION_ERROR_MULTIPLE * _regression_error(moved, members, F)
    return needed.minimum(_tuning.MOST_INFLATION * variances)


def _regression_error(moved: Tensor, members: Tensor, F: Tensor) -> Tensor:
    """Return the residual variance (..., n) of the regression F of `moved` on `members`. It is 0 if m ≤ n + 1."""
    m, n = members.shape[-2:]
    return (moved - members @ F.mT).var(-2, correction=n + 1) if m > n + 1 else torch.zeros_like(F[..., 0])


def _trials(state: State) -> Tensor:
    """Return the running mean of each run's trials and their count, of shape (..., 2)."""
    return state.memory["trials"] if "trials" in state.memory else state.mean.new_zeros(*state.mean.shape[:-1], 2)


def _is_finite(cycle: Cycle) -> Tensor:
    return (cycle.analysis.mean + cycle.analysis.variance).isfinite().all(-1)


def _may_have_any(runs: Tensor) -> bool:
    """Return whether any run is in the mask. If the mask cannot be read, as in a graph, assume so."""
    return not is_readable(runs) or bool(runs.any())


def place_members(state: State, spanning: Tensor | None = None) -> Tensor:
    """Return members (..., m, n) with exactly the state's mean and covariance, on the state's frame.

    With m ≤ n, the covariance is first projected on the span of the anomalies of the members `spanning`.
    """
    frame, covariance = state.memory["frame"], state.covariance
    assert covariance is not None
    if frame.shape[-1] == covariance.shape[-1]:
        return state.mean.unsqueeze(-2) + frame @ cholesky(covariance).mT
    assert spanning is not None
    span = torch.linalg.qr(centred(spanning)[..., :-1, :].mT).Q
    return state.mean.unsqueeze(-2) + frame @ (span @ cholesky(span.mT @ covariance @ span)).mT
