"""Compiled forecasts. All have one C signature, so that the cycle's kernel is compiled once and calls any of them."""

import ctypes
import functools
import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numpy import ndarray

from torch_oem.kernels import LANES, share
from torch_oem.kernels.compiling import callback, entry
from torch_oem.kernels.lanes import VECTOR, call, intrinsic, operate, repeat
from torch_oem.kernels.tracing import Program

CACHED_VECTORS = 256  # half of a small first-level cache
STAGE_LENGTHS = 1 / 2, 1 / 2, 1.0, 1 / 6  # in steps
_ARGUMENTS = (types.voidptr, types.intp, types.intp, types.voidptr, types.intp, types.float64)
_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_ssize_t
_Function = ctypes.CFUNCTYPE(None, _POINTER, _COUNT, _COUNT, _POINTER, _COUNT, ctypes.c_double)


class Forecaster(NamedTuple):
    """`function(members, m, n, constants, steps, step)` moves m members of n variables one cycle on, in place."""

    function: Any = _Function(lambda *_: None)
    constants: ndarray = np.zeros(0)
    steps: int = 0
    step: float = 0.0

    def __call__(self, members: ndarray) -> None:
        def work(start: int, stop: int) -> None:
            part = members[start:stop]
            self.function(part.ctypes.data, *part.shape, self.constants.ctypes.data, self.steps, self.step)

        share(work, len(members), self.operations(members.size))

    def operations(self, values: int) -> int:
        """Return roughly what a forecast costs, at four operations for each of a step's four stages."""
        return 16 * values * self.steps


@functools.cache
def compiled(function: Callable[..., None]) -> Any:
    """Return the C function, from the disk cache if it is there."""
    kernel = callback(function, _ARGUMENTS)
    pointer = _Function(kernel.address)
    pointer.owner = kernel  # type: ignore[attr-defined]
    return pointer


@entry
def simulate(states: ndarray, function: Any, constants: ndarray, steps: int, step: float, now: ndarray) -> None:
    """Turn noise of shape (cycles, runs, n) into the path that it drives from `now`."""
    for t in range(len(states)):
        function(now.ctypes.data, now.shape[0], now.shape[1], constants.ctypes.data, steps, step)
        for run in range(len(now)):
            for i in range(now.shape[1]):
                now[run, i] = states[t, run, i] = now[run, i] + states[t, run, i]


def affine(pointer: Any, m: int, n: int, constants: Any, steps: int, step: float) -> None:
    """x ← A x + c, with the constants [A | c]."""
    members, coefficients = carray(pointer, (m, n), np.float64), carray(constants, (n, n + 1), np.float64)
    x = np.ones(n + 1)
    for member in range(m):
        for i in range(n):
            x[i], members[member, i] = members[member, i], 0.0
        for i in range(n):
            for k in range(n + 1):
                members[member, i] += coefficients[i, k] * x[k]


def long_lorenz96(pointer: Any, m: int, n: int, constants: Any, steps: int, step: float) -> None:
    """Lorenz-96 on a ring too long to unroll. With a halo, each stage is one loop that LLVM vectorises."""
    members, forcing = carray(pointer, (m, n), np.float64), carray(constants, 1, np.float64)[0]
    stages = np.empty((4, n + 3))
    for member in range(m):
        x, a, b, c = stages[0], stages[1], stages[2], stages[3]
        for i in range(n):
            x[i + 2] = members[member, i]
        for _ in range(steps):
            for now, following, length in ((x, a, step / 2), (a, b, step / 2), (b, c, step)):
                now[0], now[1], now[n + 2] = now[n], now[n + 1], now[2]
                for i in range(n):
                    following[i + 2] = x[i + 2] + length * ((now[i + 3] - now[i]) * now[i + 1] - now[i + 2] + forcing)
            c[0], c[1], c[n + 2] = c[n], c[n + 1], c[2]
            for i in range(n):
                moves = (a[i + 2] - x[i + 2]) + 2 * (b[i + 2] - x[i + 2]) + (c[i + 2] - x[i + 2])
                x[i + 2] += moves * (1 / 3) + step / 6 * ((c[i + 3] - c[i]) * c[i + 1] - c[i + 2] + forcing)
        for i in range(n):
            members[member, i] = x[i + 2]


