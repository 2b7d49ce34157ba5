"""Where a fitted model's record ended."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torch_oem.data.series import Rows
from torch_oem.data.state import State


@dataclass(frozen=True, kw_only=True)
class Ending:
    """All that it takes to go on without the record."""

    analysis: State  # at the last row of each record
    time: Tensor  # of those rows: () or (records,). Without times, their numbers
    step: Any  # between times, as `fit` takes it; None without times
    labels: dict[str, Any]  # the fields of `Labels` that describe the times and the records
    filter: str  # the class that made the analysis
    options: dict[str, Any]  # "filter", "members" and "outliers", as they were given to the fit
    first_row: Rows  # with its inputs, at which the user's own code can be tried

    def taken_up(self, start: State | None, fresh: State, filter: object) -> State:
        """Return `start` in place of a filter's first state, if this filter could have made it."""
        if start is None or (type(filter).__name__, _shape(fresh)) != (self.filter, _shape(start)):
            return fresh
        start = start.map(Tensor.clone)
        return replace(start, index=0, seed=fresh.seed, memory=fresh.memory | start.memory)

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes, and the members can be many


def _shape(state: State) -> tuple[int, ...]:
    return (state.mean if state.members is None else state.members).shape
