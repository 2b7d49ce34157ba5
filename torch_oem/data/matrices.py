"""A linear model as plain arrays."""

from typing import NamedTuple

import numpy as np


class Matrices(NamedTuple):
    """xₖ = A xₖ₋₁ + b + N(0, Q) and yₖ = H xₖ + d + N(0, R), per step of the model. Runs, if any, lead each shape."""

    A: np.ndarray  # (n, n)
    b: np.ndarray  # (n,), with the bias
    Q: np.ndarray
    H: np.ndarray  # (p, n)
    d: np.ndarray  # (p,)
    R: np.ndarray
    prior_mean: np.ndarray  # of the state one step before the first row
    prior_cov: np.ndarray

    @property
    def first_mean(self) -> np.ndarray:
        """The prior's mean at the first row, where statsmodels and pykalman start."""
        return (self.A @ self.prior_mean[..., None])[..., 0] + self.b

    @property
    def first_cov(self) -> np.ndarray:
        """Its covariance."""
        return self.A @ self.prior_cov @ self.A.swapaxes(-1, -2) + self.Q
