"""The share of normal data outside a bivariate boxplot, and the factors that calibrate the hull's."""

import numpy as np

import fstensor as fs
from fstensor.forward.starts.boxplot import radial_ratio
from fstensor.inference.boxplot import _HULL_FACTORS, _LEVELS

# The units, and the step to which they are rounded, in standard deviations.
CASES = [(10, 0), (20, 0), (23, 0), (30, 0), (57, 0), (100, 0), (400, 0), (20, 0.5), (30, 1), (100, 1)]
CONTOURS = [(kind, level) for kind in ("hull", "ellipse") for level in (0.9, 0.99)]
# Shares are measured on other samples than gave the factors.
CALIBRATION, CHECK = range(2)


def sample(stream, seed, n, step=0):
    rng = np.random.default_rng([stream, n, seed])
    points = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    return (points / step + rng.random(2)).round() if step else points


def ratios(seed, n):
    """Each point's distance from the centre, over that of the inner contour."""
    points = sample(CALIBRATION, seed, n)
    box = fs.bivariate_boxplot(*points.T)
    return radial_ratio(points, box.centre, box.inner[:-1])


def factors(pool):
    yield "Units", *map(str, _LEVELS)
    for n in _HULL_FACTORS:
        samples = max(min(8000, 200_000 // n), 500)
        pooled = np.concatenate(pool.starmap(ratios, [(seed, n) for seed in range(samples)]))
        yield str(n), *(f"{factor:.3f}" for factor in np.quantile(pooled, _LEVELS))


def shares_outside(seed, n, step):
    x, y = sample(CHECK, seed, n, step).T
    return [len(fs.bivariate_boxplot(x, y, kind=kind, level=level).outside) / n for kind, level in CONTOURS]


def shares(pool, samples=1000):
    yield "Units", *(f"{kind.capitalize()}, {level:.0%}" for kind, level in CONTOURS)
    for n, step in CASES:
        rates = np.mean(pool.starmap(shares_outside, [(seed, n, step) for seed in range(samples)]), axis=0)
        yield f"{n}, rounded to {step}σ" if step else str(n), *(f"{rate:.1%}" for rate in rates)


TABLES = {"boxplot": shares, "hull_factors": factors}
