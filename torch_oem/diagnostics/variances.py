"""Checks of how well the data determine each estimated variance."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_oem._linalg import pool, precise
from torch_oem._names import option
from torch_oem.diagnostics import remedies
from torch_oem.diagnostics.findings import Finding
from torch_oem.fitting import terms
from torch_oem.fitting.estimate import Estimate
from torch_oem.model import StateSpaceModel
from torch_oem.systems import Linear, Select

# Whether a variable is observable is read from a linear model's matrices up to this size, and from the filter's own
# behaviour from this many cycles on.
LARGEST_ANALYSED, FEWEST_CYCLES = 500, 100
INSIGNIFICANT = 0.4  # a variance whose standard error exceeds this share of it cannot be told from zero


def findings(estimate: Estimate) -> Iterator[Finding]:
    """Yield the reasons why a variance is poorly determined. Each variance gets only the first that applies."""
    model = estimate.model
    relative = {name: relative_errors(estimate, name) for name in estimate.floors}
    unreached = out_of_reach(estimate)
    explained = without_evidence(estimate, unreached)

    def unless_explained(text: str, flags: dict[str, Tensor]) -> Finding:
        new = {name: flag & ~explained[name] for name, flag in flags.items()}
        for name, flag in new.items():
            explained[name] = explained[name] | flag
        return Finding(text, variables=new.get("Q"), columns=new.get("R"))

    has_own_variances = "Q" in relative and (model.size == 1 or bool(model.Q.groups.any()))
    consequence = ", so Q is not identifiable there" if has_own_variances else ""
    yield Finding(
        "The observations carry almost no information about {variables}: that part of the state is unobserved, and "
        f"out of reach through the dynamics{consequence}. Observe more variables, remove these from the model, or "
        f"give all variables one variance with {remedies.one_shared_variance()}.",
        variables=unreached,
    )
    yield unless_explained(
        "The data cannot tell Q from R: {variances} can compensate for each other, so they are not identifiable "
        f"separately. Hold the one that you know fixed (for R, set {remedies.value_of('R')} and use "
        f"{option('estimate', 'Q')}), or use a longer record.",
        _confounded(estimate, relative),
    )
    floored = unless_explained(
        "A variance sits at zero, on its floor (the smallest value allowed): {variances}. The data show no noise of "
        "that kind, so there is no standard error. If you know its value, hold it fixed.",
        {name: _on_floor(estimate, name) for name in relative},
    )
    if floored.columns is not None and floored.columns.any():
        floored = floored._replace(
            text=f"{floored.text} An R of zero often means that the data were smoothed, that the model needs a trend, "
            f"or that the instrument's errors are autocorrelated (try {option('autocorrelated', 'R')})."
        )
    yield floored
    yield unless_explained(
        "A variance sits at zero, or too near zero for the data to show the difference: {variances}. If there is no "
        "such noise, hold it fixed at zero. Otherwise use a longer record.",
        {name: near_zero(estimate, name) for name in relative},
    )
    if "Q" in relative:
        is_unobserved = ~_of_variables(model, estimate.summary.counts > 0)
        yield unless_explained(
            "The model error of {variables} is barely identifiable: that part of the state is unobserved, and its "
            "standard error is larger than its estimate. Observe more variables, or give Q a structure with fewer "
            f"parameters, such as {remedies.one_shared_variance()}.",
            {"Q": is_unobserved & (relative["Q"] > 1)},
        )
    yield unless_explained(
        "The standard error is larger than the estimate for {variances}, which is barely identifiable from this "
        "record. Use a longer record, observe more variables, or choose a structure with fewer parameters.",
        {name: errors > 1 for name, errors in relative.items()},
    )


def without_evidence(estimate: Estimate, unreached: Tensor) -> dict[str, Tensor]:
    """Flag the variances of "Q" and "R" that belong to a constant or empty column, or to a variable out of reach."""
    constant = estimate.summary.is_constant
    return {"Q": unreached | _of_variables(estimate.model, constant), "R": constant | (estimate.summary.counts == 0)}


def relative_errors(estimate: Estimate, name: str) -> Tensor:
    """Return each variance's standard error divided by its value, with NaN where there is no standard error."""
    variances = getattr(estimate.model, name).variances.detach()
    errors = estimate.errors.variances[name] if estimate.errors else torch.nan
    return torch.where(variances > 0, errors / variances, torch.nan)


def near_zero(estimate: Estimate, name: str) -> Tensor:
    """Flag the variances that are within about two standard errors of zero, and small beside the filter's variance."""
    covariance = getattr(estimate.model, name)
    variances, relative = covariance.variances.detach(), relative_errors(estimate, name)
    reference = pool(_filter_variance(estimate, name), covariance.batch_shape, 1)
    share = variances / reference
    is_insignificant = torch.where(relative.isnan(), share < 1e-3, relative > INSIGNIFICANT)
    is_insignificant &= variances > 0  # an exact zero is one that the structure holds fixed

    small_share = 0.25 if name == "R" or estimate.model.is_linear else 0.05  # chaos adds to the filter's variance
    is_small = share * (1 + relative) < small_share
    # The reported average lags behind an online estimate that has come down to zero, so the last iterate counts too.
    last = pool(getattr(estimate.summary.last_trace, f"{name}_variances")[-1], covariance.batch_shape, 1)
    # Over a long gap the filter's variance grows beyond any Q. The floor is in proportion to the data's own scale.
    is_negligible = variances.minimum(last) < (0.02 * reference).minimum(1e9 * estimate.floors[name])
    return _on_floor(estimate, name) | (is_insignificant & (is_negligible | is_small))


