"""Quasi-Newton refinement of a linear model to the exact maximum of the likelihood."""

import contextlib
import warnings
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_oem._status import FilterWarning
from torch_oem.likelihood.blocks import total
from torch_oem.likelihood.hessian import Hessian, hessian
from torch_oem.likelihood.objective import Objective
from torch_oem.likelihood.search import Point, ascend, chosen
from torch_oem.likelihood.starts import other_lags, switched
from torch_oem.passes.backward import way_out

MOST_ITERATIONS, MOST_ON_TRIAL = 1000, 40  # from the first start, and from another until it is the best
# With fewer values for each entry, a large full covariance has a rough likelihood whose last gains only follow the
# noise. Its search ends after so many operations, once it has had these evaluations.
FEW_VALUES, OPERATIONS_WHERE_FEW, EVALUATIONS_WHERE_FEW = 30, 2.5e9, 14
# The search has converged when less log-likelihood than this is expected to be left. It goes further if that is cheap.
TOLERANCE = 1e-3
# Other starts may take twice the first one's evaluations, or else so many operations.
FREE_OPERATIONS = 3e8

T = TypeVar("T")
Progress = Generator[Tensor, None, T]  # yields the log-likelihood after each piece of work


class Maximum(NamedTuple):
    point: Point
    gain: Tensor  # that is still expected
    hessian: Hessian | None = None

    @property
    def has_converged(self) -> bool:
        return bool(self.gain.max() < TOLERANCE)


class Unbounded(ArithmeticError):
    """The diffuse likelihood grows without limit as the parameters hide a part of the first state."""


@torch.no_grad()
def refine(objective: Objective) -> Progress[Maximum]:
    """Climb from the model's present values. The model ends at the highest maximum that was found."""
    first = objective.position()
    try:
        found = yield from _highest(objective, first)
    except Unbounded:
        objective.model._may_start_diffuse = False
        found = yield from _highest(objective, first)
        try:
            objective.model._may_start_diffuse = True
            found = yield from _climb(objective, found.point.x)
        except Unbounded:
            objective.model._may_start_diffuse = False
            message = (
                "The learned parameters can hide a part of the first state, and then a diffuse start has no maximum. "
                "So the prior was taken from the data. To choose it, give prior_mean and prior_cov."
            )
            warnings.warn(message, FilterWarning, stacklevel=1)
    for _ in range(5):
        found = found._replace(hessian=(yield from hessian(objective, found.point)))
        if not (objective.parameters and found.hessian and (x := _past_saddle(objective, found)) is not None):
            break
        with contextlib.suppress(Unbounded):
            found = yield from _climb(objective, x)
    objective.return_to(found.point)
    return found


def _highest(objective: Objective, first: Tensor) -> Progress[Maximum]:
    """Climb from the first guesses, and then from other starts."""
    x = first
    if objective.parameters and objective.noises:
        # While the parameters are far off, the variances would take up their errors, or fall to zero for good.
        x = (yield from _climb(objective, x, aim=0.5, holds_noise=True)).point.x
    best = yield from _climb(objective, x)
    # In a batch, every run would wait for each start's slowest.
    most = max(0 if objective.batch_shape else 3 * objective.evaluations, FREE_OPERATIONS / objective.operations)
    starts = [] if objective.has_root else switched(objective, best.point)
    lags = other_lags(objective, best.point) if starts else []
    while objective.evaluations < most and (lags or starts):
        with contextlib.suppress(Unbounded):
            other = yield from _climb(objective, (lags or starts).pop(0), rival=best.point.value)
            if (is_higher := other.point.value > best.point.value + TOLERANCE).any():
                best = yield from _climb(objective, chosen(is_higher, other.point, best.point).x)
                starts = switched(objective, best.point)
    return best


def _climb(
    objective: Objective, x: Tensor, aim: float | None = None, rival: Tensor | None = None, holds_noise: bool = False
) -> Progress[Maximum]:
    """Climb until less than `aim` is left to gain, or until the value of a `rival` is out of reach."""
    aim = aim or min(TOLERANCE / 10, 1e-12 * len(objective.rows) * x.shape[-1] ** 2)
    moves = torch.arange(x.shape[-1], device=x.device) >= holds_noise * objective.places[-1].start

    def evaluate(x: Tensor) -> Point | None:
        found = objective(x)
        return found and found._replace(gradient=found.gradient * moves)

    if objective.parameters:
        objective.place(x)
        objective.parameters.renew()
    point, values = evaluate(x), list[Tensor]()
    assert point is not None
    seen, vaguest = _of_start(objective)
    while True:
        for point, gain in ascend(evaluate, objective.solve, point):  # noqa: B020
            values.append(point.value)
            yield point.value if rival is None else point.value.maximum(rival)
            if objective.parameters and ((now := _of_start(objective))[0] != seen or now[1] > 1e6 * vaguest):
                raise Unbounded
            if len(values) >= (MOST_ITERATIONS if rival is None else MOST_ON_TRIAL) or _has_spent_enough(objective):
                return Maximum(point, gain + torch.inf)
            if rival is not None and len(values) > 3 and (point.value + 10 * gain < rival + 10 * TOLERANCE).all():
                return Maximum(point, gain)
            # Along a ridge that rises for ever, the last digits are not worth the wait.
            is_creeping = len(values) > 10 and (values[-1] - values[-11]).max() < TOLERANCE / 100
            if gain.max() < (TOLERANCE if is_creeping else aim):
                break
        if holds_noise or (escaped := _escape(objective, point)) is None:
            return Maximum(point, gain)
        point = escaped


def _has_spent_enough(objective: Objective) -> bool:
    if not objective.has_root or objective.evaluations < max(
        EVALUATIONS_WHERE_FEW, OPERATIONS_WHERE_FEW / objective.operations
    ):
        return False
    return bool(objective.rows.y.isfinite().sum() < FEW_VALUES * objective.count().sum())


def _of_start(objective: Objective) -> tuple[int, float]:
    """Return how many directions of a diffuse start the data show, and the largest variance among them."""
    if (unknown := objective.expected.unknown) is None:
        return 0, 0.0
    return int(unknown.is_seen.sum()), float(unknown.columns()[..., 1:].square().sum(-2).max())


def _escape(objective: Objective, point: Point) -> Point | None:
    """Return a better point if the search only stalled beside a variance of zero."""
    objective.return_to(point)
    ways = [way_out(objective.expected, block.name, block.covariance) for block in objective.noises]
    hope = sum((total(gain, objective.batch_shape) for _, gain in ways), torch.zeros_like(point.value))
    x, length, searching = point.x, 1.0, torch.ones_like(point.value, dtype=torch.bool)
    while (searching := searching & (hope * length > TOLERANCE)).any():
        objective.place(point.x)
        for block, (addition, _) in zip(objective.noises, ways, strict=True):
            block.covariance.fit(block.covariance.matrix + length * addition)
        if trial := objective(objective.position()):
            better = searching & (trial.value > point.value + TOLERANCE / 3)
            x, searching = torch.where(better[..., None], trial.x, x), searching & ~better
        length /= 5
    return None if torch.equal(x, point.x) else objective(x)


def _past_saddle(objective: Objective, found: Maximum) -> Tensor | None:
    """Return a better x if the Hessian shows one: at a saddle, such as a loading of zero, or in a flat valley."""
    assert found.hessian is not None
    for step in found.hessian.ascents(found.point, TOLERANCE):
        for length in (1, -1, 0.1, -0.1):
            trial = objective(found.point.x + length * step)
            if trial and trial.value > found.point.value + TOLERANCE / 3:
                return trial.x
    return None
