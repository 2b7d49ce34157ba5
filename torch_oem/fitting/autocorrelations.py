"""The last steps, and the standard error, of an autocorrelation that was learned online.

The filter runs over the rows with each coefficient nudged, and with Q and R each scaled. The changes in the cycles'
log-likelihoods are their scores, whose outer products sum to the information (Berndt et al., 1974).
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import inverse, precise
from torch_oem.components.enlarged import Enlarged
from torch_oem.data.series import Rows
from torch_oem.fitting.estimate import Estimate, Event
from torch_oem.fitting.standard_errors import PRICE_OF_AVERAGING
from torch_oem.passes.loop import Loop
from torch_oem.step import OnlineStep

SPIN_UP, NUDGE = 20, 0.01
# A longer record, or a slow filter, takes no steps, and gives the errors from a sample.
MOST_ROWS, SAMPLE = 5000, 1000
# In standard errors: a step below the first is not taken, and one below the second needs no other after it.
NEGLIGIBLE, SHORT = 0.5, 2.0
MOST_STEPS, LONGEST_STEP = 6, 0.5


class Findings(NamedTuple):
    errors: dict[str, Tensor]  # of the coefficients
    shares: dict[str, float]  # what those add to the squared relative errors of "Q" and "R"
    has_converged: bool


def finished(loop: Loop, rows: Rows, names: Sequence[str]) -> Generator[Event, None, Findings | None]:
    """Move an enlarged model's learned coefficients to the likeliest, with the scales of the named covariances."""
    model = loop.model
    assert isinstance(model, Enlarged)
    if len(rows) < 3 * SPIN_UP:
        return None
    takes_steps = len(rows) <= MOST_ROWS and loop.engine.name != "eager"
    sample, count = rows if takes_steps else rows[:SAMPLE], len(model._learned)
    weight = 1 if takes_steps else len(rows) / len(sample) / PRICE_OF_AVERAGING
    coefficients = [model.dynamics.lags[name].coefficients for name in model._learned]
    parameters = [*coefficients, *(model.noise(name).raw for name in names)]
    for _ in range(MOST_STEPS):
        scores = _scores(loop, sample, parameters, count)
        information = scores @ scores.T
        covariance = inverse(weight * information)
        # A forward difference is the slope half a nudge further on.
        step = covariance @ (scores.sum(-1) + NUDGE / 2 * information.diagonal())
        length = float((step * covariance.diagonal().rsqrt())[:count].abs().max().nan_to_num()) * takes_steps
        if length > NEGLIGIBLE:
            for k, change in enumerate((step * min(1, LONGEST_STEP / float(step.abs().max()))).tolist()):
                _move(parameters[k], change, k < count)
        yield Event("refine", len(rows))
        if length < SHORT:
            break
    own, cross = covariance[:count, :count], covariance[count:, :count]
    errors = [(1 - a[0, 0].square()) * own[k, k].sqrt().to(a) for k, a in enumerate(coefficients)]
    shares = (cross @ inverse(own) * cross).sum(-1).tolist()
    return Findings(
        dict(zip(model._learned, errors, strict=True)), dict(zip(names, shares, strict=True)), length < SHORT
    )


@torch.no_grad()
def with_findings(estimate: Estimate, found: Findings | None) -> Estimate:
    """Complete the estimate of a user's model. Without findings, the errors that would be too small are withheld."""
    model, options, errors = estimate.model, estimate.options, estimate.errors
    if not options.autocorrelated or estimate.procedure == "refined":
        return estimate
    shares = found.shares if found else {name: torch.nan for name in options.names if name in options.autocorrelated}
    if errors:
        entries, variances = dict(errors.entries), dict(errors.variances)
        for name, share in shares.items():
            if name in entries:
                entries[name] = (entries[name].square() + share * getattr(model, name).matrix.square()).sqrt()
            if found:  # the warnings need a variance's error even where the result withholds it
                variances[name] = (variances[name].square() + share * getattr(model, name).variances.square()).sqrt()
        estimate = replace(estimate, errors=errors._replace(entries=entries, variances=variances))
    if found is None:
        return estimate
    converged = estimate.converged if found.has_converged else False
    return replace(estimate, converged=converged, parameter_errors=estimate.parameter_errors | found.errors)


@torch.no_grad()
def _scores(loop: Loop, rows: Rows, parameters: Sequence[Tensor], coefficients: int) -> Tensor:
    """Return each parameter's score at each cycle of each run. So many of the first are coefficients."""

    def log_likelihoods() -> Tensor:
        step = OnlineStep(loop.step.filter, joins_records=loop.step.joins_records)
        return precise(Loop(step, 0, loop.runs, loop.engines).trace(rows).log_likelihood[SPIN_UP:]).flatten()

    usual, scores = log_likelihoods(), []
    for k, parameter in enumerate(parameters):
        before = parameter.clone()
        _move(parameter, NUDGE, k < coefficients)
        scores.append((log_likelihoods() - usual) / NUDGE)
        parameter.copy_(before)
    return torch.stack(scores)


@torch.no_grad()
def _move(parameter: Tensor, change: float, is_coefficient: bool) -> None:
    """Add to the inverse hyperbolic tangent of a coefficient, or to the logarithm of a covariance."""
    parameter.copy_((parameter.atanh() + change).tanh() if is_coefficient else parameter * math.exp(change / 2))
