"""The observations that a command's files hold."""

import contextlib
import csv
import itertools
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from torch_oem import io
from torch_oem.cli import fields, models
from torch_oem.cli.models import Flags
from torch_oem.inputs.matching import preferences
from torch_oem.inputs.reports import place_names
from torch_oem.io.record import Tally
from torch_oem.model import StateSpaceModel
from torch_oem.storage import checkpoint, identity


def read(flags: Flags, source: Any, in_blocks: bool, quietly: bool = False) -> tuple[Any, io.Record]:
    """Return the observations as `fit` takes them, and their first record or block. Several files are read whole."""
    options, path = _reader_options(flags, source), flags["files"][0]
    if options["places"] and len(flags["files"]) > 1:
        raise ValueError("scattered reports are one record. Join the files into one table")
    if len(flags["files"]) > 1:
        records = {path: whole(path, options, quietly) for path in flags["files"]}
        if len(records) < len(flags["files"]):
            raise ValueError("a file is given twice")
        return records, records[path]
    if options["places"] or not (in_blocks or is_pipe(path)):
        return (record := whole(path, options, quietly)), record
    blocks = _blocks(path, options, quietly) if in_blocks else _until_interrupted(path, options)
    return itertools.chain([first := next(blocks)], blocks), first


def input_names(flags: Flags, source: Any) -> list[str]:
    return _names(flags["inputs"]) or models.required_inputs(source)


def is_pipe(path: str) -> bool:
    return path == "-" or Path(path).is_fifo()


@contextlib.contextmanager
def kept_on_disk(files: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Copy a pipe to a temporary file, so that it can be read twice."""
    with tempfile.TemporaryDirectory() as folder:
        copies = {path: str(Path(folder, f"pipe {k}")) for k, path in enumerate(filter(is_pipe, files), 1)}
        for path, copy in copies.items():
            with click.open_file(path, "rb") as pipe, Path(copy).open("wb") as file:
                shutil.copyfileobj(pipe, file)
        try:
            yield tuple(copies.get(path, path) for path in files)
        except ValueError as error:
            for path, copy in copies.items():
                error.args = (str(error).replace(copy, "standard input" if path == "-" else path),)
            raise


def _reader_options(flags: Flags, source: Any) -> dict[str, Any]:
    saved = checkpoint.load(flags["out"]) if flags["resume"] and flags["out"] else None
    if flags["resume"] and flags["out"] and saved is None:
        click.echo(f"There is no checkpoint in {flags['out']} yet, so the run starts from the first row.", err=True)
    return {
        "columns": _names(flags["columns"]),
        "missing": list(flags["missing"]),
        **{name: flags[name] for name in ("time", "id", "decimal", "encoding", "sheet")},
        "step": flags["step"] or (source.step if isinstance(source, StateSpaceModel) else None),
        "sd": flags["sd"] or (source.sd if isinstance(source, StateSpaceModel) else None),
        "places": (grid := fields.of_reports(flags, source)) and place_names(grid),
        "inputs": input_names(flags, source),
        **(preferences(source) if isinstance(source, StateSpaceModel) else {}),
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


def whole(path: str, options: dict[str, Any], quietly: bool = False) -> io.Record:
    with _reading(path):
        record = io.read(path, **options)
    _tell(record.describe(), quietly)
    return record


def _blocks(path: str, options: dict[str, Any], quietly: bool) -> Iterator[io.Record]:
    tally = Tally()
    with _reading(path):
        for block in io.read_blocks(path, **options):
            tally.add(block)
            yield block
    _tell(tally.describe(), quietly)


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


def _tell(description: str, quietly: bool = False) -> None:
    if not quietly:
        click.echo(description + "\n", err=True)
