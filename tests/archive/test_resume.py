"""An interrupted save goes on from its finished blocks, and from nobody else's."""

import importlib
import os
import shutil
import signal
import sys
import time

import dask
import numpy as np
import pytest

import fstensor as fs
from tests.archive.studies import assert_same, finished, python, simulated, small_blocks

SEARCHES = 2 * 101
RULE = """
def weight(lam):
    return 1.0
"""
JOB = """
import os, pathlib, time
import numpy as np
import fstensor as fs
import rule
from tests.archive.studies import simulated

@fs.monitor(block=True)
def probe(block, power=1):
    lam = float(block.lam[0])
    with open("searches.log", "a") as log:
        print(len(block.y), file=log)
    while lam == 0 and os.path.exists("hold"):
        time.sleep(0.01)
    scale = rule.weight(lam) * float(os.environ.get("PROBE_SCALE", 1))
    return scale * block.y.sum(axis=1) ** power * np.ones(len(block.m))

def study(seed=0, power=1, first=674, fit_at=None):
    wool = fs.load_example("wool")
    wool.loc[1, "cycles"] = first
    ds = fs.search(wool, "cycles ~ length + amplitude + load", lam=[-0.1, 0])
    return simulated(ds.fs.monitor("score", probe, power=power), 100, seed=seed, fit_at=fit_at)
"""
SAVE = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
import dask, job
from tests.archive.studies import small_blocks
with small_blocks(), dask.config.set(num_workers=16):  # more than can be held
    job.study().fs.save("a.nc")
"""


def _interrupt(folder, how):
    """Stop a save once it has finished the first λ and is held in the second."""
    (folder / "job.py").write_text(JOB)
    (folder / "rule.py").write_text(RULE)
    (folder / "hold").touch()
    with python("-c", SAVE, folder=folder) as process:
        try:
            deadline = time.monotonic() + 600
            while len(list(folder.glob("a.nc.partial/study-*/*.blocks"))) < 8:
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.02)
            process.send_signal(how)
            if how == signal.SIGINT:
                assert any("KeyboardInterrupt" in line for line in process.stderr)
            (folder / "hold").unlink()
            assert process.wait(300) == -how
        finally:
            process.kill()
    assert not (folder / "a.nc").exists()


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """A function that puts back the folder as `kill -9` left it."""
    folder, copy = tmp_path_factory.mktemp("killed"), tmp_path_factory.mktemp("copy")
    _interrupt(folder, signal.SIGKILL)
    shutil.copytree(folder, copy, dirs_exist_ok=True)

    def restored():
        shutil.rmtree(folder)
        return shutil.copytree(copy, folder)

    return restored


@pytest.fixture
def resume(monkeypatch):
    """Saves in the folder, checks the result against an unbroken run, and counts the searches monitored."""

    def run(folder, **options):
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        (folder / "searches.log").write_text("")
        with small_blocks():
            study = importlib.import_module("job").study(**options)
            study.fs.save("a.nc")
        count = sum(map(int, (folder / "searches.log").read_text().split()))
        assert_same(fs.open_archive("a.nc"), study.compute())
        assert not (folder / "a.nc.partial").exists()
        return count

    yield run
    for name in ("job", "rule"):
        sys.modules.pop(name, None)


@pytest.mark.slow
def test_after_kill(killed, resume):
    folder = killed()
    with pytest.raises(fs.ArchiveError, match="interrupted; run it again"):
        fs.open_archive(folder / "a.nc")
    assert resume(folder) < 0.6 * SEARCHES


@pytest.mark.slow
def test_after_ctrl_c(tmp_path, resume):
    _interrupt(tmp_path, signal.SIGINT)
    assert resume(tmp_path) < 0.6 * SEARCHES


@pytest.mark.slow
def test_damaged_leftovers_are_computed_again(killed, resume):
    folder = killed()
    (study,) = folder.glob("a.nc.partial/study-*")
    (study / "1.blocks").write_bytes(b"")
    (study / "2.blocks").write_bytes(bytes(8) + (study / "2.blocks").read_bytes()[8:])
    shutil.copy(study / "3.blocks", study / "4.blocks")
    (folder / "a.nc.partial/archive.nc").write_bytes(b"half written")
    assert 0.6 * SEARCHES < resume(folder) < SEARCHES


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"seed": 1}, {"first": 675}, {"power": 2}, {"fit_at": 25}], ids=str)
def test_another_study_starts_afresh(other, killed, resume):
    assert resume(killed(), **other) == SEARCHES


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("job.py", "return scale", "return (1 + (len(block.y) == 1)) * scale"), ("rule.py", "1.0", "1.0 + lam")],
    ids=["monitor", "its helper"],
)
def test_edited_code_starts_afresh(file, old, new, killed, resume):
    path = killed() / file
    path.write_text(path.read_text().replace(old, new))
    assert resume(path.parent) == SEARCHES


def test_a_monitor_that_now_gives_other_values_starts_afresh(killed, resume, monkeypatch):
    monkeypatch.setenv("PROBE_SCALE", "2")
    assert resume(killed()) > SEARCHES


def test_a_change_that_shows_under_one_lam_only_starts_afresh(tmp_path, monkeypatch):
    @fs.monitor(block=True)
    def outside(block):
        if block.lam[0] == 0.1 and os.environ["STAGE"] == "first":
            raise KeyboardInterrupt
        return np.full((len(block.y), len(block.m)), block.lam[0] < 0 and os.environ["STAGE"] == "first")

    with small_blocks(), dask.config.set(scheduler="synchronous"):
        ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=[-0.1, 0, 0.1])
        study = simulated(ds.fs.monitor(outside), 60)
        monkeypatch.setenv("STAGE", "first")
        with pytest.raises(KeyboardInterrupt):
            study.fs.save(tmp_path / "a.nc")
        monkeypatch.setenv("STAGE", "second")
        assert not fs.open_archive(study.fs.save(tmp_path / "a.nc")).outside.any()


# The change shows in one block only, which is not one that is tried again.
HELPER = """
class Rule:
    def value(self, block): return {} if abs(block.y[0, 0, 0] - {}) < 1e-9 else 0.0
