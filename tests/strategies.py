"""Hypothesis strategies for whole problems.

Hypothesis chooses the structure and a seed; NumPy draws the numbers, so that they look like data.
Set FSTENSOR_EFFORT=20 to try twenty times as many examples.
"""

import os
from dataclasses import dataclass, field

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

import fstensor as fs

EFFORT = int(os.environ.get("FSTENSOR_EFFORT", "1"))
# For tests that make their own data.
SEEDS = range(EFFORT)
DESIGNS = ("constant", "no constant", "dummies", "factors")
SIGNS = ("positive", "mixed", "negative")
ERRORS = ("normal", "heavy tails", "cluster")
TROUBLES = (
    "none",
    "ties",
    "duplicates",
    "heavy tails",
    "leverage",
    "cluster",
    "interchange",
    "rare levels",
    "exact fit",
    "no constant",
)

seeds = st.integers(0, 2**32 - 1)
powers = st.sampled_from([0.5, -1.0, 0.0, 1.0, -0.5, 1 / 3, 2.0])
step_rules = st.sampled_from([1, 1, 1, 2, 5, "auto"])


def examples(count):
    """Settings for a repeatable test of `count` examples. A smaller seed is no simpler, so none is shrunk."""
    return settings(
        max_examples=count * EFFORT,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=[HealthCheck.too_slow],
    )


@dataclass(frozen=True)
class Case:
    """Data with a hypothesis and a start. X is the whole design; with groups it holds their dummies."""

    y: np.ndarray = field(repr=False)
    X: np.ndarray = field(repr=False)
    lam: float | list[float]
    start: np.ndarray | None = field(repr=False)
    family: str = "box-cox"
    groups: np.ndarray | None = field(default=None, repr=False)
    recipe: str = ""

    def _repr_pretty_(self, printer, cycle):
        """Hypothesis would print every array."""
        printer.text(repr(self))

    @property
    def scale(self):
        """The family, as the reference formulas name it."""
        spans_constant = np.allclose(self.X @ np.linalg.lstsq(self.X, np.ones(len(self.X)))[0], 1)
        return self.family if spans_constant or self.family != "box-cox" else "plain"

    def search(self, **options):
        model = {"X": self.X, "intercept": False} if self.groups is None else {"groups": self.groups}
        given = {"lam": self.lam, "family": self.family, "start": self.start}
        return fs.search(y=self.y, **(model | given | options))


def dummies(codes):
    return np.eye(codes.max() + 1)[codes]


def design(rng, n, kind, regressors):
    numeric = rng.normal(size=(n, regressors))
    if kind == "constant":
        return np.column_stack([np.ones(n), numeric])
    if kind == "no constant":
        return np.column_stack([rng.uniform(1, 2, n), numeric])
    if kind == "dummies":
        return np.column_stack([numeric[:, :1], dummies(rng.permutation(n) % 3)])
    while True:
        factors = [dummies(rng.permutation(n) % levels)[:, 1:] for levels in (3, 2 + regressors)]
        X = np.column_stack([np.ones(n), *factors])
        if np.linalg.matrix_rank(X) == X.shape[1]:
            return X


