"""What holds of the answer for every model."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fstensor as fs

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")

N = 60
TRIALS = 200
HIGH, LOW, MOVED = 7, 23, 41  # rows


@fs.model(name="least-squares")
class LeastSquares:
    def fit(self, y, X, previous):
        coef = np.linalg.lstsq(X, y)[0]
        return np.append(coef, np.sqrt(np.mean((y - X @ coef) ** 2)))

    def distance(self, params, y, X):
        return np.abs(y - X @ params[:-1])

    def logpdf(self, params, y, X):
        return -(((y - X @ params[:-1]) / params[-1]) ** 2) / 2 - np.log(params[-1] * np.sqrt(2 * np.pi))

    def cdf(self, params, y, X):
        return special.ndtr((y - X @ params[:-1]) / params[-1])


CALLS = {
    "regression": {"formula": "y ~ x + w"},
    "multivariate": {"formula": "y + y2 ~ x"},
    "discriminant": {"formula": "y + y2 ~ 1", "groups": "group"},
    "sur": {"formula": ["y ~ x", "y2 ~ w"], "model": "sur"},
    "heteroskedastic": {"formula": "y ~ x + w", "model": "heteroskedastic", "variance": "~ x"},
    "nonlinear": {"formula": "y ~ a*x^b", "model": "nonlinear", "params": {"a": 80, "b": 0.3}},
    "time-series": {"formula": "y ~ x", "model": "time-series", "time": "time"},
    "spatial": {"formula": "y ~ x", "model": "spatial", "coords": ["east", "north"]},
    "gamma": {"formula": "y ~ x + w", "model": "gamma"},
    "inverse-gaussian": {"formula": "y ~ x + w", "model": "inverse-gaussian"},
    "poisson": {"formula": "y ~ x + w", "model": "poisson"},
    "binomial": {"formula": f"cbind(y, {TRIALS} - y) ~ x + w", "model": "binomial"},
    "censored": {"formula": "Surv(y, event) ~ x + w"},
    "multivariate-partial": {"formula": "y + gappy ~ x", "missing": "partial"},
    "discriminant-partial": {"formula": "y + gappy ~ 1", "groups": "group", "missing": "partial"},
    "least-squares": {"formula": "y ~ x + w", "model": LeastSquares},
}
DISCRETE = ("poisson", "binomial")
every_model = pytest.mark.parametrize("model", CALLS)


def recorded(model, y):
    """The nearest values that the model's response can take."""
    if model not in DISCRETE:
        return y
    return np.clip(np.round(y), 0, TRIALS if model == "binomial" else None)


def sample(model, seed=0):
    """A response near 100 with errors near 8, an outlier on each side, and a few doubtful units."""
    rng = np.random.default_rng(seed)
    x, w, east, north = rng.uniform(1, 4, (4, N))
    errors = rng.normal(size=N)
    errors[[HIGH, LOW, MOVED]] = 8, -7, 0
    errors[[12, 30, 50]] = 3.2, -3.6, 4.2
    y = recorded(model, 75 + 10 * x + 8 * errors)
    y2 = 20 + 3 * w + 2 * rng.normal(size=N)
    columns = {"y": y, "y2": y2, "x": x, "w": w, "east": east, "north": north}
    is_complete = np.arange(N) % 8 != 0
    columns |= {"event": is_complete.astype(int), "gappy": np.where(is_complete, y2, np.nan)}
    return pd.DataFrame(columns | {"time": np.arange(N), "group": np.where(x < 2.5, "a", "b")})


def search(model, table, **arguments):
    return fs.search(table, **(CALLS[model] | arguments))


@functools.cache
def usual_answer(model):
    return search(model, sample(model)).fs.recommend()


def verdicts(answer):
    return {
        "power": answer.power,
        "outliers": sorted(answer.outliers),
        "suspects": sorted(answer.suspects),
        "findings": answer.findings,
    }


def assert_same(answer, other):
    assert verdicts(answer) == verdicts(other)
    if isinstance(answer.estimate, str):  # the name of a link
        assert answer.estimate == other.estimate
    else:
        np.testing.assert_allclose(answer.estimate, other.estimate, atol=0.01)


def test_every_built_in_model_is_covered():
    installed = fs.list_models().items()
    built_in = {name for name, model in installed if model.__module__.startswith("fstensor_models")}
    assert built_in == set(CALLS) - {"least-squares"}


@pytest.mark.partly_slow(quick=1)
@every_model
@pytest.mark.parametrize("factors", [(1.6, 3, 10, 1e4), (0.4, 0.1, 1e-4)], ids=["up", "down"])
def test_moving_an_outlier_farther_out_never_clears_it(model, factors):
    table = sample(model)
    value = table.y[MOVED]
    is_named = []
    for factor in factors:
        table.loc[MOVED, "y"] = recorded(model, value * factor)
        is_named.append(MOVED in search(model, table).fs.recommend().outliers)
    assert is_named == sorted(is_named)
    assert is_named[-1]


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("model", ["regression", "multivariate", "discriminant", "sur", "heteroskedastic"])
@pytest.mark.parametrize("rows", [[MOVED], [MOVED, LOW]], ids=["one", "two equal"])
def test_rounding_does_not_clear_a_value_near_zero(model, rows):
    table = sample(model).round({"y": 0})
    for value in (2, 0.02, 1e-8):
        table.loc[rows, "y"] = value
        lam = [[0, 0]] if model in ("multivariate", "discriminant", "sur") else 0
        assert search(model, table, lam=lam).fs.outliers().outlier[0, rows].all()


