"""Standard errors against the joint Gaussian of a whole record, written out densely."""

import pytest
import torch

import torch_oem as oem
from torch_oem.optim import information

A = torch.tensor([[0.9, 0.3, 0.0], [-0.2, 0.8, 0.1], [0.1, 0.0, -0.9]], dtype=torch.float64)
H = torch.tensor([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0], [0.3, 0.0, 1.0]], dtype=torch.float64)
Q = torch.full((3, 3), 0.15, dtype=torch.float64).fill_diagonal_(0.6)
STRUCTURES = {
    "full": lambda: oem.FullCovariance(3),
    "diagonal": lambda: oem.DiagonalCovariance(3),
    "scalar": lambda: oem.ScalarCovariance(3),
    "stationary": lambda: oem.StationaryCovariance(3),
    "banded": lambda: oem.BandedCovariance(3),
    "kernel": lambda: oem.KernelCovariance([[0.0], [1.0], [2.5]]),
    "scaled": lambda: oem.ScaledCovariance(Q),
}


def model_with(Q, R, A=A, H=H):
    return oem.StateSpaceModel(A, Q, R, H, prior_mean=0.0, prior_cov=1.0)


def dense_errors(model, y, names="QR", observed=False, dt=None, A=A, H=H):
    """Return the errors of each matrix from the expected or the observed information of all values together."""
    T, seen = len(y), y.flatten().isfinite()
    powers = [torch.linalg.matrix_power(A, k) for k in range(T + 1)]
    # The prior and each cycle's noise, as they show in each cycle's observations.
    shown = torch.stack([H @ power for power in powers])
    ages = torch.arange(1, T + 1)[:, None] - torch.arange(T + 1)
    loading = (shown[ages.clamp(min=0)] * (ages >= 0)[..., None, None]).transpose(1, 2).flatten(0, 1)[seen]
    noise = loading[:, 1:] * (1 if dt is None else dt.sqrt()[:, None])
    through = {
        "Q": lambda matrix: (noise @ matrix).flatten(1) @ noise.flatten(1).T,
        "R": lambda matrix: torch.kron(torch.eye(T), matrix.contiguous())[seen][:, seen],
    }
    W = (through["Q"](model.Q.matrix) + through["R"](model.R.matrix) + loading[:, 0] @ loading[:, 0].T).inverse()
    bases = {name: getattr(model, name).basis() for name in names}
    slopes = torch.stack([through[name](direction) for name in names for direction in bases[name]])
    weighted = W @ slopes
    fisher = weighted.flatten(1) @ weighted.mT.flatten(1).T / 2
    if observed:
        pulls = slopes @ (W @ y.flatten()[seen])
        fisher = pulls @ W @ pulls.T - fisher
    errors, start = {}, 0
    for name, basis in bases.items():
        own = slice(start, start := start + len(basis))
        variances = torch.einsum("aij,ab,bij->ij", basis, fisher.inverse()[own, own], basis)
        errors[name] = variances.sqrt().where(basis.any(0), torch.nan)
    return errors


def assert_errors(result, expected, rtol, factor=1.0):
    for name, errors in expected.items():
        torch.testing.assert_close(getattr(result, f"{name}_se"), factor * errors, rtol=rtol, atol=0, equal_nan=True)


def record(cycles, seed=0, **options):
    return model_with(Q, 0.5).simulate(cycles, seed=seed, **options)[1]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_refined_errors_are_the_observed_information(structure):
    y = record(110)
    y[40:60], y[::3, 1] = torch.nan, torch.nan
    result = oem.fit(model_with(STRUCTURES[structure](), oem.DiagonalCovariance(3)), y)
    # The oracle takes the matrix to be linear in its parameters, which a kernel is not.
    assert_errors(result, dense_errors(result.model, y, observed=True), 0.1 if structure == "kernel" else 2e-3)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_sampled_errors_are_the_expected_information(structure):
    y = record(150)
    y[::3, 1] = torch.nan
    result = oem.fit(model_with(STRUCTURES[structure](), oem.ScalarCovariance(3)), y, method="batch", iterations=8)
    assert_errors(result, dense_errors(result.model, y), 0.04)


