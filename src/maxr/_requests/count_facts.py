"""What the steps from files or cells to weighted counts chose and dropped, for summaries."""

import xarray as xr

from maxr._dataset.history import steps_of
from maxr._errors import listing
from maxr._stats.preprocessing.libraries import LEAST_COUNT, LEAST_TOTAL


def count_facts(dataset: xr.Dataset) -> dict[str, str]:
    steps, facts = {step["step"]: step for step in steps_of(dataset)}, {}
    if step := steps.get("read_counts"):
        facts["read"] = f"{step['format']}, {step['taken']}; samples matched {step['matched']}"
    if (step := steps.get("pseudobulk")) and (small := step["too_few_cells"]):
        facts["left out"] = f"{len(small)} sums of under {step['min_cells']} cells: {listing(small, 4)}"
    if step := steps.get("voom"):
        facts["values"] = "log2 CPM" + ", scaled by TMM" * (step["normalise"] == "tmm")
        if step["filter"]:
            facts["dropped"] = (
                f"{step['n_genes'] - step['n_kept']:,} of {step['n_genes']:,} genes, for low counts: a gene needs "
                f"{LEAST_COUNT} (at the median depth) in {step['least_samples']} samples, and {LEAST_TOTAL} in all"
            )
        if dropped := step["dropped_samples"]:
            facts["empty samples"] = f"{dropped if isinstance(dropped, str) else listing(dropped)}, dropped"
    return facts
