"""The graph engine. On a CPU the frozen step takes the capture's place, and with a GPU the same tests run there too."""

import copy
import logging

import pytest
import torch
from support import linear_model, normal, with_gaps
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_oem as oem
from torch_oem.data.series import Rows, Trace
from torch_oem.data.tree import cast, map_tensors, tensors
from torch_oem.engines import graph
from torch_oem.engines.choice import EngineChoice
from torch_oem.fitting.options import FitOptions
from torch_oem.passes.loop import Loop

pytestmark = [pytest.mark.filterwarnings("ignore::torch_oem.FilterWarning"), pytest.mark.usefixtures("blank_report")]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])


def pushed(x, push):
    return 0.9 * x + push


def swirl(x, push):
    return -x.roll(1, -1).tanh() + push


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 4)).double()


def model_of(dynamics, Q=oem.FullCovariance, observation=None, runs=()):
    return oem.StateSpaceModel(
        dynamics, Q(4, batch_shape=runs), oem.DiagonalCovariance(4, batch_shape=runs), observation
    )


def scaled(size, batch_shape):
    return oem.ScaledCovariance([1, 2, 3, 0], groups=[0, 0, 1, 1], batch_shape=batch_shape)


def never_iterated(model):
    return oem.SquareRootFilter(model, 6, forecasts=1)


pushed.linear = True
ALL = {"track": True, "bias": True, "outliers": 2.0}
SHORT = 0.3 + 0.2 * normal(50, 2).sigmoid()
# The model, the options, and the step lengths.
CASES = {
    "kalman": (model_of(pushed, scaled, runs=(2,)), {"filter": "kalman", **ALL}, SHORT[:, 0] + 1),
    "sqrt": (model_of(oem.systems.RK4(swirl, 0.1, 2), runs=(2,)), {"filter": "sqrt", "members": 6, **ALL}, SHORT),
    "enkf": (model_of(swirl, oem.DiagonalCovariance), {"filter": "enkf", "members": 6, **ALL}, SHORT[:, 0]),
    "network": (model_of(network(), oem.StationaryCovariance), {"filter": never_iterated}, None),
    "few members": (model_of(network(), oem.ScalarCovariance, torch.sinh), {"filter": "sqrt", "members": 3}, None),
    "one-step": (model_of(network()), {"filter": "enkf", "members": 9, "e_step": "one-step", "lag": None}, None),
}


def setting(case, engine, device="cpu", dtype=torch.float64):
    model, options, dt = CASES[case]
    inputs = {name: normal(50, seed=2) / 3 for name in model.input_names}
    rows = Rows(y=with_gaps(normal(50, 2, 4, seed=1)), dt=dt, inputs=inputs)
    model = copy.deepcopy(model).to(device, dtype)
    floors = {name: torch.full((4,), 1e-9, dtype=dtype, device=device) for name in "QR"}
    step = FitOptions("QR", **{"lag": 1} | options).step(model, floors)
    return Loop(step, 0, torch.Size([2]), EngineChoice(engine)), rows


def outcome(loop, rows):
    trace = Trace.join([trace for _, trace in loop.run(cast(rows, loop.model.Q.raw.device, torch.float64))])
    loop.settle()
    return vars(trace) | loop.model.state_dict()


@each_device
@pytest.mark.parametrize("case", CASES)
def test_frozen_step_follows_the_eager_one_on_one_carry(case, device, monkeypatch, request):
    # Each phase is traced again once the joint step begins, and that step is the same under every filter.
    reaches_joint_step = case in ("kalman", "network")
    if reaches_joint_step:
        request.getfixturevalue("early_joint_step")
    carries, start = [], graph.Graphs.__init__
    monkeypatch.setattr(graph.Graphs, "__init__", lambda *arguments: carries.append(start(*arguments)))
    loop, rows = setting(case, "graph", device)
    assert_close(outcome(loop, rows), outcome(*setting(case, "eager", device)), atol=1e-10, rtol=1e-10, equal_nan=True)
    # A diffuse start has its own, and the joint step adds its gain.
    assert (loop.engine.name, len(carries)) == ("graph", 1 + (loop.diffuse_start is not None) + reaches_joint_step)


