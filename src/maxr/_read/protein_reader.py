"""The reader of proteomics programs' tables."""

import pandas as pd

from maxr._io.formats.proteins import protein_table
from maxr._io.text.source import PathLike
from maxr._objects.data import MAData
from maxr._objects.interface import wrap


def read_proteins(
    path: PathLike,
    samples: PathLike | pd.DataFrame | None = None,
    *,
    quantity: str | None = None,
    protein: str | None = None,
    keep_contaminants: bool = False,
) -> MAData:
    r"""Read a table from MaxQuant, DIA-NN, FragPipe, Spectronaut, Proteome Discoverer or Olink, or in MSstats format.

    The program is told by the columns. Zero is missing. Decoys, contaminants, proteins only identified by site, and
    identifications over 1% FDR are dropped. Peptides are summarised by median polish. A TMT plex is an array, and its
    channels are the dyes.

    Args:
        path: The program's table, as text, .xlsx or Parquet.
        samples: A sheet with a row a sample, or an SDRF file. It is matched by name, never by position. Without it, the
            design has what the table itself says.
        quantity: The family of columns to read, such as ``"iBAQ"`` or ``"PG.MaxLFQ"``. By default the program's usual
            one.
        protein: The column that groups peptides. In a table of proteins, the column that names them.
        keep_contaminants: Keep them, marked in the gene column ``contaminant``.

    Returns:
        log2 values with one gene a protein, neither normalised nor centred. The genes have ``symbol`` and
        ``n_peptides`` where the table tells them. ``summary()`` says what was chosen and dropped.

    Examples:
        >>> lines = ["Protein IDs\tPeptides\tLFQ intensity a\tLFQ intensity b\tReverse"]
        >>> lines += ["P60709\t21\t1024\t4096\t", "P01106\t2\t0\t256\t", "REV__P04637\t1\t64\t64\t+"]
        >>> with open("proteinGroups.txt", "w") as file:
        ...     print(*lines, sep="\n", file=file)
        >>> maxr.read_proteins("proteinGroups.txt").values.sel(array="a").values.tolist()
        [[10.0, nan]]
    """
    return wrap(MAData, protein_table.read(path, samples, quantity, protein, keep_contaminants))
