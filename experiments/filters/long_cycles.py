"""Perfect Lorenz models that are observed seldom, against DAPPER's tuned iterative ensemble smoother, the iEnKS."""

from functools import partial

import torch
from benchmark import Twin, heading, row, spread

import torch_oem as oem

CYCLES, MEMBERS = 1000, 50
LOST = 1.0  # a cycle's error above that of the observations themselves


def lorenz96(interval):
    return oem.systems.Lorenz96(40, step=0.05, steps=round(interval / 0.05))


# The system, the true Q and R, and the published RMSE.
CASES = {
    "Lorenz-96, every 0.2": (lorenz96(0.2), 0.0, 1.0, 0.31),
    "Lorenz-96, every 0.4": (lorenz96(0.4), 0.0, 1.0, 0.40),
    "Lorenz-96, every 0.6": (lorenz96(0.6), 0.0, 1.0, 0.46),
    "Lorenz-63, every 0.25": (oem.systems.Lorenz63(step=0.01, steps=25), 0.0, 2.0, 0.31),
    "Lorenz-96, every 0.4, Q = 0.1": (lorenz96(0.4), 0.1, 1.0, ""),
}
PLAIN = partial(oem.SquareRootFilter, members=MEMBERS, forecasts=1)


def unknown(system):
    return oem.StateSpaceModel(system, oem.ScalarCovariance(system.size), oem.DiagonalCovariance(system.size))


def mean_Q(fits):
    return f"{sum(fit.Q[0, 0] for fit in fits) / len(fits):.4f}"


def accuracy():
    heading("Case", "Tuned", "RMSE", "Q", "One pass: RMSE", "Never iterated: RMSE", "Its Q", "Ratio of their times")
    for name, (system, Q, R, published) in CASES.items():
        twin, model = Twin.of(oem.StateSpaceModel(system, Q, R), CYCLES), unknown(system)
        fits, rmse, _ = twin.fit(model, members=MEMBERS)
        _, online_rmse, seconds = twin.fit(model, members=MEMBERS, method="online")
        plain_fits, plain_rmse, plain_seconds = twin.fit(model, filter=PLAIN, method="online")
        one_pass = f"{online_rmse.mean():.3f}", f"{plain_rmse.mean():.3f}", mean_Q(plain_fits)
        row(name, published, spread(rmse), mean_Q(fits), *one_pass, f"{seconds / plain_seconds:.1f}")


def losses():
    """Count the runs in which the state is lost: the error's mean over some ten cycles exceeds the observations'."""
    heading("Lorenz-96, every 0.2: runs of 20 that lose the state", "Worst RMSE")
    system = lorenz96(0.2)
    twin = Twin.of(oem.StateSpaceModel(system, 0.0, 1.0), CYCLES, seeds=range(20))
    fits, rmse, _ = twin.fit(unknown(system), members=MEMBERS)
    errors = twin.errors(torch.stack([twin.means(fit) for fit in fits], 1))
    row(int((errors.unfold(0, 10, 1).mean(-1) > LOST).any(0).sum()), f"{rmse.max():.3f}")


if __name__ == "__main__":
    accuracy()
    losses()
