"""The choice between the local and the square-root filter, by a trial on the opening rows."""

import pytest
import torch

import torch_oem as oem

SYSTEM = oem.systems.Lorenz96(20, step=0.05, steps=1)


def fit(true_Q, rows, **options):
    y = oem.StateSpaceModel(SYSTEM, true_Q, 1.0).simulate(420)[1][200:]
    model = oem.StateSpaceModel(SYSTEM, oem.ScalarCovariance(20), 1.0)
    return oem.fit(model, y[:rows], estimate="Q", method="online", members=14, **options)


def test_an_ensemble_that_spans_the_errors_gets_no_taper_and_resumes_so(tmp_path, blank_report):
    first = fit(0.0, 205, out=tmp_path)
    resumed, explicit = fit(0.0, 220, out=tmp_path, resume=True), fit(0.0, 220, filter="sqrt")
    assert first.model._ending.options["filter"] == "sqrt" and "taper_half_width" not in resumed.as_dict()
    assert resumed.resumed_from == 205 and torch.equal(resumed.Q, explicit.Q)


def test_model_noise_gets_the_taper(monkeypatch):
    monkeypatch.setattr("torch_oem.fitting.localizing.TRIAL_ROWS", 80)
    found = fit(0.3, 85).as_dict()
    assert 1 < found["taper_half_width"] < 5
    assert found["Q_mean_variance"] == pytest.approx(0.3, abs=2 * found["Q_mean_variance_se"])


def test_without_a_taper_a_perfect_model_finds_the_state_from_a_wide_prior():
    system = oem.systems.Lorenz96(40, step=0.05, steps=1)
    states, y = (series[200:] for series in oem.StateSpaceModel(system, 0.0, 1.0).simulate(350, batch_shape=(4,)))
    result = oem.fit(oem.StateSpaceModel(system, 0.0, 1.0), y, estimate="none", filter="sqrt", members=20)
    assert (result.last_state - states[-1]).square().mean(-1).sqrt().max() < 0.4
