"""Large searches, which keep every step but fit their model at only some."""

import itertools

import numpy as np
import pytest
import xarray as xr

import fstensor as fs
from tests.planted import LeastSquares, planted_search

N = 1500
PLANTED = 150


def arguments(model, n=N, planted=PLANTED, **options):
    return planted_search(model, n, planted) | options


@pytest.fixture(scope="module")
def poisson():
    return fs.search(**arguments("poisson"))


def refits(ds):
    return ds.m.values[ds.refitted.values[0]]


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    "model",
    [
        "poisson",
        "plugin",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("heteroskedastic", "nonlinear", "sur")),
    ],
)
def test_the_answer_is_that_of_the_exact_search(model):
    given = arguments(model, lam=0 if model == "poisson" else 1)
    ds, exact = fs.search(**given), fs.search(**given, step=1)
    assert "refitted" not in exact and len(refits(ds)) < N / 3
    assert ds.m.equals(exact.m) and (ds.in_subset.sum("unit") == ds.m).all()
    ours, theirs = ds.fs.recommend(), exact.fs.recommend()
    assert sorted(ours.outliers) == sorted(theirs.outliers)
    assert set(ours.outliers) >= set(np.flatnonzero(given["data"].planted))
    late = {"m": slice(N - PLANTED - 10, None)}
    assert ds.refitted.sel(late).all()
    curves = [one.sel(late).fs.monitor("distance_limits").min_distance for one in (ds, exact)]
    xr.testing.assert_allclose(curves[0].isel(m=10), curves[1].isel(m=10), rtol=0.01)


def test_the_number_of_fits_hardly_grows():
    counts = []
    for n in (1200, 12_000):
        LeastSquares.fits = 0
        fs.search(**arguments("plugin", n, 0)).fs.monitor("distance_limits").min_distance.compute()
        counts.append(LeastSquares.fits)
    assert counts[1] < 1.2 * counts[0] < 1200 * 1.2


def test_small_and_linear_searches_are_exact():
    assert "refitted" not in fs.search(**arguments("poisson", 1000))
    assert "refitted" not in fs.search(**arguments("regression"))


def test_units_join_in_the_order_of_the_latest_fit(poisson):
    steps = refits(poisson)
    m, following = steps[np.searchsorted(steps, N // 2) + np.arange(2)]
    assert following - m > 3
    part = poisson.sel(lam=0, replicate=0, m=slice(m, following)).fs.monitor("distance")
    distance = part.distance.values
    assert (distance[:-1] == distance[0]).all() and (distance[-1] != distance[0]).any()
    member = part.in_subset.values
    joined = [distance[0, after & ~before] for before, after in itertools.pairwise(member)]
    assert (np.diff([each.max() for each in joined]) >= 0).all()
    assert distance[0, member[-1]].max() <= distance[0, ~member[-1]].min()


def test_both_outcomes_join_evenly():
    given = arguments("binomial")
    ds = fs.search(**given | {"data": given["data"].sort_values("y", ignore_index=True)})
    ones = (ds.in_subset * ds.y.squeeze()).sum("unit").values.ravel()
    assert np.abs(ones - ds.m.values * given["data"].y.mean()).max() < 4


def test_monitors_are_true_at_the_refits_and_a_fit_at_any_step(poisson):
    import statsmodels.api as sm

    def by_statsmodels(m):
        member = poisson.in_subset.sel(m=m).values.ravel()
        return sm.GLM(poisson.y.values[member, 0], poisson.X.values[member], sm.families.Poisson()).fit()

    m = int(refits(poisson)[150])
    monitored = poisson.fs.monitor("fit", "cook")
    np.testing.assert_allclose(monitored.coef.sel(m=m).values.ravel(), by_statsmodels(m).params, rtol=1e-6)
    np.testing.assert_allclose(poisson.fs.fit(0, m + 2).params, by_statsmodels(m + 2).params, rtol=1e-6)
    change = by_statsmodels(m).params - by_statsmodels(m - 1).params
    cook = change @ np.linalg.solve(by_statsmodels(m).cov_params(), change) / 3
    assert monitored.cook.sel(m=m).values.item() == pytest.approx(cook, rel=1e-2)
    sliced = poisson.sel(m=[m + 2]).fs.monitor("fit")
    xr.testing.assert_equal(sliced.coef, monitored.coef.sel(m=[m + 2]))


def test_a_monitor_that_needs_no_fit_sees_every_step_and_may_take_our_name(poisson):
    @fs.monitor(name="refitted")
    def size(step):
        return step.in_subset.sum()

    ds = poisson.fs.monitor(size)
    assert (ds.refitted == ds.m).all()
    xr.testing.assert_equal(ds.fs.monitor("mdr").mdr, poisson.fs.monitor("mdr").mdr)


def test_the_refits_go_with_the_search(poisson, tmp_path):
    poisson.fs.simulate(2).fs.save(tmp_path / "large.nc")
    study = fs.open_archive(tmp_path / "large.nc")
    assert study.refitted.equals(poisson.refitted)
    expected = poisson.fs.simulate(3).fs.monitor("mdr").mdr
    xr.testing.assert_allclose(study.fs.extend(1).fs.monitor("mdr").mdr, expected)
    other = fs.search(**arguments("poisson", lam=0.5))
    joined = fs.concat([poisson.sel(lam=0), other], "lam")
    extended = poisson.fs.extend(lam=0.5)
    for name in ("refitted", "entry_step"):
        xr.testing.assert_equal(joined[name], extended[name])
    with pytest.raises(fs.InputError, match="refitted"):
        fs.concat([poisson, fs.search(**arguments("poisson", lam=0.5), step=1)], "lam")
    with pytest.raises(fs.InputError, match="no longer belongs"):
        poisson.drop_vars("schedule_refitted").fs.monitor("mdr").mdr.compute()


@pytest.mark.slow
def test_runs_and_a_shift_are_found_in_a_long_series():
    given = arguments("time-series", 6000, 0, lam=1)
    table = given["data"]
    planted = np.concatenate([np.arange(50, 6000, 100), *(np.arange(100, 6000, 200) + k for k in range(4))])
    table.loc[planted, "y"] += 12
    table.loc[2025:, "y"] += 10
    ds, exact = fs.search(**given), fs.search(**given, step=1)
    answer = ds.fs.recommend()
    assert sorted(answer.outliers) == sorted(exact.fs.recommend().outliers)
    assert set(answer.outliers) ^ set(planted) == {5451}  # by chance, five standard errors off
    assert "level shift" in answer.findings
    middle = {"m": refits(ds)[(refits(ds) > 3000) & (refits(ds) < 5000)]}
    ours, theirs = (one.sel(middle).fs.monitor("mdr").mdr.values.mean() for one in (ds, exact))
    assert ours == pytest.approx(theirs, abs=0.03)
