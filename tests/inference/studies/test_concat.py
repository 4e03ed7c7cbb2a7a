import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from xarray.testing import assert_identical

import fstensor as fs
from tests.datasets import search

pytestmark = pytest.mark.filterwarnings("ignore::fstensor.FstensorWarning")


def wool(lam=0, **options):
    return search("wool", lam=lam, **options).fs.monitor("score")


@pytest.mark.slow
def test_searches_and_studies_join_along_lam(tmp_path):
    whole = wool([0, 0.5, 1])
    assert_identical(fs.concat([wool(0), wool([0.5, 1])], "lam").compute(), whole.compute())
    assert_identical(fs.concat((whole.sel(lam=lam) for lam in whole.lam), "lam").compute(), whole.compute())
    lazy, computed, stored = (wool(lam).fs.simulate(9, fit_at=25) for lam in (0, 0.5, 1))
    parts = [lazy, computed.compute(), fs.open_archive(stored.fs.save(tmp_path / "a.nc"))]
    joined = fs.open_archive(fs.concat(parts, "lam").fs.save(tmp_path / "a.nc"))
    assert_identical(joined.fs.extend(2).compute(), whole.fs.simulate(11, fit_at=25).compute())


def test_xarray_joins_plain_searches_too():
    joined = xr.concat([wool(0), wool(1)], "lam", data_vars="minimal")
    assert_identical(joined.fs.outliers(), wool([0, 1]).fs.outliers())


def test_the_parts_of_a_study_join_again():
    study = wool([0, 1]).fs.simulate(9)
    parts = [study.sel(replicate=where) for where in (slice(3), 4, [0, 5, 6], slice(7, None))]
    assert_identical(fs.concat(parts, "replicate").compute(), study.compute())


def test_runs_of_different_seeds_make_one_study(tmp_path):
    runs = [wool(seed=seed).fs.simulate(n, seed=seed, fit_at=26) for seed, n in ((1, 5), (2, 3))]
    joined = fs.open_archive(fs.concat(runs, "replicate").fs.save(tmp_path / "joined.nc"))
    assert joined.replicate.values.tolist() == list(range(9))
    assert joined.own_seed.values.tolist() == [1] * 6 + [2] * 3
    assert_array_equal(joined.score, np.concatenate([runs[0].score, runs[1].score[..., 1:]], axis=-1))
    assert joined.fs.envelope("score").replicates == 8
    assert joined.fs.history(replicate=8).equals(runs[1].fs.history(replicate=3))
    grown = joined.fs.extend(4, lam=0.5)
    assert len(np.unique(grown.score.sel(m=27))) == 2 * 13
    second = wool(0.5).fs.simulate(3, seed=2, fit_at=26)
    assert_allclose(grown.y_replicate.sel(lam=0.5, replicate=[6, 7, 8]), second.y_replicate[0, 1:])
    with pytest.raises(fs.InputError, match="seed 2 are in more than one"):
        fs.concat([grown.sel(lam=[0]), runs[1]], "replicate")
    assert "own_seed" not in grown.fs.simulate(2).coords


def test_random_starts_of_different_seeds_are_further_starts():
    runs = [wool(n_starts=3, seed=seed) for seed in (1, 2)]
    joined = fs.concat(runs, "replicate")
    assert joined.n_starts == 6 and not joined.simulated.any()
    assert joined.fs.history(replicate=4).equals(runs[1].fs.history(replicate=1))
    assert joined.fs.extend(lam=1).fs.history(1, 4).equals(wool(1, n_starts=3, seed=2).fs.history(1, 1))
    assert joined.fs.simulate(2).replicate.values.tolist() == list(range(8))


def named(factor):
    return fs.monitor(name="size", block=True)(lambda block: factor * block.fit().s[..., 0])


@pytest.mark.parametrize(
    ("other", "dim", "reason"),
    [
        (lambda: wool(), "lam", "λ = 0.0 is in more than one"),
        (lambda: wool(), "replicate", "same replicates"),
        (lambda: wool(1).fs.simulate(3), "replicate", "same λ, not 0.0; 1.0"),
        (lambda: search("poison", lam=1), "lam", "different n_units: 27 and 48"),
        (lambda: wool(1, formula="cycles ~ length + load + I(amplitude**2)"), "lam", "different data.*'X'"),
        (lambda: wool(1, family="yeo-johnson"), "lam", "different family"),
        (lambda: wool(1, step=2), "lam", "different step"),
        (lambda: wool(1).fs.simulate(3), "lam", "0 and 3 simulated replicates"),
        (lambda: search("wool", lam=1), "lam", "'score' is in only some"),
        (lambda: wool(1).sel(m=slice(10, None)), "lam", "labels of 'm' differ|different sizes"),
        (lambda: wool(1).assign(y=lambda ds: ds.y + 1), "lam", "'y' has been changed"),
        (lambda: wool(1), "unit", "choose from 'lam' and 'replicate'"),
        (lambda: "b.nc", "lam", "list of one or more Datasets"),
    ],
)
def test_it_says_why_searches_do_not_join(other, dim, reason):
    with pytest.raises(fs.InputError, match=reason):
        fs.concat([wool(), other()], dim)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({}, "would count twice"),
        ({"seed": 1, "fit_at": 25}, "different fit_at: 27 and 25"),
        ({"seed": 1, "true_lam": 0.5}, "different true_lam"),
        ({"seed": 1, "errors": lambda rng, shape: rng.laplace(size=shape)}, "different errors"),
    ],
)
def test_it_says_why_studies_do_not_join(settings, reason):
    with pytest.raises(fs.InputError, match=reason):
        fs.concat([wool().fs.simulate(3), wool().fs.simulate(4, **settings)], "replicate")


def test_one_name_must_be_one_statistic():
    with pytest.raises(fs.InputError, match="different monitors"):
        fs.concat([wool(0).fs.monitor(named(1)), wool(1).fs.monitor(named(2))], "lam")
    with pytest.raises(fs.InputError, match="edited in others"):
        fs.concat([wool(0), wool(1).compute().assign(score=lambda ds: abs(ds.score))], "lam")
    free = [search("soil", lam=lam).fs.monitor("glr", free=name) for lam, name in ((0, "P"), (1, "K"))]
    with pytest.raises(fs.InputError, match="not one statistic"):
        fs.concat(free, "lam")
