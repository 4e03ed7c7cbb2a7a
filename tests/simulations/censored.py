"""Censored responses at n = 200 and λ = 0: false alarms, gross outliers, and the interval for λ."""

import numpy as np
import pandas as pd

import fstensor as fs

N = 200
CLEAN = 300
SOILED = 50
# How the responses are censored, what share of them, and the slope in standard deviations of the errors.
CASES = {
    "30% under a detection limit, R² = 0.8": ("left", 0.3, 2.0),
    "The same with R² = 0.1": ("left", 0.3, 1 / 3),
    "30% of survival times, R² = 0.5": ("times", 0.3, 1.0),
}


def answer(seed, kind, share, slope, planted):
    """Outliers are moved by 8 standard deviations, from their limit if that would have hidden them."""
    rng = np.random.default_rng([seed, planted])
    X = rng.normal(size=(N, 3))
    z = slope * X.sum(axis=1) / np.sqrt(3) + rng.normal(size=N)
    table = pd.DataFrame(X, columns=list("abc"))
    if kind == "left":
        limit = np.quantile(z, share)
        z[:planted] = np.maximum(z[:planted], limit) + 8
        table["y"] = np.exp(z / 2)
        return fs.search(table, "y ~ a + b + c", model="censored", left=np.exp(limit / 2)).fs.recommend()
    end = z.std() * rng.normal(size=N)
    end += np.quantile(z - end, 1 - share)
    z[:planted] = np.minimum(z, end)[:planted] - 8
    table = table.assign(time=np.exp(np.minimum(z, end) / 2), event=z < end)
    return fs.search(table, "Surv(time, event) ~ a + b + c").fs.recommend()


def counts(seed, case, planted):
    """The planted units found, the good ones flagged, and whether the interval holds the true λ."""
    found = answer(seed, *case, planted)
    outliers = np.array(found.outliers)
    return (
        (outliers < planted).sum(),
        (outliers >= planted).sum(),
        found.interval[0] <= 0 <= found.interval[1],
    )


def table(pool):
    yield (
        "Case",
        "Clean samples with any outlier",
        "Their interval covers",
        "Of 10 outliers, found",
        "Then it covers",
    )
    for title, case in CASES.items():
        clean = np.array(pool.starmap(counts, [(seed, case, 0) for seed in range(CLEAN)]))
        soiled = np.array(pool.starmap(counts, [(seed, case, 10) for seed in range(SOILED)]))
        shares = (clean[:, 1] > 0).mean(), clean[:, 2].mean(), soiled[:, 0].mean() / 10, soiled[:, 2].mean()
        yield title, *(f"{share:.1%}" for share in shares)
