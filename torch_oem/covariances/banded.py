"""A covariance that is zero beyond a few diagonals."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_oem import _linalg
from torch_oem._autocast import without_autocast
from torch_oem._checks import as_finite, require_memory
from torch_oem._limits import as_count, count_runs
from torch_oem._linalg import diagonal, identity, outer, precise, whitener
from torch_oem.covariances.ascent import height, likeliest
from torch_oem.covariances.base import Covariance
from torch_oem.covariances.stationary import by_distance

SOLVED_AT_ONCE = 128


class BandedCovariance(Covariance):
    """Variables more than `bandwidth` places apart are independent. The band does not wrap around.

    It is held as its Cholesky factor L, which has the same band: `raw[i, k]` is L[i, i - k]. The bandwidth is by
    default that of the value, and at least 1.
    """

    fits_by_search = True

    def __init__(
        self, size: int, value: Any = None, *, bandwidth: int | None = None, batch_shape: Sequence[int] = ()
    ) -> None:
        if bandwidth is None:
            given = as_finite(0.0 if value is None else value, "the covariance")
            places = given.nonzero()[:, -2:] if given.ndim > 1 else torch.zeros(0, 2)
            bandwidth = int(max([1, *places.diff().abs().unique().tolist()]))
        if not hasattr(bandwidth, "__index__") or bandwidth < 0:
            raise ValueError(f"bandwidth must be a whole number, 0 or more, not {bandwidth!r}")
        self.bandwidth = int(min(bandwidth, size - 1) if hasattr(size, "__index__") else bandwidth)
        numbers = 10 * as_count(size, "a covariance's size", limit="size") * self.bandwidth * count_runs(batch_shape)
        require_memory(numbers, f"A bandwidth of {self.bandwidth:,}", "Use a narrower band.")
        super().__init__(size, value, batch_shape=batch_shape)

    @classmethod
    def from_distances(cls, size: int, values: Any, *, batch_shape: Sequence[int] = ()) -> Self:
        """Return the one in which variables k places apart have the covariance `values[k]`."""
        from scipy.linalg import LinAlgError, cholesky_banded

        values = by_distance(values)[:size]
        covariance = cls(size, values[0], bandwidth=len(values) - 1, batch_shape=batch_shape)
        try:
            # The upper factor's diagonals, outermost first, are the lower one's bands.
            bands = cholesky_banded(values.flip(0)[:, None].repeat(1, size).numpy()) if values.any() else None
        except LinAlgError:
            raise ValueError(f"the covariances {values.tolist()} are not positive definite") from None
        if bands is not None:
            covariance.raw.copy_(torch.from_numpy(bands).flip(0).T.tril())
        return covariance

    @property
    def _bands(self) -> Tensor:
        return self.raw.tril()  # the first rows have nothing further left

    @property
    def variances(self) -> Tensor:
        return self._bands.square().sum(-1)

    @property
    @without_autocast
    def matrix(self) -> Tensor:
        factor = _rows_of_factor(self._bands)[..., self.bandwidth :]
        return _linalg.symmetric(factor @ factor.mT)

    def multiply(self, vectors: Tensor) -> Tensor:
        return self.colour(self._factor_transposed(vectors))

    def colour(self, white: Tensor) -> Tensor:
        bands = self._bands.unsqueeze(-3).unbind(-1)
        return sum((band * _shifted(white, k) for k, band in enumerate(bands) if k), bands[0] * white)

    def _factor_transposed(self, vectors: Tensor) -> Tensor:
        bands = self._bands.unsqueeze(-3).unbind(-1)
        return sum((_shifted(band * vectors, -k) for k, band in enumerate(bands) if k), bands[0] * vectors)

    def _factor_offsets(self) -> Tensor:
        return torch.where(self._free_entries(), self.groups[: self.bandwidth + 1], -1)

    def _factor_entries(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.stack([(left * _shifted(right, k)).sum(-2) for k in range(self.bandwidth + 1)], -1)

    def solve(self, vectors: Tensor) -> Tensor:
        width, length = self.bandwidth, max(SOLVED_AT_ONCE, self.bandwidth)
        blocks = [_rows_of_factor(bands) for bands in self._bands.split(length, -2)]
        # Each block of L is a triangle, and a corner that reaches the `width` variables before it.
        halves, corners = [whitener(block[..., width:]) for block in blocks], [block[..., :width] for block in blocks]
        parts = list(vectors.split(length, -1))
        for j, half in enumerate(halves):
            known = parts[j - 1][..., length - width :] @ corners[j].mT if j else 0
            parts[j] = (parts[j] - known) @ half.mT
        for j, half in reversed(list(enumerate(halves))):
            known = pad(parts[j + 1] @ corners[j + 1], (length - width, 0)) if j + 1 < len(parts) else 0
            parts[j] = (parts[j] - known) @ half
        return torch.cat(parts, -1)

    def _encode(self, matrix: Tensor) -> Tensor:
        index = torch.arange(self.size, device=matrix.device)
        # Cutting a matrix off at the band can leave it indefinite, so that serves only if nothing is cut.
        is_banded = ((index[:, None] - index).abs() <= self.bandwidth) | (matrix == 0)
        if not (_linalg.is_readable(matrix) and is_banded.all()):
            fitted = self._likeliest(precise(matrix)).to(matrix)
            matrix = torch.where(is_banded.all((-2, -1), keepdim=True), matrix, fitted)
        columns = index[:, None] - index[: self.bandwidth + 1]
        return _linalg.cholesky(matrix)[..., index[:, None], columns.clamp(min=0)].tril()

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return pad(variances.clamp(min=0).sqrt().unsqueeze(-1), (0, self.bandwidth))

    def _likeliest(self, moment: Tensor) -> Tensor:
        """Return the likeliest banded matrix, by Fisher scoring on its entries in units of correlation."""
        scales, unit = outer(diagonal(moment).clamp(min=0).sqrt()), identity(self.size, moment)
        moment = torch.where(scales > 0, moment / scales, unit)
        labels, i, j = self._labels(moment.device)

        def matrix(entries: Tensor) -> Tensor:
            return entries[..., labels] * (labels >= 0)

        def direction(entries: Tensor) -> Tensor:
            precision = torch.linalg.inv_ex(matrix(entries)).inverse
            first, second = precision[..., i, :], precision[..., j, :]
            information = first[..., i] * second[..., j] + first[..., j] * second[..., i]
            gradient = (precision @ moment @ precision - precision)[..., i, j]
            return torch.linalg.solve_ex(information, gradient.unsqueeze(-1)).result[..., 0] * (1 + (i == j))

        cut, independent = moment[..., i, j], unit[i, j]
        is_nearer = height(matrix(cut), moment) > height(unit, moment)
        return scales * matrix(
            likeliest(moment, torch.where(is_nearer[..., None], cut, independent), matrix, direction)
        )

    def _labels(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """Return each entry's number, with -1 outside the band, and the row and column of each number."""
        index = torch.arange(self.size, device=device)
        i = torch.cat([index[k:] for k in range(self.bandwidth + 1)])
        j = torch.cat([index[: self.size - k] for k in range(self.bandwidth + 1)])
        labels = index.new_full((self.size, self.size), -1).index_put((i, j), torch.arange(len(i), device=device))
        return labels.maximum(labels.T), i, j

    @property
    def groups(self) -> Tensor:
        return torch.arange(self.size, device=self.raw.device)

    def _free_entries(self) -> Tensor:
        return super()._free_entries().tril()

    @property
    def _parameter_count(self) -> int:
        return (self.bandwidth + 1) * (2 * self.size - self.bandwidth) // 2

    def basis(self) -> Tensor:
        labels, numbers = self._labels(self.raw.device)[0], torch.arange(self._parameter_count, device=self.raw.device)
        return (labels == numbers[:, None, None]).to(self.raw)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bandwidth={self.bandwidth}"


def _shifted(vectors: Tensor, places: int) -> Tensor:
    """Move each entry so many places on, with zeros coming in."""
    return pad(vectors, (places, -places))


def _rows_of_factor(bands: Tensor) -> Tensor:
    """Return some rows of L, from the first column that they can reach to the last."""
    rows, width = bands.shape[-2], bands.shape[-1] - 1
    # Reading rows that are one longer than the result's moves each a place to the right of the one above.
    longer = pad(bands.flip(-1), (0, rows)).flatten(-2)
    return longer[..., : rows * (rows + width)].unflatten(-1, (rows, rows + width))
