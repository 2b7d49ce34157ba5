"""The standard deviations that sensors report with their values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oem._names import option
from torch_oem._signatures import SD
from torch_oem.data.series import Rows, for_runs
from torch_oem.model import StateSpaceModel


class Deviations:
    """Checks the rows' standard deviations, and keeps their root mean square as the model's `usual_sd`.

    That stands in where a value is missing, and so for the rows of a forecast. `stated` is `fit`'s argument `sd`.
    """

    def __init__(self, model: StateSpaceModel, stated: Any) -> None:
        self.model, self._sums = model, torch.zeros(2, model.R.size, dtype=torch.float64, device="cpu")
        self.numbers = None if isinstance(stated, Mapping) else stated
        if isinstance(stated, str) or (self.numbers is None and any(np.ndim(own) for own in (stated or {}).values())):
            raise TypeError(
                "sd maps columns to the names of others, as in {'x': 'accuracy'}, or is an array like the observations"
            )
        if stated is not None:
            model.sd = (
                None if self.numbers is not None else {str(name): str(own) for name, own in stated.items()} or None
            )

    def values_among(self, names: list[Any]) -> list[Any]:
        """Return the names that are not those of standard deviations."""
        deviations = set((self.model.sd or {}).values())
        return [name for name in names if str(name) not in deviations]

    def split(self, y: Tensor, names: list[Any] | None) -> Rows:
        """Return an array as rows. If its columns have names, the last ones may hold standard deviations."""
        if not (self.model.sd and names):
            return Rows(y=y)
        place = {str(name): k for k, name in enumerate(names)}
        for name in (name for pair in self.model.sd.items() for name in pair if name not in place):
            raise ValueError(f"sd names {name!r}, but the rows have the columns {names[:20]}")
        values, padded = self.values_among(names), torch.cat([y, torch.ones_like(y[:, :1])], 1)
        sd = padded[:, [place.get(self.model.sd.get(str(name), ""), -1) for name in values]]
        return Rows(y=y[:, : len(values)], inputs={SD: sd})

    def completed(self, rows: Rows, done: int) -> Rows:
        """Return rows that follow `done` cycles with a positive standard deviation for each entry of y."""
        usual, sd = self.model.usual_sd, rows.sd
        if sd is None and usual is None and not self.model.sd:
            return rows
        if usual is None and self.model._ending:
            raise ValueError(
                f"the model was fitted without {option('sd')}, so its R is no multiple of reported variances"
            )
        is_value = rows.y.isfinite()
        if sd is None and is_value.any():
            raise ValueError(
                "the model's R is a multiple of each value's reported variance, so these observations need their "
                "standard deviations too: as columns of a table, or as an array in sd"
            )
        sd = torch.full_like(rows.y, torch.nan, dtype=torch.float64) if sd is None else _like(sd, rows.y)
        is_good = (sd > 0) & sd.isfinite()
        for cycle, *place in (is_value & ~is_good).nonzero()[:1].tolist():
            where = f"row {done + cycle + 1}, column {place[-1] + 1}"
            raise ValueError(f"sd must be positive, and is {float(sd[(cycle, *place)]):g} for the value in {where}")
        self._sums += torch.stack([sd.square().where(is_value, 0), is_value]).flatten(1, -2).sum(1).cpu()
        seen = (self._sums[0] / self._sums[1]).sqrt()
        seen = seen.where(seen.isfinite(), 1 if usual is None else usual.cpu().double())
        self.model.usual_sd = seen
        sd = sd.where(is_good, seen.to(sd))
        # Like any input of several runs, it broadcasts against their members.
        return replace(rows, inputs=rows.inputs | {SD: sd if sd.ndim == 2 else sd.unsqueeze(-2)})


def _like(sd: Tensor, y: Tensor) -> Tensor:
    """Give standard deviations the shape of y, whose runs may share them."""
    if not 2 <= sd.ndim <= y.ndim or sd.shape[1:] != y.shape[1 - sd.ndim :]:
        raise ValueError(f"sd has shape {tuple(sd.shape)}, but the observations have {tuple(y.shape)}")
    return for_runs(sd.to(y.device, torch.float64), y.shape[1:-1], 1)
