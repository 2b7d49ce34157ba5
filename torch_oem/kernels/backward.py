"""The compiled version of `e_steps.smoothing.smooth`, the disturbance smoother. Mathematics: "The E-step"."""

import functools
import math
from typing import NamedTuple

from numpy import ndarray

from torch_oem.data.state import Linearization
from torch_oem.kernels import LARGEST_INTERPRETED, Layout
from torch_oem.kernels.compiling import dense_entry, inner
from torch_oem.kernels.dense import Work, add, copy, multiply, sandwich
from torch_oem.kernels.references import by_address


class Steps(NamedTuple):
    """The fields of a `Linearization`, each of shape (cycles, runs, rows, columns), or one cycle's matrices."""

    weighted_innovation: ndarray
    precision: ndarray
    gain: ndarray
    operator: ndarray
    retained: ndarray
    information: ndarray
    tangent: ndarray
    Q: ndarray
    R: ndarray
    noise_scale: ndarray

    @staticmethod
    @functools.cache
    def shapes(n: int, p: int, k: int = 1) -> tuple[tuple[int, int], ...]:
        """Return each field's rows and columns. Runs with one covariance have their k innovations as rows."""
        _, *others = ((1, *shape)[-2:] for shape in Linearization.shapes(n, p).values())
        return (k, p), *others  # type: ignore[arg-type]

    @classmethod
    def of(cls, linearization: Linearization, layout: Layout) -> "Steps":
        """Return a linearization's fields as series. A matrix that the runs share as a view has a single run."""
        n, p = linearization.gain.shape[-2:]
        fields, shared, axes = [], Layout(layout.runs, alike=True), len(layout.runs)
        for name, shape in zip(cls._fields, cls.shapes(n, p, layout.rows), strict=True):
            tensor = getattr(linearization, name)
            is_shared = axes and name != "weighted_innovation" and not any(tensor.stride()[1 : 1 + axes])
            fields.append((shared if is_shared else layout).series(tensor, *shape))
        return cls(*fields)

    def linearization(self, layout: Layout) -> Linearization:
        """Undo `of`, without a copy."""
        shapes = Linearization.shapes(*self.gain.shape[-2:])
        return Linearization(**{name: layout.tensor(getattr(self, name), *shape) for name, shape in shapes.items()})


@inner
def step_at(steps: Steps, t: int, unit: int, part: int) -> Steps:
    """Return a unit's matrices at one cycle. A field that the units share has them at `part` instead."""
    units = steps.weighted_innovation.shape[1]

    def own(series: ndarray) -> ndarray:
        return series[t, unit if series.shape[1] == units else part]

    return Steps(
        own(steps.weighted_innovation),
        own(steps.precision),
        own(steps.gain),
        own(steps.operator),
        own(steps.retained),
        own(steps.information),
        own(steps.tangent),
        own(steps.Q),
        own(steps.R),
        own(steps.noise_scale),
    )


@inner
def observation_score(u: ndarray, D: ndarray, r: ndarray, N: ndarray, step: Steps, work: Work) -> None:
    """Set a cycle's u and D, given the r and N of the later cycles, pulled back to its analysis."""
    copy(u, step.weighted_innovation)
    multiply(u, r, step.gain, -1.0, 1.0)
    copy(D, step.precision)
    sandwich(D, N, step.gain, work.np[0], 1.0)


@inner
def pull_back(earlier_r: ndarray, earlier_N: ndarray, r: ndarray, N: ndarray, through: ndarray, work: Work) -> None:
    """Set earlier_r = Tᵀ r and earlier_N = Tᵀ N T, where T is `through`."""
    multiply(earlier_r, r, through, 1.0, 0.0)
    sandwich(earlier_N, N, through, work.nn[0], 0.0)


@inner
def absorb(r: ndarray, N: ndarray, step: Steps) -> None:
    """Add a cycle's own observation to r and N."""
    multiply(r, step.weighted_innovation, step.operator, 1.0, 1.0)
    add(N, step.information, 1.0, 1.0)


def _seconds_interpreted(start: int, stop: int, steps: Steps, *_: object) -> float:
    cycles, _units, n, p = steps.gain.shape
    if max(n, p) > LARGEST_INTERPRETED:
        return math.inf
    seconds = cycles * (stop - start) * 1e-6 * (30 + 1.5 * (n**3 + p**3))
    return 4 * seconds  # the eager engine needs this kernel alone, which compiles in a fraction of the filter's time


@dense_entry(_seconds_interpreted)
def smooth(start: int, stop: int, steps: Steps, later: tuple, found: tuple, work: Work) -> None:
    """Go back over the cycles of runs `start` to `stop`, and fill in `found`: their r, N, u and D.

    `later` is the r and N, pulled back, of the cycles that follow the steps. It is overwritten.
    """
    (r, N, u, D), steps, work = found, by_address(steps), by_address(work)
    for t in range(len(r) - 1, -1, -1):
        for run in range(start, stop):
            later_r, later_N, step = later[0][0, run], later[1][0, run], step_at(steps, t, run, 0)
            observation_score(u[t, run], D[t, run], later_r, later_N, step, work)
            pull_back(r[t, run], N[t, run], later_r, later_N, step.retained, work)
            absorb(r[t, run], N[t, run], step)
            pull_back(later_r, later_N, r[t, run], N[t, run], step.tangent, work)
