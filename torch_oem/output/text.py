"""A result as text."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_oem._linalg import outer
from torch_oem._names import printable
from torch_oem.fitting import fields, terms
from torch_oem.fitting.estimate import PROCEDURES
from torch_oem.output.intervals import intervals_of
from torch_oem.output.report import Report, over_runs

LONGEST_TABLE, LARGEST_PRINTED_MATRIX = 12, 8


def as_text(report: Report) -> str:
    """Return the tables of Q and R, the scores, and last the warnings."""
    summary, runs = report.estimate.summary, report.log_likelihood.numel()
    what = fields.described(report.estimate.model)
    lines = [
        f"{summary.rows:,} rows{f' of {printable(what)}' if what else ''}, by {PROCEDURES[report.estimate.procedure]}"
        + (f"; means over {runs} runs" if runs > 1 else "")
    ]
    lines += ["", *_table(report, "Q", f"Q, model error per {report.labels.step or 'step'}")]
    lines += ["", *_table(report, "R", "R, observation error"), "", *_coefficients(report)]
    reason = report.estimate.engine_reason
    facts = {
        **{name: _numbers(value, report.parameters_se.get(name)) for name, value in report.parameters.items()},
        **({} if report.estimate.model.bias is None else {"bias": _numbers(over_runs(report.estimate.model.bias, 1))}),
        **_sensors(report),
        "log-likelihood": f"{report.log_likelihood.mean():.3f}",
        **({} if report.estimate.aic is None else {"AIC": f"{report.estimate.aic.mean():.3f}"}),
        **({} if report.Q_error is None else {"error in Q": f"{report.Q_error.mean():.3g} of its norm"}),
        **({} if report.rmse is None else {"rmse": f"{report.rmse.mean():.4g}"}),
        **({} if summary.outliers is None else {"outliers": f"{len(summary.outliers):,} left out"}),
        **({"training": _training(report.estimate.training)} if report.estimate.training else {}),
        **({"taper": f"half-width {width:.3g}"} if (width := report.estimate.choices.get("taper_half_width")) else {}),
        "engine": report.estimate.engine + (f", since {printable(reason)}" if reason else ""),
        "converged": "yes" if report.converged else "no",
    }
    lines += [f"{name:<15} {text}" for name, text in facts.items()]
    for warning in report.warnings:
        lines += ["", *textwrap.wrap(printable(f"Warning: {warning}"), 100, subsequent_indent="  ")]
    return "\n".join(lines)


def _sensors(report: Report) -> dict[str, str]:
    model, columns = report.estimate.model, report.labels.columns
    angles = [f"{columns[column]}, from {low:.7g} to {high:.7g}" for column, (low, high) in model.angles.items()]
    more = f"; {len(angles) - LONGEST_TABLE:,} more" * (len(angles) > LONGEST_TABLE)
    return {"angles": printable("; ".join(angles[:LONGEST_TABLE]) + more)} if angles else {}


def _training(facts: dict[str, Any]) -> str:
    steps = f", {facts['steps']:,} steps of {facts['optimizer']} in {facts['dtype']}" if facts["optimizer"] else ""
    members = f" with {facts['members']} members" if facts["members"] else ""
    return (
        f"{facts['epochs']} epochs{steps}; windows of {facts['window']} rows of {facts['trajectories']} trajectories; "
        f"{facts['filter']}{members}; {facts['restarts']} restarts"
    )


def _table(report: Report, name: str, title: str) -> list[str]:
    covariance, errors = getattr(report.estimate.model, name), report.estimate.variance_errors(name)
    labels, units = report.labels, report.labels.units
    reported = dict(enumerate(labels.columns))
    if name == "Q" and not (reported := terms.reported_variances(report.estimate.model, labels.states, labels.columns)):
        return [f"{title}: none"]
    if by_field := fields.shared_variances(report.estimate.model, name):
        own = labels.of_covariance(name)
        reported, units = by_field, {part: units[own[i]] for i, part in by_field.items() if own[i] in units}
    shown = list(reported)[:LONGEST_TABLE]
    names = [printable(reported[i] + (f" [{units[reported[i]]}]²" if reported[i] in units else "")) for i in shown]
    if name == "R" and (sd := report.estimate.model.sd) and not report.estimate.kinds:
        names = [
            printable(f"{reported[i]} [{sd[reported[i]]}²]") if reported[i] in sd else own
            for i, own in zip(shown, names, strict=True)
        ]
    elif name == "R" and report.estimate.model.usual_sd is not None:
        names = [printable(f"{reported[i]} [sd²]") for i in shown]
    variances = over_runs(covariance.variances, 1)
    table = [["", *names], ["variance", *(_rounded(value, 4) for value in variances[shown].tolist())]]
    if errors is not None:
        values = over_runs(errors, 1)[shown].tolist()
        table.append(["std. error", *(_rounded(value, 2) for value in values)])
        ends = intervals_of(report.estimate, name) or []
        table.append(["95% interval", *(_span(*ends[i]) for i in shown)])
    is_small = len(reported) <= LARGEST_PRINTED_MATRIX and not by_field  # whose matrix may be huge
    if is_small and (matrix := over_runs(covariance.matrix, 2)[shown][:, shown]).tril(-1).any():
        correlations = (matrix / outer(variances[shown].sqrt())).nan_to_num()
        for j, column in enumerate(correlations.tolist()[:-1]):
            table.append(
                ["" if j else "correlations", *(f"{value:z.2f}" if i > j else "" for i, value in enumerate(column))]
            )
    note = " (fixed)" if name not in report.estimate.floors else " (no standard errors)" * (errors is None)
    lines = [title + note, *_aligned(table)]
    more = f"{len(reported) - len(names):,} more; " * (len(reported) > len(names))
    features = {
        key: f"{key.replace('_', ' ')} {_rounded(float(values.mean()), 4)}"
        + (f" ± {_rounded(float(error.mean()), 2)}" if error is not None and error.isfinite().all() else "")
        for key, (values, error) in report.estimate.features(name).items()
    }
    if by_field:
        unit = " km" * bool(getattr(getattr(covariance, "grid", None), "sphere", None))
        return lines + [f"  {printable(text)}{unit}" for key, text in features.items() if not key.endswith("variance")]
    if len(reported) < covariance.size:  # the variances of unlike components have no useful mean
        return lines + [f"  {more[:-2]}"] * bool(more)
    return lines + [f"  {more}{', '.join(features.values())}"] * (covariance.size > 1)


def _coefficients(report: Report) -> list[str]:
    """Return the table of regression and autoregression coefficients, offsets and autocorrelations."""
    model, columns, errors = report.estimate.model, report.labels.columns, report.estimate.parameter_errors
    by_column = terms.coefficients(report.estimate)
    columns = model.grid.fields if model.grid and "decay" in by_column else columns
    if model.offsets is not None:
        by_column["offset"] = model.offsets, errors.get("offsets", model.offsets * math.nan)
    found = [
        (f"autocorrelation of {name}", value, float(errors.get(f"{name}_autocorrelation", math.nan)))
        for name, value in model.autocorrelation.items()
    ]
    found += [
        (printable(f"{column} {name}" if len(columns) > 1 else name), value, error)
        for name, pair in by_column.items()
        for column, value, error in zip(columns, *(over_runs(part, 1).tolist() for part in pair), strict=True)
    ]
    rows = [
        [name, f"{value:.4g}", _rounded(error, 2) if error else "held"]
        for name, value, error in found[: 2 * LONGEST_TABLE]
    ]
    table = list(zip(["", "estimate", "std. error"], *rows, strict=True))
    title = "Coefficients" + ", means over the records" * bool(
        report.labels.records and terms.coefficients(report.estimate)
    )
    more = [f"  {len(found) - len(rows):,} more"] * (len(found) > len(rows))
    return [title, *_aligned(table), *more, ""] if found else []


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table that is given by its columns. Headings after the fourth may overhang."""
    widths = [max(map(len, column[j > 3 :])) for j, column in enumerate(table)]
    rows = (
        ["  " + cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])] for cells in zip(*table, strict=True)
    )
    return ["  ".join(cells).rstrip() for cells in rows]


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


def _numbers(tensor: Tensor, errors: Tensor | None = None) -> str:
    """Return the first values, each with its standard error if it has one."""
    texts = [f"{value:.4g}" for value in tensor.flatten()[:8].tolist()]
    if errors is not None:
        pairs = zip(texts, errors.flatten().tolist(), strict=False)
        texts = [f"{text} ± {error:.2g}" if error > 0 else text for text, error in pairs]
    return (" " if errors is None else ", ").join(texts) + f" and {tensor.numel() - 8:,} more" * (tensor.numel() > 8)
