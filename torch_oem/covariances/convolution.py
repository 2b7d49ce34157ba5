"""Products with a kernel on a grid, by circulant embedding (Dietrich and Newsam, 1997)."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem._checks import require_memory
from torch_oem.grid import Grid

# An axis that does not wrap around is embedded in a ring twice as long, which makes products exact. Half as much again,
# up to so many points, lets the distance level off smoothly. A kink would make a long kernel's draws far too rough.
MOST_LEVELLING = 64


class Convolution(nn.Module):
    """Fourier transforms along the axes on which distance depends only on the offset, and matrices along the others.

    The others are the latitude and uneven axes. A spectrum has the shape (..., fields, *waves, rest, rest).
    """

    slots: Tensor  # of the cells, in the embedding

    def __init__(self, grid: Grid) -> None:
        from scipy.fft import next_fast_len

        super().__init__()
        # Only the box around the cells is embedded.
        self.corner = [int(along.min()) for along in grid.mask.nonzero()]
        indices = [along - first for along, first in zip(grid.mask.nonzero(), self.corner, strict=True)]
        self.shape = [int(along.max()) + 1 for along in indices]
        self.rings: dict[int, int] = {}  # the length of each transformed axis's ring
        self.is_padded: dict[int, bool] = {}
        for axis, (name, side) in enumerate(zip(grid.axes, self.shape, strict=True)):
            if grid.step(name) and not (grid.sphere and name == grid.sphere[0]):
                padded = next_fast_len(2 * side + min(math.ceil(side / 2), MOST_LEVELLING), real=True)
                around = grid._steps_around(name)
                self.is_padded[axis] = not (around and side <= around <= padded)
                self.rings[axis] = padded if self.is_padded[axis] or not around else around
        self.others = [axis for axis in range(len(self.shape)) if axis not in self.rings]
        self.rest = math.prod(self.shape[axis] for axis in self.others)
        self.size = math.prod(self.rings.values()) * self.rest
        numbers = 8 * len(grid.fields) * self.size * self.rest
        require_memory(numbers, f"A kernel on {grid}", "Use fewer latitudes, or evenly spaced axes.")
        sides = [*self.rings.values(), *(self.shape[axis] for axis in self.others)]
        slots = np.ravel_multi_index([indices[axis] for axis in (*self.rings, *self.others)], sides)
        self.register_buffer("slots", torch.from_numpy(slots), persistent=False)

    def pairs(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return two cells' indices along each axis, for each of (*offsets, rest, rest) up to half of each ring."""
        dimensions, device = len(self.rings) + 2, self.slots.device
        first, second = ([self.slots.new_zeros([1] * dimensions)] * len(self.shape) for _ in range(2))
        for place, (axis, ring) in enumerate(self.rings.items()):
            offsets, last = torch.arange(ring // 2 + 1, dtype=torch.float64), self.shape[axis] - 1
            if self.is_padded[axis]:
                radius = (ring / 2 - last) / (math.pi / 2)
                offsets = torch.where(offsets <= last, offsets, last + radius * ((offsets - last) / radius).sin())
            first[axis] = offsets.float().to(device).view(-1, *[1] * (dimensions - place - 1))[(None,) * place]
        sides = [self.shape[axis] for axis in self.others]
        for axis, indices in zip(self.others, np.indices(sides).reshape(len(sides), self.rest), strict=True):
            first[axis] = torch.from_numpy(indices + self.corner[axis]).to(device).view(*[1] * len(self.rings), -1, 1)
            second[axis] = first[axis].mT
        return first, second

    def spectrum(self, kernel: Tensor) -> Tensor:
        """Return the spectrum of a kernel, given its values at `pairs`."""
        for dimension, ring in zip(self._dimensions, self.rings.values(), strict=True):
            # The kernel is even, so its transform is real. Along the last ring half of it suffices.
            kernel = torch.fft.irfft(kernel, ring, dimension, norm="forward")
        return kernel[..., : kernel.shape[-3] // 2 + 1, :, :].contiguous() if self.rings else kernel

    @staticmethod
    def root(spectrum: Tensor) -> Tensor:
        """Return the symmetric square root. Under a kernel as long as an open axis, it leaves out negative waves."""
        if spectrum.shape[-1] == 1:
            return spectrum.clamp(min=1e-30).sqrt()
        values, vectors = torch.linalg.eigh(spectrum)
        return vectors * values.clamp(min=1e-30).sqrt().unsqueeze(-2) @ vectors.mT

    def multiply(self, spectrum: Tensor, factors: Tensor, vectors: Tensor) -> Tensor:
        """Return the product of each row of (..., k, n) with the kernel, times a factor for each field."""
        values = vectors.mT.unflatten(-2, (factors.shape[-1], -1))
        embedded = values.new_zeros(*values.shape[:-2], self.size, values.shape[-1]).index_copy(-2, self.slots, values)
        return self.colour(spectrum, factors, embedded.flatten(-3, -2).mT)

    def colour(self, spectrum: Tensor, factors: Tensor, embedded: Tensor) -> Tensor:
        """Return the same for rows that fill the whole embedding, of shape (..., k, fields · size)."""
        values, sides = embedded.mT.unflatten(-2, (-1, *self.rings.values(), self.rest)), [*self.rings.values()]
        if self.rings:
            waves = torch.view_as_real(torch.fft.rfftn(values, dim=self._dimensions)).flatten(-2)
            waves = spectrum * waves if self.rest == 1 else spectrum @ waves
            waves = torch.view_as_complex(waves.unflatten(-1, (-1, 2)).contiguous())
            values = torch.fft.irfftn(waves, sides, self._dimensions)
        else:
            values = spectrum @ values
        values = values.flatten(-2 - len(sides), -2).index_select(-2, self.slots)
        return (values * factors[..., None, None]).flatten(-3, -2).mT

    @property
    def _dimensions(self) -> tuple[int, ...]:
        return tuple(range(-2 - len(self.rings), -2))
