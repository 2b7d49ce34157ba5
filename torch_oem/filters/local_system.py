"""One cycle's H, P and S as operators, for the local filter and its E-step."""

import functools
import math

import torch
from torch import Tensor, nn

from torch_oem._linalg import is_readable
from torch_oem._points import squared_distances
from torch_oem._sparse import Operator, Solution, conjugate_gradient
from torch_oem.covariances import FieldCovariance, StationaryCovariance
from torch_oem.data.state import Forecast
from torch_oem.filters.conditioning import Conditioning
from torch_oem.filters.taper import Taper, TaperBlock, gaspari_cohn
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Select
from torch_oem.systems.interpolation import PLACES, Interpolation
from torch_oem.systems.sparse import SparseLinear

# A traced solve cannot ask whether it has converged. Lorenz-96 takes 4 steps, and the quasi-geostrophic model 9.
MOST_STEPS, STEPS_WHEN_TRACED = 200, 20
# The share of a variance that its covariances beyond the taper may sum to, and still be left out of the gain.
NEGLIGIBLE = 1e-4
DIFFERENCE = 0.02  # in the logarithm of the half-width, for the slope of the weights


class Network(nn.Module):
    """The blocks of a taper that an observation operator needs.

    If that picks the variables `seen` by index, solves skip the others.
    """

    beyond: Tensor  # on a grid: 1 at the offsets that the taper does not reach

    def __init__(self, taper: Taper, seen: Tensor | None) -> None:
        super().__init__()
        self.selects, self.grid = seen is not None, taper.points.grid
        if self.grid:
            beyond = squared_distances(self.grid).sqrt() > 2 * taper.half_width * (1 - 1e-9)
            self.register_buffer("beyond", beyond.double(), persistent=False)
        self.among = self.outward = self.inward = taper.block(seen, seen)
        if self.selects:
            self.outward, self.inward = taper.block(None, seen), taper.block(seen, None)


