"""The one reading of a table that all its rows so far support."""

import copy
import itertools
import json
import re
import zlib
from typing import Any, NamedTuple

import numpy as np

from torch_oem._names import listed, option
from torch_oem.io.cells import MISSING, MONTHS, ORDERS, WITH_DIGITS, WORD, kind, with_thousands
from torch_oem.io.clock import DAY, Clock, to_ticks
from torch_oem.io.columns import Columns
from torch_oem.io.ids import likely_id
from torch_oem.io.table import Table, join, sample_rows
from torch_oem.io.times import Style, TimeColumns


class Course(NamedTuple):
    """How the times run under one style, over all the rows so far."""

    unread: int = 0
    repeats: int = 0
    falls: int = 0
    rises: int = 0
    first: float = np.nan
    last: float = np.nan
    longest: float = 0.0  # the longest step
    checksum: int = 0
    faults: int = 0  # the rows that are unread or out of order

    def plus(self, times: np.ndarray, follow: bool) -> "Course":
        """Count more rows. Those of other records do not `follow` the earlier ones, and need only be readable."""
        steps = np.diff(chain := np.r_[self.last, ticks := to_ticks(times[~np.isnan(times)])])
        steps, chain = (steps, chain) if follow else (steps[:0], chain[:1])
        counts = np.add(self[:4], [len(times) - len(ticks), (steps == 0).sum(), (steps < 0).sum(), (steps > 0).sum()])
        first = ticks[0] if np.isnan(self.first) and len(ticks) else self.first
        longest, checksum = np.fmax.reduce(abs(steps), initial=self.longest), zlib.crc32(ticks.tobytes(), self.checksum)
        return Course._make([*counts, first, chain[-1], longest, checksum, counts[:2].sum() + counts[2:].min()])


def _best_styles(courses: dict[Style, Course], example: str) -> list[Style]:
    """Return the style that reads the most rows in order and evenly, or all that the rows cannot tell apart."""
    ranked = sorted(courses.items(), key=lambda item: item[1].faults)
    notes, best = min(course.unread for course in courses.values()), ranked[0][1]
    # Shuffled rows are out of order in every style, and by chance a little less so in one.
    close = [(s, c) for s, c in ranked if c.faults - notes <= 2 * (best.faults - notes) and c.unread <= best.unread]
    # Centuries and separators of thousands need no option, since their usual reading serves if it fits.
    rivals = dict({style.order: (style, course) for style, course in reversed(close)}.values())
    means = {style: abs(c.last - c.first) / max(c.rises + c.falls, 1) for style, c in rivals.items()}
    spacing = {style: rivals[style].longest / mean if mean > 0 else 1 for style, mean in means.items()}
    even = [style for style in rivals if best.faults > notes + 2 or spacing[style] < 1.5 * min(spacing.values())]
    # 31/01/24 is year-first only if otherwise it would be measured once a year, in the middle of a month.
    others = [style for style in even if style.order != "ymd" and not re.match(r"\d\d-\d\d-\d\d\b", example)]
    yearly = (means[s] > 360 * DAY and 1 < np.datetime64(int(rivals[s].first), "us").item().day < 28 for s in others)
    return list({rivals[style].checksum: style for style in (even if all(yearly) else others)}.values())[::-1]


