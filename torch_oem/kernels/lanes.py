"""Eight doubles at a time, as a Numba number. LLVM maps it to whatever vector registers the processor has.

Left to itself, the compiler vectorises long loops only, and a small filter has none. So the lanes are filled in one of
two ways, by the same kernels: with eight columns of a plain matrix, or with eight runs of a `Wide` one.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable, typeof_impl

from torch_oem.kernels import LANES, aligned

intrinsic: Any = extending.intrinsic  # its own annotations forget that callers leave out the first argument

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Integer | types.Float | types.Boolean) else None


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


class Wide(np.ndarray):
    """An array whose every entry has a number for each of eight runs."""


typeof_impl.register(Wide)(lambda array, _: types.Array(_LANES, array.ndim, "C"))
_ENTRY = np.dtype([("lanes", float, LANES)])


def wide(*shape: int) -> np.ndarray:
    return aligned(*shape, LANES).view(_ENTRY).reshape(shape).view(Wide)


def repeat(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    """Emit a vector with the scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, lanes), None))


@lower_cast(types.Boolean, _Lanes)
@lower_cast(types.Number, _Lanes)
def _spread(context: Any, builder: Any, kind: Any, _: Any, number: Any) -> Any:
    return repeat(builder, context.cast(builder, number, kind, types.float64))


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Emit a call to one of LLVM's own functions."""
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def operate(builder: Any, name: str, *operands: Any) -> Any:
    """Emit an operation on vectors, by its name in torch. A comparison gives 1 or 0."""
    if name in ("add", "sub", "mul", "div", "neg"):
        return getattr(builder, "f" + name)(*operands)
    if name in ("<", ">", "=="):
        return builder.uitofp(builder.fcmp_ordered(name, *operands), VECTOR)
    return call(builder, f"llvm.{'fabs' if name == 'abs' else name}.v8f64", VECTOR, *operands)


def _define(function: Any, name: str, arity: int) -> None:
    def typer(a: Any, b: Any = None) -> Any:
        return _LANES(*[_LANES] * arity) if _LANES in (a, b) else None

    type_callable(function)(lambda _: typer if arity == 2 else lambda a: typer(a))
    lower_builtin(function, *[_Lanes] * arity)(lambda _, builder, __, values: operate(builder, name, *values))


_UNARY = {operator.neg: "neg", abs: "abs", math.sqrt: "sqrt", math.log: "log"}
_BINARY = {operator.add: "add", operator.sub: "sub", operator.mul: "mul", operator.truediv: "div", min: "minnum"}
_BINARY |= {operator.iadd: "add", operator.isub: "sub", operator.lt: "<", operator.gt: ">", operator.eq: "=="}
for _function, _name in (_UNARY | _BINARY | {max: "maxnum", operator.pow: "pow"}).items():
    _define(_function, _name, 2 - (_function in _UNARY))


@intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Choose without a branch, since each lane may choose differently."""
    kind = _LANES if _LANES in (condition, yes, no) else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", values[0], values[0].type(None)), *values[1:])

    return kind(kind, kind, kind), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any, may_fuse: Any) -> Any:
    """Return a b + c. With `may_fuse` that is one instruction and one rounding, where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, may_fuse = values
        return builder.select(may_fuse, operate(builder, "fmuladd", a, b, c), builder.fadd(builder.fmul(a, b), c))

    return _LANES(_LANES, _LANES, _LANES, types.boolean), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Add up the lanes. A plain number stays as it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if lanes != _LANES:
            return values[0]
        result = call(builder, "llvm.vector.reduce.fadd.v8f64", VECTOR.element, VECTOR.element(0), values[0])
        result.fastmath.add("reassoc")
        return result

    return types.float64(lanes), emit


@intrinsic
def span(_: Any, matrix: Any) -> Any:
    """Return the number of columns that one `load` covers."""
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, LANES // _runs(matrix))


def _runs(matrix: Any) -> int:
    return LANES if matrix.dtype == _LANES else 1


