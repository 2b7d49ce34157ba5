"""A result as JSON and as text."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_oem._linalg import diagonal, outer
from torch_oem.fitting.estimate import PROCEDURES
from torch_oem.labels import printable

if TYPE_CHECKING:
    from torch_oem.api.result import Result

FORMAT = 1
LARGEST_IN_JSON, LONGEST_TABLE, LARGEST_PRINTED_MATRIX = 500, 12, 8


def as_dict(result: "Result") -> dict[str, Any]:
    """Return plain values, as in `result.json`. Over independent runs, each is the mean."""
    summary, contents = result._estimate.summary, dict[str, Any](format=FORMAT)
    for name in "QR":
        covariance, errors = getattr(result.model, name), getattr(result, f"{name}_se")
        if covariance.size <= LARGEST_IN_JSON:
            contents[name] = _plain(_over_runs(covariance.matrix, 2))
            contents[f"{name}_se"] = None if errors is None else _plain(_over_runs(errors, 2))
        for feature, values in {"mean_variance": covariance.variances, **covariance.features()}.items():
            contents[f"{name}_{feature}"] = _plain(values.mean())
    contents |= {
        "log_likelihood": _plain(result.log_likelihood.mean()),
        "columns": result._labels.columns,
        "rows": summary.rows,
        "missing": summary.missing,
        "step": result._labels.step,
        "method": result.method,
        "procedure": result._estimate.procedure,
        "converged": result.converged,
        "warnings": result.warnings,
        "seconds": result.seconds,
    }
    last_state = result.last_state if result._labels.records else _over_runs(result.last_state, 1)
    optional = {
        "last_state": last_state if result.model.size <= LARGEST_IN_JSON else None,
        "bias": None if result.model.bias is None else _over_runs(result.model.bias, 1),
        "parameters": result.parameters or None,
        "outliers": None if summary.outliers is None else len(summary.outliers),
        "resumed_from": result.resumed_from,
        "Q_error": None if result.Q_error is None else result.Q_error.mean(),
        "rmse": None if result.rmse is None else result.rmse.mean(),
    }
    return contents | {key: _plain(value) for key, value in optional.items() if value is not None}


def as_text(result: "Result") -> str:
    """Return the tables of Q and R, the scores, and last the warnings."""
    summary, runs = result._estimate.summary, result.log_likelihood.numel()
    lines = [
        f"{summary.rows:,} rows, by {PROCEDURES[result._estimate.procedure]}"
        + (f"; means over {runs} runs" if runs > 1 else "")
    ]
    lines += ["", *_table(result, "Q", f"Q, model error per {result._labels.step or 'step'}")]
    lines += ["", *_table(result, "R", "R, observation error"), ""]
    facts = {
        **{name: _numbers(value) for name, value in result.parameters.items()},
        **({} if result.model.bias is None else {"bias": _numbers(_over_runs(result.model.bias, 1))}),
        "log-likelihood": f"{result.log_likelihood.mean():.3f}",
        **({} if result.Q_error is None else {"error in Q": f"{result.Q_error.mean():.3g} of its norm"}),
        **({} if result.rmse is None else {"rmse": f"{result.rmse.mean():.4g}"}),
        **({} if summary.outliers is None else {"outliers": f"{len(summary.outliers):,} values discounted"}),
        "converged": "yes" if result.converged else "no",
    }
    lines += [f"{name:<15} {text}" for name, text in facts.items()]
    for warning in result.warnings:
        lines += ["", *textwrap.wrap(printable(f"Warning: {warning}"), 100, subsequent_indent="  ")]
    return "\n".join(lines)


def _table(result: "Result", name: str, title: str) -> list[str]:
    covariance, errors, units = getattr(result.model, name), getattr(result, f"{name}_se"), result._labels.units
    names = [
        printable(label + (f" [{units[label]}]²" if label in units else ""))
        for label in result._labels.of_covariance(name)[:LONGEST_TABLE]
    ]
    variances = _over_runs(covariance.variances, 1)
    table = [["", *names], ["variance", *(_rounded(value, 4) for value in variances[: len(names)].tolist())]]
    if errors is not None:
        values = diagonal(_over_runs(errors, 2))[: len(names)].tolist()
        table.append(["std. error", *(_rounded(value, 2) for value in values)])
    if covariance.size <= LARGEST_PRINTED_MATRIX and (matrix := _over_runs(covariance.matrix, 2)).tril(-1).any():
        correlations = (matrix / outer(variances.sqrt())).nan_to_num()
        for j, column in enumerate(correlations.tolist()[:-1]):
            table.append(
                ["" if j else "correlations", *(f"{value:z.2f}" if i > j else "" for i, value in enumerate(column))]
            )
    widths = [max(map(len, column[j > 2 :])) for j, column in enumerate(table)]
    rows = [
        ["  " + cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])] for cells in zip(*table, strict=True)
    ]
    note = " (fixed)" if name not in result._estimate.floors else " (no standard errors)" * (errors is None)
    lines = [title + note, *("  ".join(cells).rstrip() for cells in rows)]
    more = f"{covariance.size - len(names):,} more; " * (covariance.size > len(names))
    features = {"mean variance": variances, **covariance.features()}
    overall = ", ".join(
        f"{key.replace('_', ' ')} {_rounded(float(values.mean()), 4)}" for key, values in features.items()
    )
    return lines + [f"  {more}{overall}"] * (covariance.size > 1)


def _over_runs(tensor: Tensor, event_dims: int) -> Tensor:
    return tensor.detach().reshape(-1, *tensor.shape[tensor.ndim - event_dims :]).nanmean(0)


def _rounded(value: float, digits: int) -> str:
    if not math.isfinite(value):
        return "none"
    text = f"{value:.{digits}g}"
    return f"{float(text):,.0f}" if 10 ** (digits - 1) <= value < 1e9 else text


def _numbers(tensor: Tensor) -> str:
    values = tensor.flatten().tolist()
    return " ".join(f"{value:.4g}" for value in values[:8]) + f" and {len(values) - 8:,} more" * (len(values) > 8)


def _plain(value: Any) -> Any:
    """Return what JSON can hold, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if math.isfinite(value) else None
