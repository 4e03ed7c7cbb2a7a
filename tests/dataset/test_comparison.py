"""`fs.compare`, and the tidy tables of a search and of a comparison."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.datasets import load, search


@pytest.fixture(scope="module")
def additive():
    return search("poison", lam=[-1, 1]).fs.monitor("score", "fit", "mdr")


@pytest.fixture(scope="module")
def full():
    return fs.search(load("poison").iloc[1:], "time ~ poison * treatment", lam=[-1, 0]).fs.monitor(
        "score", "fit"
    )


def test_each_search_keeps_its_values_and_has_gaps_elsewhere(additive, full):
    both = fs.compare({"additive": additive, "full": full})
    assert set(both.data_vars) == {"score", "coef", "t_stat", "s2", "r2", "entry_step"}
    assert both.score.chunks and both.score.attrs == additive.score.attrs
    assert both.lam.values.tolist() == [-1, 0, 1] and both.n_terms.values.tolist() == [6, 12]
    assert both.poison.values.tolist() == load("poison").poison.tolist()
    for label, ds in {"additive": additive, "full": full}.items():
        for name in ("score", "coef", "entry_step"):
            compared = both[name].sel(search=label).compute()
            own = compared.sel({dim: ds[dim].values for dim in ds[name].dims})
            np.testing.assert_array_equal(own, ds[name])
            assert compared.count() == own.count()


def test_slices_studies_and_other_models(additive):
    links = fs.search(load("poison").assign(time=load("poison").time * 60), additive.formula, model="gamma")
    searches = {"slice": additive.sel(lam=-1, m=44), "study": additive.fs.simulate(3), "gamma": links}
    compared = fs.compare(searches)
    assert list(compared.data_vars) == ["entry_step"] and compared.replicate.values.tolist() == [0]
    assert compared.time.dims == ("search", "unit") and compared.poison.dims == ("unit",)
    assert compared.fs.by_unit().groupby("search").size().to_dict() == {
        "slice": 48,
        "study": 96,
        "gamma": 48 * links.sizes["lam"],
    }


def test_searches_without_monitors_get_the_test_of_the_fan_plot():
    assert set(fs.compare({1: search("wool"), 2: search("poison")}).data_vars) == {"score", "entry_step"}


def test_no_variable_gets_a_null_distribution_that_is_not_its_own(additive):
    soil = search("soil")
    tests = fs.compare({"all": soil.fs.monitor("glr"), "two": soil.fs.monitor("glr", free=["P", "K"])})
    assert not {"reference", "df"} & set(tests.glr.attrs)
    with xr.set_options(keep_attrs=True):  # as newer releases of xarray do anyway
        squared = additive.assign(score=additive.score**2)
    assert "reference" not in fs.compare({"a": additive, "b": squared}).score.attrs


def test_what_cannot_be_compared(additive):
    for searches, message in [
        ([additive], "by name"),
        ({}, "by name"),
        ({"a": additive.score}, "'a' is a DataArray"),
        ({"a": xr.Dataset()}, "'a' cannot be compared"),
        ({"a": additive.assign_coords(lam=[2, 3])}, "no longer matches"),
        ({"a": additive, "b": additive.fs.simulate(1).sel(replicate=[1])}, "no replicate in common"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            fs.compare(searches)
    with pytest.raises(fs.InputError, match="no record"):
        fs.compare({"a": additive}).fs.recommend()


def test_xarray_joins_two_formulas(additive):
    other = fs.search(load("poison"), "time ~ poison * treatment", lam=[-1, 1]).fs.monitor(
        "score", "fit", "mdr"
    )
    joined = xr.concat([additive, other], "formula", join="outer", data_vars="all")
    np.testing.assert_array_equal(joined.score.isel(formula=1).sel(m=other.m), other.score)


def test_a_row_for_each_step(additive):
    steps = additive.assign(square=additive.score**2).sel(m=[48, 20]).fs.by_step()
    assert steps[["lam", "m"]].to_numpy().tolist() == [[-1, 48], [-1, 20], [1, 48], [1, 20]]
    assert list(steps)[2:7] == ["unit", "n_joined", "n_left", "score", "coef[Intercept]"]
    assert additive.sortby("time").fs.by_step().equals(additive.fs.by_step())
    last = steps.iloc[2]
    assert last["coef[poison[T.II]]"] == additive.coef.sel(lam=1, m=48, term="poison[T.II]").values.item()
    assert last.square == last.score**2 and last.unit == additive.fs.history(lam=1).unit.iloc[-1]
    assert list(search("soil").fs.monitor("glr").fs.by_step().filter(like="lam_hat"))[-1].startswith(
        "lam_hat["
    )


def test_a_row_for_each_unit(additive):
    study = additive.sel(lam=1, unit=additive.unit).fs.simulate(2).assign_coords(batch=additive.row % 2)
    units = study.sel(unit=[9, 2]).fs.by_unit(replicate=[2, 0])
    assert list(units) == ["lam", "replicate", "unit", "entry_step", "batch", "poison", "treatment", "time"]
    assert (
        units.entry_step.tolist()
        == study.entry_step.sel(unit=[9, 2], replicate=[2, 0]).T.values.ravel().tolist()
    )
    assert units.time.tolist() == load("poison").time[[9, 2, 9, 2]].tolist()
    assert additive.drop_vars("entry_step").fs.by_unit().equals(additive.fs.by_unit())
    at_step = additive.sel(lam=1, m=40).fs.monitor("residual").fs.by_unit()
    assert at_step.in_subset.sum() == 40 and at_step.residual.notna().all()


def test_a_table_that_cannot_be_made(additive, monkeypatch):
    with pytest.raises(fs.InputError, match="no replicate 3"):
        additive.fs.by_step(3)
    monkeypatch.setattr("fstensor.limits.DENSE_BYTES", 1000)
    with pytest.raises(fs.InputError, match="86 rows"):
        additive.fs.by_step()
