"""What every filter does: checks, missing values, outliers and failure."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem._angles import near
from torch_oem._autocast import without_autocast
from torch_oem._checks import as_finite, as_numbers, as_tensor, joint_batch, require_memory
from torch_oem._limits import MOST_STEPS, as_count, count_runs
from torch_oem._linalg import not_finite, on_host
from torch_oem._long_steps import instant
from torch_oem._signatures import SD, TURN
from torch_oem._status import Status
from torch_oem.data.state import Cycle, Forecast, State, Tried
from torch_oem.data.step_length import StepLength
from torch_oem.filters.domain import within_domain
from torch_oem.filters.outliers import without_outliers
from torch_oem.model import StateSpaceModel


class Filter(nn.Module):
    """Calling a filter on a state and an observation runs `forecast`, then `analyse`, and returns the cycle.

    With `outliers`, a value more than that many standard deviations from its forecast is treated as missing, and
    marked in the cycle's `discounted`.

    A filter defines `_start`, `_forecast` and `_analyse`, and keeps nothing between cycles.
    """

    linearizes = False  # whether its cycles carry a `Linearization`
    is_exact = False  # whether its log-likelihood is the model's own, with no approximation
    is_local = False
    members: int | None = None

    def __init__(self, model: StateSpaceModel, *, outliers: float | None = None) -> None:
        super().__init__()
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"a filter is built on a StateSpaceModel, not on a {type(model).__name__}")
        if model._has_lasting_errors:
            raise ValueError(
                "this model has autocorrelated errors or offsets, which a filter that is built on it would ignore. "
                "Use fit, evaluate, smooth or forecast; as their `filter`, they also take a function of the model"
            )
        if outliers is not None and not outliers > 1:
            raise ValueError(f"outliers is a number of standard deviations, such as 4, not {outliers}")
        self.model, self.outliers = model, outliers

    @without_autocast
    def initial_state(self, seed: int | torch.Generator = 0, batch_shape: Sequence[int] = ()) -> State:
        """Return the prior, one step before the first row. The seed decides every later draw."""
        if isinstance(seed, torch.Generator):
            seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
        runs = joint_batch(model=self.model.batch_shape, batch_shape=batch_shape)
        self.model._refuse_half_precision()
        numbers = 10 * count_runs(runs) * (self.members or 1) * max(self.model.size, self.model.R.size)
        require_memory(numbers, f"A state of {self.members or 1:,} members in {runs.numel():,} runs", "Use fewer.")
        state = self._start(State(mean=self.model.prior_mean.expand(*runs, -1).clone(), seed=int(seed)))
        state = self.model._ending.taken_up(self.model._start, state, self) if self.model._ending else state
        if self.outliers is None:
            return state
        return replace(state, memory={**state.memory, "surprises": state.mean.new_zeros(*runs, self.model.R.size)})

    def forward(self, state: State, y: Any, dt: StepLength = None, **inputs: Any) -> Cycle:
        """Run one cycle on y, of shape (..., p) with NaN where a value is missing."""
        y = self._checked(y, state)
        # Runs that so far shared one state part here.
        if new_runs := y.shape[: max(0, y.ndim - state.mean.ndim)]:
            state = state.map(lambda tensor: tensor.expand(*new_runs, *tensor.shape))
        return self.analyse(self.forecast(state, dt, **inputs), y)

    @without_autocast
    def forecast(
        self, state: State, dt: StepLength = None, *, propagated: Tensor | None = None, **inputs: Any
    ) -> Forecast:
        """Move a state on by `dt` usual steps. If the dynamics ran elsewhere, pass their output as `propagated`."""
        self.model._refuse_unused(inputs)
        start = state.mean.unsqueeze(-2) if state.members is None else state.members
        if dt is not None and not isinstance(dt, float | int):
            dt = as_numbers(dt, "dt").to(state.mean)
            joint_batch(dt=dt.shape, state=state.mean.shape[:-1])
        if dt is not None and (not isinstance(dt, Tensor) or on_host(dt)) and not _is_allowed(dt, self.model):
            raise ValueError(
                f"cycle {state.index + 1}: dt must be positive or zero, and at most {MOST_STEPS:,}, not {dt}"
            )
        if dt is not None and not hasattr(dt, "substeps"):  # lengths with that note come from rows, and are not zero
            dt = dt + (dt == 0) * instant(state.mean.dtype)
        if SD in inputs or self.model.usual_sd is not None:
            inputs[SD] = self._checked_sd(inputs.get(SD), state)
        inputs = {name: _as_input(name, value, state) for name, value in inputs.items()}
        tried = self._tried(state) if propagated is None else "none"
        if propagated is None:
            propagated = self._propagated(start, state, dt, inputs)
        elif (propagated := as_numbers(propagated, "propagated").to(start)).shape != start.shape:
            raise ValueError(f"propagated has shape {tuple(propagated.shape)}, not the members' {tuple(start.shape)}")
        return self._forecast(
            Forecast(
                mean=propagated.mean(-2),
                index=state.index + 1,
                seed=state.seed,
                memory=state.memory,
                _tried=tried,
                previous=state,
                propagated=propagated,
                dt=dt,
                inputs=inputs,
            )
        )

    @without_autocast
    def analyse(self, forecast: Forecast, y: Any) -> Cycle:
        """Correct a forecast with its observation."""
        y = self._checked(y, forecast)
        if y.ndim > forecast.mean.ndim:
            raise ValueError(f"y has runs of shape {tuple(y.shape[:-1])}; pass that as initial_state's batch_shape")
        y = y.expand(*forecast.mean.shape[:-1], -1)
        size = y.abs()
        if self.model._column_ranges is not None:
            forecast, y = self._on_one_turn(forecast, y)
        cycle = self._analyse(forecast, y.nan_to_num(0, 0, 0), size < math.inf)
        if self.outliers is not None:
            cycle = without_outliers(cycle, self.outliers, self._analyse)
        cycle = cycle if forecast._tried in (None, "none") else self._iterated(cycle)
        analysed = (cycle.analysis.mean + cycle.analysis.variance).sum(-1) + cycle.log_likelihood
        status = cycle.status.masked_fill(not_finite(analysed) & (cycle.status == 0), Status.ANALYSIS_NOT_FINITE.value)
        status = status.masked_fill(
            not_finite((forecast.mean + forecast.variance).sum(-1)), Status.FORECAST_NOT_FINITE.value
        )
        cycle = replace(cycle, status=status.masked_fill((size == math.inf).any(-1), Status.INFINITE_OBSERVATION.value))
        if on_host(status):
            cycle.check()
        return cycle

    def choices(self, state: State) -> dict[str, float]:
        """Return what the filter has chosen for itself by this state, as a mean over the runs."""
        return {"forecasts_per_cycle": 1}

    def _start(self, prior: State) -> State:
        """Complete a state that holds the prior's mean."""
        raise NotImplementedError

    def _draws(self, state: State) -> dict[str, Tensor]:
        """Return, by purpose, the noise of the cycle that `state` is numbered as, which a CUDA graph cannot draw."""
        return {}

    def _forecast(self, forecast: Forecast) -> Forecast:
        """Add the model noise to a forecast that holds the propagated members and their mean."""
        raise NotImplementedError

    def _analyse(self, forecast: Forecast, y: Tensor, observed: Tensor) -> Cycle:
        """Return the cycle, given y with zeros where nothing was observed."""
        raise NotImplementedError

    def _on_one_turn(self, forecast: Forecast, y: Tensor) -> tuple[Forecast, Tensor]:
        """Move the angles in y by whole turns to their forecast, so that `_analyse` can subtract as it always does."""
        predicted = self.model.observe(forecast.mean.unsqueeze(-2), **forecast.inputs).squeeze(-2).detach()
        y = near(y, predicted, self.model._column_ranges)
        if self.model._observes_linearly:
            return forecast, y
        # An operator such as atan2 has a cut, with members on both sides. A Gaussian filter needs their images to stay
        # together, and a particle filter needs each one's own distance from y.
        turn = predicted if self.linearizes or self.is_local else y.where(y.isfinite(), predicted)
        return replace(forecast, inputs=forecast.inputs | {TURN: turn.unsqueeze(-2)}), y

    def _checked_sd(self, sd: Any, state: State) -> Tensor:
        if sd is None:
            raise ValueError(f"the model's R is a multiple of each value's reported variance. Pass the row's {SD}")
        if getattr(self, "observation_noise", None):
            raise ValueError("reported standard deviations scale R, which the filter's observation_noise replaces")
        sd, p = as_numbers(sd, SD).to(state.mean), self.model.R.size
        if sd.shape[-1:] not in ((), (p,)) or (on_host(sd) and not ((sd > 0) & sd.isfinite()).all()):
            raise ValueError(f"cycle {state.index + 1}: {SD} must be {p} positive numbers, not {sd!r:.80}")
        return sd.expand(*sd.shape[:-1], p)

    def _propagated(self, members: Tensor, state: State, dt: StepLength, inputs: dict[str, Any]) -> Tensor:
        """Run the dynamics on members (..., m, n), over the cycle that starts from `state`."""
        return within_domain(lambda x: self.model.propagate(x, dt, **inputs), members)

    def _tried(self, state: State) -> Tried:
        """Return which runs get a second forecast in the cycle that starts from this state."""
        return "none"

    def _iterated(self, first: Cycle) -> Cycle:
        """Return the cycle after its later rounds, in a filter that tries any."""
        raise NotImplementedError

    def _checked(self, y: Any, state: State) -> Tensor:
        y = as_numbers(y, "y").to(state.mean)
        p = self.model.R.size
        y = y.reshape(1) if y.ndim == 0 and p == 1 else y
        if y.shape[-1:] != (p,):
            raise ValueError(f"y has shape {tuple(y.shape)}, but R describes rows of shape (..., {p})")
        joint_batch(y=y.shape[:-1], state=state.mean.shape[:-1])
        return y


