"""The seam between the loop and the cycle's kernel: tensors to arrays, and back."""

import enum
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._status import raise_on_failure
from torch_oem.covariances import Pattern
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Linearization, State
from torch_oem.e_steps import LaggedSmoother
from torch_oem.e_steps.lag import SAMPLE
from torch_oem.filters import KalmanFilter, SquareRootFilter
from torch_oem.filters.square_root import lay_out
from torch_oem.model import is_linear
from torch_oem.optim import OnlineEM

if TYPE_CHECKING:
    from torch_oem.kernels.backward import Steps
    from torch_oem.kernels.cycle import Chunk, Window
    from torch_oem.kernels.m_step import Noise
    from torch_oem.passes.loop import Loop

# Wide matrices are a kernel of their own to compile, which a few runs would not repay. Large ones outgrow the cache.
FEWEST_WIDE_RUNS, LARGEST_WIDE = 64, 12
SMALLEST_SHARED_FORECAST = 1e6  # operations for each thread


class Route(enum.IntEnum):
    TORCH = 0
    APART = 1  # the kernel, with a covariance for each run
    ALIKE = 2  # the kernel, with one for all


@dataclass
class Kernel:
    """Advances a loop as its torch code would, for the Kalman filter and the dense default cycle."""

    loop: "Loop"
    forecaster: Any
    own_runs: torch.Size  # the runs that have a Q and R of their own: all of them, or none
    steps: Linearization | None = None  # of the last chunk, if it kept them

    @classmethod
    def of(cls, loop: "Loop", rows: Rows, *, whole: bool = True) -> "Kernel | None":
        """Return the kernel, or None if anything in the loop needs torch, or, unless `whole` is off, any row does."""
        filter, model, state, em = loop.filter, loop.filter.model, loop.state, loop.em
        runs, estimated = state.mean.shape[:-1], em.covariances if em else []
        own_runs = torch.Size() if estimated and not model.Q.batch_shape + model.R.batch_shape else runs
        plain_em = em is None or (
            type(em) is OnlineEM
            and type(loop.e_step) is LaggedSmoother
            and loop.schedule is not None
            and not em.track
            and em.bias is None
            and all(
                covariance.batch_shape == own_runs
                and covariance.prior_matrix is None
                and "power" not in em.state[covariance.raw]
                and covariance.pattern() is not None
                for covariance in estimated
            )
        )
        with torch.no_grad():
            if not (
                type(filter) in (KalmanFilter, SquareRootFilter)
                and max(model.size, model.R.size) <= kernels.LARGEST_DENSE
                and plain_em
                and filter.outliers is None
                and model.Q.is_constant
                and is_linear(model.observation)
                and not (rows.inputs or model.input_names or (runs and model._may_differ_by_run))
                and state.covariance is not None
                and state.mean.dtype == torch.float64
                and kernels.usable(state.mean)
            ):
                return None
            from torch_oem.kernels.forecast import Forecaster

            if isinstance(filter, KalmanFilter):
                return cls(loop, Forecaster(), own_runs)
            forecaster = (
                model.forecaster() if isinstance(filter, SquareRootFilter) and filter.members > model.size else None
            )
        kernel = forecaster and cls(loop, forecaster, own_runs)
        return kernel if kernel and (not whole or kernel.routes(rows).all()) else None

    def routes(self, rows: Rows) -> Tensor:
        """Return for each row the fastest `Route` that it allows."""
        if self.loop.state.members is not None:
            # A compiled forecast knows only the usual step.
            usual = torch.ones(len(rows), 1) if rows.dt is None else rows.dt.unsqueeze(-1).flatten(1)
            return torch.where((usual == 1).all(1), Route.APART, Route.TORCH)
        if not self._are_alike(rows):
            return torch.full((len(rows),), Route.APART)
        gaps = rows.y.isnan().unsqueeze(1).flatten(1, -2)
        return torch.where((gaps == gaps[:, :1]).flatten(1).all(1), Route.ALIKE, Route.APART)

    @torch.no_grad()
    def advance(self, rows: Rows, *, flush: bool = False, keep_steps: bool = False) -> Trace:
        """Run the rows. The kernel works on copies, so a failure leaves the loop as it was."""
        loop, state, cycles = self.loop, self.loop.state, len(rows)
        alike = self._are_alike(rows) and bool((self.routes(rows) == Route.ALIKE).all())
        layout, n = kernels.Layout(state.mean.shape[:-1], alike), state.mean.shape[-1]
        e_step = loop.e_step if isinstance(loop.e_step, LaggedSmoother) else None
        pending = e_step._pending_after(cycles) if e_step else 0
        window = self._window(layout, cycles if keep_steps else min(cycles, pending + SAMPLE) if e_step else 0, flush)
        chunk = self._chunk(rows, layout)
        fields = self._call(layout, chunk, window)
        raise_on_failure(fields.pop("status"), state.index + 1)

        mean, covariance = layout.tensor(chunk.mean, n)[0], layout.tensor(chunk.covariance, n, n)[0]
        loop.state, self.steps = _moved_on(state, mean, covariance, cycles), _linearization(window.kept, layout)
        if e_step:
            self._store(chunk.noises, e_step.pending + cycles - (0 if flush else pending))
            e_step._skip(cycles, self.steps)
        if loop.schedule:
            loop.schedule._skip(cycles)
        numbers = torch.arange(state.index, loop.state.index) + 1
        return Trace(cycle=numbers, step_size=torch.from_numpy(chunk.gamma[:-1]), **fields)

    def _call(self, layout: kernels.Layout, chunk: "Chunk", window: "Window") -> dict[str, Tensor]:
        """Run the kernel, with the groups shared out among threads, and return what it found at each cycle."""
        from torch_oem.kernels import cycle, dense, filtering, lanes, team

        (cycles, count, k, p), (_, m, n) = chunk.y.shape, chunk.frames.shape
        shapes = [(k, n), (1, n), (k, p), (1, p), (k, 1), (k, 1)]
        out = filtering.Out(*(np.empty((cycles, count, *shape)) for shape in shapes))
        is_wide = not m and count >= FEWEST_WIDE_RUNS and max(n, p) <= LARGEST_WIDE
        empty, units = (lanes.wide, math.ceil(count / kernels.LANES)) if is_wide else (kernels.aligned, count)

        groups = units if self.own_runs else 1
        forecast = self.forecaster.operations(m * n)
        # A cycle has about forty matrix products, and those below 6 × 6 are no quicker.
        operations = cycles * count * (80 * max(n, p, 6) ** 3 + 2 * forecast)
        # Threads that find no group of their own assist with the forecast.
        assistants = kernels.threads(forecast / SMALLEST_SHARED_FORECAST, operations) - 1 if groups == 1 else 0

        def work(start: int, stop: int) -> None:
            memory = cycle.Memory.of(empty, chunk, window, units // groups)
            forecaster, scratch = None if is_wide else self.forecaster, dense.Work.of(empty, n, p, k, m)
            with team.assisted(assistants, forecaster, scratch.mn[0], scratch.board):
                cycle.advance(start, stop, chunk, forecaster, window, out, memory, scratch)

        kernels.share(work, groups, operations)
        found = out._asdict() | {"Q_variances": chunk.noises[0].variances, "R_variances": chunk.noises[1].variances}
        scalars = {name: layout.tensor(found.pop(name)) for name in ("log_likelihood", "status")}
        vectors = {name: layout.tensor(series, series.shape[-1]) for name, series in found.items()}
        return scalars | {name: vector.expand(cycles, *vector.shape[1:]) for name, vector in vectors.items()}

    def _are_alike(self, rows: Rows) -> bool:
        """Tell whether the runs still have one covariance, broadcast over all, which only gaps could set apart."""
        state, model = self.loop.state, self.loop.filter.model
        assert state.covariance is not None
        is_broadcast = state.covariance.ndim > 2 and not any(state.covariance.stride()[:-2]) and state.members is None
        return is_broadcast and not (model.Q.batch_shape or model.R.batch_shape or self._differ(rows))

    def _differ(self, rows: Rows) -> bool:
        """Tell whether step lengths or biases give each run a transition of its own."""
        bias = self.loop.filter.model.bias
        return (rows.dt is not None and rows.dt.ndim > 1) or (bias is not None and bias.ndim > 1)

    def _chunk(self, rows: Rows, layout: kernels.Layout) -> "Chunk":
        from torch_oem.kernels.cycle import Chunk
        from torch_oem.kernels.filtering import LinearParts

        model, state, schedule = self.loop.filter.model, self.loop.state, self.loop.schedule
        runs, n, p = layout.runs, model.size, model.R.size
        assert state.covariance is not None
        H, observation_offset = model._coefficients(model.observe, ())
        # One transition serves all cycles and runs, where it can.
        rows = replace(rows, dt=None) if rows.dt is not None and (rows.dt == 1).all() else rows
        apart = runs if self._differ(rows) else runs[:0]
        dt = None if rows.dt is None else for_runs(rows.dt, apart)
        if state.members is None:
            F, offset = model._coefficients(lambda x: model.propagate(x, dt), (1 if dt is None else len(dt), *apart))
            frames = np.empty((2, 0, n))
        else:
            F, offset = H.new_empty(1, n, n), H.new_empty(1, n)
            frame = state.memory["frame"][(0,) * len(runs)].numpy()
            frames = np.ascontiguousarray([frame, -frame])
        of_H = (kernels.array(part, 1, 1, *part.shape) for part in (H, H.T, observation_offset[None]))
        of_F = map(
            kernels.Layout(apart).series, (F, offset, model.noise_scale(dt).expand_as(offset)), (n, 1, 1), (n,) * 3
        )
        shares = [1.0] if self.own_runs else [*[1 / layout.units] * layout.units, 0.0]
        return Chunk(
            layout.series(rows.across(runs), layout.rows, p),
            LinearParts(*of_H, *of_F),
            layout.series(state.mean[None], layout.rows, n).copy(),
            layout.series(state.covariance[None], n, n).copy(),
            (self._noise("Q", len(rows)), self._noise("R", len(rows))),
            np.reshape(shares, (1, -1, 1, 1)),
            frames,
            schedule._after(np.arange(len(rows) + 1.0)) if schedule else np.zeros(len(rows) + 1),
        )

    def _noise(self, name: str, cycles: int) -> "Noise":
        from torch_oem.kernels.m_step import Noise

        covariance, em = getattr(self.loop.filter.model, name), self.loop.em
        n, unrounded = covariance.size, self.loop.unrounded.get(name)
        matrix = unrounded[1] if unrounded and torch.equal(unrounded[0], covariance.raw) else covariance.matrix
        matrix = matrix.expand(*self.own_runs, n, n) if covariance.batch_shape else matrix
        state = em.state.get(covariance.raw, {}) if em else {}
        parts = matrix, state.get("average", matrix), state.get("floor", matrix[..., 0]).unsqueeze(-2)
        stored = tuple(kernels.array(part, 1, -1, *part.shape[-2:]) for part in parts)
        pattern = covariance.pattern() if state else Pattern.tying(torch.zeros(1, 1, dtype=torch.long), matrix)
        variances = np.empty((cycles if state else 1, *stored[2].shape[1:]))
        return Noise(stored, tuple(map(kernels.array, pattern)), state.get("updates", -1), variances)

    def _store(self, noises: tuple["Noise", "Noise"], updates: int) -> None:
        for name, noise in zip("QR", noises, strict=True):
            if noise.updates >= 0 and updates:
                covariance = getattr(self.loop.filter.model, name)
                matrix, average = (torch.from_numpy(a).reshape(*self.own_runs, *a.shape[2:]) for a in noise.stored[:2])
                covariance.fit(matrix)
                self.loop.unrounded[name] = [covariance.raw.detach().clone(), matrix]
                assert self.loop.em is not None
                self.loop.em.state[covariance.raw].update(average=average, updates=noise.updates + updates)

    def _window(self, layout: kernels.Layout, kept: int, flush: bool) -> "Window":
        from torch_oem.kernels.backward import Steps
        from torch_oem.kernels.cycle import Window

        model, e_step = self.loop.filter.model, self.loop.e_step
        shapes = Steps.shapes(model.size, model.R.size, layout.rows)
        pending, room = (Steps(*(np.empty((cycles, layout.units, *shape)) for shape in shapes)) for cycles in (0, kept))
        if not (self.loop.em and isinstance(e_step, LaggedSmoother)):
            return Window(pending, room, 0, 0, flush)
        if e_step.pending:
            pending = Steps.of(e_step._window[-e_step.pending :], layout)
        return Window(pending, room, e_step.lag, e_step._length, flush)


def _linearization(steps: "Steps", layout: kernels.Layout) -> Linearization:
    vectors = ("weighted_innovation", "noise_scale")
    fields = steps._asdict().items()
    return Linearization(**{name: layout.tensor(part, *part.shape[2 + (name in vectors) :]) for name, part in fields})


def _moved_on(state: State, mean: Tensor, covariance: Tensor, cycles: int) -> State:
    state = replace(state, mean=mean, covariance=covariance, index=state.index + cycles)
    if state.members is None:
        return state
    state = replace(state, memory={"frame": state.memory["frame"] * (-1) ** cycles})
    return replace(state, members=lay_out(state))
