"""Files that are replaced, overwritten, in use, many, or oddly named."""

import contextlib
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
import xarray as xr

import fstensor as fs
from fstensor.archive.open import open_lazily
from tests.archive.studies import assert_same, python, searched, simulated, small_blocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the open files from /proc")


def _open_files(folder):
    found = []
    for descriptor in list(Path("/proc/self/fd").iterdir()):
        with contextlib.suppress(OSError):
            found.append(descriptor.readlink())
    return [path for path in found if path.parent == folder]


@pytest.fixture(scope="module")
def studies():
    """Two whose archives are laid out alike, byte for byte."""
    tables = [fs.load_example("wool"), fs.load_example("wool").eval("cycles = 2 * cycles")]
    searches = [fs.search(table, "cycles ~ length + amplitude + load", lam=0) for table in tables]
    return [simulated(ds.fs.monitor("score"), 40).load() for ds in searches]


@pytest.fixture(autouse=True)
def _every_archive_is_large():
    with small_blocks("16KiB"):
        yield


def test_a_file_that_is_overwritten_while_open(studies, tmp_path):
    old, new = (ds.fs.save(tmp_path / name) for ds, name in zip(studies, ["a.nc", "b.nc"], strict=True))
    held, before = fs.open_archive(old), old.stat()
    assert_same(held, studies[0])
    shutil.copyfile(new, old)
    os.utime(old, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_same(fs.open_archive(old), studies[1])
    with pytest.raises(fs.ArchiveError, match="has been replaced"):
        held.y_replicate.compute()


def test_a_file_that_is_overwritten_while_xarray_has_it_open(studies, tmp_path):
    old, new = (ds.fs.save(tmp_path / name) for ds, name in zip(studies, ["a.nc", "b.nc"], strict=True))
    with xr.open_dataset(old):
        fs.open_archive(old).load().close()
        shutil.copyfile(new, old)
        with pytest.raises(fs.ArchiveError, match=r"overwritten.*xarray.open_dataset"):
            fs.open_archive(old)
    assert_same(fs.open_archive(old), studies[1])


@pytest.fixture
def windows(monkeypatch):
    """Its rule: a file that is open can be neither renamed nor replaced."""
    replace = os.replace

    def refusing(source, target):
        if any(Path(one) in _open_files(Path(one).parent) for one in (source, target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)


@pytest.mark.slow
@pytest.mark.usefixtures("windows")
def test_saving_over_the_source_where_open_files_cannot_be_replaced(studies, tmp_path):
    opened = fs.open_archive(path := studies[0].fs.save(tmp_path / "a.nc"))
    assert _open_files(tmp_path) == [path]
    opened.fs.monitor("mdr").drop_vars("score").fs.save(path)
    assert_same(fs.open_archive(path), studies[0].fs.monitor("mdr").drop_vars("score"))
    assert_same(opened.drop_vars("score"), studies[0].drop_vars("score"))
    with pytest.raises(fs.ArchiveError, match="has been replaced"):
        opened.score.compute()


@pytest.mark.usefixtures("windows")
def test_a_file_that_another_program_holds_is_named_and_the_work_is_kept(studies, tmp_path):
    path, study = studies[0].fs.save(tmp_path / "a.nc"), studies[1].fs.monitor("mdr")
    with path.open("rb"), pytest.raises(fs.ArchiveError, match=r"open in another program.*untouched"):
        study.fs.save(path)
    assert_same(fs.open_archive(path), studies[0])
    assert list(tmp_path.glob("a.nc.partial/*/*.blocks"))
    assert_same(fs.open_archive(study.fs.save(path)), study)


KILLED = """
import os, sys
from tests.archive.studies import *

replace = os.replace
def dying(source, target):
    if str(target).endswith(sys.argv[1]):
        os.kill(os.getpid(), 9)
    replace(source, target)

os.replace = dying
with small_blocks("16KiB"):
    fs.open_archive("a.nc").fs.monitor("mdr").fs.save("a.nc")
"""


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["3.blocks", "a.nc"], ids=["computing", "replacing"])
def test_a_kill_while_saving_over_the_source(moment, studies, tmp_path):
    content = (path := studies[0].fs.save(tmp_path / "a.nc")).read_bytes()
    with python("-c", KILLED, moment, folder=tmp_path) as process:
        assert process.wait(600) == -9, process.stderr.read()
    assert path.read_bytes() == content
    fs.open_archive(path).fs.monitor("mdr").fs.save(path)
    assert_same(fs.open_archive(path), studies[0].fs.monitor("mdr"))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_many_archives_hold_few_files(studies, tmp_path):
    first = studies[0].fs.save(tmp_path / "first.nc")
    paths = [shutil.copy(first, tmp_path / f"{number}.nc") for number in range(40)]
    lazy = [open_lazily(path) for path in paths]
    assert not _open_files(tmp_path)
    replaced = fs.open_archive(first)
    studies[1].fs.save(first)
    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(lambda ds: float(ds.score[0, -1, -1]), lazy)) == {
            studies[0].score[0, -1, -1].item()
        }
    assert len(_open_files(tmp_path)) <= 32
    assert_same(lazy[0], studies[0])
    assert_same(replaced, studies[0])


def test_the_next_save_keeps_its_lock(tmp_path, monkeypatch):
    path, release = tmp_path / "a.nc.partial/lock", filelock.FileLock.release
    following = filelock.FileLock(path)

    def then_the_next_begins(lock, *args, **options):
        release(lock, *args, **options)
        monkeypatch.undo()
        following.acquire(blocking=False)

    monkeypatch.setattr(filelock.FileLock, "release", then_the_next_begins)
    searched("wool").fs.save(tmp_path / "a.nc")
    with pytest.raises(fs.ArchiveError, match="another save"):
        searched("wool").fs.save(tmp_path / "a.nc")
    following.release()


NAMES = [
    "a\\b.nc",
    "in\\side/a.nc",
    os.fsdecode(b"caf\xe9/\xe9.nc"),
    "~nobody here.nc",
    "[*]#mode=zarr",
    "é" * 127,
]


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name[:12]))
def test_odd_names(name, studies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path(name).parent.mkdir(exist_ok=True)
    studies[0].fs.save(name)
    assert [path for path in Path().rglob("*") if path.is_file()] == [Path(name)]
    assert_same(fs.open_archive(os.fsencode(name)), studies[0])


@pytest.mark.parametrize("name", ["a\0.nc", "\ud800.nc", None], ids=ascii)
def test_what_cannot_be_a_name(name):
    for call in (searched("wool").fs.save, fs.open_archive):
        with pytest.raises(fs.ArchiveError, match="cannot be the name of a file"):
            call(name)
