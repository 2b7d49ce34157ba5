"""Fisher scoring over a whole record, for filters whose score is not quite the gradient of their log-likelihood.

An ensemble's score leaves out how its regressions change with Q and R, so a line search would stall. This looks instead
for the point where the score is zero, which is where batch EM ends. Steps are taken in the joint
M-step's coordinates, in which each covariance is whitened. Mathematics: "Whole records".
"""

import functools
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, outer, pool, precise, symmetric, whitener
from torch_oem._status import FilterError
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows
from torch_oem.data.tree import map_tensors
from torch_oem.e_steps import LaggedSmoother
from torch_oem.engines.choice import EngineChoice
from torch_oem.filters import Filter
from torch_oem.likelihood.search import where_runs
from torch_oem.optim.information import explained
from torch_oem.optim.moving import with_floor
from torch_oem.optim.step_space import StepSpace, in_spaces, spaces_of
from torch_oem.passes.backward import Expectation, expectation
from torch_oem.passes.loop import Loop
from torch_oem.step import OnlineStep

MOST_PASSES = 40
# A step is small if it moves no parameter, and no sum of them, by more than this many standard errors.
SMALL_STEP = 0.25
# After a step of this many standard errors for each parameter, the information is sampled again.
LONG_STEP = 3
# A fall of the log-likelihood beyond this means that the filter has lost the state, and the step is taken back.
LARGEST_FALL = 10
# A step X takes the whitened matrix to (I + X / 2)². So a variance falls at most 16-fold, and rises at most as much.
LOWEST, HIGHEST = -1.5, 6.0
DAMPINGS = [0.0, *(10.0**power for power in range(-12, 7))]


class Point(NamedTuple):
    """Values of the covariances, with what a pass found there. The leading axes are the runs that have their own."""

    matrices: dict[str, Tensor]
    gradients: dict[str, Tensor]
    log_likelihood: Tensor


def score_to_zero(
    filter: Filter, rows: Rows, floors: dict[str, Tensor], seed: int, engines: EngineChoice
) -> Generator[Tensor, None, bool | None]:
    """Move the covariances named in `floors`, in place, and yield the runs' log-likelihood after each pass.

    Return whether every run's next step would be small, or None if the information costs too much to sample. A run
    that does not get there is left where its next step was shortest.
    """
    covariances = {name: getattr(filter.model, name) for name in floors}
    best = {name: item.raw.detach().clone() for name, item in covariances.items()}
    shortest, before, spaces, fisher = None, None, dict[str, StepSpace](), None
    for _ in range(MOST_PASSES):
        try:
            expected = expectation(filter, rows, seed, engines=engines)
        except FilterError:
            break
        yield expected.log_likelihood
        point = _point(expected, covariances)
        before = before or point
        earlier_spaces, spaces = spaces, spaces_of(covariances, point.matrices)
        if fisher is None:
            fisher = _information(filter, rows, seed, engines, expected, spaces)
        else:
            fisher = _corrected(_in_new_spaces(fisher, earlier_spaces, spaces), spaces, before, point)
        if fisher is None:
            return None

        has_fallen = _has_fallen(before, point)
        step, length = _step(spaces, fisher, point.gradients)
        length = length.masked_fill(has_fallen, torch.inf)
        shortest = length if shortest is None else shortest.minimum(length)
        best = {
            name: where_runs(length <= shortest, item.raw.detach(), best[name]) for name, item in covariances.items()
        }
        is_done = shortest < SMALL_STEP
        if is_done.all():
            break

        for name, space in spaces.items():
            X, matrix = space.matrix(step[..., space.own]), point.matrices[name]
            onward = symmetric(matrix + space.L @ (X + X @ X / 4) @ space.L.mT)
            moved = where_runs(has_fallen, before.matrices[name].lerp(matrix, 0.25), onward)
            raw = covariances[name]._encode(with_floor(moved.to(floors[name]), floors[name]))
            covariances[name].raw.data.copy_(where_runs(is_done, best[name], raw))
        before = map_tensors(functools.partial(where_runs, has_fallen), before, point)
        if (length.nan_to_num(posinf=0) > LONG_STEP * step.shape[-1] ** 0.5).any():
            fisher = None
    for name, covariance in covariances.items():
        covariance.raw.data.copy_(best[name])
    return shortest is not None and bool((shortest < SMALL_STEP).all())


def _point(expected: Expectation, covariances: dict[str, Covariance]) -> Point:
    runs = next(iter(covariances.values())).batch_shape
    log_prior = sum(item.log_prior().detach() for item in covariances.values())
    return Point(
        {name: precise(item.matrix.detach()) for name, item in covariances.items()},
        {name: precise(expected.gradient(name, item)) for name, item in covariances.items()},
        precise(expected.log_likelihood).reshape(-1, *runs).sum(0) + log_prior,
    )


