"""The command line's arguments."""

import argparse
from typing import Any

from maxr._analysis.table_tests import STATISTICS
from maxr._cli import commands
from maxr._design.schemes import SHUFFLES
from maxr._errors import warn
from maxr._requests.apply_transform import METHODS
from maxr._version import __version__


class _LastOne(argparse.Action):
    """Keeps a flag's last value, and says so."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        given = vars(namespace).setdefault("given", {})
        if given.get(self.dest, values) != values:
            warn(f"{option_string} is given twice, but takes one value: {values!r} is used, not {given[self.dest]!r}.")
        given[self.dest] = values
        setattr(namespace, self.dest, values)


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="maxr", description="Mixed models and tests for every gene.", allow_abbrev=False
    )
    main.add_argument("--version", action="version", version=f"maxr {__version__}")
    subcommands = main.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        command = subcommands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False)
        command.register("action", None, _LastOne)
        command.set_defaults(command=getattr(commands, name))
        return command

    demo = add("demo", "analyse a simulated experiment")
    demo.add_argument(
        "route",
        nargs="?",
        choices=["arrays", "counts", "cells", "proteins"],
        default="arrays",
        help="(default: arrays)",
    )
    demo.add_argument("--out", metavar="DIR", default="maxr-demo", help="folder for the results (default: %(default)s)")

    counts = add("counts", "test a term for every gene, from read counts or single cells")
    counts.add_argument(
        "data", metavar="DATA", nargs="+", help="a table, quantifiers' files or folders, or an .h5ad or zarr"
    )
    counts.add_argument("--samples", metavar="SHEET", help="a sample sheet, with one row a sample")
    counts.add_argument("--tx2gene", metavar="FILE", help="a table of transcripts and their genes")
    counts.add_argument(
        "--column", metavar="NAME", help="STAR's unstranded, forward or reverse (default: by the counts)"
    )
    counts.add_argument(
        "--sample",
        metavar="COLUMN",
        action="append",
        help="sum cells for each level of this obs column; may be repeated",
    )
    counts.add_argument("--by", metavar="COLUMN", help="analyse each of its levels on its own, such as cell types")
    counts.add_argument("--layer", metavar="NAME", help="the layer that holds the counts (default: X)")
    counts.add_argument("--min-cells", metavar="N", type=int, default=10, help="the fewest in a sum (default: 10)")
    _add_model(counts, lfc=True)

    proteins = add("proteins", "test a term for every protein, from a search engine's file")
    proteins.add_argument("data", metavar="FILE", help="such as proteinGroups.txt or a DIA-NN report")
    proteins.add_argument("--samples", metavar="SHEET", help="a sample sheet or SDRF file, unless FILE has the design")
    proteins.add_argument("--quantity", metavar="Q", help="the family of columns to take, such as 'LFQ intensity'")
    proteins.add_argument("--protein", metavar="COLUMN", help="the column that groups peptides")
    proteins.add_argument("--keep-contaminants", action="store_true", help="test them too")
    _add_model(proteins, lfc=True)

    run = add("run", "test a term by shuffles, on microarrays or any table")
    run.add_argument("data", metavar="DATA", help="a table of genes x samples; or an .h5ad or zarr of logged values")
    run.add_argument("design", metavar="DESIGN", nargs="?", help="a sample sheet, with one row a sample or channel")
    _add_model(run, lfc=False)
    run.add_argument("--random", metavar="R", help="further random terms, such as '~ Array + Sample'")
    run.add_argument(
        "--statistic",
        choices=STATISTICS,
        action="append",
        help="may be repeated; the table has Fs, or else the last (default: F1 to Fs)",
    )
    run.add_argument("--shuffle", choices=SHUFFLES, default="sample", help="what to shuffle (default: %(default)s)")
    run.add_argument("--within", metavar="COLUMN", help="a design column inside whose levels the labels stay")
    methods = [method for method in METHODS if method != "power"]  # it needs an option of its own
    run.add_argument(
        "--transform",
        metavar="M",
        choices=methods,
        action="append",
        help="normalise first, in the order given: %(choices)s",
    )
    run.add_argument("--n-rep", metavar="N", type=int, default=1, help="adjacent spots a gene (default: 1)")
    run.add_argument("--collapse", choices=["mean", "median"], help="how to combine them (default: keep them)")
    run.add_argument("--no-log", action="store_true", help="the values are logged already")
    run.add_argument("--layer", metavar="NAME", help="the layer of an .h5ad (default: X)")
    run.add_argument("--n-perm", metavar="N", type=int, default=1000, help="shuffles, or 0 (default: %(default)s)")
    run.add_argument("--seed", metavar="S", type=int, default=0, help="seed of the shuffles (default: 0)")

    polish = add("polish", "median polish of a two-way table")
    polish.add_argument("table", metavar="TABLE", help="a text or .xlsx file with a header and a column of row labels")
    polish.add_argument(
        "--lam", metavar="L|auto", type=_lambda, help="polish on a power scale; auto takes the rows' best IQRoQ"
    )
    polish.add_argument("--shift", metavar="S", type=float, default=0, help="added before the power (default: 0)")
    polish.add_argument("--out", metavar="DIR", help="folder for tables and plots (default: only print)")
    return main


def _add_model(command: argparse.ArgumentParser, lfc: bool) -> None:
    add = command.add_argument
    add("--formula", metavar="F", required=True, help="the model, such as '~ condition + (1 | donor)'")
    add("--covariate", metavar="NAME", action="append", help="a column that is an amount; may be repeated")
    add("--term", metavar="T", required=True, help="the term to test")
    add("--contrast", metavar="C", action="append", help="such as 'b - a', 'pairwise' or 'rest'; may be repeated")
    if lfc:
        add("--lfc", metavar="X", type=float, default=0, help="test for a log2 fold change beyond X (default: 0)")
    add("--gene-sets", metavar="GMT", help="test these sets too, into gene_sets.tsv")
    add("--gene-column", metavar="NAME", help="the genes' column that the sets name (default: the best match)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on (default: this machine)")
    add("--out", metavar="DIR", required=True, help="folder for the results")


def _lambda(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None
