"""The rival of the local filter: the LETKF of Hunt, Kostelich and Szunyogh (2007) on a ring, tuned on a grid.

It is given R and Q, starts near the truth, and is tuned against the truth. As in DAPPER, a few neighbours share each
local analysis, and the members are rotated at random.
"""

import itertools

import torch
from benchmark import Twin

FINALISTS = 3


def gaspari_cohn(z):
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return torch.where(z <= 1, near, far).where(z < 2, 0)


def letkf(dynamics, twin, members, half_widths, inflations, *, Q=0.0, R=1.0, every=1, shared=2):
    """Return the analysis means (settings, cycles, seeds, n), for as many settings as there are half-widths."""
    generator, (_, seeds, n), m = torch.Generator().manual_seed(0), twin.states.shape, members

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    apart = (torch.arange(0, n, shared)[:, None] + (shared - 1) / 2 - torch.arange(0, n, every)).abs().double()
    precisions = gaspari_cohn(apart.minimum(n - apart) / half_widths.view(-1, 1, 1, 1)) / R  # by domain and column
    basis = torch.linalg.qr(torch.eye(m, dtype=torch.float64)[:, 1:] - 1 / m).Q  # of the anomalies
    x = (twin.states[0, :, None] + 0.3 * normal(seeds, m, n)).expand(len(half_widths), -1, -1, -1)
    means = [x.mean(-2)]
    for y in twin.y[1:]:
        x = dynamics(x) + Q**0.5 * basis @ normal(seeds, m - 1, n)
        mean = x.mean(-2, keepdim=True)
        X, innovation = basis.T @ (x - mean) / (m - 1) ** 0.5, y[:, None] - mean[..., ::every]
        seen = X[..., None, :, ::every]
        weighted = seen * precisions.unsqueeze(-2)
        values, vectors = torch.linalg.eigh((weighted @ seen.mT).nan_to_num(0, 0, 0))
        local = vectors.mT @ X.unflatten(-1, (-1, shared)).transpose(-2, -3)
        weights = (innovation.unsqueeze(-2) @ weighted.mT @ vectors) / (1 + values.unsqueeze(-2))
        mean = mean + (weights @ local).transpose(-2, -3).flatten(-2)
        X = (vectors @ (local / (1 + values.unsqueeze(-1)).sqrt())).transpose(-2, -3).flatten(-2)
        q, r = torch.linalg.qr(normal(m - 1, m - 1))
        x = mean + inflations.view(-1, 1, 1, 1) * (m - 1) ** 0.5 * (basis @ (q * r.diag().sign())) @ X
        means.append(mean.squeeze(-2))
    return torch.stack(means, 1)


def best_of_grid(dynamics, twin, members, half_widths, inflations, **options):
    """Return the lowest mean's RMSE (seeds,), half-width and inflation. The first seed picks the finalists."""
    settings = torch.tensor(list(itertools.product(half_widths, inflations)), dtype=torch.float64)
    for records, kept in [(Twin(twin.states[:, :1], twin.y[:, :1]), FINALISTS), (twin, 1)]:
        rmse = torch.stack([records.rmse(means) for means in letkf(dynamics, records, members, *settings.T, **options)])
        best = rmse.mean(-1).nan_to_num(torch.inf).argsort()[:kept]
        rmse, settings = rmse[best], settings[best]
    return rmse[0], *settings[0].tolist()
