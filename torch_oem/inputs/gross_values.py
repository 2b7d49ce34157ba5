"""Leave out a lone gross value, such as a mistyped one, without a model and as the rows arrive.

Let s be the root mean square of a column's other changes. A value is left out if all of these hold:

- It lies over 30 s from both neighbours.
- The change between those neighbours, and the two changes on either side, are within 3 s or a thirtieth of its jump.
- It alone doubles the column's mean squared change.

A flood or a storm disturbs its neighbours, and stays. For the opening rows, s comes from all of those, and for a later
row from all before it.
"""

from typing import NamedTuple

import numpy as np

from torch_oem import kernels

FAR, QUIET = 30, 3
SIDE = 3  # values that are looked at on each side
FEWEST_CHANGES = 8


class Past(NamedTuple):
    """What is kept of the rows that were judged, for each column."""

    latest: np.ndarray  # (SIDE, columns): the last values
    squares: np.ndarray  # the sum of the squared changes
    moves: np.ndarray  # the number of those that were not zero

    @classmethod
    def empty(cls, columns: int) -> "Past":
        return cls(np.full((SIDE, columns), np.nan), *np.zeros((2, columns)))

    def after(self, y: np.ndarray, periods: np.ndarray) -> tuple["Past", np.ndarray]:
        """Add rows of shape (rows, columns). Return their squared changes too, with zeros for gaps."""
        later, squares = Past(*(part.astype(float) for part in self)), np.empty(y.shape, order="F")

        @np.errstate(all="ignore")
        def work(start: int, stop: int) -> None:
            some = slice(start, stop)
            values = _packed(np.concatenate([self.latest[-1:, some], y[:, some]]))
            own = np.square(_shortest(np.diff(values, axis=0), periods[some]), squares[:, some])
            later.squares[some] += np.fmax(own, 0, own).sum(0)
            later.moves[some] += np.count_nonzero(own, 0)
            # Where the rows have fewer values than are kept, earlier ones move up.
            later.latest[:, some] = _packed(np.concatenate([self.latest[:-1, some], values[-SIDE:]]))[-SIDE:]

        kernels.share(work, y.shape[1], 20 * y.size)
        return later, squares


