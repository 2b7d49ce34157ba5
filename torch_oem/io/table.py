"""The table of cells that every format is turned into."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_oem._names import listed


class InputError(ValueError):
    """A fault in the input. If it lies in one row, the rows before it are good."""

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
    preamble: str = ""  # the text above the data
    unnamed: frozenset[str] = frozenset()  # columns whose names were made up
    separator: str = ""  # between the fields of text
    warnings: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)  # "labels" or "flags", where the format says so
    groups: dict[str, list[str]] = field(default_factory=dict)  # the columns of each many-dimensional variable
    grids: dict[str, str] = field(default_factory=dict)  # and where their points lie
    cells: dict[str, str] = field(default_factory=dict)  # the variable of each column that is a cell of a field
    zone: Any = None  # the time zone of columns of times, which are held in UTC

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | np.ndarray) -> "Table":
        return replace(self, columns={name: cells[rows] for name, cells in self.columns.items()}, rows=self.rows[rows])

    def find(self, name: object, option: str) -> list[str]:
        """Return the columns of a variable, or else the one that a user means, forgiving case and stored accents."""
        if str(name) in self.groups or str(name) in self.columns:
            return self.groups.get(str(name), [str(name)])
        folded = [unicodedata.normalize("NFKC", text).strip().casefold() for text in [*self.columns, str(name)]]
        if len(alike := [column for column, own in zip(self.columns, folded, strict=False) if own == folded[-1]]) != 1:
            raise ValueError(f"There is no column {name!r} for {option}. The columns are: {listed(self.columns)}.")
        return alike

    def fault(self, index: int, problem: str) -> InputError:
        """Return the error for the row at this position."""
        return InputError(f"{self.place.capitalize()} {self.rows[index]}: {problem}", self.rows[index])


def join(tables: Sequence[Table]) -> Table:
    """Put consecutive blocks together."""
    columns = {name: np.concatenate([table.columns[name] for table in tables]) for name in tables[0].columns}
    return replace(tables[-1], columns=columns, rows=np.concatenate([table.rows for table in tables]))


def gathered(items: Iterable[Any], wait: Callable[[list[Any]], Any]) -> Iterator[list[Any]]:
    """Add items to a group for as long as `wait` says so of it."""
    group = []
    try:
        for item in items:
            group.append(item)
            if not wait(group):
                full, group = group, []
                yield full
    finally:  # also before an error or an interrupt, since a pipe cannot give its rows again
        if group:
            yield group


def sample_rows(columns: int) -> int:
    """Return how many of a table's first rows say which columns are its time."""
    return min(max(250_000 // columns, 20), 1000)


def check_limit(count: int, what: str, limit: int, fix: str) -> None:
    """Refuse input that is too large, before its memory is taken."""
    if count > limit:
        raise InputError(f"There are {count:,} {what}, above the limit of {limit:,}. {fix}")
