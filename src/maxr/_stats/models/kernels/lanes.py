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
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.views import View, address, typed

WIDTH = 8
_IR_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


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


def log(vector: Any) -> Any:
    """The natural logarithm of every lane."""
    return np.log(vector)


@inner
def expm1(vector: Any) -> Any:
    """Exact but for rounding between -22 and 22: Taylor's series at a 64th of the value, and six doublings."""
    small, value = vector * (1.0 / 64), splat(0.0)
    for term in span(13):
        value = (1.0 + value) * (small * (1.0 / (13 - term)))
    for _ in span(6):
        value *= value + 2.0
    return value


def root(vector: Any, sign: Any) -> Any:
    """The square root of every lane, with the sign of another vector."""
    return np.copysign(np.sqrt(vector), sign)


def smaller(a: Any, b: Any) -> Any:
    """In every lane. Neither may be NaN."""
    return np.minimum(a, b)


def larger(a: Any, b: Any) -> Any:
    return np.maximum(a, b)


class _Vector(types.Type):
    alignment = 8

    def __init__(self) -> None:
        super().__init__(name="LaneVector")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR_VECTOR)


typed(lanes, lambda view: View(_VECTOR, view.ndim - 1) if view.dtype == types.float64 else None)
typed(splat, lambda value: _VECTOR)
typed(each_lane, lambda view, start: types.UniTuple(types.intp, WIDTH) if view.dtype == types.intp else None)
typed(gather, lambda view, index: _VECTOR if view.ndim == len(index) else None)
typed(log, lambda vector: _VECTOR)


@lower_cast(types.Number, _Vector)
def _broadcast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_IR_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


@lower_builtin(lanes, View)
def _lower_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, shape = (builder.extract_value(arguments[0], member) for member in range(2))
    view = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    view.data = builder.bitcast(data, _IR_VECTOR.as_pointer())
    view.shape = cgutils.pack_array(builder, cgutils.unpack_tuple(builder, shape)[:-1])
    return view._getvalue()


@lower_builtin(splat, types.Number)
def _lower_splat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], _VECTOR)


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
    dtype, vector = signature.args[0].dtype, ir.Constant(_IR_VECTOR, None)
    for lane, indices in enumerate(zip(*by_axis)):
        value = context.unpack_value(builder, dtype, address(builder, arguments[0], indices))
        vector = builder.insert_element(
            vector, context.cast(builder, value, dtype, types.float64), ir.IntType(32)(lane)
        )
    return vector


@lower_builtin(log, _Vector)
def _lower_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """LLVM would call the C library for each lane. With x = m 2^e and m near 1, log m is 2 atanh((m - 1) / (m + 1))."""
    x, integers = arguments[0], ir.VectorType(ir.IntType(64), WIDTH)

    def every(value: float, kind: Any = _IR_VECTOR) -> Any:
        return ir.Constant(kind, [value] * WIDTH)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    bits, places = builder.bitcast(x, integers), every(52, integers)
    exponent = builder.ashr(builder.sub(bits, every(int(np.sqrt(0.5).view(np.int64)), integers)), places)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), _IR_VECTOR)
    s = builder.fdiv(builder.fsub(m, every(1.0)), builder.fadd(m, every(1.0)))
    square, series = builder.fmul(s, s), every(2 / 21)
    for power in range(19, 0, -2):
        series = multiply_add(series, square, every(2 / power))
    e = builder.sitofp(builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH)), _IR_VECTOR)
    result = multiply_add(e, every(math.log(2)), builder.fmul(s, series))
    result = builder.select(builder.fcmp_ordered("<", x, every(math.inf)), result, x)
    result = builder.select(builder.fcmp_ordered("==", x, every(0.0)), every(-math.inf), result)
    return builder.select(builder.fcmp_ordered("<", x, every(0.0)), every(math.nan), result)


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (context.cast(builder, value, kind, _VECTOR) for value, kind in zip(arguments, signature.args))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    typed(operation, lambda left, right: _VECTOR if _VECTOR in (left, right) else None)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(operation, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)


def _intrinsic(builder: Any, name: str, arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(_IR_VECTOR, [_IR_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments, **options)


def _define(function: Any, lower: Any) -> None:
    typed(function, lambda a, b: _VECTOR)
    lower_builtin(function, _Vector, _Vector)(lambda context, builder, signature, arguments: lower(builder, arguments))


_define(root, lambda builder, both: _intrinsic(builder, "copysign", [_intrinsic(builder, "sqrt", both[:1]), both[1]]))
# Not a comparison and a select, which LLVM turns into masked stores, several times slower on AMD.
_define(smaller, lambda builder, both: _intrinsic(builder, "minnum", both, fastmath=("nnan", "nsz")))
_define(larger, lambda builder, both: _intrinsic(builder, "maxnum", both, fastmath=("nnan", "nsz")))
