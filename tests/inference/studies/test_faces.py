"""`fstensor extend`, and the plot of power."""

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli import main
from tests.datasets import FORMULAS, load, search
from tests.inference.studies.parts import heavy

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


@pytest.mark.slow
@pytest.mark.parametrize("first", ["0", "7"])
def test_the_command_grows_what_run_has_saved(first, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    load("wool").to_csv("wool.csv", index=False)
    run = ["run", "wool.csv", "--formula", FORMULAS["wool"], "--seed", "3"]
    assert main([*run, "--lam", "0", "--replicates", first, "-o", "grown.nc"]) == 0
    assert main([*run, "--lam", "-0.5,0", "--replicates", "20", "-o", "whole.nc"]) == 0
    assert main(["extend", "grown.nc", "--replicates", str(20 - int(first)), "--lam", "-0.5"]) == 0
    assert f"Replicates: 20 ({20 - int(first)} new). Values of λ: 2 (1 new)." in capsys.readouterr().out
    grown, whole = fs.open_archive("grown.nc"), fs.open_archive("whole.nc")
    xr.testing.assert_identical(grown[list(whole)].compute(), whole.compute())


def test_the_command_says_what_it_cannot_do(tmp_path, capsys):
    path = search("wool", lam=0).fs.simulate(3, errors=heavy).fs.save(tmp_path / "heavy.nc")
    before = path.read_bytes()
    for arguments, message in [([], "Say what to add"), (["--replicates", "5"], "Extend it in Python")]:
        assert main(["extend", str(path), *arguments]) == 2
        assert message in capsys.readouterr().err
    assert path.read_bytes() == before


@pytest.mark.slow
def test_the_plot_draws_the_rates_and_the_level(tmp_path):
    ds = search("wool", lam=[0, 0.5])
    study, null = ds.fs.simulate(60, true_lam=0), ds.fs.simulate(99, seed=1)
    figure, rate = study.fs.plot.power("score", null, level=0.1), study.fs.rejection_rate("score", null, 0.1)
    curves = [one.dimension_values(1) for one in figure if one.group == "Power"]
    np.testing.assert_array_equal(curves, rate.pointwise)
    assert [set(one.dimension_values(1)) for one in figure if one.group == "Level"] == [{0.1}]
    assert len(study.fs.plot.power("t_stat", null, lam=0.5)) == 4
    assert study.fs.plot.save(figure, tmp_path / "power.png").stat().st_size > 10_000
