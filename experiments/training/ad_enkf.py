"""The rival: backpropagation through a stochastic EnKF (AD-EnKF; Chen, Sanz-Alonso and Willett, 2022).

It has what tuning gave it: single precision, a taper, few members, short windows, a learned Q, a rate that decays to
zero over the time that it is given, clipping, and the average of its iterates.
"""

import math
import time

import torch

import torch_oem as oem


def train(dynamics, y, seen, seconds, *, rate, window, members=20, seed=0, clock=time.process_time):
    """Train the dynamics in place on y, of shape (rows, records, p), for so many seconds. R is 1."""
    started, device = clock(), y.device
    y, n = y.float(), 40
    seen = torch.arange(n, device=device) if seen is None else torch.tensor(seen, device=device)
    taper, unit = oem.Taper(n, 5.0).matrix.to(y)[:, seen], torch.eye(len(seen), device=device)
    generator = torch.Generator(device).manual_seed(seed)
    weights = [item for item in dynamics.parameters() if item.requires_grad]
    log_deviation = torch.zeros((), device=device, requires_grad=True)
    optimizer = torch.optim.Adam([{"params": weights}, {"params": [log_deviation]}], betas=(0.9, 0.99))
    averages, steps = [item.detach().clone() for item in weights], 0

    def noise(width):
        return torch.randn(y.shape[1], members, width, generator=generator, device=device)

    def cycle(x, row):
        x = dynamics(x) + log_deviation.exp() * noise(n)
        mean = x.mean(1, keepdim=True)
        cross = taper * ((x - mean).mT @ (x - mean)[..., seen]) / (members - 1)
        factor = torch.linalg.cholesky_ex(cross[:, seen] + unit).L
        white = torch.linalg.solve_triangular(factor, (row[:, None] - mean[..., seen]).mT, upper=False)
        surprise = white.square().sum() / 2 + factor.diagonal(0, 1, 2).log().sum()
        return x + (
            cross @ torch.cholesky_solve((row[:, None] + noise(len(seen)) - x[..., seen]).mT, factor)
        ).mT, surprise

    while clock() - started < seconds:
        x = y.mean() + y.std() * noise(n)
        for rows in y.split(window):
            if (left := 1 - (clock() - started) / seconds) <= 0:
                break
            loss = 0
            for row in rows:
                x, surprise = cycle(x, row)
                loss = loss + surprise / rows.numel()
            x = x.detach()
            optimizer.zero_grad()
            loss.backward()
            if not math.isfinite(torch.nn.utils.clip_grad_norm_([*weights, log_deviation], 1.0)):
                x = y.mean() + y.std() * noise(n)
                continue
            optimizer.param_groups[0]["lr"], optimizer.param_groups[1]["lr"] = rate * left, 0.05 * left
            optimizer.step()
            steps += 1
            for average, item in zip(averages, weights, strict=True):
                average.lerp_(item.detach(), min(1, 20 / (steps + 19)))
    for average, item in zip(averages, weights, strict=True):
        item.data.copy_(average)
