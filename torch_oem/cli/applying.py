"""`torch-oem smooth` and `torch-oem forecast`."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import click
import pandas as pd

from torch_oem._limits import as_count
from torch_oem._names import printable
from torch_oem.api import forecasts, smoothing
from torch_oem.api.result import Result
from torch_oem.cli import future, models, reading
from torch_oem.cli.fit import fit_files, require_apart
from torch_oem.cli.models import Flags
from torch_oem.cli.processes import is_first_process
from torch_oem.cli.running import show, show_notices
from torch_oem.inputs import Source
from torch_oem.labels import Labels, has_time
from torch_oem.model import StateSpaceModel
from torch_oem.output import export
from torch_oem.storage import checkpoint

# With any of these there is a fit even if nothing is estimated, and it uses them or refuses them.
OF_A_FIT = ["out", "resume", "json", "learn", "epochs", "iterations", "e_step", "track", "compile"]
OF_A_FIT += ["bias", "offsets", "autocorrelated"]
OF_FILES = ("columns", "step", "sheet", "missing", "angles", "sd")
APPLYING = ("filter", "members", "seed", "outliers", "engine")


def smooth(flags: Flags) -> None:
    with _command(flags) as (source, stdout), contextlib.ExitStack() as stack:
        options, said = {name: flags[name] for name in (*APPLYING, "lag", "step", "angles")}, list[str]()
        if _needs_fit(flags, source):
            flags = flags | {"files": stack.enter_context(reading.kept_on_disk(flags["files"]))}
            if flags["resume"] and flags["out"]:
                _require_first_rows(flags, source)
            lags = {"lag": None}
            options, flags = (options | lags, flags) if _e_step_is_lagged(flags) else (options, flags | lags)
            result = _fit(flags, source, stdout)
            model, said = result.model, result.warnings
            model._ending = getattr(source, "_ending", None)  # the rows start where they did in the fit
            observations, _ = reading.read(flags | {"resume": False}, source, in_blocks=True, quietly=True)
            observations = smoothing.Tracked(observations, result._estimate) if flags["track"] else observations
        else:
            observations, first = reading.read(flags, source, in_blocks=True)
            model = models.for_record(source, flags, first)
        pieces = smoothing.smooth_in_pieces(model, observations, start=models.start_of(flags), **options)
        latest = next(pieces)

        def frames() -> Iterator[pd.DataFrame]:
            nonlocal latest
            for latest in itertools.chain([latest], pieces):  # noqa: B020
                yield latest.states if flags["states"] else latest.observations

        _write(flags, frames(), latest._labels if flags["states"] else latest._of_columns, ("", "_sd"), stdout)
        _warn(warning for warning in latest.warnings if warning not in said)


def forecast(flags: Flags) -> None:
    with _command(flags) as (source, stdout):
        as_count(flags["steps"], "steps")
        names = reading.input_names(flags, source)
        inputs = flags["future_inputs"] and future.from_file(flags, names, source)
        if flags["files"]:
            last_rows = future.LastRows(names, flags["steps"]) if names and inputs is None else None
            model = _fit(flags, source, stdout, last_rows).model
            inputs = last_rows.inputs if last_rows else inputs
        elif not models.is_saved(flags["model"]) or _needs_fit(flags, source) or models.start_of(flags) == "prior":
            raise ValueError("give a FILE of observations. Only a saved model that is taken as it is needs none")
        elif unused := [name for name in OF_FILES if flags[name]]:
            raise ValueError(f"--{unused[0]} belongs to a FILE of observations, and there is none")
        else:
            model = models.build(source, flags, source.R.size, source.size)
        options = {name: flags[name] for name in (*APPLYING, "steps", "level")}
        ahead = forecasts.forecast(model, future_inputs=inputs, **options)
        labels = replace(ahead._labels, states=ahead._labels.columns)
        _write(flags, [ahead.observations], labels, forecasts.SUFFIXES, stdout)


@contextlib.contextmanager
def _command(flags: Flags) -> Iterator[tuple[Any, TextIO]]:
    """Check the output first. Yield what `--model` names, and standard output, which is for the table alone."""
    if flags["output"] is not None:
        _require_new(flags["output"], flags)
    elif flags["json"]:
        raise ValueError("standard output takes the table, so --json needs --output")
    show_notices()
    stdout = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        yield models.source_of(flags), stdout


def _require_new(output: Path, flags: Flags) -> None:
    """Refuse an output that cannot be written, or that is a file which the command reads or which `--out` writes."""
    export.extension_of(output)
    if not (output.parent.is_dir() or output.parent == flags["out"]):
        raise ValueError(f"cannot write {output}: there is no folder {output.parent}")
    require_apart([output], flags["out"], "--out writes {} too; choose another --output")
    for path in [*flags["files"], *(text for text in flags.values() if isinstance(text, str))]:
        with contextlib.suppress(OSError):  # most flags name no file
            if os.path.samestat(output.stat(), os.fstat(sys.stdin.fileno()) if path == "-" else Path(path).stat()):
                raise ValueError(f"--output would write over {output}, which is an input. Choose another name")


def _require_first_rows(flags: Flags, source: Any) -> None:
    """Refuse to resume on rows that start later than the run's, whose earlier rows the smoother would never see."""
    if (saved := checkpoint.load(flags["out"])) is None or saved["labels"].get("records"):
        return
    observations, first = reading.read(flags | {"resume": False}, source, in_blocks=True, quietly=True)
    rows = next(iter(Source(models.for_record(source, flags, first), observations, step=flags["step"]))).rows
    began = saved["estimation"]["first_row"].get("time")
    if began is not None and rows.time is not None and (rows.time[has_time(rows.time)][:1] > float(began.max())).any():
        raise ValueError(
            f"smooth --resume needs the whole record, but these rows start later than those in {flags['out']}. To "
            f"smooth new rows from the run's last state, pass --model {flags['out']} in place of --out and --resume. "
            "After that, fit --resume adds them to the run"
        )


def _needs_fit(flags: Flags, source: Any) -> bool:
    has_values = all(
        flags[name.lower()] is not None or (isinstance(source, StateSpaceModel) and getattr(source, name).has_value)
        for name in "QR"
    )
    is_asked = flags["estimate"] != "none" or flags["method"] == "batch" or any(flags[name] for name in OF_A_FIT)
    return is_asked or not has_values


def _e_step_is_lagged(flags: Flags) -> bool:
    is_sampled = flags["e_step"] not in (None, "lagged") or flags["filter"] in ("vmpf", "bootstrap")
    return flags["estimate"] != "none" and not is_sampled


def _fit(flags: Flags, source: Any, stdout: TextIO, cut: Any = None) -> Result:
    """Fit, and report it on standard error if anything was estimated."""
    only_filters = flags["estimate"] == "none" and not flags["learn"]
    flags = flags | {"method": flags["method"] or "online"} if only_filters else flags
    result = fit_files(flags, source, cut=cut)
    if only_filters and not (flags["json"] or flags["out"] or result._was_interrupted):
        _warn(result.warnings)
    else:
        show(flags, result, stdout if flags["json"] else sys.stderr)
    return result


def _write(
    flags: Flags, frames: Iterable[pd.DataFrame], labels: Labels, suffixes: Sequence[str], stdout: TextIO
) -> None:
    if not is_first_process():
        return
    if flags["output"] is None:
        export.write_text(stdout.buffer, frames, labels, suffixes)
    else:
        export.write(flags["output"], frames, labels, suffixes)
        click.echo(printable(f"Wrote {flags['output']}."), err=True)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(printable(f"Warning: {warning}"), err=True)
