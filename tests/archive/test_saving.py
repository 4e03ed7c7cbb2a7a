"""A save either finishes or leaves what was there."""

import os
import re
import shutil
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr
from dask.utils import parse_bytes

import fstensor as fs
from tests.archive.studies import assert_same, finished, python, searched, simulated, small_blocks


@pytest.fixture
def earlier(tmp_path):
    """A path that holds an archive, which the test must leave as it is."""
    path = searched("wool").fs.save(tmp_path / "a.nc")
    content = path.read_bytes()
    yield path
    assert path.read_bytes() == content


def test_only_the_archive_is_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = simulated(searched("wool").fs.monitor("score"), 5)
    assert str(study.fs.save("étude 1.nc")) == "étude 1.nc"
    assert os.listdir() == ["étude 1.nc"]  # noqa: PTH208
    assert_same(fs.open_archive("étude 1.nc"), study)


def test_a_link_and_the_permissions_are_kept(tmp_path):
    real, link = searched("wool").fs.save(tmp_path / "real.nc"), tmp_path / "link.nc"
    real.chmod(0o640)
    link.symlink_to(real)
    searched("poison").fs.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    assert fs.open_archive(real).sizes["unit"] == 48


def test_bad_targets(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "b.nc.partial").touch()
    for name, says in [
        ("", "is a folder"),
        ("no/a.nc", "no folder"),
        ("pipe", "pipe"),
        ("b.nc", "in the way"),
        ("x" * 300, "too long"),
    ]:
        with pytest.raises(fs.ArchiveError, match=says):
            searched("wool").fs.save(tmp_path / name)
    with pytest.raises(fs.InputError, match="does not come from"):
        xr.Dataset({"a": 1}).fs.save(tmp_path / "a.nc")


@pytest.mark.parametrize("count", [0, 2_500])
def test_the_disk_is_checked_before_any_work(count, earlier, monkeypatch):
    calls = []

    @fs.monitor(block=True)
    def noise(block):
        calls.append(len(block.y))
        return np.ones((len(block.y), len(block.m)))

    ds = searched("wool").fs.monitor(noise)
    ds = simulated(ds, count) if count else ds
    with monkeypatch.context() as patch:
        usage = shutil.disk_usage(earlier)._replace(free=2_048)
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        with pytest.raises(fs.ArchiveError, match=r"Not enough disk.* 2.00 kiB is free") as caught:
            ds.fs.save(earlier)
    assert not calls
    assert list(earlier.parent.iterdir()) == [earlier]
    needed, final = map(parse_bytes, re.findall(r"(?:needs|at most) (\S+ \w+)", str(caught.value)))
    size = ds.fs.save(earlier.with_name("b.nc")).stat().st_size
    assert size < final < needed < 5 * size + 2**21


FULL_DISK = """
import resource, tempfile
from tests.archive.studies import *

tempfile.gettempdir()
with small_blocks():
    study = simulated(searched("wool").fs.monitor("score"), 1500)
    loaded = study.compute()
    unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
    # These stop the finished blocks, the head of the file, its blocks, and the seal.
    size = loaded.fs.save("b.nc").stat().st_size
    for ds, limit in [(study, 10_000), (loaded, 10), (loaded, 30_000), (study, 500_000), (loaded, size - 5)]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
        try:
            ds.fs.save("a.nc")
        except fs.ArchiveError as error:
            print(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, unlimited[1]))
    try:
        with small_blocks("16KiB"):
            loaded.fs.envelope("score")
    except fs.InputError as error:
        print(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
    assert_same(fs.open_archive(study.fs.save("b.nc")), loaded)
"""


@pytest.mark.slow
def test_a_full_disk(earlier):
    output, errors = finished(python("-c", FULL_DISK, folder=earlier.parent))
    *saves, envelope = output.splitlines()
    assert [bool(re.search("disk is full.*untouched", line)) for line in saves] == [True] * 5, output
    assert "scratch space" in envelope
    assert not errors
    assert not (earlier.parent / "a.nc.partial/archive.nc").exists()


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("error", [ZeroDivisionError, OSError, RuntimeError])
@pytest.mark.parametrize("count", [0, 200])
def test_a_failing_monitor_raises_its_own_error(error, count, earlier):
    @fs.monitor(block=True)
    def failing(block):
        if not count or len(block.y) > 1:
            raise error("no luck")
        return np.ones((1, len(block.m)))

    ds = searched("wool").fs.monitor(failing)
    with small_blocks(), pytest.raises(error, match=r"^no luck$") as caught:
        (simulated(ds, count) if count else ds).fs.save(earlier)
    assert caught.type is error


def test_a_file_that_does_not_read_back_replaces_nothing(earlier, monkeypatch):
    monkeypatch.setattr("fstensor.archive.writer.checksum", lambda stored: "deadbeef")
    with pytest.raises(fs.ArchiveError, match=r"cannot be read back.*untouched"):
        searched("poison").fs.save(earlier)


def test_blocks_that_are_not_as_declared_are_refused(earlier):
    for wrong in (lambda block: block[:1], lambda block: block / 2):
        mine = da.arange(27, chunks=9).map_blocks(wrong, dtype=int)
        with pytest.raises(fs.InputError, match="block of 'mine'"):
            searched("wool").assign(mine=("unit", mine)).fs.save(earlier)


