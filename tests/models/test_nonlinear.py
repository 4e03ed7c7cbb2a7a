"""The nonlinear search, against published estimates, NIST's certified values and SciPy."""

import io
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fstensor as fs
from fstensor.cli import main
from fstensor.dataset.schema import State
from fstensor.toolkit import with_options
from tests import datasets
from tests.forward.checks import assert_close, computed
from tests.forward.test_interpreting import both_ways

UPTAKE, START = "y ~ b1*(1 - exp(-b2*time))", {"b1": 4, "b2": 0.1}
NIST = (
    "Chwirut1 Chwirut2 DanWood ENSO Gauss1 Gauss2 Gauss3 Hahn1 Kirby2 Lanczos1 Lanczos2 Lanczos3 MGH17 "
    "Misra1a Misra1b Misra1c Misra1d Nelson Roszman1"
)


def uptake(b, time):
    return b[0] * (1 - np.exp(-b[1] * time))


def sample(n=40, seed=0, spread=0.2):
    rng, time = np.random.default_rng(seed), np.linspace(1, 15, n)
    return pd.DataFrame({"time": time, "y": uptake([5, 0.3], time) + rng.normal(0, spread, n)})


def search(table, formula=UPTAKE, params=START, **options):
    return fs.search(table, formula, model="nonlinear", params=params, **options)


def least_squares(residual, start):
    return optimize.least_squares(residual, start, jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)


def box_cox(y, lam):
    return np.log(y) if lam == 0 else (y**lam - 1) / lam


@pytest.mark.parametrize(
    ("name", "formula", "estimates", "errors"),
    [
        ("calcium", "y ~ b1*(1 - exp(-b2*Time))", [4.309365, 0.208478], [0.302923, 0.039323]),
        ("lakes", "TN ~ NIN/(1 + b1*TW**b2)", [4.80140, 1.38654], [1.45168, 0.32117]),
    ],
)
def test_the_estimates_of_r(name, formula, estimates, errors):
    ds = search(datasets.shared(name), formula, {"b1": 1, "b2": 1})
    found, fit = computed(ds, "fit"), ds.fs.fit(lam=1, m=ds.sizes["unit"])
    assert ds["term"].values.tolist() == fit.params.index.tolist() == ["b1", "b2"]
    np.testing.assert_allclose([found["coef"][-1], fit.params], [estimates] * 2, atol=5e-6)
    np.testing.assert_allclose([found["coef"][-1] / found["t_stat"][-1], fit.bse], [errors] * 2, atol=5e-6)


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("name", NIST.split())
def test_the_certified_values_of_nist(name):
    if not (path := datasets.SHARED / "nist" / f"{name}.dat").exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"../shared/data lacks {path.name}")
    text = path.read_text()
    sides = re.search(r"^\s*(log\[y\]|y)\s*=(.*?)\+\s*e\s*$", text.partition("Model:")[2], re.S | re.M)
    formula = " ~ ".join(sides.groups()).translate(str.maketrans("[]", "()"))
    values = {name: row.split() for name, row in re.findall(r"^\s*(b\d) =(.*)$", text, re.M)}
    first, second, estimates, errors = np.array(list(values.values()), dtype=float).T
    table = pd.read_csv(io.StringIO(text.rpartition("Data:")[2].strip()), sep=r"\s+")
    for start in (first, second):
        ds = search(table, formula, dict(zip(values, start, strict=True)), n_subsets=50)
        found = computed(ds.isel(m=[-1]), "fit")
        np.testing.assert_allclose(found["coef"][0], estimates, rtol=1e-9)
        # The residuals of Lanczos1 are near 1e-13, of which doubles hold three digits.
        digits = 1e-2 if name == "Lanczos1" else 1e-8
        np.testing.assert_allclose(found["coef"][0] / found["t_stat"][0], errors, rtol=digits)


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize(("lam", "weighted"), [(1, False), (0, False), (-0.5, True), (1, True)])
def test_every_step_against_scipy(lam, weighted):
    table = sample(30).assign(w=np.linspace(1, 4, 30) if weighted else 1.0)
    ds = search(table, lam=lam, weights="w" if weighted else None)
    found = computed(ds, "fit", "residual", "leverage", "cook", "mdr", "distance", "unconverged")
    time, y, root = table.time.to_numpy(), table.y.to_numpy(), np.sqrt(table.w.to_numpy())

    def residual(b):
        return root * (box_cox(y, lam) - box_cox(uptake(b, time), lam))

    assert not found["unconverged"].any()
    before, last_s = None, np.sqrt((residual(found["coef"][-1]) ** 2).sum() / 28)
    for step, subset in enumerate(found["in_subset"]):
        b, m = least_squares(lambda b, subset=subset: residual(b)[subset], [5, 0.3]).x, subset.sum()
        e, J = residual(b), np.column_stack([residual(b + 1e-20j * one).imag * 1e20 for one in np.eye(2)])
        inverse, s2 = np.linalg.inv(J[subset].T @ J[subset]), (e[subset] ** 2).sum() / (m - 2)
        h = (J @ inverse * J).sum(axis=1)
        expected = {
            "coef": b,
            "t_stat": b / np.sqrt(s2 * np.diagonal(inverse)),
            "s2": s2 * stats.gmean(y[subset]) ** (2 - 2 * lam),
            "residual": e / last_s,
            "distance": np.abs(e) / np.sqrt(s2),
            "leverage": h,
        }
        if m < 30:
            expected["mdr"] = (np.abs(e) / np.sqrt(s2 * (1 + h)))[~subset].min()
            assert set(np.argsort(np.abs(e))[: m + 1]) == set(np.flatnonzero(found["in_subset"][step + 1]))
        if before is not None:
            expected["cook"] = ((J[subset] @ (b - before)) ** 2).sum() / (2 * s2)
        for name, values in expected.items():
            assert_close(found[name][step], values, f"{name} at {m}", 1e-5, 1e-12 if name == "s2" else 1.0)
        before = b


