import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from fstensor import limits
from tests.datasets import load, search
from tests.inference.studies.parts import PlainSquares, counting, heavy

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


@pytest.fixture(scope="module")
def study():
    with dask.config.set({"array.chunk-size": "60kB"}):
        return search("wool", lam=[0, 1]).fs.simulate(20)


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize(
    ("replicate", "labels"),
    [([17, 0, 3], [17, 0, 3]), (slice(2, 4), [2, 3, 4]), (range(0, 21, 10), [0, 10, 20]), ("all", range(21))],
)
def test_many_histories_are_the_single_ones(study, replicate, labels):
    held = study.compute()
    singles = [held.fs.history(lam, r).assign(replicate=r) for lam in (1, 0) for r in labels]
    expected = pd.concat(singles, ignore_index=True)[["lam", "replicate", "m", "unit", "event"]]
    pd.testing.assert_frame_equal(study.fs.history([1, 0], replicate), expected)


def test_a_history_follows_units_and_steps(study):
    whole = study.fs.history(replicate="all")
    followed = whole[whole.unit.isin([3, 24]) & (whole.m > 17)].reset_index(drop=True)
    pd.testing.assert_frame_equal(study.fs.history(replicate="all", unit=[24, 3], last=10), followed)
    assert study.fs.history(unit=24).unit.tolist() == [24, 24]
    assert study.fs.history(replicate="all", last=0).empty
    one = study.sel(lam=1, replicate=5).fs.history(replicate="all")
    pd.testing.assert_frame_equal(one, whole.query("lam == 1 and replicate == 5").reset_index(drop=True))


def test_units_of_any_kind_are_followed_across_random_starts():
    for index, unit in (
        (pd.date_range("2020-01-01", periods=27), "2020-01-03"),
        (list("abcdefghijklmnopqrstuvwxyzå"), "c"),
    ):
        ds = fs.search(load("wool").set_axis(index), "cycles ~ length + load", lam=0, n_starts=6)
        joins = ds.fs.history(replicate="all", unit=unit).groupby("replicate").m.max()
        assert joins.tolist() == ds.entry_step.isel(lam=0, unit=2).values.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate": [1, 99]}, "no replicate 99"),
        ({"replicate": "every"}, 'or "all"'),
        ({"replicate": [[1]]}, 'or "all"'),
        ({"replicate": slice(50, 60)}, "selects none"),
        ({"replicate": []}, "selects none"),
        ({"unit": [3, "x"]}, "No unit is labelled x"),
    ],
)
def test_bad_queries(study, options, message):
    with pytest.raises(fs.InputError, match=message):
        study.fs.history(**options)


def test_one_replicate_may_be_a_label_of_the_dataset_but_not_a_list(study):
    assert study.fs.history(replicate=study.replicate[2]).equals(study.fs.history(replicate=2))
    with pytest.raises(fs.InputError, match="replicate must be a whole number"):
        study.fs.subset(10, lam=0, replicate=[1, 2])


def test_a_history_too_long_for_memory_is_refused_early(monkeypatch):
    study, searched = search("wool", lam=0).fs.simulate(200_000), counting(monkeypatch)
    monkeypatch.setattr(limits, "DENSE_BYTES", 2**28)
    with pytest.raises(fs.InputError, match="Narrow it with last="):
        study.fs.history(replicate="all")
    assert sum(searched) < 100_000
    monkeypatch.setattr(limits, "DENSE_BYTES", 2**20)
    with pytest.raises(fs.InputError, match="slice of the replicates"):
        study.fs.outliers(replicate="all")


