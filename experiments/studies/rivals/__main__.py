"""Compare the default estimator with other ways of estimating Q."""

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from experiments.tables import heading, row

from . import methods
from .scores import Score, with_fit, with_grid
from .settings import SETTINGS, Twin

BATCH_ITERATIONS = 100
TABLES = {
    "Q_error": ("Error in Q", "{:.3f}"),
    "averaged_Q_error": ("Error in Q, had the rivals averaged", "{:.3f}"),
    "rmse": ("RMSE", "{:.3f}"),
    "microseconds": ("CPU time per cycle and seed, in µs", "{:,.0f}"),
    "note": ("Best constants, and failures", "{}"),
}


def contenders(twin: Twin, iterations: int) -> dict[str, Callable[[], Score]]:
    """Return the methods that apply to a twin, each with its grid."""
    published, rival = partial(with_fit, twin, twin.setting.first_guess), partial(with_grid, twin)
    package = {
        "default": partial(with_fit, twin, None, method="online"),
        "default, from 0.003": partial(with_fit, twin, 0.003, method="online"),
        "default, from 30": partial(with_fit, twin, 30.0, method="online"),
        "batch EM": partial(with_fit, twin, None, method="batch", iterations=iterations),
        "IS-EnKF": partial(published, filter="enkf", e_step="importance"),
        "OSS-EnKF": partial(published, filter="enkf", e_step="one-step"),
        "IS-VMPF": partial(published, filter="vmpf", e_step="importance"),
    }
    if twin.setting.Q.any():
        return package | {
            "Berry-Sauer": partial(rival, methods.berry_sauer, rate=[0.001, 0.002, 0.003, 0.005, 0.01]),
            "gradient ascent": partial(rival, methods.gradient_ascent, rate=[0.003, 0.01, 0.03, 0.1], decay=[0.5, 1]),
            "adaptive inflation": partial(rival, methods.inflation, start=[2], deviation=[0.003, 0.01, 0.04]),
        }
    # EM never arrives at a Q of zero, so there is no converged answer to compare with.
    del package["batch EM"], package["default, from 0.003"], package["default, from 30"]
    return package | {
        "Berry-Sauer": partial(rival, methods.berry_sauer, rate=[0.0005, 0.002, 0.008]),
        "gradient ascent": partial(rival, methods.gradient_ascent, rate=[0.003, 0.01, 0.03], decay=[0.5]),
        "adaptive inflation": partial(rival, methods.inflation, start=[1.05], deviation=[0.003, 0.01, 0.04]),
        "fixed inflation": partial(rival, methods.inflation, start=[1.01, 1.02, 1.03, 1.05], deviation=[0]),
    }


def print_table(scores: dict[str, dict[str, dict]], field: str, form: str) -> None:
    """Print one field of the scores, with a column for each setting and a row for each method that has it."""
    heading("Method", *(SETTINGS[name].title for name in scores))
    for method in dict.fromkeys(method for column in scores.values() for method in column):
        values = [column.get(method, {}).get(field) for column in scores.values()]
        if any(values):
            row(method, *(form.format(value) if value else "" for value in values))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--methods", nargs="+", help="only these; the others keep their scores in the output file")
    parser.add_argument("--cycles", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0, help="of the whole batch of records")
    parser.add_argument("--quick", action="store_true", help="a few cycles, only to see that everything runs")
    parser.add_argument("--out", type=Path, default=Path("runs/rivals.json"))
    flags = parser.parse_args(arguments)
    cycles, seeds, iterations = (10, 1, 2) if flags.quick else (flags.cycles, flags.seeds, BATCH_ITERATIONS)
    scores = json.loads(flags.out.read_text()) if flags.methods and flags.out.exists() else {}
    flags.out.parent.mkdir(parents=True, exist_ok=True)
    for name in flags.settings:
        for method, score in contenders(Twin(SETTINGS[name], cycles, seeds, flags.seed), iterations).items():
            if flags.methods is None or method in flags.methods:
                scores.setdefault(name, {})[method] = asdict(score())
                print(name, method, scores[name][method], flush=True)
                flags.out.write_text(json.dumps(scores, indent=1))
    for field, (title, form) in TABLES.items():
        print(f"\n## {title}")
        print_table(scores, field, form)


if __name__ == "__main__":
    main()
