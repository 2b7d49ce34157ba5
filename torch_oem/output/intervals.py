"""The 95% interval of a variance, from its standard error."""

import numpy as np
from numpy.typing import ArrayLike

Z_95 = 1.96


def variance_interval(variance: ArrayLike, error: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper ends, which are NaN where the error is.

    The interval is symmetric in the logarithm, where a variance's likelihood is nearly normal. That fails once the
    error exceeds the estimate: then the interval starts at zero, and its upper end grows in step with the error.
    """
    variance, error = np.asarray(variance, float), np.asarray(error, float)
    larger = np.maximum(variance, error)
    with np.errstate(invalid="ignore"):
        reach = Z_95 * error / larger
    return np.where(error > variance, 0, variance * np.exp(-reach)), variance + larger * np.expm1(reach)
