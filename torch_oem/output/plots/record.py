"""The report's last row: the smoothed state, and the checks of the innovations."""

from contextlib import suppress
from pathlib import PurePath
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from torch import Tensor

from torch_oem._angles import in_range, near, unwrapped
from torch_oem._status import FilterError, FilterWarning
from torch_oem.data.series import for_runs
from torch_oem.diagnostics import innovations
from torch_oem.diagnostics.variances import direct_columns
from torch_oem.fitting import fields
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.smoothed import smoothed_end
from torch_oem.labels import Labels, has_time
from torch_oem.output.intervals import Z_95
from torch_oem.output.plots.maps import Snapshot
from torch_oem.output.plots.style import ALERT, COLOURS, FAINT, GREY, INK, SMALL, array, legend, literal, panel
from torch_oem.smoothers import Moments, NoSmoother

# With more cycles than these, the interval could not be told from the line.
LONGEST_SHOWN, LONGEST_LAG, WIDEST = 120, 20, 5
# The cycles that are smoothed before the shown ones, unless the state is small; and the most numbers in a cycle.
LEAD_IN, LARGEST_FROM_AFAR, MOST_SMOOTHED = 30, 40, 1e6
FOR_FIELDS = 18, 6  # the cycles shown and before those, since each costs much


class Curve(NamedTuple):
    name: str
    mean: np.ndarray
    variance: np.ndarray
    truth: np.ndarray | None
    column: int | None  # of the observations that belong beside it
    ranges: Tensor | None  # where its range starts and its period, if it is an angle

    def without_jumps(self) -> "Curve":
        return self._replace(mean=unwrapped(torch.tensor(self.mean), self.ranges).numpy())

    def beside(self, values: np.ndarray) -> np.ndarray:
        return near(torch.tensor(values), torch.tensor(self.mean), self.ranges).numpy()

    def tick(self, value: float, _: int | None) -> str:
        """Let an angle's axis go round with it, unless the labels would then hide whole turns."""
        goes_round = self.ranges is not None and np.ptp(self.mean) < float(self.ranges[1]) / 2
        shown = float(in_range(torch.tensor(value, dtype=torch.float64), self.ranges)) if goes_round else value
        return f"{shown:.7g}" if shown == value else f"{shown:.4g}"


def draw(figure: Figure, top: float, height: float, estimate: Estimate, labels: Labels) -> Snapshot:
    """Draw the row, and return the state at one of the times that it shows."""
    snapshot = _states(figure, top, height, estimate, labels)
    z = innovations.standardised(estimate, innovations.settled(estimate)).flatten(1)
    _histogram(panel(figure, 6.6, top, 3.0, height, "Innovations"), z)
    _autocorrelation(panel(figure, 10.4, top, 2.7, height, "Their autocorrelation"), z)
    return snapshot


