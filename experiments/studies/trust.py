"""Do the intervals cover the truth, are healthy runs left alone, and does each fault get its warning?

Every record is fitted by itself, with first guesses from the data, as a user would.

    python experiments/studies/trust.py [--repeats 200] [--faults 50] [--only WORD]
"""

import argparse
import collections
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch

import torch_oem as oem

SPIN_UP = 300
ROTATION = [[0.9, 0.3, 0.0], [-0.3, 0.9, 0.0], [0.2, 0.0, 0.8]]
DEVIATIONS = torch.tensor([1.0, 0.5, 0.1], dtype=torch.float64)
ONE_SLOW = DEVIATIONS[:, None] * DEVIATIONS * (0.8 + 0.2 * torch.eye(3))
L63, L96 = oem.systems.Lorenz63(), oem.systems.Lorenz96(8)


@dataclass
class Case:
    """A twin experiment. `words` are those of the warning that it was built for."""

    dynamics: object
    size: int
    words: str = ""
    cycles: int = 2000
    Q: object = 0.3
    R: object = 0.5
    observation: object = None
    true_dynamics: object = None
    spoil: Callable | None = None  # from the states, the observation noise and a generator to the observations
    model: dict = field(default_factory=dict)
    options: dict = field(default_factory=lambda: {"method": "online"})

    def run(self, repeats):
        """Yield the true model and the result of each repeat."""
        truth = oem.StateSpaceModel(
            self.true_dynamics or self.dynamics, oem.FullCovariance(self.size, self.Q), self.R, self.observation
        )
        x, y = (part[SPIN_UP:] for part in truth.simulate(SPIN_UP + self.cycles, seed=1, batch_shape=(repeats,)))
        if self.spoil:
            y = self.spoil(x, y - x, torch.Generator().manual_seed(1))
        noises = {"Q": oem.FullCovariance(self.size), "R": oem.DiagonalCovariance(truth.R.size)}
        model = oem.StateSpaceModel(self.dynamics, observation=self.observation, **noises | self.model)
        for seed in range(repeats):
            yield truth, oem.fit(model, y[:, seed], seed=seed, progress=False, **self.options)


def with_gaps(x, noise, generator):
    return (x + noise).masked_fill(torch.rand(x.shape, generator=generator) < 0.3, torch.nan)


def with_empty_rows(x, noise, _):
    return (x + noise).masked_fill(torch.arange(len(x))[:, None, None] % 10 > 0, torch.nan)


def with_outliers(x, noise, generator):
    return x + noise + 14 * noise.sign() * (torch.rand(x.shape, generator=generator) < 0.01)


def with_student_noise(x, noise, generator):
    return x + noise / torch.randn(3, *x.shape, generator=generator).square().mean(0).sqrt()


def with_lasting_noise(x, noise, _):
    return x[:-3] + noise.unfold(0, 4, 1).sum(-1)


