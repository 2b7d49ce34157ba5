"""What the columns beside the time hold: their decimal marks, their codes for a missing value, and their roles."""

import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import option
from torch_oem.io import cells
from torch_oem.io.cells import COMMA, MAYBE_COMMA, MAYBE_POINT, MISSING, PLAIN, POINT, WITH_DIGITS, WORD
from torch_oem.io.clock import DAY, MONTH, to_ticks
from torch_oem.io.table import Table
from torch_oem.io.times import is_named

_IDENTIFIER = r"(stations?|site|stn|wmo|wban|usaf|row|record) ?(id|no|nr|num|number|code|names)?|(.* )?id|index|idx|nr|"
_IDENTIFIER += r"|(sta|gau?ge|buoy|sensor|device|serial|sample) ?(id|no|nr|num|number|code)|unnamed \d+"
_FLAG = r"(.* )?(flags?|qc|qf|qa|qcflag|quality code)|(flag|qc|qf|qn) .*|quality|status|.+ cd"
# The National Data Buoy Center's text format fills a missing field with nines, as many as no real value can have.
_NDBC = {"99": "WSPD GST WVHT DPD APD VIS PTDY TIDE", "999": "WDIR WD MWD GDR ATMP WTMP DEWP", "9999": "PRES BAR GTIME"}
_DECLARATION = re.compile(r"\b(?:missing|_?fill(?!ed|ing)|no[ _-]?data)[^\d\n]{0,120}?(-?\d+\.?\d*(?:e\+?\d+)?)", re.I)
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 8) for decimals in range(4)]
_USUAL = np.sort([*_NINES, 999.25, 7999, 8888, 32767, 32768, 65535, *10.0 ** np.arange(15, 37)]).astype("f4")
_CONTINUOUS = 10  # the fewest distinct values that are not mere levels


