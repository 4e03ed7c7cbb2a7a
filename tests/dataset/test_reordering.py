"""Edits that leave a linear search as it was are accepted, and give what the first Dataset gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import load, search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
IRIS = load("iris").iloc[::3]


def assert_alike(found, expected):
    xr.testing.assert_allclose(found.reindex_like(expected).isel(m=[-9, -1]), expected.isel(m=[-9, -1]))


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("dims", [["term"], ["response"], ["term", "response"]])
def test_terms_and_responses_in_another_order(dims, tmp_path):
    formula, turn = (
        "sepal_length + petal_length + sepal_width ~ petal_width + species",
        dict.fromkeys(dims, 1),
    )
    study = fs.search(IRIS, formula, lam=[[1, 0, 0.5]]).fs.simulate(2).fs.monitor("distance_limits")
    moved = study.roll(turn, roll_coords=True)
    expected = study.fs.monitor("fit").coef.compute()
    for ds in (moved, fs.open_archive(moved.fs.save(tmp_path / "a.nc"))):
        found = ds.fs.monitor("fit", "distance_limits")
        assert found.term.equals(moved.term) and found.response.equals(moved.response)
        assert_alike(found.coef, expected)
    back = found.reindex(term=study.term, response=study.response)
    assert_alike(back.fs.monitor("fit").coef, expected)
    xr.testing.assert_equal(moved.fs.outliers(), study.fs.outliers())
    predicted = [ds.fs.fit(lam="1,0,0.5", m=50).predict(IRIS[:3]) for ds in (moved, study)]
    pd.testing.assert_frame_equal(*predicted, check_like=True)


@pytest.mark.parametrize("dims", [["group"], ["term"], ["group", "term"]])
def test_groups_in_another_order(dims):
    ds = fs.search(IRIS, groups="species", covariance="separate", priors=[0.5, 0.3, 0.2])
    moved = ds.roll(dict.fromkeys(dims, 1), roll_coords=True)
    assert_alike(moved.fs.monitor("posterior").posterior, ds.fs.monitor("posterior").posterior)
    assert_alike(moved.fs.classify(IRIS[:2]), ds.fs.classify(IRIS[:2]))
    fits = [one.fs.fit(lam=[1, 1, 1, 1], m=50) for one in (moved, ds)]
    pd.testing.assert_frame_equal(fits[0].params, fits[1].params, check_like=True)
    pd.testing.assert_frame_equal(*(fit.flag(IRIS[::7]) for fit in fits), check_like=True)
    pd.testing.assert_frame_equal(*(fit.predict(IRIS[::7]) for fit in fits), check_like=True)


def test_other_priors_and_other_powers():
    priors = [0.6, 0.2, 0.2]
    edited = fs.search(IRIS, groups="species").assign(prior=("group", priors)).fs.monitor("posterior")
    expected = fs.search(IRIS, groups="species", priors=priors).fs.monitor("posterior")
    assert_alike(edited.fs.monitor("posterior").posterior, expected.posterior)

    ds, kept = search("wool", lam=0), search("wool", lam=0.5, search_lam=0)
    edited = ds.assign(power=ds.power + 0.5).assign_coords(lam=[0.5])
    assert_alike(*(one.fs.monitor("score").fs.simulate(2).score for one in (edited, kept)))
    for stale in (ds.fs.monitor("score"), ds.fs.simulate(2)):
        with pytest.raises(fs.InputError, match="no longer belongs"):
            stale.assign(power=ds.power + 0.5).assign_coords(lam=[0.5]).fs.history()


def test_reordering_excuses_no_other_edit():
    study = search("wool", lam=0).fs.simulate(2)
    for edited in (study.assign(y=study.y + 1), study.assign(y_replicate=study.y_replicate * 2)):
        with pytest.raises(fs.InputError, match="no longer belongs"):
            edited.sortby("term").fs.monitor("score").compute()
    counts = fs.search(y=np.arange(20) % 5, X=np.arange(20.0), model="poisson")
    with pytest.raises(fs.InputError, match="'X' has been changed or reordered"):
        counts.isel(term=[1, 0]).fs.history()
