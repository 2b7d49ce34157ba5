"""What an estimation ends with."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import diagonal
from torch_oem.covariances import Covariance
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import State
from torch_oem.e_steps import EStep
from torch_oem.fitting.options import FitOptions
from torch_oem.fitting.standard_errors import LARGEST_RELATIVE_ERROR, Errors
from torch_oem.model import StateSpaceModel
from torch_oem.passes.summary import History, Summary
from torch_oem.systems.interpolation import Interpolation

PROCEDURES = {
    "filter": "the filter alone",
    "online": "one online pass",
    "tracked": "one online pass, tracking a drift",
    "replayed": "online passes over the record",
    "refined": "one online pass, refined to the maximum likelihood",
    "batch": "batch EM",
    "trained": "training beside online EM",
}


class Event(NamedTuple):
    """A piece of work that is done: a chunk of a pass, or an iteration."""

    stage: str  # "online", "train", "epoch", "replay", "batch", "refine", "refit", or "final" for the answer's pass
    cycles: int  # filtered so far while estimating, over all passes
    rows: Rows | None = None
    trace: Trace | None = None
    repeats: bool = False  # the online pass went over these rows again, from better first guesses
    log_likelihood: Tensor | None = None  # of the record, at an iteration
    scalars: dict[str, float] | None = None  # of training, such as its loss, by their tags in TensorBoard


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The fitted model, with all that the warnings, the report and the result read."""

    model: StateSpaceModel
    options: FitOptions
    procedure: str  # one of PROCEDURES
    converged: bool | None  # None where only the history can tell
    floors: dict[str, Tensor]  # of the variances, for each of "Q" and "R" that was estimated
    summary: Summary  # of the last pass over the record
    last_analysis: State  # of that pass, at its last cycle
    filter: str  # the name of its class
    history: History  # of the moving estimates, over every pass or batch iteration
    errors: Errors | None
    engine: str  # that ran the cycles
    engine_reason: str | None  # why no faster one did
    e_step: type[EStep] = EStep
    aic: Tensor | None = None  # at the exact maximum, for each run that shares no estimate with another
    members: int | None = None
    choices: dict[str, float] = field(default_factory=dict)  # of the filter, as it ended
    training: dict[str, Any] | None = None  # what it chose, and how far it went
    parameter_errors: dict[str, Tensor] = field(default_factory=dict)  # standard errors, by the parameters' names

    @property
    def is_sampled(self) -> bool:
        """Whether the E-step was one of the published ones, which sample the noise."""
        return self.e_step.is_sampled

    def standard_errors(self, name: str) -> Tensor | None:
        """Return those of the entries of Q or R, with NaN where there is none, or None if no entry has one."""
        if not self.errors or name not in self.errors.entries:
            return None
        return self.errors.entries[name].nan_to_num(torch.nan, torch.nan)

    def variance_errors(self, name: str) -> Tensor | None:
        """Return those of the variances alone, which a state that is too large for a matrix has as well."""
        if (entries := self.standard_errors(name)) is not None:
            return diagonal(entries)
        if not self.errors or name not in self.errors.variances:
            return None
        errors, variances = self.errors.variances[name], getattr(self.model, name).variances
        return errors.where(errors < LARGEST_RELATIVE_ERROR * variances, torch.nan)

    @property
    def kinds(self) -> dict[int, str]:
        """Of scattered reports: the name of each instrument's field, by one of the columns that share its R."""
        reports = self.model.observation
        return (
            dict(zip(reports.first_columns, reports.kinds, strict=True)) if isinstance(reports, Interpolation) else {}
        )

    def R_by_kind(self) -> tuple[Tensor, Tensor | None]:
        """Return R and its standard errors with one row for each of the `kinds`."""
        columns, errors = list(self.kinds), self.variance_errors("R")
        R = self.model.R.variances.detach()[..., columns].diag_embed()
        if errors is None:
            return R, None
        return R, torch.full_like(R, torch.nan).diagonal_scatter(errors[..., columns].to(R), 0, -2, -1)

    def features(self, name: str) -> dict[str, tuple[Tensor, Tensor | None]]:
        """Return the mean variance of Q or R and its structure's own parameters, each with its error if it has one."""
        covariance, errors = getattr(self.model, name), self.errors or Errors({}, {}, {}, {}, {})
        own = {key: (value, errors.features.get(f"{name}_{key}")) for key, value in covariance.features().items()}
        return {"mean_variance": (covariance.variances.mean(-1), errors.mean_variance.get(name))} | own

    @property
    def covariances(self) -> dict[str, Covariance]:
        """The estimated ones, by name."""
        return {name: getattr(self.model, name) for name in self.floors}
