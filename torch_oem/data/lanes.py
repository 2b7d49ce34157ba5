"""Records of unequal length, end to end in a few runs of equal length, so that each counts and costs as its rows do.

Before each record comes an empty cycle, which ends with that record's prior. `Rows.record` says which cycle is whose.
"""

import heapq
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_oem.data.series import Rows

# Joining must save this share of the cycles, or the records stay side by side.
LEAST_SAVING = 0.2


def plan(lengths: Sequence[int]) -> list[Sequence[int]] | None:
    """Return the records of each run, in order, or None if side by side is about as short."""
    sizes = [_cycles(length) for length in lengths]
    lanes = [(0, lane, deque[int]()) for lane in range(sum(sizes) // max(sizes))]
    for record in sorted(range(len(sizes)), key=lambda k: -sizes[k]):
        load, lane, records = lanes[0]
        # An online pass weighs early rows more than late ones, so records of each length go to both ends.
        (records.append if len(records) % 2 else records.appendleft)(record)
        heapq.heapreplace(lanes, (load + sizes[record], lane, records))
    if len(lanes) * max(lanes)[0] > (1 - LEAST_SAVING) * len(lengths) * max(lengths):
        return None
    return [records for _, _, records in sorted(lanes, key=lambda lane: lane[1])]


def end_to_end(records: Sequence[Rows], lanes: list[Sequence[int]]) -> Rows:
    """Join the records, each of which has `present`, as planned."""
    lengths = torch.tensor([len(rows) for rows in records])
    first_rows, sizes = lengths.cumsum(0) - lengths, _cycles(lengths)
    cycles = torch.arange(max(int(sizes[list(lane)].sum()) for lane in lanes))
    owners, offsets = [], []
    for lane in map(torch.tensor, lanes):
        starts = sizes[lane].cumsum(0) - sizes[lane]
        place = torch.searchsorted(starts, cycles, right=True) - 1
        owners.append(lane[place])
        offsets.append(cycles - starts[place] - (sizes - lengths)[lane[place]])
    record, offset = torch.stack(owners, 1), torch.stack(offsets, 1)
    # The empty cycles repeat a row's inputs, since the model may be undefined at any others.
    row = offset.clamp(min=0).minimum(lengths[record] - 1)
    rows, is_empty = Rows.join(records)[first_rows[record] + row], row != offset
    assert rows.present is not None
    rows.y[is_empty], rows.present[is_empty] = torch.nan, False
    return replace(rows, record=torch.where(offset == -1, ~record, record).to(rows.y.device))


def openings(rows: Rows, length: int) -> Rows:
    """Return the first cycles of joined records, up to so many, side by side."""
    assert rows.record is not None
    before, lanes = (rows.record < 0).nonzero()[rows.record[rows.record < 0].argsort(descending=True)].T
    cycles = before + 1 + torch.arange(min(length, len(rows)), device=lanes.device)[:, None]
    inside = cycles.clamp(max=len(rows) - 1)
    own = replace(rows, record=None).map(lambda series: series[inside, lanes])
    is_own = (cycles == inside) & (rows.record[inside, lanes] == torch.arange(len(lanes), device=lanes.device))
    return replace(own, y=own.y.where(is_own.unsqueeze(-1), torch.nan))


def without_jumps(rows: Rows) -> Tensor:
    """Return y with each record shifted to start where the one before it ended, for tests that look at neighbours."""
    if rows.record is None:
        return rows.y
    seen, cycles = rows.y.isfinite(), torch.arange(len(rows), device=rows.y.device)[:, None, None]
    earlier = (cycles * seen).cummax(0).values.roll(1, 0).index_fill(0, cycles[0, 0], 0)
    records = rows.record.unsqueeze(-1).expand_as(seen)
    jumps = (rows.y - rows.y.gather(0, earlier)).where(records != records.gather(0, earlier), 0)
    return rows.y - jumps.nan_to_num(0, 0, 0).cumsum(0)


def _cycles(length: Tensor | int) -> Any:
    """Return the cycles that a record takes: an even count, since an ensemble's frame is mirrored at each."""
    return length + 2 - length % 2
