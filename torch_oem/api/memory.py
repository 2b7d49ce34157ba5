"""What a fitted model remembers of its data and of its fit."""

import copy
import re
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._catalog import FILTERS
from torch_oem._names import are_made_up
from torch_oem.data.ending import Ending
from torch_oem.data.series import Rows
from torch_oem.data.state import State
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.options import FitOptions
from torch_oem.inputs import Source
from torch_oem.inputs.screen import Screen
from torch_oem.labels import Labels
from torch_oem.model import StateSpaceModel
from torch_oem.passes.loop import Loop
from torch_oem.passes.predict import last_analyses


def as_in_fit(model: StateSpaceModel, filter: Any, members: int | None, outliers: Any) -> tuple[Any, int | None, Any]:
    """Return these options, with the model's own where they are left open."""
    if model._ending is None or callable(filter):
        return filter, members, outliers
    own = model._ending.options
    if filter in ("auto", own["filter"]):
        filter, members = own["filter"], own["members"] if members is None else members
    return filter, members, own["outliers"] if outliers is None else outliers


def remember_labels(model: StateSpaceModel, labels: Labels, source: Source) -> None:
    """Give a fitted model its step and its names. Names that a reader or the package made up are left out."""
    # With a dt of the user's own, the times say nothing of the model's step.
    model.step = None if source.step is None and source.extras.dt else _step(labels, source.step)
    model.usual_sd = source.model.usual_sd
    if source.has_tables and not are_made_up(labels.columns):
        model.columns = list(labels.columns)
    if model.columns:
        model.states = list(labels.states)
        model.units = {name: labels.units[name] for name in labels.columns if name in labels.units}


def _step(labels: Labels, stated: Any) -> Any:
    """Return the step in a form that means the same on any other table."""
    if labels.step is None:
        return stated
    count, _, unit = labels.step.replace(",", "").partition(" ")
    if stated is None:
        return f"{count} {unit}"
    is_bare = re.fullmatch(r"[\d.e+-]+", str(stated)) and not unit.startswith("unit")
    return f"{stated} {unit}" if is_bare else stated


@dataclass(frozen=True)
class Finish:
    """How a fit ended. Records of unequal length take another pass, so it becomes an `Ending` only when asked to."""

    given: StateSpaceModel  # before it went on from a last analysis
    outliers: float | bool | None  # as it was given
    first_row: Rows
    records: Rows | None  # all the rows, if they are several records
    screens: bool

    @torch.no_grad()
    @without_autocast
    def model(self, estimate: Estimate, labels: Labels) -> StateSpaceModel:
        """Return the estimate's model with its ending, and with a prior that suits any record."""
        model, filter, members = estimate.model, estimate.options.filter, estimate.options.members
        if callable(filter) or estimate.training:
            filter = next((name for name, kind in FILTERS.items() if kind == estimate.filter), "auto")
            members = estimate.members
        analysis, time = self._last_analyses(estimate, filter, members)
        if model._start is not None:
            analysis = replace(analysis, index=analysis.index + model._start.index)
            model = _with_prior_of(model, self.given)
        model._ending = Ending(
            analysis=analysis.map(Tensor.clone),
            time=(time.expand(len(labels.records)) if labels.records else time).cpu().clone(),
            step=labels.step and _step(labels, model.step),
            labels={name: value for name, value in vars(labels).items() if name not in ("columns", "states", "units")},
            filter=estimate.filter,
            options={"filter": filter, "members": members, "outliers": self.outliers},
            first_row=self.first_row,
        )
        return model

    def _last_analyses(self, estimate: Estimate, filter: str, members: int | None) -> tuple[State, Tensor]:
        """Return the analysis at each record's last row, and that row's time."""
        summary, rows = estimate.summary, self.records
        if rows is None or (rows.record is None and _ends_together(rows)):
            times = summary.last_trace.cycle if summary.last_rows.time is None else summary.last_rows.time
            return estimate.last_analysis, times[-1]
        options = FitOptions(filter=filter, members=members, outliers=estimate.options.outliers)
        options = FitOptions(filter=estimate.options.filter) if callable(estimate.options.filter) else options
        step = replace(options.step(estimate.model), joins_records=rows.record is not None)
        (screen := Screen(self.screens)).add(rows)
        screen.periods = estimate.model._periods
        return last_analyses(Loop(step, estimate.options.seed, rows.y.shape[1:-1]), screen.ready(0, True)[0] or rows)


def _ends_together(rows: Rows) -> bool:
    return rows.present is None or bool(rows.present[-1].all())


def _with_prior_of(model: StateSpaceModel, other: StateSpaceModel) -> StateSpaceModel:
    """Return a shallow copy with another model's prior."""
    model = model._shallow_copy()
    model.prior_mean, model.prior_cov = copy.deepcopy((other.prior_mean, other.prior_cov))
    model.has_prior_mean, model.has_prior_cov, model._start = other.has_prior_mean, other.has_prior_cov, None
    return model
