"""One call of `fit`: blocks of rows go into the estimation, and its events go to the run folder and the listeners."""

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_oem import kernels
from torch_oem._status import FilterError, FilterWarning
from torch_oem.api.intake import Intake
from torch_oem.api.interrupts import Interrupts
from torch_oem.data.series import Rows
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation
from torch_oem.inputs import Block, Source
from torch_oem.inputs.continuation import continue_from_ending
from torch_oem.inputs.gridded import column_grid
from torch_oem.inputs.source import numbered
from torch_oem.labels import Labels
from torch_oem.output.frames import States
from torch_oem.storage import identity

if TYPE_CHECKING:
    from torch_oem.api.folder import Folder

IDLE_CHECK_SECONDS = 0.5  # how often a second thread looks whether a silent stream needs a checkpoint


class FitJob:
    """Feeds a source to an estimation. With `out`, it also writes the run folder and its checkpoints.

    Args:
        description: of the model and the options, which a resumed fit must match. See `storage.identity`.
        listeners: functions that are called with each event.
        keeps_states: whether to collect the filtered states of every cycle.
        screens: whether lone gross values are left out.
        dynamics_change: whether the fit changes the model's forecasts, as when it learns parameters or a bias.
        may_end_early: whether Ctrl-C ends the source and leads to a result, instead of stopping the fit.
    """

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
        dynamics_change: bool,
        may_end_early: bool,
    ) -> None:
        self.estimation, self.source, self.out = estimation, source, out
        self.labels = Labels.of(estimation.original)
        self.intake = Intake(screens, saves=out is not None, has_own_dt=source.extras.dt is not None)
        self.folder: Folder | None = None
        self.states: list[States] = []
        self.rows: list[Rows] = []  # that those states belong to, for `Result.smoothed`
        self.records: Rows | None = None  # all the rows, if they are several records
        self.seconds = 0.0  # spent in the estimation
        self.resumed_from: int | None = None
        self.was_interrupted = False

        self._description, self._listeners, self._keeps_states = description, listeners, keeps_states
        self._dynamics_change, self._may_end_early = dynamics_change, may_end_early
        self._interrupts = Interrupts(saves=out is not None, is_stream=may_end_early)
        self._busy = threading.Lock()  # held except while waiting for the source
        self._saved: dict[str, Any] | None = None  # the checkpoint that was resumed
        self._is_consistent = False  # whether the estimation, the intake and the files agree, as a checkpoint needs
        self._is_feeding = False  # whether rows are ready that the estimation has not used yet
        self._checkpoint_is_final = False
        self._model_version = 0
        self._cached_behaviour: tuple[Any, dict[str, Any]] = (None, {})

    def resume(self, saved: dict[str, Any] | None) -> None:
        """Continue from a checkpoint, after checking that it belongs to this fit. With None, start at the first row."""
        self.resumed_from = 0
        if saved is None:
            return
        identity.require_same(saved["description"], self._description)
        self._saved, self._description, self.labels = saved, saved["description"], Labels(**saved["labels"])
        estimation, source = self.estimation, self.source
        column_grid(estimation.original, self.labels)
        if source.start != "prior":  # the first rows of the original call decide again where the model starts
            first_row = Rows(**saved["estimation"]["first_row"])
            continue_from_ending(estimation.original, first_row, self.labels, source.start)
            source.start = "prior"
        source.model.angles = {column: (low, high) for column, low, high in saved.get("angles", [])}

        estimation.load_state_dict(saved["estimation"])
        estimation.start_up_seconds = 0.0
        identity.require_same_behaviour(self._description, estimation.model, estimation.first_row)
        if estimation.held:  # format 1 did not number rows that have a dt
            estimation.held = [numbered(estimation.held[0], 0)]
        self.intake.load_state_dict(saved, estimation, self.labels)
        self.resumed_from = self.intake.ledger.rows
        source.clock = identity.reader_clock(saved)
        source.joins_records = estimation.first_cycle.record is not None

        summary = estimation.online.summary
        if self._keeps_states and summary:
            self.states = [States.filtered(summary.last_rows, summary.last_trace)]
            self.rows = [summary.last_given] if summary.last_given else []

    @contextlib.contextmanager
    def finished(self) -> Iterator[None]:
        """Run the whole estimation. The folder stays open inside the context, so that the result can be written."""
        try:
            with self._interrupts:
                self._online_pass()
            self._process(self.estimation.finish())
            self.seconds -= self.estimation.start_up_seconds
            yield
        finally:
            if self.folder:
                self.folder.close(*sys.exc_info())

    def _online_pass(self) -> None:
        """Use all of the source's rows, and leave a checkpoint however that ends."""
        try:
            self._read_source()
            with self._interrupts.deferred():
                # The last checkpoint comes before the last rows are judged. A resumed fit can then still judge a
                # suspect value at the end by the rows that follow it.
                if self.intake.screen.past and self.estimation.guess_is_final and self._is_consistent:
                    self._save(keeps_waiting_rows=True)
                    self._checkpoint_is_final = True
                if not self._is_feeding:
                    self._feed(is_last=True)
                self._process(self.estimation.close_opening())
                self._open_folder()
        finally:
            if self._is_consistent:
                with self._interrupts.deferred():
                    # A stream cannot give its rows again, so they are stored. The exception is a row on which a cycle
                    # failed: it must be read again after the user has corrected it.
                    cannot_read_again = not (self.source.is_whole or isinstance(sys.exception(), FilterError))
                    self._save(keeps_waiting_rows=cannot_read_again or not self._is_feeding)

    def _read_source(self) -> None:
        try:
            with self._saving_while_idle():
                for number, block in enumerate(self.source):
                    with self._interrupts.deferred(), self._busy:
                        if number == 0:
                            self._describe_data(block)
                        self.intake.add(block)
                        if self.intake.is_caught_up and (self.source.is_whole or not block.should_wait):
                            self._feed(is_last=block.rows.record is not None)
            self.intake.close()
            self._reopen_resumed_folder()
        except KeyboardInterrupt:
            if not (self._may_end_early and self._is_consistent):
                raise
            self.was_interrupted = True

    def _describe_data(self, first: Block) -> None:
        """Take the labels and the layout of the data from the first block, or check them against the checkpoint."""
        labels = first.labels or self.labels
        self.records = first.rows if first.labels and first.labels.records else None
        data = identity.of_data(labels, first.rows)
        if self._saved:
            stored = self._description
            identity.require_same(stored, {name: value for name, value in data.items() if name in stored})
        else:
            self.labels = labels
            self._description |= data

    def _feed(self, is_last: bool) -> None:
        """Give the estimation the rows that are ready."""
        self._reopen_resumed_folder()
        done = self.estimation.cycles
        if done:
            self.estimation.loop.follow_angles(self.source.model.angles)
        self._is_feeding = True
        rows, must_restart = self.intake.screen.ready(done, is_last)
        if rows and must_restart:
            self._restart(rows[:done])
            rows = rows[done:]
        if rows:
            self._process(self.estimation.take(rows))
        self._is_feeding = False
        self.intake.mark_done(self.estimation.cycles)
        if self.folder and not self.source.is_whole:
            self._behaviour()  # cache it now, so that the second thread never calls the user's code

    def _restart(self, earlier: Rows) -> None:
        """Estimate again from the first row, because the screen has changed its verdict on an earlier value."""
        self._is_consistent = False
        self.seconds -= self.estimation.start_up_seconds
        self.estimation = Estimation(self.estimation.original, self.estimation.plan)
        if self.folder:
            self.folder.estimation = self.estimation
        for event in self._timed(self.estimation.take(earlier)):
            repeated = event._replace(repeats=True)
            self._store(repeated)
            self._notify(repeated)
        self._is_consistent = True
        self._save(keeps_waiting_rows=False)  # the tables that the previous checkpoint refers to were rewritten

    def _process(self, events: Iterator[Event]) -> None:
        """Run the estimation's work. After each event: store it, write a checkpoint if due, and notify."""
        for event in self._timed(events):
            self._is_consistent = False
            self._store(event)
            if self._dynamics_change:
                self._model_version += 1
            self._is_consistent = event.stage == "online"
            if self._is_consistent and self.folder and (event.repeats or self.folder.checkpoint_is_due):
                self._save(keeps_waiting_rows=False)
            if event.stage == "epoch":
                self._checkpoint_is_final = False
                self._save(keeps_waiting_rows=True)
            self._notify(event)
            self._interrupts.raise_pending()
            del event  # with its trace, before the next is made

    def _timed(self, events: Iterator[Event]) -> Iterator[Event]:
        """Yield the events. Add up the time spent on them, and keep the filter's warnings for the result."""
        while True:
            started = kernels.clock()
            try:
                with _filter_warnings_to(self._keep_warning):
                    event = next(events, None)
            except BaseException as error:
                # After a failed cycle the loop has gone back to its last good one. Other errors may leave it half way.
                self._is_consistent &= isinstance(error, FilterError) and error.cycle > self.estimation.cycles
                raise
            finally:
                self.seconds += kernels.clock() - started
            if event is None:
                return
            yield event
            del event

    def _keep_warning(self, sentence: str) -> None:
        """Keep a warning, unless it differs from an earlier one only in its numbers."""
        if _without_numbers(sentence) not in map(_without_numbers, self.intake.warnings):
            self.intake.warnings = [*self.intake.warnings, sentence]

    def _store(self, event: Event) -> None:
        """Add an event to the states that the result will hold, and to the run folder."""
        rows, trace = event.rows, event.trace
        if self._keeps_states and event.stage in ("online", "final") and rows is not None and trace is not None:
            if trace.cycle[0] == 1:  # a new pass replaces the one before
                self.states, self.rows = [], []
            self.states.append(States.filtered(rows, trace))
            # The rows of the online pass may be the caller's own tensors, which the caller may change later.
            self.rows.append(rows.as_given().map(Tensor.clone) if event.stage == "online" else rows.as_given())
        self._open_folder()
        if self.folder:
            self.folder.log(event)

    def _notify(self, event: Event) -> None:
        for listener in self._listeners:
            listener(event)

    def _open_folder(self) -> None:
        if self.out and not self.folder:
            from torch_oem.api.folder import Folder

            self.folder = Folder(self.out, self.estimation, self.labels, self._saved)

    def _reopen_resumed_folder(self) -> None:
        """Open a resumed fit's files. Until the source has matched the checkpoint, they must stay untouched."""
        if self._saved:
            self._open_folder()
            self._is_consistent = True

    def _save(self, keeps_waiting_rows: bool, arriving: Block | None = None) -> None:
        """Write a checkpoint. The arguments are those of `Intake.state_dict`."""
        if self.folder and not self._checkpoint_is_final:
            intake = self.intake.state_dict(self.estimation.cycles, keeps_waiting_rows, arriving)
            angles = [[column, *ends] for column, ends in self.source.model.angles.items()]
            self.folder.save({"description": self._description | self._behaviour(), "angles": angles, **intake})

    def _behaviour(self) -> dict[str, Any]:
        """Return `identity.behaviour` of the model, which is computed again only when the model may have changed."""
        model = self.estimation.model
        version = (model, self._model_version)
        if self._cached_behaviour[0] != version:
            self._cached_behaviour = version, identity.behaviour(model, self.estimation.first_row)
        return self._cached_behaviour[1]

    @contextlib.contextmanager
    def _saving_while_idle(self) -> Iterator[None]:
        """Write checkpoints from a second thread while this one waits for a stream."""
        if self.source.is_whole or not self.out:
            yield
            return
        ended = threading.Event()
        watcher = threading.Thread(target=self._save_until, args=(ended,), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()

    def _save_until(self, ended: threading.Event) -> None:
        saved_rows = None
        while not ended.wait(IDLE_CHECK_SECONDS):
            # A write that fails here will fail again, and be reported, at the main thread's next checkpoint.
            with self._busy, contextlib.suppress(OSError, ValueError):
                if self._is_consistent and not self._is_feeding and self.folder and self.folder.checkpoint_is_due:
                    arriving = self.source.waiting()
                    received_rows = (self.intake.screen.end, len(arriving.rows) if arriving else 0)
                    if received_rows != saved_rows:
                        self._save(keeps_waiting_rows=True, arriving=arriving)
                        saved_rows = received_rows


@contextlib.contextmanager
def _filter_warnings_to(keep: Callable[[str], None]) -> Iterator[None]:
    """Hand the text of each `FilterWarning` to `keep` instead of showing it. Other warnings are shown as usual."""
    show = warnings.showwarning

    def divert(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, FilterWarning):
            keep(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings(action="always", category=FilterWarning):
        warnings.showwarning = divert  # type: ignore[assignment]
        yield


def _without_numbers(sentence: str) -> str:
    return re.sub(r"(?<![\w'])[\d.,]+", "", sentence)
