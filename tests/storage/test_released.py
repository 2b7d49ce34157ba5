"""What a release stored goes on, with no row lost or repeated. The fixtures are never written again."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import released
import torch
from torch.testing import assert_close

pytestmark = [pytest.mark.usefixtures("blank_report"), pytest.mark.filterwarnings("ignore::torch_oem.FilterWarning")]
FORMATS = sorted((Path(__file__).parents[1] / "fixtures").glob("runs_of_format_*"))
each_format = pytest.mark.parametrize("stored", FORMATS, ids=lambda folder: folder.name[-1])
# These go on by today's Fisher steps, which end within about a standard error of the release's.
MOVED_BY_SCORING = [
    "square_root",
    "square_root_in_torch",
    "replayed",
    "tracking",
    "conditional",
    "one_covariance",
    "records",
]


@pytest.fixture(autouse=True)
def local_filter_as_released(monkeypatch):
    """The stored answers are those of perturbed observations, with a fixed taper and lag."""
    monkeypatch.setattr("torch_oem.filters.local._square_root", lambda solve, images, d, weights: weights)
    monkeypatch.setattr("torch_oem.filters.local.trial", lambda *_: {})
    monkeypatch.setattr("torch_oem.filters.taper.others_share", lambda members: 1)
    monkeypatch.setattr("torch_oem.e_steps.local_scores._ridge", lambda explained, *_: 0 * explained)
    monkeypatch.setattr("torch_oem.e_steps.local.LONGEST_BLOCK", 0)
    monkeypatch.setattr("torch_oem.filters.local._largest_anomaly", lambda spread, _: 4 * spread.sqrt())


@each_format
@pytest.mark.parametrize("case", released.FITS)
def test_fit_resumes(stored, case, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_oem.model.StateSpaceModel._may_start_diffuse", False)  # the answers have a guessed prior
    answers = torch.load(stored / "answers.pt")
    shutil.copytree(stored / case, tmp_path, dirs_exist_ok=True)
    result = released.fit(case, answers["observations"], None, out=tmp_path, resume=True)
    assert result.resumed_from == (160 + 120 if case == "records" else released.HELD)
    found, expected = released.numbers(result), answers["expected"][case]
    if "optimizer" in released.FITS[case][2]:  # training goes on by today's method
        assert_close(found["Q"].trace(), expected["Q"].trace(), rtol=0.3, atol=0)
        assert_close(found["log_likelihood"], expected["log_likelihood"], rtol=0.02, atol=0)
        assert_close(found["state"], expected["state"], rtol=0, atol=0.3)
    elif case in MOVED_BY_SCORING:
        assert_close(found, expected, rtol=0.01, atol=0.1)
    else:
        assert_close(found, expected, rtol=1e-4, atol=1e-6)
    states = pd.read_csv(tmp_path / "states.csv")
    assert len(states) == {"records": 420, "one_covariance": 600}.get(case, 300)
    assert not states.duplicated([states.columns[0], *states.columns.intersection(["run"])]).any()


@each_format
@pytest.mark.parametrize("case", ["constants", "hybrid"])
def test_training_goes_on_from_the_stored_values(stored, case, tmp_path):
    """The fixtures' first guesses were still open. With those final, nothing is learned a second time."""
    shutil.copytree(stored / case, tmp_path, dirs_exist_ok=True)
    saved, data = torch.load(tmp_path / "checkpoint.pt"), torch.load(stored / "answers.pt")["observations"]
    saved["estimation"] |= {"guess_is_final": True, "held": []}
    torch.save(saved, tmp_path / "checkpoint.pt")
    progress = saved["estimation"]["loop"]["progress"]
    result = released.fit(case, data, released.HELD, out=tmp_path, resume=True)
    assert_close(list(result.parameters.values()), progress["averages"])
    result = released.fit(case, data, None, out=tmp_path, resume=True)
    assert result.training["steps"] == progress["averaged"] + 7 and len(pd.read_csv(tmp_path / "states.csv")) == 300


@each_format
@pytest.mark.parametrize("case", released.LOOPS)
def test_state_dicts_load(stored, case, monkeypatch):
    # The release divided each cycle's score by that cycle's own information, and let any row move the correlations.
    monkeypatch.setattr("torch_oem._tuning.information_weight", torch.ones_like)
    monkeypatch.setattr("torch_oem._tuning.MOST_SURPRISE", 1e100)
    answers, loop = torch.load(stored / "answers.pt"), released.LOOPS[case](case)
    loop.load_state_dict(torch.load(stored / f"{case}.pt"))
    loop.take(answers["observations"][loop.data][slice(*released.LOOP_ROWS)])
    assert_close(loop.answer(), answers["expected"][f"{case}.pt"], rtol=1e-6, atol=1e-8)
