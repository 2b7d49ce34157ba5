"""A record's log-likelihood as a function of tensors, such as Pyro samples."""

import builtins
import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._autocast import without_autocast
from torch_oem._checks import as_covariance, as_numbers
from torch_oem._linalg import identity, symmetric
from torch_oem._status import FilterError
from torch_oem.bayes.adjoint import with_gradient
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows
from torch_oem.data.tree import map_tensors
from torch_oem.filters import Filter, KalmanFilter, SquareRootFilter
from torch_oem.fitting.first_guess import guess_prior
from torch_oem.inputs import Source, all_rows
from torch_oem.model import StateSpaceModel
from torch_oem.passes import diffuse
from torch_oem.passes.backward import expectation
from torch_oem.passes.loop import filtered
from torch_oem.passes.slopes import Parts

# How the names of the model's values begin in a `_Pass`.
_DYNAMICS, _OBSERVATION, _PRIOR = "filter.model.dynamics.", "filter.model.observation.", "filter.model.prior_"


class Likelihood:
    """The log-likelihood of a record as a differentiable function of Q, R and other parameters, for `pyro.factor`.

    Every call makes the same random draws, so an ensemble's likelihood is a smooth function, as NUTS needs.

    Args:
        model: a model, or a filter built on one. A linear model gets the Kalman filter, under which it starts diffuse
            unless it has a prior. Any other gets the square-root filter, with 50 members or ten more than it has
            variables. That filter iterates only if it is given a number of `forecasts`. The model is not modified.
        observations: the record, in any form that `fit` takes. The log-likelihoods of several runs or records are
            added.
        id: the column that names each row's record in a long table, as in `fit`.
        angles: the columns that wrap around, with their periods, as in `fit`.
        sd: the reported standard deviations of the values, as in `fit`.
        step: the length of time that the dynamics and Q refer to, as in `fit`.
        dt: the time before each row, in steps, as in `fit`.
        inputs: the known series that the model takes, by name, as in `fit`.
        seed: decides the filter's draws.

    Attributes:
        model: the copy of the model that calls evaluate.
        filter: the filter on that copy.
        rows: the observations as tensors.
    """

    def __init__(
        self,
        model: StateSpaceModel | Filter,
        observations: Any,
        *,
        id: str | None = None,
        angles: Any = None,
        sd: Any = None,
        step: Any = None,
        dt: Any = None,
        inputs: Any = None,
        seed: int = 0,
    ) -> None:
        if isinstance(model, StateSpaceModel):
            model = KalmanFilter(model) if model.is_linear else SquareRootFilter(model, max(50, model.size + 10))
        if not isinstance(model, Filter):
            raise TypeError(f"model must be a StateSpaceModel or a filter, not a {type(model).__name__}")
        own = model.model._with_own_covariances()
        source = Source(own, observations, dt, inputs, step=step, id=id, angles=angles, sd=sd)
        self.model, self.rows = source.model, all_rows(source)
        self.filter = copy.deepcopy(model, {builtins.id(model.model): self.model})
        if isinstance(self.filter, SquareRootFilter) and self.filter._threshold > 0:
            self.filter._most_forecasts = 1  # the likelihood would jump wherever a trial's outcome changes
        if self.filter.is_exact and self.model._starts_diffuse:
            guess_prior(self.model, self.rows)  # only for its scale
        self._pass = _Pass(self.filter, self.rows, seed)
        self._own = {"Q": self.model.Q, "R": self.model.R}
        with torch.no_grad():  # so that a fault in the data or the model is raised now, not rejected at every draw
            self._pass({}, False)

    @without_autocast
    def __call__(self, Q: Any = None, R: Any = None, parameters: Mapping[str, Tensor] | None = None) -> Tensor:
        """Return the log-likelihood. Whatever is left out keeps the model's value.

        Args:
            Q: one variance, a vector of n variances, or an n × n matrix. It cannot be a batch.
            R: the same, for the p columns.
            parameters: other values by their names in the model's `state_dict`, such as "dynamics.forcing". Each has
                the shape of the model's own.

        Returns:
            A tensor of shape (), with first and second derivatives. It is minus infinity if a value is not finite or
            the filter fails, so that a sampler rejects the point.
        """
        given = {name: as_numbers(value, name) for name, value in {"Q": Q, "R": R}.items() if value is not None}
        values = {f"filter.model.{name}": self._parameter(name, value) for name, value in (parameters or {}).items()}
        tensors = [*given.values(), *values.values()]
        try:
            if all(tensor.isfinite().all() for tensor in tensors):
                matrices = {name: self._matrix(name, value) for name, value in given.items()}
                return self._evaluate(matrices, values)
        except FilterError:
            pass
        # A sampler asks for the gradient even of a point that it will reject.
        return sum((tensor.flatten()[:0].sum() for tensor in tensors), self.rows.y.new_tensor(-torch.inf))

    def _evaluate(self, matrices: dict[str, Tensor], values: dict[str, Tensor]) -> Tensor:
        def run(is_fast: bool, *tensors: Tensor) -> Tensor:
            own_matrices = dict(zip(matrices, tensors[: len(matrices)], strict=True))
            own_values = dict(zip(values, tensors[len(matrices) :], strict=True))
            try:
                return torch.func.functional_call(self._pass, own_values, (own_matrices, is_fast, bool(values)))
            finally:
                self.model.Q, self.model.R = self._own.values()

        tensors = [*matrices.values(), *values.values()]
        with torch.no_grad():
            suits_kernels = kernels.usable(self.model.prior_mean, *tensors)
        if suits_kernels and self._has_fast_gradient(values):
            return _FirstOrder.apply(run, *tensors)
        return run(False, *tensors)

    def _has_fast_gradient(self, names: Collection[str]) -> bool:
        """Return whether a backward pass gives the gradient by Q, R and the named values, and no other is needed."""
        filter, model = self.filter, self.model
        needs_graph = torch.is_grad_enabled() and any(x.requires_grad for x in (*model.parameters(), *model.buffers()))
        if needs_graph or filter.outliers is not None or not model._has_constant_noise:
            return False
        # The backward passes repeat the arithmetic of exactly these two classes, which a subclass may change.
        if type(filter) is KalmanFilter:
            return all(name.startswith((_DYNAMICS, _OBSERVATION, _PRIOR)) for name in names)
        if type(filter) is not SquareRootFilter or filter.members <= model.size or filter._most_forecasts > 1:
            return False
        is_supported = model._observes_linearly and model.bias is None and model.prior_mean.dtype == torch.float64
        return is_supported and all(name.startswith(_DYNAMICS) for name in names)

    def _own_value(self, name: str) -> Tensor:
        """Return the model's value of a parameter."""
        if name not in (known := self.model.state_dict()):
            raise ValueError(f"the model has no parameter '{name}', only {', '.join(known)}")
        return known[name]

    def _matrix(self, name: str, value: Tensor) -> Tensor:
        own = self._own[name]
        as_covariance(value, own.size, name)
        if value.ndim > 2:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but the likelihood takes one {name} at a time")
        value = value.to(own.raw)
        return symmetric(value) if value.ndim == 2 else value * identity(own.size, value)

    def _parameter(self, name: str, value: Any) -> Tensor:
        own, value = self._own_value(name), as_numbers(value, name)
        if name.startswith("prior_") and self.filter.is_exact and self.model._starts_diffuse:
            raise ValueError(f"a diffuse start does not depend on {name}; give the model a prior_cov")
        if value.shape != own.shape:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs shape {tuple(own.shape)}")
        return value.to(own)


