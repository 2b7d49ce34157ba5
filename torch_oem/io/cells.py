"""What one cell of text holds: a number in any usual spelling, a time, nothing, or a word."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from torch_oem.io.dates import is_time

_MISSING = re.compile(r"[\W_]*|n[./]?[ad]\.?|<na>|na[nt]|null|none|nil|missing|(?-i:MM)|\\n|#n/a|#[a-z/0]+[!?]", re.I)
_TYPOGRAPHY = str.maketrans("−–－＋．，’\u00a0\u2009\u202fDd", "---+.,''''ee")
_STYLES = {
    ".": re.compile(r"[+-]?(?=\.?\d)([1-9]\d{0,2}([, ']\d{3})+|\d*)(\.\d*)?(e[+-]?\d+)?|[+-]?inf(inity)?", re.I),
    ",": re.compile(r"[+-]?(?=,?\d)([1-9]\d{0,2}([. ']\d{3})+|\d*)(,\d+)?(e[+-]?\d+)?|[+-]?inf(inity)?", re.I),
}
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")


def _readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that can read it."""
    cell = cell.strip().translate(_TYPOGRAPHY)
    if accountants := _NEGATIVE.fullmatch(cell):
        cell = "-" + (accountants[1] or accountants[2])
    cell_without_spaces = cell.replace(" ", "").replace("'", "")
    return {
        mark: float(cell_without_spaces.replace("," if mark == "." else ".", "").replace(",", "."))
        for mark, style in _STYLES.items()
        if style.fullmatch(cell)
    }


@lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "time" or "word"."""
    if _MISSING.fullmatch(cell.strip()):
        return "missing"
    return "number" if _readings(cell) else "time" if is_time(cell) else "word"


def is_datum(cell: str) -> bool:
    """Tell whether a cell holds a number or a time."""
    return kind(cell) in ("number", "time")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that most cells prove, as 12,5 does and 1,250 does not."""
    return _proven(map(_readings, cells))


def _proven(readings: Iterable[dict[str, float]]) -> str | None:
    votes = Counter(mark for reading in readings if len(reading) == 1 for mark in reading)
    return max(".,", key=votes.__getitem__) if votes else None


def to_numbers(cells: np.ndarray, decimal: str | None = None) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Return a column's numbers, where it holds neither number nor missing value, and a cell read by a guess."""
    nowhere = np.zeros(len(cells), bool)
    if cells.dtype.kind in "fiub":
        return cells.astype(float), nowhere, None
    if cells.dtype.kind != "O":
        return np.full(len(cells), np.nan), ~nowhere, None
    if decimal != ",":
        with suppress(ValueError):
            return cells.astype(float), nowhere, None

    spellings = dict.fromkeys(cells)
    numbers: dict[str, float] = {}
    if decimal != "," and "," not in "".join(spellings):
        for cell in spellings:
            try:  # noqa: SIM105 (suppress would triple the time of this loop)
                numbers[cell] = float(cell)
            except ValueError:
                pass
    readings = {cell: reading for cell in spellings if cell not in numbers and (reading := _readings(cell))}
    proven = _proven(readings.values())
    # Without proof, a comma that only some numbers have is more likely to mark thousands.
    mark = proven or decimal or ("," if all("," in cell for cell in readings) else ".")
    numbers |= {cell: reading.get(mark, next(iter(reading.values()))) for cell, reading in readings.items()}
    doubtful = (cell for cell, reading in readings.items() if len(set(reading.values())) > 1)
    guess = None if proven else next((cell for cell in doubtful if not decimal or decimal not in cell), None)
    words = {cell for cell in spellings if cell not in numbers and not _MISSING.fullmatch(cell.strip())}
    strange = np.array([cell in words for cell in cells], bool) if words else nowhere
    return np.array([numbers.get(cell, np.nan) for cell in cells], float), strange, guess
