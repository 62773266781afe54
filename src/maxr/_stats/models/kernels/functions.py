"""Elementary functions of every lane of a vector. As in `lanes`, most bodies here run only with the compiler off."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import lower_builtin

from maxr._stats.compiler import inner
from maxr._stats.models.kernels.lanes import IR_VECTOR, VECTOR, WIDTH, Vector, splat
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.views import typed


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


def smaller_known(a: Any, b: Any) -> Any:
    """The same, passing over NaN, which takes more instructions."""
    return np.fmin(a, b)


def larger(a: Any, b: Any) -> Any:
    return np.maximum(a, b)


typed(log, lambda vector: VECTOR)


@lower_builtin(log, Vector)
def _lower_log(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """LLVM would call the C library for each lane. With x = m 2^e and m near 1, log m is 2 atanh((m - 1) / (m + 1))."""
    x, integers = arguments[0], ir.VectorType(ir.IntType(64), WIDTH)

    def every(value: float, kind: Any = IR_VECTOR) -> Any:
        return ir.Constant(kind, [value] * WIDTH)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    bits, places = builder.bitcast(x, integers), every(52, integers)
    exponent = builder.ashr(builder.sub(bits, every(int(np.sqrt(0.5).view(np.int64)), integers)), places)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), IR_VECTOR)
    s = builder.fdiv(builder.fsub(m, every(1.0)), builder.fadd(m, every(1.0)))
    square, series = builder.fmul(s, s), every(2 / 21)
    for power in range(19, 0, -2):
        series = multiply_add(series, square, every(2 / power))
    e = builder.sitofp(builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH)), IR_VECTOR)
    result = multiply_add(e, every(math.log(2)), builder.fmul(s, series))
    result = builder.select(builder.fcmp_ordered("<", x, every(math.inf)), result, x)
    result = builder.select(builder.fcmp_ordered("==", x, every(0.0)), every(-math.inf), result)
    return builder.select(builder.fcmp_ordered("<", x, every(0.0)), every(math.nan), result)


def _intrinsic(builder: Any, name: str, arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(IR_VECTOR, [IR_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments, **options)


def _define(function: Any, lower: Any) -> None:
    typed(function, lambda a, b: VECTOR)
    lower_builtin(function, Vector, Vector)(lambda context, builder, signature, arguments: lower(builder, arguments))


_define(root, lambda builder, both: _intrinsic(builder, "copysign", [_intrinsic(builder, "sqrt", both[:1]), both[1]]))
# Not a comparison and a select, which LLVM turns into masked stores, several times slower on AMD.
_define(smaller, lambda builder, both: _intrinsic(builder, "minnum", both, fastmath=("nnan", "nsz")))
_define(larger, lambda builder, both: _intrinsic(builder, "maxnum", both, fastmath=("nnan", "nsz")))
_define(smaller_known, lambda builder, both: _intrinsic(builder, "minnum", both))
