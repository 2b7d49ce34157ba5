"""The files of a run: tables and TensorBoard events as it goes, checkpoints, and at the end the result."""

import contextlib
import itertools
import json
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torch_oem._files import Journal, replacing
from torch_oem.api.result import Result
from torch_oem.data.series import for_runs
from torch_oem.fitting.estimate import Event
from torch_oem.fitting.online import Estimation
from torch_oem.labels import Labels
from torch_oem.output import frames, tables
from torch_oem.output.monitor import PREFIX, EventLog
from torch_oem.storage import checkpoint, saved_model

ONLINE_STATES = ".states.csv.online"
ONLINE_FIELDS = ".states.nc.online"
TABLES = ("states.csv", "states.nc", "history.csv", "outliers.csv", ONLINE_STATES, ONLINE_FIELDS)
FILES = (checkpoint.NAME, saved_model.NAME, "result.json", "report.png", *TABLES)


class Folder:
    """Open it once the estimation has begun. `saved` is the checkpoint that the run goes on from, if any."""

    def __init__(self, path: Path, estimation: Estimation, labels: Labels, saved: dict[str, Any] | None) -> None:
        self.path, self.estimation, self.labels = path, estimation, labels
        lengths: Any = saved["files"] if saved else {"states": 0, "history": 0, "events": []}
        self._closing = contextlib.ExitStack()
        self.history = self._closing.enter_context(
            contextlib.closing(Journal(path / "history.csv", lengths["history"]))
        )
        # Where a last pass will give the states, they wait under another name.
        self._states_path = path / ("states.csv" if estimation.options.resolved_method == "online" else ONLINE_STATES)
        # So do fields, since a NetCDF file cannot be cut back to a checkpoint. A run that began with a table keeps it.
        self._has_fields = estimation.original._has_fields and not (saved and self._states_path.exists())
        self._states_path = path / ONLINE_FIELDS if self._has_fields else self._states_path
        self.states = self._closing.enter_context(contextlib.closing(Journal(self._states_path, lengths["states"])))
        self.events = self._closing.enter_context(
            contextlib.closing(EventLog(path, estimation.model._reported(), labels))
        )
        self.events.rewind(*lengths["events"])
        self._final: Any = None
        self._due = time.monotonic()

    def log(self, event: Event) -> None:
        rows, trace, self.events.model = event.rows, event.trace, self.estimation.model._reported()
        if not self.history.length or (event.stage == "online" and trace is not None and trace.cycle[0] == 1):
            self.history.clear()
            self.states.clear()
            self.events.rewind()
            self.history.write(tables.header(tables.HISTORY_COLUMNS))
        if event.stage == "batch":
            Q, R = self.estimation.model.Q.variances[None], self.estimation.model.R.variances[None]
            self.history.write(tables.history(torch.tensor([event.cycles]), Q, R))
            self.events.log_scalars(
                event.cycles, {"Q/mean_variance": Q.mean().item(), "R/mean_variance": R.mean().item()}
            )
        if rows is None or trace is None:
            self.events.log_scalars(event.cycles, event.scalars or {})
            return
        runs = trace.mean.shape[1:-1]
        if event.stage == "final" and self._final is None:
            final = tempfile.TemporaryFile(dir=self.path) if self._has_fields else replacing(self.path / "states.csv")  # noqa: SIM115
            self._final = self._closing.enter_context(final)
        if event.stage == "final" or (event.stage == "online" and self.estimation.procedure.may_end_online):
            target = self._final or self.states
            if self._has_fields:
                target.write(frames.as_bytes(frames.States.of(rows, trace.cycle, trace.mean, trace.variance)))
            else:
                header = tables.states_header(self.labels, runs) if trace.cycle[0] == 1 else b""
                target.write(header + tables.states(self.labels, rows, trace))
        if event.stage != "final":
            steps = trace.cycle + event.cycles - trace.cycle[-1]
            keep = tables.is_logged(steps)
            logged = trace[keep]
            series = (logged.Q_variances, logged.R_variances, logged.log_likelihood, logged.step_size)
            self.history.write(tables.history(steps[keep], *series))
            self.events.log_trace(steps, trace, None if rows.truth is None else for_runs(rows.truth, runs, 1))
            self.events.log_scalars(event.cycles, event.scalars or {})
            self._log_errors(event)

    def save(self, contents: dict[str, Any]) -> None:
        started = time.monotonic()
        files = {"states": self.states.sync(), "history": self.history.sync(), "events": self.events.position()}
        estimation = self.estimation.state_dict()
        checkpoint.save(
            self.path, {**contents, "labels": asdict(self.labels), "files": files, "estimation": estimation}
        )
        # However large a checkpoint is, writing it takes a twentieth of the time at most.
        self._due = time.monotonic() + max(1, 20 * (time.monotonic() - started))

    @property
    def checkpoint_is_due(self) -> bool:
        return time.monotonic() > self._due

    def finish(self, result: Result) -> None:
        self.events.model = result.model
        self.events.log_maps()
        self.events.log_outcome(*_outcome(result))
        if errors := result._estimate.errors:
            self.events.log_scalars(int(result._estimate.history.cycle[-1]), _error_scalars(errors))
        if self._has_fields:
            with self._states_path.open("rb") as online, replacing(self.path / "states.nc") as file:
                states = frames.as_frame(frames.from_file(self._final or online), self.labels)
                file.write(result._as_dataset(states).to_netcdf(engine="netcdf4"))
        elif self._final is None and self._states_path.name != "states.csv":
            with replacing(self.path / "states.csv") as file, self._states_path.open("rb") as online:
                file.writelines(online)
        self.close()
        if (found := result._estimate.summary.outliers) is not None:
            with replacing(self.path / "outliers.csv") as file:
                file.write(tables.outliers(self.labels, found, result.last_state.shape[:-1]))
        result.save(self.path)
        with replacing(self.path / "result.json") as file:
            file.write(json.dumps(result.as_dict(), indent=1, allow_nan=False).encode())
        with replacing(self.path / "report.png") as file:
            result.plot().savefig(file, format="png")

    def close(self, *error: Any) -> None:
        self._closing.__exit__(*error or (None, None, None))

    def _log_errors(self, event: Event) -> None:
        online, sampled = self.estimation.online, self.estimation.loop.information
        is_own = self.events.model is self.estimation.model and online.covariances
        if is_own and event.stage == "online" and sampled and sampled.cycles == event.cycles:
            self.events.log_scalars(event.cycles, _error_scalars(online.errors()))


