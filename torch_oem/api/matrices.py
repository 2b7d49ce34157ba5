"""A linear model as plain arrays."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torch_oem._autocast import without_autocast
from torch_oem._checks import as_tensor
from torch_oem._linalg import outer
from torch_oem.fitting.options import FitOptions
from torch_oem.model import StateSpaceModel

# In place of a diffuse start, the prior is so many times as wide as the data suggest. More would cost a filter digits.
VAGUE = 1e7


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


@torch.no_grad()
@without_autocast
def matrices(model: StateSpaceModel, **inputs: Any) -> Matrices:
    """Return a linear model as NumPy arrays of doubles: `A`, `b`, `Q`, `H`, `d`, `R`, `prior_mean` and `prior_cov`.

    The prior is one step before the first row, and `first_mean` and `first_cov` are at that row. Variables that start
    diffuse get a very large variance.

    Args:
        inputs: one row's, if the model takes any.
    """
    model = model._with_own_covariances()
    model._refuse_unused(inputs)
    row = {name: as_tensor(value, f"the input '{name}'").to(model.prior_mean.device) for name, value in inputs.items()}
    model._check_linearity(row)
    if not (model.is_linear and model._has_constant_noise):
        raise ValueError("only a linear model whose Q and R are constant has matrices")
    filter = FitOptions(filter="kalman").step(model).filter
    model, prior = filter.model, filter.initial_state()
    runs = model.batch_shape if model._may_differ_by_run or model.bias is not None else ()
    A, b = model._coefficients(lambda x: model.propagate(x, **row), runs)
    H, d = model._coefficients(lambda x: model.observe(x, **row), runs)
    assert prior.covariance is not None
    spread = prior.covariance
    if (diffuse := model._diffuse_variables) is not None:
        spread = spread + VAGUE * (diffuse * (prior.variance + model.Q.variances)).diag_embed()
    R = model.R.matrix if model.usual_sd is None else model.R.matrix * outer(model.usual_sd.to(H))
    parts = (A, b, model.Q.matrix, H, d, R, prior.mean, spread)
    return Matrices(*(part.detach().cpu().double().numpy().copy() for part in parts))
