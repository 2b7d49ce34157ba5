import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_oem as oem

A = torch.tensor([[0.9, 0.2], [-0.1, 0.8]], dtype=torch.float64)
ZERO, UNIT = torch.zeros(2, dtype=torch.float64), torch.eye(2, dtype=torch.float64)
MODEL = oem.StateSpaceModel(A, 0.3, 0.5, prior_mean=0, prior_cov=1)
Y = MODEL.simulate(12)[1]


def leaves(*values):
    return [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]


@pytest.mark.parametrize("learns_transition", [False, True])
def test_value_and_gradient_match_pyros_gaussian_hmm(learns_transition):
    factor, r, transition = inputs = leaves([[0.7, 0], [0.3, 0.4]], [0.2, 0.9], A)
    Q, inputs = factor @ factor.T, inputs[: 2 + learns_transition]
    ours = oem.bayes.Likelihood(MODEL, Y)(Q, r, {"dynamics.matrix": transition} if learns_transition else None)
    start, model_noise, noise = (dist.MultivariateNormal(ZERO, C) for C in (UNIT, Q, r.diag()))
    theirs = dist.GaussianHMM(start, transition.T, model_noise, UNIT, noise).log_prob(Y)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(value, inputs, retain_graph=True) for value in (ours, theirs)))


def test_the_fast_gradient_holds_with_gaps_uneven_steps_and_several_records():
    y = MODEL.simulate(8, batch_shape=(2,))[1]
    y[0], y[3, 1, 0] = torch.nan, torch.nan
    likelihood = oem.bayes.Likelihood(MODEL, y, dt=[1, 1, 2, 1, 0.5, 1, 3, 1])
    assert torch.autograd.gradcheck(likelihood, leaves([0.4, 0.2], 0.6))


@pytest.mark.parametrize("model", [MODEL, oem.SquareRootFilter(MODEL, 4)], ids=["kalman", "sqrt"])
def test_a_second_derivative_is_right(model):
    (q,) = leaves(0.4)
    likelihood = oem.bayes.Likelihood(model, Y[:4])
    expected = (likelihood(0.401) - 2 * likelihood(0.4) + likelihood(0.399)).item() / 1e-6
    assert torch.autograd.functional.hessian(likelihood, q).item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", [1, 0.01], ids=["above the noise floor", "partly below it"])
@pytest.mark.parametrize("dt", [None, [1, 0.5, 1, 0.7, 1, 1]], ids=["compiled", "in torch"])
def test_the_square_root_filters_pass_back_gives_the_gradient_of_autograd(dt, scale, monkeypatch):
    model = oem.StateSpaceModel(oem.systems.Lorenz63(), 0.3, 0.5, [[1, 0, 1], [0, 2, 0]], prior_mean=5.0)
    y = model.simulate(6, batch_shape=(2,))[1]
    y[2, 1, 0] = torch.nan
    likelihood, outcomes = oem.bayes.Likelihood(oem.SquareRootFilter(model, 8), y, dt=dt), []
    for kernels in "01":
        monkeypatch.setenv("TORCH_OEM_KERNELS", kernels)
        q, r, rho = inputs = leaves([[0.4, 0, 0], [0.1, 0.5, 0], [0, 0.2, 0.3]], [[0.6, 0], [0.2, 0.5]], 27)
        value = likelihood(scale**2 * q @ q.T, r @ r.T, {"dynamics.rho": rho})
        outcomes.append((value, torch.autograd.grad(value, inputs)))
        monkeypatch.setattr(likelihood._pass, "_by_autograd", None)  # so the second round cannot fall back on it
    torch.testing.assert_close(*outcomes, atol=1e-8, rtol=1e-8)


def test_the_square_root_filter_iterates_only_if_it_is_told_to():
    model = oem.StateSpaceModel(oem.systems.Lorenz63(steps=25), 0.3, 0.5, prior_mean=5.0, prior_cov=4.0)
    y = model.simulate(3)[1]

    def filtered(forecasts):
        result = oem.fit(model, y, estimate="none", filter=lambda own: oem.SquareRootFilter(own, forecasts=forecasts))
        return pytest.approx(result.log_likelihood.item())

    assert oem.bayes.Likelihood(model, y)().item() == filtered(1) != filtered(None).expected
    assert oem.bayes.Likelihood(oem.SquareRootFilter(model, forecasts=2), y)().item() == filtered(2)


