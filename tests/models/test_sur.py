"""Seemingly unrelated regressions, against the textbook's formulas and the multivariate search."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fstensor as fs
from fstensor.cli import main
from fstensor_models.sur import Sur
from tests.forward.checks import DISTANCES, assert_all_close, assert_close, computed
from tests.forward.test_interpreting import both_ways
from tests.reference import separate_designs as reference

FORMULAS = ["y1 ~ a + b", "y2 ~ c", "y3 ~ a"]
MONITORS = (*DISTANCES, "fit", "residual", "leverage", "glr", "wald_sur")


def sample(n=50, seed=0):
    rng = np.random.default_rng(seed)
    (a, b, c), e = rng.uniform(0, 3, (3, n)), 0.3 * (rng.normal(size=(3, n)) + 2 * rng.normal(size=n))
    return pd.DataFrame(
        {"a": a, "b": b, "c": c, "y1": 4 + a + 2 * b + e[0], "y2": 5 + 3 * c + e[1], "y3": 9 - a - e[2]}
    )


def arrays(table):
    table = table.assign(one=1.0)
    designs = [table[["one", *terms]].to_numpy() for terms in ("ab", "c", "a")]
    return table[["y1", "y2", "y3"]].to_numpy(), designs


def search(table, formulas=FORMULAS, **options):
    return fs.search(table, formulas, model="sur", **options)


def test_every_step_against_the_textbook():
    (y, designs), lam = arrays(sample()), np.array([0.5, 1, -0.5])
    found = computed(search(sample(), lam=lam), *MONITORS)
    uses = ~np.isnan(found["t_stat"][-1].T)
    assert uses.tolist() == [[1, 1, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0]]
    for step, subset in list(enumerate(found["in_subset"]))[1::3]:
        own, z = [X[subset] for X in designs], reference.normalised(y[subset], lam)[0]
        coef, errors = reference.iterated(z, own)
        sigma, distance = reference.covariance(errors, own), reference.distances(y**lam, designs, subset)
        assert_close(found["distance"][step], distance)
        assert_close(found["coef"][step].T[uses], coef)
        assert_close(found["t_stat"][step].T[uses], coef / np.sqrt(np.diag(reference.gls(z, own, sigma)[1])))
        assert_close(found["s2"][step], np.diagonal(sigma))
        assert_close(found["r2"][step], 1 - (errors**2).mean(axis=0) / z.var(axis=0))
        for name, value in reference.constructed_tests(y[subset], own, lam).items():
            assert_close(found[name][step], value, name, 1e-6)
        if not subset.all():
            assert_close(found["min_distance"][step], distance[~subset].min())
            closest = np.argsort(distance)[: subset.sum() + 1]
            assert set(closest) == set(np.flatnonzero(found["in_subset"][step + 1]))


def test_the_likelihood_in_lambda():
    y, designs = arrays(sample(30))

    def loss(lam):
        return 30 * reference.log_det(reference.iterated(reference.normalised(y, lam)[0], designs)[1])

    best = optimize.minimize(loss, np.ones(3), options={"gtol": 1e-3})
    found = computed(search(sample(30), lam=0.5).isel(m=[-1]), "glr")
    np.testing.assert_allclose(found["lam_hat"][0], best.x, atol=1e-3)
    assert found["glr"][0] == pytest.approx(loss(np.full(3, 0.5)) - best.fun, abs=1e-5)


@pytest.mark.parametrize("by_gls", [False, True])
def test_equal_designs_give_the_multivariate_search(monkeypatch, by_gls):
    if by_gls:
        monkeypatch.setattr(Sur, "has_one_design", False)
    table, lam = sample(), (0, 1, 0.5)
    ds = search(table, [f"y{j} ~ a + b + c" for j in (1, 2, 3)], lam=lam)
    plain = fs.search(table, "y1 + y2 + y3 ~ a + b + c", lam=lam)
    found, expected = computed(ds, *MONITORS), computed(plain, *MONITORS)
    np.testing.assert_array_equal(found["in_subset"], expected["in_subset"])
    assert_all_close(found, expected, slice(4, None), 1e-5)
    fit, other = (one.fs.fit(lam=lam, m=45) for one in (ds, plain))
    np.testing.assert_allclose([fit.params, fit.bse], [other.params.T.stack(), other.bse.T.stack()])
    pd.testing.assert_frame_equal(fit.predict(table), other.predict(table))
    np.testing.assert_allclose(fit.units["p_value"], other.units["p_value"])


def test_a_formula_without_a_constant():
    table = sample()
    y, designs = arrays(table)
    designs[1] = designs[1][:, 1:]
    fit = search(table, ["y1 ~ a + b", "y2 ~ 0 + c", "y3 ~ a"]).fs.fit(lam=1, m=50)
    np.testing.assert_allclose(fit.params, reference.iterated(y, designs)[0], 1e-7)


def test_a_level_may_drop_out_of_the_subset():
    table = sample(60).assign(group=np.tile(["u", "v", "w"], 20))
    start = table.index[table.group != "w"][:20]
    with pytest.warns(fs.FstensorWarning, match="start determines only"):
        ds = search(table, ["y1 ~ a + b + group", "y2 ~ c"], start=start)
    t_stat = computed(ds, "fit")["t_stat"][:, ds["term"].values.tolist().index("group[T.w]"), 0]
    assert np.isnan(t_stat[0]) and np.isfinite(t_stat[20:]).all()
    assert ds.fs.recommend().outliers == []


def test_it_finds_units_that_only_break_the_correlation():
    table = sample(120)
    table.loc[:7, "y1"] += 1.4
    table.loc[:7, "y2"] -= 1.4
    ds = search(table)
    assert ds.fs.recommend().outliers == list(range(8))
    fit, new = ds.fs.fit(lam=1), sample(3000, seed=1)
    np.testing.assert_allclose(fit.params, [4, 1, 2, 5, 3, 9, -1], atol=0.25)
    assert 0.02 < (fit.flag(new)["p_value"] < 0.05).mean() < 0.1


def test_replicates_have_the_fitted_covariance():
    y, designs = arrays(sample())
    _, errors = reference.iterated(y, designs)
    drawn = search(sample()).fs.simulate(200, n_subsets=5)["y_replicate"].values[0, 1:] - (y - errors)
    np.testing.assert_allclose(np.cov(drawn.reshape(-1, 3).T), reference.covariance(errors, designs), 0.06)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [("y1 ~ a", "several responses"), (["y1 ~ a", "y2 ~ 0"], "no terms"), (["y1 ~ a", "y2 ~ y1"], "y1")],
)
def test_bad_input(formulas, message):
    with pytest.raises(fs.InputError, match=message):
        search(sample(), formulas)


@pytest.mark.slow
def test_the_checks_of_every_model():
    assert "fitted model" in fs.check_model("sur", sample(40), FORMULAS)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(("n", "v"), [(20, 2), (45, 3)])
def test_interpreted_and_compiled_agree(monkeypatch, n, v):
    python, machine = both_ways(monkeypatch, lambda: computed(search(sample(n), FORMULAS[:v]), *MONITORS))
    np.testing.assert_array_equal(python.pop("in_subset"), machine.pop("in_subset"))
    for name, values in machine.items():
        np.testing.assert_allclose(python[name], values, 1e-9, 1e-9, err_msg=name)


def test_heavy_tails_are_a_finding_and_hide_no_outliers():
    rng, table = np.random.default_rng(1), sample(1500)
    e = 0.1 * rng.normal(size=(2, 1500)) / np.sqrt(rng.chisquare(4, 1500) / 4)
    table = table.assign(y1=4 + table.a + e[0] + 3 * (table.index < 10), y2=5 + 3 * table.c + e[0] + e[1])
    ds = search(table, FORMULAS[:2])
    answer = ds.fs.recommend()
    assert "heavy tails" in answer.findings and {*range(10)} <= {*answer.outliers}
    assert len(answer.outliers) < 18 and ds.fs.outliers(rule="normal").outlier.sum() > 50


def test_a_unit_off_an_exact_fit():
    table = sample(40).eval("y2 = 2 * c + 1")
    table.loc[5, "y2"] = 90.0
    ds = search(table)
    found = computed(ds, "fit", "unconverged")
    assert found["unconverged"][:-1].all() and np.isnan(found["coef"][:-1, 0]).all()
    assert ds.fs.recommend().outliers == [5]


def test_different_formulas_are_never_merged():
    assert fs.search(sample(), FORMULAS).attrs["model"] == "sur"
    with pytest.raises(fs.InputError, match='model="sur"'):
        fs.search(sample(), FORMULAS, model="multivariate")


def test_the_command_line(tmp_path, capsys):
    table = sample()
    table.loc[3, "y1"] += 5
    flags = [word for formula in FORMULAS for word in ("--formula", formula)]
    table.to_csv(path := tmp_path / "table.csv", index=False)
    assert main(["run", str(path), *flags, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["model"], answer["outliers"]) == ("sur", [4])
