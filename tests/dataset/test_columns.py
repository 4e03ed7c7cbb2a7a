"""The table's columns as coordinates, `carry=`, and the views that masks need in memory."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from fstensor import cli
from tests.datasets import load, search
from tests.released import programs

V1 = Path(__file__).parents[1] / "archive/fixtures/v1"


def synthetic(**columns):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 2, 30)
    return pd.DataFrame({"x": x, "out": np.exp(x + rng.normal(0, 0.1, 30))} | columns)


def reopened(ds, folder):
    return fs.open_archive(ds.fs.save(folder / "a.nc"))


def test_used_columns_keep_their_values_and_types(tmp_path):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(30) ** 2, "D")
    data = synthetic(dose=[5, 10, 20] * 10, group=["é", "b"] * 15, when=dates, weights=np.arange(1.0, 31))
    ds = fs.search(data, "log(out) ~ log(x) + C(dose) + group + when", lam=1, weights="weights")
    for one in (ds, reopened(ds, tmp_path), ds.fs.simulate(2), ds.fs.extend(lam=0)):
        for name in ("x", "out", "dose", "group", "when"):
            assert one.coords[name].to_series().tolist() == data[name].tolist()
        assert one.entry_step.groupby("group").mean().group.values.tolist() == ["b", "é"]


@pytest.mark.slow
def test_zoned_times_and_durations(tmp_path):
    waits = pd.to_timedelta(np.arange(30) % 7, "h")
    data = synthetic(at=pd.date_range("2020-01-01", periods=30, tz="Europe/Rome"), wait=waits)
    ds = reopened(fs.search(data, "out ~ at + wait", lam=0), tmp_path)
    assert ds.fs.table()[["at", "wait"]].to_numpy().tolist() == data[["at", "wait"]].to_numpy().tolist()
    assert ds.wait.to_series().tolist() == waits.tolist()
    assert ds["at"][0] == np.datetime64("2019-12-31T23:00") and "UTC" in ds["at"].comment


def test_carried_columns_of_every_kind(tmp_path):
    gap = np.arange(30) == 4
    extra = {
        "label": pd.Series([f"u{i}" for i in range(30)]).mask(gap),
        "flag": gap,
        "unsure": pd.array(gap, "boolean").take(np.where(gap, -1, 0), allow_fill=True),
        "count": pd.Series(range(30), dtype="Int64").mask(gap),
        "kind": pd.Categorical([2, 1] * 15),
        "day": pd.Series(pd.date_range("2020-01-01", periods=30)).mask(gap),
        "empty": None,
    }
    data = synthetic(code=pd.Series(2**60 + np.arange(30), dtype="Int64").mask(gap), **extra)
    data.loc[7, "x"] = np.nan
    with pytest.warns(fs.FstensorWarning):
        ds = fs.search(data, "out ~ .", lam=0, carry=[*extra, "code"], missing="drop")
    assert ds.term.values.tolist() == ["Intercept", "x"] and ds.sizes["unit"] == 29
    for one in (ds, reopened(ds, tmp_path)):
        for name in extra:
            found, expected = one[name].to_series(), data[name].drop(7)
            assert found.isna().tolist() == expected.isna().tolist()
            assert found.dropna().tolist() == expected.dropna().tolist()
        assert one.unit[one.flag].item() == 4 and one.code.sel(unit=1) == str(2**60 + 1)
        assert set(one.fs.table()) == set(data)


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("name", ["m", "lam", "model", "power", "km/h", "input_1", "fstensor", "entry_step"])
def test_a_name_that_is_not_free_is_still_in_the_tables(name, tmp_path):
    data = synthetic(**{name: np.arange(30.0) ** 2})
    used = fs.search(data, f"out ~ x + `{name}`", lam=0)
    for ds in (used, reopened(fs.search(data, "out ~ x", lam=0, carry=name), tmp_path)):
        assert ds.model == "regression" and ds.m[-1] == 30 and ds.power.item() == 0
        assert ds.fs.table()[name].tolist() == data[name].tolist()
        units = ds.fs.by_unit()
        assert units.get(f"{name}_data", units[name]).tolist() == data[name].tolist()


def test_a_column_gives_its_name_to_a_monitor_or_a_result(tmp_path):
    data = synthetic(score=np.arange(30.0) % 7, outlier=[True, False] * 15, signal="a", mdr=np.arange(30))
    ds = fs.search(data, "out ~ x + score", lam=0, carry=["outlier", "signal", "mdr"])
    assert ds.fs.envelope("mdr").dims == ("lam", "m", "quantile") and not ds.fs.outliers().outlier.any()
    monitored = reopened(ds.fs.monitor("score", "mdr").fs.simulate(2), tmp_path)
    assert "m" in monitored.score.dims and monitored.score_data.values.tolist() == data.score.tolist()
    pd.testing.assert_frame_equal(monitored.fs.table(), ds.fs.table(), check_like=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": synthetic(), "formula": "out ~ x", "carry": ["outt"]}, "Did you mean 'out'"),
        ({"data": synthetic(), "formula": "out ~ x", "carry": np.ones(30)}, "names of columns"),
        ({"y": synthetic().out, "carry": "x"}, "needs a table"),
    ],
)
def test_what_cannot_be_carried(arguments, message):
    with pytest.raises(fs.InputError, match=message):
        fs.search(**arguments)


def test_the_command_line_carries_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = synthetic(note=["=1+1", "b"] * 15, status="old")
    data.to_csv("data.csv", index=False)
    flags = ["--carry", "note", "--carry", "status", "--lam", "0", "-o", "a.nc", "--units", "units.csv"]
    assert cli.main(["run", "data.csv", "out ~ .", *flags]) == 0
    assert fs.open_archive("a.nc").note.values.tolist() == data.note.tolist()
    first = pd.read_csv("units.csv").iloc[0]
    assert first[["status", "note", "status_data"]].tolist() == ["inlier", "'=1+1", "old"]


def test_columns_are_found_among_the_variables_too():
    ds = fs.search(synthetic(**{"a b": 1}), "out ~ x", lam=0, carry="a b")
    assert ds.reset_coords().fs.by_unit().equals(ds.fs.by_unit())


def test_a_model_keeps_its_own_option_called_carry():
    @fs.model(name="carrying")
    class Carrying:
        def __init__(self, carry=0.0):
            self.carry = carry

        def fit(self, y, X, previous):
            return np.linalg.lstsq(X, y)[0]

        def distance(self, params, y, X):
            return abs(y - X @ params - self.carry)

    ds = fs.search(synthetic(), "out ~ x", model=Carrying, carry=0.5, n_subsets=10)
    assert '"carry": 0.5' in ds.model_options


def test_an_edited_coordinate_changes_no_result():
    ds = search("poison", lam=-1)
    expected = ds.fs.fit(lam=-1, m=40).params
    with warnings.catch_warnings(action="error"):
        relabelled = ds.assign_coords(poison=ds.poison.str.lower(), double=ds.time * 2)
        assert relabelled.fs.fit(lam=-1, m=40).params.equals(expected)
        assert relabelled.fs.table().equals(ds.fs.table())
    with pytest.warns(fs.FstensorWarning, match="'time' have been changed"):
        assert ds.assign_coords(time=ds.time * 60).fs.fit(lam=-1, m=40).params.equals(expected)
    with pytest.raises(fs.InputError, match="no longer matches"):
        ds.assign_coords(lam=[0.0]).fs.by_unit()
    with pytest.raises(fs.InputError, match="no longer the steps"):
        ds.fs.monitor("score").assign_coords(m=ds.m + 1).fs.by_step()


@pytest.mark.filterwarnings("ignore:.*last written by another program", "ignore:String dimension")
@pytest.mark.parametrize("source", ["fresh", "format 1"])
def test_a_copy_by_plain_xarray_keeps_the_columns(source, tmp_path):
    path = V1 / "poison_modified.nc"
    if source == "fresh":
        path = search("poison_modified", lam=-1).fs.save(tmp_path / "a.nc")
    xr.load_dataset(path).to_netcdf(tmp_path / "copy.nc")
    copy = fs.open_archive(tmp_path / "copy.nc")
    expected = load("poison_modified")
    assert copy.fs.table()[list(expected)].to_numpy().tolist() == expected.to_numpy().tolist()
    assert copy.treatment.values.tolist() == expected.treatment.tolist()


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("name", programs.SEARCHES)
def test_every_model_and_its_old_archive_can_be_queried(name):
    fresh = programs.search(name).fs.monitor(*programs.SEARCHES[name][1])
    assert [
        key for key, stored in fresh.variables.items() if not {"long_name", "comment"} <= set(stored.attrs)
    ] == []
    for ds in (fresh, fs.open_archive(programs.FIXTURES / f"{name}.nc")):
        one = ds.isel(lam=0, replicate=0)
        assert one.unit[one.in_subset.sel(m=38)].values.tolist() == one.fs.subset(38).tolist()
        for column in set(ds.fs.table()) - {"y"}:
            assert ds[column].values.tolist() == programs.table()[column].tolist()
        assert one.fs.by_unit().entry_step.tolist() == one.entry_step.values.tolist()
        steps = one.fs.by_step()
        assert (steps.n_joined - steps.n_left).cumsum().tolist() == ds.m.values.tolist()


def test_the_views_are_in_memory_only_where_they_are_small(monkeypatch):
    ds = search("wool", lam=[0, 1])
    joined = fs.concat([ds.sel(lam=[1]), ds.sel(lam=[0])], "lam")
    assert not joined.chunks and not ds.fs.extend(lam=0.5).chunks
    assert ds.fs.monitor("score").score.chunks and ds.fs.simulate(2).in_subset.chunks
    monkeypatch.setattr("fstensor.dataset.graph._SMALL_VIEW_BYTES", 1000)
    large = fs.search(load("wool"), ds.formula, lam=[0, 1])
    assert large.in_subset.chunks and not large.entry_step.chunks
    xr.testing.assert_identical(large, ds)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("first", "expected"), [([0], [-1, 0, 0.5]), ([0, 1], [-1, 0, 0.5, 1]), ([1, 0], [1, 0.5, 0, -1])]
)
def test_added_powers_are_put_in_order(first, expected):
    grown = search("wool", lam=first).fs.monitor("score").fs.simulate(2).fs.extend(lam=[0.5, -1])
    whole = search("wool", lam=expected).fs.monitor("score").fs.simulate(2)
    xr.testing.assert_equal(grown, whole)
