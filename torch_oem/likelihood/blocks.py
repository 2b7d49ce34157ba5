"""The groups of numbers that the search moves, each with its gradient and a cheap stand-in for its curvature.

That stand-in is mostly the information that the cycles would hold if they were independent.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oem._linalg import cholesky, diagonal, identity, outer, pool
from torch_oem.covariances import Covariance, DiagonalCovariance
from torch_oem.data.series import Rows
from torch_oem.model import StateSpaceModel
from torch_oem.passes.backward import Expectation
from torch_oem.passes.slopes import Parts
from torch_oem.systems.linear import free_entries

MOST_SLOPES = 5e6  # numbers in the derivatives of the model's matrices by its parameters, taken at a sample of rows


class Block:
    """Some numbers of the model, as vectors of shape (*batch_shape, count)."""

    batch_shape = torch.Size()

    @property
    def count(self) -> int:
        """The number of parameters in each run."""
        return self.entries().shape[-1]

    def entries(self) -> Tensor:
        raise NotImplementedError

    def place(self, x: Tensor) -> None:
        """Set the model to these entries."""
        raise NotImplementedError

    def derivatives(self, expected: Expectation, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient, and the curvature in the form that `solve` takes."""
        raise NotImplementedError

    def solve(self, curvature: Tensor, vector: Tensor) -> Tensor:
        """Apply the inverse of the curvature."""
        scale = _units(curvature)
        # The ridge covers entries that are redundant, or of which the data say nothing.
        ridged = curvature * outer(scale) + torch.where(diagonal(curvature) > 0, 1e-12, 1).diag_embed()
        return scale * torch.linalg.solve(ridged, (scale * vector).unsqueeze(-1)).squeeze(-1)

    def directions(self, curvature: Tensor) -> Tensor:
        """Return steps of about a standard error, as columns, that span the entries."""
        return _units(curvature).diag_embed()


class Noise(Block):
    """Q or R. Its entries scale as a factor does, with no logarithm, since many maxima have a zero among them."""

    def __init__(self, name: str, covariance: Covariance, floor: Tensor) -> None:
        self.name, self.covariance, self.floor, self.batch_shape = name, covariance, floor, covariance.batch_shape

    @property
    def count(self) -> int:
        return self.covariance._parameter_count


class Factor(Noise):
    """The entries of a covariance's `raw` that matter."""

    def __init__(self, name: str, covariance: Covariance, floor: Tensor) -> None:
        super().__init__(name, covariance, floor)
        self.template, self.shape = copy.deepcopy(covariance), covariance.raw.shape[len(self.batch_shape) :]
        self.free, self.is_linear = covariance._free_entries().flatten().nonzero()[:, 0], bool(covariance.pattern())

    def entries(self) -> Tensor:
        return self.covariance.raw.detach().flatten(len(self.batch_shape))[..., self.free]

    def place(self, x: Tensor) -> None:
        self.covariance.raw.copy_(self._raw(x))
        if self.is_linear:
            self.covariance.fit(self.covariance.matrix + self.floor.diag_embed())

    def derivatives(self, expected: Expectation, x: Tensor) -> tuple[Tensor, Tensor]:
        by_matrix, N = expected.gradient(self.name, self.covariance), expected.pooled(self.name, self.covariance).N
        if type(self.covariance) is DiagonalCovariance:  # the same, without a matrix for each entry
            information = outer(x) * N.square() * (2 * expected.count(self.covariance))
            return 2 * x * diagonal(by_matrix), information + 2 * diagonal(by_matrix).abs().diag_embed()
        slopes, bends = self.slopes(x)
        weighted = slopes @ N.unsqueeze(-3)
        information = weighted.flatten(-2) @ weighted.mT.flatten(-2).mT * expected.count(self.covariance) / 2
        gradient, bend = ((part * by_matrix.unsqueeze(-3)).sum((-2, -1)) for part in (slopes, bends))
        # At a zero pivot the matrix has no slope, and its own bend is all the curvature that there is.
        return gradient, information + bend.abs().diag_embed()

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the matrix's first and second derivative by each entry. Differences are exact for a factor."""
        steps = 1e-4 * x.abs().amax(-1, keepdim=True).clamp(min=1e-100).unsqueeze(-1)
        shifts = steps * identity(x.shape[-1], x)
        self.template.raw.data = self._raw(x.unsqueeze(-2) + torch.cat([shifts, -shifts, 0 * shifts[..., :1, :]], -2))
        ahead, behind, here = self.template.matrix.split(x.shape[-1], -3)
        return (ahead - behind) / (2 * steps[..., None]), (ahead + behind - 2 * here) / steps[..., None] ** 2

    def _raw(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.shape.numel()).index_copy(-1, self.free, x).unflatten(-1, self.shape)


