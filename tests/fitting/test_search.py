"""The search in hard cases: several maxima, many parameters, and a large full Q."""

import math

import pytest
import torch
from support import linear_model, normal, positive_definite, with_gaps
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.data.series import Rows
from torch_oem.likelihood import steady_state, walks
from torch_oem.passes.backward import expectation


def test_short_walks_reach_the_highest_of_their_maxima():
    y = oem.LocalLevel(Q=0.3, R=1.0).simulate(9, batch_shape=(600,))[1]
    # The density of the changes, on a grid of Q's share and at the best scale for each.
    difference, share = torch.eye(9).double().diff(dim=0), torch.linspace(0, 1, 400).double().square()[:, None, None]
    S, changes = share * torch.eye(8) + (1 - share) * difference @ difference.T, difference @ y[..., 0]
    scale = (changes * (S.inverse() @ changes)).mean(1)
    grid = -(8 * scale.log() + 8 + torch.logdet(S)[:, None] + 9 * math.log(2 * math.pi)).T / 2
    has_rivals = (torch.nn.functional.max_pool1d(grid, 3, 1, 1) == grid).sum(1) > 1
    Q, R = (oem.ScalarCovariance(1, batch_shape=(int(has_rivals.sum()),)) for _ in "QR")
    result = oem.fit(oem.LocalLevel(Q=Q, R=R), y[:, has_rivals])
    assert has_rivals.sum() > 20
    assert_close(result.log_likelihood, grid[has_rivals].amax(1), atol=2e-3, rtol=0)


def test_walks_without_a_filter_have_its_likelihood_and_gradient():
    model, rows = oem.StateSpaceModel(None, positive_definite(3), positive_definite(3, 1)), Rows(y=normal(12, 3))
    found = walks.expectation(model, walks.transformed(model, rows))
    expected = expectation(oem.KalmanFilter(model), rows)
    assert_close(*((item.log_likelihood, item.Q.A, item.R.A) for item in (found, expected)))


def test_a_large_full_Q_seen_exactly_is_that_of_the_changes():
    y = oem.StateSpaceModel(None, 0.9 + 0.1 * torch.eye(16), 0.0).simulate(60)[1]
    result = oem.fit(oem.LocalLevel(16, oem.FullCovariance(16), 0.0), y, estimate="Q")
    assert result.converged
    assert_close(result.Q, y.diff(dim=0).T @ y.diff(dim=0) / 59, atol=5e-3, rtol=0)
    assert (result.aic + 2 * result.log_likelihood).item() == pytest.approx(2 * (136 + 16), abs=1e-4)


def test_a_full_Q_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="too many to find their maximum"):
        oem.fit(oem.LocalLevel(501, oem.FullCovariance(501)), normal(5, 501))


def test_the_steady_state_has_the_information_of_the_spectrum():
    model, dQ, dR = linear_model(), torch.stack([positive_definite(3, k) for k in range(2)]), normal(2, 2, 2)
    dR = dR + dR.mT
    expected = expectation(oem.KalmanFilter(model), Rows(y=normal(2000, 2)))
    found = steady_state.information(expected.mean_filter, expected.Q.N, dQ, dR, 2000)
    # Whittle's formula, with the spectrum T Q Tᴴ + R.
    z = torch.exp(2j * math.pi * torch.arange(200).double() / 200)[:, None, None, None]
    T = (model.observation.matrix + 0j) @ (torch.eye(3) - z * model.dynamics.matrix).inverse()
    relative = torch.linalg.solve(T @ (model.Q.matrix + 0j) @ T.mH + model.R.matrix, T @ (dQ + 0j) @ T.mH + dR)
    assert_close(found, torch.einsum("wiab,wjba->ij", relative, relative).real / 400, atol=0, rtol=0.01)


def test_the_steady_state_leads_to_the_same_maximum_in_fewer_passes(monkeypatch):
    truth = oem.LocalLevel(5, 0.2 * positive_definite(5), 1.0)
    y, outcomes = with_gaps(truth.simulate(400)[1], 0.1), []
    for fewest in (20, math.inf):
        monkeypatch.setattr("torch_oem.likelihood.objective.FEWEST_JOINT_PARAMETERS", fewest)
        monkeypatch.setattr("torch_oem.likelihood.starts.SURE", 0)  # other starts would only take time here
        events = []
        result = oem.fit(oem.LocalLevel(5, oem.FullCovariance(5)), y, callback=events.append)
        climb = {float(event.log_likelihood) for event in events if event.stage == "refine"}
        outcomes.append((len(climb), result.converged, result.log_likelihood, result.Q, result.R_se))
    joint, by_block = outcomes
    assert joint[0] < by_block[0]
    assert_close(joint[1:], by_block[1:], atol=1e-3, rtol=0, equal_nan=True)


def test_another_start_at_which_the_filter_fails_is_skipped(monkeypatch):
    y = oem.LocalLevel(Q=0.3, R=1.0).simulate(40)[1]
    usual = oem.fit(oem.LocalLevel(), y)
    monkeypatch.setattr("torch_oem.likelihood.refine.switched_variances", lambda _, point: [1e200 * point.x])
    assert_close(oem.fit(oem.LocalLevel(), y).log_likelihood, usual.log_likelihood)
