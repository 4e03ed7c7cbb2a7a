import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fstensor as fs
from tests.datasets import search
from tests.inference.studies.parts import PlainSquares, heavy

pytestmark = pytest.mark.filterwarnings("ignore:The regression is weak", "ignore:At λ = .* fitted values")


@pytest.fixture(scope="module")
def ds():
    return search("wool", lam=[0, 0.2]).fs.monitor("score").sel(m=slice(8, None))


@pytest.fixture(scope="module")
def null(ds):
    return ds.fs.simulate(6000).drop_vars(["in_subset", "entry_step"]).compute()


def test_every_hypothesis_is_tested_on_the_samples_of_true_lam(ds):
    own = search("wool", lam=0.1).fs.simulate(9, fit_at=25).y_replicate.values[0]
    study = ds.fs.simulate(9, fit_at=25, true_lam=0.1)
    assert_array_equal(study.y_replicate, [own, own])
    for lam in (0, 0.2):
        alone = fs.search(y=own[4, :, 0], X=ds.X.values, lam=lam).fs.monitor("score")
        assert study.score.sel(lam=lam).values[-1, 4] == pytest.approx(alone.score.values[0, -1, 0])
    searched = ds.fs.simulate(9, true_lam=0)
    assert_array_equal(searched.score.sel(lam=0), ds.fs.simulate(9).score.sel(lam=0))
    assert "simulation_true_lam" not in searched.fs.simulate(9).attrs


def test_the_errors_are_the_users(ds):
    logs = np.log(ds.sel(lam=0).fs.simulate(400, errors=heavy).y_replicate.values[1:, :, 0])
    coef, rss = np.linalg.lstsq(ds.X.values, np.log(ds.y.values[:, 0]))[:2]
    errors = ((logs - ds.X.values @ coef) / np.sqrt(rss / 23)).ravel()
    assert stats.kstest(errors, stats.t(4, scale=0.5**0.5).cdf).pvalue > 0.01
    assert stats.kstest(errors, "norm").pvalue < 1e-6


def test_several_responses_get_errors_by_unit_and_response():
    shapes = set()
    study = search("soil").fs.simulate(2, true_lam=0, errors=lambda r, s: shapes.add(s) or r.normal(size=s))
    assert shapes == {(57, 5)} and study.y_replicate.min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"true_lam": [0, 1]}, "one λ"),
        ({"true_lam": np.nan}, "true_lam must hold finite"),
        ({"errors": "t"}, "must be a function"),
        ({"errors": lambda rng, shape: rng.normal(size=3)}, r"shape \(27,\)"),
        ({"errors": lambda rng, shape: np.random.default_rng().normal(size=shape)}, "from rng alone"),
    ],
)
def test_bad_alternatives(ds, options, message):
    with pytest.raises(fs.InputError, match=message):
        ds.fs.simulate(5, **options)


def test_a_model_that_draws_its_own_errors_refuses_others_at_once():
    with pytest.raises(fs.InputError, match="draws its own errors"):
        search("wool", model=PlainSquares, n_subsets=2).fs.simulate(5, errors=heavy)


@pytest.mark.parametrize("seed", [0, 1], ids=["the null's own replicates", "others"])
def test_under_the_null_the_rate_is_the_level(ds, null, seed):
    rate = ds.fs.simulate(6000, seed=seed).fs.rejection_rate("score", null)
    assert rate.pointwise.dims == ("lam", "m") and rate.overall.dims == ("lam",)
    assert ((rate.overall > 0.04) & (rate.overall < 0.06)).all()
    assert_allclose(rate.pointwise.mean("m"), 0.05, atol=0.004)
    assert_allclose(rate.pointwise_se.mean(), np.sqrt(2 * 0.05 * 0.95 / 6000), rtol=0.1)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize("name", ["score", "mdr"])
