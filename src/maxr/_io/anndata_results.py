"""A test's results in an AnnData, where scanpy's rank_genes_groups tools find them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from maxr._errors import listing
from maxr._io.anndata_tables import legal_keys, writable
from maxr._labels import as_text, make_unique, sorted_levels


def with_results(
    adata: Any, key: str, tables: Mapping[str, pd.DataFrame], groups: Mapping[str, pd.DataFrame], params: dict[str, Any]
) -> Any:
    """A copy of `adata`. `tables` has one a contrast; `groups` has scanpy's five columns, best gene first."""
    if not isinstance(key, str) or legal_keys([key]) != [key] or key == "maxr_data" or key.startswith("maxr_rep"):
        raise ValueError(f"key is {key!r}, which cannot be stored. Give another name, without '/'.")
    genes, tested = pd.Index(make_unique(as_text(adata.var_names))), next(iter(tables.values())).index
    if not tested.isin(genes).all():
        raise ValueError(
            f"The AnnData lacks the tested genes {listing(tested.difference(genes), 4)}. Pass the one they came from."
        )
    out = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if not out.var_names.is_unique:
        out.var_names = genes
    names = legal_keys([key] if len(tables) == 1 else [f"{key}_{contrast}" for contrast in tables])
    earlier = out.uns.get(key, {})
    for stale in earlier.get("params", {}).get("varm", []) if isinstance(earlier, Mapping) else []:
        out.varm.pop(stale, None)
    for name, table in zip(names, tables.values()):
        table = table.astype({"flagged": "boolean"}) if len(table) < len(genes) else table
        out.varm[name] = writable(table.reindex(genes))[0].set_axis(out.var_names)
    column = out.obs.get(params["groupby"])
    if column is not None and column.dtype.kind != "f":  # scanpy's plots group by categories of text
        if column.dtype != "category":
            column = column.astype(pd.CategoricalDtype(sorted_levels(column)))
        out.obs[params["groupby"]] = column.cat.rename_categories(str)
    out.uns[key] = {"params": params | {"varm": names}} | {
        field: np.rec.fromarrays(
            [group[field].to_numpy(dtype=object if field == "names" else float) for group in groups.values()],
            dtype=[(name, object if field == "names" else float) for name in groups],
        )
        for field in ("names", "scores", "logfoldchanges", "pvals", "pvals_adj")
    }
    return out