def may_be_zero(estimate: Estimate, name: str) -> Tensor:
    """Flag the variances whose intervals start at zero. After one pass even a true zero need not look small."""
    is_insignificant = relative_errors(estimate, name) > INSIGNIFICANT
    return near_zero(estimate, name) | (is_insignificant & (estimate.procedure == "online"))


def _filter_variance(estimate: Estimate, name: str) -> Tensor:
    """Return the typical variance that a noise is compared with: the analysis's for "Q", the innovation's for "R"."""
    model, trace = estimate.model, estimate.summary.last_trace
    of_innovation = trace.innovation_variance.nanmedian(0).values
    if name == "R":
        return of_innovation if model.usual_sd is None else of_innovation / model.usual_sd.to(of_innovation).square()
    of_analysis = trace.variance.nanmedian(0).values
    has_coefficients = bool(terms.coefficients(estimate))
    if estimate.kinds or not (has_coefficients or terms.variances(estimate)):
        return of_analysis
    # In a sum of components, a level inherits the uncertainty of regression coefficients, or of the days of a season
    # that are never observed. Take instead the variance that it would have alone.
    of_innovation = of_innovation.tile(model.size // model.R.size)
    is_inherited = (of_analysis > 1e3 * of_innovation) | has_coefficients
    alone = (model.Q.variances.detach() * of_innovation).sqrt()
    return of_analysis.minimum(alone).where(is_inherited, of_analysis)


def _on_floor(estimate: Estimate, name: str) -> Tensor:
    variances, floor = getattr(estimate.model, name).variances.detach(), estimate.floors[name]
    # A search stops a little above the floor. An exact zero is one that the structure holds fixed.
    is_nearly_there = (variances < 1e6 * floor) & (relative_errors(estimate, name) > 100)
    return ((variances < 3 * floor) | is_nearly_there) & (variances > 0)


def _confounded(estimate: Estimate, relative: dict[str, Tensor]) -> dict[str, Tensor]:
    """Flag the variances of Q and R whose standard errors are large because the other one is estimated too."""
    errors = estimate.errors
    if errors is None or len(relative) < 2:
        return {}
    is_coupled = {name: errors.variances[name].nan_to_num(0, 0) > 2 * errors.alone[name] for name in "QR"}
    of_Q, of_R = (relative[name].nan_to_num().where(is_coupled[name], 0).amax(-1, keepdim=True) for name in "QR")
    # The error of Q / (Q + R), if one rises as the other falls. Above 0.125 its interval spans half of 0 to 1.
    is_split_unknown = 1 / (1 / of_Q + 1 / of_R) > 0.125
    return {name: is_coupled[name] & is_split_unknown & (relative[name] > 0.125) for name in "QR"}


def out_of_reach(estimate: Estimate) -> Tensor:
    """Flag the variables about which the observations carry almost no information, of shape (..., n)."""
    model = estimate.model
    has_values = pool(precise(estimate.summary.counts), model.Q.batch_shape, 1) > 0
    flags = torch.zeros(model.size, dtype=torch.bool, device=has_values.device)
    if len(estimate.summary.last_trace) >= FEWEST_CYCLES:
        flags = _is_never_corrected(estimate) & ~_of_variables(model, has_values)
    if model.is_linear and not model.input_names and model._larger_size <= LARGEST_ANALYSED:
        flags = flags | ~_is_connected(model, has_values)
    return flags


def _is_never_corrected(estimate: Estimate) -> Tensor:
    """Flag the variables whose filtered mean hardly moves, compared with its uncertainty."""
    trace = estimate.summary.last_trace
    late = trace[len(trace) // 5 :]
    variance, prior = late.variance.mean(0), estimate.model.prior_cov.variances
    if estimate.summary.last_rows.record is not None:
        prior = pool(prior, torch.Size(), 1)
    is_still = late.mean.var(0) < 0.15 * variance
    # A constant that the data have determined is still too, but its variance is far below the prior's and above Q.
    is_no_known_constant = (variance > prior / 3) | (variance < 30 * late.Q_variances[-1])
    has_rows = late.innovation.isfinite().any(-1).sum(0).unsqueeze(-1) >= FEWEST_CYCLES / 2
    return is_still & (variance > 0) & is_no_known_constant & has_rows


def _is_connected(model: StateSpaceModel, has_values: Tensor) -> Tensor:
    """Flag the variables of a linear model that a chain of nonzero entries of A and H links to a column with values."""
    H, A = (
        pool(precise(model._coefficients(function, model.batch_shape)[0].abs()), torch.Size())
        for function in (model.observe, model.propagate)
    )
    reached = precise(has_values) @ H > 0
    while True:
        further = reached | (precise(reached) @ A > 0)
        if torch.equal(further, reached):
            return reached
        reached = further


def _of_variables(model: StateSpaceModel, columns: Tensor) -> Tensor:
    """Turn flags of columns, (..., p), into flags of the variables that they observe directly, (..., n)."""
    if isinstance(model.observation, nn.Identity) or model._state_suffixes:
        return columns.tile(model.size // model.R.size)
    flags = columns.new_zeros(*columns.shape[:-1], model.size)
    if direct := direct_columns(model):
        flags[..., list(direct)] = columns[..., list(direct.values())]
    return flags


def direct_columns(model: StateSpaceModel) -> dict[int, int]:
    """Return the column of each variable that a selection or a matrix observes unchanged, by the variable's index."""
    if isinstance(model.observation, Select):
        return {variable: column for column, variable in enumerate(model.observation.indices.tolist())}
    if isinstance(model.observation, Linear):
        H = model.observation.matrix
        is_direct = (H == 1) & (H.count_nonzero(-1) == 1)[:, None]
        return {variable: column for column, variable in is_direct.nonzero().tolist()}
    return {}
