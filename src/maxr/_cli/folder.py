"""What a command writes into its folder, and prints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from maxr._dataset.layout import annotation_table
from maxr._io.storage.output import replacing, write_table
from maxr._objects.groups import Groups
from maxr._objects.interface import dataset_of
from maxr._objects.test import MATest
from maxr._read.gene_set_reader import read_gmt

Tests: TypeAlias = MATest | Groups[MATest]
_SHOWN = ("effect", "F", "p_tab", "q_tab", "q_all", "p_perm", "q_perm")


@contextmanager
def outputs(folder: str, *names: str) -> Iterator[list[Path]]:
    """The folder is tried before the work starts, and is left as it was if the work fails."""
    out = Path(folder).expanduser()
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    made = [path for path in (out, *out.parents) if not path.exists()]
    try:
        out.mkdir(parents=True, exist_ok=True)
        with replacing(*(out / name for name in names)) as drafts:
            yield drafts
    except BaseException:
        for path in made:
            with suppress(OSError):
                path.rmdir()
        raise


def publish(analyse: Callable[[], Tests], folder: str, gmt: str | None = None, gene_column: str | None = None) -> Tests:
    """Run an analysis, and write and print its results."""
    if gene_column is not None and gmt is None:
        raise ValueError("--gene-column tells how gene sets name the genes. Give --gene-sets too.")
    sets = None if gmt is None else read_gmt(gmt)
    with outputs(folder, "results.tsv", "test.nc", "report.html", *["gene_sets.tsv"] * (sets is not None)) as drafts:
        test, table = analyse(), None
        if sets is not None:
            gene_column = gene_column or _best_column(test, sets)
            table = test.gene_sets(sets, gene_column=gene_column)
            write_table(table.set_index(table.columns[0]), drafts[3])
        write_table(test.to_frame(), drafts[0])
        test.save(drafts[1])
        test.report(drafts[2], table)
    top, by = test.top_table(5), [test.by] if isinstance(test, Groups) else []
    print(repr(test) if by else test.summary().split("\n\nHistory\n")[0], end="\n\n")
    print(top[[name for name in (*by, *_SHOWN) if name in top]].to_string(float_format="{:.3g}".format))
    if table is not None:
        print(f"\nGene sets, matched by {gene_column!r}: {(table['q'] <= 0.05).sum():,} of {len(table):,} at q <= 0.05")
    print(f"\nResults are in {folder}")
    return test


def _best_column(test: Tests, sets: Mapping[str, Sequence[str]]) -> str:
    genes = annotation_table(dataset_of(test if isinstance(test, MATest) else next(iter(test.values()))))
    names = {name for members in sets.values() for name in members}
    found = {
        name: len(names.intersection(column.astype(str).str.replace(r";.*", "", regex=True)))
        for name, column in genes.items()
    }
    return str(pd.Series(found).idxmax())
