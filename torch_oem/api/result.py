"""What `fit` returns."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torch_oem._names import distinct
from torch_oem.api.memory import Finish
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows
from torch_oem.diagnostics.checks import has_converged, warnings_about
from torch_oem.fitting import fields, terms
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.smoothed import smoothed_end
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.output import json, tables, text
from torch_oem.output.frames import States, as_frame
from torch_oem.output.report import Report
from torch_oem.storage import saved_model
from torch_oem.twins import relative_error

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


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
    _finish: Finish
    _states: list[States]
    _rows: list[Rows]  # of the last of those cycles, or of all
    _earlier_warnings: list[str]
    _true_Q: Covariance | None
    _was_interrupted: bool = False

    @cached_property
    def model(self) -> StateSpaceModel:
        """The fitted model, with Q and R in their own structure. It remembers its step, names and last state."""
        return self._finish.model(self._estimate, self._labels)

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
        return self._estimate.model.Q.matrix.detach()

    @property
    def R(self) -> Tensor:
        """The observation-error covariance, as a matrix. Of scattered reports, its rows are the `instruments`."""
        return self._estimate.R_by_kind()[0] if self._estimate.kinds else self._estimate.model.R.matrix.detach()

    @property
    def instruments(self) -> dict[str, float]:
        """Of scattered reports: the R of each field that each instrument sees, by names such as "ship sst"."""
        variances = self._estimate.model.R.variances
        return {name: float(variances[column]) for column, name in self._estimate.kinds.items()}

    @property
    def Q_se(self) -> Tensor | None:
        """The standard error of each entry of Q, with NaN where there is none; None if no entry has one."""
        return self._estimate.standard_errors("Q")

    @property
    def R_se(self) -> Tensor | None:
        """The standard error of each entry of R, like `Q_se`."""
        return self._estimate.R_by_kind()[1] if self._estimate.kinds else self._estimate.standard_errors("R")

    @property
    def variances(self) -> dict[str, Tensor]:
        """Of a model's components by name, such as "level" or "season", each of shape (..., columns)."""
        return terms.variances(self._estimate)

    @property
    def coefficients(self) -> dict[str, Tensor]:
        """Of a regression, by its inputs' names, and of an autoregression, as "ar1", "ar2" and so on."""
        return {name: value for name, (value, _) in terms.coefficients(self._estimate).items()}

    @property
    def coefficients_se(self) -> dict[str, Tensor]:
        """Their standard errors, with NaN where there is none."""
        return {name: error for name, (_, error) in terms.coefficients(self._estimate).items()}

    @property
    def autocorrelation(self) -> dict[str, float]:
        """From one step to the next, of each of the errors "Q" and "R" that lasts."""
        return self._estimate.model.autocorrelation

    @property
    def offsets(self) -> Tensor | None:
        """The constant error of each observed column, if the model has any."""
        return self._estimate.model.offsets

    @property
    def parameters_se(self) -> dict[str, Tensor]:
        """The standard errors of `parameters`, at a linear model's exact maximum: 0 where fixed, NaN where unknown."""
        return {name: errors for name, errors in self._estimate.parameter_errors.items() if name in self.parameters}

    @property
    def aic(self) -> Tensor | None:
        """Akaike's criterion at a linear model's exact maximum. Each diffuse variable counts as a parameter."""
        return self._estimate.aic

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
        """The moving estimates' mean variances, also by field, at up to 2,000 cycles of each pass."""
        import pandas as pd

        history = self._estimate.history
        means = {
            f"{name}_mean_variance": getattr(history, f"{name}_variances").flatten(1).mean(1).tolist() for name in "QR"
        }
        for name in "QR":
            for field, place in (own if len(own := fields.parts(self._estimate.model, name)) > 1 else {}).items():
                variances = getattr(history, f"{name}_variances")[..., place]
                means[f"{name}_{field}_variance"] = variances.flatten(1).mean(1).tolist()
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
        """The filtered means and standard deviations by time, and by run or record if there are several.

        Of a stream under the method online, only the last 2,000 cycles are kept; `out` writes them all.
        """
        return as_frame(self._filtered, self._labels)

    @property
    def smoothed(self) -> "pd.DataFrame":
        """The table of `states`, but given the later rows too. It is computed when it is first asked for."""
        return as_frame(self._smoothed, self._labels)

    @property
    def outliers(self) -> "pd.DataFrame | None":
        """The values that were left out or discounted, by time. None if there are none and `outliers` was not given."""
        import pandas as pd

        if (found := self._estimate.summary.outliers) is None:
            return None
        runs, columns = self.last_state.shape[:-1], found.place[:, -1].tolist()
        table = {"column": [self._labels.columns[i] for i in columns], "value": found.value.tolist()}
        if runs:
            keys = self._labels.record_index(tables.run_numbers(found.place, runs))
            table[distinct([*table, self._labels.record_name])[-1]] = keys.tolist()
        return pd.DataFrame(table, self._labels.index(found.time))

    def to_xarray(self, smoothed: bool = False) -> "xr.Dataset":
        """Return the filtered or the smoothed states, Q, R and their errors, with names, times and units.

        Fields come on their grid, with maps of the variances of Q and R in place of the matrices.
        """
        return self._as_dataset(self.smoothed if smoothed else self.states)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file for `load`, or into a folder as `model.pt`. It holds none of the record."""
        saved_model.save(self.model, Path(path))

    def plot(self) -> "Figure":
        """Return the report: the estimates' paths, heat maps, the state with its interval, and innovation checks."""
        from torch_oem.output.plots import report

        return report(self._estimate, self._labels, self.warnings, self._true_Q)

    def as_dict(self) -> dict[str, Any]:
        """Return plain values, as in `result.json`. Over independent runs, each is the mean."""
        return json.as_dict(self._report)

    def __repr__(self) -> str:
        return text.as_text(self._report)

    def _as_dataset(self, states: "pd.DataFrame") -> "xr.Dataset":
        from torch_oem.output.dataset import as_dataset, on_grids, with_variances

        if (model := self._estimate.model)._has_fields:
            return with_variances(on_grids(states, self._labels, ("", "_sd")), model, self._labels)
        return as_dataset(states, {name: getattr(self, name) for name in ("Q", "Q_se", "R", "R_se")}, self._labels)

    @property
    def _report(self) -> Report:
        return Report(self._estimate, self._labels, *(getattr(self, name) for name in Report._fields[2:]))

    @property
    def _filtered(self) -> States:
        rows, trace = self._estimate.summary.last_rows, self._estimate.summary.last_trace
        return States.join(self._states or [States.of(rows, trace.cycle, trace.mean, trace.variance)])

    @cached_property
    def _smoothed(self) -> States:
        if not (rows := Rows.join(self._rows) if self._rows else self._estimate.summary.last_given):
            raise ValueError("the checkpoint kept too little of its rows to smooth them. Pass them to oem.smooth")
        filtered = self._filtered[-len(rows) :]
        moments = smoothed_end(self._estimate, rows, filtered.mean[0], filtered.variance[0])
        return replace(filtered, mean=moments.state, variance=moments.state_variance)
