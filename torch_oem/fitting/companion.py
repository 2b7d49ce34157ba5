"""The estimator beside a filter or a model program that is not ours."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._autocast import without_autocast
from torch_oem._checks import as_finite, as_numbers, require_memory
from torch_oem._linalg import centred, cholesky, regress, sample_covariance, whitener
from torch_oem._migrations import without_class_names
from torch_oem.covariances import Covariance
from torch_oem.data.tree import cast, pack, unpack
from torch_oem.e_steps import EStep, smoother_for
from torch_oem.filters.base import EnsembleFilter
from torch_oem.model import StateSpaceModel
from torch_oem.optim import OnlineEM, PowerDecay


class Companion:
    """Estimate Q and R from the arrays of an ensemble filter that runs elsewhere, and draw noise for it.

    Args:
        filter: one of ours with as many members, or an E-step built on one. It makes an analysis of its own, for the
            E-step to read. Its model gives the first guesses and the observation operator, and holds the moving
            estimates; the model's dynamics are never run.
        estimate: "QR", "Q" or "R".
        track: follow a drifting Q and R.
        seed: decides every random draw.
    """

    def __init__(self, filter: EnsembleFilter | EStep, estimate: str = "QR", *, track: bool = False, seed: int = 0):
        own = filter.filter if isinstance(filter, EStep) else filter
        if not isinstance(own, EnsembleFilter):
            raise TypeError(f"a Companion is built on an ensemble filter, not on a {type(own).__name__}")
        if estimate not in ("QR", "Q", "R"):
            raise ValueError(f"estimate must be QR, Q or R, not {estimate!r}")
        self.model = own.model
        self._filter, self._state, self._draws = own, own.initial_state(seed), 0
        self._e_step = filter if isinstance(filter, EStep) else smoother_for(own)
        self._em = OnlineEM([getattr(self.model, name) for name in estimate], track=track)
        self._schedule = PowerDecay(self._em)

    @torch.no_grad()
    @without_autocast
    def update(self, analysis: Any, forecast: Any, y: Any, dt: float | None = None, **inputs: Any) -> float:
        """Take one cycle, and return its log-likelihood. The arrays are copied.

        Args:
            analysis: the members that the cycle started from, of shape (members, n).
            forecast: each of them after the model, in the same order, and before any noise or inflation.
            y: the observations, of shape (p,), with NaN where there is none.
            dt: the length of the cycle, in usual steps.
            inputs: what the observation operator takes.
        """
        state = self._state
        analysis, forecast = self._members(analysis, "analysis"), self._members(forecast, "forecast")
        if (y := as_numbers(y, "y")).ndim > state.mean.ndim:
            raise ValueError(f"y has shape {tuple(y.shape)}, but a cycle has one row of {self.model.R.size} values")
        if state.index:
            analysis, forecast = self._carried_over(analysis, forecast)
        given = replace(state, mean=analysis.mean(-2), members=analysis, covariance=None, log_weights=None)
        cycle = self._filter(given, y, dt, propagated=forecast, **inputs)
        cycle.check()
        self._em.step(self._e_step(cycle))
        self._schedule.step()
        self._state = cycle.analysis
        return float(cycle.log_likelihood.sum())

    @property
    def Q(self) -> np.ndarray:
        """The moving estimate, which the next forecast should use."""
        return _dense(self.model.Q)

    @property
    def R(self) -> np.ndarray:
        """The moving estimate, which the next analysis should use."""
        return _dense(self.model.R)

    @torch.no_grad()
    @without_autocast
    def noise(self, dt: float | None = None) -> np.ndarray:
        """Return new model noise for each member, of shape (members, n), without forming the matrix Q."""
        if dt is not None and not 0 < dt < float("inf"):
            raise ValueError(f"dt must be positive and finite, not {dt}")
        state, self._draws = self._state, self._draws + 1
        assert state.members is not None
        draws = self.model.Q.sample(state.members.shape[:-1], state.generator(f"noise {self._draws}"))
        return (draws * self.model.noise_scale(dt)).cpu().numpy()

    def answer(self) -> StateSpaceModel:
        """Return a model whose Q and R are what `fit` would report after the cycles so far. More may follow."""
        # The statistics that are still waiting count too, but only for this answer.
        saved = copy.deepcopy((self.model.state_dict(), self._em.state_dict()))
        self._em.step(self._e_step.flush())
        for covariance in self._em.covariances if self._e_step.is_averaged else ():
            covariance.load_state_dict(self._em.average(covariance).state_dict())
        answer = self.model._with_own_covariances()
        self.model.load_state_dict(saved[0])
        self._em.load_state_dict(saved[1])
        return answer

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to go on, in a form that `torch.load(weights_only=True)` reads."""
        parts = {name: part.state_dict() for name, part in self._parts.items()}
        return copy.deepcopy({"loop": parts | {"state": pack(self._state)}, "draws": self._draws})

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.load_state_dict(saved["loop"][name])
        like = self.model.prior_mean
        self._state = cast(unpack(without_class_names(saved["loop"]["state"])), like.device, like.dtype)
        self._draws = saved["draws"]

    @property
    def _parts(self) -> dict[str, Any]:
        return {"model": self.model, "e_step": self._e_step, "em": self._em, "schedule": self._schedule}

    def _carried_over(self, analysis: Tensor, forecast: Tensor) -> tuple[Tensor, Tensor]:
        """Move the members to our own last analysis, and their forecasts along with them, by regression.

        Otherwise the other filter's sampling error would be read as model error, and its inflation as the opposite.
        """
        own, tangent = self._state, getattr(self._e_step, "tangent", None)
        assert own.members is not None
        if tangent is not None:
            slopes = tangent.to(analysis.device).slopes(analysis, forecast)
            return own.members, forecast + tangent.pattern.times(slopes)(own.members - analysis)
        if own.covariance is None or analysis.shape[-2] <= analysis.shape[-1]:
            return analysis, forecast
        white = centred(analysis) @ whitener(cholesky(sample_covariance(analysis))).mT
        moved = own.mean.unsqueeze(-2) + white @ cholesky(own.covariance).mT
        return moved, forecast + (moved - analysis) @ regress(forecast, analysis).mT

    def _members(self, values: Any, name: str) -> Tensor:
        members, like = as_finite(values, name), self._state.members
        assert like is not None
        if members.shape != like.shape:
            raise ValueError(
                f"{name} has shape {tuple(members.shape)}, but needs shape {tuple(like.shape)}: one row for each member"
            )
        return members.to(like)


def _dense(covariance: Covariance) -> np.ndarray:
    what = f"A matrix of {covariance.size:,} variables"
    require_memory(4 * covariance.size**2, what, "Use noise(), and read model.Q or model.R in their own structure.")
    return covariance.matrix.detach().cpu().numpy().copy()
