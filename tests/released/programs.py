"""A user's programs. Release 0.2 ran them to write the fixtures, and the tests run them again."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fstensor as fs
from tests.released.plugin import Squares, Vouched, heavy, subset_mean

FIXTURES = Path(__file__).parent / "fixtures"
# A sweep names a function by its bytecode, so another Python takes it for another value.
same_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="Python 3.11 wrote the sweeps")
LINEAR = ("score", "mdr", "fit")

# archive: the arguments of its search of the table, and its monitors
SEARCHES = {
    "regression": ({"formula": "y ~ x + site", "lam": [0, 1]}, (*LINEAR, "glr", "cook")),
    "yeo-johnson": ({"formula": "signed ~ x", "family": "yeo-johnson", "lam": [0.5, 1], "step": 2}, LINEAR),
    "multivariate": ({"formula": "y + y2 ~ 1", "lam": [[0, 0], [1, 1]]}, ("glr", "distance_limits")),
    "discriminant": ({"formula": "y + y2 ~ 1", "groups": "site", "lam": 0}, ("covariance_test",)),
    "sur": ({"formula": ["y ~ x", "y2 ~ x2"], "lam": 0}, ("wald_sur", "distance_limits")),
    "heteroskedastic": ({"formula": "y ~ x", "variance": "~ log(x)", "lam": 0}, LINEAR),
    "nonlinear": ({"formula": "y ~ a * exp(b * x)", "params": {"a": 1, "b": 1}, "lam": 0}, ("mdr", "fit")),
    "poisson": ({"formula": "count ~ x", "offset": "x2"}, ("deviance", "link_test", "fit")),
    "binomial": ({"formula": "share ~ x", "weights": "trials"}, ("deviance", "fit")),
    "gamma": ({"formula": "y ~ x"}, ("deviance", "fit")),
    "inverse-gaussian": ({"formula": "y2 ~ x2", "lam": 0}, ("deviance", "fit")),
    "time-series": ({"formula": "level ~ 1", "time": "t", "seasonal": 4, "lam": 1}, LINEAR),
    "spatial": ({"formula": "height ~ 1", "coords": ["east", "north"], "lam": 1}, LINEAR),
    "fast-form": ({"formula": "y ~ x", "model": Vouched, "vouched": "vouched"}, ("mdr",)),
    "simple-form": ({"formula": "y ~ x", "model": Squares, "lam": 0}, ("distance_limits",)),
}
# What a fit then allows for: the formula and arguments of a search of `departing_table()`
DEPARTURES = {
    "heavy-tails": ("y ~ x", {"lam": 1}),
    "unequal-variance": ("signed ~ x", {"lam": 1}),
    "overdispersion": ("count ~ x", {"model": "poisson"}),
    "level-shift": ("level ~ 1", {"model": "time-series", "time": "t", "lam": 1}),
}
FITS = [name for name in (*SEARCHES, *DEPARTURES) if name != "simple-form"]


def table():
    """Synthetic data. Units 7 and 23 are outliers in most columns, and unit 7 is vouched for."""
    return pd.read_csv(FIXTURES / "table.csv", index_col="unit")


def search(name):
    arguments, _ = SEARCHES[name]
    model = {"model": name} if name in fs.list_models() else {}
    return fs.search(table(), **model, **arguments)


def study(name, replicates=2):
    return search(name).fs.monitor(*SEARCHES[name][1]).fs.simulate(replicates, fit_at=38, seed=3)


def study_as_released(name, replicates=2):
    """Release 0.2 did not correct the variance at `fit_at`, and `extend` follows its attributes."""
    with fs.open_archive(FIXTURES / f"{name}.nc") as released:
        settings = {key: value for key, value in released.attrs.items() if key.startswith("simulation_")}
    return search(name).fs.monitor(*SEARCHES[name][1]).assign_attrs(settings).fs.extend(replicates)


def answers(ds):
    """Arrays by name: what a program reads from a search, under the rules whose results are fixed."""
    lam = ds.lam.values[0]
    values = {"subset": ds.fs.subset(30, lam=lam), "entry_step": ds.entry_step}
    values["history"] = ds.fs.history(lam=lam, last=10).unit
    values["outlier"] = ds.fs.outliers(rule="normal").outlier
    if ds.model == "discriminant":
        values["classify"] = ds.fs.classify(table().head(5)).sel(m=38)
    if ds.model != "released-squares":
        values |= fitted_values(ds.fs.fit(lam, 38))
    return {name: np.asarray(value) for name, value in values.items()}


def fit(name):
    """The fit of an archive at m = 38, or the recommended fit to data that depart from their model."""
    if name in DEPARTURES:
        formula, arguments = DEPARTURES[name]
        return fs.search(departing_table(), formula, **arguments).fs.fit()
    ds = fs.open_archive(FIXTURES / f"{name}.nc")
    return ds.fs.fit(ds.lam.values[0], 38)


def departing_table():
    rng, n = np.random.default_rng(1), 200
    x = rng.uniform(1, 2, n)
    t = np.arange(n) - 160
    columns = {"x": x, "t": t, "y": 50 + x + np.random.default_rng(2).standard_t(3, n)}
    columns["signed"] = x + rng.normal(0, 0.01 * np.exp(3 * x))
    columns["count"] = rng.poisson(np.exp(1 + x) * rng.gamma(3, 1 / 3, n))
    columns["level"] = 20 + rng.normal(0, 0.1, n).cumsum() + rng.normal(0, 0.3, n) + 8 * (t > -50)
    return pd.DataFrame(columns).round(3)


def fitted_values(fit):
    new = table().tail(4).assign(t=[40, 41, 42, 43], east=[0.2, 0.4, 0.6, 0.8], x=[1.1, 1.4, 1.7, 2.0])
    columns = ["fitted", "residual", "distance", "p_value"]
    return {
        "fit.subset": fit.subset,
        "fit.params": fit.params,
        "fit.bse": fit.bse,
        "fit.llf": fit.llf,
        "fit.units": fit.units[columns],
        "fit.predict": fit.predict(new),
        "fit.flag": fit.flag(new)[columns],
    }


def wool(**arguments):
    return fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", **{"lam": 0} | arguments)


def long_study():
    """Its save was interrupted."""
    return wool().fs.monitor("score", subset_mean).fs.simulate(60, seed=5)


def cell(slope=1, model="regression", lam=0, monitor="distance_limits", errors=None):
    return wool(model=model, lam=lam).fs.monitor(monitor).fs.simulate(2, slope_scale=slope, errors=errors)


def sweeps():
    """The grid of each sweep of `cell`. Most values are objects, so their files are named by digests."""
    return {
        "plain": {"slope": [0.5, 1], "errors": [heavy]},
        "models": {"model": [fs.list_models()["regression"], Squares]},
        "monitors": {"monitor": [fs.list_monitors()["score"], subset_mean]},
        "around": {"lam": [fs.around([0], values=[0, 1])]},
    }


def estimator_results(estimator):
    """Arrays by name: the attributes of a fitted estimator, and what it makes of new rows."""
    new = table()[estimator.feature_names_in_].head(10) * 1.1
    methods = ("transform", "predict", "score_samples", "decision_function")
    attributes = ("lambdas_", "lambda_", "coef_", "intercept_", "offset_", "inlier_mask_")
    values = {name: getattr(estimator, name)(new) for name in methods if hasattr(estimator, name)}
    values |= {name: getattr(estimator, name) for name in attributes if hasattr(estimator, name)}
    if "transform" in values:
        values["inverse_transform"] = estimator.inverse_transform(values["transform"])
    if hasattr(estimator, "fit_"):
        values["fit_.bse"] = estimator.fit_.bse
        values["fit_.conf_int"] = estimator.fit_.conf_int()
        values["fit_.units"] = estimator.fit_.units[["fitted", "residual", "distance", "p_value"]]
    return {name: np.asarray(value) for name, value in values.items()}


def expected(name):
    """What release 0.2 gave."""
    with np.load(FIXTURES / f"{name}.npz") as stored:
        return dict(stored)


def assert_as_released(values, released):
    """Numbers agree to six digits, since iterated fits stop at a tolerance. All else is equal."""
    assert values.keys() == released.keys()
    for name, value in values.items():
        if released[name].dtype.kind == "f":
            typical = np.nanmedian(np.abs(released[name]))
            np.testing.assert_allclose(value, released[name], rtol=1e-6, atol=1e-6 * typical, err_msg=name)
        else:
            np.testing.assert_array_equal(value, released[name], err_msg=name)
