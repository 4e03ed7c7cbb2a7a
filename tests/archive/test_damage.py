"""A bad file gives an ArchiveError that says what is wrong, and never different data."""

import json
import os
import re

import netCDF4
import pytest
import xarray as xr

import fstensor as fs
from tests.archive.studies import finished, python, searched, simulated, small_blocks


@pytest.fixture
def path(tmp_path):
    return searched("wool").fs.monitor("score").fs.save(tmp_path / "wool.nc")


def test_truncated_anywhere(path):
    size = path.stat().st_size
    seal = path.read_bytes().index(b"fstensor seal")
    for length in [size - 1, size - 30, seal + 1, seal - 1, size // 2, 1000, 64, 63, 8, 3]:
        os.truncate(path, length)
        with pytest.raises(fs.ArchiveError, match="is truncated"):
            fs.open_archive(path)


@pytest.mark.parametrize(
    ("write", "says"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "it is a folder"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("y,x\n1,2\n"), "not an fstensor archive: it is not a netCDF-4"),
        (lambda path: path.write_bytes(bytes(5000)), "not an fstensor archive"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, format="NETCDF3_CLASSIC"), "classic netCDF"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "not an fstensor archive: it has no format"),
    ],
    ids=["missing", "folder", "empty", "csv", "zeros", "classic", "foreign"],
)
def test_not_an_archive(write, says, tmp_path):
    write(tmp_path / "a.nc")
    with pytest.raises(fs.ArchiveError, match=says):
        fs.open_archive(tmp_path / "a.nc")


def test_a_newer_format(path):
    with netCDF4.Dataset(path, "a") as file:
        file.fstensor_format_version = 999
    with pytest.raises(fs.ArchiveError, match=r"newer format \(version 999\).*Upgrade"):
        fs.open_archive(path)


@pytest.mark.slow
def test_a_lazy_archive_names_the_damaged_variable_and_the_rest_can_be_read(tmp_path):
    with small_blocks():
        study = simulated(searched("wool").fs.monitor("score"), 300).load()
        path = study.fs.save(tmp_path / "a.nc")
        content = bytearray(path.read_bytes())
        content[content.index(study.score[0, -1, 1].values.tobytes())] ^= 1
        path.write_bytes(content)
        with fs.open_archive(path) as ds:
            xr.testing.assert_identical(ds.events, study.events)
            for use in (
                ds.score.compute,
                lambda: ds.fs.envelope("score"),
                lambda: ds.fs.save(tmp_path / "b"),
            ):
                with pytest.raises(fs.ArchiveError, match="damaged: 'score'"):
                    use()


SWEEP = """
import collections, faulthandler, json, os, sys, warnings
import dask, xarray as xr, fstensor as fs

def outcome(path, expected):
    faulthandler.dump_traceback_later(120, exit=True)
    try:
        with fs.open_archive(path) as ds:
            xr.testing.assert_identical(ds.compute(), expected)
        return "unchanged"
    except fs.ArchiveError:
        return "refused"

warnings.simplefilter("error", fs.FstensorWarning)
for path, size, places in json.load(open("plan.json")):
    dask.config.set({"array.chunk-size": size, "scheduler": "synchronous"})
    with fs.open_archive(path) as ds:
        expected = ds.compute()
    counts, file = collections.Counter(), os.open(path, os.O_RDWR)
    for at in places:
        print(path, at, file=sys.stderr)
        byte = os.pread(file, 1, at)
        os.pwrite(file, bytes([byte[0] ^ (1 << at % 8 if at % 3 else 255)]), at)
        counts[outcome(path, expected)] += 1
        os.pwrite(file, byte, at)
    print(counts["refused"] / len(places), outcome(path, expected))
"""


@pytest.mark.slow
def test_a_flipped_byte_anywhere(path, tmp_path):
    """Set FSTENSOR_SWEEP to a factor such as 20 to try that many more places."""
    with small_blocks("16KiB"):
        lazy = simulated(searched("wool").fs.monitor("score"), 40).fs.save(tmp_path / "lazy.nc")
    plan, factor = [], int(os.environ.get("FSTENSOR_SWEEP", "1"))
    for file, size in [(path, "16MiB"), (lazy, "16KiB")]:
        content = file.read_bytes()
        end = len(content)
        # HDF5's own structures are where a flipped byte does the most harm.
        structures = [found.start() for found in re.finditer(b"TREE|GCOL|FRHP|BTHD", content)]
        places = {at + offset for at in structures for offset in range(5, 60, max(1, 13 // factor))}
        places |= {*range(48), *range(end - 60, end, 3), *range(0, end, end // (60 * factor) | 1)}
        plan.append([file.name, size, sorted(places)])
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    output, _ = finished(python("-c", SWEEP, folder=tmp_path))
    results = [line.split() for line in output.splitlines()]
    assert [(float(refused) > 0.8, restored) for refused, restored in results] == [(True, "unchanged")] * 2
