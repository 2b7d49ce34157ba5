"""A tendency is compiled only if that gives torch's numbers. The oracle is Runge-Kutta written out by hand."""

import itertools
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import double, normal
from torch import nn
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.kernels import tracing
from torch_oem.systems import RK4, Lorenz63, Lorenz96

X = normal(2, 5, 4)
CALLS = 0


def by_hand(f, x, h=0.1, cycles=3):
    for _ in range(cycles):
        k1 = f(x.clone()).clone()
        k2 = f(x + h / 2 * k1).clone()
        k3 = f(x + h / 2 * k2).clone()
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3))
    return x


def overwriting(x):
    x[..., 0] = 2 * x[..., 1]
    return x.mul_(-1)


def catching(x):
    try:
        return -x.clamp(max=30)
    except Exception:
        return -x


def counting():
    calls = 0

    def tendency(x):
        nonlocal calls
        calls += 1
        return -x * (1 if calls < 11 else 2)

    return tendency


def counting_globally():
    global CALLS
    CALLS = 0

    def tendency(x):
        global CALLS
        CALLS += 1
        return CALLS - x

    return tendency


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("time", double(0.0))

    def forward(self, x):
        return self.time.add_(0.025).sin() - x


def reusing(buffer):
    return lambda x: buffer.copy_(-x)


def drawing(draw):
    return lambda x: float(draw()) - x


TENDENCIES = {
    "grad": lambda: torch.func.grad(lambda x: -((x**2 - 1) ** 2).sum() / 4),
    "vmap": lambda: torch.vmap(lambda x: x - x**3),
    "tensor": lambda: lambda x: -torch.tensor(x) * x,
    "a branch on a copy": lambda: lambda x: -x if torch.tensor(x).abs().max() < 100 else x,
    "writes": lambda: overwriting,
    "a reused result": lambda: reusing(torch.empty_like(X)),
    "torch's noise": lambda: lambda x: torch.randn(4, dtype=x.dtype) - x,
    "numpy's noise": lambda: drawing(np.random.normal),
    "python's noise": lambda: drawing(random.random),
    "its own generator": lambda: drawing(np.random.default_rng(1).normal),
    "counts": counting,
    "counts in a global": counting_globally,
    "buffer": Remembering,
    "try": lambda: catching,
    "alpha by position": lambda: lambda x: torch.add(x, 2, x),
    "the members' number": lambda: lambda x: -x / x.shape[-2],
    "the members' order": lambda: lambda x: -x.flip(0),
    "numpy": lambda: lambda x: torch.from_numpy(-np.sin(np.asarray(x))),
}


@pytest.mark.filterwarnings("ignore:To copy construct", "ignore:This overload of add")
@pytest.mark.parametrize("name", TENDENCIES)
def test_what_the_tracer_cannot_follow_runs_in_torch(name):
    def seeded():
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        return TENDENCIES[name]()

    with torch.random.fork_rng():
        expected, system = by_hand(seeded(), 20 * X if name == "try" else X), RK4(seeded(), 0.1)
        assert system.forecaster(4) is None
        assert_close(system(system(system(20 * X if name == "try" else X))), expected)


def test_state_that_cannot_be_seen_is_found_by_real_calls():
    counter = itertools.count()
    assert RK4(lambda x: next(counter) - x, 0.1).forecaster(4) is None


def test_a_program_is_checked_once():
    calls = itertools.count()
    system = RK4(lambda x, push: (next(calls), push - x)[1], 0.1)
    assert system._traced(4, {"push": 1.0})
    before = next(calls)
    assert system._traced(4, {"push": 2.0}).constants == [2.0] and next(calls) == before + 2