def test_a_full_R_gets_errors_too():
    y = record(150)
    result = oem.fit(model_with(Q, oem.FullCovariance(3)), y, estimate="R", method="batch", iterations=8)
    assert result.Q_se is None
    assert_errors(result, dense_errors(result.model, y, "R"), 0.03)


@pytest.mark.parametrize(("method", "observed", "rtol"), [("auto", True, 2e-3), ("batch", False, 0.05)])
def test_uneven_steps(method, observed, rtol):
    dt, one = torch.tensor([0.3, 1.0, 4.0], dtype=torch.float64).repeat(70), torch.eye(1, dtype=torch.float64)
    y = model_with(0.3, 0.5, one, one).simulate(len(dt), dt=dt)[1]
    model = oem.StateSpaceModel(None, oem.FullCovariance(1), oem.FullCovariance(1), prior_mean=0.0, prior_cov=1.0)
    result = oem.fit(model, y, dt=dt, method=method)
    assert_errors(result, dense_errors(result.model, y, observed=observed, dt=dt, A=one, H=one), rtol)


def test_a_long_memory_is_followed_to_its_end():
    one = torch.eye(1, dtype=torch.float64)
    y = model_with(0.01, 1.0, one, one).simulate(600)[1]
    result = oem.fit(
        model_with(oem.FullCovariance(1, 0.01), 1.0, one, one), y, estimate="Q", method="batch", iterations=1
    )
    assert_errors(result, dense_errors(result.model, y, "Q", A=one, H=one), 0.06)


def test_gaps_that_the_samples_miss_still_count():
    y = record(300)
    y[170:270], y[90:130, 0] = torch.nan, torch.nan
    result = oem.fit(model_with(oem.DiagonalCovariance(3), oem.DiagonalCovariance(3)), y, method="batch", iterations=8)
    assert_errors(result, dense_errors(result.model, y), 0.12)


def test_runs_that_share_a_covariance_add_their_information():
    y, options = record(100), {"method": "batch", "iterations": 3}
    four = y[:, None].repeat(1, 4, 1)

    def fitted(y, Q_runs=(), R_runs=()):
        noises = oem.FullCovariance(3, batch_shape=Q_runs), oem.DiagonalCovariance(3, batch_shape=R_runs)
        return oem.fit(model_with(*noises), y, **options)

    one, shared, own, mixed = fitted(y), fitted(four), fitted(four, (4,), (4,)), fitted(four, (), (4,))
    assert_errors(shared, {"Q": one.Q_se, "R": one.R_se}, 1e-6, 0.5)
    assert_errors(own, {"Q": one.Q_se.expand(4, 3, 3), "R": one.R_se.expand(4, 3, 3)}, 1e-6)
    # Each R keeps its own noise, and a quarter of what the uncertainty of Q adds to it.
    alone = one._estimate.errors.alone["R"]
    R_se = (alone**2 + (one.R_se.diagonal() ** 2 - alone**2) / 4).sqrt()
    torch.testing.assert_close(mixed.Q_se, shared.Q_se)
    torch.testing.assert_close(mixed.R_se.diagonal(dim1=1, dim2=2), R_se.expand(4, 3))


def test_of_too_many_parameters_the_variances_get_errors(monkeypatch):
    tied = torch.full((3, 3), 0.9, dtype=torch.float64).fill_diagonal_(1)
    y = model_with(tied, 0.2).simulate(150)[1]
    monkeypatch.setattr(information, "MOST_PARAMETERS", 5)
    result = oem.fit(model_with(oem.FullCovariance(3), oem.DiagonalCovariance(3)), y, method="batch", iterations=30)
    expected = {
        name: errors.where(torch.eye(3) > 0, torch.nan) for name, errors in dense_errors(result.model, y).items()
    }
    assert_errors(result, expected, 0.08)
    monkeypatch.setattr(information, "MOST_VARIABLES", 5)
    result = oem.fit(model_with(oem.FullCovariance(3), oem.DiagonalCovariance(3)), y, method="online")
    assert result.Q_se is None and "no standard errors" in str(result)


def test_large_matrices_take_another_route_to_the_same_traces():
    generator = torch.Generator().manual_seed(0)
    C, left, right = (torch.randn(k, 21, 21, generator=generator, dtype=torch.float64) for k in (4, 2, 3))
    left, right = left + left.mT, right + right.mT
    found = information._traces(C, *(information.Directions(basis.flatten(1)) for basis in (left, right)))
    torch.testing.assert_close(found, torch.einsum("aij,cjk,bkl,cil->ab", left, C, right, C))


