"""A covariance that depends only on the offset between two points of a periodic grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_oem._checks import ZERO_EIGENVALUE, as_finite, require_memory
from torch_oem._linalg import symmetric
from torch_oem._points import squared_distances
from torch_oem._sparse import Operator
from torch_oem.covariances.base import Covariance, Pattern


class StationaryCovariance(Covariance):
    """The same covariance around every point of a ring, or of a periodic `grid` such as (64, 64).

    It is held as the root of its power spectrum, and applied by fast Fourier transforms. The dense M-step fits every
    wavenumber. The local one fits a few parameters: the logarithm of the spectrum moves by one cosine for each offset
    of at most `reach` steps, by default 3 on a ring and 2 on a grid. That limits how fine the spectrum's shape is,
    not how far the covariance extends.
    """

    def __init__(
        self,
        size: int,
        value: Any = None,
        *,
        grid: Sequence[int] | None = None,
        reach: int | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        self.grid = (size,) if grid is None else tuple(grid)
        if math.prod(self.grid) != size:
            raise ValueError(f"a grid of shape {self.grid} does not have {size} points")
        if reach is not None and not (hasattr(reach, "__index__") and reach >= 0):
            raise ValueError(f"reach must be a whole number of steps, 0 or more, not {reach!r}")
        self.reach = (3 if len(self.grid) == 1 else 2) if reach is None else int(reach)
        self._axes = tuple(range(-len(self.grid), 0))
        super().__init__(size, value, batch_shape=batch_shape)
        offsets = math.prod(min(2 * self.reach + 1, side) for side in self.grid)
        require_memory(offsets * self.size, f"A reach of {self.reach:,} steps", "Use a shorter one.")

    @classmethod
    def from_distances(cls, size: int, values: Any, **options: Any) -> Self:
        """Return the one in which points exactly k steps apart have the covariance `values[k]`, and others none."""
        covariance, values = cls(size, 1.0, **options), by_distance(values)
        steps = torch.arange(len(values), dtype=torch.float64)
        row = (squared_distances(covariance.grid)[:, None] == steps.square()).double() @ values
        power = covariance._power(row)
        if power.min() < -ZERO_EIGENVALUE * power.max():
            raise ValueError(f"the covariance is not positive semi-definite: it has the eigenvalue {power.min():.6g}")
        covariance.raw.copy_(power.clamp(min=0).sqrt())
        return covariance

    @property
    def spectrum(self) -> Tensor:
        """The eigenvalues, one per wavenumber, of shape (..., n)."""
        # A real covariance has equal power at opposite wavenumbers, whatever a gradient step did to `raw`.
        power = self.raw.square()
        return (power + self._mirrored(power)) / 2

    @property
    def variances(self) -> Tensor:
        return self.raw.square().mean(-1, keepdim=True).expand_as(self.raw)

    @property
    def row(self) -> Tensor:
        """The covariance of the first point with each point, of shape (..., n)."""
        return torch.fft.ifftn(self.spectrum.unflatten(-1, self.grid), dim=self._axes).real.flatten(self._axes[0])

    @property
    def matrix(self) -> Tensor:
        return self.row[..., self._offsets(self.raw.device)]

    def _multiplier(self) -> Operator:
        return convolution(self.spectrum, self.grid)

    def multiply(self, vectors: Tensor) -> Tensor:
        return self._multiplier()(vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        return convolution(reciprocal(self.spectrum), self.grid)(vectors)

    def colour(self, white: Tensor) -> Tensor:
        # As a norm, the root has a gradient where the power is zero.
        root = torch.stack([self.raw, self._mirrored(self.raw)], -1).norm(dim=-1) / math.sqrt(2)
        return convolution(root, self.grid)(white)

    def _encode(self, matrix: Tensor) -> Tensor:
        # The mean power at each wavenumber is the transform of the mean along each wrapped diagonal.
        offsets = self._offsets(matrix.device).flatten()
        sums = torch.zeros_like(matrix[..., 0]).index_add(-1, offsets, matrix.flatten(-2))
        return (self._power(sums) / self.size).clamp(min=0).sqrt()

    def _encode_variances(self, variances: Tensor) -> Tensor:
        return variances.mean(-1, keepdim=True).sqrt().expand_as(variances)

    @property
    def _parameter_count(self) -> int:
        return (self.size + math.prod(2 - side % 2 for side in self.grid)) // 2

    def pattern(self) -> Pattern:
        return Pattern.tying(self._offsets(self.raw.device).unique(return_inverse=True)[1], self.raw)

    def features(self) -> dict[str, Tensor]:
        neighbours = squared_distances(self.grid).to(self.raw.device) == 1
        return {"neighbour_covariance": self.row[..., neighbours].mean(-1)} if self.size > 1 else {}

    def _gram(self, vectors: Tensor) -> Tensor:
        # A cosine in the spectrum is a shift on the grid.
        images = self.multiply(vectors).unflatten(-1, self.grid)
        shifted = (images.roll(shift, self._axes).flatten(self._axes[0]) for shift in self._shifts())
        return symmetric(torch.stack([vectors @ image.mT for image in shifted], -3))

    def _sensitivity(self) -> Tensor:
        axes = (torch.arange(side, device=self.raw.device).to(self.raw) * (2 * math.pi / side) for side in self.grid)
        wavenumbers = torch.meshgrid(*axes, indexing="ij")
        # Multiplying by Python's numbers spares a GPU the wait for a tensor of the shifts.
        phases = [sum(map(torch.mul, wavenumbers, shift), self.raw.new_zeros(())) for shift in self._shifts()]
        return torch.stack(phases).flatten(1).cos()

    def _moved(self, step: Tensor) -> Tensor:
        scale = 1 + step[..., :1]
        return self.raw * (scale * (step[..., 1:] / scale @ self._sensitivity()[1:]).exp()).sqrt()

    def _shifts(self) -> list[tuple[int, ...]]:
        """Return one of each pair of opposite offsets within reach, beginning with zero."""
        steps = (range(-min(self.reach, (side - 1) // 2), min(self.reach, side // 2) + 1) for side in self.grid)
        zero = (0,) * len(self.grid)
        return [shift for shift in itertools.product(*steps) if shift >= zero and math.hypot(*shift) <= self.reach]

    def _power(self, row: Tensor) -> Tensor:
        return torch.fft.fftn(row.unflatten(-1, self.grid), dim=self._axes).real.flatten(self._axes[0])

    def _mirrored(self, values: Tensor) -> Tensor:
        """Return the values at the negative of each wavenumber."""
        values = values.unflatten(-1, self.grid).flip(self._axes)
        return values.roll([1] * len(self.grid), self._axes).flatten(self._axes[0])

    def _offsets(self, device: torch.device) -> Tensor:
        """Return, for each pair of points, the lower flat index of their offset and of its negative."""
        points, stride = torch.arange(self.size, device=device), self.size
        offsets = points.new_zeros(())
        for length in self.grid:
            stride //= length
            offsets = offsets + (points[:, None] // stride - points // stride) % length * stride
        return torch.minimum(offsets, offsets.T)


def convolution(response: Tensor, grid: tuple[int, ...]) -> Operator:
    """Return the map that multiplies each wave on a periodic grid by its real response, of shape (..., n)."""
    axes = tuple(range(-len(grid), 0))
    half = response.unsqueeze(-2).unflatten(-1, grid)[..., : grid[-1] // 2 + 1]
    half = torch.complex(half, torch.zeros_like(half))

    def apply(vectors: Tensor) -> Tensor:
        waves = torch.fft.rfftn(vectors.unflatten(-1, grid), dim=axes)
        return torch.fft.irfftn(waves * half, s=grid, dim=axes).flatten(axes[0])

    return apply


def reciprocal(spectrum: Tensor) -> Tensor:
    """Return the spectrum of the generalised inverse."""
    resolved = spectrum > 64 * torch.finfo(spectrum.dtype).eps * spectrum.amax(-1, keepdim=True)
    return 1 / torch.where(resolved, spectrum, torch.inf)


def by_distance(values: Any) -> Tensor:
    """Check a list of the variance, the covariance of neighbours, and so on."""
    checked = as_finite(values, "the list of covariances")
    if checked.ndim != 1 or not len(checked):
        raise ValueError(f"the covariances by distance must be a flat list, not of shape {tuple(checked.shape)}")
    return checked
