"""The default estimator on twin experiments, with nothing tuned per case. Prints the table of docs/accuracy.md."""

import argparse
import resource

import torch

import torch_oem as oem

SEEDS = 16


def banded(size):
    ring = torch.eye(size, dtype=torch.float64)
    return 0.3 * ring + 0.09 * (ring.roll(1, 0) + ring.roll(-1, 0))


def record(dynamics, Q, R, cycles, observation=None, runs=SEEDS):
    """Return states and observations on the attractor."""
    model = oem.StateSpaceModel(dynamics, Q, R, observation)
    return tuple(part[300:] for part in model.simulate(300 + cycles, batch_shape=(runs,)))


def twin(dynamics, data, *, q=None, R=None, structure=oem.FullCovariance, observation=None, dtype=None, **options):
    """Estimate Q, and R too unless it is given, separately for each run."""
    states, y = data
    runs = y.shape[1:-1]
    estimate = "Q" if R else "QR"
    R = oem.DiagonalCovariance(y.shape[-1], R, batch_shape=runs)
    model = oem.StateSpaceModel(dynamics, structure(states.shape[-1], q, batch_shape=runs), R, observation)
    return oem.fit(model.to(dtype), y, **{"method": "online", "estimate": estimate, "truth": states, **options})


def off(value, truth):
    return f"{100 * (float(value) / truth - 1):+.1f}%"


def variance(result, truth=0.3):
    return off(result.model.Q.variances.mean(), truth)


def lorenz63():
    system = oem.systems.Lorenz63()
    yield "Lorenz-63, 2,000 cycles", variance(twin(system, record(system, 0.3, 0.5, 2000), R=0.5))
    short = record(system, 0.3, 0.5, 100, runs=50)
    for q in (0.003, 30):
        result = twin(system, short, q=q, R=0.5, method="auto")
        yield (
            f"Lorenz-63, 100 rows, replayed from {q}; median of 50",
            off(result.model.Q.variances.mean(-1).median(), 0.3),
        )


def lorenz96():
    system, Q = oem.systems.Lorenz96(8), banded(8)
    data = record(system, Q, 0.5, 2000)
    knowing = twin(system, data, q=Q, R=0.5, estimate="none").rmse.mean()
    for q in (0.003, 1, 30):
        result = twin(system, data, q=q, R=0.5, true_Q=Q)
        scores = f"error in Q {result.Q_error.mean():.3f}; RMSE {off(result.rmse.mean(), knowing)}"
        yield f"Lorenz-96, 8 variables, banded Q, 2,000 cycles, from {q}", f"{variance(result)}; {scores}"
    result = twin(system, data, q=[0.003] + [0.3] * 7, R=0.5)
    yield "The same, one variance from 100 times too small", off(result.Q[:, 0, 0].mean(), 0.3)
    double, single = (
        twin(oem.systems.Lorenz96(8), data, R=0.5, dtype=dtype) for dtype in (torch.float64, torch.float32)
    )
    yield "The same in float32, against float64", f"{100 * (single.Q - double.Q).norm() / double.Q.norm():.3f}%"
    lost = torch.rand(data[1].shape, generator=torch.Generator().manual_seed(0)) < 0.2
    yield (
        "A fifth of the values missing",
        variance(twin(system, (data[0], data[1].masked_fill(lost, torch.nan)), R=0.5)),
    )
    for r in (0.5, 1.5):
        result = twin(system, record(system, 0.3, r, 3000))
        yield (
            f"Q and R together, R = {r}, 3,000 cycles",
            f"Q {variance(result)}, R {off(result.model.R.variances.mean(), r)}",
        )


def harder():
    system, half = oem.systems.Lorenz96(8), oem.systems.Select([0, 2, 4, 6])
    result = twin(
        system, record(system, 0.3, 0.5, 4000, half), R=0.5, structure=oem.DiagonalCovariance, observation=half
    )
    yield "Every other variable observed, diagonal Q, 4,000 cycles", variance(result)

    def saturating(x):
        return 5 * torch.tanh(x / 3)

    data = record(system, 0.3, [0.5] * 8, 2000, saturating)
    yield "H(x) = 5 tanh(x / 3), 2,000 cycles", variance(twin(system, data, R=0.5, observation=saturating))
    system = oem.systems.Lorenz96(40)
    yield (
        "40 variables, 100 members, full Q, 2,000 cycles",
        variance(twin(system, record(system, 0.3, 0.5, 2000), R=0.5)),
    )


