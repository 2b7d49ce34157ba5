"""Record the arithmetic of a tendency written in torch, variable by variable, so that it can be compiled.

The tendency runs once on a tensor whose entries are the numbers of nodes. Indexing, rolling and stacking move those
numbers about as they would move values, and only arithmetic adds nodes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oem import kernels

# Each entry is an operation and the nodes that it is applied to. Constants are counted from -1 downwards.
Program = tuple[tuple[str, *tuple[tuple[int, ...], ...]], ...]

LONGEST = 6000
_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "neg", "abs", "sqrt", "exp", "log", "sin", "cos", "tanh"}
_REVERSED = {"radd": "add", "rsub": "sub", "rmul": "mul", "rdiv": "div", "rtruediv": "div", "rpow": "pow"}
_MOVES = {"getitem", "setitem", "roll", "flip", "stack", "cat", "concat", "unbind", "split", "chunk", "clone"}
_MOVES |= {"reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "repeat_interleave"}
_QUERIES = {"shape", "ndim", "dtype", "device", "dim", "size", "len"}


def trace(tendency: Callable[[Tensor], Tensor], size: int) -> tuple[Program, list[float]] | None:
    """Return the program and its constants, or None if the tendency does more than plain arithmetic."""
    tape = _Tape(size)
    try:
        result = tendency(tape.wrap(torch.arange(size, dtype=torch.float64, device="cpu")[None]))
        outputs = tape.nodes(result)
    except Exception:  # torch will run the function instead, and report a real mistake in its own words
        return None
    return ((*tape.program, ("return", _flat(outputs))), tape.constants) if outputs.shape == (1, size) else None


def _flat(nodes: Tensor) -> tuple[int, ...]:
    return tuple(nodes.long().flatten().tolist())


class _Nodes(Tensor):
    tape: "_Tape"

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__self__", function).__name__ if function.__name__ == "__get__" else function.__name__
        name = name.removeprefix("__").removesuffix("__")
        flat = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        tape = next(item.tape for item in flat if isinstance(item, _Nodes))
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **kwargs or {}) if name in _QUERIES else tape.run(name, function, args, kwargs or {})


class _Tape:
    def __init__(self, size: int) -> None:
        self.count = size
        self.program: list[Any] = []
        self.constants: list[float] = []

    def wrap(self, nodes: Any) -> Any:
        if not isinstance(nodes, Tensor):
            return nodes and tuple(map(self.wrap, nodes))
        wrapped = nodes.as_subclass(_Nodes)
        wrapped.tape = self
        return wrapped

    def nodes(self, value: Any) -> Tensor:
        """Return the nodes of a value. Anything that does not depend on the state becomes constants."""
        if isinstance(value, _Nodes):
            with torch._C.DisableTorchFunctionSubclass():
                return value.as_subclass(Tensor)
        tensor = torch.as_tensor(value, dtype=torch.float64)
        if not kernels.usable(tensor):
            raise NotImplementedError
        first = len(self.constants)
        self.constants += tensor.flatten().tolist()
        return -1 - torch.arange(first, len(self.constants), dtype=torch.float64).reshape(tensor.shape)

    def run(self, name: str, function: Any, args: Any, kwargs: Any) -> Any:
        if name in _MOVES:
            first, *rest = args
            if name == "roll" and len(rest) + len(kwargs) < 2:  # without an axis, torch rolls the members together
                raise NotImplementedError
            if any(isinstance(index, _Nodes) for index in rest[:1]) or not isinstance(first, _Nodes | list | tuple):
                raise NotImplementedError
            if name == "setitem":
                rest[1] = self.nodes(rest[1])
            moved = self.nodes(first) if isinstance(first, Tensor) else [self.nodes(item) for item in first]
            return self.wrap(function(moved, *rest, **kwargs))
        if name in ("zeros_like", "empty_like"):
            return self.wrap(self.nodes(0.0).expand(args[0].shape).clone())
        if name == "sum" and (*args[1:], *kwargs.values()) == (-1,):
            first, *others = self.wrap(self.nodes(args[0]).unbind(-1))
            for other in others:
                first = self._record("add", first, other)
            return first
        if name == "square" or (name == "pow" and not isinstance(args[1], Tensor) and args[1] == 2):
            return self._record("mul", args[0], args[0])
        if name in _REVERSED:
            name, args = _REVERSED[name], args[::-1]
        name = "div" if name == "truediv" else name
        if name not in _ARITHMETIC or kwargs:
            raise NotImplementedError
        return self._record(name, *args)

    def _record(self, operation: str, *operands: Any) -> Tensor:
        nodes = torch.broadcast_tensors(*map(self.nodes, operands))
        self.program.append((operation, *map(_flat, nodes)))
        first, self.count = self.count, self.count + nodes[0].numel()
        if self.count > LONGEST:
            raise NotImplementedError
        return self.wrap(torch.arange(first, self.count, dtype=torch.float64).reshape(nodes[0].shape))
