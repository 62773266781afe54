"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# Threads come from maxr._parallel, since numba's own are not safe across forks and callers' threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, cached on disk where any cache folder is writable."""
    return _cached(function, _OPTIONS)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return cast(Function, _jit(function, **_OPTIONS, no_cpython_wrapper=True, _nrt=False))


def engine_entry(function: Function) -> Function:
    """Compile an entry to the kernels package. It allocates nothing."""
    # numba notices changes to a function's own file only; these call into their neighbours too.
    function.__qualname__ += _kernels_digest()
    return _cached(function, _OPTIONS | {"_nrt": False})


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    import numba

    return numba.njit(**options)(function)


def _cached(function: Function, options: dict[str, Any]) -> Function:
    """numba is imported by the first call, not by `import maxr`."""
    made: dict[None, Any] = {}

    def call(*arguments: Any) -> Any:
        if not made:
            dispatcher = _jit(function, **options)
            with suppress(RuntimeError, OSError):  # a read-only install, and a read-only home
                dispatcher._cache = _forgiving_cache()(function)
            made.setdefault(None, dispatcher)
        return made[None](*arguments)

    return cast(Function, call)


@cache
def _forgiving_cache() -> Any:
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):
        """A damaged cache or a full disk costs a compilation, never the analysis."""

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # unpickling reports damage in many types
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):
                super().save_overload(sig, data)

    return ForgivingCache


@cache
def _kernels_digest() -> str:
    sources = sorted((Path(__file__).parent / "kernels").glob("*.py"))
    return "_" + hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]
