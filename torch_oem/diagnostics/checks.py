"""Plain warnings about an estimate, each with what to try."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oem._linalg import pool, precise
from torch_oem.diagnostics import innovations, variances
from torch_oem.diagnostics.findings import Finding, Names
from torch_oem.fitting import fields, terms
from torch_oem.fitting.estimate import Estimate

FEWEST_ONLINE_CYCLES = 100


@torch.no_grad()
def has_converged(estimate: Estimate) -> bool:
    """Tell whether a search has nothing left to gain or, after online passes alone, whether the estimates settled."""
    names = _names(estimate, [""] * estimate.model.size, [""] * estimate.model.R.size)
    return not any(finding.among(*names).matters() for finding in _unfinished(estimate))


@torch.no_grad()
def warnings_about(estimate: Estimate, states: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return sentences about whatever gives reason for doubt, with the variables and columns by name."""
    checks = (_of_set_up, _unfinished, variances.findings, innovations.findings)
    names = _names(estimate, states, columns)
    found = [finding.among(*names) for check in checks for finding in check(estimate)]
    found = sorted(filter(Finding.matters, found), key=lambda finding: not finding.once_is_enough)
    return [finding.sentence(*names, estimate.summary.last_rows.record is None) for finding in found]


def _names(estimate: Estimate, states: Sequence[str], columns: Sequence[str]) -> tuple[Names, Names]:
    """Return those of the variances of Q and of R."""
    of_Q = fields.parts(estimate.model, "Q") or terms.reported_variances(estimate.model, states, columns)
    by_column: dict[Any, Any] = dict(enumerate(columns))
    of_R = fields.parts(estimate.model, "R") or by_column
    if hasattr(estimate.model.observation, "kinds"):  # of reports, whose fullest column stands for each kind
        of_R = fields.shared_variances(estimate.model, "R") or of_R
    return of_Q, of_R


def _of_set_up(estimate: Estimate) -> Iterator[Finding]:
    summary = estimate.summary
    yield Finding(
        "There is no variation in {columns}: a constant column says nothing about noise, so its variances go to zero "
        "and the log-likelihood means little. Leave it out with --columns.",
        columns=summary.is_constant,
        once_is_enough=True,
    )
    counts, groups = pool(precise(summary.counts), estimate.model.R.batch_shape, 1), estimate.model.R.groups
    if fields.parts(estimate.model, "R"):  # a cell that is always under cloud shares its R with the others
        counts = torch.zeros_like(counts).index_add(-1, groups, counts)[..., groups]
    yield Finding(
        "There are no values in {columns}, so R is not identifiable there. Leave it out with --columns.",
        columns=(counts == 0) & ("R" in estimate.floors),
    )
    for name in "QR":
        yield Finding(
            f"{name} is not estimated and was given no value, so it is only a guess from the data's scale. "
            f"Give it with --{name.lower()}, or estimate it.",
            runs=name not in estimate.floors and not getattr(estimate.model, name).has_value,
        )
    yield Finding(
        "This E-step cannot tell Q from R: estimated together, they keep some of their first guesses. "
        "Fix one of them, or use --e-step lagged with a Gaussian filter.",
        runs=estimate.is_sampled and len(estimate.floors) == 2 and estimate.procedure != "batch",
    )
    unknown = [name.rpartition(".")[2] for name, errors in estimate.parameter_errors.items() if errors.isnan().any()]
    yield Finding(
        f"The data do not determine {', '.join(unknown)}: other values fit as well, so there is no standard error. "
        "Fix some parameters, or simplify the model.",
        runs=bool(unknown),
    )
    values, count = _values_and_parameters(estimate)
    yield Finding(
        f"There are too many parameters for this record: {count:,} for {values:,.0f} values. The estimates follow its "
        "noise, and their intervals cover too little. Try a diagonal, scalar, banded or stationary structure, "
        "fix Q or R, or use a longer record.",
        # In a large matrix, the errors of many entries add up.
        runs=values < (15 if count < 50 else 30) * count,
    )


