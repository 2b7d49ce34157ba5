"""Immutable bundles of tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Bundle:
    """Named tensors that can be moved, detached and stored together."""

    kinds: ClassVar[dict[str, type[Bundle]]] = {}

    def __init_subclass__(cls) -> None:
        Bundle.kinds[cls.__name__] = cls

    def map(self, function: Callable[[Tensor], Any]) -> Self:
        """Return a copy with the function applied to every tensor, however deep."""

        def visit(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: visit(item) for name, item in value.items()}
            if isinstance(value, Bundle):
                return value.map(function)
            return function(value) if isinstance(value, Tensor) else value

        return type(self)(**visit(vars(self)))

    def detach(self) -> Self:
        """Return a copy that is cut from the autograd graph."""
        return self.map(Tensor.detach)


@dataclass(frozen=True, kw_only=True)
class Series(Bundle):
    """A bundle whose tensors have one entry per cycle along their first axis."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, cycles: int | slice | Tensor) -> Self:
        return self.map(lambda tensor: tensor[cycles])

    @classmethod
    def join(cls, pieces: Sequence[Self], combine: Callable[[list[Tensor]], Tensor] = torch.cat) -> Self:
        """Put series end to end. With `torch.stack`, make a series from single cycles."""

        def visit(values: list[Any]) -> Any:
            if isinstance(values[0], dict):
                return {name: visit([value[name] for value in values]) for name in values[0]}
            return None if values[0] is None else combine(values)

        return cls(**visit([vars(piece) for piece in pieces]))


def pack(value: Any) -> Any:
    """Turn bundles into the plain containers that `torch.load(weights_only=True)` accepts."""
    if isinstance(value, Bundle):
        return {"record": type(value).__name__, "fields": pack(vars(value))}
    if isinstance(value, dict):
        return {name: pack(item) for name, item in value.items()}
    return [pack(item) for item in value] if isinstance(value, list) else value


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, dict) and value.keys() == {"record", "fields"}:
        return Bundle.kinds[value["record"]](**unpack(value["fields"]))
    if isinstance(value, dict):
        return {name: unpack(item) for name, item in value.items()}
    return [unpack(item) for item in value] if isinstance(value, list) else value
