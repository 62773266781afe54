"""MATest: statistics and p-values for every gene."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from maxr._errors import check_count, warn
from maxr._io.anndata import experiments
from maxr._io.anndata.results import with_results
from maxr._io.text.source import PathLike
from maxr._objects.base import count, shortened, view_of, without_coords, write_report
from maxr._objects.experiment import Designed
from maxr._requests.read_results import RESULTS, Results, adjusted
from maxr._requests.scanpy_groups import ranked_groups


def _result(name: str, meaning: str) -> Any:
    def get(self: "MATest") -> xr.DataArray:
        if name not in self._data:
            raise AttributeError(self._results.why_absent(name))
        return without_coords(self._data[name])

    return property(get, doc=meaning)


class MATest(Designed):
    """The tests of one term or its contrasts. It keeps the fit and the data that it came from, for `report`."""

    __slots__ = ()
    _made_by = "MAFit.matest()"

    F = _result("F", "(gene, contrast, statistic): the statistics.")
    df_num = _result("df_num", "(gene, contrast): the numerator df.")
    df_den = _result("df_den", "(gene, contrast, statistic): the denominator df, infinite for F2 and F3.")
    effect = _result("effect", "(gene, contrast): the signed estimate where there is one df, else the effects' range.")
    se = _result("se", "(gene, contrast): the standard error at the gene's own variances, where there is one df.")
    status = _result("status", "(gene, contrast): the fit's status, or why this test has no result.")
    p_tab = _result("p_tab", "(gene, contrast, statistic): p-values from the F or chi-square table.")
    p_perm = _result("p_perm", "(gene, contrast, statistic): permutation p-values.")
    p_fwer = _result("p_fwer", "(gene, contrast, statistic): family-wise p-values, from each shuffle's maximum.")
    q_tab = _result("q_tab", "`p_tab` after `adj_pval`.")
    q_perm = _result("q_perm", "`p_perm` after `adj_pval`.")

    @property
    def _results(self) -> Results:
        return self._cached("results", lambda: Results(self._data))

    def to_xarray(self) -> xr.Dataset:
        """The results, with the genes' annotation, as a Dataset of read-only arrays."""
        return view_of(self._data[[name for name in RESULTS if name in self._data]])

    def adj_pval(self, method: str = "stepup") -> Self:
        """Add ``q_tab`` and ``q_perm``, adjusted for each contrast and statistic. See `adjust_pvalues`."""
        return self._then(adjusted(self._data, method), "adj_pval", method=method)

    @property
    def _adjusted(self) -> "MATest":
        return self if "q_tab" in self._data else self._cached("adjusted", self.adj_pval)

    def to_frame(self, statistic: str = "Fs", contrast: str | None = None) -> pd.DataFrame:
        """One statistic's results, indexed by gene in data order. Several contrasts follow one another.

        ``comparison`` says what ``effect`` is. With one df, ``t`` is the signed root of F, and ``se`` is
        ``effect / t``. Where Fs was not computed, the last statistic that was stands in for it.
        """
        results = self._results
        return pd.concat([results.frame(results.statistic(statistic), name) for name in results.contrasts(contrast)])

    def top_table(self, n: int | None = 20, statistic: str = "Fs", contrast: str | None = None) -> pd.DataFrame:
        """The `n` best rows of `to_frame`, or with None all: by permutation p-value if there is one, then by table."""
        frame = self.to_frame(statistic, contrast)
        keys = [-frame["F"], *(frame[name] for name in ("p_tab", "p_perm") if name in self._data)]
        return frame.iloc[np.lexsort(keys)[: None if n is None else check_count("n", n, 0)]]

    def significant(
        self, alpha: float = 0.05, *, statistic: str = "Fs", p: str | None = None, contrast: str | None = None
    ) -> pd.Index:
        """The genes whose `p` is at most `alpha`, in data order: in the given contrast, or else in any.

        `p` defaults to ``q_perm``, else ``q_tab``. Before `adj_pval` those are adjusted by ``"stepup"``.
        """
        name, statistic = self._results.p_name(p, "q"), self._results.statistic(statistic)
        if statistic in ("F2", "F3") and name.endswith("_tab"):
            warn(
                f"{statistic}'s table p-values take all genes to have like variances, and are far too small for noisy "
                "genes. Use its permutation p-values."
            )
        hits = [self._results.passes(alpha, name, statistic, each) for each in self._results.contrasts(contrast)]
        return pd.Index(self._data["gene"].to_numpy()[np.any(hits, axis=0)], name="gene")

    def to_anndata(self, adata: Any = None, key: str = "maxr", *, statistic: str = "Fs") -> Any:
        """A copy of `adata`, or else of the tested data, with the results.

        ``varm[key]`` holds `to_frame`; several contrasts get ``varm[key + "_" + contrast]`` each. ``uns[key]`` is for
        scanpy's ``rank_genes_groups`` tools, with a group for each contrast, or for each level in a factor's F test.
        """
        test, statistic = self._adjusted, self._results.statistic(statistic)
        results = ["contrast", "t", "flagged", "comparison", *RESULTS]
        tables = {name: test.top_table(None, statistic, name) for name in self._results.contrasts()}
        tables = {name: table.loc[:, table.columns.isin(results)] for name, table in tables.items()}
        groups, params = ranked_groups(test._data, tables, self._results.p_name(None, "p"))
        adata = experiments.to_anndata(self._data) if adata is None else experiments.opened(adata)
        return with_results(adata, self._data, key, tables, groups, params | {"statistic": statistic})

    def report(self, path: PathLike) -> None:
        """Write one HTML file to send on: results, a gene table, quality plots, the design and the steps."""
        write_report(self, path)

    def _headline(self) -> str:
        return f"{self._data.attrs['term']}, for {count(self._data.sizes['gene'], 'gene')}"

    def _facts(self) -> dict[str, str]:
        data, shuffles = self._data, self._results.shuffles
        facts = {"contrasts": shortened(data.indexes["contrast"]), "statistics": shortened(data.indexes["statistic"])}
        facts["effect"] = "; ".join(list(self._results.comparisons.values())[:8]) + "; ..." * (
            data.sizes["contrast"] > 8
        )
        facts |= {"df": data.attrs["ddf"], "shuffles": "none"}
        if shuffles:
            made = (f"{'all ' * each['exhaustive']}{each['n_perm']:,}, of {each['shuffled']}" for each in shuffles)
            facts["shuffles"] = "; ".join(dict.fromkeys(made))
            facts["null pool"] = shortened(f"{each['n_pool']:,}" for each in shuffles) + " genes"
        untested = int(np.isnan(data["F"].to_numpy()).all(axis=(1, 2)).sum())
        facts |= {"no result": f"{count(untested, 'gene')}; see .status"} if untested else {}
        return facts | {"adjusted": data.attrs.get("adjustment", "not yet; see .adj_pval()")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        counts = self._results.counts.copy()
        if "low" in counts:
            ranges = [f"{low} to {high}" for low, high in zip(counts.pop("low"), counts.pop("high"))]
            counts.insert(2, "Monte Carlo range", ranges)
        return {f"Significant genes at 0.05 ({self._adjusted._data.attrs['adjustment']})": counts}

    def _advice(self) -> list[str]:
        counts = self._results.counts.xs(self._results.statistic("Fs"), level="statistic")
        said = [f"Warning: {message}" for message in self._results.cautions]
        if 0 < self._data.attrs["n_perm"] < 20:
            said.append(f"With {self._data.attrs['n_perm']} shuffles, p_fwer cannot reach 0.05. q_perm can.")
        if "low" not in counts:
            return said
        return said + [
            f"Too few shuffles for a stable list: {contrast} has {row.q_perm} significant genes, but other seeds could "
            f"give {row.low} to {row.high}. Raise n_perm to {10 * self._data.attrs['n_perm']:,}."
            for contrast, row in counts.iterrows()
            if row.high - row.low > max(0.15 * row.q_perm, 5)
        ]
