"""A neural network as a map between states."""

import math
from collections.abc import Sequence
from numbers import Integral

from torch import Tensor, nn

from torch_oem._user_code import Caller


class Network(nn.Module):
    """Apply a module that maps (batch, *shape) to the same shape, to states of shape (..., n).

    Its output is the next state. Inside `Hybrid` it is a residual, and inside `RK4` a tendency.

    Args:
        module: it is left as it is, and runs in its own dtype. It sees all members of all trajectories as one batch.
        shape: (channels, *grid) for a convolution, or (n,). The state is this array, flattened. The grid is taken to
            be periodic by the local filter, unless that is given a `Taper` of its own.
    """

    _takes_any_dtype = True

    def __init__(self, module: nn.Module, shape: Sequence[int]) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"Network takes an nn.Module, not a {type(module).__name__}")
        if not isinstance(shape, Sequence) or not shape or not all(isinstance(n, Integral) and n > 0 for n in shape):
            raise ValueError(f"shape is a tuple such as (1, 40), of the channels and then the grid, not {shape!r}")
        self.module, self.shape = module, tuple(map(int, shape))
        self.size, self._last_caller = math.prod(self.shape), Caller(module)
        if len(self.shape) > 1:
            self.grid = self.shape[1:]

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] != self.size:
            raise ValueError(f"the shape {self.shape} holds {self.size} variables, but the state has {x.shape[-1]}")
        fields = x.reshape(-1, *self.shape)
        output = self._last_caller.of(self.module)(fields, {})
        if not isinstance(output, Tensor) or output.shape != fields.shape:
            found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise ValueError(
                f"the network turned a batch of shape {tuple(fields.shape)} into {found}, but must keep its shape. "
                "A convolution needs padding, such as padding='same' with padding_mode='circular'"
            )
        return output.reshape(x.shape)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
