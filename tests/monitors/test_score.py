"""The published fan plots (Riani and Atkinson, 2000)."""

import pytest
from numpy.testing import assert_allclose

from tests.datasets import last_to_join, search

FOUR_DECIMALS = {"atol": 5.1e-5, "rtol": 0}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("poison", {}, [1.4627, -1.4811, -4.7459, -8.7544, -13.5355]),
        ("poison_modified", {}, [22.0802, 10.0129, 2.8691, -2.2933, -8.4143]),
        ("poison_modified", {"lam": 1 / 3}, [-0.5947]),
        ("wool", {}, [17.7059, 7.4927, -0.9122, -9.5511, -18.5576]),
        ("soil", {"formula": "P ~ 1"}, [13.0204, 5.8819, -0.0326, -5.9500, -12.5653]),
        ("loyalty", {}, [85.0166, 44.8758, 18.7500, -9.4717, -50.9521]),
        ("hawkins", {"family": "yeo-johnson", "lam": [0, 0.5, 1]}, [93.4832, 23.5815, 1.6236]),
    ],
)
def test_the_score_on_all_units(name, options, expected):
    ds = search(name, **options).fs.monitor("score")
    assert_allclose(ds.score.isel(m=-1, replicate=0), expected, **FOUR_DECIMALS)


@pytest.mark.parametrize(
    ("name", "expected"), [("poison", -0.7502), ("poison_modified", 0.2741), ("wool", -0.0593)]
)
def test_every_hypothesis_reaches_the_same_estimate(name, expected):
    ds = search(name).fs.monitor("glr")
    assert_allclose(ds.lam_hat.isel(m=-1, replicate=0), [expected] * 5, **FOUR_DECIMALS)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("start", ["lms", "lts"])
def test_table_1(seed, start):
    ds = search("poison", seed=seed, start=start)
    assert last_to_join(ds, 6, -1) == [27, 28, 37, 44, 11, 8]
    assert last_to_join(ds, 6, 0) == [14, 28, 37, 17, 20, 42]
    assert last_to_join(ds, 6, 0.5) == [43, 28, 14, 17, 42, 20]
    assert last_to_join(ds, 6, 1) == [28, 43, 17, 14, 42, 20]
    # The first of these depends on the start.
    assert last_to_join(ds, 6, -0.5) in ([44, 37, 28, 8, 20, 42], [1, 37, 28, 8, 20, 42])


def test_table_1_as_printed_with_the_default_start():
    assert last_to_join(search("poison"), 6, -0.5) == [44, 37, 28, 8, 20, 42]


def test_the_modified_units_join_last_and_hide_the_reciprocal():
    ds = search("poison_modified").fs.monitor("score")
    assert last_to_join(ds, 4, -1) == [6, 9, 10, 11]
    assert ds.score.sel(lam=-1, m=44, replicate=0).values == pytest.approx(1.156, abs=5e-4)


def test_the_last_units_of_phosphorus():
    assert last_to_join(search("soil", "P ~ 1"), 4, 1) == [33, 56, 55, 20]
