"""Time and peak memory of the commands that apply a saved model, on files of three columns and growing length."""

import argparse
import contextlib
import tempfile

import numpy as np
import pandas as pd

from experiments.resources import command_cost
from experiments.tables import heading, row

COMMANDS = [
    "fit data.csv --model run --estimate none --method online",
    "smooth data.csv --model run --output filled.csv",
    "forecast data.csv --model run --steps 12",
    "smooth data.csv --method online --output filled.csv",
]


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    lengths = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write("data.csv", 10_000)
        command_cost("smooth", "data.csv", "--out", "run")  # which also compiles what the others need
        costs = {command: [] for command in COMMANDS}
        for rows in lengths:
            write("data.csv", rows)
            for command, cells in costs.items():
                seconds, megabytes = command_cost(*command.split())
                cells.append(f"{seconds:.1f} s, {megabytes:.0f} MB")
    heading("Command", *(f"{rows:,} rows" for rows in lengths))
    for command, cells in costs.items():
        row(f"`{command}`", *cells)


if __name__ == "__main__":
    main()
