"""What is saved comes back identical, and works."""

import datetime
import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fstensor as fs
from tests.archive.studies import (
    MONITORS,
    assert_same,
    line,
    round_trip,
    searched,
    simulated,
    small_blocks,
)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", MONITORS)
@pytest.mark.parametrize("monitored", [False, True], ids=["bare", "monitored"])
@pytest.mark.parametrize("replicates", [0, 2])
def test_every_model(name, monitored, replicates, tmp_path):
    ds = searched(name).fs.monitor(*MONITORS[name]) if monitored else searched(name)
    round_trip(simulated(ds, replicates) if replicates else ds, tmp_path)


@pytest.mark.slow
def test_a_study_of_many_blocks_is_read_lazily_and_can_be_saved_again(tmp_path):
    with small_blocks():
        study = simulated(searched("poison").fs.monitor("score", "residual"), 40).load()
        with round_trip(study, tmp_path) as reopened:
            assert len(reopened.residual.chunksizes["replicate"]) > 2
            assert_same(fs.open_archive(reopened.fs.save(tmp_path / "again.nc")), study)
            assert_same(pickle.loads(pickle.dumps(reopened)), study)
        assert_same(reopened, study)  # closed, so the file is opened again


def test_around_random_starts_and_long_steps(tmp_path):
    soil = fs.load_example("soil")
    around = fs.search(soil, lam=fs.around([1, 1, 0, -1, 0], values=(0, 1)), step=5).fs.monitor("glr")
    reopened = round_trip(around, tmp_path)
    assert_same(reopened.fs.monitor("glr"), around)
    starts = fs.search(soil, start="random", n_starts=4, seed=2**40).fs.monitor("distance_limits")
    round_trip(simulated(starts, 2), tmp_path)


def test_dropped_units(tmp_path):
    table = line(20).set_axis([f"é{i}" for i in range(20)])
    table.loc["é3", "y"] = np.nan
    with pytest.warns(fs.FstensorWarning):
        ds = fs.search(table, "y ~ x", lam=0, missing="drop")
    assert "é3" in round_trip(ds, tmp_path).attrs["dropped_units"]


LABELS = {
    "text": ["Zürich", "東京", "😀", "", " ", "NA", "nan", "None", "a\nb", "x" * 300, "pad ", "e\u0301"],
    "numbers as text": ["1", "01", "1.0", "1e3", "-0", "2", "3", "4", "5", "6", "7", "8"],
    "integers": [-(2**63) + 2, 2**63 - 1, 2**53 + 1, -32767, -2147483647, *range(7)],
    "floats": [9.969209968386869e36, *np.arange(11) / 3],
    "days": pd.date_range("1850-01-01", periods=12, freq="5000D"),
    "nanoseconds": pd.date_range("2024-02-29 23:59:59.999999995", periods=12, freq="ns"),
    "dates": [datetime.date(2020, month, 1) for month in range(1, 13)],
    "zoned": pd.date_range("2024-03-31", periods=12, freq="h", tz="Europe/Rome"),
}


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_unit_labels(labels, tmp_path):
    ds = fs.search(line(12).set_axis(labels), "y ~ x", lam=0)
    reopened = round_trip(ds, tmp_path)
    pd.testing.assert_frame_equal(reopened.fs.history(), ds.fs.history())
    with xr.open_dataset(tmp_path / "archive.nc") as plain:
        assert list(map(str, plain.indexes["unit"])) == list(map(str, ds.indexes["unit"]))
        assert plain.unit.dtype.kind == ds.unit.dtype.kind


def test_awkward_column_names_and_types(tmp_path):
    table = line(30).set_axis(["durée (s)", "km/h"], axis="columns")
    table["a.b c"] = ["é", "NA"] * 15
    table["when"] = pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(30) ** 2, "h")
    table["flag"] = np.arange(30) % 3 == 0
    ds = fs.search(table, "`durée (s)` ~ `km/h` + `a.b c` + when + flag", lam=0).fs.monitor("fit")
    assert round_trip(ds, tmp_path).response.item() == "durée (s)"


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize(
    "labels",
    [
        ["é", "NA"],
        ["1", "2"],
        [10, -2],
        [0.5, 2.0],
        [True, False],
        pd.Categorical(["b", "a"], categories=["b", "unused", "a"]),
        pd.to_datetime(["2020-01-01", "2021-06-01"]),
    ],
    ids=["text", "numbers as text", "integers", "floats", "booleans", "categories", "dates"],
)
def test_group_labels(labels, tmp_path):
    table = fs.load_example("iris").iloc[50::3, :4].copy()
    table["kind"] = pd.Series(labels).repeat(17).array
    ds = fs.search(table, groups="kind").fs.monitor("posterior")
    reopened = round_trip(ds, tmp_path)
    xr.testing.assert_identical(reopened.fs.classify(table.iloc[:2]), ds.fs.classify(table.iloc[:2]))


