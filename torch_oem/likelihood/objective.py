"""A linear model's log-likelihood, as a function of one vector."""

import copy

import torch
from torch import Tensor

from torch_oem._linalg import diagonal, identity, pool
from torch_oem._status import FilterError
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows
from torch_oem.filters import Filter
from torch_oem.likelihood.search import Point
from torch_oem.likelihood.transition import Coefficients
from torch_oem.passes.backward import Expectation, expectation

MOST_PARAMETERS, MOST_NUMBERS = 3000, 5e7


def is_searchable(covariances: list[Covariance]) -> bool:
    """Tell whether the search can take these covariances: it holds a matrix for each parameter of each run."""
    numbers = sum(item._parameter_count * item.size**2 * item.batch_shape.numel() for item in covariances)
    few = sum(item._parameter_count for item in covariances) <= MOST_PARAMETERS
    return few and numbers <= MOST_NUMBERS and len({item.batch_shape for item in covariances}) <= 1


class Objective:
    """The log-likelihood, plus any log-prior, as a function of the `raw` entries of Q and R and of the model's bias.

    In place of a bias, `learned` may name the "matrix" and "offset" of `Linear` dynamics.
    Evaluating it sets the model. Factors have no logarithm on their diagonal, since many maxima have a zero there.
    """

    def __init__(self, filter: Filter, rows: Rows, floors: dict[str, Tensor], learned: tuple[str, ...] = ()) -> None:
        self.filter, self.rows, self.floors, self.model = filter, rows, floors, filter.model
        self.covariances: dict[str, Covariance] = {name: getattr(self.model, name) for name in floors}
        self.factors = {name: _Factor(covariance) for name, covariance in self.covariances.items()}
        # Runs are separate problems only if they share nothing that is estimated.
        shapes = {covariance.batch_shape for covariance in self.covariances.values()}
        shapes |= {self.model.bias.shape[:-1]} if self.model.bias is not None else set()
        shapes |= {torch.Size()} if learned else set()
        if len(shapes) > 1:
            raise ValueError("refinement needs Q and R to have one batch_shape; use method='batch' or 'online'")
        self.batch_shape = shapes.pop()
        self.coefficients = Coefficients(self.model, learned) if learned else None
        self.evaluations = 0

    def position(self) -> Tensor:
        """Return the model's present x."""
        parts = [self.factors[name].entries(covariance) for name, covariance in self.covariances.items()]
        parts += [self.coefficients.entries()] if self.coefficients else []
        return torch.cat(parts + ([] if self.model.bias is None else [self.model.bias]), -1)

    def place(self, x: Tensor) -> dict[str, Tensor]:
        """Set the model to x, with the floors added, and return each covariance's part of x."""
        counts = [len(factor.free) for factor in self.factors.values()]
        *parts, rest = x.split([*counts, x.shape[-1] - sum(counts)], -1)
        for (name, covariance), part in zip(self.covariances.items(), parts, strict=True):
            covariance.raw.copy_(self.factors[name].raw(part))
            if covariance.pattern() is not None:
                covariance.fit(covariance.matrix + self.floors[name].diag_embed())
        if self.model.bias is not None:
            self.model.bias.copy_(rest)
        if self.coefficients:
            self.coefficients.place(rest)
        return dict(zip(self.covariances, parts, strict=True))

    def __call__(self, x: Tensor) -> Point:
        parts = self.place(x)
        self.evaluations += 1
        try:
            expected = self.expected = expectation(self.filter, self.rows, regress=bool(self.coefficients))
        except FilterError:
            if self.evaluations == 1:
                raise
            return Point(x, x[..., 0] * torch.nan, x, x.diag_embed())  # a step too far, which the search shortens
        value = self._total(expected.log_likelihood, 0)
        gradient, curvature, start = torch.empty_like(x), x.new_zeros(*x.shape, x.shape[-1]), 0
        for name, covariance in self.covariances.items():
            block = slice(start, start := start + parts[name].shape[-1])
            gradient[..., block], curvature[..., block, block] = self._derivatives(expected, name, parts[name])
            value = value + covariance.log_prior()
        if self.model.bias is not None:
            gradient[..., start:] = self._total(expected.r, 1)
            curvature[..., start:, start:] = self._total(expected.Q.N, 2) * expected.cycles
        if self.coefficients and expected.regression:
            N = pool(expected.Q.N, self.batch_shape)
            gradient[start:], curvature[start:, start:] = self.coefficients.derivatives(expected.regression, N)
        # The ridge covers entries that are redundant, or of which the data say nothing.
        ridge = torch.where(diagonal(curvature) > 0, 1e-9 * diagonal(curvature), 1)
        return Point(x, value, gradient, curvature + ridge.diag_embed())

    def _total(self, tensor: Tensor, event_dims: int) -> Tensor:
        mean = pool(tensor, self.batch_shape, event_dims)
        return mean * (tensor.numel() // mean.numel())

    def _derivatives(self, expected: Expectation, name: str, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient, and as curvature the information that the cycles would hold if they were independent."""
        covariance = self.covariances[name]
        by_matrix, N = expected.gradient(name, covariance), expected.pooled(name, covariance).N
        slopes, bends = self.factors[name].derivatives(x)
        weighted = slopes @ N.unsqueeze(-3)
        information = weighted.flatten(-2) @ weighted.mT.flatten(-2).mT * expected.count(covariance) / 2
        gradient, bend = ((part * by_matrix.unsqueeze(-3)).sum((-2, -1)) for part in (slopes, bends))
        # At a zero pivot the matrix has no slope, and its own bend is all the curvature that there is.
        return gradient, information + bend.abs().diag_embed()


class _Factor:
    """The entries of a covariance's `raw` that matter, as one vector."""

    def __init__(self, covariance: Covariance) -> None:
        self.template, self.shape = copy.deepcopy(covariance), covariance.raw.shape[len(covariance.batch_shape) :]
        self.batch_dims = len(covariance.batch_shape)
        self.free = covariance._free_entries().flatten().nonzero()[:, 0]

    def entries(self, covariance: Covariance) -> Tensor:
        return covariance.raw.detach().flatten(self.batch_dims)[..., self.free]

    def raw(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.shape.numel()).index_copy(-1, self.free, x).unflatten(-1, self.shape)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the matrix's first and second derivative by each entry. Differences are exact for a factor."""
        steps = 1e-4 * x.abs().amax(-1, keepdim=True).clamp(min=1e-100).unsqueeze(-1)
        shifts = steps * identity(x.shape[-1], x)
        ahead, behind, here = (self._matrix(x.unsqueeze(-2) + shift) for shift in (shifts, -shifts, 0 * steps))
        return (ahead - behind) / (2 * steps[..., None]), (ahead + behind - 2 * here) / steps[..., None] ** 2

    def _matrix(self, x: Tensor) -> Tensor:
        self.template.raw.data = self.raw(x)
        return self.template.matrix
