"""Which columns tell the time, and what time they tell."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from torch_oem._names import option
from torch_oem.io import cells
from torch_oem.io.table import Table, check_limit

# Each part of a time: its names, its greatest value, and the parts that may follow it.
_PARTS = {
    "year": (r"years?|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o", 2300, ("month", "quarter", "day of year", "week")),
    "month": (r"months?|mon?|mm|monat|mois|mes", 12, ("day",)),
    "quarter": (r"quarter|qtr", 4, ()),
    "week": (r"week|wk", 53, ()),
    "day of year": (r"doy|day of year|dayofyear|j ?day|julian day|yday|days?|dy|dd|tag|jour|d[ií]a", 367, ("hour",)),
    "day": (r"days?|dy|dd|tag|jour|d[ií]a", 32, ("hour",)),
    "hour": (r"hours?|hr|hh|stunde|heure|hora", 24, ("minute",)),
    "minute": (r"minutes?|min|mn|mm( 2)?|mi", 60, ("second",)),
    "second": (r"seconds?|secs?|ss", 61, ()),
}
_FALLING = ["year", "month", "day", "hour", "minute", "second"]
_STAMP = r"(\w+ )?(date|datum|datetime|timestamp)|(valid |obs |local |utc |elapsed |unix |date |sample )?time"
_TIME = rf"({_STAMP})( (utc|gmt|local|stamp|step|index|start|end|m?s|sec|seconds|min|h|hours|days))?"
_TIME += r"|zeit|fecha|yyyymm(dd(hh(mm)?)?)?|m?jd|epoch|decimal year|t m?s"
# Shorter names such as "min", "mm" and "DD" are as often data, and count only after the part that precedes them.
_CALENDAR = r"year|month|week|day|hour|minute|second|quarter|yr|yyyy|jahr|doy|day of year|weekday"
# These count hours of sunshine or days of frost as often as they tell the time, so their values must decide.
_AMOUNT = r"(year|month|week|day|hour|minute|second|quarter)s"
_COUNTER = r"t|k|n|i|step|cycle|index|idx|sample|frame|iteration|period|elapsed|unnamed \d+"


class Style(NamedTuple):
    """One way to read the cells of a time."""

    order: str = "ymd"
    century: int = 1940  # the first of the hundred years that two digits can mean
    thousands: bool = True  # whether 1,250 is a whole number


def is_named(name: str, pattern: str = f"{_TIME}|{_CALENDAR}") -> bool:
    """Tell whether a name's lower-case words, without a unit in brackets, match: by default, those for a time."""
    return bool(re.fullmatch(pattern, " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", name[:200]).lower()))))


