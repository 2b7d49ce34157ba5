"""The command line: flags in, result out. Nothing heavy is imported until a command runs."""

import atexit
import contextlib
import gc
import io
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from torch_oem import __version__, _catalog
from torch_oem._names import on_command_line, printable
from torch_oem.cli.pairs import angles, pairs
from torch_oem.cli.processes import first_process_prints

STRUCTURES = click.Choice(list(_catalog.STRUCTURES))
COUNT = click.IntRange(min=1)
EPILOG = """M is a number (times the identity), a flat JSON list (the diagonal), a nested JSON list, or a .npy or .csv
file. V is a number or a flat list. A covariance may also be kernel:VARIANCE,LENGTH, matern:VARIANCE,LENGTH,
stationary:VARIANCE,NEIGHBOURS,...
or banded:VARIANCE,NEIGHBOURS,..."""


def _option(name: str, kind: Any, help: str, default: Any = None, **more: Any) -> Callable[[Any], Any]:
    """Declare an option whose kind is a type, a placeholder for text, a list of choices, or `bool` for a flag."""
    if isinstance(kind, list):
        kind, default = click.Choice(kind), kind[0]
    form = {"is_flag": True} if kind is bool else {"metavar": kind} if isinstance(kind, str) else {"type": kind}
    shown = {"default": None} if "/" in name else {} if default is None else {"default": default, "show_default": True}
    return click.option(name, help=help, **form, **shown, **more)


_FILES = click.argument("files", metavar="FILE...", nargs=-1, required=True)
_OUTPUT = _option(
    "--output",
    click.Path(dir_okay=False, path_type=Path),
    f"Write the table to a file that ends in {', '.join(_catalog.EXTENSIONS)}.  [default: print it as CSV]",
)


