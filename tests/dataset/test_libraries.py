"""What rests on the internals of Dask and xarray, and so fails here when they change."""

import copy
import pickle
import signal
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fstensor as fs
from fstensor.dataset.dask_internals import guarded, selected_from
from fstensor.dataset.xarray_internals import NETCDF_LOCK
from tests.archive.studies import finished, python, searched, simulated, small_blocks

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")


def test_xarray_holds_our_lock_while_it_reads(tmp_path):
    store = xr.backends.NetCDF4DataStore.open(searched("wool").fs.save(tmp_path / "a.nc"))
    with store.lock:
        assert NETCDF_LOCK.locked()
    store.close()


def test_ctrl_c_while_xarray_takes_its_lock_does_not_leave_it_held(tmp_path):
    ds = searched("wool")

    def interrupt_once_a_part_is_held(frame, event, argument):
        if frame.f_code.co_filename == xr.backends.locks.__file__ and NETCDF_LOCK.locked():
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(interrupt_once_a_part_is_held)
    try:
        with pytest.raises(KeyboardInterrupt):
            ds.fs.save(tmp_path / "a.nc")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, previous)
    assert not NETCDF_LOCK.locked()
    assert ds.fs.save(tmp_path / "a.nc").exists()


@pytest.mark.parametrize(
    "labels",
    [range(27), [f"u{i}" for i in range(27)], np.arange(27).astype("M8[D]"), np.linspace(0, 1, 27)],
    ids=["numbers", "text", "dates", "floats"],
)
def test_the_quick_way_builds_the_dataset_that_xarray_would(labels):
    assert hasattr(xr.Dataset, "_construct_direct") and hasattr(xr.Dataset, "_replace_with_new_dims")
    before = fs.search(fs.load_example("wool").set_axis(labels), "cycles ~ length + load")
    ds = before.fs.monitor("score")
    plain = {name: (found.dims, found.values, found.attrs) for name, found in ds.variables.items()}
    usual = xr.Dataset(
        {name: plain[name] for name in ds.data_vars}, {name: plain[name] for name in ds.coords}
    )
    xr.testing.assert_identical(ds, usual.assign_attrs(ds.attrs))
    for name, index in usual.indexes.items():
        assert (ds.indexes[name].dtype, ds[name].dtype) == (index.dtype, usual[name].dtype)
    ds.attrs["mine"] = ds.y.attrs["mine"] = ds.m.attrs["mine"] = 1
    assert "score" not in before and "mine" not in {*before.attrs, *before.y.attrs, *before.m.attrs}


def test_values_use_the_scheduler_that_was_chosen_and_are_the_same():
    study, calls = simulated(searched("wool").fs.monitor("score"), 5), []

    def counting(graph, keys, **_):
        calls.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        chosen = study.score.values
    assert len(calls) == 1
    np.testing.assert_array_equal(study.score.values, chosen)


def test_selections_are_told_from_edits():
    source = da.ones((6, 6), chunks=((1, 3, 2), 3), name="source")
    held = xr.DataArray(guarded(source), dims=("a", "b"))
    for same in (held, held[1:, [4, 0, 2]], held.T.chunk(2), held.isel(a=0), held.copy(deep=True)):
        assert selected_from(same.data) == {"source"}
    assert selected_from(xr.concat([held, held], "a").data, joins=True) == {"source"}
    for edited in (-held, held.where(held > 0), held.shift(a=1), held.cumsum("a"), held.astype(int)):
        assert selected_from(edited.data, joins=True) != {"source"}


SIZES = st.lists(st.integers(0, 5), min_size=1, max_size=5).map(tuple)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(SIZES, SIZES)
def test_even_chunks_hold_the_same_values(rows, columns):
    values = np.arange(sum(rows) * sum(columns)).reshape(sum(rows), sum(columns))
    held = guarded(da.from_array(values, (rows, columns)))
    np.testing.assert_array_equal(held.compute(scheduler="synchronous"), values)
    for sizes in held.chunks if values.size else ():
        assert set(sizes[:-1]) <= {sizes[0]} and 0 < sizes[-1] <= sizes[0]
        held[-1, -1] = values[-1, -1] = -1
        assert held[-1, -1].compute(scheduler="synchronous") == -1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["lazy", "sliced", "reopened"])
