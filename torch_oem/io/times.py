"""Which columns tell the time, and what time they tell."""

import re
from typing import NamedTuple

import numpy as np

from torch_oem.io import dates
from torch_oem.io.cells import MAYBE_COMMA, MAYBE_POINT, kind, read_columns, with_thousands
from torch_oem.io.dates import ORDERS, TIME_OF_DAY, compose, microseconds
from torch_oem.io.table import Table

# Each part of a time: its names, its greatest value, and the parts that may follow it.
_PARTS = {
    "year": (r"years?|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o", np.inf, ("month", "quarter", "day of year", "week")),
    "month": (r"months?|mon?|mm|monat|mois|mes", 12, ("day",)),
    "quarter": (r"quarter|qtr", 4, ()),
    "week": (r"week|wk", 53, ()),
    "day of year": (r"doy|day of year|dayofyear|j ?day|julian day|yday|days?|dy|dd|tag|jour|d[ií]a", 367, ("hour",)),
    "day": (r"days?|dy|dd|tag|jour|d[ií]a", 32, ("hour",)),
    "hour": (r"hours?|hr|hh|stunde|heure|hora", 24, ("minute",)),
    "minute": (r"minutes?|min|mn|mm( 2)?|mi", 60, ("second",)),
    "second": (r"seconds?|secs?|ss", 61, ()),
}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_TIME = re.compile(
    r"((\w+ )?(date|datum|datetime|timestamp)|(valid |obs |local |utc |elapsed |unix |date |sample )?time)"
    r"( (utc|gmt|local|stamp|step|index|start|end|m?s|sec|seconds|min|h|hours|days))?"
    r"|zeit|fecha|yyyymm(dd(hh(mm)?)?)?|m?jd|epoch|decimal year|t m?s"
)
# Shorter names such as "min", "mm" and "DD" are as often data, and count only after the part that precedes them.
_CALENDAR = re.compile(r"year|month|week|day|hour|minute|second|quarter|yr|yyyy|jahr|doy|day of year|weekday")
# These count hours of sunshine or days of frost as often as they tell the time, so their values must decide.
_AMOUNT = re.compile(r"(year|month|week|day|hour|minute|second|quarter)s")
_COUNTER = re.compile(r"t|k|n|i|step|cycle|index|idx|sample|frame|iteration|period|elapsed|unnamed \d+")


class Style(NamedTuple):
    """One way to read the cells of a time."""

    order: str = "ymd"
    century: int = 1940  # the first of the hundred years that two digits can mean
    thousands: bool = False  # whether 1,250 is a whole number


