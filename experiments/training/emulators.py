"""What trained emulators of Lorenz-96 are worth, and what training them costs.

python experiments/training/emulators.py CASE... [--seeds 1 2 3]
"""

import argparse
import time

import torch
from tasks import RECORDS, ROWS, SIZE, STEP, TRUTH, Bilinear, ring_convolution, simulate
from torch import nn

import torch_oem as oem

LYAPUNOV_TIME = 1 / 1.67
OPTIONS = {"optimizer": "auto", "progress": False}


def model_of(dynamics, Q=None):
    return oem.StateSpaceModel(dynamics, oem.ScalarCovariance(SIZE, Q), 1.0)


def held_out(model, seen, rows=300, records=4, members=100):
    """Return the analysis RMSE, and the share of held-out observations inside their 95% intervals."""
    states, y = simulate(rows + 50, records, 2000, seen)
    scores = oem.evaluate(model, y, truth=states, skip=50, members=members)
    return float(scores.rmse.square().mean().sqrt()), float(scores.coverage[1].mean())


@torch.no_grad()
def skilful_time(dynamics):
    """Return the Lyapunov times until forecasts from true states have half the error of the climate's mean."""
    states = simulate(120, 200, 3000)[0]
    x = states[0]
    for k, truth in enumerate(states[1:]):
        if not ((x := dynamics(x)) - truth).square().mean().sqrt() < states.std() / 2:
            return k * STEP / LYAPUNOV_TIME
    return len(states) * STEP / LYAPUNOV_TIME


def bilinear(seed):
    """From nothing, with a random half of the variables observed."""
    y, started = simulate(2400, RECORDS, seed, 0.5)[1], time.process_time()
    dynamics = oem.systems.RK4(oem.systems.Network(Bilinear(), (1, SIZE)), STEP)
    learned = oem.fit(model_of(dynamics), y, estimate="Q", **OPTIONS).model
    seconds = time.process_time() - started
    true = oem.fit(model_of(TRUTH), y[:600], estimate="Q", method="online", members=50, progress=False).model
    return {
        "seconds": seconds,
        "Q": learned.Q.variances[0],
        "RMSE": held_out(learned, 0.5, 600, 12)[0],
        "the true model's": held_out(true, 0.5, 600, 12)[0],
        "Lyapunov times": skilful_time(learned.dynamics),
    }


def residual():
    """Return x plus a plain network of 11,041 weights."""
    layers = [ring_convolution(1, 46), nn.GELU(), ring_convolution(46, 46), nn.GELU(), nn.Conv1d(46, 1, 1)]
    return oem.systems.Hybrid(nn.Identity(), oem.systems.Network(nn.Sequential(*layers), (1, SIZE)), as_given=True)


def generic(seed, fixed=(0.01, 0.03, 0.1)):
    """The same network and observations, with Q estimated and with each fixed Q."""
    y, found = simulate(ROWS, RECORDS, seed, 0.5)[1], {}
    for Q in (None, *fixed):
        torch.manual_seed(seed)
        model = oem.fit(model_of(residual(), Q), y, estimate="none" if Q else "Q", **OPTIONS).model
        rmse, coverage = held_out(model, 0.5, members=60)
        found |= {f"RMSE at Q = {Q}": rmse} if Q else {"Q": model.Q.variances[0], "RMSE": rmse, "coverage": coverage}
    return found


def cost(seed, rows=10):
    """The time of a training cycle with 50 members, over that of the network's forward pass on them."""
    y, found = simulate(32 * rows, RECORDS, seed)[1].transpose(0, 1), {}
    for records in (1, RECORDS):
        dynamics = residual()
        estimator, optimizer = (
            oem.Estimator(model_of(dynamics), "Q", members=50),
            torch.optim.AdamW(dynamics.parameters()),
        )
        members, training, forward = torch.randn(records * 50, 1, SIZE), [], []
        for batch in y[:records].split(rows, 1):
            started = time.process_time()
            optimizer.zero_grad()
            estimator(batch, carry=True).backward()
            optimizer.step()
            training.append((halfway := time.process_time()) - started)
            with torch.no_grad():
                for _ in range(rows):
                    dynamics.module.module(members)
            forward.append(time.process_time() - halfway)
        found[f"ratio on {records}"] = sum(training[2:]) / sum(forward[2:])
    return found


if __name__ == "__main__":
    cases = {case.__name__: case for case in (bilinear, generic, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.cases:
        for seed in arguments.seeds:
            torch.manual_seed(seed)
            numbers = (f"{key} {float(value):.4g}" for key, value in cases[name](seed).items())
            print(f"{name}, seed {seed}:", ", ".join(numbers), flush=True)
