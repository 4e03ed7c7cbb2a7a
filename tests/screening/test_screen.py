"""`fs.screen`: each group's answer, the awkward groups, and the inspector's list."""

import numpy as np
import pandas as pd
import pytest

import fstensor as fs
from tests.screening.trade import PRICE, trade


@pytest.fixture(scope="module")
def table():
    return trade(8)


def grouped(seed=0, n=40, groups=2):
    """Columns for every model. The first row of each group is far out in `y` and in `count`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 5, n * groups)
    table = pd.DataFrame(
        {"site": np.repeat(list("abc"[:groups]), n), "x": x, "t": np.tile(np.arange(n), groups)}
    )
    table["y"] = (3 + 2 * x) * rng.lognormal(0, 0.05, len(x)) * np.where(table.t == 7, 3, 1)
    table["z"] = 10 + x + rng.normal(size=len(x))
    table["count"] = rng.poisson(np.exp(1 + x / 3)) + 60 * (table.t == 7)
    table["share"] = rng.binomial(30, x / 6) / 30
    table["kind"] = pd.Categorical(np.resize(["u", "v"], len(x)), categories=["v", "u"])
    return table.assign(trials=30, east=rng.uniform(size=len(x)), north=rng.uniform(size=len(x)))


MODELS = {
    "a choice of λ": {"formula": "y ~ x + kind"},
    "several responses": {"formula": "y + z ~ x"},
    "poisson": {"formula": "count ~ x", "model": "poisson"},
    "weights": {"formula": "y ~ 0 + x", "weights": "1/x**2", "lam": 1},
    "normal rule": {"formula": "y ~ x", "lam": 0, "rule": "normal"},
    "groups": {"formula": "y + z ~ 1", "groups": "kind", "lam": (0, 1)},
    "binomial": {"formula": "share ~ x", "model": "binomial", "weights": "trials"},
    "heteroskedastic": {"formula": "y ~ x", "model": "heteroskedastic", "variance": "~ log(x)", "lam": 1},
    "nonlinear": {"formula": "y ~ a + b*x^c", "model": "nonlinear", "params": {"a": 1, "b": 1, "c": 1}},
    "series": {"formula": "y ~ x", "model": "time-series", "time": "t", "lam": 0},
    "spatial": {"formula": "y ~ x", "model": "spatial", "coords": ["east", "north"], "lam": 0},
    "sur": {"formula": ["y ~ x", "z ~ t"]},
}


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", MODELS)
def test_a_group_gets_the_answer_that_it_gets_alone(name, tmp_path):
    table = grouped().sample(frac=1, random_state=0)
    arguments = dict(MODELS[name])
    screening = fs.open_screening(fs.screen(table, by="site", **arguments).save(tmp_path / "sites.nc"))
    rule = arguments.pop("rule", "auto")
    assert screening.units.index.equals(table.index)
    for site, rows in table.groupby("site"):
        ds = fs.search(rows, **arguments)
        answer, fit = ds.fs.recommend(rule=rule), ds.fs.fit(rule=rule)
        group, units = screening.groups.loc[site], screening.units.loc[rows.index]
        assert (group["n"], group["power"], group["findings"]) == (40, answer.power, answer.findings)
        assert units.index[units.outlier].tolist() == answer.outliers
        assert group["outliers"] == len(answer.outliers)
        assert units.index[units.status == "suspect"].sort_values().tolist() == sorted(answer.suspects)
        np.testing.assert_allclose(units.distance, fit.units["distance"])
        assert screening[site].fs.history().equals(ds.fs.history())
        if "excess" in units and name not in ("series", "spatial"):  # these predict a row's time from itself
            response = arguments["formula"].partition(" ")[0]
            np.testing.assert_allclose(units.excess, rows[response] - fit.predict(rows)["median"], atol=1e-9)


def test_the_list_holds_the_cheap_rows_and_the_summary_the_false_alarms(table):
    screening = fs.screen(table, PRICE, by="product", lam=1, side="low", tolerance=0.05, carry="cheap")
    ranked = screening.ranked()
    assert set(ranked.index) == set(table.index[table.cheap])
    assert ranked.distance.is_monotonic_decreasing
    assert ranked.equals(screening.units.loc[ranked.index])
    assert ranked.columns.tolist()[:3] == ["product", "cheap", "fitted"]
    assert screening.ranked("excess").excess.is_monotonic_increasing
    assert screening.ranked("p_value").p_value.is_monotonic_increasing
    assert screening.ranked("product")["product"].is_monotonic_decreasing
    assert screening.groups.outliers.tolist() == [3, 0, 0, 0, 3, 0, 0, 0]
    assert "6 rows in 2 groups are outliers below the prediction by 0.05 or more" in repr(screening)
    assert "false alarm would be at most about 4.0%" in repr(screening)
    with pytest.raises(fs.InputError, match="no column 'worth'"):
        screening.ranked("worth")


def test_an_outlier_on_the_other_side_is_not_listed_and_not_clean(table):
    screening = fs.screen(table, PRICE, by="product", lam=1, side="high")
    assert screening.ranked().empty
    assert set(screening.units.status[table.cheap]) == {"suspect"}


def test_a_rounding_difference_is_no_outlier_within_the_tolerance():
    quantity = np.arange(1.0, 41)
    table = pd.DataFrame({"product": "a", "quantity": quantity, "value": 12 * quantity})
    table.loc[[3, 9], "value"] -= 0.01
    table.loc[20, "value"] /= 2
    assert set(fs.screen(table, PRICE, by="product", lam=1).ranked().index) == {3, 9, 20}
    screening = fs.screen(table, PRICE, by="product", lam=1, tolerance=0.05)
    assert screening.ranked().index.tolist() == [20]
    assert set(screening.units.status.drop(20)) == {"inlier"}


def test_a_small_groups_doubtful_scale_does_not_put_it_first():
    small = pd.DataFrame({"group": "small", "y": 10 + np.array([-1, -0.5, -0.2, 0, 0.3, 0.6, 0.9, 9])})
    large = pd.DataFrame({"group": "large", "y": np.append(np.random.default_rng(0).normal(10, 1, 200), 19)})
    ranked = fs.screen(pd.concat([small, large]), "y ~ 1", by="group", lam=1).ranked()
    assert ranked.group.tolist() == ["large", "small"]
    assert ranked.distance.is_monotonic_increasing and ranked.p_value.is_monotonic_increasing


def test_awkward_groups_are_listed_and_never_clean(table):
    good = table[table["product"] == "03010000"]
    awkward = {
        "tiny": (good[:2], "Too few rows"),
        "constant": (good.assign(value=5.0), "constant"),
        "singular": (good.assign(quantity=2.0), "quantity"),
        "gap": (good.assign(value=good.value.mask(good.cheap)), "Missing values"),
        "negative": (good.assign(value=-good.value), "Box–Cox"),
        None: (good, "no product"),
    }
    parts = [rows.assign(product=name) for name, (rows, _) in awkward.items()]
    whole = pd.concat([good, *parts], ignore_index=True)
    screening = fs.screen(whole, "value ~ quantity", by="product", lam=0.5)
    groups = screening.groups
    for name, (_, reason) in awkward.items():
        assert reason in groups.skipped[groups.index.isna() if name is None else groups.index == name].item()
    assert groups.skipped.isna().sum() == groups.outliers.notna().sum() == groups.power.notna().sum() == 1
    assert set(screening.units.status[len(good) :]) == {"untested"}
    assert "Skipped 6 groups, which leaves 502 rows untested" in repr(screening)
    with pytest.raises(fs.InputError, match=r"'tiny' was skipped\. Too few rows"):
        screening["tiny"]
    with pytest.raises(KeyError, match="no group 'other'"):
        screening["other"]


def test_dropped_rows_are_untested_and_their_warning_is_kept(table):
    gappy = table.assign(value=table.value.mask(table.index == 5))
    screening = fs.screen(gappy, PRICE, by="product", lam=1, missing="drop")
    assert screening.units.index[screening.units.status == "untested"].tolist() == [5]
    assert screening.groups.warnings.dropna().str.contains("Dropped 1 of 100 rows").tolist() == [True]


@fs.model(name="fussy")
class Fussy:
    def fit(self, y, X, previous):
        return np.linalg.lstsq(X, y)[0]

    def distance(self, params, y, X):
        if len(y) == 39:
            raise ZeroDivisionError("not these")
        return np.abs(y - X @ params)


def test_a_plugin_that_fails_in_one_group_stops_no_other():
    screening = fs.screen(grouped()[1:], "y ~ x", by="site", model=Fussy, lam=1)
    assert "not these" in screening.groups.skipped["a"]
    assert screening.ranked().index.tolist() == [47]


def test_it_is_said_when_every_group_was_skipped():
    with pytest.warns(fs.FstensorWarning, match="Every group was skipped.*Too few rows"):
        screening = fs.screen(grouped(), "y ~ x", by="t")
        assert screening.ranked().empty and set(screening.units.status) == {"untested"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ xx"}, "no column 'xx'"),
        ({"by": "sight"}, "no column 'sight'"),
        ({"by": []}, "at least one column"),
        ({"carry": ["w"]}, "no column 'w'"),
        ({"side": "left"}, "side cannot be"),
        ({"tolerance": -1}, "tolerance must"),
        ({"weights": np.ones(80)}, "must name a column"),
        ({"model": "poison"}, "No model is called"),
        ({"famly": "box-cox"}, "Did you mean 'family'"),
        ({"lam": "log"}, "lam"),
        ({"seed": -1}, "seed"),
        ({"formula": "y + z ~ x", "side": "low"}, "no side"),
    ],
)
def test_a_wrong_argument_is_an_error_at_once(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        fs.screen(grouped(), **{"formula": "y ~ x", "by": "site", **arguments})


def test_columns_keep_their_types_and_yield_their_names(tmp_path):
    table = grouped().assign(
        n=lambda rows: rows.t % 2,
        status="paid",
        unit="kg",
        when=pd.date_range("2024-03-30", periods=80, freq="7h", tz="Europe/Rome"),
        month=pd.period_range("2020-01", periods=80, freq="M"),
        wait=pd.to_timedelta(np.arange(80), unit="h"),
        code=pd.array([2**60 + 1, None] * 40, dtype="Int64"),
        **{"a/b ü": ["é", None] * 40},
    )
    table.index = pd.Index([f"row {number}" for number in range(80)], name="invoice")
    carry = ["status", "unit", "when", "month", "wait", "code", "a/b ü", "kind", "x"]
    path = fs.screen(table, "y ~ x", by=["site", "n"], carry=carry, lam=0).save(tmp_path / "types.nc")
    screening = fs.open_screening(path)
    renamed = {name: f"{name}_data" for name in ("n", "status", "unit")}
    expected = table[["site", "n", *carry]].rename(columns=renamed)
    pd.testing.assert_frame_equal(screening.units[expected.columns], expected)
    assert list(screening) == [("a", 0), ("a", 1), ("b", 0), ("b", 1)]
    assert screening["b", 1].unit.values.tolist() == table.index[41::2].tolist()


def test_a_dot_passes_over_the_columns_that_have_another_use():
    screening = fs.screen(grouped()[["site", "x", "y", "t"]], "y ~ .", by="site", carry="t", lam=1)
    assert screening["a"].term.values.tolist() == ["Intercept", "x"]


def test_the_groups_datasets_are_not_made(table, monkeypatch):
    """They would be half of the time."""
    monkeypatch.setattr("fstensor.dataset.search.new_dataset", None)
    assert fs.screen(table, PRICE, by="product", lam=1).groups.skipped.isna().all()
