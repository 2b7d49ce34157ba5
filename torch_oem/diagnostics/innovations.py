"""Checks of the last innovations, which under a correct model are independent standard normal numbers."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from torch_oem._linalg import precise
from torch_oem.data.series import Trace
from torch_oem.diagnostics import blame
from torch_oem.diagnostics.findings import Finding
from torch_oem.fitting.estimate import Estimate

# How often each check may cry wolf, over all columns of a healthy run.
FALSE_ALARMS = 0.002
# Smaller faults than these do no harm, however sure a long record is of them.
LEAST_BIAS, LEAST_CORRELATION, LEAST_KURTOSIS, LEAST_VARIANCE_RATIO = 0.07, 0.08, 0.6, 1.5
GROSS_OUTLIER, DIVERGED_SQUARE, RECENT_CYCLES = 10, 5, 100

ADVICE_ON_BIAS = "If the model drifts, try --bias or a trend. If an instrument reads high or low, try --offsets."
ADVICE_ON_CORRELATION = (
    "If the model lacks some dynamics, try a trend or a season, --learn, or --autocorrelated Q. If an instrument's "
    "error lasts, try --autocorrelated R."
)


def settled(estimate: Estimate) -> Trace:
    """Return the last cycles, without those in which the prior or the first guesses still show."""
    cycles, trace = estimate.summary.cycles, estimate.summary.last_trace
    skipped = cycles // 5 if estimate.procedure in ("online", "tracked") else min(cycles // 20, 20)
    return trace[skipped - cycles :]


def standardised(estimate: Estimate, trace: Trace) -> Tensor:
    """Return the innovations in standard deviations, with NaN in gaps and in columns that never vary."""
    z = precise(trace.standardised_innovation)
    return z.masked_fill(estimate.summary.is_constant | z.isinf(), torch.nan)


def deviations_of(z: Tensor) -> Tensor:
    """Give each column mean 0 and variance 1, and close its gaps, so that a lag counts values rather than cycles."""
    z = z - z.nanmean(0)
    z = z / z.square().nanmean(0).sqrt()
    return z.gather(0, z.isnan().byte().argsort(dim=0, stable=True)) if z.isnan().any() else z


def findings(estimate: Estimate) -> Iterator[Finding]:
    trace = settled(estimate)
    z = standardised(estimate, trace)
    deviations = deviations_of(z)
    yield (collapsed := _collapsed(estimate, trace))
    yield (diverged := _diverged(estimate, trace, z, deviations, ~collapsed.holds().to(z.device)))
    # Whatever else is wrong with a diverged run follows from that.
    sound = ~(collapsed.holds() | diverged.holds()).to(z.device).unsqueeze(-1)
    biased, correlated = _biased(z) & sound, _correlated(deviations) & sound
    advice = blame.advice(estimate, *(Finding("", columns=flags).matters() for flags in (biased, correlated)))
    fixed = "A fixed Q or R may be wrong: try --estimate QR. " * (len(estimate.floors) < 2)
    checks = {
        "The innovations of {columns} are biased: the forecasts miss to one side, and Q takes that for noise. "
        f"{advice or ADVICE_ON_BIAS}": biased,
        "The innovations of {columns} are correlated in time. Q and R only patch over that, and their intervals cover "
        f"too little. {fixed}{advice or ADVICE_ON_CORRELATION}": correlated,
        "The innovations of {columns} are heavy-tailed: outliers or bursts inflate Q and R, and their intervals cover "
        "too little. Try --outliers, --track if the noise comes in spells, or the logarithm of a skewed column.": (
            _heavy_tailed(estimate, deviations)
        ),
    }
    causes = ["a fixed Q or R does not suit the data (try --estimate QR)"] * (len(estimate.floors) < 2)
    causes += ["the estimates have not settled (try a better first guess, or --e-step lagged)"] * estimate.is_sampled
    cause = ", or ".join(causes)
    for word, flags in _misjudged(z).items() if causes else ():
        checks[f"The innovations of {{columns}} are much {word} than the filter expects: {cause}."] = flags
    for text, flags in checks.items():
        flags = flags & sound
        yield Finding(text, columns=flags[..., :-1], runs=flags[..., -1])


def _collapsed(estimate: Estimate, trace: Trace) -> Finding:
    expected, R = trace.innovation_variance[-1], trace.R_variances[-1]
    # Even a constant that is known ever better keeps a gain of 1 / cycles.
    smallest = max(1e6, 1e3 * estimate.summary.cycles)
    certain = (trace.variance[-1].amax(-1) * smallest < expected.amin(-1)) & (expected < 1.001 * R).all(-1)
    return Finding(
        f"The filter has diverged: by cycle {int(trace.cycle[-1]):,} its spread has collapsed, and it ignores the "
        "observations. Try estimating Q or a larger --q, a wider --prior-cov, or more --members.",
        runs=certain & ("Q" not in estimate.floors) & (trace.innovation.abs() > 0).any(0).any(-1),
        once_is_enough=True,
    )


def _diverged(estimate: Estimate, trace: Trace, z: Tensor, deviations: Tensor, eligible: Tensor) -> Finding:
    squares = z.square().clamp(max=5 * DIVERGED_SQUARE).nanmean(-1)
    values = z[-RECENT_CYCLES:].isfinite().sum((0, -1))
    # A median is not moved by outliers. A few values must be further off to count.
    typical = squares[-RECENT_CYCLES:].nanmedian(0).values.fmax(squares.nanmedian(0).values)
    surprised = typical > DIVERGED_SQUARE + 30 / values
    # An estimated R can grow until it hides the misses. Then they persist, and are as large as the data's own spread.
    y = estimate.summary.last_rows.across(z.shape[1:-1])[-len(z) :]
    misses = trace.innovation.where(z.isfinite(), torch.nan).square().nanmean(0) / (y - y.nanmean(0)).square().nanmean(
        0
    )
    persistence = (deviations[1:] * deviations[:-1]).nanmean(0).nanmean(-1)
    lost = (misses.nanmedian(-1).values > 0.8) & (persistence > 0.5 + 2 / math.sqrt(len(z)))
    flags = (surprised | lost) & eligible
    # The stretch at the end in which the surprises add up to most.
    length = (squares - 3).nan_to_num().flip(0).cumsum(0).argmax(0).masked_fill(lost, len(z) - 1)
    since = int(trace.cycle[-1]) - int(length.masked_fill(~flags, 0).max())
    remedies = ["estimating Q or a larger --q"] * ("Q" not in estimate.floors)
    remedies += ["estimating R or a larger --r"] * ("R" not in estimate.floors)
    remedies += ["--track"] * (estimate.procedure in ("online", "replayed", "refined"))
    remedies += [f"more than {estimate.members} --members"] if estimate.members else []
    return Finding(
        f"The filter has diverged, by cycle {since:,}: its forecasts no longer follow the observations. "
        f"Try {', '.join([*remedies, 'a wider --prior-cov'])}, and check the model and the units.",
        runs=flags,
        once_is_enough=True,
    )


# Each of the next returns flags of shape (..., p + 1): for each column, and then for all of them together.


def _biased(z: Tensor) -> Tensor:
    return _differs_from_zero(z / z.square().nanmean(0).sqrt(), LEAST_BIAS)


def _correlated(deviations: Tensor) -> Tensor:
    # A fitted Q and R take up the correlation at lag 1. What is left is often small, and spread over many lags.
    sums = deviations.cumsum(0)
    terms = [deviations[lag:] * deviations[:-lag] for lag in (1, 2, 3, 4, 6, 7, 12, 24)]
    terms += [
        deviations[last + 1 :] * (sums[last - 1 : -2] - sums[: -last - 1]) / math.sqrt(last - 1) for last in (6, 20)
    ]
    return torch.stack([_differs_from_zero(term, LEAST_CORRELATION, len(terms)) for term in terms]).any(0)


def _heavy_tailed(estimate: Estimate, deviations: Tensor) -> Tensor:
    counts, excess = precise(deviations.isfinite().sum(0)), deviations.pow(4).nanmean(0) - 3
    if estimate.e_step.is_local and estimate.members and estimate.model._has_lasting_errors:
        excess = excess - 6 / max(1, estimate.members - 5)  # Student's, since the members give the expected variance
    # Columns share some of their noise, so together they count for less than their sum.
    counts = torch.cat([counts, counts.sum(-1, keepdim=True) / math.sqrt(counts.shape[-1])], -1)
    critical = _critical(counts.shape[-1])
    # The kurtosis of a normal sample is itself skewed.
    limit = (critical + 2.5 * (critical**2 - 1) / counts.sqrt()) * (24 / counts).sqrt()
    flags = _with_mean(excess) > limit.clamp(min=LEAST_KURTOSIS)
    flags[..., :-1] |= (estimate.summary.largest_innovation > GROSS_OUTLIER) & ~estimate.summary.is_constant
    # Through a nonlinear operator, particles expect innovations that are not normal.
    return flags & (estimate.summary.last_trace.effective_size is None or estimate.model._observes_linearly)


def _misjudged(z: Tensor) -> dict[str, Tensor]:
    squares = _with_mean(z.square().clamp(max=25))
    spread = _critical(squares.shape[-1]) * (2 / squares.isfinite().sum(0)).sqrt()
    ratio, limit = squares.nanmean(0).log(), (spread + spread**2).clamp(min=math.log(LEAST_VARIANCE_RATIO))
    return {"larger": ratio > limit, "smaller": ratio < -limit}


def _differs_from_zero(terms: Tensor, least: float, tests: int = 1) -> Tensor:
    """Test the mean of terms that are uncorrelated in time. Scaled by their own size, outliers cannot fake one."""
    terms = _with_mean(terms)
    sure = terms.nansum(0).abs() > _critical(tests * terms.shape[-1]) * terms.square().nansum(0).sqrt()
    return sure & (terms.nanmean(0).abs() > least)


def _with_mean(values: Tensor) -> Tensor:
    return torch.cat([values, values.nanmean(-1, keepdim=True)], -1)


def _critical(tests: int) -> float:
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * tests))
