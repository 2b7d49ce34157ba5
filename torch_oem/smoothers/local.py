"""Smoothed states of the local filter. The real innovations give the mean, and the simulated ones its error."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oem._sparse import Operator
from torch_oem.data.state import Cycle
from torch_oem.e_steps.local_scores import LocalTangent, Scores, across_analysis, scores
from torch_oem.filters import Filter, LocalFilter
from torch_oem.filters.half_width import Networks
from torch_oem.filters.taper import gaspari_cohn
from torch_oem.smoothers.moments import Moments

LAG = 8


class LocalMoments:
    """Called with consecutive cycles, this yields their moments given all of them, newest first."""

    def __init__(self, filter: Filter) -> None:
        assert isinstance(filter, LocalFilter)
        self.filter, self.tangent = filter, LocalTangent.of(filter)
        # Later rows bear on every variable, and not only on those that are observed.
        self.networks = filter.networks if filter.networks.seen is None else Networks(filter.taper, None)
        self.networks.to(filter.model.prior_mean)

    def __call__(self, _: Filter, cycles: list[Cycle]) -> Iterator[Moments]:
        for found in scores(self.filter, self.tangent, cycles, keeps_excess=True):
            cycle, system = found.step.cycle, found.system
            mean, anomalies = self._smoothed(found)
            model = self.filter.model
            observed = model.observe(model._without_noise(mean).unsqueeze(-2), **cycle.forecast.inputs).squeeze(-2)
            variances = _variance(anomalies), _variance(system.H(model._without_noise(anomalies)))
            yield Moments(state=mean, state_variance=variances[0], observed=observed, observed_variance=variances[1])

    def _smoothed(self, found: Scores) -> tuple[Tensor, Tensor]:
        """Return the smoothed mean, and anomalies with its variance after a row of zeros."""
        cycle, _, weights, _, excess = found.step
        system, analysis = found.system, cycle.analysis
        assert analysis.members is not None
        mean = analysis.mean.unsqueeze(-2)
        anomalies = torch.cat([mean, analysis.members], -2) - mean
        if excess is None:
            return analysis.mean, anomalies
        block, later = self.networks.reaching(system.half_width).among, found.r - system.adjoint(weights)
        taper = gaspari_cohn(block.distances / system.half_width)
        moves = block.leave_one_out(system.anomalies, system.anomalies, taper)(later).add_(system.Q(later))
        before = across_analysis(cycle, anomalies + excess, backwards=True)
        after = before - moves
        after[..., 0, :] = 0
        # A few members tell only roughly what share of a variance is left, so each point pools it over the taper.
        variance, pooled = analysis.variance, block.pattern.times(taper.index_select(-1, block.places))
        share = _ratio(*(_pooled(_ratio(_variance(errors), variance), pooled) for errors in (after, before)))
        scale = _ratio(variance * share.clamp(max=1), _variance(after)).sqrt()
        return analysis.mean + moves[..., 0, :], after * scale.unsqueeze(-2)


def _variance(rows: Tensor) -> Tensor:
    return rows[..., 1:, :].var(-2)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)


def _pooled(values: Tensor, taper: Operator) -> Tensor:
    return taper(values.unsqueeze(-2)).squeeze(-2)
