"""Each kernel gives what the torch code does."""

import copy
import itertools
import weakref

import pytest
import torch
from support import linear_model, normal, with_gaps
from torch.testing import assert_close

import torch_oem as oem
from torch_oem import kernels
from torch_oem.data.series import Rows, Trace
from torch_oem.data.state import Linearization
from torch_oem.e_steps.smoothing import smooth
from torch_oem.engines.arrays import KernelCall
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.options import FitOptions
from torch_oem.passes.loop import Loop

pytestmark = pytest.mark.usefixtures("early_joint_step")


def lorenz96(Q, observation=None, columns=8, runs=(), steps=1):
    R = oem.DiagonalCovariance(columns, batch_shape=runs)
    return oem.StateSpaceModel(oem.systems.Lorenz96(8, step=0.05, steps=steps), Q, R, observation, prior_mean=2.0)


def uneven(*shape):
    return torch.where(normal(*shape) > 0.5, 0.3 + 2 * normal(*shape, seed=1).abs(), 1)


def own(dynamics, runs, observation=None):
    Q, R = oem.FullCovariance(3, batch_shape=runs), oem.DiagonalCovariance(3, batch_shape=runs)
    return oem.StateSpaceModel(dynamics, Q, R, observation)


def pushed(x, push):
    return 0.9 * x.roll(1, -1).tanh() + push


def linearly_pushed(x, push):
    return x * (0.8 + push / 20) + push


def scaled(x, push):
    return x * (2 + push.cos())


linearly_pushed.linear = scaled.linear = True
ALL = {"track": True, "bias": True, "outliers": 2.0}
SHORT_AND_LONG = torch.tensor([0.1, 1.0]).double().expand(90, 2)
# The model, the filter, what is estimated, the runs, the step lengths, and further options.
CASES = {
    "linear": (linear_model(), "kalman", "QR", (), None),
    "linear, wider than a vector": (linear_model(9, 11), "kalman", "QR", (), None),
    "linear ensemble, R alone": (linear_model(), "sqrt", "R", (), None),
    "runs that share Q": (linear_model(), "kalman", "QR", (2, 2), uneven(90)),
    "constant velocity": (oem.ConstantVelocity(2, batch_shape=(2,)), "kalman", "QR", (2,), uneven(90, 2)),
    "runs with one covariance, until a gap": (linear_model(), "kalman", "QR", (2, 3), uneven(90)),
    "wide": (oem.ConstantVelocity(2, batch_shape=(67,)), "kalman", "QR", (67,), uneven(90, 67)),
    "wide, with one Q": (linear_model(), "kalman", "QR", (5, 53), None),
    "stationary": (lorenz96(oem.StationaryCovariance(8)), "sqrt", "Q", (), uneven(90)),
    "scalar": (
        lorenz96(oem.ScalarCovariance(8), oem.systems.Select([0, 3, 4]), 3),
        "sqrt",
        "QR",
        (),
        None,
    ),
    "full": (lorenz96(oem.FullCovariance(8, batch_shape=(3,)), runs=(3,)), "sqrt", "QR", (3,), None),
    "tracked": (lorenz96(oem.FullCovariance(8)), "sqrt", "QR", (), None, ALL),
    "iterated": (lorenz96(oem.FullCovariance(8), steps=6), "sqrt", "QR", (), None, ALL),
    "iterated in some of the runs": (lorenz96(oem.ScalarCovariance(8), steps=3), "sqrt", "QR", (2,), SHORT_AND_LONG),
    "tracked, R alone": (linear_model(), "kalman", "R", (2,), None, {"track": True}),
    "bias, with one covariance": (linear_model(), "kalman", "Q", (3,), uneven(90), {"bias": True}),
    "wide and tracked": (oem.ConstantVelocity(1, batch_shape=(67,)), "kalman", "QR", (67,), uneven(90, 67), ALL),
    "wide and tracked, with one Q": (linear_model(), "kalman", "QR", (139,), None, ALL),
    "called, with inputs": (own(pushed, (3,)), "sqrt", "QR", (3,), uneven(90), ALL),
    "called, with one Q": (own(pushed, (), scaled), "sqrt", "QR", (2,), uneven(90, 2)),
    "linear in its inputs": (own(linearly_pushed, (), scaled), "kalman", "QR", (2,), uneven(90)),
}


def outcome(case, pieces):
    """Run 90 rows in pieces of the given lengths, where a negative length goes through torch."""
    model, kind, names, runs, dt, *options = CASES[case]
    inputs = {name: normal(90, *runs, 1, 1, seed=2) for name in model.input_names}
    y = model.simulate(90, batch_shape=runs, inputs=inputs)[1]
    rows = Rows(y=with_gaps(y), dt=dt, inputs=inputs)
    if "one covariance" in case:
        rows.y[:60] = y[:60] + 0 * rows.y[:60, :1, :1]
    model = copy.deepcopy(model)
    floors = {name: getattr(model, name).variances * 1e-12 for name in names}
    step = FitOptions(names, filter=kind, **dict(*options)).step(model, floors)
    loop, traces = Loop(step, 0, torch.Size(runs)), []
    for length in pieces:
        loop.engine = EngineChoice("numba" if length > 0 else "eager").engine(step, loop.runs)
        traces += [trace for _, trace in loop.run(rows[loop.position.done :][: abs(length)])]
    loop.settle()
    return vars(Trace.join(traces)) | model.state_dict() | {"lag": loop.position.lag}


@pytest.mark.parametrize("case", CASES)
def test_cycle_kernel_equals_torch_also_when_the_path_changes_in_mid_run(case):
    definition = outcome(case, [-90])
    for pieces in ([90], [2, -5, 41, -3, 39]):
        assert_close(outcome(case, pieces), definition, atol=1e-8, rtol=1e-8, equal_nan=True)


