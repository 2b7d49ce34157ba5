"""The search on hard ground: rival maxima, and a large full Q."""

import math

import pytest
import torch
from support import normal, positive_definite
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.data.series import Rows
from torch_oem.likelihood import walks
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
