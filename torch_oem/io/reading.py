"""The one reading of a table that its survey supports, and blocks of rows read by it."""

import json
from typing import Any, NamedTuple

import numpy as np

from torch_oem.io.cells import MAYBE_COMMA, MAYBE_POINT, MISSING, WITH_DIGITS, WORD, with_thousands
from torch_oem.io.dates import ORDERS
from torch_oem.io.order import best_styles
from torch_oem.io.record import listed
from torch_oem.io.survey import Survey
from torch_oem.io.table import Table


class Rows(NamedTuple):
    """The data rows of one block, in the order of the source."""

    times: np.ndarray
    numbers: np.ndarray  # (rows, columns + inputs)
    rows: np.ndarray  # the number by which the user finds each row


class Reading:
    """The style of the times, and each column's role, decimal mark and codes.

    Args:
        survey: of the rows so far.
        kept: columns that stay although they have no values, since they may yet get some. None stands for all of them.
    """

    def __init__(self, survey: Survey, kept: list[str] | None) -> None:
        self.survey, sample, earlier = survey, survey.sample, survey.earlier
        self.style, *self._rivals = best_styles(survey.courses, survey.time.example)
        self.course, self.times = survey.courses[self.style], survey.time.read(sample, self.style)
        self.marks = survey.columns.marks()

        objections = {} if survey.asked else survey.columns.objections(self.times if survey.time.columns else None)
        used = {*survey.asked, *survey.time.columns, *survey.inputs.values()}
        roles = {name: objections.get(name, "not chosen") for name in sample.columns if name not in used}
        nameless = len(sample.unnamed) == len(sample.columns)
        empty = [name for name, why in roles.items() if why == "empty" and (nameless or name not in sample.unnamed)]
        if earlier:
            kept = json.loads(earlier["columns"])
            roles |= dict.fromkeys(roles.keys() & kept, "")
        elif kept is None or len(empty) + list(roles.values()).count("") == survey.options["width"]:
            kept = empty
        roles |= {name: "" for name in kept or [] if roles.get(name) in ("empty", "text")}
        self.columns = survey.asked or [name for name, why in roles.items() if not why]
        # Neither a trailing separator nor an array's index is worth a mention.
        unsaid = {name for name in sample.unnamed if roles.get(name) in ("empty", "labels")}
        self.left_out = {name: why for name, why in roles.items() if why and name not in unsaid}

        found, before = survey.columns.codes(), json.loads(earlier.get("codes", "{}"))
        self.codes = {name: sorted({*found.get(name, []), *before.get(name, [])}) for name in self.columns}
        self.codes = {name: codes for name, codes in self.codes.items() if codes and survey.columns.finds_codes}

    def obstacle(self) -> str:
        """Say why the rows cannot be read yet and which option would help, or return nothing."""
        sample, time = self.survey.sample, self.survey.time
        if self._rivals:
            orders = [name for name, order in ORDERS.items() if order in [s.order for s in (self.style, *self._rivals)]]
            row = int(np.argmax(self.times.view(int) != time.read(sample, self._rivals[0]).view(int)))
            fix = " or ".join(f"--time '{','.join(time.columns)}:{order}'" for order in orders)
            problem = f"the date {sample.columns[time.columns[0]][row]!r} can be read {' or '.join(orders)}"
            return str(sample.fault(row, f"{problem}. Pass {fix}."))
        if not self.columns:
            reasons = [f"{name} ({why})" for name, why in (dict.fromkeys(time.columns, "time") | self.left_out).items()]
            return f"No column holds observations: {listed(reasons)}. Name the ones to use with --columns."
        for name in (name for name in [*self.columns, *self.survey.inputs.values()] if self.marks[name] == "?"):
            size = self.survey.columns.least_doubtful[self.survey.columns.names.index(name)]
            return (
                f"Column {name} has a value that may be {size:g} or {1000 * size:g}, and no other shows which. "
                "Pass --decimal . or --decimal , to give the decimal mark."
            )
        return ""

    def warnings(self) -> list[str]:
        empty, coded = [name for name, why in self.left_out.items() if why == "empty"], dict[float, list[str]]()
        for name, codes in self.codes.items():
            for code in codes:
                coded.setdefault(code, []).append(name)
        return [f"Columns with no values were left out: {listed(empty)}."] * bool(empty) + [
            f"{code:.7g} was read as a code for a missing value in {listed(names)}. To keep it, pass --missing none."
            for code, names in list(coded.items())[:20]
        ]

    def to_remember(self) -> dict[str, Any]:
        """Return the decisions that a resumed source, which may hold only new rows, could not make again."""
        alike = {style.order for style, course in self.survey.courses.items() if course == self.course}
        marks = set(self.marks.values()) & {".", ","}
        return {
            "date_order": self.style.order if "date" in self.survey.time.parts and len(alike) == 1 else None,
            "century": self.style.century,
            "decimal": marks.pop() if len(marks) == 1 else self.survey.earlier.get("decimal"),
            "codes": json.dumps(self.codes),
        }

    def read(self, table: Table, before: int, warnings: dict[str, str]) -> Rows:
        """Read a block that comes after so many rows, and add to the warnings."""
        names, time = [*self.columns, *self.survey.inputs.values()], self.survey.time
        numbers, spellings = self.survey.columns.parse(table, names)
        grouped = np.array([{".": MAYBE_COMMA, ",": MAYBE_POINT}.get(self.marks[name], -1) for name in names])
        numbers = with_thousands(numbers, spellings == grouped[:, None])
        for name, column in zip(self.columns, numbers, strict=False):
            if name in self.codes:
                column[np.isin(column, self.codes[name])] = np.nan
        times = time.read(table, self.style, before)
        timed = ~np.isnan(times)
        # A row with neither time nor numbers is an empty row or a note.
        for index in np.flatnonzero(~timed & (spellings < MISSING).any(0))[:1]:
            text = " ".join(str(table.columns[name][index]) for name in time.columns)
            raise table.fault(
                index,
                f"{text[:60]!r} in {listed(time.columns)} is not a time that can be read. Correct it, "
                f"give its format as in --time '{time.columns[0]}:%d/%m/%Y', or pass --time none.",
            )
        for index, i in np.argwhere((((spellings == WITH_DIGITS) | np.isinf(numbers)) & timed).T)[:1]:
            name, cell = names[i], str(table.columns[names[i]][index])[:60]
            problem = "is infinite" if np.isinf(numbers[i, index]) else "is not a number"
            fix = f"Correct it, or pass --missing '{name}={cell}' to read it as missing."
            raise table.fault(index, f"{cell!r} in column {name} {problem}. {fix}")
        for index, i in np.argwhere((np.isnan(numbers[len(self.columns) :]) & timed).T)[:1]:
            raise table.fault(index, f"the input {names[len(self.columns) + i]} is missing. Fill it in.")
        for i in np.flatnonzero((words := (spellings == WORD) & timed).any(1)):
            name, index = names[i], words[i].argmax()
            first = f"{table.columns[name][index][:40]!r} in {table.place} {table.rows[index]}"
            warnings.setdefault(f"word {name}", f"Words in column {name} were read as missing, first {first}.")
        warnings |= {text: text for text in table.warnings}
        return Rows(times[timed], numbers.T[timed], table.rows[timed])
