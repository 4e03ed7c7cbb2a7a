"""The envelopes of Atkinson and Riani (2002), and the closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("name", "lam", "options", "quantiles", "r2", "redraws"),
    [
        ("wool", 0, {}, [-2.12, 0.01, 2.17], 0.97, 0),
        ("wool", 0, {"slope_scale": 0.1}, [-2.95, 0.03, 2.99], 0.29, 0),
        ("poison", -1, {}, [-1.98, 0.25, 2.57], 0.85, 893),
        ("poison", -1, {"slope_scale": 0.1}, [-2.95, 0.09, 3.20], 0.14, 0),
        ("poison_modified", -1, {"fit_at": 44}, [-1.99, 0.18, 2.53], 0.83, 719),
        ("poison_modified", -1, {}, [1.81, 4.27, 6.99], 0.56, 113_263),
    ],
)
def test_the_published_envelopes(name, lam, options, quantiles, r2, redraws):
    study = search(name, lam=lam).isel(m=[-1]).fs.simulate(20_000, **options).fs.monitor("score", "fit")
    assert_allclose(study.fs.envelope("score", q=[0.025, 0.5, 0.975]).squeeze(), quantiles, atol=0.2)
    simulated = study[["r2", "redraws"]].isel(replicate=slice(1, None)).compute()
    assert simulated.r2.mean() == pytest.approx(r2, abs=0.01)
    per_10_000, error = 1e4 * simulated.redraws.mean(), 1e4 * simulated.redraws.std() / 20_000**0.5
    assert abs(per_10_000 - redraws) <= 4 * error + 1


def test_quantiles_are_exact_and_leave_the_observed_data_out():
    study = (
        search("poison_modified", lam=[-1, 0])
        .sel(m=slice(10, None))
        .fs.simulate(300)
        .fs.monitor("score", "fit")
    )
    for name in ("score", "coef"):
        expected = study[name].isel(replicate=slice(1, None)).compute().quantile([0, 0.3, 1], "replicate")
        assert_allclose(
            study.fs.envelope(name, q=[0, 0.3, 1]), expected.transpose(..., "quantile"), rtol=1e-12
        )


@pytest.mark.partly_slow(quick=1)
@pytest.mark.parametrize(
    ("shape", "name", "expected"),
    [
        ({"y": 1, "X": 4}, "mdr", [1.717727, 2.130152, 2.611226]),
        ({"y": 6}, "min_distance", [3.372976, 3.725712, 4.131825]),
    ],
)
def test_the_closed_forms_and_their_agreement_with_simulation(shape, name, expected):
    rng = np.random.default_rng(0)
    ds = fs.search(**{key: 50 + rng.normal(size=(100, width)) for key, width in shape.items()}, lam=1)
    q = [0.01, 0.5, 0.99]
    assert_allclose(ds.fs.envelope(name, q).sel(m=90).squeeze(), expected, atol=1e-6)
    assert_allclose(ds.sel(m=[90]).fs.simulate(2000).fs.envelope(name, q).squeeze(), expected, rtol=0.04)


def test_the_reference_distributions():
    assert_allclose(search("wool").fs.envelope("score", q=0.995), 2.5758293)
    assert_allclose(search("soil").fs.envelope("glr", q=0.95), 11.0704977)


def test_normal_bands_come_with_a_warning_where_they_mislead():
    with pytest.warns(fs.FstensorWarning, match="regression is weak"):
        search("soil", "P ~ 1", lam=0).fs.envelope("score")
    with pytest.warns(fs.FstensorWarning, match="redraws"):
        search("poison_modified", lam=-1).fs.envelope("score")
    with pytest.warns(fs.FstensorWarning, match="regression is weak"):
        search("wool", lam=0).fs.simulate(10, slope_scale=0.1)


@pytest.mark.filterwarnings("error::fstensor.FstensorWarning")
def test_a_strong_regression_far_from_the_boundary_gets_no_warning():
    assert search("wool", lam=0).fs.simulate(10).fs.envelope("score").attrs["replicates"] == 10


@pytest.mark.parametrize("q", [95, [], "high", [[0.5]]])
def test_q_takes_probabilities(q):
    with pytest.raises(fs.InputError, match="between 0 and 1"):
        search("wool").fs.envelope("score", q=q)


@pytest.mark.parametrize("count", [300, 20_000])
def test_quantiles_are_numpy_s_for_ties_gaps_and_wild_values(count):
    study, rng = search("wool", lam=0).fs.simulate(count).isel(m=slice(-8, None)), np.random.default_rng(0)
    values = rng.normal(size=(8, count + 1))
    values[1], values[2], values[3] = values[1].round(), 1e9 + values[2], np.exp(200 * values[3].clip(-3, 3))
    values[4, ::3], values[5], values[6], values[7, ::1000] = np.nan, -0.0, np.nan, -np.inf
    levels = [0.005, 0.3, 0.5, 0.975, 1]
    band = study.assign(mine=(("lam", "m", "replicate"), values[None])).fs.envelope("mine", q=levels)
    with pytest.warns(RuntimeWarning, match="All-NaN"):
        expected = np.nanquantile(values[:, 1:], levels, axis=1).T
    assert_allclose(band.values[0], expected, rtol=1e-12)
