"""A sample sheet laid over the runs and channels of a mass spectrometry experiment."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._dataset.layout import ChannelGrid
from maxr._errors import DesignError, listing, warn
from maxr._io.sheets.channel_list import ChannelList, run_name, run_names
from maxr._io.sheets.fractions import fraction_column, fraction_groups, one_row_each
from maxr._io.sheets.matching import Key, Source, match_sheet, texts_of
from maxr._io.sheets.names import words
from maxr._io.sheets.plexes import plex_keys, plexes_in
from maxr._io.sheets.sheet import Sheet
from maxr._io.text.table import name_key
from maxr._labels import as_text, make_unique

_YES, _NO = {"true", "yes", "1"}, {"false", "no", "0", ""}


class SampleLayout(NamedTuple):
    grid: ChannelGrid
    sample_of: Array  # for each of the table's channels, its row in the grid's design, or -1
    facts: dict[str, Any]  # for the history


def arrange(channels: ChannelList, sheet: Sheet | None, name: str, *, can_merge: bool) -> SampleLayout:
    """`can_merge` is whether a sample's fractions can be joined, which needs peptides."""
    sample_of, facts = np.arange(len(channels.runs)), dict[str, Any]()

    def follow(found: tuple[ChannelList, Array]) -> ChannelList:
        sample_of[:] = np.append(found[1], -1)[sample_of]
        return found[0]

    def join(groups: Array) -> ChannelList:
        facts["fractions"] = f"{len(set(channels.runs))} runs joined into "
        joined = follow((_joined(channels, groups), groups))
        facts["fractions"] += str(len(set(joined.runs)))
        return joined

    if sheet is not None:
        with suppress(DesignError):  # the sheet may settle it
            if (
                can_merge
                and (own := fraction_groups(channels.design)) is not None
                and len(sheet.frame) <= own.max() + 1
            ):
                channels = join(own)
        with suppress(DesignError):
            if (parts := fraction_groups(sheet.frame)) is not None and len(channels.runs) <= parts.max() + 1:
                sheet = sheet._replace(frame=one_row_each(sheet.frame, parts))
        channels = follow(_matched(channels, sheet, name, facts))
    if can_merge and (groups := fraction_groups(channels.design)) is not None:
        channels = join(groups)
    elif title := fraction_column(channels.design):
        remedy = "drop the other columns in which they differ" if can_merge else "read a quantity of peptides"
        warn(
            f"Column {title!r} numbers fractions, but each run of {name} stays a sample of its own, and may pass for a "
            f"replicate. To join a sample's fractions, {remedy}. If they are conditions, rename the column."
        )
    if (empty := _reserved(channels.design, "Empty")).any():
        facts["left_out"] = [*facts.get("left_out", []), *channels.design.index[empty]]
        channels = follow(_taken(channels, np.flatnonzero(~empty)))
    design = channels.design.set_axis(make_unique(as_text(channels.design.index)))
    runs, dyes = (channels.runs, channels.dyes) if channels.dyes is not None else plexes_in(design) or (None, None)
    return SampleLayout(ChannelGrid(design, runs, dyes, _bridges(design)), sample_of, facts)


def _taken(channels: ChannelList, rows: Array) -> tuple[ChannelList, Array]:
    """Some channels, and where each of the old ones now stands."""
    design, runs, dyes, aliases = channels
    aliases = {title: names[rows] for title, names in aliases.items()}
    taken = ChannelList(design.iloc[rows], runs[rows], None if dyes is None else dyes[rows], aliases)
    return taken, pd.Index(rows).get_indexer(np.arange(len(runs)))


def _joined(channels: ChannelList, groups: Array) -> ChannelList:
    """Named by a column that tells the samples or plexes apart, or else by their first run."""
    design, first = one_row_each(channels.design, groups), _taken(channels, np.unique(groups, return_index=True)[1])[0]
    runs = as_text(pd.Series(channels.runs).groupby(groups).min())
    for title in design.columns:
        cells = as_text(texts_of(design[title]))
        if name_key(title) in ("experiment", "sample", "sourcename", "mixture", "plex") and (
            len(set(cells)) == len(set(runs)) == len(set(zip(cells, runs)))
        ):
            runs = cells
            break
    return first._replace(design=design.set_axis(runs if first.dyes is None else runs + "." + first.dyes), runs=runs)


def _alias_keys(frame: pd.DataFrame, channels: ChannelList) -> Iterator[Key]:
    """The sheet's columns that call the channels by a whole header, a path, or another name in the table."""
    names = list(channels.design.index)
    for alias, others in [("", as_text(names)), *channels.aliases.items()]:
        own = dict(zip(map(words, others), names))
        for title in frame.columns if len(own) == len(names) else []:
            cells = texts_of(frame[title])
            found = [own.get(words(cell)) or own.get(words(run_name(cell))) for cell in cells]
            is_number = all(cell.isdecimal() for cell in cells) and name_key(title) != name_key(alias)
            spelt = [name or cell for name, cell in zip(found, cells)]
            if any(found) and not is_number and len(set(spelt)) == len(spelt):
                yield Key(f"design column {title!r}", spelt, (title,))


def _matched(channels: ChannelList, sheet: Sheet, name: str, facts: dict[str, Any]) -> tuple[ChannelList, Array]:
    headers = list(channels.design.index)

    def never_in_order() -> Array:
        """Programs sort their samples as text, or by the time of the run, so an order tells nothing."""
        plexed = "" if channels.dyes is None else ", or two with their plex and channel"
        raise DesignError(
            f"No column of {sheet.name} names the samples of {name}, which are {listing(headers, 30)}. Its columns are "
            f"{listing(sheet.frame.columns, 12)}, and its first row is {listing(sheet.frame.iloc[0], 12)}. Add a "
            f"column with the samples' names{plexed}."
        )

    source = Source(name, "column", headers, never_in_order, may_lack=True)
    keys = [] if channels.dyes is None else plex_keys(sheet.frame, channels)
    if keys:  # these settle it: the general rule could take plex 1, channel 2 for "1 2", which is channel 1
        match = match_sheet(sheet._replace(frame=pd.DataFrame(index=range(len(sheet.frame)))), source, keys)
    else:
        match = match_sheet(sheet, source, list(_alias_keys(sheet.frame, channels)))
    kept = match.headers >= 0
    taken, places = _taken(channels, match.headers[kept])
    facts["matched"] = match.how
    if left := [header for header, place in zip(headers, places) if place < 0]:
        facts["left_out"] = left
        warn(f"{sheet.name} has no row for {listing(left)} of {name}. These samples are left out.")
    design = sheet.frame[kept].set_axis(taken.design.index if keys else run_names(as_text(match.names(source))))
    given = {name_key(title) for title in design.columns}
    more = {title: column.array for title, column in taken.design.items() if name_key(str(title)) not in given}
    return taken._replace(design=design.assign(**more)), places


def _reserved(design: pd.DataFrame, condition: str) -> Array:
    """MSstatsTMT's annotation gives two conditions a meaning: Norm and Empty."""
    titles = {name_key(title): title for title in design.columns}
    if not {"mixture", "channel", "condition"} <= set(titles):
        return np.zeros(len(design), dtype=bool)
    return as_text(design[titles["condition"]]) == condition


def _bridges(design: pd.DataFrame) -> Array:
    marked = _reserved(design, "Norm")
    for title in (title for title in design.columns if name_key(title) in ("reference", "bridge")):
        cells = [cell.lower() for cell in texts_of(design[title])]
        if set(cells) <= _YES | _NO:
            marked = np.isin(cells, list(_YES))
    return marked
