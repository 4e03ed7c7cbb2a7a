"""Advice runs as it is given, in Python and on the command line; and the flags that go with the answer."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fstensor as fs
from fstensor.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")

N = 150
HEADING = "To follow the advice:"
NAMES = {
    "plain": ("y", "x"),
    "spaces": ("yield (t/ha)", "dose, in mg"),
    "quotes": ("farmer's yield", 'the "dose"'),
}
# For each kind: the original call, the argument that marks the advice, and the finding that it removes.
KINDS = {
    "power": ({"lam": 1}, "lam", None),
    "negative power": ({"lam": 1}, "lam", None),
    "link": ({"model": "gamma", "lam": -1}, "lam", None),
    "named link": ({"model": "binomial", "lam": "loglog"}, "lam", None),
    "family": ({"lam": 1}, "family", None),
    "square": ({}, "formula", "curvature"),
    "spline": ({}, "formula", "curvature"),
    "variance": ({}, "variance", "unequal variance"),
    "covariance": ({"groups": "group"}, "covariance", "unequal variance"),
    "counts": ({"family": "yeo-johnson"}, "model", "counts"),
    "binary": ({"lam": 1}, "model", "binary"),
    "binary, coded 1 and 2": ({}, "model", "binary"),
    "overdispersion": ({"model": "poisson"}, "dispersion", "overdispersion"),
    "variance function": ({"model": "gamma"}, "model", "unequal variance"),
}
RELEASED_KEYS = {
    *("power", "interval", "findings", "lam", "outliers", "acceptable", "estimate", "ordinary_estimate"),
    *("evidence", "answer", "cautions", "coefficients", "last_to_join", "p_values"),
    *("model", "formula", "family", "n_units", "responses", "terms", "replicates", "dropped_units"),
}


def example(kind, names="plain"):
    """A table that calls for this kind of advice, and the arguments of the original call."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, N)
    error = rng.normal(size=N)
    group = np.arange(N) % 2
    mean = np.exp(x)
    success = 1.0 * (x - 3 + rng.logistic(size=N) > 0)
    y = {
        "power": np.exp(x + 0.3 * error),
        "negative power": (x + 0.1 * error) ** -2,
        "link": mean * rng.gamma(30, 1 / 30, N),
        "family": np.expm1(x - 2 + 0.3 * error),
        "square": 20 + 2 * (x - 3) ** 2 + 0.5 * error,
        "spline": 20 + 3 * np.sin(3 * x) + 0.5 * error,
        "variance": 100 + np.exp(x - 3) * error,
        "covariance": 50 + (1 + 4 * group) * error,
        "counts": rng.poisson(np.exp(x / 2 - 1)),
        "binary": success,
        "binary, coded 1 and 2": success + 1,
        "overdispersion": rng.poisson(mean * rng.gamma(4, 1 / 4, N)),
        "variance function": rng.wald(mean, 1000),
        "named link": rng.binomial(50, -np.expm1(-np.exp(x - 4))),
    }[kind]
    response, regressor = NAMES[names]
    table = pd.DataFrame({response: y, regressor: x, "group": np.array(["a", "b"])[group]})
    formula = {
        "covariance": f"`{response}` + `{regressor}` ~ 1",
        "named link": f"cbind(`{response}`, 50 - `{response}`) ~ `{regressor}`",
    }.get(kind, f"`{response}` ~ `{regressor}`")
    return table, {"formula": formula.replace("`", "") if names == "plain" else formula, **KINDS[kind][0]}


