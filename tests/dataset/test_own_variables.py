"""A variable that the user made of a monitor's output is theirs, and a changed monitor is another monitor."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.archive.studies import searched, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr|normal bands)")


def _through_zarr(ds, folder):
    ds.to_zarr(folder / "a.zarr")
    return xr.open_zarr(folder / "a.zarr")


FORMS = {
    "lazy": lambda ds, _: ds,
    "computed": lambda ds, _: ds.compute(),
    "reopened": lambda ds, folder: fs.open_archive(ds.fs.save(folder / "a.nc")),
    "zarr": _through_zarr,
}
EDITS = {
    "abs": lambda ds: abs(ds.score),
    "where": lambda ds: ds.score.where(ds.m < 45),
    "shift": lambda ds: ds.score.shift(m=1),
    "roll": lambda ds: ds.score.roll(lam=1),
    "data": lambda ds: ds.score.copy(data=ds.score.data**2),
    "borrowed": lambda ds: (
        fs.search(fs.load_example("poison"), ds.formula, lam=[-1, 0]).fs.monitor("score").score
    ),
}


@pytest.fixture(params=FORMS)
def form(request, tmp_path_factory):
    return lambda ds: FORMS[request.param](ds, tmp_path_factory.mktemp("form"))


@pytest.fixture(scope="module")
def ds():
    return searched("poison").fs.monitor("score")


@pytest.mark.partly_slow(quick=1)
def test_an_output_is_still_one(ds, form):
    held = form(ds).isel(m=slice(3, None))
    xr.testing.assert_identical(simulated(held, 2).score, simulated(ds, 2).score.isel(m=slice(3, None)))
    assert held.fs.monitor("score").score.chunks
    for one, name in ((held, "score"), (held.rename(score="T"), "T")):
        np.testing.assert_allclose(one.fs.envelope(name, q=0.975), 1.96, atol=1e-3)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edited_output_is_never_replaced(ds, form, edit):
    for mine in (form(ds.assign(score=edit(ds))), (held := form(ds)).assign(score=edit(held))):
        for call, says in [
            (lambda ds: simulated(ds, 2), "'score'"),
            (lambda ds: ds.fs.monitor("score"), "'score' no longer holds"),
            (lambda ds: ds.fs.envelope("score"), "no closed-form"),
        ]:
            with pytest.raises(fs.InputError, match=says):
                call(mine)


@pytest.mark.partly_slow(quick=2)
def test_a_normal_statistic_of_the_other_sign_keeps_its_envelope(ds, form):
    xr.testing.assert_equal(form(ds.assign(other=-ds.score)).fs.envelope("other"), ds.fs.envelope("score"))


@pytest.mark.partly_slow(quick=1)
def test_a_variable_of_another_name_is_kept(ds, form):
    mine = form(
        ds.assign(square=ds.score**2, copy=ds.score, last=ds.score.isel(m=-1, replicate=0, drop=True))
    )
    xr.testing.assert_identical(mine.fs.monitor("score").compute(), mine.compute())
    with pytest.raises(fs.InputError, match=r"'square' and 'copy'|'copy' and 'square'"):
        simulated(mine, 2)
    xr.testing.assert_identical(simulated(mine.drop_vars(["square", "copy"]), 2)["last"], mine["last"])
    expected = ds.fs.envelope("score")
    xr.testing.assert_equal(
        mine.drop_vars(["score", "copy"]).fs.envelope(fs.list_monitors()["score"]), expected
    )


def test_a_derived_variable_has_only_the_null_law_and_tail_that_it_is_given(ds):
    declared = ds.assign(square=(ds.score**2).assign_attrs(reference="chi2", df=1))
    np.testing.assert_allclose(declared.fs.envelope("square", q=0.95), 3.8415, atol=1e-4)
    study = simulated(ds.fs.monitor("mdr"), 19)
    study["low"] = -study.mdr
    with pytest.warns(fs.FstensorWarning, match="both tails count"):
        inherited = study.fs.pvalue("low")
    study["low"].attrs = {}
    xr.testing.assert_equal(inherited, study.fs.pvalue("low"))


def _scaled(by):
    @fs.monitor(name="big")
    def big(block, plus=0):
        return by * block.y.max(axis=1) * np.ones(len(block.m)) + plus

    return fs.monitor(name="big", block=True)(big.function)


@pytest.mark.partly_slow(quick=1)
def test_a_changed_monitor_is_run_and_an_unchanged_one_is_read(form):
    study = simulated(searched("wool"), 5)
    held = form(study.fs.monitor(_scaled(1), plus=1))
    expected = study.y_replicate[0, 1:].max().values
    assert held.fs.envelope(_scaled(1000), q=1).sel(m=27) == 1000 * expected + 1
    assert held.fs.envelope(_scaled(1), q=1).sel(m=27) == expected + 1
    assert held.fs.monitor(_scaled(2)).big[0, -1, 0] == 2 * 3636


def test_stored_results_of_an_unchanged_monitor_need_no_record(tmp_path):
    study = simulated(searched("wool"), 5).fs.monitor(_scaled(3))
    held = fs.open_archive(study.fs.save(tmp_path / "a.nc")).drop_vars("events")
    xr.testing.assert_equal(held.fs.envelope(_scaled(3)), study.fs.envelope("big"))
