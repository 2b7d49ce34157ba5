"""How far a source was taken, with checksums by which a resumed run recognises those rows, in constant memory."""

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torch_oem._signatures import SD
from torch_oem.data.series import Rows
from torch_oem.labels import Labels, has_time

MARKS = 512  # so many of the last rows have a mark, and at most as many of the earlier ones
_SUMMED = ("times", "values", "inputs", "dt")


@dataclass(frozen=True)
class Ledger:
    """Each mark is a data row's time, and the running sums up to it: of rows, and of the checksums of their parts."""

    cycles: int = 0
    rows: int = 0
    time: float | None = None  # of the last cycle that has one
    between: int = 0  # the cycles after that one, which lead up to the next row
    is_complete: bool = True  # False if a release that kept no marks took the first rows
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    sums: np.ndarray = field(default_factory=lambda: np.zeros((0, len(_SUMMED)), np.uint64))

    def extended(self, rows: Rows, has_own_dt: bool) -> "Ledger":
        """Add cycles. With `has_own_dt` their lengths were given, and do not follow from their times."""
        times = _times(rows, self.cycles, -np.inf if self.time is None else self.time)
        timed, (marked, sums) = np.flatnonzero(~np.isnan(times)), _sums(rows, times, self.between, has_own_dt)
        marked, sums = np.r_[self.times, marked], np.r_[self.sums, sums + self.sums[-1:].sum(0)]
        count = int(sums[-1, 0]) if len(sums) else 0
        keep = ((sums[:, 0] - 1) % 2 ** (count // MARKS).bit_length() == 0) | (sums[:, 0] + MARKS > count)
        return replace(
            self,
            cycles=self.cycles + len(rows),
            rows=self.rows + (len(rows) if rows.present is None else int(rows.present.sum())),
            time=float(times[timed[-1]]) if len(timed) else self.time,
            between=len(rows) - 1 - int(timed[-1]) if len(timed) else self.between + len(rows),
            times=marked[keep],
            sums=sums[keep],
        )

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"times": torch.tensor(self.times), "sums": torch.tensor(self.sums.view(np.int64))}

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Ledger":
        arrays = {"times": saved["times"].cpu().numpy(), "sums": saved["sums"].cpu().numpy().view(np.uint64)}
        return cls(**saved | arrays)


class Overlap:
    """Takes the rows that a ledger holds off the start of a source, and refuses them if they are not the same."""

    def __init__(self, ledger: Ledger, labels: Labels, has_own_dt: bool) -> None:
        self.ledger, self._labels, self._has_own_dt = ledger, labels, has_own_dt
        self.is_over = not ledger.cycles
        self.warnings: list[str] = []
        self._cycles, self._between = 0, ledger.between
        self._reached = self._agreed = -np.inf  # the source's latest time, and that of the latest mark that matched
        self._latest = -np.inf  # of the source's cycles, which need not be data rows
        self._sums = np.zeros(len(_SUMMED), np.uint64)
        self._offset: np.ndarray | None = None  # the sums of the rows before the source's first

    def new_part(self, rows: Rows, is_from_file: bool) -> Rows:
        if self.is_over and not self._between:
            return rows
        times, last = _times(rows, self._cycles, self._latest), self.ledger.time
        self._latest = np.fmax.reduce(times, initial=self._latest)
        old = int(np.flatnonzero(times <= last).max(initial=-1)) + 1
        if not self.is_over:
            self.is_over = bool((times >= last).any())
            self._compare(rows[:old], times[:old], is_from_file)
            self._cycles += len(rows)
        if not self.is_over:
            return rows[:0]
        skipped = min(self._between, int(np.isnan(times[old:]).cumprod().sum()))
        self._between = self._between - skipped if old + skipped == len(rows) else 0
        return rows[old + skipped :]

    def close(self) -> None:
        """Refuse a source that ended among the old rows."""
        if self.is_over or (not self._cycles and self._labels.step):
            return
        if not self._labels.step:
            lacking = self.ledger.rows - int(self._sums[0])
            raise ValueError(f"cannot resume: the checkpoint holds {lacking} more rows than the observations have")
        raise ValueError(
            f"cannot resume: the observations end at {self._spelt(self._reached)}, and those of the checkpoint go on "
            f"to {self._spelt(self.ledger.time)}. Is this another record?"
        )

    def _compare(self, rows: Rows, times: np.ndarray, is_from_file: bool) -> None:
        ledger, (times, sums) = self.ledger, _sums(rows, times, 0, self._has_own_dt)
        if len(times) and self._reached == -np.inf:
            self._reached = np.nextafter(times[0], -np.inf)
            if ledger.is_complete and (times[0] <= ledger.times[:1]).all():
                self._offset = self._sums
        if self._reached == -np.inf:  # the source has only new rows
            return
        sums = sums + self._sums
        end = np.inf if self.is_over else times.max(initial=self._reached)
        for mark in np.flatnonzero((ledger.times > self._reached) & (ledger.times <= end)):
            time = ledger.times[mark]
            if (row := times.searchsorted(time)) == len(times) or times[row] != time:
                self._refuse("times", time)
            self._offset = ledger.sums[mark] - sums[row] if self._offset is None else self._offset
            if len(parts := np.flatnonzero(ledger.sums[mark] != sums[row] + self._offset)):
                if not (is_from_file and parts[0] and mark == len(ledger.times) - 1):
                    self._refuse(_SUMMED[parts[0]], time)
                self.ledger = replace(ledger, sums=np.r_[ledger.sums[:-1], [sums[row] + self._offset]])
                self.warnings.append(
                    f"The row at {self._spelt(time)} has changed since it was read, when it was the last and may "
                    "still have been being written. Its earlier values stay in the result."
                )
            self._agreed = time
        if len(times):
            self._reached, self._sums = times[-1], sums[-1]

    def _refuse(self, part: str, time: float) -> NoReturn:
        after = "" if self._agreed == -np.inf else f"after {self._spelt(self._agreed)} and "
        raise ValueError(
            f"cannot resume: the {part} differ from those that the checkpoint was made with, {after}by "
            f"{self._labels.time_name if self._labels.step else 'row'} {self._spelt(time)}. Start without resuming"
        )

    def _spelt(self, time: Any) -> str:
        if self._labels.records:
            return f"{time:.0f}"
        dtype = torch.float64 if self._labels.time_kind == "number" else torch.int64
        return self._labels.spell(torch.tensor([time], dtype=torch.float64).to(dtype))[0]


def _times(rows: Rows, done: int, before: float) -> np.ndarray:
    """Return each cycle's time, or its number where the rows share none. It is NaN between two rows.

    A row at the time of the one `before` gets the next larger number, so that a time still names one row.
    """
    if rows.time is None or rows.time.ndim > 1:
        return done + 1.0 + np.arange(len(rows))
    times = rows.time.cpu().double().where(has_time(rows.time).cpu(), torch.nan).numpy()
    chain = np.r_[before, times[timed := ~np.isnan(times)]]
    for k in np.flatnonzero(np.diff(chain) <= 0):
        chain[k + 1] = np.nextafter(chain[k], np.inf)
    times[timed] = chain[1:]
    return times


def _sums(rows: Rows, times: np.ndarray, between: int, has_own_dt: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of the data rows, and their running sums. `between` cycles led up to the first already."""
    sums = np.zeros((len(rows), len(_SUMMED)), np.uint64)
    sums[:, 0] = 1
    # The standard deviation of a missing value is a stand-in, which depends on the rows so far.
    inputs = rows.inputs | ({} if rows.sd is None else {SD: rows.sd.where(rows.y.isfinite(), 0)})
    parts = {1: [rows.y], 2: [inputs[name] for name in sorted(inputs)], 3: []}
    if has_own_dt and rows.dt is not None:
        timed, whole_steps = np.flatnonzero(~np.isnan(times)), np.zeros(len(rows))
        whole_steps[timed] = np.diff(timed, prepend=-1 - between)
        parts[3] = [rows.dt, torch.from_numpy(whole_steps)]
    for column, tensors in parts.items():
        for tensor in tensors:
            sums[:, column] = _mixed(sums[:, column] + _mixed(times.view(np.uint64)) + _checksums(tensor))
    is_row = slice(None) if rows.present is None or rows.present.ndim > 1 else rows.present.cpu().numpy()
    return times[is_row], sums[is_row].cumsum(0)


def _checksums(series: Tensor) -> np.ndarray:
    # Adding zero, and replacing NaN, leaves each number with one pattern of bits.
    values = (series.unsqueeze(-1).flatten(1).cpu().double() + 0).nan_to_num(1.5e308).contiguous().numpy()
    return _mixed(values.view(np.uint64) + _mixed(np.arange(values.shape[1], dtype=np.uint64))).sum(1)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Spread each bit over the others, so that changes do not cancel in a sum."""
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(29))
