"""What is not an outlier is a finding, and outliers are still found beside it."""

import numpy as np
import pytest

import fstensor as fs
from tests.simulations.departures import FINDINGS, sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(n=400, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.05, 1, n), rng.normal(size=n)


def count(ds, **options):
    return int(ds.fs.outliers(**options).outlier.sum())


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("errors", FINDINGS)
@pytest.mark.parametrize(
    ("model", "n"), [("Regression", 6000), ("Three responses", 1000), ("Two groups", 1000)]
)
def test_errors_that_are_not_normal_are_a_finding_and_hide_no_outliers(model, n, errors):
    rng = np.random.default_rng(1)
    answer = fs.search(**sample(rng, n, errors, model), lam=1).fs.recommend()
    assert FINDINGS[errors] in answer.findings and len(answer.outliers) <= 0.005 * n
    flags = fs.search(**sample(rng, n, errors, model, moved=0.03), lam=1).fs.outliers().outlier.values.ravel()
    assert flags[: round(0.03 * n)].mean() >= 0.95 and flags.mean() <= 0.035


def test_rounded_heights_have_no_outliers_but_by_the_normal_rule():
    ds = fs.search(y=np.round(np.random.default_rng(0).normal(65, 2.5, 1000)), lam=1)
    assert count(ds) == 0 and count(ds, rule="normal") > 400
    assert ds.fs.recommend().findings[0] == "rounding"


@pytest.mark.parametrize(("n", "bad"), [(60, 4), (300, 30), (6000, 120)])
def test_the_rules_agree_on_a_normal_bulk(n, bad):
    x, e = noise(n)
    ds = fs.search(y=5 * x + e + 9 * (np.arange(n) < bad), X=x, lam=1)
    assert ds.fs.outliers().identical(ds.fs.outliers(rule="normal")) and count(ds) >= bad


def test_a_unit_about_as_remote_as_an_outlier_goes_with_it():
    """By chance two of these errors lie at 4.2 and 4.1, and the normal rule stops between them."""
    x, e = noise(300)
    ds = fs.search(y=5 * x + e + 9 * (np.arange(300) < 1), X=x, lam=1)
    assert np.flatnonzero(ds.fs.outliers(rule="normal").outlier).tolist() == [0, 183]
    assert np.flatnonzero(ds.fs.outliers().outlier).tolist() == [0, 8, 183]


def test_an_unknown_rule_is_refused():
    with pytest.raises(fs.InputError, match="rule"):
        fs.search(y=noise(30)[1], lam=1).fs.outliers(rule="robust")


@pytest.mark.parametrize(
    ("curve", "advice"),
    [
        (lambda x: 60 * (x - 0.4) ** 2, "adding I(dose**2)"),
        (lambda x: 8 * np.log(x), "log(dose) in place of dose"),
    ],
)
def test_a_missing_curve_is_named_and_not_mistaken_for_a_power(curve, advice):
    x, e = noise()
    answer = fs.search({"y": 30 + curve(x) + e, "dose": x}, "y ~ dose").fs.recommend()
    assert (answer.power, answer.outliers, answer.findings) == (1, [], ("curvature",))
    assert advice in str(answer)


def test_a_spread_that_grows_is_not_mistaken_for_a_power():
    x, e = noise(2000)
    answer = fs.search(y=10 + 20 * x + (1 + 2 * x) * e, X=x).fs.recommend()
    assert (answer.power, answer.outliers, answer.findings) == (1, [], ("unequal variance",))
    assert answer.ordinary_estimate < 0.7 and 'model="heteroskedastic"' in str(answer)


@pytest.mark.parametrize(
    ("response", "finding", "advice"),
    [
        (lambda x, e: np.maximum(3 * x - 1 + e, 0), "pile-up", "floor, 0"),
        (lambda x, e: np.minimum(3 * x + e, 3.3), "pile-up", "ceiling, 3.3"),
        (lambda x, e: np.random.default_rng(0).poisson(np.exp(2 * x)), "counts", 'model="poisson"'),
        (lambda x, e: x + e > 1.3, "binary", 'model="binomial"'),
        (lambda x, e: e + 10 * (np.arange(len(x)) % 5 < 2), "several populations", "160 of the 400"),
        (lambda x, e: np.random.default_rng(0).exponential(size=len(x)), "heavy tails", "long upper tail"),
    ],
)
def test_the_form_of_a_response_is_a_finding(response, finding, advice):
    x, e = noise()
    answer = fs.search(y=1.0 * response(x, e), X=x, lam=1).fs.recommend()
    assert finding in answer.findings and advice in str(answer) and len(answer.outliers) <= 2


