"""The diffuse start against statsmodels' exact diffuse filter."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from support import normal, positive_definite, with_gaps
from torch import nn

import torch_oem as oem

# A trend, a season of four rows, and two regression coefficients, seen in two columns.
A = torch.block_diag(torch.tensor([[1, 1], [0, 1.0]]), torch.tensor([[0, 1], [-1, 0.0]]), torch.eye(2)).double()
Q = torch.tensor([0.3, 0.01, 0.1, 0.1, 0, 0], dtype=torch.float64).diag()
R = positive_definite(2)


def seen(x, price, law):
    level, _, season, quarter, by_price, by_law = x.split(1, -1)
    return torch.cat([level + season + price * by_price + law * by_law, level - quarter], -1)


seen.linear = True


def record(rows=40, seed=0):
    inputs = {"price": 3 + normal(rows, seed=seed), "law": (torch.arange(rows) >= 21).double()}
    model = oem.StateSpaceModel(A, Q, R, seen, prior_mean=0.0, prior_cov=100.0)
    return with_gaps(model.simulate(rows, seed=seed, inputs=inputs)[1], seed=seed), inputs


def oracle(y, inputs):
    filter = KalmanFilter(2, 6, transition=A.numpy(), selection=np.eye(6), state_cov=Q.numpy(), obs_cov=R.numpy())
    filter.bind(y.numpy().copy())
    H = torch.stack([seen(torch.eye(6).double(), *row).T for row in zip(*inputs.values(), strict=True)], -1)
    filter["design"], filter.tolerance, filter.filter_univariate = H.numpy(), 0, True
    filter.initialize_diffuse()
    return filter.filter()


def filtered(y, inputs=None, **options):
    return oem.fit(oem.StateSpaceModel(A, Q, R, seen), y, inputs=inputs, estimate="none", **options)


@pytest.mark.parametrize(("rows", "engine"), [(40, "numba"), (40, "eager"), (15, "numba"), (2, "numba")])
def test_likelihood_and_states_are_exact_from_the_first_row(rows, engine):
    y, inputs = record(rows)
    result, expected = filtered(y + 1e4, inputs, engine=engine), oracle(y, inputs)
    assert result.log_likelihood.item() == pytest.approx(expected.llf, abs=1e-7)
    states = result.states.to_numpy()
    mean, variance = states[:, :6] - [1e4, 0, 0, 0, 0, 0], states[:, 6:] ** 2
    # What is diffuse after a row's analysis shows in the next forecast.
    inverse = np.linalg.inv(A.numpy())
    left = np.einsum("ij,jkt,ik->ti", inverse, expected.predicted_diffuse_state_cov[..., 1:], inverse)
    is_known = left < 1e-9
    assert (variance[~is_known] > 1e6).all()
    np.testing.assert_allclose(mean[is_known], expected.filtered_state.T[is_known], atol=1e-7)
    np.testing.assert_allclose(variance[is_known], expected.filtered_state_cov.diagonal()[is_known], rtol=1e-6)


@pytest.mark.parametrize("lengths", [[9, 9, 9], [40, 3, 7, 12, 1, 9]], ids=["side by side", "end to end"])
def test_each_record_has_its_own_start(lengths):
    records = [record(rows, seed) for seed, rows in enumerate(lengths)]
    tables = {
        k: pd.DataFrame({"a": y[:, 0] + 500 * k, "b": y[:, 1] + 500 * k, **u}) for k, (y, u) in enumerate(records)
    }
    result = filtered(tables)
    assert result.log_likelihood.item() == pytest.approx(sum(oracle(*one).llf for one in records), abs=1e-6)
    last, variance = result.model.last_analysis, result._estimate.summary.last_variance
    is_shown = variance < 1e9
    torch.testing.assert_close((last.mean, last.variance[is_shown]), (result.last_state, variance[is_shown]))
    assert last.variance[~is_shown].min() > 1e4
    for k, table in tables.items():
        known = (alone := filtered(table).states).iloc[:, 6:].to_numpy() < 1e3
        is_kept = np.concatenate([known, known], 1)
        np.testing.assert_allclose(result.states.loc[k].to_numpy()[is_kept], alone.to_numpy()[is_kept], atol=1e-6)


def test_scores_and_forecasts_leave_out_only_the_rows_that_place_the_state():
    (y, inputs), model = record(), oem.StateSpaceModel(A, Q, R, seen)
    expected, scores = oracle(y, inputs), oem.evaluate(model, y - 777, inputs=inputs)
    is_scored = ~(expected.forecasts_error_diffuse_cov.diagonal() > 1e-9).any(1)
    assert scores.log_likelihood.item() == pytest.approx(expected.llf_obs[is_scored].sum(), abs=1e-7)
    early, later = ({name: values[part] for name, values in inputs.items()} for part in (slice(7), slice(7, 8)))
    ahead = oem.forecast(model, y[:7] - 777, 1, inputs=early, future_inputs=later)
    assert ahead.mean[0, 0].item() + 777 == pytest.approx(expected.forecasts[0, 7], abs=1e-7)
    assert ahead.state_variance[0, :5].tolist() == pytest.approx(expected.predicted_state_cov[:5, :5, 7].diagonal())


def test_a_stationary_variable_starts_from_its_own_distribution():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    dynamics, y = oem.systems.Linear([[1, 0, 0], [0, 0.5, 0.3], [0, 1, 0]]), normal(30, 1).cumsum(0)
    dynamics.stationary = nn.Buffer(torch.tensor([False, True, True]))
    result = oem.fit(oem.StateSpaceModel(dynamics, [0.2, 0.7, 0], 0.4, [[1, 1, 0]]), y, estimate="none")
    peer = UnobservedComponents(y.numpy(), "llevel", autoregressive=2, use_exact_diffuse=True)
    assert result.log_likelihood.item() == pytest.approx(peer.loglike([0.4, 0.2, 0.7, 0.5, 0.3]), abs=1e-8)


def test_a_long_season_is_no_harder_than_a_short_one():
    """Its first rows are all but collinear, which the filter that resolves one direction at a time cannot bear."""
    angles = 2 * torch.pi / 365.25 * torch.arange(1, 4, dtype=torch.float64)
    turns = [torch.tensor([[a.cos(), a.sin()], [-a.sin(), a.cos()]]) for a in angles]
    model = oem.StateSpaceModel(torch.block_diag(torch.ones(1, 1), *turns), [0.0] * 7, 2.0, [[1, 1, 0, 1, 0, 1, 0]])
    phases = torch.arange(400)[:, None] * angles
    X = torch.column_stack([torch.ones(400), torch.stack([phases.cos(), phases.sin()], -1).flatten(1)])
    y = 283 + 10 * X[:, 1:2] + normal(400, 1)
    residuals = y - X @ torch.linalg.lstsq(X, y).solution
    expected = -(400 * np.log(4 * np.pi) + residuals.square().sum() / 2 + torch.logdet(X.T @ X / 2)) / 2
    assert oem.fit(model, y, estimate="none").log_likelihood.item() == pytest.approx(expected.item(), abs=1e-6)


def test_a_stream_changes_no_bit_while_the_start_is_diffuse():
    y = normal(300, 2).cumsum(0)
    y[:270, 1] = torch.nan
    table = pd.DataFrame(y.numpy(), columns=["a", "b"])
    pieces = (table[start : start + 37] for start in range(0, 300, 37))
    whole, streamed = (oem.fit(oem.LocalLinearTrend(2), data, method="online") for data in (table, pieces))
    assert torch.equal(whole.log_likelihood, streamed.log_likelihood) and whole.states.equals(streamed.states)


def test_days_that_are_never_seen_do_not_spoil_the_forecasts_of_the_others():
    days = torch.arange(154)
    y = (
        100
        + 0.3 * normal(154, 1).cumsum(0)
        + 3 * (days[:, None] * 2 * torch.pi / 7).sin()
        + 0.5 * normal(154, 1, seed=1)
    )
    y[days % 7 > 4] = torch.nan
    model = oem.fit(oem.LocalLinearTrend(1) + oem.Season(7), y[:140]).model
    # The diffuse filter's own variances over empty rows never pass through a last state.
    padded = oem.smooth(model, torch.cat([y[:140], y[140:147] * torch.nan]))
    ahead, expected = oem.forecast(model, steps=7), 1.959964 * (padded.sd[140:145].square() + model.R.variances).sqrt()
    margins = ahead.upper - ahead.mean
    assert margins[:5].flatten().tolist() == pytest.approx(expected.flatten().tolist(), rel=1e-4)
    assert margins[5:].min() > 100
    later, whole = oem.forecast(model, y[140:], 5, start="last"), oem.forecast(model, y, 5)
    assert later.upper.flatten().tolist() == pytest.approx(whole.upper.flatten().tolist(), abs=1e-4)
