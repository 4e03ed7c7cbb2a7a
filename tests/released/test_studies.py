"""Studies and sweeps that release 0.2 left half finished are carried on."""

import shutil

import dask
import pytest
import xarray as xr

import fstensor as fs
from tests.released import programs
from tests.released.programs import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:The code of the model")


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", ["regression", "time-series", "fast-form"])
@pytest.mark.filterwarnings("error:.*unbroken run")
def test_an_extended_study_is_one_unbroken_run(name):
    extended = fs.open_archive(FIXTURES / f"{name}.nc").fs.extend(2)
    unbroken = programs.study_as_released(name, replicates=4)
    late = {"m": slice(24, None)}
    for variable in ("y_replicate", "entry_step", "mdr"):
        xr.testing.assert_allclose(extended.sel(late)[variable], unbroken.sel(late)[variable], rtol=1e-6)


def test_an_interrupted_save_is_finished_by_the_same_call(tmp_path):
    shutil.copytree(FIXTURES / "interrupted.nc.partial", tmp_path / "study.nc.partial")
    with dask.config.set({"array.chunk-size": "64KiB"}):
        saved = fs.open_archive(programs.long_study().fs.save(tmp_path / "study.nc"))
    assert [path.name for path in tmp_path.iterdir()] == ["study.nc"]
    released = fs.open_archive(FIXTURES / "finished.nc")
    for variable in ("y_replicate", "entry_step", "score", "subset_mean"):
        xr.testing.assert_allclose(saved[variable], released[variable], rtol=1e-6)


@programs.same_python
def test_a_wider_sweep_builds_only_its_new_cells(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweeps" / "plain", tmp_path / "sweep")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    tree = fs.sweep(programs.cell, folder, **programs.sweeps()["plain"] | {"slope": [0.5, 1, 2]})
    assert [child.attrs["slope"] for child in tree.children.values()] == [0.5, 1, 2]
    assert len(list(folder.iterdir())) == 3
    assert all(path.read_bytes() == content for path, content in before.items())
