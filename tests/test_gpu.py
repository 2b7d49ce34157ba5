"""Each way of using the package gives on a GPU what it gives on the CPU. Without a GPU, all of these are skipped."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from support import answer, command, linear_model, normal, with_gaps
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_oem as oem

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"),
    pytest.mark.filterwarnings("ignore::torch_oem.FilterWarning"),
]
GRID = oem.Grid({"lat": np.arange(40.0, 44.0), "lon": np.arange(5.0)}, fields="sst")
PUSH = {"push": normal(120, seed=3)}


def ring(Q=oem.FullCovariance, size=6, **others):
    dynamics = oem.systems.Lorenz96(size, step=0.05, steps=1)
    return oem.StateSpaceModel(dynamics, Q(size), oem.DiagonalCovariance(size), **others)


def ring_rows(rows=120, size=6, runs=()):
    truth = oem.StateSpaceModel(ring(size=size).dynamics, [0.3] * size, 0.5)
    return with_gaps(truth.simulate(rows, batch_shape=runs)[1], 0.1)


def walks(rows=120, runs=()):
    return with_gaps(oem.StateSpaceModel(None, [0.3, 0.6], 0.5).simulate(rows, batch_shape=runs)[1], 0.1)


def table(rows=120):
    days = pd.date_range("2024-01-01", periods=rows + 10, name="day").delete(range(20, 30))
    return pd.DataFrame(walks(rows).numpy(), days, ["a", "b"])


def images():
    _, y = oem.Field(GRID, oem.FieldCovariance(GRID, 0.3, 200.0), R=0.05, mean=18.0).simulate(16)
    coordinates = {"time": xr.date_range("2024-06-01", periods=16), **GRID.axes}
    return xr.DataArray(with_gaps(y).reshape(16, 4, 5).numpy(), coordinates, name="sst")


def reports():
    random, field = np.random.default_rng(0), images().fillna(18.0)
    places = {"time": field.time.values.repeat(6), "lat": random.uniform(40, 43, 96), "lon": random.uniform(0, 4, 96)}
    found = pd.DataFrame(places).assign(instrument=["ship", "buoy"] * 48)
    return found.assign(sst=field.interp(found[list(places)].to_xarray()).values + random.normal(0, 0.3, 96))


def pushed(x, push):
    return 0.9 * x.tanh() + push


def in_numpy(x):
    return 0.9 * np.tanh(np.asarray(x))


def network(size=6):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(size, 8), nn.Tanh(), nn.Linear(8, size)).double()


def pair(dynamics, Q=oem.DiagonalCovariance, **others):
    return oem.StateSpaceModel(dynamics, Q(2), oem.DiagonalCovariance(2), **others)


def scattered():
    return oem.KernelCovariance(normal(6, 2), length=1.0)


ONLINE, LOCAL = {"method": "online"}, {"method": "online", "filter": "local", "members": 10}
# The model, the observations and the options.
FITS = {
    "level": lambda: (oem.LocalLevel(2), table(), {}),
    "trend": lambda: (oem.LocalLinearTrend(2), table(), ONLINE),
    "components": lambda: (
        oem.LocalLevel() + oem.Season(4) + oem.Autoregression() + oem.Regression("push"),
        walks()[:, :1],
        {"inputs": PUSH},
    ),
    "tracks": lambda: (oem.ConstantVelocity(2, batch_shape=(3,)), walks(runs=(3,)), {}),
    "unequal records": lambda: (oem.LocalLevel(2), [table(120), table(30), table(25), table(22)], {}),
    "stream": lambda: (oem.LocalLevel(2), walks(), ONLINE),
    "reported sd": lambda: (oem.LocalLevel(2), walks(), {"sd": 1 + normal(120, 2).abs()}),
    "angles": lambda: (oem.LocalLevel(2), 40 * walks() % 360, {"angles": {0: 360, 1: 360}}),
    "gross value": lambda: (oem.LocalLevel(2), walks().index_fill(0, torch.tensor(60), 1e6), {}),
    "batch EM": lambda: (linear_model(), linear_model().simulate(60)[1], {"method": "batch", "iterations": 3}),
    "free entries": lambda: (
        pair(oem.systems.Linear(0.5 * torch.eye(2), free=torch.eye(2, dtype=torch.bool))),
        walks(),
        {"optimizer": "auto"},
    ),
    "autocorrelated": lambda: (pair(0.9 * torch.eye(2)), walks(), {"autocorrelated": "R", "offsets": True}),
    "ensemble": lambda: (ring(), ring_rows(), {}),
    "options": lambda: (ring(), ring_rows(), {"track": True, "bias": True, "outliers": 3.0, **ONLINE}),
    "uneven": lambda: (ring(), ring_rows(), {"dt": 0.5 + normal(120).sigmoid(), **ONLINE}),
    "runs": lambda: (ring(oem.StationaryCovariance), ring_rows(runs=(3,)), ONLINE),
    "few members": lambda: (ring(oem.ScalarCovariance), ring_rows(), {"filter": "sqrt", "members": 5, **ONLINE}),
    "enkf": lambda: (ring(), ring_rows(), {"filter": "enkf", **ONLINE}),
    "one-step": lambda: (ring(), ring_rows(30), {"filter": "enkf", "e_step": "one-step"}),
    "ensemble batch EM": lambda: (ring(), ring_rows(30), {"method": "batch", "iterations": 2}),
    "banded": lambda: (ring(oem.BandedCovariance), ring_rows(20), ONLINE),
    "kernel": lambda: (ring(lambda _: scattered()), ring_rows(20), ONLINE),
    "inputs": lambda: (pair(pushed), walks(), {"inputs": PUSH, **ONLINE}),
    "numpy": lambda: (pair(in_numpy), walks(30), ONLINE),
    "curved observation": lambda: (pair(None, observation=torch.sinh, prior_mean=0, prior_cov=1), walks(), ONLINE),
    "hidden": lambda: (
        oem.StateSpaceModel(ring().dynamics, oem.ScalarCovariance(6), 0.5, oem.systems.Select([0, 2, 4])),
        ring_rows()[:, ::2],
        ONLINE,
    ),
    "bootstrap": lambda: (pair(torch.tanh), normal(20, 2), {"filter": "bootstrap"}),
    "vmpf": lambda: (pair(torch.tanh), normal(8, 2), {"filter": "vmpf", "members": 10}),
    "local": lambda: (ring(oem.StationaryCovariance, 30), ring_rows(16, 30), LOCAL),
    "local, hidden": lambda: (
        oem.StateSpaceModel(ring(size=30).dynamics, oem.ScalarCovariance(30), 0.5, oem.systems.Select(range(0, 30, 2))),
        ring_rows(16, 30)[:, ::2],
        LOCAL,
    ),
    "field": lambda: (oem.Field(GRID), images(), {}),
    "local field": lambda: (oem.Field(GRID), images(), LOCAL),
    "reports": lambda: (oem.Field(GRID), reports(), {}),
    "local reports": lambda: (oem.Field(GRID), reports(), LOCAL),
}


def numbers(frame):
    return torch.tensor(frame.select_dtypes("number").to_numpy(float))


def fitted(case, device, dtype, out):
    """Fit, and use the result in every way."""
    model, y, options = FITS[case]()
    result = oem.fit(model.to(device, dtype), iter(y) if case == "stream" else y, out=out, progress=False, **options)
    assert (result.Q.device.type, result.Q.dtype) == (device, dtype) and str(result) and len(result.history)
    reading = {name: options[name] for name in ("inputs", "dt", "sd", "filter", "members") if name in options}
    own_code = {"dynamics": model.dynamics} if case in ("inputs", "numpy", "bootstrap", "vmpf") else {}
    own_code |= {"observation": torch.sinh} if case == "curved observation" else {}
    loaded = oem.load(out / "model.pt", **own_code)
    assert_close(loaded.Q.variances, result.model.Q.variances, check_device=False)
    future = {"future_inputs": {"push": PUSH["push"][:2]}} if "inputs" in options else {}
    return {
        "Q": result.Q,
        "R": result.R,
        "Q_se": result.Q_se,
        "log-likelihood": result.log_likelihood,
        "smoothed": numbers(oem.smooth(result.model, y, **reading).observations),
        "forecast": numbers(oem.forecast(result.model, steps=2, **future).observations),
        "score": oem.evaluate(result.model, y, **reading).log_likelihood,
    }


def trained(case, device, dtype, _):
    y, module = ring_rows(60, runs=(4,)), network()
    loader = DataLoader(y.transpose(0, 1).reshape(-1, 10, 6), batch_size=12)
    physics = oem.systems.Lorenz96(6, forcing=6.0, step=0.05, steps=1)
    dynamics = {"hybrid": oem.systems.Hybrid(physics, module), "constant": physics}.get(case, module)
    Q = oem.ScalarCovariance(6)
    if case == "conditional":
        dynamics, Q = physics, oem.ConditionalCovariance(Q, module)
    model = oem.StateSpaceModel(dynamics, Q, 0.5).to(device, dtype)
    weights = [physics.forcing.requires_grad_()] if case == "constant" else list(module.parameters())
    optimizer = torch.optim.SGD(weights, lr=0.01)
    if case in ("e-step", "likelihood"):
        estimator = oem.Estimator(model, estimate="Q", loss=case)
        for batch in loader:
            optimizer.zero_grad()
            estimator(batch.to(device)).backward()
            optimizer.step()
        answer = estimator.answer()
    else:
        options = {"optimizer": "auto" if case in ("hybrid", "constant") else optimizer, "epochs": 1, "validation": y}
        answer = oem.fit(model, loader if case == "loader" else y, estimate="Q", progress=False, **options).model
    return answer.Q.raw, [weight.detach() for weight in weights]


def posterior(case, device, dtype, _):
    model, y = (pair(None), walks(10)) if case == "linear" else (ring(), ring_rows(10))
    likelihood = oem.bayes.Likelihood(model.to(device, dtype), y)
    variance = torch.tensor(0.4, dtype=dtype, device=device, requires_grad=True)
    value = likelihood(Q=variance)
    assert oem.bayes.svi(likelihood, steps=2, draws=2)["Q"].isfinite().all()
    if case == "linear":
        assert oem.bayes.nuts(likelihood, "R", draws=4, warmup=0, progress=False)["R"].isfinite().all()
    return value.detach(), torch.autograd.grad(value, variance)


def accompanied(_, device, dtype, __):
    companion = oem.Companion(oem.SquareRootFilter(pair(None), members=20).to(device, dtype))
    for k, row in enumerate(walks(10).numpy()):
        members = normal(20, 2, seed=k).numpy()
        companion.update(members, 0.9 * members, row)
    return companion.Q, companion.noise()


def simulated(case, device, dtype, _):
    system = getattr(oem.systems, case)(*{"QuasiGeostrophic": [16], "TwoScaleLorenz96": [4, 4]}.get(case, []))
    model = oem.StateSpaceModel(system, oem.ScalarCovariance(system.size, 0.01), 0.5)
    return model.to(device, dtype).simulate(2, start=normal(system.size))


USES = [
    *((fitted, case) for case in FITS),
    *((trained, case) for case in ("e-step", "likelihood", "loader", "hybrid", "constant", "conditional")),
    *((posterior, case) for case in ("linear", "nonlinear")),
    (accompanied, "members"),
    *((simulated, case) for case in ("Lorenz63", "TwoScaleLorenz96", "KuramotoSivashinsky", "QuasiGeostrophic")),
]
each_use = pytest.mark.parametrize(("use", "case"), USES)


@each_use
def test_the_same_draws_give_the_same_numbers(use, case, tmp_path, monkeypatch, blank_report):
    monkeypatch.setattr("torch_oem.data.random.DRAWN_ON_CPU", ("cuda",))
    found, expected = (use(case, device, torch.float64, tmp_path / device) for device in ("cuda", "cpu"))
    assert_close(found, expected, rtol=1e-4, atol=1e-5, check_device=False, equal_nan=True)


@each_use
def test_single_precision_runs_with_the_draws_of_the_gpu(use, case, tmp_path, caplog):
    first, *_ = torch.utils._pytree.tree_leaves(use(case, "cuda", torch.float32, tmp_path))
    assert torch.as_tensor(first).isfinite().all()
    assert [message for message in caplog.messages if "without CUDA graphs" in message and case != "numpy"] == []


def test_commands_take_a_device(tmp_path):
    data, run, filled = tmp_path / "data.csv", tmp_path / "run", tmp_path / "filled.csv"
    table().to_csv(data)
    found, expected = answer("fit", data, "--device", "cuda", "--out", run), answer("fit", data)
    assert_close(found["Q"], expected["Q"], rtol=1e-4, atol=1e-6)
    assert command("smooth", data, "--model", run, "--device", "cuda", "--output", filled).exit_code == 0
    assert pd.read_csv(filled)["a"].notna().all()
    assert command("forecast", "--model", run, "--device", "cuda", "--steps", 2).exit_code == 0
    twin = answer("twin", "lorenz63", "--cycles", 200, "--device", "cuda", "--dtype", "float32", "--out", run)
    assert twin["engine"] == "graph"
