"""From transcripts to genes (Soneson et al. 2015)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from maxr._arrays import Array
from maxr._errors import FileFormatError, listing, warn
from maxr._io.text.lines import Text
from maxr._io.text.table import Table, name_key
from maxr._labels import as_text

_SPELLINGS: dict[str, Callable[[pd.Index], pd.Index]] = {
    "": lambda ids: ids,
    ", matched up to the first |": lambda ids: ids.str.replace(r"\|.*", "", regex=True),
    ", matched without versions": lambda ids: ids.str.replace(r"(\.\d+)?(\|.*)?$", "", regex=True),
}
_MOST_LOST = 0.02


def _as_table(tx2gene: Any) -> pd.DataFrame:
    """Text columns. A header stays the first row too, where it matches no transcript."""
    if isinstance(tx2gene, Mapping | pd.Series):
        tx2gene = pd.Series(tx2gene).rename_axis("transcript").reset_index(name="gene")
    if isinstance(tx2gene, pd.DataFrame):
        frame = tx2gene if pd.api.types.is_integer_dtype(tx2gene.index) else tx2gene.reset_index()
        return frame.astype(object).where(frame.notna(), "").map(str).rename(columns=str)
    table = Table.find(Text(tx2gene), ragged=True)
    cells = table.read(range(len(table.names)))[0]
    return pd.DataFrame(dict(enumerate(np.append(name, each) for name, each in zip(table.names, cells)))).set_axis(
        table.names, axis=1
    )


def genes_of(transcripts: pd.Index, tx2gene: Any) -> tuple[Array, pd.DataFrame, str]:
    """Each transcript's gene, or -1; the genes with their annotation; and how the names were matched."""
    table = _as_table(tx2gene)
    columns = [pd.Index(as_text(table.iloc[:, k]), dtype=object) for k in range(table.shape[1])]
    best = 0, "", 0
    for how, spelt in _SPELLINGS.items():
        ours = spelt(transcripts)
        for k, column in enumerate(columns[:4]):
            best = max(best, (int(ours.isin(spelt(column)).sum()), how, k), key=lambda trial: trial[0])
        if best[0] > 0.95 * len(transcripts):
            break
    n_found, how, place = best
    keys = [name_key(name) for name in table.columns]
    others = [k for k in range(len(columns)) if k != place and keys[k] not in ("", "index", "unnamed0")]
    if not n_found or not others:
        raise FileFormatError(
            f"tx2gene needs a column with the files' transcripts, such as {listing(transcripts, 2)}, and one of genes. "
            f"It has rows such as {listing(table.iloc[-1], 4)}. Use the annotation that the index was built from."
        )
    named = [k for k in others if "gene" in keys[k] and keys[k].endswith("id")] or [
        k for k in others if keys[k] == "gene"
    ]
    gene = (named or [k for k in others if "transcript" not in keys[k]] or others)[0]
    ours, theirs = _SPELLINGS[how](transcripts), _SPELLINGS[how](columns[place])
    pairs = pd.DataFrame({"transcript": theirs, "gene": columns[gene]})
    pairs = pairs[theirs.isin(ours) & ~columns[gene].isin(["", "NA"])].drop_duplicates()
    if len(twice := pairs["transcript"][pairs["transcript"].duplicated()]):
        raise FileFormatError(f"tx2gene gives {listing(twice, 3)} more than one gene. Give each transcript one.")
    codes, genes = pd.factorize(pairs["gene"], sort=True)
    rows = pairs.index[np.unique(codes, return_index=True)[1]]
    has_header = len(table) and not (theirs[0] in ours and table.columns[place] == columns[place][0])
    annotation = {
        table.columns[k] if has_header else "gene_name": columns[k][rows].to_numpy()
        for k in (others if has_header else others[:2])
        if k != gene and (columns[k][pairs.index] == columns[k][rows][codes]).all()
    }
    found = np.append(codes, -1)[pd.Index(pairs["transcript"]).get_indexer(ours)]
    return found, pd.DataFrame(annotation, pd.Index(genes, dtype=object)), how


def summed(
    gene_of: Array, transcripts: pd.Index, counts: Array, abundance: Array | None, length: Array | None
) -> Array:
    """(gene, sample) counts from (transcript, sample) ones.

    With lengths, they are each gene's abundance times its mean length over the samples, scaled to the library. So a
    switch to a longer isoform does not pass for more expression.
    """
    known = np.flatnonzero(gene_of >= 0)
    add = scipy.sparse.csr_array((np.ones(len(known)), (gene_of[known], known)), (gene_of.max() + 1, len(gene_of)))
    sums = add @ counts
    if (lost := 1 - sums.sum() / max(counts.sum(), 1e-300)) > _MOST_LOST:
        warn(
            f"tx2gene lacks {len(gene_of) - len(known):,} transcripts, such as {listing(transcripts[gene_of < 0], 2)}, "
            f"so {lost:.0%} of the counts are left out. Use the annotation that the index was built from."
        )
    if abundance is None or length is None:
        return sums
    tpm = add @ abundance
    seen = tpm > 0
    lengths = np.divide(add @ (abundance * length), tpm, out=np.ones(tpm.shape), where=seen)
    usual = np.exp(np.log(np.maximum(lengths, 1e-300)).sum(axis=1) / np.maximum(seen.sum(axis=1), 1))
    scaled = tpm * np.where(seen, lengths, usual[:, None]).mean(axis=1, keepdims=True)
    return scaled * sums.sum(axis=0) / np.maximum(scaled.sum(axis=0), 1e-300)
