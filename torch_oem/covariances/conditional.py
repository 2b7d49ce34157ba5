"""A Q or R that depends on the state or on a cycle's inputs."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_oem._linalg import apply, diagonal, identity, outer, symmetric
from torch_oem._user_code import Caller
from torch_oem.covariances.base import Covariance


class ConditionalCovariance(Covariance):
    """Q = B Q₀ Bᵀ. `OnlineEM` estimates the `base` Q₀, and a torch optimizer trains the module that gives B.

    The module takes the mean that a cycle starts from, of shape (..., n), and the inputs that it names. It returns
    the logarithms of scales, (..., 1) or (..., n), or a Cholesky factor (..., n, n) with logarithms on its diagonal.
    So an output of zero leaves Q₀. `matrix` is Q₀, and `given(state).matrix` is Q.

    It serves as R too. The module then takes the forecast's mean, and returns one scale or p of them, or a factor.
    """

    is_constant = False

    def __init__(self, base: Covariance, module: nn.Module) -> None:
        nn.Module.__init__(self)
        if not (isinstance(base, Covariance) and base.is_constant and isinstance(module, nn.Module)):
            raise TypeError("ConditionalCovariance takes a constant covariance, and then an nn.Module")
        self.base, self.module, self._caller = base, module, Caller(module)
        self.size, self.batch_shape, self.has_value = base.size, base.batch_shape, base.has_value
        self.prior_weight = base.prior_weight
        self.register_buffer("prior_matrix", base.prior_matrix, persistent=False)

    @property
    def raw(self) -> nn.Parameter:  # type: ignore[override]
        return self.base.raw

    @property
    def matrix(self) -> Tensor:
        return self.base.matrix

    @property
    def groups(self) -> Tensor:
        return self.base.groups

    @property
    def input_names(self) -> list[str]:
        return self._caller.of(self.module).required

    def _takes(self, name: str) -> bool:
        return self._caller.of(self.module).takes(name)

    def _encode(self, matrix: Tensor) -> Tensor:
        return self.base._encode(matrix)

    def _with_raw(self, raw: Tensor) -> Self:
        other = copy.copy(self)
        other._modules = {**self._modules, "base": self.base._with_raw(raw)}
        return other

    @property
    def variances(self) -> Tensor:
        return self.base.variances

    @property
    def _constant_part(self) -> Covariance:
        return self.base

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return self.base._encode_variances(variances)

    def given(self, mean: Tensor, **inputs: Any) -> Covariance:
        B = self._factor(mean, inputs)
        return Rescaled(self.base, B) if B.ndim == mean.ndim else _Factored(B @ self.base.cholesky)

    def _own_evidence(self, evidence: Any, mean: Tensor, inputs: dict[str, Any]) -> Any:
        B = self._factor(mean, inputs)
        if hasattr(evidence, "rows"):
            rows = evidence.rows * B.unsqueeze(-2) if B.ndim == mean.ndim else evidence.rows @ B
            return replace(evidence, covariance=self.base, rows=rows)
        B = B.diag_embed() if B.ndim == mean.ndim else B
        undo = torch.linalg.solve_triangular(B, identity(self.size, B), upper=False)
        if hasattr(evidence, "draws"):
            spread = None if evidence.spread is None else undo @ evidence.spread @ undo.mT
            return replace(evidence, draws=evidence.draws @ undo.mT, spread=spread)
        used = symmetric(undo @ evidence.used @ undo.mT)
        return replace(evidence, used=used, r=apply(B.mT, evidence.r), N=B.mT @ evidence.N @ B)

    def _factor(self, mean: Tensor, inputs: dict[str, Any]) -> Tensor:
        """Return B or, if it is diagonal, its diagonal."""
        output, runs, n = self._caller.of(self.module)(mean, inputs), mean.shape[:-1], self.size
        if output.shape == (*runs, n, n):
            return output.tril(-1) + diagonal(output).exp().diag_embed()
        if output.shape not in ((*runs, n), (*runs, 1)):
            raise ValueError(
                f"the covariance's module turned states of shape {tuple(mean.shape)} into shape "
                f"{tuple(output.shape)}, but {(*runs, 1)}, {(*runs, n)} or {(*runs, n, n)} is needed"
            )
        return output.exp().expand(*runs, n)


class Rescaled(Covariance):
    """One cycle's covariance, diag(b) Q₀ diag(b), which forms no matrix unless it is asked for one."""

    def __init__(self, base: Covariance, scales: Tensor) -> None:
        nn.Module.__init__(self)
        self.base, self.size, self.batch_shape = base, base.size, scales.shape[:-1]
        self.raw = scales  # type: ignore[assignment]

    @property
    def cholesky(self) -> Tensor:
        return self.raw.unsqueeze(-1) * self.base.cholesky

    @property
    def matrix(self) -> Tensor:
        return outer(self.raw) * self.base.matrix

    @property
    def variances(self) -> Tensor:
        return self.raw.square() * self.base.variances

    def multiply(self, vectors: Tensor) -> Tensor:
        return self.base.multiply(vectors * self.raw.unsqueeze(-2)) * self.raw.unsqueeze(-2)

    def colour(self, white: Tensor) -> Tensor:
        return self.base.colour(white) * self.raw.unsqueeze(-2)


class _Factored(Covariance):
    """One cycle's covariance, whose factor stays in the autograd graph."""

    def __init__(self, factor: Tensor) -> None:
        nn.Module.__init__(self)
        self.size, self.batch_shape = factor.shape[-1], factor.shape[:-2]
        self.raw = factor  # type: ignore[assignment]

    @property
    def cholesky(self) -> Tensor:
        return self.raw

    @property
    def matrix(self) -> Tensor:
        return symmetric(self.raw @ self.raw.mT)
