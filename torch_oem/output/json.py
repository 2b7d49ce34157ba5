"""A result as JSON."""

import math
from typing import Any

from torch import Tensor

from torch_oem.fitting import fields, terms
from torch_oem.fitting.estimate import Estimate
from torch_oem.output.intervals import intervals_of
from torch_oem.output.report import Report, over_runs

FORMAT = 1
LARGEST_IN_JSON = 500


def as_dict(report: Report) -> dict[str, Any]:
    """Return plain values, as in `result.json`. Over independent runs, each is the mean."""
    summary, contents = report.estimate.summary, dict[str, Any](format=FORMAT)
    for name in "QR":
        covariance, errors = getattr(report.estimate.model, name), report.estimate.standard_errors(name)
        if covariance.size <= LARGEST_IN_JSON:
            contents[name] = _plain(over_runs(covariance.matrix, 2))
            contents[f"{name}_se"] = None if errors is None else _plain(over_runs(errors, 2))
            contents[f"{name}_interval"] = None if errors is None else _plain(intervals_of(report.estimate, name))
        for feature, (values, error) in report.estimate.features(name).items():
            contents[f"{name}_{feature}"] = _plain(values.mean())
            contents |= {} if error is None else {f"{name}_{feature}_se": _plain(error.mean())}
    contents |= {
        "log_likelihood": _plain(report.log_likelihood.mean()),
        "columns": report.labels.columns,
        "rows": summary.rows,
        "missing": summary.missing,
        "step": report.labels.step,
        "method": report.method,
        "procedure": report.estimate.procedure,
        "engine": report.estimate.engine,
        "engine_reason": report.estimate.engine_reason,
        **report.estimate.choices,
        "converged": report.converged,
        "warnings": report.warnings,
        "seconds": report.seconds,
    }
    last_state = summary.last_state if report.labels.records else over_runs(summary.last_state, 1)
    model, known = report.estimate.model, report.estimate.parameter_errors
    coefficients = terms.coefficients(report.estimate)
    optional = {
        "variances": _by_column(report, terms.variances(report.estimate)),
        "coefficients": _by_column(report, {name: value for name, (value, _) in coefficients.items()}),
        "coefficients_se": _by_column(report, {name: error for name, (_, error) in coefficients.items()}),
        "last_state": last_state if report.estimate.model.size <= LARGEST_IN_JSON else None,
        "bias": None if report.estimate.model.bias is None else over_runs(report.estimate.model.bias, 1),
        "offsets": None if model.offsets is None else over_runs(model.offsets, 1),
        "offsets_se": over_runs(known["offsets"], 1) if "offsets" in known else None,
        "autocorrelation": model.autocorrelation or None,
        "autocorrelation_se": {name: known[key] for name in "QR" if (key := f"{name}_autocorrelation") in known}
        or None,
        "parameters": report.parameters or None,
        "parameters_se": report.parameters_se or None,
        "aic": None if report.estimate.aic is None else report.estimate.aic.mean(),
        "outliers": None if summary.outliers is None else len(summary.outliers),
        "resumed_from": report.resumed_from,
        "Q_error": None if report.Q_error is None else report.Q_error.mean(),
        "rmse": None if report.rmse is None else report.rmse.mean(),
    }
    model, columns = report.estimate.model, report.labels.columns
    contents["angles"] = {columns[column]: high - low for column, (low, high) in model.angles.items()}
    if model.usual_sd is not None:
        contents |= {"sd": model.sd or {}, "usual_sd": _plain(model.usual_sd)}
    contents |= _of_fields(report)
    if report.estimate.kinds:
        contents |= _of_reports(report.estimate)
    if report.labels.records:
        contents["records"] = report.labels.records
    if report.estimate.training:
        contents["training"] = report.estimate.training
    return contents | {key: _plain(value) for key, value in optional.items() if value is not None}


def _of_fields(report: Report) -> dict[str, Any]:
    """Return the grid's size, and each field's variances. Of very many columns, only their fields are named."""
    estimate, model = report.estimate, report.estimate.model
    if (grid := fields.grid_of(model)) is None:
        return {}
    contents: dict[str, Any] = {"grid": dict(zip(grid.axes, grid.shape, strict=True)), "cells": grid.cells}
    contents["fields"] = by_field = {field: {} for field in grid.fields}  # type: ignore[var-annotated]
    for name in "QR":
        variances, errors = getattr(model, name).variances, estimate.variance_errors(name)
        shared = fields.shared_variances(model, name)
        for field, place in fields.parts(model, name).items():
            if field in by_field:
                error = _plain(errors[..., place.start].mean()) if shared and errors is not None else None
                by_field[field] |= {name: _plain(variances[..., place].mean()), f"{name}_se": error}
    if len(report.labels.columns) > LARGEST_IN_JSON and (columns := list(fields.parts(model, "R"))):
        contents["columns"] = columns
    return contents


def _of_reports(estimate: Estimate) -> dict[str, Any]:
    """Return the entries that speak of instruments, where the columns are only room for their reports."""
    (R, errors), ends, kinds = estimate.R_by_kind(), intervals_of(estimate, "R"), estimate.kinds
    return {
        "columns": list(kinds.values()),
        "instruments": dict(zip(kinds.values(), _plain(R.diagonal()), strict=True)),
        "R": _plain(R),
        "R_se": None if errors is None else _plain(errors),
        "R_interval": ends and _plain([ends[column] for column in kinds]),
        "R_mean_variance": _plain(R.diagonal().mean()),
        "values": int(estimate.summary.counts.sum()),
        "missing": 0,
    } | ({} if estimate.model.usual_sd is None else {"usual_sd": _plain(estimate.model.usual_sd[list(kinds)])})


def _by_column(report: Report, values: dict[str, Tensor]) -> dict[str, Tensor] | None:
    """Give each name a list by column, or a number if there is one column. Records keep their own values."""
    own = {name: value if report.labels.records else over_runs(value, 1) for name, value in values.items()}
    return {name: value.squeeze(-1) for name, value in own.items()} or None


def _plain(value: Any) -> Any:
    """Return what JSON can hold, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if math.isfinite(value) else None