rule = Rule()
"""
SCRIPT = """
import importlib, os
import numpy as np
import fstensor as fs
{}
@fs.monitor(block=True)
def mine(block):
    if block.lam[0] == 0 and "STOP" in os.environ:
        raise KeyboardInterrupt
    print("block")
    return np.full((len(block.y), len(block.m)), value(block))
"""
ROUTES = {
    "object": "from helper import rule\ndef value(block): return rule.value(block)",
    "module": "import helper\ndef value(block): return helper.rule.value(block)",
    "local import": "def value(block):\n    import helper\n    return helper.rule.value(block)",
    "by name": "def value(block): return importlib.import_module('hel' + 'per').rule.value(block)",
}


def _study(*monitors):
    ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=[-0.1, 0])
    return simulated(ds.fs.monitor(*monitors), 100)


def _run(script, path):
    """As a new session would: the helper is loaded anew, and the script has no file."""
    sys.modules.pop("helper", None)
    importlib.invalidate_caches()
    exec(script, scope := {"__name__": "__main__"})
    with small_blocks(), dask.config.set(scheduler="synchronous"):
        return _study(scope["mine"]).fs.save(path)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("edited", [False, True], ids=["unchanged", "edited"])
def test_code_is_followed_however_it_is_reached(route, edited, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    first = float(_study("score").y_replicate[0, 1, 0, 0])
    (tmp_path / "helper.py").write_text(HELPER.format(1.0, first))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("STOP", "1")
        _run(SCRIPT.format(ROUTES[route]), tmp_path / "a.nc")
    per_lam = capsys.readouterr().out.count("block")
    (tmp_path / "helper.py").write_text(HELPER.format(22.0 if edited else 1.0, first))
    saved = fs.open_archive(_run("\n\n" + SCRIPT.format(ROUTES[route]), tmp_path / "a.nc"))
    sys.modules.pop("helper")
    assert saved.mine[0, 0, 1] == (22 if edited else 1)
    assert (capsys.readouterr().out.count("block") == 2 * per_lam) == edited


NAMES = """
import dataclasses, enum, functools, re, threading
import numba, numpy as np, pandas as pd, scipy.stats
import fstensor as fs

@dataclasses.dataclass
class Rule:
    by: float
    @functools.cached_property
    def twice(self): return 2 * self.by
    @staticmethod
    def one(): return 1

class Side(enum.Enum):
    LOW = 1

def model(by):
    @fs.model(name="mine")
    class Mine:
        def fit(self, y, X, previous): return np.array([by * np.median(y)])
        def distance(self, params, y, X): return np.abs(y - params[0])
    return fs.plugin.models.resolve(Mine)

THINGS = [
    fs.kernel(lambda: 1.0), numba.njit(lambda: 1.0), functools.cache(lambda: 1.0), {"a", "b", "c", "d"},
    Rule, Rule(2.0), Side.LOW, functools.partial(max, 1), re.compile("a"), threading.Lock(), np.sqrt,
    scipy.stats.t(3), pd.DataFrame({"a": ["x", "y"]}), np.random.default_rng(1), fs.list_monitors()["score"],
    lambda word: word in {"a", "b", "c", "d"}, model(1), model(2),
]
ds = fs.search(y=np.arange(1.0, 9) ** 2, lam=1)
for thing in THINGS:
    print(ds.fs.monitor(fs.monitor(name="mine")(lambda step, thing=thing: 1.0)).mine.data.name)
"""


@pytest.mark.slow
def test_a_scripts_monitor_has_the_same_name_in_every_process(tmp_path):
    runs = [finished(python("-c", NAMES, folder=tmp_path, env={"PYTHONHASHSEED": seed})) for seed in "12"]
    first, second = (output.split() for output, _ in runs)
    assert first == second
    assert len(set(first)) == len(first) == 18