def _values_and_parameters(estimate: Estimate) -> tuple[float, int]:
    """Return both counts for one separate problem: a run, or all the runs that share a covariance."""
    summary, covariances = estimate.summary, estimate.covariances.values()
    problems = min((covariance.batch_shape.numel() for covariance in covariances), default=1)
    values = float(precise(summary.counts.sum(-1)).mean()) * summary.log_likelihood.numel() / problems
    return values, sum(item._parameter_count * item.batch_shape.numel() // problems for item in covariances)


def _unfinished(estimate: Estimate) -> Iterator[Finding]:
    if estimate.procedure == "batch":
        yield Finding(
            "Batch EM has not converged: it stopped while the likelihood was still rising, so the estimates are not "
            "settled. Allow more --iterations, or use --method auto.",
            runs=not estimate.converged,
        )
    elif estimate.converged is not None and estimate.procedure == "replayed":
        yield Finding(
            "The passes over the record have not converged: one more would still move the estimates by a part of "
            "their standard errors, so they are not settled. Try a simpler structure, or more --members.",
            runs=not estimate.converged,
        )
    elif estimate.converged is not None:
        yield Finding(
            "Refinement has not converged: it stopped short of the maximum likelihood, so the estimates are not "
            "settled. Try a simpler structure, or start from these estimates with --q and --r.",
            runs=not estimate.converged,
        )
    elif estimate.floors:
        values, count = _values_and_parameters(estimate)
        cycles = int(estimate.history.cycle[-1]) if len(estimate.history) else 0
        if cycles < 8 or (cycles < FEWEST_ONLINE_CYCLES and values < 1000 * count):
            yield Finding(
                f"The estimates have not settled: one pass over {estimate.summary.cycles} cycles is too short to "
                "converge from the first guesses. Use --method auto, or a longer record.",
                runs=True,
            )
        elif estimate.procedure != "tracked":
            moving = {
                name: _is_moving(estimate, name) for name, item in estimate.covariances.items() if item.is_constant
            }
            yield Finding(
                "The estimates have not settled: {variances} had not converged by the end of the record. Use a longer "
                "record or a better first guess, or --track if the noise itself drifts.",
                moving.get("Q"),
                moving.get("R"),
            )


def _is_moving(estimate: Estimate, name: str) -> Tensor:
    """Compare the moving variances of the last quarter with those of the second, and with the reported ones."""
    covariance, history = estimate.covariances[name], estimate.history
    path, end = getattr(history, f"{name}_variances"), int(history.cycle[-1])
    # Until training ended, Q was meant to move with the parameters.
    training = estimate.training or {}
    span = (training["last_estimate_cycles"] or end / 2) if training.get("optimizer") else end
    shares = precise(history.cycle - (end - span)) / span
    early, late = (
        pool(path[(shares > start) & (shares <= start + 0.25)], covariance.batch_shape, 1)
        for start in (0.5 if estimate.e_step.is_local else 0.25, 0.75)  # its steps do not average
    )
    # A variance at zero wanders by orders of magnitude. One that is climbing from there leaves large innovations.
    squares = innovations.settled(estimate).standardised_innovation.square().nanmean(0).nanmean(-1, keepdim=True)
    counted = ~variances.near_zero(estimate, name) | ((late > 2 * early) & (squares > 1.2))
    counted &= (late > 0) & ~variances.without_evidence(estimate, variances.out_of_reach(estimate))[name]
    # Without errors, take a little more than those of a noise that is seen directly.
    groups = int(covariance.groups.max()) + 1
    errors = variances.relative_errors(estimate, name).nan_to_num(1.5 * math.sqrt(2 * groups / (end * covariance.size)))
    # A short record's errors are too large to show it, but a first guess takes some 20 cycles per factor e to fade.
    flags = counted & estimate.e_step.is_lagged & (end < 20 * (late / path[0]).log().abs())
    # Each with its usual size in standard errors. A sampling E-step reports a last iterate, which is all noise.
    for other, usual in [(early, 2.2), (covariance.variances, 1.1)][: 1 + (not estimate.is_sampled)]:
        change = (late / other).log().where(counted, torch.nan)
        together = errors.where(counted, torch.nan).square().nanmean(-1, keepdim=True).sqrt() / min(groups, 10) ** 0.4
        for moved, error in [(change, errors), (change.nanmean(-1, keepdim=True), together)]:
            flags |= counted & (moved.abs() > (4 * usual * error).clamp(math.log(1.15), math.log(5)))
    return flags
