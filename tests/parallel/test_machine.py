"""Full disks, damaged caches, signals, permissions and shared machines."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import threadpoolctl
from builders import every_object, make_data

import maxr
from maxr._io.storage.output import replacing, write_table
from maxr._parallel import threads
from maxr._parallel.threads import single_threaded_blas

LIMITED = "import resource, signal; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))\n"


def python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_full_disk_is_an_oserror_and_the_interpreter_lives(tmp_path):
    code = """
import maxr
data = maxr.datasets.simulate("loop", 2000).create_data()
for each in (data, maxr.MAData.from_xarray(data.to_xarray().chunk(gene=500))):
    try:
        each.save("it.nc")
    except OSError as error:
        print(error)
"""
    assert python(LIMITED.format(50_000) + code, tmp_path).count("Make room") == 2 and not list(tmp_path.iterdir())


def test_a_cache_that_is_damaged_or_has_no_room_costs_only_a_compilation(tmp_path):
    code = "import maxr; fit = maxr.datasets.simulate('loop', 9).create_data().fit('~ Dye')\n"
    code += "print(len(fit.matest('Dye', n_perm=20).to_frame('F1').p_perm.dropna()))"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(LIMITED.format(100) + code, tmp_path, **cache) == python(code, tmp_path, **cache) == "9\n"
    for pattern in ("*.nbc", "*.nbi"):
        assert [path.write_bytes(b"") for path in tmp_path.rglob(pattern)]
        assert python(code, tmp_path, **cache) == "9\n"
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nbi"))


def test_sigterm_clears_up_as_ctrl_c_does(tmp_path):
    command = subprocess.Popen(
        [sys.executable, "-m", "maxr", "demo", "--out", tmp_path / "out"], stderr=subprocess.PIPE
    )
    while not list(tmp_path.glob("out/.*.part")) and command.poll() is None:
        time.sleep(0.02)
    command.send_signal(signal.SIGTERM)
    assert command.communicate()[1] == b"maxr: interrupted.\n" and command.returncode == 143
    assert not list(tmp_path.iterdir())


def test_a_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "it.nc").touch(0o600)
    every_object()["RawData"].save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert maxr.load(path).intensity.equals(every_object()["RawData"].intensity)


def test_a_folder_that_cannot_be_written_in_is_named(tmp_path, monkeypatch):
    def refuse(path, *arguments):  # as the system does, for all but root
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(PermissionError, match=f"in the folder {tmp_path.resolve()}: Permission denied") as caught:
        every_object()["RawData"].save(tmp_path / "it.nc")
    assert ".part" not in str(caught.value)


def test_results_are_kept_when_a_file_is_open_in_another_program(tmp_path, monkeypatch):
    def windows(draft, target):
        if target.name == "results.tsv":
            raise PermissionError(13, "in use")
        os.replace(draft, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", windows)
    with (
        pytest.raises(OSError, match="kept as") as caught,
        replacing(tmp_path / "results.tsv", tmp_path / "b") as drafts,
    ):
        for draft in drafts:
            draft.write_text("new")
    (kept,) = tmp_path.glob("results-*.tsv")
    assert str(kept) in str(caught.value) and kept.read_text() == (tmp_path / "b").read_text() == "new"


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"])
def test_a_jobs_share_of_the_cores_is_obeyed(name, monkeypatch):
    monkeypatch.delenv("MAXR_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_quotas", lambda: [12])
    monkeypatch.setenv(name, "3")
    assert threads.thread_count() == 3
    monkeypatch.setenv(name, "many")
    assert threads.thread_count() == 12


def test_a_containers_quota_is_read_in_both_layouts(tmp_path):
    files = {"cpu.max": "max 100000", "job/cpu.max": "250000 100000", "groups": "0::/job/step"}
    for name, text in (files | {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert sorted(threads._quotas(tmp_path, tmp_path / "groups")) == [3, 4]


def test_a_scheduler_without_workers_says_so_and_its_death_is_one_message(tmp_path):
    from distributed import LocalCluster

    make_data({"g": list("aaabbb")}).to_anndata().write_h5ad(tmp_path / "it.h5ad")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, processes=True) as cluster:
        options = ["--formula", "~ g", "--term", "g", "--out", "out", "--scheduler", cluster.scheduler_address]
        command = subprocess.Popen(
            [sys.executable, "-m", "maxr", "run", "it.h5ad", *options], cwd=tmp_path, stderr=subprocess.PIPE, text=True
        )
        assert "no workers, so maxr waits" in command.stderr.readline()
    rest = command.communicate(timeout=120)[1]
    assert rest.startswith("maxr: error: The Dask scheduler") and rest.count("\n") == 1 and command.returncode == 1


@pytest.mark.parametrize("name", ["x\r=1+1", "x\n=1+1", "x\t=1+1", "x\r\n=1"])
def test_a_name_with_a_line_break_stays_one_cell(name, tmp_path):
    write_table(pd.DataFrame({"id": [name, "b"]}, [name, "b"]), tmp_path / "it.tsv")
    assert pd.read_csv(tmp_path / "it.tsv", sep="\t").to_numpy().tolist() == [[name, name], ["b", "b"]]


def test_blas_is_held_to_one_thread_from_any_thread_and_then_set_free(monkeypatch):
    monkeypatch.setattr("maxr._parallel.threads._blas.controller", None)  # other tests may have loaded more libraries

    def limits():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    before, first, second = limits(), single_threaded_blas(), single_threaded_blas()
    with single_threaded_blas():
        assert limits() == {1}
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        assert limits() == {1}
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert limits() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert limits() == before
