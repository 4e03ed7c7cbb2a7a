"""The model contract, through a stranger's model in the simple form."""

import subprocess
import sys

import numpy as np
import pytest

import fstensor as fs
from tests import datasets

POISON = fs.load_example("poison_modified"), "time ~ poison + treatment"


@fs.model(name="squares")
class Squares:
    """Least squares, written by hand."""

    def __init__(self, power=2):
        self.power = power

    def fit(self, y, X, previous):
        coef = np.linalg.lstsq(X, y)[0]
        return np.append(coef, np.sqrt(((y - X @ coef) ** 2).sum() / max(len(y) - len(coef), 1)))

    def distance(self, params, y, X):
        return np.abs(y - X @ params[:-1]) ** self.power

    def draw(self, params, X, rng):
        return X @ params[:-1] + rng.normal(0, params[-1], len(X))


def changed(**methods):
    return fs.model(name="changed")(type("Changed", (Squares,), methods))


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("model", "name", "arguments"),
    [
        ("regression", "wool", {"formula": datasets.FORMULAS["wool"], "lam": [0, 1]}),
        ("multivariate", "soil", {"formula": "P + K ~ pH1"}),
        ("discriminant", "iris", {"groups": "species"}),
        (Squares, "wool", {"formula": datasets.FORMULAS["wool"], "lam": 0}),
    ],
    ids=["regression", "multivariate", "discriminant", "simple"],
)
def test_the_models_pass_the_checks(model, name, arguments):
    assert {"record", "replicates", "archive", "answer"} <= set(
        fs.check_model(model, datasets.load(name), **arguments)
    )


@pytest.mark.slow
def test_the_checks_can_fail():
    stream = np.random.default_rng(0)
    careless = changed(draw=lambda self, params, X, rng: X @ params[:-1] + stream.normal(size=len(X)))
    with pytest.raises(AssertionError, match="replicates: A replicate depends on the seed"):
        fs.check_model(careless, datasets.load("wool"), "cycles ~ load", lam=0)


def test_the_simple_form_gives_the_search_of_the_compiled_one():
    compiled = fs.search(*POISON, lam=-1)
    start = compiled.fs.subset(20)
    simple, compiled = (fs.search(*POISON, lam=-1, start=start, model=model) for model in (Squares, None))
    assert simple.fs.history().equals(compiled.fs.history())


@pytest.mark.parametrize("power", [1, 2])
def test_errors_and_their_squares_are_tested_alike(power):
    answer = fs.search(*POISON, model=Squares, lam=-1, power=power).fs.recommend()
    assert answer.outliers == [6, 9, 10, 11] and "errors to be normal" in str(answer)


def test_other_distances_have_no_test():
    ds = fs.search(
        *POISON, model=changed(distance=lambda self, b, y, X: np.tanh(abs(y - X @ b[:-1]))), lam=-1
    )
    assert "no test for outliers" in str(ds.fs.recommend())
    with pytest.raises(fs.InputError, match="no known law"):
        ds.fs.outliers()


@pytest.mark.parametrize("model", [Squares, "regression"], ids=["simple", "regression"])
def test_a_step_has_parameters_and_distances(model):
    @fs.monitor(dims="unit")
    def order(step):
        assert np.isfinite(step.params[:6]).all()
        return step.distance.argsort()

    ds = fs.search(*POISON, model=model, lam=-1).sel(m=[44]).fs.monitor(order)
    assert sorted(ds.order.values.ravel()[-4:] + 1) == [6, 9, 10, 11]


@pytest.mark.slow
def test_envelopes_plots_and_the_report(tmp_path):
    study = (
        fs.search(*POISON, model=Squares, lam=-1, power=1)
        .fs.simulate(19, fit_at=44)
        .fs.monitor("distance_limits")
    )
    assert (
        study.min_distance.sel(m=44, replicate=0) > study.fs.envelope("min_distance", 1).sel(m=44).squeeze()
    )
    assert study.fs.plot.envelope("min_distance") is not None
    assert "4 of the 48 units" in study.fs.report(tmp_path / "a.html").read_text()


@pytest.mark.slow
def test_an_archive_opens_without_its_model(tmp_path):
    fs.search(*POISON, model=Squares, lam=-1).fs.monitor("distance_limits").fs.save(tmp_path / "a.nc")
    script = """
import sys, fstensor as fs
ds = fs.open_archive(sys.argv[1]).sel(m=slice(45, None))
print(sorted(ds.fs.history().unit), int(ds.in_subset.sum()), ds.min_distance.size)
later = lambda: ds.fs.simulate(5), lambda: ds.fs.monitor("distance")
for call in (ds.fs.recommend, ds.fs.fit, ds.fs.outliers, *later):
    try:
        call()
    except fs.InputError as error:
        print(error)
"""
    first, *errors = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "a.nc"], text=True
    ).splitlines()
    assert first == "[6, 9, 10, 11] 186 4"
    assert len(errors) == 5 and all("'squares', which is not installed" in error for error in errors)


def test_a_search_keeps_its_model_when_the_name_is_defined_again():
    ds = fs.search(*POISON, model=changed(distance=lambda self, b, y, X: abs(y - X @ b[:-1])))
    before = ds.fs.monitor("distance").distance.values
    changed(distance=lambda self, b, y, X: 7 * abs(y - X @ b[:-1]))
    np.testing.assert_array_equal(ds.fs.monitor("distance").distance, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "regresion"}, "Did you mean 'regression'"),
        ({"model": len}, "decorated with fs.model"),
        ({"model": "discriminant"}, "give groups="),
        ({"model": Squares, "tau": 1}, "Its options are power"),
        ({"model": Squares, "weights": np.ones(48)}, "does not take weights"),
        ({"famly": "box-cox"}, "Did you mean 'family'"),
        (
            {"model": changed(distance=lambda self, params, y, X: y[:3])},
            "a distance for each of the 48 units",
        ),
        ({"model": changed(fit=lambda self, y, X, previous: None)}, "must return numbers from fit"),
        ({"model": fs.model(name="regression")(type("Clash", (Squares,), {}))}, "that of an installed model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        fs.search(*POISON, **arguments)


def test_a_monitor_says_which_models_it_suits():
    with pytest.raises(fs.InputError, match=r"applies to .*regression.* and this one is squares"):
        fs.search(*POISON, model=Squares).fs.monitor("score")
