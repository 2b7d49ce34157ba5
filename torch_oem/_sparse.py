"""Linear algebra on matrices that are never formed: sparse products, and solves by conjugate gradients."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._linalg import is_readable

Operator = Callable[[Tensor], Tensor]
"""A linear map on rows, from shape (..., k, n) to (..., k, p)."""


def points_first(rows: Tensor) -> Tensor:
    """Return the same rows (..., k, n), stored with each point's k values adjacent, as sparse products read them."""
    return rows.mT.contiguous().mT


def by_point(rows: Tensor) -> Tensor:
    """Lay out rows (..., k, n) as one contiguous (runs, n, k)."""
    return rows.mT.contiguous().view(-1, rows.shape[-1], rows.shape[-2])


class Sparse(nn.Module):
    """The pattern of a sparse matrix. Its values are passed separately, as (..., entries), in the pattern's order.

    Args:
        rows: the row of each entry.
        columns: the column of each entry.
        shape: the shape of the matrix.
    """

    rows: Tensor
    columns: Tensor
    starts: Tensor  # where each row begins among the sorted entries, as in the CSR format
    order: Tensor | None  # the permutation that sorts the entries by row, or None if they are sorted

    def __init__(self, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = shape
        keys, order = (rows.long() * shape[1] + columns).sort()
        tables = {
            "rows": rows.int(),
            "columns": columns.int(),
            "starts": torch.searchsorted(keys, torch.arange(shape[0] + 1, device=keys.device) * shape[1]).int(),
            "order": None if (order.diff() == 1).all() else order,
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def transposed(self) -> "Sparse":
        """Return the pattern that, with the same values, is the transposed matrix."""
        return Sparse(self.columns, self.rows, self.shape[::-1])

    def times(self, values: Tensor) -> Operator:
        """Return the operator that multiplies rows by the matrix with these values, of shape (..., entries)."""
        matrices: dict[torch.Size, Tensor] = {}

        def multiply(vectors: Tensor) -> Tensor:
            if not _can_use_csr(values, vectors):
                terms = values.unsqueeze(-2) * vectors.index_select(-1, self.columns)
                return terms.new_zeros(*terms.shape[:-1], self.shape[0]).index_add(-1, self.rows, terms)
            runs = max(values.shape[:-1], vectors.shape[:-2], key=len)
            if runs not in matrices:
                matrices[runs] = self._block_diagonal(values.expand(*runs, -1))
            x = by_point(vectors.expand(*runs, -1, -1))
            out = x.new_empty(*runs, self.shape[0], x.shape[-1])
            # `sparse @ dense` would first fill its result with zeros, and copy it.
            out.flatten(0, -2).addmm_(matrices[runs], x.flatten(0, 1), beta=0)
            return out.mT

        return multiply

    def entries_of(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the values of leftᵀ right on the pattern, which must be in row order, without forming the rest."""
        assert self.order is None and (left.shape[-1], right.shape[-1]) == self.shape
        if not _can_use_csr(left, right):
            return (left.index_select(-1, self.rows) * right.index_select(-1, self.columns)).sum(-2)
        out = left.new_zeros(*left.shape[:-2], len(self.rows))
        left, right = by_point(left), by_point(right.expand(*left.shape[:-1], -1))
        if left.dtype == torch.float64 and kernels.usable(left):
            from torch_oem.kernels.sparse import entries

            arrays = [part.detach().numpy() for part in (self.rows, self.columns, left, right, out.view(len(left), -1))]
            kernels.share(lambda *span: entries(*span, *arrays), len(self.rows), out.numel() * left.shape[-1])
            return out
        sampled = torch.sparse.sampled_addmm(self._block_diagonal(out), left.flatten(0, 1), right.flatten(0, 1).T)
        return sampled.values().view_as(out)

    def _block_diagonal(self, values: Tensor) -> Tensor:
        """Return one block-diagonal CSR matrix for all runs, so that a batch costs one call."""
        starts, columns, runs = self.starts, self.columns, values.shape[:-1].numel()
        if self.order is not None:
            values, columns = values[..., self.order], columns[self.order]
        if runs > 1:
            run = torch.arange(runs, device=values.device).unsqueeze(-1)
            starts = torch.cat([starts[:1], (starts[1:] + run * len(columns)).flatten()])
            columns = (columns + run * self.shape[1]).flatten()
        shape = (runs * self.shape[0], runs * self.shape[1])
        _silence_csr_warnings()
        return torch.sparse_csr_tensor(starts, columns, values.contiguous().view(-1), shape, check_invariants=False)


class Solution(NamedTuple):
    x: Tensor  # (..., k, p)
    converged: Tensor  # (...): for each run


@torch.no_grad()
def conjugate_gradient(multiply: Operator, b: Tensor, weights: Tensor, tolerance: float, steps: int) -> Solution:
    """Solve A x = b for each row of b, by preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

    Each run stops when its own rows have converged, so the other runs of a batch do not change its answer.

    Args:
        multiply: the product with A, which is positive definite and may differ from row to row.
        b: of shape (..., k, p).
        weights: the reciprocals of A's diagonal, of shape (..., 1, p). Where one is zero, that equation is left out
            and x is zero.
        tolerance: the factor by which the weighted norm of each row's residual must fall.
        steps: the most iterations to take.
    """
    residual = b.mT.clone(memory_format=torch.contiguous_format).mT
    x, direction = torch.zeros_like(residual), points_first(residual * weights)
    size = _dot(residual, direction).contiguous()
    goal, can_stop = tolerance**2 * size, is_readable(size)
    if b.dtype == torch.float64 and kernels.usable(b):
        descend = _compiled_descent(x, residual, direction, weights, size)
    else:
        descend = functools.partial(_descend, x, residual, direction, weights, size)
    for _ in range(steps):
        active = (size > goal).any(-2, keepdim=True)
        if can_stop and not active.any():
            break
        descend(multiply(direction), active)
    return Solution(x, ~(size > goal).any((-2, -1)))


def _descend(
    x: Tensor, residual: Tensor, direction: Tensor, weights: Tensor, size: Tensor, image: Tensor, active: Tensor
) -> None:
    """Take one iteration in place. `size` is the residual's weighted squared norm, and `image` is A `direction`."""
    curvature = _dot(direction, image)
    length = torch.where(active & (curvature > 0), size / curvature, 0)
    x.addcmul_(length, direction)
    weighted = residual.addcmul_(length, image, value=-1) * weights
    new_size = _dot(residual, weighted)
    direction.mul_(torch.where(size > 0, new_size / size, 0)).add_(weighted)
    size.copy_(new_size)


def _compiled_descent(
    x: Tensor, residual: Tensor, direction: Tensor, weights: Tensor, size: Tensor
) -> Callable[[Tensor, Tensor], None]:
    """Return `_descend` as a compiled kernel that is bound to these tensors, and takes `image` and `active`."""
    from torch_oem.kernels.sparse import descend

    k, p = x.shape[-2:]
    arrays = [by_point(rows).numpy() for rows in (x, residual, direction)]
    arrays += [weights.expand(*x.shape[:-2], 1, p).contiguous().numpy().reshape(-1, p), size.numpy().reshape(-1, k)]
    return lambda image, active: descend(*arrays, by_point(image).numpy(), active.numpy().ravel(), np.empty((2, k)))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


@functools.cache
def _silence_csr_warnings() -> None:
    """Trigger, unseen, torch's once-per-process warnings about CSR tensors. A user cannot act on them."""
    with warnings.catch_warnings(action="ignore"):
        torch.sparse_csr_tensor([0, 1], [0], [1.0], (1, 1), device="cpu")


def _can_use_csr(*tensors: Tensor) -> bool:
    """Return whether torch's sparse products can be used. They cannot be traced, and their gradients are dense."""
    return not torch.compiler.is_compiling() and all(
        type(tensor) in (Tensor, nn.Parameter) and not (tensor.requires_grad and torch.is_grad_enabled())
        for tensor in tensors
    )
