"""Dask: the cost of a task, and data larger than memory."""

import tempfile
from collections.abc import Iterator

import dask.array
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from harness import Row, in_new_process, seconds, timed
from workloads import KIDNEY, donor_values, kidney

from maxr._parallel.run import run


def _overhead() -> Iterator[Row]:
    fit, submitted = kidney().fit(KIDNEY), []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        # Tasks that do nothing but return counts of the size that kidney's do.
        each = timed(lambda: sum(1 for _ in run(np.zeros, [(4, 5777)] * 1000, client)), 1)[1] / 1000
        yield Row("An empty task, with kidney's counts as its result", seconds(each))
        submit = client.submit
        client.submit = lambda *arguments, **options: submitted.append(1) or submit(*arguments, **options)
        far = timed(lambda: fit.matest("Sample", n_perm=1000, executor=client), 1)[1]
    near = timed(lambda: fit.matest("Sample", n_perm=1000), 1)[1]
    n_tasks = len(submitted) // 2
    result = f"{n_tasks} tasks of {seconds(2 * far / n_tasks)}"
    yield Row(
        "kidney, mixed, 1,000 shuffles on two local workers", seconds(far), f"two threads: {seconds(near)}", result
    )


def _out_of_memory() -> Row:
    with tempfile.TemporaryDirectory() as folder:
        parts = [dask.delayed(lambda seed: donor_values(5000, 100, 2, seed).to_numpy())(seed) for seed in range(100)]
        values = dask.array.concatenate([dask.array.from_delayed(part, (200, 5000), float) for part in parts], axis=1)
        xr.DataArray(values, donor_values(1, 100, 2).coords, ("array", "gene"), name="values").to_zarr(
            folder, consolidated=False
        )
        work = f"data = maxr.MAData.from_xarray(xr.open_zarr({folder!r}, consolidated=False))\n"
        elapsed, _, peak = in_new_process(
            work + "data.fit(DONORS).matest('condition', n_perm=0)", "from workloads import *"
        )
    ours, size = f"peak {peak:.0f} MB (in {seconds(elapsed)})", values.nbytes / 1e6
    return Row(f"500,000 genes x 200 samples ({size:.0f} MB) in zarr: mixed fit and table test", ours)


def cluster() -> Iterator[Row]:
    yield from _overhead()
    yield _out_of_memory()
