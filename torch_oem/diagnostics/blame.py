"""Whether the model or the instruments are behind faulty innovations. Each is tried on the record's last rows."""

import math
from typing import Any, NamedTuple

from torch_oem._status import FilterError
from torch_oem.covariances import DiagonalCovariance
from torch_oem.data.series import Rows, Trace
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.online import Estimation, Plan
from torch_oem.fitting.options import FitOptions
from torch_oem.model import StateSpaceModel

FEWEST_ROWS, MOST_ROWS, LARGEST = 200, 1000, 50
CLEAR = 5  # a difference in log-likelihood


class Suspect(NamedTuple):
    side: str
    kind: str
    options: dict[str, Any]
    remedy: str


CONSTANT = (
    Suspect("model", "a constant error", {"bias": True}, "--bias, or a model with a trend"),
    Suspect("instruments", "a constant error", {"offsets": True}, "--offsets"),
)
FADING = (
    Suspect("model", "an error that lasts", {"autocorrelated": "Q"}, "--autocorrelated Q, or --learn what it lacks"),
    Suspect("instruments", "an error that lasts", {"autocorrelated": "R"}, "--autocorrelated R"),
)


def advice(estimate: Estimate, is_biased: bool, is_correlated: bool) -> str | None:
    """Return a sentence that names the culprit and the remedy, or None if the trials are unclear or too costly."""
    model, rows, trace = estimate.model, estimate.summary.last_given, estimate.summary.last_trace
    # A linear model with correlated innovations mostly lacks a trend or a season, which no suspect stands for.
    suspects = CONSTANT * is_biased if model.is_linear else (CONSTANT + FADING) * (is_biased or is_correlated)
    is_cheap = estimate.engine != "eager" and max(trace.mean[0].numel(), model.R.size) <= LARGEST
    is_plain = estimate.floors and not (estimate.training or model._has_lasting_errors or model.bias is not None)
    if not (suspects and is_cheap and is_plain and rows and rows.record is None and len(rows) >= FEWEST_ROWS):
        return None
    rows = rows[-min(len(rows) - 1, MOST_ROWS) :]
    start = _starting_from(model, trace[-len(rows) - 1])
    scores = [_score(start, rows, estimate.options.outliers, suspect) for suspect in suspects]
    best = suspects[scores.index(max(scores))]
    other, rival = max(
        (score, item.side) for score, item in zip(scores, suspects, strict=True) if item.side != best.side
    )
    if not max(scores) - other > CLEAR:
        return None
    return f"In a trial, {best.kind} in the {best.side} fitted better than any in the {rival}: try {best.remedy}."


def _starting_from(fitted: StateSpaceModel, cycle: Trace) -> StateSpaceModel:
    """Return the model with a prior near a cycle's analysis, and without its Q and R, which have taken up the fault."""
    model = fitted._with_own_covariances()
    model.prior_mean, model._start, model.has_prior_mean, model.has_prior_cov = cycle.mean, None, True, True
    model.prior_cov = DiagonalCovariance(model.size, batch_shape=cycle.mean.shape[:-1]).to(cycle.mean)
    model.prior_cov.fit_variances(4 * cycle.variance + model.Q.variances)
    for covariance in (model.Q, model.R):
        covariance.has_value, covariance._placeholder = False, None
    return model


def _score(model: StateSpaceModel, rows: Rows, outliers: float | None, suspect: Suspect) -> float:
    """Return the log-likelihood of the later rows during one online pass."""
    trial = Estimation(model, Plan(FitOptions("QR", outliers=outliers, **suspect.options)))
    try:
        for _ in (*trial.take(rows), *trial.close_opening()):
            pass
    except (FilterError, ValueError):  # an error that this model cannot have explains nothing
        return -math.inf
    assert trial.online.summary is not None
    return float(trial.online.summary.last_trace.log_likelihood[-len(rows) // 2 :].sum())
