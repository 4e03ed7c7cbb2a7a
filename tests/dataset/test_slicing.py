"""Slicing before a method gives what slicing after it does, or an error that names what is gone."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
SLICES = pytest.mark.parametrize(
    "where",
    [
        {"lam": -1},
        {"lam": [0.5, -1]},
        {"m": 44},
        {"m": slice(30, 46)},
        {"m": [48, 20, 33]},
        {"lam": 0, "m": 48},
    ],
    ids=str,
)


@pytest.fixture(scope="module")
def study():
    return search("poison_modified").fs.simulate(20, fit_at=44)


@pytest.mark.partly_slow(quick=3)
@SLICES
@pytest.mark.parametrize("replicate", [slice(None), 0, 7, [3, 0, 11]], ids=str)
def test_monitors(study, where, replicate):
    where, monitors = where | {"replicate": replicate}, ("score", "cook", "mdr", "residual")
    before, after = study.sel(where).fs.monitor(*monitors), study.fs.monitor(*monitors).sel(where)
    xr.testing.assert_allclose(before[list(monitors)], after[list(monitors)], rtol=1e-12)


@pytest.mark.partly_slow(quick=2)
@SLICES
def test_simulations_envelopes_and_p_values(study, where):
    sliced = search("poison_modified").sel(where).fs.simulate(20, fit_at=44)
    xr.testing.assert_allclose(sliced.fs.envelope("score"), study.fs.envelope("score").sel(where))
    xr.testing.assert_allclose(
        sliced.fs.pvalue("score").pointwise, study.fs.pvalue("score").pointwise.sel(where)
    )


@pytest.mark.partly_slow(quick=3)
@SLICES
def test_answers(study, where):
    sliced, lam = study.sel(where), {"lam": where.get("lam", slice(None))}
    xr.testing.assert_equal(
        sliced.fs.outliers().drop_vars("m", errors="ignore"), study.fs.outliers().sel(lam)
    )
    history = study.fs.history().query("lam in @sliced.lam.values.ravel() and m in @sliced.m.values.ravel()")
    assert sorted(sliced.fs.history().values.tolist()) == sorted(history.values.tolist())
    assert sliced.fs.recommend().lam in sliced.lam.values


def test_no_method_changes_the_dataset(study, tmp_path):
    ds = study.fs.monitor("score")
    before = ds.copy(deep=True)
    ds.fs.monitor("fit"), ds.fs.simulate(3), ds.fs.envelope("mdr"), ds.fs.pvalue("score"), ds.fs.jumps("cook")
    ds.fs.outliers(), ds.fs.recommend(), ds.fs.save(tmp_path / "a.nc")
    xr.testing.assert_identical(ds, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(unit=slice(10)), "all 48 units"),
        (lambda ds: ds.isel(unit=slice(None, None, -1)), "first order"),
        (lambda ds: ds.isel(term=[0, 1]), "all 6 terms"),
        (lambda ds: ds.isel(event=slice(30)), "'events' has been altered"),
        (lambda ds: ds.assign(events=ds.events * 50), "'events' has been altered"),
        (lambda ds: ds.sel(replicate=[1, 2]), "observed data"),
        (lambda ds: ds.drop_vars("X"), "'X', which has been dropped"),
        (lambda ds: ds.drop_attrs(), "attributes"),
    ],
)
def test_what_is_gone_is_named(study, change, message):
    with pytest.raises(fs.InputError, match=message):
        change(study).fs.recommend()


def test_a_dense_result_past_the_limit_is_refused_and_its_slices_are_not():
    n = 100_000
    ds = fs.search(y=np.random.default_rng(0).normal(size=n), lam=1)
    for whole in (lambda: ds.in_subset.squeeze().T.values, ds.compute, lambda: ds.fs.monitor("residual")):
        with pytest.raises(fs.InputError, match=r"past the limit of 4\.00 GiB"):
            whole()
    assert ds.isel(m=-1).fs.monitor("residual").residual.std().values == pytest.approx(1, abs=1e-4)
