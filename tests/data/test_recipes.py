"""The design as data gives new rows the columns that the searched rows got, and runs nothing."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import fstensor as fs
from fstensor.data import apply_recipe, prepare, recipe_from_released

pytestmark = pytest.mark.filterwarnings("error::fstensor.errors.FstensorWarning")
N = 120

# Formulaic is the reference for these: it built the designs of format 1.
SHARED = [
    "1",
    "a + g",
    "0 + g + h + a",
    "a * g",
    "g:h",
    "0 + g:h",
    "a:g + g:h",
    "g / a",
    "a %in% g",
    "g * h * a - g:h:a",
    "(a + b + g)^2",
    "(a + b + g + h)**3 - a:b",
    "C(k) * a",
    "C(g, contr.sum) * C(h, Helmert)",
    "C(g, contr.poly) + C(k, contr.poly(scores=[1, 2, 10]))",
    "C(g, contr.diff) + C(h, contr.SAS)",
    "C(g, contr.helmert(reverse=False, scale=True))",
    "C(g, Treatment('v')) + C(k, contr.treatment(base=2))",
    "C(g, levels=['w', 'v', 'u'])",
    "C(g, [[1, 0], [0, 2], [-1, -1]])",
    "C(g, {'up': [1, 0, -1], 'down': [0, 1, -1]})",
    "log(a) + np.tanh(b) + I(a**2 / b) + {a + 1 / b}",
    "I(a > 4) + C(b > 4) + I((g == 'u') & (a < 5)) + np.where(a > 2, b, 0)",
    "center(a) * scale(b) + standardize(log(a))",
    "poly(a, 3) * h + poly(b, 2, raw=True)",
    "bs(a, df=6) + bs(b, knots=[3, 5], degree=2)",
    "bs(a, df=5, include_intercept=True)",
    "0 + bs(a, df=5, include_intercept=True, lower_bound=2, extrapolation='extend')",
    "bs(a, df=4, lower_bound=2, upper_bound=8, extrapolation='clip')",
    "0 + cr(a, df=5)",
    "cr(a, df=4, constraints='center') + cc(b, df=3, constraints='center')",
    "0 + cc(a, knots=[3, 5, 7], lower_bound=2, upper_bound=8)",
]
OURS = [
    ". - day - (g + k)",
    "C(np.digitize(a, [3, 6])) + np.isin(k, [1, 2]) + I(b / sum(b))",
    "I(a - a.mean()) + I(b / np.std(b)) + I(a * b > median(a))",
    "factor(k) + as.factor(h) + log(a, 2) + I(b^2) + ns(a, 3)",
    "relevel(g, 'w') + poly(a, 2, raw=TRUE) + sin(2 * pi * b) + ifelse(a > 5, 'high', 'low')",
    "day + I(g.isin(['u'])) + pmax(a - 4, 0) + I(b > 3).astype(int)",
]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 9, (N, 4)), columns=["y", "z", "a", "b"], index=range(101, 101 + N))
    return frame.assign(
        g=rng.choice(["u", "v", "w"], N),
        h=pd.Categorical(rng.choice(["lo", "mid", "hi"], N), ["mid", "lo", "hi"]),
        k=rng.choice([1, 2, 10], N),
        day=pd.date_range("2024", periods=N),
    )


def stored(prepared):
    return json.dumps(prepared.recipe, allow_nan=False)


@pytest.mark.partly_slow(quick=25)
@pytest.mark.parametrize("terms", SHARED)
def test_designs_equal_formulaic(table, terms):
    prepared, reference = prepare(table, f"y ~ {terms}"), model_matrix(terms, table)
    assert list(prepared.terms) == list(reference.columns)
    np.testing.assert_allclose(prepared.X, reference.to_numpy(float), atol=1e-12)


@pytest.mark.partly_slow(quick=10)
@pytest.mark.parametrize("terms", SHARED + OURS)
def test_a_few_rows_get_their_own_columns(table, terms):
    prepared = prepare(table, f"log(y) + z ~ {terms}")
    plain = table.astype({"h": str})[table.columns[::-1]]
    old = recipe_from_released(
        prepared.formula, prepared.terms, prepared.responses, prepared.inputs, prepared.X, prepared.y
    )
    for recipe, rows in (stored(prepared), [7]), (stored(prepared), [90, 3, 3, 41]), (old, [5, 60]):
        new = apply_recipe(recipe, plain.iloc[rows])
        np.testing.assert_allclose(new.X, prepared.X[rows], atol=1e-12)
        np.testing.assert_allclose(new.y, prepared.y[rows])
        assert new.units.equals(table.index[rows])


def test_rows_that_cannot_be_used_say_why(table):
    recipe = stored(prepare(table, "y ~ g + C(k) + log(a) + I(b > 4) + bs(z, df=3)"))
    new = table.head(7).copy()
    new.loc[102, "g"], new.loc[103, "k"], new.loc[104, "a"] = "x", 3, -1
    new.loc[105, "b"], new.loc[106, "z"], new.loc[107, "y"] = np.nan, 20, np.nan
    rows = apply_recipe(recipe, new)
    assert np.isnan(rows.X).all(axis=1).tolist() == [False, *[True] * 5, False] == rows.unusable("X").tolist()
    expected = [
        "",
        "level 'x'",
        "level '3'",
        "'log(a)' is undefined",
        "'b' is missing",
        "bounds",
        "'y' is missing",
    ]
    assert all(part in reason for part, reason in zip(expected, rows.reasons("X", "y"), strict=True))
    assert rows.explanation("y") == "row 107: 'y' is missing"


def test_absent_columns(table):
    recipe = stored(prepare(table, "y ~ a + day"))
    rows = apply_recipe(recipe, {"A": 2, "day": "1970-01-11"})
    assert rows.X.tolist() == [[1, 2, 10]] and rows.y is None and "'y'" in rows.absent["y"]
    assert apply_recipe(recipe, table[["y"]], need=["y"]).X is None
    for new, message in (
        (table[["a"]], "no column 'day'"),
        (table.assign(day=3), "had dates"),
        ([[1, 2]], "named"),
    ):
        with pytest.raises(fs.InputError, match=message):
            apply_recipe(recipe, new)


def test_levels_in_a_new_file_are_read_as_written(table, tmp_path):
    coded = table.assign(g=table.g.map({"u": "1.1", "v": "1.10", "w": "NA"}))
    (tmp_path / "new.csv").write_text("g,k\n1.10,2.0\n1.10,10\n")
    rows = apply_recipe(stored(prepare(coded, "y ~ C(g) + C(k)")), tmp_path / "new.csv")
    assert rows.X.tolist() == [[1, 1, 0, 1, 0], [1, 1, 0, 0, 1]]


def test_arrays(table):
    y, a, b = table.y.to_numpy(), table.a.to_numpy(), table.b.to_numpy()
    for X in a, np.c_[a, b], np.c_[a, np.ones(N), b], table[["a", "g"]], table[["a", "b"]]:
        prepared = prepare(y=y, X=X)
        old = recipe_from_released(
            "", prepared.terms, prepared.responses, prepared.inputs, prepared.X, prepared.y
        )
        for new in X[:4], np.asarray(X)[:4]:
            rows = apply_recipe(stored(prepared), new, y=y[:4])
            np.testing.assert_array_equal(rows.X, prepared.X[:4])
            np.testing.assert_array_equal(rows.y, prepared.y[:4])
        np.testing.assert_array_equal(
            apply_recipe(old, prepared.X[:4, 1:] if X is a else table.assign(x1=a, x2=b)[:4]).X,
            prepared.X[:4],
        )
    several = prepare(np.c_[a, b])
    assert apply_recipe(stored(several), [3, 4]).y.tolist() == [[3, 4]]


def test_groups(table):
    prepared = prepare(table, "y + log(z) ~ 1", groups="h")
    arguments = prepared.formula, prepared.terms, prepared.responses, prepared.inputs, prepared.X, prepared.y
    for recipe in stored(prepared), recipe_from_released(*arguments, group_column="h"):
        np.testing.assert_array_equal(apply_recipe(recipe, table[:5]).X, prepared.X[:5])
        np.testing.assert_array_equal(apply_recipe(recipe, table[["y", "z"]], need=["y"]).y, prepared.y)


def test_an_empty_cell_cannot_be_predicted(table):
    for empty in (table.g == "w") & (table.k == 10), (table.g == "u") & (table.k == 1):
        with pytest.warns(UserWarning, match="Left out of the model"):
            prepared = prepare(table[~empty], "y ~ g * C(k)")
        rows = apply_recipe(stored(prepared), table)
        assert rows.unusable("X").tolist() == empty.tolist()
        np.testing.assert_array_equal(rows.X[~empty], prepared.X)


def test_a_formula_off_the_list_is_fitted_but_not_run_from_storage(table):
    prepared = prepare(table, "y ~ np.sinc(a)")
    with pytest.raises(fs.InputError, match=r"uses np.sinc\(\)"):
        apply_recipe(stored(prepared), table)
    np.testing.assert_array_equal(
        apply_recipe(stored(prepared), table[:3], typed_here=True).X, prepared.X[:3]
    )
    with pytest.raises(fs.InputError, match="never run"):
        recipe_from_released(prepared.formula, prepared.terms, ["y"], prepared.inputs, prepared.X, prepared.y)
    # These depend on the other rows.
    for terms in "np.cumsum(a)", "a.rank()", "I(np.sinc(a) - np.mean(a))":
        with pytest.raises(fs.InputError, match="cannot be computed for new rows"):
            apply_recipe(stored(prepare(table, f"y ~ {terms}")), table, typed_here=True)


def test_an_old_design_that_does_not_come_out_again_is_refused(table):
    prepared = prepare(table, "y ~ log(a)")
    with pytest.raises(fs.InputError, match="do not give the stored X"):
        recipe_from_released("y ~ sqrt(a)", prepared.terms, ["y"], prepared.inputs, prepared.X, prepared.y)


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "_column2_.to_csv(PATH)",
        "np.save(PATH, _column2_)",
        "_column2_.__class__",
        "I(9**9**9**9)",
        "I('a' * 10**12)",
        "I([1] * 10**12)",
        "I(_column2_.astype(str) * 10**12)",
        "poly(_column2_, 10**9)",
        "bs(_column2_, degree=10**9)",
        "I(poly(_column2_, 1, raw=True) * _column2_)",
        "scale(_column2_)",
        "[x for x in _column2_]",
        "(" * 3000 + ")" * 3000,
        "-" * 4000 + "_column2_",
    ],
    ids=lambda code: code[:30],
)
def test_a_stored_expression_is_never_run(table, tmp_path, code):
    recipe = prepare(table, "y ~ a").recipe
    recipe["parts"][1]["code"] = code.replace("PATH", repr(str(tmp_path / "made")))
    for unlisted in "", "something":
        recipe["parts"][1]["unlisted"] = unlisted
        with pytest.raises(fs.InputError):
            apply_recipe(recipe, table, typed_here=True)
    assert not list(tmp_path.iterdir())


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 2)):
            yield from places(node[key], (*path, key))


def test_damage_gives_no_other_error(table):
    recipe = prepare(table, "y ~ C(g, Sum) * poly(a, 2)", columns={"weights": "b"}).recipe
    refused = 0
    for *path, last in list(places(recipe))[1:]:
        for junk in None, -1, 10**9, "x", [], [[]], {"a": 1}:
            node = broken = copy.deepcopy(recipe)
            for key in path:
                node = node[key]
            node[last] = junk
            try:
                apply_recipe(broken, table[:2], need=["X", "y", "weights"])
            except fs.InputError:
                refused += 1
    assert refused > 400
    for junk in "", "{", "[" * 10**5, None, {"version": 2}:
        with pytest.raises(fs.InputError):
            apply_recipe(junk, table)
