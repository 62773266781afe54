"""Files of counts joined into one experiment, and matched to a sample sheet."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._dataset.history import with_step
from maxr._dataset.layout import data_dataset
from maxr._dataset.scale_checks import warn_of_cells
from maxr._errors import DesignError, FileFormatError, listing, suggest, warn
from maxr._io.formats.counts import transcripts
from maxr._io.formats.counts.finding import read_all, sample_names
from maxr._io.formats.counts.quantifiers import PLAIN, STRANDS, CountFile, read_count_file
from maxr._io.sheets.matching import Source, match_sheet
from maxr._io.sheets.sheet import Sheet, read_sheet, sample_grid
from maxr._labels import as_text

_STRAND_NAMES = {2: 0, 3: 1, 4: 2, "2": 0, "3": 1, "4": 2, "no": 0, "yes": 1, "strandedfirst": 1, "strandedsecond": 2}
_ALIGNMENTS = re.compile(r"(?i)\.(bam|sam|cram)$")


class _Column(NamedTuple):
    """One sample's counts."""

    file: CountFile
    place: int
    name: str


def read(files: Any, samples: Any, column: str | int | None, tx2gene: Any) -> xr.Dataset:
    sheet = None if samples is None else read_sheet(samples, ("sample", "sampleid", "samplename", "run"))
    cells = set() if sheet is None else {*map(str, sheet.frame.to_numpy().ravel()), *map(str, sheet.frame.index)}
    found = read_all(files, lambda path: read_count_file(path, column, cells), tx2gene is not None, [samples, tx2gene])
    program, genes = _program(found), _common_genes(found)
    if sheet is not None and len(found) == 1 and len(genes) > 1 and np.isin(as_text(genes.index), list(cells)).all():
        raise FileFormatError(
            f"{found[0].path} has the samples as its rows. Turn it, or use Counts.from_frame(table.T)."
        )
    columns, design, names, matched = _matched(_columns(found), sheet, found)
    taken = "transcripts" if found[0].length is not None and "genes" not in found[0].path.name else "genes"
    if program == "STAR":
        strand = _strand(columns, column)
        columns, taken = [each._replace(place=strand) for each in columns], f"{STRANDS[strand]} counts"
    places = {id(each.file): _order(each.file, genes.index) for each in columns}
    counts = np.column_stack([each.file.counts[places[id(each.file)], each.place] for each in columns])
    if tx2gene is not None:
        if program in ("STAR", "RSEM") and found[0].length is None:
            raise ValueError(f"{found[0].path} has counts of genes already. Leave out tx2gene.")
        gene_of, summed_genes, how = transcripts.genes_of(genes.index, tx2gene)
        abundance, length = (
            None
            if found[0].length is None
            else np.column_stack([getattr(c.file, name)[places[id(c.file)]] for c in columns])
            for name in ("abundance", "length")
        )
        counts, genes = transcripts.summed(gene_of, genes.index, counts, abundance, length), summed_genes
        taken = f"{(gene_of >= 0).sum():,} of {len(gene_of):,} transcripts summed to genes{how}"
        taken += ", corrected for length" * (length is not None)
    warn_of_cells(pd.Index(names), counts[:2000, :200])
    dataset = data_dataset(sample_grid(design, names), genes, np.ascontiguousarray(counts.T)[:, None])
    arguments = {"files": [file.path.name for file in found][:3], "n_files": len(found), "tx2gene": tx2gene is not None}
    return with_step(dataset, "read_counts", **arguments, format=program, taken=taken, matched=matched)


def _program(files: list[CountFile]) -> str:
    first = {file.program: file.path for file in files[::-1]}
    if set(first) == {"HTSeq", PLAIN} and not any(file.headers for file in files):
        raise FileFormatError(
            f"{first[PLAIN]} lacks the summary rows that end the other files. It seems cut off: copy it again."
        )
    if len(first) > 1:
        kinds = " and ".join(f"{path.name} ({program})" for program, path in first.items())
        raise FileFormatError(f"The files are of different kinds: {kinds}. Choose one kind with a pattern or a list.")
    return files[0].program


def _common_genes(files: list[CountFile]) -> pd.DataFrame:
    fullest = max(files, key=lambda file: len(file.genes))
    ids = fullest.genes.index
    for file in files:
        own = file.genes.index
        if not own.equals(ids) and not (
            len(own) == len(ids) and own.is_unique and ids.isin(own).all() and ids.is_unique
        ):
            cut_off = own[:-1].equals(ids[: len(own) - 1])
            cause = "It seems cut off: copy it again" if cut_off else "Count all samples against one annotation"
            raise FileFormatError(
                f"{file.path} has {len(own):,} genes, and lacks {listing(ids[~ids.isin(own)], 2) or 'some'} of the "
                f"{len(ids):,} in {fullest.path}. {cause}."
            )
    if len(files) == 1 and fullest.abundance is not None:
        _check_whole(fullest, fullest.abundance.sum())
    return fullest.genes


