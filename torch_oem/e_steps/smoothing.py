"""The disturbance smoother of Durbin and Koopman, which serves the lagged E-step, batch EM and the exact gradient."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._linalg import apply, outer
from torch_oem.data.state import Linearization
from torch_oem.data.tree import Series


@dataclass(frozen=True, kw_only=True)
class Smoothed(Series):
    """For each cycle, the score and its variance: r and N for the forecast, u and D for the observation."""

    r: Tensor
    N: Tensor
    u: Tensor
    D: Tensor

    def per_usual_step(self, steps: Linearization) -> tuple[Tensor, Tensor]:
        """Return r and N as they bear on Q, which each cycle scaled to its own length."""
        return self.r * steps.noise_scale, self.N * outer(steps.noise_scale)


def smooth(steps: Linearization, later: tuple[Tensor, Tensor] | None = None, count: int | None = None) -> Smoothed:
    """Go back over consecutive cycles, and return the first `count` of them, or all.

    `later` is the r and N, pulled back, of the cycles that follow them.
    """
    small = max(steps.gain.shape[-2:]) <= kernels.LARGEST_DENSE
    if small and steps.gain.dtype == torch.float64 and kernels.usable(steps.gain, steps.weighted_innovation):
        nothing = torch.zeros_like(steps.noise_scale[-1]), torch.zeros_like(steps.tangent[-1])
        return _compiled(steps, *later or nothing)[:count]
    own = apply(steps.operator.mT, steps.weighted_innovation)
    # The next cycle's F times this one's I - G H halves the work of each step back.
    onward, cycles = steps.tangent[1:] @ steps.retained[:-1], []
    for k in reversed(range(len(steps))):
        r, N, u, D = own[k], steps.information[k], steps.weighted_innovation[k], steps.precision[k]
        is_last, is_wanted = k == len(onward), count is None or k < count
        if later:
            added_r, added_N = pull_back(*later, steps.retained[k] if is_last else onward[k])
            r, N = r + added_r, N + added_N
        if later and is_wanted:
            taken_u, added_D = pull_back(*later, steps.gain[k] if is_last else steps.tangent[k + 1] @ steps.gain[k])
            u, D = u - taken_u, D + added_D
        if is_wanted:
            cycles.append(Smoothed(r=r, N=N, u=u, D=D))
        later = r, N
    return Smoothed.join(cycles[::-1], torch.stack) if len(cycles) > 1 else cycles[0].map(lambda part: part[None])


def pull_back(r: Tensor, N: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
    """Carry a forecast's r and N to the analysis that it started from."""
    return apply(tangent.mT, r), tangent.mT @ N @ tangent


def _compiled(steps: Linearization, last_r: Tensor, last_N: Tensor) -> Smoothed:
    from torch_oem.kernels import backward, dense

    layout, (n, p) = kernels.Layout(last_r.shape[:-1]), steps.gain.shape[-2:]
    arrays = backward.Steps.of(steps, layout)
    later = kernels.array(last_r, 1, -1, 1, n), kernels.array(last_N, 1, -1, n, n)
    r, N, u, D = found = tuple(
        np.empty((len(steps), layout.units, rows, size)) for size in (n, p) for rows in (1, size)
    )

    def work(start: int, stop: int) -> None:
        backward.smooth(start, stop, arrays, later, found, dense.Work.of(kernels.aligned, n, p))

    kernels.share(work, layout.units, 20 * n * N.size)
    return Smoothed(r=layout.tensor(r, n), N=layout.tensor(N, n, n), u=layout.tensor(u, p), D=layout.tensor(D, p, p))
