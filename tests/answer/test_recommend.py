import dataclasses

import numpy as np
import pytest
from scipy import stats

import fstensor as fs
from tests.datasets import search
from tests.simulations.transformations import sample


@pytest.mark.partly_slow(quick=9)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "formula", "allowed", "outliers"),
    [
        ("wool", None, [0], []),
        ("soil", "P ~ 1", [0], []),
        ("poison", None, [-1, -0.5], []),
        ("poison_modified", None, [-1, -0.5], [6, 9, 10, 11]),
    ],
)
def test_the_published_conclusions(name, formula, allowed, outliers, seed):
    found = search(name, formula, seed=seed).fs.recommend()
    assert found.lam in allowed
    assert sorted(found.acceptable) == allowed
    assert found.outliers == outliers


def test_it_tells_what_the_outliers_change():
    found = search("poison_modified").fs.recommend()
    assert found.ordinary_estimate == pytest.approx(0.2741, abs=1e-4)
    assert -1 < found.estimate < -0.5
    assert found.evidence.acceptable.tolist() == [True, True, False, False, False]
    for phrase in ["is also acceptable", "11, 10, 9 and 6", "ordinary estimate of λ is 0.27"]:
        assert phrase in str(found)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.lam = 1


def test_it_names_a_rival_reading():
    assert "reading" not in str(search("wool").fs.recommend())
    found = search("poison_modified", lam=[-1, 1 / 3]).fs.recommend()
    assert (found.lam, found.outliers) == (-1, [6, 9, 10, 11])
    assert "cannot be ruled out: λ near 0.27, with every unit. The interval does not" in str(found)


def test_it_says_when_no_value_is_acceptable():
    found = search("wool", lam=[-1, 0.5, 1]).fs.recommend()
    assert found.acceptable == ()
    assert "None of the values" in str(found)


def test_several_responses_get_a_rounded_vector_confirmed_by_its_own_search():
    found = search("soil").fs.recommend()
    assert found.lam == (1, 1, 0, -1, 0)
    assert found.evidence.loc["1,1,0,-1,0", "acceptable"]
    assert "the logarithm for P and Mg" in str(found)


@pytest.mark.parametrize("seed", range(3))
def test_a_vector_is_recovered_despite_outliers(seed):
    rng = np.random.default_rng(seed)
    Z = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 400)
    Z[:20] = [3, -3, 3] + 0.3 * Z[:20]
    found = fs.search(
        y=np.column_stack([np.exp(Z[:, 0]), 10 + 2 * Z[:, 1], (4 + Z[:, 2]) ** 2])
    ).fs.recommend()
    assert found.lam == (0, 1, 0.5)
    assert set(range(20)) <= set(found.outliers)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "kind"), [(0, "none"), (0.1, "cluster"), (0.05, "edge")])
def test_the_true_value_is_found_with_or_without_masked_outliers(share, kind):
    """The rates are measured by `make simulations ARGS=recommend`."""
    rng, truths = np.random.default_rng(0), [-1, -0.5, 0, 0.5, 1] * 2
    found = [fs.search(**sample(rng, 200, lam, share, kind)).fs.recommend().lam for lam in truths]
    assert np.mean(np.equal(found, truths)) >= 0.9


def test_data_that_box_cox_cannot_take_still_get_their_outliers():
    found = search("hawkins", lam=1).fs.recommend()
    assert len(found.outliers) == 42
    assert "Yeo–Johnson" in str(found) and "several populations" in str(found)


def test_it_says_when_no_transformation_is_needed():
    skewed = stats.gamma(20).ppf((np.arange(60) + 0.5) / 60)
    found = fs.search(y=2000 + skewed).fs.recommend()
    assert len(found.acceptable) == 5 and (found.power, found.findings) == (1, ("not identified",))
    assert "may be left as they are" in str(found)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_exact_fit_gives_no_estimate(tmp_path):
    ds = fs.search(y=1.0 + (np.arange(60) % 3 == 0))
    assert np.isnan(ds.fs.recommend().estimate)
    assert "40 of the 60 units lie exactly on one fit" in ds.fs.report(tmp_path / "a.html").read_text()
