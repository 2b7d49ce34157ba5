"""TensorBoard."""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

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
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.optim import OnlineEM
from torch_oem.output.tables import is_logged

PREFIX = "events.out.tfevents."
MOST_CURVES, LARGEST_MAP = 12, 64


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

        series = {
            "filter/log_likelihood": mean(trace.log_likelihood),
            "filter/spread": mean(trace.variance).sqrt(),
            "filter/step_size": trace.step_size,
            "innovation/mean": mean(trace.standardised_innovation),
            "innovation/mean_square": mean(trace.standardised_innovation.square()),
        }
        if truth is not None:
            series["filter/rmse"] = mean((trace.mean - truth[keep]).square()).sqrt()
        if trace.effective_size is not None:
            series["filter/effective_size"] = mean(trace.effective_size)
        for name, variances in {"Q": trace.Q_variances, "R": trace.R_variances}.items():
            series[f"{name}/mean_variance"] = mean(variances)
            for i, label in enumerate(self.labels.of_covariance(name)[:MOST_CURVES]):
                # A slash would file the curve in a group of its own.
                series[f"{name}_variances/{printable(label).replace('/', '∕')}"] = mean(variances[..., i])
        for step, *values in zip(steps.tolist(), *(values.tolist() for values in series.values()), strict=True):
            self.log_scalars(step, dict(zip(series, values, strict=True)))
        if self._step >= 1.3 * self._mapped_step:
            self.log_maps()

    @torch.no_grad()
    def log_maps(self) -> None:
        from matplotlib.image import imsave

        if self._mapped_step == self._step:
            return
        self._mapped_step, values = self._step, []
        for name, covariance in {"Q": self.model.Q, "R": self.model.R}.items():
            size = min(covariance.size, LARGEST_MAP)
            corner = covariance.multiply(torch.eye(size, covariance.size).to(covariance.raw))[..., :size]
            pixels = corner.reshape(-1, size, size).mean(0).cpu().numpy().repeat(256 // size, 0).repeat(256 // size, 1)
            limit, png = abs(pixels).max() or 1.0, io.BytesIO()
            imsave(png, pixels, cmap="RdBu_r", vmin=-limit, vmax=limit, format="png")
            image = Summary.Image(
                height=len(pixels), width=len(pixels), colorspace=4, encoded_image_string=png.getvalue()
            )
            values.append(Summary.Value(tag=f"{name}/heat_map", image=image))
        self._write(self._step, summary=Summary(value=values))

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
