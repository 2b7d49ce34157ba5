"""Do the intervals cover the truth, do correct models escape warnings, and does each fault get its warning?

Every record is fitted by itself, with first guesses from the data, as a user would fit it.
"""

import argparse
import collections
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch

import torch_oem as oem
from experiments.tables import heading, row
from experiments.twins import after_spin_up, banded

ROTATION = [[0.9, 0.3, 0.0], [-0.3, 0.9, 0.0], [0.2, 0.0, 0.8]]
DEVIATIONS = torch.tensor([1.0, 0.5, 0.1], dtype=torch.float64)
ONE_SLOW = DEVIATIONS[:, None] * DEVIATIONS * (0.8 + 0.2 * torch.eye(3))
L63, L96 = oem.systems.Lorenz63(), oem.systems.Lorenz96(8)
EVERY_OTHER = oem.systems.Select([0, 2, 4, 6])


@dataclass
class Case:
    """A twin experiment, whose true Q and R are the fields of those names."""

    dynamics: object  # None is a random walk
    size: int
    warning: str = ""  # words of the warning that the case was built for
    cycles: int = 2000
    Q: object = 0.3
    R: object = 0.5
    observation: object = None
    true_dynamics: object = None  # if the fitted model's are wrong
    observe: Callable | None = None  # from the states, the observation errors and a generator to the observations
    model: dict = field(default_factory=dict)  # the fitted model's Q or R, unless they are full and diagonal
    options: dict = field(default_factory=lambda: {"method": "online"})

    def run(self, repeats):
        """Yield the true model and the result of each repeat."""
        truth = oem.StateSpaceModel(
            self.true_dynamics or self.dynamics, oem.FullCovariance(self.size, self.Q), self.R, self.observation
        )
        x, y = after_spin_up(truth, self.cycles, seed=1, batch_shape=(repeats,))
        if self.observe:
            y = self.observe(x, y - x, torch.Generator().manual_seed(1))
        covariances = {"Q": oem.FullCovariance(self.size), "R": oem.DiagonalCovariance(truth.R.size)} | self.model
        model = oem.StateSpaceModel(self.dynamics, observation=self.observation, **covariances)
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


def with_autocorrelated_noise(x, noise, _):
    return x[:-3] + noise.unfold(0, 4, 1).sum(-1)


