"""A lone gross value is left out by default, and nothing else is."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, NAN, answer, needs_data
from torch.testing import assert_close

import torch_oem as oem
from torch_oem.data.series import Rows
from torch_oem.inputs.gross_values import Past
from torch_oem.inputs.screen import Screen

RANDOM = np.random.default_rng(0)
Y = 50 + RANDOM.normal(0, 0.3**0.5, 5000).cumsum() + RANDOM.normal(0, 0.5**0.5, 5000)
S = np.sqrt(0.3 + 2 * 0.5)  # the root mean square change


def unknown():
    return oem.StateSpaceModel(None, oem.FullCovariance(1), oem.DiagonalCovariance(1))


def changed(y, rows, by):
    y = y.copy()
    y[rows] += by
    return y


def left_out(y, cuts=()):
    screen, done = Screen(True), 0
    for k, piece in enumerate(np.split(np.reshape(y, (len(y), -1)), sorted(cuts))):
        screen.add(Rows(y=torch.tensor(piece)))
        rows, starts_again = screen.ready(done, is_last=k == len(cuts))
        done = len(rows or ()) + done * (not starts_again)
        screen.forget(done)
    assert done == len(y)
    return (screen.found.cycle - 1).tolist()


@pytest.mark.parametrize(
    ("rows", "at", "method"),
    [(400, [200], "auto"), (5000, [100], "online"), (3000, [2, 500, 520, 2500], "online"), (1200, [2, 1100], "auto")],
)
def test_the_fit_is_that_without_the_value_which_is_listed(rows, at, method):
    spiked = changed(Y[:rows], at, 9 * Y[at])
    result, expected = (oem.fit(unknown(), y, method=method) for y in (spiked, changed(Y[:rows], at, NAN)))
    assert_close((result.Q, result.R), (expected.Q, expected.R), atol=0, rtol=0)
    assert list(result.outliers.index - 1) == at and list(result.outliers.value) == list(spiked[at])
    assert "left out" in result.warnings[0] and result.as_dict()["missing"] == 0 and expected.outliers is None


def test_every_value_is_kept_on_request_and_when_only_filtering(tmp_path, blank_report):
    pd.Series(changed(Y[:400], 200, 450), pd.date_range("2020-01-01", periods=400, name="day"), name="y").to_csv(
        tmp_path / "a.csv"
    )
    assert answer("fit", tmp_path / "a.csv", "--method", "online", "--out", tmp_path / "out")["outliers"] == 1
    assert (tmp_path / "out/outliers.csv").read_text().startswith("day,column,value\n2020-07-19,y,")
    assert answer("fit", tmp_path / "a.csv", "--no-outliers")["R"][0][0] > 100
    assert "outliers" not in answer("fit", tmp_path / "a.csv", "--estimate", "none")


@pytest.mark.parametrize("at", [30, 700, 2000])
@pytest.mark.parametrize(
    "event", [[24], [38, 12, 5], [8, 38, 6], [100, 100], [100] * 900], ids=lambda event: str(event[:3])
)
def test_an_event_stays(event, at):
    assert left_out(changed(Y[:3000], slice(at, at + len(event)), S * np.array(event))) == []


def test_a_value_that_an_input_explains_stays():
    def shifted(x, holiday):
        return x + 500 * holiday

    shifted.linear, holiday = True, changed(np.zeros(100), 40, 1)
    model = oem.StateSpaceModel(None, oem.FullCovariance(1), [0.5], shifted)
    result = oem.fit(model, changed(Y[:100], [40, 70], 500), inputs={"holiday": holiday}, estimate="Q")
    assert list(result.outliers.index) == [71]


def test_rain_after_a_long_drought_stays():
    assert left_out(changed(np.zeros(3000), [*range(50, 900, 100), 1500], [0.5] * 9 + [12])) == []


@settings(max_examples=20)
@given(
    st.sampled_from([1, 3, 40, 997, 999, 1000, 1001, 1400]),
    st.lists(st.integers(1, 1499), max_size=6),
    st.floats(-9, 9),
    st.integers(0, 9),
)
def test_any_unit_gaps_or_blocks_find_the_same_value(at, cuts, log_unit, seed):
    gaps = np.random.default_rng(seed).random(1500) < 0.3
    gaps[[0, at]] = False
    y = np.stack([Y[1500:3000], np.where(gaps, NAN, changed(Y[:1500], at, 1000))], 1)
    assert left_out((y + 1e6) * 10**log_unit, [*cuts, at, at + 1]) == [at]


def test_a_stream_and_a_resumed_run_end_as_the_whole_record_does(tmp_path, blank_report):
    y = pd.Series(changed(Y[:1200], [3, 1100], 500), pd.date_range("2020-01-01", periods=1200), name="y")
    whole = oem.fit(unknown(), y, method="online", out=tmp_path / "whole")
    for first, last in [(0, 4), (4, 1101), (1101, 1102), (1102, 1200)]:
        parts = oem.fit(unknown(), y[first:last], method="online", out=tmp_path / "parts", resume=True)
        assert parts.resumed_from == first and parts.as_dict()["rows"] == last
    assert parts.Q == whole.Q and parts.outliers.equals(whole.outliers) and len(whole.outliers) == 2
    assert (tmp_path / "parts/states.csv").read_text() == (tmp_path / "whole/states.csv").read_text()
    seen = []
    live = oem.fit(
        unknown(), iter(y[:30]), method="online", callback=lambda e: e.repeats or seen.extend(e.trace.cycle.tolist())
    )
    assert live.Q == oem.fit(unknown(), y[:30], method="online").Q and seen == list(range(1, 31))


@needs_data
@pytest.mark.parametrize(
    ("name", "values"),
    [("44013.txt", [14.1]), ("usgs_09506000_daily.rdb", []), ("pm10_rural_germany.csv", []), ("irish_wind.csv", [])],
)
def test_real_floods_and_dust_storms_stay(name, values):
    y = oem.io.read(DATA / "raw" / name).values
    found = {value for first in range(0, len(y), 365) for value in y[first:][left_out(y[first : first + 365])].flat}
    assert found >= set(values) and len(left_out(y)) == len(values) and bool(found) == bool(values)


def test_threads_that_share_the_columns_find_each_ones_changes_across_its_gaps(monkeypatch):
    monkeypatch.setattr("torch_oem.kernels.threads", lambda *_: 3)
    generator = np.random.default_rng(0)
    y = np.where(generator.random((30, 7)) < 0.3, np.nan, generator.normal(size=(30, 7)))
    past = Past.empty(7).after(y[:28], np.zeros(7))[0].after(y[28:], np.zeros(7))[0]
    columns = [column[np.isfinite(column)] for column in y.T]
    np.testing.assert_allclose(past.squares, [np.square(np.diff(column)).sum() for column in columns])
    np.testing.assert_array_equal(past.moves, [len(column) - 1 for column in columns])
    np.testing.assert_array_equal(past.latest.T, [column[-3:] for column in columns])
