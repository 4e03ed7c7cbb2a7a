"""Every public function and method describes its arguments, and has an example that runs as shown."""

import doctest
import inspect
import re

import numpy as np
import pytest

import fstensor as fs
from fstensor import estimators
from fstensor.accessor import Accessor
from fstensor.plot import Plots

EXPORTED = {f"fs.{name}": getattr(fs, name) for name in fs.__all__ if callable(getattr(fs, name))}
CLASSES = {"ds.fs": Accessor, "ds.fs.plot": Plots, "fs.Fit": fs.Fit}
ESTIMATORS = {name: getattr(estimators, name) for name in estimators.__all__}


def methods(kind):
    return {name: getattr(kind, name) for name in vars(kind) if not name.startswith("_")}


CALLED = {
    **{name: one for name, one in EXPORTED.items() if inspect.isfunction(one)},
    **{
        f"{owner}.{name}": one
        for owner, kind in CLASSES.items()
        for name, one in methods(kind).items()
        if inspect.isfunction(one)
    },
    **ESTIMATORS,
}


def test_everything_public_has_a_docstring():
    assert [name for name, one in (EXPORTED | CALLED).items() if not one.__doc__] == []


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_has_the_arguments_and_an_example(name):
    text = inspect.getdoc(CALLED[name])
    section = re.search(r"^Args:\n((?: .*\n?)+)", text, re.MULTILINE)
    described = re.findall(r"^    \**(\w+):", section[1], re.MULTILINE) if section else []
    assert set(described) == set(inspect.signature(CALLED[name]).parameters) - {"self"}
    assert re.search(r"^Example:\n    >>> ", text, re.MULTILINE)


def run_example(name, documented, names):
    example = doctest.DocTestParser().get_doctest(documented.__doc__ or "", names, name, None, None)
    report = []
    doctest.DocTestRunner(verbose=False).run(example, out=report.append, clear_globs=False)
    assert not report, "".join(report)
    return example.globs


@pytest.mark.partly_slow(quick=4)
@pytest.mark.filterwarnings("error::fstensor.FstensorWarning")
@pytest.mark.parametrize("name", EXPORTED | CLASSES | ESTIMATORS)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    documented = (EXPORTED | CLASSES | ESTIMATORS)[name]
    names = run_example(name, documented, {"fs": fs, "np": np, "__name__": "__main__"})
    if inspect.isclass(documented):
        for method, one in methods(documented).items():
            if inspect.isfunction(one) or isinstance(one, property):
                run_example(f"{name}.{method}", one, names)
