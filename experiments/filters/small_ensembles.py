"""Lorenz-96 of 40 variables with few members, against the best LETKF of a grid. Name cases to run only those.

With no model noise and R = 1, DAPPER lists an RMSE of 0.22 for its LETKF with 7 members.
"""

import sys

from benchmark import Twin, heading, row, spread
from letkf import best_of_grid

import torch_oem as oem
from torch_oem.systems import Lorenz96, Select

CYCLES = 2000
# Members, the truth's Q and R, the model's forcing, the spacing of the observations, and the LETKF's grid.
CASES = {
    "7": (7, 0.0, 1.0, 8.0, 1, [5, 7, 9], [1.03, 1.045, 1.06]),
    "10": (10, 0.0, 1.0, 8.0, 1, [8, 11, 15], [1.02, 1.03, 1.04]),
    "20": (20, 0.0, 1.0, 8.0, 1, [20, 50], [1.01, 1.02, 1.03]),
    "noise": (10, 0.3, 0.5, 8.0, 1, [1.5, 2.5, 4], [1.0, 1.05, 1.1]),
    "forcing": (10, 0.0, 1.0, 7.0, 1, [3, 4.5, 7], [1.1, 1.15, 1.2]),
    "half": (20, 0.01, 1.0, 8.0, 2, [5, 7, 11], [1.0, 1.02, 1.04]),
}


def run(name):
    members, Q, R, forcing, every, *grid = CASES[name]
    H = Select(range(0, 40, every)) if every > 1 else None
    twin = Twin.of(oem.StateSpaceModel(Lorenz96(40, step=0.05, steps=1), Q, R, H), CYCLES)
    dynamics = Lorenz96(40, forcing, step=0.05, steps=1)
    result, rmse = twin.fit_together(dynamics, H, members=members)
    best, half_width, inflation = best_of_grid(dynamics, twin, members, *grid, Q=Q, R=R, every=every)
    noise = (spread(matrix[:, 0, 0]) for matrix in (result.Q, result.R))
    taper = result.as_dict().get("taper_half_width")
    rival = f"{spread(best)} at {half_width:g}, {inflation:g}"
    row(name, members, spread(rmse), *noise, f"{taper:.1f}" if taper else "none", rival)


if __name__ == "__main__":
    heading("Case", "Members", "RMSE", "Q", "R", "Half-width", "LETKF, at its half-width and inflation")
    for name in sys.argv[1:] or CASES:
        run(name)
