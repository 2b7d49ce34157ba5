"""The search for the exact maximum likelihood of a linear model. Mathematics: "Whole records".

L-BFGS climbs from the model's values. Then the search tries to leave variances of zero, starts again where a second
maximum is likely, and uses the Hessian to get past saddles.
"""

import contextlib
import warnings
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_oem._names import option
from torch_oem._status import FilterWarning
from torch_oem.likelihood.blocks import total
from torch_oem.likelihood.hessian import Hessian, hessian
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point, ascend, where_runs
from torch_oem.likelihood.starts import other_lags, switched_variances

# The search has converged when less log-likelihood than this is expected to be left. It goes further if that is cheap.
TOLERANCE = 1e-3
MOST_ITERATIONS = 1000
MOST_TRIAL_ITERATIONS = 40  # from another start, unless that turns out to be the best
MOST_SADDLES = 5
# Other starts may take twice the first one's evaluations, or else so many operations.
FREE_OPERATIONS = 3e8
# With fewer observed values than this for each parameter, a large full covariance has a rough likelihood, whose last
# gains only fit the noise. Its search ends once it has had both these operations and these evaluations.
FEW_VALUES, OPERATIONS_WHERE_FEW, EVALUATIONS_WHERE_FEW = 30, 2.5e9, 14

T = TypeVar("T")
Progress = Generator[Tensor, None, T]  # yields the log-likelihood after each piece of work, and returns a T


class Maximum(NamedTuple):
    """Where a search ended."""

    point: Point
    gain: Tensor  # the log-likelihood that each problem is still expected to gain; infinite if the search gave up
    hessian: Hessian | None = None

    @property
    def has_converged(self) -> bool:
        return bool(self.gain.max() < TOLERANCE)


class _Unbounded(ArithmeticError):
    """The diffuse likelihood grows without limit, as the parameters make a part of the first state unobservable."""


class _BadStart(ValueError):
    """The likelihood cannot be evaluated where a climb was to start."""


@torch.no_grad()
def refine(objective: Objective) -> Progress[Maximum]:
    """Climb from the model's present values, and leave the model at the highest maximum that was found."""
    first = objective.position()
    try:
        maximum = yield from _highest(objective, first)
    except _Unbounded:
        maximum = yield from _from_finite_prior(objective, first)
    for _ in range(MOST_SADDLES):
        maximum = maximum._replace(hessian=(yield from hessian(objective, maximum.point)))
        x = _past_saddle(objective, maximum) if objective.parameters else None
        if x is None:
            break
        with contextlib.suppress(_Unbounded, _BadStart):
            maximum = yield from _climb(objective, x)
    objective.return_to(maximum.point)
    return maximum


def _from_finite_prior(objective: Objective, first: Tensor) -> Progress[Maximum]:
    """Find the maximum under a finite prior, and continue from there to the diffuse one, if there is one nearby."""
    model = objective.model
    model._may_start_diffuse = False
    maximum = yield from _highest(objective, first)
    model._may_start_diffuse = True
    try:
        return (yield from _climb(objective, maximum.point.x))
    except (_Unbounded, _BadStart):
        model._may_start_diffuse = False
    message = (
        "With a diffuse start the likelihood has no maximum, since the learned parameters can hide a part of the first "
        f"state. So the prior was taken from the data. To choose it, give {option('prior_mean')} and "
        f"{option('prior_cov')}."
    )
    warnings.warn(message, FilterWarning, stacklevel=1)
    return maximum


def _highest(objective: Objective, x: Tensor) -> Progress[Maximum]:
    """Climb from x, and then from other starts."""
    if objective.parameters and objective.noises:
        # While the parameters are far off, the variances would absorb their errors, or fall to zero for good.
        x = (yield from _climb(objective, x, aim=0.5, parameters_only=True)).point.x
    best = yield from _climb(objective, x)
    most_evaluations = FREE_OPERATIONS / objective.operations
    if not objective.batch_shape:  # in a batch, every run would wait for each start's slowest
        most_evaluations = max(most_evaluations, 3 * objective.evaluations)
    switched = [] if objective.is_large else switched_variances(objective, best.point)
    lags = other_lags(objective, best.point) if switched else []
    while objective.evaluations < most_evaluations and (lags or switched):
        with contextlib.suppress(_Unbounded, _BadStart):
            other = yield from _climb(objective, (lags or switched).pop(0), rival=best.point.value)
            is_higher = other.point.value > best.point.value + TOLERANCE
            if is_higher.any():
                best = yield from _climb(objective, where_runs(is_higher, other.point.x, best.point.x))
                switched = switched_variances(objective, best.point)
    return best


