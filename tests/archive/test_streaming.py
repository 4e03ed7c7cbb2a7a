"""Envelopes through the scratch file, and the progress bar."""

import contextlib
import os
import re
import shutil
import tempfile

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.archive.studies import finished, python, searched, simulated, small_blocks

LEVELS = [0, 0.005, 0.3, 0.5, 0.975, 1]


@pytest.fixture
def scratch_files(monkeypatch):
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: made.append(make()) or made[-1])
    return made


@pytest.mark.slow
@pytest.mark.parametrize("name", ["score", "coef"])
def test_quantiles_through_the_scratch_file_are_numpys(name, scratch_files, tmp_path):
    with small_blocks("256KiB"):
        study = simulated(searched("poison").isel(m=slice(20, None)).fs.monitor("score", "fit"), 120)
    loaded = study.compute()
    expected = np.moveaxis(np.quantile(loaded[name].values[..., 1:], LEVELS, axis=-1), 0, -1)
    in_memory = loaded.fs.pvalue(name)
    assert not scratch_files
    study.fs.save(tmp_path / "a.nc")
    with small_blocks("8KiB"), fs.open_archive(tmp_path / "a.nc") as reopened:
        for ds in (study, reopened, loaded):
            found = ds.fs.envelope(name, q=LEVELS).values
            np.testing.assert_array_equal(found[..., [0, -1]], expected[..., [0, -1]])
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)
        xr.testing.assert_identical(reopened.fs.pvalue(name), in_memory)
    assert len(scratch_files) == 8
    assert all(file.closed for file in scratch_files)


def test_too_little_scratch_space(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    study = simulated(searched("wool").fs.monitor("score"), 200)
    with small_blocks("8KiB"), pytest.raises(fs.InputError, match=r"need 37.50 kiB of scratch.*TMPDIR"):
        study.fs.envelope("score")


PROGRESS = """
import os, sys, time
from tests.archive.studies import *

@fs.monitor(block=True)
def slow(block):
    time.sleep(0.25)
    return np.ones((len(block.y), len(block.m)))

with small_blocks(), dask.config.set(num_workers=1):
    study = simulated(searched("wool").fs.monitor(slow), 100)
    study.fs.save("piped.nc")
    os.dup2(int(sys.argv[1]), 2)
    study.fs.save("watched.nc")
"""


@pytest.mark.slow
def test_progress_shows_in_a_terminal_and_not_in_a_pipe(tmp_path):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    process = python("-c", PROGRESS, terminal, folder=tmp_path, pass_fds=[terminal])
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # how Linux says that the other end has closed
        while text := os.read(screen, 4096):
            shown += text
    os.close(screen)
    assert finished(process) == ("", "")
    assert re.search(r"Saving watched.nc +\d+%.* \d\d:\d\d remaining", shown.decode())
