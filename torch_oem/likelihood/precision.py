"""Double precision for a model whose parameters are learned in place."""

import contextlib
from collections.abc import Iterator
from itertools import chain

from torch import Tensor

from torch_oem.data.series import Rows
from torch_oem.data.tree import cast
from torch_oem.model import StateSpaceModel
from torch_oem.passes.slopes import Parts


@contextlib.contextmanager
def like_rows(model: StateSpaceModel, rows: Rows, learned: list[Tensor]) -> Iterator[None]:
    """For a while, give the model the dtype and device of the rows, and let the learned tensors need gradients.

    A copy would not do, since a user's function may reach its parameters by any route.
    """
    ours = {id(item) for part in (model.Q, model.R, model.prior_cov) for item in (*part.parameters(), *part.buffers())}
    ours |= {id(model.prior_mean), id(model.bias)}
    tensors = {id(item): item for item in chain(model.parameters(), model.buffers(), learned)}.values()
    before = [(item, item.data, item.requires_grad) for item in tensors]
    try:
        for item, data, _ in before:
            item.data = cast(data, rows.y.device, rows.y.dtype)
        try:
            Parts.maps_of(model, rows[:1])
        except RuntimeError:  # the user's code insists on its own dtype
            for item, data, _ in before:
                item.data = item.data if id(item) in ours else data
        for item in learned:
            item.requires_grad_()
        yield
    finally:
        for item, data, needs_gradient in before:
            item.data = data if item.data_ptr() == data.data_ptr() else data.copy_(item.data)
            item.requires_grad_(needs_gradient)
