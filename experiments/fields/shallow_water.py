"""A shallow-water twin of u, v and h, seen by drifters that report all three and by an altimeter that reports h."""

import sys
import time

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import map_coordinates

import torch_oem as oem

SIDE, STEPS, DRIFTERS, TRACKS = 12, 200, 60, 4
GRAVITY, CORIOLIS, FRICTION = 0.3, 0.2, 0.05  # in cells and steps, with a depth of 1
VARIANCES, LENGTHS = {"u": 0.04, "v": 0.02, "h": 0.1}, {"u": 1.5, "v": 1.5, "h": 2.5}
R = {"altimeter h": 0.01, "drifter u": 0.02, "drifter v": 0.02, "drifter h": 0.05}
GRID = oem.Grid({"y": np.arange(SIDE), "x": np.arange(SIDE)}, ["u", "v", "h"], periodic=["y", "x"])


def tendency(state: torch.Tensor) -> torch.Tensor:
    """Return that of the rotating shallow-water equations, for small waves on a periodic plane."""
    u, v, h = state.unflatten(-1, (3, SIDE, SIDE)).unbind(-3)

    def slope(field: torch.Tensor, axis: int) -> torch.Tensor:
        return (field.roll(-1, axis) - field.roll(1, axis)) / 2

    rates = [CORIOLIS * v - GRAVITY * slope(h, -1), -CORIOLIS * u - GRAVITY * slope(h, -2)]
    return torch.stack([*rates, -slope(u, -1) - slope(v, -2)], -3).flatten(-3) - FRICTION * state


def dynamics(state: torch.Tensor) -> torch.Tensor:
    return state + tendency(state + tendency(state + tendency(state) / 3) / 2)


def reports(seed: int, steps: int = STEPS) -> pd.DataFrame:
    """Simulate the flow and the instruments. SciPy interpolates, independently of the package's operator."""
    truth = oem.StateSpaceModel(dynamics, oem.FieldCovariance(GRID, VARIANCES, LENGTHS), 1.0, prior_cov=0.0)
    flows, rng = GRID.unpack(truth.simulate(steps + 50, seed=seed)[0][50:]).numpy(), np.random.default_rng(seed)
    drifters, tables = rng.uniform(0, SIDE, (2, DRIFTERS)), []
    for step, (u, v, h) in enumerate(flows):
        along = np.arange(SIDE) + rng.random((TRACKS, 1))
        tracks = np.stack([along, 0.4 * along + rng.uniform(0, SIDE, (TRACKS, 1))]).reshape(2, -1)
        seen = {"altimeter": (tracks, {"h": h}), "drifter": (drifters, {"u": u, "v": v, "h": h})}
        for instrument, (places, fields) in seen.items():
            places = places[:, rng.random(places.shape[1]) < 0.8] % SIDE
            table = {"time": step, "instrument": instrument, "y": places[0], "x": places[1]}
            for name, field in fields.items():
                table[name] = rng.normal(at(field, places), R[f"{instrument} {name}"] ** 0.5)
            tables.append(pd.DataFrame(table))
        drifters = drifters + np.stack([at(v, drifters), at(u, drifters)]) + rng.normal(0, 0.5, drifters.shape)
    return pd.concat(tables, ignore_index=True)


def at(field: np.ndarray, places: np.ndarray) -> np.ndarray:
    return map_coordinates(field, places, order=1, mode="grid-wrap")


def main(seeds: list[int]) -> None:
    truth = {f"Q_{name}_variance": value for name, value in VARIANCES.items()}
    truth |= {f"Q_{name}_length": value for name, value in LENGTHS.items()}
    for seed in seeds:
        table, started = reports(seed), time.process_time()
        model = oem.StateSpaceModel(dynamics, oem.FieldCovariance(GRID), oem.ScalarCovariance(GRID.size))
        found = oem.fit(model, table, method="online", seed=seed, progress=False).as_dict()
        print(f"Seed {seed}: {len(table):,} reports in {time.process_time() - started:.0f} CPU seconds")
        rows = [(key, value, found[key], found[f"{key}_se"]) for key, value in truth.items()]
        rows += [
            (f"R {name}", R[name], found["R"][k][k], found["R_se"][k][k]) for k, name in enumerate(found["columns"])
        ]
        for name, true, estimate, error in rows:
            misses = f"{estimate / true - 1:+.0%} | {(estimate - true) / error:+.1f}"
            print(f"| {name} | {true} | {estimate:.3g} ± {error:.2g} | {misses} |")
        print(*found["warnings"], sep="\n", flush=True)


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [0, 1, 2])