class Launches(TorchDispatchMode):
    """Lists the operations that would launch a kernel."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        is_free = operation.is_view or name in ("_unsafe_view", "empty", "device", "squeeze_", "unsqueeze_")
        self.names += [name] * (not is_free or name == "lift_fresh")
        return operation(*args, **kwargs or {})


@torch.no_grad()
def launches_on_a_fake_device(loop, rows, tried="all"):
    """Return the operations of a cycle that releases a statistic. Fakes raise if it reads a value or mixes devices."""
    step, position = loop.step, loop.position
    carry = step.laid_out(loop.carry, position)
    *_, (row, phase) = step.prepared(rows[:4], step.schedule(position, 4), loop.state)
    row = row._replace(dt=None if rows.dt is None else rows.dt[3])
    with FakeTensorMode(allow_non_fake_inputs=True):

        def fake(tensor):
            return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")

        step.filter._apply(fake)
        carry, row = map_tensors(fake, (carry, row))
        function = graph.InPlace(step, carry, row, phase._replace(tried=tried))
        with Launches() as launches:
            outputs = function(tensors((carry, row)))
    assert all(output.device.type == "meta" for output in outputs)
    return launches.names


@pytest.mark.parametrize("case", CASES)
def test_step_reads_no_value_mixes_no_devices_and_makes_no_tensor_from_numbers(case):
    assert "lift_fresh" not in launches_on_a_fake_device(*setting(case, "eager"))


def test_joint_step_reads_no_value_and_takes_few_launches(early_joint_step):
    step = FitOptions("QR", lag=3).step(model_of(torch.tanh), dict.fromkeys("QR", torch.zeros(4).double()))
    loop, rows = Loop(step, 0, torch.Size()), Rows(y=normal(40, 4))
    loop.trace(rows)
    names = launches_on_a_fake_device(loop, rows, tried="none")
    assert "gain" in loop.carry.estimates.noise["Q"] and "lift_fresh" not in names and len(names) <= 395


@pytest.mark.parametrize(("size", "members"), [(8, 50), (40, 100)])
@pytest.mark.parametrize("runs", [(), (3,)], ids=["one Q", "a Q each"])
def test_default_cycle_takes_few_launches(size, members, runs):
    Q, R = oem.FullCovariance(size, batch_shape=runs), oem.DiagonalCovariance(size, batch_shape=runs)
    options = FitOptions("QR", members=members)
    step = options.step(oem.StateSpaceModel(torch.tanh, Q, R), dict.fromkeys("QR", torch.zeros(size).double()))
    names = launches_on_a_fake_device(Loop(step, 0, torch.Size([3])), Rows(y=normal(4, 3, size)), tried="none")
    assert "linalg_cholesky_ex" in names and len(names) <= 345


def slow_walk():
    return oem.StateSpaceModel(None, oem.ScalarCovariance(1, 1e-3), 1.0, prior_mean=0.0, prior_cov=1.0)


@each_device
def test_lag_changes_a_failed_cycle_and_a_resume_lose_nothing(device, tmp_path):
    y, options = slow_walk().simulate(70)[1], {"estimate": "Q", "method": "online"}
    broken = y.clone()
    broken[55] = torch.inf
    with pytest.raises(oem.FilterError, match="cycle 56 failed: an observation is infinite"):
        oem.fit(slow_walk().to(device), broken, engine="graph", out=tmp_path, **options)
    assert torch.load(tmp_path / "checkpoint.pt")["estimation"]["loop"]["position"]["lag"] == 4
    resumed = oem.fit(slow_walk().to(device), y, engine="graph", out=tmp_path, resume=True, **options)
    expected = oem.fit(slow_walk(), y, **options)
    assert (resumed.resumed_from, resumed.engine, expected.engine) == (55, "graph", "numba")
    assert_close((resumed.Q, resumed.Q_se), (expected.Q, expected.Q_se), check_device=False, atol=0, rtol=1e-9)


class Counting(nn.Module):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return 0.9 * x + self.calls / 1000


@each_device
@pytest.mark.parametrize(
    ("dynamics", "reason"),
    [
        (lambda x: 0.9 * x if x.sum() > -1e9 else x, "cannot be replayed"),
        (Counting(), "besides tensors"),
        (lambda x: torch.stack([x[..., 0]] * 2, -1), "singular"),
    ],
    ids=["reads a value", "counts its calls", "singular"],
)
def test_what_cannot_be_replayed_runs_eagerly_and_says_so_once(dynamics, reason, device, caplog, monkeypatch):
    monkeypatch.setattr("torch_oem.fitting.procedures.ENOUGH_UPDATES", 30)
    model = oem.StateSpaceModel(dynamics, oem.ScaledCovariance([[1, 1], [1, 1]]), 1.0).to(device)
    with caplog.at_level(logging.WARNING):
        found = oem.fit(model, normal(12, 2), estimate="Q", members=5, engine="graph")
    assert found.engine == "eager" and reason in found.engine_reason and reason in str(found)
    assert [reason in message for message in caplog.messages] == [True]
    if not isinstance(dynamics, Counting):
        assert torch.equal(found.Q, oem.fit(model, normal(12, 2), estimate="Q", members=5, engine="eager").Q)


def test_compile_hands_the_whole_step_to_the_compiler(monkeypatch):
    asked, compile = [], torch.compile
    monkeypatch.setattr(graph, "COMPILED_REPLAY", 4)
    monkeypatch.setattr(torch, "compile", lambda *args, **kw: asked.append(kw) or compile(*args, **kw, backend="eager"))
    y, options = linear_model().simulate(8)[1], {"estimate": "Q", "method": "online", "lag": 0}
    found = oem.fit(linear_model(), y, engine="graph", compile=True, **options)
    assert (found.engine, asked) == ("graph", [{"fullgraph": True, "dynamic": False}])
    assert_close(found.Q, oem.fit(linear_model(), y, **options).Q)


@needs_cuda
@pytest.mark.parametrize("compile", [False, True])
def test_a_gpu_takes_the_graph_engine_by_itself(compile):
    model = oem.StateSpaceModel(oem.systems.Lorenz96(8, step=0.05, steps=1), oem.FullCovariance(8), 0.5)
    y, options = model.simulate(300, batch_shape=(4,))[1], {"method": "online", "lag": 3}
    expected, found = oem.fit(model, y, **options), oem.fit(model.cuda().float(), y, compile=compile, **options)
    assert found.engine == "graph"
    assert found.Q.diagonal().mean().item() == pytest.approx(expected.Q.diagonal().mean().item(), rel=0.02)


@needs_cuda
@pytest.mark.parametrize(("first", "then"), [("cpu", "cuda"), ("cuda", "cpu")])
def test_checkpoint_resumes_on_another_device(first, then, tmp_path):
    y = linear_model().simulate(400)[1]
    oem.fit(linear_model().to(first), y[:300], out=tmp_path)
    resumed = oem.fit(linear_model().to(then), y, out=tmp_path, resume=True)
    assert resumed.resumed_from == 300 and resumed.Q.device.type == then
    assert_close(resumed.log_likelihood.cpu(), oem.fit(linear_model(), y).log_likelihood, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("Q", "options", "engine", "reason"),
    [
        (oem.FullCovariance, {}, "numba", None),
        (oem.FullCovariance, {"members": 3, "filter": "sqrt"}, "eager", "there are no more members than variables"),
        (oem.BandedCovariance, {}, "eager", "the structure of Q defines no `pattern()`"),
    ],
)
def test_result_says_which_engine_ran_and_why(Q, options, engine, reason):
    found = oem.fit(model_of(torch.tanh, Q), normal(6, 4), method="online", **options).as_dict()
    assert (found["engine"], found["engine_reason"]) == (engine, reason)


def test_an_engine_that_cannot_run_the_fit_is_refused():
    with pytest.raises(ValueError, match="the graph engine cannot run this fit: the structure of Q"):
        oem.fit(model_of(torch.tanh, oem.BandedCovariance), normal(6, 4), engine="graph")
