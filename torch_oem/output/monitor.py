"""TensorBoard."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from torch_oem._checks import as_numbers
from torch_oem._files import Journal
from torch_oem._names import printable
from torch_oem.data.series import Trace, entry
from torch_oem.data.state import Cycle
from torch_oem.fitting import fields
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.optim import OnlineEM
from torch_oem.output import summaries
from torch_oem.output.tables import is_logged

PREFIX = "events.out.tfevents."
MOST_CURVES, LARGEST_MAP, RANKS = 12, 64, 10


class Monitor:
    """Log a run to TensorBoard: variances, heat maps of Q and R, log-likelihood, innovations, spread and error.

    The first hundred cycles are logged, and then every tenth. Runs of a batch are averaged. Given the `optimizer`,
    the step size is logged too. Cycles are written about once a second, so that none waits for a GPU.
    """

    def __init__(self, folder: str | Path, model: StateSpaceModel, optimizer: OnlineEM | None = None) -> None:
        self.model, self.optimizer = model, optimizer
        self._log = EventLog(Path(folder), model, Labels.of(model))
        self._waiting: list[tuple[int, dict[str, Any], Tensor]] = []
        self._written_at = time.monotonic()

    def log(self, cycle: Cycle, truth: Any = None) -> None:
        """Note a cycle, with the true state if it is known."""
        cycle, mean = cycle.detach(), cycle.analysis.mean.detach()
        step_size = self.optimizer.step_size(self.optimizer.covariances[0]) if self.optimizer else torch.nan
        with torch.no_grad():
            Q = self.model.Q.given(cycle.forecast.previous.mean, **cycle.forecast.inputs)
            found = entry(cycle, Q.variances, self.model.R.variances, (mean.new_zeros(()) + step_size).mean())
        truth = mean * torch.nan if truth is None else as_numbers(truth, "truth").to(mean).expand_as(mean)
        self._waiting.append((cycle.index, found, truth))
        if len(self._waiting) >= 100 or time.monotonic() > self._written_at + 1:
            self.flush()

    def log_scalars(self, step: int, scalars: Mapping[str, float]) -> None:
        """Write numbers of your own, such as a loss, by their tags."""
        self.flush()
        self._log.log_scalars(step, {tag: float(value) for tag, value in scalars.items()})

    def flush(self) -> None:
        """Write what is waiting, and raise `FilterError` if one of those cycles failed."""
        waiting, self._waiting, self._written_at = self._waiting, [], time.monotonic()
        if waiting:
            numbers, entries, truths = zip(*waiting, strict=True)
            trace = Trace.of(entries, numbers)
            self._log.log_trace(trace.cycle, trace, torch.stack(truths))

    def close(self) -> None:
        self.flush()
        self._log.log_maps()
        self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class EventLog:
    """The event files of one run, which can be cut back to an earlier position."""

    def __init__(self, folder: Path, model: StateSpaceModel, labels: Labels) -> None:
        self.folder, self.model, self.labels = folder, model, labels
        self.folder.mkdir(parents=True, exist_ok=True)
        self._file: Journal | None = None
        self._step = self._mapped_step = 0
        self._ranks = np.zeros(RANKS)  # how often an observation fell into each tenth of its forecast's distribution

    def log_scalars(self, step: int, scalars: Mapping[str, float]) -> None:
        """Write numbers by their tags. NaN is left out."""
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items() if value == value]
        if values:
            self._write(step, summary=Summary(value=values))

    def log_trace(self, steps: Tensor, trace: Trace, truth: Tensor | None = None) -> None:
        keep = is_logged(steps)
        steps, trace = steps[keep], trace[keep]
        if not len(steps):
            return

        def mean(values: Tensor) -> Tensor:
            return values.reshape(len(steps), -1).nanmean(1)

        surprises = trace.standardised_innovation
        ranks = torch.special.ndtr(surprises[surprises.isfinite()].double()).cpu().numpy()
        self._ranks += np.histogram(ranks, RANKS, (0, 1))[0]
        series = {
            "filter/log_likelihood": mean(trace.log_likelihood),
            "filter/spread": mean(trace.variance).sqrt(),
            "filter/step_size": trace.step_size,
            "innovation/mean": mean(surprises),
            "innovation/mean_square": mean(surprises.square()),
            "innovation/coverage_95": mean(
                (surprises.abs() < 1.96).to(surprises).where(surprises.isfinite(), torch.nan)
            ),
        }
        if truth is not None:
            series["filter/rmse"] = mean((trace.mean - truth[keep]).square()).sqrt()
        if trace.effective_size is not None:
            series["filter/effective_size"] = mean(trace.effective_size)
        for name, variances in {"Q": trace.Q_variances, "R": trace.R_variances}.items():
            series[f"{name}/mean_variance"] = mean(variances)
            for label, place in fields.curves(self.model, name, self.labels.of_covariance(name), MOST_CURVES).items():
                # A slash would file the curve in a group of its own.
                series[f"{name}_variances/{printable(label).replace('/', '∕')}"] = mean(variances[..., place])
        for step, *values in zip(steps.tolist(), *(values.tolist() for values in series.values()), strict=True):
            self.log_scalars(step, dict(zip(series, values, strict=True)))
        if self._step >= 1.3 * self._mapped_step:
            self.log_maps()

    @torch.no_grad()
    def log_maps(self) -> None:
        """Write the heat maps, Q's spectrum, and the histogram of the recent ranks."""
        if self._mapped_step == self._step:
            return
        self._mapped_step, values = self._step, []
        for name, covariance in {"Q": self.model.Q._constant_part, "R": self.model.R._constant_part}.items():
            if fields.parts(self.model, name):  # the first cells of a grid make no useful picture
                continue
            size = min(covariance.size, LARGEST_MAP)
            corner = covariance.multiply(torch.eye(size, covariance.size).to(covariance.raw))[..., :size]
            matrix = corner.reshape(-1, size, size).mean(0).nan_to_num().cpu().double().numpy()
            values.append(summaries.heat_map(f"{name}/heat_map", matrix))
            if name == "Q" and (eigenvalues := np.linalg.eigvalsh(matrix))[-1] > 0:
                powers = np.log10(eigenvalues.clip(min=1e-12 * eigenvalues[-1]))
                counts, edges = np.histogram(powers, 30, (powers[0] - 0.05, powers[-1] + 0.05))
                values.append(summaries.histogram("Q/spectrum", counts, edges))
        if self._ranks.any():
            shares, self._ranks = self._ranks / self._ranks.sum(), 0.75 * self._ranks
            values.append(
                summaries.histogram("innovation/rank_histogram", RANKS * shares, np.linspace(0, 1, RANKS + 1))
            )
        self._write(self._step, summary=Summary(value=values))

    def log_outcome(self, settings: Mapping[str, Any], scores: Mapping[str, float | None]) -> None:
        """Write the run's line in the table of hyperparameters."""
        tagged = {f"final/{name}": value for name, value in scores.items()}
        self._write(self._step, summary=Summary(value=summaries.hyperparameters(settings, tagged)))
        self.log_scalars(self._step, {tag: value for tag, value in tagged.items() if value is not None})

    def _write(self, step: int, **content: Any) -> None:
        if self._file is None:
            self._file = Journal(self.folder / f"{PREFIX}{time.time_ns()}.oem")
            self._write(0, file_version="brain.Event:2")
            # This tells a viewer to drop what an earlier run logged from this step on.
            self._write(step, session_log=SessionLog(status=SessionLog.START))
        self._step = max(self._step, step)
        RecordWriter(self._file).write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

    def position(self) -> list[Any]:
        """Return how far the log has come, for `rewind`."""
        if self._file:
            return [self._file.path.name, self._file.sync()]
        return next(
            ([path.name, path.stat().st_size] for path in sorted(self.folder.glob(f"{PREFIX}*.oem"))[-1:]), ["", 0]
        )

    def rewind(self, name: str = "", length: int = 0) -> None:
        """Remove what was logged after a position."""
        self.close()
        self._step = self._mapped_step = 0
        for path in self.folder.glob(f"{PREFIX}*.oem"):
            if path.name > name:
                path.unlink()
            elif path.name == name:
                Journal(path, min(length, path.stat().st_size)).close()

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