def opening_rows(columns: int) -> int:
    """Return how many first rows are judged together. No value waits longer than that for those after it."""
    return min(max(100_000 // columns, 32), 1000)


def input_spikes(series: np.ndarray) -> np.ndarray:
    """Mark the rows where an input of shape (rows, ...) is far from its next values, which explains a lone value."""
    changes = np.abs(np.diff(series.reshape(len(series), -1), axis=0, append=np.full((SIDE, series[0].size), np.nan)))
    return np.logical_or.reduce(changes[:-2] > FAR * np.maximum(changes[1:-1], changes[2:]), axis=1)


@np.errstate(all="ignore")
def gross_values(
    y: np.ndarray, periods: np.ndarray, past: Past | None, rows: int, is_explained: np.ndarray, is_last: bool
) -> tuple[np.ndarray, int, Past]:
    """Look for gross values in the first rows of y.

    Args:
        y: of shape (rows, columns).
        periods: of each column that is an angle, or 0.
        past: of the rows before y, or None if these are the opening ones.
        rows: how many to judge. The further rows of y show what came after them.
        is_explained: for each row, whether its values stay anyway.
        is_last: whether no more rows will come.

    Returns:
        The row and column of each gross value, of shape (found, 2); the number of rows that are decided, since the
        next must wait for later ones; and the past after all the `rows`.
    """
    is_opening, past = past is None, past or Past.empty(y.shape[1])
    later, squares = past.after(y[:rows], periods)
    # Few columns get past this bound, which makes the search cheap. Gross values hardly raise a mean absolute change.
    if is_opening:
        bound = (np.minimum(7, later.moves / 3) * np.sqrt(squares).sum(0) / later.moves) ** 2
    else:
        bound = FAR**2 * past.squares / later.moves
    found, decided = [np.empty((0, 2), int)], rows
    columns = np.flatnonzero((squares.max(0) > bound) & (later.moves > FEWEST_CHANGES))
    # A column that gathers speed passes the bound too, but has no change that is far above the one before it.
    latest = _shortest(np.diff(past.latest[-2:, columns], axis=0), periods[columns])
    changes = np.concatenate([latest**2, squares[:, columns]])
    is_sudden = (changes[1:] > bound[columns]) & ~(changes[1:] <= (FAR / QUIET) ** 2 * changes[:-1])
    opening, patience, end = rows if is_opening else 0, opening_rows(y.shape[1]), np.inf if is_last else len(y)
    for column in columns[is_sudden.any(0)]:
        at = np.flatnonzero(np.isfinite(y[:, column]))
        column_past = Past(*(part[..., column] for part in past))
        gross, is_sure = _in_column(y[at, column], periods[column], at, column_past, opening, patience, end)
        gross &= ~is_explained[at]
        decided = min([decided, *at[gross & ~is_sure]])
        found.append(np.stack(np.broadcast_arrays(at[gross & is_sure], column), 1))
    places = np.concatenate(found)
    places = np.unique(places[places[:, 0] < decided], axis=0)
    if len(places):
        kept = y[:rows].copy()
        kept[tuple(places.T)] = np.nan
        later = past.after(kept, periods)[0]
    return places, int(decided), later


def _in_column(
    values: np.ndarray, period: np.ndarray, at: np.ndarray, past: Past, opening: int, patience: int, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return which of a column's values are gross so far, and for which of them no later row could change that.

    Args:
        values: the column's observed values.
        period: of the column if it is an angle, or 0.
        at: the row of each value.
        past: of the column.
        opening: the number of first rows that are judged together.
        patience: a value more rows away than this is no neighbour.
        end: the number of rows that have arrived, or infinity if no more will.
    """
    padded, rows = np.r_[past.latest, values, [np.nan] * SIDE], np.r_[at, [np.inf] * SIDE]
    before = [padded[SIDE - k :][: len(at)] for k in range(1, SIDE + 1)]
    after = [
        np.where(rows[k:][: len(at)] <= at + patience, padded[SIDE + k :][: len(at)], np.nan)
        for k in range(1, SIDE + 1)
    ]
    is_sure = ~np.isnan(after[-1]) | (at + patience < end)
    there, back = np.abs(_shortest(values - np.array([before[0], after[0]]), period))
    jump = np.minimum(there, np.where(np.isnan(after[0]) & ~is_sure, np.inf, back))
    nearby_change = np.fmax.reduce(np.abs(_shortest(np.diff([*before[::-1], *after], axis=0), period)), initial=0)
    last_for_s = np.maximum(np.arange(len(at)), at.searchsorted(opening) - 1)

    # Several gross values would hide each other, so all of that shape are taken out, and put back if need be.
    gross, count_before = jump > nearby_change * FAR / QUIET, len(at) + 1
    while 0 < gross.sum() < count_before:
        count_before = gross.sum()
        squares = np.full(len(at), np.nan)
        squares[~gross] = np.square(_shortest(np.diff(values[~gross], prepend=past.latest[-1]), period))
        total = past.squares + np.nancumsum(squares)[last_for_s]
        # Repeated values, such as dry days, say nothing of how far the column can move.
        moves = past.moves + np.cumsum(squares > 0)[last_for_s]
        s = np.sqrt(total / moves)
        is_lone = (jump > FAR * s) & (nearby_change <= np.maximum(QUIET * s, jump / FAR))
        gross &= is_lone & (2 * jump**2 > total) & (moves >= FEWEST_CHANGES)
    return gross, is_sure


def quick_to_reduce(y: np.ndarray) -> np.ndarray:
    """Store a few columns one after the other. NumPy would otherwise start a loop over them for each row."""
    return np.asfortranarray(y) if y.shape[1] < 16 else y


def _shortest(changes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Take the changes of angles the short way round."""
    if not periods.any():
        return changes
    return changes - np.nan_to_num(np.round(changes / periods), posinf=0, neginf=0) * periods


def _packed(y: np.ndarray) -> np.ndarray:
    """Move each column's gaps to its start, so that its values follow one another."""
    if np.isfinite(y).all():
        return quick_to_reduce(y)
    y = np.asfortranarray(y)
    seen = np.isfinite(y)
    packed = np.full(y.shape[::-1], np.nan)
    packed[np.arange(len(y)) >= len(y) - seen.sum(0)[:, None]] = y.T[seen.T]
    return packed.T
