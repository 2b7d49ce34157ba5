"""Angles and reported standard deviations in twin experiments, and how often a column is taken for an angle."""

import numpy as np

import torch_oem as oem

RUNS, ROWS = 100, 1000
rng = np.random.default_rng(0)


def walk(step: float, rows: int = ROWS) -> np.ndarray:
    return rng.normal(0, step, (rows, RUNS)).cumsum(0)


def noise(size: float | np.ndarray, rows: int = ROWS) -> np.ndarray:
    return size * rng.normal(size=(rows, RUNS))


def estimates(name: str, y: np.ndarray, **options: object) -> None:
    """Fit each column as a run of its own, and print the median and the middle 80% of the estimates."""
    model = oem.StateSpaceModel(None, *(oem.DiagonalCovariance(1, batch_shape=(RUNS,)) for _ in "QR"))
    result = oem.fit(model, y[..., None], progress=False, **options)
    spans = (np.percentile(values.flatten(), [50, 10, 90]) for values in (result.Q, result.R))
    print(f"| {name} |", *("{:.3g} ({:.3g} to {:.3g}) |".format(*span) for span in spans))


def share_found(name: str, y: np.ndarray) -> None:
    """Of the columns that jump by over half a turn, print how many are taken for angles."""
    jumps = (np.abs(np.diff(y, axis=0)) > 180).any(0)
    model = oem.StateSpaceModel(None, np.ones(RUNS), np.ones(RUNS))
    found = oem.fit(model, y, estimate="none", progress=False).model.angles
    print(f"| {name} | {len(found)} of {jumps.sum()} |")


def spanning(x: np.ndarray) -> np.ndarray:
    """Stretch each column to start at 0, and to reach between 324 and 360."""
    return (x - x.min(0)) / np.ptp(x, axis=0) * 360 * rng.uniform(0.9, 1, RUNS)


print("| Fit | Q | R |")
heading = (walk(2) + noise(3)) % 360
estimates("A heading with Q = 4 and R = 9", heading)
estimates("The same, with `angles=False`", heading, angles=False)
sd = np.exp(noise(1))
fixes = walk(1) + noise(sd)
estimates("A walk with Q = 1 and R = 1, with its `sd`", fixes, sd=sd[..., None])
estimates("The same, without", fixes)

print("\n| Columns of 1,000 rows | Taken for angles |")
share_found("Headings with Q = 4 and R = 9", heading)
share_found("Directions with Q = 900 and R = 400", (walk(30) + noise(20)) % 360)
share_found("Uniform noise", rng.uniform(0, 360, (ROWS, RUNS)))
share_found("Values that keep near the two ends", 360 * rng.beta(0.3, 0.3, (ROWS, RUNS)))
share_found("Log-normal spikes", spanning(np.exp(noise(1.5))))
share_found("A level that switches", spanning((rng.random((ROWS, RUNS)) < 0.02).cumsum(0) % 2 * 20 + noise(1)))