class Reading:
    """The style of the times, and each column's role, decimal mark and codes. The sample says where the time is."""

    def __init__(self, sample: Table, options: dict[str, Any]) -> None:
        self.sample, self.options, earlier = sample, options, options["clock"]
        self.inputs = {str(name): sample.find(name, "the model's inputs")[0] for name in options["inputs"]}
        self._required = len(self.inputs)  # the others hold standard deviations, which a missing value needs none of
        self._with_sd = {name: sample.find(name, option("sd")) for name in options["sd"] or {}}
        self.sd: dict[str, str] = {}
        for name, columns in self._with_sd.items():
            if len(own := sample.find(options["sd"][name], option("sd"))) not in (1, len(columns)):
                raise ValueError(f"{name} has {len(columns)} values in a row, but {len(own)} standard deviations.")
            self.sd |= zip(columns, itertools.cycle(own), strict=False)
        self.inputs |= {name: name for name in self.sd.values()}
        self._asked = [column for name in options["columns"] for column in sample.find(name, option("columns"))]
        if not self._asked and options["prefer"] and sample.columns.keys() >= set(options["prefer"]):
            self._asked = list(options["prefer"])
        if len(set(self._asked)) < len(self._asked):
            raise ValueError(f"{option('columns')} names a column twice. Name each once.")
        # A resumed source keeps its time as it was read before: numbers stay numbers, and observations stay so.
        taken = {*self._asked, *json.loads(earlier.get("columns", "[]")), *self.sd.values()}
        time = options["time"] or (options["prefer_time"] if options["prefer_time"] in sample.columns else None)
        self.time = TimeColumns(sample, time, taken, dated=earlier.get("kind") != "numbers")
        months = {int(name) if re.fullmatch(r"\d\d?", name) else MONTHS.get(name.lower()) for name in sample.columns}
        monthly = list(self.time.parts) == ["year"] and months & {*range(14)} == {*range(1, 13)}
        dated = (re.fullmatch(r"(18|19|20)\d\d", name) or kind(name) == "time" for name in sample.columns)
        across = monthly or (not self.time.columns and sum(map(bool, dated)) > max(3, len(sample.columns) / 2 - 3))
        if across and not (taken - {*self.sd.values()} or options["time"]):
            fix = f"pass {option('time', self.time.name if monthly else 'none')} to take the rows as they are"
            raise ValueError(f"Time runs across the columns. Give each time a row of its own, or {fix}.")
        styles = [s for s in self.time.styles() if earlier.get("date_order") in (s.order, None)] or self.time.styles()
        styles = [style._replace(century=earlier.get("century", style.century)) for style in styles] + styles
        names = self._asked or [name for name in sample.columns if name not in self.time.columns]
        self.totals = Columns(sample, list(dict.fromkeys([*names, *self.inputs.values()])), options)
        self.courses, self.count = dict.fromkeys(styles, Course()), 0

    @classmethod
    def of(cls, table: Table, options: dict[str, Any], before: "Reading | None") -> "Reading":
        """Count one more block. The totals do not depend on where the blocks were cut."""
        if before is None or before.count < sample_rows(len(table.columns)):
            table = join([before.sample, table]) if before else table
            before = cls(table[: sample_rows(len(table.columns))], options)
        return before.plus(table)

    def plus(self, table: Table, follow: bool = True) -> "Reading":
        """Count rows beyond the sample. Unless they `follow` the earlier ones in time, their order says nothing."""
        new, size = copy.copy(self), max(1_000_000 // len(table.columns), 50)
        new.totals = copy.copy(self.totals)
        for block in (table[start : start + size] for start in range(0, len(table), size)):
            hopeless = 2 * min(course.faults for course in new.courses.values()) + 100
            alive = ((style, course) for style, course in new.courses.items() if course.faults < hopeless)
            new.courses = {one: course.plus(new.time.read(block, one, new.count), follow) for one, course in alive}
            new.totals.add(block)
            new.count += len(block)
        return new

    def decide(self, kept: list[str] | None) -> "Reading":
        """Decide from the totals. Columns in `kept`, or with None all, stay although empty, since they may yet fill."""
        sample, time, earlier = self.sample, self.time, self.options["clock"]
        self.style, *self._rivals = _best_styles(self.courses, "".join(str(sample.columns[n][0]) for n in time.columns))
        self.course, self.times = self.courses[self.style], time.read(sample, self.style)
        objections = {} if self._asked else self.totals.objections(self.times if time.columns else None)
        # Neither a trailing separator nor an array's index is worth a mention.
        unsaid = {n for n in sample.unnamed if objections.get(n) in ("empty", "labels") and not self.totals.nameless}
        unsaid |= {*self._asked, *time.columns, *self.inputs.values()}
        roles = {name: objections.get(name, "not chosen") for name in sample.columns if name not in unsaid}
        if kept is None or sum(why in ("", "empty") for why in roles.values()) == self.options["width"]:
            kept = [name for name, why in roles.items() if why == "empty"]
        stay = json.loads(earlier["columns"]) if earlier else [n for n in kept if roles.get(n) in ("empty", "text")]
        roles |= dict.fromkeys(roles.keys() & stay, "")
        self.columns = self._asked or [name for name, why in roles.items() if not why]
        self.left_out, self.marks = {name: why for name, why in roles.items() if why}, self.totals.marks()
        # A field's land and clouds are no fault, and its other cells speak for a field that is left out.
        self.left_out = {
            sample.cells.get(name, name): why
            for name, why in self.left_out.items()
            if name not in sample.cells or why not in ("empty", "not chosen")
        }
        found, before = self.totals.codes(), json.loads(earlier.get("codes", "{}"))
        self.codes = {n: codes for n in self.columns if (codes := sorted({*found.get(n, []), *before.get(n, [])}))}
        return self

    def obstacle(self) -> str:
        """Say why the rows cannot be read yet and which option would help, or return nothing."""
        sample, time = self.sample, self.time
        if self._rivals:
            orders = [name for name, order in ORDERS.items() if order in [s.order for s in (self.style, *self._rivals)]]
            row = int(np.argmax(self.times.view(int) != time.read(sample, self._rivals[0]).view(int)))
            fix = " or ".join(option("time", f"{','.join(time.columns)}:{order}") for order in orders)
            return f"{sample.fault(row, 'the date')} {sample.columns[time.columns[0]][row]!r} is ambiguous. Pass {fix}."
        for name in (name for name in [*self.columns, *self.inputs.values()] if self.marks[name] == "?"):
            example = next((cell for cell in sample.columns[name] if re.search("[.,]", cell)), "1,250")
            fix = f"State the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}"
            return f"In column {name}, {example} may be a whole number or a fraction. {fix}"
        chosen = set(self.columns)
        for name in (name for name, own in self._with_sd.items() if chosen and chosen.isdisjoint(own)):
            return f"{option('sd')} names {name}, which is none of the value columns: {listed(self.columns)}."
        may_be_long = self.course.repeats + self.course.falls and not self.options["id"]
        if may_be_long and (name := likely_id(sample, self.times, list(self.left_out), self.columns)):
            return (
                f"Several rows have the same time, and differ in {name}. Pass {option('id', name)} if they belong "
                f"to separate records, or {option('id', 'none')} if they measure the same thing."
            )
        reasons = (f"{name} ({why})" for name, why in (dict.fromkeys(time.columns, "time") | self.left_out).items())
        fix = f"Name them with {option('columns')}."
        return "" if self.columns else f"No column holds observations: {listed(reasons)}. {fix}"

    def change(self, new: "Reading") -> str:
        """Say what a later reading changes in the rows of this one, or return nothing."""
        if changed := set(self.columns) ^ set(new.columns):
            return f"the role of column {min(changed)}. Pass {option('columns')}"
        if self.time.parts != new.time.parts or self.courses.get(new.style, Course()).checksum != self.course.checksum:
            return f"how their times are read. Pass {option('time')}"
        clocks = {one: Clock(self.options["clock"], "") for one in (self, new) if self.sample is not new.sample}
        for one, clock in clocks.items():
            observed = ~np.isnan(one.totals.parse(one.sample, one.columns)[0].T)
            clock.learn_step(one.times[timed := ~np.isnan(one.times)], observed[timed])
        if clocks and not self.options["step"] and abs(np.log(clocks[self].length / clocks[new].length)) > 0.3:
            return f"the usual step. Pass {option('step')}"
        for name, ends in zip(self.totals.names, self.totals.ends.swapaxes(0, 1), strict=True):
            if self.marks[name] not in ("", new.marks[name]) and name not in self.left_out:
                return f"the decimal mark of column {name}. Pass {option('decimal')}"
            for code in set(self.codes.get(name, [])) ^ set(new.codes.get(name, [])):
                if (ends == [[code], [-code]]).any():
                    fix = f"Pass {option('missing', f'{name}={code:g}')} or {option('missing', 'none')}"
                    return f"whether {code:g} in {name} is a value. {fix}"
        return ""

    def to_remember(self) -> dict[str, Any]:
        """Return the decisions that a resumed source, which may hold only new rows, could not make again."""
        alike = {style.order for style, course in self.courses.items() if course == self.course}
        order = alike.pop() if "date" in self.time.parts and len(alike) == 1 else None
        marks = {*self.marks.values()} & {".", ","}
        decimal = marks.pop() if len(marks) == 1 else self.options["clock"].get("decimal")
        return {"date_order": order, "century": self.style.century, "decimal": decimal, "codes": json.dumps(self.codes)}

    def warnings(self) -> list[str]:
        """Say what was left out, or taken for the time or for a code, without the user's word."""
        empty = listed(name for name, why in self.left_out.items() if why == "empty")
        said = [f"Columns with no values were left out: {empty}."] if empty else []
        if self.totals.nameless and self.time.parts.keys() & {"number", "year"} and not self.options["time"]:
            fix = f"If it is not, pass {option('time', 'none')}."
            said += [f"There is no header, and {listed(self.time.columns)} looks like time. {fix}"]
        for code in sorted({code for codes in self.codes.values() for code in codes})[:20]:
            names = listed(name for name, codes in self.codes.items() if code in codes)
            fix = f"To keep it, read the table with {option('missing', 'none')}."
            said += [f"{code:.7g} was read as a code for a missing value in {names}. {fix}"]
        return said

    def read(self, table: Table, before: int, warnings: dict[str, str]) -> Table:
        """Turn a block that comes after so many rows into "times" and "numbers", and add to the warnings."""
        names, time = [*self.columns, *self.inputs.values()], self.time
        numbers, spellings = self.totals.parse(table, names)
        numbers = with_thousands(numbers, spellings, np.array([[self.marks[name]] for name in names]))
        for i in (i for i, name in enumerate(self.columns) if name in self.codes):
            numbers[i, np.isin(numbers[i], self.codes[names[i]])] = np.nan
        timed = ~np.isnan(times := time.read(table, self.style, before))
        for index in np.flatnonzero(~timed & (spellings < MISSING).any(0))[:1]:  # with no numbers either, it is a note
            text = " ".join(str(table.columns[name][index]) for name in time.columns)
            example = option("time", f"{time.columns[0]}:%d/%m/%Y")
            fix = f"Correct it, give its format as in {example}, or pass {option('time', 'none')}."
            raise table.fault(index, f"{text[:60]!r} in {listed(time.columns)} is not a time that can be read. {fix}")
        for index, i in np.argwhere((((spellings == WITH_DIGITS) | np.isinf(numbers)) & timed).T)[:1]:
            name, cell = names[i], str(table.columns[names[i]][index])[:60]
            problem = f"{cell!r} in column {name} is {'infinite' if np.isinf(numbers[i, index]) else 'not a number'}"
            fix = f"Correct it, or pass {option('missing', f'{name}={cell}')} to read it as missing."
            raise table.fault(index, f"{problem}. {fix}")
        for index, i in np.argwhere((np.isnan(numbers[len(self.columns) :][: self._required]) & timed).T)[:1]:
            raise table.fault(index, f"the input {names[len(self.columns) + i]} is missing. Fill it in.")
        place = {name: i for i, name in enumerate(names)}
        pairs = np.array([(i, place[self.sd[name]]) for i, name in enumerate(self.columns) if name in self.sd], int)
        values, sd = numbers[pairs.reshape(-1, 2).T]
        for index, k in np.argwhere((~np.isnan(values) & ~(sd > 0) & timed).T)[:1]:
            name, own, found = (
                *(names[i] for i in pairs[k]),
                "missing" if np.isnan(sd[k, index]) else f"{sd[k, index]:g}",
            )
            problem = f"{own} is {found}, but the value of {name} needs a positive standard deviation"
            raise table.fault(index, f"{problem}. Correct it, or blank the value.")
        for i in np.flatnonzero((words := (spellings == WORD) & timed).any(1)).tolist():
            first = f"{table.columns[names[i]][words[i]][0][:40]!r} in {table.place} {table.rows[words[i]][0]}"
            warnings.setdefault(f"word {names[i]}", f"Words in column {names[i]} were read as missing, first {first}.")
        warnings |= {text: text for text in table.warnings}
        return Table({"times": times, "numbers": numbers.T}, table.rows, table.place)[timed]
