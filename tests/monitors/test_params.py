"""The monitor `params` gives the coefficients of `fit(lam, m)`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import load, search
from tests.released import programs


def test_wool_on_the_scale_of_the_table():
    wool = load("wool")
    ds = search("wool", lam=0).fs.monitor("params", "fit").sel(lam=0, replicate=0)
    X = np.column_stack([np.ones(27), wool[["length", "amplitude", "load"]]])
    assert_allclose(ds.params.sel(m=27), np.linalg.lstsq(X, np.log(wool.cycles))[0])
    assert "normalised" in ds.coef.comment


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("name", [name for name in programs.SEARCHES if name != "simple-form"])
def test_it_equals_the_fit_of_every_model(name):
    ds = programs.search(name).sel(m=[30, 38]).fs.monitor("params")
    for lam in ds.lam.values:
        for m in ds.m.values:
            found = ds.params.sel(lam=lam, m=m, replicate=0).to_pandas()
            expected = ds.fs.fit(lam, m).params
            if name == "sur":
                found = pd.Series({f"{y}: {term}": value for (term, y), value in found.stack().items()})
                assert (found.drop(expected.index) == 0).all()
                found = found[expected.index]
            assert_allclose(found, expected.loc[found.index], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The regression is weak")
@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize(
    "arguments",
    [
        {"formula": "y ~ x - 1", "lam": 0.5},
        {"formula": "y ~ site + x - 1", "lam": 1, "weights": "trials"},
        {"formula": "y ~ x", "lam": -1, "search_lam": 0},
        {"formula": "y ~ x", "lam": 0, "variance": "~ log(x)"},
    ],
)
def test_a_replicate_has_the_coefficients_of_its_own_data(arguments):
    arguments |= {"model": "heteroskedastic"} if "variance" in arguments else {}
    study = fs.search(programs.table(), **arguments).isel(m=[-1]).fs.monitor("params")
    study = study.fs.simulate(1).isel(lam=0, replicate=1)
    drawn = programs.table().assign(y=study.y_replicate.values[:, 0])
    expected = fs.search(drawn, **arguments).fs.fit(arguments["lam"], len(drawn)).params
    assert_allclose(study.params.squeeze(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The start determines only")
def test_a_coefficient_that_the_subset_leaves_open_is_missing():
    start = load("poison").query("treatment != 'D'").index[::2]
    ds = search("poison", lam=-1, start=start).isel(m=0).fs.monitor("params")
    expected = ds.fs.fit(-1, len(start)).params
    assert expected.isna().sum() == 1
    assert_allclose(ds.params.squeeze(), expected)


@pytest.mark.slow
def test_it_equals_the_fit_where_a_large_search_was_not_refitted():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=1500)
    ds = fs.search(y=rng.poisson(np.exp(2 + x)), X=x, model="poisson").isel(lam=0, replicate=0)
    m = ds.m[~ds.refitted][500].item()
    assert_allclose(ds.sel(m=m).fs.monitor("params").params, ds.fs.fit(ds.lam.item(), m).params, rtol=1e-9)


def test_a_users_monitor_keeps_the_name(tmp_path):
    @fs.monitor(dims="term")
    def params(step):
        return 2 * step.coef

    study = search("wool", lam=0).fs.monitor(params, "fit").fs.simulate(2).fs.extend(1)
    assert_allclose(study.params, 2 * study.coef)
    with pytest.raises(fs.InputError, match="cannot be run again"):
        fs.open_archive(study.fs.save(tmp_path / "a.nc")).fs.extend(1)
