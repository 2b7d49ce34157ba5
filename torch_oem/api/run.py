"""One call of `fit`: blocks of rows go into the estimation, and its events go to the files and the caller."""

import contextlib
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torch_oem._status import FilterError, FilterWarning
from torch_oem.api.intake import Intake
from torch_oem.api.interrupts import Interrupts
from torch_oem.data.series import Rows
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation
from torch_oem.inputs import Block, Source
from torch_oem.inputs.going_on import go_on
from torch_oem.inputs.gridded import take_grid
from torch_oem.inputs.source import numbered
from torch_oem.labels import Labels
from torch_oem.output.frames import States
from torch_oem.storage import identity

if TYPE_CHECKING:
    from torch_oem.api.folder import Folder

QUIET_SECONDS = 0.5


class WithoutStates(NamedTuple):
    """Observations whose states the caller will not ask the result for, so that memory need not hold them."""

    observations: Any


class Run:
    """Drives an estimation over a source. With a folder `out`, it also keeps the files and the checkpoint."""

    def __init__(
        self,
        estimation: Estimation,
        source: Source,
        description: dict[str, Any],
        out: Path | None,
        listeners: list[Callable[[Event], None]],
        *,
        keeps_states: bool,
        screens: bool,
        model_moves: bool,
        may_end_early: bool,
    ) -> None:
        self.estimation, self.source, self.description, self.out = estimation, source, description, out
        self.listeners, self.keeps_states = listeners, keeps_states
        self.labels, self.seconds = Labels.of(estimation.original), 0.0
        self.intake = Intake(screens, out is not None, source.extras.dt is not None)
        self.states: list[States] = []
        self.rows: list[Rows] = []  # of those states, to smooth them from
        self.records: Rows | None = None  # all the rows, if they are several records
        self.folder: Folder | None = None
        self.was_interrupted = False
        self._saved: dict[str, Any] | None = None
        self._model_moves, self._may_end_early = model_moves, may_end_early
        self._interrupts = Interrupts(out is not None, may_end_early)
        self._is_sound = False  # whether the estimation, the intake and the files agree
        self._is_final = False  # whether the checkpoint is the last
        self._busy = threading.Lock()  # held unless the run waits for its source
        self._is_behind = False  # whether rows are ready that the estimation has not taken
        self._events_seen = 0  # after each, a model that learns may have changed
        self._probe: tuple[Any, dict[str, Any]] = (None, {})

    def resume(self, saved: dict[str, Any] | None) -> None:
        """Go on from a checkpoint, if there is one."""
        if saved is None:
            return
        identity.require_same(saved["description"], self.description)
        self._saved, self.description, self.labels = saved, saved["description"], Labels(**saved["labels"])
        take_grid(self.estimation.original, self.labels)
        if self.source.start != "prior":  # the checkpoint's first rows decide, as they did before
            first = Rows(**saved["estimation"]["first_row"])
            go_on(self.estimation.original, first, self.labels, self.source.start)
            self.source.start = "prior"
        self.source.model.angles = {column: (low, high) for column, low, high in saved.get("angles", [])}
        self.estimation.load_state_dict(saved["estimation"])
        self.estimation.start_up_seconds = 0.0
        identity.require_same_behaviour(self.description, self.estimation.model, self.estimation.first_row)
        self.intake.load_state_dict(saved, self.estimation, self.labels)
        self.source.clock = identity.reader_clock(saved)
        self.source.joins_records = self.estimation.first_cycle.record is not None
        if self.estimation.held:  # the first release did not number rows that have a dt
            self.estimation.held = [numbered(self.estimation.held[0], 0)]
        if self.keeps_states and (summary := self.estimation.online.summary):
            trace = summary.last_trace
            self.states = [States.of(summary.last_rows, trace.cycle, trace.mean, trace.variance)]
            self.rows = [summary.last_given] if summary.last_given else []

    @contextlib.contextmanager
    def through(self) -> Iterator[None]:
        """Estimate from the source, and keep the folder open for the result."""
        try:
            with self._interrupts:
                self._online()
            self._follow(self.estimation.finish())
            self.seconds -= self.estimation.start_up_seconds
            yield
        finally:
            if self.folder:
                self.folder.close(*sys.exc_info())

    def _online(self) -> None:
        try:
            self._read()
            with self._interrupts.held():
                # A suspect value at the end waits in the checkpoint, for a resumed run to judge by the rows after it.
                if self.intake.screen.past and self.estimation.guess_is_final and self._is_sound:
                    self._save(keeps_rest=True)
                    self._is_final = True
                if not self._is_behind:
                    self._feed(is_last=True)
                self._follow(self.estimation.close_opening())
                self._open_folder()
        finally:
            if self._is_sound:
                with self._interrupts.held():
                    # The row that a cycle failed on must be read again, mended. A stream cannot give its others again.
                    is_stopped = not (self.source.is_whole or isinstance(sys.exception(), FilterError))
                    self._save(keeps_rest=is_stopped or not self._is_behind)

    def _read(self) -> None:
        try:
            with self._saving_when_quiet():
                for number, block in enumerate(self.source):
                    with self._interrupts.held(), self._busy:
                        if number == 0:
                            self._identify(block)
                        self.intake.add(block)
                        if self.intake.is_caught_up and (self.source.is_whole or not block.should_wait):
                            self._feed(is_last=block.rows.record is not None)
            self.intake.close()
            self._go_on()
        except KeyboardInterrupt:
            if not (self._may_end_early and self._is_sound):
                raise
            self.was_interrupted = True

    def _identify(self, block: Block) -> None:
        self.records = block.rows if block.labels and block.labels.records else None
        data = identity.of_data(block.labels or self.labels, block.rows)
        if self._saved:
            identity.require_same(self.description, {name: data[name] for name in data if name in self.description})
        else:
            self.labels, self.description = block.labels or self.labels, self.description | data

    def _go_on(self) -> None:
        """Take up a resumed run's files, which stay as they are until the source has proved to be its own."""
        if self._saved:
            self._open_folder()
            self._is_sound = True

    def _feed(self, is_last: bool) -> None:
        """Give the estimation the rows that are ready."""
        self._go_on()
        if self.estimation.cycles:
            self.estimation.loop.follow_angles(self.source.model.angles)
        done, self._is_behind = self.estimation.cycles, True
        rows, starts_again = self.intake.screen.ready(done, is_last)
        if rows and starts_again:
            self._is_sound = False
            self.seconds -= self.estimation.start_up_seconds
            self.estimation = Estimation(self.estimation.original, self.estimation.plan)
            if self.folder:
                self.folder.estimation = self.estimation
            for event in self._events(self.estimation.take(rows[:done])):
                self._note(event._replace(repeats=True))
                self._tell(event._replace(repeats=True))
            self._is_sound, rows = True, rows[done:]
            self._save(keeps_rest=False)  # the files that the last checkpoint goes with are gone
        if rows:
            self._follow(self.estimation.take(rows))
        self._is_behind = False
        self.intake.settle(self.estimation.cycles)
        if self.folder and not self.source.is_whole:
            self._behaviour()  # now, since the user's code is not to run in another thread

    @contextlib.contextmanager
    def _saving_when_quiet(self) -> Iterator[None]:
        """Write checkpoints from a second thread while this one waits for a stream."""
        if self.source.is_whole or not self.out:
            yield
            return
        ended = threading.Event()

        def watch() -> None:
            saved = None
            while not ended.wait(QUIET_SECONDS):
                # A write that fails here fails again, and is reported, at the run's own next checkpoint.
                with self._busy, contextlib.suppress(OSError, ValueError):
                    if self._is_sound and not self._is_behind and self.folder and self.folder.checkpoint_is_due:
                        waiting = self.source.waiting()
                        if saved != (arrived := (self.intake.screen.end, len(waiting.rows) if waiting else 0)):
                            self._save(keeps_rest=True, waiting=waiting)
                            saved = arrived

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()

    def _follow(self, events: Iterator[Event]) -> None:
        for event in self._events(events):
            self._is_sound = False
            self._note(event)
            self._events_seen += 1
            self._is_sound = event.stage == "online"
            if self._is_sound and self.folder and (event.repeats or self.folder.checkpoint_is_due):
                self._save(keeps_rest=False)
            if event.stage == "epoch":
                self._is_final = False
                self._save(keeps_rest=True)
            self._tell(event)
            self._interrupts.check()

    def _tell(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def _events(self, events: Iterator[Event]) -> Iterator[Event]:
        return iter(lambda: self._next(events), None)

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
        *earlier, kind = (re.sub(r"(?<![\w'])[\d.,]+", "", text) for text in (*self.intake.warnings, sentence))
        if kind not in earlier:
            self.intake.warnings = [*self.intake.warnings, sentence]

    def _note(self, event: Event) -> None:
        rows, trace = event.rows, event.trace
        if self.keeps_states and event.stage in ("online", "final") and rows is not None and trace is not None:
            self.states, self.rows = ([], []) if trace.cycle[0] == 1 else (self.states, self.rows)
            # Only the rows of the online pass can be the caller's own tensors, which may change.
            self.rows.append(rows.as_given().map(Tensor.clone) if event.stage == "online" else rows.as_given())
            self.states.append(States.of(rows, trace.cycle, trace.mean, trace.variance))
        self._open_folder()
        if self.folder:
            self.folder.log(event)

    def _open_folder(self) -> None:
        if self.out and not self.folder:
            from torch_oem.api.folder import Folder, set_aside

            if not self._saved:
                set_aside(self.out)
            self.folder = Folder(self.out, self.estimation, self.labels, self._saved)

    def _behaviour(self) -> dict[str, Any]:
        estimation = self.estimation
        if self._probe[0] != (version := (estimation.model, self._events_seen * self._model_moves)):
            self._probe = version, identity.behaviour(estimation.model, estimation.first_row)
        return self._probe[1]

    def _save(self, keeps_rest: bool, waiting: Block | None = None) -> None:
        """Write a checkpoint. The rows that the estimation has not taken are kept in it, or left to be read again."""
        if self.folder and not self._is_final:
            intake = self.intake.state_dict(self.estimation.cycles, keeps_rest, waiting)
            angles = [[column, *ends] for column, ends in self.source.model.angles.items()]
            self.folder.save({"description": self.description | self._behaviour(), "angles": angles, **intake})
