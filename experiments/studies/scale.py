"""How well the local filter finds Q, with far more variables than members. `python scale.py --help` lists the cases.

Every first guess and prior comes from the data, and the true R is 0.5.
"""

import argparse
import json
from pathlib import Path

import torch

import torch_oem as oem
from torch_oem.systems import Lorenz96, QuasiGeostrophic, Select

SPIN_UP = 300


def twin(dynamics, true_Q, Q, runs, cycles, *, seen=None, R=0.5, **options):
    """Return each run's figures. A number for Q or R is a known value."""
    observation = None if seen is None else Select(seen)
    truth = oem.StateSpaceModel(dynamics, true_Q, 0.5, observation)
    states, y = (series[SPIN_UP:] for series in truth.simulate(SPIN_UP + cycles, batch_shape=(runs,)))
    estimate = "Q" * (Q is not true_Q) + "R" * isinstance(R, oem.Covariance) or "none"
    options = {"members": 40, "filter": "local", "method": "online", "progress": False} | options
    result = oem.fit(oem.StateSpaceModel(dynamics, Q, R, observation), y, estimate=estimate, truth=states, **options)
    figures = {"variance": result.model.Q.variances.mean(-1), **result.model.Q.features()}
    figures |= {} if result.Q_se is None else {"standard error": result.Q_se[..., 0, 0]}
    figures |= {"R": result.model.R.variances.mean(-1), "rmse": result.rmse}
    return {name: [round(value, 4) for value in values.expand(runs).tolist()] for name, values in figures.items()}


def lorenz96(n, runs, cycles, every=1, *, given=False, with_R=False, **options):
    true_Q = oem.StationaryCovariance.from_distances(n, [0.3, 0.09])
    Q = true_Q if given else oem.StationaryCovariance(n, batch_shape=(runs,))
    R = oem.DiagonalCovariance(n // every, batch_shape=(runs,)) if with_R else 0.5
    return twin(Lorenz96(n), true_Q, Q, runs, cycles, seen=range(0, n, every) if every > 1 else None, R=R, **options)


def quasi_geostrophic(runs, *, at_random):
    order = torch.randperm(4096, generator=torch.Generator().manual_seed(0))
    seen = order[:1024].sort().values if at_random else range(0, 4096, 4)
    true_Q, Q = oem.KernelCovariance((64, 64), 0.3, 3.0), oem.KernelCovariance((64, 64), batch_shape=(runs,))
    R = oem.DiagonalCovariance(1024, batch_shape=(runs,)) if at_random else 0.5
    return twin(QuasiGeostrophic(64), true_Q, Q, runs, 100, seen=seen, R=R)


def scattered(runs):
    points = 1000**0.5 * torch.rand(1000, 2, generator=torch.Generator().manual_seed(0))
    true_Q, Q = oem.KernelCovariance(points, 0.3, 2.0), oem.KernelCovariance(points, batch_shape=(runs,))

    def filter(model):
        return oem.LocalFilter(model, 40, taper=oem.Taper(points))

    return twin(lambda x: 0.9 * x, true_Q, Q, runs, 100, seen=range(250), filter=filter)


CASES = {
    "forty": lambda: lorenz96(40, 8, 2000, members=20),
    "forty-given-q": lambda: lorenz96(40, 8, 2000, members=20, given=True),
    "q-and-r": lambda: lorenz96(1000, 3, 300, with_R=True),
    "every-other": lambda: lorenz96(1000, 2, 1000, 2),
    "every-fourth": lambda: lorenz96(1000, 1, 600, 4),
    "qg-columns": lambda: quasi_geostrophic(1, at_random=False),
    "qg-random": lambda: quasi_geostrophic(1, at_random=True),
    "scattered": lambda: scattered(1),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("runs/studies/scale"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases or CASES:
        figures = json.dumps(CASES[name]())
        (arguments.out / f"{name}.json").write_text(figures)
        print(name, figures, flush=True)


if __name__ == "__main__":
    main()
