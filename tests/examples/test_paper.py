import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "experiments" / "paper" / "run_all.py"


def test_the_quick_mode_draws_every_figure_and_skips_what_is_finished(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)

    def run(*options):
        runpy.run_path(SCRIPT)["main"](["--quick", "--out", str(tmp_path), *options])
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.pt")}

    finished, folder = run(), tmp_path / "quick"
    assert len(list(folder.glob("figure*.png"))) == 10
    assert list(folder.glob("tensorboard/lorenz63/IS-VMPF/events.*"))
    assert "nan" not in (folder / "table.md").read_text(encoding="utf-8")

    lost = folder / "results" / "lorenz63" / "OSS-EnKF.pt"
    lost.unlink()
    again = run("--only", "1")
    assert [path for path in finished if again[path] != finished[path]] == [lost]
