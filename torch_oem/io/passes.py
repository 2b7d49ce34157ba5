"""Give each block of rows its reading: from a first pass over a file, or from what a pipe has shown so far."""

import logging
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from torch_oem._names import printable
from torch_oem.io.clock import Clock, to_ticks
from torch_oem.io.reading import Reading
from torch_oem.io.source import Source, gathered
from torch_oem.io.step import MONTH
from torch_oem.io.survey import CELLS_AT_ONCE, Survey, sample_rows
from torch_oem.io.table import RowError, Table

DOUBT_SECONDS = 5.0


def twice(tables: Callable[[], Iterable[Table]], options: dict[str, Any]) -> Iterator[tuple[Table, Reading]]:
    """Survey a source to its end, and then go through it again."""

    def blocks() -> Iterator[Table]:
        # The first block holds the whole sample, since the usual step is found from it.
        return map(Table.join, gathered(tables(), lambda group: sum(map(len, group)) < sample_rows(group[0])))

    survey, only = None, None
    try:
        for table in blocks():
            only = [table] if only is None else []
            survey = Survey.of(table, options, survey) if len(table) else survey
    except RowError:
        only = []
        if survey is None:  # otherwise it is raised in its turn, after the good rows
            raise
    if survey:
        reading = Reading(survey, [])
        yield from ((table, reading) for table in only or blocks())


class Pipe:
    """Hands rows on once their reading is settled or can be put off no longer, and stops where it is overturned."""

    def __init__(self, source: Source, options: dict[str, Any]) -> None:
        self._source, self._options = source, options
        self._given: Reading | None = None  # of the rows that were handed on
        self._latest: Reading | None = None  # of those and the ones that wait

    def once(self, tables: Iterable[Table]) -> Iterator[tuple[Table, Reading]]:
        for table in map(Table.join, gathered(tables, lambda group: self._put_off(group[-1]))):
            if self._latest and self._source.ended and not self._given:
                self._latest = Reading(self._latest.survey, [])
            if self._given and self._latest and _change(self._given, self._latest):
                yield from self._up_to_change(table, self._given)
            self._given, self._source.waited = self._latest, 0
            if self._given:
                yield table, self._given

    def _with(self, table: Table, before: Reading | None) -> Reading:
        survey = Survey.of(table, self._options, before.survey if before else None)
        return Reading(survey, self._given.columns if self._given else None)

    def _up_to_change(self, table: Table, given: Reading) -> Iterator[tuple[Table, Reading]]:
        end = bisect(range(1, len(table)), False, key=lambda n: bool(_change(given, self._with(table[:n], given))))
        if not (reading := self._with(table[:end], given)).obstacle():
            yield table[:end], reading
        change = _change(given, self._with(table[: end + 1], given))
        raise table.fault(end, f"this row overturns what was assumed for the rows before it: {change}.")

    def _put_off(self, table: Table) -> bool:
        source, given = self._source, self._given
        if not len(table):
            return self._latest is not given or not given
        reading = self._latest = self._with(table, self._latest)
        survey, handed_on = reading.survey, given.survey.count if given else 0
        if reading.course.falls and not given:
            return True  # the rows must be turned or sorted
        if (survey.count - handed_on) * len(table.columns) > CELLS_AT_ONCE:
            return False
        if obstacle := reading.obstacle():
            if source.waited < DOUBT_SECONDS and not source.has_more(DOUBT_SECONDS):
                logging.getLogger("torch_oem").warning("Waiting for rows that settle this: %s", printable(obstacle))
            return True
        # A value may be the first of a code, a word may stand for a value, and an interval may be no usual step.
        known = [reading.codes, given.survey.columns.codes(lone=True) if given else {}]
        doubtful = survey.columns.finds_codes and survey.columns.codes(lone=True) not in known
        doubtful |= survey.count < 3 and "text" in reading.left_out.values()
        if handed_on < 2 and survey.time.columns and 1 < survey.count < 20:
            doubtful |= survey.count == 2 or len(set(np.diff(to_ticks(reading.times)))) > 1
        return source.has_more(DOUBT_SECONDS) if doubtful else handed_on < 2 and source.has_more()


def _change(old: Reading, new: Reading) -> str:
    """Say what a later reading changes in the rows of an earlier one, or return nothing."""
    if changed := set(old.columns) ^ set(new.columns):
        return f"the role of column {min(changed)}. Pass --columns"
    again = old.survey.courses.get(new.style)
    if old.survey.time.parts != new.survey.time.parts or not again or again.checksum != old.course.checksum:
        return "the reading of their times. Pass --time"
    if old.survey.options["step"] is None and max(_step(old) / _step(new), _step(new) / _step(old)) > 1.4:
        return "the usual step. Pass --step"
    for i, name in enumerate(old.survey.columns.names):
        if old.marks[name] not in ("", new.marks[name]) and name not in old.left_out:
            return f"the decimal mark of column {name}. Pass --decimal"
        for code in set(old.codes.get(name, [])) ^ set(new.codes.get(name, [])):
            if old.survey.columns.holds(i, code):
                return f"whether {code:g} in column {name} is a value. Pass --missing {name}={code:g} or --missing none"
    return ""


def _step(reading: Reading) -> float:
    clock = Clock(reading.survey.earlier, "")
    timed = ~np.isnan(reading.times)
    if clock.state["step"] is None and reading.columns:
        numbers = reading.survey.columns.parse(reading.survey.sample, reading.columns)[0]
        clock.learn_step(reading.times[timed], ~np.isnan(numbers.T[timed]))
    return (clock.state["step"] or np.nan) * (MONTH if clock.state["day_of_month"] else 1)
