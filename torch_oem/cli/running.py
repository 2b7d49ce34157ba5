"""What the commands do once they have a model and observations."""

import json
import logging
import sys
from typing import Any, TextIO

import click

from torch_oem._names import printable
from torch_oem.api.fit import fit
from torch_oem.api.result import Result
from torch_oem.api.run import WithoutStates
from torch_oem.cli.models import Flags
from torch_oem.cli.processes import is_one_of_several
from torch_oem.model import StateSpaceModel

PASSED_ON = ["estimate", "filter", "members", "lag", "iterations", "seed", "track", "bias", "outliers", "out", "resume"]
PASSED_ON += ["engine", "compile", "autocorrelated", "offsets"]


def fit_with(flags: Flags, model: StateSpaceModel, observations: Any, method: str, **more: Any) -> Result:
    options: dict[str, Any] = {name: flags[name] for name in PASSED_ON}
    options |= {"method": method, "e_step": flags["e_step"] or "auto", "distributed": is_one_of_several()}
    observations = WithoutStates(observations)
    show_notices()
    if flags["learn"]:
        from torch_oem.cli.learn import fit_and_learn

        return fit_and_learn(flags["learn"], flags["epochs"], model, observations, options | more)
    if flags["epochs"]:
        raise ValueError("--epochs belongs to --learn")
    return fit(model, observations, **options, **more)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def show_notices() -> None:
    """Say on standard error where a saved model starts, and in a terminal also what someone is waiting for."""
    notices = logging.getLogger("torch_oem")
    if not any(isinstance(handler, _Notices) for handler in notices.handlers):
        notices.addHandler(_Notices())
    logging.getLogger("torch_oem" if sys.stderr.isatty() else "torch_oem.inputs.going_on").setLevel(logging.INFO)


def show(flags: Flags, result: Result, stream: TextIO) -> None:
    if flags["json"]:
        for warning in result.warnings:
            click.echo(printable(f"Warning: {warning}"), err=True)
        click.echo(json.dumps(result.as_dict(), allow_nan=False), stream)
    else:
        table, warned, warnings = str(result).partition("\n\nWarning: ")
        click.echo(table, stream)
        click.echo(warned[1:] + warnings, nl=bool(warned), err=True)
    if flags["out"]:
        click.echo(
            f"\nWrote {flags['out'] / 'report.png'} and the other files. Logs: tensorboard --logdir {flags['out']}",
            err=True,
        )
    if result._was_interrupted:
        raise KeyboardInterrupt
