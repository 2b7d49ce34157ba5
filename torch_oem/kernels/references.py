"""Named tuples of arrays, passed by their address.

Numba passes a tuple by value, and the cycle's arguments are over a thousand words. Copying them for each call would
cost more than the arithmetic of a small filter, and much of the time to compile it.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, models, register_model, type_callable

from torch_oem.kernels.lanes import intrinsic

_INDEX = ir.IntType(32)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")


register_model(_Reference)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, manager[kind.target].get_value_type().as_pointer())
)


@intrinsic
def by_address(_: Any, value: Any) -> Any:
    """Return a stand-in for a tuple, valid until the caller returns. It has the fields, the items and the length."""
    return _Reference(value)(value), lambda _, builder, __, values: cgutils.alloca_once_value(builder, values[0])


def _item_type(kind: Any) -> Any:
    return _Reference(kind) if isinstance(kind, types.BaseTuple) else kind


def _item(builder: Any, kind: Any, reference: Any, index: Any) -> Any:
    address = builder.gep(reference, [_INDEX(0), index], inbounds=True)
    return address if isinstance(kind, types.BaseTuple) else builder.load(address)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: Any, name: str) -> Any:  # type: ignore[override]
        return _item_type(reference.target[reference.target.fields.index(name)])


@lower_getattr_generic(_Reference)
def _field(_: Any, builder: Any, kind: Any, reference: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    return _item(builder, kind.target[index], reference, _INDEX(index))


type_callable(operator.getitem)(
    lambda _: lambda kind, index: _item_type(kind.target.dtype) if isinstance(kind, _Reference) else None
)
lower_builtin(operator.getitem, _Reference, types.Integer)(
    lambda _, builder, signature, values: _item(builder, signature.args[0].target.dtype, *values)
)
type_callable(len)(lambda _: lambda kind: types.intp if isinstance(kind, _Reference) else None)
lower_builtin(len, _Reference)(
    lambda context, _, signature, __: context.get_constant(types.intp, len(signature.args[0].target))
)
