"""The heteroskedastic search, against a general optimiser and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import fstensor as fs
from fstensor.cli import main
from tests.forward.checks import REGRESSION, assert_close, computed
from tests.forward.test_interpreting import both_ways
from tests.reference.heteroskedastic import maximum


def sample(n=200, seed=0):
    """The spread grows 20-fold."""
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(1, 20, n))
    return pd.DataFrame({"x": x, "y": 100 + 5 * x + x * rng.normal(size=n)})


def search(table, formula="y ~ x", variance="~ log(x)", **options):
    return fs.search(table, formula, model="heteroskedastic", variance=variance, **options)


def arrays(table):
    return (
        table.y.to_numpy(),
        sm.add_constant(table.x.to_numpy()),
        sm.add_constant(np.log(table.x.to_numpy())),
    )


@fs.monitor(outputs={"slope": fs.Output("γ₁"), "level": fs.Output("γ₀")})
def gamma(step):
    return {"level": step.params[-2], "slope": step.params[-1]}


def test_late_steps_are_maximum_likelihood():
    table = sample(80)
    (y, X, Z), ds = arrays(table), search(table)
    found = computed(ds.sel(m=slice(60, None)), *REGRESSION, "distance", gamma)
    for step, subset in enumerate(found["in_subset"]):
        beta, slopes, _ = maximum(y[subset], X[subset], Z[subset])
        weights = np.exp(-Z @ slopes)
        wls, e = sm.WLS(y[subset], X[subset], weights[subset]).fit(), (y - X @ beta) * np.sqrt(weights)
        w = y * (np.log(y) - np.log(y[subset]).mean() - 1)
        added = sm.WLS(y[subset], np.column_stack([X, w])[subset], weights[subset]).fit()
        expected = {
            "coef": beta - [1, 0],
            "level": slopes[0],
            "slope": slopes[1],
            "r2": wls.rsquared,
            "distance": np.abs(e) / np.sqrt(wls.scale),
            "leverage": weights * (X @ wls.normalized_cov_params * X).sum(axis=1),
            "score": -added.tvalues[-1],
        }
        for name, values in expected.items():
            assert_close(found[name][step], values, name, 1e-6)
        assert found["t_stat"][step, 1] == pytest.approx(wls.tvalues[1])
        if not subset.all():
            closest = np.argsort(np.abs(e))[: subset.sum() + 1]
            assert set(closest) == set(np.flatnonzero(found["in_subset"][step + 1]))


def test_the_fit_to_all_units():
    table = sample(60)
    beta, slopes, _ = maximum(*arrays(table))
    fit = search(table).fs.fit(lam=1, m=60)
    wls = sm.WLS(table.y, arrays(table)[1], table.x ** -slopes[1]).fit()
    np.testing.assert_allclose([fit.params, fit.bse], [beta, wls.bse], 1e-6)
    assert f"{slopes[1]:.3g}"[:-1] in str(fit.summary())


def test_the_likelihood_in_lambda():
    table = sample(60).eval("y = y ** 2")
    y, X, Z = arrays(table)

    def loss(lam):
        return -2 * (maximum(special.boxcox(y / y.mean(), lam), X, Z)[2] + lam * np.log(y / y.mean()).sum())

    best, ds = optimize.minimize_scalar(loss, (0.2, 1)), search(table, lam=0)
    found = computed(ds.isel(m=[-1]), "glr")
    np.testing.assert_allclose([found["lam_hat"][0], found["glr"][0]], [best.x, loss(0) - best.fun], 1e-4)
    assert ds.fs.recommend().ordinary_estimate == pytest.approx(best.x, abs=0.01)


def test_with_one_variance_it_is_weighted_regression():
    table, start = sample(50).eval("w = 1 / x"), [3, 25, 40]
    options = {"lam": 0.5, "weights": "w", "start": start}
    found = computed(search(table, variance="~ 1", **options), *REGRESSION)
    for name, values in computed(fs.search(table, "y ~ x", **options), *REGRESSION).items():
        assert_close(found[name][1:], values[1:], name)


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("rows", [range(8), range(2, 26, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_what_the_wide_units_hide(seed, rows):
    table, rows = sample(seed=seed), list(rows)
    table.loc[rows, "y"] += 10 * table.x[rows]
    assert search(table).fs.recommend().outliers == rows
    plain = fs.search(table, "y ~ x", lam=1).fs.outliers(rule="normal")["outlier"].values.ravel()
    assert not plain[rows].all()


def test_prediction_limits_follow_the_spread():
    fit, new = search(sample(400)).fs.fit(), sample(8000, seed=1)
    limits = fit.predict(new, level=0.9)
    covered = new.y.between(limits["lower"], limits["upper"]).groupby(new.x // 5).mean()
    assert covered.between(0.85, 0.95).all()
    assert 0.02 < (fit.flag(new)["p_value"] < 0.05).mean() < 0.08


def test_replicates_have_the_fitted_spread():
    table = sample(100)
    drawn = search(table).fs.simulate(300, n_subsets=5)["y_replicate"].values[0, 1:, :, 0]
    _, slopes, _ = maximum(*arrays(table))
    np.testing.assert_allclose(drawn.std(axis=0), np.exp(arrays(table)[2] @ slopes / 2), rtol=0.2)


def test_the_variance_has_the_terms_of_the_mean_by_default():
    table = sample(60)
    found, expected = (search(table, variance=one).fs.fit(lam=1, m=60) for one in (None, "~ x"))
    pd.testing.assert_frame_equal(found.predict(table), expected.predict(table))


def test_a_variance_that_collapses_is_counted():
    table = sample(60).assign(group=np.repeat(["a", "b", "c"], 20))
    table.loc[table.group == "a", "y"] = 7.0
    ds = search(table, "y ~ group", "~ group")
    found = computed(ds, "fit", "unconverged")
    assert found["unconverged"][-1] and np.isnan(found["coef"][-1]).all()
    assert "no maximum" in str(ds.fs.fit(lam=1, m=60).summary())


@pytest.mark.parametrize(
    ("variance", "rows", "message"),
    [
        ("~ 0 + x", 50, "needs its constant"),
        ("y ~ x", 50, "no response"),
        ("~ z", 50, "no column 'z'"),
        ("~ x + I(2 * x)", 50, "In variance="),
        ("~ x", 6, "Too few rows"),
    ],
)
def test_bad_input(variance, rows, message):
    with pytest.raises(fs.InputError, match=message):
        search(sample(rows), variance=variance)


@pytest.mark.slow
def test_the_checks_of_every_model():
    assert "fitted model" in fs.check_model("heteroskedastic", sample(60), "y ~ x", variance="~ log(x)")


def test_interpreted_and_compiled_agree(monkeypatch):
    python, machine = both_ways(monkeypatch, lambda: computed(search(sample(50)), "fit", "mdr", "score"))
    for name, values in machine.items():
        np.testing.assert_allclose(python[name], values, 1e-9, 1e-9, err_msg=name)


def test_a_remote_value_does_not_excuse_its_own_unit():
    table = sample(80)
    table.loc[5, "x"] = 9999.0
    with pytest.warns(fs.FstensorWarning, match="remote in rows 5"):
        assert search(table, variance="~ x").fs.recommend().outliers == [5]
    np.testing.assert_allclose(search(table).fs.fit(lam=1).params, [100, 5], rtol=0.05)


def test_a_unit_off_an_exact_fit():
    table = sample(40).eval("y = 2 * x + 1")
    table.loc[5, "y"] = 90.0
    assert search(table).fs.recommend().outliers == [5]


def test_the_command_line(tmp_path, capsys):
    table = sample(100)
    table.loc[3, "y"] += 30
    flags = ["--model", "heteroskedastic", "--formula", "y ~ x", "--option", "variance=~ log(x)"]
    table.to_csv(path := tmp_path / "table.csv", index=False)
    assert main(["run", str(path), *flags, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["model"], answer["outliers"]) == ("heteroskedastic", [4])