@pytest.mark.parametrize(("family", "shift"), [("box-cox", 0), ("yeo-johnson", -3)])
def test_the_likelihood_in_lambda(family, shift):
    table = sample(spread=0.15).eval(f"y = y + {shift}")
    ds = search(table, f"{UPTAKE} + {shift}", lam=0.5, family=family)
    time, y = table.time.to_numpy(), table.y.to_numpy()
    transform = stats.yeojohnson if shift else special.boxcox
    logs = (np.sign(y) * np.log1p(np.abs(y)) if shift else np.log(y)).sum()

    def loss(lam):
        fit = optimize.least_squares(
            lambda b: transform(y, lam) - transform(uptake(b, time) + shift, lam), [5, 0.3], xtol=1e-13
        )
        return len(y) * np.log(fit.cost) - 2 * lam * logs

    best, found = optimize.minimize_scalar(loss, (0, 2)), computed(ds.isel(m=[-1]), "glr", "score")
    np.testing.assert_allclose([found["lam_hat"][0], found["glr"][0]], [best.x, loss(0.5) - best.fun], 1e-4)
    assert found["score"][0] == pytest.approx(found["glr_signed_root"][0], rel=0.25)


def test_the_score_is_near_normal_under_the_null():
    score = search(sample(100, spread=0.1)).isel(m=[-1]).fs.simulate(200, n_subsets=5).fs.monitor("score")
    assert 0.8 < score["score"].std().compute() < 1.25


