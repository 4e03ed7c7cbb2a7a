"""Archives written by earlier releases open whole, and give the published values."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from fstensor.dataset.edits import require_recorded_settings
from fstensor.dataset.schema import State
from tests.archive.studies import round_trip, simulated, small_blocks

V1 = Path(__file__).parent / "fixtures" / "v1"
COMMON = "X entry_step events in_subset lam m power replicate response row schedule search_power simulated"
# name: the start of its SHA-256, and its other variables
FILES = {
    "poison_modified": ("b51d9fbb9c5e7059", "input_1 input_2 redraws score y_replicate"),
    "soil": (
        "bb9ccf03e70f855f",
        "glr glr_unconverged lam_hat lr_sur lr_sur_first sur_unconverged wald_sur wald_sur_first "
        "own_dates own_text",
    ),
    "iris": ("83bec5476660c087", "covariance_lr group misclassified posterior prior unit_group"),
    "no_constant": ("9be4b5bfb55f7705", "coef mdr r2 redraws s2 score t_stat y_replicate"),
}


def _opened(name):
    return fs.open_archive(V1 / f"{name}.nc")


def _assert_printed(found, expected, decimals=4):
    np.testing.assert_allclose(np.squeeze(found), expected, rtol=0, atol=0.6 * 10**-decimals)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.filterwarnings("error::fstensor.FstensorWarning")
@pytest.mark.parametrize("name", FILES)
def test_opens_whole(name, tmp_path):
    digest, others = FILES[name]
    assert hashlib.sha256((V1 / f"{name}.nc").read_bytes()).hexdigest().startswith(digest), "see its README"
    ds = _opened(name).load()
    assert set(ds.variables) >= {"term", "unit", "y", *COMMON.split(), *others.split()}
    with xr.open_dataset(V1 / f"{name}.nc", drop_variables="own_text") as plain:
        for key, stored in plain.variables.items():
            xr.testing.assert_identical(ds.variables[key], stored)
        assert set(ds.attrs) >= set(plain.attrs)
    assert (ds.in_subset.sum("unit") == ds.m).all()
    np.testing.assert_array_equal(
        ds.y, fs.load_example(name.replace("no_constant", "stackloss"))[ds.response.values]
    )
    ds.attrs.pop("own", None)  # xarray cannot compare an array inside a dict
    round_trip(ds, tmp_path)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("size", ["16MiB", "2KiB"], ids=["small", "large"])
def test_every_stored_result_is_computed_again(name, size):
    with small_blocks(size):
        ds = _opened(name)
    results = [key for key, found in ds.data_vars.items() if "monitor" in found.attrs]
    again = ds.fs.monitor(*{ds[key].attrs["monitor"] for key in results})
    if ds.simulated.any():
        again = again.sel(replicate=[0]).fs.extend(3)  # by the rule that made them
        xr.testing.assert_allclose(again.y_replicate, ds.y_replicate, rtol=1e-9)
        results.append("entry_step")
    late = {"m": slice(ds.n_units // 2, None)}
    xr.testing.assert_allclose(again[results].sel(late), ds[results].sel(late), rtol=1e-6)


@pytest.mark.parametrize("name", FILES)
def test_the_migration_ties_the_record_to_its_data(name):
    ds = _opened(name)
    assert ds.fstensor_format_version == 3
    with pytest.raises(fs.InputError, match="'y' has been changed"):
        ds.assign(y=ds.y + 1).fs.history()
    with xr.open_dataset(V1 / f"{name}.nc") as plain:
        assert plain.fstensor_format_version == 1
        assert plain.fs.history().equals(ds.fs.history())


def test_a_search_without_a_constant_keeps_the_printed_formula(tmp_path):
    old, table = _opened("no_constant"), fs.load_example("stackloss")
    x, y = table.air_flow, table.stack_loss
    new = fs.search(table, old.formula, lam=1)
    for ds, fitted in [(old, y - 1), (fs.open_archive(old.fs.save(tmp_path / "a.nc")), y - 1), (new, y)]:
        coef = ds.fs.monitor("fit").coef.sel(lam=1, m=21, replicate=0)
        np.testing.assert_allclose(coef, x @ fitted / (x @ x))


def test_an_old_search_with_a_constant_has_the_inputs_of_a_new_one():
    old = _opened("poison_modified")
    new = fs.search(fs.load_example("poison_modified"), old.formula, lam=2)
    assert new.input_checksums == old.input_checksums


def test_format_2():
    path = V1.with_name("v2") / "weighted.nc"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith("3d0591cd9db81669"), "see its README"
    ds, table = fs.open_archive(path), fs.load_example("stackloss")
    xr.testing.assert_allclose(ds.fs.monitor("fit").coef, ds.coef)
    x, y, w = table.air_flow, table.stack_loss, table.water_temp
    np.testing.assert_allclose(ds.coef.sel(lam=1, m=21, replicate=0), (w * x) @ y / ((w * x) @ x))
    require_recorded_settings(State(ds))


@pytest.mark.filterwarnings("error::fstensor.FstensorWarning")
def test_format_3():
    paths = [V1.with_name("v3") / name for name in ("bands.nc", "series.nc")]
    digests = [hashlib.sha256(path.read_bytes()).hexdigest()[:16] for path in paths]
    assert digests == ["29633b854fa02e5f", "b2129ff7440541b7"], "see their README"
    bands, series = map(fs.open_archive, paths)
    answer = bands.fs.recommend(saved=True)
    assert (answer.power, answer.outliers) == (-1, [6, 9, 10, 11])
    band = bands.fs.envelope("score", [0.025, 0.5, 0.975]).sel(lam=-1, m=48)
    _assert_printed(band, [-2.0316, 0.1014, 2.6611])
    assert bands.fs.pvalue("score").overall.sel(lam=-1) == 0.005

    assert series.fs.recommend(saved=True).outliers == [7, 23]
    xr.testing.assert_allclose(series.fs.monitor("mdr").mdr, series.mdr, rtol=1e-4)
    again = series.sel(replicate=[0]).fs.extend(2)
    xr.testing.assert_allclose(again.y_replicate, series.y_replicate)


def test_poison():
    ds = _opened("poison_modified")
    for score in (ds.score, ds.fs.monitor("score").score):
        _assert_printed(score.sel(m=48, replicate=0), [22.0802, 10.0129, 2.8691, -2.2933, -8.4143])
        _assert_printed(score.sel(lam=-1, m=44, replicate=0), 1.156, decimals=3)
        xr.testing.assert_allclose(score.sel(m=slice(30, None)), ds.score.sel(m=slice(30, None)))
    assert set(ds.fs.history(lam=-1, last=4).unit) == set(ds.fs.recommend().outliers) == {6, 9, 10, 11}
    assert ds.attrs["simulation_fit_at"] == 44
    np.testing.assert_array_equal(
        ds.fs.envelope("score", q=1)[:, -1, 0], ds.score[:, -1, 1:].max("replicate")
    )
    assert simulated(ds, 5).score.sel(m=48).notnull().sum() == 5 * 6


def test_soil():
    ds = _opened("soil")
    expected = {"glr": [140.1495, 3.8562], "wald_sur": [514.9011, 13.1799], "lr_sur": [228.7159, 10.8168]}
    for one in (ds, ds.fs.monitor("glr", "wald_sur")):
        for name, values in expected.items():
            _assert_printed(one[name].sel(m=57), values)
    _assert_printed(ds.lam_hat.sel(lam="1,1,1,1,1", m=57), [-0.2389, -0.0308, 0.0139, -0.8595, -0.2455])
    assert ds.fs.history(lam=[1, 1, 0, -1, 0], last=4).unit.tolist() == [55, 24, 19, 20]
    assert ds.own_dates.values.astype(str).tolist() == ["1997-01-01T00:00:00", "NaT"]
    assert ds.own_text.fillna("missing").values.tolist() == ["λ", "missing"]
    items = [None, (1, -np.inf), b"\xff", np.float32(0.5), np.arange(2)]
    assert repr(ds.attrs["own"]) == repr({"flag": True, "items": items})


def test_iris():
    ds, table = _opened("iris"), fs.load_example("iris").loc[[71, 84, 134]]
    for posterior in (ds.posterior, ds.fs.monitor("posterior").posterior, ds.fs.classify(table)):
        own = [posterior.sel(m=150, unit=unit, group=group) for unit, group in table.species.items()]
        _assert_printed(own, [0.2532, 0.1434, 0.2706])
    _assert_printed(ds.covariance_lr.sel(m=150), 149.6564)
    _assert_printed(ds.misclassified.sel(m=150), 3)
    _assert_printed(ds.entry_step.sel(unit=[84, 33, 34, 15, 16, 42]), [142, 137, 140, 143, 146, 149])
    assert ds.in_subset.sel(unit=84, m=[141, 142]).values.ravel().tolist() == [False, True]
