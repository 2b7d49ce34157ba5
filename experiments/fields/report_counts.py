"""The time that the local filter takes for a few reports at each step, and for ten and a hundred times as many."""

import time

import numpy as np
import pandas as pd

import torch_oem as oem

SIDE, STEPS = 24, 10
grid, rng = oem.Grid({"y": np.arange(SIDE), "x": np.arange(SIDE)}), np.random.default_rng(0)
truth = oem.StateSpaceModel(None, oem.FieldCovariance(grid, 0.1, 3.0), 1.0, prior_cov=0.0).simulate(STEPS)[0]
fields = grid.unpack(truth)[:, 0].numpy()

for number, count in enumerate([5, 50, 500, 5000]):
    step, (y, x) = np.arange(STEPS).repeat(count), rng.uniform(0, SIDE - 1, (2, STEPS * count))
    values = rng.normal(fields[step, y.round().astype(int), x.round().astype(int)], 0.5)
    table, started = pd.DataFrame({"time": step, "y": y, "x": x, "value": values}), time.process_time()
    oem.fit(oem.Field(grid), table, method="online", progress=False)
    if number:  # the first fit loads the kernels
        print(f"| {count:,} | {(time.process_time() - started) / STEPS:.2f} |", flush=True)