class Given(Covariance):
    """A covariance that is just a given matrix, with the autograd graph that made it."""

    def __init__(self, matrix: Tensor) -> None:
        nn.Module.__init__(self)
        self.size, self.batch_shape, self.raw = len(matrix), torch.Size(), matrix  # type: ignore[assignment]
        self.prior_matrix, self.prior_weight = None, 0.0

    @property
    def matrix(self) -> Tensor:
        return self.raw


class _Pass(nn.Module):
    """The filter's pass over the record. It is a module so that `functional_call` can replace parameters."""

    def __init__(self, filter: Filter, rows: Rows, seed: int) -> None:
        super().__init__()
        self.filter, self.rows, self.seed = filter, rows, seed

    def forward(self, matrices: dict[str, Tensor], is_fast: bool, has_values: bool = False) -> Tensor:
        """Return the log-likelihood. The graph of a fast one has the right first derivatives, but not the second."""
        filter, model = self.filter, self.filter.model
        is_kalman = is_fast and filter.members is None
        for name, matrix in matrices.items():
            setattr(model, name, Given(matrix.detach() if is_kalman else matrix))
        if is_kalman:
            return self._by_smoother(matrices, has_values)
        value = with_gradient(model, filter.members, self.rows, self.seed) if is_fast and filter.members else None
        return self._by_autograd() if value is None else value

    def _by_smoother(self, matrices: dict[str, Tensor], has_values: bool) -> Tensor:
        """Return the Kalman filter's value, plus terms that are zero but carry the smoother's gradients."""
        model = self.filter.model
        parts = Parts.of(model, self.rows) if has_values else None
        expected = expectation(self.filter, parts.with_rows(self.rows) if parts else self.rows, parts=parts)
        pairs = [(matrix, expected.gradient(name, getattr(model, name))) for name, matrix in matrices.items()]
        if parts and expected.regression:
            pairs += zip(parts, expected.regression.slopes, strict=True)
        return expected.log_likelihood.sum() + sum((slope * (part - part.detach())).sum() for part, slope in pairs)

    def _by_autograd(self) -> Tensor:
        filter, rows = self.filter, self.rows
        state = filter.initial_state(self.seed, rows.runs)
        sums = diffuse.start(filter.model, state.mean.shape[:-1]) if filter.is_exact else None
        cycles = [(cycle.log_likelihood, sums and cycle.linearization) for cycle in filtered(filter, state, rows)]
        steps: Any
        terms, steps = map_tensors(lambda *each: torch.stack(each), *cycles)
        if not sums:
            return terms.sum()
        _, sums = diffuse.extended(sums, steps, rows)
        return terms.sum() + diffuse.posterior(sums, terms.dtype).log_likelihood.sum()


class _FirstOrder(torch.autograd.Function):
    """Takes the value and the gradient from the fast pass, and runs autograd's only for a second derivative."""

    @staticmethod
    def forward(ctx: Any, run: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.run = run
        ctx.save_for_backward(*tensors)
        leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]
        with torch.set_grad_enabled(any(ctx.needs_input_grad)):
            value = run(True, *leaves)
            ctx.gradients = _gradients(value, leaves)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.gradients
        if torch.is_grad_enabled():
            # Views keep each tensor's own part of the gradient apart, should one of them depend on another.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            gradients = _gradients(ctx.run(False, *tensors), tensors, create_graph=True)
        return None, *(None if gradient is None else weight * gradient for gradient in gradients)


def _gradients(value: Tensor, tensors: list[Tensor], create_graph: bool = False) -> list[Tensor | None]:
    """Return the gradient by each tensor, or None where it needs none."""
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    if not (wanted and value.requires_grad):
        return [None] * len(tensors)
    gradients = iter(torch.autograd.grad(value, wanted, create_graph=create_graph, materialize_grads=True))
    return [next(gradients) if tensor.requires_grad else None for tensor in tensors]
