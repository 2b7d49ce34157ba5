"""A diffuse start, by the augmented filter of de Jong (1991), The diffuse Kalman filter, Ann. Statist. 19.

An unknown vector δ, with a flat prior, is added to the state at each record's first row. The ordinary filter runs as if
δ were zero, under any finite prior. Each forecast's mean would move by X δ, and each innovation by -E δ with E = H X.
So δ has the information M = Σ Eᵀ S⁻¹ E and the estimate M⁻¹ b, with b = Σ Eᵀ S⁻¹ d.
Mathematics: "The diffuse start".
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._linalg import apply, diagonal, identity, precise, symmetric
from torch_oem.data.series import Rows, Trace, for_runs
from torch_oem.data.state import Linearization
from torch_oem.data.tree import Bundle
from torch_oem.e_steps.lag import Position
from torch_oem.engines.base import Engine
from torch_oem.engines.choice import EngineChoice
from torch_oem.model import StateSpaceModel
from torch_oem.step import Carry, OnlineStep, Schedule

# Once δ's variances sum to less than this, in units of the finite prior's, the ordinary filter can take δ over.
SETTLED = 100
CHUNK_NUMBERS = 2e5  # the most numbers in each series of matrices of a chunk


@dataclass(frozen=True, kw_only=True)
class Sums(Bundle):
    """What the rows so far say about δ (d entries). Records are numbered as in `Rows.record`, or else by run."""

    scale: Tensor  # (records, d): the units of δ, in which M is about 1 at most
    columns: Tensor  # (n, d): what each of its entries adds to the state
    normal: Tensor  # (records, d, d + 1): [M | b]
    effect: Tensor  # (*runs, n, d): X at the latest cycle
    retained: Tensor  # (*runs, n, n): I - G H of that cycle
    record: Tensor  # (*runs): the record of that cycle
    is_new: Tensor  # (*runs): whether a record's first row is still to come


class Posterior(NamedTuple):
    """The distribution of δ. A direction that no row has shown has a mean of zero, and a huge but finite variance."""

    mean: Tensor  # (..., d)
    root: Tensor  # (..., d, d): the covariance is root rootᵀ
    is_seen: Tensor  # (..., d): whether the rows have shown each column of the root
    log_likelihood: Tensor  # (...): the diffuse log-likelihood less the ordinary filter's

    def columns(self) -> Tensor:
        """Return the mean, followed by the root with its unseen columns zeroed, of shape (..., d, 1 + d)."""
        return torch.cat([self.mean.unsqueeze(-1), self.root * self.is_seen.unsqueeze(-2)], -1)

    def at(self, index: Any) -> "Posterior":
        """Index the leading axes."""
        return Posterior(*(part[index] for part in self))


def start(model: StateSpaceModel, runs: torch.Size, joins_records: bool = False) -> Sums | None:
    """Return the sums before any row, or None if no variable starts diffuse."""
    if (variables := model._diffuse_variables) is None:
        return None
    records, n = model.batch_shape if joins_records else runs, model.size
    variances = precise(model.prior_cov.variances + model.Q.variances).detach()
    scale = variances.expand(*records, n).reshape(-1, n)[:, variables].sqrt()
    d, basis = scale.shape[-1], identity(n, scale)
    if (own := model._start_basis) is not None:
        basis[: len(own), : len(own)] = own
    record = torch.arange(runs.numel(), device=scale.device).view(runs)
    return Sums(
        scale=scale,
        columns=basis[:, variables],
        normal=scale.new_zeros(len(scale), d, d + 1),
        effect=scale.new_zeros(*runs, n, d),
        retained=scale.new_zeros(*runs, n, n),
        record=torch.zeros_like(record) if joins_records else record,
        is_new=variables.new_ones(runs),
    )


def extended(sums: Sums, steps: Linearization, rows: Rows) -> tuple[Tensor, Sums]:
    """Return X for the ordinary filter's next cycles, of shape (cycles, *runs, n, d), and the sums after them."""
    X = _in_pairs(*_recursion(sums, steps, rows))[1:]
    return X, _after(sums, steps, rows, X, _evidence(steps, X))


def posterior(sums: Sums, dtype: torch.dtype = torch.float64) -> Posterior:
    """Return the distribution of each record's δ. `dtype` is that of the filter, whose rounding limits what is seen."""
    return _solved(sums.normal, sums.scale, dtype)


