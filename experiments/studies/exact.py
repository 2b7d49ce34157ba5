"""The exact maximum of linear models: against statsmodels, on many short records, and with a large full Q.

python experiments/studies/exact.py structural|short|large [count]
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch

import torch_oem as oem


def random_structure(seed):
    """Return a table with gaps, a model without values, and statsmodels' options and true parameters for it."""
    random = np.random.default_rng(seed)
    rows, has_slope, has_input = int(random.choice([30, 60, 120, 250])), random.random() < 0.5, random.random() < 0.3
    period, order = random.choice([0, 0, 4, 7, 12]), random.choice([0, 0, 1, 1, 2])
    R, level, slope, season, ar = 10 ** random.uniform([-2, -3, -5, -4, -2], [0, 0, -1, -1, 0]) * (
        random.random(5) > 0.15
    )
    partial = random.uniform(-0.9, 0.9, 2)
    lags = [partial[0]] if order == 1 else [partial[0] * (1 - partial[1]), partial[1]]
    truth = oem.LocalLinearTrend(Q=[level, slope], R=R + 1e-4) if has_slope else oem.LocalLevel(Q=level, R=R + 1e-4)
    model = oem.LocalLinearTrend() if has_slope else oem.LocalLevel()
    options, values = {"level": "lltrend" if has_slope else "llevel"}, [R, level, *[slope] * has_slope]
    if period:
        truth, model = truth + oem.Season(period, variance=season), model + oem.Season(period)
        options, values = options | {"freq_seasonal": [{"period": period}]}, [*values, season]
    if order:
        truth, model = (
            truth + oem.Autoregression(order, coefficients=lags, variance=ar),
            model + oem.Autoregression(order),
        )
        options, values = options | {"autoregressive": order}, [*values, ar]
    table = pd.DataFrame({"y": truth.simulate(rows, seed=seed)[1][:, 0].numpy()})
    if has_input:
        table["u"] = random.normal(size=rows)
        table["y"], model = table.y + 2 * table.u, model + oem.Regression("u")
        options |= {"exog": table.u.to_numpy(), "mle_regression": False}
    table.loc[random.random(rows) < random.choice([0.05, 0.3]), "y"] = np.nan
    return table, model, options, [*np.add(values, 1e-5), *lags[:order]]


def by_statsmodels(table, options, truth):
    """Return the higher of the maxima from its own first guesses and from the truth."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    peer = UnobservedComponents(table.y.to_numpy(), use_exact_diffuse=True, **options)
    with warnings.catch_warnings(action="ignore"):
        return max(peer.loglike(peer.fit(x, disp=False, maxiter=300, return_params=True)) for x in (None, truth))


def structural(count=100):
    leads, seconds, converged = [], [], []
    for seed in range(count):
        table, model, options, truth = random_structure(seed)
        started = time.process_time()
        result = oem.fit(model, table, outliers=False, progress=False)
        seconds.append(time.process_time() - started)
        leads.append(result.log_likelihood.item() - by_statsmodels(table, options, truth))
        converged.append(result.converged)
    leads = np.array(leads)
    print(f"{count} models: {(leads < -0.01).sum()} below statsmodels by 0.01, {(leads > 0.01).sum()} above it")
    print(f"least lead {leads.min():.2g}; {sum(converged)} converged")
    print(f"seconds: median {np.median(seconds[1:]):.2f}, most {max(seconds[1:]):.2f}")


def short(count=20):
    found = []
    for seed in range(count):
        y = oem.LocalLevel(Q=0.01, R=0.04, prior_mean=0, prior_cov=4).simulate(6, batch_shape=(2000,), seed=seed)[1]
        result = oem.fit(oem.LocalLevel(), y, progress=False)
        found.append([result.R.item(), result.R_se.item()])
    (mean, error), spread = np.mean(found, 0), np.std(found, 0, ddof=1)[0]
    print(f"2,000 records of 6 rows, R = 0.04: mean {mean:.4f}, spread {spread:.4f}, standard error {error:.4f}")


def large(columns=70, rows=500, gaps=0):
    Q = 0.9 + 0.1 * torch.eye(columns)
    y = oem.StateSpaceModel(None, Q, 1.0).simulate(rows)[1]
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < gaps / 100] = torch.nan
    oem.fit(oem.LocalLevel(), y[:9, 0])  # start-up
    started = time.process_time()
    result = oem.fit(oem.LocalLevel(columns, oem.FullCovariance(columns)), y, progress=False)
    seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    deviations = result.Q.diagonal().sqrt()
    correlation = ((result.Q / deviations.outer(deviations)).sum() - columns) / (columns**2 - columns)
    print(f"{columns} columns, {rows} rows, {gaps}% gaps: {seconds:.1f} s, {peak:.2f} GB, converged {result.converged}")
    print(f"mean correlation {correlation:.3f} (true 0.9), log-likelihood {result.log_likelihood:.3f}")


if __name__ == "__main__":
    {"structural": structural, "short": short, "large": large}[sys.argv[1]](*map(int, sys.argv[2:]))