@pytest.mark.partly_slow(quick=17)
@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("-a^2 + b*x^-2^0.5", lambda a, b, x: -(a**2) + b * x ** -(2**0.5)),
        (
            "a*sin(b*x) + cos(b + x) + tan(b/4)",
            lambda a, b, x: a * np.sin(b * x) + np.cos(b + x) + np.tan(b / 4),
        ),
        ("a*tanh(b*x) + arctan(b*x)/pi", lambda a, b, x: a * np.tanh(b * x) + np.arctan(b * x) / np.pi),
        ("sinh(a*x/3) - cosh(b)", lambda a, b, x: np.sinh(a * x / 3) - np.cosh(b)),
        ("log(a + x)*log10(b + x) + log2(a)", lambda a, b, x: np.log(a + x) * np.log10(b + x) + np.log2(a)),
        ("log1p(a*x) - np.expm1(-b*x)", lambda a, b, x: np.log1p(a * x) - np.expm1(-b * x)),
        ("a*pnorm(b*x) + plogis(b - x)", lambda a, b, x: a * special.ndtr(b * x) + special.expit(b - x)),
        ("sqrt(a + abs(x - b))", lambda a, b, x: np.sqrt(a + np.abs(x - b))),
        ("a/(1 + (x/b)**a)", lambda a, b, x: a / (1 + (x / b) ** a)),
        ("a/(1 + exp(a*(log(x) - log(b))))", lambda a, b, x: a / (1 + (x / b) ** a)),
        ("a*pmin(x, b) + pmax(x - 2, 0)", lambda a, b, x: a * np.minimum(x, b) + np.maximum(x - 2, 0)),
        ("ifelse(x <= 1, a, b*sqrt(x - 1))", lambda a, b, x: np.where(x <= 1, a, b * np.sqrt(abs(x - 1)))),
        ("a*(x == 0) + b*(x >= 2) + (x != 3)", lambda a, b, x: a * (x == 0) + b * (x >= 2) + (x != 3)),
    ],
)
@pytest.mark.parametrize("policy", ["never", "always"])
def test_functions_and_their_derivatives(monkeypatch, policy, expression, function):
    monkeypatch.setenv("FSTENSOR_COMPILE", policy)
    x = np.linspace(0, 3, 25)
    y = function(1.5, 0.8, x + ("x^-" in expression)) + np.random.default_rng(1).normal(0, 0.01, 25)
    x = x + ("x^-" in expression)
    ds = search({"x": x, "y": y}, f"y ~ {expression}", {"a": 1.4, "b": 0.85}, n_subsets=10)
    expected = optimize.least_squares(lambda b: function(*b, x) - y, [1.5, 0.8], "3-point", xtol=1e-14)
    np.testing.assert_allclose(ds.fs.fit(lam=1, m=25).params, expected.x, 1e-6)
    np.testing.assert_allclose(ds["X"], expected.jac, 1e-5, 1e-7)


def test_a_minimum_on_a_kink():
    x = np.arange(12.0)
    y = np.minimum(x, 6) + 0.5 * (x == 6) + 0.01 * np.cos(5 * x)
    fit = search({"x": x, "y": y}, "y ~ a + b*pmin(x, c)", {"a": 0, "b": 1, "c": 4.5}).fs.fit(lam=1, m=12)
    np.testing.assert_allclose(fit.params, [*np.polyfit(np.minimum(x, 6), y, 1)[::-1], 6], atol=1e-5)


def test_names_of_columns_and_levels():
    table = sample().rename(columns={"time": "Time.min", "y": "up ~ take"})
    table = table.assign(**{"a b": 1.0, "pi": 2.0, "arm": np.tile(["x~y", "other"], 20)})
    formula = "`up ~ take` ~ (b.1 + d*(arm == 'x~y'))*`a b`*(1 - exp(-b2*Time.min/pi))"
    fit = search(table, formula, {"b.1": 4, "d": 0, "b2": 1}).fs.fit(lam=1)
    np.testing.assert_allclose(fit.params, [5, 0, 0.6], atol=0.15)
    np.testing.assert_allclose(fit.predict(table)["median"], fit.units["fitted"])


@pytest.mark.parametrize(
    ("formula", "params", "message"),
    [
        (UPTAKE, None, "needs a starting value for each parameter"),
        (UPTAKE, {"b1": 4}, "no column 'b2'.*starting value"),
        (UPTAKE, {"b1": 4, "b2": np.nan}, "'b2' must be a finite number"),
        (UPTAKE, {**START, "b3": 1}, "'b3', which the formula"),
        (UPTAKE, {"b1": 4, "b2": -1000}, "undefined or enormous in rows"),
        (UPTAKE, {"b1": 4, "b2": 1000}, "do not determine 'b2'"),
        ("y ~ b1*b2*time", START, "do not determine 'b1' and 'b2'"),
        ("y ~ b1*(1 - exp(-b2*tme))", START, "Did you mean 'time'"),
        ("y ~ b1*exq(b2*time)", START, "Did you mean 'exp'"),
        ("y ~ b1*exp(b2*time", START, "needs an operator or '\\)'"),
        ("y ~ b1 b2", START, "needs an operator where it has 'b2'"),
        ("y ~ b1*pmin(b2)", START, "takes 2 arguments"),
        ("y ~ b1*y + b2", START, "on both sides"),
        ("y ~ b1*arm + b2", START, "Compare it with a level"),
        ("y ~ b1 + b2*__import__('os').getpid()", START, "not a function"),
        ("y ~ b1 + " + "(" * 99 + "b2" + ")" * 99, START, "nested"),
        ("y + time ~ b1 + b2", START, "more than one response"),
        (None, START, "needs a table and one formula"),
    ],
)
def test_bad_input(formula, params, message):
    with pytest.raises(fs.InputError, match=message):
        search(sample().assign(arm=np.tile(["a", "b"], 20)), formula, params)


