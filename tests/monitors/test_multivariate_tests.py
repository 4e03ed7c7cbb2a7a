"""The published multivariate analyses (Atkinson and Riani, 1997; Riani and Atkinson, 2000; Riani, 2004)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import emilia, last_to_join, search

TESTS = ["glr", "wald_sur_first", "lr_sur_first", "wald_sur", "lr_sur"]
pytestmark = pytest.mark.filterwarnings("ignore:.*the edge of what the transformation can reach")
FOUR_DECIMALS = {"atol": 5.1e-5, "rtol": 0}
DYESTUFF = "strength + hue + brightness ~ x1 + x4 + x6"


def five_tests(ds, m):
    at = ds.fs.monitor("glr", "wald_sur")[TESTS].sel(m=m, replicate=0).isel(lam=0).compute()
    return [at[name].item() for name in TESTS]


@pytest.mark.parametrize(
    ("name", "lam", "m", "expected"),
    [
        ("soil", 1, 57, [140.1495, 515.9747, 228.6193, 514.9011, 228.7159]),
        ("soil", 0, 57, [12.0956, 48.0810, 30.8976, 46.0025, 31.1408]),
        ("soil", [0, 0, 0, -1, 0], 57, [2.1170, 8.8795, 5.9033, 7.9130, 6.1381]),
        ("soil", [1, 1, 0, -1, 0], 57, [3.8562, 15.2394, 10.6865, 13.1799, 10.8168]),
        ("dyestuff", 1, 64, [10.6171, 27.3636, 22.8842, 27.0864, 22.8887]),
        ("heads", 1, 198, [7.2181, 18.7290, 18.5694, 19.4823, 18.5930]),
        ("heads", 1, 200, [15.8370, 40.1927, 38.6431, 40.8880, 38.6651]),
    ],
)
def test_the_five_tests(name, lam, m, expected):
    ds = search(name, DYESTUFF if name == "dyestuff" else None, lam=lam)
    assert_allclose(five_tests(ds, m), expected, **FOUR_DECIMALS)


def test_emilia_converges_at_every_step():
    table, lam = emilia()
    ds = fs.search(table, lam=lam)
    assert_allclose(
        five_tests(ds, 341), [506.5818, 1199.1916, 679.9464, 1660.3882, 868.4212], **FOUR_DECIMALS
    )
    assert set(last_to_join(ds, 2)) == {"Goro", "Zerba"}
    study = ds.fs.simulate(4).fs.monitor("glr")[["glr", "glr_unconverged"]].compute()
    assert np.isfinite(study.glr).all()
    assert not study.glr_unconverged.any()


def test_the_estimate_for_soil():
    lam_hat = search("soil").fs.monitor("glr").lam_hat.isel(lam=0, m=-1, replicate=0)
    assert_allclose(lam_hat, [-0.2389, -0.0308, 0.0139, -0.8595, -0.2455], **FOUR_DECIMALS)
    assert lam_hat.response.values.tolist() == ["pH1", "pH2", "P", "K", "Mg"]


def test_the_soil_fan_around_the_chosen_vector():
    ds = search("soil", lam=fs.around([1, 1, 0, -1, 0])).fs.monitor("glr")
    assert ds.sizes["lam"] == 25
    assert last_to_join(ds, 4, "K=-1") == [55, 24, 19, 20]
    for label, last, glr, sign in [("P=-0.5", 24, 14.4724, 1), ("P=0.5", 20, 12.9911, -1)]:
        end = ds.sel(lam=label, m=57, replicate=0)
        assert last_to_join(ds, 1, label) == [last]
        assert_allclose(end.glr, glr, **FOUR_DECIMALS)
        assert_allclose(end.glr_signed_root, sign * glr**0.5, **FOUR_DECIMALS)


def test_dyestuff_with_only_hue_free():
    ds = search("dyestuff", DYESTUFF, lam=[[1, 1, 1], {"hue": 0.5}]).fs.monitor("glr", free=["hue"])
    assert ds.lam.values.tolist() == ["1,1,1", "1,0.5,1"]
    assert_allclose(ds.glr.sel(m=64, replicate=0), [10.3242, 0.2277], **FOUR_DECIMALS)
    assert ds.glr.sel(lam="1,0.5,1", m=slice(52, None)).max() < 0.7


@pytest.mark.slow
def test_heads_against_their_simulated_envelopes():
    ds = search("heads", start_size=100)
    assert set(last_to_join(ds, 2)) == {104, 111}
    study = ds.sel(m=[200]).fs.simulate(2000)
    assert_allclose(study.fs.envelope("glr", q=[0.5, 0.95]).squeeze(), [5.2, 12.8], rtol=0.08)
    assert_allclose(study.fs.envelope("lr_sur", q=[0.5, 0.95]).squeeze(), [12.4, 29], rtol=0.08)


def test_the_sur_tests_offer_no_chi_squared_envelope():
    with pytest.raises(fs.InputError, match="no closed-form null distribution"):
        search("soil").fs.envelope("wald_sur")


def test_a_likelihood_without_a_maximum_is_nan_and_counted():
    # On the right scales the two responses are collinear, and the likelihood is infinite.
    y = np.random.default_rng(0).uniform(1, 4, (40, 1)) ** [1, 3]
    end = fs.search(y=y).fs.monitor("glr").isel(lam=0, m=-1, replicate=0).compute()
    assert end.glr_unconverged and np.isnan(end.glr) and np.isnan(end.lam_hat).all()


def test_random_starts_reveal_two_clusters():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(150, 2)) + 8 * (np.arange(150) < 60)[:, None]
    ds = fs.search(y=Y, n_starts=100).fs.monitor("distance_limits")
    assert ds.sizes["replicate"] == 100 and not ds.simulated.any()
    band = ds.fs.envelope("min_distance", q=0.9999).squeeze()
    highest = ds.min_distance.squeeze().max("replicate")
    assert (highest > band).sel(m=[60, 90]).all()
    assert not (highest > band).sel(m=[45, 75, 130]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["Zn"]}, "free= takes some of the responses"),
        ({"common": True}, "different values"),
    ],
)
def test_impossible_options_of_glr(options, message):
    with pytest.raises(fs.InputError, match=message):
        search("soil", lam=[1, 1, 0, -1, 0]).fs.monitor("glr", **options)
