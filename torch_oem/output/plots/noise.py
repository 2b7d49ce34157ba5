"""One row of the report: how Q or R got to its estimate, its variances, and its heat map."""

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from torch.nn.functional import one_hot

from torch_oem.covariances import Covariance
from torch_oem.diagnostics.variances import near_zero
from torch_oem.fitting import fields, terms
from torch_oem.fitting.estimate import Estimate
from torch_oem.labels import Labels
from torch_oem.output.intervals import intervals_of, variance_interval
from torch_oem.output.plots.style import (
    COLOURS,
    GREY,
    INK,
    LARGE,
    NORMAL,
    SMALL,
    array,
    interval,
    legend,
    literal,
    number,
    over_runs,
    panel,
)

MOST_NAMED, LARGEST_MAP, MOST_POINTS = 12, 40, 500
TITLES = {"Q": "Model error Q", "R": "Observation error R"}


class NoiseRow:
    """Over several runs, every value is their mean, and every error that of one run."""

    def __init__(self, estimate: Estimate, labels: Labels, name: str, truth: Covariance | None) -> None:
        self.estimate, self.name, self.covariance = estimate, name, getattr(estimate.model, name)
        names = dict(enumerate(labels.columns))
        if name == "Q":
            names = terms.reported_variances(estimate.model, labels.states, labels.columns) or {0: labels.states[0]}
        by_field = fields.shared_variances(estimate.model, name)
        names = by_field or names
        self.shown, self.size, self.is_estimated = list(names), len(names), name in estimate.floors
        self.variances = over_runs(self.covariance.variances, 1)[self.shown]
        self.truth = None if truth is None else over_runs(truth.variances, 1)[self.shown]
        self.errors, self.mean_error = np.full(self.size, np.nan), np.nan
        if estimate.errors and (errors := estimate.variance_errors(name)) is not None:
            self.errors = over_runs(errors, 1)[self.shown]
            if self.size == self.covariance.size or by_field:
                self.mean_error = float(over_runs(estimate.errors.mean_variance[name], 0))
        ends = np.array(intervals_of(estimate, name) or np.full((self.covariance.size, 2), np.nan))
        self.lower, self.upper = ends[self.shown].T
        # A zero has no place on a logarithmic axis, and no correlations.
        zero = over_runs(near_zero(estimate, name).double(), 1)[self.shown] > 0.5 if self.is_estimated else False
        self.zero = zero | (self.variances == 0)
        self.names = list(names.values())[:MOST_NAMED]
        self.units = [labels.units.get(label) for label in self.names]
        if by_field:
            self.units = [labels.units.get(labels.of_covariance(name)[i]) for i in self.shown[:MOST_NAMED]]
        sizes = self.variances[~self.zero]
        self.is_mixed = (
            (bool(by_field) and self.size > 1)
            or len(set(self.units)) > 1
            or (self.size <= MOST_NAMED and len(sizes) > 0 and sizes.max() > 30 * sizes.min())
        )
        palette = [*colormaps["tab10"].colors, "#393b79", "#8c6d31"]  # type: ignore[attr-defined]
        self.colours = palette if self.is_mixed else [COLOURS[name]] * MOST_NAMED
        self.title = TITLES[name] + (
            f", per {literal(labels.step.removeprefix('1 '), 24)}" if name == "Q" and labels.step else ""
        )

    def draw(self, figure: Figure, top: float, height: float) -> None:
        title = self.title + " (fixed)" * (not self.is_estimated)
        self._path(panel(figure, 1.15, top, 4.6 if self.size > 1 else 8.45, height, title))
        if self.size == 1:
            self._headline(panel(figure, 10.0, top, 3, height))
            return
        if self.size <= MOST_NAMED:
            self._by_name(panel(figure, 6.9, top, 1.5, height))
        else:
            self._by_number(panel(figure, 6.6, top, 3.0, height, "Variances"))
        self._heat_map(panel(figure, 10.85, top, height, height))

    def _path(self, axes: Axes) -> None:
        history, procedure = self.estimate.history, self.estimate.procedure
        paths = getattr(history, f"{self.name}_variances")[..., self.shown]
        if not len(paths):
            return
        paths, x = paths.reshape(len(paths), -1, self.size), array(history.cycle)
        x = x / self.estimate.summary.cycles if procedure == "batch" else x
        axes.set_xlabel({"batch": "iteration", "replayed": "cycle, over all passes"}.get(procedure, "cycle"))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if self.is_mixed:
            widest = 1.0
            for i in np.flatnonzero(~self.zero[:MOST_NAMED]):
                moving, error = array(paths[..., i].mean(1)) / self.variances[i], self.errors[i] / self.variances[i]
                self._curve(axes, x, moving, error, self.colours[i], 0.08)
                late = moving[len(x) // 2 :]
                widest = max(widest, late.max(), 1 / max(late.min(), 1e-9))
            axes.axhline(1, color=INK, linewidth=0.7)
            reach = 3 if widest < 3 else 10 if widest < 10 else 100
            ticks = [0.5, 1, 2] if reach == 3 else [0.1, 0.3, 1, 3, 10] if reach == 10 else [0.01, 0.1, 1, 10, 100]
            axes.set(yscale="log", yticks=ticks, ylim=(1 / reach, reach), ylabel="variance / its estimate")
            axes.yaxis.set(major_formatter=FuncFormatter(lambda y, _: f"{y:g}"), minor_formatter=NullFormatter())
            return
        moving, final, colour = array(paths.mean((1, 2))), self.variances.mean(), COLOURS[self.name]
        self._curve(axes, x, moving, self.mean_error, colour, 0.2)
        low, high = variance_interval(final, self.mean_error)
        if self.is_estimated:
            axes.vlines(x[-1], low, high, color=INK)
            axes.plot(x[-1], final, "o", color=INK, markersize=4, label=interval(final, self.mean_error))
        levels = [final, float(high), *np.quantile(moving[len(x) // 10 :], [0.99])]
        if self.truth is not None:
            levels.append(self.truth.mean())
            axes.axhline(levels[-1], color=INK, linestyle="--", linewidth=1, label="truth")
        # A first guess may be far off, and must not flatten the rest.
        axes.set(
            ylim=(0, 1.4 * np.nanmax(levels) or 1), ylabel=("mean " * (self.size > 1)) + "variance" + self._unit(0)
        )
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: number(y)))
        if self.is_estimated:
            legend(axes)

    def _curve(self, axes: Axes, x: np.ndarray, path: np.ndarray, error: float, colour: str, alpha: float) -> None:
        """Draw the moving estimate. The band is the answer's interval, widened for the rows not yet seen."""
        axes.plot(x, path, color=colour, linewidth=1.2 if self.is_mixed else 1.5, label="moving")
        if self.estimate.procedure in ("refined", "batch") and np.isfinite(error) and not self.is_mixed:
            # The error is that of the maximum, which the path only leads towards.
            low, high = map(float, variance_interval(self.variances.mean(), error))
            axes.axhspan(low, high, color=colour, alpha=alpha, linewidth=0, label="final 95%")
        elif self.estimate.procedure in ("online", "replayed") and np.isfinite(error):
            answer = 1.0 if self.is_mixed else self.variances.mean()
            lower, upper = variance_interval(answer, error * np.sqrt(np.maximum(self.estimate.summary.cycles / x, 1)))
            axes.fill_between(x, np.maximum(lower, 1e-300), upper, color=colour, alpha=alpha, linewidth=0, label="95%")

    def _unit(self, i: int, longest: int = 14) -> str:
        return f" [{literal(unit, longest)}]²" if (unit := self.units[i]) else ""

    def _value(self, i: int) -> str:
        if self.zero[i] and np.isfinite(self.errors[i]):
            return f"< {number(self.upper[i])}"
        if self.zero[i]:
            return "≈ 0" if self.is_estimated else "0"
        return interval(self.variances[i], self.errors[i])

    def _headline(self, axes: Axes) -> None:
        axes.set_axis_off()
        has_interval = np.isfinite(self.errors[0])
        value = number(self.variances[0]) if has_interval and not self.zero[0] else self._value(0)
        headline = f"{self.name} = {value}".replace("= ≈", "≈").replace("= <", "<")
        axes.text(0, 0.58, headline, fontsize=17, color=COLOURS[self.name])
        note = "fixed" if not self.is_estimated else "no interval"
        note = f"95% interval {number(self.lower[0])} to {number(self.upper[0])}" if has_interval else note
        axes.text(
            0, 0.48, f"{literal(self.names[0], 24)}{self._unit(0)}\n{note}", va="top", fontsize=NORMAL, color=GREY
        )

    def _by_name(self, axes: Axes) -> None:
        rows, has_errors = np.arange(self.size), np.isfinite(self.errors).any()
        axes.set_title(
            "Variances" + ", 95% intervals" * bool(has_errors), loc="left", y=1, pad=14, fontsize=LARGE, color=INK
        )
        size = SMALL - (self.size > 8)
        for i in range(self.size):
            if not (self.is_mixed and self.zero[i]):
                axes.plot([self.lower[i], self.upper[i]], [i, i], color=self.colours[i])
                axes.plot(self.variances[i], i, "o", markersize=4, color=self.colours[i])
            axes.text(
                1.04,
                i,
                self._value(i) + self._unit(i, 8) * (not self.zero[i]),
                transform=axes.get_yaxis_transform(),
                va="center",
                fontsize=size - 0.5,
                color=INK,
            )
        if self.truth is not None:
            axes.plot(self.truth, rows, "|", color=INK, markersize=9)
        sizes = self.variances[~self.zero]
        if self.is_mixed and len(sizes):
            axes.set(xscale="log", xlim=(sizes.min() / 5, sizes.max() * 5))
            axes.xaxis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
            axes.minorticks_off()
        else:
            axes.set_xlim(0, 1.1 * max(axes.dataLim.x1, 0) or 1)
            axes.xaxis.set(major_locator=MaxNLocator(3), major_formatter=FuncFormatter(lambda x, _: number(x)))
        axes.set_yticks(rows, [literal(name, 12) for name in self.names], fontsize=size)
        axes.set_ylim(self.size - 0.4, -0.6)

    def _by_number(self, axes: Axes) -> None:
        x = np.arange(0, self.size, -(-self.size // MOST_POINTS))
        variances, colour = self.variances[x], COLOURS[self.name]
        axes.plot(x, variances, ".", color=colour, markersize=4, label="estimate")
        if np.isfinite(self.errors[x]).any():
            axes.vlines(x, self.lower[x], self.upper[x], color=colour, alpha=0.4, label="95%")
        if self.truth is not None:
            axes.plot(x, self.truth[x], "--", color=INK, linewidth=1, label="truth")
        axes.set(xlabel="variable" if self.name == "Q" else "column", ylim=(0, 1.5 * np.quantile(variances, 0.98) or 1))
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: number(y)))
        legend(axes)

    def _heat_map(self, axes: Axes) -> None:
        size = self.size if self.size <= 4 * LARGEST_MAP else LARGEST_MAP
        # A product with a few unit vectors gives a corner without the whole matrix.
        shown, like = self.shown[:size], self.covariance.raw
        units = one_hot(torch.tensor(shown, device=like.device), self.covariance.size).to(like)
        matrix = over_runs(self.covariance.multiply(units)[..., shown], 2)
        if self.is_mixed and not np.tril(matrix, -1).any():
            axes.remove()  # the identity would say nothing
            return
        if self.is_mixed:
            deviations = np.sqrt(np.where(self.zero, np.nan, self.variances))[:size]
            matrix = matrix / np.outer(deviations, deviations)
        limit = 1 if self.is_mixed else np.abs(matrix).max() or 1
        colours = colormaps["RdBu_r"].with_extremes(bad="#dddddd")
        image = axes.imshow(matrix, cmap=colours, vmin=-limit, vmax=limit, interpolation="nearest")
        title = ("Correlations" if self.is_mixed else "Covariances") + f", first {size}" * (size < self.size)
        axes.set_title(title, loc="left", y=1, pad=14, fontsize=LARGE, color=INK)
        axes.spines[:].set_visible(True)
        if self.size <= MOST_NAMED:
            names = [literal(name, 8 if any(self.units) else 11) for name in self.names]  # units take their room
            axes.set_yticks(range(size), names, fontsize=SMALL - 1 - (size > 8))
            axes.set_xticks([])
        bar = axes.figure.colorbar(
            image,
            axes.inset_axes((1.04, 0, 0.05, 1)),
            format=FuncFormatter(lambda y, _: number(y)),
            ticks=MaxNLocator(4),
        )
        bar.ax.tick_params(labelsize=SMALL - 1, color=GREY)
