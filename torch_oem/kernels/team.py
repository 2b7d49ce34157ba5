"""Threads that share the work of each cycle from inside a kernel: an ensemble's forecast, or runs that have one Q.

A cycle is over before a sleeping thread would wake, so the assistants spin for the length of a chunk. The leading
thread offers tasks on a board of counters, and whoever is free takes the next. So nobody waits for an assistant that
has no core.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import types
from numpy import ndarray

from torch_oem.kernels import LANES
from torch_oem.kernels.compiling import entry, inner
from torch_oem.kernels.lanes import intrinsic

# The board counts the tasks that nobody has taken, those that are not done, and the assistants. `LAST` is where the
# tasks begin that assistants have taken from the end. The other entries describe the tasks.
UNTAKEN, UNDONE, ASSISTANTS, LAST, DESCRIPTION = range(5)
FEWEST_VECTORS = 32  # in a task of a forecast. With fewer, each stage would wait for the one before


def new_board() -> ndarray:
    return np.zeros(DESCRIPTION + 5, np.int64)


@intrinsic(prefer_literal=True)
def _atomic(_: Any, operation: Any, board: Any, counter: Any, value: Any) -> Any:
    """Change a counter, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(context.make_array(board)(context, builder, values[1]).data, [values[2]])
        return builder.atomic_rmw(operation.literal_value, address, values[3], "seq_cst")

    return types.int64(operation, board, types.intp, types.int64), emit


@inner
def offer(board: ndarray, tasks: int) -> None:
    if board[ASSISTANTS]:
        board[UNDONE] = board[LAST] = tasks
        _atomic("xchg", board, UNTAKEN, tasks)


@inner
def take(board: ndarray, most: int) -> tuple[int, int]:
    """Take up to so many tasks, and return the start and the stop of their range. None is left if stop < 1."""
    stop = _atomic("sub", board, UNTAKEN, most)
    return max(0, stop - most), stop


@inner
def take_one(board: ndarray, is_leader: bool, taken: int) -> int:
    """Return the number of a task for this thread, or -1 if none is left. The leader says how many it has `taken`.

    The leader starts from the first and the others from the last, so that a task's data tend to stay in one cache.
    """
    if take(board, 1)[1] < 1:
        return -1
    return taken if is_leader else _atomic("sub", board, LAST, 1) - 1


@inner
def finish(board: ndarray, tasks: int) -> None:
    _atomic("sub", board, UNDONE, tasks)


@inner
def wait(board: ndarray) -> None:
    """Return once every task is done."""
    while _atomic("add", board, UNDONE, 0):
        pass


@inner
def is_assisted(board: ndarray) -> bool:
    return _atomic("add", board, ASSISTANTS, 0) > 0


@contextlib.contextmanager
def assisted(count: int, board: ndarray, assist: Callable[[], None]) -> Iterator[None]:
    """Call `assist` in so many threads. It must take tasks for as long as `is_assisted`."""
    with ThreadPoolExecutor(max(1, count)) as pool:
        try:
            board[ASSISTANTS] = count
            assistants = [pool.submit(assist) for _ in range(count)]
            yield
        finally:
            board[ASSISTANTS] = 0
    for assistant in assistants:
        assistant.result()


@inner
def _forecast(f: Any, members: ndarray) -> None:
    f.function(members.ctypes.data, len(members), members.shape[1], f.constants.ctypes.data, f.steps, f.step)


@inner
def _forecast_untaken(forecaster: Any, members: ndarray, board: ndarray) -> None:
    at_once = LANES * max(1, FEWEST_VECTORS // members.shape[1])
    start, stop = take(board, at_once)
    while stop > 0:
        _forecast(forecaster, members[start:stop])
        finish(board, stop - start)
        start, stop = take(board, at_once)


@inner
def finish_forecast(forecaster: Any, members: ndarray, board: ndarray) -> None:
    """Return once the members, which have been offered as tasks, have all moved one cycle on."""
    if board[ASSISTANTS]:
        _forecast_untaken(forecaster, members, board)
        wait(board)
    else:
        _forecast(forecaster, members)


@entry
def assist_forecasts(forecaster: Any, members: ndarray, board: ndarray) -> None:
    while is_assisted(board):
        _forecast_untaken(forecaster, members, board)