def plain_name(name: str) -> str:
    """Reduce a column's name to lower-case words, without a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name[:200]).lower()))


def is_time_name(name: str) -> bool:
    """Tell whether a name says that its column is time."""
    return bool(_TIME.fullmatch(plain := plain_name(name)) or _CALENDAR.fullmatch(plain))


class TimeColumns:
    """Finds a table's time from its first rows, and then reads it in any block."""

    def __init__(self, table: Table, option: str | None, taken: set[str], dated: bool) -> None:
        """Columns in `taken` are observations. Without `dated`, a number such as 202401 is no date."""
        self.parts: dict[str, str] = {}  # the column that plays each role
        self.orders, self.warnings = list(ORDERS.values()), list[str]()
        self._table, self._format = table, ""
        if option is None:
            names = [name for name in table.columns if name not in taken]
            self._detect(names if len(names) < 200 else names[:100] + names[-100:])
        elif option.lower() != "none":
            self._obey(option)
        self.columns = list(self.parts.values())
        self.name = self.columns[0] if len(self.columns) == 1 and self.columns[0] not in table.unnamed else "time"
        self.example = str(table.columns[self.columns[0]][0]) if self.columns else ""
        self._form = self._date_form(self.parts["number"]) if dated and "number" in self.parts else ""

    def _obey(self, option: str) -> None:
        table = self._table
        if styled := re.fullmatch(rf"([^%]*):([^:%]*%.*|{'|'.join(ORDERS)})", option):
            option, self.orders = styled[1], [ORDERS.get(styled[2], "ymd")]
            self._format = "" if styled[2] in ORDERS else styled[2]
        names = [table.find(name, "--time") for name in ([option] if option in table.columns else option.split(","))]
        if not self._format and len(names) > 1:
            self._detect(names)
        if len(self.parts) != len(names):
            first, *others = (_content(table.columns[name]) for name in names)
            roles = ["year", "month", "day", "hour", "minute", "second"]
            if self._format or first != "number" or not others:
                roles = ["date" if self._format or first == "word" else first.replace("missing", "date")]
                textual = self._format or set(others) != {"number"}
                roles += [f"text {n}" for n in range(len(others))] if textual else ["hour", "minute", "second"]
            if len(names) > len(roles):
                raise ValueError(f"--time names {len(names)} columns, but a time has at most {len(roles)} parts.")
            self.parts = dict(zip(roles, names, strict=False))

    def _detect(self, names: list[str]) -> None:
        table = self._table
        names = sorted(names, key=lambda name: (table.roles.get(name) != "labels", not is_time_name(name)))
        content = {name: _content(table.columns[name]) for name in names}

        def first(wanted: str, pattern: str | re.Pattern[str] = ".*") -> str:
            free = (name for name in names if content[name] == wanted and name not in self.parts.values())
            return next((name for name in free if re.fullmatch(pattern, plain_name(name))), "")

        def follow(*roles: str) -> None:
            for role in roles:
                name = first("number", _PARTS[role][0]) or first("word", _PARTS[role][0]) * (role == "month")
                if name and (not self.parts or content[name] == "word" or self._completes(role, name)):
                    self.parts[role] = name
                    return follow(*_PARTS[role][2])
            return None

        dated, stamp = first("date"), first("number", _TIME)
        if dated and (is_time_name(dated) or len(table) < 3 or len(set(table.columns[dated])) > 1 or not stamp):
            self.parts["date"] = dated
        elif stamp and self._date_form(stamp):
            self.parts["number"] = stamp
        else:
            follow("year")
        day = next(iter(self.parts.values()), "")
        if day and "hour" not in self.parts and not _has_time_of_day(table.columns[day]):
            bare = first("number", "time|zeit|hhmm") or first("date", "time|zeit") or first("word", "time|zeit")
            clock = first("duration") or bare * _lacks_colons(table.columns.get(bare, np.ones(0)))
            if clock and (is_time_name(clock) or clock in table.unnamed or self._repeats()):
                self.parts["duration"] = clock
            elif "year" not in self.parts:
                follow("hour")
        if "date" in self.parts and (zone := first("word", "tz|tz cd|time ?zone")):
            self.parts["text"] = zone
        if list(self.parts) == ["date"] and not is_time_name(dated) and len(set(table.columns[dated])) == 1:
            self.parts = {} if len(table) > 2 else self.parts  # such as the day of a download
        if len(self.parts) > 1 or "date" in self.parts or (self.parts and not stamp):
            return
        self.parts = {}
        if name := stamp or first("duration") or first("word", _TIME):
            # A column called "date" that cannot be read must stop the run: without it, gaps would go unseen.
            self.parts[content[name].replace("word", "date")] = name
        elif (name := first("number", _CALENDAR)) or ((name := first("number", _AMOUNT)) and self._in_order(name)):
            follow(*(role for role in _SECONDS if re.fullmatch(_PARTS[role][0], plain_name(name))))
            self.parts = self.parts if len(self.parts) > 1 else {"number": name}
        else:
            self._by_content([name for name in names if content[name] == "number"])
            if self.parts and len(table.unnamed) == len(table.columns):
                taken = ", ".join(self.parts.values())
                self.warnings.append(f"There is no header, and {taken} looks like time. If not, pass --time none.")

    def _numbers(self, name: str) -> np.ndarray:
        values = read_columns([self._table.columns[name]], len(self._table))[0]
        return values[np.abs(values) < 1e100]

    def _repeats(self) -> bool:
        """Tell whether the parts found so far leave many rows with the same time."""
        stamps = set(zip(*(self._table.columns[name] for name in self.parts.values()), strict=True))
        return len(stamps) < 0.8 * len(self._table)

    def _in_order(self, name: str) -> bool:
        steps = np.diff(self._numbers(name))
        return bool(max((steps >= 0).sum(), (steps <= 0).sum()) >= 0.9 * len(steps))

    def _completes(self, role: str, name: str) -> bool:
        """Tell whether a column that is named like the next part of the time is that, and not an observation."""
        values = self._numbers(name)
        named = not _AMOUNT.fullmatch(plain_name(name)) and (values % 1 == 0).all()
        return ((values >= 0) & (values <= _PARTS[role][1])).sum() >= 0.9 * len(values) and (named or self._repeats())

    def _by_content(self, names: list[str]) -> None:
        """Find time where no name says so: a year, month and day, a date in digits, or a rising number."""
        table = self._table
        leading = [n for n in list(table.columns)[:5] if n in names and (n in table.unnamed or len(table) > 9)]
        ranges = {"year": (1500, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
        for (role, (low, high)), name in zip(ranges.items(), leading[: len(names) - 1], strict=False):
            if (self.parts and not self._repeats()) or not np.isin(self._numbers(name), range(low, high + 1)).all():
                break
            self.parts[role] = name
        if len(self.parts) > 1 and not self._repeats():
            return
        self.parts = {}
        for name in names if len(names) > 1 else []:
            label, values = table.roles.get(name) == "labels", self._numbers(name)
            steps = np.diff(values[::-1] if (np.diff(values) < 0).all() and not label else values)
            # "T" is a temperature far more often than a time.
            named = label or (name != "T" and _COUNTER.fullmatch(plain_name(name)))
            # A few rows of data can rise evenly by chance, but hardly by exactly one.
            even = len(steps) > 1 and np.isclose(steps, steps.min() if len(steps) > 8 else 1, rtol=0.02).mean() > 0.5
            dated = name in table.unnamed or self._date_form(name) or ((values > 1500) & (values < 2200)).all()
            if (steps > 0).all() and (named or (name in leading[:1] and even and dated)):
                self.parts = {"number": name}
                return

    def _date_form(self, name: str) -> str:
        """Return the format of numbers that are dates, "serial" for a spreadsheet's, or nothing for mere numbers."""
        values, called_date = self._numbers(name), re.search("dat[eu]|yyyy|fecha", name.lower())
        if not len(values):
            return ""
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 1
        # Seconds are counted in tenths, but days in hours and minutes.
        in_days = np.isclose(step * np.array([12, 24, 48, 96, 144, 288, 1440]), 1, rtol=0.01).any()
        serial = called_date or (values.min() > 20000 and (in_days or ("stamp" in name.lower() and step <= 1)))
        if serial and 3000 < values.min() <= values.max() < 80000:
            return "serial"
        # Under another name, ten digits are more likely seconds since 1970.
        forms = ["%Y%m", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"] + ["%Y%m%d%H", "%Y%j", "%y%m%d"] * bool(called_date)
        return next((form for form in forms if np.isnat(dates.from_digits(values, form)).mean() < 0.1), "")

    def styles(self) -> list[Style]:
        """Return the ways in which these times might be read, the most usual first."""
        if list(self.parts) == ["number"] and not self._form:
            return [Style(), Style(thousands=True)]
        styles = []
        for order in self.orders if "date" in self.parts else ["ymd"]:
            one, other = (self.read(self._table[:20], Style(order, century)) for century in (1900, 2000))
            short = one[one < other].astype("M8[Y]").astype(int) + 1970 if one.dtype.kind == "M" else []
            # A record that crosses the usual limit of 1940 starts or ends in the year of its first row.
            centuries = [1940, 1900, *(min(int(short[0]) + shift, 1940) for shift in (0, 1))] if len(short) else [1940]
            styles += [Style(order, century) for century in dict.fromkeys(centuries)]
        return styles

    def read(self, table: Table, style: Style, before: int = 0) -> np.ndarray:
        """Return each row's time, or NaN or NaT where it is unreadable. With no time, rows count on from `before`."""
        if not self.parts:
            return before + np.arange(len(table), dtype=float)
        numeric = [role for role in self.parts if role in _PARTS or role == "number"]
        values, spellings = read_columns([table.columns[self.parts[role]] for role in numeric], len(table))
        if "number" in self.parts and (stored := table.columns[self.parts["number"]]).dtype == "f4":
            values[numeric.index("number")] = dates.unrounded(stored)
        values = with_thousands(values, np.isin(spellings, [MAYBE_POINT, MAYBE_COMMA]) & style.thousands)
        parts = dict(zip(numeric, np.where(np.abs(values) < 1e100, values, np.nan), strict=True))
        ones = np.ones(len(table))
        if "date" in self.parts:
            times = self._dates(table, style)
        elif self._form == "serial":
            times = np.datetime64("1899-12-30", "us") + microseconds(np.round(parts["number"] * 86400))
        elif self._form:
            times = dates.from_digits(parts["number"], self._form, style.century)
        elif len(parts) == len(self.parts) == 1:
            return next(iter(parts.values()))
        elif "week" in parts:
            in_first_week = compose(parts["year"], ones, 4 * ones, style.century)
            weekday = (in_first_week.astype("M8[D]").astype(float) + 3) % 7
            times = in_first_week + microseconds(((parts["week"] - 1) * 7 - weekday) * 86400)
        elif "year" in parts:
            month = parts.get("month", parts.get("quarter", ones) * 3 - 2)
            if "month" in parts and np.isnan(month).any():
                month = np.fmax(month, [dates.month_number(str(cell)) for cell in table.columns[self.parts["month"]]])
            times = compose(parts["year"], month, parts.pop("day", ones), style.century)
            times = times + microseconds((parts.get("day of year", ones) - 1) * 86400)
        else:
            times = microseconds(0 * ones)
        if "duration" in self.parts:
            cells = table.columns[self.parts["duration"]]
            times = times + (cells.astype("m8[us]") if cells.dtype.kind == "m" else dates.to_durations(cells))
        return times + microseconds(sum((parts[role] * _SECONDS[role] for role in parts.keys() & _SECONDS), 0 * ones))

    def _dates(self, table: Table, style: Style) -> np.ndarray:
        texts = [table.columns[name] for role, name in self.parts.items() if role == "date" or role.startswith("text")]
        if texts[0].dtype.kind == "M":
            return texts[0].astype("M8[us]")
        cells = np.array([" ".join(map(_text, row)) for row in zip(*texts, strict=True)], object)
        try:
            return dates.by_format(cells, self._format) if self._format else dates.to_dates(cells, *style[:2])
        except (ValueError, re.error) as error:
            raise ValueError(f"--time has a date format that cannot be used: {error}.") from None


def _text(cell: object) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) else str(cell).strip()


def _has_time_of_day(cells: np.ndarray) -> bool:
    if cells.dtype.kind == "M":
        return bool((cells.astype("M8[D]") < cells).any())
    return any(match[0].strip("0:") for cell in cells[:50] if (match := TIME_OF_DAY.search(str(cell)[:100])))


def _lacks_colons(cells: np.ndarray) -> bool:
    """Tell whether a column holds times of day such as 0930 or 09.30.00."""
    texts = filter(None, cells[:50] if cells.dtype.kind == "O" else [])
    return {bool(dates.TIME_WITHOUT_COLONS.fullmatch(text)) and text.count(".") != 1 for text in texts} == {True}


def _content(cells: np.ndarray) -> str:
    """Say what a column mostly holds: "date", "duration", "number", "word" or "missing"."""
    if cells.dtype.kind != "O":
        return {"M": "date", "m": "duration"}.get(cells.dtype.kind, "number")
    sample = cells[:: 1 + len(cells) // 20]
    kinds = ["duration" if TIME_OF_DAY.fullmatch(cell.strip()) else kind(cell) for cell in sample]
    found = max(("time", "duration", "number", "word"), key=kinds.count)
    return found.replace("time", "date") if found in kinds else "missing"