def _states(figure: Figure, top: float, height: float, estimate: Estimate, labels: Labels) -> Snapshot:
    rows, trace = estimate.summary.last_rows, estimate.summary.last_trace
    runs = trace.mean.shape[1:-1]
    seen = trace.innovation.isfinite().reshape(len(trace), runs.numel(), -1)
    run = record = int(seen.sum((0, 2)).argmax())
    own = torch.ones(len(rows), dtype=torch.bool)
    if rows.record is not None:  # of the records that follow one another in that run, show the longest
        record = int(rows.record[:, run].cpu().mode().values)
        own = (rows.record[:, run] == record).cpu()
        seen = seen & own.to(seen.device)[:, None, None]

    def of_run(series: Tensor, event_dims: int = 1) -> Tensor:
        return for_runs(series, runs, event_dims).flatten(1, len(runs))[:, run] if runs else series

    last = seen[:, run].any(-1).cpu() if seen[:, run].any() else own
    end = len(trace) - int(last.flip(0).byte().argmax())
    time = (trace.cycle if rows.time is None else of_run(rows.time, 0)).cpu()
    longest, lead_in = FOR_FIELDS if estimate.model._has_fields else (LONGEST_SHOWN, LEAD_IN)
    shown = (has_time(time) & own)[:end].nonzero()[-longest:, 0]
    x, time_name = _times(time, labels, shown)
    smoothed = _smoothed(estimate, max(0, int(shown[0]) - lead_in))
    kind = "Smoothed state" if smoothed else "Filtered state"
    means, variances = (smoothed.state, smoothed.state_variance) if smoothed else (trace.mean, trace.variance)

    def values(series: Tensor, k: int) -> np.ndarray:
        return array(of_run(series)[shown - len(trace), k])

    def of_variable(i: int) -> Curve:
        truth = None if rows.truth is None else values(rows.truth, i)
        ranges = _own(estimate.model._state_ranges, i)
        return Curve(labels.states[i], values(means, i), values(variances, i), truth, columns.get(i), ranges)

    columns = direct_columns(estimate.model)
    columns = columns or {i: i for i in range(estimate.model.size * (labels.states == labels.columns))}
    # The best observed variable, and a hidden one if there is any.
    counts = (seen[shown, run].sum(0) * ~of_run(estimate.summary.is_constant[None])[0]).tolist()
    ranked = sorted(columns, key=lambda i: -counts[columns[i]])
    hidden = [i for i in range(min(estimate.model.size, len(columns) + 2)) if i not in columns]
    curves = [of_variable(i) for i in [*ranked[:1], *hidden, *ranked[1:2]][:2]]
    if smoothed and not (
        columns or estimate.model._has_fields
    ):  # no variable is observed as it is, so the values are shown with H x
        j = int(np.argmax(counts))
        mean, variance = values(smoothed.observed, j), values(smoothed.observed_variance, j)
        curves = [Curve(labels.columns[j], mean, variance, None, j, _own(estimate.model._column_ranges, j)), curves[0]]
    title = kind + (
        f" of {literal(PurePath(labels.records[record]).name, 24)}" if labels.records else f", run {run}" * bool(runs)
    )
    each, colour = (height + 0.1) / len(curves), COLOURS["state"]
    for k, curve in enumerate(map(Curve.without_jumps, curves)):
        axes = panel(figure, 1.15, top + k * each, 4.6, each - 0.1, title * (k == 0))
        mean, half = curve.mean, Z_95 * np.sqrt(curve.variance.clip(0))
        axes.plot(x, mean, color=colour, linewidth=1.2, label="mean")
        if curve.truth is not None:
            axes.plot(x, curve.beside(curve.truth), "--", color=INK, linewidth=0.8, label="truth")
        if curve.column is not None:
            y = curve.beside(values(rows.y, curve.column))
            axes.plot(x, y, ".", color=GREY, markersize=3, label="observed")
            if trace.discounted is not None:
                flags = values(trace.discounted, curve.column) > 0
                axes.plot(x[flags], y[flags], "x", color=ALERT, markersize=5, label="discounted")
        # The prior's interval may be huge, and must not flatten the rest.
        low, high = axes.get_ylim()
        axes.fill_between(x, mean - half, mean + half, color=colour, alpha=0.22, linewidth=0, label="95%")
        axes.set_ylim(min(low, mean.min() - np.median(half)), max(high, mean.max() + np.median(half)))
        name = _at_a_cell(estimate, labels, curve.name)
        axes.set_ylabel(_label(name, labels.units.get(curve.name), 26 // len(curves)))
        axes.yaxis.set_major_locator(MaxNLocator(5 // len(curves) + 1))
        axes.yaxis.set_major_formatter(FuncFormatter(curve.tick))
        axes.margins(x=0.01)
        if x.dtype.kind == "M":
            locator = AutoDateLocator(minticks=3, maxticks=7)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
        elif x.dtype.kind == "i":
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if k == 0:
            legend(axes)
        axes.tick_params(labelbottom=k == len(curves) - 1)
    axes.set_xlabel(time_name)
    # The time with the most gaps, among those that have a fair part of their values.
    filled = seen[shown, run].sum(1).cpu()
    at = int(shown[filled.where(filled >= filled.max() / 3, filled.max()).argmin()]) - len(trace)
    observed = _on_cells(estimate, of_run(rows.y)[at], at, columns)
    when = labels.spell(time[at][None])[0].replace("T", " ")
    when = f"{literal(labels.time_name, 8)} {when}" if labels.time_kind == "number" else when.removesuffix(" 00:00:00")
    return Snapshot(kind, when[:16], observed, of_run(means)[at], of_run(variances)[at])


def _at_a_cell(estimate: Estimate, labels: Labels, name: str) -> str:
    """Return a variable's name, or only its field, since coordinates are too long for an axis."""
    grid = fields.grid_of(estimate.model)
    return f"one {grid.fields[labels.states.index(name) // grid.cells]} cell" if grid else name


def _on_cells(estimate: Estimate, y: Tensor, at: int, columns: dict[int, int]) -> Tensor:
    """Return one of the last rows as a state, with NaN where it says nothing. A report goes to its nearest cell."""
    given, state = estimate.summary.last_given, y.new_full((estimate.model.size,), torch.nan)
    if given and len(given) >= -at and "report_weights" in given.inputs:
        variables, weights = (given.inputs[f"report_{name}"][at][y.isfinite()] for name in ("variables", "weights"))
        state[variables.take_along_dim(weights.argmax(-1, keepdim=True), -1)[:, 0]] = y[y.isfinite()]
    elif columns:
        state[list(columns)] = y[list(columns.values())]
    return state


def _own(ranges: Tensor | None, entry: int) -> Tensor | None:
    return None if ranges is None else ranges[:, entry].cpu()


def _smoothed(estimate: Estimate, first: int) -> Moments | None:
    """Smooth the summary's cycles from the `first` on at least, unless that costs too much memory, or fails."""
    trace, given = estimate.summary.last_trace, estimate.summary.last_given
    # A linear model may remember far back. An ensemble soon forgets where it was started.
    first *= bool(estimate.members or estimate.model.size > LARGEST_FROM_AFAR)
    is_affordable = trace.mean[0].numel() * (estimate.members or estimate.model.size) <= MOST_SMOOTHED
    if is_affordable and given and len(given) >= len(trace) - first:
        with suppress(FilterError, NoSmoother), catch_warnings(action="ignore", category=FilterWarning):
            return smoothed_end(estimate, given[first - len(trace) :], trace.mean[first], trace.variance[first])
    return None


def _label(name: str, unit: str | None, width: int) -> str:
    """Return two lines at most: the name and its unit, or the parts of a long name."""
    if unit:
        return f"{literal(name, width)}\n[{literal(unit, 12)}]"
    return "\n".join(literal(line, width) for line in name.rsplit(" ", len(name) > width))


def _times(time: Tensor, labels: Labels, shown: Tensor) -> tuple[np.ndarray, str]:
    index, name = labels.index(time[shown]), literal(labels.time_name, 30)
    if labels.time_kind == "timedelta":
        return index.total_seconds().to_numpy(), f"{name} [s]"
    if labels.time_kind == "datetime":
        name = " to ".join(text.replace("T", " ") for text in labels.spell(time[shown][[0, -1]]))
        if not 1000 < index.year.min() <= index.year.max() < 9000:  # matplotlib's dates end at the years 1 and 9999
            return (index.year + (index.day_of_year - 1 + index.hour / 24) / 366).to_numpy(), name
    return (index.tz_localize(None) if labels.zone else index).to_numpy(), name


def _histogram(axes: Axes, z: Tensor) -> None:
    values = array(z[z.isfinite()])
    axes.set(xlabel="standard deviations", xlim=(-WIDEST, WIDEST), yticks=[])
    axes.spines["left"].set_visible(False)
    if not len(values):
        return
    bins = int(np.clip(np.sqrt(len(values)), 8, 25)) * 2
    density, edges = np.histogram(values.clip(-WIDEST, WIDEST), bins, (-WIDEST, WIDEST), density=True)
    axes.stairs(density, edges, fill=True, color=COLOURS["state"], alpha=0.45)
    x = np.linspace(-WIDEST, WIDEST, 200)
    axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=INK, linewidth=1, label="expected")
    facts = f"mean {values.mean():z.2f}\nsd {values.std():#.3g}\nbeyond 3: {(abs(values) > 3).mean():.1%}"
    axes.text(0, 0.97, facts, transform=axes.transAxes, va="top", fontsize=SMALL - 1, color=GREY)
    legend(axes)


def _autocorrelation(axes: Axes, z: Tensor) -> None:
    deviations, counts = innovations.deviations_of(z).nan_to_num(), z.isfinite().sum(0)
    lags, total = range(1, max(1, min(LONGEST_LAG, int(counts.max()) // 3)) + 1), max(1, int(counts.sum()))
    products = [(deviations[lag:] * deviations[:-lag]).sum(1) / total for lag in lags]
    # Columns share some of their noise, so the band comes from the products themselves.
    half = Z_95 * float(torch.cat(products).square().sum().sqrt()) / len(lags) ** 0.5
    correlations = [float(product.sum()) for product in products]
    axes.axhspan(-half, half, color=FAINT, alpha=0.5, linewidth=0, label="95% if white")
    axes.bar(lags, correlations, 0.6, color=COLOURS["state"])
    axes.axhline(0, color=GREY, linewidth=0.7)
    limit = max(0.1, 1.2 * half, *(1.1 * abs(value) for value in correlations))
    axes.set(xlabel="lag", ylim=(-limit, limit))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5, symmetric=True))
    legend(axes)