@pytest.fixture(scope="module")
def study():
    return simulated(searched("poison").fs.monitor("score", "residual"), 5).persist()


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("dim", ["lam", "m", "replicate", "unit"])
@pytest.mark.parametrize("index", [1, slice(1, None), [1, 0, 1], []], ids=["one", "run", "list", "none"])
def test_slices(study, dim, index, tmp_path):
    round_trip(study.isel({dim: index}), tmp_path)


def test_one_label_of_everything(tmp_path):
    ds = simulated(searched("iris").fs.monitor("posterior"), 1)
    round_trip(ds.isel(dict.fromkeys(ds.dims, -1)), tmp_path)
    round_trip(searched("soil").isel(lam=[], response=[]), tmp_path)


def test_a_slice_keeps_working(study, tmp_path):
    part = study.sel(lam=-1, m=slice(40, 48))
    reopened = round_trip(part, tmp_path)
    assert_same(reopened.fs.monitor("mdr"), part.fs.monitor("mdr"))
    xr.testing.assert_identical(reopened.fs.envelope("score"), part.fs.envelope("score"))


def test_a_users_variables(study, tmp_path):
    units = np.arange(48)
    times = np.array(["NaT", "1500-01-01T00:00:01", "2500-01-01"], dtype="M8[s]")
    ds = study.assign(
        {
            "größe in m": ("unit", units.astype(np.float32)),
            "half": ("unit", units.astype(np.float16)),
            "count": ("unit", units.astype(np.uint8) + 208),
            "edges": ("edge", [np.inf, -0.0, np.nan]),
            "when": ("edge", times),
            "lag": ("edge", np.array([1, "NaT", -1500], dtype="m8[ms]")),
            "note": ("edge", np.array(["é", np.nan, ""], dtype=object)),
            "grid": (("lam", "edge"), [["a", "bb", ""], ["λ", "d", "e"]]),
            "raw": ("edge", np.array([b"\xff", b"", b"ab"])),
            "title": "one text",
            "note_bytes": 1.5,
            "worst": abs(study.score).max("m"),
            "mean": study.score.isel(m=-1).mean(),
            "extreme": study.score > 2,
            "ragged": ("long", da.arange(10, chunks=((3, 0, 6, 1),))),
        }
    ).assign_coords(site=("unit", ["north", "south"] * 24), batch=("replicate", np.arange(6) // 2))
    round_trip(ds, tmp_path)
    with xr.open_dataset(tmp_path / "archive.nc", drop_variables="when", decode_timedelta=True) as plain:
        xr.testing.assert_equal(plain.drop_vars("note"), ds.drop_vars(["when", "note"]))


def test_pandas_columns_come_back_as_their_values(tmp_path):
    words = pd.Series(["a", None, "b"] * 9, dtype="str")
    ds = searched("wool").assign(word=("unit", words), kind=("unit", pd.Categorical(["x", "y", "z"] * 9)))
    reopened = fs.open_archive(ds.fs.save(tmp_path / "a.nc"))
    assert reopened.kind.values.tolist() == ["x", "y", "z"] * 9
    assert reopened.word.fillna("?").values.tolist() == ds.word.fillna("?").values.tolist()


def test_a_users_attributes(tmp_path):
    attrs = {
        "author": "Zoë",
        "empty": "",
        "checked": True,
        "nothing": None,
        "tags": ["one"],
        "none": [],
        "mixed": (1, "a", 2.5),
        "nested": {"a": [1, {2: None}], (1, 2): b"\xff"},
        "huge": 2**70,
        "infinite": -np.inf,
        "single": np.float32(0.1),
        "matrix": np.eye(2),
        "stamp": np.datetime64("2020-01-01T12"),
        "a/b": 1,
        "_NCProperties": "mine",
        "coordinates": "y",
        "long": "é" * 70_000,
    }
    ds = searched("wool").assign_attrs(attrs)
    ds["y"].attrs |= attrs
    assert repr(round_trip(ds, tmp_path).y.attrs) == repr(ds.y.attrs)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "days"},
        {"units": "days since 2000-01-01"},
        {"scale_factor": 2.0, "add_offset": 1.0},
        {"_FillValue": 674.0, "missing_value": 370.0, "valid_max": 500.0},
        {"dtype": "bool", "least_significant_digit": 0, "_Unsigned": "true"},
    ],
    ids=lambda attrs: next(iter(attrs)),
)
def test_attributes_never_change_values(attrs, tmp_path):
    ds = searched("wool").fs.monitor("score")
    for name in ("y", "score"):
        ds[name].attrs |= attrs
    round_trip(ds, tmp_path)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda ds: ds.assign({"km/h": 1.0}), "variable called 'km/h'"),
        (lambda ds: ds.assign({3: 1.0}), "variable called 3"),
        (lambda ds: ds.assign(fstensor=1.0), "variable called 'fstensor'"),
        (lambda ds: ds.assign(v=(" d", [1])), "dimension called ' d'"),
        (lambda ds: ds.assign(step=ds.row), "'step' has the name of a dimension"),
        (lambda ds: ds.stack(k=["lam", "m"]), "'k' has a MultiIndex"),
        (lambda ds: ds.assign(v=("d", pd.array([2**60 + 1, None], dtype="Int64"))), "'v' has gaps"),
        (lambda ds: ds.assign(v=1j), "'v' holds complex128"),
        (lambda ds: ds.assign(v=("d", np.array(["a", 1], dtype=object))), "'v' holds Python objects"),
        (lambda ds: ds.assign(v=("d", np.array(["a\0"], dtype=object))), "ends in a NUL"),
        (lambda ds: ds.assign_attrs(f=print), "attribute 'f' of the Dataset"),
    ],
)
def test_what_cannot_be_stored_is_named(change, named, tmp_path):
    with pytest.raises(fs.ArchiveError, match=re.escape(named)):
        change(searched("wool")).fs.save(tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=1) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=3,
)
DATES = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1))
INDEXES = st.integers(0, 1) | st.lists(st.integers(0, 1), max_size=3) | st.slices(2)


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    labels=st.one_of(
        st.lists(kind, min_size=8, max_size=8, unique=True)
        for kind in (TEXT, st.integers(-(2**63), 2**63 - 1), DATES)
    ),
    attrs=st.dictionaries(TEXT.map("my {}".format), VALUES, max_size=3),
    selection=st.dictionaries(st.sampled_from(["lam", "m", "unit", "replicate"]), INDEXES),
    size=st.sampled_from(["2KiB", "16MiB"]),
)
def test_any_labels_attributes_and_slices(labels, attrs, selection, size, tmp_path_factory):
    with small_blocks(size):
        ds = fs.search(line(8).set_axis(labels), "y ~ x", lam=[0, 0.1]).fs.monitor("score")
        ds = simulated(ds, 3).assign_attrs(attrs).isel(selection)
        round_trip(ds, tmp_path_factory.mktemp("any")).close()


