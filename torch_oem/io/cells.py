"""What a cell of text holds: a number in any usual spelling, a time, nothing, or a word."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

# How a cell is spelled. 12,5 proves its decimal mark, while the comma of 1,250 may as well separate thousands.
PLAIN, POINT, COMMA, MAYBE_POINT, MAYBE_COMMA, MISSING, WORD, WITH_DIGITS = SPELLINGS = range(8)

_MISSING = re.compile(r"[\W_]*|n[./]?[ad]\.?|<na>|-?na[nt]|null|none|nil|missing|(?-i:MM)|\\n|#n/a|#[\w/]+[!?]", re.I)
_TYPOGRAPHY = str.maketrans("−–－＋．，’\u00a0\u2009\u202fDd ", "---+.,''''ee'")
_NEGATIVE = re.compile(r"^\(([\d.,']+)\)$|^([\d.,']+)-$")  # as accountants write it
_DOUBTFUL = re.compile(r"[+-]?(?!0+\D)\d{1,3}[.,]\d{3}")
_WITH_POINT = re.compile(r"[+-]?((?=\.?\d)([1-9]\d{0,2}([,']\d{3})+|\d*)(\.\d*)?(e[+-]?\d+)?|inf(inity)?)", re.I)
_WITH_COMMA = re.compile(r"[+-]?(?=,?\d)([1-9]\d{0,2}([.']\d{3})+|\d*)(,\d+)?(e[+-]?\d+)?", re.I)
_ONES = str.maketrans("023456789", "1" * 9)  # with every digit a 1, many cells have few shapes to be told apart
_SIMPLE = re.compile(r"[+-]?1{1,50}([.,]1{1,40})?([eE][+-]?1{1,3})?\Z")

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:end]: number for number, name in enumerate(_NAMES.split(), 1) for end in (3, 4, None)}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
# pandas cannot read a time of day for us: it takes neither 24:00 nor a zone's abbreviation.
_CLOCK = r"(?:(\d+) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?)?"
TIME_OF_DAY = re.compile(rf"{_CLOCK}\s*({'|'.join(_ZONES)})?(?:([+-])(\d\d):?(\d\d)?)?")
WITHOUT_COLONS = re.compile(r"^([01]\d|2[0-4])(\.?)([0-5]\d)(?:\2([0-5]\d))?$")
_IN_DIGITS = r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}([-/]|[ -]?[QM])\d\d?|\d\d?[-/]\d{4}|\d{8}"
_DATE = re.compile(rf"{_IN_DIGITS}|(?=.*[a-z]{{3}})[\w\s,./-]{{5,30}}", re.I)
_WEEKDAY_OR_ORDINAL = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")


@lru_cache(maxsize=4096)
def read_cell(cell: str) -> tuple[float, int]:
    """Return a cell's value, or NaN, and its spelling. A doubtful mark is read as the decimal one."""
    if _MISSING.fullmatch(cell := cell.strip()):
        return np.nan, MISSING
    text = _NEGATIVE.sub(r"-\1\2", cell.rstrip("*#†‡ ").translate(_TYPOGRAPHY))
    digits = text.replace("'", "")
    if _DOUBTFUL.fullmatch(text):
        return float(text.replace(",", ".")), MAYBE_COMMA if "," in text else MAYBE_POINT
    if _WITH_POINT.fullmatch(text):
        return float(digits.replace(",", "")), POINT if "." in text or "," in text else PLAIN
    if _WITH_COMMA.fullmatch(text):
        return float(digits.replace(".", "").replace(",", ".")), COMMA
    return np.nan, WITH_DIGITS if re.search(r"\d", cell) else WORD


def kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "time" or "word"."""
    if (spelling := read_cell(cell.translate(_ONES))[1]) <= MISSING:
        return "missing" if spelling == MISSING else "number"
    day, clock = _split(cell[:100])
    dated = (_digits(day, order, 0) + to_seconds(clock) > 0 for order in ORDERS.values() if _DATE.match(day))
    return "time" if spelling == WITH_DIGITS and (TIME_OF_DAY.fullmatch(cell) or any(dated)) else "word"


def is_datum(cell: str) -> bool:
    """Tell whether a cell holds a number or a time."""
    return kind(cell) in ("number", "time")


def mostly(cells: Sequence[str] | np.ndarray, bare: bool = False) -> str:
    """Say what a column holds: "date", "duration" (with `bare`, 0930 too), "number", "word" or "missing"."""
    if isinstance(cells, np.ndarray) and cells.dtype != object:
        return {"M": "date", "m": "duration"}.get(cells.dtype.kind, "number")
    spans = WITHOUT_COLONS if bare and ":" not in "".join(cells) else TIME_OF_DAY
    sample = cells[:: 1 + len(cells) // 25]
    kinds = ["duration" if spans.fullmatch(cell) else kind(cell).replace("time", "date") for cell in sample]
    return max(("missing", "date", "duration", "number", "word"), key=lambda k: kinds.count(k) * (k != "missing"))


def read_columns(columns: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the spellings of columns of any type, each of shape (columns, rows)."""
    values, spellings = np.full((len(columns), rows), np.nan), np.full((len(columns), rows), WITH_DIGITS, np.int8)
    if rows and (text := [i for i, cells in enumerate(columns) if cells.dtype.kind == "O"]):
        joined = "\0".join((cells := np.concatenate([columns[i] for i in text])).tolist())
        which, shapes = pd.factorize(np.array(joined.translate(_ONES).split("\0"), object))
        read, simple = np.array([*map(read_cell, shapes)])[which], np.array([*map(_SIMPLE.match, shapes)], bool)[which]
        read[simple, 0] = np.array(joined.replace(",", ".").split("\0"), object)[simple]
        read[np.isin(read[:, 1], [MAYBE_POINT, MAYBE_COMMA]) & (np.abs(read[:, 0]) < 1), 1] -= MAYBE_POINT - POINT
        styled = ~simple & (read[:, 1] < MISSING)
        read[styled] = np.reshape([read_cell(cell) for cell in cells[styled]], (-1, 2))
        values[text], spellings[text] = read.T.reshape(2, -1, rows)
    if typed := [i for i, cells in enumerate(columns) if cells.dtype.kind in "fiub"]:
        values[typed] = [columns[i] for i in typed]
        spellings[typed] = np.where(np.isnan(values[typed]), MISSING, PLAIN)
    return values, spellings


def with_thousands(values: np.ndarray, spellings: np.ndarray, mark: str | np.ndarray = "") -> np.ndarray:
    """Read 1,250 as 1250 unless the comma is the decimal mark, and 1.250 likewise."""
    grouped = (spellings == MAYBE_COMMA) & (mark != ",") | (spellings == MAYBE_POINT) & (mark != ".")
    return np.where(grouped, np.round(1000 * np.where(grouped, values, 0)), values)


def to_dates(columns: list[np.ndarray], form: str | None, order: str, century: int) -> np.ndarray:
    """Join columns into dates: by a format of `strptime`, or else with their parts in this order. Others are NaT."""
    if (cells := columns[0]).dtype.kind == "M":
        return cells.astype("M8[us]")
    if len(columns) > 1 or cells.dtype != object:
        texts = [[str(cell).removesuffix(".0") for cell in column] for column in columns]
        cells = np.array(list(map(" ".join, zip(*texts, strict=True))), object)
    # pandas reads ISO times in one go, but would take a bare number for a year.
    known = cells if form else np.where([order == "ymd" and cell[4:8:3] == "--" for cell in cells], cells, "")
    parsed = pd.to_datetime(known, format=form or "ISO8601", errors="coerce", utc=True, cache=False)
    rest = np.isnat(times := parsed.tz_localize(None).to_numpy("M8[us]", copy=True)) & (not form)
    read = ((_digits(day, order, century), to_seconds(clock)) for day, clock in map(_split, cells[rest]))
    digits, seconds = np.fromiter(read, (float, 2)).T
    times[rest] = compose(digits_to_parts(digits, ["year", "month", "day"]) | {"second": seconds})
    return times


def digits_to_parts(numbers: np.ndarray, roles: list[str]) -> dict[str, np.ndarray]:
    """Take numbers such as 20240131 apart."""
    rest, parts = np.where(numbers % 1 == 0, numbers, np.nan), {}
    for role in roles[:0:-1]:
        rest, parts[role] = np.divmod(rest, 1000 if role == "day of year" else 100)
    return parts | {roles[0]: rest}


