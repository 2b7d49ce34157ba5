"""How the time of a field's fit and the size of its checkpoint grow with the cells."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import torch_oem as oem

ROWS, MEMBERS = 15, 40


def cloudy(side):
    """Return a square of cells 10 km apart, with a coast, and images of it that are a quarter under cloud."""
    places = 10.0 * np.arange(side)
    grid = oem.Grid({"y": places, "x": places}, mask=np.add.outer(places, places) > places[side // 3])
    y = oem.Field(grid, oem.FieldCovariance(grid, 0.3, 40.0), 0.02).simulate(ROWS)[1]
    clouds = oem.FieldCovariance(grid, 1.0, 30.0).sample((ROWS,), torch.Generator().manual_seed(1))
    return grid, y.masked_fill(clouds > 0.67, torch.nan)


if __name__ == "__main__":
    options = {"members": MEMBERS, "method": "online", "progress": False}
    grid, y = cloudy(18)
    oem.fit(oem.Field(grid), y[:5], **options)  # loads the kernels
    print("| Cells | Seconds | Checkpoint, MB | In ensembles |\n|---|---|---|---|")
    for side in (22, 70):
        grid, y = cloudy(side)
        with tempfile.TemporaryDirectory() as folder:
            times = [time.process_time()]
            note = lambda _: times.append(time.process_time())  # noqa: B023, E731 (the last comes before the report)
            oem.fit(oem.Field(grid), y, out=folder, callback=note, **options)
            size = (Path(folder) / "checkpoint.pt").stat().st_size
        ensembles = size / (8 * MEMBERS * grid.size)
        print(f"| {grid.cells:,} | {times[-1] - times[0]:.1f} | {size / 1e6:.1f} | {ensembles:.1f} |", flush=True)
