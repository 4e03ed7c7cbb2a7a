"""Units that are labelled by times come back in the user's zone and type."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs

N = 30
ODD = 3  # the outlier. In Rome it is the second 2 o'clock of the night when the clocks go back.
LABELS = {
    "zoned": pd.date_range("2024-10-27", periods=N, freq="h", tz="Europe/Rome"),
    "months": pd.period_range("2024-01", periods=N, freq="M"),
    "durations": pd.to_timedelta(np.arange(N) * 7 - 20, "h"),
    "offset": pd.date_range("2024-01-01 00:00:00.000000001+05:30", periods=N, freq="D"),
    "weeks": pd.period_range("2024-01-01", periods=N, freq="W-WED"),
    "fiscal quarters": pd.period_range("2020Q1", periods=N, freq="Q-MAR"),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*last written by another program")


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (i > 1)) for i, name in enumerate(LABELS)]
)
def table(request):
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 5, N)
    y = 10 + 2 * x + rng.normal(0, 0.3, N) + 9 * (np.arange(N) == ODD)
    return pd.DataFrame({"x": x, "y": y}, LABELS[request.param])


@pytest.fixture(params=["fresh", "reopened"])
def ds(request, table, tmp_path):
    searched = fs.search(table, "y ~ x", lam=1)
    return searched if request.param == "fresh" else fs.open_archive(searched.fs.save(tmp_path / "a.nc"))


def assert_same(labels, expected):
    """With the same offsets and lengths of period, which equality alone does not show."""
    labels = pd.Index(list(labels))
    assert list(labels) == list(expected)
    assert list(map(str, labels)) == list(map(str, expected))


def test_results_are_labelled_as_the_table_is(ds, table):
    index = table.index
    odd = index[[ODD]]
    fit = ds.fs.fit()
    assert_same(ds.unit.values, index)
    assert_same(ds.fs.recommend().outliers, odd)
    assert_same(ds.fs.history().unit[-1:], odd)
    assert_same(ds.fs.by_step().unit[-1:], odd)
    assert_same(ds.fs.subset(N - 1), index.delete(ODD))
    assert_same(fit.subset, index.delete(ODD))
    assert ds.sel(unit=ds.entry_step.squeeze().idxmax().values).row == ODD
    assert_same(ds.isel(unit=ODD).fs.table().index, odd)
    for labels in (fit.units.index, fit.predict(table).index, ds.fs.table().index, ds.fs.by_unit().unit):
        assert_same(labels, index)
        assert labels.dtype.kind == index.dtype.kind and labels.dtype != object
    assert ds.unit.isin(ds.fs.recommend().outliers).values.nonzero()[0].tolist() == [ODD]


def test_a_unit_is_found_by_its_time_or_its_text(ds, table):
    index = table.index
    for labels in (index.tolist(), list(map(str, index))):
        assert ds.sel(unit=labels[ODD]).row == ODD
        assert ds.sel(unit=labels[2:5]).row.values.tolist() == [2, 3, 4]
        assert ds.sel(unit=slice(labels[5], labels[7])).row.values.tolist() == [5, 6, 7]
        assert ds.drop_sel(unit=labels[1:]).row.values.tolist() == [0]
        assert ds.fs.history(unit=labels[ODD]).m.tolist()[-1] == N
        assert_same(fs.search(table, "y ~ x", lam=1, start=labels[:4]).fs.subset(4), index[:4])
    for copy in (
        ds,
        pickle.loads(pickle.dumps(ds)),
        ds.copy(deep=True),
        ds.isel(unit=slice(9)),
        ds.fs.outliers(),
    ):
        assert copy.sel(unit=str(index[ODD])).row == ODD
    assert ds.sel(unit=ds.unit[ODD]).row == ODD
    assert ds.fs.history(unit=ds.unit[ODD]).m.tolist()[-1] == N
    with pytest.raises(KeyError):
        ds.isel(unit=slice(9)).sel(unit=index[8:10])
    x = xr.DataArray(table.x.rename_axis("unit"))
    assert (ds.X.sel(term="x") == x).values.tolist() == [True] * N


def test_the_labels_outlast_every_kind_of_file(ds, table, tmp_path):
    ds.to_netcdf(tmp_path / "plain.nc")
    ds.fs.save(tmp_path / "again.nc")
    for name in ("plain.nc", "again.nc"):
        assert_same(fs.open_archive(tmp_path / name).unit.values, table.index)
    with xr.open_dataset(tmp_path / "again.nc") as plain:
        assert plain.unit.values.tolist() == list(map(str, table.index))
        assert_same(plain.fs.recommend().outliers, table.index[[ODD]])
    assert_same(fs.open_archive(tmp_path / "again.nc").fs.recommend(saved=True).outliers, table.index[[ODD]])
    ds.isel(unit=[4, 2]).fs.save(tmp_path / "two.nc")
    assert_same(fs.open_archive(tmp_path / "two.nc").unit.values, table.index[[4, 2]])
    ds.isel(unit=ODD).fs.save(tmp_path / "one.nc")
    assert fs.open_archive(tmp_path / "one.nc").unit.item() == str(table.index[ODD])


def test_searches_of_different_rows_are_compared_by_their_times(table):
    both = fs.compare(
        {"late": fs.search(table[5:], "y ~ x", lam=1), "early": fs.search(table[:-5], "y ~ x", lam=1)}
    )
    assert_same(both.unit.values, table.index)
    assert both.entry_step.sel(unit=table.index[ODD], search="early") == N - 5
    assert_same(both.fs.by_unit().query("search == 'late'").unit, table.index[5:])


def test_a_day_is_selected_on_the_local_clock():
    hours = LABELS["zoned"]
    ds = fs.search(y=pd.Series(np.random.default_rng(0).normal(9, 1, N), hours), lam=1)
    assert ds.sel(unit="2024-10-27").sizes["unit"] == 25
    assert ds.sel(unit=hours[7].tz_convert("Asia/Tokyo")).row == 7
    assert ds.sel(unit=hours[7] + pd.Timedelta("10min"), method="nearest").row == 7
    assert set(ds.fs.history(unit="2024-10-27 05:00").unit) == {hours[6]}
    with pytest.raises(fs.InputError, match="No unit is labelled 2024-10-27 02:00"):  # it occurs twice
        ds.fs.history(unit="2024-10-27 02:00")
