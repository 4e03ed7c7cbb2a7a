"""The fitted linear models, against statsmodels and the literal formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import fstensor as fs
from tests import datasets

FORMULA = "time ~ poison + treatment"


def close(found, wanted):
    np.testing.assert_allclose(
        np.asarray(found, dtype=float), np.asarray(wanted, dtype=float), rtol=1e-8, atol=1e-11
    )


def plain(y, lam, family="box-cox"):
    if family == "yeo-johnson":
        return stats.yeojohnson(y, lam)
    return y if lam == 1 else stats.boxcox(y, lam)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, g, w = rng.uniform(1, 3, 60), rng.choice(list("abc"), 60), rng.uniform(20, 300, 60)
    return pd.DataFrame(
        {"x": x, "g": g, "w": w, "y": np.exp(1 + x + (g == "b") + rng.normal(size=60) / w**0.5)}
    )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("lam", "family"), [(1, "box-cox"), (0, "box-cox"), (-0.5, "box-cox"), (0.3, "yeo-johnson")]
)
def test_all_units_give_least_squares(table, lam, family, weights):
    fit = fs.search(table, "y ~ x + g", lam=lam, family=family, weights=weights).fs.fit(lam=lam, m=60)
    w = table.w if weights else np.ones(60)
    peer = smf.wls("z ~ x + g", table.assign(z=plain(table.y, lam, family)), weights=w).fit()
    terms = fit.params.index
    close(fit.params, peer.params[terms])
    close(fit.bse, peer.bse[terms])
    close(fit.conf_int(0.1), peer.conf_int(0.1).loc[terms])
    close(fit.summary().table["P>|t|"], peer.pvalues[terms])
    close(fit.units.fitted, peer.fittedvalues)
    close(fit.units.residual, peer.resid)
    assert f"s = {peer.scale**0.5:.4g}; R² = {peer.rsquared:.4g}" in str(fit)
    limits = peer.get_prediction(table.head(), weights=w[:5]).summary_frame(0.2)
    found = fit.predict(table.head(), level=0.8)
    for ours, theirs in {"median": "mean", "lower": "obs_ci_lower", "upper": "obs_ci_upper"}.items():
        close(plain(found[ours], lam, family), limits[theirs])


def test_distances_are_deletion_residuals(table):
    fit = fs.search(table, "y ~ x + g", lam=0).fs.fit(m=60)
    test = smf.ols("np.log(y) ~ x + g", table).fit().outlier_test()
    close(fit.units.distance, test.student_resid.abs())
    close(fit.units.p_value, test.unadj_p)
    without = fs.search(table.iloc[1:], "y ~ x + g", lam=0).fs.fit(m=59)
    close(without.flag(table.head(1))[["distance", "p_value"]], test.head(1).iloc[:, :2].abs())


def test_the_mean_is_the_smearing_estimate(table):
    found = fs.search(table, "y ~ x", lam=0).fs.fit(m=60).predict(table)
    peer = smf.ols("np.log(y) ~ x", table).fit()
    close(found["mean"], np.exp(peer.fittedvalues) * np.exp(peer.resid).mean())
    assert (found["mean"] > found["median"]).all()


def test_the_default_leaves_out_the_outliers():
    poison = fs.load_example("poison_modified")
    ds = fs.search(poison, FORMULA)
    fit, peer = ds.fs.fit(), smf.ols("I(1 - 1/time) ~ poison + treatment", poison.drop([6, 9, 10, 11])).fit()
    assert fit.lam == -1 and fit.units.index[fit.units.outlier].tolist() == [6, 9, 10, 11]
    assert sorted(fit.units.entry_step[[6, 9, 10, 11]]) == [45, 46, 47, 48]
    close(fit.params, peer.params[fit.params.index])
    close(fit.params, ds.fs.fit(lam=-1, m=44).params)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-5)  # such gross outliers take no tail with them
    assert "conditional on λ" in str(fit) and "units 6, 9, 10 and 11" in str(fit)
    assert fit.flag(poison).outlier.equals(fit.units.outlier.rename_axis(None))


def test_trimming_is_corrected_for():
    y = np.random.default_rng(1).normal(size=4000)
    fit = fs.search(y=y, lam=1).fs.fit(m=2800)
    s = float(str(fit).split("s = ")[1].split(";")[0])
    assert y[fit.subset].std() < 0.6 and s == pytest.approx(1, abs=0.08)


def test_a_power_that_was_not_searched():
    ds = datasets.search("wool")
    peer = smf.ols("I(3 * (cycles**(1/3) - 1)) ~ length + amplitude + load", datasets.load("wool")).fit()
    close(ds.fs.fit(lam=1 / 3, m=27).params, peer.params)
    with pytest.raises(fs.InputError, match="no λ"):
        ds.fs.fit(lam=1 / 3, m=20)


def test_without_a_constant_the_power_is_plain(table):
    fit = fs.search(table, "y ~ 0 + x", lam=0.5).fs.fit(m=60)
    peer = smf.ols("np.sqrt(y) ~ 0 + x", table).fit()
    close(fit.params, peer.params)
    close(fit.predict(table)["median"], peer.fittedvalues**2)


def test_several_responses_are_fitted_one_by_one():
    soil = fs.load_example("soil")
    fit = fs.search(soil, "P + K ~ pH1", lam=[0, 1]).fs.fit(lam=[0, 1], m=57)
    for name, left in {"P": "np.log(P)", "K": "K"}.items():
        peer = smf.ols(f"{left} ~ pH1", soil).fit()
        close(fit.params[name], peer.params)
        close(fit.conf_int().loc[name], peer.conf_int())
    close(fit.predict(soil)["upper"]["K"], peer.get_prediction(soil).summary_frame().obs_ci_upper)
    close(fit.inverse_transform(fit.transform(soil)), soil)
    close(fit.transform(soil).P, np.log(soil.P))


@pytest.mark.parametrize("covariance", ["pooled", "separate"])
def test_groups_have_their_means(covariance):
    iris = fs.load_example("iris")
    fit = datasets.search("iris", covariance=covariance).fs.fit(lam=1, m=150)
    groups = iris.groupby("species")
    close(fit.params, groups.mean())
    variance = groups.var() if covariance == "separate" else groups.var() * 0 + groups.var().mean()
    close(fit.bse, np.sqrt(variance / 50))
    close(fit.predict({"species": ["virginica"]})["mean"], groups.mean().tail(1))
    assert fit.flag(iris.head(3).assign(species="virginica")).outlier.all()


def test_an_archive_predicts_without_the_table(table, tmp_path):
    ds = fs.search(table, "y ~ poly(x, 2) + C(g, Sum) + scale(w)", lam=0)
    new = table.drop(columns="y").tail(3)
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc")).fs.fit()
    close(reopened.predict(new)["median"], np.exp(ds.fs.fit().units.fitted.tail(3)))
    close(pickle.loads(pickle.dumps(reopened)).predict(new), reopened.predict(new))


def test_an_archive_never_runs_its_formula(table, tmp_path):
    ds = fs.search(table, "y ~ np.sinc(x)", lam=0)
    fit = fs.open_archive(ds.fs.save(tmp_path / "a.nc")).fs.fit()
    close(fit.params, ds.fs.fit().params)
    with pytest.raises(fs.InputError, match="sinc"):
        fit.predict(table)


def test_a_released_archive_predicts(request):
    ds = fs.open_archive(request.config.rootpath / "tests/archive/fixtures/v1/poison_modified.nc")
    poison = fs.load_example("poison_modified")
    close(ds.fs.fit(lam=-1).predict(poison), fs.search(poison, FORMULA).fs.fit(lam=-1).predict(poison))


def test_rows_that_cannot_be_predicted_are_named(table):
    fit = fs.search(table, "y ~ x + g", lam=0).fs.fit()
    new = pd.DataFrame({"x": [2, np.nan, 2], "g": ["a", "a", "z"], "y": [-1, 5, 5]}, ["p", "q", "r"])
    with pytest.warns(fs.FstensorWarning, match="2 of the 3 rows.*q.*'z'"):
        assert fit.predict(new)["median"].isna().tolist() == [False, True, True]
    with pytest.warns(fs.FstensorWarning):
        flags = fit.flag(new)
    assert flags.outlier.isna().tolist() == [False, True, True] and flags.outlier["p"]
    assert flags.status.tolist() == ["outlier", "untested", "untested"]
    with pytest.raises(fs.InputError, match="'x'"):
        fit.predict(new[["g"]])
    with pytest.raises(fs.InputError, match="zero, negative or infinite in rows p"):
        fit.transform(new)
    with pytest.raises(fs.InputError, match="level"):
        fit.predict(new, level=95)


def test_a_limit_with_no_inverse_is_the_end_of_the_range(table):
    fit = fs.search(table, "y ~ x", lam=-1).fs.fit(m=60)
    with pytest.warns(fs.FstensorWarning, match="end of the range"):
        found = fit.predict({"x": [1.0, 3.0]})
    assert np.isinf(found.upper).tolist() == [False, True] and (found.lower > 0).all()


def test_unequal_variance_widens_the_limits_where_it_should():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 1, 1500)
    data = pd.DataFrame({"x": x, "y": x + np.exp(2 * x) * rng.normal(size=1500)})
    fit = fs.search(data, "y ~ x", lam=1).fs.fit()
    assert "allow for unequal variance" in str(fit)
    close(fit.bse.round(2), smf.ols("y ~ x", data.loc[fit.subset]).fit(cov_type="HC3").bse.round(2))
    limits = fit.predict({"x": [0.1, 0.9]})
    np.testing.assert_allclose(limits.upper - limits.lower, 3.92 * np.exp([0.2, 1.8]), rtol=0.15)


def test_heavy_tails_are_not_flagged_in_new_rows():
    rng = np.random.default_rng(3)
    old, new = (
        pd.DataFrame({"x": (x := rng.normal(size=n)), "y": x + rng.standard_t(4, n)}) for n in (1500, 20_000)
    )
    fit = fs.search(old, "y ~ x", lam=1).fs.fit()
    limits = fit.predict(new, level=0.99)
    assert "allow for heavy tails" in str(fit) and fit.flag(new).outlier.sum() <= 3
    assert new.y.between(limits.lower, limits.upper).mean() == pytest.approx(0.99, abs=0.005)


def test_labels_stay_text_in_a_notebook(table):
    page = fs.search(table.assign(g=table.g + "<b>"), "y ~ g", lam=0).fs.fit()._repr_html_()
    assert "b&lt;b&gt;" in page and "<b>" not in page


def test_a_level_with_one_unit_has_a_standard_error_under_heavy_tails():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.standard_t(4, 400), "level": ["lone"] + ["common"] * 399})
    with pytest.warns(fs.FstensorWarning, match="only one unit"):
        ds = fs.search(table, "y ~ 0 + level", lam=1)
    assert ds.fs.recommend().findings == ("heavy tails",)
    fit = ds.fs.fit()
    assert fit.bse.max() == pytest.approx(fit.details["s"], rel=0.1)