def compose(parts: dict[str, np.ndarray], century: int = 0) -> np.ndarray:
    """Join columns of numbers into dates, or with no year into time spans. NaT stands for no such date."""
    seconds = 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0) + parts.get("second", 0)
    if "year" not in parts:
        return microseconds(np.asarray(86400 * parts.get("day", 0) + seconds))
    year, month, day = parts["year"], parts.get("month", 3 * parts.get("quarter", 1) - 2), parts.get("day", 1)
    valid = (year >= 0) & (year < 10000) & (month >= 1) & (month <= 12) & (day >= 1)
    year = np.where(year < 100, century + (year - century) % 100, year)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    dates = months.astype("M8[us]") + microseconds(np.where(valid, day - 1, np.nan) * 86400)
    days = parts.get("day of year", 1) - 1
    if "week" in parts:  # the first is that of 4 January
        days = 7 * parts["week"] - 4 - (months.astype("M8[D]").astype(int) + 6) % 7
    return dates + microseconds(np.where(dates.astype("M8[M]") == months, 86400 * days + seconds, np.nan))


def microseconds(seconds: np.ndarray) -> np.ndarray:
    """Turn seconds into time spans. NaT stands for NaN, and for a span too long to hold."""
    return np.round(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype("m8[us]")


def unrounded(times: np.ndarray) -> np.ndarray:
    """Return times that were stored in single precision as multiples of the longest round step that fits them all."""
    if times.dtype != "f4":
        return times
    divisors = np.flatnonzero(432_000 % np.arange(1, 86_401) == 0) + 1  # of the seconds in a day, and of 1,000
    exact, error = times.astype(float), np.spacing(np.abs(times))
    for parts in [*1 / divisors[::-1], *divisors]:
        if not any((np.abs(np.round(exact[:n] * parts) / parts - exact[:n]) > error[:n]).any() for n in (100, None)):
            return np.round(exact * parts) / parts
    return exact


def _split(cell: str) -> tuple[str, str]:
    day = cell.partition(":")[0].rstrip("0123456789") if ":" in cell else cell
    return day, cell[len(day) :] or "0:00"


@lru_cache(maxsize=1 << 14)
def to_seconds(text: str) -> float:
    """Return a time of day in seconds, or NaN."""
    if not (match := TIME_OF_DAY.fullmatch(text if ":" in text else WITHOUT_COLONS.sub(r"\1:\3:\4", text).rstrip(":"))):
        return np.nan
    days, hour, minute, second, half, zone, sign, zone_hour, zone_minute = match.groups("")
    hours = 24 * float(days or 0) + (int(hour) % 12 + 12 * (half in "Pp") if half else int(hour))
    offset = _ZONES.get(zone, 0) * 60 + int(f"{sign}1") * (int(zone_hour or 0) * 60 + int(zone_minute or 0))
    return (hours * 60 + int(minute) - offset) * 60 + float(second or 0)


@lru_cache(maxsize=1 << 12)
def _digits(text: str, order: str, century: int) -> float:
    """Return a date as a number such as 20240131, or NaN if it is no date in this order."""
    if not _DATE.fullmatch(text := text.strip().rstrip(",_").removesuffix("T" * text[-2:-1].isdigit())):
        return np.nan
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY_OR_ORDINAL.sub("", text.lower()))
    text = re.sub(r"(?<=^\d{4})[ -]?([qm])(\d\d?)$", lambda m: f"-{int(m[2]) * 3 - 2 if m[1] == 'q' else m[2]}", text)
    tokens = re.findall(r"\d+|[^\W\d]+", text)
    order = order if len(tokens) != 2 else "ym" if re.fullmatch(r"\d{4}", tokens[0]) else "my"
    parts = dict(zip(order, tokens, strict=False))
    plain = f"{parts.get('y')} {MONTHS.get(parts.get('m', ''), parts.get('m'))} {parts.get('d', 1)}"
    if len(tokens) != len(order) or not re.fullmatch(r"(\d\d){1,2} \d\d? \d\d?", plain):
        return np.nan
    year, month, day = map(int, plain.split())
    return (century + (year - century) % 100 if len(parts["y"]) == 2 else year) * 10000 + month * 100 + day
