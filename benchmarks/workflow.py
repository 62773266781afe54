"""Transforms, clustering, median polish, reading and reports, beside R and pandas."""

import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import Row, in_new_process, in_r, seconds, timed
from models import against, in_turns
from workloads import KIDNEY, kidney, probes, raw

import maxr


def _rlowess() -> Row:
    data = raw("kidney")
    spots, logs = data.spots, np.log2(data.intensity.to_numpy()).reshape(48, -1).T
    grid = [spots[name] + 19 * (spots[f"meta{name}"] - 1) for name in ("row", "col")]
    peer = in_r("loess", np.column_stack([logs, *grid]))
    return against("rlowess on kidney", timed(lambda: data.transform("rlowess")), 1, "R's `loess`", peer)


def _bootstraps() -> Iterator[Row]:
    for kind, formula in {"fixed": "~ Dye + Array + Sample", "mixed": KIDNEY}.items():
        fit = kidney().isel(gene=slice(1000)).fit(formula)
        for name, options in {"tree": {}, "k-means": {"method": "kmeans", "n_groups": 5}}.items():
            elapsed = timed(lambda: fit.macluster("Sample", **options).consensus(), 1)[1]  # noqa: B023
            yield Row(f"100 bootstraps of 1,000 genes, {kind} model, {name}", seconds(elapsed))


def _filling() -> Row:
    setup = "from workloads import *; v = donor_values(50_000, 25, 2); rng = np.random.default_rng(1)\n"
    setup += "data = maxr.MAData.from_xarray(v.where(rng.random(v.shape) > 0.05))"
    elapsed, _, peak = in_new_process("data.fill_missing()", setup)
    return Row("`fill_missing`, 50,000 x 50, 5% missing", f"peak {peak:.0f} MB (in {seconds(elapsed)})")


def polish() -> Iterator[Row]:
    data, work = probes(22_000), "`summarize`, 22,000 sets x 11 probes x 60 arrays"
    times = timed(lambda: data.summarize("probeset"), 15)
    peer = partial(in_r, "polish", data.intensity.to_numpy()[:, 0].T)
    yield against(work, times, 1, "preprocessCore", peer())
    tables = xr.DataArray(np.log2(data.intensity.to_numpy().reshape(60, -1, 11).transpose(1, 2, 0), order="C"))
    work, polished = "`median_polish` of the same", partial(maxr.median_polish, tables, tables.dims[1:])
    yield in_turns(work, lambda: timed(polished, 15)[1], 1, "preprocessCore", peer)
    size = data.intensity.nbytes / 1e6
    setup = "from workloads import *; import tracemalloc; data = probes(22_000); tracemalloc.start()"
    extra = in_new_process(
        "data.summarize('probeset'); peak = lambda: tracemalloc.get_traced_memory()[1] / 1e6", setup
    )[2]
    yield Row(
        f"`summarize`: peak memory, with the {size:.0f} MB of input",
        f"{size + extra:.0f} MB",
        "",
        f"{1 + extra / size:.1f}x the input",
    )
    data = probes(220_000)
    large = timed(lambda: data.summarize("probeset"), 3)[1]
    yield Row("The same, ten times the sets", seconds(large), "", f"{large / times[1]:.1f}x the time")


def _reading() -> Iterator[Row]:
    design = pd.DataFrame({"Array": np.repeat([f"Array{k}" for k in range(100)], 2), "Dye": ["Cy5", "Cy3"] * 100})
    values = pd.DataFrame(
        np.random.default_rng(0).lognormal(6, 1, (50_000, 200)).round(2), columns=design["Array"] + "." + design["Dye"]
    )
    header, *lines = values.to_csv(sep="\t", index=False).splitlines()
    with tempfile.TemporaryDirectory() as folder:
        paths, times = (Path(folder) / "data.txt", Path(folder) / "design.txt"), []
        design.to_csv(paths[1], sep="\t", index=False)
        for copies in (1, 10):
            with paths[0].open("w") as stream:
                stream.write(f"ID\t{header}\n")
                stream.writelines(f"g{k}\t{line}\n" for k, line in enumerate(lines * copies))
            times.append(timed(lambda: maxr.read_madata(*paths), 3 if copies == 1 else 1)[1])
            if copies == 1:
                peer = timed(lambda: pd.read_csv(paths[0], sep="\t"))[1]
                result = f"{times[0] / peer:.1f}x its time"
                yield Row(
                    "`read_madata`, 50,000 spots x 200 channels",
                    seconds(times[0]),
                    f"`pandas.read_csv`: {seconds(peer)}",
                    result,
                )
    yield Row("The same, ten times the spots", seconds(times[1]), "", f"{times[1] / times[0]:.1f}x the time")


def _report(make_test: str) -> tuple[float, float]:
    """The median seconds of a process's first report, with the imports that it needs; and the file's MB."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        setup = f"from workloads import *; from workflow import paired_counts; test = {make_test}"
        times = [in_new_process(f"test.report({str(path)!r})", setup)[0] for _ in range(3)]
        return float(np.median(times)), path.stat().st_size / 1e6


def paired_counts(n_genes: int, n_samples: int) -> maxr.Counts:
    rng, samples = np.random.default_rng(0), [f"s{k}" for k in range(n_samples)]
    design = pd.DataFrame({"donor": [f"d{k // 2}" for k in range(n_samples)]}, samples)
    means = rng.lognormal(6, 1, (n_genes, 1)) * rng.lognormal(0, 0.2, (n_genes, n_samples // 2)).repeat(2, axis=1)
    means[: n_genes // 10, 1::2] *= rng.lognormal(0, 1, (n_genes // 10, 1))
    values = pd.DataFrame(rng.poisson(means), [f"ENSG{k:011}" for k in range(n_genes)], samples)
    return maxr.Counts.from_frame(values, design.assign(condition=np.resize(["control", "treated"], n_samples)))


def reports() -> Iterator[Row]:
    script = (
        "suppressMessages(library(lme4)); fits <- function() for (k in 1:100) lmer(Reaction ~ Days + (Days | Subject), "
        'sleepstudy); cat(median(replicate(3, system.time(fits())[["elapsed"]])))'
    )
    peer = float(subprocess.run(["Rscript", "-e", script], stdout=subprocess.PIPE, check=True).stdout)
    elapsed, _ = _report("paigen().fit(PAIGEN).matest('Strain', n_perm=100).adj_pval()")
    yield Row(
        "`report` on paigen, with its imports",
        seconds(elapsed),
        f"100 `lmer` calls on sleepstudy: {seconds(peer)}",
        f"{elapsed / peer:.1f}x its time",
    )
    for size in ((15_000, 12), (20_000, 100)):
        elapsed, megabytes = _report(f"paired_counts{size}.fit('~ condition + (1 | donor)').test('condition')")
        yield Row(f"The same on counts, {size[0]:,} x {size[1]}", seconds(elapsed), "", f"{megabytes:.1f} MB")


def workflow() -> Iterator[Row]:
    yield _rlowess()
    yield from _bootstraps()
    yield _filling()
    yield from _reading()