def test_a_mean_that_cannot_be_transformed():
    table = pd.concat([sample(), pd.DataFrame({"time": [0.0], "y": [0.1]}, ["origin"])])
    with pytest.raises(fs.InputError, match=r"curve is transformed too.*rows origin"):
        search(table, lam=0)


def test_steps_with_no_minimum_are_counted():
    table = sample()
    table.loc[39, "y"] = 300.0
    with pytest.warns(fs.FstensorWarning, match="all units does not converge"):
        ds = search(table, "y ~ b1*time/(abs(b2) + time)", {"b1": 5, "b2": 2})
    found = computed(ds, "fit", "unconverged")
    assert found["unconverged"][-1] and not found["unconverged"][20:-1].any()
    np.testing.assert_array_equal(np.isnan(found["coef"]).any(axis=1), found["unconverged"])
    assert 39 in ds.fs.recommend().outliers
    with pytest.raises(fs.InputError, match="did not converge"):
        ds.fs.simulate(2)


def test_masked_outliers_are_found_and_left_out_of_the_fit():
    table = sample(80)
    table.loc[70:, "y"] += 1.3
    ds = search(table)
    assert ds.fs.recommend().outliers == list(range(70, 80))
    fit, new = ds.fs.fit(), sample(2000, seed=1)
    np.testing.assert_allclose(fit.params, [5, 0.3], rtol=0.04)
    limits = fit.predict(new, level=0.9)
    assert 0.84 < new.y.between(limits["lower"], limits["upper"]).mean() < 0.94
    np.testing.assert_allclose(fit.flag(table[70:])["distance"], fit.units["distance"][70:])


def test_errors_that_grow_with_the_mean_ask_for_logarithms():
    time = np.geomspace(0.05, 15, 80)
    y = uptake([5, 0.3], time) * np.exp(np.random.default_rng(0).normal(0, 0.15, 80))
    answer = search({"time": time, "y": y}, lam=[0, 0.5, 1]).fs.recommend()
    assert (answer.power, answer.outliers) == (0, [])


@pytest.mark.slow
def test_the_checks_of_every_model():
    assert "fitted model" in fs.check_model("nonlinear", sample(25), UPTAKE, params=START, lam=[1, 0])


def test_interpreted_and_compiled_agree(monkeypatch):
    python, machine = both_ways(
        monkeypatch, lambda: computed(search(sample(24), lam=[0.5, 1]), "fit", "mdr", "score")
    )
    for name, values in machine.items():
        np.testing.assert_allclose(python[name], values, 1e-9, 1e-9, err_msg=name)


@pytest.mark.parametrize(
    "change",
    [
        {"tape": [["parameter", 2]]},
        {"tape": [["input", -1]]},
        {"tape": [["number", 1.0], ["add", 0, 1]]},
        {"tape": [["number", 1.0], ["add", 0]]},
        {"tape": [["number", 1.0], ["system", 0]]},
        {"tape": "b1"},
        {"guesses": [[1.0]]},
    ],
)
def test_a_damaged_tape_is_refused(change):
    """An edited Dataset is refused before this, but a forged archive would not be."""
    problem = State(search(sample())).problem
    with pytest.raises(fs.InputError, match=r"The stored .* damaged"):
        problem.model(with_options(problem, **change)).fitted(np.ones(1), np.ones(40, dtype=bool))


def test_a_unit_far_out_on_the_curve():
    """Its leverage is so large that the linear form of its deletion residual is unremarkable."""
    table = sample(60)
    table.loc[5, "time"] = -50.0
    with pytest.warns(fs.FstensorWarning, match="does not converge"):
        fit = search(table).fs.fit()
    assert fit.units.query("outlier").index.tolist() == [5]
    np.testing.assert_allclose(fit.params, [5, 0.3], rtol=0.06)


def test_the_command_line(tmp_path, capsys):
    table = sample()
    table.loc[3, "y"] += 3
    flags = ["--model", "nonlinear", "--formula", UPTAKE, "--option", f"params={json.dumps(START)}"]
    table.to_csv(path := tmp_path / "table.csv", index=False)
    assert main(["run", str(path), *flags, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["model"], answer["outliers"]) == ("nonlinear", [4])
