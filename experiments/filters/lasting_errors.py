"""Errors that last, on Lorenz-96 of 20 variables, against a filter that was given them in a state built by hand.

The hand-built filter knows the true coefficient, Q and R. The others know nothing.
"""

import torch
from benchmark import Twin, heading, row, spread

import torch_oem as oem

SIZE, CYCLES = 20, 3000
LORENZ = oem.systems.Lorenz96(SIZE)
UNIT = torch.eye(SIZE, dtype=torch.float64)


def by_hand(twin, Q, a, *, in_model=False, variance=None, prior=1.0):
    """Return the RMSE with a state (x, e), where e ← a e + noise is added to each step or else to the observations."""

    def dynamics(state):
        x, e = state.chunk(2, -1)
        return torch.cat([LORENZ(x) + in_model * e, a * e], -1)

    fades = variance is not None
    model = oem.StateSpaceModel(
        dynamics,
        Q=[Q] * SIZE + [(1 - a**2) * variance if fades else 0] * SIZE,
        R=1e-6 if fades and not in_model else 1.0,
        observation=torch.cat([UNIT, UNIT * (not in_model)], -1),
        prior_mean=[2.3] * SIZE + [0] * SIZE,
        prior_cov=[13.0] * SIZE + [variance if fades else prior] * SIZE,
    )
    return twin.fit(model, estimate="none")[1]


OFFSETS = 0.7 * torch.randn(SIZE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
# The truth, the options that describe it, and the hand-built state.
CASES = {
    "observation errors with a = 0.8": (
        {"Q": 0.01, "autocorrelation": {"R": 0.8}},
        {"autocorrelated": "R"},
        {"Q": 0.01, "a": 0.8, "variance": 1.0},
    ),
    "model errors with a = 0.9": (
        {"Q": 0.05, "autocorrelation": {"Q": 0.9}},
        {"autocorrelated": "Q"},
        {"Q": 0.0, "a": 0.9, "variance": 0.05, "in_model": True},
    ),
    "an offset for each instrument": ({"Q": 0.01, "offsets": OFFSETS}, {"offsets": True}, {"Q": 0.01, "a": 1.0}),
}


def main():
    heading("Truth", "As white noise", "By default", "With the option", "By hand", "Found", "Q", "R", "Seconds")
    for title, (truth, options, state) in CASES.items():
        twin = Twin.of(oem.StateSpaceModel(LORENZ, R=1.0, **truth), CYCLES)
        model = oem.StateSpaceModel(LORENZ, oem.ScalarCovariance(SIZE), oem.DiagonalCovariance(SIZE))
        white, default = (twin.fit(model, method=method)[1] for method in ("online", "auto"))
        results, rmse, seconds = twin.fit(model, **options)
        if "offsets" in options:
            found = "within " + spread([(result.offsets - OFFSETS).square().mean().sqrt() for result in results])
        else:
            found = "a = " + spread([result.autocorrelation[options["autocorrelated"]] for result in results])
        Q, R = (torch.stack([getattr(result, name).diagonal().mean() for result in results]) for name in "QR")
        scores = map(spread, (white, default, rmse, by_hand(twin, **state)))
        row(title, *scores, found, f"{Q.mean():.4f}", f"{R.mean():.3f}", f"{seconds:.1f}")


if __name__ == "__main__":
    main()
