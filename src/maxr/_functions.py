"""Public functions on plain and labelled arrays."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._stats.adjust import adjust


def adjust_pvalues(p: Any, method: str = "stepup") -> Any:
    """Adjust p-values for many tests. NaN stays NaN, and does not count as a test.

    Args:
        p: An array, Series, DataFrame or DataArray, which comes back as the same. Each column is its own family:
            the adjustment runs along ``gene`` if there is such a dimension, else along the first.
        method: ``"stepup"`` (Benjamini-Hochberg), ``"adaptive"``, ``"stepdown"``, ``"qvalue"``, ``"by"``, ``"holm"`` or
            ``"bonferroni"``.

    Examples:
        >>> maxr.adjust_pvalues([0.01, 0.04, 0.03])
        array([0.03, 0.04, 0.04])
    """
    axis = p.dims.index("gene") if isinstance(p, xr.DataArray) and "gene" in p.dims else 0
    values = np.array(p, dtype=float, ndmin=1)
    adjusted = np.moveaxis(adjust(np.moveaxis(values, axis, 0), method), 0, axis)
    if isinstance(p, xr.DataArray):
        return p.copy(data=adjusted.reshape(p.shape))
    if isinstance(p, pd.DataFrame):
        return pd.DataFrame(adjusted, p.index, p.columns)
    return pd.Series(adjusted, p.index, name=p.name) if isinstance(p, pd.Series) else adjusted
