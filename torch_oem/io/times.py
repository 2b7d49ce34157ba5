"""Which columns tell the time, and what time they tell."""

import re

import numpy as np
import pandas as pd

from torch_oem.io.cells import kind, to_numbers
from torch_oem.io.clock import is_even
from torch_oem.io.dates import (
    ORDERS,
    TIME_OF_DAY,
    TIME_WITHOUT_COLONS,
    compose,
    from_numbers,
    microseconds,
    month_number,
    to_dates,
    to_durations,
)
from torch_oem.io.table import Table

_PARTS = {
    "year": r"years?|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o",
    "month": r"months?|mon?|mm|monat|mois|mes",
    "quarter": r"quarter|qtr",
    "week": r"week|wk",
    "day of year": r"doy|day of year|dayofyear|j ?day|julian day|yday",
    "day": r"days?|dy|dd|tag|jour|d[ií]a",
    "hour": r"hours?|hr|hh|stunde|heure|hora",
    "minute": r"minutes?|min|mn|mm( 2)?|mi",
    "second": r"seconds?|secs?|ss",
}
_NEXT_PARTS = {"year": ("month", "quarter", "day of year", "day", "week"), "month": ("day",), "day of year": ("hour",)}
_NEXT_PARTS |= {"day": ("hour",), "hour": ("minute",), "minute": ("second",)}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_TIME = re.compile(
    r"((\w+ )?(date|datum|datetime|timestamp)|(valid |obs |local |utc |elapsed |unix |date |sample )?time)"
    r"( (utc|gmt|local|stamp|step|index|start|end|m?s|sec|seconds|min|h|hours|days))?"
    r"|zeit|fecha|yyyymm(dd(hh(mm)?)?)?|m?jd|epoch|decimal year|t m?s"
)
# Shorter names such as "min", "mm" and "DD" are as often data, and count only after the part that precedes them.
_CALENDAR = re.compile(r"(year|month|week|day|hour|minute|second|quarter)s?|yr|yyyy|jahr|doy|day of year|weekday")
_COUNTER = re.compile(r"t|k|n|i|step|cycle|index|idx|sample|frame|iteration|period|elapsed|unnamed \d+")


