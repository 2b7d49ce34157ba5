"""How the time of a field's fit and the size of its checkpoint grow with the cells."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torch_oem as oem
from experiments.tables import heading, row

ROWS, MEMBERS = 15, 40
OPTIONS = {"members": MEMBERS, "method": "online", "progress": False}


def cloudy(side):
    """Return a square of cells 10 km apart, with a coast, and images of it that are a quarter under cloud."""
    places = 10.0 * np.arange(side)
    grid = oem.Grid({"y": places, "x": places}, mask=np.add.outer(places, places) > places[side // 3])
    y = oem.Field(grid, oem.FieldCovariance(grid, 0.3, 40.0), 0.02).simulate(ROWS)[1]
    clouds = oem.FieldCovariance(grid, 1.0, 30.0).sample((ROWS,), torch.Generator().manual_seed(1))
    return grid, y.masked_fill(clouds > 0.67, torch.nan)


def cost(grid, y):
    """Return a fit's CPU seconds until its last callback, which leaves out the report, and its checkpoint's bytes."""
    times = [time.process_time()]
    with tempfile.TemporaryDirectory() as folder:
        oem.fit(oem.Field(grid), y, out=folder, callback=lambda _: times.append(time.process_time()), **OPTIONS)
        return times[-1] - times[0], (Path(folder) / "checkpoint.pt").stat().st_size


def main():
    cost(*cloudy(18))  # loads the compiled kernels
    heading("Cells", "CPU seconds", "Checkpoint, MB", "In ensembles")
    for side in (22, 70, 140):
        grid, y = cloudy(side)
        seconds, size = cost(grid, y)
        row(f"{grid.cells:,}", f"{seconds:.1f}", f"{size / 1e6:.1f}", f"{size / (8 * MEMBERS * grid.size):.1f}")


if __name__ == "__main__":
    main()
