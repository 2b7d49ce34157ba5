"""Fields go in by their coordinates, and come out on the same grid."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, NAN, answer, command, needs_data, normal, refusal

import torch_oem as oem

DAYS = pd.date_range("2020-01-01", periods=9, name="time").delete(5)
SEA = np.array([[0, 1, 1, 1], [1, 1, 0, 1], [1, 1, 1, 1]], "i1")


def dataset():
    """Two fields across the date line. One sea cell is never seen, and one land cell has a value."""
    y = xr.Variable("y", np.float32([10.1, 10.6, 11.1]), {"units": "degrees_north"})
    x = xr.Variable("x", [179.0, 179.5, -180.0, -179.5], {"standard_name": "longitude"})
    values = np.where(SEA, normal(2, 8, 3, 4).numpy(), NAN)
    values[:, :, 2, 3], values[0, 0, 0, 0], values[0, 3, 1] = NAN, 1.0, NAN
    fields = {name: (("time", "y", "x"), own, {"units": "m/s"}) for name, own in zip("uv", values, strict=True)}
    return xr.Dataset(fields | {"mask": (("y", "x"), SEA)}, {"time": DAYS, "y": y, "x": x})


def known(grid):
    return oem.Field(grid, oem.FieldCovariance(grid, 1.0, 60.0), 0.1, mean=0.0)


@pytest.fixture(scope="module")
def result():
    return oem.fit(known(oem.Grid.of(dataset())), dataset(), estimate="none")


def test_a_grid_has_the_cells_of_the_mask_or_else_of_the_values(tmp_path):
    (data := dataset()).to_netcdf(path := tmp_path / "data.nc")
    grid = oem.Grid.of(path)
    assert (grid.fields, grid.sphere, grid.axes["x"][-1]) == (["u", "v"], ("y", "x"), 180.5)
    land = data.drop_vars("mask").assign(land_mask=1 - data["mask"])
    for other in (grid, oem.Grid.of(land), oem.Grid.of(land[["land_mask"]], ["a"]), oem.Grid.of(data.fillna(0))):
        assert np.array_equal(other.mask, SEA)
    assert np.array_equal(oem.Grid.of(data.v).mask, data.v.notnull().any("time"))
    assert oem.Grid.of(data.u.expand_dims(depth=[5, 10])).fields == ["u_5", "u_10"]
    with pytest.raises(ValueError, match="u lies on y, x, but w on y, z"):
        oem.Grid.of(data.assign(w=data.v.rename(x="z")))


def test_results_come_back_on_the_grid_with_its_mask_and_the_skipped_day(result):
    data, found = dataset(), result.to_xarray(smoothed=True)
    assert all(found[name].identical(data[name]) for name in ("mask", "y", "x")) and found.time.size == 9
    assert found.v_sd.dims == data.v.dims and (found.v.notnull() == SEA).all() and found.v_sd.units == "m/s"
    np.testing.assert_allclose(found.u_R, np.where(SEA, 0.1, NAN))
    assert found.Q_u_length == pytest.approx(60) and "1 cell outside the mask had values" in result.warnings[0]
    grid = result.model.grid
    plain = oem.smooth(
        known(grid), grid.pack(data[["u", "v"]].reindex(time=found.time).to_array("field").values.swapaxes(0, 1))
    )
    np.testing.assert_allclose(found.v, grid.unpack(plain.state)[:, 1], atol=1e-10)
    np.testing.assert_allclose(plain.to_xarray().v, found.v, atol=1e-10)


@settings(max_examples=6)
@given(st.booleans(), st.integers(0, 3), st.permutations(["time", "y", "x"]))
def test_data_are_matched_by_coordinate(result, flips, turn, order):
    data = dataset()[["v", "mask", "u"]].isel(y=slice(None, None, -1 if flips else 1)).transpose(*order)
    data = data.assign_coords(x=data.x.copy(data=data.x % 360)).roll(x=turn, roll_coords=True).rename(y="lat")
    found, expected = oem.smooth(result.model, data).to_xarray(), result.to_xarray(smoothed=True)
    assert found.u.dims == data.u.dims and found.x.identical(data.x)
    back = found.u.sortby(["lat", "x"]).transpose("time", "lat", "x")
    np.testing.assert_allclose(back, expected.u, atol=1e-10)


def test_other_grids_are_refused_by_name(result):
    data = dataset()
    for other, message in [
        (data.isel(x=slice(3)), "their x has 3 points from 179.0 to -180.0, and the model's has 4"),
        (data.assign_coords(y=data.y.copy(data=data.y + 0.25)), "another grid: their y has 3 points from 10.35"),
        (data.rename(v="w"), "the model has the field v, but the data have only u, w"),
        (data.assign(v=data.v.assign_attrs(units="knots")), "is in knots"),
    ]:
        with pytest.raises(ValueError, match=message):
            oem.forecast(result.model, other, 1)


def test_any_model_takes_the_grid_of_its_data_and_resumes_with_it(tmp_path, blank_report):
    data, model = dataset()[["v"]], oem.LocalLevel(9, oem.ScalarCovariance(9), 0.5)
    oem.fit(model, data.isel(time=slice(4)), method="online", out=tmp_path)
    resumed = oem.fit(model, data, method="online", out=tmp_path, resume=True)
    whole = oem.fit(model, data, method="online")
    assert resumed.model.grid.cells == 9 and model.grid is None and not (tmp_path / "states.csv").exists()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "states.nc"), whole.to_xarray())
    flipped = oem.forecast(oem.load(tmp_path), data.isel(y=slice(None, None, -1)), 1)
    assert torch.equal(flipped.mean, oem.forecast(whole.model, data, 1).mean)


def test_the_command_line_never_gives_a_grid_a_full_Q(tmp_path):
    dataset().to_netcdf(path := tmp_path / "data.nc")
    options = (path, "--method", "online")
    assert {"Q_u_length", "Q_v_variance"} < answer("fit", *options).keys()
    assert "Q_v_length_x" in answer("fit", *options, "--model", "field", "--by-axis", "--smoothness", 0.5)
    fixed = ("--estimate", "none", "--q", "matern:1,60", "--r", 0.1, "--output", tmp_path / "out.nc")
    assert command("forecast", path, "--model", "field", "--steps", 2, *fixed).exit_code == 0
    assert (xr.load_dataset(tmp_path / "out.nc").u_upper.notnull() == SEA).all()
    assert "needs one field without a mask" in refusal("fit", path, "--q-structure", "stationary")
    dataset().u[:, 1, 1].to_netcdf(path)
    assert "--model field needs data on a grid" in refusal("fit", path, "--model", "field")


@needs_data
def test_real_files_have_their_sea_cells():
    assert oem.Grid.of(DATA / "raw/alboranSST_small.nc").cells == 22_186
    assert oem.Grid.of(DATA / "raw/ostia_monthly.nc").cells == 5721
