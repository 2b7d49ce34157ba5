"""One call of `fit` with its defaults against a tuned AD-EnKF, which gets the same time.

python experiments/training/race.py [TASK...] [--seeds 1 2 3] [--device cuda]
"""

import argparse
import time

import ad_enkf
import torch
from tasks import RECORDS, ROWS, TASKS, forecast_error, simulate

import torch_oem as oem

# The best of three to eight trials of rates, windows and members, on a seed of its own.
TUNED = {
    "network": {"rate": 0.02, "window": 3, "members": 10},
    "correction": {"rate": 0.03, "window": 3, "members": 20},
    "polynomial": {"rate": 0.2, "window": 4, "members": 20},
}


def race(name, seed, device="cpu"):
    """Return the seconds that `fit` took, its one-step forecast error, and the rival's. A GPU is timed by the wall."""
    task, clock = TASKS[name], time.process_time if device == "cpu" else time.perf_counter
    y = simulate(ROWS, RECORDS, seed, task.seen)[1].to(device)
    options = {"estimate": "Q", "optimizer": "auto", "progress": False}
    oem.fit(task.model(seed).to(device), y[:40], epochs=1, **options)  # for imports and compiled kernels
    started = clock()
    result = oem.fit(task.model(seed).to(device), y, **options)
    seconds, rival = clock() - started, task.model(seed).dynamics.to(device)
    if isinstance(rival, oem.systems.Hybrid):
        rival.calibrate(y, 0.1)
    ad_enkf.train(rival, y, task.seen, seconds, seed=seed, clock=clock, **TUNED[name.partition("-")[0]])
    return seconds, forecast_error(result.model.dynamics), forecast_error(rival)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for seed in arguments.seeds:
        for name in arguments.tasks:
            seconds, ours, theirs = race(name, seed, arguments.device)
            print(f"{name}, seed {seed}: {seconds:.0f} s, fit {ours:.4f}, AD-EnKF {theirs:.4f}", flush=True)
