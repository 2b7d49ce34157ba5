"""What every file format is turned into before its columns are given a meaning."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_oem.io.record import listed

MAX_COLUMNS = 50_000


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
    unnamed: frozenset[str] = frozenset()  # columns whose names were made up
    separator: str = ""  # between the fields of text
    warnings: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)  # "labels" or "flags", where the format says so
    groups: dict[str, list[str]] = field(default_factory=dict)  # the columns of each many-dimensional variable
    zone: Any = None  # the time zone of columns of times, which are held in UTC

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice) -> Table:
        if len(self.rows[rows]) == len(self.rows):
            return self
        return replace(self, columns={name: cells[rows] for name, cells in self.columns.items()}, rows=self.rows[rows])

    @staticmethod
    def join(tables: Sequence[Table]) -> Table:
        """Put consecutive blocks together."""
        if len(tables) == 1:
            return tables[0]
        columns = {name: np.concatenate([table.columns[name] for table in tables]) for name in tables[0].columns}
        return replace(tables[-1], columns=columns, rows=np.concatenate([table.rows for table in tables]))

    def find(self, name: object, option: str) -> str:
        """Return the column that a user means, forgiving case and the way accents are stored."""
        if str(name) in self.columns:
            return str(name)
        alike = [column for column in self.columns if _folded(column) == _folded(str(name))]
        if len(alike) != 1:
            raise ValueError(f"There is no column {name!r} for {option}. The columns are: {listed(self.columns)}.")
        return alike[0]

    def find_all(self, name: Any, option: str) -> list[str]:
        """Return the columns of a many-dimensional variable, or else the one that a user means."""
        return self.groups.get(name) or [self.find(name, option)]

    def fault(self, index: int, problem: str) -> RowError:
        """Return the error for the row at this position."""
        return RowError(f"{self.place.capitalize()} {self.rows[index]}: {problem}", self.rows[index])


@contextmanager
def reading_as(what: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ImportError as error:
        fix = f"pip install {'pyarrow' if 'Parquet' in what else error.name}"
        raise ValueError(f"Reading {what} needs another package: {fix}") from None
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"This cannot be read as {what} ({cause}). Save it again, or as CSV.") from None


def check_width(columns: int) -> None:
    """Refuse a table of text that is too wide to be read in good time."""
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"A row has {columns:,} fields, above the limit of {MAX_COLUMNS:,}. Save it as NetCDF or .npy."
        )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()
