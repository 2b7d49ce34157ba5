"""Let Ctrl-C and SIGTERM stop a run only where a checkpoint can be written."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self


class Interrupts:
    """Within `held`, a signal waits for `check`. A second one does not wait."""

    def __init__(self, active: bool) -> None:
        self._active = active and threading.current_thread() is threading.main_thread()
        self._holding = False
        self._caught: int | None = None

    def __enter__(self) -> Self:
        numbers = (signal.SIGINT, signal.SIGTERM) if self._active else ()
        self._before = {number: signal.signal(number, self._catch) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler or signal.SIG_DFL)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        self.check()

    def check(self) -> None:
        if self._caught is not None:
            number, self._caught = self._caught, None
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def _catch(self, number: int, _: Any) -> None:
        waits = self._holding and self._caught is None
        self._caught = number
        if not waits:
            self.check()
