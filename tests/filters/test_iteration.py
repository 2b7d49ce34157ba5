"""The square-root filter's later rounds: when it takes them, and what they are worth."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cycles_of, linear_model, with_gaps
from torch.testing import assert_close

import torch_oem as oem


def lorenz96(steps, Q=0.0, size=12, **prior):
    return oem.StateSpaceModel(oem.systems.Lorenz96(size, step=0.05, steps=steps), Q, 1.0, **prior)


def twin(model, cycles, **options):
    return (part[100:] for part in model.simulate(100 + cycles, **options))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.integers(2, 5))
def test_on_a_linear_model_every_round_is_the_kalman_filter(seed, forecasts):
    model = linear_model()
    y = with_gaps(model.simulate(4, seed=seed)[1])
    found = cycles_of(oem.SquareRootFilter(model, 9, forecasts=forecasts), y)[-1]
    expected = cycles_of(oem.KalmanFilter(model), y)[-1]
    assert_close(found.analysis.covariance, expected.analysis.covariance)
    assert_close((found.analysis.mean, found.log_likelihood), (expected.analysis.mean, expected.log_likelihood))
    assert_close(vars(found.linearization), vars(expected.linearization))


@pytest.mark.parametrize("curved", ["dynamics", "observation"])
def test_rounds_reach_the_posterior_that_quadrature_gives(curved):
    parts = {"dynamics": None, "observation": None, curved: torch.exp}
    model = oem.StateSpaceModel(parts["dynamics"], [0.0], [0.01], parts["observation"], prior_mean=0, prior_cov=0.25)
    x = torch.linspace(-3, 3, 6001).double()
    weights = (-(x**2) / 0.5 - (2 - x.exp()) ** 2 / 0.02).softmax(0)
    state = x.exp() if curved == "dynamics" else x
    mean = weights @ state
    variance = weights @ (state - mean) ** 2
    plain, iterated = (cycles_of(oem.SquareRootFilter(model, forecasts=k), [[2.0]])[0] for k in (1, 5))
    assert abs(iterated.analysis.mean - mean) < 0.1 * variance.sqrt()
    assert iterated.analysis.variance.item() == pytest.approx(variance.item(), rel=0.1)
    evidence = (-(x**2) / 0.5 - (2 - x.exp()) ** 2 / 0.02).logsumexp(0) + torch.tensor(1e-3 / 0.1 / torch.pi).log()
    assert abs(iterated.log_likelihood - evidence) < min(0.1, abs(plain.log_likelihood - evidence) / 2)
    assert torch.equal(iterated.innovation, plain.innovation)  # a forecast that has not seen the row


def test_a_long_cycle_is_iterated_and_its_error_is_not_read_as_Q():
    truth, y = twin(lorenz96(10), 400)
    model = lorenz96(10, oem.ScalarCovariance(12))
    chosen = oem.fit(model, y, truth=truth, estimate="Q", method="online")
    plain = oem.fit(
        model, y, truth=truth, estimate="Q", method="online", filter=lambda m: oem.SquareRootFilter(m, forecasts=1)
    )
    assert [result.as_dict()["forecasts_per_cycle"] for result in (chosen, plain)] == [4, 1]
    assert chosen.rmse < 0.8 * plain.rmse and chosen.Q[0, 0] < 0.01 < plain.Q[0, 0]
    assert oem.evaluate(chosen.model, y, truth=truth, skip=200).rmse < 1.05 * chosen.rmse


def test_a_short_cycle_costs_a_few_trials_and_keeps_every_bit():
    system, calls = oem.systems.Lorenz96(8, step=0.05, steps=1), []

    def counted(x):
        calls.append(x.shape[-2] == 50)
        return system(x)

    _, y = twin(lorenz96(1, 0.3, 8), 600)
    model = oem.StateSpaceModel(counted, [0.3] * 8, 1.0, prior_mean=y[0], prior_cov=1.0)
    chosen = oem.fit(model, y, estimate="none")
    assert chosen.engine == "numba" and 600 < sum(calls) < 615
    plain = oem.fit(model, y, estimate="none", filter=lambda m: oem.SquareRootFilter(m, forecasts=1))
    assert chosen.states.equals(plain.states) and chosen.as_dict()["forecasts_per_cycle"] == 1


def test_each_run_of_a_batch_decides_for_itself():
    dt = torch.tensor([0.1, 1.0]).double()
    model = lorenz96(8, 0.01, 6, prior_mean=2.0, prior_cov=0.3)
    y = with_gaps(model.simulate(6, batch_shape=(2,), dt=dt.expand(6, 2))[1])
    filter = oem.SquareRootFilter(model, 20)

    def last(rows, dt):
        state = filter.initial_state()
        for row in rows:
            state = filter(state, row, dt).analysis
        return state

    alone = [last(y[:, run], dt[run]) for run in range(2)]
    assert [filter.choices(state)["forecasts_per_cycle"] for state in alone] == [1, 4]
    assert_close(last(y, dt).mean[1], alone[1].mean)
    assert_close(last(y, dt).mean[0], alone[0].mean, atol=1e-3, rtol=0)  # the batch takes finer substeps


def test_a_forecast_from_elsewhere_is_analysed_once():
    model = lorenz96(10, prior_mean=2.0)
    y, filter = model.simulate(1)[1][0], oem.SquareRootFilter(model)
    state = filter.initial_state()
    given = filter.analyse(filter.forecast(state, propagated=model.propagate(state.members)), y)
    assert_close(given.analysis.mean, oem.SquareRootFilter(model, forecasts=1)(state, y).analysis.mean)
    assert (given.analysis.mean - filter(state, y).analysis.mean).abs().max() > 0.1


def test_a_round_outside_the_domain_leaves_the_one_before():
    model = oem.StateSpaceModel(torch.sqrt, [1e-6], [0.01], prior_mean=1.0, prior_cov=0.04)
    plain, iterated = (cycles_of(oem.SquareRootFilter(model, forecasts=k), [[-2.0]])[0] for k in (1, 4))
    assert_close(iterated.analysis.mean, plain.analysis.mean)


def test_a_filter_that_has_gone_astray_comes_back():
    model = lorenz96(6)
    truth, y = twin(model, 12)
    filter = oem.SquareRootFilter(model, forecasts=4)
    state = filter.state_from(truth[0] + 2 + 0.1 * filter.initial_state().members)
    assert (cycles_of(filter, y[1:], state)[-1].analysis.mean - truth[-1]).square().mean() < 0.5


def test_a_perfect_model_keeps_its_state_without_any_Q():
    truth, y = twin(lorenz96(1, size=40), 1000)
    result = oem.fit(lorenz96(1, size=40), y, truth=truth, estimate="none", members=50)
    assert result.rmse < 0.2 and result.as_dict()["forecasts_per_cycle"] == 1
