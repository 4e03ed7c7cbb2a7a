import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from tests.archive.studies import python, small_blocks
from tests.datasets import search
from tests.inference.studies.parts import heavy

pytestmark = pytest.mark.filterwarnings("ignore:The regression is weak", "ignore:At λ = .* fitted values")
WOOL = search("wool", lam=0)


def study(slope, seed):
    return WOOL.fs.monitor("score").fs.simulate(6, slope_scale=slope, seed=seed)


def as_built(child):
    ds = child.to_dataset().compute()
    return ds.drop_attrs(deep=False)


@pytest.mark.slow
def test_each_cell_is_saved_and_carries_its_values(tmp_path):
    tree = fs.sweep(study, tmp_path / "new" / "folder", slope=[1, 0.5], seed=np.arange(3, 5))
    assert list(tree.children) == ["seed=3,slope=1", "seed=4,slope=1", "seed=3,slope=0.5", "seed=4,slope=0.5"]
    for child in tree.children.values():
        xr.testing.assert_identical(as_built(child), as_built(xr.DataTree(study(child.slope, child.seed))))
    again = fs.open_archives(tmp_path / "new" / "folder")
    assert again.identical(tree)
    # The cell's seed has taken the name of the search's, which still holds.
    grown = again["seed=4,slope=1"].fs.extend(lam=1)
    expected = search("wool", lam=[0, 1]).fs.monitor("score").fs.simulate(6, seed=4)
    xr.testing.assert_equal(grown.compute(), expected.compute())
    assert grown.seed == 4


KILLED = """
import os, sys, fstensor as fs
ds = fs.search(fs.load_example("wool"), "cycles ~ load", lam=0, n_subsets=5)
build = lambda slope, seed: os._exit(9) if seed == 3 else ds
fs.sweep(build, sys.argv[1], seed=range(1, 5), slope=1)
"""


@pytest.mark.slow
def test_a_killed_sweep_goes_on_from_its_finished_cells(tmp_path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[3]).returncode
        == 9
    )
    built = []

    def build(slope, seed):
        built.append(seed)
        return study(slope, seed)

    with pytest.warns(fs.FstensorWarning, match="2 cells .* another version of build"):
        tree = fs.sweep(build, tmp_path, slope=[1], seed=[1, 2, 3, 4])
    assert built == [3, 4] and [child.seed for child in tree.children.values()] == [1, 2, 3, 4]


def test_a_failed_cell_loses_no_other_and_is_tried_again(tmp_path):
    broken, built = {2, 3}, []

    def build(k):
        built.append(k)
        if k == 2 and k in broken:
            raise KeyError("no such table")
        late = fs.monitor(name="late", block=True)(
            lambda block: np.ones((len(block.y), 24)) * (1 // (k != 3))
        )
        return WOOL.fs.monitor(late) if k in broken else WOOL

    with pytest.warns(
        fs.FstensorWarning, match=r"(?s)2 of the 4 cells failed.*k=2: KeyError.*test_sweep.py, line"
    ):
        tree = fs.sweep(build, tmp_path, k=[1, 2, 3, 4])
    assert list(tree.children) == ["k=1", "k=4"] and "ZeroDivisionError" in tree.attrs["failed"]["k=3"]
    broken.clear()
    (tmp_path / "k=4.nc").write_bytes(b"half a file")
    with pytest.warns(fs.FstensorWarning, match="renamed k=4.unreadable"):
        tree = fs.sweep(build, tmp_path, k=[1, 2, 3, 4])
    assert built == [1, 2, 3, 4, 2, 3, 4] and len(tree.children) == 4 and not tree.attrs


@pytest.mark.slow
def test_any_value_makes_a_safe_and_lasting_name(tmp_path):
    values = [
        "../up",
        "A",
        "a",
        "1",
        1,
        1.0,
        True,
        None,
        "none",
        -1e-9,
        np.nan,
        "",
        "é" * 400,
        "a\0\n:*?\udc80",
    ]
    values += [
        (1, 2),
        {"k": [1]},
        heavy,
        lambda: 1,
        Path("/x"),
        pd.DataFrame({"a": [1]}),
        pd.DataFrame({"a": [2]}),
    ]
    lean, built = WOOL.drop_vars(["in_subset", "entry_step"]), []

    def build(**cell):
        built.append(cell["a/b"])
        return lean

    for _ in range(2):
        tree = fs.sweep(build, tmp_path / "cells", **{"a/b": values})
    files = [path.name for path in tmp_path.rglob("*") if path.is_file()]
    assert len(built) == len(values) == len({name.lower() for name in files})
    assert all(name.isascii() and len(name) < 130 and not set(name) & set('\\/:*?"<>| ') for name in files)
    shown = [child.attrs["a/b"] for child in tree.children.values()]
    assert shown[:9] == values[:9] and shown[14:17] == [(1, 2), {"k": [1]}, "heavy"]
    assert len(fs.sweep(lambda v: lean, tmp_path / "plain", v=values[1:6]).children) == 5


@pytest.mark.parametrize(
    ("build", "grid", "message"),
    [
        (study, {}, "needs a grid"),
        (study, {"slope": [1]}, "cannot be called with slope"),
        (study, {"slope": [], "seed": 1}, "no values for slope"),
        (study, {"slope": [1, np.int8(1)], "seed": 1}, "slope=1 more than once"),
        (WOOL, {"slope": 1}, "must be a function"),
        (lambda k: None, {"k": [1, 2]}, "must return the Dataset"),
    ],
)
def test_bad_sweeps(build, grid, message, tmp_path):
    with pytest.raises(fs.InputError, match=message):
        fs.sweep(build, tmp_path, **grid)


def test_another_archive_is_neither_taken_for_a_cell_nor_replaced(tmp_path):
    WOOL.fs.save(tmp_path / "k=1.nc")
    with pytest.raises(fs.ArchiveError, match="not written by a sweep"):
        fs.sweep(lambda k: WOOL, tmp_path, k=1)


@fs.monitor(block=True)
def process(block):
    return np.full((len(block.y), len(block.m)), float(os.getpid()))


@pytest.mark.slow
def test_a_cluster_does_the_searches(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 2}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}

    def build(count, seed):
        return WOOL.fs.monitor("score", process).fs.simulate(count, seed=seed)

    with distributed.Client(scheduler_kwargs=scheduler, **options), small_blocks():
        tree = fs.sweep(build, tmp_path, count=[4, 120], seed=[1, 2])
    for child in tree.children.values():
        assert os.getpid() not in child.process.values
        expected = build(child.attrs["count"], child.seed).score
        xr.testing.assert_identical(child.score.compute(), expected.compute())


