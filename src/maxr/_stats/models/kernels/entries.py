"""Calling the kernels from Python.

numba passes a tuple of arrays as some hundred scalars. An entry gets each named tuple as one pointer to views instead,
so that the kernels compile sooner.
"""

import zlib
from functools import cache
from itertools import accumulate
from typing import Any, cast

import numpy as np
from numba import config, from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from maxr._stats.compiler import Function, compiled_on_views
from maxr._stats.models.kernels.views import View


def engine_entry(function: Function) -> Function:
    """Compile a function that Python calls with numbers, and with named tuples of C-ordered arrays."""
    run = compiled_on_views(function)
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return run
    return cast(Function, lambda *given: run(*(_Arrays(each) if isinstance(each, tuple) else each for each in given)))


def c_ordered(fields: Any) -> Any:
    """A named tuple of input arrays, made fit for an entry."""
    return type(fields)(*map(np.ascontiguousarray, fields))


class _Arrays:
    """A named tuple that numba takes as one pointer."""

    def __init__(self, fields: Any) -> None:
        kinds = [(each.dtype, each.ndim, each.flags.c_contiguous) for each in fields]
        self.fields, self.kind = list(fields), _pointer_type(fields._fields, *kinds)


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


@register_model(_ByPointer)
class _ByPointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.views).get_value_type().as_pointer())


typeof_impl.register(_Arrays)(lambda arrays, context: arrays.kind)


@infer_getattr
class _ByPointerFields(AttributeTemplate):
    key = _ByPointer

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return kind.views[kind.names.index(name)] if name in kind.names else None


@unbox(_ByPointer)
def _unbox_arrays(kind: Any, arrays: Any, c: Any) -> Any:
    """A view is the words of numba's own array from its `data` to the end of its `shape`, which follows."""
    builder, word, fields = c.builder, cgutils.intp_t, c.pyapi.object_getattr_string(arrays, "fields")
    widest = types.Array(types.float64, max(view.ndim for view in kind.views), "C")
    array = c.context.make_array(widest)(c.context, builder)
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


@lower_getattr_generic(_ByPointer)
def _lower_field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, value, 0, kind.names.index(name)))
