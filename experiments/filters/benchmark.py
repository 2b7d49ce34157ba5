"""What the filter benchmarks share: twin records by seed, and the score that DAPPER reports."""

import time
from dataclasses import dataclass

import torch

import torch_oem as oem

SEEDS, SPIN_UP, BURN_IN = (0, 1, 2), 300, 200


@dataclass
class Twin:
    """True states (cycles, seeds, n) and their observations (cycles, seeds, p)."""

    states: torch.Tensor
    y: torch.Tensor

    @classmethod
    def of(cls, truth, cycles, seeds=SEEDS, start=None):
        """Simulate the model `truth` once for each seed, after a spin-up to its attractor."""
        records = [truth.simulate(SPIN_UP + cycles, seed=seed, start=start) for seed in seeds]
        return cls(*(torch.stack(parts, 1)[SPIN_UP:] for parts in zip(*records, strict=True)))

    def fit(self, model, **options):
        """Fit each seed's record alone. Return the results, their RMSE (seeds,), and the CPU seconds of one fit."""
        started = time.process_time()
        results = [oem.fit(model, y, progress=False, **options) for y in self.y.unbind(1)]
        seconds = (time.process_time() - started) / len(results)
        return results, self.rmse(torch.stack([self.means(result) for result in results], 1)), seconds

    def fit_together(self, dynamics, observation=None, **options):
        """Fit the seeds as one batch, each with its own scalar Q and R. Return the result and the RMSE (seeds,)."""
        cycles, seeds, n = self.states.shape
        Q, R = (oem.ScalarCovariance(size, batch_shape=(seeds,)) for size in (n, self.y.shape[-1]))
        result = oem.fit(oem.StateSpaceModel(dynamics, Q, R, observation), self.y, progress=False, **options)
        return result, self.rmse(self.means(result).view(seeds, cycles, n).transpose(0, 1))

    def means(self, result):
        """Return the analysis means (cycles, n) of one record's fit."""
        return torch.tensor(result.states.to_numpy()[:, : self.states.shape[-1]])

    def errors(self, means):
        """Return each cycle's root mean square error after the burn-in, for means of shape (cycles, seeds, n)."""
        return (means - self.states)[BURN_IN:].square().mean(-1).sqrt()

    def rmse(self, means):
        """Return the time mean of those errors, for each seed."""
        return self.errors(means).mean(0)


def spread(values, digits=3):
    """Write the mean of some values, with their range."""
    values = torch.as_tensor(values, dtype=torch.float64)
    return f"{values.mean():.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
