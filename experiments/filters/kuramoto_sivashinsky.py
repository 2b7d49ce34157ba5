"""Kuramoto-Sivashinsky on 128 points, all observed with R = 1 at every unit of time, with no model noise.

DAPPER's tuned LETKF has an RMSE of 0.11 with 16 members, at a half-width of 51 points, and 0.14 with 6, at 25.
"""

from benchmark import Twin, heading, row, spread

import torch_oem as oem

CYCLES, PUBLISHED = 2000, {16: 0.11, 6: 0.14}

if __name__ == "__main__":
    dynamics = oem.systems.KuramotoSivashinsky(128)
    twin = Twin.of(oem.StateSpaceModel(dynamics, 0.0, 1.0), CYCLES)
    heading("Members", "RMSE", "R", "Half-width", "Tuned by hand")
    for members, published in PUBLISHED.items():
        result, rmse = twin.fit_together(dynamics, members=members)
        row(members, spread(rmse), spread(result.R[:, 0, 0]), f"{result.as_dict()['taper_half_width']:.0f}", published)
