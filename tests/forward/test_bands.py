"""From 300 units on, a step measures only the units near the boundary. That must change nothing."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fstensor as fs
from fstensor.dataset.records import one_block
from fstensor.dataset.schema import State
from fstensor.forward import bands, forward
from fstensor.forward.problem import Problem
from fstensor.forward.record import is_complete, schedule
from tests.forward.checks import assert_all_close, assert_same_subsets, computed, departures
from tests.reference import multivariate, regression
from tests.reference.transform import normalised
from tests.strategies import TROUBLES, Case, design, examples, large_samples, seeds, step_rules, troubled


def records(case, step):
    """Who joined and left, by the banded search and by the plain one."""
    n = len(case.y)
    problem = Problem(case.y.reshape(n, -1), case.X, case.family)
    z = problem.transformed(problem.logs(problem.y[None]), np.atleast_1d(case.lam))
    given = problem.design, z, case.start[None], schedule(len(case.start), n, step), 200 * n
    banded, plain = (forward.search(*given, banded=banded) for banded in (True, False))
    assert is_complete(plain, n).all()
    return banded[0], plain[0]


@pytest.mark.partly_slow(quick=11)
@pytest.mark.parametrize("widths", [(1, 1), (2, 4)], ids=["one response", "Mahalanobis"])
@pytest.mark.parametrize("trouble", TROUBLES)
@examples(5)
@given(data=st.data(), step=step_rules)
def test_the_banded_search_is_the_plain_one(trouble, widths, data, step):
    np.testing.assert_array_equal(*records(data.draw(large_samples(trouble, widths)), step))


@pytest.mark.partly_slow(quick=6)
@pytest.mark.parametrize("v", [1, 3])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_it_is_so_with_four_nested_bands(trouble, v):
    np.testing.assert_array_equal(*records(troubled(0, 5000, v, 2, trouble), 1))


@pytest.mark.parametrize("v", [1, 3])
def test_the_troubled_samples_do_interchange_and_lose_rank(v):
    assert departures(computed(troubled(0, 600, v, 2, "interchange").search())["in_subset"]).max() > 30
    case = troubled(0, 600, v, 2, "rare levels")
    halfway = computed(case.search().sel(m=[300]))["in_subset"][0]
    assert np.linalg.matrix_rank(case.X[halfway]) < np.linalg.matrix_rank(case.X[case.start])


@pytest.mark.partly_slow(quick=2)
@pytest.mark.parametrize("trouble", TROUBLES)
@examples(2)
@given(data=st.data(), step=step_rules)
def test_mdr_is_literal(trouble, data, step):
    case = data.draw(large_samples(trouble, (1, 1), units=(300, 340)))
    ds = case.search(step=step)
    found = computed(ds, "mdr")
    subsets = regression.search(case.X, normalised(case.y, 1, family=case.scale), case.start, ds.m.values)
    assert_same_subsets(found["in_subset"], subsets)
    assert_all_close(
        found,
        {"mdr": regression.deletion_residuals(case.X, normalised(case.y, 1, family=case.scale), subsets)},
    )


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("trouble", [name for name in TROUBLES if name not in ("ties", "exact fit")])
@examples(2)
@given(data=st.data(), step=step_rules)
def test_distance_limits_are_literal(trouble, data, step):
    case = data.draw(large_samples(trouble, (2, 4), units=(300, 340)))
    # The reference needs a regular covariance, which a small subset of duplicates lacks.
    case = replace(case, start=np.arange(70)) if trouble == "duplicates" else case
    ds = case.search(step=step)
    found = computed(ds, "distance", "distance_limits")
    subsets = multivariate.search(case.X, normalised(case.y, 1, family=case.scale), case.start, ds.m.values)
    assert_same_subsets(found["in_subset"], subsets)
    assert_all_close(
        found, multivariate.statistics(case.X, normalised(case.y, 1, family=case.scale), subsets)
    )


@pytest.mark.partly_slow(quick=6)
@pytest.mark.parametrize("trouble", TROUBLES)
@examples(2)
@given(data=st.data(), gap=st.sampled_from([1, 1, 3, 40]))
def test_distance_limits_are_the_extremes_of_all_distances(trouble, data, gap):
    """Also where the covariance is singular, and where the steps asked for are far apart."""
    case = data.draw(large_samples(trouble, (2, 4), units=(550, 750)))
    found = computed(case.search().isel(m=slice(None, None, gap)), "distance", "distance_limits")
    smallest, largest = np.transpose(list(map(multivariate.limits, found["distance"], found["in_subset"])))
    assert_all_close(found, {"min_distance": smallest, "max_distance": largest})


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("trouble", TROUBLES)
@examples(2)
@given(data=st.data(), gap=st.sampled_from([1, 1, 3, 40]))
def test_mdr_is_the_least_of_all_deletion_residuals(trouble, data, gap):
    case = data.draw(large_samples(trouble, (1, 1), units=(550, 750)))
    ds = case.search()
    found = computed(ds.isel(m=slice(None, None, gap)), "mdr", "residual", "leverage", "fit")
    final = computed(ds.isel(m=[-1]), "fit")["s2"]
    s2 = np.where(found["s2"] > 0, found["s2"], np.nan)[:, None]
    deletion = np.abs(found["residual"]) * np.sqrt(final / s2 / (1 + found["leverage"]))
    assert_all_close(found, {"mdr": np.fmin.reduce(np.where(found["in_subset"], np.nan, deletion), axis=1)})


@examples(5)
@given(seeds, st.integers(1000, 4000), st.integers(1, 3))
def test_automatic_steps_end_as_single_steps_do(seed, n, v):
    rng = np.random.default_rng(seed)
    X = design(rng, n, "constant", 2)
    y = np.exp(X @ rng.normal(0, 0.2, (3, v)) + rng.normal(0, 0.2, (n, v)))
    case = Case(y, X, [0.0] * v, None)
    monitors = ("score", "mdr") if v == 1 else ("distance_limits",)
    quick, single = case.search(step="auto"), case.search()
    assert quick.sizes["m"] < single.sizes["m"] / 2
    last = np.arange(n - 50, n + 1)
    assert_all_close(*(computed(ds.sel(m=last), *monitors) for ds in (quick, single)))


def tied(kind, seed, n, v):
    """Samples in which classes of hundreds of units tie, from a random start."""
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 3, (n, 2)).astype(float)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2)) if kind == "floor" else levels])
    if kind == "floor":
        y = np.maximum(X[:, 1:2] + rng.normal(size=(n, v)), 0.8)
    else:
        y = 1.0 + rng.poisson(1 + levels[:, :1], (n, v))
    if kind == "nearly":
        y += 3e-12 * rng.integers(0, 9, (n, v))
    if kind == "sorted":
        order = np.lexsort([*y.T, *X.T])
        X, y = X[order], y[order]
    start = np.sort(rng.choice(n, 30, replace=False))
    return Case(y[:, 0], X, 1.0, start) if v == 1 else Case(y, X, [1.0] * v, start)


TIES = ("counts", "sorted", "floor", "nearly")


@pytest.mark.partly_slow(quick=3)
@pytest.mark.parametrize("v", [1, 2])
@pytest.mark.parametrize("kind", TIES)
@examples(3)
@given(seed=seeds, n=st.integers(1000, 4000), step=st.sampled_from([1, 1, 2, "auto"]))
def test_leaving_out_tied_units_changes_no_subset_and_no_limit(kind, v, seed, n, step):
    case = tied(kind, seed, n, v)
    np.testing.assert_array_equal(*records(case, step))
    assert_limits_need_no_bands(case.search(step=step))


def assert_limits_need_no_bands(ds):
    banded = one_block(State(ds), 0, ds.m.values).limits()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bands, "_LEAST_UNITS", np.inf)
        np.testing.assert_array_equal(banded, one_block(State(ds), 0, ds.m.values).limits())


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("balance", [True, False])
@pytest.mark.parametrize(
    "trouble", ["none", "heavy tails", "cluster", "interchange", "counts", "sorted", "nearly"]
)
@examples(3)
@given(seed=seeds, v=st.integers(1, 3), g=st.integers(2, 4), pooled=st.booleans(), step=step_rules)
def test_groups_with_bands_are_searched_as_without(trouble, balance, seed, v, g, pooled, step):
    n, rng = 2400, np.random.default_rng(seed)
    y = (tied(trouble, seed, n, v) if trouble in TIES else troubled(seed, n, v, 0, trouble)).y.reshape(n, v)
    groups = np.arange(n) % g if seed % 2 else rng.choice(g, n, p=rng.dirichlet(np.ones(g)) * 0.8 + 0.2 / g)
    y = y * (1 + (seed % 3) * groups[:, None] ** 2)  # a diffuse group is slow to enter a free search
    options = {"covariance": "pooled" if pooled else "separate", "balance": balance, "step": step}
    ds = fs.search(y=y, groups=groups, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bands, "_LEAST_UNITS", np.inf)
        np.testing.assert_array_equal(ds.events, fs.search(y=y, groups=groups, **options).events)
    assert_limits_need_no_bands(ds)
