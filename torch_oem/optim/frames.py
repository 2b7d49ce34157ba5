"""Whitened coordinates for the parameters of Q and R, whatever their structure."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import apply, cholesky, outer, precise, whitener
from torch_oem.covariances import Covariance
from torch_oem.optim.information import Information, directions, root


class Entries(NamedTuple):
    """The entries of a whitened matrix that a structure can move: its lower triangle, or only its diagonal."""

    rows: Tensor
    columns: Tensor
    size: int

    @classmethod
    def of(cls, covariance: Covariance, only_diagonal: bool) -> "Entries":
        n, device = covariance.size, covariance.raw.device
        places = (
            torch.arange(n, device=device).expand(2, n) if only_diagonal else torch.tril_indices(n, n, device=device)
        )
        return cls(places[0], places[1], n)

    def taken(self, matrix: Tensor) -> Tensor:
        return matrix[..., self.rows, self.columns]

    def halved(self, values: Tensor) -> Tensor:
        """Halve the diagonal's values, so that a dot product with another matrix's entries is ½ tr(X Y)."""
        return torch.where(self.rows == self.columns, values / 2, values)

    def matrix(self, values: Tensor) -> Tensor:
        n = self.size
        half = values.new_zeros(*values.shape[:-1], n * n).index_add(
            -1, self.rows * n + self.columns, self.halved(values)
        )
        return half.unflatten(-1, (n, n)) + half.unflatten(-1, (n, n)).mT


class Frame(NamedTuple):
    """Coordinates of a covariance's parameters, in which a noise that is seen has the identity for information."""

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
        """Return the identity, with each entry (i, k) of a step weighted by √(wᵢ wₖ)."""
        weights = self.entries.halved(self.entries.taken(outer(weights.sqrt())))
        return (self.basis * weights.unsqueeze(-2)) @ self.basis.mT

    def by_variable(self, matrix: Tensor) -> Tensor:
        """Return the diagonal of what the matrix's own block makes of the step X = I, within 0 and 1."""
        on_diagonal = self.basis[..., self.entries.rows == self.entries.columns]
        return apply(on_diagonal.mT, apply(matrix[..., self.own, self.own], on_diagonal.sum(-1) / 2)).clamp(0, 1)


def frames_of(covariances: dict[str, Covariance], matrices: dict[str, Tensor]) -> dict[str, Frame]:
    """Return the coordinates around these matrices of the covariances."""
    ways, frames, start = directions(covariances), {}, 0
    assert ways is not None
    for name, covariance in covariances.items():
        count, L = covariance._parameter_count, precise(root(covariance, matrices[name]))
        entries = Entries.of(covariance, count == len(covariance.groups.unique()))
        half, units = whitener(L).unsqueeze(-3), ways[name].units(covariance.variances).unsqueeze(-1)
        slopes = entries.taken(half @ precise(covariance.basis()) @ half.mT) * units
        change = whitener(cholesky(entries.halved(slopes) @ slopes.mT))
        frames[name] = Frame(L, entries, change @ slopes, change, slice(start, start := start + count))
    return frames


def in_frames(information: Information, frames: dict[str, Frame]) -> Tensor:
    """Return the mean information of a cycle, over all the runs that share it, in the frames' coordinates."""
    fisher = information.total / information.weight
    for _ in range(2):  # its rows, and then its columns
        fisher = torch.cat([frame.change @ fisher[..., frame.own, :] for frame in frames.values()], -2).mT
    # A sample of a time-varying system can be indefinite.
    values, vectors = torch.linalg.eigh(fisher.nan_to_num(0, 0, 0))
    return (vectors * values.abs().unsqueeze(-2)) @ vectors.mT
