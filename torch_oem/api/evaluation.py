"""A frozen model on held-out data: scores, and forecasts with intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import torch

from torch_oem._autocast import without_autocast
from torch_oem._checks import require_memory
from torch_oem._limits import as_count
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows
from torch_oem.fitting.first_guess import guess_from_data
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs import blocks
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import Evaluation, Prediction, predict, scores


@torch.no_grad()
@without_autocast
def evaluate(
    model: StateSpaceModel,
    observations: Any,
    *,
    horizons: Sequence[int] = (1,),
    level: float = 0.95,
    skip: int = 0,
    every: int | None = None,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    dt: Any = None,
    inputs: Mapping[str, Any] | None = None,
    truth: Any = None,
) -> Evaluation:
    """Filter observations with the model as it is, and score its forecasts. The other arguments are those of `fit`.

    Args:
        horizons: how many cycles ahead to score. One cycle ahead is scored at every row.
        level: the probability of the intervals, which are Gaussian.
        skip: first rows that are filtered but not scored, while the filter forgets its prior.
        every: the cycles between the starts of longer forecasts; by default the longest horizon.
    """
    model, reach = _copy(model), _reach(level)
    if not horizons or not all(
        hasattr(count, "__index__") and count >= 1 for count in (*horizons, 1 if every is None else every)
    ):
        raise ValueError(f"horizons and every must be whole numbers of at least 1, not {horizons} and {every}")
    rows, longest = _rows(model, observations, dt, inputs, truth), max(horizons)
    if not 0 <= skip <= len(rows) - longest:
        raise ValueError(f"{len(rows)} rows leave nothing to score {longest} cycles ahead after skipping {skip}")
    loop = _frozen(model, rows, FitOptions(filter=filter, members=members, seed=seed))
    return scores(loop, rows, horizons, reach, skip, every)


@torch.no_grad()
@without_autocast
def forecast(
    model: StateSpaceModel,
    observations: Any,
    steps: int,
    *,
    level: float = 0.95,
    filter: Any = "auto",
    members: int | None = None,
    seed: int = 0,
    dt: Any = None,
    inputs: Mapping[str, Any] | None = None,
    future_inputs: Mapping[str, Any] | None = None,
) -> Prediction:
    """Filter the observations, and forecast so many usual steps beyond them.

    The intervals are Gaussian, or else the quantiles under a particle filter's `observation_noise`.
    `future_inputs` has one entry per step for each input of the model. The other arguments are those of `evaluate`.
    """
    model, reach = _copy(model), _reach(level)
    steps = as_count(steps, "steps")
    require_memory(10 * steps * (model.size + model.R.size), f"A forecast of {steps:,} steps", "Ask for fewer.")
    rows = _rows(model, observations, dt, inputs, None)
    if rows.present is not None and not rows.present[-1].all():
        raise ValueError("the records differ in length, so they have no common end; forecast them one at a time")
    future = _rows(model, rows.y.new_full((steps, model.R.size), torch.nan), None, future_inputs, None)
    loop = _frozen(model, rows, FitOptions(filter=filter, members=members, seed=seed))
    for _ in loop.run(rows):
        pass
    return predict(loop, future, reach)


def log_likelihood_of(
    model: StateSpaceModel, observations: Any, options: FitOptions
) -> Callable[[StateSpaceModel], float]:
    """Return the function that scores a model like this one on the observations, with the filter that was chosen."""
    rows = _rows(_copy(model), observations, None, None, None)
    frozen = replace(options, estimate="none", method="online", track=False, bias=False)

    @torch.no_grad()
    def score(trained: StateSpaceModel) -> float:
        loop = _frozen(_copy(trained), rows, frozen)
        return sum(float(trace.log_likelihood.sum()) for _, trace in loop.run(rows))

    return score


def _reach(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level}")
    return NormalDist().inv_cdf((1 + level) / 2)


def _copy(model: StateSpaceModel) -> StateSpaceModel:
    """Return a copy that keeps its Q and R, and forgets a prior that came from other records."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a StateSpaceModel, such as result.model, not a {type(model).__name__}")
    model = model._with_own_covariances()
    model.Q.has_value = model.R.has_value = True
    if not model.has_prior_mean:
        model.prior_mean = model.prior_mean.new_zeros(model.size)
    if not model.has_prior_cov:
        model.prior_cov = DiagonalCovariance(model.size).to(model.prior_mean)
    return model


def _rows(model: StateSpaceModel, observations: Any, dt: Any, inputs: Any, truth: Any) -> Rows:
    extras = {"dt": dt, "inputs": inputs, "truth": truth}
    pieces = [block.rows for block in blocks(model, observations, extras, None, False) if len(block.rows)]
    if not pieces:
        raise ValueError("there are no rows of observations")
    return Rows.join(pieces)


def _frozen(model: StateSpaceModel, rows: Rows, options: FitOptions) -> Loop:
    """Return a loop that only filters. As in `fit`, a prior that the model was not given comes from these rows."""
    guess_from_data(model, rows)
    return Loop(options.step(model), options.seed, rows.y.shape[1:-1])