def _is_allowed(dt: float | Tensor, model: StateSpaceModel) -> bool:
    shortest, longest = dt.aminmax() if isinstance(dt, Tensor) else (dt, dt)
    return bool(shortest >= 0 and (longest <= MOST_STEPS or (longest < math.inf and model._takes_any_step)))


def _as_input(name: str, value: Any, state: State) -> Any:
    """Return an array of any library as a tensor, and refuse one with gaps. Other objects are the model's business."""
    if not isinstance(value, Tensor) and hasattr(value, "__array__"):
        value = as_tensor(value, f"the input '{name}'")
        value = value.to(state.mean if value.is_floating_point() else state.mean.device)
    is_tensor = isinstance(value, Tensor) and on_host(value)
    if value.isnan().any() if is_tensor else isinstance(value, float) and math.isnan(value):
        raise ValueError(f"cycle {state.index + 1}: the input '{name}' is missing. Fill it in")
    return value


class EnsembleFilter(Filter):
    """A filter whose state is a set of members."""

    members: int

    def __init__(self, model: StateSpaceModel, members: int = 50, *, outliers: float | None = None) -> None:
        super().__init__(model, outliers=outliers)
        self.members = as_count(members, "members", least=2)

    def state_from(self, members: Any, seed: int = 0) -> State:
        """Return a first state with the given members, of shape (..., m, n), in place of the prior's."""
        members = as_finite(members, "members").to(self.model.prior_mean)
        if members.shape[-2:] != (self.members, self.model.size):
            raise ValueError(f"members has shape {tuple(members.shape)}, not (..., {self.members}, {self.model.size})")
        state = self.initial_state(seed, members.shape[:-2])
        members = members.expand(*state.mean.shape[:-1], -1, -1)
        return replace(state, mean=members.mean(-2), members=members, covariance=None)

    def _start(self, prior: State) -> State:
        members = self.model._prior_members((*prior.mean.shape[:-1], self.members), prior.generator("prior"))
        return prior.then(mean=members.mean(-2), members=members)

    def extra_repr(self) -> str:
        return f"members={self.members}"
