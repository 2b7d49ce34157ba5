"""What a check finds in each run, and the one sentence that says it for all of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oem._linalg import precise

# Among many runs some will always look odd. A finding is worth a warning once it holds for this share of them.
SIZEABLE_SHARE = 0.25
MOST_NAMES = 8

Names = dict[int, str] | dict[str, slice]  # of single places, or the places of each field


class Finding(NamedTuple):
    """A sentence, and where it holds. It may speak of `{variables}`, `{columns}`, or both as `{variances}`."""

    text: str
    variables: Tensor | None = None  # (..., n), boolean
    columns: Tensor | None = None  # (..., p)
    runs: Tensor | bool = False  # (...): where it holds without naming anything
    once_is_enough: bool = False

    def holds(self) -> Tensor:
        """Return a flag for each run."""
        flags = torch.as_tensor(self.runs).cpu()
        for named in (self.variables, self.columns):
            flags = flags if named is None else flags | named.any(-1).cpu()
        return flags

    def among(self, states: Names, columns: Names) -> "Finding":
        """Keep only the flags of named places. Where many share one variance, a single one stands for them all."""
        return self._replace(variables=_named(self.variables, states), columns=_named(self.columns, columns))

    def matters(self) -> bool:
        holds = self.holds()
        return bool(holds.any() if self.once_is_enough else precise(holds).mean() >= SIZEABLE_SHARE)

    def sentence(self, states: Names, columns: Names, names_run: bool) -> str:
        holds = self.holds()
        names = {"Q": _listed(self.variables, states), "R": _listed(self.columns, columns)}
        text = self.text.format(
            variables=names["Q"],
            columns=names["R"] or "the columns taken together",
            variances=" and ".join(f"{name} of {listed}" for name, listed in names.items() if listed),
        )
        if holds.all():
            return text
        if not names_run:
            return f"{text} This holds in some of the records."
        first = ", ".join(map(str, holds.nonzero()[0].tolist()))
        return f"{text} This holds in {int(holds.sum())} of {holds.numel()} runs, first in run {first}."


def _named(flags: Tensor | None, names: Names) -> Tensor | None:
    if flags is None or not flags.any():
        return flags
    is_named = flags.new_zeros(flags.shape[-1])
    is_named[[key for key in names if isinstance(key, int)]] = True
    for place in names.values():
        if isinstance(place, slice):
            is_named[place] = True
    return flags & is_named


def _listed(flags: Tensor | None, names: Names) -> str:
    if flags is None or not flags.any():
        return ""
    counts = flags.reshape(-1, flags.shape[-1]).sum(0)
    chosen, words = (counts >= SIZEABLE_SHARE * counts.max()).tolist(), []
    for key, value in names.items():
        if not isinstance(value, slice):
            words += [f"'{value}'"] * chosen[int(key)]
        elif count := sum(own := chosen[value]):
            words.append(f"'{key}'" + f" at {count:,} of {len(own):,} places" * (count < len(own)))
    if len(words) > MOST_NAMES:
        words[MOST_NAMES:] = [f"{len(words) - MOST_NAMES:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
