"""The one rule that matches a sample sheet's rows to a table's columns, or to files, for every reader."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._errors import DesignError, listing, warn
from maxr._io.sheets.names import Found, Likeness, find, framings, holdings, stem, words
from maxr._io.sheets.sheet import Sheet
from maxr._io.text.table import name_key

_KEY_LIKE = re.compile(r"sample|array|file|name|run|lib|id$")
_MOST_PAIRED = 12


class Key(NamedTuple):
    """One way to name the sheet's rows."""

    title: str
    names: list[str]
    columns: tuple[str, ...] = ()
    shown: list[str] | None = None  # the sheet's own spelling


class Source(NamedTuple):
    """What the sheet is matched to."""

    name: str
    noun: str  # "column" or "file"
    headers: Sequence[str]
    in_order: Callable[[], Array]  # the headers that the rows would take by position; it raises if there are none
    first: int | None = None  # a header that is known to be a sample's
    may_lack: bool = False  # whether rows may be left over, once every header has its row
    shown: Sequence[str] = ()  # what to call the headers in a warning, if not by themselves


class Match(NamedTuple):
    headers: Array  # each row's, or -1 for a row that is left out
    key: Key | None  # None by position

    @property
    def how(self) -> str:
        return "by position" if self.key is None else f"by name ({self.key.title})"

    def names(self, source: Source) -> list[str]:
        """What to call the samples: as the sheet does, or else as the source does."""
        kept = np.flatnonzero(self.headers >= 0)
        if self.key is None or len(self.key.columns) > 1:
            return [source.headers[header] for header in self.headers[kept]]
        return [(self.key.shown or self.key.names)[row] for row in kept]


class _Trial(NamedTuple):
    key: Key
    found: Found

    @property
    def is_weak(self) -> bool:
        """A bare number inside a header may count anything."""
        small_numbers = all(re.fullmatch(r"\d{1,3}([ .]\d{1,3})?", name) for name in self.key.names)
        return small_numbers and self.found.likeness < Likeness.EQUAL

    @property
    def rank(self) -> tuple[int, bool, int, bool]:
        is_key = any(_KEY_LIKE.search(name_key(column)) for column in self.key.columns) or not self.key.columns
        return self.found.count, not self.is_weak, self.found.likeness, is_key


def match_sheet(sheet: Sheet, source: Source, more_keys: Sequence[Key] = ()) -> Match:
    """By the sheet's column that names the headers best; by position, with a warning, only where no name objects."""
    keys = [*more_keys, *_single_keys(sheet.frame)]
    trials = [_Trial(key, found) for key in keys for found in find(key.names, source.headers)]
    if not any(trial.found.count == len(sheet.frame) and not trial.is_weak for trial in trials):
        trials += [
            _Trial(key, found) for key in _paired_keys(sheet, source) for found in find(key.names, source.headers)
        ]
    whole = [trial for trial in trials if trial.found.count == len(sheet.frame)]
    if whole:
        return _best(whole, sheet, source)
    partial = max((trial for trial in trials if not trial.is_weak), key=lambda trial: trial.rank, default=None)
    if partial is not None and partial.found.count:
        return _partly(partial, sheet, source, keys)
    return _by_position(sheet, source, keys, source.in_order(), f"{sheet.name} names no {source.noun}s")


def texts_of(column: pd.Series | pd.Index) -> list[str]:
    cells = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in column.tolist())
    return ["" if pd.isna(cell) else str(cell) for cell in cells]


def _single_keys(frame: pd.DataFrame) -> Iterator[Key]:
    if not pd.api.types.is_integer_dtype(frame.index):
        yield Key("the design's index", texts_of(frame.index))
    for column in frame.columns:
        names = texts_of(frame[column])
        if len(set(names)) == len(names):
            key = Key(f"design column {column!r}", names, (str(column),), names)
            yield key
            if (stems := [stem(name) for name in names]) != names and len(set(stems)) == len(names):
                yield key._replace(names=stems, shown=stems)
            if all(name.isdecimal() for name in names):  # R puts an X before a number
                yield from (key._replace(names=[f"{start} {name}" for name in names]) for start in (column, "x"))


def _paired_keys(sheet: Sheet, source: Source) -> Iterator[Key]:
    """Such as condition and replicate, or plex and channel."""
    contents, cells = [words(header) for header in source.headers], {}
    for column in sheet.frame.columns:
        texts = texts_of(sheet.frame[column])
        levels = sorted({words(text) for text in texts})
        if 1 < len(levels) < len(texts) and len(set().union(*holdings(levels, contents))) == len(levels):
            cells[str(column)] = texts
    for a, b in itertools.permutations(list(cells)[:_MOST_PAIRED], 2):
        names = [f"{x} {y}" for x, y in zip(cells[a], cells[b])]
        if len(set(names)) == len(names):
            yield Key(f"design columns {a!r} and {b!r}", names, (a, b))


