"""Every filter's smoother, against the Kalman smoother and against the truth of twin experiments."""

import pytest
import torch
from support import NAN, normal, with_gaps

import torch_oem as oem

pytestmark = pytest.mark.filterwarnings("ignore::torch_oem.FilterWarning")


def spiral(Q=0.3):
    return oem.StateSpaceModel([[0.9, 0.3], [-0.3, 0.9]], Q, 1.0, [[1.0, 0]], prior_mean=0, prior_cov=1)


@pytest.mark.parametrize(
    ("filter", "members", "Q"),
    [("enkf", 400, 0.3), ("bootstrap", 400, 0.3), ("bootstrap", 3000, [0.3, 0]), ("vmpf", 60, 0.3)],
)
def test_sampling_filters_come_near_the_kalman_smoother(filter, members, Q):
    model = spiral(Q)
    y = with_gaps(model.simulate(50)[1])
    exact, found = oem.smooth(model, y), oem.smooth(model, y, filter=filter, members=members)
    exact_filter, own_filter = (
        torch.tensor(oem.fit(model, y, estimate="none", method="online", **options).states.to_numpy()).chunk(2, -1)
        for options in ({}, {"filter": filter, "members": members})
    )
    # The filter's own errors remain, so what is compared is how far smoothing moves and narrows it.
    moved, exactly_moved = found.state - own_filter[0], exact.state - exact_filter[0]
    assert (moved - exactly_moved).norm() < 0.35 * exactly_moved.norm()
    assert (found.state_sd / own_filter[1] - exact.state_sd / exact_filter[1]).mean().abs() < 0.05


def test_a_sample_stands_for_many_particles(monkeypatch):
    monkeypatch.setattr("torch_oem.smoothers.particles.MOST_PAIRS", 1)
    y = spiral().simulate(20)[1]
    found = oem.smooth(spiral(), y, filter="bootstrap", members=2000)
    torch.testing.assert_close(found.state, oem.smooth(spiral(), y).state, rtol=0, atol=0.25)


def test_particles_fill_a_gap_that_is_longer_than_their_lag_and_keep_records_apart():
    walk, y = oem.StateSpaceModel(None, [0.1], 0.1, prior_mean=0, prior_cov=1), 0.1 * normal(50, 1)
    y[10:40], y[40:] = NAN, y[40:] + 2
    records = {"gap": y, "a": y[:5] - 1, "b": y[:9] + 1, "c": y[:3]}
    found = oem.smooth(walk, records, filter="bootstrap", members=300, lag=4)
    torch.testing.assert_close(found.mean, oem.smooth(walk, records).mean, rtol=0, atol=0.35, equal_nan=True)


def test_lorenz_96_is_known_better_than_filtered_and_its_intervals_cover():
    model = oem.StateSpaceModel(oem.systems.Lorenz96(12), 0.3, 0.5, prior_mean=2.0, prior_cov=16.0)
    x, y = model.simulate(400)
    result, errors = oem.fit(model, y, estimate="none"), (found := oem.smooth(model, y)).state - x
    assert errors.square().mean().sqrt() < 0.45 < (result.states.iloc[:, :12] - x.numpy()).to_numpy().std()
    assert 0.93 < (errors.abs() < 1.96 * found.state_sd).double().mean() < 0.97


def test_a_nonlinear_observation_with_an_input():
    model = oem.StateSpaceModel(
        0.9 * torch.eye(1), 0.01, [0.01], lambda x, level: (x + level).exp(), prior_mean=0, prior_cov=0.05
    )
    inputs = {"level": 0.3 * normal(150)}
    x, y = model.simulate(150, inputs=inputs)
    found = oem.smooth(model, with_gaps(y), inputs=inputs)
    z = (found.mean - (x + inputs["level"][:, None]).exp()) / found.sd
    assert 0.8 < z.std() < 1.2


def test_the_local_filter_comes_near_the_kalman_smoother_in_any_units_and_keeps_records_apart():
    units = 10.0 ** (torch.arange(24) % 3).double()
    A = (0.5 * torch.eye(24) + 0.45 * torch.eye(24).roll(1, 1)) * units[:, None] / units
    H = oem.systems.Select(range(0, 24, 2))
    model = oem.StateSpaceModel(A, 0.3 * units**2, 0.2 * units[::2] ** 2, H, prior_mean=0, prior_cov=units**2)
    y = with_gaps(model.simulate(50)[1])
    records = {"a": y[:26], "b": y[26:34], "c": y[34:42], "d": y[42:]}
    exact, found = oem.smooth(model, records), oem.smooth(model, records, filter="local", members=100)
    # A filter alone is 0.4 standard deviations off, with 8% more spread.
    assert ((found.state - exact.state) / exact.state_sd).square().nanmean().sqrt() < 0.2
    for ratios in (found.state_sd / exact.state_sd, found.sd / exact.sd):
        assert ratios.nanmean().item() == pytest.approx(1, abs=0.03)
