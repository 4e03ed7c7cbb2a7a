from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.forward.checks import (
    DISTANCES,
    as_subsets,
    assert_all_close,
    assert_close,
    assert_same_subsets,
    computed,
    departures,
)
from tests.reference import multivariate, regression, starts
from tests.reference.transform import normalised
from tests.strategies import Case, dummies, examples, multivariates, powers, seeds, step_rules


def assert_literal(case, step=1, search_lam=None):
    ds = case.search(step=step, search_lam=search_lam)
    found = computed(ds, *DISTANCES)
    ordered = normalised(case.y, case.lam if search_lam is None else search_lam, family=case.scale)
    subsets = multivariate.search(case.X, ordered, case.start, ds.m.values)
    assert_same_subsets(found["in_subset"], subsets)
    Z = normalised(case.y, case.lam, family=case.scale)
    assert_all_close(found, multivariate.statistics(case.X, Z, subsets))
    return found


@examples(20)
@given(multivariates(), step_rules)
def test_search_and_distances_are_literal(case, step):
    assert_literal(case, step)


@examples(8)
@given(multivariates(), powers)
def test_search_lam_orders_the_units(case, search_lam):
    assert_literal(case, search_lam=search_lam)


@examples(10)
@given(multivariates(), seeds)
def test_duplicated_units_go_to_the_earlier_row(case, seed):
    n = len(case.y)
    rows = np.append(np.arange(n), np.random.default_rng(seed).choice(n, n // 2, replace=False))
    assert_literal(replace(case, y=case.y[rows], X=case.X[rows], start=np.arange(n - 5)))


@examples(10)
@given(seeds, powers)
def test_a_factor_level_can_drop_out_and_return(seed, lam):
    rng = np.random.default_rng(seed)
    X = dummies(np.append(np.arange(40) % 2, [2, 2]))
    noise = np.vstack([rng.normal(0, 0.05, (40, 2)), [[0.7, -0.5], [-0.7, 0.5]]])
    found = assert_literal(Case(np.exp(1 + noise), X, [lam, 0.0], np.r_[:20, 40, 41]))
    assert not found["in_subset"][:, 40:].any(axis=1).all()
    assert departures(found["in_subset"]).max() >= 2


@pytest.mark.slow
@examples(6)
@given(multivariates())
def test_each_response_has_its_own_least_squares_fit(case):
    found = computed(case.search(), "fit", "residual")
    subsets = as_subsets(found.pop("in_subset"))
    for j, lam in enumerate(case.lam):
        expected = regression.statistics(case.X, case.y[:, j], lam, subsets, case.scale)
        assert_all_close(
            {name: found[name][..., j] for name in found}, {name: expected[name] for name in found}
        )


@examples(12)
@given(multivariates(), st.integers(6, 25))
def test_the_ellipse_start_takes_the_units_least_remote_in_any_panel(case, size):
    case = replace(case, X=np.ones((len(case.y), 1)), start="ellipse")
    first = computed(case.search(start_size=size))["in_subset"][0]
    assert np.array_equal(first, starts.ellipse_start(normalised(case.y, case.lam, family=case.scale), size))


@examples(4)
@given(multivariates())
def test_with_regressors_the_ellipses_surround_lms_residuals(case):
    X = np.column_stack([np.ones(24), np.random.default_rng(0).normal(size=24)])
    case = replace(case, y=case.y[:24], X=X, start="ellipse")
    first = computed(case.search(start_size=12))["in_subset"][0]
    assert np.array_equal(first, starts.ellipse_start(normalised(case.y, case.lam, family=case.scale), 12, X))


@pytest.mark.filterwarnings("ignore:.*simulated envelopes")
@examples(5)
@given(multivariates(designs=("constant", "no constant")))
def test_simulated_replicates_are_searched_like_data(case):
    study = case.search(start="ellipse").fs.simulate(3)
    found = computed(study, *DISTANCES, replicate=3)
    Y = study.y_replicate.isel(lam=0).sel(replicate=3).transpose("unit", "response").values
    assert not np.allclose(Y, case.y)
    Z = normalised(Y, case.lam, family=case.scale)
    subsets = multivariate.search(case.X, Z, found["in_subset"][0])
    assert_same_subsets(found["in_subset"], subsets)
    assert_all_close(found, multivariate.statistics(case.X, Z, subsets))


@examples(5)
@given(multivariates(designs=("constant",)))
def test_distances_in_the_smallest_start_depend_on_leverage_alone(case):
    """The residuals span all that X leaves, so d² = v(1 − h). Without regressors every unit ties."""
    (_, p), v = case.X.shape, case.y.shape[1]
    found = assert_literal(replace(case, start=np.arange(p + v)))
    X = case.X[: p + v]
    assert_close(found["distance"][0, : p + v] ** 2, v * (1 - np.diag(X @ np.linalg.pinv(X))))
