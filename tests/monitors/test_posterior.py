"""The iris data (Atkinson and Riani, 1997, section 5), and groups of every kind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore:.*the edge of what the transformation can reach")
FOUR_DECIMALS = {"atol": 5.1e-5, "rtol": 0}


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [
        ("pooled", {71: 0.2532, 84: 0.1434, 120: 0.7792, 130: 0.8963, 134: 0.2706, 135: 0.9340}),
        ("separate", {71: 0.3359, 84: 0.1543, 134: 0.3950}),
    ],
)
def test_the_posteriors_on_all_units(covariance, expected):
    end = (
        search("iris", covariance=covariance).fs.monitor("posterior").isel(lam=0, m=-1, replicate=0).compute()
    )
    own = end.posterior.sel(group=end.unit_group)
    assert_allclose(own.sel(unit=list(expected)), list(expected.values()), **FOUR_DECIMALS)
    assert end.unit[own < end.posterior.max("group")].values.tolist() == [71, 84, 134]
    assert end.misclassified == 3


def test_the_order_of_the_balanced_search():
    ds = search("iris").isel(lam=0, replicate=0)
    expected = {84: 142, 33: 137, 34: 140, 15: 143, 16: 146, 42: 149, 135: 147, 119: 150}
    assert ds.entry_step.sel(unit=list(expected)).values.tolist() == list(expected.values())
    held = ds.in_subset.compute().groupby(ds.unit_group).sum()
    assert (held.max("unit_group") - held.min("unit_group")).max() == 1


def test_the_test_of_equal_covariances():
    ds = search("iris", lam=[[1] * 4, [0] * 4]).fs.monitor("covariance_test")
    assert_allclose(ds.covariance_lr.sel(m=150, replicate=0), [149.6564, 190.8630], **FOUR_DECIMALS)
    assert ds.covariance_lr.attrs["df"] == 20


@pytest.mark.parametrize("covariance", ["pooled", "separate"])
def test_a_far_off_unit_gives_no_nan(covariance):
    iris = fs.load_example("iris")
    iris.loc[150, "petal_length"] = 1e9
    posterior = fs.search(iris, groups="species", covariance=covariance).fs.monitor("posterior").posterior
    assert_allclose(posterior.sel(m=slice(120, None)).sum("group", skipna=False), 1)


@pytest.mark.parametrize("kind", [str, int, float, "category"])
def test_group_labels_of_any_kind(kind):
    iris = fs.load_example("iris")
    iris["species"] = pd.Series(np.repeat([30, 10, 20], 50), iris.index).astype(kind)
    end = fs.search(iris, groups="species").fs.monitor("posterior").isel(lam=0, m=-1, replicate=0)
    assert_allclose(end.posterior.sel(unit=71, group=iris.species[71]), 0.2532, **FOUR_DECIMALS)


def test_priors_by_name_weigh_the_odds():
    priors = {"virginica": 0.1, "versicolor": 0.6, "setosa": 0.3}
    end = search("iris", priors=priors).fs.monitor("posterior").posterior.sel(m=150, unit=71).squeeze()
    odds = end.sel(group="versicolor") / end.sel(group="virginica")
    assert odds.values == pytest.approx(6 * 0.2532 / 0.7468, rel=1e-3)


def test_envelopes_and_p_values_with_groups():
    study = search("iris").fs.simulate(200)
    assert study.fs.envelope("min_distance").dims == ("lam", "m", "group", "quantile")
    # Simulated with one covariance, the test is near χ² on 20 degrees of freedom; the data are far off.
    assert 17 < study.fs.envelope("covariance_lr", q=0.5).sel(m=150).item() < 24
    assert study.fs.pvalue("covariance_lr").overall.item() == pytest.approx(1 / 201)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (slice(50), {}, "setosa"),
        (slice(104), {"covariance": "separate"}, "'virginica' has 4"),
        (slice(101), {}, "'virginica' has 1"),
        (slice(None), {"priors": [0.5, 0.5]}, "each of the 3 groups"),
        (slice(None), {"priors": {"setosa": 1}}, "but the groups are"),
        (slice(None), {"start": list(range(1, 61))}, "each group"),
    ],
)
def test_unusable_groups_are_named(rows, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.search(fs.load_example("iris").iloc[rows], groups="species", **options)
