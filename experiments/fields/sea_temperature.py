"""Hide a quarter of real sea temperatures under clouds, and fill them by one command and by interpolation.

python experiments/fields/sea_temperature.py ostia_monthly.nc [REGION...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

# Ranges of longitude. Each box has about 500 sea cells.
REGIONS = {"indian": (58, 81), "west-pacific": (158, 181), "east-pacific": (225, 248), "all": (0, 360)}


def under_clouds(field, seed):
    """Return the field without the quarter where smooth noise, new in each month, is highest."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=field.shape), (0, 3, 3), mode="wrap")
    return field.where(noise < np.quantile(noise, 0.75))


def in_time(cloudy):
    table = pd.DataFrame(cloudy.to_numpy().reshape(len(cloudy), -1))
    return table.interpolate(limit_direction="both").to_numpy().reshape(cloudy.shape)


def in_space(images):
    """Interpolate each image linearly, and take the nearest value beyond the hull."""
    filled = images.copy()
    for image in filled:
        seen, gaps = np.argwhere(np.isfinite(image)), np.argwhere(np.isnan(image))
        linear, nearest = (griddata(seen, image[np.isfinite(image)], gaps, how) for how in ("linear", "nearest"))
        image[np.isnan(image)] = np.where(np.isnan(linear), nearest, linear)
    return filled


def by_command(cloudy):
    """Return what `torch-oem smooth` writes, with its CPU seconds and its peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder, "cloudy.nc"), Path(folder, "filled.nc")
        cloudy.to_netcdf(given)
        command = [sys.executable, "-m", "torch_oem", "smooth", given, "--model", "field", "--output", written]
        usage = os.wait4(subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}).pid, 0)[2]
        return xr.load_dataset(written), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("regions", nargs="*", default=list(REGIONS), help=", ".join(REGIONS))
    arguments = parser.parse_args()
    whole = xr.load_dataset(arguments.file).surface_temperature
    for region in arguments.regions:
        truth = whole.sel(longitude=slice(*REGIONS[region]))
        cloudy = under_clouds(truth, seed=list(REGIONS).index(region))
        found, seconds, memory = by_command(cloudy)
        is_hidden, mean = (truth.notnull() & cloudy.isnull()).to_numpy(), cloudy.mean("time").to_numpy()
        fills = {
            "field": found[truth.name].to_numpy(),
            "in time": in_time(cloudy),
            "in space": in_space(cloudy.to_numpy()),
            "anomalies in space": mean + in_space(cloudy.to_numpy() - mean),
        }
        errors = {name: (fill - truth.to_numpy())[is_hidden] for name, fill in fills.items()}
        covered = np.mean(np.abs(errors["field"]) < 1.96 * found[f"{truth.name}_sd"].to_numpy()[is_hidden])
        scores = ", ".join(f"{name} {np.sqrt(np.mean(error**2)):.3f}" for name, error in errors.items())
        cost = f"{int(truth[0].notnull().sum()):,} cells, {seconds:.0f} s, {memory:.2f} GB"
        print(f"{region}: {cost}. RMSE in K: {scores}. Covered: {covered:.1%}", flush=True)
