"""A power for each sign: how often the answer is right, and how often Yeo–Johnson points to it."""

import numpy as np

import fstensor as fs
from tests.reference.sides import inverse

SAMPLES = 50
PLANTED = 10
# The true powers, the errors, and the slopes' multiple. A multiple of 1 gives an R² of 0.93.
CASES = [
    ((1, 1), "normal", 1),
    ((1, 1), "t on 4", 1),
    ((1, 1), "t on 4", 0.1),
    ((1, 0), "normal", 1),
    ((1, 0), "5% outliers", 1),
    ((0.5, 1.5), "5% outliers", 1),
    ((0, 2), "5% outliers", 1),
]


def sample(seed, power, errors="normal", slope=1, n=200):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    noise = rng.standard_t(4, n) if errors == "t on 4" else rng.normal(size=n)
    if errors == "5% outliers":
        noise[:PLANTED] += 8
    return {"y": inverse(slope * (0.4 + 1.2 * a + 0.8 * b) + 0.4 * noise, power), "a": a, "b": b}


def one_sample(seed, power, errors, slope):
    table = sample(seed, power, errors, slope)
    answer = fs.search(table, "y ~ a + b", family="extended-yeo-johnson").fs.recommend()
    findings = fs.search(table, "y ~ a + b", family="yeo-johnson").fs.recommend().findings
    covers = [low <= true <= high for true, (low, high) in zip(power, answer.interval, strict=True)]
    planted = list(range(PLANTED if errors == "5% outliers" else 0))
    return answer.power == power, np.mean(covers), answer.outliers == planted, "unequal sides" in findings


def table(pool):
    yield "True λ", "Errors", "Both powers right", "Interval covers", "Outliers exact", '`"unequal sides"`'
    for power, errors, slope in CASES:
        results = pool.starmap(one_sample, [(seed, power, errors, slope) for seed in range(SAMPLES)])
        name = errors if slope == 1 else f"{errors}, weak regression"
        yield str(power), name, *(f"{rate:.0%}" for rate in np.mean(results, axis=0))
