"""After `fstensor compile`, an analysis compiles nothing."""

import subprocess
import sys

import pytest

import fstensor as fs
from fstensor.cli.compile import compile_models

_LATER = """
import numpy as np, fstensor as fs
wool = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load")
wool.fs.recommend(), wool.sel(lam=[0]).fs.simulate(999).fs.envelope("score").compute()
X = np.random.default_rng(0).normal(size=(3000, 3))
large = fs.search(y=np.exp(X.sum(axis=1)), X=X[:, :2]).fs.monitor("glr", "mdr", "fit")
large.sel(lam=0).fs.outliers(), large[["glr", "mdr", "s2"]].compute()
"""


@pytest.mark.slow
def test_a_later_process_loads_all_that_it_needs(capsys):
    compile_models(["regression"])
    assert capsys.readouterr().out == "regression is ready.\n"
    done = subprocess.run([sys.executable, "-c", _LATER], capture_output=True, text=True, check=True)
    assert "compiling" not in done.stderr


def test_an_unknown_model_is_named():
    with pytest.raises(fs.InputError, match="No model is called 'regresion'"):
        compile_models(["regresion"])
