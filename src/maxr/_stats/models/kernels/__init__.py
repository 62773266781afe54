"""The compiled likelihood and its optimiser. docs/architecture.md walks one gene through them."""

from maxr._stats.compiler import checked_numba

checked_numba()  # before its internals are imported
