"""Numbers that stand for a missing value: declared by a format, given by the user, or found by where they lie."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from torch_oem.io.table import Table

# The National Data Buoy Center's text format fills a missing field with nines, as many as no real value can have.
_NDBC_TIME = re.compile(r"YY(YY)? MM DD hh\b")
_NDBC_CODES = {
    99.0: ("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"),
    999.0: ("WDIR", "WD", "MWD", "GDR", "ATMP", "WTMP", "DEWP"),
    9999.0: ("PRES", "BAR", "GTIME"),
}
_DECLARATION = re.compile(r"\b(?:missing|_?fill(?!ed|ing)|no[ _-]?data)\D{0,120}?(-?\d+\.?\d*(?:e\+?\d+)?)", re.I)
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 8) for decimals in range(4)]
_USUAL_CODES = np.array([*_NINES, 999.25, 7999, 8888, 32767, 32768, 65535])
_KEPT, _CONTINUOUS = 16, 10  # distinct values kept at each end of a column, and the fewest that are not mere levels


def declared_codes(names: list[str], preamble: list[str]) -> dict[str, list[float]]:
    """Return the codes, by column, that a text file's format or its comments declare."""
    stated = [match[1] for line in preamble for match in _DECLARATION.finditer(line)]
    # "Missing values: 12" is a count.
    everywhere = [float(code) for code in stated if float(code) < 0 or is_usual_code(np.array(float(code)))]
    ndbc = _NDBC_CODES if _NDBC_TIME.match(" ".join(names[:4])) else {}
    return {name: everywhere + [code for code, columns in ndbc.items() if name in columns] for name in names}


def given_codes(missing: Sequence[str], table: Table) -> dict[str, list[str]]:
    """Parse what follows --missing. The codes for all columns are under ""."""
    codes: dict[str, list[str]] = {"": []}
    for item in (item for option in missing for item in str(option).split(",")):
        name, _, code = item.rpartition("=")
        for column in table.find_all(name, "--missing") if name else [""]:
            codes.setdefault(column, []).append(code.strip())
    return codes


def is_usual_code(values: np.ndarray) -> np.ndarray:
    """Tell which values are all nines, the limit of a type, or a huge power of ten."""
    size = np.minimum(np.abs(values), 1e37)
    large = np.where(size >= 1e15, size, 1.0)
    power_of_ten = np.abs(np.log10(large) - np.round(np.log10(large))) < 1e-4
    in_single_precision = np.isin(np.minimum(size, 1e30).astype("f4"), _USUAL_CODES.astype("f4"))
    return in_single_precision | (size > 1e36) | ((size >= 1e15) & power_of_ten)


class Extremes:
    """The lowest and the highest distinct values of each column, with their counts."""

    values: np.ndarray
    counts: np.ndarray

    def __init__(self, values: np.ndarray, earlier: "Extremes | None" = None) -> None:
        # Both ends are found alike, with the high one negated. The shapes are (2, columns, values).
        values = np.where(np.isfinite(values), [values, -values], np.nan)
        counts = np.ones(values.shape, np.int64)
        if earlier:
            values, counts = np.dstack([earlier.values, values]), np.dstack([earlier.counts, counts])
        order = values.argsort()
        values, counts = np.take_along_axis(values, order, 2), np.take_along_axis(counts, order, 2)
        rank = np.cumsum(values != np.dstack([values[..., :1], values[..., :-1]]), 2)
        keep = (rank < _KEPT) & ~np.isnan(values)
        place = (*np.nonzero(keep)[:2], rank[keep])
        self.values, self.counts = np.full((*keep.shape[:2], _KEPT), np.nan), np.zeros((*keep.shape[:2], _KEPT), int)
        self.values[place] = values[keep]
        np.add.at(self.counts, place, counts[keep])

    def codes(self, lone: bool = False) -> dict[int, list[float]]:
        """Return the codes of the columns that have any. With `lone`, a value need not be repeated to count."""
        suspect = is_usual_code(self.values[..., 0]) | (self.counts[..., 0] + lone > 1)
        columns = np.flatnonzero(suspect.any(0)).tolist()
        found = {i: _codes(self.values[:, i], self.counts[:, i] + lone) for i in columns}
        return {column: codes for column, codes in found.items() if codes}


def _codes(ends: np.ndarray, counts: np.ndarray) -> list[float]:
    """Return the outermost values of one column that are no part of it. Both arrays are laid out as in `Extremes`."""
    (low, high), different, usual = ends.tolist(), np.isfinite(ends[0]).sum(), is_usual_code(ends)
    suspects = np.cumprod((usual | (counts > 1)) & (ends != 0), 1)[:, :3].sum(1)

    def is_apart(end: int, inside: int, extent: float, rest: int) -> bool:
        gap, count, common = ends[end, inside] - ends[end, inside - 1], counts[end, inside - 1], usual[end, inside - 1]
        if rest < _CONTINUOUS:  # a few values say little about a column's range, and may be its levels
            return rest > 1 and common and (count > 1 or (end == 0 and low[0] < 0)) and gap > 10 * extent
        return gap > extent * (1 if count + common > 2 else 3)

    lows, highs = 0, 0
    for i, j in product(*(range(count + 1) for count in suspects)):
        extent, rest = -high[j] - low[i], different - i - j
        if i + j > lows + highs and all(
            is_apart(end, count, extent, rest) for end, count in enumerate([i, j]) if count
        ):
            lows, highs = i, j
    if different - lows - highs > _CONTINUOUS and lows < suspects[0] and low[lows] < 0 <= low[lows + 1]:
        # The only negative value, unless it is the -0.1 of a column that just dips below zero.
        lows += low[lows] % 1 == 0 or -low[lows] > 3 * np.median(np.diff(low[lows + 1 : _CONTINUOUS]))
    return low[:lows] + [-value for value in high[:highs]]
