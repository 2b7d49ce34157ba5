"""Checks of how well the data determine each estimated variance."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_oem._linalg import pool, precise
from torch_oem.diagnostics.findings import Finding
from torch_oem.fitting import terms
from torch_oem.fitting.estimate import Estimate
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Linear, Select

LARGEST_ANALYSED, FEWEST_CYCLES = 500, 100


def findings(estimate: Estimate) -> Iterator[Finding]:
    """Each variance gets the first of these explanations that fits it."""
    relative = {name: relative_errors(estimate, name) for name in estimate.floors}
    unreached = out_of_reach(estimate)
    explained = without_evidence(estimate, unreached)
    has_own_variances = "Q" in relative and (estimate.model.size == 1 or bool(estimate.model.Q.groups.any()))
    consequence = ", so Q is not identifiable there" * has_own_variances
    yield Finding(
        f"The observations say next to nothing about {{variables}}: unobserved and out of reach{consequence}. "
        "Observe more, leave that part of the state out, or share one variance with --q-structure scalar.",
        variables=unreached,
    )

    def first_for(flags: dict[str, Tensor]) -> dict[str, Tensor]:
        fresh = {name: flag & ~explained[name] for name, flag in flags.items()}
        explained.update({name: explained[name] | flag for name, flag in fresh.items()})
        return {{"Q": "variables", "R": "columns"}[name]: flag for name, flag in fresh.items()}

    yield Finding(
        "The data cannot tell Q from R: {variances} can stand in for each other, so they are not identifiable apart. "
        "Fix the one that you know, as with --estimate Q --r VALUE, or use a longer record.",
        **first_for(_confounded(estimate, relative)),  # type: ignore[arg-type]
    )
    floored = {name: _on_floor(estimate, name) for name in relative}
    yield Finding(
        "A variance sits at zero, on its floor: {variances}. No noise of that kind shows in the data, and no interval "
        "holds there. Fix it at a value that you know, or set a prior; an R of zero often means that the data were "
        "smoothed, that the instrument's error lasts (--autocorrelated R), or that the model needs a trend.",
        **first_for(floored),  # type: ignore[arg-type]
    )
    yield Finding(
        "A variance sits at zero, or too near it for the data to show a difference: {variances}. If there is no such "
        "noise, fix it at zero; otherwise use a longer record.",
        **first_for({name: near_zero(estimate, name) for name in relative}),  # type: ignore[arg-type]
    )
    hidden = ~_of_variables(estimate.model, estimate.summary.counts > 0)
    yield Finding(
        "The model noise of {variables} is nearly out of the observations' reach: unobserved, it has an error larger "
        "than its estimate, and is barely identifiable. Observe more, or share parameters through --q-structure.",
        **first_for({"Q": hidden & (relative["Q"] > 1)} if "Q" in relative else {}),  # type: ignore[arg-type]
    )
    yield Finding(
        "The error is larger than the estimate for {variances}, which this record leaves barely identifiable. "
        "Use a longer record, observe more, or choose a simpler structure.",
        **first_for({name: errors > 1 for name, errors in relative.items()}),  # type: ignore[arg-type]
    )


def without_evidence(estimate: Estimate, unreached: Tensor) -> dict[str, Tensor]:
    """Flag the variances that belong to a constant or empty column, or to a variable out of reach."""
    constant = estimate.summary.is_constant
    return {"Q": unreached | _of_variables(estimate.model, constant), "R": constant | (estimate.summary.counts == 0)}


def relative_errors(estimate: Estimate, name: str) -> Tensor:
    """Return each variance's error over its value, with NaN where there is no error."""
    variances = getattr(estimate.model, name).variances.detach()
    errors = estimate.errors.variances[name] if estimate.errors else torch.nan
    return torch.where(variances > 0, errors / variances, torch.nan)


