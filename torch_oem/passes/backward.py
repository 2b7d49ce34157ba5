"""A whole record's log-likelihood with its exact gradient, which is also batch EM's E-step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, outer, pool, symmetric
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, for_runs
from torch_oem.e_steps.smoothing import pull_back, smooth
from torch_oem.engines.choice import EngineChoice
from torch_oem.filters import Filter
from torch_oem.optim.score import Pooled
from torch_oem.passes.loop import Loop
from torch_oem.passes.regression import Regression, regression
from torch_oem.step import OnlineStep

# Beyond this many stored numbers, a record is filtered twice in segments rather than held at once.
MOST_NUMBERS = 4e7


class Expectation(NamedTuple):
    """What a whole record says under the model's present Q and R."""

    log_likelihood: Tensor  # of each run
    cycles: int
    Q: Pooled  # means over the cycles, for each run
    R: Pooled
    r: Tensor  # the gradient by the model's bias
    regression: Regression | None = None

    def count(self, covariance: Covariance) -> int:
        """Return the number of cycles, in all runs, that share each of the covariance's matrices."""
        return self.cycles * self.log_likelihood.numel() // covariance.batch_shape.numel()

    def pooled(self, name: str, covariance: Covariance) -> Pooled:
        """Return the moments that bear on a covariance, its prior included."""
        shared = Pooled(*(pool(moment, covariance.batch_shape) for moment in getattr(self, name)))
        return shared.with_prior(covariance, self.count(covariance))

    def gradient(self, name: str, covariance: Covariance) -> Tensor:
        """Return the derivative of the log-likelihood, plus the log-prior, by the covariance's matrix."""
        return (self.count(covariance) + covariance.prior_weight) / 2 * self.pooled(name, covariance).A


@torch.no_grad()
def expectation(
    filter: Filter, rows: Rows, seed: int = 0, *, regress: bool = False, engines: EngineChoice | None = None
) -> Expectation:
    """Filter the record, and go back over it. With `regress`, also gather what it says about `Linear` dynamics."""
    model = filter.model
    if not model._has_constant_noise:
        raise ValueError("batch EM needs a constant Q; a conditional one takes the method auto or online")
    loop = Loop(
        OnlineStep(filter, keeps_steps=True, joins_records=rows.record is not None), seed, rows.y.shape[1:-1], engines
    )
    runs = loop.runs
    length = max(50, int(MOST_NUMBERS // (10 * runs.numel() * max(model.size, model.R.size) ** 2)))
    starts, log_likelihood = [], model.prior_mean.new_zeros(runs)
    for first in range(0, len(rows), length):
        starts.append((loop.carry, loop.position))
        trace = loop.trace(rows[first : first + length])
        log_likelihood = log_likelihood + trace.log_likelihood.sum(0)
    later, sums, regressions = None, [], []
    for carry, position in reversed(starts):
        loop.carry, loop.position = carry, position
        start, segment = loop.state, rows[position.done : position.done + length]
        trace = loop.trace(segment) if later else trace
        steps = trace.steps
        assert steps is not None
        smoothed = smooth(steps, later)
        later = pull_back(smoothed.r[0], smoothed.N[0], steps.tangent[0])
        r, N = (smoothed.r, smoothed.N) if rows.dt is None else smoothed.per_usual_step(steps)
        drift = smoothed.r if segment.dt is None else smoothed.r * for_runs(segment.dt, runs)[..., None]
        sums.append([_outer_sum(r), N.sum(0), _outer_sum(smoothed.u), smoothed.D.sum(0), drift.sum(0)])
        if regress:
            regressions.append(regression(model, start, trace.mean, segment.dt, steps, smoothed))
    rr, N, uu, D, r = (torch.stack(parts).sum(0) / len(rows) for parts in zip(*sums, strict=True))
    Q = Pooled(model.Q.matrix.expand_as(N), symmetric(rr - N), symmetric(N))
    R = Pooled(model.R.matrix.expand_as(D), symmetric(uu - D), symmetric(D))
    totals = [torch.stack(parts).sum(0) for parts in zip(*regressions, strict=True)]
    return Expectation(log_likelihood, len(rows), Q, R, r * len(rows), Regression(*totals) if regress else None)


def way_out(expected: Expectation, name: str, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """Return a covariance to add that would raise the likelihood, and its gain to first order, too hopeful if anything.

    Near a variance of zero, both EM and a search over factors take steps so small that they seem to have converged.
    """
    N, gradient = expected.pooled(name, covariance).N, expected.gradient(name, covariance)
    pattern = covariance.pattern()
    if pattern is None:
        return torch.zeros_like(N), N.new_zeros(N.shape[:-2])
    # Within the structure: the derivative by each parameter, spread back over its entries.
    labels = pattern.labels.flatten()
    sums = N.new_zeros(*N.shape[:-2], len(labels)).index_add(-1, labels, (gradient * pattern.shape).flatten(-2))
    projected = sums[..., pattern.labels] * pattern.weight
    scales = outer(torch.where(diagonal(N) > 0, diagonal(N).rsqrt(), 0))
    values, vectors = torch.linalg.eigh(symmetric(projected * scales))
    addition = (vectors * values.clamp(min=0).unsqueeze(-2)) @ vectors.mT * scales * 2 / expected.count(covariance)
    return addition, (addition * projected).sum((-2, -1))


def _outer_sum(vectors: Tensor) -> Tensor:
    return vectors.movedim(0, -1) @ vectors.movedim(0, -2)
