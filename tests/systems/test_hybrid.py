import copy
import pickle

import pytest
import torch
from torch import nn

import torch_oem as oem
from torch_oem.systems import Hybrid, Lorenz96

X = torch.linspace(-3, 7, 12, dtype=torch.float64).reshape(3, 4)


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 4))


def physics(forcing=8.0):
    return Lorenz96(4, forcing, step=0.025, steps=2)


@pytest.mark.parametrize("inside", [False, True])
def test_it_starts_as_the_physics(inside):
    model = oem.StateSpaceModel(Hybrid(physics(), network(), inside=inside), 1.0, 1.0)
    torch.testing.assert_close(model.propagate(X, 1.5), physics()(X, 1.5))


class Residual(nn.Module):
    """Its last layer is not its output."""

    def __init__(self):
        super().__init__()
        self.body, self.shift = network(), nn.Parameter(torch.ones(4))

    def forward(self, x):
        return self.body(x).sigmoid() + self.shift


@pytest.mark.parametrize("build", [network, Residual])
def test_a_trained_module_is_left_as_it_is_and_what_it_learns_is_the_correction(build):
    module = build()
    before = copy.deepcopy(module)
    hybrid = Hybrid(physics(), module)
    assert torch.equal(hybrid(X), physics()(X))
    torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)

    hybrid(X).sum().backward()
    torch.optim.SGD(module.parameters(), lr=0.1).step()
    change = (module(X.float()) - before(X.float())).double()
    torch.testing.assert_close(hybrid.correction(X), 0.1 * change, atol=1e-6, rtol=0)
    assert change.abs().min() > 1e-3


def test_a_state_dict_of_version_0_1_gives_its_forecasts():
    trained = network().double()
    saved = {f"module.{name}": value for name, value in trained.state_dict().items()}
    saved |= {"centre": X.mean(0), "spread": X.std(0), "scale": X[0].abs(), "_extra_state": torch.tensor(True)}
    hybrid = Hybrid(physics(), network())
    hybrid.load_state_dict(saved | {"physics.forcing": physics().forcing})
    expected = physics()(X) + X[0].abs() * trained((X - X.mean(0)) / X.std(0))
    torch.testing.assert_close(hybrid(X), expected, atol=1e-6, rtol=0)


def test_a_constant_inside_the_tendency_is_a_forcing():
    hybrid = Hybrid(physics(), network(), inside=True)
    hybrid.calibrate(X, 0.25)
    hybrid.module[-1].bias.data += 3.0  # 3 × 0.1 × √0.25 in each cycle of 0.05
    torch.testing.assert_close(hybrid(X), physics(11.0)(X))


def test_physics_that_knows_only_whole_steps_takes_them():
    hybrid = Hybrid(torch.sin, network(), as_given=True)
    torch.testing.assert_close(hybrid(X), X.sin() + network()(X.float()))
    torch.testing.assert_close(oem.StateSpaceModel(hybrid, [1.0] * 4, 1.0).propagate(X, 2.0), hybrid(hybrid(X)))


@pytest.mark.parametrize("inside", [False, True])
def test_copies_are_whole_and_independent(inside):
    hybrid, loaded = (Hybrid(physics(), network(), inside=inside) for _ in range(2))
    hybrid.calibrate(X, [1.0, 2.0, 3.0, 4.0])
    nn.init.constant_(hybrid.module[-1].weight, 1.0)
    expected = hybrid(X)
    loaded.load_state_dict(hybrid.state_dict())
    copies = [loaded, copy.deepcopy(hybrid), pickle.loads(pickle.dumps(hybrid))]
    nn.init.zeros_(hybrid.module[-1].weight)
    for other in copies:
        assert other.is_calibrated
        torch.testing.assert_close(other(X), expected)


def test_fit_scales_the_module_and_learns_a_missing_term():
    truth = oem.StateSpaceModel([[0.5]], 1e4, 1e3)
    _, y = truth.simulate(350, batch_shape=(30,))
    with torch.random.fork_rng():
        hybrid = Hybrid(lambda x: 0.9 * x, nn.Linear(1, 1))
    optimizer = torch.optim.Adam(hybrid.parameters(), lr=0.5, betas=(0.5, 0.9))
    model = oem.StateSpaceModel(hybrid, oem.ScalarCovariance(1), 1e3)
    result = oem.fit(model, y, estimate="Q", optimizer=optimizer, epochs=1, members=4)
    assert (hybrid(X[:1, :1] + 100) - hybrid(X[:1, :1])).item() == pytest.approx(50, abs=5)
    assert result.Q.item() == pytest.approx(1e4, rel=0.1)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="RK4"):
        Hybrid(torch.sin, network(), inside=True)
    with pytest.raises(ValueError, match=r"\(3, 4\) into shape \(3, 1\)"):
        Hybrid(physics(), nn.Linear(4, 1))(X)


def test_a_checkpoint_with_float64_weights_resumes_into_a_new_float32_module(tmp_path, blank_report, monkeypatch):
    """Version 0.1.0 cast every module."""
    monkeypatch.setattr("torch_oem.fitting.scales.ENOUGH_VALUES", 10)
    y = oem.StateSpaceModel(physics(), 0.3, 0.5).simulate(45)[1]

    def fit(module, rows, **options):
        hybrid = Hybrid(physics(), module)
        hybrid.calibrate(y, 0.3)
        model, optimizer = oem.StateSpaceModel(hybrid, 0.3, 0.5), torch.optim.Adam(module.parameters(), lr=0.1)
        return oem.fit(model, y[:rows], method="online", members=6, optimizer=optimizer, **options).model.dynamics

    fit(network().double(), 30, out=tmp_path)
    other = network()
    nn.init.ones_(other[-1].weight)
    resumed, whole = fit(other, 45, out=tmp_path, resume=True), fit(network().double(), 45)
    torch.testing.assert_close(resumed.correction(X), whole.correction(X), atol=1e-5, rtol=0)
    assert whole.correction(X).abs().max() > 0.01
