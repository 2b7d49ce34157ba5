"""Checks of the last innovations. Under a correct model, once standardised, they are independent standard normals."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from torch_oem._linalg import precise
from torch_oem._names import option
from torch_oem.data.series import Trace
from torch_oem.diagnostics import error_source, remedies
from torch_oem.diagnostics.findings import Finding, is_widespread
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.options import FitOptions

# The significance level of each check, over all columns together.
FALSE_ALARMS = 0.002
# Smaller departures than these do no harm, however significant they are in a long record.
LEAST_BIAS, LEAST_CORRELATION, LEAST_KURTOSIS, LEAST_VARIANCE_RATIO = 0.07, 0.08, 0.6, 1.5
GROSS_OUTLIER = 10  # standard deviations
# A filter has diverged if the median squared innovation exceeds this, over the last so many cycles or over all.
DIVERGED_SQUARE, RECENT_CYCLES = 5, 100


def settled(estimate: Estimate) -> Trace:
    """Return the last cycles, without the early ones that still depend on the prior or on the first guesses."""
    cycles, trace = estimate.summary.cycles, estimate.summary.last_trace
    skipped = cycles // 5 if estimate.procedure in ("online", "tracked") else min(cycles // 20, 20)
    return trace[skipped - cycles :]


def standardised(estimate: Estimate, trace: Trace) -> Tensor:
    """Return the innovations in standard deviations, (cycles, ..., p), with NaN in gaps and in constant columns."""
    z = precise(trace.standardised_innovation)
    return z.masked_fill(estimate.summary.is_constant | z.isinf(), torch.nan)


def deviations_of(z: Tensor) -> Tensor:
    """Give each column mean 0 and variance 1, and close its gaps, so that a lag counts values rather than cycles."""
    z = z - z.nanmean(0)
    z = z / z.square().nanmean(0).sqrt()
    return z.gather(0, z.isnan().byte().argsort(dim=0, stable=True)) if z.isnan().any() else z


def findings(estimate: Estimate) -> Iterator[Finding]:
    """Check for divergence, and then the other runs for bias, autocorrelation, heavy tails and a wrong variance."""
    trace = settled(estimate)
    z = standardised(estimate, trace)
    deviations = deviations_of(z)
    collapsed = _collapsed(estimate, trace)
    diverged = _diverged(estimate, trace, z, deviations, ~collapsed.holds().to(z.device))
    yield from (collapsed, diverged)
    # Whatever else is wrong with a diverged run follows from its divergence.
    is_on_track = ~(collapsed.holds() | diverged.holds()).to(z.device).unsqueeze(-1)

    def finding(text: str, flags: Tensor) -> Finding:
        flags = flags & is_on_track
        return Finding(f"The innovations of {{columns}} are {text}", columns=flags[..., :-1], runs=flags[..., -1])

    biased, correlated = _biased(z) & is_on_track, _correlated(deviations) & is_on_track
    from_trial = error_source.advice(estimate, is_widespread(biased.any(-1)), is_widespread(correlated.any(-1)))
    yield finding(
        "biased: the forecasts are consistently too high or too low, which inflates Q. "
        f"{from_trial or _advice_on_bias(estimate.options)}",
        biased,
    )
    is_one_fixed = len(estimate.floors) < 2
    on_fixed = f"A fixed Q or R may be wrong: try {option('estimate', 'QR')}. " if is_one_fixed else ""
    yield finding(
        "correlated in time, although the model assumes that they are independent. The estimates of Q and R are then "
        f"unreliable, and their intervals too narrow. {on_fixed}{from_trial or _advice_on_correlation()}",
        correlated,
    )
    yield finding(
        "heavy-tailed: outliers or bursts of noise inflate Q and R, and their intervals are too narrow. Try "
        f"{option('outliers', True)}, {option('track', True)} if the noise is larger in some periods, or the "
        "logarithm of a skewed column.",
        _heavy_tailed(estimate, deviations),
    )
    causes = []
    if is_one_fixed:
        causes.append(f"a fixed Q or R does not suit the data (try {option('estimate', 'QR')})")
    if estimate.is_sampled:
        causes.append(f"the estimates have not settled (try a better first guess, or {option('e_step', 'lagged')})")
    if causes:
        for word, flags in _wrong_variance(z).items():
            yield finding(f"much {word} than the filter expects: {', or '.join(causes)}.", flags)


def _advice_on_bias(options: FitOptions) -> str:
    """Return the remedies for biased innovations that the fit has not used already."""
    bias = "" if options.bias else f"{option('bias', True)} or "
    advice = f"If the model drifts, try {bias}a model with a trend."
    if not options.offsets:
        advice += f" If an instrument has a constant error, try {option('offsets', True)}."
    return advice


def _advice_on_correlation() -> str:
    return (
        f"If the model lacks some dynamics, try a trend or a season, {remedies.learning_the_dynamics()}, or "
        f"{option('autocorrelated', 'Q')}. If an instrument's errors are autocorrelated, try "
        f"{option('autocorrelated', 'R')}."
    )


def _collapsed(estimate: Estimate, trace: Trace) -> Finding:
    """Find the runs with a fixed Q whose filter is so sure of its state that it ignores the observations."""
    expected, R = trace.innovation_variance[-1], trace.R_variances[-1]
    # Even a constant state, which is known better with every row, keeps a gain of 1 / cycles.
    ratio = max(1e6, 1e3 * estimate.summary.cycles)
    is_certain = (trace.variance[-1].amax(-1) * ratio < expected.amin(-1)) & (expected < 1.001 * R).all(-1)
    return Finding(
        f"The filter has diverged: by cycle {int(trace.cycle[-1]):,} its spread has collapsed, and it ignores the "
        f"observations. Try estimating Q or raising {remedies.value_of('Q')}, a wider {remedies.prior_covariance()}, "
        f"or more {option('members')}.",
        runs=is_certain & ("Q" not in estimate.floors) & (trace.innovation.abs() > 0).any(0).any(-1),
        one_run_is_enough=True,
    )


def _diverged(estimate: Estimate, trace: Trace, z: Tensor, deviations: Tensor, is_judged: Tensor) -> Finding:
    """Find the runs, among those that are judged, whose forecasts no longer follow the observations."""
    squares = z.square().clamp(max=5 * DIVERGED_SQUARE).nanmean(-1)
    # Outliers do not move a median. The fewer the values, the larger it must be to count.
    typical = squares[-RECENT_CYCLES:].nanmedian(0).values.fmax(squares.nanmedian(0).values)
    is_far_off = typical > DIVERGED_SQUARE + 30 / z[-RECENT_CYCLES:].isfinite().sum((0, -1))

    # An estimated R can grow until the errors look ordinary. They then persist, and are as large as the data's spread.
    y = estimate.summary.last_rows.across(z.shape[1:-1])[-len(z) :]
    squared_error = trace.innovation.where(z.isfinite(), torch.nan).square().nanmean(0)
    unexplained = squared_error / (y - y.nanmean(0)).square().nanmean(0)
    persistence = (deviations[1:] * deviations[:-1]).nanmean(0).nanmean(-1)
    has_no_skill = unexplained.nanmedian(-1).values > 0.8
    # A filter that regains the state now and then beats the data's mean, but is far worse than repeating the last row.
    if not estimate.model.is_linear:  # so is a sound regression whose errors last
        has_no_skill |= (squared_error / y.diff(dim=0).square().nanmean(0)).nanmedian(-1).values > 2
    has_no_skill &= persistence > 0.5 + 2 / math.sqrt(len(z))
    flags = (is_far_off | has_no_skill) & is_judged

    # The divergence began where the excess of the squares, summed back from the end, is largest.
    duration = (squares - 3).nan_to_num().flip(0).cumsum(0).argmax(0).masked_fill(has_no_skill, len(z) - 1)
    onset = int(trace.cycle[-1]) - int(duration.masked_fill(~flags, 0).max())
    to_try = [f"estimating {name} or raising {remedies.value_of(name)}" for name in "QR" if name not in estimate.floors]
    if estimate.procedure in ("online", "replayed", "refined"):
        to_try.append(option("track", True))
    if estimate.members:
        to_try.append(f"more than {estimate.members} {option('members')}")
    to_try.append(f"a wider {remedies.prior_covariance()}")
    return Finding(
        f"The filter has diverged, by cycle {onset:,}: its forecasts no longer follow the observations. "
        f"Check the model and the units. Try {', or '.join(to_try)}.",
        runs=flags,
        one_run_is_enough=True,
    )


# Each of the next tests returns flags of shape (..., p + 1): for each column, and then for all of them together.


def _biased(z: Tensor) -> Tensor:
    return _differs_from_zero(z / z.square().nanmean(0).sqrt(), LEAST_BIAS)


def _correlated(deviations: Tensor) -> Tensor:
    products = [deviations[lag:] * deviations[:-lag] for lag in (1, 2, 3, 4, 6, 7, 12, 24)]
    # A fitted Q and R absorb the correlation at lag 1. What is left is often small and spread over many lags, so each
    # value is also tested against the sum of those from 2 to `longest` values before it.
    sums = deviations.cumsum(0)
    for longest in (6, 20):
        earlier = sums[longest - 1 : -2] - sums[: -longest - 1]
        products.append(deviations[longest + 1 :] * earlier / math.sqrt(longest - 1))
    return torch.stack([_differs_from_zero(terms, LEAST_CORRELATION, len(products)) for terms in products]).any(0)


def _heavy_tailed(estimate: Estimate, deviations: Tensor) -> Tensor:
    summary = estimate.summary
    counts, kurtosis = precise(deviations.isfinite().sum(0)), deviations.pow(4).nanmean(0) - 3
    if estimate.e_step.is_local and estimate.members and estimate.model._has_error_states:
        # The expected variance then comes from the members, which gives the innovations Student's distribution.
        kurtosis = kurtosis - 6 / max(1, estimate.members - 5)
    # Columns share some of their noise, so together they count for less than their sum.
    counts = torch.cat([counts, counts.sum(-1, keepdim=True) / math.sqrt(counts.shape[-1])], -1)
    critical = _critical_value(counts.shape[-1])
    # The second term allows for the skewness of a normal sample's kurtosis.
    limit = (critical + 2.5 * (critical**2 - 1) / counts.sqrt()) * (24 / counts).sqrt()
    flags = _with_mean(kurtosis) > limit.clamp(min=LEAST_KURTOSIS)
    flags[..., :-1] |= (summary.largest_innovation > GROSS_OUTLIER) & ~summary.is_constant
    # A particle filter with a nonlinear observation operator does not expect normal innovations.
    return flags & (summary.last_trace.effective_size is None or estimate.model._observes_linearly)


def _wrong_variance(z: Tensor) -> dict[str, Tensor]:
    squares = _with_mean(z.square().clamp(max=25))
    spread = _critical_value(squares.shape[-1]) * (2 / squares.isfinite().sum(0)).sqrt()
    log_ratio, limit = squares.nanmean(0).log(), (spread + spread**2).clamp(min=math.log(LEAST_VARIANCE_RATIO))
    return {"larger": log_ratio > limit, "smaller": log_ratio < -limit}


def _differs_from_zero(terms: Tensor, least: float, tests: int = 1) -> Tensor:
    """Test the mean of terms that are uncorrelated in time. The sum is self-normalised, so outliers cannot fake one."""
    terms = _with_mean(terms)
    critical = _critical_value(tests * terms.shape[-1])
    is_significant = terms.nansum(0).abs() > critical * terms.square().nansum(0).sqrt()
    return is_significant & (terms.nanmean(0).abs() > least)


def _with_mean(values: Tensor) -> Tensor:
    return torch.cat([values, values.nanmean(-1, keepdim=True)], -1)


def _critical_value(tests: int) -> float:
    """Return the two-sided normal quantile, with Bonferroni's correction for so many tests."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * tests))