@functools.cache
def runge_kutta(program: Program) -> Callable[..., None]:
    """Return the RK4 forecast of a traced tendency. It runs all steps on a few members while they sit in cache."""
    # As a constant, the size lets the compiler unroll the loops that turn members into lanes.
    text, n = json.dumps(program), len(program[-1][1])
    # A stage waits for the one before. In a small system, the processor is kept busy with other blocks meanwhile.
    most_blocks = max(1, CACHED_VECTORS // (4 * n))

    def forecast(pointer: Any, m: int, _n: int, constants: Any, steps: int, step: float) -> None:
        members = carray(pointer, (m, n), np.float64)
        # Starting on a cache line keeps every vector within one.
        buffer = np.empty((most_blocks * 4 * n + 1) * LANES)
        blocks = buffer[-(np.int64(buffer.ctypes.data) // 8) % LANES :]

        def place(member: int, i: int) -> Any:
            return np.uint64((member // LANES * 4 * n + i) * LANES + member % LANES)

        for first in range(0, m, most_blocks * LANES):
            some = members[first : first + most_blocks * LANES]
            count = (len(some) + LANES - 1) // LANES
            for member in range(count * LANES):
                for i in range(n):
                    blocks[place(member, i)] = some[np.uint64(min(member, len(some) - 1)), i]
            for _ in range(steps):
                _step(text, blocks.ctypes.data, count, constants, step)
            for member in range(len(some)):
                for i in range(n):
                    some[member, i] = blocks[place(member, i)]

    # Numba names the cache file and the machine code after the function, and programs must not share either.
    forecast.__qualname__ = forecast.__name__ = "rk4_" + hashlib.sha256(text.encode()).hexdigest()[:24]
    return forecast


@intrinsic(prefer_literal=True)
def _step(_: Any, text: Any, blocks: Any, count: Any, constants: Any, step: Any) -> Any:
    """Take one RK4 step on so many blocks of vectors. Each has the state, then room for three stages."""
    *instructions, (_, outputs) = json.loads(text.literal_value)
    n = len(outputs)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = builder.inttoptr(values[1], ir.ArrayType(VECTOR, 4 * n).as_pointer())
        numbers = builder.bitcast(values[3], VECTOR.element.as_pointer())
        definitions = [(name, *nodes) for name, *operands in instructions for nodes in zip(*operands, strict=True)]
        in_registers: dict[tuple[int, int], Any] = {}

        def slot(part: int, i: int) -> Any:
            return builder.gep(vectors, [block.index, context.get_constant(types.intp, part * n + i)])

        def vector(part: int, i: int) -> Any:
            return in_registers.get((part, i)) or builder.load(slot(part, i))

        def leaf(stage: int, number: int) -> Any:
            if number < 0:
                constant = builder.load(builder.gep(numbers, [context.get_constant(types.intp, ~number)]))
                constant.set_metadata("invariant.load", builder.module.add_metadata([]))  # so it stays in a register
                return repeat(builder, constant)
            return vector(stage, number)

        def node(stage: int, wanted: int, emitted: dict[int, Any]) -> Any:
            """Emit each node when it is first needed, which keeps few registers busy. A chain may be thousands deep."""
            waiting = [wanted]
            while wanted not in emitted:
                number = waiting[-1]
                name, *operands = definitions[number - n] if number >= n else ("leaf",)
                if missing := [operand for operand in operands if operand not in emitted]:
                    waiting.append(missing[0])
                    continue
                known = [emitted[operand] for operand in operands]
                emitted[waiting.pop()] = _operate(builder, name, *known) if operands else leaf(stage, number)
            return emitted[wanted]

        def plus(total: Any, factor: Any, term: Any) -> Any:
            return call(builder, "llvm.fmuladd.v8f64", VECTOR, repeat(builder, factor), term, total)

        def take(stage: int, keeps_in_registers: bool) -> None:
            length, emitted = builder.fmul(values[4], VECTOR.element(STAGE_LENGTHS[stage])), dict[int, Any]()
            for i, output in enumerate(outputs):
                start = vector(0, i)
                if stage == 3:  # the first three slopes are in the stages, so no sum of them need be stored
                    a, b, c = (vector(part, i) for part in (1, 2, 3))
                    moves = builder.fadd(plus(a, VECTOR.element(2), b), plus(c, VECTOR.element(-4), start))
                    start = plus(start, VECTOR.element(1 / 3), moves)
                moved = plus(start, length, node(stage, output, emitted))
                if keeps_in_registers:
                    in_registers[stage + 1, i] = moved
                else:
                    builder.store(moved, slot((stage + 1) % 4, i))

        for stages in [[0, 1, 2, 3]] if n <= 4 else [[0], [1], [2], [3]]:  # those that fit in registers together
            with cgutils.for_range(builder, values[2]) as block:
                for stage in stages:
                    take(stage, stage != stages[-1])
                # Or LLVM would carry whole stages on to the next loop, in registers that it does not have.
                builder.fence("seq_cst", "singlethread")

    return types.void(text, blocks, count, constants, step), emit


def _operate(builder: Any, name: str, *operands: Any) -> Any:
    if name != "tanh":
        return operate(builder, name, *operands)
    # Older versions of LLVM have no tanh, and one made from exp loses the digits of a small argument.
    (vector,) = operands
    for lane in map(ir.IntType(32), range(LANES)):
        value = call(builder, "tanh", VECTOR.element, builder.extract_element(vector, lane))
        vector = builder.insert_element(vector, value, lane)
    return vector


def with_errors(own: Forecaster, size: int, numbers: ndarray) -> Forecaster:
    """Return the forecast of a model's `size` variables followed by errors.

    `numbers` holds the factor by which each error fades, and then the share of it that its variable gains.
    """
    address = ctypes.cast(own.function, ctypes.c_void_p).value or 0  # which a double holds exactly
    return own._replace(function=compiled(_with_errors), constants=np.r_[address, size, numbers, own.constants])


def _with_errors(pointer: Any, m: int, size: int, constants: Any, steps: int, step: float) -> None:
    members, head = carray(pointer, (m, size), np.float64), carray(constants, 2, np.float64)
    n = int(head[1])
    numbers, own = carray(constants, 2 + 2 * (size - n), np.float64), np.empty((m, n))
    decays, shares = numbers[2 : 2 + size - n], numbers[2 + size - n :]
    for member in range(m):
        for i in range(n):
            own[member, i] = members[member, i]
    _call_at(np.int64(head[0]), own.ctypes.data, m, n, numbers.ctypes.data + np.uint64(8 * len(numbers)), steps, step)
    for member in range(m):
        for i in range(n):
            members[member, i] = own[member, i]
        for first in range(0, size - n, n):
            for i in range(min(n, size - n - first)):
                members[member, i] += shares[first + i] * members[member, n + first + i]
        for j in range(size - n):
            members[member, n + j] *= decays[j]


@intrinsic
def _call_at(_: Any, address: Any, members: Any, m: Any, n: Any, constants: Any, steps: Any, step: Any) -> Any:
    """Call the forecast that lies at an address."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.void(address, members, m, n, constants, steps, step), emit
