"""Milliseconds a cycle of `fit` on a GPU by engine, in float32, beside a JAX filter if JAX is installed."""

import argparse
import importlib.util
import os
import time

import torch
from torch import nn

import torch_oem as oem
from experiments.benchmarks.timing import timed
from experiments.tables import heading, row

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or JAX takes most of the card
# The cycles between which the time is taken. By the first of LONG, the graphs are captured and compiled.
LONG, SHORT, LOCAL = (640, 2560), (100, 160), (40, 80)


class Emulator(nn.Module):
    """A convolutional network on a ring, which relaxes the state towards its output."""

    def __init__(self):
        super().__init__()
        ring = {"kernel_size": 5, "padding": 2, "padding_mode": "circular"}
        self.layers = nn.Sequential(nn.Conv1d(1, 32, **ring), nn.Tanh(), nn.Conv1d(32, 1, **ring))

    def forward(self, x):
        return 0.8 * x + self.layers(x.reshape(-1, 1, x.shape[-1])).view_as(x)


def ring(size, steps=1):
    return oem.systems.Lorenz96(size, step=0.05 / steps, steps=steps)


def milliseconds(model, y, span, engine, **options):
    """Return the time of a cycle within the span, with all that `fit` does between cycles."""
    (first, last), times = span, {}

    def note(event):
        if y.is_cuda:
            torch.cuda.synchronize()
        times[event.cycles] = time.perf_counter()

    result = oem.fit(model.to(y), y[:last], method="online", engine=engine, callback=note, progress=False, **options)
    assert result.engine == engine, result.engine_reason
    return f"{1e3 * (times[last] - times[first]) / (last - first):.3g}"


def jax_milliseconds(y, members, steps):
    if importlib.util.find_spec("jax") is None:
        return "not installed"
    from experiments.benchmarks.peers import jax_enkf

    call = jax_enkf.lorenz96_runs(y.cpu().numpy(), 0.3, 0.5, members, steps)
    return f"{1e3 * min(timed(call)[0] for _ in range(3)) / len(y):.3g}"


def dense_row(name, dynamics, size, members, runs, options):
    def model():
        Q, R = oem.FullCovariance(size, batch_shape=(runs,)), oem.DiagonalCovariance(size, batch_shape=(runs,))
        return oem.StateSpaceModel(dynamics, Q, R, prior_mean=2.0, prior_cov=16.0)

    truth = oem.StateSpaceModel(dynamics, [0.3] * size, 0.5, prior_mean=2.0, prior_cov=16.0)
    y = truth.simulate(LONG[1], batch_shape=(runs,))[1].to(options.device, torch.float32)
    same = {"members": members, "lag": 3}
    row(
        f"{name}, {size} × {members}",
        runs,
        milliseconds(model(), y, SHORT, "eager", **same),
        milliseconds(model(), y, LONG, "graph", **same),
        milliseconds(model(), y, LONG, "graph", compile=True, **same) if name != "50 steps" else "",
        milliseconds(model(), y.cpu(), SHORT if runs > 1 else LONG, "numba", **same) if name != "emulator" else "",
        jax_milliseconds(y[:160], members, dynamics.steps) if name != "emulator" else "",
    )


def dense(options):
    heading("Variables × members", "Runs", "Eager", "Graph", "Compiled graph", "Numba, on the CPU", "JAX, filter only")
    for name, dynamics, size, members, runs in [
        ("Lorenz-96", ring(8), 8, 50, 1),
        ("Lorenz-96", ring(8), 8, 50, 1024),
        ("Lorenz-96", ring(40), 40, 100, 256),
        ("50 steps", ring(8, 50), 8, 50, 1),
        ("emulator", Emulator(), 40, 100, 32),
    ]:
        dense_row(name, dynamics, size, members, max(1, runs // options.shrink), options)


def local_row(name, dynamics, options):
    truth = oem.StateSpaceModel(dynamics, oem.ScalarCovariance(dynamics.size, 0.3), 0.5, prior_mean=2.0)
    y = truth.to(options.device, torch.float32).simulate(LOCAL[1])[1]
    Q = oem.StationaryCovariance(dynamics.size, grid=dynamics.grid)
    model = oem.StateSpaceModel(dynamics, Q, 0.5, prior_mean=2.0, prior_cov=1.0)
    row(name, f"{dynamics.size:,}", milliseconds(model, y, LOCAL, "eager", estimate="Q", filter="local"))


def local(options):
    heading("Local filter, 40 members", "Variables", "Eager")
    for size in (1000, 100_000, 1_000_000):
        local_row("Lorenz-96", ring(max(100, size // options.shrink)), options)
    for side in (64, 256 if options.shrink == 1 else 32):
        local_row("quasi-geostrophic", oem.systems.QuasiGeostrophic(side), options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--shrink", type=int, default=1, help="divide the runs and the large states by this")
    options = parser.parse_args()
    torch.manual_seed(0)
    print(torch.cuda.get_device_name(options.device) if options.device.startswith("cuda") else options.device)
    dense(options)
    local(options)


if __name__ == "__main__":
    main()
