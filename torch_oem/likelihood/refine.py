"""Quasi-Newton refinement of a linear model to the exact maximum of the likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem.likelihood.batch import batch_em
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point, ascend
from torch_oem.passes.backward import way_out

MOST_ITERATIONS = 500
# The search has converged when less log-likelihood than this is expected to be left. It goes further if that is cheap.
TOLERANCE = 1e-3
# From a poor transition, the search's long first steps lead into narrow valleys, and EM's short ones do not.
EM_ITERATIONS = 15


class Iterate(NamedTuple):
    log_likelihood: Tensor
    converged: bool


@torch.no_grad()
def refine(objective: Objective) -> Iterator[Iterate]:
    """Climb from the model's present values, yielding after each iteration. The model ends at the best point."""
    if objective.coefficients:
        rows, learned = replace(objective.rows, dt=None), objective.coefficients.learned
        for value, _ in batch_em(objective.filter, rows, objective.floors, EM_ITERATIONS, learned=learned):
            yield Iterate(value, False)
    point, iterations = objective(objective.position()), 0
    aim = min(TOLERANCE / 10, 1e-12 * len(objective.rows) * point.x.shape[-1] ** 2)
    while True:
        for point, expected_gain in ascend(objective, point):  # noqa: B020
            iterations += 1
            yield Iterate(point.value, False)
            if expected_gain.max() < aim or iterations >= MOST_ITERATIONS:
                break
        escaped = _escape(objective, point) if iterations < MOST_ITERATIONS else None
        if escaped is None:
            objective.place(point.x)
            yield Iterate(point.value, iterations < MOST_ITERATIONS and bool(expected_gain.max() < TOLERANCE))
            return
        point = escaped


def _escape(objective: Objective, point: Point) -> Point | None:
    """Return a better point if the search only stalled beside a variance of zero."""
    objective(point.x)
    ways = {name: way_out(objective.expected, name, item) for name, item in objective.covariances.items()}
    hope, length, x = sum(gain for _, gain in ways.values()), 1.0, point.x
    searching = torch.ones_like(point.value, dtype=torch.bool)
    while (searching := searching & (hope * length > TOLERANCE)).any():
        objective.place(point.x)
        for name, covariance in objective.covariances.items():
            covariance.fit(covariance.matrix + length * ways[name][0])
        trial = objective(objective.position())
        better = searching & (trial.value > point.value + TOLERANCE / 3)
        x, searching, length = torch.where(better[..., None], trial.x, x), searching & ~better, length / 5
    return None if torch.equal(x, point.x) else objective(x)
