"""The state-space model."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torch_oem import _linearity, kernels
from torch_oem._angles import as_ranges, in_range, near
from torch_oem._autocast import without_autocast
from torch_oem._checks import as_series, as_vector, joint_batch, require_memory
from torch_oem._frames import in_pandas
from torch_oem._limits import as_count, count_runs
from torch_oem._linalg import identity, on_host
from torch_oem._long_steps import as_step_lengths, ends_a_row, has_gaps_to_fill, running_clocks, split_steps
from torch_oem._signatures import SD, TURN
from torch_oem._status import FilterError
from torch_oem._user_code import Caller, is_built_in
from torch_oem.covariances import Covariance, FieldCovariance
from torch_oem.covariances.conditional import Rescaled
from torch_oem.covariances.scaled import fixed_covariance
from torch_oem.data.ending import Ending
from torch_oem.data.random import autocorrelated, seeded_generator
from torch_oem.data.series import Trace, for_runs
from torch_oem.data.state import State
from torch_oem.data.step_length import StepLength, against_members, by_whole_steps
from torch_oem.data.tree import cast
from torch_oem.grid import Grid
from torch_oem.systems import RK4, Linear, Select, SparseLinear

if TYPE_CHECKING:
    from torch_oem.kernels.forecast import Forecaster

LARGEST_SEARCHED = 2000  # variables, among which a linear operator's angles are looked for


class StateSpaceModel(nn.Module):
    """xₖ = dynamics(xₖ₋₁) + N(0, Q), and yₖ = observation(xₖ) + N(0, R).

    Args:
        dynamics: a module or function on states of shape (..., members, n), a matrix, or None for a random walk.
            Its further arguments are filled by name from each cycle's inputs. It counts as linear, so that the
            Kalman filter applies, if it is a matrix, an `nn.Linear`, or has the attribute `linear = True` and real
            calls bear that out. It may be written in NumPy, and may overwrite its arguments. A module is left as it
            is, and is called in its own dtype and in evaluation mode.
        Q, R: covariances, or their values.
        observation: the same choices as for the dynamics. None observes every variable.
        prior_mean, prior_cov: the state one step before the first row. With neither, a linear model starts diffuse,
            apart from variables that the dynamics mark as `stationary`. Otherwise `fit` takes what is left out from
            the data. In a simulation or a loop of your own it is 0 and the identity. A mean that is an `nn.Parameter`
            can be learned, and by default has no covariance.
        grid: the fields and cells that the state consists of. By default it is that of a `FieldCovariance` Q.
        autocorrelation: of errors that last from one step to the next, such as {"R": 0.8}. Q and R stay their
            covariances.
        offsets: a constant that is added to each observed column.
    """

    prior_mean: Tensor
    grid: Grid | None = None
    step: Any = None
    """The time that the dynamics and Q are per, as `fit` takes it. A fit to data with times sets it."""
    columns: list[str] | None = None
    """The names of the observed columns, by which later tables are matched. A fit to a table sets them."""
    units: dict[str, str] | None = None
    """The units of those columns that had one."""
    states: list[str] | None = None
    """The names of the state's variables in results. By default they follow from the columns."""
    sd: dict[str, str] | None = None
    """For each column whose values come with standard deviations, the column of a table that holds those."""
    usual_sd: Tensor | None = None
    """Their root mean square in each column, which forecasts assume. If it is set, R is a multiple of their squares."""
    _angles: tuple[tuple[int, tuple[float, float]], ...] = ()
    _finds_angles = True  # whether columns that plainly wrap are added to them
    _column_ranges: Tensor | None
    _state_ranges: Tensor | None
    _column_grid: Grid | None = None  # of the data that it was given, if they were fields
    _ending: Ending | None = None  # of the record that it was fitted to
    _start: State | None = None  # that the prior stands for, while the model goes on from its ending
    _prior_was_guessed = False
    # The prior variances of "offsets" or "bias", if each record has its own. The model then holds only their mean.
    _by_record: Mapping[str, Tensor] | None = None
    # B, if the first variables are diffuse in proportion to B Bᵀ. That shifts only the log-likelihood, by a constant.
    _start_basis: Tensor | None = None
    _may_start_diffuse = True  # unless learned parameters left the diffuse likelihood without a maximum
    _state_suffixes: tuple[str, ...] = ()  # in a model with several variables per column, their names after its own
    bias: Tensor | None
    offsets: Tensor | None
    Q_autocorrelation: Tensor | None
    R_autocorrelation: Tensor | None

    def __init__(
        self,
        dynamics: Any = None,
        Q: Any = None,
        R: Any = None,
        observation: Any = None,
        *,
        prior_mean: Any = None,
        prior_cov: Any = None,
        grid: Grid | None = None,
        autocorrelation: Mapping[str, float] | None = None,
        offsets: Any = None,
    ) -> None:
        super().__init__()
        if Q is None or R is None:
            raise ValueError("a model needs Q and R, such as Q=FullCovariance(n), R=DiagonalCovariance(p)")
        self.dynamics, self.observation = _as_map(dynamics, "dynamics"), _as_map(observation, "observation")
        stated = _input_size(self.dynamics) or (None if isinstance(Q, Covariance) else _input_size(self.observation))
        self.Q = fixed_covariance(Q, stated, "Q")
        self.size = self.Q.size
        self.grid = self.Q.grid if grid is None and isinstance(self.Q, FieldCovariance) else grid
        if self.grid is not None and not (isinstance(self.grid, Grid) and self.grid.size == self.size):
            raise ValueError(f"grid must be a Grid with the {self.size:,} variables of Q, not {self.grid!r:.100}")
        self.R = fixed_covariance(R, self.size if observation is None else _output_size(self.observation), "R")
        if _input_size(self.observation) not in (None, self.size):
            raise ValueError(f"observation takes {_input_size(self.observation)} variables, but Q has {self.size}")
        if _output_size(self.dynamics) not in (None, self.size):
            raise ValueError(f"dynamics must be square, not of shape {(_output_size(self.dynamics), self.size)}")
        if isinstance(self.observation, Select) and self.observation.span > self.size:
            raise ValueError(f"observation selects an index beyond the state's {self.size} variables")
        self.has_prior_mean, self.has_prior_cov = prior_mean is not None, prior_cov is not None
        self.register_buffer("prior_mean", as_vector(0 if prior_mean is None else prior_mean, self.size, "prior_mean"))
        if isinstance(prior_mean, nn.Parameter) and prior_mean.requires_grad:
            self.prior_mean = nn.Parameter(self.prior_mean.to(self.Q.raw))
            self.has_prior_cov, prior_cov = True, 0 if prior_cov is None else prior_cov
        self.prior_cov = fixed_covariance(1 if prior_cov is None else prior_cov, self.size, "prior_cov")
        self.register_buffer("bias", None)
        self.register_buffer("_column_ranges", None, persistent=False)
        self.register_buffer("_state_ranges", None, persistent=False)
        self.register_buffer("offsets", None if offsets is None else as_vector(offsets, self.R.size, "offsets"))
        for name, value in _as_autocorrelation(autocorrelation).items():
            self.register_buffer(f"{name}_autocorrelation", value)
        self._last_dynamics, self._last_observation = Caller(self.dynamics), Caller(self.observation)
        self._follow_Q(
            [part for part, given in [(self.dynamics, dynamics), (self.observation, observation)] if part is not given]
        )
        self.batch_shape  # noqa: B018 (raises if the runs do not match)
        self._check_linearity({})

    def _follow_Q(self, made_here: list[Any]) -> None:
        """Give the model's own tensors the dtype and device of Q, and the built-in systems its device."""
        like = self.Q.raw
        self._apply(lambda tensor: tensor.to(like), recurse=False)
        for part in (self.R, self.prior_cov, *made_here):
            part.to(like)
        for part in self.modules():
            if type(part).__module__.startswith("torch_oem."):
                part._apply(lambda tensor: tensor.to(like.device), recurse=False)

    @property
    def _dynamics(self) -> Caller:
        return self._last_dynamics.of(self.dynamics)

    @property
    def _observation(self) -> Caller:
        return self._last_observation.of(self.observation)

    @property
    def batch_shape(self) -> torch.Size:
        """The independent runs that Q, R and the prior describe."""
        return joint_batch(
            Q=self.Q.batch_shape,
            R=self.R.batch_shape,
            prior_mean=self.prior_mean.shape[:-1],
            prior_cov=self.prior_cov.batch_shape,
        )

    @property
    def last_analysis(self) -> State | None:
        """A fitted model's filter state at the last row of each record, from which a loop of your own can go on."""
        like = self.prior_mean
        return None if self._ending is None else cast(self._ending.analysis, like.device, like.dtype)

    @property
    def angles(self) -> dict[int, tuple[float, float]]:
        """The range of each column that wraps, by its position. `fit` sets it, and so may you, as to {0: (0, 360)}."""
        return dict(self._angles)

    @angles.setter
    def angles(self, ranges: Mapping[int, tuple[float, float]]) -> None:
        angles = {int(column): (float(low), float(high)) for column, (low, high) in sorted(ranges.items())}
        if not all(0 <= column < self.R.size and 0 < high - low < math.inf for column, (low, high) in angles.items()):
            raise ValueError(f"angles maps positions among {self.R.size} columns to (low, high), unlike {ranges}")
        variables = {variable: angles[column] for column, variable in self._measured_directly(list(angles)).items()}
        self._angles, self._column_ranges = tuple(angles.items()), as_ranges(angles, self.R.size, self.prior_mean)
        self._state_ranges = as_ranges(variables, self.size, self.prior_mean)

    @torch.no_grad()
    def _measured_directly(self, columns: list[int]) -> dict[int, int]:
        """Return the variable that each column measures, where there is one. Of a sum, it is the one that persists."""
        if type(self.observation) is nn.Identity or isinstance(self.observation, Select):
            indices = range(self.size) if isinstance(self.observation, nn.Identity) else self.observation.indices
            return {column: int(indices[column]) for column in columns}
        if not (columns and self._observes_linearly and self.size <= LARGEST_SEARCHED):
            return {}
        inputs = dict.fromkeys(self.input_names, self.prior_mean.new_zeros(()))
        try:
            H = self._coefficients(lambda x: self.observe(x, **inputs), ())[0][columns]
            unit = identity(self.size, H)
            F = self._coefficients(lambda x: self.propagate(x, **inputs), ())[0] if self._moves_linearly else unit
        except (IndexError, TypeError, RuntimeError, ValueError):  # the operator is undefined at inputs of zero
            return {}
        is_term = (H - 1).abs() < 1e-6
        is_it = is_term & (((F - unit).abs() < 1e-6).all(0) | (H.count_nonzero(-1) == 1).unsqueeze(-1))
        return {column: int(row.nonzero()[0]) for column, row in zip(columns, is_it, strict=True) if row.any()}

    @property
    def _periods(self) -> Tensor | None:
        """The period of each column, or 0 where it is no angle. None if there are no angles."""
        return None if self._column_ranges is None else self._column_ranges[1]

    def _states_in_range(self, states: Tensor) -> Tensor:
        """Return states (..., n) as results show them. In a filter, an angle goes on from turn to turn."""
        return in_range(states, self._state_ranges)

    def _row_sd(self, inputs: Mapping[str, Any]) -> Tensor | None:
        """Return the standard deviations that came with a row, of shape (..., p), if any did."""
        sd = inputs.get(SD)
        return sd if sd is None or sd.ndim < 3 else sd.squeeze(-2)

    @property
    def _usual_R_variances(self) -> Tensor:
        """The variance of a usual value's error, in its column's own unit."""
        variances = self.R.variances
        return variances if self.usual_sd is None else variances * self.usual_sd.to(variances).square()

    def R_of_row(self, mean: Tensor, inputs: Mapping[str, Any]) -> Covariance:
        """Return the covariance of one row's errors, at the forecast's mean and with the row's inputs."""
        R, sd = self.R.given(mean, **inputs), self._row_sd(inputs)
        return R if sd is None else Rescaled(R, sd.expand(*mean.shape[:-1], R.size))

    @property
    def _has_fields(self) -> bool:
        """Whether results give the state as fields. A system's own grid has the coordinates of gridded data, if any."""
        by_column = isinstance(self.observation, nn.Identity)
        return self.grid is not None or (self._column_grid is not None and by_column)

    @property
    def is_linear(self) -> bool:
        return self._moves_linearly and self._observes_linearly

    @property
    def _starts_diffuse(self) -> bool:
        return self._may_start_diffuse and not (self.has_prior_mean or self.has_prior_cov) and self.is_linear

    @property
    def _diffuse_variables(self) -> Tensor | None:
        """A mask of the variables that the Kalman filter starts from a flat prior, or None if there are none."""
        if not self._starts_diffuse:
            return None
        variables = ~getattr(self.dynamics, "stationary", self.prior_mean.new_zeros(self.size, dtype=torch.bool))
        return variables if variables.any() else None

    @property
    def _starts_stationary(self) -> bool:
        """Whether the variables that the dynamics mark as `stationary` start from that distribution."""
        return self._starts_diffuse

    @property
    def autocorrelation(self) -> dict[str, float]:
        """From one step to the next, of each of the errors "Q" and "R" that lasts."""
        values = {name: getattr(self, f"{name}_autocorrelation") for name in "QR"}
        return {name: float(value) for name, value in values.items() if value is not None}

    @property
    def _has_lasting_errors(self) -> bool:
        """Whether a filter needs the enlarged model, which has them in its state."""
        return any(value is not None for value in (self.Q_autocorrelation, self.R_autocorrelation, self.offsets))

    def _guess_from(self, y: Tensor) -> None:
        """Take from the opening rows whatever first guesses are particular to this kind of model."""

    def _prior_members(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """Draw first states of shape (*shape, n), where `shape` is the runs followed by the number in each."""
        return self.prior_mean.unsqueeze(-2) + self.prior_cov.sample(shape, generator)

    def _autoregressions(self) -> list[tuple[Any, slice]]:
        """Return the dynamics of each autoregression whose coefficients `fit` learns, with its variables."""
        return []

    @property
    def _own_parameters(self) -> tuple[str, ...]:
        """The names of those coefficients."""
        own = [lags.coefficients for lags, _ in self._autoregressions()]
        return tuple(name for name, parameter in self.named_parameters() if any(parameter is item for item in own))

    def _reported(self) -> "StateSpaceModel":
        """Return the model that results speak of. For an enlarged model, that is the user's own."""
        return self

    def _reported_trace(self, trace: Trace) -> Trace:
        """Return what a trace says of that model's variables."""
        return trace

    def _without_noise(self, states: Tensor) -> Tensor:
        """Return states (..., n) with zeros for any observation error that they hold."""
        return states

    @property
    def _has_constant_noise(self) -> bool:
        return self.Q.is_constant and self.R.is_constant

    @property
    def _moves_linearly(self) -> bool:
        return self._is_linear(self._dynamics)

    @property
    def _observes_linearly(self) -> bool:
        return self._is_linear(self._observation)

    def _is_linear(self, part: Caller) -> bool:
        if _linearity.is_unchecked(part):
            self._check_linearity({})
            part.findings["relied on"] = True
        return _linearity.is_linear(part)

    def _check_linearity(self, inputs: dict[str, Any], runs: Sequence[int] = ()) -> None:
        """Check what the user's parts claim against real calls, if these inputs allow one."""
        if not _linearity.can_check(self.prior_mean):
            return
        like = self.prior_mean.new_empty(*max(runs, self.batch_shape, key=len), self.size)
        for part in (self._dynamics, self._observation):
            if _linearity.is_linear(part) and not is_built_in(part.function):
                # What fails here is checked, or reported, at its first real call.
                with contextlib.suppress(Exception):
                    _linearity.check(part, like, {"dt": 1.0} | inputs)

    @property
    def _takes_any_step(self) -> bool:
        """Whether one cycle of any length is exactly what several shorter ones are."""
        is_exact = type(self.dynamics) is nn.Identity or getattr(self.dynamics, "_takes_any_step", False)
        return is_exact and is_built_in(self.dynamics) and self.Q.is_constant

    @property
    def _may_differ_by_run(self) -> bool:
        """Whether a linear part is the user's own, whose matrix may differ from run to run."""
        return any(
            self._is_linear(part) and not is_built_in(part.function) for part in (self._dynamics, self._observation)
        )

    @property
    def input_names(self) -> list[str]:
        """The per-cycle inputs that the model's parts cannot do without, and those that it was fitted with."""
        of_noise = [name for item in (self.Q, self.R) for name in getattr(item, "input_names", [])]
        as_fitted = filter(self._takes, self._ending.first_row.inputs if self._ending else ())
        names = [*self._dynamics.required, *self._observation.required, *of_noise, *as_fitted]
        return [name for name in dict.fromkeys(names) if name not in ("dt", SD)]

    def _takes(self, name: str) -> bool:
        """Tell whether any part of the model would read an input of this name."""
        varying = [item for item in (self.Q, self.R) if not item.is_constant]
        of_noise = any(getattr(item, "_takes", lambda _: True)(name) for item in varying)
        return self._dynamics.takes(name) or self._observation.takes(name) or of_noise

    def _refuse_unused(self, inputs: Iterable[str]) -> None:
        for name in inputs:
            if name not in (SD, TURN) and not self._takes(name):
                raise ValueError(f"no part of the model takes the input '{name}', so it would be ignored")

    def _refuse_half_precision(self) -> None:
        if (dtype := self.prior_mean.dtype) not in (torch.float32, torch.float64):
            raise ValueError(f"a filter's algebra fails in {dtype}. Use model.float() or model.double()")

    def _with_own_covariances(self) -> Self:
        """Return a copy whose Q, R, prior and bias can change alone. Everything that an optimizer trains is shared."""
        shared = [
            self.dynamics,
            self.observation,
            *(p for p in (*self.parameters(), self.prior_mean) if p.requires_grad),
        ]
        memo = {id(item): item for item in shared if item is not self.Q.raw and item is not self.R.raw}
        return copy.deepcopy(self, memo)

    def _shallow_copy(self) -> Self:
        """Return a model with the same parts, whose attributes can be set without changing this one."""
        other = copy.copy(self)
        other._buffers, other._modules = dict(self._buffers), dict(self._modules)
        other._parameters = dict(self._parameters)
        return other

    def _without_bias(self) -> Self:
        """Return a shallow copy that leaves the bias out."""
        other = copy.copy(self)
        other._buffers = {**self._buffers, "bias": None}
        return other

    def _inputs_reach(self, part: str, inputs: dict[str, Any]) -> bool:
        """Tell whether the "dynamics" or the "observation" operator reads any of these inputs."""
        return any(map((self._dynamics if part == "dynamics" else self._observation).takes, inputs))

    @property
    def _resolution(self) -> int:
        """A number of substeps in a usual step that is fine enough for every integrator in the dynamics."""
        return math.lcm(*(part.steps for part in self.modules() if isinstance(part, RK4)))

    def add_bias(self, value: Any = 0.0) -> Tensor:
        """Add a constant to every usual step of the dynamics, and return it for `OnlineEM(bias=...)` to estimate."""
        self.bias = as_vector(value, self.size, "bias").to(self.prior_mean).expand(*self.Q.batch_shape, -1).clone()
        return self.bias

    def propagate(self, members: Tensor, dt: StepLength = None, **inputs: Any) -> Tensor:
        """Apply the dynamics, without noise, to members of shape (..., m, n)."""
        if isinstance(dt, Tensor):
            dt = against_members(dt)
        if "dt" in self._dynamics.inputs.names:
            moved = self._step(members, {**inputs, "dt": _or_1(dt)})
        elif dt is None:
            moved = self._step(members, inputs)
        elif self._takes_any_step:
            moved = members.lerp(self._step(members, inputs), dt)
        else:
            moved = by_whole_steps(lambda x: self._step(x, inputs), members, dt)
        return moved if self.bias is None else moved + _or_1(dt) * self.bias.unsqueeze(-2)

    def observe(self, members: Tensor, **inputs: Any) -> Tensor:
        """Apply the observation operator, without noise, to members of shape (..., m, n)."""
        images = _applied(self._observation, members, inputs, self.R.size, "the observation operator")
        return near(images, inputs[TURN], self._column_ranges) if TURN in inputs else images

    def noise_scale(self, dt: StepLength) -> Tensor:
        """Return b, of shape (..., n), such that a cycle's model noise has the covariance diag(b) Q diag(b).

        It is √dt, and dt times that for the variables that the dynamics mark as `integrated`, such as a position.
        """
        ones = self.prior_mean.new_ones(self.size)
        if dt is None:
            return ones
        length = ones * (dt.unsqueeze(-1) if isinstance(dt, Tensor) else dt)
        integrated = getattr(self.dynamics, "integrated", None)
        return length.sqrt() if integrated is None else length.sqrt() * torch.where(integrated, length, 1)

    def _coefficients(self, function: Callable[[Tensor], Tensor], batch_shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the matrix and the offset of a linear function, such as `propagate` or `observe`."""
        # Far from the origin, subtracting the offset costs the matrix no digits. A power of two is exact.
        parts = (self._dynamics.weights, self._observation.weights)
        reach = 2.0 ** (5 if any(part is not None and part.dtype == torch.float16 for part in parts) else 30)
        points = torch.cat([identity(self.size, self.prior_mean), self.prior_mean.new_zeros(1, self.size)])
        values = function((reach * points).expand(*batch_shape, -1, -1))
        return (values[..., :-1, :] - values[..., -1:, :]).mT / reach, values[..., -1, :]

    def forecaster(self) -> "Forecaster | None":
        """Return one usual step as a compiled function, if the dynamics offer one that needs no inputs."""
        # With a hook, or another `forward`, a system is no longer what it compiles.
        if not is_built_in(self.dynamics) or self.bias is not None or self._dynamics.required:
            return None
        is_small_walk = isinstance(self.dynamics, nn.Identity) and self.size <= kernels.LARGEST_DENSE
        dynamics: Any = Linear(torch.eye(self.size)) if is_small_walk else self.dynamics
        return dynamics.forecaster(self.size) if hasattr(dynamics, "forecaster") else None

    @torch.no_grad()
    @without_autocast
    def simulate(
        self,
        cycles: int,
        *,
        seed: int = 0,
        batch_shape: Sequence[int] = (),
        start: Any = None,
        dt: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the true states (cycles, ..., n) and the observations (cycles, ..., p) of a twin experiment.

        The path begins at `start`, or else at a draw from the prior. `dt` and each input have one entry per cycle.
        """
        start = None if start is None else as_vector(start, self.size, "start").to(self.prior_mean)
        cycles = as_count(cycles, "cycles")
        self._refuse_half_precision()
        series = {
            str(name): as_series(values, f"the input '{name}'", cycles).to(self.prior_mean.device)
            for name, values in ({} if inputs is None else in_pandas(inputs)).items()
        }
        self._refuse_unused(series)
        shown: Tensor | slice = slice(None)
        if dt is not None:
            dt = as_step_lengths(dt, cycles).to(self.prior_mean)
            owner, dt = split_steps(dt, self._takes_any_step, has_gaps_to_fill(dt), self.size)
            cycles, shown = len(owner), ends_a_row(owner)
            series = running_clocks({name: values[owner] for name, values in series.items()}, dt, shown)
        rows = [{name: values[k] for name, values in series.items()} for k in range(cycles if series else 0)]
        generator = seeded_generator(seed, "simulate")
        runs = joint_batch(
            model=self.batch_shape,
            batch_shape=batch_shape,
            start=() if start is None else start.shape[:-1],
            dt=() if dt is None else dt.shape[1:],
        )
        numbers = 4 * cycles * count_runs(runs) * (self.size + self.R.size)
        require_memory(
            numbers, f"A simulation of {cycles:,} cycles", "Simulate it in pieces, each from the last state."
        )
        if start is None:
            start = self._prior_members((*runs, 1), generator).squeeze(-2)
        white = torch.randn(cycles, *runs, 1, self.Q._white_size, generator=generator, dtype=torch.float64).to(start)
        if self.Q_autocorrelation is not None:
            # Such an error acts throughout a step, from its value at the start, so it grows as dt and not as its root.
            white = autocorrelated(white, self.Q_autocorrelation, None if dt is None else dt.roll(1, 0))
            white = white if dt is None else white * for_runs(dt, runs).sqrt()[..., None, None]
        states = self._path(start.expand(*runs, -1).unsqueeze(-2), white, dt, rows)
        if on_host(states) and not states.isfinite().all():
            cycle = int((~states.isfinite()).nonzero()[0, 0]) + 1
            raise FilterError(f"the model blew up at cycle {cycle} of the simulation", cycle)
        if rows:
            clean = torch.stack([self.observe(x, **row) for x, row in zip(states, rows, strict=True)])
        else:
            clean = self.observe(states)
        if self.R.is_constant and SD not in series:
            noise = self.R.sample((cycles, *runs, 1), generator)
        else:
            each = (self.R_of_row(x.squeeze(-2), rows[k] if rows else {}) for k, x in enumerate(states))
            noise = torch.stack([R.sample((*runs, 1), generator) for R in each])
        if self.R_autocorrelation is not None:
            noise = autocorrelated(noise, self.R_autocorrelation, dt)
        clean = clean if self.offsets is None else clean + self.offsets.unsqueeze(-2)
        noise = noise if self.usual_sd is None or SD in series else noise * self.usual_sd.to(noise)
        y = in_range(clean + noise, self._column_ranges)
        return self._states_in_range(states).squeeze(-2)[shown], y.squeeze(-2)[shown]

    def _path(self, now: Tensor, white: Tensor, dt: Any, rows: list[dict[str, Tensor]]) -> Tensor:
        """Return the states, each as an ensemble of one member, that the white noise drives."""
        is_plain = dt is None and not rows and self.Q.is_constant and kernels.usable(now)
        if is_plain and (forecaster := self.forecaster()):
            from torch_oem.kernels.forecast import simulate

            path = kernels.array(self.Q.colour(white).double(), len(white), -1, self.size)
            simulate(path, *forecaster, kernels.array(now.double(), -1, self.size))
            return torch.from_numpy(path).reshape(*white.shape[:-1], -1).to(now)
        states = []
        for k, draw in enumerate(white):
            length, row = None if dt is None else dt[k] if dt.ndim > 1 else float(dt[k]), rows[k] if rows else {}
            noise = self.Q.given(now.squeeze(-2), **row).colour(draw) * self.noise_scale(length).unsqueeze(-2)
            states.append(now := self.propagate(now, length, **row) + noise)
        return torch.stack(states)

    def _step(self, members: Tensor, inputs: dict[str, Any]) -> Tensor:
        moved = _applied(self._dynamics, members, inputs, self.size, "the dynamics")
        if self._state_ranges is None or members.ndim < 2 or self._moves_linearly or is_built_in(self.dynamics):
            return moved
        # The user's dynamics may wrap an angle themselves, which must not tear the ensemble apart.
        return near(moved, members + (moved - members)[..., :1, :], self._state_ranges)


def _as_map(value: Any, name: str) -> Callable[..., Tensor]:
    if value is None:
        return nn.Identity()
    if isinstance(value, type):
        raise ValueError(f"{name} is the class {value.__name__}; pass an instance of it")
    try:
        return value if callable(value) else Linear(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _as_autocorrelation(given: Mapping[str, float] | None) -> dict[str, Tensor | None]:
    is_named = isinstance(given := {} if given is None else given, Mapping) and given.keys() <= {"Q", "R"}
    if not is_named or not all(abs(value) < 1 for value in given.values()):
        raise ValueError(f'autocorrelation gives "Q", "R" or both a number between -1 and 1, not {given!r:.60}')
    return {name: torch.tensor(float(given[name]), dtype=torch.float64) if name in given else None for name in "QR"}


def _input_size(function: Any) -> int | None:
    size = getattr(function, "size", None)
    return size if isinstance(size, int) else None


def _output_size(function: Any) -> int | None:
    return function.outputs if isinstance(function, Linear | Select | SparseLinear) else None


def _applied(part: Caller, members: Tensor, inputs: dict[str, Any], width: int, name: str) -> Tensor:
    values, expected = part(members, inputs), (*members.shape[:-1], width)
    if not isinstance(values, Tensor) or values.shape != expected:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} turned states of shape {tuple(members.shape)} into {found}, but a tensor of shape {expected} "
            "is needed. The variables are on the last axis: write x[..., i], and stack along dim=-1"
        )
    if _linearity.is_unchecked(part) and _linearity.can_check(members):
        _linearity.check(part, members[..., 0, :] if members.ndim > 1 else members, inputs)
        if "relied on" in part.findings and not _linearity.is_linear(part):
            raise ValueError(f"{name} is marked as linear, but is not. Remove the mark, and use an ensemble filter")
    return values


def _or_1(dt: StepLength) -> float | Tensor:
    return 1.0 if dt is None else dt
