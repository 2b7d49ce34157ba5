"""The state-space model."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._checks import as_numbers, as_vector, joint_batch
from torch_oem._linalg import identity, on_host
from torch_oem._signatures import InputFilter
from torch_oem._status import FilterError
from torch_oem.covariances import Covariance
from torch_oem.covariances.scaled import fixed_covariance
from torch_oem.data.random import seeded_generator
from torch_oem.data.step_length import StepLength, against_members, substeps
from torch_oem.systems import RK4, Linear, Select, SparseLinear

if TYPE_CHECKING:
    from torch_oem.kernels.forecast import Forecaster


class StateSpaceModel(nn.Module):
    """xₖ = dynamics(xₖ₋₁) + N(0, Q), and yₖ = observation(xₖ) + N(0, R).

    Args:
        dynamics: a module or function on states of shape (..., members, n), a matrix, or None for a random walk.
            Its further arguments are filled by name from each cycle's inputs. It counts as linear, so that the
            Kalman filter applies, if it is a matrix, an `nn.Linear`, or has the attribute `linear = True`.
        Q, R: covariances, or their values.
        observation: the same choices as for the dynamics. None observes every variable.
        prior_mean, prior_cov: the state one step before the first row. `fit` takes what is left out from the
            data; elsewhere it is 0 and the identity.
    """

    prior_mean: Tensor
    _prior_was_guessed = False
    _state_suffixes: tuple[str, ...] = ()  # in a model with several variables per column, their names after its own
    bias: Tensor | None

    def __init__(
        self,
        dynamics: Any = None,
        Q: Any = None,
        R: Any = None,
        observation: Any = None,
        *,
        prior_mean: Any = None,
        prior_cov: Any = None,
    ) -> None:
        super().__init__()
        if Q is None or R is None:
            raise ValueError("a model needs Q and R, such as Q=FullCovariance(n), R=DiagonalCovariance(p)")
        self.dynamics, self.observation = _as_map(dynamics, "dynamics"), _as_map(observation, "observation")
        stated = _input_size(self.dynamics) or (None if isinstance(Q, Covariance) else _input_size(self.observation))
        self.Q = fixed_covariance(Q, stated, "Q")
        self.size = self.Q.size
        self.R = fixed_covariance(R, self.size if observation is None else _output_size(self.observation), "R")
        if _input_size(self.observation) not in (None, self.size):
            raise ValueError(f"observation takes {_input_size(self.observation)} variables, but Q has {self.size}")
        if _output_size(self.dynamics) not in (None, self.size):
            raise ValueError(f"dynamics must be square, not of shape {(_output_size(self.dynamics), self.size)}")
        if isinstance(self.observation, Select) and self.observation.span > self.size:
            raise ValueError(f"observation selects an index beyond the state's {self.size} variables")
        self.has_prior_mean, self.has_prior_cov = prior_mean is not None, prior_cov is not None
        self.register_buffer("prior_mean", as_vector(0 if prior_mean is None else prior_mean, self.size, "prior_mean"))
        self.prior_cov = fixed_covariance(1 if prior_cov is None else prior_cov, self.size, "prior_cov")
        self.register_buffer("bias", None)
        self._dynamics_inputs, self._observation_inputs = InputFilter(self.dynamics), InputFilter(self.observation)
        tensors = [tensor for tensor in (*self.parameters(), *self.buffers()) if tensor.is_floating_point()]
        if len({(tensor.device, tensor.dtype) for tensor in tensors}) > 1:
            self.to(self.Q.raw)
        self.batch_shape  # noqa: B018 (raises if the runs do not match)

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
    def is_linear(self) -> bool:
        return is_linear(self.dynamics) and is_linear(self.observation)

    @property
    def _may_differ_by_run(self) -> bool:
        """Whether a linear part is the user's own, whose matrix may differ from run to run."""
        plain = nn.Identity | nn.Linear | Linear | Select | SparseLinear
        return not all(isinstance(part, plain) or not is_linear(part) for part in (self.dynamics, self.observation))

    @property
    def input_names(self) -> list[str]:
        """The per-cycle inputs that the dynamics and the observation operator cannot do without."""
        of_Q = getattr(self.Q, "input_names", [])
        own = getattr(self.dynamics, "input_names", self._dynamics_inputs.required)
        return [name for name in dict.fromkeys([*own, *self._observation_inputs.required, *of_Q]) if name != "dt"]

    def _takes(self, name: str) -> bool:
        """Tell whether any part of the model would read an input of this name."""
        parts = (self._dynamics_inputs, self._observation_inputs)
        return not self.Q.is_constant or any(part.takes_all or name in part.names for part in parts)

    def _with_own_covariances(self) -> Self:
        """Return a copy whose Q, R, prior and bias can change alone. Everything that an optimizer trains is shared."""
        shared = [self.dynamics, self.observation, *(p for p in self.parameters() if p.requires_grad)]
        memo = {id(item): item for item in shared if item is not self.Q.raw and item is not self.R.raw}
        return copy.deepcopy(self, memo)

    def _without_bias(self) -> Self:
        """Return a shallow copy that leaves the bias out."""
        other = copy.copy(self)
        other._buffers = {**self._buffers, "bias": None}
        return other

    def _inputs_reach(self, part: str, inputs: dict[str, Any]) -> bool:
        """Tell whether the "dynamics" or the "observation" operator reads any of these inputs."""
        return bool(inputs) and bool(
            (self._dynamics_inputs if part == "dynamics" else self._observation_inputs)(inputs)
        )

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
        if "dt" in self._dynamics_inputs.names:
            moved = self._step(members, {**inputs, "dt": _or_1(dt)})
        elif dt is None:
            moved = self._step(members, inputs)
        else:
            # Dynamics that know only whole steps take them, and then a straight line towards the next.
            moved = members
            for taken in range(substeps(dt)):
                part = (dt - taken).clamp(0, 1) if isinstance(dt, Tensor) else min(dt - taken, 1.0)
                moved = moved.lerp(self._step(moved, inputs), part)
        return moved if self.bias is None else moved + _or_1(dt) * self.bias.unsqueeze(-2)

    def observe(self, members: Tensor, **inputs: Any) -> Tensor:
        """Apply the observation operator, without noise, to members of shape (..., m, n)."""
        values = self.observation(members, **self._observation_inputs(inputs))
        return _checked(values, members, self.R.size, "the observation operator")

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
        reach = 2.0**30
        points = torch.cat([identity(self.size, self.prior_mean), self.prior_mean.new_zeros(1, self.size)])
        values = function((reach * points).expand(*batch_shape, -1, -1))
        return (values[..., :-1, :] - values[..., -1:, :]).mT / reach, values[..., -1, :]

    def forecaster(self) -> "Forecaster | None":
        """Return one usual step as a compiled function, if the dynamics offer one that needs no inputs."""
        is_small_walk = isinstance(self.dynamics, nn.Identity) and self.size <= kernels.LARGEST_DENSE
        dynamics: Any = Linear(torch.eye(self.size)) if is_small_walk else self.dynamics
        # A subclass that changes `forward` is no longer what its parent compiles.
        owners = [vars(kind) for kind in type(dynamics).__mro__ if {"forward", "forecaster"} & vars(kind).keys()]
        return dynamics.forecaster(self.size) if owners and "forecaster" in owners[0] and self.bias is None else None

    @torch.no_grad()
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
        if cycles < 1:
            raise ValueError(f"cycles must be at least 1, not {cycles}")
        series = {
            name: values if isinstance(values, Tensor) else as_numbers(values, name)
            for name, values in (inputs or {}).items()
        }
        for name, values in (series | ({} if dt is None else {"dt": as_numbers(dt, "dt")})).items():
            if values.shape[:1] != (cycles,):
                raise ValueError(
                    f"{name} has shape {tuple(values.shape)}, but needs an entry for each of {cycles} cycles"
                )
        rows = [{name: values[k] for name, values in series.items()} for k in range(cycles if series else 0)]
        generator = seeded_generator(seed, "simulate")
        runs = joint_batch(
            model=self.batch_shape, batch_shape=batch_shape, start=() if start is None else start.shape[:-1]
        )
        if start is None:
            start = self.prior_mean + self.prior_cov.sample((*runs, 1), generator).squeeze(-2)
        white = torch.randn(cycles, *runs, 1, self.size, generator=generator, dtype=torch.float64).to(start)
        states = self._path(start.expand(*runs, -1).unsqueeze(-2), white, dt, rows)
        if on_host(states) and not states.isfinite().all():
            cycle = int((~states.isfinite()).nonzero()[0, 0]) + 1
            raise FilterError(f"the model blew up at cycle {cycle} of the simulation", cycle)
        if rows:
            clean = torch.stack([self.observe(x, **row) for x, row in zip(states, rows, strict=True)])
        else:
            clean = self.observe(states)
        return states.squeeze(-2), (clean + self.R.sample((cycles, *runs, 1), generator)).squeeze(-2)

    def _path(self, now: Tensor, white: Tensor, dt: Any, rows: list[dict[str, Tensor]]) -> Tensor:
        """Return the states, each as an ensemble of one member, that the white noise drives."""
        is_plain = dt is None and not rows and self.Q.is_constant and kernels.usable(now)
        if is_plain and (forecaster := self.forecaster()):
            from torch_oem.kernels.forecast import simulate

            path = kernels.array(self.Q.colour(white).double(), len(white), -1, self.size)
            simulate(path, *forecaster, kernels.array(now.double(), -1, self.size))
            return torch.from_numpy(path).reshape(white.shape).to(now)
        states = []
        for k, draw in enumerate(white):
            length, row = None if dt is None else float(dt[k]), rows[k] if rows else {}
            noise = self.Q.given(now.squeeze(-2), **row).colour(draw) * self.noise_scale(length)
            states.append(now := self.propagate(now, length, **row) + noise)
        return torch.stack(states)

    def _step(self, members: Tensor, inputs: dict[str, Any]) -> Tensor:
        return _checked(self.dynamics(members, **self._dynamics_inputs(inputs)), members, self.size, "the dynamics")


def is_linear(function: Any) -> bool:
    return type(function) in (nn.Identity, nn.Linear) or getattr(function, "linear", False) is True


def _as_map(value: Any, name: str) -> Callable[..., Tensor]:
    if value is None:
        return nn.Identity()
    if isinstance(value, type):
        raise ValueError(f"{name} is the class {value.__name__}; pass an instance of it")
    try:
        return value if callable(value) else Linear(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _input_size(function: Any) -> int | None:
    size = getattr(function, "size", None)
    return size if isinstance(size, int) else None


def _output_size(function: Any) -> int | None:
    return function.outputs if isinstance(function, Linear | Select | SparseLinear) else None


def _checked(values: Any, members: Tensor, width: int, name: str) -> Tensor:
    expected = (*members.shape[:-1], width)
    if not isinstance(values, Tensor) or values.shape != expected:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} turned states of shape {tuple(members.shape)} into {found}, but a tensor of shape {expected} "
            "is needed. The variables are on the last axis: write x[..., i], and stack along dim=-1"
        )
    return values.to(members.dtype)


def _or_1(dt: StepLength) -> float | Tensor:
    return 1.0 if dt is None else dt
