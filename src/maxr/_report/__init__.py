"""A test as one HTML file that needs no network."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from maxr._dataset.history import describe
from maxr._io.storage.output import replacing
from maxr._io.text.source import PathLike
from maxr._objects import interface
from maxr._objects.interface import dataset_of, results_of, write_report
from maxr._objects.test import MATest
from maxr._report.figures import Parts, quality_figures, test_figures
from maxr._version import __version__

_MOST_ROWS = 100_000
_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "numba")


@write_report.register
def _write(test: MATest, path: PathLike) -> None:  # type: ignore[misc]
    with replacing(path) as (draft,):
        draft.write_text(render(test if "q_tab" in dataset_of(test) else test.adj_pval()), encoding="utf-8")


def render(test: MATest) -> str:
    import jinja2

    parts, genes = Parts.of(test), test.top_table(None).reset_index()
    results, of_test, of_fit = results_of(test), interface.describe(test), interface.describe(parts.fit)
    libraries = {"maxr": __version__, "Python": platform.python_version()} | {
        name: version(name) for name in _LIBRARIES
    }
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template("report.html").render(
        term=dataset_of(test).attrs["term"],
        statistic=results.statistic("Fs"),
        n_genes=dataset_of(test).sizes["gene"],
        decides=results.p_name(None, "q"),
        findings=_findings(test),
        advice=of_test.advice,
        facts={"data": interface.describe(parts.data).headline} | of_fit.facts | of_test.facts,
        counts={title: _cells(table.reset_index()) for title, table in of_test.tables.items()},
        variances=_cells(of_fit.tables["Variances"].rename_axis("component").reset_index()),
        design=_cells(test.design.reset_index(allow_duplicates=True)),
        quality=quality_figures(parts),
        figures=test_figures(test, parts),
        genes=_gene_table(genes[:_MOST_ROWS]),
        left_out=max(len(genes) - _MOST_ROWS, 0),
        steps=[describe(step) for step in test.history],
        seed=next((step["rng"] for step in reversed(test.history) if step["step"] == "matest"), None),
        versions=", ".join(f"{name} {number}" for name, number in libraries.items()),
    )


def _findings(test: MATest) -> list[dict[str, Any]]:
    results = results_of(test)
    counts = results.counts.xs(results.statistic("Fs"), level="statistic")
    return [
        {
            "contrast": name,
            "comparison": results.comparisons[name],
            "n": row[results.p_name(None, "q")],
            **row.to_dict(),
        }
        for name, row in counts.iterrows()
    ]


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def text(cell: Any) -> str:
        return "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else str(cell)

    return [[text(cell) for cell in row] for row in [table.columns, *table.itertuples(index=False)]]


def _gene_table(genes: pd.DataFrame) -> dict[str, Any]:
    """Columns that say nothing are left out. The page's script only ever sets these cells as text."""
    dull = [name for name in ("contrast", "comparison", "df_num", "flagged") if genes[name].nunique() < 2]
    dull += ["gene_id"] * bool((genes["gene_id"] == genes["gene"]).all())
    columns = {}
    for name, column in genes.drop(columns=dull).dropna(axis=1, how="all").items():
        if column.dtype.kind == "f":
            column = column.map(lambda value: float(f"{value:.5g}")).replace(np.inf, "inf")
        columns[str(name)] = json.loads(
            json.dumps(column.astype(object).where(column.notna(), None).tolist(), default=str)
        )
    return {"names": list(columns), "columns": list(columns.values())}
