"""Users' dynamics and observation operators work as they are, and are left as they were."""

import copy

import numpy as np
import pytest
import torch
from support import cycles_of, double, normal
from torch import nn
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.systems import RK4, Linear

A = np.array([[0.9, 0.2], [-0.1, 0.7]])
Y = oem.StateSpaceModel(A, 0.3, 0.5).simulate(12, batch_shape=(3,))[1]
pytestmark = pytest.mark.filterwarnings("ignore::torch_oem.FilterWarning")


def model(dynamics=None, observation=None, **others):
    return oem.StateSpaceModel(dynamics, [0.3, 0.3], [0.5, 0.5], observation, **others)


def filtered(model, kind=oem.SquareRootFilter, y=Y):
    return cycles_of(kind(model, 5), y)[-1].analysis.mean


def in_torch(x):
    return (x @ double(A).T).sin()


def overwriting(x):
    x.copy_(x @ double(A).T)
    return x.sin_()


def overwriting_arrays(x):
    x[:] = x.dot(A.T)
    return np.sin(x, out=x)


SAME_AS_IN_TORCH = {
    "in place": overwriting,
    "arrays, in place": overwriting_arrays,
    "arrays": lambda x: np.sin(x @ A.T),
    "stacked arrays": lambda x: np.stack([np.sin(np.sum(x * row, axis=-1)) for row in A], -1),
    "a table of states": lambda x: np.column_stack([np.sin(a * x[:, 0] + b * x[:, 1]) for a, b in A]),
    "one state": lambda x: np.sin(A @ x),
    "one state, as a list": lambda x: [np.sin(a * x[0] + b * x[1]) for a, b in A],
    "one state, rolled": lambda x: np.sin(np.diag(A) * x + [0.2, -0.1] * np.roll(x, 1)),
    "tensors in, arrays out": lambda x: np.sin(x.numpy() @ A.T),
}


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("name", SAME_AS_IN_TORCH)
def test_every_way_to_write_a_function_gives_the_same(name):
    own, plain = (model(function, function) for function in (SAME_AS_IN_TORCH[name], in_torch))
    assert_close(own.simulate(5), plain.simulate(5))
    for kind in (oem.SquareRootFilter, oem.EnsembleKalmanFilter, oem.BootstrapFilter):
        assert_close(filtered(own, kind, Y[:3]), filtered(plain, kind, Y[:3]))
    assert_close(RK4(SAME_AS_IN_TORCH[name], 0.1)(Y), RK4(in_torch, 0.1)(Y))


def test_numpy_dynamics_are_fitted_with_inputs_that_differ_by_run():
    def arrays(x, push):
        push *= 2
        return np.sin(A @ x) + push

    push = normal(12, 3, 1, 1)
    fits = [
        oem.fit(model(function), Y, inputs={"push": push}, members=5, method="online")
        for function in (arrays, lambda x, push: in_torch(x) + 2 * push)
    ]
    assert_close(*[(result.Q, result.R) for result in fits])
    assert torch.equal(push, normal(12, 3, 1, 1))


def test_numpy_code_serves_the_kalman_and_local_filters_and_says_when_it_cannot():
    def linear(x):
        return A @ x

    linear.linear = True
    assert_close(*(cycles_of(oem.KalmanFilter(model(part)), Y)[-1].analysis.mean for part in (linear, A)))
    assert_close(*(filtered(model(part), oem.LocalFilter) for part in (linear, A)))
    for kind in (oem.LocalFilter, oem.VariationalMappingFilter):
        with pytest.raises(ValueError, match=r"written in NumPy.*needs its gradient"):
            filtered(model(A, SAME_AS_IN_TORCH["arrays"]), kind)


def test_a_mistake_in_torch_code_is_reported_as_it_is():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        model(lambda x: x @ torch.ones(3, 3).double()).simulate(1)


class Bent(Linear):
    def forward(self, x):
        return super().forward(x).tanh()


def claiming(function):
    function.linear = True
    return function


def hooked(module):
    module.register_forward_hook(lambda _, __, x: x.clamp(-50, 50))
    return module


@pytest.mark.parametrize(
    ("part", "is_linear"),
    [
        (Bent(A), False),
        (hooked(Linear(A)), False),
        (hooked(nn.Linear(2, 2)), False),
        (claiming(lambda x: x + 1e-3 * x.sin()), False),
        (claiming(lambda x: 1e8 + x.relu()), False),
        (claiming(lambda x: 1e8 + x.roll(1, -1) - x), True),
        (claiming(lambda x: 0.9 * x.float()), True),
        (claiming(nn.Sequential(nn.Linear(2, 9), nn.Dropout(), nn.Linear(9, 2))), True),
    ],
)
def test_a_claim_of_linearity_is_checked(part, is_linear):
    assert model(part).is_linear == model(None, part).is_linear == is_linear


def test_a_false_claim_gets_the_ensemble_filters_result():
    def pushed(x, push):
        return in_torch(x) + push

    inputs = {"inputs": {"push": normal(12)}}
    for claimed, plain, more in [
        (Bent(A), lambda x: Linear(A)(x).tanh(), {}),
        (claiming(lambda x, push: pushed(x, push)), pushed, inputs),
    ]:
        assert_close(*(oem.fit(model(part), Y, method="online", **more).Q for part in (claimed, plain)))
    filter = oem.KalmanFilter(model(claimed))
    with pytest.raises(ValueError, match="marked as linear, but is not"):
        filter(filter.initial_state(), Y[0], push=1.0)


@pytest.mark.parametrize("place", ["dynamics", "closure", "tendency", "observation", "hybrid", "Q"])
def test_a_network_runs_in_its_own_dtype_in_evaluation_mode_and_is_left_as_it_was(place):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        body = nn.Linear(2, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.Linear(6, 2), nn.Tanh()
    network = nn.Sequential(nn.Flatten(0, -2), *body)

    class Reshaping(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, x):
            return self.inner(x).reshape(x.shape)

    def fit(net):
        parts = {
            "dynamics": lambda: model(net),
            "closure": lambda: model(lambda x: net(x.float())),
            "tendency": lambda: model(RK4(net, 0.1)),
            "observation": lambda: model(None, net),
            "hybrid": lambda: model(oem.systems.Hybrid(Linear(A), net, as_given=True)),
            "Q": lambda: oem.StateSpaceModel(A, oem.ConditionalCovariance(oem.DiagonalCovariance(2), net), 0.5),
        }
        return oem.fit(parts[place](), Y[:5], method="online", members=5).log_likelihood

    body[2].eval()
    before = copy.deepcopy(network)
    assert_close(fit(Reshaping(network)), fit(Reshaping(copy.deepcopy(network)).eval()), atol=0, rtol=0)
    assert_close(network.state_dict(), before.state_dict(), atol=0, rtol=0)
    assert [layer.training for layer in network] == [layer.training for layer in before]


def test_replaced_dynamics_get_their_own_inputs():
    changed = model(lambda x: x)
    changed.dynamics = lambda x, push: x + push
    assert changed.input_names == ["push"]
    assert_close(changed.propagate(Y[0], push=1.0), Y[0] + 1)
