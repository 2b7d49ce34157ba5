"""From the names that `fit` takes to the parts of an online step."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_oem import filters
from torch_oem._catalog import E_STEPS, ENGINES, ESTIMATES, FILTERS, METHODS
from torch_oem._limits import as_count
from torch_oem.components.enlarged import Enlarged
from torch_oem.components.field import Field
from torch_oem.e_steps import EStep, ImportanceSampler, OneStepSmoother, smoother_for
from torch_oem.filters import Filter, KalmanFilter
from torch_oem.filters.local import FEWEST_MEMBERS
from torch_oem.model import StateSpaceModel
from torch_oem.optim.m_step import MStep
from torch_oem.step import OnlineStep

LARGEST_DENSE_STATE = 500
LARGEST_EXACT_FIELD = 250  # beyond it, the local filter gives nearly the same answer in a tenth of the time


@dataclass(frozen=True)
class FitOptions:
    """The options of `fit` that say how to estimate."""

    estimate: str = "none"
    method: str = "online"
    filter: Any = "auto"
    e_step: Any = "auto"
    members: int | None = None
    lag: int | None = None
    seed: int = 0
    track: bool = False
    bias: bool = False
    outliers: float | None = None
    iterations: int | None = None
    engine: str = "auto"
    compile: bool = False
    autocorrelated: str | None = None
    offsets: bool = False

    def __post_init__(self) -> None:
        _require("estimate", self.estimate, ESTIMATES)
        _require("method", self.method, METHODS)
        _require("engine", self.engine, ENGINES)
        if self.autocorrelated is not None:
            _require("autocorrelated", self.autocorrelated, ESTIMATES[:-1])
        if not isinstance(self.offsets, bool):
            raise ValueError("offsets is True or False. Give known ones to the model, as StateSpaceModel(offsets=...)")
        if self.compile and self.engine in ("numba", "eager"):
            raise ValueError(f"compile belongs to the graph engine, not to '{self.engine}'")
        for name, least in {"members": 2, "lag": 0, "iterations": 1}.items():
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least=least)
        if self.iterations is not None and self.method != "batch":
            raise ValueError("iterations is a positive count, and belongs to the method batch")
        if self.members is not None and self.filter == "kalman":
            raise ValueError("the Kalman filter has no members; leave members out, or choose an ensemble filter")
        if not callable(self.filter) or isinstance(self.filter, Filter):
            _require("filter", self.filter, ("auto", *FILTERS))
        if not callable(self.e_step) or isinstance(self.e_step, EStep):
            _require("e_step", self.e_step, ("auto", *E_STEPS))
        if (callable(self.filter) and (self.members or self.outliers)) or (
            callable(self.e_step) and self.lag is not None
        ):
            raise ValueError(
                "members, outliers and lag do not reach a filter or E-step that you build; pass them to it"
            )
        if self.method == "batch" and (self.track or self.outliers or not self.names):
            raise ValueError("batch EM needs something to estimate, and can neither track nor discount outliers")
        if self.method == "batch" and str(self.e_step).startswith("importance"):
            raise ValueError("batch EM smooths the whole record, which importance sampling cannot; use method online")
        if (self.track and not self.names) or (self.bias and "Q" not in self.names):
            raise ValueError("tracking needs something to estimate, and the bias is estimated only beside Q")

    @property
    def names(self) -> list[str]:
        """The covariances to estimate."""
        return [] if self.estimate == "none" else list(self.estimate)

    @property
    def resolved_method(self) -> str:
        published = self.e_step not in ("auto", "lagged") or self.filter in ("vmpf", "bootstrap")
        return "online" if self.method == "auto" and (self.track or published) else self.method

    def enlarges(self, model: StateSpaceModel) -> bool:
        """Tell whether errors that last must join this model's state."""
        return bool(self.autocorrelated or self.offsets or model._has_lasting_errors)

    def R_lasts(self, model: StateSpaceModel) -> bool:
        return "R" in (self.autocorrelated or "") or model.R_autocorrelation is not None

    def for_enlarged(self, model: StateSpaceModel) -> "FitOptions":
        """Return the options for that larger model, in which the noise of an R that lasts is a part of Q."""
        if self.method == "batch":
            raise ValueError("batch EM takes neither autocorrelated errors nor offsets; use the method auto or online")
        if self.filter in ("vmpf", "bootstrap") or str(self.e_step).startswith(("importance", "one-step")):
            raise ValueError(
                "autocorrelated errors and offsets leave some variables or observations with no noise of their own, "
                "which particles and the sampling E-steps need. Use a Gaussian filter, with the lagged E-step"
            )
        estimate = "Q" if self.R_lasts(model) and self.names else self.estimate
        return replace(self, estimate=estimate, bias=False, autocorrelated=None, offsets=False)

    def step(self, model: StateSpaceModel, floors: dict[str, Tensor] | None = None) -> OnlineStep:
        """Return the step for this model, whose variances are to stay above the floors."""
        if model._has_lasting_errors:
            whole = Enlarged(model, self.names)
            return self.for_enlarged(model).step(whole, floors and whole.joined(floors))
        bias = (model.add_bias() if model.bias is None else model.bias) if self.bias else None
        filter = self._filter(model)
        if self.method == "batch" and self.e_step != "one-step" and not filter.linearizes:
            raise ValueError(f"batch EM needs a dense Gaussian filter, which a {type(filter).__name__} is not")
        if not self.names:
            return OnlineStep(filter)
        m_step = MStep({name: getattr(model, name) for name in self.names}, self.track, bias, floors or {})
        return OnlineStep(filter, self.e_step_for(filter), m_step)

    def _filter(self, model: StateSpaceModel) -> Filter:
        if callable(self.filter):
            return self.filter(model)
        members = self.members_for(model)
        name = self.best_filter(model) if self.filter == "auto" else self.filter
        if name == "kalman":
            return KalmanFilter(model, outliers=self.outliers)
        if name == "sqrt" and self.members is None:
            members = max(members, model.size + 10)
        return getattr(filters, FILTERS[name])(model, members, outliers=self.outliers)

    def members_for(self, model: StateSpaceModel) -> int:
        n = model.size
        if self.members is not None:
            return self.members
        # Most of such a forecast's error is Q, which needs no members, and their cost is all in products with it.
        is_large_field = isinstance(model, Field) and n > 10_000
        return 50 if n < 40 else int(2.5 * n) if n <= 100 else 16 if is_large_field else 40

    def best_filter(self, model: StateSpaceModel) -> str:
        """Return the filter that "auto" stands for, as far as can be told without the data."""
        members = self.members_for(model)
        if self.e_step not in ("auto", "lagged"):
            return "enkf"
        own = model._reported()
        may_localize = members >= FEWEST_MEMBERS and (own.grid is not None or hasattr(own.dynamics, "grid"))
        # Errors in the state are no reason to localize a model that has members enough by default.
        may_localize &= own is model or self.members is not None or own.size > 100
        if model.is_linear and (
            model.size <= (LARGEST_EXACT_FIELD if own.grid else LARGEST_DENSE_STATE) or not may_localize
        ):
            return "kalman"
        return "local" if members < 0.75 * model.size and may_localize else "sqrt"

    def e_step_for(self, filter: Filter) -> EStep:
        if callable(self.e_step):
            return self.e_step(filter)
        name = (
            self.e_step if self.e_step != "auto" else "lagged" if filter.linearizes or filter.is_local else "importance"
        )
        if name == "lagged":
            return smoother_for(filter, self.lag)
        if self.lag is not None:
            raise ValueError(f"lag belongs to the lagged E-step, not to '{name}'")
        if name == "one-step":
            return OneStepSmoother(filter)
        return ImportanceSampler(filter, integrate_noise=name == "importance-integrated")


def _require(name: str, value: Any, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {value!r:.60}")