def test_many_tiny_matrices_take_another_route_to_the_same_products():
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(3, 5, 13, 4, k, generator=generator, dtype=torch.float64) for k in (2, 3))
    torch.testing.assert_close(information._times(information._times(a.mT, b), b.mT), a.mT @ b @ b.mT)


def test_a_variance_at_zero_has_no_error_and_does_not_shrink_the_others():
    one = torch.eye(1, dtype=torch.float64)
    y = torch.sin(torch.arange(200.0, dtype=torch.float64) / 9)[:, None]  # smoother than any random walk
    result = oem.fit(model_with(oem.FullCovariance(1), oem.FullCovariance(1), one, one), y)
    assert result.R < 1e-8 and result.R_se.isnan().all()
    assert_errors(result, {"Q": dense_errors(result.model, y, A=one, H=one)["Q"]}, 0.03)


@pytest.mark.parametrize("method", ["auto", "online"])
def test_a_change_of_unit_scales_the_errors(method):
    y = oem.StateSpaceModel(None, Q, 0.5).simulate(150)[1]
    model, units = (
        oem.StateSpaceModel(None, oem.FullCovariance(3), oem.DiagonalCovariance(3)),
        torch.tensor([1e-5, 1, 1e6]),
    )
    plain, scaled = oem.fit(model, y, method=method), oem.fit(model, y * units, method=method)
    squares = units.double().outer(units.double())
    assert_errors(scaled, {"Q": plain.Q_se * squares, "R": plain.R_se * squares}, 2e-3)


def test_online_intervals_cover_the_truth():
    runs = (100,)
    model = model_with(oem.FullCovariance(3, batch_shape=runs), oem.DiagonalCovariance(3, batch_shape=runs))
    result = oem.fit(model, record(1000, batch_shape=runs), method="online")
    z = torch.cat([(result.Q - Q) / result.Q_se, (result.R - 0.5 * torch.eye(3)) / result.R_se]).flatten()
    assert 0.92 < (z[z.isfinite()].abs() < 1.96).double().mean() < 0.98


@pytest.mark.parametrize("cycles", [320, 400], ids=["ending at a sample", "ending after one"])
def test_a_ridge_still_shows_after_the_online_estimates_have_moved_along_it(cycles):
    one = torch.eye(1, dtype=torch.float64)
    y = model_with(0.3, 0.5, 0.01 * one, one).simulate(cycles)[1]
    model = model_with(oem.FullCovariance(1, 0.02), oem.FullCovariance(1, 0.3), 0.01 * one, one)
    result = oem.fit(model, y, method="online")
    assert_errors(result, dense_errors(result.model, y, A=0.01 * one, H=one), 0.3, 1.2**0.5)


def test_every_run_of_a_large_batch_with_gaps_gets_errors():
    runs = (10_000,)
    model = oem.StateSpaceModel(None, *(oem.DiagonalCovariance(1, 1.0, batch_shape=runs) for _ in "QR"))
    y = model.simulate(300)[1]
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.3] = torch.nan
    assert oem.fit(model, y, method="online").R_se.isfinite().all()


def test_errors_that_many_runs_share_do_not_depend_on_their_order():
    model = oem.StateSpaceModel(None, oem.DiagonalCovariance(1, 1.0), oem.DiagonalCovariance(1, 1.0))
    y = model.simulate(200, batch_shape=(256, 2))[1]
    y[torch.arange(200) % 10 > 0, :, 0] = torch.nan
    one, other = (oem.fit(model, runs, method="online").R_se for runs in (y, y.flip(2)))
    torch.testing.assert_close(one, other, rtol=0.01, atol=0)


def test_the_nile_against_statsmodels():
    from statsmodels.datasets import nile
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = nile.load_pandas().data["volume"].to_numpy(copy=True)
    result = oem.fit(oem.StateSpaceModel(None, oem.FullCovariance(1), oem.FullCovariance(1), prior_cov=1e9), y)
    peer = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    errors = peer.smooth([result.R.item(), result.Q.item()], cov_type="approx").bse
    assert [result.R_se.item(), result.Q_se.item()] == pytest.approx(list(errors), rel=2e-3)