def plain_name(name: str) -> str:
    """Reduce a column's name to lower-case words, without a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name).lower()))


def is_time_name(name: str) -> bool:
    """Tell whether a name says that its column is time."""
    return bool(_TIME.fullmatch(plain := plain_name(name)) or _CALENDAR.fullmatch(plain))


class TimeColumns:
    """Finds a table's time from its first rows, and then reads it in every block."""

    def __init__(self, table: Table, option: str | None, taken: set[str], order: str | None) -> None:
        self.parts: dict[str, str] = {}  # the column that plays each role
        self.orders = [order] if order else list(ORDERS.values())  # the readings of a date that still fit
        self.warnings: list[str] = []
        self._format: str | None = None
        self._compact: bool | None = None
        if option is None:
            self._detect(table, [name for name in table.columns if name not in taken])
        elif option.lower() != "none":
            self._obey(table, option)
        self.columns = list(self.parts.values())
        self.name = self.columns[0] if len(self.columns) == 1 and self.columns[0] not in table.unnamed else "time"

    def _obey(self, table: Table, option: str) -> None:
        if styled := re.fullmatch(rf"([^%]*):([^:%]*%.*|{'|'.join(ORDERS)})", option):
            option = styled[1]
            self.orders = [ORDERS.get(styled[2], "ymd")]
            self._format = None if styled[2] in ORDERS else styled[2]
        names = [table.find(name, "--time") for name in ([option] if option in table.columns else option.split(","))]
        if not self._format and len(names) > 1:
            self._detect(table, names)
        if len(self.parts) != len(names):
            first = _content(table.columns[names[0]])
            roles = ["year", "month", "day", "hour", "minute", "second"]
            if self._format or first != "number" or len(names) == 1:
                roles = ["date" if self._format or first == "word" else first]
                textual = self._format or any(_content(table.columns[name]) != "number" for name in names[1:])
                roles += [f"text {n}" for n in range(1, len(names))] if textual else ["hour", "minute", "second"]
            if len(names) > len(roles):
                raise ValueError(f"--time names {len(names)} columns, but a time has at most {len(roles)} parts.")
            self.parts = dict(zip(roles, names, strict=False))

    def _detect(self, table: Table, names: list[str]) -> None:
        names = sorted(names, key=lambda name: (name not in table.labels, not is_time_name(name)))
        content = {name: _content(table.columns[name]) for name in names}
        plain = {name: plain_name(name) for name in names if content[name] != "missing"}

        def first(wanted: str, pattern: str | re.Pattern[str] = ".*") -> str | None:
            free = (name for name in plain if content[name] == wanted and name not in self.parts.values())
            return next((name for name in free if re.fullmatch(pattern, plain[name])), None)

        def follow(roles: tuple[str, ...]) -> None:
            for role in roles:
                if name := first("number", _PARTS[role]) or (role == "month" and first("word", _PARTS[role])):
                    role = "day of year" if role == "day" and list(self.parts) == ["year"] else role
                    self.parts[role] = name
                    return follow(_NEXT_PARTS.get(role, ()))
            return None

        dated, stamp = first("date"), first("number", _TIME)
        if dated and (is_time_name(dated) or _varies(table.columns[dated])):
            self.parts["date"] = dated
        elif stamp and from_numbers(to_numbers(table.columns[stamp], table.decimal)[0], stamp) is not None:
            self.parts["number"] = stamp
        else:
            follow(("year",))
        if self.parts and not self._has_time_of_day(table):
            bare = (
                name for name in plain if plain[name] in ("time", "zeit", "hhmm") and name not in self.parts.values()
            )
            if clock := first("duration") or next((name for name in bare if _lacks_colons(table.columns[name])), None):
                self.parts["duration"] = clock
            elif "year" not in self.parts:
                follow(("hour",))
        if "date" in self.parts and (zone := first("word", "tz|tz cd|time ?zone")):
            self.parts["text"] = zone
        if len(self.parts) > 1 or "date" in self.parts or (self.parts and not stamp):
            return
        self.parts = {}
        if name := stamp or first("duration") or first("word", _TIME):
            # A column called "date" that cannot be read must stop the run: without it, gaps would go unseen.
            self.parts[content[name].replace("word", "date")] = name
        elif name := first("number", _CALENDAR):
            follow(tuple(role for role in _SECONDS if re.fullmatch(_PARTS[role], plain[name])))
            self.parts = self.parts or {"number": name}
        else:
            self.parts = _unnamed_time(table, [name for name in names if content[name] == "number"])
            if self.parts and len(table.unnamed) == len(table.columns):
                taken = ", ".join(self.parts.values())
                self.warnings.append(f"There is no header, and {taken} looks like time. If not, pass --time none.")

    def _has_time_of_day(self, table: Table) -> bool:
        cells = table.columns[next(iter(self.parts.values()))]
        if cells.dtype.kind == "M":
            return bool((cells.astype("M8[D]") < cells).any())
        timed = (match for cell in cells[:50] if (match := TIME_OF_DAY.search(str(cell))))
        return "hour" in self.parts or any(match[0].strip("0:") for match in timed)

    def narrow(self, table: Table) -> dict[str, np.ndarray]:
        """Keep the orders of day, month and year that read the most dates, and return what each of them reads."""
        texts = [table.columns[name] for role, name in self.parts.items() if role == "date" or role.startswith("text")]
        if "date" not in self.parts or texts[0].dtype.kind == "M":
            self.orders = self.orders[-1:]
            return {self.orders[0]: texts[0].astype("M8[us]")} if "date" in self.parts else {}
        cells = np.array([" ".join(map(_text, row)) for row in zip(*texts, strict=True)], object)
        if self._format:
            try:
                dates = pd.to_datetime(cells, format=self._format, errors="coerce", utc=True)
            except (ValueError, re.error) as error:
                raise ValueError(f"--time has a date format that cannot be used: {error}") from None
            return {"ymd": dates.tz_localize(None).to_numpy("M8[us]")}
        readings = {order: to_dates(cells, order) for order in self.orders}
        fewest = min(np.isnat(dates).sum() for dates in readings.values())
        self.orders = [order for order, dates in readings.items() if np.isnat(dates).sum() == fewest]
        return {order: readings[order] for order in self.orders}

    def _dates(self, table: Table) -> np.ndarray:
        readings = self.narrow(table)
        one, *others = readings.values()
        differ = np.flatnonzero(np.any([one.view(int) != other.view(int) for other in others], axis=0))
        if not len(differ):
            return one
        name, row = self.parts["date"], differ[0]
        styles = {order: style for style, order in ORDERS.items() if order in readings}
        even = [order for order, dates in readings.items() if is_even(dates[~np.isnat(dates)])]
        cell, fix = table.columns[name][row], " or ".join(f"--time '{name}:{style}'" for style in styles.values())
        if len(even) != 1:
            raise table.fault(row, f"the date {cell!r} can be read {' or '.join(styles.values())}. Pass {fix}.")
        self.orders = even
        self.warnings.append(
            f"Dates such as {cell!r} ({table.place} {table.rows[row]}) were read {styles[even[0]]}, "
            f"since only that spaces them evenly. To settle it, pass {fix}."
        )
        return readings[even[0]]

    def read(self, table: Table) -> np.ndarray:
        """Return each row's time as a number, a date or a duration. NaN or NaT stands for one that is unreadable."""
        numeric = (role for role in self.parts if role in _PARTS or role == "number")
        parts = {role: to_numbers(table.columns[self.parts[role]], table.decimal)[0] for role in numeric}
        parts = {role: np.where(np.abs(numbers) < 1e100, numbers, np.nan) for role, numbers in parts.items()}
        ones = np.ones(len(table.rows))
        if "date" in self.parts:
            times = self._dates(table)
        elif "number" in parts:
            dates = from_numbers(parts["number"], self.parts["number"], self._compact)
            self._compact = dates is not None
            if dates is None:
                return parts["number"]
            times = dates
        elif len(parts) == len(self.parts) == 1:
            return next(iter(parts.values()))
        elif "week" in parts:
            in_first_week = compose(parts["year"], ones, 4 * ones)
            weekday = (in_first_week.astype("M8[D]").astype(float) + 3) % 7
            times = in_first_week + microseconds(((parts["week"] - 1) * 7 - weekday) * 86400)
        elif "year" in parts:
            month = parts.get("month", parts.get("quarter", ones) * 3 - 2)
            if "month" in parts and np.isnan(month).any():
                month = np.fmax(month, [month_number(str(cell)) for cell in table.columns[self.parts["month"]]])
            times = compose(parts["year"], month, parts.pop("day", ones))
            times = times + microseconds((parts.get("day of year", ones) - 1) * 86400)
        else:
            times = microseconds(0 * ones)
        if "duration" in self.parts:
            cells = table.columns[self.parts["duration"]]
            times = times + (cells.astype("m8[us]") if cells.dtype.kind == "m" else to_durations(cells))
        return times + microseconds(sum((parts[role] * _SECONDS[role] for role in parts.keys() & _SECONDS), 0 * ones))


