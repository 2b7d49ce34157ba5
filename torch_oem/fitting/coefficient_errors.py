"""The standard error of an autocorrelation that was learned online, and what it adds to those of Q and R.

The filter runs over a sample of rows with each coefficient nudged, and with Q and R each scaled. The changes in the
cycles' log-likelihoods are their scores, whose outer products sum to the information (Berndt et al., 1974).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_oem._linalg import inverse, precise
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.standard_errors import PRICE_OF_AVERAGING
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop

SAMPLE, SPIN_UP, NUDGE = 1000, 20, 0.01


@torch.no_grad()
def with_coefficient_errors(estimate: Estimate, rows: Rows | None) -> Estimate:
    """Complete the estimate of a user's model. Without the rows, the errors that would be too small are withheld."""
    model, options, errors = estimate.model, estimate.options, estimate.errors
    names = [f"{name}_autocorrelation" for name in options.autocorrelated or ""]
    if not names or names[0] in estimate.parameter_errors:
        return estimate
    found, added = {}, {name: torch.nan for name in options.names if name in (options.autocorrelated or "")}
    if rows is not None and len(rows) > 3 * SPIN_UP:
        information, count = _information(estimate, rows[:SAMPLE], [*names, *options.names]), len(names)
        covariance = inverse(information * (len(rows) / min(len(rows), SAMPLE) / PRICE_OF_AVERAGING))
        variances = covariance.diagonal()[:count]
        found = {name: variances[k].sqrt().to(model.prior_mean) for k, name in enumerate(names)}
        cross = covariance[count:, :count]
        through = (cross @ inverse(covariance[:count, :count]) * cross).sum(-1)
        added = dict(zip(options.names, through.tolist(), strict=True))
    if errors:
        own = {name: getattr(model, name) for name in added}
        entries = {
            name: _widened(errors.entries[name], added[name], own[name].matrix) for name in own.keys() & errors.entries
        }
        # The warnings need a variance's error even where the result withholds it.
        variances = {name: _widened(errors.variances[name], added[name], own[name].variances) for name in own if found}
        errors = errors._replace(entries=errors.entries | entries, variances=errors.variances | variances)
    return replace(estimate, errors=errors, parameter_errors=estimate.parameter_errors | found)


def _widened(errors: Tensor, share: float, values: Tensor) -> Tensor:
    return (errors.square() + share * values.detach().square()).sqrt()


def _information(estimate: Estimate, rows: Rows, names: list[str]) -> Tensor:
    """Return that on the named coefficients, and on the logarithms of the named covariances' scales."""
    options = replace(estimate.options, estimate="none", track=False, bias=False)

    def log_likelihoods(model: StateSpaceModel) -> Tensor:
        step = replace(options.step(model), joins_records=rows.record is not None)
        loop = Loop(step, options.seed, rows.y.shape[1:-1], EngineChoice(options.engine))
        return precise(loop.trace(rows).log_likelihood[SPIN_UP:]).flatten()

    usual, scores = log_likelihoods(estimate.model), []
    for name in names:
        model = estimate.model._with_own_covariances()
        if name in ("Q", "R"):
            getattr(model, name).raw.mul_((1 + (change := NUDGE)) ** 0.5)
        else:
            getattr(model, name).add_(change := NUDGE * (1 - float(getattr(model, name)) ** 2))
        scores.append((log_likelihoods(model) - usual) / change)
    return torch.stack(scores) @ torch.stack(scores).T
