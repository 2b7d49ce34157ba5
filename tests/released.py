"""Runs that a release stored, to be opened by every later one.

`python tests/released.py FOLDER` stops each run half way, and writes what it stored beside the numbers that it would
have ended with. It is run once for each format, with the code of the commit that introduced that format.
"""

import os
import sys
from pathlib import Path

import pandas as pd
import torch
from torch import nn

import torch_oem as oem


def lorenz63(**options):
    return oem.StateSpaceModel(oem.systems.Lorenz63(**options), oem.FullCovariance(3), oem.DiagonalCovariance(3))


def walk(**prior):
    return oem.StateSpaceModel(None, oem.FullCovariance(3), oem.DiagonalCovariance(3), **prior)


def ring():
    dynamics = oem.systems.Lorenz96(12, step=0.05, steps=1)
    return oem.StateSpaceModel(dynamics, oem.StationaryCovariance(12), oem.DiagonalCovariance(12))


def layer():
    module = nn.Linear(3, 3).double()
    nn.init.zeros_(module.weight), nn.init.zeros_(module.bias)
    return module


def hybrid():
    dynamics = oem.systems.Hybrid(oem.systems.Lorenz63(rho=27.0), layer())
    return oem.StateSpaceModel(dynamics, oem.DiagonalCovariance(3), 0.5)


def conditional():
    Q = oem.ConditionalCovariance(oem.DiagonalCovariance(3, 1.0), layer().requires_grad_(False))
    return oem.StateSpaceModel(oem.systems.Lorenz63(), Q, 0.5)


def observations():
    def gappy(dynamics, rows, runs=()):
        y = oem.StateSpaceModel(dynamics, [0.3] * getattr(dynamics, "size", 3), 0.5).simulate(rows, batch_shape=runs)[1]
        y[5::7, ..., 1] = torch.nan
        return y

    spiky = gappy(None, 300)
    spiky[[100, 229, 260], 0] += 9
    return {
        "lorenz63": gappy(oem.systems.Lorenz63(), 300),
        "walk": gappy(None, 300),
        "spiky": spiky,
        "walks": gappy(None, 300, (2,)),
        "ring": gappy(ring().dynamics, 300),
    }


def dated(y):
    return pd.DataFrame(y.numpy(), pd.date_range("2020-01-01", periods=len(y), name="day"), ["a", "b", "c"])


ONLINE = {"method": "online"}
LEARNS = {"method": "online", "estimate": "Q", "members": 10, "optimizer": "auto"}
HELD = 230  # rows, of 300
# The model, its observations, and the options.
FITS = {
    "square_root": (lorenz63, "lorenz63", ONLINE),
    "square_root_in_torch": (lorenz63, "lorenz63", ONLINE),
    "replayed": (lorenz63, "lorenz63", {}),
    "tracking": (walk, "spiky", {"track": True, "bias": True, "outliers": True}),
    "local": (ring, "ring", {"filter": "local", "members": 8, **ONLINE}),
    "importance": (lorenz63, "lorenz63", {"e_step": "importance", "members": 10}),
    "constants": (lambda: lorenz63(rho=27.0), "lorenz63", LEARNS),
    "hybrid": (hybrid, "lorenz63", LEARNS | {"loss": "likelihood"}),
    "conditional": (conditional, "lorenz63", {"estimate": "Q", "members": 10, **ONLINE}),
    "trend": (lambda: oem.LocalLinearTrend(3), "walk", {}),
    "batch": (walk, "walk", {"method": "batch", "iterations": 3}),
    "one_covariance": (lambda: walk(prior_mean=0.0, prior_cov=1.0), "walks", ONLINE),
    "records": (walk, "walks", ONLINE),
}


def fit(case, data, rows, **more):
    build, name, options = FITS[case]
    y = data[name][:rows]
    if case == "trend":
        y = dated(y)
    if case == "records":  # they resume only at the same lengths, so an interruption stops them
        y = {"long": data[name][:, 0], "short": data[name][:120, 1]}
    return oem.fit(build(), y, **options, **more)


def numbers(result):
    return {"Q": result.Q, "R": result.R, "log_likelihood": result.log_likelihood, "state": result.last_state}


class HandWritten:
    """The training loop of the manual."""

    def __init__(self, case):
        model, self.data = (ring(), "ring") if case == "local" else (lorenz63(), "lorenz63")
        kinds = {"local": oem.LocalFilter, "importance": oem.EnsembleKalmanFilter}
        self.filter = kinds.get(case, oem.SquareRootFilter)(model, 8)
        e_step = {"local": oem.LocalSmoother, "importance": oem.ImportanceSampler}.get(case, oem.LaggedSmoother)
        tracks = case == "tracking"
        em = oem.OnlineEM([model.Q, model.R], track=tracks, bias=model.add_bias() if tracks else None)
        self.parts = {"model": model, "e_step": e_step(self.filter), "em": em, "schedule": oem.PowerDecay(em)}
        self.state = self.filter.initial_state()

    def take(self, y):
        for row in y:
            cycle = self.filter(self.state, row)
            self.parts["em"].step(self.parts["e_step"](cycle))
            self.parts["schedule"].step()
            self.state = cycle.analysis

    def answer(self):
        return self.parts["em"].average(self.parts["model"].Q).matrix

    def state_dict(self):
        return {"state": dict(vars(self.state))} | {name: part.state_dict() for name, part in self.parts.items()}

    def load_state_dict(self, saved):
        self.state = oem.State(**saved["state"])
        for name, part in self.parts.items():
            part.load_state_dict(saved[name])


class Beside:
    """A companion beside a filter whose members are the observations with noise around them."""

    data = "lorenz63"

    def __init__(self, case):
        self.companion = oem.Companion(oem.SquareRootFilter(walk(), 8))
        self.state_dict, self.load_state_dict = self.companion.state_dict, self.companion.load_state_dict

    def take(self, y):
        for row in y:
            members = row.nan_to_num() + torch.from_numpy(self.companion.noise())
            self.companion.update(members, 0.9 * members, row)

    def answer(self):
        return self.companion.answer().Q.matrix


LOOPS = dict.fromkeys(["lagged", "tracking", "local", "importance"], HandWritten) | {"companion": Beside}
LOOP_ROWS = (42, 60)  # when it is saved, and in all


def interrupt(event):
    if event.cycles >= 160:
        raise KeyboardInterrupt


def write(folder):
    data, expected = observations(), {}
    for case in FITS:
        os.environ["TORCH_OEM_KERNELS"] = str(int("in_torch" not in case))
        try:
            fit(case, data, HELD, out=folder / case, callback=interrupt if case == "records" else None)
        except KeyboardInterrupt:
            assert case == "records"
        for path in [*(folder / case).glob("events.*"), *(folder / case).glob("*.png")]:
            path.unlink()
        expected[case] = numbers(fit(case, data, None))
    for case, kind in LOOPS.items():
        loop = kind(case)
        loop.take(data[loop.data][: LOOP_ROWS[0]])
        torch.save(loop.state_dict(), folder / f"{case}.pt")
        loop.take(data[loop.data][slice(*LOOP_ROWS)])
        expected[f"{case}.pt"] = loop.answer()
    torch.save({"observations": data, "expected": expected}, folder / "answers.pt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
