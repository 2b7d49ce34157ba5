"""A table of scattered reports, each with its own time and place."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torch_oem._names import listed, option
from torch_oem.io.ids import record_numbers
from torch_oem.io.reading import Reading
from torch_oem.io.record import Record
from torch_oem.io.table import Table
from torch_oem.io.times import is_named

# Times that repeat do not rise, so a column of step numbers is known only by its name.
_STEP_NUMBER = r"t|k|step|cycle"


def reports(table: Table, options: dict[str, Any]) -> Record:
    """Return a record with a cycle for each row as it comes, the places as inputs, and the instruments as ids."""
    if options["id"] is not None:
        raise ValueError(f"Scattered reports are one record, so they take no {option('id')}.")
    places = {axis: _column(table, names) for axis, names in options["places"].items()}
    kinds = [name for name in table.columns if is_named(name, "instrument")][:1]
    numbers, ids = record_numbers(table, kinds[0]) if kinds else (np.zeros(len(table), int), None)
    table = replace(table, columns={name: cells for name, cells in table.columns.items() if name not in kinds})
    options = options | {"id": "none", "clock": {}, "inputs": [*places.values(), *options["inputs"]], "width": None}
    reading = Reading.of(table, options, None)
    if not reading.time.columns and (counters := [name for name in table.columns if is_named(name, _STEP_NUMBER)]):
        reading = Reading.of(table, options | {"time": counters[0]}, None)
    if not reading.time.columns:
        raise ValueError(f"The reports have no time. Name its column with {option('time')}.")
    if obstacle := reading.decide([]).obstacle():
        raise ValueError(obstacle)
    rows = reading.read(table, 0, warnings := dict[str, str]())
    (times, cells), numbers = rows.columns.values(), numbers[np.isin(table.rows, rows.rows)]
    for index in np.flatnonzero(numbers < 0)[:1]:
        raise rows.fault(index, "the instrument is missing. Fill it in.")
    names, index = reading.columns, pd.Index(times, name=reading.time.name)
    return Record(
        values=cells[:, : len(names)],
        columns=names,
        units={name: table.units[name] for name in names if name in table.units},
        times=index.tz_localize("UTC").tz_convert(table.zone) if table.zone and times.dtype.kind == "M" else index,
        dt=np.ones(len(rows)),
        present=np.ones(len(rows), bool),
        inputs=dict(zip(reading.inputs, cells[:, len(names) :].T, strict=True)),
        step=None,
        warnings=[*reading.warnings(), *warnings.values()],
        clock={"place": table.place},
        left_out=reading.left_out,
        source=rows.rows - 1,
        sd=reading.sd,
        ids=None if ids is None else ids[numbers],
        places=places,
    )


def _column(table: Table, names: list[str]) -> str:
    for name in table.columns:
        if any(name.casefold() == own.casefold() or is_named(name, own.casefold()) for own in names):
            return name
    raise ValueError(
        f"The reports have no column {names[0]} for their place. The columns are: {listed(table.columns)}."
    )
