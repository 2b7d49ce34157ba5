"""Linear maps, as dynamics or as observation operators."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_oem import kernels
from torch_oem._checks import as_finite, as_vector

if TYPE_CHECKING:
    from torch_oem.kernels.forecast import Forecaster


class Linear(nn.Module):
    """x ↦ matrix x + offset. Both are parameters that stay fixed until `requires_grad_()`."""

    linear = True

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        super().__init__()
        matrix = as_finite(matrix, "the matrix")
        if matrix.ndim != 2:
            raise ValueError(f"a linear map needs a matrix of two dimensions, not shape {tuple(matrix.shape)}")
        self.outputs, self.size = matrix.shape
        self.matrix = nn.Parameter(matrix, requires_grad=False)
        self.offset = nn.Parameter(as_vector(offset, len(matrix), "the offset"), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix.mT + self.offset

    def forecaster(self, size: int) -> "Forecaster | None":
        from torch_oem.kernels.forecast import Forecaster, affine, compiled

        coefficients = torch.column_stack([self.matrix, self.offset]).double()
        return Forecaster(compiled(affine), kernels.array(coefficients, -1)) if kernels.usable(coefficients) else None


class Select(nn.Module):
    """Observe the variables at the given indices, without a matrix."""

    linear = True
    indices: Tensor

    def __init__(self, indices: Any) -> None:
        super().__init__()
        chosen = np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices)
        if chosen.ndim != 1 or chosen.dtype.kind not in "iu":
            raise ValueError(f"Select takes a flat list of whole numbers, not {indices!r:.60}")
        self.register_buffer("indices", torch.tensor(chosen, dtype=torch.long))
        self.outputs, self.span = len(chosen), int(max(chosen.max() + 1, -int(chosen.min())))

    def forward(self, x: Tensor) -> Tensor:
        return x[..., self.indices]
