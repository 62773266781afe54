"""A plain counter for the kernels' loops.

numba's `range` takes steps of either sign, and its code for that would be a sixth of the kernels' time to compile.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import lower_builtin, models, register_model

from maxr._stats.models.kernels.views import typed


def span(*bounds: int) -> range:
    """As `range`, upward only."""
    return range(*bounds)


class _Span(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Span", types.intp)


@register_model(_Span)
class _SpanModel(models.PrimitiveModel):
    """A pointer to the next value, the stop and the step."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(types.UniTuple(types.intp, 3)).get_value_type().as_pointer())


typed(span, lambda start, stop=None, step=None: _Span())


@lower_builtin(span, types.VarArg(types.Any))
def _lower_span(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    bounds = [context.cast(builder, *each, types.intp) for each in zip(arguments, signature.args)]
    bounds = [cgutils.intp_t(0), *bounds] if len(bounds) == 1 else bounds
    return cgutils.alloca_once_value(builder, cgutils.pack_array(builder, [*bounds, cgutils.intp_t(1)][:3]))


@lower_builtin("iternext", _Span)
@iternext_impl(RefType.UNTRACKED)
def _lower_next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    value, stop, step = cgutils.unpack_tuple(builder, builder.load(arguments[0]), 3)
    result.set_valid(builder.icmp_signed("<", value, stop))
    result.yield_(value)
    builder.store(builder.add(value, step, flags=["nsw"]), cgutils.gep_inbounds(builder, arguments[0], 0, 0))
