"""Fields on grids, against the Matérn formula at distances that are worked out here."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv
from support import normal
from torch.testing import assert_close

import torch_oem as oem

SEA = np.arange(35).reshape(5, 7) % 4 > 0
GRIDS = {
    "plane": oem.Grid({"y": np.arange(5) * 100.0, "x": np.arange(7) * -150.0}, ["u", "h"], mask=SEA),
    "uneven": oem.Grid({"y": [0, 90, 250, 300, 520], "x": np.arange(7) ** 1.5 * 80}, ["u", "h"], mask=SEA),
    "channel": oem.Grid({"x": np.arange(5) * 200.0, "y": np.arange(7) ** 1.2 * 90}, ["u", "h"], periodic="x"),
    "region": oem.Grid(
        {"lat": [64, 62, 61, 58, 55], "lon": [174, 176, 178, 180, -178, -176, -174]}, ["u", "h"], mask=SEA
    ),
    "globe": oem.Grid({"lon": np.arange(5) * 72, "lat": np.linspace(83, 89, 7)}, ["u", "h"], mask=SEA),
}


def distances(grid):
    places = dict(zip(grid.axes, (c[grid.mask] for c in np.meshgrid(*grid.axes.values(), indexing="ij")), strict=True))
    apart = {name: values[:, None] - values for name, values in places.items()}
    if "lat" in places:  # the haversine
        cosines, halves = (
            np.cos(np.radians(places["lat"])),
            {a: np.sin(np.radians(d) / 2) ** 2 for a, d in apart.items()},
        )
        return 2 * 6371 * np.sqrt(halves["lat"] + np.outer(cosines, cosines) * halves["lon"])
    return np.hypot(1000 / np.pi * np.sin(np.pi * apart["x"] / 1000) if grid.periods else apart["x"], apart["y"])


def matern(d, smoothness):
    r = np.maximum(np.sqrt(2 * smoothness) * d, 1e-12)
    return (
        np.exp(-(d**2) / 2)
        if smoothness == math.inf
        else 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)
    )


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("name", GRIDS)
def test_matrix_products_and_draws_are_the_formulas(name, smoothness):
    grid = GRIDS[name]
    Q = oem.FieldCovariance(grid, {"h": 0.5, "u": 3.0}, [130.0, 170.0], smoothness=smoothness)
    blocks = [v * torch.tensor(matern(distances(grid) / length, smoothness)) for v, length in [(3, 130), (0.5, 170)]]
    expected, v = torch.block_diag(*blocks), normal(4, 3, grid.size)
    assert_close(Q.matrix, expected)
    assert_close(Q.multiply(v), v @ expected)
    root = Q.colour(torch.eye(Q._white_size, dtype=torch.float64))
    assert_close(root.T @ root, expected, atol=0.003, rtol=0)


def test_draws_of_a_kernel_half_as_long_as_an_open_grid_are_as_smooth_as_they_should_be():
    Q = oem.FieldCovariance(oem.Grid({"x": range(90)}), 1.0, 40.0)
    root, rough = Q.colour(torch.eye(Q._white_size, dtype=torch.float64)), torch.eye(90).double().diff(n=2)
    assert_close((root @ rough).square().sum(0), (rough.T @ Q.matrix @ rough).diag(), rtol=0.1, atol=0)


@pytest.mark.parametrize("name", ["plane", "region"])
def test_lengths_by_axis_their_slopes_and_the_m_step(name):
    grid, lengths = GRIDS[name], torch.tensor([[150.0, 300.0], [200.0, 160.0]], dtype=torch.float64)
    Q = oem.FieldCovariance(grid, [2.0, 0.01], lengths, by_axis=True)
    # The second cell's neighbours along the last axis and along the first.
    for other, axis in [(2, 1), (6, 0)]:
        expected = 2 * matern(distances(grid)[1, other] / float(lengths[0, axis]), 1.5)
        if (name, axis) == ("region", 0):  # the factor that keeps it positive definite as the parallels shrink
            expected /= math.cosh(math.log(math.cos(math.radians(62)) / math.cos(math.radians(64))))
        assert Q.matrix[1, other].item() == pytest.approx(expected)
    step = normal(6)
    moved = Q._with_raw(Q._moved(1e-7 * step)).matrix
    assert_close((moved - Q.matrix) * 1e7, (Q.basis() * step[:, None, None]).sum(0), atol=1e-5, rtol=0)
    found = oem.FieldCovariance(grid, by_axis=True)
    found.fit(Q.matrix)
    assert_close(found.length, lengths, rtol=1e-4, atol=0)
    assert found.features()["h_variance"].item() == pytest.approx(0.01, rel=1e-4)


@given(st.floats(1, 4), st.floats(1, 4))
def test_any_two_lengths_on_the_sphere_give_a_covariance(north, east):
    grid = oem.Grid({"lat": np.linspace(-90, 90, 7), "lon": np.arange(6) * 60})
    Q = oem.FieldCovariance(grid, 1.0, [10**north * 10, 10**east * 10], by_axis=True, smoothness=2.5)
    assert torch.linalg.eigvalsh(Q.matrix)[0] > -1e-10


def test_states_hold_each_field_in_turn_without_the_masked_cells():
    grid, fields = GRIDS["plane"], normal(3, 2, 5, 7)
    states = grid.pack(fields)
    assert torch.equal(states[:, grid.cells :], fields[:, 1][:, SEA])
    assert_close(grid.unpack(states), fields.masked_fill(torch.tensor(~SEA), torch.nan), equal_nan=True)


def test_a_taper_on_the_sphere_joins_the_fields_of_cells_that_are_near_in_km():
    grid = GRIDS["region"]
    assert np.array_equal(oem.Taper(grid, 150).matrix > 0, np.tile(distances(grid) < 300, (2, 2)))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: oem.Grid({"x": [0, 2, 1]}), "rise or fall"),
        (lambda: oem.Grid({"x": [0, 1, 3]}, periodic="x"), "evenly spaced"),
        (lambda: oem.Grid({"x": [0, 1]}, mask=[1, 0]), "booleans of shape"),
        (lambda: oem.Grid({"depth": [0, 1], "lat": [0, 1], "lon": [0, 1]}), "field of its own"),
        (lambda: oem.FieldCovariance(GRIDS["plane"], {"u": 1.0}), "not for u, h"),
        (lambda: oem.FieldCovariance(GRIDS["plane"], [1.0, 2.0, 3.0]), "must end with"),
        (lambda: oem.FieldCovariance(GRIDS["plane"], smoothness=1), "0.5, 1.5, 2.5"),
    ],
)
def test_what_cannot_be_is_refused_by_name(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
