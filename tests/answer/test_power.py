"""The power, its interval, and the sentences on them."""

import numpy as np
import pytest
from scipy import stats

import fstensor as fs
from tests.datasets import search
from tests.simulations.false_alarms import clean_sample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def on_scale(lam, n, noise=0.02):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, n)
    z = 3 * x + noise * rng.normal(size=n)
    return {"y": (1 + lam * z) ** (1 / lam), "X": x}


def test_the_power_need_not_be_on_the_grid():
    ds = fs.search(**on_scale(1 / 3, 200))
    answer = ds.fs.recommend()
    assert (answer.power, answer.lam, answer.acceptable) == (1 / 3, 0.5, ())
    assert answer.interval[0] < 1 / 3 < answer.interval[1]
    assert "λ = 1/3 (the cube root)" in str(answer) and ds.sel(lam=answer.lam).lam == 0.5


def test_a_difference_that_does_nothing_is_ignored_however_significant():
    answer = fs.search(**on_scale(0.02, 6000)).fs.recommend()
    assert answer.interval[0] > 0 and answer.evidence.p_value[0.0] < 1e-6
    assert (answer.power, answer.acceptable) == (0, (0,)) and "does much the same" in str(answer)


def test_a_single_value_keeps_its_scale_and_hears_of_a_better_one():
    ds = search("poison_modified", lam=1)
    answer = ds.fs.recommend()
    assert answer.power == answer.lam == 1
    assert answer.outliers == ds.unit.values[ds.fs.outliers().outlier.values[0]].tolist()
    assert "λ = -1 (the reciprocal) fits better" in str(answer) and "On that scale" not in str(answer)


def test_one_sample_has_the_estimate_and_nearly_the_interval_of_scipy():
    y = np.random.default_rng(0).gamma(3, size=500)
    answer, (_, estimate, interval) = fs.search(y=y).fs.recommend(), stats.boxcox(y, alpha=0.05)
    assert answer.estimate == pytest.approx(estimate, abs=1e-5)
    assert answer.interval == pytest.approx(interval, abs=1e-3)


def test_several_responses_have_an_interval_each():
    answer = search("soil").fs.recommend()
    assert answer.power == answer.lam and len(answer.interval) == 5
    assert all(low < power < high for power, (low, high) in zip(answer.power, answer.interval, strict=True))


def test_groups_with_one_response_are_not_held_to_their_default():
    group = np.arange(80) % 2
    noise = np.random.default_rng(0).normal(2 * group)
    assert fs.search(y=np.exp(noise), groups=group).fs.recommend().power == 0
    assert fs.search(y=10 + noise, groups=group).fs.recommend().power == 1
    own = fs.search(y=np.exp(noise), groups=group, lam=1).fs.recommend()
    assert own.power == 1 and "λ = 0 (the logarithm) fits better" in str(own)


@pytest.mark.parametrize(
    ("shift", "options"),
    [(4, {}), (4, {"intercept": False}), (1, {"family": "yeo-johnson"}), (-1, {"family": "yeo-johnson"})],
)
def test_the_answer_transforms_as_the_search_does(shift, options):
    rng = np.random.default_rng(0)
    ds = fs.search(
        y=shift + rng.normal(size=30), X=rng.random(30), weights=1 + rng.random(30), lam=1, **options
    )
    last = ds.fs.monitor("glr").sel(m=30)
    answer = ds.fs.recommend()
    assert answer.ordinary_estimate == pytest.approx(last.lam_hat.values.item(), abs=1e-5)
    assert answer.evidence.glr_all[1.0] == pytest.approx(last.glr.values.item(), abs=1e-5)


def test_a_notebook_shows_labels_as_text():
    table = fs.load_example("poison_modified").rename(index={11: "<script>"}).rename(index=str)
    page = fs.search(table, "time ~ poison + treatment").fs.recommend()._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<table" in page


def test_skewed_groups_are_transformed_rather_than_trimmed_to_unequal_spreads():
    rng = np.random.default_rng([100, *b"Two groups"])
    for arguments, _ in [clean_sample(rng, "Two groups", 100) for _ in range(7)][3::3]:
        answer = fs.search(**arguments).fs.recommend()
        assert (answer.power, answer.outliers) == ((0, 0, 0), [])
