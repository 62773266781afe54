"""The kernels run as plain Python, and their cache notices what matters."""

import os
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from maxr._stats import compiler

SMALL_FIT = """
import sys, numpy as np
from builders import make_data, unbalanced
data = make_data(unbalanced(0)[:24], n_genes=3, sd={"donor": 1, "batch": 1}, missing=0.015)
fit = data.fit("~ drug + (1 | donor) + (1 | batch)")
assert len(set(fit.n_obs.values)) > 1
test = fit.matest("drug", n_perm=0)
np.save(sys.argv[1], np.column_stack([fit.variance, fit.loglik, test.F[:, 0], test.df_den[:, 0, 0]]))
"""


def test_a_mixed_fit_with_the_compiler_off_equals_the_compiled_one(tmp_path):
    for off in "01":
        environment = os.environ | {"NUMBA_DISABLE_JIT": off, "PYTHONPATH": os.pathsep.join(sys.path)}
        subprocess.run([sys.executable, "-c", SMALL_FIT, tmp_path / off], env=environment, check=True)
    compiled, plain = (np.load(tmp_path / f"{off}.npy") for off in "01")
    assert np.isfinite(compiled).all()
    assert_allclose(plain, compiled, rtol=1e-7, atol=1e-10)


def test_the_cache_notices_options_settings_constants_and_neighbours(tmp_path, monkeypatch):
    (folder := tmp_path / "kernels").mkdir()
    (folder / "a.py").write_text("def kernel():\n    return LIMIT\n")

    def key(limit=1, **options):
        return compiler.cache_key(runpy.run_path(str(folder / "a.py"), {"LIMIT": limit})["kernel"], options)

    keys = [key(), key(limit=2), key(fastmath=True)]
    assert key() == keys[0]
    (folder / "b.py").write_text("")
    (folder / "b.py").write_text("# a callee")
    keys.append(key())
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    assert len({*keys, key()}) == 5


def test_an_untried_numba_is_named_with_the_remedy(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "1.0.0rc1")
    with pytest.warns(UserWarning, match="this is 1.0.0rc1.*pip install 'numba==0"):
        compiler.checked_numba.__wrapped__()
