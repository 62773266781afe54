"""Plots. Each returns a matplotlib Figure that pyplot does not know of: save it with ``.savefig()``."""

from maxr.pl._clusters import consensus, fom
from maxr.pl._fits import geneprofile, resiplot, varplot
from maxr.pl._polish import iqroq, operator, polish
from maxr.pl._slides import arrayview, gridcheck, riplot, transform
from maxr.pl._tests import pvalues, volcano

__all__ = [
    "arrayview",
    "consensus",
    "fom",
    "geneprofile",
    "gridcheck",
    "iqroq",
    "operator",
    "polish",
    "pvalues",
    "resiplot",
    "riplot",
    "transform",
    "varplot",
    "volcano",
]
