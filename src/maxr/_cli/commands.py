"""What each command does."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from maxr import pl
from maxr._functions import iqroq, median_polish
from maxr._io.output import replacing, write_table
from maxr._io.two_way import read_two_way
from maxr._objects.data import MAData
from maxr._objects.test import MATest
from maxr._read import read_madata
from maxr._stats.scales import Power
from maxr.datasets import simulate


def demo(options: Namespace) -> None:
    with _outputs(options.out, "results.tsv") as drafts:
        data = simulate("loop", n_genes=2000).create_data()
        test = data.fit("~ Dye + Treatment", random="~ Array + Sample").matest("Treatment").adj_pval()
        _write_test(test, drafts)
    _print_test(test, options.out)
    truth, found = data.genes["differential"], test.significant()
    print(f"Of the {len(found)} genes found, {truth[found].sum()} are among the {truth.sum()} simulated to respond.")


def run(options: Namespace) -> None:
    with _outputs(options.out, "results.tsv") as drafts:
        fit = _read(options).fit(options.formula, random=options.random, covariate=options.covariate)
        test = fit.matest(options.term, n_perm=options.n_perm, rng=options.seed).adj_pval()
        _write_test(test, drafts)
    _print_test(test, options.out)


def polish(options: Namespace) -> None:
    table, drawings = read_two_way(options.table), {}
    if options.lam is None and options.shift:
        raise ValueError("--shift is added before a power transform. Give --lam too.")
    if options.lam == "auto":
        scores = iqroq(table, shift=options.shift)
        result, drawings["iqroq.png"] = scores.polish("row"), lambda: pl.iqroq(scores)
        print(scores, end="\n\n")
    else:
        result = median_polish(table, transform=None if options.lam is None else Power(options.lam, options.shift))
    print(result)
    if options.out is not None:
        drawings["polish.png"] = lambda: pl.polish(result)
        with _outputs(options.out, "polish.tsv", "fitted.tsv", *drawings) as drafts:
            write_table(pd.DataFrame(result._bordered()), drafts[0])
            write_table(pd.DataFrame(result.fitted_original.to_pandas()), drafts[1])
            for draw, draft in zip(drawings.values(), drafts[2:]):
                draw().savefig(draft, format="png", dpi=150)


def _read(options: Namespace) -> MAData:
    if options.design is None:
        raise ValueError(f"{options.data} needs a design file. Name it after the data file.")
    raw, method = read_madata(options.data, options.design), options.transform
    if method == "logcpm":
        return raw.create_data(options.n_rep, options.collapse, log=False).transform(method)
    if method is not None and method.startswith("linlog") and not options.no_log:  # these keep what a log would lose
        return raw.transform(method).create_data(options.n_rep, options.collapse)
    data = raw.create_data(options.n_rep, options.collapse, not options.no_log)
    return data if method is None else data.transform(method)


@contextmanager
def _outputs(folder: str, *names: str) -> Iterator[list[Path]]:
    """The folder is tried before the work starts, and is left as it was if the work fails."""
    out = Path(folder).expanduser()
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {folder} is a file. Name a folder.")
    made = [path for path in (out, *out.parents) if not path.exists()]
    try:
        out.mkdir(parents=True, exist_ok=True)
        with replacing(*(out / name for name in names)) as drafts:
            drafts[0].touch()
            yield drafts
    except BaseException:
        for path in made:
            with suppress(OSError):
                path.rmdir()
        raise


def _write_test(test: MATest, drafts: list[Path]) -> None:
    write_table(test.to_frame(), drafts[0])


def _print_test(test: MATest, folder: str) -> None:
    top = test.top_table(5)
    print(test.summary().split("\n\nHistory\n")[0], end="\n\n")
    print(
        top[[name for name in ("effect", "F", "p_tab", "q_tab", "p_perm", "q_perm") if name in top]].to_string(
            float_format="{:.3g}".format
        )
    )
    print(f"\nResults are in {folder}")
