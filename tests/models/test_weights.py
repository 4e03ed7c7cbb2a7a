import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import fstensor as fs
from tests.reference.transform import constructed, normalised


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, w = rng.uniform(0, 2, 400), 50 * np.exp(rng.uniform(-3, 3, 400))
    return pd.DataFrame({"x": x, "w": w, "y": (6 + x + rng.normal(size=400) / w**0.5) ** 2})


def test_every_step_is_weighted_least_squares(table):
    ds = fs.search(table, "y ~ x", weights="w", lam=0.5).isel(lam=0, replicate=0)
    X, y, w = sm.add_constant(table.x.values), table.y.values, table.w.values
    for m in (20, 250, 399):
        found = ds.sel(m=[m]).fs.monitor("fit", "score", "mdr", "glr", "leverage").isel(m=0).compute()
        inside = found.in_subset.values
        z = normalised(y, 0.5, inside)
        peer = sm.WLS(z[inside], X[inside], w[inside]).fit()
        np.testing.assert_allclose([*found.coef, *found.t_stat], [*peer.params, *peer.tvalues], rtol=1e-8)
        np.testing.assert_allclose([found.s2, found.r2], [peer.scale, peer.rsquared], rtol=1e-8)
        added = sm.WLS(z[inside], np.column_stack([X, constructed(y, 0.5, inside)])[inside], w[inside]).fit()
        np.testing.assert_allclose(found.score, -added.tvalues[-1], rtol=1e-7)
        error, h = (
            np.abs(z - X @ peer.params) * w**0.5,
            w * ((X @ peer.normalized_cov_params) * X).sum(axis=1),
        )
        np.testing.assert_allclose(found.leverage, h, rtol=1e-8)
        np.testing.assert_allclose(
            found.mdr, (error / np.sqrt(peer.scale * (1 + h)))[~inside].min(), rtol=1e-8
        )
        assert set(ds.fs.subset(m + 1)) == set(np.argsort(error)[: m + 1])
        best = optimize.minimize_scalar(
            lambda lam, rows=inside: np.log(sm.WLS(normalised(y[rows], lam), X[rows], w[rows]).fit().ssr),
            (0.3, 0.7),
        )
        np.testing.assert_allclose(found.glr, m * (np.log(peer.ssr) - best.fun), atol=1e-5)


def test_outliers_are_judged_by_their_own_precision(table):
    precise = table.w.nlargest(3).index
    moved = table.assign(y=(table.y**0.5 + 0.3 * table.index.isin(precise)) ** 2)
    answer = fs.search(moved, "y ~ x", weights=moved.w.to_numpy()).fs.recommend()
    assert (answer.power, set(answer.outliers), answer.findings) == (0.5, set(precise), ())


def test_replicates_have_the_variances_of_the_weights(table):
    study = fs.search(table, "y ~ x", weights="w", lam=0.5).fs.simulate(60)
    spread = np.sqrt(study.y_replicate.isel(replicate=slice(1, None))).std("replicate").values.ravel()
    line = stats.linregress(np.log(table.w), np.log(spread))
    np.testing.assert_allclose([line.slope, line.intercept], [-0.5, 0], atol=0.1)


def test_an_archive_keeps_the_weights(table, tmp_path):
    ds = fs.search(table, "y ~ x", weights="w", lam=1)
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc"))
    np.testing.assert_allclose(reopened.fs.monitor("score").score, ds.fs.monitor("score").score)
    assert not np.allclose(
        ds.fs.monitor("score").score[0, -1], fs.search(table, "y ~ x", lam=1).fs.monitor("score").score[0, -1]
    )


@pytest.mark.parametrize(
    ("value", "message"), [(0, "zero in rows 7"), (-1, "negative in rows 7"), (np.nan, "'w'.*7")]
)
def test_weights_must_be_positive(table, value, message):
    with pytest.raises(fs.InputError, match=message):
        fs.search(table.assign(w=table.w.mask(table.index == 7, value)), "y ~ x", weights="w")


def test_a_missing_weight_can_be_dropped(table):
    with pytest.warns(fs.FstensorWarning):
        ds = fs.search(
            table.assign(w=table.w.mask(table.index == 7)), "y ~ x", weights="w", missing="drop", lam=1
        )
    assert 7 not in ds.unit


def test_only_some_models_take_weights(table):
    with pytest.raises(fs.InputError, match=r'does not take weights.*model="regression"'):
        fs.search(table, "y + x ~ 1", weights="w")
