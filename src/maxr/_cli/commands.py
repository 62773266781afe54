"""What each command does."""

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from maxr import pl
from maxr._functions import iqroq, median_polish
from maxr._io.anndata.experiments import is_zarr
from maxr._io.formats.two_way import read_two_way
from maxr._io.storage.output import replacing, write_table
from maxr._io.text.source import existing_file
from maxr._objects.data import MAData
from maxr._objects.interface import bordered_table
from maxr._objects.test import MATest
from maxr._read.objects import from_anndata, read_madata
from maxr._stats.scales import Power
from maxr.datasets import simulate

_TEST_FILES = ("results.tsv", "test.nc", "report.html")


def demo(options: Namespace) -> None:
    with _outputs(options.out, *_TEST_FILES) as drafts:
        data = simulate("loop", n_genes=2000).create_data()
        test = data.fit("~ Dye + Treatment", random="~ Array + Sample").matest("Treatment").adj_pval()
        _write_test(test, drafts)
    _print_test(test, options.out)
    truth, found = data.genes["differential"], test.significant()
    print(f"Of the {len(found)} genes found, {truth[found].sum()} are among the {truth.sum()} simulated to respond.")


def run(options: Namespace) -> None:
    with _outputs(options.out, *_TEST_FILES) as drafts, _cluster(options.scheduler) as executor:
        fit = _read(options).fit(options.formula, random=options.random, covariate=options.covariate, executor=executor)
        chosen = {"statistics": options.statistic} if options.statistic else {}
        shuffles = {"n_perm": options.n_perm, "shuffle": options.shuffle, "within": options.within, "rng": options.seed}
        test = fit.matest(options.term, _contrasts(options), executor=executor, **chosen, **shuffles).adj_pval()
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
            write_table(pd.DataFrame(bordered_table(result)), drafts[0])
            write_table(pd.DataFrame(result.fitted_original.to_pandas()), drafts[1])
            for draw, draft in zip(drawings.values(), drafts[2:]):
                draw().savefig(draft, format="png", dpi=150)


def _contrasts(options: Namespace) -> str | list[str] | None:
    return options.contrast[0] if len(options.contrast or []) == 1 else options.contrast


def _is_anndata(path: str) -> bool:
    if is_zarr(path):
        return True
    with existing_file(path).open("rb") as stream:
        return stream.read(4) == b"\x89HDF" or path.lower().endswith(".h5ad")


def _read(options: Namespace) -> MAData:
    methods = list(options.transform or [])
    if _is_anndata(options.data):
        if options.design is not None or options.n_rep != 1 or options.collapse is not None:
            raise ValueError("An .h5ad has its design in obs, and no spots. Leave out DESIGN, --n-rep and --collapse.")
        data = from_anndata(options.data, layer=options.layer)
    else:
        if options.design is None or options.layer is not None:
            raise ValueError(f"{options.data} is no .h5ad, so it needs a design file after it, and takes no --layer.")
        raw = read_madata(options.data, options.design)
        while methods and methods[0].startswith("linlog") and not options.no_log:  # these keep what a log would lose
            raw = raw.transform(methods.pop(0))
        log = not options.no_log and not {"logcpm", "log2"} & set(methods)
        data = raw.create_data(options.n_rep, options.collapse, log)
    for method in methods:
        data = data.transform(method)
    return data


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install maxr with its extra: pip install '.[distributed]'") from None
    # Dask logs a lost scheduler as tracebacks, and maxr says it in a line.
    loggers = [
        logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith("distributed")
    ]
    for logger in loggers:
        logger.disabled = True
    try:
        try:
            client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise OSError(f"No Dask scheduler answers at {address}. Start one, or leave out --scheduler.") from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close()
    finally:
        for logger in loggers:
            logger.disabled = False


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
            yield drafts
    except BaseException:
        for path in made:
            with suppress(OSError):
                path.rmdir()
        raise


def _write_test(test: MATest, drafts: list[Path]) -> None:
    write_table(test.to_frame(), drafts[0])
    test.save(drafts[1])
    test.report(drafts[2])


def _print_test(test: MATest, folder: str) -> None:
    top = test.top_table(5)
    print(test.summary().split("\n\nHistory\n")[0], end="\n\n")
    print(
        top[[name for name in ("effect", "F", "p_tab", "q_tab", "p_perm", "q_perm") if name in top]].to_string(
            float_format="{:.3g}".format
        )
    )
    print(f"\nResults are in {folder}")
