"""Totals over a table's rows, in constant memory, from which its reading is decided."""

import copy
import json
import re
from typing import Any

from torch_oem.io.cells import kind
from torch_oem.io.clock import STEP_SAMPLE
from torch_oem.io.columns import Columns
from torch_oem.io.dates import month_number
from torch_oem.io.order import Course
from torch_oem.io.table import Table
from torch_oem.io.times import TimeColumns

CELLS_AT_ONCE, _SAMPLE_CELLS = 1_000_000, 250_000


def sample_rows(table: Table) -> int:
    """Return how many rows make up a table's sample."""
    return min(max(_SAMPLE_CELLS // len(table.columns), 20), STEP_SAMPLE)


class Survey:
    """What a table's rows have shown so far. Its first rows, the sample, say which columns are the time."""

    def __init__(self, sample: Table, options: dict[str, Any]) -> None:
        self.sample, self.options, self.earlier = sample, options, options["clock"] or {}
        self.inputs = {str(name): sample.find(name, "the model's inputs") for name in options["inputs"]}
        self.asked = [column for name in options["columns"] for column in sample.find_all(name, "--columns")]
        if len(set(self.asked)) < len(self.asked):
            raise ValueError("--columns names a column twice. Name each once.")
        # A resumed source keeps its time as it was read before: numbers stay numbers, and observations stay so.
        dated = self.earlier.get("kind") != "numbers"
        self.time = TimeColumns(sample, options["time"], set(self.asked), dated)
        if set(self.time.columns) & set(json.loads(self.earlier.get("columns", "[]"))):
            self.time = TimeColumns(sample, "none", set(), dated)
        if not (self.asked or self.earlier or options["time"]):
            _refuse_time_across(sample, self.time)
        styles = self.time.styles()
        styles = [style for style in styles if style.order == self.earlier.get("date_order")] or styles
        if century := self.earlier.get("century"):
            styles = [style._replace(century=century) for style in styles] + styles
        names = self.asked or [name for name in sample.columns if name not in self.time.columns]
        self.columns = Columns(sample, list(dict.fromkeys([*names, *self.inputs.values()])), options)
        self.courses, self.count = dict.fromkeys(styles, Course()), 0
        self._add(sample)

    def _add(self, table: Table) -> None:
        courses = {style: was.plus(self.time.read(table, style, self.count)) for style, was in self.courses.items()}
        hopeless = 2 * min(course.faults for course in courses.values()) + 100
        self.courses = {style: course for style, course in courses.items() if course.faults < hopeless}
        self.columns, self.count = self.columns.plus(table), self.count + len(table)

    @classmethod
    def of(cls, table: Table, options: dict[str, Any], before: "Survey | None") -> "Survey":
        """Return the survey with one more block. It does not depend on where the blocks were cut."""
        size, rows_at_once = sample_rows(table), max(4 * CELLS_AT_ONCE // len(table.columns), 50)
        if before is None or before.count < size:
            table = Table.join([before.sample, table]) if before else table
            before, table = cls(table[:size], options), table[size:]
        survey = copy.copy(before)
        for start in range(0, len(table), rows_at_once):
            survey._add(table[start : start + rows_at_once])
        return survey


def _refuse_time_across(table: Table, time: TimeColumns) -> None:
    months = {int(name) if re.fullmatch(r"\d\d?", name) else month_number(name) for name in table.columns}
    if list(time.parts) == ["year"] and set(range(1, 13)) <= months and not months & {0, 13}:
        raise ValueError(
            "The months run across the columns. For one monthly series, give each month a row of its own. "
            f"For twelve yearly series, pass --time '{time.columns[0]}'."
        )
    dated = [name for name in table.columns if re.fullmatch(r"(18|19|20)\d\d", name) or kind(name) == "time"]
    if not time.columns and len(dated) > max(3, len(table.columns) / 2 - 3):
        raise ValueError(
            f"Time runs across the columns, from {dated[0]} to {dated[-1]}. Transpose the table, so that each time has "
            "a row, or pass --time none to take each row as one step."
        )
