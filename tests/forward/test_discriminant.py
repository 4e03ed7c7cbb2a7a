from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from tests.forward.checks import DISCRIMINANT, assert_all_close, assert_close, assert_same_subsets, computed
from tests.reference import discriminant
from tests.reference.transform import normalised
from tests.strategies import discriminants, examples, powers, seeds, step_rules


def rule(pooled):
    return "pooled" if pooled else "separate"


def some_priors(case, seed):
    return np.random.default_rng(seed).dirichlet(np.full(case.X.shape[1], 3))


def assert_literal(case, pooled, balanced, step=1, search_lam=None, priors=None):
    ds = case.search(
        covariance=rule(pooled), balance=balanced, step=step, search_lam=search_lam, priors=priors
    )
    found = computed(ds, *DISCRIMINANT)
    ordered = normalised(case.y, case.lam if search_lam is None else search_lam, family=case.family)
    subsets = discriminant.search(ordered, case.groups, case.start, ds.m.values, pooled, balanced)
    assert_same_subsets(found["in_subset"], subsets)
    Z = normalised(case.y, case.lam, family=case.family)
    assert_all_close(found, discriminant.statistics(Z, case.groups, subsets, pooled, priors))


@examples(20)
@given(discriminants(), st.booleans(), st.booleans(), step_rules)
def test_search_and_monitors_are_literal(case, pooled, balanced, step):
    assert_literal(case, pooled, balanced, step)


@examples(8)
@given(discriminants(), st.booleans(), powers, seeds)
def test_search_lam_and_priors(case, pooled, search_lam, seed):
    assert_literal(case, pooled, True, search_lam=search_lam, priors=some_priors(case, seed))


@examples(10)
@given(discriminants(), st.booleans(), step_rules)
def test_duplicated_units_go_to_the_earlier_row(case, balanced, step):
    n = len(case.y)
    rows = np.r_[:n, : n // 2]
    doubled = replace(case, y=case.y[rows], groups=case.groups[rows], start=np.arange(n))
    assert_literal(doubled, True, balanced, step)


@examples(8)
@given(discriminants(widths=(2, 3)))
def test_each_group_starts_from_its_own_ellipses(case):
    first = computed(case.search(start="ellipse", start_size=len(case.y) // 2))["in_subset"][0]
    counts, sizes = np.bincount(case.groups[first]), np.bincount(case.groups)
    assert np.abs(counts - sizes / 2).max() <= 1.5
    Z = normalised(case.y, case.lam, family=case.family)
    assert np.array_equal(first, discriminant.start(Z, case.groups, counts))


@examples(10)
@given(discriminants(), st.booleans(), seeds)
def test_the_last_step_is_bayes_rule_on_scipy_densities(case, pooled, seed):
    priors, (n, g) = some_priors(case, seed), case.X.shape
    found = computed(case.search(covariance=rule(pooled), priors=priors), "posterior")
    Z = normalised(case.y, case.lam, family=case.family)
    samples = [Z[case.groups == code] for code in range(g)]
    common = sum((len(sample) - 1) * np.cov(sample.T) for sample in samples) / (n - g)
    laws = [multivariate_normal(one.mean(axis=0), common if pooled else np.cov(one.T)) for one in samples]
    joint = np.column_stack([law.pdf(Z) for law in laws]) * priors
    expected = joint / joint.sum(axis=1, keepdims=True)
    assert_close(found["posterior"][-1], expected)
    assert found["misclassified"][-1] == np.sum(expected.argmax(axis=1) != case.groups)
