import numpy as np
import pytest

import fstensor as fs
from tests.datasets import load, search

LOYALTY = "160 164 169 186 190 199 205 210 214 326 358 366 433 435 441 457 478 494"
NOTES = "11 16 38 48 60 61 62 67 68 71 80 82 87 92 94"
HAWKINS = """2 4 5 14 19 21 28 34 38 40 43 45 46 59 60 61 62 63 66 69 72 73 74 75 76 77 79 92 94 99 100 101
106 107 108 111 112 115 122 124 126 128"""


def flagged(ds):
    return ds.unit.values[ds.fs.outliers().outlier.values.ravel()].tolist()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("name", "lam", "expected"),
    [
        ("poison", -1, ""),
        ("wool", 0, ""),
        ("heads", 1, ""),
        ("poison_modified", -1, "6 9 10 11"),
        ("loyalty", 0.4, LOYALTY),
        ("forged_notes", 1, NOTES),
        ("hawkins", 1, HAWKINS),
    ],
)
def test_the_outliers_of_fsda_for_20_seeds(name, lam, expected):
    for seed in range(20):
        assert flagged(search(name, lam=lam, seed=seed)) == list(map(int, expected.split())), f"{seed=}"


def test_the_signal_is_a_step_or_nan():
    signal = search("poison_modified", lam=[-1, 0]).fs.outliers().signal
    assert signal.sel(lam=-1) == 44 and np.isnan(signal.sel(lam=0))


@pytest.mark.parametrize(
    "options", [{"step": 7}, {"step": "auto"}, {"search_lam": 1}, {"start_size": 500}, {"start": "lts"}]
)
def test_the_rule_does_not_depend_on_how_the_stored_search_was_run(options):
    assert flagged(search("loyalty", lam=0.4, **options)) == list(map(int, LOYALTY.split()))


@pytest.mark.partly_slow(quick=7)
@pytest.mark.parametrize(("n", "share"), [(100, 0.1), (200, 0.3), (2000, 0.2), (8000, 0.2)])
@pytest.mark.parametrize("seed", range(4))
def test_a_masked_cluster_of_high_leverage(n, share, seed):
    rng, bad = np.random.default_rng(seed), int(share * n)
    X = rng.normal(size=(n, 3))
    y = X.sum(axis=1) + rng.normal(0, 0.5, n)
    X[:bad], y[:bad] = rng.normal(4, 0.5, (bad, 3)), rng.normal(0, 0.5, bad)
    ds = fs.search(y=y, X=X, lam=1)
    assert (np.abs(ds.sel(m=n).fs.monitor("residual").residual.values.ravel()[:bad]) < 3).all()
    assert set(range(bad)) <= set(found := flagged(ds))
    assert len(found) <= bad + 0.02 * n


@pytest.mark.parametrize("seed", range(4))
def test_a_masked_multivariate_cluster(seed):
    Y = np.random.default_rng(seed).normal(size=(200, 5))
    Y[:40] = 4 + 0.5 * Y[:40]
    assert set(range(40)) <= set(found := flagged(fs.search(y=Y)))
    assert len(found) <= 44


@pytest.mark.filterwarnings("ignore:The regression is weak")
@pytest.mark.parametrize(("p", "v"), [(4, 1), (14, 1), (0, 10)])
def test_clean_samples_rarely_have_outliers(p, v):
    """The rates are measured by `make simulations ARGS="outliers clean"`."""
    rng = np.random.default_rng(0)
    study = fs.search(y=100 + rng.normal(size=(100, v)), X=rng.normal(size=(100, p)) if p else None, lam=1)
    assert study.fs.simulate(300).fs.outliers(replicate=slice(1, None)).outlier.any("unit").sum() <= 7


def test_no_factor_level_passes_for_outliers_of_several_responses():
    rng, level = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    Y = 100 + rng.normal(0, 10, (30, 2))[level] + rng.normal(size=(150, 2))
    Y[7] += 15
    assert flagged(fs.search(y=Y, X=np.eye(30)[level])) == [7]


def test_each_group_has_its_own_outliers():
    iris = load("iris")
    iris.loc[[60, 61], "sepal_width"] = 5.5
    assert {60, 61} <= set(found := flagged(fs.search(iris, groups="species")))
    assert len(found) < 6


def test_an_exact_fit_is_explained():
    x = np.arange(40.0)
    y = 3 + 2 * x + np.where(x % 4 == 1, np.random.default_rng(0).normal(0, 5, 40), 0)
    with pytest.warns(fs.FstensorWarning, match="30 of the 40 units lie exactly on one fit"):
        assert flagged(fs.search(y=y, X=x, lam=1)) == list(range(1, 40, 4))
