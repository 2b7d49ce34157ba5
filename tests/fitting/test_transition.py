"""A linear model's transition and offset, against statsmodels and least squares."""

import numpy as np
import pytest
import torch

import torch_oem as oem

A, PRIOR = [[0.8, 0.3], [-0.2, -0.5]], {"prior_mean": 0.0, "prior_cov": 1.0}


def record(cycles, **options):
    return oem.StateSpaceModel(oem.systems.Linear(A, [0.5, -0.3]), 0.3, 0.2, **PRIOR).simulate(cycles, **options)[1]


def start():
    return oem.StateSpaceModel(torch.eye(2), oem.FullCovariance(2), oem.DiagonalCovariance(2), **PRIOR)


def test_refinement_ends_at_a_maximum_of_the_likelihood_of_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    y = record(400)
    result = oem.fit(start(), y, optimizer="auto")

    def log_likelihood(W):
        Q, R = result.Q.numpy(), result.R.numpy()
        oracle = KalmanFilter(2, 2, design=np.eye(2), selection=np.eye(2), state_cov=Q, obs_cov=R, tolerance=0)
        oracle["transition"], oracle["state_intercept"] = W[:, :2], W[:, 2]
        oracle.initialize_known(W[:, 2], W[:, :2] @ W[:, :2].T + Q)
        oracle.bind(y.numpy())
        return oracle.loglike()

    W = torch.column_stack([result.parameters["transition"], result.parameters["offset"]]).numpy()
    assert result.converged and log_likelihood(W) == pytest.approx(result.log_likelihood.item(), abs=1e-6)
    for shift in 1e-3 * np.concatenate([np.eye(6), -np.eye(6)]).reshape(12, 2, 3):
        assert log_likelihood(W + shift) < log_likelihood(W)
    np.testing.assert_allclose(W[:, :2], A, atol=0.25)


def test_an_em_step_without_observation_noise_is_least_squares():
    y, model = record(60), oem.StateSpaceModel(torch.eye(2), oem.FullCovariance(2), 0.0, prior_mean=0.0, prior_cov=0.0)
    result = oem.fit(model, y, estimate="Q", optimizer="auto", method="batch", iterations=1)
    before = torch.column_stack([torch.cat([0 * y[:1], y[:-1]]), torch.ones(60)])
    W = torch.linalg.lstsq(before, y).solution
    torch.testing.assert_close(torch.column_stack(list(result.parameters.values())), W.T)
    torch.testing.assert_close(result.Q, (y - before @ W).T @ (y - before @ W) / 60)