def random_walks():
    R = torch.logspace(-3, 3, 5, dtype=torch.float64) ** 2
    Q = R * torch.logspace(1, -3, 5, dtype=torch.float64)
    result = twin(None, record(None, Q, R, 4000, runs=200), structure=oem.DiagonalCovariance)
    for name, truth in {"Q": Q, "R": R}.items():
        ratios = getattr(result.model, name).variances / truth
        medians = ", ".join(off(ratio, 1) for ratio in ratios.median(0).values)
        yield f"Five random walks, Q / R from 10 to 0.001, 4,000 rows: {name}, medians of 200", medians
    yield "The same: the lowest R of all, as a share of its truth", f"{ratios.min():.2f}"


def hidden_and_slow():
    def swirl(x):
        return 0.9 * x.roll(1, -1).tanh()

    def spread(ratios):
        return f"{off(ratios.mean(), 1)}, from {off(ratios.min(), 1)} to {off(ratios.max(), 1)}"

    system, half = oem.systems.Lorenz96(8), oem.systems.Select([0, 2, 4, 6])
    on_ring, swirling = record(system, banded(8), 0.5, 2000, half), record(swirl, [0.5] * 4, 1.0, 10_000, runs=8)
    still = oem.systems.RK4(torch.zeros_like, 1.0, 1)
    walks = record(None, 0.005 * (0.92 + 0.08 * torch.eye(3, dtype=torch.float64)), 0.5, 3000, runs=8)
    for method in ("online", "auto"):
        Q = twin(system, on_ring, R=0.5, structure=oem.StationaryCovariance, observation=half, method=method).Q
        yield (
            f"Every other variable observed, stationary Q, 2,000 cycles, {method}: neighbours",
            f"{Q[:, 0, 1].mean():.3f}",
        )
        variances = twin(swirl, swirling, R=1.0, method=method).model.Q.variances
        yield f"0.9 tanh(roll x), Q = 0.5, R = 1, 10,000 cycles, 8 seeds, {method}", spread(variances.mean(-1) / 0.5)
        Q = twin(still, walks, method=method).Q
        correlations = Q[:, 0, 1] / (Q[:, 0, 0] * Q[:, 1, 1]).sqrt()
        yield (
            f"Three walks in an `RK4`, Q / R = 0.01, 3,000 rows, 8 seeds, {method}: correlation",
            f"{correlations.mean():.2f}",
        )
    states, y = record(None, [0.3, 0.3], 0.5, 4000, runs=64)
    rows = torch.arange(len(y))
    for case, gaps in {"starts at row 2,500": rows < 2500, "has every 25th row": rows % 25 > 0}.items():
        gappy = y.clone()
        gappy[gaps, :, 1] = torch.nan
        yield (
            f"The second of two walks {case} of 4,000: its Q, median of 64",
            off(twin(None, (states, gappy)).Q[:, 1, 1].median(), 0.3),
        )


def million():
    truth = oem.StateSpaceModel(oem.systems.Lorenz96(8), 0.3, 0.5)
    peaks = []

    def rows():
        start = None
        for block in range(100):
            states, y = truth.simulate(10_000, seed=block, start=start)
            start = states[-1]
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
            yield from y

    model = oem.StateSpaceModel(truth.dynamics, oem.FullCovariance(8), oem.DiagonalCovariance(8))
    result = oem.fit(model, rows(), method="online")
    estimates = f"Q {variance(result)}, R {off(result.model.R.variances.mean(), 0.5)}"
    yield (
        "A million cycles of Lorenz-96, one run",
        f"{estimates}; peak memory {peaks[-1] - peaks[9]:+.0f} MB after the first tenth",
    )


if __name__ == "__main__":
    # The million goes first, while the process's peak memory is still its own.
    groups = {group.__name__: group for group in (million, lorenz63, lorenz96, harder, hidden_and_slow, random_walks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups), help=f"any of {', '.join(groups)}")
    for name in parser.parse_args().groups:
        for case, outcome in groups[name]():
            print(f"| {case} | {outcome} |", flush=True)
