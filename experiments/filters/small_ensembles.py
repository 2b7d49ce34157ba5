"""Lorenz-96 of 40 variables with few members, against the best LETKF of a grid.

As a check of our LETKF: with no model error and R = 1, DAPPER lists an RMSE of 0.22 for its own with 7 members.
"""

import argparse
from typing import NamedTuple

import torch_oem as oem
from experiments.filters.letkf import best_of_grid
from experiments.filters.records import Records
from experiments.tables import heading, mean_and_range, row
from torch_oem.systems import Lorenz96, Select

SIZE, CYCLES = 40, 2000


class Case(NamedTuple):
    title: str
    members: int
    half_widths: list[float]  # with the inflations, the LETKF's grid
    inflations: list[float]
    Q: float = 0.0
    R: float = 1.0
    forcing: float = 8.0  # of the filters' model; the truth's is 8
    every: int = 1  # one variable in so many is observed
    filter: str = "auto"


CASES = {
    "7": Case("no model error", 7, [5, 7, 9], [1.03, 1.045, 1.06]),
    "10": Case("no model error", 10, [8, 11, 15], [1.02, 1.03, 1.04]),
    "20": Case("no model error", 20, [20, 50], [1.01, 1.02, 1.03]),
    "20-local": Case('no model error, `filter="local"`', 20, [20, 50], [1.01, 1.02, 1.03], filter="local"),
    "noise": Case("Q = 0.3, R = 0.5", 10, [1.5, 2.5, 4], [1.0, 1.05, 1.1], Q=0.3, R=0.5),
    "forcing": Case("a forcing of 7 for the true 8", 10, [3, 4.5, 7], [1.1, 1.15, 1.2], forcing=7.0),
    "half": Case("Q = 0.01, every other variable observed", 20, [5, 7, 11], [1.0, 1.02, 1.04], Q=0.01, every=2),
}


def compare(case):
    """Print the row of one case."""
    H = Select(range(0, SIZE, case.every)) if case.every > 1 else None
    records = Records.simulate(oem.StateSpaceModel(Lorenz96(SIZE, step=0.05, steps=1), case.Q, case.R, H), CYCLES)
    dynamics = Lorenz96(SIZE, case.forcing, step=0.05, steps=1)
    result, rmse = records.fit_together(dynamics, H, members=case.members, filter=case.filter)
    half_width = result.as_dict().get("taper_half_width")
    tuned_rmse, tuned_half_width, inflation = best_of_grid(
        dynamics, records, case.members, case.half_widths, case.inflations, Q=case.Q, R=case.R, every=case.every
    )
    row(
        case.title,
        case.members,
        mean_and_range(rmse),
        f"{tuned_rmse.mean():.3f}",
        f"{result.Q[:, 0, 0].mean():.3f}",
        f"{result.R[:, 0, 0].mean():.2f}",
        f"{half_width:.1f}" if half_width else "none",
        f"{tuned_half_width:g}, {inflation:g}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases
    heading("Case", "Members", "RMSE", "Best LETKF", "Q", "R", "Half-width", "The LETKF's half-width and inflation")
    for name in names:
        compare(CASES[name])


if __name__ == "__main__":
    main()
