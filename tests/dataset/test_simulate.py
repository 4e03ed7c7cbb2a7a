import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
STATISTIC = {"poison": "score", "soil": "glr", "iris": "misclassified"}


def tasks_run(compute):
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(str(key))):
        compute()
    return " ".join(keys)


def curves(name, count, lam=0, **options):
    monitor = "posterior" if name == "iris" else STATISTIC[name]
    return search(name, lam=lam).fs.simulate(count, **options).fs.monitor(monitor)[STATISTIC[name]]


def test_the_observed_data_simulate_nothing():
    ds = search("poison").fs.monitor("score")
    assert tasks_run(lambda: ds.fs.simulate(1_000_000, fit_at=40).fs.monitor(["mdr", "fit"])) == ""
    study = ds.fs.simulate(100_000)
    assert "fstensor-y" not in tasks_run(study.score.sel(replicate=0).compute)
    assert "fstensor-y" in tasks_run(study.score.sel(replicate=1, lam=0).compute)
    xr.testing.assert_equal(study.score.sel(replicate=[0]), ds.score)
    assert study.simulated.values.tolist() == [False] + [True] * 100_000


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("name", STATISTIC)
def test_the_numbers_depend_on_neither_blocks_nor_scheduler(name):
    expected = curves(name, 60).compute()
    with dask.config.set({"array.chunk-size": "200kB", "scheduler": "synchronous"}):
        found = curves(name, 60)
        assert len(found.chunksizes["replicate"]) > 4
        xr.testing.assert_identical(found.compute(), expected)


def test_a_replicate_depends_on_its_number_seed_and_lam_alone():
    expected = curves("poison", 1000).compute()
    xr.testing.assert_identical(
        curves("poison", 10_000, lam=[1, 0]).sel(lam=[0])[..., :1001].compute(), expected
    )
    other = curves("poison", 1000, seed=1)
    assert not (other.values[0, -1, 1:] == expected.values[0, -1, 1:]).any()


def test_monitors_may_come_before_or_after_and_replicates_are_replaced():
    ds = search("soil")
    after = ds.fs.simulate(5).fs.monitor("glr", free=["P"])
    before = ds.fs.monitor("glr", free=["P"]).fs.simulate(9, seed=3).fs.simulate(5)
    xr.testing.assert_identical(before, after)


def test_each_lam_is_simulated_under_its_own_fit():
    ds = search("wool", lam=[0, 0.5]).fs.monitor("fit")
    y = ds.fs.simulate(4000, fit_at=27).y_replicate.isel(replicate=slice(1, None), response=0).values
    for position, transform in enumerate([np.log, np.sqrt]):
        coef, rss = np.linalg.lstsq(ds.X.values, transform(ds.y.values[:, 0]))[:2]
        errors = (transform(y[position]) - ds.X.values @ coef) / np.sqrt(rss / 23)
        inner = errors[:, (ds.X.values @ coef) > 4 * np.sqrt(rss / 23)]
        assert abs(inner.mean()) < 0.01 and inner.std() == pytest.approx(1, abs=0.01)


def test_groups_are_simulated_with_their_own_covariances():
    ds = search("iris", covariance="separate")
    y = ds.fs.simulate(400).y_replicate.values[0, 1:]
    for rows in (slice(50), slice(100, None)):
        assert_allclose(y[:, rows].mean(axis=(0, 1)), ds.y.values[rows].mean(axis=0), atol=0.02)
        assert_allclose(np.cov(y[:, rows].reshape(-1, 4).T), np.cov(ds.y.values[rows].T), atol=0.015)


def test_folding_keeps_draws_only_where_the_power_allows():
    redraws = {
        invalid: search("poison_modified", lam=[-1, -0.5])
        .fs.simulate(500, invalid=invalid)
        .redraws.sum("replicate")
        for invalid in ("redraw", "fold")
    }
    assert redraws["redraw"].sel(lam=-0.5) > 0 and redraws["fold"].sel(lam=-0.5) == 0
    assert redraws["fold"].sel(lam=-1) == redraws["redraw"].sel(lam=-1) > 0


def test_a_hopeless_model_is_an_error_not_a_hang():
    x = np.append(np.linspace(0, 1, 30), 50)
    y = np.append(10 - 5 * x[:30] + np.random.default_rng(0).normal(0, 0.1, 30), 1)
    with pytest.raises(fs.InputError, match=r"units 30 .* hopeless"):
        fs.search(y=y, X=x, lam=0.5).fs.simulate(10, fit_at=30)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (0, {}, "from 1 to"),
        (10**9, {}, "10,000,000"),
        (2.5, {}, "whole number"),
        (5, {"fit_at": 99}, "no step m = 99"),
        (5, {"fit_at": 4}, "exact"),
        (5, {"invalid": "skip"}, "'redraw' and 'fold'"),
        (5, {"slope_scale": np.inf}, "finite"),
    ],
)
def test_bad_arguments(count, options, message):
    with pytest.raises(fs.InputError, match=message):
        search("wool").fs.simulate(count, **options)


def test_a_small_study_of_a_slow_model_has_blocks_for_several_cores():
    counts = np.random.default_rng(0).poisson(5, 40)
    ds = fs.search(y=counts, X=np.arange(40.0), model="poisson")
    study, longer = ds.fs.simulate(1000), ds.fs.simulate(4000)
    assert len(study.events.chunksizes["replicate"]) == 8
    np.testing.assert_array_equal(study.events, longer.events.isel(replicate=slice(1001)))
