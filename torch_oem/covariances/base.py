"""What every structure of Q and R offers."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_oem import _linalg
from torch_oem._checks import as_covariance, joint_batch, require_memory
from torch_oem._limits import as_count, count_runs
from torch_oem._linalg import diagonal, on_host, outer
from torch_oem._sparse import Operator
from torch_oem.data.random import white_noise


class Pattern(NamedTuple):
    """A structure that is linear in its parameters θ, as three n × n arrays.

    The matrix is `shape * θ[labels]`, and fitting a matrix sums `weight * matrix` over each label.
    """

    labels: Tensor
    shape: Tensor
    weight: Tensor

    @classmethod
    def tying(cls, labels: Tensor, like: Tensor) -> "Pattern":
        """Return the pattern in which entries with one label are equal, and those labelled -1 are zero."""
        free = labels >= 0
        labels = labels.clamp(min=0)
        return cls(labels, free.to(like), free.to(like) / labels[free].bincount()[labels])


class Covariance(nn.Module):
    """A covariance of `size` variables, for one run or for each of `batch_shape` runs.

    `value` is a number, a flat list of variances, or matrices. Without one it starts as the identity, and `fit`
    takes a first guess from the data. Every value of the parameter `raw` is a valid covariance, so gradient methods
    may move it after `requires_grad_()`.

    A structure defines `matrix` and `_encode`, and overrides whatever it can do without the dense matrix. Its `raw`
    scales as a factor does: twice `raw` is four times the matrix.
    Vectors are rows, of shape (..., k, n), where the leading dimensions end with the batch shape.
    """

    prior_matrix: Tensor | None
    is_constant = True
    fits_by_search = False  # whether `_encode` iterates until it has converged
    _nugget = 0.0  # the share of each variance beneath which the M-step ignores the eigenvalues
    _placeholder: Tensor | None = None  # `raw` as it began, if no value was given

    def __init__(
        self, size: int, value: Any = None, *, batch_shape: Sequence[int] = (), _raw: Tensor | None = None
    ) -> None:
        super().__init__()
        if not hasattr(size, "__index__") or size < 1:
            raise ValueError(f"a covariance's first argument is its number of variables, not {size!r}")
        self.size, runs = as_count(size, "a covariance's size", limit="size"), count_runs(batch_shape)
        require_memory(10 * runs * self.size, f"A covariance of {size:,} variables in {runs:,} runs", "Use fewer.")
        self.has_value = value is not None
        if _raw is None:
            checked = as_covariance(1.0 if value is None else value, self.size, "the covariance")
            self.batch_shape = joint_batch(batch_shape=batch_shape, value=checked.shape[:-2])
            _raw = self._represent(checked)
        else:  # from a structure that is given by a few numbers, (..., numbers), and not by its matrix
            self.batch_shape = joint_batch(batch_shape=batch_shape, value=_raw.shape[:-1])
            _raw = _raw.expand(*self.batch_shape, -1).clone(memory_format=torch.contiguous_format)
        self.raw = nn.Parameter(_raw, requires_grad=False)
        self._placeholder = None if self.has_value else _raw.clone()
        self.prior_weight = 0.0
        self.register_buffer("prior_matrix", None, persistent=False)

    @property
    def matrix(self) -> Tensor:
        """The dense matrix, of shape (..., n, n)."""
        raise NotImplementedError

    def _encode(self, matrix: Tensor) -> Tensor:
        """Return the `raw` that maximises -log det Q - tr(Q⁻¹ matrix)."""
        raise NotImplementedError

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return self._encode(variances.diag_embed())

    @property
    def cholesky(self) -> Tensor:
        """The lower factor, of shape (..., n, n). A singular matrix has zero pivots."""
        return _linalg.cholesky(self.matrix)

    @property
    def variances(self) -> Tensor:
        """The diagonal, of shape (..., n)."""
        return diagonal(self.matrix)

    def given(self, mean: Tensor, **inputs: Any) -> "Covariance":
        """Return the covariance of one cycle, at the state `mean`. One that varies is not `is_constant`."""
        return self

    @property
    def _constant_part(self) -> "Covariance":
        """What the M-step estimates."""
        return self

    def _own_evidence(self, evidence: Any, mean: Tensor, inputs: dict[str, Any]) -> Any:
        """Return evidence on the noise that `given` describes, as it bears on `matrix`."""
        return evidence

    def multiply(self, vectors: Tensor) -> Tensor:
        """Return Q v for each row v."""
        return vectors @ self.matrix

    def _multiplier(self) -> Operator:
        """Return `multiply` for the present value, with the work that many products share already done."""
        return self.multiply

    def solve(self, vectors: Tensor) -> Tensor:
        """Return Q⁻¹ v for each row v, with a generalised inverse if Q is singular."""
        half = _linalg.whitener(self.cholesky)
        return vectors @ half.mT @ half

    @property
    def _white_size(self) -> int:
        """The length of the rows of white noise that `colour` takes most cheaply."""
        return self.size

    def colour(self, white: Tensor) -> Tensor:
        """Turn rows of unit white noise into rows with this covariance."""
        return white @ self.cholesky.mT

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        """Draw noise of shape (*shape, n), where `shape` is the runs followed by the number of draws in each."""
        joint_batch(shape=shape[:-1], covariance=self.batch_shape)
        runs = shape[:-1] if len(shape) > len(self.batch_shape) else self.batch_shape
        return self.colour(white_noise((*runs, shape[-1], self._white_size), generator).to(self.raw))

    @torch.no_grad()
    def fit(self, matrix: Tensor) -> None:
        """Become the likeliest covariance of this structure for noise with the given second moment."""
        self.raw.copy_(self._encode(matrix))

    @torch.no_grad()
    def fit_variances(self, variances: Tensor) -> None:
        """Fit a diagonal second moment, without forming it."""
        self.raw.copy_(self._encode_variances(variances.to(self.raw)))

    def _with_raw(self, raw: Tensor) -> Self:
        """Return a shallow copy that has another `raw`."""
        other = copy.copy(self)
        other._parameters = {**self._parameters, "raw": raw}  # type: ignore[dict-item]
        return other

    def _has_moved(self) -> bool:
        """Tell whether a covariance that was given no value has since been loaded or trained."""
        return self._placeholder is not None and not torch.allclose(self.raw, self._placeholder.to(self.raw))

    def set_prior(self, value: Any, weight: float) -> None:
        """Make estimates a posterior mode, as if `weight` earlier cycles had shown noise with the covariance `value`.

        The prior is the inverse Wishart with scale `weight * value` and `weight - n - 1` degrees of freedom.
        """
        if not weight > 0:
            raise ValueError(f"a prior's weight counts cycles and must be positive, not {weight}")
        checked = as_covariance(value, self.size, "the prior's value").to(self.raw)
        self.prior_matrix = checked.diag_embed() if checked.ndim == 1 else checked
        self.prior_weight = float(weight)

    def log_prior(self) -> Tensor:
        """Return the log-density of `set_prior`, less its constant, for each run."""
        if self.prior_matrix is None:
            return self.raw.new_zeros(self.batch_shape)
        # A pivot that is zero in the prior too, as under a singular base, is no part of the density.
        pivots = diagonal(self.cholesky)
        log_det = 2 * torch.where(pivots + diagonal(_linalg.cholesky(self.prior_matrix)) > 0, pivots, 1).log().sum(-1)
        return -self.prior_weight / 2 * (log_det + diagonal(self.solve(self.prior_matrix)).sum(-1))

    @property
    def groups(self) -> Tensor:
        """A label for each variable, of shape (n,). Variables with one label rescale together."""
        return torch.zeros(self.size, dtype=torch.long, device=self.raw.device)

    def pattern(self) -> Pattern | None:
        """Return the pattern of a structure that is linear in its parameters, which lets kernels fit it."""
        return None

    def _free_entries(self) -> Tensor:
        """Return a mask of the entries of one run's `raw` on which the matrix depends."""
        return torch.ones_like(self.raw[(0,) * len(self.batch_shape)], dtype=torch.bool)

    @property
    def _parameter_count(self) -> int:
        return self.raw.numel() // self.batch_shape.numel()

    def basis(self) -> Tensor:
        """Return the directions in which the matrix can move, of shape (..., parameters, n, n)."""
        pattern = self.pattern()
        if pattern is None:
            raise NotImplementedError(f"{type(self).__name__} must define pattern or basis")
        labels = torch.arange(self._parameter_count, device=self.raw.device)
        return pattern.shape * (pattern.labels == labels[:, None, None])

    def features(self) -> dict[str, Tensor]:
        """Return, by name, what a report should give beside the variances: one number for each run."""
        return {}

    # The local M-step moves a covariance along a few directions Bⱼ that all variables share. The first is the matrix
    # itself, and by default the only one.

    def _gram(self, vectors: Tensor) -> Tensor:
        """Return v Bⱼ wᵀ for each pair of rows, of shape (..., directions, k, k)."""
        return (vectors @ self.multiply(vectors).mT).unsqueeze(-3)

    def _sensitivity(self) -> Tensor:
        """Return S, of shape (directions, k): a step δ changes k positive quantities by the fractions δ S."""
        return self.raw.new_ones(1, 1)

    def _moved(self, step: Tensor) -> Tensor:
        """Return `raw` after a step of shape (..., directions), which to first order adds Σ δⱼ Bⱼ to the matrix."""
        return self.raw * self._per_run((1 + step[..., 0]).sqrt())

    def _factor_offsets(self) -> Tensor | None:
        """If `raw` is a factor L with entries for each variable, return i - j for each Lᵢⱼ, or -1 for none."""
        return None

    def _factor_entries(self, left: Tensor, right: Tensor) -> Tensor:
        """Return leftᵀ right in the layout of such a `raw`."""
        raise NotImplementedError

    def _factor_transposed(self, vectors: Tensor) -> Tensor:
        """Return Lᵀ v for each row v, for such a factor."""
        raise NotImplementedError

    def _per_run(self, values: Tensor) -> Tensor:
        """Shape one value for each run so that it multiplies `raw`."""
        return values[(..., *[None] * (self.raw.ndim - len(self.batch_shape)))]

    def extra_repr(self) -> str:
        return f"{self.size}" + (f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else "")

    def _represent(self, value: Tensor) -> Tensor:
        """Return `raw` for every run, after checking that the structure can hold the value."""
        batch = value.shape[:-2]
        raw = self._encode_variances(value) if value.ndim == 1 else self._encode(value)
        if on_host(raw):
            self.raw = nn.Parameter(raw, requires_grad=False)
            held = self.variances if value.ndim == 1 else self.matrix
            scale = value if value.ndim == 1 else outer(diagonal(value).abs().sqrt())
            if ((held - value).abs() > 1e-5 * scale + 1e-14 * scale.max()).any():
                raise ValueError(f"a {type(self).__name__} cannot hold this value; a FullCovariance can")
        return raw.expand(*self.batch_shape, *raw.shape[len(batch) :]).clone(memory_format=torch.contiguous_format)
