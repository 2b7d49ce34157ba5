"""Dates and times of day as people write them."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: n for n, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
# pandas cannot read a time of day for us: it takes neither 24:00 nor a zone's abbreviation.
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?:(\d+) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([AaPp])\.?[Mm]\.?)?"
    rf" ?({'|'.join(_ZONES)})?(?:([+-])(\d\d):?(\d\d)?)?$"
)
TIME_WITHOUT_COLONS = re.compile(r"([01]\d|2[0-4])\.?([0-5]\d)(?:\.?([0-5]\d))?")
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}([-/]|[ -]?[QM])\d\d?|\d\d?[-/]\d{4}|\d{8}"
    rf"|(?=.*({'|'.join(name[:3] for name in _MONTHS.split())}))[\w ,./-]{{5,30}}",
    re.I,
)
_WEEKDAY_OR_ORDINAL = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")


def month_number(name: str) -> float:
    """Return the number of a month given by its English name, or NaN."""
    return _MONTH_NUMBERS.get(name.strip(" .").lower(), np.nan)


def is_time(cell: str) -> bool:
    """Tell whether a cell is spelled like a date, a time of day, or both."""
    day, seconds = _split(cell)
    if not day:
        return seconds == seconds
    return bool(_DATE.fullmatch(day)) and any(_plain(day, order)[1] for order in ORDERS.values())


def to_durations(cells: np.ndarray) -> np.ndarray:
    """Read times of day that have no date. NaT stands for anything else."""
    bare = (TIME_WITHOUT_COLONS.fullmatch(cell.strip()) for cell in cells)
    texts = (":".join(match.groups("00")) if match else cell for match, cell in zip(bare, cells, strict=True))
    return microseconds(np.array([np.nan if day else seconds for day, seconds in map(_split, texts)], float))


def by_format(cells: np.ndarray, form: str) -> np.ndarray:
    """Read dates with a format of `strptime`, in UTC where they name a zone. NaT stands for anything else."""
    return pd.to_datetime(cells, format=form, errors="coerce", utc=True).tz_localize(None).to_numpy("M8[us]", copy=True)


def to_dates(cells: np.ndarray, order: str, century: int) -> np.ndarray:
    """Read dates whose parts come in this order. Two-digit years fall in the 100 years from `century` on."""
    dates = np.full(len(cells), "NaT", "M8[us]")
    if order == "ymd":  # pandas reads ISO times in one go, but would take a bare number for a year
        iso = np.array([cell[4:8:3] == "--" and len(cell) >= 10 for cell in cells], bool)
        dates[iso] = by_format(cells[iso], "ISO8601")
    rest = np.isnat(dates)
    parts = [(*_plain(day, order), seconds) for day, seconds in map(_split, cells[rest])]
    texts, forms, seconds = np.array(parts, object).reshape(-1, 3).T
    days = dates[rest]
    for form in set(forms) - {""}:
        read = pd.DatetimeIndex(by_format(texts[forms == form], form))
        year, month, day = (part.to_numpy(float) for part in (read.year, read.month, read.day))
        days[forms == form] = compose(year % 100, month, day, century) if "%y" in form else read
    dates[rest] = days + microseconds(np.nan_to_num(seconds.astype(float)))
    return dates


def from_digits(numbers: np.ndarray, form: str, century: int = 1940) -> np.ndarray:
    """Read numbers such as 20240131 in a format such as "%Y%m%d". NaT stands for any other."""
    rest, part = np.where(numbers % 1 == 0, numbers, np.nan), dict[str, Any](d=1, m=1, j=1, H=0, M=0, S=0)
    for letter in form[:2:-2]:
        rest, part[letter] = np.divmod(rest, 1000 if letter == "j" else 100)
    exists = (rest < 100 if "y" in form else (rest > 1500) & (rest < 2300)) & (part["H"] <= 24) & (part["M"] < 60)
    year = np.where(exists & (part["j"] >= 1) & (part["j"] <= 366), rest, np.nan)
    seconds = (part["j"] - 1) * 86400 + part["H"] * 3600 + part["M"] * 60 + part["S"]
    return compose(year, part["m"], part["d"], century) + microseconds(seconds + 0 * year)


def compose(year: np.ndarray, month: np.ndarray, day: np.ndarray, century: int = 0) -> np.ndarray:
    """Join columns of numbers into dates. NaT stands for a date that does not exist."""
    valid = (year >= 0) & (year < 10000) & (month >= 1) & (month <= 12) & (day >= 1) & (day < 32)
    year = np.where(year < 100, century + (year - century) % 100, year)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    dates = months.astype("M8[us]") + microseconds((day - 1) * 86400)
    return np.where(valid & (dates.astype("M8[M]") == months), dates, np.datetime64("NaT", "us"))


def microseconds(seconds: np.ndarray) -> np.ndarray:
    """Turn seconds into time spans. NaT stands for NaN, and for a span too long to hold."""
    return np.round(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype("m8[us]")


def unrounded(times: np.ndarray) -> np.ndarray:
    """Return times that were stored in single precision as multiples of the longest round step that fits them all."""
    divisors = np.flatnonzero(432_000 % np.arange(1, 86_401) == 0) + 1  # of the seconds in a day, and of 1,000
    exact, error = times.astype(float), np.spacing(np.abs(times))
    for parts in [*1 / divisors[::-1], *divisors]:
        rounded = np.round(exact[:100] * parts) / parts
        if not (np.abs(rounded - exact[:100]) > error[:100]).any():
            rounded = np.round(exact * parts) / parts
            if not (np.abs(rounded - exact) > error).any():
                return rounded
    return exact


@lru_cache(maxsize=1 << 14)  # a block is read once in each style
def _split(cell: str) -> tuple[str, float]:
    """Return a cell's date part, and its time of day in seconds (NaN if it has none)."""
    cell = " ".join(cell.split())  # no-break spaces too
    if ":" not in cell or not (match := TIME_OF_DAY.search(cell)):
        return cell, np.nan
    days, hour, minute, second, half, zone, sign, zone_hour, zone_minute = match.groups("")
    hours = 24 * float(days or 0) + (int(hour) % 12 + 12 * (half in "Pp") if half else int(hour))
    offset = _ZONES.get(zone, 0) * 60 + int(f"{sign}1") * (int(zone_hour or 0) * 60 + int(zone_minute or 0))
    return cell[: match.start()].rstrip(" T_"), (hours * 60 + int(minute) - offset) * 60 + float(second or 0)


@lru_cache(maxsize=1024)
def _plain(text: str, order: str) -> tuple[str, str]:
    """Return a date as numbers between blanks, and their format, or nothing if it is no date in this order."""
    if not _DATE.fullmatch(text):
        return "", ""
    if text.isdecimal():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if period := re.fullmatch(r"(\d{4})[ -]?([QM])(\d\d?)", text, re.I):
        text = f"{period[1]}-{int(period[3]) * 3 - 2 if period[2] in 'Qq' else period[3]}"
    tokens = re.findall(r"\d+|[^\W\d]+", _WEEKDAY_OR_ORDINAL.sub("", text.lower()))
    if len(tokens) == 2:
        order = "ym" if len(tokens[0]) == 4 and tokens[0].isdecimal() else "my"
    parts = dict(zip(order, tokens, strict=False))
    year, month, day = parts.get("y", ""), _MONTH_NUMBERS.get(parts.get("m", ""), parts.get("m")), parts.get("d", "1")
    if len(tokens) != len(order) or not re.fullmatch(r"(\d\d){1,2} \d\d? \d\d?", plain := f"{year} {month} {day}"):
        return "", ""
    return plain, "%Y %m %d" if len(year) == 4 else "%y %m %d"
