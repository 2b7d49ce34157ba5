"""The CSV files of a run, as lines of bytes."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._names import printable
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.labels import Labels, has_time
from torch_oem.passes.summary import Outliers

HISTORY_COLUMNS = ["cycle", "Q_mean_variance", "R_mean_variance", "log_likelihood", "step_size"]


def is_logged(cycle: Tensor) -> Tensor:
    """Tell which cycles go into the history and TensorBoard: the first hundred, and then every tenth."""
    return (cycle <= 100) | (cycle % 10 == 0)


def header(names: Sequence[Any], separator: str = ",") -> bytes:
    return _lines([map(as_text, names)], separator)


def states_header(labels: Labels, runs: torch.Size) -> bytes:
    return header(labels.of_states_table()[: None if runs else -1])


def states(labels: Labels, rows: Rows, trace: Trace) -> bytes:
    """Return a line for each cycle of each run: the time, the means, the standard deviations, and the run."""
    runs = trace.mean.shape[1:-1]
    if rows.time is not None and rows.time.ndim == 1 and not (shown := has_time(rows.time)).all():
        rows, trace = rows[shown], trace[shown.cpu()]
    if not len(rows):
        return b""
    times = labels.spell(for_runs(trace.cycle if rows.time is None else rows.time, runs).flatten())
    numbers = torch.cat([trace.mean, trace.variance.clamp(min=0).sqrt()], -1).reshape(len(times), -1).tolist()
    if not runs:
        return "".join(
            f"{time},{','.join(map(repr, row))}\n" for time, row in zip(times, numbers, strict=True)
        ).encode()
    names = np.array(_run_names(labels, runs), object)[owners(rows.record, runs, len(rows))]
    kept = [True] * len(times) if rows.present is None else for_runs(rows.present, runs).flatten().tolist()
    return _lines([time, *row, name] for time, row, name, keep in zip(times, numbers, names, kept, strict=True) if keep)


def history(cycles: Tensor, *series: Tensor) -> bytes:
    """Return a line for each cycle, with each series averaged over its runs and variables."""
    columns = [values.reshape(len(cycles), -1).contiguous().mean(1).tolist() for values in series if len(cycles)]
    return _lines(
        zip(cycles.tolist(), *columns, *[[""] * len(cycles)] * (len(HISTORY_COLUMNS) - 1 - len(series)), strict=True)
    )


def outliers(labels: Labels, found: Outliers, runs: torch.Size) -> bytes:
    columns = [as_text(labels.columns[column]) for column in found.place[:, -1].tolist()]
    table = [labels.spell(found.time), columns, found.value.tolist()]
    if runs:
        names = _run_names(labels, runs)
        table.append([names[run] for run in run_numbers(found.place, runs)])
    return header([labels.time_name, "column", "value", labels.record_name][: len(table)]) + _lines(
        zip(*table, strict=True)
    )


def owners(record: Tensor | None, runs: torch.Size, cycles: int) -> np.ndarray:
    """Return the number of the record, or else of the run, for each run of each cycle in turn."""
    return np.tile(np.arange(runs.numel()), cycles) if record is None else record.flatten().cpu().numpy()


def run_numbers(places: Tensor, runs: torch.Size) -> list[int]:
    """Return the flat index of the run of each outlier."""
    return torch.arange(runs.numel()).reshape(runs)[places[:, :-1].cpu().unbind(1)].tolist()


def _run_names(labels: Labels, runs: torch.Size) -> list[str]:
    return [as_text(name) for name in labels.records] or [str(run) for run in range(runs.numel())]


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula, and a terminal from obeying it. A number stays as it is."""
    if not isinstance(cell, str):
        return cell
    cell = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda control: printable(control[0]), cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t") else cell


def _lines(rows: Iterable[Iterable[object]], separator: str = ",") -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")