@pytest.mark.slow
def test_many_archives_open_lazily_with_few_files_open(tmp_path):
    psutil = pytest.importorskip("psutil")
    first = study(1, 0).fs.save(tmp_path / "run 0.nc")
    for number in range(1, 45):
        (tmp_path / f"run {number}.nc").write_bytes(first.read_bytes())

    def held():
        return sum(file.path.startswith(str(tmp_path)) for file in psutil.Process().open_files())

    with fs.open_archives(tmp_path / "run *.nc") as tree:
        assert list(tree.children)[8:11] == ["run 8", "run 9", "run 10"]
        assert held() == 0
        assert len({child.score[0, -1, 3].values.item() for child in tree.children.values()}) == 1
        assert 0 < held() < 40
    assert held() == 0


def test_archives_are_found_named_and_left_out(tmp_path):
    for name in ("a[1]/x.nc", "b/x.nc", "b/x.nc.partial/archive.nc"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(WOOL.fs.save(tmp_path / "wool.cdf").read_bytes())
    (tmp_path / "b" / "notes.nc").write_text("not an archive")
    with pytest.warns(fs.FstensorWarning, match="Left out b:notes"):
        tree = fs.open_archives(f"{tmp_path}/**/*.nc")
    assert list(tree.children) == ["a[1]:x", "b:x"] and list(tree.attrs["failed"]) == ["b:notes"]
    assert tree["b:x"].fs.history().equals(WOOL.fs.history())
    assert list(fs.open_archives(tmp_path / "a[1]").children) == ["x"]
    assert list(fs.open_archives([tmp_path / "wool.cdf", tmp_path / "b/x.nc"]).children) == ["wool", "x"]
    with pytest.raises(fs.InputError, match="Ask each child"):
        tree.fs.history()
    with pytest.raises(fs.ArchiveError, match="No archive matches"):
        fs.open_archives(tmp_path / "*.none")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_grown_study_goes_through_zarr(tmp_path):
    grown = fs.open_archive(study(1, 0).fs.save(tmp_path / "a.nc")).fs.extend(50, lam=0.5)
    grown.to_zarr(tmp_path / "a.zarr")
    back = xr.open_zarr(tmp_path / "a.zarr")
    xr.testing.assert_identical(back.compute(), grown.compute())
    xr.testing.assert_identical(back.fs.envelope("mdr"), grown.fs.envelope("mdr"))
    assert back.fs.history(replicate="all").equals(grown.fs.history(replicate="all"))


@pytest.mark.filterwarnings("error:.*another version")
def test_a_change_in_what_build_uses_is_reported(tmp_path):
    calls, shift = [], 0

    def errors(rng, shape):
        return rng.standard_normal(shape) + shift

    def build(r):
        calls.append(r)
        return WOOL.fs.simulate(r, errors=errors)

    for grid in ([1], [1, 2], [1, 2]):
        fs.sweep(build, tmp_path, r=grid)
    shift = 1
    with pytest.warns(fs.FstensorWarning, match="2 cells .* function or value that it uses"):
        fs.sweep(build, tmp_path, r=[1, 2])
    assert calls == [1, 2]


AGAIN = """
import sys, warnings, fstensor as fs
warnings.filterwarnings("error", ".*another version")
table = fs.load_example("poison")
ds = fs.search(table, "time ~ poison + treatment", lam=0).fs.monitor("score")

def build(k):
    import helper
    return ds.assign_attrs(rows=len(table), size=helper.SIZE)

fs.sweep(build, "cells", k=[1])
"""


@pytest.mark.slow
def test_another_process_knows_the_same_build_from_one_whose_module_has_changed(tmp_path):
    for size, status in [(1, 0), (1, 0), (2, 1)]:
        (tmp_path / "helper.py").write_text(f"SIZE = {size}")
        with python("-c", AGAIN, folder=tmp_path) as process:
            assert ("another version" in process.communicate()[1]) == process.returncode == status


@pytest.mark.parametrize("killed", [False, True])
def test_an_interruption_just_after_a_cell_is_saved_leaves_no_folder(killed, tmp_path, monkeypatch):
    def build(k):
        return WOOL.fs.simulate(100)

    def interrupted(_):
        if (tmp_path / "k=1.nc").exists():
            raise KeyboardInterrupt

    with small_blocks(), monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupted)
        if killed:  # nothing is tidied
            patch.setattr("shutil.rmtree", lambda *_, **__: None)
        fs.sweep(build, tmp_path, k=[1])
    assert (tmp_path / "k=1.nc.partial").exists() == killed
    fs.sweep(build, tmp_path, k=[1])
    assert list(tmp_path.iterdir()) == [tmp_path / "k=1.nc"]
