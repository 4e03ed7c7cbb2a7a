"""The monitor `added_t`: each column's t statistic along a search without it."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import fstensor as fs
from tests.datasets import load, search, shared
from tests.reference import added_t as reference
from tests.simulations.terms import noise_passes

pytestmark = pytest.mark.filterwarnings("ignore:The regression is weak")


def observed(ds):
    """(m, term), at the Dataset's first λ."""
    return ds.fs.monitor("added_t").added_t.isel(lam=0, replicate=0).to_pandas()


def table(n=60):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, n))
    weight = rng.uniform(0.3, 3, n)
    eta = 0.4 * a - 0.3 * b
    responses = {
        "y": np.exp(2 + eta + 0.2 * rng.normal(size=n) / np.sqrt(weight)),
        "count": rng.poisson(weight * np.exp(2 + eta)),
        "hit": 1 * (rng.random(n) < stats.logistic.cdf(2 * eta)),
    }
    return pd.DataFrame({"a": a, "b": b, "noise": noise, "weight": weight, **responses})


def test_the_values_of_fsda_for_wool():
    found = observed(search("wool", lam=1))
    expected = [
        [7.773774, -5.150912, -5.260776],
        [7.579476, -5.546000, -3.504503],
        [5.736077, -4.657424, -2.700978],
    ]
    assert_allclose(found.loc[[23, 25, 27], ["length", "amplitude", "load"]], expected, atol=1e-6)
    assert found["Intercept"].isna().all()


def test_ozone_ends_in_the_ordinary_t():
    found = observed(fs.search(shared("ozone"), "ozone ~ .", lam=0))
    expected = [6.6004, 1.0315, -1.7230, -0.7966, -1.6946, 2.8047, 1.7782, -0.3670, -1.9789]
    assert_allclose(found.loc[80].drop("Intercept"), expected, atol=5e-5)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_it_equals_the_literal_formula_from_the_start_of_the_smaller_model(weights):
    data = table()
    arguments = {"lam": 0, "weights": weights, "seed": 3, "n_subsets": 40}
    ds = fs.search(data, "y ~ a + b + noise", **arguments)
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))
    found = observed(ds)
    for column, term in enumerate(["a", "b", "noise"], start=1):
        start = fs.search(data, f"y ~ a + b + noise - {term}", **arguments).fs.subset(3)
        z = np.log(data.y.to_numpy()) * root
        expected = pd.Series(reference.along_search(ds.X.values * root[:, None], z, column, start))
        assert_allclose(found[term][expected.index], expected, rtol=1e-6)


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("response", "model", "family", "arguments"),
    [
        ("count", "poisson", sm.families.Poisson(), {"offset": "log(weight)"}),
        ("hit", "binomial", sm.families.Binomial(), {}),
        ("y", "gamma", sm.families.Gamma(sm.families.links.Log()), {"weights": "weight"}),
    ],
)
def test_a_generalised_linear_model_ends_in_walds_statistic(response, model, family, arguments):
    data = table()
    ds = fs.search(data, f"{response} ~ a + b + noise", model=model, **arguments)
    offset = np.log(data.weight) if "offset" in arguments else None
    weights = data.weight if "weights" in arguments else None
    fit = sm.GLM(data[response], ds.X.values, family, offset, var_weights=weights).fit(tol=1e-12)
    assert_allclose(observed(ds).iloc[-1, 1:], fit.tvalues.iloc[1:], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "weight_range"),
    [("regression", (1, 1)), ("poisson", (1, 1)), ("poisson", (1, 100)), ("gamma", (1, 100))],
)
def test_pure_noise_passes_its_band_near_the_nominal_rate(model, weight_range):
    """Each rate is of 6,400 statistics, so it has a standard error of 0.3%."""
    rates = np.mean([noise_passes(model, weight_range, seed)[:2] for seed in range(100, 116)], axis=0)
    assert ((rates > 0.04) & (rates < 0.06)).all(), rates


