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


@each_format
@pytest.mark.parametrize("case", released.FITS)
def test_fit_resumes(stored, case, tmp_path):
    answers = torch.load(stored / "answers.pt")
    shutil.copytree(stored / case, tmp_path, dirs_exist_ok=True)
    result = released.fit(case, answers["observations"], None, out=tmp_path, resume=True)
    assert result.resumed_from == (160 + 120 if case == "records" else released.HELD)
    assert_close(released.numbers(result), answers["expected"][case], rtol=1e-4, atol=1e-6)
    states = pd.read_csv(tmp_path / "states.csv")
    assert len(states) == {"records": 420, "one_covariance": 600}.get(case, 300)
    assert not states.duplicated([states.columns[0], *states.columns.intersection(["run"])]).any()


@each_format
@pytest.mark.parametrize("case", released.LOOPS)
def test_state_dicts_load(stored, case):
    answers, loop = torch.load(stored / "answers.pt"), released.LOOPS[case](case)
    loop.load_state_dict(torch.load(stored / f"{case}.pt"))
    loop.take(answers["observations"][loop.data][slice(*released.LOOP_ROWS)])
    assert_close(loop.answer(), answers["expected"][f"{case}.pt"], rtol=1e-6, atol=1e-8)
