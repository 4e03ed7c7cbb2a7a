from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fstensor as fs
from tests.forward.checks import (
    REGRESSION,
    as_subsets,
    assert_all_close,
    assert_close,
    assert_same_subsets,
    computed,
    departures,
)
from tests.reference import regression, regression_replicate, starts
from tests.reference.least_squares import solve
from tests.reference.ordering import closest
from tests.reference.transform import constructed, normalised
from tests.strategies import Case, design, dummies, examples, powers, regressions, seeds, step_rules


def assert_literal(case, step=1, search_lam=None):
    ds = case.search(step=step, search_lam=search_lam)
    found = computed(ds, *REGRESSION)
    z = normalised(case.y, case.lam if search_lam is None else search_lam, family=case.scale)
    subsets = regression.search(case.X, z, case.start, ds.m.values)
    assert_same_subsets(found["in_subset"], subsets)
    assert_all_close(found, regression.statistics(case.X, case.y, case.lam, subsets, case.scale))
    return found


@examples(10)
@given(regressions())
def test_the_reference_constructed_variable_is_the_derivative(case):
    above, below = (normalised(case.y, case.lam + h, family=case.scale) for h in (1e-4, -1e-4))
    assert_close((above - below) / 2e-4, constructed(case.y, case.lam, family=case.scale), tolerance=1e-5)


@examples(30)
@given(regressions(), step_rules)
def test_search_and_monitors_are_literal(case, step):
    assert_literal(case, step)


@examples(10)
@given(regressions(), powers)
def test_search_lam_orders_the_units_and_lam_is_tested(case, search_lam):
    assert_literal(case, search_lam=search_lam)


@pytest.mark.slow
@examples(12)
@given(regressions(), seeds, step_rules)
def test_duplicated_units_go_to_the_earlier_row(case, seed, step):
    n = len(case.y)
    rows = np.append(np.arange(n), np.random.default_rng(seed).choice(n, n))
    assert_literal(replace(case, y=case.y[rows], X=case.X[rows]), step)


@pytest.mark.slow
@examples(12)
@given(regressions(designs=("factors", "constant"), units=(30, 60)), st.sampled_from([1, 2, 5]))
def test_rounded_data_with_heavy_ties(case, grid):
    y = np.ceil(case.y * grid) / grid
    X = np.round(case.X)
    assume(np.linalg.matrix_rank(X[case.start]) == X.shape[1] and len(np.unique(y)) > 3)
    assert_literal(replace(case, y=y, X=X))


@examples(8)
@given(seeds, powers, st.booleans())
def test_a_factor_level_can_drop_out_and_return(seed, lam, as_dummies):
    rng = np.random.default_rng(seed)
    levels = np.append(np.arange(30) % 3, [3, 3, 4, 4])
    X = np.column_stack([dummies(levels), rng.normal(size=34)])
    X[:, 0] = X[:, 0] if as_dummies else 1
    noise = np.append(rng.normal(0, 0.05, 30), [-0.6, 0.6, -0.9, 0.9])
    case = Case(np.exp(1 + 0.05 * X[:, -1] + noise), X, lam, np.r_[:9, 30:34])
    found = assert_literal(case)
    assert min(np.linalg.matrix_rank(X[subset]) for subset in found["in_subset"]) < X.shape[1]


@examples(10)
@given(seeds, powers)
def test_a_contaminated_start_recovers_by_interchange(seed, lam):
    rng = np.random.default_rng(seed)
    X = design(rng, 50, "constant", 2)
    y = np.exp(1 + 0.05 * X[:, 1] + rng.normal(0, 0.05, 50) + 0.8 * np.r_[[1, -1] * 3, np.zeros(44)])
    found = assert_literal(Case(y, X, lam, np.arange(25)))
    assert departures(found["in_subset"]).max() >= 3


