"""Rejection rates under the null, and whether their Monte Carlo errors match their spread."""

import numpy as np

from tests.datasets import search

# The replicates of each study and of its null, and the number of such pairs.
SIZES = [(199, 200), (999, 100), (9_999, 100)]


def one_pair(count, seed):
    ds = search("wool", lam=0).sel(m=slice(10, None))
    study, null = (ds.fs.simulate(count, seed=2 * seed + k) for k in (0, 1))
    rate = study.fs.rejection_rate("score", null).sel(lam=0, m=27)
    return [rate[name].item() for name in ("overall", "overall_se", "pointwise", "pointwise_se")]


def table(pool):
    yield (
        "Replicates",
        "Pairs",
        "`overall`",
        "Its spread",
        "Its `se`",
        "`pointwise`",
        "Its spread",
        "Its `se`",
    )
    for count, pairs in SIZES:
        found = np.array(pool.starmap(one_pair, [(count, seed) for seed in range(pairs)]))
        cells = [(rate.mean(), rate.std(ddof=1), se.mean()) for rate, se in (found.T[:2], found.T[2:])]
        yield f"{count:,}", str(pairs), *(f"{share:.2%}" for three in cells for share in three)
