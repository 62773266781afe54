"""Light views of arrays for numba: a pointer and a shape, indexed by whole, non-negative positions only.

numba passes a tuple of arrays as some hundred scalars, and guards every index against wrapping around.
`by_pointer(fields)` makes a named tuple one pointer instead, so that the kernels compile sooner.
Views hold no reference: the caller from Python keeps the arrays alive.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr, lower_getattr_generic, models, register_model, type_callable

T = TypeVar("T")


def by_pointer(fields: T) -> T:
    """View a named tuple of C-ordered arrays, until the calling function returns."""
    return fields


def at_run_time(value: T) -> T:
    """A constant that numba takes for a variable. It would compile a function again for each constant passed to it."""
    return value


def c_ordered(fields: Any) -> Any:
    """A named tuple of input arrays, made fit to pass by pointer."""
    return type(fields)(*(np.require(array, requirements=["C", "W"]) for array in fields))


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"View({dtype}, {ndim})")


class _ByPointer(types.Type):
    def __init__(self, fields: Any) -> None:
        self.names = fields.fields
        self.views = types.Tuple([View(array.dtype, array.ndim) for array in fields])
        super().__init__(name=f"ByPointer({fields})")


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


@register_model(_ByPointer)
class _ByPointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.views).get_value_type().as_pointer())


def typed(function: Any, rule: Callable[..., Any]) -> None:
    """Tell numba a function's result type for given argument types; the rule returns None where it does not apply."""
    type_callable(function)(lambda context: rule)


def _indexes(view: Any, index: Any) -> bool:
    return isinstance(view, View) and view.ndim == (len(index) if isinstance(index, types.BaseTuple) else 1)


typed(by_pointer, lambda fields: _ByPointer(fields) if all(array.layout == "C" for array in fields) else None)
typed(at_run_time, lambda value: types.unliteral(value))
typed(len, lambda view: types.intp if isinstance(view, View) else None)
typed(operator.getitem, lambda view, index: view.dtype if _indexes(view, index) else None)
typed(operator.setitem, lambda view, index, value: types.none if _indexes(view, index) else None)


@infer_getattr
class _ByPointerFields(AttributeTemplate):
    key = _ByPointer

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return kind.views[kind.names.index(name)] if name in kind.names else None


@infer_getattr
class _ViewShape(AttributeTemplate):
    key = View

    def resolve_shape(self, kind: Any) -> Any:
        return types.UniTuple(types.intp, kind.ndim)


@lower_builtin(by_pointer, types.BaseNamedTuple)
def _lower_borrow(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kinds, views = signature.return_type.views, []
    for source, kind, value in zip(signature.args[0], kinds, cgutils.unpack_tuple(builder, arguments[0])):
        array = context.make_array(source)(context, builder, value)
        view = cgutils.create_struct_proxy(kind)(context, builder)
        view.data, view.shape = array.data, array.shape
        views.append(view._getvalue())
    return cgutils.alloca_once_value(builder, context.make_tuple(builder, kinds, views))


@lower_builtin(at_run_time, types.Any)
def _lower_constant(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], signature.return_type)


@lower_getattr_generic(_ByPointer)
def _lower_field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, value, 0, kind.names.index(name)))


@lower_getattr(View, "shape")
def _lower_shape(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return builder.extract_value(value, 1)


@lower_builtin(len, View)
def _lower_len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # The kernels' loops are short and vectorised by hand: unrolling them only costs compile time.
    builder.function.attributes.add("optsize")
    indices, kinds = [arguments[1]], [signature.args[1]]
    if hasattr(signature.args[1], "types"):  # a tuple
        indices, kinds = cgutils.unpack_tuple(builder, arguments[1]), signature.args[1].types
    position = context.cast(builder, indices[0], kinds[0], types.intp)
    for axis in range(1, len(indices)):
        position = builder.mul(position, builder.extract_value(arguments[0], [1, axis]), flags=["nsw"])
        position = builder.add(position, context.cast(builder, indices[axis], kinds[axis], types.intp), flags=["nsw"])
    return builder.gep(builder.extract_value(arguments[0], 0), [position], inbounds=True)


@lower_builtin(operator.getitem, View, types.Any)
def _lower_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    return context.unpack_value(builder, dtype, _address(context, builder, signature, arguments), _alignment(dtype))


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _lower_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, _address(context, builder, signature, arguments), _alignment(dtype))
    return context.get_dummy_value()


def _alignment(dtype: Any) -> int | None:
    """A vector is promised no more alignment than one float has."""
    return getattr(dtype, "alignment", None)
