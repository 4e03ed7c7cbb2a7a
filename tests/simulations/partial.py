"""Missing cells at n = 200 and λ = 0: false alarms, gross outliers, and the intervals for λ."""

import numpy as np

import fstensor as fs

N = 200
CLEAN = 100
SOILED = 30
# The responses, the regressors and the groups; and whether a cell is missing because another is large.
CASES = {
    "Four responses": (4, 0, 1, False),
    "Three responses on two regressors; the first is missing where the second is large": (3, 2, 1, True),
    "Three responses in two groups": (3, 0, 2, False),
}


def answer(seed, v, p, groups, by_value, planted):
    """15% of the cells are missing. An outlier has one observed cell moved by 8 standard deviations."""
    rng = np.random.default_rng([seed, planted])
    X = rng.normal(size=(N, p))
    group = np.arange(N) % groups
    z = rng.multivariate_normal(np.zeros(v), 0.6 + 0.4 * np.eye(v), N) + (X.sum(axis=1) / 2 + group)[:, None]
    absent = rng.random((N, v)) < 0.15
    absent[absent.all(axis=1)] = False
    if by_value:
        absent[:] = False
        chance = z[:, 1] + rng.normal(size=N)
        absent[:, 0] = chance > np.quantile(chance, 1 - 0.15 * v)
    for row in range(planted):
        z[row, rng.choice(np.flatnonzero(~absent[row]))] += rng.choice([-8, 8])
    y = np.where(absent, np.nan, np.exp(z / 2))
    ds = fs.search(y=y, X=X if p else None, groups=group if groups > 1 else None, missing="partial")
    return ds.fs.recommend()


def counts(seed, case, planted):
    """The planted units found, the good ones flagged, and the share of the intervals that hold the true λ."""
    found = answer(seed, *case, planted)
    outliers = np.array(found.outliers)
    low, high = np.array(found.interval).T
    return (outliers < planted).sum(), (outliers >= planted).sum(), np.mean((low <= 0) & (high >= 0))


def table(pool):
    yield (
        "Case",
        "Clean samples with any outlier",
        "Their intervals cover",
        "Of 10 outliers, found",
        "Then they cover",
    )
    for title, case in CASES.items():
        clean = np.array(pool.starmap(counts, [(seed, case, 0) for seed in range(CLEAN)]))
        soiled = np.array(pool.starmap(counts, [(seed, case, 10) for seed in range(SOILED)]))
        shares = (clean[:, 1] > 0).mean(), clean[:, 2].mean(), soiled[:, 0].mean() / 10, soiled[:, 2].mean()
        yield title, *(f"{share:.1%}" for share in shares)
