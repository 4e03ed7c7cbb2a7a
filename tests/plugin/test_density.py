"""A stranger's model of the simple form, with `logpdf` and `cdf`, gets all that a built-in one has."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fstensor as fs
from fstensor import cli

PLANTED = [5, 17]
NEW = {"x": [1.0, 1.0], "y": [np.exp(2.0), np.exp(6.0)]}


@fs.model(name="laplace-regression")
class Laplace:
    """Its parameters are the coefficients, and then the scale."""

    def fit(self, y, X, previous):
        coef = np.linalg.lstsq(X, y)[0] if previous is None else previous[:-1]
        for _ in range(10):
            root = (np.abs(y - X @ coef) + 1e-6) ** -0.5
            coef = np.linalg.lstsq(X * root[:, None], y * root)[0]
        return np.append(coef, np.abs(y - X @ coef).mean())

    def distance(self, params, y, X):
        return np.abs(y - X @ params[:-1])

    def logpdf(self, params, y, X):
        return stats.laplace.logpdf(y, X @ params[:-1], params[-1])

    def cdf(self, params, y, X):
        return stats.laplace.cdf(y, X @ params[:-1], params[-1])


@fs.model(name="weighted-with-shift")
class WeightedWithShift:
    """Weighted least squares, with a known shift of each unit's mean."""

    roles = ("shift",)

    def fit(self, y, X, previous, weights, shift):
        root = np.sqrt(weights)
        coef = np.linalg.lstsq(X * root[:, None], (y - shift) * root)[0]
        return np.append(coef, np.sqrt(np.mean(weights * (y - shift - X @ coef) ** 2)))

    def distance(self, params, y, X, weights, shift):
        return np.abs(y - shift - X @ params[:-1]) * np.sqrt(weights)

    def logpdf(self, params, y, X, weights, shift):
        return stats.norm.logpdf(y, shift + X @ params[:-1], params[-1] / np.sqrt(weights))

    def cdf(self, params, y, X, weights, shift):
        return stats.norm.cdf(y, shift + X @ params[:-1], params[-1] / np.sqrt(weights))


@pytest.fixture(scope="module")
def table():
    """log y = 1 + x with Laplace errors, and two units twenty scales too high."""
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 3, 60)
    log_y = 1 + x + rng.laplace(0, 0.1, 60)
    log_y[PLANTED] += 2
    return pd.DataFrame({"x": x, "y": np.exp(log_y)})


@pytest.fixture(scope="module")
def ds(table):
    return fs.search(table, "y ~ x", model=Laplace, lam=[0, 1])


@pytest.fixture(scope="module")
def fit(ds):
    return ds.fs.fit()


def test_it_gets_the_power_and_the_outliers(ds):
    answer = ds.fs.recommend()
    assert answer.power == 0
    assert sorted(answer.outliers) == PLANTED
    assert answer.findings == ()


def test_the_fit_is_of_the_bulk_and_its_likelihood_has_the_jacobian(table, fit):
    bulk = table.drop(PLANTED)
    intercept, slope, scale = fit.params
    assert [intercept, slope, scale] == pytest.approx([1, 1, 0.1], abs=0.06)
    assert list(fit.units.index[fit.units.status == "outlier"]) == PLANTED
    log_y = np.log(bulk.y)
    density = stats.laplace.logpdf(log_y, intercept + slope * bulk.x, scale)
    assert fit.llf == pytest.approx((density - log_y).sum())


def test_predictions_are_the_quantiles_of_its_own_distribution(fit):
    intercept, slope, scale = fit.params
    quantiles = np.exp(stats.laplace.ppf([0.025, 0.5, 0.975], intercept + slope, scale))
    predicted = fit.predict(NEW).iloc[0]
    assert predicted["median"] == pytest.approx(quantiles[1])
    assert predicted[["lower", "upper"]].tolist() == pytest.approx(quantiles[[0, 2]], rel=0.03)


def test_new_rows_are_flagged(fit):
    assert fit.flag(NEW).status.tolist() == ["inlier", "outlier"]


@pytest.mark.slow
def test_the_report_and_the_archive(ds, fit, tmp_path):
    ds.fs.report(tmp_path / "report.html")
    assert "Intercept" in (tmp_path / "report.html").read_text()
    ds.fs.save(tmp_path / "laplace.nc")
    with fs.open_archive(tmp_path / "laplace.nc") as saved:
        pd.testing.assert_frame_equal(saved.fs.fit().predict(NEW), fit.predict(NEW))


@pytest.mark.slow
def test_the_command_line(table, tmp_path, capsys):
    path = tmp_path / "table.csv"
    table.set_axis([f"u{row}" for row in table.index]).to_csv(path, index_label="name")
    flags = ["--id", "name", "--model", "laplace-regression", "--lam", "0", "--json"]
    assert cli.main(["run", str(path), "y ~ x", *flags]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert sorted(answer["outliers"]) == ["u17", "u5"]
    assert len(answer["coefficients"]) == 3


def test_methods_get_the_weights_and_the_columns_of_their_roles():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"x": rng.normal(size=40), "w": rng.uniform(1, 9, 40), "known": rng.normal(0, 5, 40)}
    )
    table["y"] = table.x + table.known + rng.normal(size=40) / np.sqrt(table.w)
    table.loc[7, "y"] += 10
    fit = fs.search(table, "y ~ x", model=WeightedWithShift, weights="w", shift="known", lam=1).fs.fit()
    assert list(fit.units.index[fit.units.outlier]) == [7]

    bulk = table.drop(7)
    slope, intercept = np.polyfit(bulk.x, bulk.y - bulk.known, 1, w=np.sqrt(bulk.w))
    assert fit.params.iloc[:2].tolist() == pytest.approx([intercept, slope])
    predicted = fit.predict({"x": [0, 0], "w": [1, 4], "known": [0, 100]})
    assert predicted["median"].tolist() == pytest.approx([intercept, intercept + 100])
    widths = predicted.upper - predicted.lower
    assert widths[0] > 1.8 * widths[1]
