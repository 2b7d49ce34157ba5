"""Let Ctrl-C and SIGTERM stop a run only where a checkpoint can be written."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any, Self


class Interrupts:
    """Within `held`, a signal waits for `check`. A second one does not wait.

    Args:
        saves: whether there is a checkpoint to write.
        is_stream: whether Ctrl-C ends the rows, which are then worth a short wait since they cannot be read again.
    """

    def __init__(self, saves: bool, is_stream: bool) -> None:
        ends_rows = is_stream and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        numbers = [signal.SIGINT, signal.SIGTERM] if saves else [signal.SIGINT] * ends_rows
        self._numbers = numbers if threading.current_thread() is threading.main_thread() else []
        self._patience = 3.0 * is_stream
        self._holding = False
        self._caught: int | None = None
        self._deadline: float | None = None

    def __enter__(self) -> Self:
        self._before = {number: signal.signal(number, self._catch) for number in self._numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        self._raise()

    def check(self) -> None:
        if self._caught == signal.SIGINT:
            self._deadline = self._deadline or time.monotonic() + self._patience
            if time.monotonic() < self._deadline:
                return
        self._raise()

    def _raise(self) -> None:
        if self._caught is not None:
            number, self._caught = self._caught, None
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def _catch(self, number: int, _: Any) -> None:
        waits = self._holding and self._caught is None
        self._caught = number
        if not waits:
            self._raise()
