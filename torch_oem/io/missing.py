"""Numbers that stand for a missing value: declared by a format, given by the user, or suspected."""

import re
from collections.abc import Sequence

import numpy as np

from torch_oem.io.table import Table

# The National Data Buoy Center's text format fills a missing field with nines, as many as no real value can have.
_NDBC_TIME = re.compile(r"YY(YY)? MM DD hh\b")
_NDBC_CODES = {
    99.0: ("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"),
    999.0: ("WDIR", "WD", "MWD", "GDR", "ATMP", "WTMP", "DEWP"),
    9999.0: ("PRES", "BAR", "GTIME"),
}
_DECLARATION = re.compile(
    r"(?:missing|fill|no)[ _-]?(?:values?|data)(?:[ _](?:code|flag|value))?"
    r"\s*(?:[:=]|is|are)?\s*(-?\d+\.?\d*(?:e\+?\d+)?)"
    r"|missing\s*[:=]\s*(-\d+\.?\d*)",
    re.I,
)
_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 8) for decimals in range(4)]
_USUAL_CODES = np.array([*_NINES, 999.25, 7999, 8888, 32767, 32768, 65535])


def declared_codes(names: list[str], preamble: list[str]) -> dict[str, list[float]]:
    """Return the codes, by column, that a text file's format or its comments declare."""
    stated = [match[1] or match[2] for line in preamble for match in _DECLARATION.finditer(line)]
    # "Missing values: 12" is a count.
    everywhere = [float(code) for code in stated if float(code) < 0 or _is_usual_code(np.array(float(code)))]
    ndbc = _NDBC_CODES if _NDBC_TIME.match(" ".join(names[:4])) else {}
    return {name: everywhere + [code for code, columns in ndbc.items() if name in columns] for name in names}


def given_codes(missing: Sequence[str], table: Table) -> dict[str, list[str]]:
    """Parse what follows --missing. The codes for all columns are under ""."""
    codes: dict[str, list[str]] = {"": []}
    for item in (item for option in missing for item in str(option).split(",")):
        name, _, code = item.rpartition("=")
        for column in (table.groups.get(name) or [table.find(name, "--missing")]) if name else [""]:
            codes.setdefault(column, []).append(code.strip())
    return codes


def _is_usual_code(values: np.ndarray) -> np.ndarray:
    size = np.abs(values)
    large = np.where(size >= 1e15, size, 1.0)
    power_of_ten = np.abs(np.log10(large) - np.round(np.log10(large))) < 1e-4
    in_single_precision = np.isin(np.minimum(size, 1e30).astype("f4"), _USUAL_CODES.astype("f4"))
    return in_single_precision | (size > 1e36) | ((size >= 1e15) & power_of_ten)


class Suspicion:
    """Points out the usual codes where they lie far from the rest of their column."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._low, self._high = np.full((2, len(names)), np.nan)
        self._seen = np.zeros(len(names), int)

    def check(self, values: np.ndarray) -> list[str]:
        """Take in a block of values, and return warnings."""
        coded = _is_usual_code(values)
        rest = np.where(coded, np.nan, values)
        self._low = np.fmin.reduce([self._low, *np.fmin.reduce(rest, initial=np.nan, keepdims=True)])
        self._high = np.fmax.reduce([self._high, *np.fmax.reduce(rest, initial=np.nan, keepdims=True)])
        self._seen += np.isfinite(rest).sum(0)
        warnings = []
        for column in np.flatnonzero(coded.any(0)):
            low, high, name = float(self._low[column]), float(self._high[column]), self._names[column]
            # A few values say little about the range, and a column of nothing but codes has none.
            margin = (high - low) / 2 if self._seen[column] >= 10 else max(abs(low), abs(high))
            for code in np.unique(values[coded[:, column], column]).tolist()[:3]:
                if not low - margin <= code <= high + margin and (self._seen[column] or len(values) > 1 or code < 0):
                    warnings.append(
                        f"Column {name} holds {code:.7g}, which looks like a code for a missing value. "
                        f"If it is, pass --missing {name}={code:.7g}."
                    )
        return warnings