def _text(cell: object) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) else str(cell).strip()


def _lacks_colons(cells: np.ndarray) -> bool:
    """Tell whether a column holds times of day such as 0930 or 09.30.00."""
    texts = (cell.strip() for cell in cells[:50] if cells.dtype.kind == "O")
    return {bool(TIME_WITHOUT_COLONS.fullmatch(text)) and text.count(".") != 1 for text in texts if text} == {True}


def _varies(cells: np.ndarray) -> bool:
    return len(cells) < 3 or bool((cells != cells[0]).any())


def _content(cells: np.ndarray) -> str:
    """Say what a column mostly holds: "date", "duration", "number", "word" or "missing"."""
    if cells.dtype.kind != "O":
        return {"M": "date", "m": "duration"}.get(cells.dtype.kind, "number")
    sample = cells[:: 1 + len(cells) // 20]
    kinds = ["duration" if TIME_OF_DAY.fullmatch(cell.strip()) else kind(cell) for cell in sample]
    found = max(("time", "duration", "number", "word"), key=kinds.count)
    return found.replace("time", "date") if found in kinds else "missing"


def _unnamed_time(table: Table, names: list[str]) -> dict[str, str]:
    """Find time by what a column holds: a counter, or a year, month and day, where no name says so."""
    leading = [name for name in list(table.columns)[:5] if name in table.unnamed and name in names]
    parts: dict[str, str] = {}
    ranges = {"year": (1500, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
    for (role, (low, high)), name in zip(ranges.items(), leading[: len(names) - 1], strict=False):
        if not np.isin(to_numbers(table.columns[name])[0], np.arange(low, high + 1)).all():
            break
        parts[role] = name
        stamps = set(zip(*(table.columns[name] for name in parts.values()), strict=True))
        if len(parts) > 1 and len(stamps) == len(table.rows):
            return parts
    for name in names if len(names) > 1 else []:
        # "T" is a temperature far more often than a time.
        named = name in table.labels or (name != "T" and _COUNTER.fullmatch(plain_name(name)))
        if named or (name in leading[:1] and len(table.rows) > 2):
            steps = np.diff(to_numbers(table.columns[name], table.decimal)[0])
            steps = steps[np.isfinite(steps)]
            steps = -steps if (steps < 0).all() and name not in table.labels else steps
            # A few rows of data can rise evenly by chance, but hardly by exactly one.
            even = len(steps) and np.isclose(steps, steps.min() if len(steps) > 8 else 1).mean() > 0.5
            if (steps > 0).all() and (named or even):
                return {"number": name}
    return {}
