import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fstensor as fs
from fstensor.cli import main
from fstensor.plugin.models import MODELS, resolve
from tests.datasets import FORMULAS, load
from tests.inference.studies.parts import PlainSquares

POISON = ["poison_modified.csv", "--formula", FORMULAS["poison"]]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds the examples; gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(arguments), *capsys.readouterr()

    for name in ("poison_modified", "soil", "iris"):
        assert command("example", name, "-o", f"{name}.csv")[0] == 0
    return command


def test_run_and_show_lead_with_the_answer(run):
    status, out, err = run("run", *POISON, "-o", "poison.nc")
    assert status == 0
    assert (
        out.startswith("The bulk of the data supports λ = -") and "the worst first: 11, 10, 9 and 6." in out
    )
    assert "poison.nc" in err and "poison.nc" not in out
    assert run("show", "poison.nc")[:2] == (0, out)
    assert {"score", "mdr", "coef"} <= set(fs.open_archive("poison.nc"))


def test_json_holds_the_same_answer(run):
    answer = json.loads(run("run", *POISON, "--lam", "-1,0,2/3", "--seed", "4", "-o", "a.nc", "--json")[1])
    assert (answer["lam"], answer["outliers"]) == (-1, [6, 9, 10, 11])
    assert [row["lam"] for row in answer["evidence"]] == [-1, 0, 2 / 3]
    assert json.loads(run("show", "a.nc", "--json")[1]) == answer
    assert fs.open_archive("a.nc").attrs["seed"] == 4


@pytest.mark.slow
def test_replicates_add_p_values(run):
    out = run(
        "run", *POISON, "--lam", "1", "--replicates", "999", "--monitor", "cook", "-o", "a.nc", "--json"
    )[1]
    assert json.loads(out)["p_values"][0]["score"] <= 0.01
    assert fs.open_archive("a.nc").cook.sizes["replicate"] == 1000


def test_several_responses(run):
    answer = json.loads(run("run", "soil.csv", "--lam", "1,1,0,-1,0;0", "--json")[1])
    assert answer["lam"] == [1, 1, 0, -1, 0]
    assert [row["lam"] for row in answer["last_to_join"]] == ["1,1,0,-1,0", "0,0,0,0,0"]


def test_groups(run):
    answer = json.loads(run("run", "iris.csv", "--groups", "species", "--json")[1])
    assert answer["misclassified"] == [71, 84, 134]
    # The paper finds four units of versicolor in doubt, and one of virginica.
    assert (answer["always_misclassified"], answer["near_boundary"]) == ([84], [69, 71, 73, 134])


def test_a_unit_that_moves_the_rule_is_named(run):
    iris = load("iris")
    iris.loc[60, "petal_width"] = 6
    iris.to_csv("spoilt.csv", index=False)
    answer = json.loads(run("run", "spoilt.csv", "--groups", "species", "--json")[1])
    assert answer["moves_the_rule"][0] == 60


@pytest.mark.slow
def test_a_study_with_groups_has_a_report(run, tmp_path):
    assert run("run", "iris.csv", "--groups", "species", "--replicates", "20", "--report", "a.html")[0] == 0
    assert "71, 84 and 134" in (tmp_path / "a.html").read_text()


def test_a_report_and_a_figure_are_written(run, tmp_path):
    assert run("run", *POISON, "-o", "a.nc", "--plot", "fan.png")[0] == 0
    assert run("report", "a.nc", "-o", "a.html")[0] == 0
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")
    assert "11, 10, 9 and 6" in (tmp_path / "a.html").read_text()


def test_labels_are_printed_as_text(run):
    table = load("poison_modified")
    table.insert(0, "name", [f"[bold]\x1b[31m{unit}" for unit in table.index])
    table.to_csv("named.csv", index=False)
    out = run("run", "named.csv", *POISON[1:], "--id", "name")[1]
    assert r"[bold]\x1b[31m11" in out and "\x1b" not in out


def test_monitors_lists_each_with_its_models(run):
    lines = run("monitors")[1].splitlines()
    assert [line.split()[0] for line in lines] == list(fs.list_monitors())
    assert any(line.startswith("score") and "regression" in line and "poisson" not in line for line in lines)


