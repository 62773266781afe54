"""Light views of arrays for numba: a pointer and a shape, indexed by whole, non-negative positions only.

numba's own arrays guard every index against wrapping around. Views hold no reference: the entry keeps the arrays alive.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

T = TypeVar("T")


def at_run_time(value: T) -> T:
    """A constant that numba takes for a variable. It would compile a function again for each constant passed to it."""
    return value


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"View({dtype}, {ndim})")


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


def typed(function: Any, rule: Callable[..., Any]) -> None:
    """Tell numba a function's result type for given argument types; the rule returns None where it does not apply."""
    type_callable(function)(lambda context: rule)


def _indexes(view: Any, index: Any) -> bool:
    return isinstance(view, View) and view.ndim == (len(index) if isinstance(index, types.BaseTuple) else 1)


typed(at_run_time, lambda value: types.unliteral(value))
typed(len, lambda view: types.intp if isinstance(view, View) else None)
typed(operator.getitem, lambda view, index: view.dtype if _indexes(view, index) else None)
typed(operator.setitem, lambda view, index, value: types.none if _indexes(view, index) else None)


@infer_getattr
class _ViewShape(AttributeTemplate):
    key = View

    def resolve_shape(self, kind: Any) -> Any:
        return View(types.intp, 1)  # a tuple would compile a function for each constant index


@lower_builtin(at_run_time, types.Any)
def _lower_constant(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], signature.return_type)


@lower_getattr(View, "shape")
def _lower_shape(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    shape = cgutils.create_struct_proxy(View(types.intp, 1))(context, builder)
    lengths = cgutils.alloca_once_value(builder, builder.extract_value(value, 1))
    shape.data = cgutils.gep_inbounds(builder, lengths, 0, 0)
    return shape._getvalue()


@lower_builtin(len, View)
def _lower_len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


def address(builder: Any, view: Any, indices: Sequence[Any]) -> Any:
    # The kernels' loops are short and vectorised by hand: unrolling them only costs compile time.
    builder.function.attributes.add("optsize")
    position = indices[0]
    for axis in range(1, len(indices)):
        position = builder.mul(position, builder.extract_value(view, [1, axis]), flags=["nsw"])
        position = builder.add(position, indices[axis], flags=["nsw"])
    return builder.gep(builder.extract_value(view, 0), [position], inbounds=True)


def _indexed(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    indices, kinds = [arguments[1]], [signature.args[1]]
    if hasattr(signature.args[1], "types"):  # a tuple
        indices, kinds = cgutils.unpack_tuple(builder, arguments[1]), signature.args[1].types
    return address(builder, arguments[0], [context.cast(builder, *each, types.intp) for each in zip(indices, kinds)])


@lower_builtin(operator.getitem, View, types.Any)
def _lower_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    return context.unpack_value(builder, dtype, _indexed(context, builder, signature, arguments), _alignment(dtype))


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, _indexed(context, builder, signature, arguments), _alignment(dtype))
    return context.get_dummy_value()


def _alignment(dtype: Any) -> int | None:
    """A vector is promised no more alignment than one float has."""
    return getattr(dtype, "alignment", None)
