"""Which columns of a data file belong to which channels, as far as their names tell."""

import re
from collections.abc import Mapping

import numpy as np

from maxr._arrays import Array
from maxr._io.layout import ChannelGrid
from maxr._io.table import name_key

_SAME_DYE = (("cy5", "f635", "635", "red"), ("cy3", "f532", "532", "green"))
_ENDING = re.compile(r"\.(cel|gpr|spot|txt)(\.gz)?$", re.IGNORECASE)


def words(name: str) -> str:
    """Lower case, with one space wherever punctuation stands or letters meet digits, and no leading zeros."""
    parts = re.findall(r"\d+|[^\W\d_]+", _ENDING.sub("", name).casefold())
    return " ".join(part.lstrip("0") or "0" if part.isdecimal() else part for part in parts)


def _dye_spellings(dye: str) -> list[str]:
    group = next((group for group in _SAME_DYE if name_key(dye) in group), (dye,))
    return [words(spelling) for spelling in group] + [words(f"{prefix} {dye}") for prefix in ("dye", "ch", "channel")]


def array_spellings(array: str) -> list[str]:
    """Array3 is no plain 3: that may number samples. R puts an X before a name that starts with a digit."""
    return [words(array)] + [words(f"{prefix} {array}") for prefix in ("array", "x") if array[:1].isdecimal()]


def named_dye(name: str, dyes: Array, *, bare: bool = False) -> int | None:
    """The one dye that a name mentions. A bare number could be anything, unless the name is known to be a dye's."""
    padded = f" {words(name)} "
    found = [
        k
        for k, dye in enumerate(dyes)
        if any(f" {s} " in padded for s in _dye_spellings(dye) if bare or not s.isdecimal())
    ]
    return found[0] if len(found) == 1 and len(dyes) > 1 else None


def match_by_name(grid: ChannelGrid, names: Mapping[int, str]) -> tuple[Array, str]:
    """Each design row's column, or -1; and what the best way of naming channels is."""
    by_words: dict[str, list[int]] = {}
    for column, name in names.items():
        by_words.setdefault(words(name), []).append(column)

    def find(exact: str, spellings: list[str]) -> int:
        found = {column for spelling in spellings for column in by_words.get(spelling, [])}
        found = found if len(found) < 2 else {column for column in found if names[column] == exact}
        return found.pop() if len(found) == 1 else -1

    def spell(array: str, dye: str, orders: tuple[str, ...]) -> list[str]:
        dyes = _dye_spellings(dye) + ([""] if len(grid.dyes) == 1 else [])
        return [order.format(a=a, d=d).strip() for a in array_spellings(array) for d in dyes for order in orders]

    pairs = list(zip(grid.channels, grid.arrays[grid.array_of], grid.dyes[grid.dye_of]))
    ways = [
        ([find(channel, spell(array, dye, (order,))) for channel, array, dye in pairs], "array and dye")
        for order in ("{a} {d}", "{d} {a}")
    ]
    for column in grid.design.columns.drop(["Array", "Dye"]):
        labels = [str(value) for value in grid.design[column]]
        if len(set(labels)) == len(labels):
            ways.append(([find(label, [words(label)]) for label in labels], f"design column {column!r}"))
    usable = [(np.array(found), how) for found, how in ways if len({*found} - {-1}) == len(found) - found.count(-1)]
    return max(usable, key=lambda way: (way[0] >= 0).sum(), default=(np.full(len(pairs), -1), ""))
