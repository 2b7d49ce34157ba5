"""What `fit` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.tree import Series
from torch_oem.diagnostics.checks import has_converged, warnings_about
from torch_oem.fitting.estimate import Estimate
from torch_oem.labels import Labels, has_time
from torch_oem.model import StateSpaceModel
from torch_oem.output import json, tables, text
from torch_oem.output.report import Report
from torch_oem.twins import relative_error

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class States(Series):
    time: Tensor
    present: Tensor | None
    record: Tensor | None
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(cls, rows: Rows, trace: Trace) -> "States":
        time = trace.cycle if rows.time is None else rows.time
        return cls(time=time, present=rows.present, record=rows.record, mean=trace.mean, variance=trace.variance)


@dataclass(repr=False)
class Result:
    """Estimates with their errors and warnings. Print it for a table. Tensors lead with the runs, if there are any."""

    method: str
    """The method that ran: "auto", "online" or "batch"."""
    seconds: float
    """The time that the estimation took, without start-up, reading or writing."""
    resumed_from: int | None
    """The rows that the checkpoint already held."""
    parameters: dict[str, Tensor]
    """What was learned beside Q and R, by name."""
    _estimate: Estimate
    _labels: Labels
    _states: list[States]
    _earlier_warnings: list[str]
    _true_Q: Covariance | None
    _was_interrupted: bool = False

    @property
    def model(self) -> StateSpaceModel:
        """The fitted model. Its `Q` and `R` hold the estimates in their own structure."""
        return self._estimate.model

    @property
    def engine(self) -> str:
        """What ran the cycles: "numba", "graph" or "eager"."""
        return self._estimate.engine

    @property
    def engine_reason(self) -> str | None:
        """Why no faster engine ran, if it was the eager one."""
        return self._estimate.engine_reason

    @property
    def training(self) -> dict[str, Any] | None:
        """What training chose and did: its optimizer, window, filter, members, dtype, epochs, steps and restarts."""
        return self._estimate.training

    @property
    def Q(self) -> Tensor:
        """The model-error covariance per usual step, as a matrix."""
        return self.model.Q.matrix.detach()

    @property
    def R(self) -> Tensor:
        """The observation-error covariance, as a matrix."""
        return self.model.R.matrix.detach()

    @property
    def Q_se(self) -> Tensor | None:
        """The standard error of each entry of Q, with NaN where there is none; None if no entry has one."""
        return self._estimate.standard_errors("Q")

    @property
    def R_se(self) -> Tensor | None:
        """The standard error of each entry of R, like `Q_se`."""
        return self._estimate.standard_errors("R")

    @property
    def log_likelihood(self) -> Tensor:
        """Of the whole record under Q and R. After an online pass alone, the sum of the cycles' own terms."""
        each = self._estimate.summary.log_likelihood
        return each.sum() if self._labels.records else each

    @property
    def last_state(self) -> Tensor:
        """The filtered mean at the last row."""
        return self._estimate.summary.last_state

    @property
    def rmse(self) -> Tensor | None:
        """The analysis error over the second half of the record, if the truth was given."""
        return None if self._estimate.summary.last_rows.truth is None else self._estimate.summary.rmse

    @cached_property
    def Q_error(self) -> Tensor | None:
        """‖Q̂ - Q‖ / ‖Q‖ in the Frobenius norm, if the true Q was given. Above 2,000 variables it is sampled."""
        if self._true_Q is None or not self._true_Q.variances.any():
            return None
        return relative_error(self.model.Q, self._true_Q)

    @property
    def history(self) -> "pd.DataFrame":
        """The moving estimates' mean variances, by cycle, at up to 2,000 points of each pass."""
        import pandas as pd

        history = self._estimate.history
        means = {
            f"{name}_mean_variance": getattr(history, f"{name}_variances").flatten(1).mean(1).tolist() for name in "QR"
        }
        return pd.DataFrame(means, pd.Index(history.cycle.tolist(), name="cycle"))

    @property
    def converged(self) -> bool:
        """Whether the maximum was reached or, after online passes, the estimates had settled."""
        return has_converged(self._estimate)

    @cached_property
    def warnings(self) -> list[str]:
        """Sentences on what gives reason for doubt, each with what to try."""
        return [*self._earlier_warnings, *warnings_about(self._estimate, self._labels.states, self._labels.columns)]

    @property
    def states(self) -> "pd.DataFrame":
        """The filtered means and standard deviations by time, and by run if there are several.

        Of a stream under the method online, only the last 2,000 cycles are kept; `out` writes them all.
        """
        import pandas as pd

        summary, (time, *names, run) = self._estimate.summary, self._labels.of_states_table()
        states = States.join(self._states or [States.of(summary.last_rows, summary.last_trace)])
        states = states[has_time(states.time).cpu()] if states.time.ndim == 1 else states
        runs = states.mean.shape[1:-1]
        index = self._labels.index(for_runs(states.time, runs).flatten())
        values = torch.cat([states.mean, states.variance.clamp(min=0).sqrt()], -1).reshape(len(index), -1).cpu()
        frame = pd.DataFrame(values.numpy(), index.rename(time), names)
        frame.attrs["units"] = dict(self._labels.units)
        if not runs:
            return frame
        numbers = tables.owners(states.record, runs, len(states))
        frame = frame.set_index(pd.Index(numbers, name=run), append=True).swaplevel()
        frame = frame if states.present is None else frame[for_runs(states.present, runs).flatten().cpu().numpy()]
        return frame.sort_index(level=0, sort_remaining=False, kind="stable")

    @property
    def outliers(self) -> "pd.DataFrame | None":
        """The values that were left out or discounted, by time. None if there are none and `outliers` was not given."""
        import pandas as pd

        if (found := self._estimate.summary.outliers) is None:
            return None
        runs, columns = self.last_state.shape[:-1], found.place[:, -1].tolist()
        table = {"column": [self._labels.columns[i] for i in columns], "value": found.value.tolist()}
        table |= {"run": tables.run_numbers(found.place, runs)} if runs else {}
        return pd.DataFrame(table, self._labels.index(found.time))

    def to_xarray(self) -> "xr.Dataset":
        """Return the states, Q, R and their errors, with names, times and units."""
        from torch_oem.output.dataset import as_dataset

        matrices = {name: getattr(self, name) for name in ("Q", "Q_se", "R", "R_se")}
        return as_dataset(self.states, matrices, self._labels)

    def plot(self) -> "Figure":
        """Return the report: the estimates' paths, heat maps, the state with its interval, and innovation checks."""
        from torch_oem.output.plots import report

        return report(self._estimate, self._labels, self.warnings, self._true_Q)

    def as_dict(self) -> dict[str, Any]:
        """Return plain values, as in `result.json`. Over independent runs, each is the mean."""
        return json.as_dict(self._report)

    def __repr__(self) -> str:
        return text.as_text(self._report)

    @property
    def _report(self) -> Report:
        return Report(self._estimate, self._labels, *(getattr(self, name) for name in Report._fields[2:]))
