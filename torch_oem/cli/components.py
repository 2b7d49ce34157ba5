"""`--model A+B+...`."""

import csv
import re
from functools import reduce
from typing import Any

import torch

from torch_oem._catalog import COMPONENTS
from torch_oem._checks import as_vector
from torch_oem.cli.values import numbers
from torch_oem.components import (
    Autoregression,
    Component,
    ConstantVelocity,
    LocalLevel,
    LocalLinearTrend,
    Regression,
    Season,
    Sum,
)
from torch_oem.covariances import DiagonalCovariance, ScalarCovariance, ScaledCovariance
from torch_oem.model import StateSpaceModel

_START = rf"\s*(?:{'|'.join(COMPONENTS)})\s*(?:[:+]|$)"


def is_sum(text: str) -> bool:
    """Tell whether the text begins with a component's name."""
    return re.match(_START, text) is not None


def build(text: str, columns: int = 1, runs: tuple[int, ...] = ()) -> Component:
    """Return the model that the text names. A + is part of a column's name unless a component follows it."""
    return reduce(Sum, (_component(term.strip(), columns, runs) for term in re.split(rf"\+(?={_START})", text)))


def with_Q_taken(model: StateSpaceModel, flags: dict[str, Any]) -> dict[str, Any]:
    """Give `--q` to components, new or saved, that have variances of their own. Return the flags that are left."""
    if isinstance(model, LocalLinearTrend):
        return flags | {"q_structure": flags["q_structure"] or ("diagonal" if "Q" in flags["estimate"] else None)}
    is_open = isinstance(model, ConstantVelocity) and (flags["q_structure"] or type(model.Q) is not ScaledCovariance)
    if is_open or isinstance(model, LocalLevel) or not isinstance(model, Component):
        return flags
    if flags["q_structure"]:
        raise ValueError("--q-structure does not apply to these components, which have variances of their own")
    if flags["q"] is not None:
        set_variances(model, flags["q"], "--q")
    return flags | {"q": None}


def set_variances(model: StateSpaceModel, text: str, flag: str) -> None:
    """Give Q its value from a flag: one number, or each named variance in turn, for every column."""
    for block in getattr(model.Q, "blocks", [model.Q]):
        if not isinstance(block, DiagonalCovariance | ScalarCovariance | ScaledCovariance):
            raise ValueError(f"{flag} takes the components' variances, but one of them has a {type(block).__name__}")
    variances = as_vector(numbers(text, flag), model.Q.raw.shape[-1], flag)
    if variances.ndim > 1 or (variances < 0).any():
        raise ValueError(f"{flag} takes the components' variances: a number or a flat list, none of them negative")
    with torch.no_grad():
        model.Q.raw.copy_(variances.sqrt())
    model.Q.has_value = True


def _component(term: str, columns: int, runs: tuple[int, ...]) -> Component:
    name, _, rest = term.partition(":")
    if name == "regression" and rest:
        return Regression(*next(csv.reader([rest], skipinitialspace=True)), columns=columns, batch_shape=runs)
    try:
        arguments = [name, *map(float, rest.split(":") if rest else ())]
    except ValueError:
        arguments = []
    match arguments:
        case ["local-level"]:
            return LocalLevel(columns, DiagonalCovariance(columns, batch_shape=runs))
        case ["local-trend"]:
            return LocalLinearTrend(columns, DiagonalCovariance(2 * columns, batch_shape=runs))
        case ["constant-velocity"]:
            return ConstantVelocity(columns, batch_shape=runs)
        case ["season", period, *harmonics] if len(harmonics) < 2:
            return Season(period, *harmonics, columns=columns, batch_shape=runs)  # type: ignore[arg-type]
        case ["ar", order]:
            return Autoregression(order, columns=columns, batch_shape=runs)  # type: ignore[arg-type]
    choices = ", ".join(name + form for name, form in COMPONENTS.items())
    raise ValueError(f"--model cannot read '{term}'. Join any of these with +: {choices}")
