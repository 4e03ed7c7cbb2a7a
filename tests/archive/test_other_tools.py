"""An archive is an ordinary netCDF file, and needs nothing that made it."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.archive.studies import MONITORS, assert_same, finished, python, searched, simulated


def _tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed (Debian: netcdf-bin)")


@pytest.fixture
def saved(tmp_path):
    ds = searched("poison").fs.monitor("score").load()
    return ds, ds.fs.save(tmp_path / "poison.nc")


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", MONITORS)
def test_plain_xarray_shows_the_same_dataset(name, tmp_path):
    ds = simulated(searched(name).fs.monitor(*MONITORS[name]), 2).load()
    with xr.open_dataset(ds.fs.save(tmp_path / "a.nc")) as plain:
        xr.testing.assert_identical(plain, ds)
        assert plain.in_subset.dtype == bool
        assert plain.fs.history().equals(ds.fs.history())


def test_ncdump_shows_labels_and_the_subsets(saved):
    ds, path = saved
    command = [_tool("ncdump"), "-v", "in_subset,term", path]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    for expected in ["double score(lam, m, replicate)", 'lam:long_name = "λ"', '"treatment[T.B]"']:
        assert expected in text
    cells = text.partition(" in_subset =")[2].partition(";")[0].split(",")
    np.testing.assert_array_equal(list(map(int, cells)), ds.in_subset.values.ravel())


def test_a_copy_that_nccopy_compressed_opens(saved, tmp_path, recwarn):
    ds, path = saved
    subprocess.run([_tool("nccopy"), "-d", "5", path, tmp_path / "copy.nc"], check=True)
    assert_same(fs.open_archive(tmp_path / "copy.nc"), ds)
    assert not recwarn.list


def test_a_dataset_written_by_plain_xarray_opens_with_a_warning(saved, tmp_path):
    ds, _ = saved
    ds.to_netcdf(tmp_path / "plain.nc")
    with pytest.warns(fs.FstensorWarning, match="no checksums"):
        reopened = fs.open_archive(tmp_path / "plain.nc")
    xr.testing.assert_identical(reopened, ds)
    assert reopened.fs.history().equals(ds.fs.history())
    xr.testing.assert_allclose(reopened.fs.extend(lam=-0.5).score.sel(lam=[-1, 0]), ds.score)


def test_additions_by_another_program_are_named(saved):
    ds, path = saved
    with netCDF4.Dataset(path, "a") as file:
        file.family = "yeo-johnson"
        file.createVariable("weight", "f8", ("unit",))[:] = 1.0
    with pytest.warns(fs.FstensorWarning, match="the variable 'weight' and the attribute 'family' in"):
        assert_same(fs.open_archive(path), ds)


def test_values_edited_by_another_program_are_refused(saved):
    _, path = saved
    with netCDF4.Dataset(path, "a") as file:
        file["score"][0, -1, 0] = 0.0
    with pytest.raises(fs.ArchiveError, match="edited: 'score'"):
        fs.open_archive(path)


@pytest.mark.slow
def test_an_archive_outlives_its_plugin(tmp_path):
    (tmp_path / "gone-1.dist-info").mkdir()
    (tmp_path / "gone-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: gone\nVersion: 1\n")
    (tmp_path / "gone-1.dist-info/entry_points.txt").write_text("[fstensor.monitors]\ntop = gone:top\n")
    (tmp_path / "gone.py").write_text(
        "import fstensor as fs\n@fs.monitor\ndef top(step, by=1): return by * step.y[step.in_subset].max()"
    )
    script = "from tests.archive.studies import *\n"
    script += "simulated(searched('wool').fs.monitor('top', by=2), 3).fs.save('a.nc')"
    finished(python("-c", script, folder=tmp_path))

    ds = fs.open_archive(tmp_path / "a.nc")
    assert "top" not in fs.list_monitors()
    assert ds.top.sel(lam=0, m=27, replicate=0).values == 2 * 3636
    assert ds.fs.monitor("score").fs.envelope("top", q=1).sel(m=27).item() == ds.top[0, -1, 1:].max()
    with pytest.raises(fs.InputError, match="'top' cannot be run again"):
        simulated(ds, 2)


MEDIAN = """
import numpy as np
import fstensor as fs

@fs.model(name="middle")
class Middle:
    def fit(self, y, X, previous): return np.array([np.median(y), np.std(y)])
    def distance(self, params, y, X): return np.abs(y - params[0])
    def draw(self, params, X, rng): return params[0] + params[1] * rng.uniform(-1, 1, len(X))
"""
WITH_MEDIAN = """
from tests.archive.studies import *
ds = fs.search(fs.load_example("wool"), "cycles ~ 1", model="middle", lam=[0, -0.1])
ds = simulated(ds.fs.monitor("distance_limits"), 3)
ds.fs.save("a.nc")
ds.fs.history(replicate=2).to_csv("history.csv", index=False)
"""


@pytest.mark.slow
def test_an_archive_outlives_its_model(tmp_path, monkeypatch):
    (tmp_path / "lost-1.dist-info").mkdir()
    (tmp_path / "lost-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: lost\nVersion: 1\n")
    (tmp_path / "lost-1.dist-info/entry_points.txt").write_text("[fstensor.models]\nmiddle = lost:Middle\n")
    (tmp_path / "lost.py").write_text(MEDIAN)
    finished(python("-c", WITH_MEDIAN, folder=tmp_path))

    ds = fs.open_archive(tmp_path / "a.nc")
    assert "middle" not in fs.list_models()
    assert ds.fs.history(replicate=2).to_csv(index=False) == (tmp_path / "history.csv").read_text()
    monkeypatch.setattr("fstensor.archive.manifest._LARGEST_VIEW", {"in_subset": 0, "entry_step": 0})
    part = fs.open_archive(ds.sel(lam=0, m=slice(20, None)).fs.save(tmp_path / "b.nc"))
    assert_same(part, ds.sel(lam=0, m=slice(20, None)))
    assert set(part.fs.subset(22)) == set(part.unit[part.in_subset.sel(m=22, replicate=0).values].values)
    assert part.fs.envelope("max_distance", q=1).sel(m=27) == part.max_distance[-1, 1:].max()
    assert len(part.fs.jumps("max_distance", top=2)) == 2
    for needs_it in (part.fs.outliers, part.fs.recommend, part.fs.fit, lambda: part.fs.simulate(2)):
        with pytest.raises(fs.InputError, match="Install the package 'lost'"):
            needs_it()
    with pytest.raises(fs.InputError, match="Install the package 'lost'"):
        part.fs.monitor("distance").distance.compute()
