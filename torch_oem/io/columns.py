"""Which columns are observations, and the numbers that they hold."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_oem.io.cells import kind, to_numbers
from torch_oem.io.missing import Suspicion, given_codes
from torch_oem.io.record import listed
from torch_oem.io.table import Table
from torch_oem.io.times import TimeColumns, is_time_name, plain_name

_IDENTIFIER = re.compile(
    r"(stations?|site|stn|wmo|wban|usaf|row|record) ?(id|no|nr|num|number|code|names)?"
    r"|(sta|gau?ge|buoy|sensor|device|serial|sample) ?(id|no|nr|num|number|code)|(.* )?id|index|idx|unnamed \d+|nr|"
)
_FLAG = re.compile(r"(.* )?(flags?|qc|qf|qa|qcflag|quality code)|(flag|qc|qf|qn) .*|quality|status|.+ cd")


@dataclass(frozen=True)
class ParsedRows:
    """The data rows of one block, in the order of the source."""

    times: np.ndarray
    numbers: np.ndarray  # (rows, columns + inputs)
    rows: np.ndarray  # the number by which the user finds each row
    warnings: list[str]


class Selection:
    """Gives each column its role from a table's first rows, and then reads every block accordingly."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str] | None,
        missing: Sequence[str],
        time: str | None,
        inputs: Sequence[str],
        order: str | None,
    ) -> None:
        self.inputs = {str(name): table.find(name, "the model's inputs") for name in inputs}
        asked = [found for name in columns or () for found in table.groups.get(name) or [table.find(name, "--columns")]]
        if len(set(asked)) < len(asked):
            raise ValueError(f"--columns names {next(n for n in asked if asked.count(n) > 1)} twice. Name it once.")
        self.time = TimeColumns(table, time, set(asked), order)
        self._given = given_codes(missing, table)
        self._warnings: dict[str, str] = {}
        self.count = 0
        self.columns = asked
        used = {*asked, *self.time.columns, *self.inputs.values()}
        others = [name for name in table.columns if name not in used]
        self.left_out = {name: "not chosen" if asked else self._objection(table, name) for name in others}

    def _objection(self, table: Table, name: str) -> str:
        """Return why a column is no observation, or nothing if it is one."""
        cells = table.columns[name]
        if name in table.labels:
            return "labels"
        if is_time_name(name) or cells.dtype.kind in "mM":
            return "time"
        numbers, strange = self._numbers(table, name)
        found = numbers[~np.isnan(numbers)]
        # One word, however often it comes, is some logger's way to say that a value is missing.
        if strange.sum() > len(found) and not (len(found) and len(set(cells[strange])) == 1):
            return "text"
        if (found == np.round(found)).all():
            if cells.dtype.kind == "b" or _FLAG.fullmatch(plain_name(name)):
                return "flags"
            padded = len(found) > 1 and np.ptp(found) == 0 and re.fullmatch(r"0\d*[1-9]\d*", str(cells[0]))
            first = (
                name in table.unnamed and name == next(iter(table.columns)) and len(table.unnamed) < len(table.columns)
            )
            if len(found) and (padded or first or _IDENTIFIER.fullmatch(plain_name(name))):
                return "identifier"
        return "" if len(found) else "empty"

    @property
    def undecided(self) -> bool:
        """Whether later rows could change the choice of columns or the reading of dates."""
        return "empty" in self.left_out.values() or ("date" in self.time.parts and len(self.time.orders) > 1)

    def look_ahead(self, table: Table) -> None:
        """Learn from a block without reading it."""
        if len(self.time.orders) > 1:
            self.time.narrow(table)
        self.left_out |= {name: self._objection(table, name) for name, why in self.left_out.items() if why == "empty"}

    def settle(self, table: Table, keep_empty: Sequence[str]) -> None:
        """Fix the columns, before the first block is read."""
        kept = set(keep_empty)
        self.columns += [name for name, why in self.left_out.items() if not why or (why == "empty" and name in kept)]
        # Neither a trailing separator nor an array's index is worth a mention.
        dropped = {*self.columns, *(name for name in table.unnamed if self.left_out.get(name) in ("empty", "labels"))}
        self.left_out = {name: why for name, why in self.left_out.items() if name not in dropped}
        if not self.columns:
            reasons = listed(
                [f"{name} (time)" for name in self.time.columns] + [f"{n} ({why})" for n, why in self.left_out.items()]
            )
            raise ValueError(f"No column holds observations: {reasons}. Name the ones to use with --columns.")
        if empty := [name for name, why in self.left_out.items() if why == "empty"]:
            self._warnings["empty"] = f"Columns with no values were left out: {listed(empty)}."
        self._suspicion = Suspicion(self.columns)

    def _numbers(self, table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's numbers with the codes taken out, and where it holds something else."""
        cells = table.columns[name]
        numbers, strange, guess = to_numbers(cells, table.decimal)
        if guess:
            value = numbers[cells == guess][0]
            text = f"Column {name} does not show its decimal mark; {guess.strip()!r} was read as {value:.10g}."
            self._warnings.setdefault(f"mark {name}", text)
        if given := self._given[""] + self._given.get(name, []):
            if strange.any():
                strange = strange & np.array([str(cell).strip() not in given for cell in cells])
            for code in to_numbers(np.array(given, object))[0]:
                # A code that was stored in single precision is not quite the one that the user types.
                numbers[
                    np.isclose(
                        numbers, code, rtol=1e-6 if cells.dtype == "f4" or 1e15 < abs(code) < np.inf else 0, atol=0
                    )
                ] = np.nan
        for code in table.codes.get(name, ()):
            if (coded := numbers == code).any():
                numbers[coded] = np.nan
                self._warnings[f"code {code}"] = f"{code:g} was read as missing where the file's format declares it so."
        return numbers, strange

    def read(self, table: Table) -> ParsedRows:
        """Read one block."""
        names = [*self.columns, *self.inputs.values()]
        numbers, strange = (np.stack(part, 1) for part in zip(*(self._numbers(table, n) for n in names), strict=True))
        times = self.time.read(table) if self.time.columns else self.count + np.arange(len(numbers), dtype=float)
        timed = ~np.isnan(times)
        # A row with neither time nor numbers is an empty row or a note.
        for index in np.flatnonzero(~timed & ~np.isnan(numbers).all(1))[:1]:
            text = " ".join(str(table.columns[name][index]) for name in self.time.columns)
            raise table.fault(
                index,
                f"{text[:60]!r} in {listed(self.time.columns)} is not a time that can be read. Correct it, "
                f"give its format as in --time '{self.time.columns[0]}:%d/%m/%Y', or pass --time none.",
            )
        for index, column in np.argwhere((strange | np.isinf(numbers)) & timed[:, None]):
            name = names[column]
            cell = str(table.columns[name][index]).strip()
            if not strange[index, column] or re.search(r"\d", cell) or kind(cell) != "word":
                problem = "is not a number" if strange[index, column] else "is infinite"
                fix = f"Correct it, or pass --missing '{name}={cell[:60]}' to read it as missing."
                raise table.fault(index, f"{cell[:60]!r} in column {name} {problem}. {fix}")
            where = f"{table.place} {table.rows[index]}"
            text = f"Words in column {name} were read as missing, first {cell[:40]!r} in {where}."
            self._warnings.setdefault(f"word {name}", text)
        for index, column in np.argwhere(np.isnan(numbers[:, len(self.columns) :]) & timed[:, None])[:1]:
            raise table.fault(index, f"the input {names[len(self.columns) + column]} is missing. Fill it in.")
        numbers = numbers[timed]
        self._warnings |= {text: text for text in self._suspicion.check(numbers[:, : len(self.columns)])}
        warnings = [*table.warnings, *self.time.warnings, *self._warnings.values()]
        self.count += len(numbers)
        return ParsedRows(times[timed], numbers, table.rows[timed], warnings)
