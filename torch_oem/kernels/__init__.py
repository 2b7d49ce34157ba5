"""Compiled CPU versions of a few hot loops. The torch code is the definition; `TORCH_OEM_KERNELS=0` runs it alone.

Numba is imported only with the submodules, on first use.
"""

import contextlib
import ctypes
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from itertools import pairwise
from pathlib import Path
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
PAGE, HUGE_PAGE = 2**9, 2**18  # doubles
# Kernels that are not in the cache are interpreted for at most this long in all, a part of what compiling them takes.
INTERPRETED_SECONDS = 15.0
LARGEST_INTERPRETED = 7  # variables or columns
# A fit repeats a kernel's call about this often, as the passes of a search or as the chunks of a long record.
USUAL_REPEATS = 15


class Budget:
    """The time for which kernels may still be interpreted, before it is better to compile them."""

    def __init__(self) -> None:
        self.seconds, self.spent = INTERPRETED_SECONDS, 0.0
        self._spent_earlier: int | None = None

    def spend(self, seconds: float, tally: Path | None) -> bool:
        """Charge a call to the budget. If a fit of such calls would exceed it, close it and return False.

        Args:
            seconds: the call's estimated time in the interpreter.
            tally: a file that gets a byte for each whole second, so that later processes go on with the same budget.
        """
        if self._spent_earlier is None:
            self._spent_earlier = tally.stat().st_size if tally and tally.exists() else 0
        if self._spent_earlier + self.spent + USUAL_REPEATS * seconds >= self.seconds:
            self.close()
            return False
        whole_seconds = int(self.spent + seconds) - int(self.spent)
        self.spent += seconds
        if tally and whole_seconds:
            with contextlib.suppress(OSError), tally.open("ab") as file:
                file.write(b"." * whole_seconds)
        return True

    def close(self) -> None:
        """Have every kernel compiled from now on."""
        self.seconds = 0.0


class Clock:
    """Like `time.perf_counter`, but it stands still while the filter is being compiled."""

    def __init__(self) -> None:
        self._lost = 0.0

    def __call__(self) -> float:
        return time.perf_counter() - self._lost

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Leave a block's time out. Such blocks may be nested."""
        before = self()
        try:
            yield
        finally:
            self._lost = time.perf_counter() - before


budget, clock = Budget(), Clock()


def usable(*tensors: Tensor) -> bool:
    """Return whether a kernel may stand in for torch: the tensors are on the CPU and need no derivative."""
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
    return mapped(np.ndarray(shape, float, buffer, 8 * start))


def mapped(empty: np.ndarray) -> np.ndarray:
    """Have threads each touch a part of a large new array. In a kernel they would all wait for the same fresh page."""
    if empty.size > 4 * HUGE_PAGE:
        firsts = empty.reshape(-1)[::PAGE]
        share(lambda start, stop: firsts[start:stop].fill(0), len(firsts), 10 * empty.size)
    return empty


class Layout(NamedTuple):
    """Converts between tensors (cycles, *runs, ...) and the kernels' series, of shape (cycles, units, rows, columns).

    Each run is a unit, unless the runs are `alike`, which means that they have the same covariances. Then they are
    one unit, and a series holds their common matrix once, or their vectors as its rows.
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
        """Return a tensor as a series of doubles, without a copy if possible."""
        values, units = tensor.numpy(force=True), self.units
        if self.alike:
            size = math.prod(values.shape[1 + len(self.runs) :])
            values = values.reshape(len(values), self.runs.numel(), size)[:, : rows * columns // size]
        values = np.ascontiguousarray(values, np.float64)
        return (values if values.flags.writeable else values.copy()).reshape(len(values), units, rows, columns)

    def tensor(self, series: np.ndarray, *shape: int) -> Tensor:
        """View a series as a tensor of shape (cycles, *runs, *shape)."""
        if series.size == len(series) * self.runs.numel() * math.prod(shape):
            return torch.from_numpy(series.reshape(len(series), *self.runs, *shape))
        held = torch.from_numpy(series.reshape(len(series), *[1] * len(self.runs), *shape))
        return held.expand(-1, *self.runs, *shape)


_spared_threads: ContextVar[int] = ContextVar("spared_threads", default=0)


@contextlib.contextmanager
def with_torchs_threads() -> Iterator[None]:
    """Run torch on one thread, and leave its others to the kernels.

    Torch wakes them even to factor a tiny matrix. They then spin for milliseconds, on the cores that a kernel needs.
    """
    count = torch.get_num_threads()
    if count == 1 or not torch.backends.openmp.is_available():  # no other pool can change its size
        yield
        return
    token = _spared_threads.set(count)
    try:
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(count)
        _spared_threads.reset(token)


def threads(most: float, operations: float) -> int:
    """Return how many of torch's threads, up to `most`, are worth starting for so many floating-point operations."""
    return max(1, int(min(_spared_threads.get() or torch.get_num_threads(), most, operations / THREAD_COST)))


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
