"""A preconditioner for the local filter's solves, where smooth model noise is observed densely and precisely.

Given its nearest predecessors in a random order, a value is nearly independent of the other predecessors (Vecchia,
1988; Guinness, 2018). So the standardised residuals of those small regressions are nearly white, whatever the gaps.
"""

import torch
from torch import Tensor, nn

from torch_oem._linalg import identity
from torch_oem._points import Points
from torch_oem._sparse import Operator, Sparse
from torch_oem.covariances import FieldCovariance
from torch_oem.filters.taper import gaspari_cohn

PREDECESSORS = 12


class Conditioning(nn.Module):
    """For each cell of a grid, the few others on which it is regressed."""

    groups: Tensor  # (cells, k): the predecessors, and last the cell itself
    is_real: Tensor  # false for the fillers of the first cells, which have too few predecessors
    distances: Tensor  # (cells, k, k), within each group

    def __init__(self, Q: FieldCovariance) -> None:
        super().__init__()
        grid, (places, period) = Q.grid, Q.grid._places()
        groups = Points(places[: grid.cells], period).predecessors(PREDECESSORS)
        groups = torch.cat([groups, torch.arange(grid.cells)[:, None]], -1)
        self.register_buffer("is_real", groups >= 0, persistent=False)
        self.register_buffer("groups", groups.clamp(min=0), persistent=False)
        squared, _ = grid._separation(*self._pairs(Q.indices.cpu()), torch.ones(1, dtype=torch.float64))
        self.register_buffer("distances", squared.sqrt(), persistent=False)
        columns = (self.groups + grid.cells * torch.arange(len(grid.fields))[:, None, None]).flatten()
        self.pattern = Sparse(torch.arange(grid.size).repeat_interleave(groups.shape[-1]), columns, (grid.size,) * 2)
        self.transposed = self.pattern.transposed()

    def whitener(
        self, Q: FieldCovariance, scale: Tensor, anomalies: Tensor, half_width: Tensor, R: Tensor, observed: Tensor
    ) -> tuple[Operator, Operator]:
        """Return the products with U and Uᵀ, where Uᵀ U is near S⁻¹. U is zero where nothing was observed.

        Args:
            scale, R, observed: (..., n). The first takes Q's noise to this cycle's, and the second holds variances.
            anomalies: the members', after a row of zeros.
        """

        def grouped(values: Tensor) -> Tensor:
            return values.unflatten(-1, (-1, len(self.groups)))[..., self.groups]

        variances, lengths = Q._decoded(Q.raw)
        noise = Q._latest("groups", lengths, lambda own: Q._correlations(*self._pairs(Q.indices), own))
        members, scale = grouped(anomalies).movedim(-4, -1), grouped(scale)
        taper = gaspari_cohn(self.distances / half_width[..., None, None, None]) / (anomalies.shape[-2] - 2)
        S = (members @ members.mT).mul_(taper)
        S += noise * (variances[..., None, None] * scale).unsqueeze(-1) * scale.unsqueeze(-2)
        # Any U gives the right solution, so it may as well be that of a matrix which is safely positive definite.
        S.diagonal(0, -2, -1).mul_(1 + 100 * torch.finfo(S.dtype).eps).add_(grouped(R))
        counts, unit = grouped(observed) & self.is_real, identity(S.shape[-1], S)
        factor = torch.linalg.cholesky_ex(torch.where(counts.unsqueeze(-1) & counts.unsqueeze(-2), S, unit)).L
        rows = torch.linalg.solve_triangular(factor, unit[-1:], upper=False, left=False).squeeze(-2)
        values = (rows * counts[..., -1:]).nan_to_num(0, 0, 0).flatten(-3)
        return self.pattern.times(values), self.transposed.times(values)

    def _pairs(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return indices[:, self.groups, None], indices[:, self.groups[:, None]]
