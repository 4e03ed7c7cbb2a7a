"""Whole processes: peak memory, and the size of what they write."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[2]
# A child's peak starts from its parent's size, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], capture_output=True, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_STUDY = """
import sys, fstensor as fs
ds = fs.search(fs.load_example("poison"), "time ~ poison + treatment", lam=-1).fs.monitor("score")
fs.open_archive(ds.fs.simulate({size}).fs.save(sys.argv[1])).fs.envelope("score")
"""
_ANALYSIS = """
import sys, fstensor as fs
from fstensor.plot import write_main_figure
from tests.benchmarks.speed import regression_table
ds = fs.search(regression_table({size}), "y ~ a + b + c + d", lam=0).fs.monitor("score", "fit", "mdr")
ds = fs.open_archive(ds.fs.save(sys.argv[1]))
ds.fs.outliers(), ds.fs.history(), write_main_figure(ds, sys.argv[1] + ".png")
"""


def process(arguments, **environment):
    """Seconds, peak MiB and the MiB of the archive, for a Python process whose last argument names that."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "out.nc")
        command = [sys.executable, "-c", _LAUNCHER, *arguments, str(archive)]
        took, peak = map(
            float, subprocess.check_output(command, cwd=_ROOT, env=os.environ | environment).split()
        )
        return took, peak / (2**20 if sys.platform == "darwin" else 2**10), archive.stat().st_size / 2**20


def memory():
    for size in (100_000, 1_000_000):
        yield (
            f"Poison, {size:,} replicates: save, reopen, envelope",
            process(["-c", _STUDY.format(size=size)]),
        )
    for size in (100_000, 1_000_000):
        title = f"n = {size:,}: search, three monitors, save, outliers, history, fan plot"
        yield title, process(["-c", _ANALYSIS.format(size=size)])


GROUPS = {"memory": memory}
