"""`torch-oem fit`."""

import contextlib
import csv
import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import click

from torch_oem import io
from torch_oem.cli import models
from torch_oem.cli.models import Flags
from torch_oem.cli.processes import is_first_process
from torch_oem.cli.running import fit_with, show
from torch_oem.fitting.estimate import Event
from torch_oem.io.record import Tally
from torch_oem.labels import Labels, encode_times
from torch_oem.model import StateSpaceModel
from torch_oem.output import tables
from torch_oem.storage import checkpoint, identity


def run(flags: Flags) -> None:
    if flags["print_states"] and (flags["json"] or len(flags["files"]) > 1 or flags["id"] not in (None, "none")):
        raise ValueError(
            "--print-states prints the states of one record. With --json, --id or several files, use --out"
        )
    if flags["out"]:
        from torch_oem.api.folder import FILES

        if taken := {Path(file).resolve() for file in flags["files"]} & {
            (flags["out"] / name).resolve() for name in FILES
        }:
            raise ValueError(f"--out would write over {taken.pop()}; choose another folder")
    stdout = sys.stdout
    # Standard output is for the result alone, whatever the user's model prints.
    with contextlib.redirect_stdout(sys.stderr), contextlib.ExitStack() as lock:
        if flags["out"] and is_first_process():  # a second run is refused before it takes rows from its pipe
            from torch_oem.storage.lock import locked

            lock.enter_context(locked(flags["out"]))
        source, method, path = models.load(flags["model"]), flags["method"] or "auto", flags["files"][0]
        options, is_pipe = _reader_options(flags, source), path == "-" or Path(path).is_fifo()
        is_online = method == "online" or (flags["track"] and method == "auto")
        if len(flags["files"]) > 1:
            observations: Any = {path: _described(path, options) for path in flags["files"]}
            if len(observations) < len(flags["files"]):
                raise ValueError("a file is given twice")
            first = observations[flags["files"][0]]
        elif (in_blocks := is_online or flags["print_states"] or (is_pipe and flags["out"])) or is_pipe:
            blocks = _blocks(path, options) if in_blocks else _until_interrupted(path, options)
            observations = itertools.chain([first := next(blocks)], blocks)
        else:
            observations = first = _described(path, options)
        columns = len(first.columns)
        model = models.build(source, flags, columns, models.own_size(source, flags) or columns)
        printer = _StatePrinter(model, first, stdout) if flags["print_states"] else None
        lock.close()
        result = fit_with(flags, model, observations, method, callback=printer, step=flags["step"])
    show(flags, result, sys.stderr if printer else stdout)


def _reader_options(flags: Flags, source: Any) -> dict[str, Any]:
    saved = checkpoint.load(flags["out"]) if flags["resume"] and flags["out"] else None
    if flags["resume"] and flags["out"] and saved is None:
        click.echo(f"There is no checkpoint in {flags['out']} yet, so the run starts from the first row.", err=True)
    return {
        "columns": _names(flags["columns"]),
        "missing": list(flags["missing"]),
        **{name: flags[name] for name in ("time", "id", "decimal", "encoding", "sheet")},
        "step": flags["step"] or (source.step if isinstance(source, StateSpaceModel) else None),
        "inputs": _names(flags["inputs"]) or models.required_inputs(source),
        "width": models.own_columns(source, flags),
        "clock": identity.reader_clock(saved),
    }


def _names(text: str | None) -> list[str] | None:
    return None if text is None else next(csv.reader([text], skipinitialspace=True))


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None


def _described(path: str, options: dict[str, Any]) -> io.Record:
    with _reading(path):
        record = io.read(path, **options)
    _tell(record.describe())
    return record


def _blocks(path: str, options: dict[str, Any]) -> Iterator[io.Record]:
    tally = Tally()
    with _reading(path):
        for block in io.read_blocks(path, **options):
            tally.add(block)
            yield block
    _tell(tally.describe())


def _until_interrupted(path: str, options: dict[str, Any]) -> Iterator[io.Record]:
    """Read a pipe as one file, which Ctrl-C ends at its last whole line."""
    pieces, interrupt = list[bytes](), None
    try:
        with click.open_file(path, "rb") as pipe:
            pieces.extend(iter(pipe.read1, b""))  # type: ignore[attr-defined]
    except KeyboardInterrupt as error:
        interrupt, pieces = error, [*b"".join(pieces).rpartition(b"\n")[:2]]
        if not pieces[0]:
            raise
    with tempfile.TemporaryDirectory() as folder, _reading(path):
        (copy := Path(folder, "pipe")).write_bytes(b"".join(pieces))
        record = io.read(copy, **options)
    _tell(record.describe())
    yield record
    if interrupt:
        raise interrupt


def _tell(description: str) -> None:
    click.echo(description + "\n", err=True)


class _StatePrinter:
    """Prints each cycle of the online pass once, as the lines of `states.csv`."""

    def __init__(self, model: StateSpaceModel, first: io.Record, stream: TextIO) -> None:
        self.labels = Labels.of(model, first.columns, step=first.step, **encode_times(first.times)[1])
        self.stream = stream
        click.echo(tables.states_header(self.labels, model.batch_shape), stream, nl=False)

    def __call__(self, event: Event) -> None:
        if event.stage == "online" and event.rows is not None and event.trace is not None and not event.repeats:
            click.echo(tables.states(self.labels, event.rows, event.trace), self.stream, nl=False)
