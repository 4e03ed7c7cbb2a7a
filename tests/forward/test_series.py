"""From 600 units on, `glr` follows a series in λ in place of the subset itself. That must change nothing."""

import numpy as np
import pytest

import fstensor as fs
from fstensor.forward import series
from tests.forward.checks import assert_all_close, computed


def sample(kind, v, n=800):
    rng = np.random.default_rng(1)
    X, noise = rng.normal(size=(n, 2)), rng.normal(0, 0.3, (n, v))
    options = {}
    if kind == "collinear":
        noise = noise[:, :1] + 1e-3 * noise
    elif kind == "nearly exact":
        noise *= 1e-4
    elif kind == "outliers":
        noise[:40] += 4
        noise[40] = 12
    elif kind == "rare level":
        X[:, 1] = np.arange(n) < 2
        noise[:2] = [[2], [-2]]
    y = np.exp(1 + 0.4 * X[:, :1] + noise)
    if kind == "counts":
        y, X = np.ceil(y), X.round()
    elif kind == "negative":
        y, options = y - 3, {"family": "yeo-johnson"}
    elif kind == "no constant":
        X, options = X + 4, {"intercept": False}
    elif kind == "weights" and v == 1:
        options = {"weights": rng.uniform(0.2, 5, n)}
    return fs.search(y=y, X=X, lam=0.5, **options)


KINDS = (
    "plain",
    "collinear",
    "nearly exact",
    "outliers",
    "rare level",
    "counts",
    "negative",
    "no constant",
    "weights",
)


def assert_same_without(monkeypatch, ds, **options):
    followed = computed(ds, "glr", **options)
    monkeypatch.setattr(series, "_LEAST_UNITS", np.inf)
    direct = computed(ds, "glr", **options)
    assert not np.array_equal(followed["glr"], direct["glr"], equal_nan=True), "the series was not used"
    assert_all_close(followed, {name: direct[name] for name in ("glr", "lam_hat")}, tolerance=1e-8)


@pytest.mark.partly_slow(quick=10)
@pytest.mark.parametrize("v", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_series_gives_the_likelihood_of_the_subset(monkeypatch, kind, v):
    assert_same_without(monkeypatch, sample(kind, v))


@pytest.mark.parametrize("options", [{"free": "y2"}, {"common": True}])
def test_also_with_fixed_and_common_powers_at_some_steps(monkeypatch, options):
    assert_same_without(monkeypatch, sample("outliers", 3).isel(m=slice(None, None, 3)), **options)
