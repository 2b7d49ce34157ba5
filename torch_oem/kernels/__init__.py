"""Compiled CPU twins of a few hot loops. The torch code is the definition; `TORCH_OEM_KERNELS=0` runs it alone.

Numba is imported only with the submodules, on first use.
"""

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_oem._linalg import on_host

LANES = 8  # the doubles that a kernel takes at once
# Above this many variables, torch's own matrix products are the faster ones.
LARGEST_DENSE = 160
# Starting a thread costs about as much as this many floating-point operations.
THREAD_COST = 5e6
HUGE_PAGE = 2**18  # doubles


def usable(*tensors: Tensor) -> bool:
    """Tell whether a kernel may stand in for torch: the tensors are on the CPU and need no derivative."""
    return (
        all(on_host(tensor) and not (tensor.requires_grad and torch.is_grad_enabled()) for tensor in tensors)
        and os.environ.get("TORCH_OEM_KERNELS") != "0"
        and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("0", "")
        and all(forward_ad.unpack_dual(tensor).tangent is None for tensor in tensors)
    )


def array(tensor: Tensor, *shape: int) -> np.ndarray:
    """Return a contiguous copy that a kernel may overwrite."""
    return np.array(tensor.detach().numpy(), order="C").reshape(shape or tensor.shape)


def aligned(*shape: int) -> np.ndarray:
    """Return an empty array that starts on a cache line, or if it is large lies wholly on huge pages."""
    size = math.prod(shape)
    boundary = 8 if size < HUGE_PAGE // 2 else HUGE_PAGE
    buffer = np.empty(size + 2 * boundary)
    start = -(ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) // 8) % boundary
    return buffer[start : start + size].reshape(shape)


class Layout(NamedTuple):
    """Between tensors (cycles, *runs, ...) and the kernels' series, of shape (cycles, runs, rows, columns).

    If the runs are `alike`, a series has one: it holds their common matrix once, or their vectors as its rows.
    """

    runs: torch.Size
    alike: bool = False

    @property
    def units(self) -> int:
        return 1 if self.alike else self.runs.numel()

    @property
    def rows(self) -> int:
        return self.runs.numel() // self.units

    def series(self, tensor: Tensor, rows: int, columns: int) -> np.ndarray:
        """Return the series in double precision, without a copy if possible."""
        size = math.prod(tensor.shape[1 + len(self.runs) :])
        flat = tensor.numpy(force=True).reshape(tensor.shape[0], self.runs.numel(), size)
        needed = np.ascontiguousarray(flat[:, : self.units * rows * columns // size], np.float64)
        needed = needed if needed.flags.writeable else needed.copy()
        return needed.reshape(len(flat), self.units, rows, columns)

    def tensor(self, series: np.ndarray, *shape: int) -> Tensor:
        """View a series with each run's entry in this shape."""
        held = torch.from_numpy(series)
        if series.size == len(series) * self.runs.numel() * math.prod(shape):
            return held.view(len(series), *self.runs, *shape)
        return held.view(len(series), *[1] * len(self.runs), *shape).expand(-1, *self.runs, *shape)


def threads(most: float, operations: float) -> int:
    """Return as many of torch's threads as the operations repay."""
    return max(1, int(min(torch.get_num_threads(), most, operations / THREAD_COST)))


def share(work: Callable[[int, int], object], count: int, operations: float) -> None:
    """Call `work(start, stop)` on parts of `range(count)`, each in a thread."""
    parts = threads(count, operations)
    (start, stop), *others = pairwise(count * part // parts for part in range(parts + 1))
    if not others:
        work(start, stop)
        return
    with ThreadPoolExecutor(len(others)) as pool:
        futures = [pool.submit(work, *part) for part in others]
        work(start, stop)
        for future in futures:
            future.result()
