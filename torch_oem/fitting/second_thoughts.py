"""When a nonlinear fit should be tried again with an error that lasts.

A filter can take such an error for the state itself. R then falls to zero, and the analysis copies the observations.
"""

import math
import warnings

import torch
from torch import Tensor

from torch_oem._linalg import pool, precise
from torch_oem._status import FilterWarning
from torch_oem.data.series import Trace
from torch_oem.model import StateSpaceModel

COLLAPSED = 0.05  # R's share of the innovations' variance
LAGS, LEAST_CORRELATION, SURE = 5, 0.03, 4  # the last in standard errors
LEAST_GAIN = 10  # in log-likelihood, which one more parameter does not reach by chance


def has_collapsed(model: StateSpaceModel, trace: Trace) -> bool:
    """Tell whether R is next to nothing in a quarter of the columns, while the innovations are correlated in time."""
    late = trace[len(trace) // 4 :]
    spread, R = (
        pool(part, torch.Size(), 1) for part in (late.innovation_variance.nanmedian(0).values, model.R.variances)
    )
    is_low = COLLAPSED * spread > R
    if precise(is_low).mean() < 0.25:
        return False
    z = precise(late.standardised_innovation)[..., is_low]
    z = z / z.square().nanmean(0).sqrt()
    return any(_is_correlated(z[lag:] * z[:-lag]) for lag in range(1, LAGS + 1))


def _is_correlated(products: Tensor) -> bool:
    count = int(products.isfinite().sum())
    return count > 0 and bool(products.nanmean().abs() > max(LEAST_CORRELATION, SURE / math.sqrt(count)))


def tell(model: StateSpaceModel, gain: float) -> None:
    """Say that the fit with an error that lasts was kept."""
    warnings.warn(
        "With white noise, R fell to nearly zero and the innovations were correlated in time. So the record was fitted "
        f"again with an observation error that lasts, whose autocorrelation is {model.autocorrelation['R']:.2f}. That "
        f"raised the log-likelihood by {gain:,.0f}, and is the fit reported here. --autocorrelated R asks for it "
        "directly, and --method online keeps white noise.",
        FilterWarning,
        stacklevel=1,
    )