def near_zero(estimate: Estimate, name: str) -> Tensor:
    """Flag the variances that are both within about two errors of zero and small beside the filter's own."""
    trace, covariance = estimate.summary.last_trace, getattr(estimate.model, name)
    beside = (trace.variance if name == "Q" else trace.innovation_variance).nanmedian(0).values
    if name == "R" and estimate.model.usual_sd is not None:
        beside = beside / estimate.model.usual_sd.to(beside).square()
    if name == "Q" and (terms.coefficients(estimate) or terms.variances(estimate)) and not estimate.kinds:
        # A level is as unsure as the coefficients beside it, or as the days of a season that no row shows.
        # Take the variance that it would have alone.
        seen = trace.innovation_variance.nanmedian(0).values.tile(covariance.size // estimate.model.R.size)
        is_borrowed = (beside > 1e3 * seen) | bool(terms.coefficients(estimate))
        beside = beside.minimum((covariance.variances.detach() * seen).sqrt()).where(is_borrowed, beside)
    # An average still remembers how a moving estimate came down to zero.
    last, beside = (pool(part, covariance.batch_shape, 1) for part in (getattr(trace, f"{name}_variances")[-1], beside))
    variances = covariance.variances.detach()
    share = variances / beside
    relative = relative_errors(estimate, name)
    small = 0.25 if name == "R" or estimate.model.is_linear else 0.05  # chaos adds to the filter's variance
    # Over a long gap the filter's variance grows beyond any Q. The floor remembers the data's own scale.
    negligible = variances.minimum(last) < (0.02 * beside).minimum(1e9 * estimate.floors[name])
    unproven = torch.where(relative.isnan(), share < 1e-3, relative > 0.4)
    unproven &= variances > 0  # an exact zero is one that the structure holds fixed
    return _on_floor(estimate, name) | (unproven & (negligible | (share * (1 + relative) < small)))


def _on_floor(estimate: Estimate, name: str) -> Tensor:
    covariance = getattr(estimate.model, name)
    variances = covariance.variances.detach()
    # A search stops a little above the floor. An exact zero is one that the structure holds fixed.
    tiny = (variances < 1e6 * estimate.floors[name]) & (relative_errors(estimate, name) > 100)
    return ((variances < 3 * estimate.floors[name]) | tiny) & (variances > 0)


def _confounded(estimate: Estimate, relative: dict[str, Tensor]) -> dict[str, Tensor]:
    if estimate.errors is None or len(relative) < 2:
        return {}
    errors = estimate.errors
    tied = {name: errors.variances[name].nan_to_num(0, 0) > 2 * errors.alone[name] for name in "QR"}
    worst = [relative[name].nan_to_num().where(tied[name], 0).amax(-1, keepdim=True) for name in "QR"]
    # The error of Q / (Q + R), if one rises as the other falls. From here on its interval spans half the range.
    unsure = 1 / (1 / worst[0] + 1 / worst[1]) > 0.125
    return {name: tied[name] & unsure & (relative[name] > 0.125) for name in "QR"}


def out_of_reach(estimate: Estimate) -> Tensor:
    """Flag the variables about which the observations say next to nothing."""
    model, trace = estimate.model, estimate.summary.last_trace
    seen = pool(precise(estimate.summary.counts), model.Q.batch_shape, 1) > 0
    flags = torch.zeros(model.size, dtype=torch.bool, device=seen.device)
    if len(trace) >= FEWEST_CYCLES:
        # The mean of such a variable hardly moves beside its uncertainty. So does that of a well-known constant.
        late = trace[len(trace) // 5 :]
        still, unsure = late.mean.var(0) < 0.15 * late.variance.mean(0), late.variance.mean(0)
        prior = model.prior_cov.variances
        prior = prior if estimate.summary.last_rows.record is None else pool(prior, torch.Size(), 1)
        flags = still & (unsure > 0) & ((unsure > prior / 3) | (unsure < 30 * late.Q_variances[-1]))
        flags &= late.innovation.isfinite().any(-1).sum(0).unsqueeze(-1) >= FEWEST_CYCLES / 2
        flags &= ~_of_variables(model, seen)
    if model.is_linear and not model.input_names and max(model.size, model.R.size) <= LARGEST_ANALYSED:
        shows, moves = (
            pool(precise(model._coefficients(function, model.batch_shape)[0].abs()), torch.Size())
            for function in (model.observe, model.propagate)
        )
        reached = precise(seen) @ shows > 0
        while not torch.equal(reached, reached := reached | (precise(reached) @ moves > 0)):
            pass
        flags = flags | ~reached
    return flags


def _of_variables(model: StateSpaceModel, columns: Tensor) -> Tensor:
    """Carry flags from the columns over to the variables that they observe directly."""
    if isinstance(model.observation, nn.Identity) or model._state_suffixes:
        return columns.tile(model.size // model.R.size)
    flags = columns.new_zeros(*columns.shape[:-1], model.size)
    if direct := direct_columns(model):
        flags[..., list(direct)] = columns[..., list(direct.values())]
    return flags


def direct_columns(model: StateSpaceModel) -> dict[int, int]:
    """Return the column of each variable that a selection or a matrix observes as it is."""
    if isinstance(model.observation, Select):
        return {i: j for j, i in enumerate(model.observation.indices.tolist())}
    if isinstance(model.observation, Linear):
        H = model.observation.matrix
        return {i: j for j, i in ((H == 1) & (H.count_nonzero(-1) == 1)[:, None]).nonzero().tolist()}
    return {}