class Columns:
    """Totals over the rows so far, in constant memory, and what follows from them. Arrays lead with the columns."""

    def __init__(self, sample: Table, names: list[str], options: dict[str, Any]) -> None:
        self.sample, self.names, self._options = sample, names, options
        self.nameless = len(sample.unnamed) == len(sample.columns)
        # The codes that are declared, with those for all columns under "". "Missing values: 12" is a count.
        self.given = {"": [c for c in _DECLARATION.findall(sample.preamble) if c[0] == "-" or _is_usual(float(c))]}
        if re.match(r"YY(YY)? MM DD hh\b", " ".join(sample.columns)):
            self.given |= {name: [code] for code, names in _NDBC.items() for name in names.split()}
        for name, _, code in (item.rpartition("=") for given in options["missing"] for item in str(given).split(",")):
            for column in sample.find(name, option("missing")) if name else [""]:
                self.given.setdefault(column, []).append(code.strip())
        self._counts, self._negatives = np.zeros((len(names), len(cells.SPELLINGS)), int), np.zeros(len(names), int)
        self._greatest, self._last = np.zeros((5, len(names))), np.full((len(names), 1), np.nan)
        self.ends = np.zeros((2, len(names), 2, 0))  # under each decimal mark, each column's lowest and highest values

    def parse(self, table: Table, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and spellings of a block, without the declared codes."""
        values, spellings = cells.read_columns([table.columns[name] for name in names], len(table))
        for i, code in [(i, c) for i, name in enumerate(names) for c in self.given[""] + self.given.get(name, [])]:
            number, column = cells.read_cell(code)[0], table.columns[names[i]]
            # A code that was stored in single precision is not quite the one that the user types.
            tolerance = 1e-6 if column.dtype == "f4" or 1e15 < abs(number) < np.inf else 0
            coded = np.isclose([values[i], cells.with_thousands(values[i], spellings[i])], number, tolerance, 0).any(0)
            coded |= column.dtype == object and column == code
            values[i, coded], spellings[i, coded] = np.nan, MISSING
        return values, spellings

    def add(self, table: Table) -> None:
        """Count one more block. The arrays are replaced, so a shallow copy keeps the totals as they were."""
        values, spellings = self.parse(table, self.names)
        self._counts = self._counts + np.stack([(spellings == spelling).sum(1) for spelling in cells.SPELLINGS], 1)
        values[~(np.abs(values) < 1e300)] = np.nan
        sizes, before = np.abs(values), np.c_[self._last, values[:, :-1]]
        steps, negative = np.abs(values - before), (values < 0) | (before < 0)
        # In turn: fractions, whole numbers, the inverses of doubtful ones, steps at a negative value, and other steps.
        kinds = [values - np.floor(values), sizes * ((spellings == PLAIN) & ~_is_usual(values))]
        kinds += [np.isin(spellings, [MAYBE_POINT, MAYBE_COMMA]) / sizes.clip(1), steps * negative, steps * ~negative]
        self._greatest = np.fmax(self._greatest, [np.fmax.reduce(kind, 1) for kind in kinds])
        self._negatives, self._last = self._negatives + (values < 0).sum(1), values[:, -1:]
        marks = ".," if self._counts[:, [MAYBE_POINT, MAYBE_COMMA]].any() else "."
        both = np.array([cells.with_thousands(values, spellings, mark) for mark in marks])[:, :, None] * [[1], [-1]]
        self.ends = _lowest(np.concatenate([self.ends, _lowest(both)[[0, -1]]], 3))

    def marks(self) -> dict[str, str]:
        """Return each column's decimal mark: "?" if it matters and nothing shows it, and "" if it does not matter."""
        point, comma, maybe_point, maybe_comma = self._counts[:, [POINT, COMMA, MAYBE_POINT, MAYBE_COMMA]].T
        (whole, inverse), separator = self._greatest[1:3], self.sample.separator
        written = np.where(maybe_comma > maybe_point, ",", ".")
        decimal = self._options["decimal"] or self._options["clock"].get("decimal") or ""
        rules = [
            (maybe_point + maybe_comma == 0, ""),
            (np.bool_(decimal), decimal),
            (point + comma > 0, np.where(comma > point, ",", ".")),
            ((whole >= 1000) | ((written == ".") & (separator == ",")), written),
            (3 * whole * inverse > 1000, np.where(written == ",", ".", "?")),  # 987 and then 1,012 grew past a thousand
            (np.bool_(point.any() != comma.any()), "," if comma.any() else "."),
            ((written == ".") | (separator == ";"), written),
            (whole > 0, "."),
        ]
        return dict(zip(self.names, np.select([r[0] for r in rules], [r[1] for r in rules], "?").tolist(), strict=True))

    def codes(self, lone: bool = False) -> dict[str, list[float]]:
        """Return the undeclared codes of the columns that have any. With `lone`, one need not be repeated."""
        ends = self.ends[[int(mark == ",") for mark in self.marks().values()], np.arange(len(self.names))]
        suspect = lone | (ends[..., :1] == ends[..., 1:2]).any((1, 2)) | _is_usual(ends[..., 0]).any(1)
        suspect &= (np.diff(ends[:, 0]) > 0).sum(1) > 1  # beside a code, there are at least two other values
        # A column that wanders in small steps may take one of them to -1, but does not stay there for long.
        (leap, stride), rare = self._greatest[3:], 5 * self._negatives < self._counts[:, :MISSING].sum(1)
        walked = rare & (leap > 0) & (leap <= 1.5 * stride) & (2 * stride < -ends[:, 1, 0])
        found = {self.names[i]: _codes(ends[i], walked[i], lone) for i in np.flatnonzero(suspect)}
        return {name: codes for name, codes in found.items() if codes and "none" not in self.given[""]}

    def objections(self, times: np.ndarray | None) -> dict[str, str]:
        """Return why each column is no observation, or "" if it is one. `times` are those of the sample's rows."""
        sample, values = self.sample, self.parse(self.sample, self.names)[0]
        numbers, strange = self._counts[:, :MISSING].sum(1), self._counts[:, WORD:].sum(1)
        low, high, whole = self.ends[0, :, 0, 0], -self.ends[0, :, 1, 0], self._greatest[0] == 0
        leading, timed, many = np.array(self.names) == next(iter(sample.columns)), times is not None, len(sample) > 9
        unnamed = np.array([name in sample.unnamed for name in self.names], bool)

        def stated(i: int, name: str, column: np.ndarray) -> str:
            if is_named(name) or column.dtype.kind in "mM":
                return "time"
            if strange[i] > numbers[i]:  # a word that keeps coming among numbers may be a logger's for a missing value
                logged = (np.diff(self.ends[0, i, 0]) > 0).sum() > 8 or len(set(column[np.isnan(values[i])])) < 3
                if not logged or numbers[i] <= self._counts[i, WITH_DIGITS]:
                    return "text"
            if not (numbers[i] and whole[i]):
                return "" if numbers[i] else "empty"
            padded = numbers[i] > 1 and low[i] == high[i] and re.fullmatch(r"0\d*[1-9]\d*", str(column[0]))
            if padded or (leading[i] and unnamed[i] and not self.nameless) or is_named(name, _IDENTIFIER):
                return "identifier"
            return "flags" if column.dtype.kind == "b" or is_named(name, _FLAG) else ""

        roles = {n: sample.roles.get(n) or stated(i, n, sample.columns[n]) for i, n in enumerate(self.names)}
        by_one = whole & (np.maximum(*((np.diff(values) == one).sum(1) for one in (1, -1))) > 0.9 * (len(sample) - 1))
        counter = by_one & (many | (leading & (low < 2) & (timed and len(sample) > 2)))
        signs = [counter, _follows(values, times), whole & unnamed & (low >= 0) & (high == 1) & (timed and many)]
        looks = zip(self.names, np.select(signs, ["row counter", "time", "flags"], "").tolist(), strict=True)
        # What only looks like no observation is one after all if there is no other, or if the model counts on it.
        free = {name: look for name, look in looks if not roles[name] and name not in sample.cells}
        return roles if len(free) == self._options["width"] or all(free.values()) else roles | free


def _follows(values: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Tell which columns repeat the time: in some unit from any origin, as a decimal year, or as one of its parts."""
    if times is None or (timed := ~np.isnan(times)).sum() < 5:
        return np.zeros(len(values), bool)
    ticks, values = to_ticks(times[timed]), np.where(np.abs(values) < 1e30, values, np.nan)[:, timed]
    quarter_step = np.median(np.abs(np.diff(ticks))) / 4
    units = [1e-3, 1 / 60, 1, 60, 1e3] if times.dtype.kind == "f" else [1e-3, 1, 1e3, 1e6, 60e6, 3600e6, DAY, 7 * DAY]
    follows = [np.ptp(values * unit - ticks, axis=1) < quarter_step for unit in units]
    if times.dtype.kind == "M":  # a month's decimal year may be that of its start, its middle or its end
        offsets, slack, t = (values - 1970) * 12 * MONTH - ticks, quarter_step + 4 * DAY, pd.DatetimeIndex(times[timed])
        follows.append((np.abs(offsets) < 4 * slack).all(1) & (np.ptp(offsets, axis=1) < slack))
        fields = [t.year, t.year % 100, t.month, t.day, t.day_of_year, t.hour, t.minute]
        fields += [t.day_of_week, t.day_of_week + 1, (t.day_of_week + 1) % 7]
        follows += [(values == field).all(1) & field.any() for field in np.array(fields)]
    return np.any(follows, 0)


def _is_usual(values: Any) -> np.ndarray:
    """Tell which values are usual codes: all nines, the limit of a type, or a huge power of ten."""
    return (sizes := np.float32(np.abs(values).clip(0, 1e36))) == _USUAL.take(_USUAL.searchsorted(sizes), mode="clip")


def _lowest(values: np.ndarray) -> np.ndarray:
    """Return the lowest values along the last axis in order, each at most three times, and then NaN."""
    values = np.sort(values)
    values[..., 3:][values[..., 3:] == values[..., :-3]] = np.nan
    return np.sort(values)[..., : 5 * _CONTINUOUS]


def _codes(ends: np.ndarray, walked: bool, lone: bool) -> list[float]:
    """Return the outermost values of a column that are no part of it, from its lowest and its negative's lowest."""
    values, counts = zip(*(np.unique(end[~np.isnan(end)], return_counts=True) for end in ends), strict=True)
    (low, high), usual = values, [_is_usual(end) for end in values]
    suspects = [np.cumprod((usual[e] | (counts[e] + lone > 1)) & (values[e] != 0))[:-1][:3].sum() for e in (0, 1)]

    def is_apart(end: int, inside: int, extent: float, rest: int) -> bool:
        gap, count = values[end][inside] - values[end][inside - 1], counts[end][inside - 1] + lone
        if rest < _CONTINUOUS:  # a few values say little about a column's range, and may be its levels
            return rest > 1 and usual[end][inside - 1] and (count > 1 or low[0] < 0 == end) and gap > 10 * extent
        return gap > extent * (1 if count + usual[end][inside - 1] > 2 else 3)

    lows, highs = 0, 0
    for i, j in product(*(range(count + 1) for count in suspects)):
        if all(is_apart(end, n, -high[j] - low[i], len(low) - i - j) for end, n in enumerate([i, j]) if n):
            lows, highs = max((lows, highs), (i, j), key=sum)
    if len(low) - lows - highs > _CONTINUOUS and lows < suspects[0] and low[lows] < 0 <= low[lows + 1]:
        # The only negative value, unless the column walked there, or just dips below zero to -0.1.
        lows += -low[lows] > 3 * np.median(np.diff(low[lows + 1 : _CONTINUOUS])) if low[lows] % 1 else not walked
    return sorted([*low[:lows].tolist(), *(-high[:highs]).tolist()])