def test_during_a_save_the_old_archive_opens_and_a_second_save_is_refused(tmp_path):
    path = searched("poison").fs.save(tmp_path / "a.nc")
    started, proceed = threading.Event(), threading.Event()

    @fs.monitor
    def held(step):
        started.set()
        return float(proceed.wait(300))

    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(searched("wool").fs.monitor(held).fs.save, path)
        try:
            assert started.wait(300)
            assert fs.open_archive(path).sizes["unit"] == 48
            with pytest.raises(fs.ArchiveError, match="another save"):
                searched("poison").fs.save(path)
        finally:
            proceed.set()
    assert fs.open_archive(saving.result()).held.all()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("size", ["16MiB", "64KiB"], ids=["small", "large"])
def test_saving_over_the_source(size, tmp_path):
    with small_blocks(size):
        study = simulated(searched("wool").fs.monitor("score"), 100).load()
        path = study.fs.save(tmp_path / "a.nc")
        with xr.open_dataset(path) as plain, fs.open_archive(path) as opened:
            opened.fs.monitor("mdr").isel(replicate=slice(50)).fs.save(path)
            assert_same(fs.open_archive(path), study.fs.monitor("mdr").isel(replicate=slice(50)))
            assert_same(opened, study)
            xr.testing.assert_identical(plain, study)
            plain.fs.save(path)
            xr.testing.assert_identical(fs.open_archive(path), study)


def test_a_closed_dataset_never_reads_the_archive_that_replaced_its_own(tmp_path):
    with small_blocks("16KiB"):
        first, second = (simulated(searched("wool").fs.monitor("score"), 20, seed=seed) for seed in (1, 2))
        opened = fs.open_archive(first.fs.save(tmp_path / "a.nc"))
        opened.close()
        second.fs.save(tmp_path / "a.nc")
    with pytest.raises(fs.ArchiveError, match="has been replaced"):
        opened.score.compute()


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    "scheduler", ["threads", "synchronous", ThreadPoolExecutor(1)], ids=lambda s: str(s)[:8]
)
def test_each_block_is_computed_once_on_any_scheduler(scheduler, tmp_path):
    searches = []

    @fs.monitor(block=True, outputs={"low": fs.Output("Low"), "high": fs.Output("High")})
    def extremes(block):
        searches.append(len(block.y))
        ones = np.ones(len(block.m))
        return {"low": block.y.min(axis=1) * ones, "high": block.y.max(axis=1) * ones}

    with small_blocks():
        study = simulated(searched("wool").fs.monitor(extremes), 100)
        with dask.config.set(scheduler=scheduler):
            study.fs.save(tmp_path / "a.nc")
    assert sum(searches) == 101
    assert_same(fs.open_archive(tmp_path / "a.nc"), study)


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.fs.extend(lam=0.1),
        lambda ds: ds.sel(m=slice(20, None)).fs.monitor("mdr").compute(),
        lambda ds: fs.concat([simulated(searched("wool"), 2, seed=1), ds], "replicate"),
    ],
)
def test_what_another_wrote_since_the_opening_is_not_lost(change, tmp_path):
    path = simulated(searched("wool"), 2).fs.save(tmp_path / "a.nc", answer=False)
    stale = fs.open_archive(path)
    fs.open_archive(path).fs.extend(3).fs.save(path, answer=False)
    with pytest.raises(fs.ArchiveError, match=r"a\.nc: it has been replaced or changed since"):
        change(stale).fs.save(path, answer=False)
    assert fs.open_archive(path).simulated.sum() == 5
    assert list(tmp_path.iterdir()) == [path]


def test_ones_own_saves_and_a_touch_are_no_change(tmp_path):
    path = searched("wool").fs.save(tmp_path / "a.nc", answer=False)
    ds = fs.open_archive(path)
    os.utime(path, (1, 1))
    for monitor in ("score", "mdr"):
        ds.fs.monitor(monitor).fs.save(path, answer=False)
    assert "mdr" in fs.open_archive(path)


def test_names_with_accents_where_netcdf_takes_no_such_folder(tmp_path, monkeypatch):
    """As on Windows."""
    real = netCDF4.Dataset

    def only_in_ascii_folders(path, *arguments):
        if not str(path.parent).isascii():
            raise PermissionError(13, "Permission denied", str(path))
        return real(path, *arguments)

    monkeypatch.setattr(netCDF4, "Dataset", only_in_ascii_folders)
    (tmp_path / "données").mkdir()
    assert_same(fs.open_archive(searched("wool").fs.save(tmp_path / "données" / "a.nc")), searched("wool"))
    monkeypatch.setattr("pathlib.Path.symlink_to", lambda *_: tmp_path.mkdir())  # links need a privilege
    assert_same(fs.open_archive(searched("wool").fs.save(tmp_path / "größe.nc")), searched("wool"))
    with pytest.raises(fs.ArchiveError, match="plain ASCII"):
        searched("wool").fs.save(tmp_path / "données" / "b.nc")
    assert [path.name for path in (tmp_path / "données").iterdir()] == ["a.nc"]


def test_a_power_study_is_not_called_null(tmp_path):
    with xr.open_dataset(simulated(searched("wool"), 2, true_lam=1).fs.save(tmp_path / "a.nc")) as plain:
        assert "null" not in plain.simulated.long_name
