"""Every way of writing contrasts, read into named weights on a term's levels."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._errors import DesignError, listing, suggest
from maxr._labels import sort_key

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LONGEST = 2000

Value = float | tuple[float, ...]  # a number, or weights on the levels


def read_contrasts(contrast: Any, levels: Sequence[str], balanced: bool) -> dict[str, Array]:
    """`balanced` asks that each contrast's weights add up to zero."""
    named: dict[str, Array] = {}
    for name, written in _items(contrast, levels, balanced):
        weights = _weights(written, levels, balanced)
        name = (
            str(name)
            if name is not None
            else written.strip()
            if isinstance(written, str)
            else written_out(weights, levels)
        )
        if not np.isfinite(weights).all() or not weights.any():
            raise DesignError(f"Contrast {name!r} has weights {_show(weights)}. Give finite weights, not all zero.")
        if balanced and not _adds_to_zero(weights):
            raise DesignError(
                f"The weights {_show(weights)} of contrast {name!r} add up to {weights.sum():g}, so it is not "
                "estimable as a comparison of levels. Make them add up to 0, as (1, -0.5, -0.5) do."
            )
        if name in named:
            raise DesignError(f"Contrast {name!r} is given twice. Give each once.")
        named[name] = weights
    if not named:
        raise DesignError("There is no contrast to test. Give one, or contrast=None for the term's F test.")
    return named


def _items(contrast: Any, levels: Sequence[str], balanced: bool) -> list[tuple[Any, Any]]:
    if isinstance(contrast, str) and contrast == "pairwise":
        return [(f"{a} - {b}", {a: 1, b: -1}) for a, b in itertools.combinations(levels, 2)]
    if isinstance(contrast, str) and contrast == "rest" and not (contrast in levels and not balanced):
        others = -1 / max(len(levels) - 1, 1)
        return [(f"{a} - rest", {b: 1 if a == b else others for b in levels}) for a in levels]
    if isinstance(contrast, pd.DataFrame):
        unnamed = isinstance(contrast.index, pd.RangeIndex)
        return [(None if unnamed else name, row.to_dict()) for name, row in contrast.iterrows()]
    if isinstance(contrast, pd.Series):
        return [(contrast.name, contrast.to_dict())]
    if isinstance(contrast, str) or not np.iterable(contrast):
        return [(None, contrast)]
    entries = list(contrast.values() if isinstance(contrast, Mapping) else contrast)
    if entries and all(isinstance(entry, Real) for entry in entries):
        return [(None, contrast)]
    return list(contrast.items()) if isinstance(contrast, Mapping) else [(None, entry) for entry in entries]


def _weights(written: Any, levels: Sequence[str], balanced: bool) -> Array:
    if isinstance(written, str):
        return _read_expression(written, levels, balanced)
    try:
        numbers = np.array(list(written.values()) if isinstance(written, Mapping) else written, dtype=float)
    except (TypeError, ValueError):
        raise DesignError(f"Contrast {written!r} has a weight that is no number. Give {{level: weight}}.") from None
    if isinstance(written, Mapping):
        weights = np.zeros(len(levels))
        np.add.at(weights, [_position(level, levels) for level in written], numbers)
        return weights
    if numbers.shape != (len(levels),):
        raise DesignError(
            f"A contrast has {numbers.size} weights, but the term has {len(levels)} levels: {listing(levels, 20)}. "
            "Give one row a contrast, with one weight a level."
        )
    return numbers


def _position(level: Any, levels: Sequence[str]) -> int:
    text = ":".join(map(str, level)) if isinstance(level, tuple) else str(level)
    found = [k for k, known in enumerate(levels) if known == text]
    if not found and isinstance(level, Real):
        found = [k for k, known in enumerate(levels) if sort_key(known)[:2] == (0, level)]
    if len(found) != 1:
        raise DesignError(f"The term has no single level {text!r}. {suggest(text, levels)}")
    return found[0]


def _adds_to_zero(weights: Array) -> bool:
    return bool(abs(weights.sum()) <= 1e-9 * np.abs(weights).sum())


def _show(weights: Array) -> str:
    return "(" + ", ".join(f"{weight:g}" for weight in weights) + ")"


def written_out(weights: Array, levels: Sequence[str]) -> str:
    parts = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):g}*") + level
        for weight, level in sorted(zip(weights, levels), key=lambda pair: pair[0] < 0)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def _read_expression(text: str, levels: Sequence[str], balanced: bool) -> Array:
    """Levels may look like numbers or hold signs, so every reading is tried, and there must be just one."""
    if len(text) > _LONGEST or text.count("(") > 50:
        raise DesignError(f"The contrast is over {_LONGEST} characters or 50 brackets long. Give {{level: weight}}.")
    readings = [np.array(value) for value in sorted(_readings(text, levels))]
    if balanced and len(readings) > 1:
        readings = [weights for weights in readings if _adds_to_zero(weights) and weights.any()] or readings[:1]
    if not readings:
        raise DesignError(
            f"Cannot read contrast {text!r} from the levels {listing(levels, 20)}. "
            "Write it as 'a - b' or '(a + b)/2 - c', or give {name: {level: weight}}."
        )
    if len(readings) > 1:
        raise DesignError(f"Contrast {text!r} can be read in several ways. Put its levels in `backticks`.")
    return readings[0]


def _readings(text: str, levels: Sequence[str]) -> set[tuple[float, ...]]:
    def skip(position: int) -> int:
        return len(text) - len(text[position:].lstrip())

    def atoms(start: int) -> Iterator[tuple[int, Value]]:
        for index, level in enumerate(levels):
            for spelling in (level, f"`{level}`"):
                if text.startswith(spelling, start):
                    yield skip(start + len(spelling)), tuple(float(k == index) for k in range(len(levels)))
        if number := _NUMBER.match(text, start):
            yield skip(number.end()), float(number[0])
        if text.startswith("(", start):
            yield from ((skip(end + 1), value) for end, value in chain(start + 1, "+-") if text.startswith(")", end))

    @cache
    def chain(start: int, signs: str) -> frozenset[tuple[int, Value]]:
        def operands(position: int) -> set[tuple[int, Value]]:
            return set(chain(position, "*/") if signs == "+-" else atoms(skip(position)))

        found = operands(start)
        if signs == "+-" and text.startswith("-", skip(start)):
            found |= {(end, new) for end, value in operands(skip(start) + 1) for new in _apply(-1.0, "*", value)}
        fresh = set(found)
        while fresh and len(found) < 10_000:
            steps = [(end, left) for end, left in fresh if end < len(text) and text[end] in signs]
            fresh = {
                (stop, value)
                for end, left in steps
                for stop, right in operands(end + 1)
                for value in _apply(left, text[end], right)
            }
            found |= fresh
        return frozenset(found)

    return {value for end, value in chain(0, "+-") if end == len(text) and isinstance(value, tuple)}


def _apply(left: Value, sign: str, right: Value) -> list[Value]:
    """The result, or nothing where it would not be linear in the levels."""
    kinds = isinstance(left, tuple), isinstance(right, tuple)
    allowed = {"*": not all(kinds), "/": not kinds[1] and right != 0}.get(sign, kinds[0] == kinds[1])
    if not allowed:
        return []
    result = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[sign](left, right)
    return [tuple(result.tolist()) if any(kinds) else float(result)]
