"""The product of tiny matrices, as straight code for each shape. Loops over them would cost more than their sums."""

import itertools
from typing import Any

from llvmlite import ir
from numba import types

from torch_oem.kernels import LANES
from torch_oem.kernels.lanes import VECTOR, intrinsic, operate, repeat

TINY = 4  # the most rows or columns


@intrinsic
def tiny_product(_: Any, out: Any, a: Any, b: Any, factor: Any, keep: Any) -> Any:
    """Do `dense.multiply`, and round as its loops do."""
    assert a.is_contig

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        result, left, right = (context.make_array(signature.args[k])(context, builder, values[k]) for k in range(3))
        shape = context.get_constant(types.intp, 0)
        for matrix, axis in (left, 0), (left, 1), (right, 1):
            shape = builder.add(builder.mul(shape, shape.type(TINY + 1)), builder.extract_value(matrix.shape, axis))
        end, is_kept = builder.append_basic_block(), builder.fcmp_ordered("!=", values[4], values[4].type(0))
        switch = builder.switch(shape, end)
        for number, sizes in enumerate(itertools.product(range(TINY + 1), repeat=3)):
            if all(sizes):
                switch.add_case(shape.type(number), case := builder.append_basic_block())
                builder.position_at_end(case)
                sums = _sums(builder, left.data, right.data, a.layout == "F", *sizes)
                _put(builder, result.data, sums, values[3], is_kept)
                builder.branch(end)
        builder.position_at_end(end)

    return types.void(out, a, b, out.dtype, types.float64), emit


def _address(builder: Any, matrix: Any, entry: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(matrix, [ir.IntType(32)(entry)]), kind.as_pointer())


def _sums(builder: Any, a: Any, b: Any, is_transposed: bool, rows: int, terms: int, columns: int) -> dict[int, Any]:
    """Emit a @ b as vectors, by the entry that each starts at. One is a row of a plain matrix, or a wide entry."""
    is_wide = a.type == VECTOR.as_pointer()
    kind, sums = ir.VectorType(VECTOR.element, LANES if is_wide else columns), dict[int, Any]()
    for i, k in itertools.product(range(rows), range(terms)):
        entry = k * rows + i if is_transposed else i * terms + k
        left = builder.load(_address(builder, a, entry, VECTOR if is_wide else VECTOR.element))
        left = left if is_wide else repeat(builder, left, columns)
        for j in range(columns if is_wide else 1):
            right, place = builder.load(_address(builder, b, k * columns + j, kind), align=8), i * columns + j
            if not k:
                sums[place] = builder.fmul(left, right)
            elif is_wide:
                sums[place] = operate(builder, "fmuladd", left, right, sums[place])
            else:
                sums[place] = builder.fadd(builder.fmul(left, right), sums[place])
    return sums


def _put(builder: Any, out: Any, sums: dict[int, Any], factor: Any, is_kept: Any) -> None:
    """Emit out = factor * sums, plus what it was if it is kept."""
    kind = sums[0].type
    factor = factor if factor.type == kind else repeat(builder, factor, kind.count)
    with builder.if_else(is_kept) as (kept, replaced):
        for branch in kept, replaced:
            with branch:
                for entry, vector in sums.items():
                    address = _address(builder, out, entry, kind)
                    before = builder.load(address, align=8) if branch is kept else kind(None)
                    builder.store(builder.fadd(builder.fmul(factor, vector), before), address, align=8)
