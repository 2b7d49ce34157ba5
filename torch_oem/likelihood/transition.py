"""A linear model's matrix and offset, W = [A | c], as parameters to be learned."""

import torch
from torch import Tensor

from torch_oem._linalg import inverse
from torch_oem.model import StateSpaceModel
from torch_oem.passes.regression import Regression, linear_parameters


class Coefficients:
    """The columns of W that are learned, as one vector. `learned` holds "matrix", "offset", both or neither."""

    def __init__(self, model: StateSpaceModel, learned: tuple[str, ...]) -> None:
        self.model, self.learned = model, learned
        self.columns = slice(0 if "matrix" in learned else -1, None if "offset" in learned else -1)

    def entries(self) -> Tensor:
        return torch.column_stack(linear_parameters(self.model)).detach()[:, self.columns].flatten()

    @torch.no_grad()
    def place(self, entries: Tensor) -> None:
        matrix, offset = linear_parameters(self.model)
        W = torch.column_stack([matrix, offset])
        W[:, self.columns] = entries.view(len(W), -1)
        matrix.copy_(W[:, :-1])
        offset.copy_(W[:, -1])

    def derivatives(self, sums: Regression, N: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient, and as curvature the information that the cycles would hold if they were independent."""
        moment = sums.moment[self.columns, self.columns]
        return sums.gradient[:, self.columns].flatten(), torch.kron(N.contiguous(), moment.contiguous())

    def maximise(self, sums: Regression) -> Tensor:
        """Take EM's step, and return what it explains of the summed second moment of the model noise."""
        moment = sums.moment[self.columns, self.columns]
        step = self.model.Q.matrix @ sums.gradient[:, self.columns] @ inverse(moment)
        self.place(self.entries() + step.flatten())
        return step @ moment @ step.mT
