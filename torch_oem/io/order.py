"""The order of a table's times: which reading of them is right, and what to do about rows that are out of place."""

import re
from typing import NamedTuple

import numpy as np

from torch_oem.io.clock import to_ticks
from torch_oem.io.step import DAY
from torch_oem.io.times import Style


class Course(NamedTuple):
    """How the times run under one style, over all the rows so far."""

    unread: int = 0
    rises: int = 0
    falls: int = 0
    repeats: int = 0
    first: float = np.nan
    last: float = np.nan
    longest: float = 0.0  # the longest step
    checksum: int = 0

    def plus(self, times: np.ndarray) -> "Course":
        ticks = to_ticks(times[~np.isnan(times)])
        steps = np.diff(np.r_[self.last, ticks])
        return Course(
            self.unread + len(times) - len(ticks),
            self.rises + int((steps > 0).sum()),
            self.falls + int((steps < 0).sum()),
            self.repeats + int((steps == 0).sum()),
            np.r_[ticks, np.nan][0] if np.isnan(self.first) else self.first,
            np.r_[self.last, ticks][-1],
            np.fmax.reduce(np.abs(steps), initial=self.longest),
            self.checksum + int(ticks.view(np.int64).sum(dtype=object)),
        )

    @property
    def faults(self) -> int:
        return self.unread + self.repeats + min(self.rises, self.falls)

    @property
    def step(self) -> float:
        """The mean step."""
        return abs(self.last - self.first) / max(self.rises + self.falls, 1)


def best_styles(courses: dict[Style, Course], example: str) -> list[Style]:
    """Return the style that reads the most rows in order and evenly, or all that the rows cannot tell apart.

    `example` is one of the times as it is spelled.
    """
    ranked = sorted(courses.items(), key=lambda item: item[1].faults)
    notes, best = min(course.unread for course in courses.values()), ranked[0][1]
    # Shuffled rows are out of order in every style, and by chance a little less so in one.
    close = [(s, c) for s, c in ranked if c.faults - notes <= 2 * (best.faults - notes) and c.unread <= best.unread]
    # Centuries and separators of thousands need no option, since their usual reading serves if it fits.
    by_order = {style.order: (style, course) for style, course in reversed(close)}
    spacing = {order: course.longest / course.step if course.step > 0 else 1 for order, (_, course) in by_order.items()}
    even = {
        o: pair for o, pair in by_order.items() if best.faults > notes + 2 or spacing[o] < 1.5 * min(spacing.values())
    }
    if "ymd" in even and len(even) > 1 and not re.match(r"\d\d-\d\d-\d\d\b", example):
        # 31/01/24 is year-first only if otherwise it would be measured once a year, in the middle of a month.
        others = [course for order, (_, course) in even.items() if order != "ymd"]
        if not all(c.step > 360 * DAY and 1 < np.datetime64(int(c.first), "us").item().day < 28 for c in others):
            del even["ymd"]
    return list({course.checksum: style for style, course in even.values()}.values())[::-1]


def stray_rows(times: np.ndarray) -> np.ndarray:
    """Tell which times look mistyped, among rows that are otherwise in order."""
    ticks = to_ticks(times)
    ticks = ticks * np.sign(np.median(np.diff(ticks)))
    if (np.diff(ticks) < 0).sum() > max(1, len(ticks) / 10):
        return np.zeros(len(ticks), bool)
    rank, ordered = ticks.argsort(kind="stable").argsort(), np.sort(ticks)
    step, gaps = np.median(np.diff(ordered)), np.r_[np.inf, np.diff(ordered), np.inf]
    moved = np.abs(rank - np.arange(len(rank)))
    between_neighbours = np.r_[rank[1:], len(rank)] - np.r_[-1, rank[:-1]] == 1
    # A row that merely came late leaves no hole where it stands, and fills one where it belongs.
    leaves_hole = np.r_[0, ticks[2:] - ticks[:-2], 0] > 1.5 * step
    alone = np.minimum(gaps[:-1], gaps[1:])[rank] > 10 * step
    return between_neighbours & ((leaves_hole & (moved > 2)) | (alone & (moved > 0)))


def stray_ends(times: np.ndarray, course: Course, previous: float | None) -> np.ndarray:
    """Tell which of a block's dates look mistyped although in order: a first or last one, years from the rest."""
    ticks, rest = to_ticks(times), abs(course.last - course.first) - course.longest
    steps = np.diff(np.r_[previous or np.nan, ticks, np.nan])
    far = times.dtype.kind == "M" and course.rises + course.falls > 20 and course.longest > max(360 * DAY, 3 * rest)
    return far & np.isin(ticks, [course.first, course.last]) & (np.fmax(steps[:-1], steps[1:]) == course.longest)
