"""Data on which the printed formulas lose their digits, against the same formulas in 250 digits."""

from dataclasses import replace

import numpy as np
import pytest

import fstensor as fs
from tests.forward.checks import (
    DISCRIMINANT,
    DISTANCES,
    REGRESSION,
    assert_all_close,
    assert_close,
    assert_same_subsets,
    computed,
)
from tests.reference import multivariate, precise, regression
from tests.reference.transform import normalised
from tests.strategies import SEEDS, Case, design, dummies

FAMILIES = ("box-cox", "yeo-johnson")
MODELS = ("regression", "multivariate", "discriminant")


def ordinary(model, family="box-cox", seed=0, n=None):
    """Well-behaved data. Under Yeo–Johnson the responses have both signs."""
    rng, v = np.random.default_rng(seed), 1 if model == "regression" else 2
    n = n or (20 if v == 1 else 26)
    groups = np.arange(n) % 2 if model == "discriminant" else None
    X = design(rng, n, "constant", 3 - v) if groups is None else dummies(groups)
    y = 3 * np.exp(X @ rng.normal(0, 0.2, (X.shape[1], v)) + rng.normal(0, 0.2, (n, v)))
    y -= np.quantile(y, 0.42, axis=0) if family == "yeo-johnson" else 0
    lam = 0.5 if v == 1 else [0.5, -1.0]
    return Case(y[:, 0] if v == 1 else y, X, lam, np.arange(n // 2), family, groups)


def at_power(case, lam):
    return replace(case, lam=lam if case.y.ndim == 1 else [lam, lam])


def with_value(values, index, value):
    changed = values.copy()
    changed[index] = value
    return changed


def last_regressor(case, values):
    return replace(case, X=with_value(case.X, (slice(None), -1), values))


def longley(case):
    """Six trending series, one of them the year: their condition number is above Longley's 5e9."""
    n, rng = len(case.y), np.random.default_rng(0)
    time = rng.permutation(n)
    level, growth = np.array([[83, 2.3e5, 2400, 1600, 1.1e5], [2, 2e4, 140, 60, 1400]])
    series = level + growth * (time[:, None] + rng.normal(0, 0.02, (n, 5)))
    X = np.column_stack([np.ones(n), series, 1947 + time])
    assert np.linalg.cond(X) > 5e9
    return replace(case, X=X, start=np.arange(14))


def far_response(case, row, columns=0):
    """Untransformed, so that the unit is as remote in z as in y."""
    return at_power(replace(case, y=with_value(case.y, (row, columns)[: case.y.ndim], 1e12)), 1.0)


HARD_RESPONSES = {
    # With both signs, Yeo–Johnson would put one side 1e100 times farther out than the other.
    "y × 1e100": lambda case: replace(case, y=np.abs(case.y) * 1e100),
    "y × 1e-100": lambda case: replace(case, y=case.y * 1e-100),
    "years": lambda case: replace(case, y=2000 + 3 * case.y),
    "years at λ = -5": lambda case: at_power(replace(case, y=2000 + 3 * case.y), -5.0),
    "λ = 5": lambda case: at_power(case, 5.0),
    "λ = -5": lambda case: at_power(case, -5.0),
    "λ = 1e-12": lambda case: at_power(case, 1e-12),
    "λ = 2 - 1e-12": lambda case: at_power(case, 2 - 1e-12),
    "y at 1e12": lambda case: far_response(case, -1),
    "y at 1e12 in the start": lambda case: far_response(case, 0),
    "every y at 1e12": lambda case: far_response(case, -1, slice(None)),
}
HARD_DESIGNS = {
    "x + 1e8": lambda case: last_regressor(case, case.X[:, -1] + 1e8),
    "Longley": longley,
    "x at 1e12": lambda case: replace(case, X=with_value(case.X, (-1, -1), 1e12)),
    "x at 1e12 in the start": lambda case: replace(case, X=with_value(case.X, (0, -1), 1e12)),
}
HARDSHIPS = HARD_RESPONSES | HARD_DESIGNS
HARD_MODELS = [
    (model, name) for model in MODELS for name in (HARD_RESPONSES if model == "discriminant" else HARDSHIPS)
]


@pytest.fixture(params=[(family, seed) for family in FAMILIES for seed in SEEDS], ids=str)
def hard(request):
    return lambda model, hardship: HARDSHIPS[hardship](ordinary(model, *request.param))


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_regression(hard, hardship):
    case = hard("regression", hardship)
    found = computed(case.search(), *REGRESSION)
    expected = precise.regression(case.X, case.y, case.lam, case.start, case.family)
    np.testing.assert_array_equal(found["in_subset"], expected.pop("in_subset"))
    # These can be minute throughout, so each is held to its own natural unit.
    units = {
        "coef": np.abs(expected["coef"] / expected["t_stat"]),
        "s2": expected["s2"],
        "residual": np.median(np.abs(expected["residual"]), axis=1, keepdims=True),
    }
    for name, values in expected.items():
        assert_close(found[name] / units.get(name, 1), values / units.get(name, 1), name)


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_multivariate(hard, hardship):
    case = hard("multivariate", hardship)
    expected = precise.multivariate(case.X, case.y, case.lam, case.start, case.family)
    assert_all_close(computed(case.search(), *DISTANCES), expected)


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("covariance", ["pooled", "separate"])
@pytest.mark.parametrize("hardship", HARD_RESPONSES)
def test_discriminant(hard, hardship, covariance):
    case = hard("discriminant", hardship)
    expected = precise.discriminant(
        case.y, case.groups, case.lam, case.start, covariance == "pooled", case.family
    )
    assert_all_close(computed(case.search(covariance=covariance), *DISCRIMINANT), expected)


def last_steps(case, monitor):
    """The units fitted, and the monitor's outputs, just before the last unit joins and after."""
    found = computed(case.search().isel(m=[-2, -1]), monitor)
    for step, rows in enumerate(found["in_subset"]):
        outputs = {name: values[step] for name, values in found.items()}
        yield case.X[rows], case.y[rows].reshape(rows.sum(), -1), outputs


@pytest.mark.partly_slow(quick=9)
@pytest.mark.parametrize(("model", "hardship"), HARD_MODELS)
def test_sur(hard, model, hardship):
    case = hard(model, hardship)
    for X, Y, found in last_steps(case, "wald_sur"):
        for name, value in precise.sur(X, Y, case.lam, case.family).items():
            assert_close(found[name], value, name)


@pytest.mark.partly_slow(quick=5)
@pytest.mark.parametrize(("model", "hardship"), HARD_MODELS)
def test_glr_is_the_ratio_at_a_maximum(hard, model, hardship):
    case = hard(model, hardship)
    for X, Y, found in last_steps(case, "glr"):
        if (case.family, hardship) == ("yeo-johnson", "y × 1e-100"):
            # Only a λ near 1e100 bends such data. That is out of reach, and must be reported.
            assert found["glr_unconverged"] and np.isnan(found["glr"])
            continue
        ratio, unclaimed = precise.likelihood_ratio(X, Y, case.lam, found["lam_hat"], case.family)
        assert_close(found["glr"], ratio, "glr")
        assert_close(ratio + unclaimed, ratio, "glr at the true maximum")


@pytest.mark.partly_slow(quick=7)
@pytest.mark.parametrize(
    ("model", "hardship"), [pair for pair in HARD_MODELS if pair[1] in ("y at 1e12", "x at 1e12")]
)
def test_a_remote_unit_leaves_no_trace_before_it_joins(hard, model, hardship):
    case = hard(model, hardship)
    # A robust start must leave out a remote y. A remote x it may fit, with a slope of zero.
    case = replace(case, start=None) if hardship == "y at 1e12" else case
    groups = None if case.groups is None else case.groups[:-1]
    monitors = ("fit", "wald_sur", "glr")
    found = computed(case.search(**({} if groups is None else {"balance": False})).isel(m=[-2]), *monitors)
    assert not found.pop("in_subset")[0, -1]
    without = replace(case, y=case.y[:-1], X=case.X[:-1], groups=groups, start=None)
    assert_all_close(computed(without.search().isel(m=[-1]), *monitors), found)


def on_a_plane(model, family, seed):
    """The first 28 of 40 units fit exactly. With two responses, only the second does."""
    case, rng = ordinary(model, family, seed, n=40), np.random.default_rng(seed)
    y = case.y.reshape(40, -1).copy()
    y[:, -1] = (20 if family == "box-cox" else 0.1) + case.X @ rng.uniform(0.3, 1, case.X.shape[1])
    y[28:, -1] += rng.uniform(1, 3, 12) * rng.choice([-1, 1], 12)
    return at_power(replace(case, y=y.reshape(case.y.shape), start=None), 1.0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_an_exact_fit_of_most_units_is_found_and_gives_no_statistics(family, seed):
    case = on_a_plane("regression", family, seed)
    ds = case.search()
    found = computed(ds, *REGRESSION)
    exact = ds.m.values <= 28
    assert not found["in_subset"][exact, 28:].any()
    assert (found["s2"][exact][1:] == 0).all()
    for name in ("score", "t_stat", "mdr", "cook"):
        assert np.isnan(found[name][exact]).all(), name
    expected = precise.regression(case.X, case.y, 1.0, found["in_subset"][~exact][0], family)
    later = {name: values[~exact] for name, values in found.items()}
    assert_all_close(later, expected, slice(1, None))
    with pytest.warns(UserWarning, match="28 of the 40 units lie exactly"):
        assert np.flatnonzero(ds.fs.outliers().outlier).tolist() == list(range(28, 40))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_singular_covariance_gives_no_distances_and_the_search_goes_on(family, seed):
    case = on_a_plane("multivariate", family, seed)
    ds = case.search(start=np.arange(10))
    found = computed(ds, *DISTANCES, "glr", "wald_sur")
    exact = ds.m.values <= 28
    assert not found["in_subset"][exact, 28:].any()
    for name in ("distance", "min_distance", "max_distance", "glr", "wald_sur", "lr_sur_first"):
        assert np.isnan(found[name][exact]).all(), name
    expected = precise.multivariate(case.X, case.y, case.lam, found["in_subset"][~exact][0], family)
    assert_all_close({name: values[~exact] for name, values in found.items()}, expected)


@pytest.mark.partly_slow(quick=4)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("v", [1, 2])
@pytest.mark.filterwarnings("ignore:A level of 'level' with only one unit")
@pytest.mark.parametrize("sizes", [[3] * 30, [12, 1, 12]], ids=["30 levels", "a level of one unit"])
def test_awkward_factors(sizes, v, family, seed):
    """These designs lose rank and are well conditioned, so the reference is that in double precision."""
    rng = np.random.default_rng(seed)
    level = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x, effect = rng.normal(size=len(level)), rng.normal(0, 0.3, len(sizes))[level]
    Y = np.exp((0.2 * x + effect)[:, None] + rng.normal(0, 0.1, (len(x), v))) - (family == "yeo-johnson")
    table = {"level": [f"L{code:02}" for code in level], "x": x, "a": Y[:, 0], "b": Y[:, -1]}
    ds = fs.search(table, f"{'a' if v == 1 else 'a + b'} ~ level + x", lam=0.5, family=family)
    X, Z = ds.X.values, normalised(Y, 0.5, family=family)
    assert X.shape[1] == len(sizes) + 1
    found = computed(ds, *(REGRESSION if v == 1 else DISTANCES))
    if v == 1:
        assert np.linalg.matrix_rank(X[found["in_subset"][0]]) == X.shape[1]
        subsets = regression.search(X, Z[:, 0], found["in_subset"][0])
        expected = regression.statistics(X, Y[:, 0], 0.5, subsets, family)
    else:
        subsets = multivariate.search(X, Z, found["in_subset"][0])
        expected = multivariate.statistics(X, Z, subsets)
    assert_same_subsets(found["in_subset"], subsets)
    assert_all_close(found, expected)


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("model", "hardship"), [pair for pair in HARD_MODELS if pair[1] in ("y × 1e100", "y × 1e-100", "x + 1e8")]
)
def test_the_answers_do_not_depend_on_units_or_origin(model, hardship, seed):
    case = ordinary(model, seed=seed, n=80)
    # On this grid, adding 1e8 rounds nothing.
    case = replace(case, X=np.round(case.X * 1024) / 1024, y=with_value(case.y, slice(3), case.y[:3] * 30))
    lam = [-1, -0.5, 0, 0.5, 1] if model == "regression" else 0
    plain, changed = (one.search(lam=lam, start=None) for one in (case, HARDSHIPS[hardship](case)))
    # The table's own columns are coordinates, and they have changed.
    assert (
        changed.fs.outliers().reset_coords(drop=True).identical(plain.fs.outliers().reset_coords(drop=True))
    )
    found, expected = changed.fs.recommend(), plain.fs.recommend()
    assert {0, 1, 2} <= set(expected.outliers)
    assert (found.lam, found.outliers, found.acceptable) == (
        expected.lam,
        expected.outliers,
        expected.acceptable,
    )
    assert_close(found.estimate, expected.estimate)
    assert_close(found.evidence.to_numpy(float), expected.evidence.to_numpy(float))


@pytest.mark.parametrize("start", ["ellipse", "hull", "random"])
def test_a_multivariate_start_holds_every_level_of_a_factor(start):
    """A level that it left out would look remote until the end, and be declared outlying."""
    rng, level = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    Y = 100 + rng.normal(0, 10, (30, 2))[level] + rng.normal(size=(150, 2))
    ds = fs.search(y=Y, X=dummies(level), lam=1, start=start)
    assert len(set(level[computed(ds)["in_subset"][0]])) == 30
    assert not ds.fs.outliers().outlier.values.reshape(30, 5).all(axis=1).any()


def test_r2_is_undefined_while_the_subset_holds_one_value_of_y():
    x = [1, 0, -1, 1, 1, 1, -3, -2, 1, 1, -1, 1, 1, 0, -1, -1, 0, 1, 1, -1, 0, 0, 0, 1, 0, 0, -1, 0, -1, 2]
    y = (
        np.array(
            [5, 2, 5, 6, 7, 7, 6, 7, 8, 8, 6, 25, 6, 7, 6, 4, 6, 6, 8, 5, 6, 7, 10, 11, 6, 6, 8, 6, 7, 7]
        )
        / 2
    )
    found = computed(Case(y, np.column_stack([np.ones(30), x]), 1.0, np.array([5, 6, 28])).search(), "fit")
    constant = np.array([np.ptp(y[subset]) == 0 for subset in found["in_subset"]])
    assert constant.any()
    assert np.isnan(found["r2"][constant]).all()