def test_its_band_is_students():
    ds = fs.search(table(100), "y ~ a + b + noise", lam=0).sel(m=[50, 100])
    band = ds.fs.envelope("added_t", 0.975).sel(term="noise").values[0]
    assert_allclose(band[:, 0], stats.t.ppf(0.975, [46, 96]))


def test_the_dispersion_of_a_trimmed_subset_leans_to_its_units_of_most_weight():
    data = table()
    arguments = {"model": "gamma", "lam": 0, "weights": "weight", "seed": 1}
    subset = data.loc[fs.search(data, "y ~ a + b", **arguments).fs.subset(30)]
    X = sm.add_constant(subset[["a", "b", "noise"]])
    family = sm.families.Gamma(sm.families.links.Log())
    fit = sm.GLM(subset.y, X, family, var_weights=subset.weight).fit(tol=1e-12)
    leverage = fit.get_hat_matrix_diag(observed=False)
    weighted = subset.weight @ fit.resid_pearson**2 / (subset.weight @ (1 - leverage))
    kept = stats.truncnorm.var(*stats.norm.ppf([0.25, 0.75]))
    dispersion = kept * fit.scale + (1 - kept) * weighted
    found = observed(fs.search(data, "y ~ a + b + noise", **arguments)).noise[30]
    assert found == pytest.approx(fit.tvalues.noise * np.sqrt(fit.scale / dispersion), rel=1e-5)


def test_a_study_does_not_depend_on_its_blocks_and_an_archive_gives_the_same(tmp_path):
    ds = search("wool", lam=[0, 1], seed=2)
    study = ds.fs.simulate(20)
    expected = study.fs.monitor("added_t").added_t.values
    assert_allclose(expected[..., :1], ds.fs.monitor("added_t").added_t)
    path = study.fs.save(tmp_path / "a.nc", answer=False)
    with fs.open_archive(path) as opened, dask.config.set({"array.chunk-size": "20KiB"}):
        assert_allclose(opened.fs.monitor("added_t").added_t, expected)


def test_it_has_its_own_robust_starts_whatever_the_searchs():
    random = search("wool", lam=1, n_starts=3).fs.monitor("added_t").added_t
    assert_allclose(random.isel(lam=0, replicate=2), observed(search("wool", lam=1)))


def test_levels_that_make_up_the_constant_are_not_tested():
    last = observed(fs.search(load("poison"), "time ~ 0 + poison + treatment", lam=-1)).iloc[-1]
    assert last.isna().tolist() == [name.startswith("poison") for name in last.index]


@pytest.mark.slow
def test_a_large_search_that_is_not_refitted_at_every_step():
    data = table(1500)
    ds = fs.search(data, "count ~ a + noise + offset(log(weight))", model="poisson")
    found = observed(ds).iloc[750:]
    assert (found["a"] > 4).all() and (found["noise"].abs() < 4).all()


def test_the_plot_has_a_curve_for_each_term_within_two_bands():
    elements = list(search("wool", lam=1).fs.plot.added_t())
    curves = {element.label: element for element in elements if element.group == "Trajectory"}
    assert list(curves) == ["Intercept", "length", "amplitude", "load"]
    assert curves["load"].dimension_values(1)[-1] == pytest.approx(-2.700978)
    bands = [element for element in elements if element.group == "Reference"]
    assert_allclose([band.dimension_values(2)[-1] for band in bands], stats.t.ppf([0.995, 0.975], 23))


def test_it_says_where_it_does_not_apply():
    with pytest.raises(fs.InputError, match="has only Intercept"):
        search("wool", "cycles ~ 1").fs.monitor("added_t")
    with pytest.raises(fs.InputError, match="this one is multivariate"):
        search("soil").fs.monitor("added_t")


def test_a_users_monitor_keeps_the_name():
    @fs.monitor
    def added_t(step):
        return float(step.m)

    ds = search("wool", lam=0).fs.monitor(added_t)
    assert_allclose(ds.added_t.squeeze(), ds.m)
