import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


@pytest.fixture(scope="module")
def null_curves():
    return (
        search("wool", lam=0)
        .fs.simulate(100)
        .fs.monitor("score", "mdr")
        .isel(replicate=slice(1, None))
        .compute()
    )


def as_observed(study, position):
    """The study with one of its simulated replicates playing the observed data."""
    count = study.sizes["replicate"]
    rolled = study.roll(replicate=-position)
    return rolled.assign_coords(replicate=np.arange(count), simulated=("replicate", np.arange(count) > 0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["score", "mdr"])
def test_the_whole_curve_test_is_exact_and_agrees_with_its_band(null_curves, name):
    overall, crossed = [], []
    for position in range(100):
        study = as_observed(null_curves, position)
        test, curve = study.fs.pvalue(name, level=0.9), study[name].sel(replicate=0)
        assert bool(((curve < test.lower) | (curve > test.upper)).any()) == (test.overall.item() <= 0.1)
        overall.append(test.overall.item())
        crossed.append(test.pointwise.min().item() <= 0.1)
    assert_allclose(np.sort(overall), np.arange(1, 101) / 100)
    assert np.mean(crossed) > 0.4


@pytest.mark.parametrize(("name", "two_sided"), [("score", True), ("mdr", False)])
def test_pointwise_values_count_the_replicates_as_extreme(null_curves, name, two_sided):
    study = as_observed(null_curves, 0).sel(m=slice(8, 26))
    values = study[name].squeeze().values
    above, below = (values >= values[:, :1]).mean(axis=1), (values <= values[:, :1]).mean(axis=1)
    expected = np.minimum(1, 2 * np.minimum(above, below)) if two_sided else above
    assert_allclose(study.fs.pvalue(name).pointwise.squeeze(), expected)


def test_only_the_logarithm_suits_the_wool():
    overall = search("wool").fs.simulate(999).fs.pvalue("score").overall
    assert overall.sel(lam=0) > 0.05
    assert (overall.drop_sel(lam=0) < 0.01).all()


def test_it_needs_replicates_and_the_observed_data(null_curves):
    with pytest.raises(fs.InputError, match="simulate"):
        search("wool").fs.pvalue("score")
    with pytest.raises(fs.InputError, match="observed data"):
        null_curves.fs.pvalue("score")
