"""Each kernel gives what the torch code does."""

import copy

import pytest
import torch
from support import linear_model, normal, with_gaps
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.data.series import Rows, Trace
from torch_oem.engines.numba import Kernel
from torch_oem.passes.loop import Loop


def lorenz96(Q, observation=None, columns=8, runs=()):
    R = oem.DiagonalCovariance(columns, batch_shape=runs)
    return oem.StateSpaceModel(oem.systems.Lorenz96(8, step=0.05, steps=1), Q, R, observation, prior_mean=2.0)


def uneven(*shape):
    return torch.where(normal(*shape) > 0.5, 0.3 + 2 * normal(*shape, seed=1).abs(), 1)


# The model, the filter, what is estimated, the runs, and the step lengths.
CASES = {
    "linear": (linear_model(), oem.KalmanFilter, "QR", (), None),
    "linear, wider than a vector": (linear_model(9, 11), oem.KalmanFilter, "QR", (), None),
    "linear ensemble, R alone": (linear_model(), oem.SquareRootFilter, "R", (), None),
    "runs that share Q": (linear_model(), oem.KalmanFilter, "QR", (2, 2), uneven(90)),
    "constant velocity": (oem.ConstantVelocity(2, batch_shape=(2,)), oem.KalmanFilter, "QR", (2,), uneven(90, 2)),
    "runs with one covariance, until a gap": (linear_model(), oem.KalmanFilter, "QR", (2, 3), uneven(90)),
    "wide": (oem.ConstantVelocity(2, batch_shape=(67,)), oem.KalmanFilter, "QR", (67,), uneven(90, 67)),
    "wide, with one Q": (linear_model(), oem.KalmanFilter, "QR", (5, 13), None),
    "stationary": (lorenz96(oem.StationaryCovariance(8)), oem.SquareRootFilter, "Q", (), uneven(90)),
    "scalar": (
        lorenz96(oem.ScalarCovariance(8), oem.systems.Select([0, 3, 4]), 3),
        oem.SquareRootFilter,
        "QR",
        (),
        None,
    ),
    "full": (lorenz96(oem.FullCovariance(8, batch_shape=(3,)), runs=(3,)), oem.SquareRootFilter, "QR", (3,), None),
}


def outcome(case, pieces, monkeypatch):
    """Run 90 rows in pieces of the given lengths, where a negative length goes through torch."""
    model, kind, names, runs, dt = CASES[case]
    monkeypatch.setenv("TORCH_OEM_KERNELS", "1")
    y = model.simulate(90, batch_shape=runs)[1]
    rows = Rows(y=with_gaps(y), dt=dt)
    if "one covariance" in case:
        rows.y[:60] = y[:60] + 0 * rows.y[:60, :1, :1]
    filter = kind(copy.deepcopy(model))
    em = oem.OnlineEM([getattr(filter.model, name) for name in names])
    loop = Loop(filter, filter.initial_state(0, runs), oem.LaggedSmoother(filter), em, oem.PowerDecay(em))
    assert Kernel.of(loop, rows, whole=False)
    traces = []
    for length in pieces:
        monkeypatch.setenv("TORCH_OEM_KERNELS", str(int(length > 0)))
        traces += [trace for _, trace in loop.run(rows[loop.state.index :][: abs(length)])]
    loop.settle()
    found = {name: value for name, value in vars(Trace.join(traces)).items() if value is not None}
    return found | {"Q": filter.model.Q.matrix, "R": filter.model.R.matrix, "lag": loop.e_step.lag}


@pytest.mark.parametrize("case", CASES)
def test_cycle_kernel_equals_torch_also_when_the_path_changes_in_mid_run(case, monkeypatch):
    definition = outcome(case, [-90], monkeypatch)
    for pieces in ([90], [2, -5, 41, -3, 39]):
        assert_close(outcome(case, pieces, monkeypatch), definition, atol=1e-8, rtol=1e-8, equal_nan=True)


@pytest.mark.parametrize("case", CASES)
def test_chunks_change_no_bit(case, monkeypatch):
    whole, chunked = (outcome(case, pieces, monkeypatch) for pieces in ([90], [1, 1, 7, 30, 1, 3, 47]))
    assert_close(chunked, whole, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("model", [linear_model(), lorenz96(0.3)])
def test_simulation_kernel_equals_torch(model, monkeypatch):
    fast = model.simulate(20, batch_shape=(3,))
    monkeypatch.setenv("TORCH_OEM_KERNELS", "0")
    assert_close(fast, model.simulate(20, batch_shape=(3,)))


@pytest.mark.parametrize("case", ["full", "wide", "scalar"])
def test_threads_change_no_bit(case, monkeypatch):
    """They share the runs, the vectors of eight runs, and the members of one run."""
    alone = outcome(case, [90], monkeypatch)
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    monkeypatch.setattr("torch_oem.kernels.THREAD_COST", 1)
    monkeypatch.setattr("torch_oem.engines.numba.SMALLEST_SHARED_FORECAST", 1)
    assert_close(outcome(case, [90], monkeypatch), alone, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("own", [(70,), ()], ids=["wide", "one covariance"])
def test_a_failure_in_a_large_batch_names_its_cycle_and_run(own):
    y = normal(30, 70, 2)
    y[11, 66, 1] = torch.inf
    with pytest.raises(oem.FilterError, match="cycle 12 failed in run 66: an observation is infinite"):
        oem.fit(oem.ConstantVelocity(2, batch_shape=own), y, method="online")