def _information(
    filter: Filter, rows: Rows, seed: int, engines: EngineChoice, expected: Expectation, spaces: dict[str, StepSpace]
) -> Tensor | None:
    """Return the whole record's information, sampled in a pass of its own."""
    loop = Loop.over(rows, OnlineStep(filter, LaggedSmoother(filter)), seed, engines)
    loop.with_errors = tuple(spaces)
    loop.skip(rows)
    if (sampled := loop.sampled()) is None:
        return None
    fisher = len(rows) * in_spaces(sampled, spaces)
    rescaling, added = torch.zeros_like(fisher), torch.zeros_like(fisher)
    for name, space in spaces.items():
        covariance = getattr(filter.model, name)
        share = explained(covariance, space.L, precise(pool(getattr(expected, name).N, covariance.batch_shape)))
        # The sampled cycles may have had more gaps than the record, or fewer, or have missed a column altogether.
        ratio = (share / sampled.mean_explained(name)).nan_to_num(1, 1, 1)
        rescaling[..., space.own, space.own] = space.metric(ratio.sqrt())
        unsampled = expected.count(covariance) * share.square() * (sampled.mean_explained(name) == 0)
        added[..., space.own, space.own] = space.metric(unsampled + covariance.prior_weight)
    return rescaling @ fisher @ rescaling + added


def _in_new_spaces(fisher: Tensor, old: dict[str, StepSpace], new: dict[str, StepSpace]) -> Tensor:
    """Return the same information in the coordinates of the new spaces."""
    change = torch.zeros_like(fisher)
    for name, space in new.items():
        between = (whitener(old[name].L) @ space.L).unsqueeze(-3)
        moves = between @ space.entries.matrix(space.basis) @ between.mT
        change[..., space.own, space.own] = space.entries.halved(space.entries.taken(moves)) @ old[name].basis.mT
    return change @ fisher @ change.mT


def _corrected(fisher: Tensor, spaces: dict[str, StepSpace], before: Point, point: Point) -> Tensor:
    """Make the information agree with how the score changed over the last step, by the update of BFGS."""
    moves = []
    for name, space in spaces.items():
        half = whitener(space.L)
        moves.append(space.coordinates(half @ (point.matrices[name] - before.matrices[name]) @ half.mT))
    step, fall = torch.cat(moves, -1), _score(spaces, before.gradients) - _score(spaces, point.gradients)
    expected = apply(fisher, step)
    along, expected_along = ((step * part).sum(-1, keepdim=True) for part in (fall, expected))
    # Powell's (1978) damping keeps the information positive where the score fell far less than expected.
    share = torch.where(along < 0.2 * expected_along, 0.8 * expected_along / (expected_along - along), 1)
    fall = expected.lerp(fall, share)
    change = outer(fall) / (step * fall).sum(-1)[..., None, None] - outer(expected) / expected_along.unsqueeze(-1)
    is_unusable = _has_fallen(before, point) | ~change.sum((-2, -1)).isfinite()
    return where_runs(is_unusable, fisher, fisher + change)


def _step(spaces: dict[str, StepSpace], fisher: Tensor, gradients: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the damped step to take, and the length of the undamped one in standard errors."""
    score, curvature = _score(spaces, gradients), fisher.clone()
    for space in spaces.values():
        # Newton's step on a root of the matrix has this further term. It lets a variance go to zero, and no further.
        values, vectors = torch.linalg.eigh(space.matrix(score[..., space.own]))
        falling = vectors * (-values).clamp(min=0).sqrt().unsqueeze(-2)
        roots = space.entries.matrix(space.basis) @ falling.unsqueeze(-3)
        curvature[..., space.own, space.own] += roots.flatten(-2) @ roots.flatten(-2).mT / 3
    values, vectors = torch.linalg.eigh(symmetric(curvature))
    values, along = values.clamp(min=1e-14 * values[..., -1:]), apply(vectors.mT, score)
    # Take the least damping that keeps the step within bounds. Shortening it would stall every parameter for one.
    dampings = values.new_tensor(DAMPINGS).view(-1, *[1] * values.ndim)
    steps = apply(vectors, (along / (values + dampings)).nan_to_num(0, 0, 0))
    spectra = torch.cat([torch.linalg.eigvalsh(space.matrix(steps[..., space.own])) for space in spaces.values()], -1)
    fits = (spectra.amin(-1) >= LOWEST - 1e-9) & (spectra.amax(-1) <= HIGHEST)
    fits[-1] = True
    step = steps.take_along_dim(fits.byte().argmax(0)[None, ..., None], 0)[0]
    return step, (along.square() / values).nan_to_num(0).sum(-1).sqrt()


def _score(spaces: dict[str, StepSpace], gradients: dict[str, Tensor]) -> Tensor:
    """Return the gradients by the matrices as one vector in the spaces' coordinates."""
    parts = [space.coordinates(2 * space.L.mT @ gradients[name] @ space.L) for name, space in spaces.items()]
    return torch.cat(parts, -1)


def _has_fallen(before: Point, point: Point) -> Tensor:
    return point.log_likelihood < before.log_likelihood - LARGEST_FALL