class TimeColumns:
    """Finds a table's time from its first rows, and then reads it in any block."""

    def __init__(self, table: Table, stated: str | None, taken: set[str], dated: bool) -> None:
        """Columns in `taken` are observations. Without `dated`, a number such as 202401 is no date."""
        self.parts: dict[str, str] = {}  # the column that plays each role
        self._table, self._taken, self._content = table, taken, cache(lambda name: cells.mostly(table.columns[name]))
        styled = re.findall(rf"^([^%]*):(?:([^:%]*%.*)|({'|'.join(cells.ORDERS)}))$", stated or "")
        self._format, self._order = map(str, styled[0][1:] if styled else ["", ""])
        if re.search(r"(%[a-zA-Z]).*\1", self._format):  # pandas names any other fault of a format itself
            raise ValueError(f"{option('time')} has a date format that names a part twice: {self._format}.")
        if (stated := styled[0][0] if styled else stated) is None:
            names = [name for name in table.columns if name not in taken]
            self._detect(names if len(names) < 200 else names[:100] + names[-100:])
        elif stated.lower() != "none":
            self._obey([stated] if stated in table.columns else stated.split(","))
        self.columns = list(self.parts.values())
        self.name = self.columns[0] if len(self.columns) == 1 and self.columns[0] not in table.unnamed else "time"
        self._form = self._date_form(self.parts["number"]) if dated and "number" in self.parts else []

    def _obey(self, names: list[str]) -> None:
        names = [self._table.find(name, option("time"))[0] for name in names]
        self._detect(names if len(names) > 1 and not self._format else [])
        if len(self.parts) != len(names):  # their names do not give their roles, so their order does
            first, *others = ("date" if self._format else self._content(name) for name in names)
            later = _FALLING[3:] if set(others) == {"number"} else [f"text {n}" for n in range(len(others))]
            roles = _FALLING if first == "number" and others else [re.sub("word|missing", "date", first), *later]
            check_limit(len(names), f"columns in {option('time')}", len(roles), "Name only the parts of one time.")
            self.parts = dict(zip(roles, names, strict=False))

    def _detect(self, names: list[str]) -> None:
        table, parts = self._table, self.parts
        names = sorted(names, key=lambda name: (table.roles.get(name) != "labels", not is_named(name)))

        def first(content: str, pattern: str = ".*") -> str:
            named = (name for name in names if is_named(name, pattern) and name not in parts.values())
            return next((name for name in named if self._content(name) in content), "")

        def follow(*roles: str) -> None:
            for role in roles:
                name = first("number or word" if role == "month" else "number", _PARTS[role][0])
                if name and (not parts or self._completes(role, name, not is_named(name, _AMOUNT))):
                    parts[role] = name
                    follow(*_PARTS[role][2])
                    break

        dated, stamp = first("date"), first("number", _TIME)
        # One date throughout is that of a download, unless a time of day goes with it.
        if dated and (is_named(dated) or len(table) < 3 or len(set(table.columns[dated])) > 1 or first("duration")):
            parts["date"] = dated
        elif stamp and self._date_form(stamp):
            parts["number"] = stamp
        else:
            follow("year")
        days = "|".join(str(cell)[:19] for name in parts.values() for cell in table.columns[name][:50])
        if parts and "hour" not in parts and not re.search(r"[1-9]\d?:\d\d|:\d?[1-9]", days):  # all are at midnight
            clock = first("duration") or first("number, date or word", "time|zeit|hhmm")
            if clock and cells.mostly(table.columns[clock], bare=True) == "duration":
                parts |= {"duration": clock} if is_named(clock) or clock in table.unnamed or self._tied() else {}
            follow(*["hour"] * parts.keys().isdisjoint(["year", "duration"]))
        if "date" in parts and (zone := first("word", "tz|tz cd|time ?zone")):
            parts["text"] = zone
        if parts and not (stamp and list(parts) == ["year"]):
            return
        steps = np.sign(np.diff(self._numbers(amount) if (amount := first("number", _AMOUNT)) else []))
        in_order = min((steps > 0).sum(), (steps < 0).sum()) <= len(steps) / 10
        # A column called "date" that cannot be read must stop the run: without it, gaps would go unseen.
        if name := stamp or first("duration") or first("word", _TIME):
            self.parts = {self._content(name).replace("word", "date"): name}
        elif name := first("number", _CALENDAR) or (amount if in_order else ""):
            follow(*(role for role in _FALLING[2:] if is_named(name, _PARTS[role][0])))
            self.parts = parts if len(parts) > 1 else {"number": name}
        elif len((numeric := [name for name in names if self._content(name) == "number"]) + [*self._taken]) > 1:
            self.parts = self._by_content(numeric)

    def _numbers(self, name: str, whole: bool = True) -> np.ndarray:
        """Return a column's numbers, as whole ones if they may all be."""
        values, spellings = cells.read_columns([self._table.columns[name]], len(self._table))
        whole = whole and not np.isin(spellings, [cells.POINT, cells.COMMA]).any()
        return (cells.with_thousands(values, spellings) if whole else values)[np.abs(values) < 1e100]

    def _tied(self) -> bool:
        """Tell whether the parts found so far leave many rows with the same time."""
        columns = [self._table.columns[name] for name in self.parts.values()]
        return len(set(zip(*columns, strict=True))) < 0.8 * len(self._table)

    def _completes(self, role: str, name: str, named: bool) -> bool:
        """Tell whether a column is the next part of the time, and not an observation."""
        fits = ((values := self._numbers(name, whole=False)) >= 0) & (values <= _PARTS[role][1])
        return fits.sum() >= 0.9 * len(values) and ((named and (values % 1 == 0).all()) or self._tied())

    def _by_content(self, names: list[str]) -> dict[str, str]:
        """Find time where no name says so: a year, month and day, a date in digits, or a rising number."""
        table = self._table
        leading = [n for n in list(table.columns)[:5] if n in names and (n in table.unnamed or len(table) > 9)]
        years = bool(leading) and (np.abs(self._numbers(leading[0]) - 1850) < 350).all()
        for role, name in zip(_FALLING * bool(years), leading[: len(names) + len(self._taken) - 1], strict=False):
            if (self._numbers(name) % 1).any() or (self.parts and not self._completes(role, name, named=False)):
                break
            self.parts[role] = name
        if len(self.parts) > 1 and not self._tied():
            return self.parts
        for name in names:
            label, steps = table.roles.get(name) == "labels", np.diff(self._numbers(name))
            if ((steps := -steps if (steps < 0).all() and not label else steps) > 0).all():
                # A few rows of data can rise evenly by chance, but hardly by exactly one.
                even = len(steps) > 1 and np.isclose(steps, steps.min() if len(steps) > 8 else 1, 0.02).mean() > 0.5
                dated = (name in leading or len(table) > 12) and self._date_form(name)
                opening = name in leading[:1] and (name in table.unnamed or years)
                if label or (name != "T" and is_named(name, _COUNTER)) or (even and (dated or opening)):
                    return {"number": name}  # "T" is a temperature far more often than a time
        return {}

    def _date_form(self, name: str) -> list[str]:
        """Return the parts of numbers that are dates, ["serial"] for a spreadsheet's, or nothing for mere numbers."""
        values, called_date = self._numbers(name), bool(re.search("dat[eu]|yyyy|fecha", name.lower()))
        # Seconds are counted in tenths, but days in hours and minutes.
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 1
        in_days = np.isclose(step * np.array([12, 24, 48, 96, 144, 288, 1440]), 1, 0.01).any()
        least = 3000 if called_date else 20000 if in_days or ("stamp" in name.lower() and step < 1) else np.inf
        if len(values) and least < values.min() <= values.max() < 80000:
            return ["serial"]
        # Under another name, ten digits are more likely seconds since 1970.
        for form in [_FALLING[:n] for n in (2, 3, 5, 6)] + [_FALLING[:4], ["year", "day of year"]] * called_date:
            parts = cells.digits_to_parts(values, form)
            fits = (parts["year"] > 1500) | (called_date & (len(form) == 3) & (parts["year"] < 100))
            fits &= np.all([parts[role] <= _PARTS[role][1] for role in form], 0) & ~np.isnat(cells.compose(parts))
            if fits.sum() > 0.9 * len(values):
                return form
        return []

    def styles(self) -> list[Style]:
        """Return the ways in which these times might be read, the most usual first."""
        if len(self.parts) == 1 and {"number", "year"} & set(self.parts) and not self._form:
            years = bool((np.abs(self._numbers(self.columns[0]) - 1850) < 350).all())
            return [Style(thousands=years), Style(thousands=not years)]
        styles, orders = [], [order for name, order in cells.ORDERS.items() if (self._order or name) == name]
        for order in orders if "date" in self.parts else ["ymd"]:
            one, other = (self.read(self._table[:20], Style(order, century)) for century in (1900, 2000))
            # A record that crosses the usual limit of 1940 starts or ends in the year of its first row.
            own = [1970 + int(year.view(int)) for year in one[one < other][:1].astype("M8[Y]")]
            styles += [Style(order, min(c, 1940)) for c in [1940, *(c for year in own for c in (1900, year, year + 1))]]
        return styles

    def read(self, table: Table, style: Style, before: int = 0) -> np.ndarray:
        """Return each row's time, or NaN or NaT where it is unreadable. With no time, rows count on from `before`."""
        given = {role: table.columns[name] for role, name in self.parts.items()}
        parts = {}
        for role, column in ((role, given[role]) for role in given if role in _PARTS or role == "number"):
            (values,), (spellings,) = cells.read_columns([cells.unrounded(column)], len(table))
            if role == "month" and np.isnan(values).any():
                values = np.fmax(values, [cells.MONTHS.get(str(cell).strip(" .").lower(), np.nan) for cell in column])
            values = cells.with_thousands(values, spellings * (style.thousands and role in ("number", "year")))
            parts[role] = np.where(np.abs(values) < 1e100, values, np.nan)
        if "date" in given:
            columns = [column for role, column in given.items() if role[:4] in ("date", "text")]
            times = cells.to_dates(columns, self._format, style.order, style.century)
        elif self._form == ["serial"]:
            times = np.datetime64("1899-12-30", "us") + cells.microseconds(np.round(parts["number"] * 86400))
        elif self._form:
            times = cells.compose(cells.digits_to_parts(parts["number"], self._form), style.century)
        elif len(parts) == len(given) < 2:
            return next(iter(parts.values()), before + np.arange(len(table), dtype=float))
        else:
            times, parts = cells.compose(parts, style.century), {}
        if (spans := given.get("duration")) is not None:
            seconds = spans / np.timedelta64(1, "s") if spans.dtype.kind == "m" else [*map(cells.to_seconds, spans)]
            times = times + cells.microseconds(np.asarray(seconds))
        return times + cells.compose(parts)
