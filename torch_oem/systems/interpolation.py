"""The observation operator of scattered reports."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

PLACES = "report_variables", "report_weights"  # the inputs


class Interpolation(nn.Module):
    """Each value is a weighted sum of the variables around its place. Those come with each row, as inputs.

    A row has room for as many reports of each kind as any time has, and holds NaN where there are fewer.

    Args:
        kinds: the name of each kind of report: one field, seen by one instrument.
        fields: the number of each kind's field.
        counts: each kind's room in a row.
    """

    linear = True

    def __init__(self, kinds: Sequence[str], fields: Sequence[int], counts: Sequence[int]) -> None:
        super().__init__()
        self.kinds, self.fields, self.counts = list(kinds), list(fields), list(counts)

    def forward(self, x: Tensor, report_variables: Tensor, report_weights: Tensor) -> Tensor:
        """Return (..., p) values of states (..., n), given the variables and weights of shape (p, corners)."""
        if x.ndim == 1:
            return (x[report_variables] * report_weights).sum(-1)
        # The local filter keeps a variable's members side by side in memory.
        corners = x.mT.index_select(-2, report_variables.flatten()).unflatten(-2, report_weights.shape)
        return (report_weights.unsqueeze(-2) @ corners).squeeze(-2).mT

    def adjoint(self, u: Tensor, size: int, report_variables: Tensor, report_weights: Tensor) -> Tensor:
        """Return the transposed operator times each row of u (..., rows, p), as states of this size."""
        terms = (u.mT.unsqueeze(-2) * report_weights.unsqueeze(-1)).flatten(-3, -2)
        return u.new_zeros(*u.shape[:-2], size, u.shape[-2]).index_add_(-2, report_variables.flatten(), terms).mT

    def values_by_field(self, y: Tensor, count: int) -> list[Tensor]:
        """Return the values among y (..., p) of each of so many fields."""
        fields = torch.tensor(self.fields).repeat_interleave(torch.tensor(self.counts)).to(y.device)
        return [y[y.isfinite() & (fields == field)] for field in range(count)]

    @property
    def first_columns(self) -> list[int]:
        """The first of each kind's columns, which stands for them all in a result."""
        return [sum(self.counts[:k]) for k in range(len(self.counts))]
