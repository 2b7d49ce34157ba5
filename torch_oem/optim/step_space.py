"""Whitened, orthonormal coordinates for the parameters of Q and R, whatever their structure.

Mathematics: "The M-step", where they are the Eₐ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, cholesky, outer, precise, whitener
from torch_oem.covariances import Covariance
from torch_oem.optim.information import Directions, Information, root


class Entries(NamedTuple):
    """The entries of a whitened symmetric matrix that a structure can move: its lower triangle, or its diagonal."""

    rows: Tensor  # (entries,)
    columns: Tensor
    size: int

    @classmethod
    def of(cls, covariance: Covariance, only_diagonal: bool) -> "Entries":
        n, device = covariance.size, covariance.raw.device
        if only_diagonal:
            variables = torch.arange(n, device=device)
            return cls(variables, variables, n)
        rows, columns = torch.tril_indices(n, n, device=device)
        return cls(rows, columns, n)

    def taken(self, matrix: Tensor) -> Tensor:
        """Return the values (..., entries) of a matrix (..., n, n)."""
        return matrix[..., self.rows, self.columns]

    def halved(self, values: Tensor) -> Tensor:
        """Halve the diagonal's values, so that a dot product with another matrix's entries is ½ tr(X Y)."""
        return torch.where(self.rows == self.columns, values / 2, values)

    def matrix(self, values: Tensor) -> Tensor:
        """Return the symmetric matrix (..., n, n) with these values (..., entries)."""
        n = self.size
        flat = values.new_zeros(*values.shape[:-1], n * n)
        lower = flat.index_add(-1, self.rows * n + self.columns, self.halved(values)).unflatten(-1, (n, n))
        return lower + lower.mT


class StepSpace(NamedTuple):
    """Coordinates for a covariance's parameters, in which a directly observed error has the identity as information."""

    L: Tensor  # (..., n, n): a step X moves the matrix by L X Lᵀ
    entries: Entries
    basis: Tensor  # (..., parameters, entries): the X of each coordinate
    change: Tensor  # (..., parameters, parameters): each coordinate in terms of those of `Information`
    own: slice  # its place among the coordinates of Q and R

    def coordinates(self, white: Tensor) -> Tensor:
        """Return the coordinates of the step that is nearest to a whitened matrix."""
        return apply(self.basis, self.entries.halved(self.entries.taken(white)))

    def matrix(self, coordinates: Tensor) -> Tensor:
        """Return the step X that has these coordinates."""
        return self.entries.matrix(apply(self.basis.mT, coordinates))

    def metric(self, weights: Tensor) -> Tensor:
        """Return the identity in these coordinates, after weighting entry (i, k) of a step by √(wᵢ wₖ)."""
        weights = self.entries.halved(self.entries.taken(outer(weights.sqrt())))
        return (self.basis * weights.unsqueeze(-2)) @ self.basis.mT

    def by_variable(self, matrix: Tensor) -> Tensor:
        """Apply this space's block of a matrix to the step X = I. Return the result's diagonal, clipped to [0, 1]."""
        on_diagonal = self.basis[..., self.entries.rows == self.entries.columns]
        return apply(on_diagonal.mT, apply(matrix[..., self.own, self.own], on_diagonal.sum(-1) / 2)).clamp(0, 1)


def spaces_of(covariances: dict[str, Covariance], matrices: dict[str, Tensor]) -> dict[str, StepSpace]:
    """Return the coordinates of each covariance around its matrix in `matrices`."""
    spaces, start = {}, 0
    for name, covariance in covariances.items():
        count, L = covariance._parameter_count, precise(root(covariance, matrices[name]))
        entries = Entries.of(covariance, only_diagonal=count == len(covariance.groups.unique()))
        inverse_L, basis = whitener(L).unsqueeze(-3), precise(covariance.basis())
        units = Directions(basis.flatten(-2)).units(covariance.variances).unsqueeze(-1)
        slopes = entries.taken(inverse_L @ basis @ inverse_L.mT) * units
        change = whitener(cholesky(entries.halved(slopes) @ slopes.mT))  # makes the slopes orthonormal
        spaces[name] = StepSpace(L, entries, change @ slopes, change, slice(start, start + count))
        start += count
    return spaces


def in_spaces(information: Information, spaces: dict[str, StepSpace]) -> Tensor:
    """Return the mean information of one cycle, summed over the runs that share it, in the spaces' coordinates."""
    fisher = information.total / information.weight
    for _ in range(2):  # its rows, and then its columns
        fisher = torch.cat([space.change @ fisher[..., space.own, :] for space in spaces.values()], -2).mT
    # A sample of a time-varying system can be indefinite. Only those runs need eigenvalues, which are slow on a GPU.
    fisher = fisher.nan_to_num(0, 0, 0)
    is_indefinite = torch.linalg.cholesky_ex(fisher).info > 0
    values, vectors = torch.linalg.eigh(fisher[is_indefinite])
    fisher[is_indefinite] = (vectors * values.abs().unsqueeze(-2)) @ vectors.mT
    return fisher
