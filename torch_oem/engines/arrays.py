"""One call of the cycle's kernel: the carry and the rows to arrays of doubles, and back."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_oem import _tuning, kernels
from torch_oem._status import raise_on_failure
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Analysed, State
from torch_oem.data.tree import cast
from torch_oem.e_steps.lag import window_length
from torch_oem.e_steps.window import Lagged, held, latest
from torch_oem.engines import maps
from torch_oem.engines.base import numbers
from torch_oem.engines.called import CalledDynamics
from torch_oem.filters.iteration import is_trial
from torch_oem.filters.square_root import SquareRootFilter, place_members
from torch_oem.optim.m_step import Estimates
from torch_oem.step import Carry, OnlineStep, Schedule

if TYPE_CHECKING:
    from torch_oem.kernels.arguments import Chunk, Window
    from torch_oem.kernels.filtering import LinearParts
    from torch_oem.kernels.iterating import Iteration
    from torch_oem.kernels.m_step import Noise, Pattern

T = TypeVar("T")

# Wide matrices are a kernel of their own to compile, which a few runs would not repay. Large ones outgrow the cache.
FEWEST_WIDE_RUNS, LARGEST_WIDE = 64, 12
SMALLEST_SHARED_FORECAST = 1.5e5  # operations for each thread


def alike_for(step: OnlineStep, carry: Carry, rows: Rows) -> int | None:
    """Return for how many rows the runs keep the one covariance that they hold, or None if they hold several."""
    model, state = step.model, carry.filter
    if state["mean"].ndim == 1 or state["covariance"].ndim > 2:
        return None
    if model.Q.batch_shape or model.R.batch_shape or step.filter.outliers or maps.differ_by_run(model, rows):
        return None
    if not rows.y.sum().isnan():
        return len(rows)
    gaps = rows.y.isnan().unsqueeze(1).flatten(1, -2)
    return int((gaps == gaps[:, :1]).flatten(1).all(1).cumprod(0).sum())


def _pattern(covariance: Covariance) -> "Pattern":
    from torch_oem.kernels.m_step import Pattern

    return Pattern(*map(kernels.array, cast(covariance.pattern() or (), covariance.raw.device, torch.float64)))


def _reusing(empty: Callable[..., np.ndarray], earlier: dict[int, np.ndarray]) -> Callable[..., np.ndarray]:
    """Return an `empty` whose k-th array is that of the chunk before, if it has the shape. Fresh pages are slow."""
    calls = itertools.count()

    def reused(*shape: int) -> np.ndarray:
        k = next(calls)
        if k not in earlier or earlier[k].shape != shape:
            earlier[k] = empty(*shape)
        return earlier[k]

    return reused


class KernelCall:
    """Converts a carry and rows to the kernel's arguments, runs it, and converts what it leaves back to tensors.

    `known` holds what depends on the model alone. Calls may share it while only the estimates change.
    """

    def __init__(self, step: OnlineStep, carry: Carry, rows: Rows, schedule: Schedule, known: dict[str, Any]) -> None:
        self.step, self.schedule, self.known = step, schedule, known
        self.model = self._once("model", step.model._without_bias)
        self.rows = rows if rows.dt is None or rows.dt.ndim > 1 or (rows.dt != 1).any() else replace(rows, dt=None)
        self.layout = kernels.Layout(carry.filter["mean"].shape[:-1], alike_for(step, carry, rows) == len(rows))
        estimates = step.m_step.with_matrices(carry.estimates) if step.m_step and carry.estimates else None
        self.carry = carry._replace(estimates=estimates)
        # The kernel takes values that have standard deviations in units of those, as `gaussian_cycle` does.
        self.sd = None if rows.sd is None else for_runs(rows.sd.double(), self.layout.runs, 1)
        # Runs form groups that share their estimates: all runs, or those of the covariances' batch shape.
        self.groups = next(iter(step.m_step.covariances.values())).batch_shape if step.m_step else self.layout.runs

    def run(self) -> tuple[Carry, Trace]:
        step, layout, position, like = self.step, self.layout, self.schedule.position, self.model.prior_mean
        pending = position.pending + len(self.rows) - int(self.schedule.releases.sum())
        needed = held(position._replace(done=position.done + len(self.rows), pending=pending)) * bool(step.e_step)
        chunk, window = self._chunk(), self._window(len(self.rows) if step.keeps_steps else min(len(self.rows), needed))
        fields = self._fields(chunk, window)
        steps, own_window = window.kept.linearization(layout), self.carry.window
        if isinstance(step.pure_e_step, Lagged) and len(self.rows):
            own_window = step.pure_e_step.extended(own_window, position, steps, needed)
        steps = Analysed(**vars(steps), covariance=fields.pop("covariance")) if step.keeps_covariances else steps
        fields["steps"] = steps if step.keeps_steps else None
        fields = fields if like.dtype == torch.float64 else cast(fields, like.device, like.dtype)
        trace = Trace(cycle=torch.arange(len(self.rows)) + numbers(self.rows, self.schedule).start, **fields)
        return Carry(self._state(chunk), own_window, self._estimates(chunk)), trace

    def _once(self, name: str, find: Callable[[], T]) -> T:
        if name not in self.known:
            self.known[name] = find()
        return self.known[name]

    def _fields(self, chunk: "Chunk", window: "Window") -> dict[str, Any]:
        """Run the kernel, and return what it found at each cycle."""
        from torch_oem.kernels.filtering import Out

        layout, (cycles, units, k, p), n = self.layout, chunk.y.shape, self.model.size
        shapes = Out.shapes(n, p, k, bool(chunk.outliers), self.step.keeps_covariances)
        out = Out(*(kernels.mapped(np.empty((cycles, units, *shape))) for shape in shapes))
        called = self._share_out(chunk, window, out)
        status = layout.tensor(out.status)
        raise_on_failure(status[: called.done] if called and called.error else status, self.schedule.position.done + 1)
        if called and called.error:
            raise called.error
        Q, R = chunk.noises
        series = {name: getattr(out, name) for name in ("mean", "variance", "innovation", "innovation_variance")}
        series |= {"Q_variances": Q.variances, "R_variances": R.variances}
        fields = {
            name: layout.tensor(part, part.shape[-1]).expand(cycles, *layout.runs, -1) for name, part in series.items()
        }
        log_likelihood = layout.tensor(out.log_likelihood)
        if self.sd is not None:
            d, variance = fields["innovation"], fields["innovation_variance"]
            fields |= {"innovation": d * self.sd, "innovation_variance": variance * self.sd.square()}
            log_likelihood = log_likelihood - self.sd.log().where(d.isfinite(), 0).sum(-1)
        gamma = self.schedule.gamma[:cycles]
        if chunk.updates.track:
            gamma = _tuning.tracking_step_size((Q if Q.is_estimated else R).clocks[..., 0, 0]).mean(1)
        return fields | {
            "log_likelihood": log_likelihood,
            "step_size": torch.from_numpy(gamma),
            "discounted": layout.tensor(out.discounted, p) > 0 if chunk.outliers else None,
            **({"covariance": layout.tensor(out.covariance, n, n)} if self.step.keeps_covariances else {}),
        }

    def _share_out(self, chunk: "Chunk", window: "Window", out: Any) -> CalledDynamics | None:
        """Run the kernel, with the groups shared out among threads. Return the dynamics if torch ran them."""
        from torch_oem.kernels import cycle, dense, lanes, team
        from torch_oem.kernels.arguments import PART, Block
        from torch_oem.kernels.forecast import Forecaster

        (cycles, count, k, p), (_, m, n) = chunk.y.shape, chunk.frames.shape
        is_wide = not m and count >= FEWEST_WIDE_RUNS and max(n, p) <= LARGEST_WIDE
        empty, units = (lanes.wide, math.ceil(count / kernels.LANES)) if is_wide else (kernels.aligned, count)
        groups = units if self.groups else 1
        takes_inputs = self.model._inputs_reach("dynamics", self.rows.inputs)
        is_flush = len(self.schedule.releases) > cycles
        compiled: Forecaster | None = Forecaster()  # which moves nothing
        if m and not is_flush:
            compiled = None if takes_inputs else self._once("forecaster", self.model.forecaster)
        if compiled is None or (m and self.rows.dt is not None):
            # Torch moves the members of all runs at once, so these take each cycle together.
            block = Block.of(empty, chunk, window, units, groups)
            called = CalledDynamics(self.model, self.rows, block, self.layout.runs, compiled)
            cycle.advance(0, 1, chunk, called.forecaster, window, out, block, dense.Work.of(empty, n, p, k, m))
            return called

        forecast = compiled.operations(m * n)
        # A cycle has about forty matrix products, and those below 6 × 6 are no quicker.
        operations = cycles * count * (80 * max(n, p, 6) ** 3 + 2 * forecast)
        # Threads that find no group of their own assist: with the parts of a wide group, or else with the forecast.
        most = units / PART if is_wide else count * min(forecast / SMALLEST_SHARED_FORECAST, m / kernels.LANES)
        assistants = kernels.threads(most, operations) - 1 if groups == 1 else 0

        def work(start: int, stop: int) -> None:
            reused = _reusing(empty, self._once(f"scratch from {start}, wide: {is_wide}", dict))
            block, scratch = Block.of(reused, chunk, window, units // groups, 1), dense.Work.of(reused, n, p, k, m)

            def assist() -> None:
                if is_wide:
                    own_scratch = dense.Work.of(empty, n, p, k, m)._replace(board=scratch.board)
                    cycle.advance(0, 0, chunk, None, window, out, block.for_assistant(empty), own_scratch)
                else:
                    team.assist_forecasts(compiled, block.members, scratch.board)

            with team.assisted(assistants, scratch.board, assist):
                cycle.advance(start, stop, chunk, None if is_wide else compiled, window, out, block, scratch)

        kernels.share(work, groups, operations)
        return None

    def _chunk(self) -> "Chunk":
        from torch_oem.kernels.arguments import Chunk
        from torch_oem.kernels.m_step import Updates

        step, layout, state, estimates = self.step, self.layout, self.carry.filter, self.carry.estimates
        runs, n, p = layout.runs, self.model.size, self.model.R.size
        frames = np.empty((2, 0, n))
        if step.filter.members:
            frame = state["memory"]["frame"][(0,) * len(runs)].double().numpy()
            frames = np.ascontiguousarray([frame, -frame])
        bias = step.model.bias if estimates is None or estimates.bias is None else estimates.bias
        surprises = state["memory"].get("surprises")
        shares = [1.0] if self.groups else [*[1 / layout.units] * layout.units, 0.0]
        noise = estimates.noise if estimates else {}
        updates = Updates(
            self.schedule.releases * bool(estimates),
            self.schedule.gamma,
            _tuning.matching_rate(self.schedule.gamma),
            int(estimates.updates) if estimates else 0,
            float(1 if self.groups else runs.numel()),
            bool(step.m_step and step.m_step.track),
            estimates is not None and estimates.bias is not None,
            max((moving["gain"].shape[-2] for moving in noise.values() if "gain" in moving), default=0),
        )
        y = self.rows.across(runs) if self.sd is None else self.rows.across(runs) / self.sd
        is_plain = self.rows.dt is None and not self.rows.inputs and not isinstance(self.rows, maps.Tabulated)
        parts = self._once("linear parts", self._linear_parts) if is_plain else self._linear_parts()
        return Chunk(
            layout.series(y, layout.rows, p),
            parts,
            any(part.shape[:2] != (1, 1) for part in parts),
            n == p and bool((np.eye(n) == parts.H).all()),
            layout.series(state["mean"][None], layout.rows, n).copy(),
            layout.series(state["covariance"].expand(1, *runs, n, n), n, n).copy(),
            np.zeros((1, 1, 1, p)) if surprises is None else layout.series(surprises[None], 1, p).copy(),
            np.zeros((1, 1, 1, n)) if bias is None else self._by_group(bias.unsqueeze(-2)),
            (self._noise("Q"), self._noise("R")),
            updates,
            np.reshape(shares, (1, -1, 1, 1)),
            frames,
            self._iteration(),
            float(step.filter.outliers or 0),
            bias is not None,
            *self._restarts(),
        )

    def _iteration(self) -> "Iteration":
        from torch_oem.kernels.iterating import Iteration

        filter, tried = self.step.filter, is_trial(np.arange(len(self.rows)) + numbers(self.rows, self.schedule).start)
        if not isinstance(filter, SquareRootFilter):
            return Iteration(np.empty((1, 1, 1, 2)), tried, 1, 0.0)
        trials = self.layout.series(self.carry.filter["memory"]["trials"][None], 1, 2).copy()
        return Iteration(trials, tried, filter._most_forecasts, filter._threshold)

    def _restarts(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Return the number of the prior that each cycle ends with, or -1, and those priors."""
        record, n = self.rows.record, self.model.size
        if record is None:
            return np.empty((0, 1), np.int64), (np.empty((0, 1, n)), np.empty((0, n, n)))
        starts = record < 0
        priors = self.step.priors(self.schedule.position.seed)(~record[starts])
        numbers = torch.where(starts, starts.flatten().cumsum(0).view_as(starts) - 1, -1)
        return kernels.array(numbers), (
            kernels.array(priors["mean"][:, None].double()),
            kernels.array(priors["covariance"].double()),
        )

    def _linear_parts(self) -> "LinearParts":
        """Return the linear parts, each only once if it is the same for all cycles or all runs."""
        from torch_oem.kernels.filtering import LinearParts

        model, rows, n = self.model, self.rows, self.model.size
        if not len(rows):
            return LinearParts(*(np.zeros((1, 1, *shape)) for shape in LinearParts.shapes(n, model.R.size)))
        layout = kernels.Layout(self.layout.runs if maps.differ_by_run(model, rows) else torch.Size())
        H = maps.observation(model, rows, layout.runs)
        is_linear = not self.step.filter.members
        F = maps.transition(model, rows, layout.runs) if is_linear else H.new_zeros(1, *layout.runs, n, n + 1)
        lengths = H.new_ones(1, *layout.runs) if rows.dt is None else for_runs(rows.dt, layout.runs)
        period = (H.new_zeros(model.R.size) if model._periods is None else model._periods).expand(1, *layout.runs, -1)
        if rows.sd is not None:
            sd = for_runs(rows.sd.double(), layout.runs, 1)
            H, period = H / sd.unsqueeze(-1), period / sd
        H, offset = H[..., :n], H[..., n]
        parts = H, H.mT, offset, F[..., :n], F[..., n], model.noise_scale(lengths), lengths, period
        shapes = LinearParts.shapes(n, model.R.size)
        return LinearParts(*(layout.series(part, *shape) for part, shape in zip(parts, shapes, strict=True)))

    def _noise(self, name: str) -> "Noise":
        """Return Q or R, with all that the M-step holds of it."""
        from torch_oem.kernels.m_step import Noise, Stored

        covariance, estimates, cycles = getattr(self.model, name), self.carry.estimates, len(self.rows)
        if not (estimates and name in estimates.noise):
            return self._once(f"fixed {name}", lambda: Noise.fixed(self._by_group(covariance.matrix)))
        moving, pattern = estimates.noise[name], self._once(f"pattern of {name}", lambda: _pattern(covariance))
        matrix, is_tracked = self._by_group(moving["matrix"]), "clock" in moving
        _, groups, n, _ = matrix.shape
        tracker = np.zeros((1, groups, 1, 1 + len(_tuning.ALARMS)))
        if is_tracked:
            tracker = self._by_group(torch.cat([moving["clock"], moving["alarms"]], -1).unsqueeze(-2))
        average, floor = moving["correlation" if is_tracked else "average"], moving["floor"].unsqueeze(-2)
        zero = torch.zeros_like(moving["information"])
        rows = [moving.get(key, zero) for key in ("information", "explained", "damping", "lift")]
        mean = torch.stack([*rows, *(moving["heard"].unbind(-2) if "heard" in moving else (zero, zero))], -2)
        gain = self._by_group(moving["gain"]) if "gain" in moving else np.empty((1, groups, 0, 0))
        gains = gain, gain.swapaxes(2, 3).copy()
        is_diagonal = np.count_nonzero(pattern.shape) == np.count_nonzero(pattern.shape.diagonal())
        return Noise(
            Stored(matrix, self._by_group(average), tracker, self._by_group(floor), self._by_group(mean), *gains),
            pattern,
            True,
            # While tracking, the joint step gets a matrix that has not been given its structure yet.
            bool(is_diagonal) and not is_tracked,
            kernels.mapped(np.empty((cycles, groups, 1, n))),
            np.empty((cycles * is_tracked, groups, 1, 1)),
        )

    def _by_group(self, matrices: Tensor) -> np.ndarray:
        """Return a series of one cycle, with a matrix for each run, or one for all."""
        matrices = matrices.expand(*self.layout.runs, -1, -1) if matrices.ndim > 2 else matrices
        return kernels.array(matrices.double(), 1, -1, *matrices.shape[-2:])

    def _window(self, kept: int) -> "Window":
        """Return the pending cycles, and room for the linear models of the chunk's last `kept` cycles."""
        from torch_oem.kernels.arguments import Window
        from torch_oem.kernels.backward import Steps

        layout, position, estimates = self.layout, self.schedule.position, self.carry.estimates
        shapes = dict(zip(Steps._fields, Steps.shapes(self.model.size, self.model.R.size, layout.rows), strict=True))
        # What all runs have in common is stored once. In a large batch, the window is most of the memory traffic.
        common = {name for name in "QR" if not getattr(self.model, name).batch_shape}
        if not maps.differ_by_run(self.model, self.rows) and self.sd is None:
            common |= (
                {"operator", "noise_scale"} if self.step.filter.members else {"operator", "noise_scale", "tangent"}
            )
        room = Steps(*(kernels.aligned(kept, 1 if name in common else layout.units, *shapes[name]) for name in shapes))
        pending = Steps(*(series[:0] for series in room))
        if estimates and position.pending:
            pending = Steps.of(latest(self.carry.window, position.pending), layout)
        return Window(pending, room, max(window_length(position.lag), position.pending + 1) if estimates else 1)

    def _state(self, chunk: "Chunk") -> dict[str, Any]:
        layout, n, before = self.layout, self.model.size, self.carry.filter
        if not len(self.rows):
            return before
        mean, covariance = layout.tensor(chunk.mean, n)[0], layout.tensor(chunk.covariance, n, n)[0]
        memory = {"surprises": layout.tensor(chunk.surprises, self.model.R.size)[0]} if chunk.outliers else {}
        members = None
        if self.step.filter.members:
            memory["frame"] = torch.from_numpy(chunk.frames[len(self.rows) % 2]).expand(*layout.runs, -1, -1)
            memory["trials"] = layout.tensor(chunk.iteration.trials, 2)[0]
            members = place_members(State(mean=mean, covariance=covariance, memory=memory))
        covariance = covariance[(0,) * len(layout.runs)] if layout.alike else covariance
        return before | {"mean": mean, "covariance": covariance, "members": members, "memory": memory}

    def _estimates(self, chunk: "Chunk") -> Estimates | None:
        before, count = self.carry.estimates, int(chunk.updates.releases.sum())
        if not (before and count):
            return before

        def tensor(series: np.ndarray) -> Tensor:
            return torch.from_numpy(series).reshape(*self.groups, *series.shape[2:])

        noise = {}
        for name, moving in before.noise.items():
            matrix, average, tracker, _, mean = map(tensor, chunk.noises["QR".index(name)].stored[:5])
            raw = getattr(self.model, name)._encode(matrix.to(self.model.prior_mean))
            tracked = {"correlation": average, "clock": tracker[..., 0, :1], "alarms": tracker[..., 0, 1:]}
            moved = {"raw": raw, "matrix": matrix, "information": mean[..., 0, :]}
            moved |= {"explained": mean[..., 1, :]} if "gain" in moving else {}
            noise[name] = (
                moving | moved | (tracked if "clock" in moving else {"average": average, "heard": mean[..., 4:, :]})
            )
        return Estimates(noise, before.updates + count, None if before.bias is None else tensor(chunk.bias)[..., 0, :])
