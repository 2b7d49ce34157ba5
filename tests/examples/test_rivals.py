"""The studies of the options and of the rivals run, and the rivals do what they are said to do."""

import importlib
import json
from pathlib import Path

import pytest
import torch


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return lambda name: importlib.import_module(f"experiments.studies.{name}")


def test_the_quick_study_scores_every_method_in_every_setting(study, tmp_path, capsys):
    study("rivals.__main__").main(["--quick", "--out", str(tmp_path / "scores.json")])
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert [len(column) for column in scores.values()] == [10] * 5 + [8]  # a true Q gets two more first guesses
    assert all(0 < score["rmse"] < 5 for column in scores.values() for score in column.values())
    assert "| Berry-Sauer |" in capsys.readouterr().out


@pytest.mark.parametrize("method, constants", [("berry_sauer", [0.01]), ("gradient_ascent", [0.05, 0.5])])
def test_a_rival_finds_the_true_Q_and_R(study, method, constants):
    settings = study("rivals.settings")
    setting = settings.Setting("", 0.9 * torch.eye(2), 0.3 * torch.eye(2), 0.5, estimate="QR")
    twin = settings.Twin(setting, 350, 24, seed=0)
    model = twin.model(1.0, grid=(1,))
    with torch.no_grad():
        path = getattr(study("rivals.methods"), method)(
            model, twin.y, 50, "QR", *torch.tensor(constants).double()[:, None, None]
        )
        *_, (_, Q) = path
    torch.testing.assert_close(Q.mean((0, 1)), setting.Q.double(), atol=0.06, rtol=0)
    assert model.R.variances.mean().item() == pytest.approx(0.5, abs=0.06)


def test_adaptive_inflation_implies_the_true_Q_of_a_single_variable(study):
    settings = study("rivals.settings")
    twin = settings.Twin(settings.Setting("", None, 0.3 * torch.eye(1), 0.5), 300, 48, seed=0)
    *_, (_, Q) = study("rivals.methods").inflation(twin.model(1.0), twin.y, 5, "Q", *torch.tensor([1.3, 0.5]).double())
    assert Q.mean().item() == pytest.approx(0.3, abs=0.06)


def test_the_quick_study_of_the_options_prints_its_tables(study, capsys):
    study("options").main(["--quick"])
    printed = capsys.readouterr().out
    assert printed.count("|\n| --- |") == 3
    assert "nan" not in printed