def errors(rng, n, v, kind):
    noise = rng.standard_t(2, (n, v)).clip(-12, 12) if kind == "heavy tails" else rng.normal(size=(n, v))
    if kind == "cluster":
        noise[: n // 4] = 5 + 0.3 * noise[: n // 4]
    return rng.permutation(noise) @ (np.eye(v) + np.triu(rng.uniform(-0.7, 0.7, (v, v)), 1))


def responses(signal, signs):
    """Skewed responses, and the family that can take them."""
    signal = (signal - signal.mean(axis=0)) / signal.std(axis=0)
    skewed = 3 * np.exp(0.4 * signal)
    if signs == "box-cox":
        return skewed, "box-cox"
    return {"positive": skewed, "mixed": skewed - 3.1, "negative": -skewed}[signs], "yeo-johnson"


def full_rank_rows(rng, X, size):
    while True:
        rows = np.sort(rng.choice(len(X), size, replace=False))
        if np.linalg.matrix_rank(X[rows]) == X.shape[1]:
            return rows


families = st.sampled_from(["box-cox", "box-cox", *SIGNS])


@st.composite
def regressions(draw, designs=DESIGNS, units=(16, 45), regressors=(0, 3)):
    seed, n, kind = draw(seeds), draw(st.integers(*units)), draw(st.sampled_from(designs))
    count, noise, signs = draw(st.integers(*regressors)), draw(st.sampled_from(ERRORS)), draw(families)
    rng = np.random.default_rng(seed)
    X = design(rng, n, kind, count)
    y, family = responses(X @ rng.normal(size=X.shape[1]) + errors(rng, n, 1, noise)[:, 0], signs)
    start = full_rank_rows(rng, X, min(n, X.shape[1] + draw(st.integers(0, 4))))
    return Case(y, X, draw(powers), start, family, recipe=f"{seed=}, {n=}, {kind}, {count}, {noise}, {signs}")


@st.composite
def multivariates(draw, designs=DESIGNS, units=(30, 60), widths=(2, 4)):
    seed, n, kind = draw(seeds), draw(st.integers(*units)), draw(st.sampled_from(designs))
    count, noise, signs = draw(st.integers(0, 2)), draw(st.sampled_from(ERRORS)), draw(families)
    rng, v = np.random.default_rng(seed), draw(st.integers(*widths))
    X = design(rng, n, kind, count)
    y, family = responses(X @ rng.normal(size=(X.shape[1], v)) + errors(rng, n, v, noise), signs)
    start = full_rank_rows(rng, X, X.shape[1] + v + draw(st.integers(1, 6)))
    lam = draw(st.lists(powers, min_size=v, max_size=v))
    return Case(y, X, lam, start, family, recipe=f"{seed=}, {n=}, {kind}, {count}, {noise}, {signs}")


@st.composite
def discriminants(draw, group_units=(10, 25), widths=(1, 3)):
    seed, v, noise = draw(seeds), draw(st.integers(*widths)), draw(st.sampled_from(ERRORS))
    sizes, signs = draw(st.lists(st.integers(*group_units), min_size=2, max_size=4)), draw(families)
    rng, g = np.random.default_rng(seed), len(sizes)
    groups = rng.permutation(np.repeat(np.arange(g), sizes))
    spreads, means = rng.uniform(0.5, 2, (g, v)), rng.normal(0, 2, (g, v))
    y, family = responses(means[groups] + spreads[groups] * errors(rng, len(groups), v, noise), signs)
    start = np.concatenate([np.flatnonzero(groups == code)[: v + rng.integers(2, 6)] for code in range(g)])
    lam = draw(st.lists(powers, min_size=v, max_size=v))
    return Case(y, dummies(groups), lam, start, family, groups, f"{seed=}, {sizes=}, {noise}, {signs}")


def troubled(seed, n, v, regressors, trouble):
    """Untransformed data of a kind that strains the bands, from a random start."""
    rng = np.random.default_rng(seed)
    X = design(rng, n, "no constant" if trouble == "no constant" else "constant", regressors)
    noise, start = rng.normal(size=(n, v)), np.arange(X.shape[1] + v + 5)
    some = rng.random(n) < 0.3
    if trouble == "ties":
        X = np.round(2 * X)
    elif trouble == "heavy tails":
        noise = rng.standard_cauchy((n, v))
    elif trouble == "leverage":
        far = rng.choice(n, n // 20, replace=False)
        X[far, 1:] *= 10 ** rng.uniform(0, 3, (len(far), 1))
        noise[far[::2]] *= 30
    elif trouble == "cluster":
        X[some, 1:], noise[some] = 4 + 0.3 * X[some, 1:], 8 + 0.3 * noise[some]
    elif trouble == "interchange":
        # The search begins in a loose minority, and is captured by a tight majority.
        noise[~some], start = 3 + 0.05 * noise[~some], np.flatnonzero(some)[: n // 8]
    elif trouble == "rare levels":
        # Each has two units, too far apart for either to stay.
        X = np.column_stack([X, dummies(np.r_[1, 1, 2, 2, 3, 3, np.zeros(n - 6, int)])[:, 1:]])
        noise[:6] = rng.uniform(4, 9, (6, v)) * np.array([[1], [-1]] * 3)
        start = np.arange(30)
    elif trouble == "exact fit":
        noise[~some, -1] = 0
    y = X @ rng.normal(size=(X.shape[1], v)) + noise
    if trouble == "ties":
        y = np.round(y)
    elif trouble == "duplicates":
        rows = np.r_[: n // 4, rng.integers(0, n // 4, n - n // 4)]
        y, X = y[rows], X[rows]
    recipe = f"{seed=}, {n=}, {v=}, {regressors=}, {trouble}"
    return (
        Case(y[:, 0], X, 1.0, start, recipe=recipe) if v == 1 else Case(y, X, [1.0] * v, start, recipe=recipe)
    )


def large_samples(trouble, widths, units=(300, 2000)):
    sizes = st.integers(*units), st.integers(*widths), st.sampled_from([2, 0, 1, 4])
    return st.builds(troubled, seeds, *sizes, st.just(trouble))
