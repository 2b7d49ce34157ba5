"""How a cycle went, and the error that names a bad one."""

import enum

from torch import Tensor


class Status(enum.IntEnum):
    """How a cycle went."""

    OK = 0
    INFINITE_OBSERVATION = 1
    FORECAST_NOT_FINITE = 2
    SINGULAR_INNOVATION = 3
    ANALYSIS_NOT_FINITE = 4


_CAUSES = {
    Status.INFINITE_OBSERVATION: "an observation is infinite. Mark missing values with NaN",
    Status.FORECAST_NOT_FINITE: "the model blew up: its forecast is not finite. "
    "Try a shorter integration step, or a prior and a Q on the scale of the state",
    Status.SINGULAR_INNOVATION: "the innovation covariance H P Hᵀ + R is singular, so the model allows an observation "
    "no uncertainty at all. Give R or Q a positive variance; in float32, try float64",
    Status.ANALYSIS_NOT_FINITE: "the analysis, its weights or its log-likelihood is not finite. "
    "Check the observation operator, and the size of the observations",
}


class FilterError(ArithmeticError):
    """A cycle failed. `cycle` counts from 1, and the state before that cycle is still usable."""

    def __init__(self, message: str, cycle: int = 0) -> None:
        super().__init__(message)
        self.cycle = cycle
        self._status: Tensor | None = None  # of each run at that cycle, if the filter's own checks found the failure


class FilterWarning(UserWarning):
    """A cycle went through, but its numbers deserve doubt. `fit` puts the first of each kind among its warnings."""


def raise_on_failure(status: Tensor, first_cycle: int) -> None:
    """Name the first bad cycle among statuses of shape (cycles, ...)."""
    if status.any():
        offset, *run = place = status.nonzero()[0].tolist()
        where = f" in run {', '.join(map(str, run))}" if run else ""
        cycle = first_cycle + offset
        error = FilterError(f"cycle {cycle} failed{where}: {_CAUSES[Status(int(status[tuple(place)]))]}", cycle)
        error._status = status[offset]
        raise error
