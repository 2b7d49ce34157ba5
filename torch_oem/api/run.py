"""One call of `fit`: blocks of rows go into the estimation, and its events go to the files and the caller."""

import contextlib
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torch_oem._status import FilterError, FilterWarning
from torch_oem.api.interrupts import Interrupts
from torch_oem.api.result import States
from torch_oem.data.series import Rows
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation
from torch_oem.inputs import Block
from torch_oem.labels import Labels
from torch_oem.storage import identity

if TYPE_CHECKING:
    from torch_oem.api.folder import Folder


@dataclass
class Position:
    """How far the source has been taken."""

    clock: dict[str, Any] | None = None  # the reader's, at the end of the last whole block
    time: float | None = None  # of the last cycle
    rows: int = 0
    warnings: list[str] = field(default_factory=list)


class Run:
    """Drives an estimation. With a folder `out`, it also keeps the files and the checkpoint."""

    def __init__(
        self,
        estimation: Estimation,
        description: dict[str, Any],
        out: Path | None,
        listeners: list[Callable[[Event], None]],
        keeps_states: bool,
    ) -> None:
        self.estimation, self.description, self.out = estimation, description, out
        self.listeners, self.keeps_states = listeners, keeps_states
        self.labels, self.position, self.seconds = Labels.of(estimation.original), Position(), 0.0
        self.states: list[States] = []
        self.folder: Folder | None = None
        self._resumes = False
        self._saved: dict[str, Any] | None = None
        self._interrupts = Interrupts(active=out is not None)
        self._is_sound = False  # whether the estimation, the position and the files agree

    def resume(self, saved: dict[str, Any] | None) -> None:
        """Go on from a checkpoint. Without one, the folder is still this run's own."""
        self._resumes, self._saved = True, saved
        if saved is None:
            return
        identity.require_same(saved["description"], self.description)
        self.description = saved["description"]
        self.labels, self.position = Labels(**saved["labels"]), Position(**saved["position"])
        self.estimation.load_state_dict(saved["estimation"])
        self.estimation.start_up_seconds = 0.0
        identity.require_same(self.description, self._behaviour())
        if self.keeps_states and (summary := self.estimation.online.summary):
            self.states = [States.of(summary.last_rows, summary.last_trace)]

    @contextlib.contextmanager
    def through(self, blocks: Iterable[Block]) -> Iterator[None]:
        """Estimate from the blocks, and keep the folder open for the result."""
        try:
            with self._interrupts:
                self._online(blocks)
            self._follow(self.estimation.finish())
            self.seconds -= self.estimation.start_up_seconds
            yield
        finally:
            if self.folder:
                self.folder.close(*sys.exc_info())

    def _online(self, blocks: Iterable[Block]) -> None:
        try:
            for rows, block in self._new_rows(blocks):
                with self._interrupts.held():
                    self.position.warnings = list(dict.fromkeys([*self.position.warnings, *block.warnings]))
                    if len(rows):
                        self._follow(self.estimation.take(rows), block.clock, self.estimation.cycles + len(rows))
            with self._interrupts.held():
                self._follow(self.estimation.close_opening())
                self._open_folder()
        finally:
            if self._is_sound:
                with self._interrupts.held():
                    self._save()

    def _new_rows(self, blocks: Iterable[Block]) -> Iterator[tuple[Rows, Block]]:
        """Leave out what the checkpoint holds: by time where rows have one, and otherwise by count."""
        skip, last = self.estimation.cycles, self.position.time
        for number, block in enumerate(blocks):
            rows = block.rows
            if number == 0:
                data = identity.of_data(block.labels or self.labels, rows)
                if self._saved:
                    identity.require_same(self.description, data)
                else:
                    self.labels, self.description = block.labels or self.labels, self.description | data
            if last is not None and rows.time is not None:
                old, skip = int((rows.time <= last).sum()), 0
            else:
                old = min(skip, len(rows))
                skip -= old
                if old and not skip:
                    self._compare_last_row(rows.y[old - 1])
            yield rows[old:], block
        if skip:
            raise ValueError(f"cannot resume: the checkpoint holds {skip} more rows than the observations have")

    def _compare_last_row(self, y: torch.Tensor) -> None:
        summary = self.estimation.online.summary
        if summary and not torch.allclose(y, summary.last_rows.y[-1], 0, 0, equal_nan=True):
            self._warn(f"Row {summary.cycles} is not the one that the checkpoint ended with. Is this the same record?")

    def _follow(self, events: Iterator[Event], clock: Any = None, end: int = -1) -> None:
        """Hand on each event. `clock` holds once `end` cycles are done."""
        while event := self._next(events):
            self._is_sound = False
            self._note(event, clock if event.cycles == end else None)
            self._is_sound = event.stage == "online"
            if self._is_sound and self.folder and self.folder.checkpoint_is_due:
                self._save()
            for listener in self.listeners:
                listener(event)
            self._interrupts.check()

    def _next(self, events: Iterator[Event]) -> Event | None:
        started, show = time.perf_counter(), warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, FilterWarning):
                self._warn(str(message))
            else:
                show(message, category, *place)

        try:
            with warnings.catch_warnings(action="always", category=FilterWarning):
                warnings.showwarning = note  # type: ignore[assignment]
                return next(events, None)
        except BaseException as error:
            # After a failed cycle the loop went back to its last good one. Anything else may leave it half way.
            self._is_sound &= isinstance(error, FilterError) and error.cycle > self.estimation.cycles
            raise
        finally:
            self.seconds += time.perf_counter() - started

    def _warn(self, sentence: str) -> None:
        """Keep a warning, unless it differs from an earlier one only in its numbers."""
        *earlier, kind = (re.sub(r"(?<![\w'])[\d.,]+", "", text) for text in (*self.position.warnings, sentence))
        if kind not in earlier:
            self.position.warnings = [*self.position.warnings, sentence]

    def _note(self, event: Event, clock: Any) -> None:
        rows, trace, position = event.rows, event.trace, self.position
        if event.stage == "online" and rows is not None:
            before = 0 if event.cycles == len(rows) else position.rows
            position.rows = before + (len(rows) if rows.present is None else int(rows.present.sum()))
            position.time = rows.time[-1].item() if rows.time is not None and rows.time.ndim == 1 else None
            position.clock = clock or position.clock
        if self.keeps_states and event.stage in ("online", "final") and rows is not None and trace is not None:
            self.states = [*([] if trace.cycle[0] == 1 else self.states), States.of(rows, trace)]
        self._open_folder()
        if self.folder:
            self.folder.log(event)

    def _open_folder(self) -> None:
        if self.out and not self.folder:
            from torch_oem.api.folder import Folder, set_aside

            if not self._resumes:
                set_aside(self.out)
            self.folder = Folder(self.out, self.estimation, self.labels, self._saved)

    def _behaviour(self) -> dict[str, Any]:
        forecast = identity.behaviour(self.estimation.model, self.estimation.first_row)
        return {"model, which forecasts differently": forecast}

    def _save(self) -> None:
        if self.folder:
            self.folder.save({"description": self.description | self._behaviour(), "position": asdict(self.position)})
