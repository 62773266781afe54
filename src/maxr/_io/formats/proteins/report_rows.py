"""The rows of a program's table: read, filtered, and told apart by protein, feature and channel."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._errors import FileFormatError, listing, suggest
from maxr._io.formats.proteins.exports import EACH_ROW
from maxr._io.formats.proteins.recognition import ExportedTable, Quantity
from maxr._io.sheets.channel_list import ChannelList, run_names
from maxr._io.sheets.sheet import factor
from maxr._labels import as_text

_FDR = 0.01
_DECOY = r"(?:\w\w\|)?(?:(?-i:rev_)|rev_(?:_|\w\w\|)|reverse[d_]|decoy[_-]|xxx_|##)"
_CONTAMINANT = r"(?:\w\w\|)?(?:con_|cont_|contam_|contaminant_|crap[-_\d])"
# Before 1.9, DIA-NN writes a plexDIA channel only into the precursor's name.
_CHANNEL_IN_NAME = r"\((?:mTRAQ|SILAC|Dimethyl)-\w-\w+\)"


def numbered(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Each row's combination of some codes, in order of appearance, and each combination's first row."""
    codes = None
    for column in columns:
        codes = pd.factorize(column if codes is None else codes * (int(column.max()) + 1) + column)[0]
    assert codes is not None
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _matching(column: pd.Categorical, pattern: str) -> Array:
    return np.asarray(column.categories.str.match(pattern, case=False), dtype=bool)[column.codes]