def printed(capsys, *words):
    status = main(["run", *map(str, words)])
    captured = capsys.readouterr()
    assert status == 0, captured.err
    return captured.out


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("names", NAMES)
def test_advice_runs_in_python_and_as_the_printed_command(kind, names, tmp_path, capsys):
    _, argument, finding = KINDS[kind]
    table, original = example(kind, names)
    first = fs.search(table, **original).fs.recommend()
    assert finding is None or finding in first.findings
    assert any(argument in advice.arguments for advice in first.advice), first

    path = tmp_path / ("table.csv" if names == "plain" else "last year's table.csv")
    table.to_csv(path, index=False)
    text = printed(capsys, path, *(f"--{name}={value}" for name, value in original.items()))
    commands = text.partition(f"{HEADING}\n")[2].partition("\n\n")[0].splitlines()
    followed = []
    for advice, command in zip(first.advice, commands, strict=True):
        assert isinstance(advice, fs.Advice)
        answer = fs.search(table, **(original | advice.arguments)).fs.recommend()
        program, verb, *words = shlex.split(command)
        assert (program, verb) == ("fstensor", "run")
        content = json.loads(printed(capsys, *words, "--json"))
        assert content["findings"] == list(answer.findings)
        assert len(content["outliers"]) == len(answer.outliers)
        assert content["answer"][0] == str(answer).splitlines()[0] or "groups" in original
        if argument in advice.arguments:
            followed.append((advice, answer))
    advice, answer = followed[0]
    assert finding not in answer.findings
    assert advice not in answer.advice


@pytest.fixture
def heavy_tails(tmp_path):
    """The table, and the words that run it. The normal rule names units that the default rule keeps."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 400)
    errors = rng.permutation(stats.t.ppf((np.arange(400) + 0.5) / 400, 3))
    table = pd.DataFrame({"y": 50 + 5 * x + errors, "x": x})
    table.to_csv(tmp_path / "table.csv", index=False)
    return fs.read_table(tmp_path / "table.csv"), [tmp_path / "table.csv", "y ~ x", "--lam=1"]


@pytest.mark.slow
def test_verbose_adds_the_evidence_and_the_last_units_to_join(heavy_tails, capsys):
    _, words = heavy_tails
    plain = printed(capsys, *words)
    verbose = printed(capsys, *words, "--verbose")
    for part in ("glr_bulk", "Last to join"):
        assert part in verbose
        assert part not in plain
    assert set(plain.splitlines()) < set(verbose.splitlines())
    assert printed(capsys, *words, "--json") == printed(capsys, *words, "--json", "--verbose")


def test_rule_is_the_same_in_python_and_on_the_command_line(heavy_tails, capsys):
    table, words = heavy_tails
    ds = fs.search(table, "y ~ x", lam=1)
    named = {}
    for rule in ("auto", "normal"):
        named[rule] = ds.fs.recommend(rule=rule).outliers
        assert json.loads(printed(capsys, *words, "--rule", rule, "--json"))["outliers"] == named[rule]
        assert ds.fs.fit(rule=rule).units.query("outlier").index.tolist() == named[rule]
    assert set(named["auto"]) < set(named["normal"])


def test_an_unknown_rule_is_refused(heavy_tails, capsys):
    table, words = heavy_tails
    assert main(["run", *map(str, words), "--rule", "strict"]) == 2
    assert "normal" in capsys.readouterr().err
    with pytest.raises(fs.InputError, match="normal"):
        fs.search(table, "y ~ x", lam=1).fs.recommend(rule="strict")


def test_the_printed_command_keeps_the_other_flags(tmp_path, capsys):
    table, _ = example("power")
    table.to_csv(tmp_path / "table.csv", index=False, sep=";")
    flags = ["--lam=1", "--rule=normal", "--sep=;", "--missing=drop", "--seed=3"]
    text = printed(capsys, tmp_path / "table.csv", "y ~ x", *flags)
    words = shlex.split(text.partition(f"{HEADING}\n")[2].splitlines()[0])
    given = dict(zip(words[3::2], words[4::2], strict=True))
    kept = {"--formula": "y ~ x", "--rule": "normal", "--sep": ";", "--missing": "drop", "--seed": "3"}
    assert given == kept | {"--lam": "0"}


def test_the_json_has_every_released_key_and_the_new_ones(tmp_path, capsys):
    table, original = example("variance")
    table.to_csv(tmp_path / "table.csv", index=False)
    content = json.loads(printed(capsys, tmp_path / "table.csv", original["formula"], "--json"))
    assert set(content) == RELEASED_KEYS | {"suspects", "advice", "p_values_bulk"}
    answer = fs.search(fs.read_table(tmp_path / "table.csv"), **original).fs.recommend()
    assert content["suspects"] == answer.suspects
    assert content["advice"]
    assert content["advice"] == [{"text": each.text, "arguments": each.arguments} for each in answer.advice]
