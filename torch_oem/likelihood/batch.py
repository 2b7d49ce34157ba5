"""Classic EM: every iteration filters and smooths the whole record."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import pool, precise, symmetric
from torch_oem.data.series import Rows
from torch_oem.engines.choice import EngineChoice
from torch_oem.filters import Filter
from torch_oem.likelihood.transition import maximise
from torch_oem.optim.moving import with_floor
from torch_oem.passes.backward import Regression, expectation, way_out
from torch_oem.passes.slopes import Parts

MOST_ITERATIONS = 2000
# Converged means that about this much log-likelihood is left to gain.
TOLERANCE = 1e-3


class Moments(NamedTuple):
    """A batch E-step's answer."""

    log_likelihood: Tensor
    second_moments: dict[str, Tensor]  # of the noises, for "Q" and "R", pooled over the runs that share them
    stalled: bool = False  # whether the likelihood could still rise, however small EM's steps are
    regression: Regression | None = None


def smoothed_moments(
    filter: Filter, rows: Rows, names: list[str], seed: int, regress: bool = False, engines: EngineChoice | None = None
) -> Moments:
    """Return the closed-form E-step of a Gaussian filter."""
    parts = Parts.of(filter.model, rows) if regress else None
    expected, moments, stalled = expectation(filter, rows, seed, parts=parts, engines=engines), {}, False
    for name in names:
        covariance = getattr(filter.model, name)
        moments[name] = expected.pooled(name, covariance).second_moment()
        # An ensemble's E-step is not quite the gradient of its likelihood, but EM stops where it vanishes.
        stalled |= bool(way_out(expected, name, covariance)[1].max() > TOLERANCE)
    if filter.model.bias is not None:
        drift = (expected.Q.used @ expected.r.unsqueeze(-1)).squeeze(-1) / expected.cycles
        moments["bias"] = pool(drift, filter.model.bias.shape[:-1], 1)
    return Moments(expected.log_likelihood, moments, stalled, expected.regression)


@torch.no_grad()
def batch_em(
    filter: Filter,
    rows: Rows,
    floors: dict[str, Tensor],
    iterations: int | None = None,
    seed: int = 0,
    e_step: Callable[[Filter, Rows, list[str], int], Moments] | None = None,
    learned: bool = False,
) -> Iterator[tuple[Tensor, bool]]:
    """Estimate the covariances named in `floors`, in place, for so many iterations or to convergence.

    `learned` adds the matrix and the offset of `Linear` dynamics, if they require gradients.
    After each iteration, yield the log-likelihood that it started from and whether EM has converged.
    """
    model, likelihoods = filter.model, list[Tensor]()
    if learned and rows.dt is not None and (rows.dt != 1).any():
        raise ValueError("batch EM learns a transition only from evenly spaced rows; use the method auto")
    e_step = e_step or functools.partial(smoothed_moments, regress=learned)
    for _ in range(iterations or MOST_ITERATIONS):
        moments = e_step(filter, rows, list(floors), seed)
        if moments.regression:
            explained = maximise(model, moments.regression)
            if "Q" in floors:
                moments.second_moments["Q"] -= explained / (len(rows) * moments.log_likelihood.numel())
        for name, floor in floors.items():
            getattr(model, name).fit(with_floor(symmetric(moments.second_moments[name]), floor))
        if model.bias is not None:
            model.bias += moments.second_moments.get("bias", 0)
        likelihoods = [*likelihoods[-2:], precise(moments.log_likelihood)]
        converged = len(likelihoods) == 3 and not moments.stalled and _remaining_gain(*likelihoods) < TOLERANCE
        yield moments.log_likelihood, converged
        if converged and iterations is None:
            return


def _remaining_gain(first: Tensor, second: Tensor, third: Tensor) -> float:
    """Return the most that any run would still gain if its steps kept shrinking at their present rate."""
    earlier, later = (second - first).abs(), (third - second).abs()
    remaining = torch.where(later < earlier, later * earlier / (earlier - later), torch.inf)
    return float(torch.where(later < 1e-13 * third.abs(), 0, remaining).max())