class ReportRows:
    """`values` is (row, quantity column), as the file has them. Only the rows that pass are kept."""

    def __init__(self, table: ExportedTable, quantity: Quantity, protein: str | None, keep_contaminants: bool) -> None:
        self.table, self.quantity, self.export = table, quantity, quantity.export
        export, positions = self.export, [column.position for column in quantity.columns]
        if protein is not None and ("|" in str(protein) or table.find(str(protein)) in (None, *positions)):
            others = [name for k, name in enumerate(table.names) if name and not table.is_numeric(k)]
            raise ValueError(f"{table.name} has no column {protein!r} to name proteins by. {suggest(protein, others)}")
        self.protein = table.names[table.find_all(str(protein or export.protein))[0]]
        self._design = table.find_all(export.run, export.dye, export.alias, *export.design)
        self._maybe_design = table.unknown_columns(export) if "*" in export.design else []
        texts = table.find_all(
            *(self.protein, export.protein, export.accessions, export.peptide, export.symbol, export.description),
            *(*export.feature, *export.annotation, *(drop.column for drop in export.drops)),
        )
        texts = list(dict.fromkeys([*texts, *self._design, *self._maybe_design]))
        counts, q_values = table.find_all(export.n_peptides), table.find_all(*export.q_values)
        cells, numbers = table.read(texts, [*positions, *counts, *q_values])
        self._cells = dict(zip(texts, cells))
        values, count, q = np.split(numbers, [len(positions), len(positions) + len(counts)], axis=1)
        self.n_read, self.total = len(values), float(np.nansum(values))
        # Parquet's single precision puts 0.01 a little off.
        doubtful = (q > _FDR * (1 + 1e-6)).any(axis=1)
        keep, contaminant, self.dropped = self._passing(np.asarray(doubtful), keep_contaminants)
        self._cells = {position: column[keep] for position, column in self._cells.items()}
        self.values, self._count = values[keep], count[keep]
        self._contaminant = contaminant[keep] if keep_contaminants else None

    def _column(self, names: str) -> pd.Categorical | None:
        return self._cells.get(self.table.find(names))  # type: ignore[arg-type]

    def _columns(self, *names: str) -> list[pd.Categorical]:
        return [self._cells[position] for position in self.table.find_all(*names)]

    @property
    def is_protein_table(self) -> bool:
        export = self.export
        return not export.run and not export.feature and self._column(export.peptide) is None

    def _passing(self, doubtful: Array, keep_contaminants: bool) -> tuple[Array, Array, dict[str, int]]:
        """A row is counted under the first reason against it."""
        export = self.export
        accessions = self._columns(export.accessions, export.protein)[0]
        flags = [(drop, self._column(drop.column)) for drop in export.drops]
        found = [(drop.reason, _matching(cells, f"(?:{drop.cell})$")) for drop, cells in flags if cells is not None]
        # Where the program does not judge, one contaminant among a group's proteins is enough.
        anywhere = "" if "contaminant" in dict(found) else r"(?:.*;\s*)?"
        found.insert(0, ("decoy", _matching(accessions, _DECOY)))
        found += [("contaminant", _matching(accessions, anywhere + _CONTAMINANT)), ("over 1% FDR", doubtful)]
        names = self._columns(export.protein if self.is_protein_table else self.protein)[0]
        if (totals := _matching(names, "(?:grand )?(?:totals?|sum|mean|average):?$")).any():
            raise FileFormatError(f"{self.table.name} has a row of totals, {names[totals.argmax()]!r}. Remove it.")
        found.append(("no protein", _matching(names, "(?:NA|NaN)?$")))
        keep, dropped = np.ones(len(doubtful), dtype=bool), Counter[str]()
        for reason, rows in found:
            if not (keep_contaminants and reason == "contaminant"):
                dropped[reason] += int((keep & rows).sum())
                keep &= ~rows
        if not keep.any():
            counts = ", ".join(f"{n:,} as {reason!r}" for reason, n in (+dropped).items())
            remedy = "Pass keep_contaminants=True" if dropped["contaminant"] else "Check the search, and its export"
            raise FileFormatError(f"Every row of {self.table.name} is dropped: {counts}. {remedy}.")
        return keep, np.any([rows for reason, rows in found if reason == "contaminant"], axis=0), dict(+dropped)

    def proteins(self) -> tuple[Array, pd.DataFrame]:
        """Each row's protein, and the proteins' annotation, indexed by their names."""
        export, names, own = self.export, self._columns(self.protein)[0], self._columns(self.export.protein)[0]
        protein_of, first = numbered([np.arange(len(names)) if self.is_protein_table else names.codes])

        def each(column: pd.Categorical) -> pd.Series:
            return pd.Series(column.categories.to_numpy()[column.codes[first]], dtype=object)

        table = {}
        if (description := self._column(export.description)) is not None:
            table["description"] = each(description)
        if (symbol := self._column(export.symbol)) is not None:
            table = {"symbol": each(symbol).str.replace(r"\s*;.*", "", regex=True)} | table
        elif table and (symbols := table["description"].str.extract(r"\bGN=([^\s;]+)")[0]).notna().any():
            table = {"symbol": symbols.where(symbols.notna(), "")} | table
        if self._count.shape[1]:
            table["n_peptides"] = pd.Series(np.nan_to_num(self._count[first, 0]).astype(int))
        elif (peptides := self._column(export.peptide)) is not None:
            table["n_peptides"] = pd.Series(self._n_peptides(peptides, protein_of, len(first)))
        if self._contaminant is not None:
            table["contaminant"] = pd.Series(np.bincount(protein_of, self._contaminant) > 0)
        table |= {self.table.names[k]: each(self._cells[k]) for k in self.table.find_all(*export.annotation)}
        labels = each(names).where(~each(names).isin(["", "NA"]), each(own))
        return protein_of, pd.DataFrame(table, index=range(len(first))).set_axis(labels.to_numpy())

    def _n_peptides(self, peptides: pd.Categorical, protein_of: Array, n_proteins: int) -> Array:
        """The distinct sequences with a value, whatever their charges and modifications."""
        bare = peptides.categories.str.replace(r"^[nN](?=\[)|\[.*?\]|\(.*?\)|[^A-Za-z]", "", regex=True).str.upper()
        sequence = pd.factorize(np.where(bare == "", peptides.categories, bare))[0][peptides.codes]
        measured = (np.nan_to_num(self.values) != 0).any(axis=1)
        pairs = pd.unique((protein_of * len(bare) + sequence)[measured])
        return np.bincount(pairs // len(bare), minlength=n_proteins)

    def features(self) -> Array:
        """Each row's feature. Where whole proteins are measured, that is the program's own protein."""
        if self.export.feature == EACH_ROW or self.is_protein_table:
            return np.arange(len(self.values))
        columns, dyes = self._columns(*self.export.feature or [self.export.protein]), self._column(self.export.dye)
        if self.export.feature and dyes is None and columns[0].categories.str.contains(_CHANNEL_IN_NAME).any():
            raise FileFormatError(
                f"{self.table.name} holds several labelled samples in each run, but has no column 'Channel'. Add one, "
                "and take the channel out of the precursors' names."
            )
        return numbered(column.codes for column in columns)[0]

    def channels(self) -> tuple[Array, ChannelList]:
        """Each value's channel, and the channels."""
        columns, table = self.quantity.columns, self.table
        samples, dyes = as_text(each.sample for each in columns), as_text(each.dye or "" for each in columns)
        if not self.export.run:
            headers = as_text(table.names[column.position] for column in columns)
            if (twice := pd.Index(samples).duplicated()).any():
                raise FileFormatError(f"{table.name} has the column {headers[twice][0]!r} twice. Rename or remove one.")
            runs, names = as_text(column.run or "1" for column in columns), run_names(samples)
            plexed = dyes.all() and not pd.Index(runs + " " + dyes).has_duplicates
            found = ChannelList(pd.DataFrame(index=names), names, None, {"": headers})
            found = found._replace(runs=runs, dyes=dyes) if plexed else found
            return np.broadcast_to(np.arange(len(columns)), self.values.shape), found
        group_of, design = self._runs()
        design = design.iloc[np.repeat(np.arange(len(design)), len(columns))]
        files, *others = (table.names[k] for k in table.find_all(self.export.run, self.export.dye))
        runs, aliases = run_names(as_text(design[files])), {files: as_text(design[files])}
        aliases |= {table.names[k]: as_text(design[table.names[k]]) for k in table.find_all(self.export.alias)}
        dyes = np.resize(dyes, len(design))
        if others and design[others[0]].nunique() > 1:
            dyes = as_text(design[others[0]])
        elif others:
            design = design.drop(columns=others)
        found = ChannelList(design.set_axis(runs), runs, None, aliases)
        if dyes.all():
            found = ChannelList(design.set_axis(runs + "." + dyes), runs, dyes, aliases)
        return group_of[:, None] * len(columns) + np.arange(len(columns)), found

    def _runs(self) -> tuple[Array, pd.DataFrame]:
        """Each row's run and dye, and what the table says of each."""
        table, keys = self.table, self._columns(self.export.run, self.export.dye)
        title = table.names[self._design[0]]
        if _matching(keys[0], "$").any():
            raise FileFormatError(f"{table.name} has rows with no {title!r}. Fill it in, or remove them.")
        group_of, first = numbered(column.codes for column in keys)
        design = {}
        for position in dict.fromkeys([*self._design, *self._maybe_design]):
            column, name = self._cells[position], table.names[position]
            differs = column.codes != column.codes[first][group_of]
            if not differs.any():
                design[name] = factor(column.categories.to_numpy()[column.codes[first]])
            elif position in table.find_all(*self.export.design):
                row = int(differs.argmax())
                levels = listing(pd.unique(np.asarray(column[group_of == group_of[row]])))
                raise FileFormatError(
                    f"In {table.name}, {title} {keys[0][row]!r} has the {name} {levels}. Give each run its own name."
                )
        design[title] = pd.Categorical(as_text(keys[0][first]))  # a run may be called NA
        return group_of, pd.DataFrame(design)
