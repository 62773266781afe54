"""SIMD vectors for numba: one value for each of `WIDTH` genes, with the arithmetic of a float.

`lanes(array)` views a C-ordered float array whose last axis has length `WIDTH` as an array of vectors.
LLVM's own vectoriser gives up on the short triangular loops of a small factorisation; spelling the
vectors out does not depend on it. Lanes never mix, so a gene's result is the same in any lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from maxr._arrays import Array

WIDTH = 8
_IR_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def allocate(*shape: int) -> Array:
    """Zeros with a last axis of lanes, aligned so that no vector straddles a cache line."""
    size = int(np.prod(shape)) * WIDTH
    spare = np.zeros(size + WIDTH)
    start = (-spare.ctypes.data % (8 * WIDTH)) // 8
    return spare[start : start + size].reshape(*shape, WIDTH)


def lanes(array: Array) -> Any:
    """View an array as vectors. It holds no reference: the caller keeps the array alive."""
    raise TypeError("lanes() exists in compiled code only")


def splat(value: float) -> Any:
    """The same value in every lane."""
    raise TypeError("splat() exists in compiled code only")


def log(vector: Any) -> Any:
    """The natural logarithm of every lane."""
    raise TypeError("log() exists in compiled code only")


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="LaneVector")


class _View(types.Type):
    def __init__(self, axes: int) -> None:
        self.axes = axes
        super().__init__(name=f"LaneView{axes}")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR_VECTOR)


@register_model(_View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(types.float64)), ("shape", types.UniTuple(types.intp, kind.axes + 1))]
        super().__init__(manager, kind, members)


def _typed(function: Any, rule: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: rule)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_IR_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0])
    if isinstance(signature.args[1], types.BaseTuple):
        indices, kinds = cgutils.unpack_tuple(builder, arguments[1]), list(signature.args[1])
    else:
        indices, kinds = [arguments[1]], [signature.args[1]]
    position = context.get_constant(types.intp, 0)
    for length, index, kind in zip(cgutils.unpack_tuple(builder, view.shape), indices, kinds):
        position = builder.add(builder.mul(position, length), context.cast(builder, index, kind, types.intp))
    return builder.gep(builder.bitcast(view.data, _IR_VECTOR.as_pointer()), [position])


def _indexes(view: Any, index: Any) -> bool:
    return isinstance(view, _View) and view.axes == (len(index) if isinstance(index, types.BaseTuple) else 1)


_typed(lanes, lambda array: _View(array.ndim - 1) if array.layout == "C" and array.dtype == types.float64 else None)
_typed(splat, lambda value: _VECTOR)
_typed(log, lambda vector: _VECTOR)
_typed(operator.getitem, lambda view, index: _VECTOR if _indexes(view, index) else None)
_typed(operator.setitem, lambda view, index, value: types.none if _indexes(view, index) else None)


@lower_builtin(lanes, types.Array)
def _lower_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    view.data, view.shape = array.data, array.shape
    return view._getvalue()


@lower_builtin(splat, types.Number)
def _lower_splat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _as_vector(context, builder, arguments[0], signature.args[0])


@lower_builtin(log, _Vector)
def _lower_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(_IR_VECTOR, [_IR_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.log.v{WIDTH}f64"), arguments)


@lower_builtin(operator.getitem, _View, types.Any)
def _lower_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@lower_builtin(operator.setitem, _View, types.Any, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = _as_vector(context, builder, arguments[2], signature.args[2])
    builder.store(value, _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_as_vector(context, builder, value, kind) for value, kind in zip(arguments, signature.args))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    _typed(operation, lambda left, right: _VECTOR if _VECTOR in (left, right) else None)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)
