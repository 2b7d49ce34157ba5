"""The default ensemble filter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._limits import as_count
from torch_oem._linalg import apply, centred, cholesky, diagonal, is_readable, regress, sample_covariance, slope
from torch_oem.data.state import Cycle, Forecast, Linearization, State, Tried
from torch_oem.filters.base import EnsembleFilter
from torch_oem.filters.gaussian import gaussian_cycle, linear_observation, require_dense_memory, with_model_noise
from torch_oem.filters.iteration import after_trial, by_run, is_trial
from torch_oem.model import StateSpaceModel


class SquareRootFilter(EnsembleFilter):
    """An ensemble filter that does not sample what it knows.

    Q enters the gain exactly, and the analysis members have exactly the analysis covariance; with no more members
    than variables, they have it within the span of the forecast members. They are laid out on one random orthonormal
    frame, drawn from the seed, so no member can come to hold most of the variance and no cycle draws anything.

    Where a cycle is too nonlinear for one regression, the filter iterates: it regresses the dynamics and the
    observation operator again where the row says that the state was, and analyses the row anew. The cycle is then the
    last round, except that its innovation and that innovation's variance are those of the first forecast.

    Args:
        forecasts: in each cycle. By default each run takes 1 or 4, as trials of a second forecast show to pay.
            Under `torch.compile` or `torch.func` the trials cannot be read, so there the default is 1.
    """

    linearizes = True

    def __init__(
        self, model: StateSpaceModel, members: int = 50, *, outliers: float | None = None, forecasts: int | None = None
    ) -> None:
        super().__init__(model, members, outliers=outliers)
        require_dense_memory(model)
        self._most_forecasts = _tuning.ITERATED_FORECASTS if forecasts is None else as_count(forecasts, "forecasts")
        self._threshold = _tuning.MOVE_THAT_PAYS if forecasts is None else -math.inf

    def choices(self, state: State) -> dict[str, float]:
        share = self._pays(_trials(state)).float().mean().item()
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
        return replace(state, members=lay_out(state, draws[1].to(prior.mean)))

    def _forecast(self, forecast: Forecast) -> Forecast:
        members, before = forecast.propagated, forecast.previous.members
        assert before is not None
        # Mirroring the frame at every cycle cancels its skewness, which would otherwise be the same for ever.
        forecast = replace(forecast, members=members, memory={**forecast.memory, "frame": -forecast.memory["frame"]})
        anomalies, before = members - forecast.mean.unsqueeze(-2), centred(before)
        C, F = anomalies.mT @ anomalies / (self.members - 1), slope(anomalies, before)
        # The regression's error lasts for several cycles. Without model noise to cover that, the state would be lost.
        least = (_tuning.LASTING_ERROR * _regression_error(anomalies, before, F)).minimum(
            _tuning.MOST_INFLATION * diagonal(C)
        )
        return with_model_noise(self.model, forecast, C, F, least)

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor, around: Tensor | None = None) -> Cycle:
        """Return one round. A nonlinear operator is regressed on the members `around`, or else on the forecast's."""
        if self.model._observes_linearly:
            cycle = gaussian_cycle(self.model, forecast, y, observed, *linear_observation(self.model, forecast))
        else:
            members = lay_out(forecast, forecast.propagated) if around is None else around
            images = self.model.observe(members, **forecast.inputs)
            H = regress(images, members)
            unexplained = sample_covariance(images - members @ H.mT)
            predicted = images.mean(-2) + apply(H, forecast.mean - members.mean(-2))
            cycle = gaussian_cycle(self.model, forecast, y, observed, H, predicted, unexplained)
        return cycle._with_analysis(members=lay_out(cycle.analysis, forecast.propagated))

    def _tried(self, state: State) -> Tried:
        if self._most_forecasts == 1:
            return "none"
        if state._tried:
            return state._tried
        if self._threshold < 0:
            return "some"
        if not is_readable(state.mean):  # every cycle would have to take all the rounds, whether they pay or not
            return "none"
        if is_trial(state.index + 1):
            return "all"
        return "some" if self._pays(_trials(state)).any() else "none"

    def _pays(self, trials: Tensor) -> Tensor:
        return trials[..., 0] > self._threshold

    def _iterated(self, first: Cycle) -> Cycle:
        cycle, trials, inflation = first, _trials(first.forecast), torch.zeros_like(first.log_likelihood)
        if is_readable(trials) and not _is_sound(first).all():
            return first
        goes_on = first.observed.any(-1) & (first.forecast._tried == "all" or self._pays(trials))
        for forecasts in range(2, self._most_forecasts + 1):
            if not _may_hold(goes_on):
                break
            if forecasts > 2:  # not in the trial, where a Q that is still too small would pass for nonlinearity
                inflation = (inflation + self._called_for(cycle)).clamp(max=1)
            again = self._next_round(first, cycle, inflation)
            # A run that leaves the model's domain keeps its last sound round. A graph fails, and is run again eagerly.
            goes_on = goes_on & _is_sound(again) if is_readable(trials) else goes_on
            if forecasts == 2:
                trials = torch.where(goes_on.unsqueeze(-1), after_trial(trials, first, again), trials)
                goes_on = goes_on & self._pays(trials)
            if _may_hold(goes_on):
                cycle = by_run(goes_on, again, cycle) if _may_hold(~goes_on) else again
        # Only the first forecast was made without the row, so that is the one for the row to judge.
        judged = {name: getattr(first, name) for name in ("innovation", "innovation_variance", "discounted")}
        return replace(cycle, **judged)._with_analysis(memory=first.analysis.memory | {"trials": trials})

    def _called_for(self, cycle: Cycle) -> Tensor:
        """Return the inflation (...) that a round's innovation calls for, so that a filter gone astray comes back."""
        assert isinstance(cycle.linearization, Linearization)
        sd = self.model._row_sd(cycle.forecast.inputs)
        square = (cycle.linearization.weighted_innovation * cycle.innovation / (1 if sd is None else sd)).sum(-1)
        return _tuning.SURPRISE_INFLATION * _tuning.surprise(
            square, cycle.observed.sum(-1).clamp(min=1).to(square)
        ).clamp(min=0)

    def _next_round(self, first: Cycle, latest: Cycle, inflation: Tensor) -> Cycle:
        """Regress the dynamics where the latest round puts the previous state, and analyse the row again."""
        forecast, steps = first.forecast, latest.linearization
        before, start = forecast.previous, forecast.previous.members
        assert isinstance(steps, Linearization) and start is not None
        A = sample_covariance(start)
        FA = steps.tangent @ A
        smoothed = before.then(
            mean=before.mean + apply(FA.mT, apply(steps.operator.mT, steps.weighted_innovation)),
            covariance=A - _tuning.MOST_NARROWING * FA.mT @ steps.information @ FA,
        )
        members = lay_out(smoothed, start)
        moved = self._propagated(members, before, forecast.dt, forecast.inputs)
        F = regress(moved, members)
        # A regression on n variables takes n / (m - 1) of its own error for slope. That would be read as Q.
        hidden = _regression_error(moved, members, F) * self.model.size / (self.members - 1)
        # The previous analysis members go along that slope. The row then counts once, and the residuals are kept.
        moved = moved + (start - members) @ F.mT
        C = sample_covariance(moved)
        C = C + (hidden + inflation.unsqueeze(-1) * diagonal(C)).diag_embed()
        P = with_model_noise(self.model, forecast, C, F).covariance
        forecast = replace(forecast, mean=moved.mean(-2), covariance=P, members=moved, propagated=moved, tangent=F)
        y = first.observation
        if self.model._column_ranges is not None:
            forecast, y = self._on_one_turn(forecast, y)
        return self._analyse(forecast, y * first.observed, first.observed, latest.analysis.members)