@pytest.mark.partly_slow(quick=3)
@every_model
@pytest.mark.parametrize("has_departures", [False, True], ids=["plain", "curve and spread"])
def test_outliers_are_the_farthest_on_their_side(model, has_departures):
    table = sample(model, seed=1)
    if has_departures:
        line = 75 + 10 * table.x
        y = line + 15 * (table.x - 2.5) ** 2 + (table.y - line) * (table.w / 4) ** 2
        y[MOVED] *= 2
        table["y"] = recorded(model, y)
    units = search(model, table).fs.fit().units
    residual = units["residual"].to_numpy().reshape(N, -1)
    side = np.sign(residual[:, 0]) if residual.shape[1] == 1 else np.ones(N)
    distance = units["distance"].to_numpy()
    is_outlier = units["status"].to_numpy() == "outlier"
    is_kept = units["status"].isin(["inlier", "suspect"]).to_numpy()
    assert is_outlier.any()
    for sign in np.unique(side[is_outlier]):
        assert distance[is_outlier & (side == sign)].min() > distance[is_kept & (side == sign)].max()


@pytest.mark.partly_slow(quick=2)
@every_model
def test_a_change_of_units_changes_nothing(model):
    table = sample(model)
    factors = {"y": 1 if model in DISCRETE else 1e-3 / 2.54, "y2": 1e4, "x": 1609.3, "w": 1e-5}
    for name, factor in (factors | {"east": 1000, "north": 1000}).items():
        table[name] *= factor
    arguments = {}
    if model == "nonlinear":
        arguments["params"] = {"a": 80 * factors["y"] / factors["x"] ** 0.3, "b": 0.3}
    assert_same(search(model, table, **arguments).fs.recommend(), usual_answer(model))


@pytest.mark.partly_slow(quick=2)
@every_model
def test_the_order_of_rows_and_the_seed_change_nothing(model):
    table = sample(model)
    assert_same(search(model, table.sample(frac=1, random_state=1)).fs.recommend(), usual_answer(model))
    assert_same(search(model, table, seed=5).fs.recommend(), usual_answer(model))


LINE = {"model": "nonlinear", "params": {"a": 70, "b": 10}}
SPELLINGS = {
    "arrays": lambda table: (
        fs.search(y=table.y.to_numpy(), X=table[["x", "w"]].to_numpy()),
        fs.search(table, "y ~ x + w"),
    ),
    "sur": lambda table: (
        fs.search(table, ["y ~ x + w", "y2 ~ x + w"], model="sur"),
        fs.search(table, "y + y2 ~ x + w"),
    ),
    "weights": lambda table: (
        fs.search(table.assign(weight=3.0), "y ~ x + w", weights="weight"),
        fs.search(table, "y ~ x + w"),
    ),
    "nonlinear": lambda table: (
        fs.search(table, "y ~ a + b*x", lam=1, **LINE),
        fs.search(table, "y ~ x", lam=1),
    ),
    "simple form": lambda table: (
        fs.search(table, "y ~ x + w", model=LeastSquares, lam=[-1, -0.5, 0, 0.5, 1]),
        fs.search(table, "y ~ x + w", lam=[-1, -0.5, 0, 0.5, 1]),
    ),
}


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("errors", ["outliers", "heavy tails", "unequal variance", "log-normal"])
def test_two_spellings_of_one_model_get_one_answer(spelling, errors):
    table = sample("regression", seed=2)
    rng = np.random.default_rng(3)
    line = 75 + 10 * table.x
    table["y"] = {
        "outliers": table.y,
        "heavy tails": line + 3 * rng.permutation(stats.t.ppf((np.arange(N) + 0.5) / N, 2)),
        "unequal variance": line + 20 * np.exp(1.2 * (1 - table.x)) * rng.normal(size=N),
        "log-normal": np.exp(table.x + 0.3 * rng.normal(size=N)),
    }[errors]
    answer, other = (ds.fs.recommend() for ds in SPELLINGS[spelling](table))
    if spelling == "nonlinear":  # it transforms both sides, so the two are one model only at λ = 1
        assert answer.outliers == other.outliers
        assert set(answer.findings) - {"not identified"} == set(other.findings) - {"not identified"}
    elif (spelling, errors) == ("simple form", "heavy tails"):
        # A plugin's λ is estimated with its own density, and the linear model's may be with t errors.
        assert verdicts(answer) == verdicts(other)
        assert other.interval[0] < answer.estimate < other.interval[1]
    else:
        assert_same(answer, other)