def _outcome(result: Result) -> tuple[dict[str, Any], dict[str, float | None]]:
    """Return the settings and the scores by which runs are compared. Every run has the same names."""
    estimate, training = result._estimate, result.training or {}
    settings = {name: training.get(name) for name in ("optimizer", "learning_rate", "epochs", "window", "trajectories")}
    settings |= {"members": estimate.members, "procedure": estimate.procedure, "Q": type(result.model.Q).__name__}
    return settings, {
        "loss": -float(estimate.summary.log_likelihood.sum()) / max(int(estimate.summary.counts.sum()), 1),
        "validation_score": training.get("validation_score"),
        "Q": result.model.Q.variances.mean().item(),
        "R": result.model.R.variances.mean().item(),
        "rmse": None if result.rmse is None else result.rmse.mean().item(),
    }


def _error_scalars(errors: Any) -> dict[str, float]:
    return {f"{name}/standard_error": float(error.mean()) for name, error in errors.mean_variance.items()}


def set_aside(path: Path) -> None:
    """Move an earlier run's files into `previous-1`, `previous-2` and so on, so that a new run costs nothing."""
    if earlier := [file for file in (*(path / name for name in FILES), *path.glob(f"{PREFIX}*.oem")) if file.exists()]:
        folder = next(folder for k in itertools.count(1) if not (folder := path / f"previous-{k}").exists())
        folder.mkdir()
        for file in earlier:
            file.replace(folder / file.name)