@pytest.mark.parametrize("case", CASES)
def test_chunks_change_no_bit(case):
    whole, chunked = (outcome(case, pieces) for pieces in ([90], [1, 1, 7, 30, 1, 3, 47]))
    assert_close(chunked, whole, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("model", [linear_model(), lorenz96(0.3)])
def test_simulation_kernel_equals_torch(model, monkeypatch):
    fast = model.simulate(20, batch_shape=(3,))
    monkeypatch.setenv("TORCH_OEM_KERNELS", "0")
    assert_close(fast, model.simulate(20, batch_shape=(3,)))


@pytest.mark.parametrize(("system", "members"), [(oem.systems.Lorenz63(), 171), (oem.systems.Lorenz96(8), 131)])
def test_more_members_than_the_cache_holds_are_forecast_as_in_torch(system, members, monkeypatch):
    x = 3 * normal(members, system.size)
    fast = system(x)
    monkeypatch.setenv("TORCH_OEM_KERNELS", "0")
    assert_close(fast, system(x))


def test_products_of_every_tiny_shape_and_of_tall_tiles_equal_torchs(monkeypatch):
    for n, p in [*itertools.product(range(1, 6), repeat=2), (21, 8)]:
        shapes = Linearization.shapes(n, p)
        parts = {name: normal(3, *shapes[name], seed=seed) for seed, name in enumerate(shapes)}
        steps = Linearization(**parts | {name: parts[name] @ parts[name].mT for name in ("precision", "information")})
        monkeypatch.setenv("TORCH_OEM_KERNELS", "1")
        fast = smooth(steps)
        monkeypatch.setenv("TORCH_OEM_KERNELS", "0")
        assert_close(vars(fast), vars(smooth(steps)))


def test_a_loop_sees_a_change_of_its_model_between_two_runs():
    def last_mean(engine):
        model = lorenz96(0.3)
        loop = Loop(FitOptions("none", filter="sqrt").step(model), 0, torch.Size(), EngineChoice(engine))
        loop.skip(Rows(y=normal(3, 8)))
        model.dynamics.forcing.data += 1
        model.R.raw.data *= 2
        return loop.trace(Rows(y=normal(3, 8))).mean

    assert_close(last_mean("numba"), last_mean("eager"))


@pytest.mark.parametrize("case", ["full", "wide", "wide, with one Q", "scalar"])
def test_threads_change_no_bit(case, monkeypatch):
    """They share the runs, the vectors of eight runs, the parts of a group with one Q, and the members of one run."""
    monkeypatch.setattr("torch_oem.optim.information.CACHED_NUMBERS", 3e4)  # so the runs are sampled in groups
    monkeypatch.setattr("torch_oem.kernels.HUGE_PAGE", 2**10)
    alone = outcome(case, [90])
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    monkeypatch.setattr("torch_oem.kernels.THREAD_COST", 1)
    monkeypatch.setattr("torch_oem.engines.arrays.SMALLEST_SHARED_FORECAST", 1)
    assert_close(outcome(case, [90]), alone, atol=0, rtol=0, equal_nan=True)


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="only OpenMP's pool can change its size")
def test_a_small_ensembles_kernel_borrows_torchs_threads_and_returns_them_after_an_error(monkeypatch):
    def fail(*_):
        raise KeyError(torch.get_num_threads(), kernels.threads(8, 1e12))

    counts = [3]
    monkeypatch.setattr("torch.get_num_threads", lambda: counts[-1])
    monkeypatch.setattr("torch.set_num_threads", counts.append)
    monkeypatch.setattr("torch_oem.engines.arrays.KernelCall.run", fail)
    with pytest.raises(KeyError) as caught:
        outcome("scalar", [5])
    assert (caught.value.args, counts[-1]) == ((1, 3), 3)


def test_a_fit_holds_one_chunks_trace_at_a_time(monkeypatch):
    earlier, alive, run = [], [], KernelCall.run

    def watched(call):
        alive.extend(reference() is not None for reference in earlier if len(call.rows))
        carry, trace = run(call)
        earlier.append(weakref.ref(trace.innovation))
        return carry, trace

    monkeypatch.setattr(KernelCall, "run", watched)
    oem.fit(linear_model(), linear_model().simulate(500)[1], method="online", progress=False)
    assert alive
    assert not any(alive)


@pytest.mark.parametrize("own", [(70,), ()], ids=["wide", "one covariance"])
def test_a_failure_in_a_large_batch_names_its_cycle_and_run(own):
    y = normal(30, 70, 2)
    y[11, 66, 1] = torch.inf
    with pytest.raises(oem.FilterError, match="cycle 12 failed in run 66: an observation is infinite"):
        oem.fit(oem.ConstantVelocity(2, batch_shape=own), y, method="online")


def test_float32_is_computed_in_float64_wherever_the_chunks_end():
    model = lorenz96(oem.FullCovariance(8))
    y, options = model.simulate(90)[1].float(), {"method": "online", "outliers": True}
    whole, stream = (
        oem.fit(copy.deepcopy(model).float(), rows, **options) for rows in (y, (Rows(y=part) for part in y.split(7)))
    )
    assert (whole.engine, whole.Q.dtype) == ("numba", torch.float32) and torch.equal(whole.Q, stream.Q)
    assert_close(whole.Q.double(), oem.fit(model, y.double(), **options).Q, atol=1e-4, rtol=0)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_what_called_dynamics_raise_comes_through_the_kernel(error):
    def dynamics(x, row):
        if row == 7:
            raise error("from the dynamics")
        return x.tanh()

    with pytest.raises(error, match="from the dynamics"):
        oem.fit(own(dynamics, ()), normal(60, 3), inputs={"row": torch.arange(60) - 40}, engine="numba")
