"""Light views of arrays for numba: a pointer and a shape, indexed by whole, non-negative positions only.

numba passes a tuple of arrays as some hundred scalars, and guards every index against wrapping around. An
`engine_entry` gets each named tuple as one pointer to views instead, so that the kernels compile sooner.
"""

import operator
import zlib
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any, TypeVar, cast

import numpy as np
from numba import config, from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from maxr._stats.compiler import Function, compiled_on_views

T = TypeVar("T")


def engine_entry(function: Function) -> Function:
    """Compile a function that Python calls with numbers, and with named tuples of C-ordered arrays."""
    run = compiled_on_views(function)
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return run
    return cast(Function, lambda *given: run(*(_Arrays(each) if isinstance(each, tuple) else each for each in given)))


def at_run_time(value: T) -> T:
    """A constant that numba takes for a variable. It would compile a function again for each constant passed to it."""
    return value


def c_ordered(fields: Any) -> Any:
    """A named tuple of input arrays, made fit for an entry."""
    return type(fields)(*map(np.ascontiguousarray, fields))


class _Arrays:
    """A named tuple that numba takes as one pointer."""

    def __init__(self, fields: Any) -> None:
        self.fields = list(fields)
        self.kind = _pointer_type(
            fields._fields, *[(each.dtype, each.ndim, each.flags.c_contiguous) for each in fields]
        )


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"View({dtype}, {ndim})")


class _ByPointer(types.Type):
    def __init__(self, names: tuple[str, ...], views: list[View]) -> None:
        self.names, self.views = names, types.Tuple(views)
        super().__init__(name=f"ByPointer({dict(zip(names, map(str, views)))})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """A short name for symbols, which would otherwise spell out every field."""
        return f"ByPointer{zlib.crc32(self.name.encode())}", ()


@cache
def _pointer_type(names: tuple[str, ...], *kinds: tuple[Any, int, bool]) -> _ByPointer:
    assert all(c_ordered for _, _, c_ordered in kinds)
    return _ByPointer(names, [View(from_dtype(dtype), ndim) for dtype, ndim, _ in kinds])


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


typeof_impl.register(_Arrays)(lambda arrays, context: arrays.kind)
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
        return View(types.intp, 1)  # a tuple would compile a function for each constant index


@unbox(_ByPointer)
def _unbox_arrays(kind: Any, arrays: Any, c: Any) -> Any:
    """A view is the words of numba's own array from its `data` to the end of its `shape`, which follows."""
    builder, word, fields = c.builder, cgutils.intp_t, c.pyapi.object_getattr_string(arrays, "fields")
    array = c.context.make_array(types.Array(types.float64, max(view.ndim for view in kind.views), "C"))(
        c.context, builder
    )
    views = cgutils.alloca_once(builder, c.context.get_value_type(kind.views))
    edges = [word(edge) for edge in accumulate((1 + view.ndim for view in kind.views), initial=0)]
    edges = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, edges))
    source, target = (builder.bitcast(each, word.as_pointer()) for each in (array._get_ptr_by_name("data"), views))
    with cgutils.for_range(builder, word(len(kind.views))) as loop:
        item = c.pyapi.list_getitem(fields, loop.index)
        c.pyapi.numba_array_adaptor(item, builder.bitcast(array._getpointer(), c.pyapi.voidptr))
        start, stop = (builder.load(builder.gep(edges, [word(0), builder.add(loop.index, word(k))])) for k in (0, 1))
        cgutils.memcpy(builder, builder.gep(target, [start]), source, builder.sub(stop, start))
    c.pyapi.decref(fields)
    return NativeValue(views)


@lower_builtin(at_run_time, types.Any)
def _lower_constant(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], signature.return_type)


@lower_getattr_generic(_ByPointer)
def _lower_field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, value, 0, kind.names.index(name)))


@lower_getattr(View, "shape")
def _lower_shape(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    shape = cgutils.create_struct_proxy(View(types.intp, 1))(context, builder)
    shape.data = cgutils.gep_inbounds(
        builder, cgutils.alloca_once_value(builder, builder.extract_value(value, 1)), 0, 0
    )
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
