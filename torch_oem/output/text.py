"""A result as text."""

import math
import textwrap
from typing import Any

from torch import Tensor

from torch_oem._linalg import diagonal, outer
from torch_oem._names import printable
from torch_oem.fitting.estimate import PROCEDURES
from torch_oem.output.intervals import intervals_of
from torch_oem.output.report import Report, over_runs

LONGEST_TABLE, LARGEST_PRINTED_MATRIX = 12, 8


def as_text(report: Report) -> str:
    """Return the tables of Q and R, the scores, and last the warnings."""
    summary, runs = report.estimate.summary, report.log_likelihood.numel()
    lines = [
        f"{summary.rows:,} rows, by {PROCEDURES[report.estimate.procedure]}"
        + (f"; means over {runs} runs" if runs > 1 else "")
    ]
    lines += ["", *_table(report, "Q", f"Q, model error per {report.labels.step or 'step'}")]
    lines += ["", *_table(report, "R", "R, observation error"), ""]
    reason = report.estimate.engine_reason
    facts = {
        **{name: _numbers(value) for name, value in report.parameters.items()},
        **({} if report.estimate.model.bias is None else {"bias": _numbers(over_runs(report.estimate.model.bias, 1))}),
        "log-likelihood": f"{report.log_likelihood.mean():.3f}",
        **({} if report.Q_error is None else {"error in Q": f"{report.Q_error.mean():.3g} of its norm"}),
        **({} if report.rmse is None else {"rmse": f"{report.rmse.mean():.4g}"}),
        **({} if summary.outliers is None else {"outliers": f"{len(summary.outliers):,} left out"}),
        **({"training": _training(report.estimate.training)} if report.estimate.training else {}),
        "engine": report.estimate.engine + (f", since {printable(reason)}" if reason else ""),
        "converged": "yes" if report.converged else "no",
    }
    lines += [f"{name:<15} {text}" for name, text in facts.items()]
    for warning in report.warnings:
        lines += ["", *textwrap.wrap(printable(f"Warning: {warning}"), 100, subsequent_indent="  ")]
    return "\n".join(lines)


def _training(facts: dict[str, Any]) -> str:
    steps = f", {facts['steps']:,} steps of {facts['optimizer']} in {facts['dtype']}" if facts["optimizer"] else ""
    members = f" with {facts['members']} members" if facts["members"] else ""
    return (
        f"{facts['epochs']} epochs{steps}; windows of {facts['window']} rows of {facts['trajectories']} trajectories; "
        f"{facts['filter']}{members}; {facts['restarts']} restarts"
    )


def _table(report: Report, name: str, title: str) -> list[str]:
    covariance, errors = getattr(report.estimate.model, name), report.estimate.standard_errors(name)
    units = report.labels.units
    names = [
        printable(label + (f" [{units[label]}]²" if label in units else ""))
        for label in report.labels.of_covariance(name)[:LONGEST_TABLE]
    ]
    variances = over_runs(covariance.variances, 1)
    table = [["", *names], ["variance", *(_rounded(value, 4) for value in variances[: len(names)].tolist())]]
    if errors is not None:
        values = diagonal(over_runs(errors, 2))[: len(names)].tolist()
        table.append(["std. error", *(_rounded(value, 2) for value in values)])
        ends = (intervals_of(report.estimate, name) or [])[: len(names)]
        table.append(["95% interval", *(_span(low, high) for low, high in ends)])
    if covariance.size <= LARGEST_PRINTED_MATRIX and (matrix := over_runs(covariance.matrix, 2)).tril(-1).any():
        correlations = (matrix / outer(variances.sqrt())).nan_to_num()
        for j, column in enumerate(correlations.tolist()[:-1]):
            table.append(
                ["" if j else "correlations", *(f"{value:z.2f}" if i > j else "" for i, value in enumerate(column))]
            )
    widths = [max(map(len, column[j > 3 :])) for j, column in enumerate(table)]
    rows = [
        ["  " + cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])] for cells in zip(*table, strict=True)
    ]
    note = " (fixed)" if name not in report.estimate.floors else " (no standard errors)" * (errors is None)
    lines = [title + note, *("  ".join(cells).rstrip() for cells in rows)]
    more = f"{covariance.size - len(names):,} more; " * (covariance.size > len(names))
    features = {"mean variance": variances, **covariance.features()}
    overall = ", ".join(
        f"{key.replace('_', ' ')} {_rounded(float(values.mean()), 4)}" for key, values in features.items()
    )
    return lines + [f"  {more}{overall}"] * (covariance.size > 1)


def _span(low: float, high: float) -> str:
    if not math.isfinite(high):
        return "none"
    # A narrow interval needs more digits to tell its ends apart.
    digits = max(3, 2 - math.floor(math.log10(1 - low / high))) if low < high else 3
    return f"{_rounded(low, digits)} to {_rounded(high, digits)}"


def _rounded(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "none"
    text = f"{value:.{digits}g}"
    return f"{float(text):,.0f}" if 10 ** (digits - 1) <= value < 1e9 else text


def _numbers(tensor: Tensor) -> str:
    values = tensor.flatten().tolist()
    return " ".join(f"{value:.4g}" for value in values[:8]) + f" and {len(values) - 8:,} more" * (len(values) > 8)
