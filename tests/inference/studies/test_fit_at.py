"""Simulating from a fit before the end of the search: its variance, and the bulk."""

import numpy as np
import pytest
from scipy import stats
from xarray.testing import assert_allclose, assert_equal, assert_identical

import fstensor as fs
from fstensor.inference.studies import extend
from tests.datasets import search
from tests.inference.studies.parts import PlainSquares
from tests.simulations.fit_at import CASES, clean_table

pytestmark = pytest.mark.filterwarnings("ignore:The regression is weak", "error:.*unbroken run")


def line(outliers=0, **options):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 100)
    y = 50 + 2 * x + rng.normal(size=100)
    y[:outliers] += 15
    return fs.search(y=y, X=x, lam=1, **options)


def drawn(ds, count, **settings):
    return ds.fs.simulate(count, **settings).y_replicate.isel(replicate=slice(1, None))


def spread(ds, fit_at):
    """The geometric mean over the cells, whose variances may differ, but for those missing or at a limit."""
    deviations = drawn(ds, 100, fit_at=fit_at).compute().std("replicate", skipna=False).values
    return float(stats.gmean(deviations[deviations > 1e-12]))


@pytest.mark.parametrize("outliers", [0, 10])
def test_the_variance_is_corrected_for_the_good_units_left_out_and_no_others(outliers):
    ds = line(outliers)
    s2 = ds.fs.monitor("fit").s2.sel(m=80).values.item()
    cut = stats.norm.ppf(0.5 + 40 / (100 - outliers))
    expected = (s2 / stats.truncnorm.var(-cut, cut)) ** 0.5
    assert spread(ds, 80) / spread(line(), 100) == pytest.approx(expected / line().fs.fit().details["s"])
    assert 0.9 < expected < 1.1


def test_the_papers_step_needs_no_correction_and_is_the_bulk():
    ds = search("poison_modified", lam=-1)
    uncorrected = ds.fs.simulate(1).sel(replicate=[0]).assign_attrs(simulation_fit_at=44).fs.extend(3)
    for fit_at in (44, "bulk"):
        study = ds.fs.simulate(3, fit_at=fit_at)
        assert_equal(study.y_replicate, uncorrected.y_replicate)
        assert study.unit[study.simulation_outlier.sel(lam=-1)].values.tolist() == [6, 9, 10, 11]
    assert_equal(drawn(line(), 3, fit_at="bulk"), drawn(line(), 3))
    with pytest.raises(fs.InputError, match="fit_at cannot be 'all'"):
        ds.fs.simulate(3, fit_at="all")


def test_a_bulk_that_is_no_step_of_the_search():
    assert_allclose(drawn(line(10, step=7), 3, fit_at="bulk"), drawn(line(10), 3, fit_at=90))


def test_a_model_that_cannot_correct_its_variance_is_fitted_to_the_good_units():
    ds = line(10, model=PlainSquares)
    assert_allclose(drawn(ds, 3, fit_at=70), drawn(ds, 3, fit_at=90))


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("case", CASES)
def test_every_model_draws_errors_of_about_the_full_size(case):
    ds = fs.search(clean_table(0), **CASES[case][0])
    assert 0.75 < spread(ds, 48) / spread(ds, 60) < 1.3
    assert ds.fs.simulate(1, fit_at="bulk").simulation_fit_at == "bulk"


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("settings", [{"fit_at": "bulk"}, {"fit_at": 40, "true_lam": -1}])
def test_a_study_extends_and_joins_as_one_run(settings, tmp_path, monkeypatch):
    few, many = (search("poison_modified", lam=lam) for lam in ([-1], [-1, 1]))
    saved = fs.open_archive(few.fs.simulate(2, **settings).fs.save(tmp_path / "a.nc", answer=False))
    whole = many.fs.simulate(4, **settings).compute()
    assert_identical(saved.fs.extend(2, lam=1).compute(), whole)
    assert fs.concat([saved, few.fs.simulate(2, seed=1, **settings)], "replicate").sizes["replicate"] == 5
    monkeypatch.setattr(extend, "outside_bulk", lambda state, _: np.zeros(state.n, bool))  # a later rule
    assert_equal(saved.fs.extend(2).y_replicate, whole.y_replicate.sel(lam=[-1]))


def test_corrected_and_uncorrected_replicates_do_not_join():
    old = line().fs.simulate(1).sel(replicate=[0]).assign_attrs(simulation_fit_at=80).fs.extend(2)
    with pytest.raises(fs.InputError, match="different trimming"):
        fs.concat([old, line().fs.simulate(2, fit_at=80, seed=1)], "replicate")