def _assert_same_answer(found, expected):
    if isinstance(expected, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(found, expected)
    elif isinstance(expected, pd.DataFrame | pd.Index):
        assert found.equals(expected)
    else:
        assert (str(found), found.lam) == (str(expected), expected.lam)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
@pytest.mark.parametrize(
    ("name", "curve", "new"),
    [("poison", "score", "cook"), ("soil", "glr", "distance"), ("iris", "covariance_lr", "distance")],
)
def test_every_method_works_on_a_reopened_archive(name, curve, new, tmp_path):
    ds = simulated(searched(name).fs.monitor(MONITORS[name][name == "iris"]), 4)
    ds.fs.save(tmp_path / "a.nc")
    questions = [
        lambda ds: ds.fs.monitor(new)[new],
        lambda ds: ds.fs.simulate(2, seed=5)[curve],
        lambda ds: ds.fs.envelope(curve),
        lambda ds: ds.fs.pvalue(curve),
        lambda ds: ds.fs.history(replicate=3),
        lambda ds: ds.fs.subset(40, lam=ds.lam.values[0]),
        lambda ds: ds.fs.jumps(curve),
        lambda ds: ds.fs.outliers(),
        lambda ds: ds.fs.recommend(),
        *([lambda ds: ds.fs.classify(fs.load_example("iris").iloc[::50])] if name == "iris" else []),
    ]
    with small_blocks("32KiB"):
        reopened = fs.open_archive(tmp_path / "a.nc")
    with reopened:
        for ask in questions:
            _assert_same_answer(ask(reopened), ask(ds))


@pytest.fixture(scope="module")
def large():
    return fs.search(line(2_500), "y ~ x", lam=0)


def test_the_archive_grows_linearly(large, tmp_path):
    larger = fs.search(line(10_000), "y ~ x", lam=0)
    sizes = [ds.fs.monitor("score").fs.save(tmp_path / "a.nc").stat().st_size for ds in (large, larger)]
    assert sizes[1] < 4 * sizes[0]
    assert sizes[1] < 100 * 10_000


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("change", "stored"),
    [
        (lambda ds: ds, False),
        (lambda ds: ds.isel(lam=0, replicate=0, m=slice(None, 100, -1)).transpose("unit", ...), False),
        (lambda ds: ds.isel(m=np.r_[2000:2400, 0:1900]), False),
        (lambda ds: ds.assign(in_subset=ds.in_subset.assign_attrs(note="mine")), False),
        (lambda ds: ds.assign(in_subset=ds.in_subset & (ds.m != 7)), True),
        (lambda ds: ds.assign(in_subset=fs.search(line(2_500, 1), "y ~ x", lam=0).in_subset), True),
        (lambda ds: ds.isel(unit=slice(None, None, -1)), True),
        (lambda ds: ds.drop_vars("events"), True),
    ],
    ids=["plain", "sliced", "listed", "annotated", "edited", "borrowed", "reordered", "no record"],
)
def test_a_large_in_subset_is_left_out_only_if_the_record_gives_it(large, change, stored, tmp_path):
    round_trip(change(large), tmp_path).fs.save(tmp_path / "again.nc")
    with xr.open_dataset(tmp_path / "again.nc") as plain:
        assert ("in_subset" in plain) == stored
