"""Twin experiments: the true states, their observations, and the error of an estimate."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_oem import kernels
from torch_oem._checks import as_numbers, joint_batch
from torch_oem._linalg import on_host
from torch_oem._status import FilterError
from torch_oem.covariances import Covariance
from torch_oem.records import seeded_generator

if TYPE_CHECKING:
    from torch_oem.model import StateSpaceModel

SPIN_UP, LONGEST_BLOCK, MOST_NUMBERS = 300, 2560, 2e6


@torch.no_grad()
def simulate(
    model: "StateSpaceModel",
    cycles: int,
    seed: int,
    batch_shape: Sequence[int],
    start: Tensor | None,
    dt: Any,
    inputs: Mapping[str, Any],
) -> tuple[Tensor, Tensor]:
    if cycles < 1:
        raise ValueError(f"cycles must be at least 1, not {cycles}")
    series = {
        name: values if isinstance(values, Tensor) else as_numbers(values, name) for name, values in inputs.items()
    }
    for name, values in (series | ({} if dt is None else {"dt": as_numbers(dt, "dt")})).items():
        if values.shape[:1] != (cycles,):
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but needs an entry for each of {cycles} cycles")
    rows = [{name: values[k] for name, values in series.items()} for k in range(cycles if series else 0)]
    generator = seeded_generator(seed, "simulate")
    runs = joint_batch(
        model=model.batch_shape, batch_shape=batch_shape, start=() if start is None else start.shape[:-1]
    )
    if start is None:
        start = model.prior_mean + model.prior_cov.sample((*runs, 1), generator).squeeze(-2)
    white = torch.randn(cycles, *runs, 1, model.size, generator=generator, dtype=torch.float64).to(start)
    states = _path(model, start.expand(*runs, -1).unsqueeze(-2), white, dt, rows)
    if on_host(states) and not states.isfinite().all():
        cycle = int((~states.isfinite()).nonzero()[0, 0]) + 1
        raise FilterError(f"the model blew up at cycle {cycle} of the simulation", cycle)
    if rows:
        clean = torch.stack([model.observe(x, **row) for x, row in zip(states, rows, strict=True)])
    else:
        clean = model.observe(states)
    return states.squeeze(-2), (clean + model.R.sample((cycles, *runs, 1), generator)).squeeze(-2)


def in_blocks(
    model: "StateSpaceModel", cycles: int, runs: tuple[int, ...], seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a simulation in fixed blocks, so that memory is flat and a longer record begins as a shorter one."""
    length = max(10, min(LONGEST_BLOCK, int(MOST_NUMBERS / (model.size * torch.Size(runs).numel()))))
    # A stated prior is where the record begins. Otherwise the system first reaches its attractor.
    first, start = 0 if model.has_prior_mean or model.has_prior_cov or model.is_linear else -SPIN_UP, None
    for number in itertools.count():
        count = min(length, -first) if first < 0 else min(length, max(first, 320))
        states, y = model.simulate(
            count, seed=seeded_generator(seed, number).initial_seed(), batch_shape=runs, start=start
        )
        if first >= 0:
            yield states[: cycles - first], y[: cycles - first]
        first, start = first + count, states[-1]
        if first >= cycles:
            return


def relative_error(estimate: Covariance, truth: Covariance) -> Tensor:
    """Return ‖estimate - truth‖ / ‖truth‖ in the Frobenius norm, from random probes if the matrices are large."""
    n = truth.size
    probes = torch.eye(n) if n <= 2000 else torch.randn(32, n, generator=seeded_generator("probes"))
    estimated, true = (Q.multiply(probes.to(Q.raw)).detach().cpu().double() for Q in (estimate, truth))
    return (estimated - true).norm(dim=(-2, -1)) / true.norm(dim=(-2, -1))


def _path(model: "StateSpaceModel", now: Tensor, white: Tensor, dt: Any, rows: list[dict[str, Tensor]]) -> Tensor:
    """Return the states, each as an ensemble of one member, that the white noise drives."""
    is_plain = dt is None and not rows and model.Q.is_constant and kernels.usable(now)
    if is_plain and (forecaster := model.forecaster()):
        from torch_oem.kernels.forecast import simulate

        path = kernels.array(model.Q.colour(white).double(), len(white), -1, model.size)
        simulate(path, *forecaster, kernels.array(now.double(), -1, model.size))
        return torch.from_numpy(path).reshape(white.shape).to(now)
    states = []
    for k, draw in enumerate(white):
        length, row = None if dt is None else float(dt[k]), rows[k] if rows else {}
        noise = model.Q.given(now.squeeze(-2), **row).colour(draw) * model.noise_scale(length)
        states.append(now := model.propagate(now, length, **row) + noise)
    return torch.stack(states)
