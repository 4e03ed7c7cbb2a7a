"""Monitors from other distributions, each seen by a fresh interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import fstensor as fs
from tests.datasets import FORMULAS

EXAMPLE = Path(__file__).parents[2] / "plugins" / "example"


def python(site, *arguments):
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=site, capture_output=True, text=True
    )


def distribution(site, name, monitor, source):
    (site / f"{name}.py").write_text(source)
    (info := site / f"{name}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[fstensor.monitors]\n{monitor} = {name}:{monitor}\n")


@pytest.mark.slow
def test_the_example_installs_and_works_like_a_built_in(tmp_path):
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    installed = python(tmp_path, "-m", "pip", "install", *offline, "--target", ".", str(EXAMPLE))
    assert installed.returncode == 0, installed.stderr
    fs.load_example("wool").to_csv(tmp_path / "wool.csv", index=False)
    monitors = ["--monitor", "median_residual", "--monitor", "skewness"]
    model = ["wool.csv", "--formula", FORMULAS["wool"], "--lam", "0", "--replicates", "19"]
    done = python(tmp_path, "-m", "fstensor", "run", *model, *monitors, "-o", "wool.nc", "--json")
    assert {"median_residual", "skewness", "score"} <= json.loads(done.stdout)["p_values"][0].keys()

    assert "skewness" not in fs.list_monitors()
    ds = fs.open_archive(tmp_path / "wool.nc")
    end = ds.fs.monitor("fit", "residual").sel(lam=0, m=27, replicate=0).compute()
    assert end.median_residual == pytest.approx(float(abs(end.residual).median() * end.s2**0.5))
    assert end.skewness == pytest.approx(float((end.residual**3).mean() / (end.residual**2).mean() ** 1.5))


@pytest.mark.slow
def test_a_plugin_that_fails_to_import_costs_one_warning(tmp_path):
    distribution(tmp_path, "shaky", "wobble", "import a_missing_library")
    script = """
import fstensor as fs
ds = fs.search(fs.load_example("soil"), "P ~ 1").fs.monitor("score").fs.monitor("fit")
print("score" in fs.list_monitors(), "wobble" in fs.list_monitors())
try:
    ds.fs.monitor("wobble")
except fs.InputError as error:
    print(error)
"""
    done = python(tmp_path, "-W", "always", "-c", script)
    assert done.stdout.startswith("True False\n") and "a_missing_library" in done.stdout
    assert done.stderr.count("FstensorWarning") == 1
    assert "'wobble' at shaky:wobble (from shaky)" in done.stderr


@pytest.mark.slow
def test_a_name_that_two_distributions_claim(tmp_path):
    distribution(tmp_path, "rival", "score", "import fstensor as fs\nscore = fs.monitor(name='score')(len)")
    done = python(tmp_path, "-m", "fstensor", "monitors")
    assert done.returncode == 2
    assert (
        "'score' clashes" in done.stderr
        and "(from rival)" in done.stderr
        and "(from fstensor)" in done.stderr
    )