def with_a_jump_in_Q(x, noise, _):
    steps = x.diff(dim=0)
    steps[len(steps) // 2 :] *= 5**0.5
    return steps.cumsum(0) + noise[1:]


def with_a_constant(x, noise, _):
    return (x + noise).index_fill(-1, torch.tensor(1), 7.0)


AUTO = {"method": "auto"}
CORRECT = {
    "a random walk": Case(None, 1),
    "linear, 3 variables": Case(ROTATION, 3),
    "linear, 30% of the values missing": Case(ROTATION, 3, observe=with_gaps),
    "linear, `auto`": Case(ROTATION, 3, options=AUTO),
    "Lorenz-63": Case(L63, 3),
    "Lorenz-63, 500 rows, `auto`": Case(L63, 3, cycles=500, options=AUTO),
    "Lorenz-96, 8 variables": Case(L96, 8),
    "Lorenz-96, every other variable observed": Case(L96, 8, observation=EVERY_OTHER),
    "the same, with a stationary Q and a known R": Case(
        L96,
        8,
        Q=banded(8),
        observation=EVERY_OTHER,
        model={"Q": oem.StationaryCovariance(8), "R": 0.5},
        options={"estimate": "Q", "method": "online"},
    ),
    "three correlated walks, one with Q / R = 0.02": Case(None, 3, Q=ONE_SLOW),
    "a walk observed at every 10th of 5,000 rows": Case(None, 1, cycles=5000, observe=with_empty_rows),
    "a walk of 100 rows with Q / R = 0.1, `auto`": Case(None, 1, cycles=100, Q=0.05, options=AUTO),
}
FAULTY = {
    "independent states, A = 0, `auto`": Case([[0.0]], 1, "cannot tell Q from R", options=AUTO),
    "nearly independent states, A = 0.1": Case([[0.1]], 1, "cannot tell Q from R", cycles=1000),
    "a variable that affects no observation, `auto`": Case(
        [[0.9, 0], [0, 0.9]], 2, "out of reach", observation=[[1, 0]], options=AUTO
    ),
    "Lorenz-96, two of 16 variables observed": Case(
        oem.systems.Lorenz96(16), 16, "out of reach", 1000, observation=oem.systems.Select([0, 1])
    ),
    "a walk with a true Q of 0": Case(None, 1, "sits at zero", Q=0.0),
    "a walk with a true R of 0": Case(None, 1, "sits at zero", R=0.0),
    "a walk with a true Q of 0, `auto`": Case(None, 1, "sits at zero", Q=0.0, cycles=500, options=AUTO),
    "a walk with a true R of 0, `auto`": Case(None, 1, "sits at zero", R=0.0, cycles=500, options=AUTO),
    "Lorenz-96 with a true Q of 0": Case(L96, 8, "sits at zero", Q=0.0),
    "Lorenz-96 with a true R of 0": Case(L96, 8, "sits at zero", R=0.0),
    "a true R of 0, observed at every 10th of 5,000 rows": Case(
        None, 1, "sits at zero", 5000, R=0.0, observe=with_empty_rows
    ),
    "A = 0.5 with a true Q of 0, and R known": Case(
        [[0.5]], 1, "barely identifiable", Q=0.0, model={"R": 0.5}, options={"estimate": "Q", "method": "online"}
    ),
    "a full Q of 10 variables from 30 rows": Case(None, 10, "too many parameters", cycles=30),
    "a first guess 10,000 times too large, 200 rows": Case(
        L96, 8, "not settled", cycles=200, model={"Q": oem.FullCovariance(8, 3000.0)}
    ),
    "a Q that grows fivefold halfway": Case(None, 1, "not settled", observe=with_a_jump_in_Q),
    "Lorenz-96 with a forcing wrong by 2": Case(L96, 8, "biased", true_dynamics=oem.systems.Lorenz96(8, 10.0)),
    "observation errors correlated over 4 cycles, `auto`": Case(
        None, 1, "correlated", observe=with_autocorrelated_noise, options=AUTO
    ),
    "1% outliers of 20 standard deviations, `auto`": Case(None, 1, "heavy-tailed", observe=with_outliers, options=AUTO),
    "Lorenz-63, Student errors with 3 degrees of freedom": Case(L63, 3, "heavy-tailed", observe=with_student_noise),
    "Lorenz-96 filtered with Q fixed at 0": Case(
        L96, 8, "diverged", cycles=300, model={"Q": 0.0, "R": 0.5}, options={"estimate": "none"}
    ),
    "the same, with R estimated": Case(
        L96, 8, "diverged", cycles=1000, model={"Q": 0.0}, options={"estimate": "R", "method": "online"}
    ),
    "a constant column": Case(None, 3, "constant column", cycles=300, observe=with_a_constant),
}


def covered(truth, result, name):
    """Return whether each interval of Q or R contains the truth. Entries without a standard error are left out."""
    errors, true = getattr(result, f"{name}_se"), getattr(truth, name)
    if errors is None:
        return []
    distances = (getattr(result, name) - true.matrix).abs() / errors
    covariances = (distances[errors.tril(-1) > 0] < 1.96).tolist()
    intervals = zip(result.as_dict()[f"{name}_interval"], true.variances.tolist(), strict=True)
    return covariances + [low <= variance <= high for (low, high), variance in intervals if high is not None]


def measure(case, repeats):
    """Return the coverage, the share of fits with the case's warning (or with any), and the count of each warning."""
    hits, warned, openings = [], 0, collections.Counter()
    for truth, result in case.run(repeats):
        hits += covered(truth, result, "Q") + covered(truth, result, "R")
        warned += any(case.warning in warning for warning in result.warnings)
        openings.update(" ".join(warning.split()[:8]) for warning in result.warnings)
    coverage = f"{sum(hits) / len(hits):.1%}" if hits else ""
    return coverage, f"{warned / repeats:.0%}", openings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100, help="records of each case with a correct model")
    parser.add_argument("--faults", type=int, default=50, help="records of each case with a fault")
    parser.add_argument("--only", default="", help="run only the cases whose name contains this")
    parser.add_argument("--out", type=Path, default=Path("runs/warnings.json"), help="for the counts of all warnings")
    flags, counts = parser.parse_args(), {}
    heading("Case", "Coverage", "Fits with any warning")
    for name, case in CORRECT.items():
        if flags.repeats and flags.only in name:
            coverage, warned, counts[name] = measure(case, flags.repeats)
            row(name, coverage, warned)
    heading("Fault", "Warning", "Fits with that warning", "Coverage")
    for name, case in FAULTY.items():
        if flags.faults and flags.only in name:
            coverage, warned, counts[name] = measure(case, flags.faults)
            row(name, case.warning, warned, coverage)
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    flags.out.write_text(json.dumps(counts, indent=1))


if __name__ == "__main__":
    main()
