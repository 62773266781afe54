"""SIMD vectors for numba: one value for each of `WIDTH` genes, with the arithmetic of a float.

`lanes(view)` takes a float array whose last axis has length `WIDTH` as an array of vectors.
LLVM's own vectoriser gives up on the short triangular loops of a small factorisation; spelling the
vectors out does not depend on it. Lanes never mix, so a gene's result is the same in any lane.
The bodies of the functions here run only with the compiler off; the rest tells numba what to compile in their place.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model

from maxr._arrays import Array
from maxr._stats.models.kernels.views import View, address, typed

WIDTH = 8
IR_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def allocate(make: Any = np.zeros, /, **shapes: tuple[int, ...]) -> dict[str, Array]:
    """Arrays of each shape with a last axis of lanes, side by side, so that no vector straddles a cache line."""
    vectors = make((sum(map(math.prod, shapes.values())) + 1) * WIDTH)
    start, out = (-vectors.ctypes.data % (8 * WIDTH)) // 8, {}
    for name, shape in shapes.items():
        out[name] = vectors[start : start + math.prod(shape) * WIDTH].reshape(*shape, WIDTH)
        start += out[name].size
    return out


class _PlainVector(np.ndarray):
    """With the compiler off, a vector is an array that `+=` replaces, as it does a number."""

    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]
    __imul__, __itruediv__ = np.ndarray.__mul__, np.ndarray.__truediv__  # type: ignore[assignment]


class _PlainLanes:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __getitem__(self, index: Any) -> Any:
        return self.array[index].copy().view(_PlainVector)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = value


def lanes(array: Array) -> Any:
    """View an array, passed by pointer, as vectors."""
    return _PlainLanes(array)


def splat(value: float) -> Any:
    """The same value in every lane."""
    return np.full(WIDTH, value).view(_PlainVector)


def each_lane(positions: Array, start: int) -> Any:
    """`WIDTH` whole numbers, as one index of `gather`."""
    return positions[start : start + WIDTH].copy()


def gather(array: Array, index: tuple[Any, ...]) -> Any:
    """A vector from a plain array. One part of the index is `each_lane`."""
    return array[index].astype(float).view(_PlainVector)


class Vector(types.Type):
    alignment = 8

    def __init__(self) -> None:
        super().__init__(name="LaneVector")


VECTOR = Vector()


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, IR_VECTOR)


typed(lanes, lambda view: View(VECTOR, view.ndim - 1) if view.dtype == types.float64 else None)
typed(splat, lambda value: VECTOR)
typed(each_lane, lambda view, start: types.UniTuple(types.intp, WIDTH) if view.dtype == types.intp else None)
typed(gather, lambda view, index: VECTOR if view.ndim == len(index) else None)


@lower_cast(types.Number, Vector)
def _broadcast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(IR_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@lower_builtin(lanes, View)
def _lower_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, shape = (builder.extract_value(arguments[0], member) for member in range(2))
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    view.data = builder.bitcast(data, IR_VECTOR.as_pointer())
    view.shape = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, shape)[:-1])
    return view._getvalue()


@lower_builtin(splat, types.Number)
def _lower_splat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], VECTOR)


@lower_builtin(each_lane, View, types.Integer)
def _lower_each_lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = address(builder, arguments[0], [context.cast(builder, arguments[1], signature.args[1], types.intp)])
    return builder.load(builder.bitcast(first, context.get_value_type(signature.return_type).as_pointer()))


@lower_builtin(gather, View, types.BaseTuple)
def _lower_gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    by_axis = [
        cgutils.unpack_tuple(builder, part)
        if isinstance(kind, types.UniTuple)
        else [context.cast(builder, part, kind, types.intp)] * WIDTH
        for part, kind in zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1])
    ]
    dtype, vector = signature.args[0].dtype, ir.Constant(IR_VECTOR, None)
    for lane, indices in enumerate(zip(*by_axis)):
        value = context.unpack_value(builder, dtype, address(builder, arguments[0], indices))
        vector = builder.insert_element(
            vector, context.cast(builder, value, dtype, types.float64), ir.IntType(32)(lane)
        )
    return vector


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (context.cast(builder, value, kind, VECTOR) for value, kind in zip(arguments, signature.args))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    typed(operation, lambda left, right: VECTOR if VECTOR in (left, right) else None)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)