@pytest.mark.parametrize("kind", ["SquareRootFilter", "EnsembleKalmanFilter"])
def test_an_ensembles_likelihood_is_a_smooth_function_since_its_noise_is_frozen(kind):
    model = oem.StateSpaceModel(oem.systems.Lorenz63(steps=1), 0.3, 0.5)
    likelihood = oem.bayes.Likelihood(getattr(oem, kind)(model, 8), model.simulate(4)[1])
    assert torch.autograd.gradcheck(lambda q, r, rho: likelihood(q, r, {"dynamics.rho": rho}), leaves(0.4, 0.6, 27))
    assert model.dynamics.rho == 28 and likelihood().item() == pytest.approx(likelihood(0.3, 0.5).item())


def test_it_is_a_factor_in_a_pyro_model():
    likelihood, prior = oem.bayes.Likelihood(MODEL, Y), dist.LogNormal(ZERO, 1).to_event(1)

    def model():
        pyro.factor("record", likelihood(Q=pyro.sample("q", prior)))

    q = ZERO + 0.7
    joint = pyro.poutine.trace(pyro.condition(model, {"q": q})).get_trace().log_prob_sum()
    filtered = oem.fit(oem.StateSpaceModel(A, q, 0.5, prior_mean=0, prior_cov=1), Y, estimate="none")
    torch.testing.assert_close(joint, prior.log_prob(q) + filtered.log_likelihood)


def test_a_table_brings_its_gaps_in_time():
    frame = pd.DataFrame({"year": [2001, 2002, 2003, 2005], "flow": [None, None, None, 1.0]})
    value = oem.bayes.Likelihood(oem.StateSpaceModel(Q=[1.0], R=1.0, prior_mean=0, prior_cov=1), frame)()
    assert value.item() == pytest.approx(dist.Normal(0, 7**0.5).log_prob(torch.tensor(1.0)).item())


@pytest.mark.parametrize("value", [0.0, torch.inf, torch.nan])
def test_a_point_where_the_filter_fails_is_impossible(value):
    (q,) = leaves(value)
    found = oem.bayes.Likelihood(oem.StateSpaceModel(0 * A, 1.0, 1.0), Y)(q, q)
    assert found == -torch.inf and torch.autograd.grad(found, q)[0] == 0


def test_mistakes_are_named():
    likelihood = oem.bayes.Likelihood(MODEL, Y)
    for arguments, message in [
        ({"Q": torch.ones(1, 2)}, r"Q has shape \(1, 2\)"),
        ({"Q": UNIT.expand(3, 2, 2)}, "one Q at a time"),
        ({"R": -1.0}, "R is not positive semi-definite"),
        ({"parameters": {"forcing": 8.0}}, "no parameter 'forcing'.*dynamics.matrix"),
        ({"parameters": {"dynamics.offset": 1.0}}, r"needs shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood(**arguments)
    with pytest.raises(ValueError, match="dt has shape"):
        oem.bayes.Likelihood(MODEL, Y, dt=[1.0])
    with pytest.raises(oem.FilterError, match=r"cycle 1.*infinite"):
        oem.bayes.Likelihood(MODEL, Y / 0)


def test_a_linear_model_without_a_prior_starts_diffuse():
    y = 1e4 + oem.LocalLevel(Q=1.0, R=1.0).simulate(12)[1]
    likelihood = oem.bayes.Likelihood(oem.StateSpaceModel([[1.0]], 1.0, 1.0), y)

    def of_changes(values):
        Q, R, drift = values
        S = (Q + 2 * R) * torch.eye(11).double() - R * (torch.ones(10).diag(1) + torch.ones(10).diag(-1)).double()
        density = torch.distributions.MultivariateNormal(drift.expand(11), S)
        return density.log_prob(y.diff(dim=0)[:, 0]) - torch.tensor(2 * torch.pi, dtype=torch.float64).log() / 2

    def of_filter(values):
        return likelihood(*values[:2], {"dynamics.offset": values[2:]})

    values = torch.tensor([0.7, 1.3, 0.2], dtype=torch.float64)
    for derivative in (lambda f, x: f(x), torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        torch.testing.assert_close(derivative(of_filter, values), derivative(of_changes, values))
