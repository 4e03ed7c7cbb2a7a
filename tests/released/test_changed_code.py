"""What an archive holds must outlast a move of our modules, and a change of method must not pass unseen."""

import shutil
import sys
import types
import warnings

import numpy as np
import pytest

import fstensor as fs
from fstensor.dataset import records
from fstensor.dataset.digests import digest_of
from tests.released import programs
from tests.released.plugin import Squares, Vouched, subset_mean
from tests.released.programs import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:The code of the model")
Regression = fs.list_models()["regression"]


def test_no_digest_holds_the_path_of_one_of_our_modules(monkeypatch):
    score, around = fs.list_monitors()["score"], fs.around([0])
    values = [Regression, score, around, fs.search, Squares, Vouched, subset_mean]
    before = [digest_of(value) for value in values]
    module = types.ModuleType("fstensor.moved")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for moved in (Regression, score.function, type(score), type(around), fs.Model, fs.Output):
        setattr(module, moved.__name__, moved)
        monkeypatch.setattr(moved, "__module__", module.__name__)
    monkeypatch.setitem(fs.search.__globals__, "__name__", "fstensor.moved")
    assert [digest_of(value) for value in values] == before
    assert len(set(before)) == len(values)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", ["models", "monitors", "around"])
@programs.same_python
def test_a_sweep_over_our_own_objects_runs_no_cell_again(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "sweeps" / name, tmp_path / "sweep")
    released = sorted(path.read_bytes() for path in folder.iterdir())
    for _ in range(2):
        tree = fs.sweep(programs.cell, folder, **programs.sweeps()[name])
        assert len(tree.children) == len(released)
        assert sorted(path.read_bytes() for path in folder.iterdir()) == released


def test_a_sweep_takes_no_released_file_for_another_value_of_the_same_name(tmp_path):
    @fs.monitor(long_name="Mean response of the subset")
    def subset_mean(step):
        return 2 * step.y[step.in_subset].mean()

    folder = shutil.copytree(FIXTURES / "sweeps" / "monitors", tmp_path / "sweep")
    (cell,) = fs.sweep(programs.cell, folder, monitor=[subset_mean]).children.values()
    assert len(list(folder.iterdir())) == 3
    assert cell.subset_mean.sel(m=27, replicate=0) == pytest.approx(2 * cell.y.values.mean())


def test_an_edited_score_of_a_released_archive_is_not_trusted():
    ds = fs.open_archive(FIXTURES / "regression.nc").load()
    assert "score" in ds.fs.monitor("score")  # unedited, it is the monitor's to replace
    ds["score"].values[...] *= 2
    with pytest.raises(fs.InputError, match="no longer holds what monitor"):
        ds.fs.monitor("score")
    with pytest.raises(fs.InputError, match="no values of 'score'"):
        ds.fs.extend(1)
    with pytest.raises(fs.InputError, match="no closed-form null distribution"):
        ds.sel(replicate=[0]).fs.envelope("score")


def test_a_released_study_joins_a_new_one():
    released = fs.open_archive(FIXTURES / "finished.nc")
    new = programs.wool().fs.monitor("score", subset_mean).fs.simulate(3, seed=6)
    assert fs.concat([released, new], "replicate").fs.envelope("score").replicates == 63


def test_extend_warns_if_the_start_has_changed(monkeypatch):
    study = fs.open_archive(FIXTURES / "regression.nc")
    with warnings.catch_warnings(action="error", category=fs.FstensorWarning):
        study.fs.extend(1)

    def first_rows(self, start, z, lam, replicates):
        return np.tile(np.arange(start.size), (len(z), 1))

    monkeypatch.setattr(Regression, "first_subsets", first_rows)
    with pytest.warns(fs.FstensorWarning, match="start or its search has changed"):
        study.fs.extend(1)


@pytest.mark.parametrize("name", ["time-series", "spatial"])
def test_a_pilot_estimate_that_no_longer_gives_the_stored_search_is_reported(name, monkeypatch):
    ds = fs.open_archive(FIXTURES / f"{name}.nc")
    monkeypatch.setattr(records, "_reproduced", {})
    with warnings.catch_warnings(action="error", category=fs.FstensorWarning):
        ds.fs.monitor("distance")

    model = fs.list_models()[name]
    estimate = model.pilot

    def pilot_of_other_data(self, z):
        return estimate(self, z + np.random.default_rng(0).normal(0, z.std(), len(z)))

    monkeypatch.setattr(model, "pilot", pilot_of_other_data)
    monkeypatch.setattr(records, "_reproduced", {})
    for use in (lambda: ds.fs.monitor("distance"), lambda: ds.fs.simulate(1)):
        with pytest.warns(fs.FstensorWarning) as caught:
            use()
        assert any("no longer gives the stored search" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="error", category=fs.FstensorWarning):
        ds.fs.envelope("mdr", q=0.5)  # what is stored needs no estimate
        ds.fs.history()
