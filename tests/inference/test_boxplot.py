import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import fstensor as fs
from tests.datasets import last_to_join, search

KINDS = pytest.mark.parametrize("kind", ["hull", "ellipse"])


def normal(n):
    return np.random.default_rng(0).multivariate_normal([10, -3], [[4, 3], [3, 9]], n)


@KINDS
@pytest.mark.parametrize("level", [0.75, 0.9, 0.99])
def test_the_contours_hold_their_shares_of_normal_data(kind, level):
    points = normal(5000)
    box = fs.bivariate_boxplot(*points.T, kind=kind, level=level)
    assert_allclose(box.centre, [10, -3], atol=0.15)
    assert Path(box.inner).contains_points(points).mean() == pytest.approx(0.5, abs=0.02)
    assert len(box.outside) / 5000 == pytest.approx(1 - level, abs=0.02)
    assert box.outside.tolist() == np.flatnonzero(~Path(box.outer).contains_points(points)).tolist()


@pytest.mark.partly_slow(quick=7)
@KINDS
@pytest.mark.parametrize(("n", "unit"), [(20, 1e-6), (30, 1e-6), (100, 1e-6), (30, 1), (100, 2)])
def test_they_hold_their_shares_of_small_and_of_rounded_samples(kind, n, unit):
    shares = []
    for points in (normal(60 * n) / unit).round().reshape(60, n, 2):
        box = fs.bivariate_boxplot(*points.T, kind=kind)
        shares.append([Path(box.inner).contains_points(points).mean(), 1 - len(box.outside) / n])
    assert_allclose(np.mean(shares, axis=0), [0.5, 0.9], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 27, 80])
@pytest.mark.parametrize(("level", "tolerance"), [(0.83, 0.015), (0.9, 0.012), (0.99, 0.004)])
def test_the_hull_holds_its_share_at_any_size_and_level(n, level, tolerance):
    """The tolerances are about three standard errors."""
    samples = normal(n * 800).reshape(-1, n, 2)
    outside = [len(fs.bivariate_boxplot(*points.T, level=level).outside) for points in samples]
    assert np.mean(outside) / n == pytest.approx(1 - level, abs=tolerance)


def test_the_hull_holds_its_shares_of_a_large_sample_on_a_coarse_lattice():
    """Ties move in and out together, so the share holds on average over where the lattice lies."""
    shifts = np.random.default_rng(1).random((40, 1, 2))
    samples = (normal(300 * 40).reshape(40, 300, 2) / [2, 3] + shifts).round()
    for level, tolerance in (0.9, 0.025), (0.99, 0.006):
        outside = [len(fs.bivariate_boxplot(*points.T, level=level).outside) for points in samples]
        assert np.mean(outside) / 300 == pytest.approx(1 - level, abs=tolerance)


@pytest.mark.parametrize("n", [4, 9, 20, 3000])
def test_the_hull_grows_with_the_level_from_its_inner_contour(n):
    levels = [0.5, 0.55, 0.9, 0.99, 0.999, 0.99999]
    boxes = [fs.bivariate_boxplot(*normal(n).T, level=level) for level in levels]
    assert_allclose(boxes[0].outer, boxes[0].inner)
    assert (np.diff([np.ptp(box.outer[:, 0]) for box in boxes]) > 0).all()


def test_a_cluster_in_a_small_sample_lies_outside_the_hull():
    points = normal(30)
    points[:4] = 0.3 * points[:4] + [22, -15]
    assert {0, 1, 2, 3} <= set(fs.bivariate_boxplot(*points.T, level=0.99).outside)


def test_the_skewed_soil_data_leave_their_known_outliers_outside():
    soil = fs.load_example("soil")
    assert fs.bivariate_boxplot(soil.pH2, soil.K).outside.tolist() == [17, 19, 20, 55]


def test_the_hull_of_a_large_sample_has_the_published_factor():
    box = fs.bivariate_boxplot(*normal(20_000).T)
    assert np.ptp(box.outer, axis=0) / np.ptp(box.inner, axis=0) == pytest.approx([1.82, 1.82], abs=0.005)


@KINDS
def test_rounded_data_need_no_jitter_and_keep_their_labels(kind):
    soil = fs.load_example("soil")
    shuffled = soil.sample(frac=1, random_state=0)
    box, again = (fs.bivariate_boxplot(table.P, table.K, kind=kind) for table in (soil, shuffled))
    assert 20 in box.outside
    assert set(again.outside) == set(box.outside)
    assert_allclose(again.centre, box.centre)


@KINDS
def test_the_units_of_measurement_do_not_matter(kind):
    x, y = normal(200).round().T
    box, rescaled = fs.bivariate_boxplot(x, y, kind=kind), fs.bivariate_boxplot(1e9 * x, y / 8 + 5, kind=kind)
    assert box.outside.size and box.outside.equals(rescaled.outside)


@KINDS
def test_as_a_start_it_avoids_a_cluster_and_ends_as_published(kind):
    Y = normal(100)
    Y[:20] = 0.3 * Y[:20] + [25, -12]
    ds = fs.search(y=Y, start=kind)
    assert set(last_to_join(ds.sel(m=slice(None, 80)), 100)) >= set(range(20, 100))
    assert ds.fs.subset(80).tolist() == list(range(20, 100))
    assert last_to_join(search("soil", lam=[1, 1, 0, -1, 0], start=kind), 4) == [55, 24, 19, 20]


@KINDS
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (range(9), range(0, 18, 2), "one line"),
        (range(9), [1] * 9, "one line"),
        (range(9), range(8), "one length"),
        ([1, 2, np.nan, 4, 5], [3, 1, 4, 1, 5], "rows 2"),
        ("abcde", range(5), "numbers"),
    ],
)
def test_bad_points(kind, x, y, message):
    with pytest.raises(fs.InputError, match=message):
        fs.bivariate_boxplot(x, y, kind=kind)
