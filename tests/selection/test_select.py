"""`ds.fs.select`, its plot, and `--select`."""

import itertools
import json
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import fstensor as fs
from fstensor import cli
from tests.datasets import load, search, shared
from tests.simulations.terms import REAL, by_least_squares, sample

PUBLISHED = ("time", "x2", "x4", "x5", "x6")


def mixed(n=120):
    """Only x, f and their interaction matter."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "u", "dose ~ (mg)"])
    table["f"] = rng.choice(list("abc"), n)
    table["g"] = rng.choice([1, 2, 3], n)
    table["exposure"] = rng.uniform(1, 3, n)
    slope = table.f.map({"a": -0.5, "b": 0.0, "c": 0.5})
    table["y"] = 20 + 3 * slope * table.x + rng.normal(size=n) / np.sqrt(table.exposure)
    table["count"] = rng.poisson(table.exposure * np.exp(2 + slope * table.x))
    table["wins"] = rng.binomial(20, 1 / (1 + np.exp(-slope * table.x)))
    table["losses"] = 20 - table.wins
    return table


@pytest.mark.slow
def test_ozone_goes_from_its_file_to_the_published_model_in_one_command(tmp_path, capsys):
    path = tmp_path / "ozone.csv"
    shared("ozone").to_csv(path, index=False)
    assert cli.main(["run", str(path), "ozone ~ .", "--select"]) == 0
    printed = capsys.readouterr().out
    assert f"With λ = 0 (the logarithm), BIC chooses ozone ~ {' + '.join(PUBLISHED)}." in printed
    assert "The need for x6 is hidden by units 56 and 65." in printed
    assert "p-values from these same data are too small" in printed
    assert cli.main([*shlex.split(printed.splitlines()[-1])[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["terms"] == ["Intercept", *PUBLISHED]


def test_the_criteria_of_ozone_with_and_without_its_two_units():
    selection = fs.search(shared("ozone"), "ozone ~ .", lam=0).fs.select()
    assert (selection.terms, selection.outliers) == (PUBLISHED, [56, 65])
    assert selection.table.set_index("terms").drop(columns="size").idxmin().to_dict() == {
        "bic": "time + x2 + x4 + x5 + x6",
        "cp": "time + x2 + x4 + x5 + x6",
        "bic_all": "time + x2 + x4 + x5",
        "cp_all": "time + x2 + x4 + x5 + x6 + x8",
    }


@pytest.mark.slow
def test_the_table_has_the_best_of_all_models_that_respect_the_margins():
    table = mixed()
    terms = ["x", "u", "f", "C(g)", "x:f", "x:u", "f:C(g)"]
    selection = fs.search(table, f"y ~ {' + '.join(terms)}", lam=1, weights="exposure").fs.select()
    assert (selection.terms, selection.outliers) == (("x", "f", "x:f"), [])
    fits = [
        smf.wls(f"y ~ {' + '.join(some) or 1}", table, weights=table.exposure).fit()
        for count in range(len(terms) + 1)
        for some in itertools.combinations(terms, count)
        if all(part in some for term in some for part in term.split(":"))
    ]
    rows = [(len(fit.params), fit.bic, fit.ssr / fits[-1].scale - 120 + 2 * len(fit.params)) for fit in fits]
    expected = pd.DataFrame(rows).sort_values([0, 1]).groupby(0).head(3)
    assert_allclose(selection.table[["size", "bic", "cp"]], expected)


@pytest.mark.slow
def test_branch_and_bound_finds_the_best_of_correlated_terms():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 11)) @ rng.normal(size=(11, 11))
    y = 50 + X @ rng.normal(size=11) / 8 + rng.uniform(-2, 2, 60)
    table = fs.search(y=y, X=X, lam=1).fs.select().table
    for count in range(1, 11):
        subsets = itertools.combinations(range(11), count)
        bic = sorted(sm.OLS(y, sm.add_constant(X[:, some])).fit().bic for some in subsets)
        assert_allclose(table.bic[table["size"] == count + 1], bic[:3])


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("planted", [(10, 5), (4, 6), (2, 8), (2, 4)])
def test_outliers_that_make_a_term_look_real_are_named(planted):
    table = sample(3, planted)
    assert "x3" in by_least_squares(table)
    selection = fs.search(table, "y ~ .", lam=1).fs.select()
    assert selection.terms == REAL
    assert len(selection.outliers) >= 10 and set(selection.outliers) <= set(range(12))
    assert "The seeming need for x3 comes from units" in str(selection)


def test_a_rare_level_keeps_its_term_and_is_named():
    table = sample(3, None).assign(rare=np.arange(200) < 5)
    table.loc[table.rare, "y"] += 9
    selection = fs.search(table, "y ~ x1 + x2 + x3 + rare", lam=1).fs.select()
    assert (selection.terms, selection.outliers) == ((*REAL, "rare"), [])
    assert "The need for rare rests on units 0, 1, 2, 3 and 4" in str(selection)


@pytest.mark.slow
def test_a_weak_term_in_a_large_table_is_not_taken_for_a_masked_group():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 2))
    selection = fs.search(y=50 + 0.025 * X[:, 0] + rng.normal(size=len(X)), X=X, lam=1).fs.select()
    assert selection.formula == "y ~ x1" and len(selection.outliers) < 5


@pytest.mark.filterwarnings("ignore:The model has no constant")
@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize(
    ("formula", "arguments", "expected"),
    [
        (
            "count ~ x*f + u + offset(log(exposure))",
            {"model": "poisson"},
            "x + f + x:f + offset(log(exposure))",
        ),
        ("count ~ x*f + u", {"model": "poisson", "offset": "log(exposure)"}, "x + f + x:f"),
        ("log(y) ~ `dose ~ (mg)` + poly(u, 2) + x:f", {"lam": 1}, "x:f"),
        ("cbind(wins, losses) ~ x*f + C(g)", {"model": "binomial"}, "x + f + x:f"),
        ("y ~ 0 + C(g) + u", {"lam": 1}, "C(g) - 1"),
        ("y ~ u + C(g)", {"lam": 1}, "1"),
        ("y ~ x:C(g) + x:f", {"lam": 1}, "x:C(g) + x:f"),
    ],
)
def test_the_formula_can_be_searched_as_it_stands(formula, arguments, expected):
    ds = fs.search(mixed(), formula, **arguments)
    selection = ds.fs.select()
    assert selection.formula == f"{formula.partition(' ~ ')[0]} ~ {expected}"
    again = fs.search(mixed(), selection.formula, **arguments)
    assert_allclose(again.X, ds.X.sel(term=again.term))


def test_forced_terms_stay_with_their_margins():
    ds = fs.search(mixed(), "y ~ `dose ~ (mg)` + u * C(g) + exposure", lam=1)
    selection = ds.fs.select(force=["g:u", "dose ~ (mg)"])
    assert selection.terms == ("dose ~ (mg)", "u", "C(g)", "u:C(g)")
    assert selection.formula == "y ~ `dose ~ (mg)` + u + C(g) + u:C(g)"
    assert len(selection.table) == 2


def test_it_works_at_any_power_on_a_slice_and_from_an_archive(tmp_path, capsys):
    ds = search("poison_modified", "time ~ poison * treatment", lam=[-1, 1])
    selection = ds.fs.select(lam=-1)
    assert (selection.terms, selection.outliers) == (("poison", "treatment"), [6, 9, 10, 11])
    assert str(ds.sel(lam=1, m=slice(30, 40)).fs.select(lam=-1)) == str(selection)
    path = ds.sel(lam=-1).fs.save(tmp_path / "a.nc", answer=False)
    assert cli.main(["show", str(path), "--select", "--force", "poison", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["selection"]["formula"] == selection.formula


def test_the_plot_ends_in_the_tables_cp():
    ds = search("stackloss", "stack_loss ~ .", lam=1)
    _, along_searches = ds.fs.plot.selection()
    curves = {element.label: element for element in along_searches if element.group == "Trajectory"}
    selection = ds.fs.select()
    expected = selection.table.set_index("terms").cp_all[" + ".join(selection.terms)]
    assert curves["chosen"].dimension_values(1)[-1] == pytest.approx(expected)
    assert "+ acid_conc" in curves


@pytest.mark.parametrize(
    ("formula", "force", "message"),
    [
        ("cycles ~ 1", (), "no terms to choose from in 'cycles ~ 1'"),
        ("cycles ~ length * load", "length:load", "length, load and length:load must stay"),
        ("cycles ~ length + load", "width", "'width', which is not one term .* length and load"),
        ("cycles ~ length + load", 3, "takes the names of terms"),
        ("cycles ~ C(length) * C(amplitude) * C(load)", (), "Too few rows: n = 27"),
        ("cycles ~ length + I(2 * length)", (), "collinear"),
        ("cycles + length ~ load", (), "this one is multivariate"),
    ],
)
def test_what_cannot_be_chosen_says_why(formula, force, message):
    with pytest.raises(fs.InputError, match=message):
        fs.search(load("wool"), formula, lam=1).fs.select(force)


def test_a_bulk_that_fits_exactly_is_refused():
    table = sample(0, None)
    table.loc[20:, "y"] = 20 + table.x1
    with pytest.raises(fs.InputError, match="180 of the 200 units lie exactly on one fit"):
        fs.search(table, "y ~ .", lam=1).fs.select()


def test_force_needs_select(tmp_path, capsys):
    load("wool").to_csv(tmp_path / "wool.csv", index=False)
    assert cli.main(["run", str(tmp_path / "wool.csv"), "cycles ~ .", "--force", "load"]) != 0
    assert "Give --select too" in capsys.readouterr().err
