"""What one cell of text holds: a number in any usual spelling, a time, nothing, or a word."""

import re
from collections.abc import Sequence
from functools import lru_cache
from math import nan

import numpy as np
import pandas as pd

from torch_oem.io.dates import is_time

# How a cell is spelled. 12,5 proves its decimal mark, while the comma of 1,250 may as well separate thousands.
PLAIN, POINT, COMMA, MAYBE_POINT, MAYBE_COMMA, MISSING, WORD, WITH_DIGITS = SPELLINGS = range(8)

_MISSING = re.compile(r"[\W_]*|n[./]?[ad]\.?|<na>|na[nt]|null|none|nil|missing|(?-i:MM)|\\n|#n/a|#[a-z/0]+[!?]", re.I)
_TYPOGRAPHY = str.maketrans("−–－＋．，’\u00a0\u2009\u202fDd", "---+.,''''ee")
_WITH_POINT = re.compile(r"[+-]?(?=\.?\d)([1-9]\d{0,2}([, ']\d{3})+|\d*)(\.\d*)?(e[+-]?\d+)?", re.I)
_WITH_COMMA = re.compile(r"[+-]?(?=,?\d)([1-9]\d{0,2}([. ']\d{3})+|\d*)(,\d+)?(e[+-]?\d+)?", re.I)
_DOUBTFUL = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_FOOTNOTE_MARKS = "*#†‡ "
_LONGEST_DATUM = 100


def read_cell(cell: str) -> tuple[float, int]:
    """Return a cell's value, or NaN, and its spelling. A doubtful mark is read as the decimal one."""
    try:
        value = float(cell)
    except ValueError:
        return _read_styled(cell.strip()) if len(cell) <= _LONGEST_DATUM else (nan, WORD if cell.strip() else MISSING)
    if "." not in cell:
        return value, PLAIN if value == value else MISSING
    return value, MAYBE_POINT if _DOUBTFUL.fullmatch(cell) else POINT


@lru_cache(maxsize=4096)
def _read_styled(cell: str) -> tuple[float, int]:
    if _MISSING.fullmatch(cell):
        return nan, MISSING
    text = cell.rstrip(_FOOTNOTE_MARKS).translate(_TYPOGRAPHY)
    if accountants := _NEGATIVE.fullmatch(text):
        text = "-" + (accountants[1] or accountants[2])
    digits = text.replace(" ", "").replace("'", "")
    if _DOUBTFUL.fullmatch(text):
        return float(text.replace(",", ".")), MAYBE_COMMA if "," in text else MAYBE_POINT
    if _WITH_POINT.fullmatch(text):
        return float(digits.replace(",", "")), POINT if "." in text or "," in text else PLAIN
    if _WITH_COMMA.fullmatch(text):
        return float(digits.replace(".", "").replace(",", ".")), COMMA
    return nan, WITH_DIGITS if re.search(r"\d", cell) else WORD


def kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "time" or "word"."""
    spelling = read_cell(cell)[1]
    if spelling <= MISSING:
        return "missing" if spelling == MISSING else "number"
    return "time" if spelling == WITH_DIGITS and is_time(cell) else "word"


def is_datum(cell: str) -> bool:
    """Tell whether a cell holds a number or a time."""
    return kind(cell) in ("number", "time")


def read_columns(columns: Sequence[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the spellings of columns of any type, each of shape (columns, rows)."""
    values, spellings = np.full((len(columns), rows), nan), np.full((len(columns), rows), WITH_DIGITS, np.int8)
    if text := [i for i, cells in enumerate(columns) if cells.dtype.kind == "O"]:
        which, different = pd.factorize(np.concatenate([columns[i] for i in text]))
        read = np.fromiter(map(read_cell, different), [("value", float), ("spelling", np.int8)])
        values[text], spellings[text] = (read[part][which].reshape(len(text), rows) for part in ("value", "spelling"))
    if typed := [i for i, cells in enumerate(columns) if cells.dtype.kind in "fiub"]:
        values[typed] = [columns[i] for i in typed]
        spellings[typed] = np.where(np.isnan(values[typed]), MISSING, PLAIN)
    return values, spellings


def with_thousands(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Read doubtful cells the other way: 1,250 as 1250."""
    return np.where(where, np.round(1000 * np.where(where, values, 0)), values)
