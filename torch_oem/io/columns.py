"""What the columns beside the time hold: their decimal marks, their codes and their roles."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from torch_oem.io import cells
from torch_oem.io.cells import COMMA, MAYBE_COMMA, MAYBE_POINT, MISSING, PLAIN, POINT, WITH_DIGITS, WORD
from torch_oem.io.clock import to_ticks
from torch_oem.io.missing import Extremes, given_codes, is_usual_code
from torch_oem.io.step import DAY
from torch_oem.io.table import Table
from torch_oem.io.times import is_time_name, plain_name

_IDENTIFIER = re.compile(
    r"(stations?|site|stn|wmo|wban|usaf|row|record) ?(id|no|nr|num|number|code|names)?"
    r"|(sta|gau?ge|buoy|sensor|device|serial|sample) ?(id|no|nr|num|number|code)|(.* )?id|index|idx|unnamed \d+|nr|"
)
_FLAG = re.compile(r"(.* )?(flags?|qc|qf|qa|qcflag|quality code)|(flag|qc|qf|qn) .*|quality|status|.+ cd")
_YEAR = 365.2425 * DAY


class Columns:
    """Totals over the rows so far, in constant memory, and what follows from them. Arrays lead with the columns."""

    def __init__(self, sample: Table, names: list[str], options: dict[str, Any]) -> None:
        self.sample, self.names, self._width = sample, names, options["width"]
        self._decimal = options["decimal"] or (options["clock"] or {}).get("decimal")
        self._given = given_codes(options["missing"], sample)
        self.finds_codes = "none" not in self._given[""]
        self.counts = np.zeros((len(names), len(cells.SPELLINGS)), int)
        self._fractional = np.zeros(len(names), bool)
        self._largest_plain, self.least_doubtful = np.zeros(len(names)), np.full(len(names), np.inf)
        self._extremes: dict[str, Extremes] = {}  # under each decimal mark

    def parse(self, table: Table, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and spellings of a block, without the codes that the user or the format gives."""
        values, spellings = cells.read_columns([table.columns[name] for name in names], len(table))
        for i, name in enumerate(names):
            for code in [*self._given[""], *self._given.get(name, []), *map(str, table.codes.get(name, []))]:
                number, column = cells.read_cell(code)[0], table.columns[name]
                # A code that was stored in single precision is not quite the one that the user types.
                tolerance = 1e-6 if column.dtype == "f4" or 1e15 < abs(number) < np.inf else 0
                whole = cells.with_thousands(values[i], np.isin(spellings[i], [MAYBE_POINT, MAYBE_COMMA]))
                coded = np.isclose([values[i], whole], number, rtol=tolerance, atol=0).any(0)
                coded |= column.dtype == object and column == code
                values[i, coded], spellings[i, coded] = np.nan, MISSING
        return values, spellings

    def plus(self, table: Table) -> "Columns":
        """Return the totals with one more block."""
        values, spellings = self.parse(table, self.names)
        new, sizes = copy.copy(self), np.abs(values)
        doubtful = np.isin(spellings, [MAYBE_POINT, MAYBE_COMMA])
        new.counts = self.counts + np.stack([(spellings == spelling).sum(1) for spelling in cells.SPELLINGS], 1)
        new._fractional = self._fractional | (np.floor(values) < values).any(1)
        plain = np.where((spellings == PLAIN) & ~is_usual_code(values), sizes, 0)
        new._largest_plain = np.maximum(self._largest_plain, plain.max(1, initial=0))
        new.least_doubtful = np.minimum(self.least_doubtful, sizes.min(1, initial=np.inf, where=doubtful))
        new._extremes = {}
        for mark, other in [(".", MAYBE_COMMA), (",", MAYBE_POINT)]:
            same = mark == "," and not new.counts[:, [MAYBE_POINT, MAYBE_COMMA]].any()
            marked = cells.with_thousands(values, spellings == other)
            new._extremes[mark] = new._extremes["."] if same else Extremes(marked, self._extremes.get(mark))
        return new

    def marks(self) -> dict[str, str]:
        """Return each column's decimal mark: "?" if it matters and nothing shows it, and "" if it does not matter."""
        point, comma, maybe_point, maybe_comma = self.counts[:, [POINT, COMMA, MAYBE_POINT, MAYBE_COMMA]].T
        whole, separator = self._largest_plain, self.sample.separator
        # 987 and then 1,012 is a number that grew past a thousand.
        grew = (whole < 1000) & (1000 * self.least_doubtful < 3 * whole)
        written = np.where(maybe_comma > maybe_point, ",", ".")
        rules = [
            (maybe_point + maybe_comma == 0, ""),
            (np.bool_(self._decimal), self._decimal or ""),
            (point + comma > 0, np.where(comma > point, ",", ".")),
            (whole >= 1000, written),
            (grew & (written == ","), "."),
            (grew & (separator != ","), "?"),
            ((written == ".") & (separator == ","), "."),
            (np.bool_(point.any() != comma.any()), "," if comma.any() else "."),
            ((written == ".") | (separator == ";"), written),
            (whole > 0, "."),
        ]
        marks = np.select([applies for applies, _ in rules], [mark for _, mark in rules], "?")
        return dict(zip(self.names, marks.tolist(), strict=True))

    def codes(self, lone: bool = False) -> dict[str, list[float]]:
        """Return the undeclared codes of the columns that have any."""
        marks = self.marks()
        found = {mark: self._extremes[mark].codes(lone) for mark in {".", *marks.values()} & {".", ","}}
        by_column = {name: found.get(marks[name], found["."]).get(i) for i, name in enumerate(self.names)}
        return {name: sorted(codes) for name, codes in by_column.items() if codes}

    def holds(self, column: int, value: float) -> bool:
        """Tell whether a value is among the lowest or highest of a column."""
        return any((ends.values[:, column] == [[value], [-value]]).any() for ends in self._extremes.values())

    def objections(self, times: np.ndarray | None) -> dict[str, str]:
        """Return why each column is no observation, or "" if it is one. `times` are those of the sample's rows."""
        sample, values = self.sample, self.parse(self.sample, self.names)[0]
        numbers, strange = self.counts[:, :MISSING].sum(1), self.counts[:, WORD:].sum(1)
        low, high = (self._extremes["."].values[end, :, 0] * sign for end, sign in enumerate([1, -1]))
        different = np.count_nonzero(self._extremes["."].counts[0], 1)
        whole, leading, nameless = (
            ~self._fractional,
            next(iter(sample.columns)),
            len(sample.unnamed) == len(sample.columns),
        )

        def stated(i: int, name: str) -> str:
            column, plain = sample.columns[name], plain_name(name)
            if is_time_name(name) or column.dtype.kind in "mM":
                return "time"
            if strange[i] > numbers[i]:
                # A word that keeps coming among numbers is some logger's way to say that a value is missing.
                logged = different[i] > 9 or len(set(column[np.isnan(values[i])])) < 3
                if not logged or numbers[i] <= self.counts[i, WITH_DIGITS]:
                    return "text"
            if whole[i] and (column.dtype.kind == "b" or _FLAG.fullmatch(plain)):
                return "flags"
            if not numbers[i]:
                return "empty"
            padded = numbers[i] > 1 and low[i] == high[i] and re.fullmatch(r"0\d*[1-9]\d*", str(column[0]))
            index = name == leading and name in sample.unnamed and not nameless
            return "identifier" if whole[i] and (padded or index or _IDENTIFIER.fullmatch(plain)) else ""

        roles = {name: sample.roles.get(name) or stated(i, name) for i, name in enumerate(self.names)}
        steps, timed, many = np.diff(values), times is not None, len(sample) > 9
        by_one = whole & (np.maximum((steps == 1).sum(1), (steps == -1).sum(1)) > 0.9 * steps.shape[1])
        numbering = (np.array(self.names) == leading) & (low < 2) & (timed and len(sample) > 2)
        unnamed = np.array([name in sample.unnamed for name in self.names], bool)
        signs = [
            by_one & (many | numbering),
            _follows(values, times),
            whole & unnamed & (low >= 0) & (high == 1) & (timed and many),
        ]
        looks = dict(zip(self.names, np.select(signs, ["row counter", "time", "flags"], "").tolist(), strict=True))
        # What only looks like no observation is one after all if there is no other, or if the model counts on it.
        free = [name for name, role in roles.items() if not role]
        return roles if len(free) == self._width or all(map(looks.get, free)) else roles | {n: looks[n] for n in free}