@pytest.mark.partly_slow(quick=11)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.csv"], "absent.csv"),
        (["run", "soil.csv", "--formula", "Pp ~ 1"], "Pp"),
        (["run", "soil.csv", "--lam", "log"], "--lam"),
        (["run", "soil.csv", "--lam", "1,0"], "5 responses"),
        (["run", "soil.csv", "--monitor", "score"], "regression"),
        (["run", "soil.csv", "--replicates", "many"], "many"),
        (["run", "soil.csv", "--replicates", "-5"], "replicates"),
        (["run", "soil.csv", "--frobnicate"], "frobnicate"),
        (["run", "soil.csv", "-o", "soil.csv"], "destroy"),
        (["run", "soil.csv", "-o", "nowhere/a.nc"], "folder"),
        (["run", "soil.csv", "--plot", "a.doc"], "a.doc"),
        (["run", "soil.csv", "P", "~", "K"], "quotes"),
        (["run", "soil.csv", "iris.csv"], "not a formula"),
        (["run", "soil.csv", "I(P - 5) ~ 1"], "--family yeo-johnson"),
        (["run", "soil.csv", "I(P - 3) ~ 1"], "--model poisson"),
        (["run", "soil.csv", "I(1 * (P > 5)) ~ 1"], "--model binomial"),
        (["run", "soil.csv", "P ~ K", "--option", "seasonal"], "seasonal=12"),
        (["run", "soil.csv", "P ~ K", "--option", "seasonal=4"], "--model time-series"),
        (["run", "soil.csv", "P ~ K", "--model", "poison"], "Did you mean 'poisson'"),
        (["show", "soil.csv"], "not an fstensor archive"),
        (["example", "heads"], "stackloss"),
    ],
)
def test_bad_input_exits_with_2_and_a_short_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert message in err and len(err) < 400


def test_the_coefficients_stand_beside_those_of_all_units(run):
    status, out, err = run("run", "poison_modified.csv", FORMULAS["poison"])
    assert (status, err) == (0, "")
    assert next(line for line in out.splitlines() if line.startswith("Intercept")).split()[1::2] == [
        "-1.5854",
        "-3.7154",
    ]
    answer = json.loads(run("run", *POISON, "--json")[1])
    assert (answer["power"], answer["findings"]) == (-1, []) and answer["interval"][0] < -1 < answer[
        "interval"
    ][1]
    assert answer["coefficients"][0]["coef_all"] == pytest.approx(-3.7154, abs=1e-4)


@pytest.mark.slow
def test_units_and_predictions_keep_labels_as_text(run):
    table = load("poison_modified").assign(name=lambda t: [f"=1+{unit}" for unit in t.index])
    table.to_csv("named.csv", index=False)
    assert run("run", "named.csv", *POISON[1:], "--id", "name", "-o", "a.nc", "--units", "units.csv")[0] == 0
    units = pd.read_csv("units.csv")
    assert units.unit[units.outlier].tolist() == ["'=1+6", "'=1+9", "'=1+10", "'=1+11"]

    table.assign(time=table.time.mask(table.index == 5)).loc[4:6].to_csv("new.csv", index=False)
    found = pd.read_csv(io.StringIO(run("predict", "a.nc", "new.csv", "--id", "name", "--level", "0.9")[1]))
    wanted = fs.open_archive("a.nc").fs.fit().predict(table.loc[4:6], 0.9)
    np.testing.assert_allclose(found[wanted.columns], wanted)
    assert found.unit[0] == "'=1+4" and found.outlier.fillna("none").tolist() == [False, "none", True]
    table.drop(columns="time").to_csv("new.csv", index=False)
    assert run("predict", "a.nc", "new.csv", "-o", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").columns.tolist() == ["unit", *wanted.columns]


def test_a_model_takes_its_options(run):
    x = np.linspace(0.5, 9, 30)
    y = 4 * (1 - np.exp(-0.3 * x)) + np.random.default_rng(0).normal(0, 0.05, 30)
    pd.DataFrame({"x": x, "y": y, "w": 1 + x}).to_csv("t.csv", index=False)
    for params in ("params=a=3,b=0.1", 'params={"a": 3, "b": 0.1}'):
        out = run(
            "run", "t.csv", "y ~ a*(1 - exp(-b*x))", "--model", "nonlinear", "--option", params, "--json"
        )[1]
        assert [row["coef"] for row in json.loads(out)["coefficients"]] == pytest.approx([4, 0.3], rel=0.05)
    assert "(weighted)" in run("run", "t.csv", "y ~ log(x)", "--weights", "w")[1]
    assert [line.split()[0] for line in run("models")[1].splitlines()] == list(fs.list_models())


def test_the_responses_are_named_when_there_is_no_formula(run):
    assert "the responses are pH1, pH2, P, K and Mg" in run("run", "soil.csv")[2]


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    "more", [[], ["--lam", "1"], ["--replicates", "9"], ["--family", "yeo-johnson"]], ids=str
)
def test_a_weak_regression_is_noted_however_it_is_analysed(run, more):
    _, out, err = run("run", "soil.csv", "P ~ pH1", *more)
    assert (out + err).count("The regression is weak") == 1


