"""A forecast's future inputs: a file of their own, or the last rows of the observations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torch_oem.cli import reading
from torch_oem.cli.models import Flags
from torch_oem.inputs.matching import id_column
from torch_oem.io import Record
from torch_oem.model import StateSpaceModel


def from_file(flags: Flags, names: list[str], source: Any) -> pd.DataFrame:
    """Return the table of `--future-inputs`, which is read as the observations are."""
    if not names:
        raise ValueError("--future-inputs would be ignored, since the model takes no inputs")
    options = {name: flags[name] for name in ("time", "id", "decimal", "encoding")}
    options["prefer_id"] = id_column(source) if isinstance(source, StateSpaceModel) else None
    record = reading.whole(flags["future_inputs"], options | {"columns": names, "missing": ["none"]})
    return _table(record, dict(zip(names, record.values.T, strict=True)), record.present, flags["steps"])


class LastRows:
    """Call it on the observations for those up to the last value. The rows after that are then its `inputs`."""

    def __init__(self, names: list[str], steps: int) -> None:
        self.inputs: Any = None
        self._names, self._steps = names, steps

    def __call__(self, observations: Any) -> Any:
        if isinstance(observations, dict):
            cut = {name: self._cut(record) for name, record in observations.items()}
            self.inputs = {name: table for name, (_, table) in cut.items() if table is not None} or None
            return {name: record for name, (record, _) in cut.items()}
        (record,) = [observations] if isinstance(observations, Record) else observations
        record, self.inputs = self._cut(record)
        return record

    def _cut(self, record: Record) -> tuple[Record, pd.DataFrame | None]:
        is_seen = pd.Series(~np.isnan(record.values).all(1))[::-1]
        is_past = (is_seen if record.ids is None else is_seen.groupby(record.ids[::-1])).cummax().to_numpy()[::-1]
        if not (names := [name for name in self._names if name != record.times.name]) or not is_past.any():
            return record, None
        if is_past.all():
            raise ValueError(
                f"the forecast needs the future values of {', '.join(names)}. Add rows that have them and no "
                "observations, or give --future-inputs FILE"
            )
        by_cycle = {name: getattr(record, name) for name in ("values", "times", "dt", "present", "source", "ids")}
        past: Any = {name: part if part is None else part[is_past] for name, part in by_cycle.items()}
        past["inputs"] = {name: values[is_past] for name, values in record.inputs.items()}
        return replace(record, **past), _table(record, record.inputs, ~is_past & record.present, self._steps)


def _table(record: Record, series: dict[str, np.ndarray], is_row: np.ndarray, steps: int) -> pd.DataFrame:
    """Return the series by time, and by id if there is one. Without times, the first rows are the next steps."""
    series = {name: values for name, values in series.items() if name != record.times.name}
    table = pd.DataFrame(series, record.times)
    table = (table if record.ids is None else table.assign(**{str(record.ids.name): record.ids}))[is_row]
    if record.step is None:
        return (table if record.ids is None else table.groupby(record.ids.name)).head(steps).reset_index(drop=True)
    return table
