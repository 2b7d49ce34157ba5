"""A square-root ensemble Kalman filter in JAX: float64, one jitted `lax.scan`, Q and R given, all variables observed.

Ensembles have shape (n, members), so that the loops which XLA vectorises run over members.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from threadpoolctl import ThreadpoolController

jax.config.update("jax_enable_x64", True)


def _lorenz63(state):
    x, y, z = state
    return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _lorenz96(x):
    return (jnp.roll(x, -1, 0) - jnp.roll(x, 2, 0)) * jnp.roll(x, 1, 0) - x + 8


def _rk4(tendency, x, dt):
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    k4 = tendency(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def _lorenz96_halo_rk4(x, dt):
    """Take the same step on a ring padded once for all four stages, which XLA fuses far better than twelve rolls."""

    def tendency(padded):  # Two rows shorter in front, and one behind.
        return (padded[3:] - padded[:-3]) * padded[1:-2] - padded[2:-1] + 8

    padded = jnp.pad(x, ((8, 4), (0, 0)), mode="wrap")
    k1 = tendency(padded)
    k2 = tendency(padded[2:-1] + dt / 2 * k1)
    k3 = tendency(padded[4:-2] + dt / 2 * k2)
    k4 = tendency(padded[6:-3] + dt * k3)
    return x + dt / 6 * (k1[6:-3] + 2 * (k2[4:-2] + k3[2:-1]) + k4)


def _forecast(system, ensemble, halo):
    step, dt, steps = {
        "lorenz63": (partial(_rk4, _lorenz63), 0.01, 5),
        "lorenz96": (_lorenz96_halo_rk4 if halo else partial(_rk4, _lorenz96), 0.001, 50),
    }[system]
    return jax.lax.fori_loop(0, steps, lambda _, x: step(x, dt), ensemble)


def _analyse(ensemble, y, R, R_factor):
    """Return the analysis mean and ensemble by Andrews' update, which needs one Cholesky factor and no random draw."""
    mean = ensemble.mean(axis=1)
    anomalies = ensemble - mean[:, None]
    P = anomalies @ anomalies.T / (ensemble.shape[1] - 1)
    factor = jnp.linalg.cholesky(P + R)
    half_gain = solve_triangular(factor, P, lower=True).T
    mean += half_gain @ solve_triangular(factor, y - mean, lower=True)
    anomalies -= half_gain @ solve_triangular(factor + R_factor, anomalies, lower=True)
    return mean, mean[:, None] + anomalies


def enkf(
    system: str,
    observations: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    prior_mean: np.ndarray | float,
    prior_variance: np.ndarray | float,
    members: int,
    *,
    seed: int = 0,
    halo: bool = True,
) -> Callable[[], np.ndarray]:
    """Compile the filter, and return a call that gives the analysis means of `observations`, both (T, n).

    `system` is "lorenz63" or "lorenz96". Q and R are (n, n). The prior is one cycle before the first row.
    With `halo` off, Lorenz-96 is written the usual way, with `jnp.roll`: the same answer, but slower.
    """
    cycles, n = observations.shape

    def run(key, observations, Q, R, mean, variance):
        Q_factor, R_factor = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(R)

        def cycle(ensemble, inputs):
            y, noise = inputs
            mean, ensemble = _analyse(_forecast(system, ensemble, halo) + Q_factor @ noise, y, R, R_factor)
            return ensemble, mean

        # One draw for the whole record is quicker than one in each cycle.
        noise = jax.random.normal(key, (cycles + 1, n, members))
        prior = mean.reshape(-1, 1) + jnp.sqrt(variance).reshape(-1, 1) * noise[0]
        return jax.lax.scan(cycle, prior, (observations, noise[1:]))[1]

    key = jax.random.key(seed)
    arrays = [jnp.asarray(array, jnp.float64) for array in (observations, Q, R, prior_mean, prior_variance)]
    compiled = jax.jit(run).lower(key, *arrays).compile()
    threads = ThreadpoolController()

    def timed():
        # JAX's LAPACK is SciPy's, whose threads only get in the way of such small matrices. XLA keeps its own.
        with threads.limit(limits=1, user_api="blas"):
            return np.asarray(compiled(key, *arrays))

    return timed


def lorenz96_runs(observations: np.ndarray, Q: float, R: float, members: int, steps: int) -> Callable[[], np.ndarray]:
    """Compile the filter in float32 for observations (T, runs, n) on JAX's own device, with `steps` steps a cycle."""
    cycles, runs, n = observations.shape
    unit = jnp.eye(n, dtype=jnp.float32)

    def run(key, observations):
        def cycle(ensemble, inputs):
            y, noise = inputs
            ensemble = jax.lax.fori_loop(0, steps, lambda _, x: _lorenz96_halo_rk4(x, 0.05 / steps), ensemble)
            mean, ensemble = _analyse(ensemble + Q**0.5 * noise, y, R * unit, R**0.5 * unit)
            return ensemble, mean

        noise = jax.random.normal(key, (cycles + 1, n, members), jnp.float32)
        return jax.lax.scan(cycle, 2 + 4 * noise[0], (observations, noise[1:]))[1]

    arguments = jax.random.split(jax.random.key(0), runs), jnp.asarray(observations, jnp.float32)
    compiled = jax.jit(jax.vmap(run, (0, 1), 1)).lower(*arguments).compile()
    return lambda: compiled(*arguments).block_until_ready()
