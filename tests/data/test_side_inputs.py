"""Weights, times, offsets and second designs share the rows of the model."""

import numpy as np
import pandas as pd
import pytest

import fstensor as fs
from fstensor.data import apply_recipe, prepare

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")
N = 24


@pytest.fixture
def table():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (N, 5)), columns=["y", "z", "a", "w", "km"])
    return frame.assign(date=pd.date_range("1970-01-11", periods=N))


def test_roles_lose_the_same_rows_and_stay_out_of_the_dot(table):
    table.loc[3, "w"] = np.nan
    columns = {"weights": "W", "time": "date", "other": np.arange(N), "coords": ["w", "km^2"], "unset": None}
    with pytest.warns(UserWarning, match="'w' in row 3"):
        made = prepare(
            table,
            "y ~ . + offset(log(km))",
            columns=columns,
            designs={"variance": "~ log(a)"},
            missing="drop",
        )
    kept = table.drop(3)
    assert made.terms == ("Intercept", "z", "a") and made.dated == {"time"}
    assert made.column_names == {
        "weights": ("w",),
        "time": ("date",),
        "other": ("other",),
        "coords": ("w", "km**2"),
        "offset": ("log(km)",),
    }
    expected = {
        "weights": [kept.w],
        "time": [kept.index + 10],
        "coords": [kept.w, kept.km**2],
        "offset": [np.log(kept.km)],
    }
    new = apply_recipe(made.recipe, kept)
    for role, values in expected.items():
        np.testing.assert_allclose(made.columns[role].T, values)
        np.testing.assert_allclose(new.columns[role].T, values)
    assert made.columns["other"][:, 0].tolist() == kept.index.tolist() and "array" in new.absent["other"]
    assert made.designs["variance"][1] == ("Intercept", "log(a)")
    np.testing.assert_allclose(new.designs["variance"].T, [np.ones(N - 1), np.log(kept.a)])


def test_roles_are_no_default_responses(table):
    assert prepare(table, columns={"weights": table.w}, designs={"variance": "~ km"}).responses == (
        "y",
        "z",
        "a",
    )


def test_offsets_are_summed(table):
    made = prepare(table, "y ~ a + offset(log(km)) + offset(z)", columns={"offset": 2})
    np.testing.assert_allclose(made.columns["offset"][:, 0], np.log(table.km) + table.z + 2)


def test_roles_with_arrays(table):
    made = prepare(
        y=table.y.values,
        X=table.a.values,
        columns={"weights": list(table.w)},
        designs={"variance": "log(x1)"},
    )
    np.testing.assert_array_equal(made.columns["weights"][:, 0], table.w)
    np.testing.assert_allclose(made.designs["variance"][0][:, 1], np.log(table.a))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"columns": {"weights": "ww"}}, "weights='ww'.*Did you mean 'w'"),
        ("y ~ a", {"columns": {"weights": [1, 2]}}, "2 rows, but the data have 24"),
        ("y ~ a", {"columns": {"weights": pd.Series(1.0, range(1, N + 1))}}, "different row labels"),
        ("y ~ a", {"columns": {"weights": "g"}}, "one number for each row"),
        ("y ~ a", {"columns": {"weights": "log(w - 5)"}}, "undefined"),
        ("y ~ a", {"designs": {"variance": "y ~ a"}}, "no response"),
        ("y ~ a", {"designs": {"variance": "~ a + I(2 * a)"}}, "variance=.*collinear"),
        ("y ~ a * offset(w)", {}, "by itself"),
        ("g ~ a", {"binary": True}, "two levels, but has 3"),
        (["y ~ a", "y ~ z"], {}, "More than one response"),
    ],
)
def test_refusals(table, formula, options, message):
    with pytest.raises(fs.InputError, match=message):
        prepare(table.assign(g=list("uvw") * 8), formula, **options)


def test_linear_checks_can_be_left_out(table):
    exact = table.assign(y=2 * table.a, z=3 * table.a)
    assert prepare(exact, "y ~ 0 + a + z", linear=False).terms == ("a", "z")
    assert prepare(exact, "y ~ a", exact_fit=True).terms == ("Intercept", "a")
    with pytest.raises(fs.InputError, match="collinear"):
        prepare(exact, "y ~ a + z", exact_fit=True)


def test_two_levels_as_zero_and_one(table):
    made = prepare(table.assign(y=["yes", "no", "no"] * 8), "y ~ a", binary=True)
    assert made.y[:3, 0].tolist() == [1, 0, 0] and made.outcomes == {"y": ("no", "yes")}
    np.testing.assert_array_equal(
        apply_recipe(made.recipe, {"y": ["yes", "maybe"], "a": [1, 2]}).y[:, 0], [1, np.nan]
    )


def test_a_formula_for_each_response(table):
    made = prepare(table, ["y ~ 0 + a + a:w", "log(z) ~ w:a + km"])
    assert made.terms == ("Intercept", "a", "a:w", "km") and made.responses == ("y", "log(z)")
    assert made.uses.T.tolist() == [[False, True, True, False], [True, False, True, True]]
    np.testing.assert_array_equal(apply_recipe(made.recipe, table).X, made.X)