def unknown(sums: Sums, X: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return what δ adds to each forecast given all rows: X δ̂, and X M^-½, whose square is its covariance."""
    delta = posterior(sums, rows.y.dtype).at(owners(sums, rows))
    return apply(X, delta.mean), X @ delta.root


def owners(sums: Sums, rows: Rows) -> Tensor:
    """Return the record of each cycle, of shape (cycles, *runs), or with one cycle if each run is a record."""
    return sums.record[None] if rows.record is None else rows.record.maximum(~rows.record)


class Opening(Engine):
    """Runs a record's first cycles: it wraps an engine that keeps its steps, and corrects its trace for δ.

    Once δ is known well enough, it is added to the filter's state, and this object becomes false. That is tested after
    1, 2, 4, ... cycles, so that the result does not depend on where chunks end.
    """

    def __init__(self, engine: Engine, sums: Sums) -> None:
        super().__init__(engine.step)
        self.engine, self.name = engine, engine.name
        self.sums: Sums | None = sums

    def __bool__(self) -> bool:
        return self.sums is not None

    def length(self, carry: Carry, rows: Rows, position: Position) -> int:
        model = self.step.model
        numbers = carry.filter["mean"][..., 0].numel() * model._larger_size**2
        most = max(1, int(CHUNK_NUMBERS // numbers))
        if not self.step.joins_records:
            most = min(most, 2 ** position.done.bit_length() - position.done)
        return min(most, self.engine.length(carry, rows[:most], position))

    def advance(self, carry: Carry, rows: Rows, schedule: Schedule) -> tuple[Carry, Trace]:
        carry, trace = self.engine.advance(carry, rows, schedule)
        assert self.sums and trace.steps
        trace, self.sums = _corrected(self.sums, trace, trace.steps, rows)
        is_due = not self.step.joins_records and (schedule.position.done + len(rows)).bit_count() == 1
        if is_due and posterior(self.sums, rows.y.dtype).root.square().sum((-2, -1)).max() < SETTLED:
            carry, self.sums = self.joined(carry), None
        return carry, trace

    def joined(self, carry: Carry) -> Carry:
        """Return the carry with what is known of δ in its state."""
        sums, state = self.sums, carry.filter
        assert sums is not None
        dtype, effect = self.step.model.prior_mean.dtype, sums.retained @ sums.effect
        delta = _solved(sums.normal[sums.record], sums.scale[sums.record], dtype)
        # A direction that no row has shown stays vague, but not so vague that P would lose the others to rounding.
        vague = torch.finfo(dtype).eps ** -0.125 * delta.root / delta.root.norm(dim=-2, keepdim=True)
        root = delta.root.where(delta.is_seen.unsqueeze(-2), vague)
        mean, spread = state["mean"] + apply(effect, delta.mean), effect @ root
        moments = {"mean": mean, "covariance": state["covariance"] + symmetric(spread @ spread.mT)}
        return carry._replace(filter=state | {name: part.to(state["mean"]) for name, part in moments.items()})


def opening(step: OnlineStep, runs: torch.Size, engines: EngineChoice) -> Opening | None:
    """Return the engine for a diffuse start, or None if there is none. Whoever keeps the steps corrects them itself."""
    if step.keeps_steps or not step.filter.is_exact:
        return None
    sums = start(step.model, runs, step.joins_records)
    if sums is None:
        return None
    return Opening(replace(engines, compile=False).engine(replace(step, keeps_steps=True), runs), sums)


def _corrected(sums: Sums, trace: Trace, steps: Linearization, rows: Rows) -> tuple[Trace, Sums]:
    """Return the trace of the diffuse filter. A value that depends on an unseen part of δ has NaN as innovation."""
    X = _in_order(*_recursion(sums, steps, rows))[1:]
    evidence, owner = _evidence(steps, X), owners(sums, rows).expand(len(rows), *sums.is_new.shape)
    continues = owner == torch.cat([owner[:1], owner[:-1]])  # false where a new record starts
    running = _sums_by_record(torch.cat([sums.normal[owner[:1]], evidence]), torch.cat([continues[:1], continues]))
    each = _solved(running, sums.scale[torch.cat([owner[:1], owner])], trace.mean.dtype)
    before, after = each.at(slice(-1)), each.at(slice(1, None))
    on_state, on_values = precise(steps.retained) @ X, rows.in_own_units(precise(steps.operator)) @ X
    shares = (on_values @ before.root).square()
    variance = trace.innovation_variance + shares.sum(-1)
    is_unforecast = (shares * ~before.is_seen.unsqueeze(-2)).sum(-1) > variance / 2
    fields = {
        "mean": trace.mean + apply(on_state, after.mean),
        "variance": trace.variance + (on_state @ after.root).square().sum(-1),
        "innovation": (trace.innovation - apply(on_values, before.mean)).masked_fill(is_unforecast, torch.nan),
        "innovation_variance": variance,
        "log_likelihood": trace.log_likelihood + (after.log_likelihood - before.log_likelihood * continues),
    }
    trace = replace(trace, steps=None, **{name: series.to(trace.mean) for name, series in fields.items()})
    return trace, _after(sums, steps, rows, X, evidence)


def _sums_by_record(terms: Tensor, continues: Tensor) -> Tensor:
    """Return the running sums of terms (cycles, *runs, d, d + 1), which start afresh where `continues` is false."""
    starts = (~continues).reshape(len(continues), -1).any(1).nonzero().flatten().tolist()
    first, *others = terms.tensor_split(starts)
    sums = [first.cumsum(0)]
    for start, stretch in zip(starts, others, strict=True):
        carried = sums[-1][-1:] * continues[start, ..., None, None]
        sums.append(torch.cat([carried, stretch]).cumsum(0)[1:])
    return torch.cat(sums)


def first_rows(sums: Sums, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return two masks (cycles, *runs) of the next cycles: a record's first row, and that row or a later one."""
    present = for_runs(sums.is_new.new_ones(len(rows)) if rows.present is None else rows.present, sums.is_new.shape)
    so_far = present.cumsum(0) + ~sums.is_new
    if rows.record is not None:
        so_far = so_far - (so_far * (rows.record < 0)).cummax(0).values
    return present & (so_far == 1), so_far > 0


def _recursion(sums: Sums, steps: Linearization, rows: Rows) -> tuple[Tensor, Tensor]:
    """Return A and B such that Xₖ = Aₖ Xₖ₋₁ + Bₖ. X₀ = B₀ belongs to the cycle before these, and A₀ is not used."""
    onward = precise(steps.tangent) @ torch.cat([sums.retained[None], precise(steps.retained[:-1])])
    units = sums.scale[owners(sums, rows)] * first_rows(sums, rows)[0].unsqueeze(-1)
    entering = sums.columns * units.unsqueeze(-2)
    return torch.cat([onward[:1], onward]), torch.cat([sums.effect[None], entering])


def _in_order(A: Tensor, B: Tensor) -> Tensor:
    """Run the recursion cycle by cycle, which rounds in the same way wherever the chunks end."""
    if not kernels.usable(A, B):
        return torch.stack(_recurse(A, B))
    if not B.any():  # as in most of a long record, which has forgotten its start
        return B
    # NumPy takes a fifth of the time for each small product.
    return torch.from_numpy(np.stack(_recurse(A.numpy(force=True), B.numpy(force=True))))


@np.errstate(all="ignore")
def _recurse(A: Any, B: Any) -> list[Any]:
    X = [B[0]]
    for a, b in zip(A[1:], B[1:], strict=True):
        X.append(a @ X[-1] + b)
    return X


def _in_pairs(A: Tensor, B: Tensor) -> Tensor:
    """Run the recursion with the cycles joined in pairs, which replaces a long loop by a few products."""
    if len(B) <= 8:
        return _in_order(A, B)
    X, odd = B.clone(), A[1::2]
    X[1::2] = paired = _in_pairs(odd @ A[:-1:2], odd @ B[:-1:2] + B[1::2])
    X[2::2] += A[2::2] @ paired[: (len(B) - 1) // 2]
    return X


def _evidence(steps: Linearization, X: Tensor) -> Tensor:
    """Return each cycle's term of [M | b]."""
    E = precise(steps.operator) @ X
    return E.mT @ torch.cat([precise(steps.precision) @ E, precise(steps.weighted_innovation).unsqueeze(-1)], -1)


def _after(sums: Sums, steps: Linearization, rows: Rows, X: Tensor, evidence: Tensor) -> Sums:
    """Return the sums after these cycles. The terms are added in order, so that chunks change no bit."""
    if rows.record is None:
        normal = torch.cat([sums.normal[None], evidence.view(len(X), *sums.normal.shape)]).cumsum(0)[-1].clone()
    else:
        normal = sums.normal.index_add(0, owners(sums, rows).flatten(), evidence.flatten(0, 1))
    return replace(
        sums,
        normal=normal,
        effect=X[-1].clone(),
        retained=precise(steps.retained[-1]).clone(),
        record=owners(sums, rows)[-1],
        is_new=~first_rows(sums, rows)[1][-1],
    )


def _solved(normal: Tensor, scale: Tensor, dtype: torch.dtype) -> Posterior:
    """Return the distribution of δ, given [M | b] and δ's units."""
    M, b = symmetric(normal[..., :-1]), normal[..., -1]
    # Information below this is the filter's rounding.
    least = torch.finfo(dtype).eps ** 0.75 * diagonal(M).amax(-1, keepdim=True).clamp(min=1).detach()
    factor, failed = torch.linalg.cholesky_ex(M)
    root = torch.linalg.solve_triangular(factor, identity(M.shape[-1], M), upper=False).mT
    is_seen, log_det = torch.ones_like(b, dtype=torch.bool), 2 * (diagonal(factor) / scale).log().sum(-1)
    is_regular = (failed == 0) & (root.square().sum((-2, -1)) * least[..., 0] < 1)
    if not is_regular.all():
        is_singular = ~is_regular
        root = root.contiguous()
        root[is_singular], is_seen[is_singular], log_det[is_singular] = _pseudo_root(
            M[is_singular], scale[is_singular], least[is_singular]
        )
    white = apply(root.mT, b) * is_seen
    return Posterior(apply(root, white), root, is_seen, (white.square().sum(-1) - log_det) / 2)


def _pseudo_root(M: Tensor, scale: Tensor, least: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a singular M's inverse root, which of its columns are seen, and log det M over those, in state units."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(M))
    is_seen, values = values > least, values.maximum(least)
    lengths = diagonal(torch.linalg.qr(vectors / scale.unsqueeze(-1), mode="r").R)
    log_det = (values * lengths.square()).where(is_seen, 1).log().sum(-1)
    return vectors * values.rsqrt().unsqueeze(-2), is_seen, log_det