@pytest.mark.slow
def test_standard_input_and_a_console_without_greek():
    command = [sys.executable, "-m", "fstensor", "run", "-", FORMULAS["wool"], "--lam", "0"]
    table, environment = (
        load("wool").to_csv(index=False).encode(),
        os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    out = subprocess.run(command, input=table, capture_output=True, env=environment, check=True).stdout
    assert b"lambda = 0 (the logarithm)" in out and b"\\u" not in out


def test_the_process_itself(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "fstensor", "show", "a.nc"], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stdout) == (2, b"")
    assert done.stderr.startswith(b"error: Cannot open") and b"Traceback" not in done.stderr


def test_a_strangers_options_are_listed_and_spelled_as_flags(run, monkeypatch):
    @fs.model(name="picky")
    class Picky(PlainSquares):
        def __init__(self, tau=0.5):
            raise fs.InputError("Try tau=0.3.")

    monkeypatch.setattr(MODELS, "by_name", lambda: {"picky": resolve(Picky)})
    assert "(tau)" in run("models")[1]
    assert "Try --option tau=0.3." in run("run", "soil.csv", "P ~ K", "--model", "picky")[2]


@pytest.mark.slow
def test_p_values_are_given_for_the_bulk_too(run):
    study = ("run", *POISON, "--lam", "-1,1", "--replicates", "199")
    out = run(*study, "-o", "a.nc")[1]
    assert "The bulk of 44 units, without the outliers" in out and "All 48 units, with the outliers" in out
    answer = json.loads(run("show", "a.nc", "--json")[1])
    assert answer["p_values"][0]["score"] <= 0.02
    recommended, rejected = answer["p_values_bulk"]
    assert min(recommended["score"], recommended["mdr"]) > 0.2 and rejected["score"] <= 0.01


@pytest.mark.slow
def test_fit_at(run):
    assert (
        "fit without its outliers" in run("run", *POISON, "--lam=-1", "--replicates=19", "--fit-at=bulk")[1]
    )
    run("run", *POISON, "--lam=-1", "-o", "a.nc")
    assert run("extend", "a.nc", "--replicates", "2", "--fit-at", "44")[0] == 0
    assert fs.open_archive("a.nc").simulation_fit_at == 44
    for *arguments, message in [
        ("extend", "a.nc", "--replicates", "2", "--fit-at", "40", "was simulated with --fit-at 44"),
        ("run", *POISON, "--fit-at", "bulk", "Give --replicates"),
        ("run", *POISON, "--replicates", "2", "--fit-at", "last", "takes a step"),
    ]:
        status, _, err = run(*arguments)
        assert status == 2 and message in err


@pytest.mark.slow
def test_title_author_and_notes(run, tmp_path):
    heading = ("--title", "<i>Rats</i>", "--notes", "Batch & two")
    run("run", str(tmp_path / POISON[0]), *POISON[1:], "--lam=-1", "--rule=normal", "-o", "a.nc", *heading)
    run("extend", "a.nc", "--lam", "0")
    assert run("show", "a.nc")[1].startswith("<i>Rats</i>\nBatch & two\n")
    with xr.open_dataset("a.nc", group="answer") as answer:
        assert (answer.source, answer.rule) == ("poison_modified.csv", "normal")
        assert answer.command.startswith("fstensor run poison_modified.csv --formula 'time ~")
        assert answer.command.endswith("--rule normal\nfstensor extend a.nc --lam 0")
    with xr.open_dataset(fs.open_archive("a.nc").sel(lam=[0]).fs.save("b.nc"), group="answer") as answer:
        assert answer.command.endswith("--lam 0\n# Opened and saved again in Python.")
    run("report", "a.nc", "--author", "R. A. Fisher")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;Rats" in page and "R. A. Fisher" in page and "<i>Rats" not in page
    assert run("run", *POISON, *heading)[0] == run("run", *POISON, "--author", "Me", "-o", "b.nc")[0] == 2


@pytest.mark.parametrize("flag", ["--units", "-o"])
def test_a_failed_write_names_the_users_file(run, flag, monkeypatch, tmp_path):
    def refuse(self, target):
        raise OSError(5, "Input/output error", str(self))

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    status, _, err = run("run", *POISON, "--lam", "0", flag, "mine")
    assert status == 2 and "mine: Input/output error" in err and "partial" not in err
    assert not list(tmp_path.glob("*partial"))
