"""The Kuramoto-Sivashinsky system, against SciPy's stiff solver."""

import numpy as np
import pytest
import scipy.fftpack
import scipy.integrate
import torch

from torch_oem.systems import KuramotoSivashinsky


def test_a_cycle_solves_the_equation():
    n, length = 32, 22.0
    x = 2 * np.pi * np.arange(n) / n
    start = np.cos(x) * (1 + np.sin(2 * x))

    def tendency(_, u):
        return -sum(scipy.fftpack.diff(field, order, length) for field, order in [(u**2 / 2, 1), (u, 2), (u, 4)])

    expected = scipy.integrate.solve_ivp(tendency, (0, 2), start, "Radau", rtol=1e-7, atol=1e-9).y[:, -1]
    found = KuramotoSivashinsky(n, length, step=0.1, steps=20)(torch.from_numpy(start))
    assert found.numpy() == pytest.approx(expected, abs=1e-5)
    assert np.abs(expected - start).max() > 0.5
