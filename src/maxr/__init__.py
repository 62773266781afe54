"""Fixed and mixed ANOVA models for every gene, permutation tests and median polish, on xarray."""

from maxr import datasets, pl
from maxr._errors import DesignError, FileFormatError
from maxr._functions import adjust_pvalues
from maxr._objects.cluster import ConsensusGroups, ConsensusTree, MACluster
from maxr._objects.data import MAData
from maxr._objects.fit import MAFit
from maxr._objects.model import MAModel
from maxr._objects.raw import RawData
from maxr._objects.test import MATest
from maxr._read import read_madata, read_rdata
from maxr._version import __version__

__all__ = [
    "ConsensusGroups",
    "ConsensusTree",
    "DesignError",
    "FileFormatError",
    "MACluster",
    "MAData",
    "MAFit",
    "MAModel",
    "MATest",
    "RawData",
    "__version__",
    "adjust_pvalues",
    "datasets",
    "pl",
    "read_madata",
    "read_rdata",
]
