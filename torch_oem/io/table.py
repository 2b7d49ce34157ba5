"""What every file format is turned into before its columns are given a meaning."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_oem.io.record import listed


class RowError(ValueError):
    """A fault in one row. The rows before it are good."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


@dataclass(frozen=True)
class Table:
    """Named columns of cells: text in arrays of objects, or numbers and times in their own types."""

    columns: dict[str, np.ndarray]
    rows: np.ndarray  # the number by which the user finds each row in the source
    place: str = "row"  # what the source calls a row
    units: dict[str, str] = field(default_factory=dict)
    codes: dict[str, list[float]] = field(default_factory=dict)  # missing-value codes that the format declares
    labels: tuple[str, ...] = ()  # an index or coordinates, which are not observations
    unnamed: tuple[str, ...] = ()  # columns whose names were made up
    groups: dict[str, list[str]] = field(default_factory=dict)  # the columns of each many-dimensional variable
    decimal: str | None = None  # the decimal mark, where the text shows it
    zone: Any = None  # the time zone of columns of times, which are held in UTC
    warnings: list[str] = field(default_factory=list)

    def before(self, row: int) -> Table:
        """Return the part that precedes a row."""
        keep = self.rows < row
        return replace(self, columns={name: cells[keep] for name, cells in self.columns.items()}, rows=self.rows[keep])

    def find(self, name: object, option: str) -> str:
        """Return the column that a user means, forgiving case and the way accents are stored."""
        if str(name) in self.columns:
            return str(name)
        alike = [column for column in self.columns if _folded(column) == _folded(str(name))]
        if len(alike) != 1:
            raise ValueError(f"There is no column {name!r} for {option}. The columns are: {listed(self.columns)}.")
        return alike[0]

    def fault(self, index: int, problem: str) -> RowError:
        """Return the error for the row at this position."""
        return RowError(f"{self.place.capitalize()} {self.rows[index]}: {problem}", self.rows[index])


def distinct(names: Iterable[str]) -> list[str]:
    """Make up names for unnamed columns, and number repeated ones."""
    result: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = stem = name or f"column{position}"
        copy = 1
        while name in result:
            copy += 1
            name = f"{stem}_{copy}"
        result[name] = None
    return list(result)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()
