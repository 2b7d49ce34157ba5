"""The figures of docs/smoothing.md. Give the folder of the real records to have the sea temperatures filled too."""

import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmark import BURN_IN, Twin, heading, row, spread

import torch_oem as oem

PIECE = 10_000


def lorenz96():
    system = oem.systems.Lorenz96(40)
    twin = Twin.of(oem.StateSpaceModel(system, 0.3, 0.5), 1200)
    heading("Filter", "Members", "Filtered RMSE", "Smoothed RMSE", "95% intervals cover")
    for filter, members in [("sqrt", 100), ("auto", 20), ("enkf", 100)]:
        # The enkf filter takes its own sampling error for Q, so it is given the true one.
        Q = 0.3 if filter == "enkf" else oem.ScalarCovariance(40)
        options = {"filter": filter, "members": members, "estimate": "none" if filter == "enkf" else "Q"}
        results, rmse, _ = twin.fit(oem.StateSpaceModel(system, Q, 0.5), **options)
        mean, sd = torch.stack([torch.tensor(result.smoothed.to_numpy()) for result in results], 1).chunk(2, -1)
        covered = 100 * ((mean - twin.states).abs() < 1.96 * sd)[BURN_IN:].double().mean((0, 2))
        row(filter, members, spread(rmse), spread(twin.rmse(mean)), spread(covered, 1) + "%")


def walks(Q):
    return oem.StateSpaceModel(None, Q * (torch.eye(3) + 1) / 2, 1.0)


def seconds(call):
    started = time.process_time()
    call()
    return time.process_time() - started


def peak_megabytes(Q, rows):
    """Smooth a stream, and keep nothing of it."""
    generator = np.random.default_rng(0)
    tables = (pd.DataFrame(generator.normal(size=(PIECE, 3)), columns=list("abc")) for _ in range(rows // PIECE))
    assert sum(len(piece.mean) for piece in oem.smooth_in_pieces(walks(Q), tables)) == rows
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def long_records():
    heading("Q", "Filter, s", "Smoother, s", "Ratio", "Peak MB: 100,000 rows", "1,000,000", "3,000,000")
    for Q in (0.3, 1e-6, 0.0):
        model = walks(Q)
        y = model.simulate(1_000_000)[1]
        y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
        calls = (
            lambda: oem.fit(model, y, estimate="none", method="online", progress=False),  # noqa: B023
            lambda: oem.smooth(model, y),  # noqa: B023
        )
        times = torch.tensor([[seconds(call) for call in calls] for _ in range(4)])[1:]
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            peaks = [pool.apply(peak_megabytes, (Q, rows)) for rows in (10**5, 10**6, 3 * 10**6)]
        row(Q, *(f"{column.median():.2f}" for column in times.T), spread(times[:, 1] / times[:, 0], 1), *peaks)


def sea_temperatures(folder):
    record = oem.io.read(Path(folder) / "wksst8110.for")
    whole = pd.DataFrame(record.values[:, ::2], record.times, record.columns[::2])
    heading("Gaps, in weeks", "Interpolated", "Filtered", "Smoothed", "95% intervals cover")
    for weeks in (1, 4, 12):
        blocks = np.random.default_rng(0).random((len(whole) // weeks + 1, 4)) < 0.2
        blocks[0] = blocks[-2:] = False
        hidden = blocks.repeat(weeks, 0)[: len(whole)]
        gappy = whole.mask(hidden)
        result = oem.fit(oem.LocalLevel(4, oem.FullCovariance(4)), gappy, progress=False)
        found = oem.smooth(result.model, gappy)
        guesses = gappy.interpolate(), result.states.iloc[:, :4], found.mean
        errors = [(np.asarray(guess) - whole.to_numpy())[hidden] for guess in guesses]
        sd = (found.sd**2 + result.R.diagonal()).sqrt().numpy()[hidden]
        figures = (f"{np.sqrt(np.square(error).mean()):.3f}" for error in errors)
        row(weeks, *figures, f"{(abs(errors[-1]) < 1.96 * sd).mean():.0%}")


if __name__ == "__main__":
    lorenz96()
    long_records()
    for folder in sys.argv[1:]:
        sea_temperatures(folder)
