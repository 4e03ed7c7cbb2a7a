"""The Dataset that `fs.search` returns, and its arguments."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import FORMULAS, last_to_join, load, search


def test_the_labels_of_a_regression():
    ds = search("poison")
    assert ds.in_subset.dims == ("lam", "m", "unit", "replicate")
    assert ds.lam.values.tolist() == [-1, -0.5, 0, 0.5, 1] and ds.lam.long_name == "λ"
    assert ds.m.values.tolist() == list(range(6, 49))
    assert ds.unit.values.tolist() == load("poison").index.tolist()
    assert ds.replicate.values.tolist() == [0] and not ds.simulated.any()
    assert ds.power.dims == ("lam", "response") and ds.response.values.tolist() == ["time"]
    assert (ds.in_subset.sum("unit") == ds.m).all()
    assert "response" not in ds.fs.monitor("fit").coef.dims


def test_arrays_give_the_same_search_as_a_formula():
    wool = load("wool")
    ds = fs.search(y=wool.cycles.to_numpy(), X=wool[["length", "amplitude", "load"]].to_numpy())
    assert ds.unit.values.tolist() == list(range(27))
    assert np.array_equal(ds.in_subset, search("wool").in_subset)


def test_a_path_is_read(tmp_path):
    load("wool").to_csv(tmp_path / "wool.csv", index=False)
    xr.testing.assert_identical(fs.search(tmp_path / "wool.csv", FORMULAS["wool"]), search("wool"))


@pytest.mark.parametrize(
    ("lam", "labels"),
    [
        (None, ["1,1,1,1,1"]),
        (0, ["0,0,0,0,0"]),
        ([1, 1, 0, -1, 0], ["1,1,0,-1,0"]),
        ({"K": -1, "P": 0.5}, ["1,1,0.5,-1,1"]),
        (np.array([[1] * 5, [0] * 5]), ["1,1,1,1,1", "0,0,0,0,0"]),
        (fs.around(0, values=[-0.5]), ["pH1=-0.5", "pH2=-0.5", "P=-0.5", "K=-0.5", "Mg=-0.5"]),
    ],
)
def test_hypotheses_for_several_responses(lam, labels):
    assert search("soil", lam=lam).lam.values.tolist() == labels


def test_a_search_depends_on_its_own_lam_and_the_seed_alone():
    first = search("poison", n_subsets=20)
    xr.testing.assert_equal(first.in_subset.sel(lam=[0]), search("poison", lam=0, n_subsets=20).in_subset)
    assert not first.in_subset.equals(search("poison", n_subsets=20, seed=1).in_subset)


def test_random_starts_differ_and_meet_in_the_end():
    ds = search("poison", lam=-1, start="random", n_starts=20)
    member = ds.in_subset.sel(lam=-1).compute()
    assert np.unique(member.isel(m=0), axis=1).shape[1] == 20
    assert last_to_join(ds, 1) == [8]
    xr.testing.assert_equal(member.isel(replicate=[0]), search("poison", lam=-1, start="random").in_subset[0])


@pytest.mark.slow
def test_a_large_search_holds_nothing_of_size_n_by_n(tmp_path):
    rng, n = np.random.default_rng(0), 100_000
    X = rng.normal(size=(n, 2))
    y = np.exp(X.sum(axis=1) + rng.normal(0, 0.1, n) + 2 * (np.arange(n) < 50))
    ds = fs.search(y=y, X=X, lam=0).fs.monitor("score", "fit", "mdr")
    path = ds.fs.save(tmp_path / "large.nc")
    assert path.stat().st_size < 250 * n
    with fs.open_archive(path) as opened:
        assert set(last_to_join(opened, 50)) == set(range(50))
        assert opened.fs.outliers().outlier.values[0, :50].all()
        assert opened.in_subset.sel(m=n - 50).sum() == n - 50


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("wool", {"family": "boxcox"}, "'box-cox', 'yeo-johnson' and"),
        ("wool", {"lam": []}, "empty"),
        ("wool", {"lam": [0, np.nan]}, "finite"),
        ("wool", {"lam": [0, 0.0]}, "more than once"),
        ("wool", {"lam": "log"}, "numbers"),
        ("wool", {"lam": 500}, "too extreme"),
        ("wool", {"start": "hull"}, "'lms', 'lts' and 'random'"),
        ("wool", {"start": [1, 2, 3, 99]}, "99"),
        ("wool", {"start": [1, 2, 3]}, "at least 4"),
        ("wool", {"start": [1, 2, 3, 3]}, "more than once"),
        ("wool", {"start": "lms", "n_starts": 2}, "random"),
        ("wool", {"step": 0}, "step"),
        ("wool", {"step": "fast"}, "auto"),
        ("wool", {"seed": -1}, "seed"),
        ("wool", {"n_subsets": 10**9}, "1,000,000"),
        ("wool", {"n_starts": 10**9}, "100,000"),
        ("wool", {"covariance": "separate"}, "groups="),
        ("soil", {"lam": [1, 0]}, "2 values, but there are 5 responses"),
        ("soil", {"lam": {"Zn": 0}}, "'Zn'"),
        ("soil", {"start_size": 5}, "from 6 to 57"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(fs.InputError, match=message):
        search(name, **options)


def test_box_cox_names_the_rows_that_it_cannot_take():
    wool = load("wool")
    wool.loc[[4, 9], "cycles"] = [0, -3]
    with pytest.raises(fs.InputError, match=r"'cycles' is zero or negative in rows 4 and 9.*Yeo–Johnson"):
        fs.search(wool, FORMULAS["wool"])
    untransformed = fs.search(wool, FORMULAS["wool"], lam=1)
    assert np.isfinite(untransformed.fs.monitor("fit").r2[0, -1, 0])
    with pytest.raises(fs.InputError, match="yeo-johnson"):
        untransformed.fs.monitor("score")


def test_a_singular_start_is_warned_of_and_recovers():
    with pytest.warns(fs.FstensorWarning, match="determines only 2 of the 6"):
        ds = search("poison", lam=-1, start=range(1, 7))
    assert ds.fs.monitor("score").score.values[0, -1, 0] == pytest.approx(1.4627, abs=1e-4)


def test_dropped_units_are_recorded():
    wool = load("wool").astype(float)
    wool.loc[5, "load"] = np.nan
    with pytest.warns(fs.FstensorWarning, match="5"):
        ds = fs.search(wool, FORMULAS["wool"], missing="drop")
    assert 5 not in ds.unit and ds.attrs["dropped_units"] == '["5"]'