def _order_if_any(source: Source) -> Array:
    try:
        return source.in_order()
    except ValueError:
        return np.empty(0, dtype=int)


def _best(trials: list[_Trial], sheet: Sheet, source: Source) -> Match:
    if source.first is not None:
        trials = [trial for trial in trials if source.first in trial.found.headers] or trials
    top = max(trial.rank for trial in trials)
    best, *others = (trial for trial in trials if trial.rank == top)
    rivals = [other for other in others if not np.array_equal(other.found.headers, best.found.headers)]
    order = _order_if_any(source)
    # R/maanova's design files number both arrays and samples, and are in the columns' order.
    numbered = best.is_weak and "Array" in sheet.frame and any(np.array_equal(order, t.found.headers) for t in trials)
    if rivals and numbered:
        return _by_position(sheet, source, [], order, f"Several columns of {sheet.name} could number the samples")
    if rivals:
        row = int(np.argmax(rivals[0].found.headers != best.found.headers))
        one, other = (f"{source.headers[t.found.headers[row]]!r} by {t.key.title}" for t in (best, rivals[0]))
        same = rivals[0].key.columns == best.key.columns
        remedy = "Name the first sample's with first_intensity=" if same else "Drop one of those design columns"
        raise DesignError(
            f"Row {row + 1} of {sheet.name} could be the {source.noun} {one}, or {other}. "
            f"{remedy if source.noun == 'column' else 'Name each file in full, in one column'}."
        )
    if best.found.likeness == Likeness.VARYING or (best.is_weak and not np.array_equal(order, best.found.headers)):
        pairs = (f"{name} as {source.headers[header]}" for name, header in zip(best.key.names, best.found.headers))
        warn(
            f"The {source.noun}s of {source.name} are not named quite as in {sheet.name}, so its {best.key.title} is "
            f"taken to mean {listing(pairs, 3)}. To be sure, put the {source.noun} names in the sheet."
        )
    return Match(best.found.headers, best.key)


def _partly(trial: _Trial, sheet: Sheet, source: Source, keys: list[Key]) -> Match:
    found, order = trial.found.headers, _order_if_any(source)
    lacking = listing(name for name, header in zip(trial.key.shown or trial.key.names, found) if header < 0)
    fault = f"In {trial.key.title}, {sheet.name} names {lacking}, with no {source.noun} of its own in {source.name}"
    spare = [source.headers[position] for position in np.setdiff1d(range(len(source.headers)), found)]
    if source.may_lack and not spare:
        warn(f"{fault}. These samples are left out.")
        return Match(found, trial.key)
    if len(order) and (order == found)[found >= 0].all():
        return _by_position(sheet, source, keys, order, fault)
    left = f" The {source.noun}s left over are {listing(spare)}." * bool(spare)
    raise DesignError(f"{fault}.{left} Correct the names, or remove those rows.")


def _by_position(sheet: Sheet, source: Source, keys: list[Key], order: Array, why: str) -> Match:
    """Whatever the headers do tell must agree with the order."""
    why = why.replace("the design", "The design", why.startswith("the design"))
    taken, remedy = [source.headers[header] for header in order], f"Put the {source.noun} names in the sheet"
    for key in keys:
        for found, _ in framings(key.names, taken):
            if (found != np.arange(len(order))).any():
                raise DesignError(f"{why}, and by {key.title} they seem to be in another order. {remedy}.")
    for column in sheet.frame.columns:
        cells = [words(text) for text in texts_of(sheet.frame[column])]
        levels = sorted(set(cells))
        told = [
            levels[min(contents)] if len(contents) == 1 else ""
            for contents in holdings(levels, [words(h) for h in taken])
        ]
        if told != cells and sorted(told) == sorted(cells) and not all(level.isdecimal() for level in levels):
            row = next(row for row in range(len(cells)) if told[row] != cells[row])
            raise DesignError(
                f"{why}. By position, {taken[row]!r} would be row {row + 1}, whose {column!r} is "
                f"{str(sheet.frame[column].iloc[row])!r}, but its name says otherwise. {remedy}."
            )
    shown = listing((source.shown or source.headers)[header] for header in order)
    warn(f"{why}, so its rows are taken to be {shown}, in that order. {remedy} to be sure.")
    return Match(order, None)