def _access(context: Any, builder: Any, kind: Any, place: Any, width: Any, emit: Any) -> None:
    """Call `emit(address, lanes)` for each number of lanes that `width` columns can fill. A constant width leaves one.

    Masked loads and stores would need no cases, but are many times slower.
    """
    matrix = context.make_array(kind)(context, builder, place[0])
    address = cgutils.get_item_pointer(context, builder, kind, matrix, place[1:])
    whole, end = builder.append_basic_block(), builder.append_basic_block()
    switch = builder.switch(width, whole)
    for lanes in range(1 if _runs(kind) == 1 else LANES, LANES + 1):
        case = whole if lanes == LANES else builder.append_basic_block()
        if case is not whole:
            switch.add_case(width.type(lanes), case)
        builder.position_at_end(case)
        emit(builder.bitcast(address, ir.VectorType(VECTOR.element, lanes).as_pointer()), lanes)
        builder.branch(end)
    builder.position_at_end(end)


def _resized(builder: Any, vector: Any, lanes: int) -> Any:
    """Emit the vector, cut short or lengthened by lanes that may hold anything."""
    picks = [min(lane, vector.type.count) for lane in range(lanes)]
    return builder.shuffle_vector(vector, vector.type(ir.Undefined), ir.VectorType(_INDEX, lanes)(picks))


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any, width: Any) -> Any:
    """Return `width` columns, and at most `span`, of a row of a C-ordered matrix. Other lanes may hold anything."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = cgutils.alloca_once(builder, VECTOR)

        def read(address: Any, _: int) -> None:
            builder.store(_resized(builder, builder.load(address, align=8), LANES), result)

        _access(context, builder, matrix, values[:3], values[3], read)
        return builder.load(result)

    return _LANES(matrix, types.intp, types.intp, types.intp), emit


@intrinsic
def only(_: Any, width: Any, vector: Any) -> Any:
    """Return the first `width` lanes, with zeros in the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        widths = repeat(builder, values[0])
        return builder.select(
            builder.icmp_signed("<", widths.type(list(range(LANES))), widths), values[1], VECTOR(None)
        )

    return _LANES(types.intp, _LANES), emit


@intrinsic
def store(_: Any, vector: Any, matrix: Any, row: Any, column: Any, width: Any) -> Any:
    """Write what `load` would read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def write(address: Any, lanes: int) -> None:
            builder.store(_resized(builder, values[0], lanes), address, align=8)

        _access(context, builder, matrix, values[1:4], values[4], write)

    return types.void(_LANES, matrix, types.intp, types.intp, types.intp), emit


@intrinsic
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Have the processor start to fetch matrix[row, column]. A place outside the matrix does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array = context.make_array(matrix)(context, builder, values[0])
        address = cgutils.get_item_pointer(context, builder, matrix, array, values[1:])
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INDEX, (0, 3, 1)))

    return types.void(matrix, types.intp, types.intp), emit


@intrinsic
def by_lane(_: Any, matrix: Any) -> Any:
    """View a C-ordered matrix as plain numbers, of shape (entries, runs). Numba's `reshape` would call into C."""
    kind = matrix.copy(dtype=types.float64) if matrix.dtype == _LANES else matrix

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = context.make_array(matrix)(context, builder, values[0]), context.make_array(kind)(context, builder)
        new.data = builder.bitcast(old.data, new.data.type)
        runs = old.nitems.type(_runs(matrix))
        new.shape, new.nitems = cgutils.pack_array(builder, [old.nitems, runs]), builder.mul(old.nitems, runs)
        return new._getvalue()

    return kind(matrix), emit


@intrinsic
def by_run(_: Any, series: Any, t: Any) -> Any:
    """View one cycle of a series (cycles, runs, rows, columns) as a matrix with a row for each run."""
    kind = series.copy(ndim=2)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old, new = context.make_array(series)(context, builder, values[0]), context.make_array(kind)(context, builder)
        _, runs, rows, columns = cgutils.unpack_tuple(builder, old.shape)
        new.shape = cgutils.pack_array(builder, [runs, builder.mul(rows, columns)])
        new.data = builder.gep(old.data, [builder.mul(values[1], builder.mul(runs, builder.mul(rows, columns)))])
        return new._getvalue()

    return kind(series, types.intp), emit