def _climb(
    objective: Objective,
    x: Tensor,
    aim: float | None = None,
    rival: Tensor | None = None,
    parameters_only: bool = False,
) -> Progress[Maximum]:
    """Climb from x to a local maximum.

    Args:
        objective: the function.
        x: the start.
        aim: stop when less than this is left to gain. The default is smaller for a smaller problem.
        rival: the value of another maximum. Stop early if that is out of reach.
        parameters_only: move only the learned parameters.
    """
    aim = aim or min(TOLERANCE / 10, 1e-12 * len(objective.rows) * x.shape[-1] ** 2)
    first_moving = objective.places[-1].start if parameters_only else 0
    is_moving = torch.arange(x.shape[-1], device=x.device) >= first_moving
    most_iterations = MOST_ITERATIONS if rival is None else MOST_TRIAL_ITERATIONS

    def evaluate(x: Tensor) -> Point | None:
        point = objective(x)
        return None if point is None else point._replace(gradient=point.gradient * is_moving)

    if objective.parameters:
        objective.place(x)
        objective.parameters.linearize()
    start, values = evaluate(x), list[Tensor]()
    if start is None:
        raise _BadStart(
            "refinement cannot start, since the filter fails at these values. "
            f"Try other first guesses, or {option('method', 'online')}"
        )
    first_state = _first_state(objective)
    while True:
        for point, gain in ascend(evaluate, objective.solve, start):
            values.append(point.value)
            yield point.value if rival is None else point.value.maximum(rival)
            if objective.parameters and _first_state(objective).is_vanishing_since(first_state):
                raise _Unbounded
            if len(values) >= most_iterations or _only_fits_noise(objective):
                return Maximum(point, gain + torch.inf)
            if rival is not None and len(values) > 3 and (point.value + 10 * gain < rival + 10 * TOLERANCE).all():
                return Maximum(point, gain)
            # Along a ridge that rises for ever, the last digits are not worth the wait.
            is_creeping = len(values) > 10 and (values[-1] - values[-11]).max() < TOLERANCE / 100
            if gain.max() < (TOLERANCE if is_creeping else aim):
                break
        start = None if parameters_only else _away_from_zero(objective, point)
        if start is None:
            return Maximum(point, gain)


def _only_fits_noise(objective: Objective) -> bool:
    """Return whether a large covariance on a short record has had as much of a search as it is worth."""
    enough = max(EVALUATIONS_WHERE_FEW, OPERATIONS_WHERE_FEW / objective.operations)
    if not objective.is_large or objective.evaluations < enough:
        return False
    return bool(objective.rows.y.isfinite().sum() < FEW_VALUES * objective.count().sum())


class _FirstState(NamedTuple):
    """How well the data show a diffuse first state."""

    directions: int
    largest_variance: float

    def is_vanishing_since(self, earlier: "_FirstState") -> bool:
        return self.directions != earlier.directions or self.largest_variance > 1e6 * earlier.largest_variance


def _first_state(objective: Objective) -> _FirstState:
    start = objective.expected.start
    if start is None:
        return _FirstState(0, 0.0)
    return _FirstState(int(start.is_seen.sum()), float(start.columns()[..., 1:].square().sum(-2).max()))


def _away_from_zero(objective: Objective, point: Point) -> Point | None:
    """Return a better point if the search only stalled beside a variance of zero."""
    objective.return_to(point)
    deltas, promised = [], torch.zeros_like(point.value)
    for block in objective.noises:
        delta, gain = objective.expected.ascent_direction(block.name, block.covariance)
        deltas.append(delta)
        promised = promised + total(gain, objective.batch_shape)
    x, length, is_searching = point.x, 1.0, promised > TOLERANCE
    while is_searching.any():
        objective.place(point.x)
        for block, delta in zip(objective.noises, deltas, strict=True):
            block.covariance.fit(block.covariance.matrix + length * delta)
        if trial := objective(objective.position()):
            is_better = is_searching & (trial.value > point.value + TOLERANCE / 3)
            x, is_searching = where_runs(is_better, trial.x, x), is_searching & ~is_better
        length /= 5
        is_searching = is_searching & (promised * length > TOLERANCE)
    return None if torch.equal(x, point.x) else objective(x)


def _past_saddle(objective: Objective, maximum: Maximum) -> Tensor | None:
    """Return a better x if the Hessian shows one: at a saddle, such as a loading of zero, or in a flat valley."""
    if maximum.hessian is None:
        return None
    for step in maximum.hessian.ascents(maximum.point, TOLERANCE):
        for length in (1, -1, 0.1, -0.1):
            trial = objective(maximum.point.x + length * step)
            if trial and trial.value > maximum.point.value + TOLERANCE / 3:
                return trial.x
    return None