def assert_as_one_by_one(study, rule):
    found, held = study.fs.outliers(replicate="all", rule=rule), study.compute()
    assert found.outlier.dims[-2:] == ("unit", "replicate")
    for r in study.replicate.values.tolist():
        alone = found.sel(replicate=r).drop_vars(["replicate", "simulated"])
        xr.testing.assert_identical(alone, held.fs.outliers(replicate=r, rule=rule))
    return found.outlier.any("unit").mean().item()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("name", "options", "count", "rule"),
    [
        ("poison_modified", {"lam": -1}, 120, "normal"),
        ("soil", {"lam": 0}, 60, "normal"),
        ("wool", {"lam": [0, 0.5]}, 30, "auto"),
        ("wool", {"lam": 0, "weights": np.linspace(1, 4, 27)}, 30, "normal"),
        ("wool", {"lam": [0, 0.5], "search_lam": 0, "n_subsets": 50}, 8, "normal"),
        ("iris", {"lam": 0, "step": 5}, 6, "auto"),
        ("iris", {"formula": "sepal_width ~ 1", "lam": 1}, 10, "normal"),
    ],
)
def test_many_outliers_are_the_single_ones(name, options, count, rule):
    study = search(name, **options).fs.simulate(count, errors=heavy).drop_vars("in_subset")
    assert assert_as_one_by_one(study, rule) > 0.03


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("options", "simulation"),
    [
        ({"model": "gamma"}, {"true_lam": -1}),
        ({"model": "gamma", "step": 4}, {"true_lam": -1}),
        ({"model": "poisson", "lam": 1}, {"true_lam": -1}),
        ({"model": "heteroskedastic", "search_lam": 0, "lam": 0.5}, {"errors": heavy}),
        ({"model": "time-series", "time": "t", "lam": 0}, {"errors": heavy}),
    ],
)
def test_many_outliers_of_other_models_are_the_single_ones(options, simulation):
    x = np.linspace(0, 1, 30)
    counts = 1 + np.random.default_rng(0).poisson(30 / (1.08 - x))
    study = fs.search(pd.DataFrame({"y": counts, "x": x, "t": range(30)}), "y ~ x", **options).fs.simulate(
        15, **simulation
    )
    assert 0 < assert_as_one_by_one(study, "auto") <= 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_positive_group_may_have_negative_replicates():
    y = np.random.default_rng(0).exponential(size=(60, 2))
    y[0] = 0
    study = fs.search(y=y, groups=np.arange(60) // 30).fs.simulate(8)
    assert (study.y_replicate.isel(unit=slice(30, None)).values < 0).any()
    assert assert_as_one_by_one(study, "auto") < 0.5


def test_a_lone_suspect_in_a_small_replicate_is_judged_as_in_observed_data():
    study = search("wool", lam=0).fs.simulate(150, errors=heavy).compute()
    auto, normal = (study.fs.outliers(replicate="all", rule=rule).outlier[0] for rule in ("auto", "normal"))
    compared = 0
    for r in np.flatnonzero(normal.sum("unit") == 1):
        observed = fs.search(y=study.y_replicate.values[0, r], X=study.X.values[:, 1:], lam=0)
        if np.array_equal(observed.fs.outliers(rule="normal").outlier[0], normal[:, r]):
            np.testing.assert_array_equal(observed.fs.outliers().outlier[0], auto[:, r])
            compared += 1
    assert compared > 5


def test_outliers_of_random_starts_slices_and_other_models():
    starts = search("poison_modified", lam=[-1, 1], n_starts=4)
    assert assert_as_one_by_one(starts.sel(lam=-1), "auto") > 0.5
    xr.testing.assert_identical(
        starts.fs.outliers(replicate=[3, 1]), starts.fs.outliers(replicate="all").sel(replicate=[3, 1])
    )
    assert starts.sel(replicate=2).fs.outliers(replicate="all").replicate.values.tolist() == [2]
    other = search("poison_modified", model=PlainSquares, lam=-1, n_subsets=20).fs.simulate(1, fit_at=44)
    assert assert_as_one_by_one(other, "auto") > 0


def test_a_query_searches_each_replicate_once(monkeypatch):
    study, searched = search("wool", lam=0).fs.simulate(500), counting(monkeypatch)
    assert study.fs.outliers(replicate="all", rule="normal").outlier.any("unit").mean() < 0.04
    assert sum(searched) == 500