@pytest.mark.parametrize("factors", [[0.5], [0.45, 0.45, 0.45], [0.5, 0.999, 0.9995]])
@pytest.mark.parametrize("price", [12, 3.37])
def test_the_few_rows_off_a_fixed_price_are_outliers(price, factors):
    quantity = np.random.default_rng(0).lognormal(3, 1, 60).round(1)
    value = price * quantity * np.append(factors, np.ones(60 - len(factors)))
    answer = fs.search({"quantity": quantity, "value": value}, "log(value/quantity) ~ 1").fs.recommend()
    assert (answer.outliers, answer.findings) == (list(range(len(factors))), ())


def test_a_code_for_missing_values_is_no_pile():
    y = 50 + noise()[1]
    y[:20] = 999
    answer = fs.search(y=y, lam=1).fs.recommend()
    assert answer.outliers == list(range(20)) and "pile-up" not in answer.findings


def test_the_residuals_of_another_model_get_no_finding_from_rounding_error():
    x, e = noise()
    table = {"y": 1e5 * (3 + x + 0.3 * x * e), "x": x}
    answer = fs.search(table, "y ~ x", model="heteroskedastic", variance="~ log(x)", lam=1).fs.recommend()
    assert set(answer.findings) <= {"not identified"}


def test_values_too_small_to_be_measured_are_a_pile():
    y = np.round(np.random.default_rng(0).gamma(5, 2, 3000))
    y[y < 4] = 0
    answer = fs.search(y=y, family="yeo-johnson").fs.recommend()
    assert "pile-up" in answer.findings and len(answer.outliers) <= 2


def test_no_power_is_sought_for_counts_that_are_nearly_all_0_or_1():
    x, _ = noise(2000)
    y = np.random.default_rng(0).poisson(0.2 + 0.3 * x)
    answer = fs.search(y=y, X=x, family="yeo-johnson").fs.recommend()
    assert answer.power == 1 and "counts" in answer.findings and len(answer.outliers) <= 10


def test_a_score_out_of_a_maximum_is_not_taken_for_counts():
    y = 60 - np.random.default_rng(0).negative_binomial(6, 0.3, 1000)
    assert 0.75 < y.var() / y.mean() < 1.35 and "counts" not in fs.search(y=y, lam=1).fs.recommend().findings


def test_a_square_that_the_model_has_is_not_advised():
    x, e = noise()
    table = {"y": 30 + 5 * np.sin(6 * x) + e, "dose": x}
    assert "try bs(dose, df=7) in place of dose + I(dose ** 2)" in str(
        fs.search(table, "y ~ dose + I(dose**2)", lam=1).fs.recommend()
    )


def test_a_factor_is_named_without_its_levels():
    site = np.arange(400) % 2
    table = {"y": 30 + noise()[1] * (1 + 2 * site), "site": np.where(site, "north", "south")}
    assert "varies with site," in str(fs.search(table, "y ~ site", lam=1).fs.recommend())


def test_a_curve_that_no_formula_removes_gets_a_remedy_for_most_of_it_and_no_advice():
    x, e = noise(1500)
    table = {"y": 50 + 100 * (x - 0.5) ** 2 + 5 * (x > 0.75) + 0.2 * e, "x": x}
    answer = fs.search(table, "y ~ x", lam=1).fs.recommend()
    assert "adding I(x**2) would remove most of it, but not all" in str(answer)
    assert not any("formula" in advice.arguments for advice in answer.advice)


def test_the_spread_is_said_to_vary_with_the_variables_of_the_advice():
    x, e = noise()
    dose, _ = noise(seed=1)
    table = {"y": 30 + 10 * x + 10 * dose + e * np.exp(1.5 * (x + dose)) / 5, "x": x, "dose": dose}
    answer = fs.search(table, "y ~ x + dose", lam=1).fs.recommend()
    (variance,) = (advice.arguments["variance"] for advice in answer.advice if "variance" in advice.arguments)
    assert "x" in variance and "dose" in variance
    assert "varies with x and dose," in str(answer) or "varies with dose and x," in str(answer)