def test_each_replicate_is_tested_as_pvalue_would_test_it(ds, name):
    one = ds.sel(lam=0.2).fs.monitor(name).drop_vars(["in_subset", "entry_step"])
    null, study = one.fs.simulate(199).compute(), one.fs.simulate(20, true_lam=0).compute()
    tests = []
    for replicate in range(1, 21):
        values = null[name].values.copy()
        values[:, 0] = study[name].sel(replicate=replicate)
        tests.append(
            null.assign(curve=(null[name].dims, values, {"tail": null[name].attrs["tail"]})).fs.pvalue(
                "curve"
            )
        )
    p = xr.concat(tests, "replicate")
    rate = study.fs.rejection_rate(name, null, level=0.2)
    assert_allclose(rate.pointwise, (p.pointwise <= 0.2).where(p.pointwise.notnull()).mean("replicate"))
    assert rate.overall == pytest.approx((p.overall <= 0.2).mean().item(), abs=0.051)
    assert 0.1 < rate.overall < 1


def test_power_grows_along_the_search(ds, null):
    rate = ds.fs.simulate(500, true_lam=0).fs.rejection_rate("score", null).sel(lam=0.2)
    assert rate.pointwise.sel(m=8) < 0.2 and rate.pointwise.sel(m=27) > rate.overall > 0.4


def test_the_null_takes_the_studys_monitor_steps_and_hypotheses():
    soil = search("soil", lam=[[0] * 5, [1] * 5])
    study = soil.isel(lam=0, m=slice(-3, None)).fs.monitor("glr", free="P").fs.simulate(40)
    rate = study.fs.rejection_rate("glr", soil.fs.simulate(40), level=0.25)
    assert_allclose(rate.pointwise, [0.25] * 3)
    with pytest.raises(fs.InputError, match="has the options"):
        study.fs.rejection_rate("glr", soil.fs.monitor("glr").fs.simulate(40))


def test_a_null_that_does_not_fit_is_named(ds, null):
    study = ds.fs.simulate(30, true_lam=0)
    for other, message in [
        (ds, "null must be a study"),
        (null.sel(lam=[0]), "no λ = 0.2"),
        (null.sel(m=slice(10, None)), "no step m = 8 and 9"),
        (search("poison", lam=0).fs.simulate(3), "numbers of units"),
        (search("wool", lam=[0, 0.2], search_lam=0).fs.simulate(3), "search_lam"),
    ]:
        with pytest.raises(fs.InputError, match=message):
            study.fs.rejection_rate("score", other)
    with pytest.raises(fs.InputError, match="needs simulated"):
        ds.fs.rejection_rate("score", null)
    with pytest.raises(fs.InputError, match="level"):
        study.fs.rejection_rate("score", null, level=5)
    with pytest.warns(fs.FstensorWarning) as caught:
        ds.fs.simulate(30).fs.rejection_rate("score", study)
    assert "at least 39" in str(caught[0].message) and "no null for λ = 0.2" in str(caught[1].message)


def test_a_p_value_against_another_lam_is_questioned(ds):
    with pytest.warns(fs.FstensorWarning, match="no null for λ = 0.2"):
        ds.fs.simulate(19, true_lam=0).fs.pvalue("score")


def test_an_envelopes_errors_are_its_spread_between_studies(null):
    last = null.sel(lam=0, m=[15, 20, 27])
    bands = [
        last.isel(replicate=slice(1 + k, None, 30)).fs.envelope("score", [0.1, 0.5, 0.95], se=True)
        for k in range(30)
    ]
    ratio = np.mean([band.se for band in bands], axis=0) / np.std(bands, axis=0, ddof=1)
    assert ratio.mean() == pytest.approx(1, abs=0.12)
    assert np.isinf(last.isel(replicate=slice(100)).fs.envelope("score", 0.995, se=True).se).all()
    assert "se" not in last.fs.envelope("score").coords
    assert (search("wool").fs.envelope("score", se=True).se == 0).all()
