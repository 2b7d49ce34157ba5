"""Dates and times of day as people write them."""

import re
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: n for n, name in enumerate(_MONTHS.split(), 1) for end in (3, 4, None)}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([AaPp])\.?[Mm]\.?)?"
    rf" ?(?P<zone>({'|'.join(_ZONES)})?(?:([+-])(\d\d):?(\d\d)?)?)$"
)
TIME_WITHOUT_COLONS = re.compile(r"([01]\d|2[0-4])\.?([0-5]\d)(?:\.?([0-5]\d))?")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{8}|(?=.*[a-z])[\w ,./-]{5,30}", re.I)
_WEEKDAY_OR_ORDINAL = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")


def full_year(year: np.ndarray | int) -> np.ndarray | int:
    """Put two-digit years between 1940 and 2039."""
    return year + (year < 100) * 1900 + (year < 40) * 100


def month_number(name: str) -> float:
    """Return the number of a month given by its English name, or NaN."""
    return _MONTH_NUMBERS.get(name.strip(" .").lower(), np.nan)


def is_time(cell: str) -> bool:
    """Tell whether a cell holds a date, a time of day, or both."""
    day, seconds = _split(cell)
    return any(_day(day, order) == _day(day, order) for order in ORDERS.values()) if day else seconds == seconds


def to_durations(cells: np.ndarray) -> np.ndarray:
    """Read times of day that have no date. NaT stands for anything else."""
    bare = (TIME_WITHOUT_COLONS.fullmatch(cell.strip()) for cell in cells)
    texts = (":".join(match.groups("00")) if match else cell for match, cell in zip(bare, cells, strict=True))
    seconds = [np.nan if day else seconds for day, seconds in map(_split, texts)]
    return microseconds(np.array(seconds, float))


def to_dates(cells: np.ndarray, order: str) -> np.ndarray:
    """Read dates whose parts come in this order, in UTC where they name a zone. NaT stands for anything else."""
    dates = np.full(len(cells), "NaT", "M8[us]")
    # pandas reads ISO dates far faster, but would take a bare number for a year.
    if order == "ymd" and len(cells) > 20 and re.match(r"\d{4}-\d\d-\d\d[ T\d:.Z+-]*$", cells[0]):
        iso = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        whole = np.array([cell[7:8] == "-" and len(cell) >= 10 for cell in cells])
        dates[whole] = iso.tz_localize(None).to_numpy("M8[us]")[whole]
    rest = np.isnat(dates)
    parts = np.array([(_day(day, order), seconds) for day, seconds in map(_split, cells[rest])]).reshape(-1, 2)
    dates[rest] = np.datetime64(0, "us") + microseconds(parts[:, 0] * 86400) + microseconds(np.nan_to_num(parts[:, 1]))
    return dates


def from_numbers(numbers: np.ndarray, name: str, known: bool | None = None) -> np.ndarray | None:
    """Read numbers such as 20240131, or a spreadsheet's serial numbers, as dates. Return None if they are not.

    `known` is the answer that earlier rows of the column gave.
    """
    numbers = np.where(np.abs(numbers) < 1e15, numbers, np.nan)
    finite = numbers[np.isfinite(numbers)]
    if known is False or not (len(finite) or known):
        return None
    called_date = bool(re.search("dat[eu]|yyyy|fecha", name.lower()))
    if called_date and ((finite > 3000) & (finite < 80000)).all():
        return np.datetime64("1899-12-30", "us") + microseconds(np.round(numbers * 86400))
    digits = len(f"{np.median(finite):.0f}") if len(finite) else 8
    # Ten digits under another name are more likely seconds since 1970.
    if known or digits in (12, 14) or (digits in (6, 8, 10) and (called_date or digits == 8)):
        stamp = numbers * 10.0 ** (14 - digits) + (1e6 if digits == 6 else 0)
        month, day, hour, minute, second = (stamp // 10**power % 100 for power in (8, 6, 4, 2, 0))
        dates = compose(stamp // 1e10, month, day) + microseconds(hour * 3600 + minute * 60 + second)
        exists = ~np.isnat(dates) & (stamp > 15e12) & (stamp < 23e12) & (hour <= 24) & (minute < 60)
        if known or exists.sum() > 0.9 * len(finite):
            return dates
    return None


def compose(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Join columns of numbers into dates. NaT stands for a date that does not exist."""
    valid = (year >= 0) & (year < 10000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (full_year(year) - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    dates = months.astype("M8[us]") + microseconds((day - 1) * 86400)
    return np.where(valid & (dates.astype("M8[M]") == months), dates, np.datetime64("NaT", "us"))


def microseconds(seconds: np.ndarray) -> np.ndarray:
    """Turn seconds into time spans. NaT stands for NaN, and for a span too long to hold."""
    return np.round(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype("m8[us]")


def _split(cell: str) -> tuple[str, float]:
    """Return a cell's date part, and its time of day in seconds (NaN if it has none)."""
    cell = cell.strip()
    if ":" not in cell or not (match := TIME_OF_DAY.search(cell)):
        return cell, np.nan
    hour, minute, second, half, _, zone, sign, zone_hour, zone_minute = match.groups("")
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    offset = _ZONES.get(zone, 0) * 60 + int(f"{sign}1") * (int(zone_hour or 0) * 60 + int(zone_minute or 0))
    return cell[: match.start()].rstrip(" T_"), (hours * 60 + int(minute) - offset) * 60 + float(second or 0)


@lru_cache(maxsize=1024)
def _day(text: str, order: str) -> float:
    """Return the days since 1970, or NaN if the text is no date in this order."""
    if not _DATE.fullmatch(text):
        return np.nan
    if text.isdecimal():
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if period := re.fullmatch(r"(\d{4})[ -]?([QM])(\d\d?)", text, re.I):
        text = f"{period[1]}-{int(period[3]) * 3 - 2 if period[2] in 'Qq' else period[3]}"
    tokens = re.findall(r"\d+|[^\W\d]+", _WEEKDAY_OR_ORDINAL.sub("", text.lower()))
    if len(tokens) == 2:
        order = "ym" if len(tokens[0]) == 4 and tokens[0].isdecimal() else "my"
    if len(tokens) != len(order):
        return np.nan
    parts = dict(zip(order, tokens, strict=True))
    # Only 24-01-31 puts a short year first. Allowing 24/01/31 would make every 31/01/24 ambiguous.
    short_year = len(parts["y"]) == 2 and (order != "ymd" or re.fullmatch(r"\d\d-\d\d-\d\d", text))
    if not (short_year or len(parts["y"]) == 4):
        return np.nan
    try:
        month = _MONTH_NUMBERS.get(parts["m"]) or int(parts["m"])
        return (date(int(full_year(int(parts["y"]))), month, int(parts.get("d", 1))) - date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return np.nan
