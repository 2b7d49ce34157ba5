"""Time and peak memory of the commands that apply a saved model, on files of three columns and growing length."""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

COMMANDS = {
    "filter alone": "fit data.csv --model run --estimate none --method online",
    "smooth, saved model": "smooth data.csv --model run --output filled.csv",
    "forecast, saved model": "forecast data.csv --model run --steps 12",
    "smooth, fitted first with --method online": "smooth data.csv --method online --output filled.csv",
}


def write(path, rows):
    """Three noisy random walks, once a minute, with a tenth of the values missing. In pieces, to stay small."""
    random, level = np.random.default_rng(0), np.zeros(3)
    for first in range(0, rows, 10_000):
        states = level + random.normal(0, 0.3, (10_000, 3)).cumsum(0)
        level, values = states[-1], states + random.normal(0, 1, states.shape)
        values[random.random(values.shape) < 0.1] = np.nan
        times = pd.to_datetime(first + np.arange(10_000), unit="m", origin="2020-01-01").rename("time")
        table = pd.DataFrame(values, times, list("abc"))
        table.to_csv(path, mode="a" if first else "w", header=not first, float_format="%.4f")


def measure(command, folder):
    """Return a command's CPU seconds and its peak memory in MB, start-up included."""
    line = [sys.executable, "-m", "torch_oem", *command.split()]
    process = subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    lengths = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        write(f"{folder}/data.csv", 10_000)
        measure("smooth data.csv --out run", folder)  # which also compiles what the others need
        for rows in lengths:
            write(f"{folder}/data.csv", rows)
            for name, command in COMMANDS.items():
                print(
                    "{:>9,} rows  {:<42} {:5.1f} s {:5.0f} MB".format(rows, name, *measure(command, folder)), flush=True
                )