def _regression_error(moved: Tensor, members: Tensor, F: Tensor) -> Tensor:
    """Return the variance (..., n) of what the slope F misses of the dynamics. Too few members show none."""
    m, n = members.shape[-2:]
    return (moved - members @ F.mT).var(-2, correction=n + 1) if m > n + 1 else torch.zeros_like(F[..., 0])


def _trials(state: State) -> Tensor:
    return state.memory["trials"] if "trials" in state.memory else state.mean.new_zeros(*state.mean.shape[:-1], 2)


def _is_sound(cycle: Cycle) -> Tensor:
    return (cycle.analysis.mean + cycle.analysis.variance).isfinite().all(-1)


def _may_hold(runs: Tensor) -> bool:
    """Tell whether any run is marked. Where that cannot be read, as in a graph, any may be."""
    return not is_readable(runs) or bool(runs.any())


def lay_out(state: State, spanning: Tensor | None = None) -> Tensor:
    """Return members with the state's mean and covariance; if too few for that, within the span of `spanning`."""
    frame, covariance = state.memory["frame"], state.covariance
    assert covariance is not None
    if frame.shape[-1] == covariance.shape[-1]:
        return state.mean.unsqueeze(-2) + frame @ cholesky(covariance).mT
    assert spanning is not None
    span = torch.linalg.qr(centred(spanning)[..., :-1, :].mT).Q
    return state.mean.unsqueeze(-2) + frame @ (span @ cholesky(span.mT @ covariance @ span)).mT
