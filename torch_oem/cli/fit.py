"""`torch-oem fit`."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

import click

from torch_oem import io
from torch_oem.api.result import Result
from torch_oem.cli import models, reading
from torch_oem.cli.models import Flags
from torch_oem.cli.processes import is_first_process
from torch_oem.cli.running import fit_with, show
from torch_oem.fitting.estimate import Event
from torch_oem.inputs.gridded import on_grid
from torch_oem.labels import Labels, encode_times
from torch_oem.model import StateSpaceModel
from torch_oem.output import tables

ONE_RECORD = "--print-states prints the states of one record. With --json, --id or several files, use --out"


def run(flags: Flags) -> None:
    if flags["print_states"] and (flags["json"] or len(flags["files"]) > 1 or flags["id"] not in (None, "none")):
        raise ValueError(ONE_RECORD)
    stdout = sys.stdout
    # Standard output is for the result alone, whatever the user's model prints.
    with contextlib.redirect_stdout(sys.stderr):
        result = fit_files(flags, models.source_of(flags), stdout if flags["print_states"] else None)
    show(flags, result, sys.stderr if flags["print_states"] else stdout)


def fit_files(
    flags: Flags, source: Any, states: TextIO | None = None, cut: Callable[[Any], Any] | None = None
) -> Result:
    """Read the files and fit them.

    Args:
        states: where to print each filtered state as its row arrives.
        cut: returns the part of the observations that is to be fitted. They are then read whole.
    """
    require_apart(flags["files"], flags["out"], "--out would write over {}; choose another folder")
    with contextlib.ExitStack() as lock:
        if flags["out"] and is_first_process():  # a second run is refused before it takes rows from its pipe
            from torch_oem.storage.lock import locked

            lock.enter_context(locked(flags["out"]))
        method = flags["method"] or "auto"
        is_online = method == "online" or (flags["track"] and method == "auto")
        is_live = states is not None or bool(reading.is_pipe(flags["files"][0]) and flags["out"])
        observations, first = reading.read(flags, source, in_blocks=(is_online or is_live) and not cut)
        if states and first.ids is not None and not first.places:  # by a saved model's own id
            raise ValueError(ONE_RECORD)
        model = models.for_record(source, flags, first)
        printer = states and _StatePrinter(model, first, states)
    options = {"callback": printer, "step": flags["step"], "angles": flags["angles"], "start": models.start_of(flags)}
    return fit_with(flags, model, cut(observations) if cut else observations, method, **options)


def require_apart(files: Any, out: Path | None, message: str) -> None:
    """Refuse a file that is one of those which a run writes into its folder."""
    if out:
        from torch_oem.api.folder import FILES

        if taken := {Path(file).resolve() for file in files} & {(out / name).resolve() for name in FILES}:
            raise ValueError(message.format(taken.pop()))


class _StatePrinter:
    """Prints each cycle of the online pass once, as the lines of `states.csv`."""

    def __init__(self, model: StateSpaceModel, first: io.Record, stream: TextIO) -> None:
        self.labels = Labels.of(model, on_grid(model, first).columns, step=first.step, **encode_times(first.times)[1])
        self.stream = stream
        click.echo(tables.states_header(self.labels, model.batch_shape), stream, nl=False)

    def __call__(self, event: Event) -> None:
        if event.stage == "online" and event.rows is not None and event.trace is not None and not event.repeats:
            click.echo(tables.states(self.labels, event.rows, event.trace), self.stream, nl=False)