def with_a_jump_in_Q(x, noise, _):
    steps = x.diff(dim=0)
    steps[len(steps) // 2 :] *= 5**0.5
    return steps.cumsum(0) + noise[1:]


def with_a_constant(x, noise, _):
    return (x + noise).index_fill(-1, torch.tensor(1), 7.0)


AUTO = {"method": "auto"}
HEALTHY = {
    "linear, 3 variables": Case(ROTATION, 3),
    "Lorenz-63": Case(L63, 3),
    "Lorenz-96, 8 variables": Case(L96, 8),
    "linear, refined": Case(ROTATION, 3, options=AUTO),
    "linear, 30% missing": Case(ROTATION, 3, spoil=with_gaps),
    "random walk": Case(None, 1),
    "Lorenz-96, half observed": Case(L96, 8, observation=oem.systems.Select([0, 2, 4, 6])),
    "the same, with a stationary Q and R known": Case(
        L96,
        8,
        Q=oem.StationaryCovariance.from_distances(8, [0.3, 0.09]).matrix,
        observation=oem.systems.Select([0, 2, 4, 6]),
        model={"Q": oem.StationaryCovariance(8), "R": 0.5},
        options={"estimate": "Q", "method": "online"},
    ),
    "three correlated walks, one slow": Case(None, 3, Q=ONE_SLOW),
    "a walk seen every 10th row": Case(None, 1, cycles=5000, spoil=with_empty_rows),
    "Lorenz-63, 500 rows, replayed": Case(L63, 3, cycles=500, options=AUTO),
    "100 rows with Q / R = 0.1": Case(None, 1, cycles=100, Q=0.05, options=AUTO),
}
FAULTS = {
    "no memory: A = 0": Case([[0.0]], 1, "cannot tell Q from R", options=AUTO),
    "little memory: A = 0.1": Case([[0.1]], 1, "cannot tell Q from R", cycles=1000),
    "a variable that nothing shows": Case([[0.9, 0], [0, 0.9]], 2, "out of reach", observation=[[1, 0]], options=AUTO),
    "Lorenz-96, two of 16 observed": Case(
        oem.systems.Lorenz96(16), 16, "out of reach", 1000, observation=oem.systems.Select([0, 1])
    ),
    "true Q = 0, refined": Case(None, 1, "sits at zero", Q=0.0, cycles=500, options=AUTO),
    "true R = 0, refined": Case(None, 1, "sits at zero", R=0.0, cycles=500, options=AUTO),
    "true Q = 0, online": Case(None, 1, "sits at zero", Q=0.0),
    "true R = 0, online": Case(None, 1, "sits at zero", R=0.0),
    "Lorenz-96, true Q = 0": Case(L96, 8, "sits at zero", Q=0.0),
    "a full Q of 10 variables from 30 rows": Case(None, 10, "too many parameters", cycles=30),
    "a first guess 10,000 times too large": Case(
        L96, 8, "not settled", cycles=200, model={"Q": oem.FullCovariance(8, 3000.0)}
    ),
    "Q jumps fivefold halfway": Case(None, 1, "not settled", spoil=with_a_jump_in_Q),
    "Lorenz-96, forcing wrong by 2": Case(L96, 8, "biased", true_dynamics=oem.systems.Lorenz96(8, 10.0)),
    "observation errors that last 4 cycles": Case(None, 1, "correlated", spoil=with_lasting_noise, options=AUTO),
    "1% outliers of 20 standard deviations": Case(None, 1, "heavy-tailed", spoil=with_outliers, options=AUTO),
    "Lorenz-63, Student errors with 3 degrees": Case(L63, 3, "heavy-tailed", spoil=with_student_noise),
    "Lorenz-96 filtered with Q = 0": Case(
        L96, 8, "diverged", cycles=300, model={"Q": 0.0, "R": 0.5}, options={"estimate": "none"}
    ),
    "the same, with R estimated": Case(
        L96, 8, "diverged", cycles=1000, model={"Q": 0.0}, options={"estimate": "R", "method": "online"}
    ),
    "a constant column": Case(None, 3, "constant column", cycles=300, spoil=with_a_constant),
}


def measure(case, repeats):
    covered, warned, found, kinds = [], 0, 0, collections.Counter()
    for truth, result in case.run(repeats):
        for name in "QR":
            if (errors := getattr(result, f"{name}_se")) is not None:
                misses = (getattr(result, name) - getattr(truth, name).matrix).abs() / errors
                covered += (misses[errors.tril(-1) > 0] < 1.96).tolist()
                ends = zip(result.as_dict()[f"{name}_interval"], getattr(truth, name).variances.tolist(), strict=True)
                covered += [low <= variance <= high for (low, high), variance in ends if high is not None]
        warned += bool(result.warnings)
        found += any(case.words in warning for warning in result.warnings)
        kinds.update(" ".join(warning.split()[:8]) for warning in result.warnings)
    coverage = sum(covered) / len(covered) if covered else None
    return {"coverage": coverage, "warned": warned / repeats, "found": found / repeats, "warnings": dict(kinds)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200, help="of each healthy case")
    parser.add_argument("--faults", type=int, default=50, help="repeats of each faulty case")
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    parser.add_argument("--out", type=Path, default=Path("runs/trust.json"))
    flags, table = parser.parse_args(), {}
    for cases, repeats in [(HEALTHY, flags.repeats), (FAULTS, flags.faults)]:
        for name, case in cases.items():
            if repeats and flags.only in name:
                row = table[name] = measure(case, repeats)
                coverage = "  none" if row["coverage"] is None else f"{row['coverage']:6.1%}"
                print(
                    f"{name:<42} coverage {coverage}  {case.words or 'any warning':>20} {row['found']:6.1%}", flush=True
                )
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    flags.out.write_text(json.dumps(table, indent=1))


if __name__ == "__main__":
    main()