def test_long_sums_long_chains_and_small_numbers_compile():
    def tendency(x):
        total = x.repeat_interleave(100, -1).sum(-1).unsqueeze(-1) / 400
        for _ in range(600):
            total = -total
        return total - x.tanh()

    system, x = RK4(tendency, 0.1), 1e-12 * X
    assert system.forecaster(4)
    assert_close(system(x), by_hand(tendency, x, cycles=1), atol=1e-24, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda system: system.register_forward_hook(lambda _, __, x: x.clamp(max=1)),
        lambda system: system.register_forward_pre_hook(lambda _, x: x[0] / 2),
        lambda system: setattr(system, "forward", lambda x, dt: x / 2),
        lambda system: setattr(system, "tendency", lambda x, **_: -x.sigmoid()),
    ],
)
@pytest.mark.parametrize("build", [Lorenz63, lambda: Lorenz96(101, steps=1)])
def test_a_changed_system_is_not_replaced_by_its_kernel(build, change, monkeypatch):
    model = oem.StateSpaceModel(build(), 0.3, 0.5)
    plain = model.simulate(4)[0]
    change(model.dynamics)
    changed = model.simulate(4)[0]
    assert model.forecaster() is None and not torch.allclose(changed, plain)
    monkeypatch.setenv("TORCH_OEM_KERNELS", "0")
    assert_close(changed, model.simulate(4)[0])


def assigning(a, b):
    result = torch.zeros_like(a)
    view = result[..., 1:]
    view[..., :2] = b[..., :2]
    return result


KNOWN = [
    *(lambda a, b: a + b, lambda a, b: 1 - a * b, lambda a, b: a / (2 + b.square()), lambda a, b: 2 ** a.tanh() - b),
    *(lambda a, b: a.sin() * b.cos(), lambda a, b: (-a.abs()).exp() + (1 + b**2).log().sqrt(), assigning),
    *(lambda a, b: a.roll(1, -1) - b.flip(-1), lambda a, b: torch.cat([a[..., 1:], b[..., :1]], -1)),
    *(lambda a, b: a.sum(-1)[..., None] / 4 - b, lambda a, b: torch.stack([*a.unbind(-1)[:3], b[..., 0]], dim=-1)),
    lambda a, b: a.unflatten(-1, (2, 2)).flip(-2).flatten(-2) * double([1, -1, 2, 0.5]),
]
UNKNOWN = [
    *(torch.maximum, torch.atan2, lambda a, b: torch.where(a > b, a, -b), lambda a, b: a.mul_(0.5) + b),
    *(lambda a, b: a.detach().float().double() + b, lambda a, b: a.roll(1) + b, lambda a, b: a - b.mean(-2, True)),
    *(lambda a, b: torch.add(a, b, alpha=2), lambda a, b: a / len(b), lambda a, b: a.roll(1, 0) * b),
    *(lambda a, b: torch.vmap(torch.sin)(a) + b, lambda a, b: a * b.ndim, lambda a, b: a + b[..., :1, :]),
    *(lambda a, b: torch.as_tensor(a.tolist(), dtype=a.dtype) * b, lambda a, b: catching(40 * a) / 40 + b),
]
places = st.integers(0, 100)


def tendencies(operations):
    def composed(steps):
        def tendency(x):
            values = [x]
            for operation, i, j in steps:
                values.append(operation(values[-1 - i % 2 % len(values)], values[j % len(values)]))
            return values[-1] - x

        return tendency

    return st.lists(st.tuples(st.sampled_from(operations), places, places), min_size=1, max_size=6).map(composed)


@settings(max_examples=150)
@given(tendencies(KNOWN + UNKNOWN))
def test_a_random_tendency_is_traced_rightly_or_not_at_all(tendency):
    system, x = RK4(tendency, 0.1), normal(3, 7, 4, seed=1)
    if traced := system._traced(4, {}):
        assert_close(traced(x), tendency(x.clone()))
    else:
        assert_close(system(x), by_hand(tendency, x, cycles=1))


@settings(max_examples=4)
@given(tendencies(KNOWN))
def test_a_random_tendency_of_known_operations_compiles_to_torchs_numbers(tendency):
    system = RK4(tendency, 0.1)
    assert system.forecaster(4)
    assert_close(system(X), by_hand(tendency, X, cycles=1), atol=1e-12, rtol=1e-12)


def test_a_program_that_real_calls_contradict_is_refused():
    traced = tracing.trace(lambda x: 2 * x, 4)
    assert traced.agrees_with(lambda x: x + x, torch.float64)
    assert not traced.agrees_with(lambda x: 2.000001 * x, torch.float64)
