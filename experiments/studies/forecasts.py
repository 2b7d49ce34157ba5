"""Forecasts and exported matrices against other libraries, and a saved model at another rate of sampling.

Needs statsmodels, filterpy and pykalman. With the path of a track (columns t, x, y), it also does the last.
"""

import sys
import tempfile

import filterpy.kalman
import numpy as np
import pandas as pd
import pykalman
import statsmodels.api as sm

import torch_oem as oem

ROWS, STEPS = 200, 12


def random_model(random):
    """Four variables of which two columns show, with offsets, and a Q of rank two."""
    A, root, H = random.normal(size=(4, 4)), random.normal(size=(4, 2)), random.normal(size=(2, 4))
    dynamics = oem.systems.Linear(0.95 * A / np.linalg.norm(A, 2), random.normal(size=4))
    observation = oem.systems.Linear(H, random.normal(size=2))
    return oem.StateSpaceModel(dynamics, root @ root.T, [0.5, 0.2], observation, prior_mean=1.0, prior_cov=2.0)


def in_statsmodels(m, y):
    peer = sm.tsa.statespace.MLEModel(
        y,
        len(m.A),
        transition=m.A,
        state_intercept=m.b,
        state_cov=m.Q,
        selection=np.eye(len(m.A)),
        design=m.H,
        obs_intercept=m.d,
        obs_cov=m.R,
    )
    peer.initialize_known(m.first_mean, m.first_cov)
    return peer


def in_pykalman(m, y):
    peer = pykalman.KalmanFilter(m.A, m.H, m.Q, m.R, m.b, m.d, m.first_mean, m.first_cov)
    return peer.filter(np.ma.masked_invalid(y))[0][-1]


def in_filterpy(m, y):
    x, P = m.prior_mean, m.prior_cov
    for row in y:
        x, P = filterpy.kalman.update(*filterpy.kalman.predict(x, P, m.A, m.Q, m.b), row - m.d, m.R, m.H)
    return x


def limits(peer):
    peer.ssm.tolerance = 0  # or it stops updating the covariance once that has nearly settled
    return peer.filter([]).get_forecast(STEPS).conf_int(0.05)


def largest_differences(seed):
    random = np.random.default_rng(seed)
    model = random_model(random)
    y, m = model.simulate(ROWS, seed=seed)[1].numpy(), oem.matrices(model)
    last = oem.fit(model, y, estimate="none").last_state.numpy()
    found = {"last state, statsmodels": in_statsmodels(m, y).filter([]).filtered_state[:, -1] - last}
    found |= {"last state, pykalman": in_pykalman(m, y) - last, "last state, filterpy": in_filterpy(m, y) - last}

    y[random.random(y.shape) < 0.3] = np.nan
    ahead = oem.forecast(model, y, STEPS)
    found["limits, gaps and a singular Q"] = limits(in_statsmodels(m, y)) - np.hstack([ahead.lower, ahead.upper])

    dt = np.r_[1, random.uniform(0.1, 4, ROWS - 1), np.ones(STEPS + 1)]
    track = oem.ConstantVelocity(1, 0.3, 0.5)  # with a diffuse start
    y = track.simulate(ROWS, seed=seed, dt=dt[:ROWS])[1].numpy()
    y[1:-1][random.random(ROWS - 2) < 0.3] = np.nan
    peer, t = in_statsmodels(oem.matrices(track), np.r_[y, np.full((STEPS, 1), np.nan)]), dt[1:]
    peer["transition"] = np.array([[t**0, t], [0 * t, t**0]])
    peer["state_cov"] = 0.3 * np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    peer.ssm.initialize_diffuse()
    ahead = oem.forecast(track, pd.DataFrame({"t": dt[:ROWS].cumsum(), "x": y[:, 0]}), STEPS, step=1)
    theirs = peer.filter([]).get_prediction(ROWS).conf_int(0.05)
    found["limits, uneven steps, gaps and a diffuse start"] = theirs - np.hstack([ahead.lower, ahead.upper])
    return {name: np.abs(difference).max() for name, difference in found.items()}


def thinned(path):
    drive = pd.read_csv(path)
    for step in (1, None):
        with tempfile.TemporaryDirectory() as folder:
            oem.fit(oem.ConstantVelocity(2), drive, step=step).save(folder)
            model = oem.load(folder)
        coverage = oem.evaluate(model, drive[::10]).coverage[1]
        print(f"Per {model.step}: intensities {model.Q.multiple.numpy()}; every tenth row covered {coverage.numpy()}")


if __name__ == "__main__":
    print(pd.DataFrame(map(largest_differences, range(20))).max().to_string(float_format="%.1e"))
    for path in sys.argv[1:]:
        thinned(path)
