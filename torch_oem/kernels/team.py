"""One ensemble's forecast on several cores, from inside the cycle's kernel.

A forecast is over before a sleeping thread would wake, so the assistants spin for the length of a chunk. Whoever is
free takes the next members, and so nobody waits for an assistant that has no core.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from numba import types
from numpy import ndarray

from torch_oem.kernels import LANES
from torch_oem.kernels.compiling import entry, inner
from torch_oem.kernels.lanes import intrinsic

# The counters on a board: members that nobody has taken, members that are not done, and the threads that assist.
UNTAKEN, UNDONE, ASSISTANTS = range(3)


@intrinsic(prefer_literal=True)
def _atomic(_: Any, operation: Any, board: Any, counter: Any, value: Any) -> Any:
    """Change a counter, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.gep(context.make_array(board)(context, builder, values[1]).data, [values[2]])
        return builder.atomic_rmw(operation.literal_value, address, values[3], "seq_cst")

    return types.int64(operation, board, types.intp, types.int64), emit


@inner
def _take(f: Any, members: ndarray, board: ndarray, count: int) -> None:
    while True:
        end = _atomic("sub", board, UNTAKEN, count)
        if end <= 0:
            return
        part = members[max(0, end - count) : end]
        f.function(part.ctypes.data, len(part), part.shape[1], f.constants.ctypes.data, f.steps, f.step)
        _atomic("sub", board, UNDONE, len(part))


@inner
def move(forecaster: Any, members: ndarray, board: ndarray) -> None:
    """Forecast the members in place."""
    board[UNDONE] = len(members)
    _atomic("xchg", board, UNTAKEN, len(members))
    _take(forecaster, members, board, LANES if board[ASSISTANTS] else len(members))
    while _atomic("add", board, UNDONE, 0):
        pass


@entry
def _assist(forecaster: Any, members: ndarray, board: ndarray) -> None:
    while _atomic("add", board, ASSISTANTS, 0):
        _take(forecaster, members, board, LANES)


@contextlib.contextmanager
def assisted(count: int, forecaster: Any, members: ndarray, board: ndarray) -> Iterator[None]:
    """Let so many threads take part in every `move` of these members."""
    with ThreadPoolExecutor(max(1, count)) as pool:
        try:
            board[ASSISTANTS] = count
            assistants = [pool.submit(_assist, forecaster, members, board) for _ in range(count)]
            yield
        finally:
            board[ASSISTANTS] = 0
    for assistant in assistants:
        assistant.result()