@pytest.mark.parametrize("kind", ["lms", "lts"])
@examples(12)
@given(case=regressions(units=(9, 12), regressors=(0, 1)))
def test_an_exhaustive_start_is_the_optimum(kind, case):
    z = normalised(case.y, case.lam, family=case.scale)
    first = computed(case.search(start=kind))["in_subset"][0]
    best = starts.elemental_start(case.X, z, kind)
    assert_close(*(starts.criterion(case.X, z, rows, kind) for rows in (first, best)), floor=1e-12)


@examples(8)
@given(regressions(designs=("constant", "no constant")), st.integers(1, 8))
def test_a_larger_start_adds_the_units_closest_to_the_elemental_fit(case, extra):
    z, size = normalised(case.y, case.lam, family=case.scale), case.X.shape[1] + extra
    elemental = computed(case.search(start="lms"))["in_subset"][0]
    larger = computed(case.search(start="lms", start_size=size))["in_subset"][0]
    e = z - case.X @ solve(case.X[elemental], z[elemental])[0]
    assert np.array_equal(larger, closest(np.abs(e), size))


@examples(10)
@given(regressions())
def test_wald_is_the_square_of_the_score(case):
    found = computed(case.search(), "score", "wald_sur")
    later = slice(6, None)
    for name in ("wald_sur", "wald_sur_first"):
        assert_close(found[name][later], found["score"][later] ** 2, name)


@pytest.mark.filterwarnings("ignore:.*simulated envelopes")
@examples(6)
@given(regressions(designs=("constant", "no constant", "dummies")))
def test_simulated_replicates_are_searched_like_data(case):
    study = case.search(start="lms").fs.simulate(3)
    found = computed(study, "score", "mdr", "fit", replicate=2)
    y = study.y_replicate.isel(lam=0).sel(replicate=2).values.ravel()
    assert not np.allclose(y, case.y)
    subsets = regression.search(case.X, normalised(y, case.lam, family=case.scale), found["in_subset"][0])
    assert_same_subsets(found.pop("in_subset"), subsets)
    expected = regression.statistics(case.X, y, case.lam, subsets, case.scale)
    assert_all_close(found, {name: expected[name] for name in found})


@examples(6)
@given(regressions())
def test_a_step_is_normalised_by_its_subset(case):
    @fs.monitor(long_name="z", dims=("unit",))
    def step_z(step):
        return step.z

    @fs.monitor(long_name="e", dims=("unit",))
    def step_residual(step):
        return step.residual

    found = computed(case.search(), step_z, step_residual)
    subsets = as_subsets(found["in_subset"])
    z = np.array([normalised(case.y, case.lam, subset, case.scale) for subset in subsets.values()])
    coef = regression.statistics(case.X, case.y, case.lam, subsets, case.scale)["coef"]
    assert_all_close(found, {"step_z": z, "step_residual": z - coef @ case.X.T})


@examples(6)
@given(regressions(), step_rules)
def test_history_and_subset_tell_the_same_search(case, step):
    ds = case.search(step=step)
    subsets = regression.search(case.X, normalised(case.y, case.lam, family=case.scale), case.start, ds.m)
    history, sizes = ds.fs.history(), list(subsets)
    for before, m in pairwise(sizes):
        moves = history[history.m == m]
        for event, moved in [("join", subsets[m] > subsets[before]), ("leave", subsets[m] < subsets[before])]:
            assert sorted(moves.unit[moves.event == event]) == np.flatnonzero(moved).tolist()
    middle = sizes[len(sizes) // 2]
    assert ds.fs.subset(middle).tolist() == np.flatnonzero(subsets[middle]).tolist()


def test_the_benchmark_replicate_computes_the_same_scores():
    wool = fs.load_example("wool")
    X = np.column_stack([np.ones(27), wool[["length", "amplitude", "load"]]])
    case = Case(wool.cycles.to_numpy(float), X, 0.0, np.array([0, 1, 3, 9]))
    scores = regression_replicate(case.y, X, 0.0, start=case.start)
    assert_close(computed(case.search(), "score")["score"], list(scores.values()))