def test_a_study_goes_to_zarr_and_still_works(form, tmp_path):
    with small_blocks("256KiB"):
        study = simulated(searched("poison").fs.monitor("score"), 30)
        study = fs.open_archive(study.fs.save(tmp_path / "a.nc")) if form == "reopened" else study
        study = study.isel(replicate=[0, *range(5, 28)], m=slice(20, None)) if form == "sliced" else study
        study.to_zarr(tmp_path / "a.zarr")
    stored = xr.open_zarr(tmp_path / "a.zarr")
    xr.testing.assert_identical(stored.compute(), study.compute())
    xr.testing.assert_identical(stored.fs.envelope("mdr"), study.fs.envelope("mdr"))
    assert stored.fs.history(replicate=7).equals(study.fs.history(replicate=7))
    assert str(stored.fs.recommend()) == str(study.fs.recommend())
    xr.testing.assert_identical(simulated(stored, 2).score.compute(), simulated(study, 2).score.compute())


@pytest.fixture(scope="module")
def large():
    return fs.search(y=np.random.default_rng(0).uniform(1, 2, 70_000), lam=1)[["in_subset"]]


CHANGES = {
    "chunk": lambda ds: ds.chunk(m=5000),
    "pickle": lambda ds: pickle.loads(pickle.dumps(ds)),
    "copy": copy.deepcopy,
    "not": lambda ds: ~ds,
    "arithmetic": lambda ds: 1 - ds * 2,
    "ufunc": np.logical_not,
    "astype": lambda ds: ds.astype(np.int8),
    "where": lambda ds: ds.where(ds.m > 5),
    "concat": lambda ds: xr.concat([ds, ds], "lam"),
    "expand": lambda ds: ds.expand_dims(copy=2),
    "reindex": lambda ds: ds.reindex(lam=[1.0, 2.0]),
    "shift": lambda ds: ds.shift(m=1),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_limit_on_dense_results_follows_them(large, change):
    def refuse_to_run(*_, **__):
        raise AssertionError("it would have been computed")

    changed = change(large)
    for whole in (changed.compute, changed.persist, changed.in_subset.to_numpy):
        with dask.config.set(scheduler=refuse_to_run), pytest.raises(fs.InputError, match="past the limit"):
            whole()


def test_a_result_past_the_limit_can_be_reduced_and_written(tmp_path, monkeypatch):
    monkeypatch.setattr("fstensor.limits.DENSE_BYTES", 8_000)
    ds = fs.search(fs.load_example("poison"), "time ~ poison + treatment")
    with pytest.raises(fs.InputError, match="past the limit"):
        ds.compute()
    assert ((~ds.in_subset).sum("unit").values[0, :, 0] == 48 - ds.m).all()
    ds.to_zarr(tmp_path / "a.zarr")
    assert (xr.open_zarr(tmp_path / "a.zarr").in_subset.sum("unit") == ds.m).all()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    "setting",
    [
        {"array.chunk-size": 50_000},
        {"optimization.fuse.active": False},
        {"tokenize.ensure-deterministic": True},
        {"array.rechunk.threshold": 1},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_dask_settings_change_no_number(setting, tmp_path):
    expected = simulated(searched("wool").fs.monitor("score"), 30).compute()
    with dask.config.set(setting):
        study = simulated(searched("wool").fs.monitor("score"), 30)
        xr.testing.assert_identical(fs.open_archive(study.fs.save(tmp_path / "a.nc")).compute(), expected)
        xr.testing.assert_identical(study.fs.envelope("score"), expected.fs.envelope("score"))


PLANNING = """
import fstensor as fs
for call in (lambda: fs.search(y=[1, 2, 4, 8, 9, 11]).fs.monitor("score"), lambda: fs.open_archive("a.nc")):
    try:
        call()
    except fs.InputError as error:
        print(error)
"""


@pytest.mark.slow
def test_query_planning_is_named(tmp_path):
    output, _ = finished(python("-c", PLANNING, folder=tmp_path, env={"DASK_ARRAY__QUERY_PLANNING": "True"}))
    assert output.count("array.query-planning") == 2
