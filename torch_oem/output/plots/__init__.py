"""The report: one page with the estimates, the state, the checks of the innovations, and the warnings."""

import io
import textwrap
from typing import Any
from warnings import catch_warnings, filterwarnings

import torch
from matplotlib.figure import Figure

from torch_oem.covariances import Covariance
from torch_oem.fitting import fields
from torch_oem.fitting.estimate import PROCEDURES, Estimate
from torch_oem.labels import Labels
from torch_oem.output.plots import maps, record
from torch_oem.output.plots.noise import NoiseRow
from torch_oem.output.plots.style import ALERT, GREY, INK, NORMAL, SMALL, literal

# In inches.
WIDTH, HEADING, ROW, PANEL, LINE = 13.33, 1.25, 2.6, 1.7, 0.175
MOST_WARNINGS = 6


class Report(Figure):
    """A figure that a notebook shows even though pyplot never heard of it."""

    def draw(self, renderer: Any) -> None:
        # A letter that the fonts lack shows as a box, which says so itself.
        with catch_warnings():
            filterwarnings("ignore", "Glyph .* missing from")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


@torch.no_grad()
def report(estimate: Estimate, labels: Labels, warnings: list[str], true_Q: Covariance | None = None) -> Figure:
    lines = _warning_lines(warnings)
    tops = [HEADING + (3 + k) * ROW for k in range(maps.count(estimate.model))]
    foot = HEADING + (3 + len(tops)) * ROW - 0.25
    height = foot + LINE * len(lines) + 0.15 * bool(lines)
    figure = Report(figsize=(WIDTH, height), dpi=110, facecolor="white")
    figure.set_layout_engine("none")

    def write(top: float, text: str, **style: object) -> None:
        figure.text(0.3 / WIDTH, 1 - top / height, text, va="top", **style)  # type: ignore[arg-type]

    write(0.15, "Model error and observation error", fontsize=16, color=INK, weight="bold")
    write(0.48, "   ·   ".join(_facts(estimate, labels, warnings)), fontsize=NORMAL, color=GREY)
    NoiseRow(estimate, labels, "Q", true_Q).draw(figure, HEADING, PANEL)
    NoiseRow(estimate, labels, "R", None).draw(figure, HEADING + ROW, PANEL)
    snapshot = record.draw(figure, HEADING + 2 * ROW, PANEL, estimate, labels)
    if tops:
        maps.draw(figure, tops, PANEL, estimate.model, labels, snapshot)
    for k, line in enumerate(lines):
        write(foot + k * LINE, literal(line), fontsize=SMALL, color=ALERT)
    return figure


def _facts(estimate: Estimate, labels: Labels, warnings: list[str]) -> list[str]:
    summary, runs, columns = (
        estimate.summary,
        len(labels.records) or estimate.summary.log_likelihood.numel(),
        len(labels.columns),
    )
    what = fields.described(estimate.model) or f"{columns:,} column{'s' * (columns > 1)}"
    facts = [f"{summary.rows:,} rows of {literal(what, 60)}", PROCEDURES[estimate.procedure]]
    if runs > 1:
        facts.append(f"{runs:,} records" if labels.records else f"means over {runs:,} runs")
    if summary.outliers is not None:
        facts.append(f"{len(summary.outliers):,} outliers left out")
    if summary.last_rows.truth is not None:
        facts.append(f"RMSE {summary.rmse.mean():.3g}")
    if estimate.floors and estimate.errors is None:
        facts.append("no standard errors")
    return [*facts, f"{len(warnings) or 'no'} warning{'s' * (len(warnings) != 1)}"]


def _warning_lines(warnings: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(185, initial_indent="• ", subsequent_indent="   ", max_lines=3, placeholder=" …")
    lines = [line for warning in warnings[:MOST_WARNINGS] for line in wrapper.wrap(warning)]
    return lines + [f"• and {len(warnings) - MOST_WARNINGS} more"] * (len(warnings) > MOST_WARNINGS)
