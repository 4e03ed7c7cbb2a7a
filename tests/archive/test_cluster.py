"""A Dask cluster gives the numbers that threads give, and needs no disk in common with its client."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli import main
from tests.archive.studies import assert_same, searched, simulated, small_blocks

distributed = pytest.importorskip("distributed")

# The tests ask for threads beside a cluster on purpose, and older releases of Dask warn of that.
pytestmark = pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": True, "threads_per_worker": 1}
    # The scheduler serves HTTP even without a dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, scheduler_kwargs=scheduler, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected, small_blocks():
        yield connected


@fs.monitor(block=True)
def process(block):
    return np.full((len(block.y), len(block.m)), float(os.getpid()))


def _travelling(monitor):
    """Workers cannot import this module, so they are sent a copy of the function."""
    return fs.monitor(block=True, name=monitor.name)(monitor.function)


def _answers(ds):
    return ds.fs.envelope("score"), ds.fs.pvalue("score")


def _assert_answers_as_with_threads(ds, expected):
    with dask.config.set(scheduler="threads"):
        wanted = _answers(expected)
    for found, one in zip(_answers(ds), wanted, strict=True):
        xr.testing.assert_identical(found, one)


@pytest.mark.slow
def test_the_workers_compute_and_only_the_client_writes(client, tmp_path):
    def watch():
        import sys

        sys.opened = []
        sys.addaudithook(lambda event, details: event == "open" and sys.opened.append(str(details[0])))

    def touched():
        import sys

        return "netCDF4" in sys.modules, [path for path in sys.opened if str(tmp_path) in path]

    client.run(watch)
    study = simulated(searched("wool").fs.monitor("score", _travelling(process)), 200)
    saved = fs.open_archive(study.fs.save(tmp_path / "a.nc")).compute(scheduler="threads")
    assert set(np.unique(saved.process)) <= set(client.run(os.getpid).values())
    assert list(client.run(touched).values()) == [(False, [])] * 2
    assert_same(saved.drop_vars("process"), study.drop_vars("process").compute(scheduler="threads"))
    _assert_answers_as_with_threads(study, saved)


@pytest.mark.slow
def test_a_persisted_study(client, tmp_path):
    study = simulated(searched("wool").fs.monitor("score"), 50)
    persisted = study.persist()
    _assert_answers_as_with_threads(persisted, study)
    with dask.config.set(scheduler="threads"):
        expected = study.compute()
    assert_same(fs.open_archive(persisted.fs.save(tmp_path / "a.nc")).compute(), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")
def test_a_large_archive_that_the_workers_cannot_see(client, tmp_path):
    study = simulated(searched("wool").fs.monitor("score"), 200)
    with fs.open_archive(study.fs.save(tmp_path / "a.nc")) as opened:
        (tmp_path / "a.nc").unlink()  # only this process, which holds it open, can still read it
        _assert_answers_as_with_threads(opened, study)
        _assert_answers_as_with_threads(opened.drop_vars("score"), study)
        opened.fs.monitor("mdr").fs.save(tmp_path / "b.nc")
        assert str(opened.fs.recommend()) == str(study.fs.recommend())
        assert opened.fs.history().equals(study.fs.history())
        assert opened.fs.jumps("score").equals(study.fs.jumps("score"))
        with pytest.raises(fs.ArchiveError, match="without a shared disk"):
            opened.score.compute()
    with dask.config.set(scheduler="threads"):
        assert_same(fs.open_archive(tmp_path / "b.nc"), study.fs.monitor("mdr"))


@pytest.mark.slow
def test_the_command_line(cluster, tmp_path, capsys):
    def run(name, *options):
        command = ["run", str(tmp_path / "wool.csv"), "--formula", "cycles ~ length + amplitude + load"]
        command += ["--lam", "0", "--replicates", "60", "--json", "-o", str(tmp_path / name), *options]
        assert main(command) == 0
        return json.loads(capsys.readouterr().out)

    def tasks_run():
        return cluster.scheduler.n_tasks

    fs.load_example("wool").to_csv(tmp_path / "wool.csv", index=False)
    with small_blocks():
        before, local = tasks_run(), run("threads.nc")
        assert tasks_run() == before
        assert run("cluster.nc", "--scheduler", cluster.scheduler_address) == local
        assert tasks_run() > before
    assert_same(fs.open_archive(tmp_path / "cluster.nc"), fs.open_archive(tmp_path / "threads.nc"))


@pytest.mark.slow
def test_a_worker_is_killed(client, tmp_path):
    hold, held = tmp_path / "hold", tmp_path / "held"

    @fs.monitor(block=True)
    def slow(block):
        if block.lam[0] == 0 and len(block.y) > 1 and hold.exists():
            (held / str(os.getpid())).touch()
            while hold.exists():
                time.sleep(0.01)
        return block.y.sum(axis=1) * np.ones(len(block.m))

    hold.touch()
    held.mkdir()
    workers = set(client.run(os.getpid).values())
    study = simulated(searched("poison").fs.monitor("score", slow), 40)
    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(study.fs.save, tmp_path / "a.nc")
        try:
            while not (busy := [int(file.name) for file in held.iterdir()]):
                assert not saving.done(), saving.result()
                time.sleep(0.02)
            assert busy[0] in workers
            os.kill(busy[0], signal.SIGKILL)
        finally:
            hold.unlink()
    with dask.config.set(scheduler="threads"):
        assert_same(fs.open_archive(saving.result()), study)
