"""The rows of a source on their way to the estimation, and what a checkpoint keeps of them."""

import copy
from dataclasses import replace
from typing import Any

import torch

from torch_oem._names import option
from torch_oem.data.series import Rows
from torch_oem.fitting.estimate import Estimate
from torch_oem.fitting.online import Estimation
from torch_oem.inputs import Block
from torch_oem.inputs.screen import Screen
from torch_oem.labels import Labels
from torch_oem.storage.ledger import Ledger, Overlap


class Intake:
    """Skips the rows that a checkpoint holds, screens the others, and keeps count of both.

    Args:
        screens: whether lone gross values are left out.
        saves: whether there will be checkpoints.
        has_own_dt: whether the user gave `dt`.
    """

    def __init__(self, screens: bool, saves: bool, has_own_dt: bool) -> None:
        self.screen, self.ledger = Screen(screens), Ledger()
        self.clock: dict[str, Any] | None = None  # the reader's, at the end of the last block that was taken whole
        self.warnings: list[str] = []
        self._saves, self._has_own_dt = saves, has_own_dt
        self._overlap: Overlap | None = None
        self._latest_clock: dict[str, Any] | None = None

    @property
    def is_caught_up(self) -> bool:
        """Whether the source has shown that it goes on from the checkpoint."""
        return self._overlap is None or self._overlap.is_over

    def add(self, block: Block) -> None:
        rows, warnings = block.rows, [*self.warnings, *block.warnings]
        if self._overlap:
            was_over, rows = self._overlap.is_over, self._overlap.new_part(rows, block.is_from_file)
            if not was_over:
                self.ledger, warnings = self._overlap.ledger, [*warnings, *self._overlap.warnings]
        self.screen.periods = block.periods
        if len(rows):
            self.screen.add(rows)
        self.warnings = list(dict.fromkeys(warnings))
        self._latest_clock = block.clock if self.is_caught_up else None

    def close(self) -> None:
        if self._overlap:
            self._overlap.close()
            self._overlap = None

    def settle(self, done: int) -> None:
        """Note that the estimation has taken so many cycles, which are all that it can take for now."""
        self.clock = self._latest_clock or self.clock
        self._forget(done)

    def state_dict(self, done: int, keeps_rest: bool, waiting: Block | None = None) -> dict[str, Any]:
        """Return the state after `done` cycles. The rows that came after them are kept, or left to be read again."""
        self._forget(done)
        screen, clock = copy.copy(self.screen), self._latest_clock if keeps_rest else None
        if waiting:
            screen.add(waiting.rows)
        end = screen.end if keeps_rest else max(done, self.ledger.cycles)
        ledger = self._ledger_to(end, screen)
        position = {"clock": clock or self.clock, "time": ledger.time, "rows": ledger.rows, "warnings": self.warnings}
        return {"position": position, "ledger": ledger.state_dict(), "screen": screen.state_dict(end)}

    def load_state_dict(self, saved: dict[str, Any], estimation: Estimation, labels: Labels) -> None:
        position, cycles = saved["position"], estimation.cycles
        self.clock, self.warnings = position["clock"], position["warnings"]
        if "ledger" in saved:
            self.ledger = Ledger.of(saved["ledger"])
            self.screen.load_state_dict(saved["screen"], estimation.first_row.y.device)
        else:  # the first release kept no checksums, and no rows in waiting
            time = cycles if position["time"] is None else position["time"]
            self.ledger, self.screen.start = Ledger(cycles, position["rows"], time, is_complete=False), cycles
        self._overlap = Overlap(self.ledger, labels, self._has_own_dt)

    def with_gross_values(self, estimate: Estimate, labels: Labels) -> tuple[Estimate, list[str]]:
        """Return the estimate with the values that were left out as its outliers, and a sentence about them."""
        if not (found := self.screen.found):
            return estimate, []
        # Runs that share their observations list each value once, under the first.
        shared = estimate.summary.last_state.ndim - found.place.shape[1]
        found = replace(found, place=torch.nn.functional.pad(found.place, (shared, 0)))
        summary = replace(estimate.summary, outliers=found, missing=estimate.summary.missing - len(found))
        return replace(estimate, summary=summary), self.left_out(labels)

    def left_out(self, labels: Labels) -> list[str]:
        """Return a sentence about the gross values so far, if there are any."""
        if not (found := self.screen.found):
            return []
        first = (
            f"{found.value[0]:.7g} in column {labels.columns[found.place[0, -1]]} at {labels.time_name} "
            f"{labels.spell(found.time[:1])[0]}"
        )
        what = (
            f"{len(found):,} lone gross values were left out, first"
            if len(found) > 1
            else "A lone gross value was left out:"
        )
        return [f"{what} {first}. To keep every value, pass {option('outliers', False)}."]

    def _forget(self, done: int) -> None:
        if self._saves:
            self.ledger = self._ledger_to(done, self.screen)
        self.screen.forget(done)

    def _ledger_to(self, end: int, screen: Screen) -> Ledger:
        if end <= self.ledger.cycles or not isinstance(screen.rows, Rows):
            return self.ledger
        return self.ledger.extended(
            screen.rows[self.ledger.cycles - screen.start : end - screen.start], self._has_own_dt
        )