def _check_whole(file: CountFile, total: float) -> None:
    """A lone file has no others to show that it is short."""
    if 0.01e6 < total < 0.99e6:
        fault = f"The TPM of {file.path} add up to {total:,.0f}, and {file.program}'s always to a million"
        if not file.ends_in_newline:
            raise FileFormatError(f"{fault}. The file seems cut off: copy it again.")
        warn(f"{fault}, so rows are missing. Unless you removed them, the file is cut off: copy it again.")


def _order(file: CountFile, ids: pd.Index) -> Any:
    return slice(None) if file.genes.index.equals(ids) else file.genes.index.get_indexer(ids)


def _columns(files: list[CountFile]) -> list[_Column]:
    """A sample that stands both in its own file and in a merged one is taken once."""
    columns = []
    for file in files:
        named = file.headers and file.program != "STAR"
        columns += [
            _Column(file, k, name) for k, name in enumerate(file.headers if named else [str(file.path.absolute())])
        ]
    from_paths = [k for k, c in enumerate(columns) if c.name not in c.file.headers or _ALIGNMENTS.search(c.name)]
    headers = [columns[k].name for k in from_paths]
    if len(files) > 1 and all(len(file.headers) == 1 for file in files) and len(set(headers)) < len(files):
        headers = [str(columns[k].file.path.absolute()) for k in from_paths]  # each was counted from its own sorted.bam
    for k, name in zip(from_paths, sample_names(headers)):
        columns[k] = columns[k]._replace(name=name)
    kept: dict[str, _Column] = {}
    for each in columns:
        other = kept.setdefault(each.name, each)
        same = other.file is not each.file and np.array_equal(
            other.file.counts[:, other.place], each.file.counts[:, each.place]
        )
        if other is not each and not same:
            where = dict.fromkeys([other.file.path, each.file.path])
            raise FileFormatError(f"Sample {each.name!r} stands twice, in {listing(where)}. Name each sample once.")
    return list(kept.values())


def _matched(
    columns: list[_Column], sheet: Sheet | None, files: list[CountFile]
) -> tuple[list[_Column], pd.DataFrame, list[str], str]:
    """The samples in the sheet's order, their design, their names, and how they were matched."""
    names = [each.name for each in columns]
    if sheet is None:
        return columns, pd.DataFrame(index=range(len(names))), names, "to no sheet"
    noun, where = ("column", str(files[0].path)) if len(files) == 1 else ("file", "those given")

    def in_order() -> Array:
        if len(sheet.frame) != len(names):
            raise DesignError(
                f"{sheet.name} has {len(sheet.frame)} rows, and none of its columns names the {len(names)} {noun}s "
                f"{listing(names)}. Add a column of these names."
            )
        return np.arange(len(names))

    source = Source(where, noun, names, in_order, may_lack=True)
    match = match_sheet(sheet, source)
    rows = np.flatnonzero(match.headers >= 0)
    if spare := [name for k, name in enumerate(names) if k not in match.headers]:
        warn(f"{sheet.name} has no row for the {noun}s {listing(spare)}, which are left out.")
    design = sheet.frame.iloc[rows]
    design = design.apply(lambda c: c.cat.remove_unused_categories() if c.dtype == "category" else c)
    names = match.names(source)
    names = [columns[k].name for k in match.headers[rows]] if any("/" in name for name in names) else names
    return [columns[k] for k in match.headers[rows]], design, names, match.how


def _strand(columns: list[_Column], column: str | int | None) -> int:
    """A stranded library has nearly all its reads on one strand, and an unstranded one half on each."""
    totals = np.array([each.file.counts.sum(axis=0) for each in columns])
    forward = totals[:, 1] / np.maximum(totals[:, 1:].sum(axis=1), 1)
    told = np.select([np.abs(forward - 0.5) <= 0.1, forward >= 0.8, forward <= 0.2], [0, 1, 2], -1)[totals[:, 0] > 0]
    shares = f"{forward.min():.0%}" + f" to {forward.max():.0%}" * (len(columns) > 1)
    if column is None:
        if len(set(told)) != 1 or told[0] < 0:
            raise FileFormatError(
                f"STAR's counts do not show the strand: {shares} of a sample's reads are on the forward one. Pass "
                "column='unstranded', 'forward' or 'reverse', as the library kit says."
            )
        return int(told[0])
    key = re.sub(r"[\W_]", "", column.lower()) if isinstance(column, str) else column
    strand = STRANDS.index(key) if key in STRANDS else _STRAND_NAMES.get(key)
    if strand is None:
        raise ValueError(
            f"Unknown column {column!r} of STAR's. {suggest(column, STRANDS)} They are its columns 2, 3 and 4."
        )
    if strand and (told == 3 - strand).all():
        warn(
            f"column={column!r} takes the strand with few reads: {shares} are on the forward one. "
            f"Try {STRANDS[3 - strand]!r}."
        )
    return strand
