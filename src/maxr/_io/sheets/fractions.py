"""Fractions: runs that each hold a part of one sample, and must not pass for its replicates."""

import re

import pandas as pd

from maxr._arrays import Array
from maxr._errors import DesignError, listing
from maxr._io.sheets.names import words
from maxr._io.text.table import name_key

_FRACTION = {"fraction", "rfraction", "fractionid", "fractionnumber", "commentfractionidentifier"}
_NUMBER = re.compile(r"(?i)(f|fr|frac|fraction)?[ _]?\d+(\.0)?")
_OF_A_RUN = re.compile(r"\b(run|raw|rawfile|file|filename|uri|assay|fraction|r label|reference|date|checksum)\b")


def fraction_column(design: pd.DataFrame) -> str | None:
    """The column that numbers several fractions. Those with names, such as nucleus and cytosol, are conditions."""
    title = next((title for title in design.columns if name_key(title) in _FRACTION), None)
    if title is None or design[title].nunique() < 2:
        return None
    return title if all(_NUMBER.fullmatch(str(cell)) for cell in design[title].dropna()) else None


def fraction_groups(design: pd.DataFrame) -> Array | None:
    """Each row's sample, if the design numbers fractions, and some rows differ in nothing else but their run."""
    if (title := fraction_column(design)) is None:
        return None
    others = [name for name in design.columns if name != title and not _OF_A_RUN.search(words(name))]
    keys = pd.Series([repr(row) for row in design[others].astype(object).to_numpy().tolist()])
    groups = pd.factorize(keys)[0]
    if (twice := pd.DataFrame({"sample": groups, "part": design[title].to_numpy()}).duplicated()).any():
        raise DesignError(
            f"{title} {str(design[title].iloc[twice.argmax()])!r} stands twice among runs that agree in "
            f"{listing(others) or 'all else'}, so it is unclear which fractions make a sample. Give a sheet with a "
            "column that names each run's sample."
        )
    return groups if keys.duplicated().any() else None


def one_row_each(design: pd.DataFrame, groups: Array) -> pd.DataFrame:
    """Without the columns that differ between a sample's fractions."""
    constant = (design.groupby(groups, observed=True).nunique(dropna=False) == 1).all()
    return design.loc[~pd.Index(groups).duplicated(), constant.to_numpy()]
