"""Tables, formulas and arrays become the y and X that the user meant."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fstensor as fs
from fstensor import limits

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")
N = 24


def search(*args, **options):
    return fs.search(*args, lam=1, **options)


def names(ds, dimension):
    return ds[dimension].values.tolist()


@pytest.fixture
def table():
    numbers = np.random.default_rng(0).uniform(1, 9, (N, 4))
    frame = pd.DataFrame(numbers, columns=["y", "z", "a", "b"], index=range(101, 101 + N))
    return frame.assign(g=["u", "v", "w"] * (N // 3))


@pytest.mark.parametrize(
    ("formula", "responses", "terms"),
    [
        ("y ~ 1", "y", "Intercept"),
        ("y ~ a + g", "y", "Intercept a g[T.v] g[T.w]"),
        ("y ~ g + a - 1", "y", "g[u] g[v] g[w] a"),
        ("y ~ a * g", "y", "Intercept a g[T.v] g[T.w] a:g[T.v] a:g[T.w]"),
        ("y ~ .", "y", "Intercept z a b g[T.v] g[T.w]"),
        ("y + z ~ . - g", "y z", "Intercept a b"),
        ("log(y) ~ np.log(a) + sqrt(b)", "log(y)", "Intercept np.log(a) sqrt(b)"),
        ("Y ~ A", "y", "Intercept a"),
        (None, "y z a b", "Intercept"),
    ],
)
def test_formulas(table, formula, responses, terms):
    ds = search(table, formula)
    assert (names(ds, "response"), names(ds, "term")) == (responses.split(), terms.split())


def test_values_of_computed_terms(table):
    before = table.copy()
    ds = search(table, "log(y) ~ I(a**2) + b:g")
    np.testing.assert_allclose(ds.y.values[:, 0], np.log(table.y))
    np.testing.assert_allclose(ds.X.values[:, :3].T, [np.ones(N), table.a**2, table.b * (table.g == "u")])
    assert names(ds, "unit") == table.index.tolist()
    assert table.equals(before)


@pytest.mark.parametrize(
    "name", ["body weight", "Sepal.Length", "durée", "mg/l", "time (s)", "2nd", "class", "C"]
)
@pytest.mark.parametrize("form", ["{}", "`{}`"])
def test_awkward_names(table, name, form):
    table, written = table.rename(columns={"a": name}), form.format(name)
    assert names(search(table, f"y ~ {written} + log({written})"), "term")[1:] == [name, f"log({name})"]
    assert names(search(table, f"{written.upper()} ~ C(g)"), "response") == [name]


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"weight": lambda t: t.a}, "y ~ wieght", "Did you mean 'weight'"),
        ({"Ab": 1, "aB": 2}, "y ~ ab", "could mean"),
        ({"a/b": 1}, "y ~ a/b", "backticks"),
        ({}, "y", "one '~'"),
        ({}, "y ~ a +", "cannot be read"),
        ({}, "y ~ log(a", "brackets"),
        ({}, "y ~ a | b", "several parts"),
        ({}, "y ~ a + b^2", r"I\(b\*\*2\)"),
        ({}, "y - z ~ a", "not a response"),
        ({}, "y ~ 0", "no terms"),
        ({}, "y ~ wobble(a)", "wobble"),
        ({}, "y ~ C(g, levels=['u', 'v'])", "outside"),
        ({"a": np.arange(N)}, "y ~ log(a)", "'log.a.' is undefined or infinite in row 101"),
        ({}, "g ~ a", "'g' holds categories"),
        ({"d": pd.date_range("2024", periods=N)}, "d ~ a", "'d' holds dates"),
        ({"d": "01/02/2024"}, "y ~ d", "dates as text"),
        ({"a": lambda t: t.a + 1j}, "y ~ a", "complex"),
        ({"a": lambda t: t.a.mask(t.index == 105)}, "y ~ a", "'a' in row 105.*missing=\"drop\""),
        ({"g": lambda t: t.g.mask(t.index == 105, " ")}, "y ~ g", "'g' in row 105"),
        ({"y": lambda t: t.y.mask(t.index < 103, np.inf)}, "y ~ a", "Infinite.*'y' in rows 101 and 102"),
        ({"y": 3}, "y ~ a", "'y' is constant"),
        ({"a": 3}, "y ~ a", "'a' is constant"),
        ({"g": "u"}, "y ~ g", "only the level 'u'"),
        ({"g": [f"unit {i}" for i in range(N)]}, "y ~ .", "different level in every row"),
        (
            {"c": lambda t: t.a - 2 * t.b + 5},
            "y ~ z + a + b + c",
            "'c' is a linear combination of .*'a' and 'b'",
        ),
        ({"c": lambda t: t.a + 1e8}, "y ~ a + c", "'c' is a linear combination"),
        ({"c": lambda t: t.g == "u"}, "y ~ g + c - 1", "'c' is a linear combination"),
        ({"c": lambda t: t.y + t.z}, "y + z + c ~ 1", "responses are collinear: 'c'.*'y' and 'z'"),
        ({"y": lambda t: 2 * t.a}, "y ~ a + b", "'y' is determined exactly by 'a'"),
        ({}, "y ~ g * a * b * z", "n = 24.*p = 24.*at least 27"),
    ],
)
def test_refusals(table, change, formula, message):
    with pytest.raises(fs.InputError, match=message):
        search(table.assign(**change), formula)


def test_limits():
    rows = np.arange(2_000)
    table = pd.DataFrame({"y": np.sin(rows), "k": rows % 501, "a": rows % 40, "b": rows // 50})
    with pytest.raises(fs.InputError, match="501 levels"):
        search(table, "y ~ C(k)")
    with pytest.raises(fs.InputError, match="1,600 terms"):
        search(table, "y ~ C(a) * C(b)")
    with pytest.raises(fs.InputError, match="201 responses"):
        search(y=np.zeros((5, limits.RESPONSES + 1)))


def test_only_used_columns_lose_rows(table):
    table.loc[103, "a"] = table.loc[110, "b"] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of 24 rows.*'a' in row 103"):
        ds = search(table, "y ~ . - b", missing="drop")
    assert json.loads(ds.attrs["dropped_units"]) == ["103"]
    np.testing.assert_array_equal(ds.y.values[:, 0], table.y.drop(103))


@pytest.mark.parametrize(
    "dtype", ["Int64", "Float64", "uint8", "float32", "object", "int64[pyarrow]", "bool", "boolean"]
)
def test_column_types(table, dtype):
    values = np.arange(N) % 2
    ds = search(table.assign(k=pd.Series(values, table.index).astype(dtype)), "y ~ k")
    np.testing.assert_array_equal(ds.X.values[:, 1], values)


def test_dates_are_days_since_1970(table):
    ds = search(table.assign(day=pd.date_range("1970-01-11", periods=N)), "y ~ day")
    np.testing.assert_array_equal(ds.X.values[:, 1], 10 + np.arange(N))


def test_numbers_held_as_text(table):
    with pytest.warns(UserWarning, match="used as numbers"):
        np.testing.assert_array_equal(search(table.astype({"a": str}), "y ~ a").X.values[:, 1], table.a)
    doses = table.assign(dose=["1", "2", "control"] * (N // 3))
    with pytest.raises(fs.InputError, match=r"'control'.*C\(dose\)"):
        search(doses, "y ~ dose")
    assert search(doses, "y ~ C(dose)").sizes["term"] == 3


def test_levels(table):
    ordered = table.assign(g=pd.Categorical(table.g, ["w", "unused", "v", "u"]))
    assert names(search(ordered, "y ~ g"), "term") == ["Intercept", "g[T.v]", "g[T.u]"]
    with pytest.warns(UserWarning, match="fitted exactly.*'x' in row 105"):
        search(table.assign(g=table.g.mask(table.index == 105, "x")), "y ~ g")
    with pytest.warns(UserWarning, match="only in case or spacing: 'U ' and 'u'"):
        search(table.assign(g=table.g.replace("v", "U ")), "y ~ g")
    many = {"y": np.sin(np.arange(120)), "g": [f"site {i % 30}" for i in range(120)]}
    assert search(many, "y ~ g").sizes["term"] == 30


@pytest.mark.parametrize("counter", [{"k": np.arange(N) + 1}, {"plot_id": np.arange(N) * 3 + 50}])
def test_row_numbers_are_left_out_aloud(table, counter):
    table = table.assign(**counter)
    with pytest.warns(UserWarning, match="row numbers"):
        assert names(search(table), "response") == ["y", "z", "a", "b"]
    with pytest.warns(UserWarning, match="row numbers"):
        assert names(search(table, "y ~ . - g"), "term") == ["Intercept", "z", "a", "b"]
    assert names(search(table, f"y ~ {next(iter(counter))}"), "term") == ["Intercept", *counter]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"site {i}" for i in range(N)]),
        pd.Index(np.arange(N) / 2),
        pd.Index(range(N), dtype="UInt8"),
        pd.CategoricalIndex(range(N)),
        pd.date_range("2024", periods=N),
        pd.date_range("2024", periods=N, tz="Europe/Rome"),
        pd.period_range("2024", periods=N, freq="M"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_unit_labels_find_their_rows(table, index):
    table = table.set_axis(index)
    ds = search(table, "y ~ a")
    assert table.loc[ds.unit.values[5], "y"] == ds.y.values[5, 0]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([7, *range(N - 1)], "more than one row is labelled 7"),
        ([np.nan, *range(N - 1)], "missing at positions 1"),
        (pd.MultiIndex.from_product([range(N // 2), ["a", "b"]]), "MultiIndex.*reset_index"),
    ],
)
def test_unusable_labels(table, index, message):
    with pytest.raises(fs.InputError, match=message):
        search(table.set_axis(index), "y ~ a")


def test_kinds_of_table(table, tmp_path):
    table.to_csv(tmp_path / "t.csv", index=False)
    expected = search(table, "y ~ a + g").X.values
    kinds = [(pl.from_pandas(table), 0), (table.to_dict("list"), 0), (dict(table.items()), 101)]
    for data, first in [*kinds, (table.to_xarray(), 101), (tmp_path / "t.csv", 1)]:
        ds = search(data, "y ~ a + g")
        np.testing.assert_array_equal(ds.X.values, expected)
        assert names(ds, "unit") == list(range(first, first + N))


def test_arrays_get_a_constant_unless_they_span_one(table):
    y, a, dummies = table.y.to_numpy(), table.a.to_numpy(), pd.get_dummies(table.g).to_numpy(float)
    assert names(search(y=y, X=a), "term") == ["Intercept", "x1"]
    assert names(search(y=y, X=a, intercept=False), "term") == ["x1"]
    assert names(search(y=y, X=np.c_[a, np.ones(N)]), "term") == ["Intercept", "x1"]
    assert names(search(y=y, X=np.c_[a + 1e8, dummies]), "term") == ["x1", "x2", "x3", "x4"]
    assert names(search(np.c_[y, a]), "response") == ["y1", "y2"]
    labelled = search(y=table.z, X=table[["a", "b"]])
    assert (names(labelled, "response"), names(labelled, "unit")) == (["z"], table.index.tolist())


def test_unusable_arrays(table):
    y = table.y.to_numpy()
    for arguments, message in [
        ({"y": y, "X": y[1:]}, "24 rows, but X has 23"),
        ({"y": table.y, "X": table.a[::-1]}, "different row labels"),
        ({"y": np.ma.masked_array(y, np.arange(N) == 3)}, "'y' in row 3"),
        ({"y": y.reshape(2, 3, 4)}, "one or two dimensions"),
        ({"y": []}, "Too few rows"),
        ({"data": table, "y": y}, "not both"),
        ({"data": {"y": y, "a": y[1:]}}, "differ in length"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            search(**arguments)


def test_groups(table):
    coded = table.assign(g=table.g.map({"u": 30, "v": 20, "w": 10}))
    for groups in "G", coded.g:
        ds = search(coded, groups=groups)
        assert (names(ds, "response"), names(ds, "group")) == (["y", "z", "a", "b"], [10, 20, 30])
        np.testing.assert_array_equal(ds.X.values, pd.get_dummies(coded.g))
    for data, formula, message in [
        (table, "y + z ~ a", "no regressors"),
        (table.assign(g="u"), None, "only one group, 'u'"),
        (table.assign(g=table.g.mask(table.index == 104)), None, "'g' in row 104"),
        (coded, "y + g ~ 1", "cannot also be a response"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            search(data, formula, groups="g")


@pytest.mark.parametrize(
    ("change", "formula"),
    [
        ({"y": lambda t: t.y * 1e100}, "y ~ a + b"),
        ({"y": lambda t: t.y * 1e-100}, "y ~ a + b"),
        ({"a": lambda t: t.a + 1e8}, "y ~ a + b"),
        ({"a": 2000 + np.arange(N)}, "y ~ a + I(a**2) + I(a**3)"),
        ({"y": lambda t: 2000 + t.y / 100}, "y ~ a + b"),
        ({"b": lambda t: t.a + 1e-6 * t.b}, "y ~ a + b"),
        ({name: lambda t, name=name: t[name].mask(t.index == 105, 1e12) for name in "yab"}, "y ~ a + b"),
    ],
)
def test_hard_but_valid_numbers_are_not_called_collinear(table, change, formula):
    table = table.assign(**change)
    ds = search(table, formula)
    np.testing.assert_array_equal(ds.y.values[:, 0], table.y)
    np.testing.assert_array_equal(ds.X.values[:, 1], table.a)
