"""How often `recommend` and the ordinary estimate find the true λ."""

import numpy as np

import fstensor as fs

GRID = np.array([-1, -0.5, 0, 0.5, 1])
# The share of units, and how they are spoilt.
CONTAMINATIONS = [
    (0, "none"),
    *((share, kind) for kind in ("cluster", "scattered", "edge") for share in (0.05, 0.1)),
]
_NOISE = 0.25


def sample(rng, n, lam, share, kind):
    """Three regressors and R² = 0.94 on the scale of λ, on which the fitted responses span a factor of 10.

    A "cluster" has high leverage and lies 10σ off the fit, and one at the "edge" only 6σ, which is about
    what a wrong λ would explain. Both lie towards the middle of the range of y, so that they do not show
    in y alone. "scattered" units are 6σ off, all on one side.
    """
    X, bad = rng.uniform(-1, 1, (n, 3)), round(share * n)
    errors, side = rng.normal(0, _NOISE, n), rng.choice([-1, 1])
    if kind == "scattered":
        X[:bad] = side * np.where(X[:bad].sum(axis=1, keepdims=True) > -1, X[:bad], -X[:bad])
    else:
        X[:bad] = side * rng.normal(0.8, 0.1, (bad, 3))
    errors[:bad] -= side * _NOISE * (10 if kind == "cluster" else 6)
    position = (X.sum(axis=1) + errors + 3) / 6
    if lam == 0:
        return {"y": 10**position, "X": X}
    low, high = sorted([1, 10.0**lam])
    level = low + (high - low) * (position if lam > 0 else 1 - position)
    if (level <= 0).any():
        return sample(rng, n, lam, share, kind)
    return {"y": level ** (1 / lam), "X": X}


def hits(n, share, kind, lam, count):
    """The counts for `recommend`, and for the grid value nearest the estimate from all units."""
    rng = np.random.default_rng([n, round(100 * share), len(kind), round(2 * lam + 2)])
    found = [fs.search(**sample(rng, n, lam, share, kind)).fs.recommend() for _ in range(count)]
    nearest = [GRID[np.abs(GRID - one.ordinary_estimate).argmin()] for one in found]
    return sum(one.lam == lam for one in found), nearest.count(lam)


def table(pool, count=50):
    sizes = (50, 100, 400)
    yield ["Outliers", *(f"n = {n}" for n in sizes), *(f"λ = {lam:g}" for lam in GRID)]
    for share, kind in CONTAMINATIONS:
        cells = [(n, share, kind, lam, count) for n in sizes for lam in GRID]
        percent = 100 * np.reshape(pool.starmap(hits, cells), (len(sizes), len(GRID), 2)) / count
        pairs = [*percent.mean(axis=1), *percent.mean(axis=0)]
        title = f"{share:.0%} {kind}" if share else kind
        yield [title, *(f"{ours:.0f} ({ordinary:.0f})" for ours, ordinary in pairs)]
