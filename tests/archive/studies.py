"""Small analyses, and ways to save them, that the archive tests share."""

import functools
import os
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import fstensor as fs

ROOT = Path(__file__).resolve().parents[2]
MONITORS = {
    "poison": ["score", "fit", "residual", "mdr"],
    "soil": ["glr", "wald_sur", "distance", "distance_limits"],
    "iris": ["posterior", "covariance_test", "distance_limits"],
}


def searched(name):
    return _searched(name).copy(deep=True)


@functools.cache
def _searched(name):
    if name == "poison":
        return fs.search(fs.load_example("poison_modified"), "time ~ poison + treatment", lam=[-1, 0])
    if name == "wool":
        return fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0)
    if name == "soil":
        return fs.search(fs.load_example("soil"), lam=[[1, 1, 0, -1, 0], [0, 0, 0, 0, 0]])
    return fs.search(fs.load_example("iris"), groups="species")


def simulated(ds, count, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(normal bands|has discarded)")
        return ds.fs.simulate(count, **options)


def small_blocks(size="128KiB"):
    """Many blocks from a small study; an archive larger than this is also opened lazily."""
    return dask.config.set({"array.chunk-size": size})


def line(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"y": np.exp(1 + x + 0.1 * rng.normal(size=n)), "x": x})


def assert_same(found, expected):
    """Identical, down to the types."""
    xr.testing.assert_identical(found.compute(), expected.compute())
    for name, variable in expected.variables.items():
        assert found[name].dtype == variable.dtype, name
    assert repr(found.attrs) == repr(expected.attrs)


def round_trip(ds, folder):
    reopened = fs.open_archive(ds.fs.save(folder / "archive.nc"))
    assert_same(reopened, ds)
    return reopened


def python(*arguments, folder, env=None, **options):
    """A running interpreter that can import these tests and the modules in `folder`."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "plugins"), str(folder)])
    environment = os.environ | {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": "1"} | (env or {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=folder, env=environment, **options)


def finished(process):
    """The output and errors of a process that must succeed."""
    with process:
        try:
            output, errors = process.communicate(timeout=600)
        finally:
            process.kill()
    assert process.returncode == 0, f"exit status {process.returncode}\n{output}\n{errors}"
    return output, errors
