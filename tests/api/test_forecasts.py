"""Forecasts against statsmodels and closed forms, with their dates, names and members."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import NAN, linear_model, normal, random_walk, with_gaps
from torch.testing import assert_close

import torch_oem as oem


def applied(model, observations, **options):
    return oem.fit(model, observations, estimate="none", **options).model


def statsmodels_limits(y, steps, A, Q, H, R, mean, covariance, b=0.0, d=0.0):
    """Return the 90% limits. A and Q lead up to each row and step, and the prior lies before the first."""
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_filter")
    n, y = len(mean), np.vstack([y, np.full((steps, len(H)), NAN)])
    peer = smoother.KalmanFilter(len(H), n, tolerance=0)
    peer.bind(y)
    peer["transition"], peer["state_cov"] = (np.roll(part, -1, 0).transpose(1, 2, 0) for part in (A, Q))
    peer["selection"], peer["design"], peer["obs_cov"] = np.eye(n), H, R
    peer["state_intercept"], peer["obs_intercept"] = np.zeros(n) + b, np.zeros(len(H)) + d
    peer.initialize_known(A[0] @ mean + b, A[0] @ covariance @ A[0].T + Q[0])
    found = peer.filter()
    centre = found.forecasts.T[-steps:]
    margin = 1.6448536269514722 * np.sqrt(np.diagonal(found.forecasts_error_cov)[-steps:])
    return centre, centre - margin, centre + margin


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(1, 3))
def test_limits_are_statsmodels_with_gaps_and_a_singular_Q(seed, rank):
    model, root = linear_model(seed=seed), normal(3, rank, seed=seed)
    model.Q = oem.FullCovariance(3, root @ root.T)
    y, m = with_gaps(model.simulate(30, seed=seed)[1], 0.3, seed), oem.matrices(model)
    expected = statsmodels_limits(y, 5, [m.A] * 35, [m.Q] * 35, m.H, m.R, m.prior_mean, m.prior_cov, m.b, m.d)
    for ahead in (oem.forecast(model, y, 5, level=0.9), oem.forecast(applied(model, y), steps=5, level=0.9)):
        np.testing.assert_allclose([ahead.mean, ahead.lower, ahead.upper], expected, 0, 1e-9)


def test_the_matrices_of_a_sum_start_diffuse_or_stationary_as_it_does():
    model = oem.LocalLevel(1, 0.1, 0.5) + oem.Season(4, variance=0.1) + oem.Autoregression(1, coefficients=[0.9])
    y, m = model.simulate(8)[1], oem.matrices(model)
    expected = statsmodels_limits(y, 2, [m.A] * 10, [m.Q] * 10, m.H, m.R, m.prior_mean, m.prior_cov)
    np.testing.assert_allclose(oem.forecast(model, y, 2, level=0.9).upper, expected[2], 0, 1e-5)


def test_limits_are_statsmodels_at_uneven_steps():
    dt = np.r_[1, np.random.default_rng(0).uniform(0.1, 4, 39), [1] * 4]
    model = oem.ConstantVelocity(1, 0.3, 0.5, prior_mean=0.0, prior_cov=2.0)
    y = with_gaps(model.simulate(40, dt=dt[:40])[1])
    A = np.array([[[1, t], [0, 1]] for t in dt])
    Q = 0.3 * np.array([[[t**3 / 3, t**2 / 2], [t**2 / 2, t]] for t in dt])
    expected = statsmodels_limits(y, 4, A, Q, np.array([[1.0, 0]]), np.array([[0.5]]), np.zeros(2), 2 * np.eye(2))
    ahead = oem.forecast(model, pd.DataFrame({"t": dt[:40].cumsum(), "x": y[:, 0]}), 4, level=0.9, step=1)
    np.testing.assert_allclose([ahead.mean, ahead.lower, ahead.upper], expected, 0, 1e-9)
    assert ahead.observations.index.tolist() == pytest.approx(dt.cumsum()[40:])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2019-09-30", periods=9, freq="ME"),  # ends on the 29th of February
        pd.date_range("2020-01-01", periods=9, freq="QS"),
        pd.date_range("2015-12-31", periods=9, freq="YE"),
        pd.DatetimeIndex([f"2021-{month:02}-30 06:00" for month in range(4, 13)]),
        pd.date_range("2021-03-22", periods=9, tz="Europe/Berlin"),  # the clocks change on the 28th
        pd.date_range("2021-03-27 20:00", periods=9, freq="h", tz="Europe/Berlin"),
        pd.to_timedelta(np.arange(9) * 250, "ms"),
        pd.Index(np.arange(1990, 1999), name="year"),
        pd.Index(np.arange(9) / 10, name="t"),
    ],
    ids=lambda times: str(times[0]),
)
def test_the_next_times_are_those_of_the_calendar(times):
    ahead = oem.forecast(random_walk(), pd.Series(normal(6), times[:6], name="y"), 3).observations
    assert ahead.index.tolist() == times[6:].tolist() and list(ahead) == ["y", "y_lower", "y_upper"]


@pytest.mark.parametrize("lengths", [(9, 8, 9), (3, 40, 1, 7, 12)], ids=["side by side", "end to end"])
def test_records_of_unequal_length_each_continue_from_their_own_end(lengths):
    model = linear_model(2, 1)
    records = {
        f"r{k}": pd.Series(normal(rows, seed=k), pd.date_range(f"202{k}", periods=rows, name="day"), name="y")
        for k, rows in enumerate(lengths)
    }
    together = oem.forecast(applied(model, records, step="1d"), steps=2).observations
    for name, record in records.items():
        pd.testing.assert_frame_equal(together.loc[name], oem.forecast(model, record, 2, step="1d").observations)


@pytest.mark.parametrize("filter", ["kalman", "sqrt", "bootstrap"])
def test_members_are_paths_with_the_forecast_distribution(filter):
    ahead = oem.forecast(random_walk(R=2.0), [1.0], 3, filter=filter, members=3000)
    assert ahead.members.shape == (3, 3000, 1) and ahead.members.mean().item() == pytest.approx(0.5, abs=0.1)
    steps = torch.arange(1.0, 4).double()
    expected = 1 + torch.minimum(steps, steps[:, None])
    assert_close(ahead.state_members[..., 0].cov(), expected, atol=0, rtol=0.12)
    assert_close(ahead.members[..., 0].cov(), expected + 2 * torch.eye(3), atol=0.3, rtol=0.1)


def test_future_inputs_are_matched_by_time_and_record_or_refused():
    def pushed(x, push):
        return x + push

    pushed.linear = True
    days = pd.date_range("2020-01-01", periods=6, name="day")
    table = pd.DataFrame({"y": 0.0, "push": 0.0}, days)
    model = applied(oem.StateSpaceModel(pushed, [1.0], 1.0, prior_mean=0.0), {"a": table[:2], "b": table[:3]})
    future = pd.DataFrame({"push": [0.0, 1, 2, 4, 8, 16]}, days)[::-1]
    assert oem.forecast(model, steps=2, future_inputs=future).mean[..., 0].tolist() == [[2, 4], [6, 12]]
    own = {"b": {"push": [1.0]}, "a": {"push": [3.0]}}
    assert oem.forecast(model, steps=1, future_inputs=own).mean.flatten().tolist() == [3, 1]
    for inputs, message in [
        (None, "needs the future values of push"),
        (future, "'push' has no future value for day 2020-01-07"),
        ({"push": [1.0]}, "has 1 future values, but 4 steps"),
        ({"a": future}, "nothing for the record b"),
    ]:
        with pytest.raises(ValueError, match=message):
            oem.forecast(model, steps=4, future_inputs=inputs)


def test_a_grid_keeps_its_dimensions_and_coordinates():
    coordinates = {"lat": np.float32([0.1, 0.2]), "time": pd.date_range("2020", periods=8), "lon": [5, 6, 7]}
    field = xr.DataArray(normal(2, 8, 3).numpy(), coordinates, list(coordinates), "sst", {"units": "K"})
    field[0, :, 1] = NAN
    ahead = oem.forecast(applied(random_walk(5), field), steps=2).to_xarray()
    assert list(ahead) == ["sst", "sst_lower", "sst_upper"] and ahead.sst.dims == field.dims
    assert ahead.lat.identical(field.lat) and ahead.sst_upper.units == "K" and ahead.sst[0, :, 1].isnull().all()
    assert ahead.sst_upper[1, :, 2].values == pytest.approx(
        oem.forecast(random_walk(), field[1, :, 2].values, 2).upper[:, 0]
    )


def test_what_a_forecast_lacks_is_named():
    with pytest.raises(ValueError, match="needs observations, or else a fitted model"):
        oem.forecast(random_walk(), steps=2)
    with pytest.raises(TypeError, match="number of steps"):
        oem.forecast(random_walk(), [1.0])
    with pytest.raises(ValueError, match="only a linear model"):
        oem.matrices(oem.StateSpaceModel(torch.sin, [1.0], 1.0))


def test_a_warning_points_at_the_line_that_asked_for_the_forecast():
    fitted = oem.fit(oem.LocalLevel(), oem.LocalLevel(Q=0.3, R=0.5).simulate(60)[1]).model
    y = fitted.simulate(60)[1]
    y[30] = 1e9
    with pytest.warns(oem.FilterWarning) as caught:
        oem.forecast(fitted, y, steps=1)
    assert caught[0].filename == __file__