class Root(Noise):
    """A large full covariance as L Lᵀ, where L is any square matrix. Its curvature is diagonal in a fitting basis.

    With N = C Cᵀ and Cᵀ L = U diag(s) Vᵀ, entry (i, j) of Uᵀ Cᵀ dL V has the information (sᵢ² + sⱼ²) for each cycle.
    Where the scores have the autocorrelations ρ, that grows by (1 + ρᵢ ρⱼ) / (1 - ρᵢ ρⱼ).
    """

    def entries(self) -> Tensor:
        return self.covariance.cholesky.detach().flatten(-2)

    def place(self, x: Tensor) -> None:
        L = x.unflatten(-1, (self.covariance.size, -1))
        self.covariance.fit(L @ L.mT + self.floor.diag_embed())

    def derivatives(self, expected: Expectation, x: Tensor) -> tuple[Tensor, Tensor]:
        by_matrix, N = expected.gradient(self.name, self.covariance), expected.pooled(self.name, self.covariance).N
        L, count = x.unflatten(-1, (self.covariance.size, -1)), expected.count(self.covariance)
        C = cholesky(N + torch.where(diagonal(N) > 0, 1e-9 * diagonal(N), 1).diag_embed())
        U, s, Vh = torch.linalg.svd(C.mT @ L)
        left = torch.linalg.solve_triangular(C.mT, U, upper=True)
        lasting = diagonal((C @ U).mT @ pool(expected.carried, self.batch_shape) @ left) * (self.name == "Q")
        memory = outer(lasting).clamp(0, 1 - 1 / expected.cycles)
        information = count * (s.unsqueeze(-1).square() + s.unsqueeze(-2).square()) * (1 + memory) / (1 - memory)
        bend = 2 * diagonal(left.mT @ by_matrix @ left).abs().unsqueeze(-1)
        return (2 * by_matrix @ L).flatten(-2), torch.stack([left, Vh, information + bend + 1e-9], -3)

    def solve(self, curvature: Tensor, vector: Tensor) -> Tensor:
        left, Vh, each = curvature.unbind(-3)
        return (left @ (left.mT @ vector.view_as(each) @ Vh.mT / each) @ Vh).flatten(-2)


class Bias(Block):
    def __init__(self, bias: Tensor) -> None:
        self.bias, self.batch_shape = bias, bias.shape[:-1]

    def entries(self) -> Tensor:
        return self.bias

    def place(self, x: Tensor) -> None:
        self.bias.copy_(x)

    def derivatives(self, expected: Expectation, x: Tensor) -> tuple[Tensor, Tensor]:
        return total(expected.r, self.batch_shape, 1), total(expected.Q.N, self.batch_shape, 2) * expected.cycles


class Parameters(Block):
    """Any tensors on which the model's matrices, offsets or first state depend. Autograd leads from those to them."""

    def __init__(self, model: StateSpaceModel, rows: Rows, tensors: Sequence[Tensor]) -> None:
        self.model, self.rows, self.tensors = model, rows, tensors
        self.masks = [free_entries(model, tensor) for tensor in tensors]
        self.tabulate()

    def entries(self) -> Tensor:
        pieces = (tensor.detach()[mask] for tensor, mask in zip(self.tensors, self.masks, strict=True))
        return torch.cat([piece.to(self.model.prior_mean) for piece in pieces])

    def place(self, x: Tensor) -> None:
        for tensor, mask, values in zip(self.tensors, self.masks, self.laid_out(x), strict=True):
            tensor.copy_(values.to(tensor).where(mask, tensor))

    def laid_out(self, x: Tensor) -> list[Tensor]:
        """Return a vector's entries in the shapes of the tensors, with zeros where those are fixed."""
        pieces = zip(self.masks, x.split([int(mask.sum()) for mask in self.masks]), strict=True)
        return [x.new_zeros(mask.shape).masked_scatter(mask.to(x.device), piece) for mask, piece in pieces]

    @torch.enable_grad()
    def tabulate(self) -> Parts:
        self.parts = Parts.of(self.model, self.rows)
        return self.parts

    def renew(self) -> None:
        """Take the slopes that the curvature rests on at the present values, by differences."""
        x, numbers = self.entries(), sum(part.numel() for part in self.parts[:2])
        sample = self.rows[:: 1 + int(len(x) * numbers // MOST_SLOPES)]

        def at(point: Tensor) -> list[Tensor]:
            self.place(point)
            found = [*Parts.maps_of(self.model, sample), self.model.prior_mean.unsqueeze(-1).clone()]
            return [part.reshape(-1, *part.shape[-2:]) for part in found]

        steps = 1e-4 * x.abs().clamp(min=1e-2)
        moved, here = [at(x + shift) for shift in steps.diag()], at(x)
        self.jacobians = [
            (torch.stack(ahead) - part) / steps[:, None, None, None] for *ahead, part in zip(*moved, here, strict=True)
        ]

    def derivatives(self, expected: Expectation, x: Tensor) -> tuple[Tensor, Tensor]:
        assert expected.regression is not None
        slopes, moment, on_mean = expected.regression
        with torch.enable_grad():
            terms = [(part * slope).sum() for part, slope in zip(self.parts, slopes, strict=True)]
            found = torch.autograd.grad(sum(terms, 0 * self.tensors[0].sum()), self.tensors, materialize_grads=True)
        gradient = torch.cat([part[mask].to(x) for part, mask in zip(found, self.masks, strict=True)])
        N, D = (pool(moments.N, torch.Size()) for moments in (expected.Q, expected.R))
        sides = [(N, moment), (D, moment), (on_mean, moment.new_ones(1, 1))]
        terms = [
            (left @ J @ right).flatten(1) @ J.flatten(1).mT / J.shape[1]
            for J, (left, right) in zip(self.jacobians, sides, strict=True)
        ]
        return gradient, torch.stack(terms).sum(0)

    def directions(self, curvature: Tensor) -> Tensor:
        # Far from the origin, a coefficient and an offset are too much alike for differences along each.
        values, vectors = torch.linalg.eigh(curvature * outer(units := _units(curvature)))
        return units.unsqueeze(-1) * vectors * values.where(values > 1e-13, 1).rsqrt()


def _units(curvature: Tensor) -> Tensor:
    return torch.where(diagonal(curvature) > 0, diagonal(curvature).rsqrt(), 1)


def total(tensor: Tensor, batch_shape: torch.Size, event_dims: int = 0) -> Tensor:
    """Add up over the leading runs that share one block of the given batch shape."""
    mean = pool(tensor, batch_shape, event_dims)
    return mean * (tensor.numel() // mean.numel())