class LocalSystem:
    """Operators on 1 + m rows: the real innovation's, and then one per member, whose P leaves that member out.

    `half_width` is each run's, of shape (..., 1). The network must reach as far as the widest of them.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        network: Network,
        forecast: Forecast,
        half_width: Tensor,
        conditioning: Conditioning | None,
    ) -> None:
        self.conditioning = conditioning
        self._whitener: tuple[Operator, Operator] | None = None
        self.model, self.network, self.forecast, self.half_width = model, network, forecast, half_width
        self.observes_all = type(model.observation) is nn.Identity
        mean = forecast.mean.unsqueeze(-2)
        self.anomalies = torch.cat([mean.mT, forecast.propagated.mT], -1).mT.sub_(mean)
        self.H, self.adjoint = _tangents(model, forecast, self.anomalies.shape)
        self.seen = self.H(self.anomalies) if network.selects else self.anomalies
        self.covariance = model.Q.given(forecast.previous.mean, **forecast.inputs)
        self.observation_noise = model.R_of_row(forecast.mean, forecast.inputs)
        self.R = self.observation_noise._multiplier()

    @functools.cached_property
    def among(self) -> Operator:
        return self._tapered(self.network.among, self.seen, self.seen)

    @property
    def noise_variances(self) -> Tensor:
        """Of this cycle's model noise, as one row."""
        return self.scaled(self.scaled(self.covariance.variances.unsqueeze(-2)))

    @functools.cached_property
    def short_Q(self) -> Tensor | None:
        """The first row of a stationary Q that ends within the taper. It then needs no Fourier transforms."""
        Q, network = self.covariance, self.network
        if not (isinstance(Q, StationaryCovariance) and Q.grid == network.grid and self.forecast.dt is None):
            return None
        row = Q.row
        return row if is_readable(row) and (row.abs() @ network.beyond <= NEGLIGIBLE * row[..., 0]).all() else None

    @functools.cached_property
    def _Q(self) -> Operator:
        return self.covariance._multiplier()

    def scaled(self, rows: Tensor) -> Tensor:
        """Take rows from the noise of a usual step to that of this cycle."""
        dt = self.forecast.dt
        return rows if dt is None else rows * self.model.noise_scale(dt).unsqueeze(-2)

    def Q(self, rows: Tensor) -> Tensor:
        return self.scaled(self._Q(self.scaled(rows)))

    def spread(self, u: Tensor) -> Tensor:
        """Return P Hᵀ u."""
        if not self.network.selects:
            return self._P(self.adjoint(u))
        product = self._tapered(self.network.outward, self.anomalies, self.seen)(u)
        return product.add_(self.Q(self.adjoint(u))) if self.short_Q is None else product

    def spread_slope(self, u: Tensor) -> Tensor:
        """Return the derivative of P Hᵀ u by the logarithm of the half-width."""
        block = self.network.outward
        z = block.distances / self.half_width
        slopes = (gaspari_cohn(z / math.exp(DIFFERENCE)) - gaspari_cohn(z * math.exp(DIFFERENCE))) / (2 * DIFFERENCE)
        return block.leave_one_out(self.anomalies, self.seen, slopes)(u if self.network.selects else self.adjoint(u))

    def gather(self, r: Tensor) -> Tensor:
        """Return H P r."""
        if not self.network.selects:
            return self.H(self._P(r))
        product = self._tapered(self.network.inward, self.seen, self.anomalies)(r)
        return product.add_(self.H(self.Q(r))) if self.short_Q is None else product

    def solve(self, d: Tensor, observed: Tensor, variance: Tensor, tolerance: float, inflation: float = 1) -> Solution:
        """Return (H P Hᵀ + inflation R)⁻¹ d, with zeros where nothing was observed.

        `variance` is the diagonal of S = H P Hᵀ + R, or near it.
        """

        def S(u: Tensor) -> Tensor:
            return self._HPH(u).add_(self.R(u), alpha=inflation)

        steps, R = MOST_STEPS if is_readable(d) else STEPS_WHEN_TRACED, self.observation_noise.variances
        if self.conditioning is None:
            variance = variance if inflation == 1 else variance.add(R, alpha=inflation - 1)
            weights = torch.where(observed & (variance > 0), 1 / variance, 0).unsqueeze(-2)
            return conjugate_gradient(S, d, weights, tolerance, steps)
        if self._whitener is None:  # all the solves of one system have the same gaps
            assert isinstance(self.covariance, FieldCovariance)
            scale = self.model.noise_scale(self.forecast.dt)
            self._whitener = self.conditioning.whitener(
                self.covariance, scale, self.anomalies, self.half_width, R, observed
            )
        whiten, back = self._whitener
        # Precise values leave a hundredth of the forecast's error, and the solve's own must be small beside that.
        weights = observed.to(d).unsqueeze(-2)
        found = conjugate_gradient(lambda z: whiten(S(back(z))), whiten(d), weights, tolerance / 10, steps)
        return found._replace(x=back(found.x))

    def _tapered(self, block: TaperBlock, left: Tensor, right: Tensor) -> Operator:
        return block.leave_one_out(left, right, gaspari_cohn(block.distances / self.half_width), self.short_Q)

    def _P(self, r: Tensor) -> Tensor:
        return self.among(r).add_(self.Q(r)) if self.short_Q is None else self.among(r)

    def _HPH(self, u: Tensor) -> Tensor:
        if not self.network.selects:
            return self.gather(self.adjoint(u))
        product = self.among(u)
        return product.add_(self.H(self.Q(self.adjoint(u)))) if self.short_Q is None else product


def _tangents(model: StateSpaceModel, forecast: Forecast, shape: torch.Size) -> tuple[Operator, Operator]:
    """Return H and Hᵀ. Those of a function come from autograd, at the forecast's mean."""
    observation = model.observation
    if type(observation) is nn.Identity:
        return observation.forward, observation.forward
    if type(observation) is SparseLinear:
        return observation.pattern.times(observation.values), observation._adjoint
    if type(observation) is Interpolation:
        places = {name: forecast.inputs[name] for name in PLACES}
        return functools.partial(observation.forward, **places), functools.partial(
            observation.adjoint, size=model.size, **places
        )
    if type(observation) is Select:
        indices = observation.indices % model.size

        def scatter(u: Tensor) -> Tensor:
            return u.new_zeros(*shape[:-2], model.size, shape[-2]).index_add_(-2, indices, u.mT).mT

        return lambda x: x.mT.index_select(-2, indices).mT, scatter
    with torch.inference_mode(False), torch.enable_grad():
        x = forecast.mean.detach().unsqueeze(-2).expand(shape).clone().requires_grad_()
        y = model.observe(x, **forecast.inputs)
        if not y.requires_grad:
            raise ValueError("the local filter needs an observation operator that autograd can differentiate")
        u = torch.zeros_like(y, requires_grad=True)
        # Hᵀ u is linear in u, so its own adjoint is H.
        (pulled,) = torch.autograd.grad(y, x, u, create_graph=True)
    return functools.partial(_pull_back, pulled, u), functools.partial(_pull_back, y, x)


def _pull_back(output: Tensor, input: Tensor, rows: Tensor) -> Tensor:
    return torch.autograd.grad(output, input, rows, retain_graph=True)[0].clone()
