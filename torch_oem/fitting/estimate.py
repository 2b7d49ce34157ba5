"""What an estimation ends with."""

from dataclasses import dataclass

from torch import Tensor

from torch_oem.covariances import Covariance
from torch_oem.e_steps import ImportanceSampler, OneStepSmoother
from torch_oem.fitting.errors import Errors
from torch_oem.fitting.summary import History, Summary
from torch_oem.model import StateSpaceModel

PROCEDURES = {
    "filter": "the filter alone",
    "online": "one online pass",
    "tracked": "one online pass, tracking a drift",
    "replayed": "online passes over the record",
    "refined": "one online pass, refined to the maximum likelihood",
    "batch": "batch EM",
}


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The fitted model, with all that the warnings, the report and the result read."""

    model: StateSpaceModel
    procedure: str  # one of PROCEDURES
    converged: bool | None  # None where only the history can tell
    floors: dict[str, Tensor]  # of the variances, for each of "Q" and "R" that was estimated
    summary: Summary  # of the last pass over the record
    history: History  # of the moving estimates, over every pass or batch iteration
    errors: Errors | None
    e_step: type = object
    members: int | None = None

    @property
    def is_sampled(self) -> bool:
        """Whether the E-step was one of the published ones, which sample the noise."""
        return issubclass(self.e_step, ImportanceSampler | OneStepSmoother)

    @property
    def covariances(self) -> dict[str, Covariance]:
        """The estimated ones, by name."""
        return {name: getattr(self.model, name) for name in self.floors}
