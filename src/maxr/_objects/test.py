"""MATest: statistics and p-values for every gene."""

import json
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._errors import check_choice, check_count, warn
from maxr._io import anndata_data
from maxr._io.anndata_results import with_results
from maxr._io.layout import annotation_table
from maxr._io.source import PathLike
from maxr._objects.base import bare, count, shortened, view_of
from maxr._objects.dataset import comparisons_from_history
from maxr._objects.experiment import Designed
from maxr._objects.ranking import ranked_groups
from maxr._stats.adjust import adjust
from maxr._stats.monte_carlo import count_range

_P_VALUES = ("p_tab", "p_perm", "p_fwer", "q_tab", "q_perm")
_RESULTS = ("effect", "se", "F", "df_num", "df_den", *_P_VALUES, "status")


def _result(name: str, meaning: str) -> Any:
    def get(self: "MATest") -> xr.DataArray:
        if name not in self._data:
            raise AttributeError(self._why_absent(name))
        return bare(self._data[name])

    return property(get, doc=meaning)


class MATest(Designed):
    """The tests of one term or its contrasts. It keeps the fit and the data that it came from, for `report`."""

    __slots__ = ()
    _made_by = "MAFit.matest()"
    _write_report: ClassVar[Callable[["MATest", PathLike], None]]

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

    def _why_absent(self, name: str) -> str:
        remedy = (
            "call .adj_pval() first" if name.replace("q_", "p_") in self._data else "run matest with n_perm above 0"
        )
        return f"This test has no {name}: {remedy}."

    def to_xarray(self) -> xr.Dataset:
        """The results, with the genes' annotation, as a Dataset of read-only arrays."""
        return view_of(self._data[[name for name in _RESULTS if name in self._data]])

    def adj_pval(self, method: str = "stepup") -> Self:
        """Add ``q_tab`` and ``q_perm``, adjusted for each contrast and statistic. See `adjust_pvalues`."""
        adjusted = {
            "q" + name[1:]: (self._data[name].dims, adjust(self._data[name].to_numpy(), method))
            for name in ("p_tab", "p_perm")
            if name in self._data
        }
        return self._then(self._data.assign(adjusted).assign_attrs(adjustment=method), "adj_pval", method=method)

    @property
    def _adjusted(self) -> "MATest":
        return self if "q_tab" in self._data else self._cached("adjusted", self.adj_pval)

    def _statistic(self, statistic: str) -> str:
        computed = list(self._data.indexes["statistic"])
        if statistic == "Fs" and statistic not in computed:
            return str(computed[-1])
        check_choice("statistic", statistic, computed)
        return statistic

    def _contrasts(self, contrast: str | None) -> list[str]:
        names = list(self._data.indexes["contrast"])
        if contrast is not None:
            check_choice("contrast", contrast, names)
        return names if contrast is None else [contrast]

    def _p_name(self, p: str | None, kind: str) -> str:
        """The p-values asked for, or else the permutation ones of this kind if there are any."""
        if p is None:
            return f"{kind}_perm" if "p_perm" in self._data else f"{kind}_tab"
        check_choice("p", p, _P_VALUES)
        if p.replace("q_", "p_") not in self._data:
            raise ValueError(self._why_absent(p))
        return p

    def _column(self, name: str, statistic: str, contrast: str) -> Array:
        where = self._data.indexes["contrast"].get_loc(contrast), self._data.indexes["statistic"].get_loc(statistic)
        return self._data[name].variable[:, *where[: self._data[name].ndim - 1]].to_numpy()

    def _comparisons(self) -> dict[str, str]:
        """What each contrast's effect is, such as "treated - control"."""
        if "comparisons" in self._data.attrs:
            return json.loads(self._data.attrs["comparisons"])
        return self._cached("comparisons", lambda: comparisons_from_history(self._data))

    def _flagged(self) -> Array:
        flag = self._data["flag"]
        return flag.any([dim for dim in flag.dims if dim != "gene"]).to_numpy()

    def to_frame(self, statistic: str = "Fs", contrast: str | None = None) -> pd.DataFrame:
        """One statistic's results, indexed by gene in data order. Several contrasts follow one another.

        ``comparison`` says what ``effect`` is. With one df, ``t`` is the signed root of F, and ``se`` is
        ``effect / t``. Where Fs was not computed, the last statistic that was stands in for it.
        """
        statistic, genes, frames = self._statistic(statistic), annotation_table(self._data), []
        for name in self._contrasts(contrast):
            found = {column: self._column(column, statistic, name) for column in _RESULTS if column in self._data}
            t = np.where(found["df_num"] == 1, np.sign(found["effect"]) * np.sqrt(found["F"]), np.nan)
            effect, se = found.pop("effect"), found.pop("se")
            se = np.divide(effect, t, out=se.copy(), where=np.abs(t) > 0)
            first = {"contrast": name, "effect": effect, "se": se, "t": t}
            last = {"flagged": self._flagged(), "status": found.pop("status")}
            frame = pd.DataFrame(first | found | last, index=genes.index, copy=True)
            more = pd.DataFrame({"comparison": self._comparisons()[name]}, index=genes.index)
            clashes = {c: f"annotation_{c}" for c in genes.columns if c in (*frame.columns, *more.columns, "gene")}
            frames.append(pd.concat([frame, genes.rename(columns=clashes), more], axis=1))
        return pd.concat(frames)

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
        name, statistic = self._p_name(p, "q"), self._statistic(statistic)
        if statistic in ("F2", "F3") and name.endswith("_tab"):
            warn(
                f"{statistic}'s table p-values take all genes to have like variances, and are far too small for noisy "
                "genes. Use its permutation p-values."
            )
        hits = [self._passes(alpha, name, statistic, each) for each in self._contrasts(contrast)]
        return pd.Index(self._data["gene"].to_numpy()[np.any(hits, axis=0)], name="gene")

    def _passes(self, alpha: float, p: str, statistic: str, contrast: str) -> Array:
        if not isinstance(alpha, Real) or not 0 <= alpha <= 1:
            raise ValueError(f"alpha is {alpha!r}. Give a level from 0 to 1, such as 0.05.")
        return self._adjusted._column(p, statistic, contrast) <= alpha

    def to_anndata(self, adata: Any = None, key: str = "maxr", *, statistic: str = "Fs") -> Any:
        """A copy of `adata`, or else of the tested data, with the results.

        ``varm[key]`` holds `to_frame`; several contrasts get ``varm[key + "_" + contrast]`` each. ``uns[key]`` is for
        scanpy's ``rank_genes_groups`` tools, with a group for each contrast, or for each level in a factor's F test.
        """
        test, statistic = self._adjusted, self._statistic(statistic)
        results = ["contrast", "t", "flagged", "comparison", *_RESULTS]
        tables = {name: test.top_table(None, statistic, name) for name in self._contrasts(None)}
        tables = {name: table.loc[:, table.columns.isin(results)] for name, table in tables.items()}
        groups, params = ranked_groups(test._data, tables, self._p_name(None, "p"))
        adata = anndata_data.to_anndata(self._data) if adata is None else anndata_data.opened(adata)
        return with_results(adata, self._data, key, tables, groups, params | {"statistic": statistic})

    def report(self, path: PathLike) -> None:
        """Write one HTML file to send on: results, a gene table, quality plots, the design and the steps."""
        type(self)._write_report(self, path)

    def _headline(self) -> str:
        return f"{self._data.attrs['term']}, for {count(self._data.sizes['gene'], 'gene')}"

    def _facts(self) -> dict[str, str]:
        data, shuffles = self._data, json.loads(self._data.attrs["shuffles"])
        facts = {"contrasts": shortened(data.indexes["contrast"]), "statistics": shortened(data.indexes["statistic"])}
        facts["effect"] = "; ".join(list(self._comparisons().values())[:8]) + "; ..." * (data.sizes["contrast"] > 8)
        facts |= {"df": data.attrs["ddf"], "shuffles": "none"}
        if shuffles:
            made = (f"{'all ' * each['exhaustive']}{each['n_perm']:,}, of {each['shuffled']}" for each in shuffles)
            facts["shuffles"] = "; ".join(dict.fromkeys(made))
            facts["null pool"] = shortened(f"{each['n_pool']:,}" for each in shuffles) + " genes"
        untested = int(np.isnan(data["F"].to_numpy()).all(axis=(1, 2)).sum())
        facts |= {"no result": f"{count(untested, 'gene')}; see .status"} if untested else {}
        return facts | {"adjusted": data.attrs.get("adjustment", "not yet; see .adj_pval()")}

    def _counts(self) -> pd.DataFrame:
        return self._cached("counts", self._count_significant)

    def _count_significant(self) -> pd.DataFrame:
        """The significant genes of each contrast and statistic, and the range that other seeds would give."""
        test, rows = self._adjusted, {}
        sampled = [not each["exhaustive"] for each in json.loads(self._data.attrs["shuffles"])]
        for h, contrast in enumerate(self._contrasts(None)):
            for statistic in self._data.indexes["statistic"]:
                row = {
                    name: (test._column(name, statistic, contrast) <= 0.05).sum()
                    for name in ("q_tab", "q_perm", "p_fwer")
                    if name in test._data
                }
                if sampled:
                    row["low"] = row["high"] = row["q_perm"]
                if sampled and sampled[h]:
                    p, batches = (self._column(name, statistic, contrast) for name in ("p_perm", "p_batch"))
                    row["low"], row["high"] = count_range(p, batches, test._data.attrs["adjustment"], 0.05)
                rows[contrast, statistic] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["contrast", "statistic"])

    def _tables(self) -> dict[str, pd.DataFrame]:
        counts = self._counts().copy()
        if "low" in counts:
            ranges = [f"{low} to {high}" for low, high in zip(counts.pop("low"), counts.pop("high"))]
            counts.insert(2, "Monte Carlo range", ranges)
        return {f"Significant genes at 0.05 ({self._adjusted._data.attrs['adjustment']})": counts}

    def _advice(self) -> list[str]:
        counts = self._counts().xs(self._statistic("Fs"), level="statistic")
        said = [f"Warning: {message}" for message in json.loads(self._data.attrs.get("cautions", "[]"))]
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