def _follows(values: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Tell which columns repeat the time: in some unit from any origin, as a decimal year, or as one of its parts."""
    if times is None or (timed := ~np.isnan(times)).sum() < 5:
        return np.zeros(len(values), bool)
    ticks, values = to_ticks(times[timed]), np.where(np.abs(values) < 1e30, values, np.nan)[:, timed]
    quarter_step = np.median(np.abs(np.diff(ticks))) / 4
    units = [1e-3, 1 / 60, 1, 60, 1e3] if times.dtype.kind == "f" else [1e-3, 1, 1e3, 1e6, 60e6, 3600e6, DAY, 7 * DAY]
    follows = np.any([np.ptp(values * unit - ticks, axis=1) < quarter_step for unit in units], 0)
    if times.dtype.kind != "M":
        return follows
    # A month's decimal year may be that of its start, its middle or its end.
    offsets, slack = (values - 1970) * _YEAR - ticks, quarter_step + 4 * DAY
    follows |= (np.abs(offsets) < 4 * slack).all(1) & (np.ptp(offsets, axis=1) < slack)
    when = pd.DatetimeIndex(times[timed])
    fields = [when.year, when.year % 100, when.month, when.day, when.day_of_year, when.hour, when.minute]
    fields += [when.day_of_week, when.day_of_week + 1, (when.day_of_week + 1) % 7]
    return follows | np.any([(values == np.asarray(field)).all(1) & np.any(field) for field in fields], 0)
