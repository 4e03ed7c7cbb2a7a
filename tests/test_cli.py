import json
import subprocess
import sys

import pytest

import fstensor as fs
from fstensor.cli import main
from tests.datasets import FORMULAS, load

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
    assert out.startswith("The bulk of the data supports λ = -") and "outliers: 6, 9, 10 and 11." in out
    assert "poison.nc" in err and "poison.nc" not in out
    assert run("show", "poison.nc")[:2] == (0, out)
    assert {"score", "mdr", "coef"} <= set(fs.open_archive("poison.nc"))


def test_json_holds_the_same_answer(run):
    answer = json.loads(run("run", *POISON, "--lam", "-1,0,2/3", "--seed", "4", "-o", "a.nc", "--json")[1])
    assert (answer["lam"], answer["outliers"]) == (-1, [6, 9, 10, 11])
    assert [row["lam"] for row in answer["evidence"]] == [-1, 0, 2 / 3]
    assert json.loads(run("show", "a.nc", "--json")[1]) == answer
    assert fs.open_archive("a.nc").attrs["seed"] == 4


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


def test_a_study_with_groups_has_a_report(run, tmp_path):
    assert run("run", "iris.csv", "--groups", "species", "--replicates", "20", "--report", "a.html")[0] == 0
    assert "71, 84 and 134" in (tmp_path / "a.html").read_text()


def test_a_report_and_a_figure_are_written(run, tmp_path):
    assert run("run", *POISON, "-o", "a.nc", "--plot", "fan.png")[0] == 0
    assert run("report", "a.nc", "-o", "a.html")[0] == 0
    assert (tmp_path / "fan.png").read_bytes().startswith(b"\x89PNG")
    assert "6, 9, 10 and 11" in (tmp_path / "a.html").read_text()


def test_labels_are_printed_as_text(run):
    table = load("poison_modified")
    table.insert(0, "name", [f"[bold]\x1b[31m{unit}" for unit in table.index])
    table.to_csv("named.csv", index=False)
    out = run("run", "named.csv", *POISON[1:], "--id", "name")[1]
    assert r"[bold]\x1b[31m11" in out and "\x1b" not in out


def test_monitors_lists_each_with_its_models(run):
    lines = run("monitors")[1].splitlines()
    assert [line.split()[0] for line in lines] == list(fs.list_monitors())
    assert any(line.startswith("score") and "(regression)" in line for line in lines)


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
        (["show", "soil.csv"], "not an fstensor archive"),
        (["example", "heads"], "stackloss"),
    ],
)
def test_bad_input_exits_with_2_and_a_short_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert message in err and len(err) < 400


def test_the_process_itself(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "fstensor", "show", "a.nc"], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stdout) == (2, b"")
    assert done.stderr.startswith(b"error: Cannot open") and b"Traceback" not in done.stderr
