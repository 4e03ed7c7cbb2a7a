"""Estimators and fits pickled by release 0.2 load, and predict as they did. New pickles are plainer."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fstensor as fs
from tests.released import programs

# scikit-learn warns of a pickle from another version of itself.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
needs_pandas_3 = pytest.mark.skipif(
    pd.__version__.startswith("2."),
    reason="The pickles hold objects of pandas 3, which pandas 2 cannot load.",
)


@needs_pandas_3
@pytest.mark.parametrize("name", ["transformer", "regressor", "detector"])
def test_a_released_pickle_gives_the_same_results(name):
    estimator = pickle.loads((programs.FIXTURES / f"{name}.pickle").read_bytes())
    programs.assert_as_released(programs.estimator_results(estimator), programs.expected(name))
    again = pickle.loads(pickle.dumps(estimator))
    programs.assert_as_released(programs.estimator_results(again), programs.expected(name))
    assert our_names_in(estimator) <= {f"fstensor.estimators.{type(estimator).__name__}", "fstensor.Fit"}


@pytest.mark.partly_slow(quick=11)
@needs_pandas_3
@pytest.mark.parametrize("name", programs.FITS)
def test_a_released_fit_gives_the_same_results(name):
    fit = pickle.loads((programs.FIXTURES / "fits" / f"{name}.pickle").read_bytes())
    programs.assert_as_released(programs.fitted_values(fit), programs.expected(f"fits/{name}"))
    again = pickle.loads(pickle.dumps(fit))
    programs.assert_as_released(programs.fitted_values(again), programs.expected(f"fits/{name}"))


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("name", programs.FITS)
def test_a_new_fit_is_pickled_whole_and_names_nothing_private(name):
    fit = programs.fit(name)
    again = pickle.loads(pickle.dumps(fit))
    expected = {key: np.asarray(value) for key, value in programs.fitted_values(fit).items()}
    programs.assert_as_released(programs.fitted_values(again), expected)
    assert repr(again) == repr(fit)
    assert again.units.status.equals(fit.units.status)
    if name != "fast-form":
        assert our_names_in(fit) == {"fstensor.Fit"}


@fs.model(name="pickled-laplace")
class Laplace:
    def fit(self, y, X, previous):
        return np.array([np.median(y)])

    def distance(self, params, y, X):
        return np.abs(y - params[0])

    def logpdf(self, params, y, X):
        return stats.laplace.logpdf(y, params[0])

    def cdf(self, params, y, X):
        return stats.laplace.cdf(y, params[0])


def test_the_fit_of_a_model_in_the_simple_form_is_pickled():
    fit = fs.search(programs.table(), "height ~ 1", model=Laplace, lam=1).fs.fit(m=38)
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit)
    assert again.units.equals(fit.units)
    assert our_names_in(fit) == {"fstensor.Fit"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["transformer", "regressor", "fits/nonlinear", "fits/gamma"])
def test_a_released_pickle_loads_before_anything_is_imported(name):
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    pickled = (programs.FIXTURES / f"{name}.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", script], input=pickled, check=True)


def our_names_in(value):
    """The classes and functions of fstensor that its pickle names."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if name.startswith("fstensor")}