def _file_options(command: Any) -> Any:
    options = [
        _option(
            "--model",
            "NAME",
            f"{', '.join(_catalog.MODELS)}, your own as FILE.py:NAME or MODULE:NAME, a saved model or a run's "
            "folder. Those before linear add up, as in local-level+season:12.",
            "local-level",
        ),
        _option("--columns", "A,B", "The value columns, in this order.  [default: every numeric one that is not time]"),
        _option(
            "--time", "COLUMN", "The time column or columns; none; or COLUMN:day-first, COLUMN:%d/%m/%Y and the like."
        ),
        _option(
            "--id", "COLUMN", "The column that names each row's record, in a long table; none if all rows are of one."
        ),
        _option(
            "--angles",
            "NAME=PERIOD",
            "A column that wraps, such as heading=360 or phase=2pi; none finds none. May be repeated.  "
            "[default: those that plainly wrap at 360, 2pi or 24]",
            multiple=True,
            callback=lambda _, __, given: angles(given),
        ),
        _option(
            "--sd",
            "NAME=COLUMN",
            "The column with the standard deviation of each value of NAME, whose R is then a multiple of its square. "
            "May be repeated.",
            multiple=True,
            callback=lambda _, __, given: pairs(given, "x=accuracy") or None,
        ),
        _option(
            "--step",
            "S",
            "The time that the dynamics and Q are per: 1s, 15min, 1d, 1mo, or a number for a numeric time column.  "
            "[default: the columns' own usual step]",
        ),
        _option(
            "--missing",
            "[COLUMN=]CODE",
            "A code for missing values, such as -999; none keeps values that only look like one. May be repeated.",
            multiple=True,
        ),
        _option("--decimal", "MARK", "The decimal mark, . or , where the file does not show it."),
        _option("--encoding", "NAME", "Of a text file, such as cp1251.  [default: UTF-8, 16 or 32, or Windows-1252]"),
        _option("--sheet", "NAME", "The sheet of a workbook that has several tables."),
        _option("--inputs", "A,B", "Columns to pass to your model.  [default: the arguments that it requires]"),
        _option(
            "--grid",
            "FILE.nc",
            "The grid and mask for a table of scattered reports: time, lat, lon, the values, and any instrument.",
        ),
        _option(
            "--periodic",
            "AXIS",
            "An axis of a grid that wraps around, as longitudes always do. May be repeated.",
            multiple=True,
        ),
        _option(
            "--smoothness",
            click.Choice(["0.5", "1.5", "2.5", "inf"]),
            "Of a field's Matérn Q; inf is Gaussian.  [default: 1.5]",
        ),
        _option("--by-axis", bool, "Give a field's Q a length along each axis."),
        _option("--dynamics", "FILE.py:NAME", "The code of your own that a saved model was fitted with."),
        _option(
            "--start", [*_catalog.STARTS], "Of a saved model. auto: from its last state if the times follow its record."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _shared_options(command: Any) -> Any:
    options = [
        _option("--transition", "M", "A, in a linear model.  [default: the identity]"),
        _option("--observation-matrix", "M", "H; its width is the size of the state.  [default: the identity]"),
        _option("--estimate", [*_catalog.ESTIMATES], "What to estimate; none only filters."),
        _option("--q", "M", "First guess of Q, or its fixed value.  [default: from the data]"),
        _option("--r", "M", "First guess of R, or its fixed value.  [default: from the data]"),
        _option("--q-structure", STRUCTURES, "[default: full; matern on a grid]"),
        _option("--r-structure", STRUCTURES, "[default: diagonal; on a grid, one variance for each field]"),
        _option("--prior-mean", "V", "The state one step before the first row.  [default: from the data]"),
        _option("--prior-cov", "M", "Its covariance.  [default: from the data]"),
        _option(
            "--method",
            click.Choice(_catalog.METHODS),
            "online: one pass in constant memory. auto: then go over the record again, until it converges. "
            "batch: classic EM.  [default: auto; online for twin]",
        ),
        _option("--iterations", COUNT, "Of batch EM.  [default: to convergence]"),
        _option("--filter", ["auto", *_catalog.FILTERS], "The filter."),
        _option(
            "--e-step",
            click.Choice(_catalog.E_STEPS),
            "All but the first are the published estimators.  [default: lagged; importance for particles]",
        ),
        _option("--members", click.IntRange(min=2), "Size of the ensemble.  [default: 50; more from 40 variables]"),
        _option("--lag", click.IntRange(min=0), "Of the E-step.  [default: follows the filter's memory]"),
        _option("--learn", click.Choice(["transition", "dynamics"]), "Learn A, or the model's own parameters."),
        _option("--epochs", COUNT, "Passes over the record with --learn.  [default: enough to converge]"),
        _option("--track", bool, "Follow a drifting Q and R instead of averaging."),
        _option("--bias", bool, "Estimate a constant error of the model beside Q."),
        _option("--offsets", bool, "Estimate a constant error of each observed column."),
        _option(
            "--autocorrelated",
            click.Choice(["Q", "R", "QR"]),
            "That error lasts from step to step, with a learned coefficient.",
        ),
        _option(
            "--outliers/--no-outliers",
            bool,
            "Discount values more than 4 standard deviations from their forecast, or keep every value.  "
            "[default: leave out only a lone gross value]",
        ),
        _option("--seed", int, "Decides every random draw.", 0),
        _option("--dtype", ["float64", "float32"], "The precision."),
        _option("--device", "NAME", "Such as cuda.", "cpu"),
        _option("--engine", [*_catalog.ENGINES], "What runs the cycles; auto takes the fastest that can."),
        _option("--compile", bool, "Have torch.compile fuse the graph engine's step."),
        _option("--out", click.Path(file_okay=False, path_type=Path), "Write results, report, logs and checkpoint."),
        _option("--resume", bool, "Go on from the checkpoint in --out."),
        _option("--json", bool, "Print the result as one JSON object."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="torch-oem")
def main() -> None:
    """Learn a filter's model-error covariance Q and observation-error covariance R from data."""
    # Searching the libraries' million objects for garbage, as they load and at exit, takes longer than a small fit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal's code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    # With huge pages, torch spends a quarter less time on a state of 100,000 variables.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


@main.command(epilog=EPILOG)
@_FILES
@_file_options
@_option("--print-states", bool, "Print each filtered state as its row arrives, and the result on standard error.")
@_shared_options
def fit(**flags: Any) -> None:
    """Estimate Q and R from the observations in FILE, or on standard input if FILE is -.

    Several files are records that share one Q and R.
    """
    with _one_message(), first_process_prints(flags):
        from torch_oem.cli.fit import run

        run(flags)


@main.command(epilog=EPILOG)
@_FILES
@_option("--states", bool, "Give the states instead of the observed columns.")
@_OUTPUT
@_file_options
@_shared_options
def smooth(**flags: Any) -> None:
    """Fill the gaps in FILE and take out its noise, given all of its rows.

    Prints the time and, for each column, NAME and NAME_sd. The model is fitted first, unless --model names a saved
    one. Where no lagged E-step takes --lag, it is the smoother's.
    """
    with _one_message(), first_process_prints(flags):
        from torch_oem.cli.applying import smooth

        smooth(_with_default_estimate(flags))


@main.command(epilog=EPILOG)
@click.argument("files", metavar="[FILE]...", nargs=-1)
@_option("--steps", COUNT, "How many of the model's steps to go beyond the last row.", required=True)
@_option("--level", click.FloatRange(0, 1, min_open=True, max_open=True), "The probability of the intervals.", 0.95)
@_option(
    "--future-inputs",
    "FILE",
    "The model's inputs at those steps.  [default: the last rows of FILE, if they have inputs and no values]",
)
@_OUTPUT
@_file_options
@_shared_options
def forecast(**flags: Any) -> None:
    """Forecast the observations that come after those in FILE.

    Prints the time and, for each column, NAME, NAME_lower and NAME_upper. The model is fitted first, unless --model
    names a saved one. That needs no FILE to go on from its own last row.
    """
    with _one_message(), first_process_prints(flags):
        from torch_oem.cli.applying import forecast

        forecast(_with_default_estimate(flags))


def _with_default_estimate(flags: dict[str, Any]) -> dict[str, Any]:
    """Take a saved model as it is, unless `--estimate` says otherwise."""
    from torch_oem.cli.models import is_saved

    is_default = click.get_current_context().get_parameter_source("estimate") is ParameterSource.DEFAULT
    return flags | {"estimate": "none"} if is_default and is_saved(flags["model"]) else flags


@main.command(epilog=EPILOG)
@click.argument("model", metavar="SYSTEM")
@_option("--size", COUNT, "Variables.  [default: 8 for lorenz96, 128 for ks, 4096 for qg, else the model's own or 1]")
@_option("--cycles", COUNT, "Length of the record.", 2000)
@_option("--observe-every", COUNT, "Observe only every so many variables.", 1)
@_option("--repeats", COUNT, "Independent experiments; the result is their mean.", 1)
@_option("--true-q", "M", "The Q to simulate with.", "0.3")
@_option("--true-r", "M", "The R to simulate with.", "0.5")
@_shared_options
def twin(**flags: Any) -> None:
    """Simulate SYSTEM with known Q and R, estimate them, and score the result.

    SYSTEM is any model that fit takes, such as lorenz96. What is not estimated is fixed at its truth unless given.
    """
    with _one_message(), first_process_prints(flags):
        from torch_oem.cli.twin import run

        run(flags)


class _Refusal(click.ClickException):
    exit_code = 2

    def format_message(self) -> str:
        return "\n".join(map(printable, self.message.split("\n")))


@contextlib.contextmanager
def _one_message() -> Iterator[None]:
    before = on_command_line.set(True)
    try:
        yield
    except KeyboardInterrupt:
        click.echo("Interrupted.", err=True)
        sys.exit(130)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _Refusal(
            f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
        ) from None
    except Exception as error:
        # A mistake in the user's own model needs its place, which the message alone does not give.
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
        if not frames and isinstance(error, ValueError | ArithmeticError):
            raise _Refusal(str(error)) from None
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        raise _Refusal(f"{type(error).__name__}{place}: {error}") from None
    finally:
        on_command_line.reset(before)


def _is_users(filename: str) -> bool:
    libraries = (sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]))
    return (
        filename.endswith(".py") and Path(filename).exists() and not any(map(Path(filename).is_relative_to, libraries))
    )
