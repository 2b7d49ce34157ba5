"""The 95% interval of a variance, from its standard error. Mathematics: "Standard errors"."""

import numpy as np
from numpy.typing import ArrayLike

from torch_oem.diagnostics.variances import may_be_zero
from torch_oem.fitting.estimate import Estimate
from torch_oem.output.outcome import over_runs

Z_95 = 1.96


def intervals_of(estimate: Estimate, name: str) -> list[list[float]] | None:
    """Return the lower and upper end for each variance of "Q" or "R", or None if they have no standard errors.

    Over several runs, the interval is for their mean. That of a variance which may be zero starts at zero.
    """
    errors = estimate.variance_errors(name)
    if errors is None:
        return None
    variances = over_runs(getattr(estimate.model, name).variances, 1)
    lower, upper = variance_interval(variances.tolist(), over_runs(errors, 1).tolist())
    from_zero = np.array(over_runs(may_be_zero(estimate, name).float(), 1).tolist()) > 0.5
    lower = np.where(from_zero & ~np.isnan(lower), 0, lower)
    return np.column_stack([lower, upper]).tolist()


def variance_interval(variance: ArrayLike, error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper ends, which are NaN where the standard error is NaN.

    The interval is symmetric in the logarithm, where a variance's likelihood is nearly normal. That fails once the
    error exceeds the estimate: then the interval starts at zero, and its upper end grows in proportion to the error.
    """
    variance, error = np.asarray(variance, float), np.asarray(error, float)
    larger = np.maximum(variance, error)
    with np.errstate(invalid="ignore"):
        log_margin = Z_95 * error / larger
    return np.where(error > variance, 0, variance * np.exp(-log_margin)), variance + larger * np.expm1(log_margin)
