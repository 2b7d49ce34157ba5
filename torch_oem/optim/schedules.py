"""Step sizes."""

from typing import Any

import torch
from torch import Tensor

from torch_oem._checks import as_finite, joint_batch
from torch_oem._tuning import DECAY, OFFSET, step_size
from torch_oem.optim.online_em import OnlineEM


class PowerDecay(torch.optim.lr_scheduler.LRScheduler):
    """Set γ = (k + offset) ** -exponent at the k-th cycle, whatever `lr` was.

    The offset keeps one cycle from replacing the first guess. A tensor of exponents gives each run its own.
    Build the schedule before loading an optimizer's state, since building it sets γ.
    """

    def __init__(self, optimizer: OnlineEM, exponent: Any = DECAY, offset: float = OFFSET) -> None:
        exponents = as_finite(exponent, "exponent")
        if not (((exponents > 0) & (exponents <= 1)).all() and offset >= 0):
            raise ValueError(f"exponent must lie in (0, 1] and offset must not be negative, not {exponent}, {offset}")
        self.exponent, self.offset = float(exponents.max()), float(offset)
        for covariance in optimizer.covariances if exponents.ndim else ():
            if joint_batch(exponent=exponents.shape, covariance=covariance.batch_shape) != covariance.batch_shape:
                raise ValueError(f"{tuple(exponents.shape)} exponents need a covariance with that batch_shape")
            optimizer.state[covariance.raw]["power"] = (exponents / self.exponent).to(covariance.raw)
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        return [step_size(self.last_epoch + 1, self.exponent, self.offset)] * len(self.optimizer.param_groups)
