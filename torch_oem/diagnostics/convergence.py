"""Checks of whether a search reached its maximum, and of whether online estimates had stopped moving."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oem import _tuning
from torch_oem._linalg import pool, precise
from torch_oem._names import option
from torch_oem.diagnostics import innovations, remedies, variances
from torch_oem.diagnostics.findings import Finding
from torch_oem.fitting.estimate import Estimate

FEWEST_ONLINE_CYCLES = 100
# A first guess that is wrong by a factor e takes about this many cycles to be forgotten.
CYCLES_PER_E_FOLD = 20
# In standard errors, by how much a healthy run's last quarter differs from its second, and from the reported estimate.
USUAL_CHANGE, USUAL_DISTANCE = 2.2, 1.1
USUAL_REMNANT = 0.3  # and by how much its first quarter moves the reported estimate


def findings(estimate: Estimate) -> Iterator[Finding]:
    """Yield what may show that the estimates are not final."""
    if estimate.converged is not None:
        yield Finding(_stopped_early(estimate.procedure), runs=not estimate.converged)
        return
    if not estimate.floors:
        return
    values, parameters = values_and_parameters(estimate)
    cycles = int(estimate.history.cycle[-1]) if len(estimate.history) else 0
    if cycles < 8 or (cycles < FEWEST_ONLINE_CYCLES and values < 1000 * parameters):
        yield Finding(
            f"The estimates have not settled: one pass over {estimate.summary.cycles} cycles is too short to "
            f"converge from the first guesses. Use {option('method', 'auto')}, or a longer record.",
            runs=True,
        )
    elif estimate.procedure != "tracked":
        moving = {name: _is_moving(estimate, name) for name, item in estimate.covariances.items() if item.is_constant}
        yield Finding(
            "The estimates have not settled: {variances} had not converged by the end of the record. Use a longer "
            f"record or a better first guess. If the noise itself changes over time, use {option('track', True)}.",
            variables=moving.get("Q"),
            columns=moving.get("R"),
        )


def values_and_parameters(estimate: Estimate) -> tuple[float, int]:
    """Count the observed values and the parameters of one run, or of all the runs that share a covariance."""
    summary, covariances = estimate.summary, estimate.covariances.values()
    problems = min((covariance.batch_shape.numel() for covariance in covariances), default=1)
    values = float(precise(summary.counts.sum(-1)).mean()) * summary.log_likelihood.numel() / problems
    return values, sum(item._parameter_count * item.batch_shape.numel() // problems for item in covariances)


def _stopped_early(procedure: str) -> str:
    """Return the warning for a procedure that ended before its own test of convergence was met."""
    if procedure == "batch":
        return (
            "Batch EM has not converged: it stopped while the likelihood was still rising, so the estimates are not "
            f"settled. Allow more {option('iterations')}, or use {option('method', 'auto')}."
        )
    if procedure == "replayed":
        return (
            "The passes over the record have not converged: one more would still move the estimates noticeably, "
            f"so they are not settled. Try a simpler structure for Q or R, or more {option('members')}."
        )
    return (
        "Refinement has not converged: the search stopped short of the maximum likelihood, so the estimates are not "
        "settled. Try a simpler structure for Q or R, or fit again with these estimates as "
        f"{remedies.value_of('Q')} and {remedies.value_of('R')}."
    )


def _is_moving(estimate: Estimate, name: str) -> Tensor:
    """Flag the variances of "Q" or "R" whose online estimates were still changing at the end, of shape (..., size)."""
    covariance, history = estimate.covariances[name], estimate.history
    path, end = getattr(history, f"{name}_variances"), int(history.cycle[-1])
    judged_cycles: float = end
    if estimate.training and estimate.training["optimizer"]:  # until training ended, Q was meant to move
        judged_cycles = estimate.training["last_estimate_cycles"] or end / 2
    progress = precise(history.cycle - (end - judged_cycles)) / judged_cycles

    def quarter_from(start: float) -> Tensor:
        return pool(path[(progress > start) & (progress <= start + 0.25)], covariance.batch_shape, 1)

    # The local E-step does not average its steps, so its second quarter is still far from the end.
    early, late = quarter_from(0.5 if estimate.e_step.is_local else 0.25), quarter_from(0.75)

    # A variance at zero wanders by orders of magnitude. One that is rising from there leaves large innovations.
    squares = innovations.settled(estimate).standardised_innovation.square().nanmean(0).nanmean(-1, keepdim=True)
    is_judged = ~variances.near_zero(estimate, name) | ((late > 2 * early) & (squares > 1.2))
    is_judged &= (late > 0) & ~variances.without_evidence(estimate, variances.out_of_reach(estimate))[name]

    # Where there is no standard error, assume a little more than that of a noise which is observed directly.
    groups = int(covariance.groups.max()) + 1
    assumed_error = 1.5 * math.sqrt(2 * groups / (end * covariance.size))
    errors = variances.relative_errors(estimate, name).nan_to_num(assumed_error)
    mean_error = errors.where(is_judged, torch.nan).square().nanmean(-1, keepdim=True).sqrt() / min(groups, 10) ** 0.4

    # A short record's standard errors are too large to reveal a first guess that has not been forgotten yet.
    flags = is_judged & estimate.e_step.is_lagged & (end < CYCLES_PER_E_FOLD * (late / path[0]).log().abs())
    ratios = [(late / early, USUAL_CHANGE)]
    if not estimate.is_sampled:  # a sampling E-step reports its last iterate, which is too noisy to compare with
        ratios.append((late / covariance.variances, USUAL_DISTANCE))
    if estimate.procedure == "online" and estimate.e_step.is_averaged:
        # The average keeps a trace of a very large first guess long after the running estimate has left it.
        later = pool(_average(path[progress > 0.25], history.cycle[progress > 0.25]), covariance.batch_shape, 1)
        began_high = pool(path[0], covariance.batch_shape, 1) > late
        ratios.append(((covariance.variances / later).clamp(min=1).where(began_high, 1), USUAL_REMNANT))
    for ratio, usual in ratios:
        changes = ratio.log().where(is_judged, torch.nan)
        for change, error in [(changes, errors), (changes.nanmean(-1, keepdim=True), mean_error)]:
            flags |= is_judged & (change.abs() > (4 * usual * error).clamp(math.log(1.15), math.log(5)))
    return flags


def _average(path: Tensor, cycles: Tensor) -> Tensor:
    """Return the estimate that a pass would report from only these evenly spaced entries of its history."""
    newest = _tuning.averaging_weight(precise(cycles))
    weights = (newest / (1 - newest).pow(cycles[1] - cycles[0]).cumprod(0)).to(path)
    return torch.tensordot(weights / weights.sum(), path, 1).lerp(path[-1], _tuning.newest_share(int(cycles[-1])))
