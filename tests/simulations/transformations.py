"""How often `recommend` and the ordinary estimate find the true λ."""

import numpy as np

import fstensor as fs

GRID = np.array([-1, -0.5, 0, 0.5, 1])
KINDS = ("scattered", "cluster", "smallest", "edge")
CONTAMINATIONS = [(0, "none"), *((share, kind) for kind in KINDS for share in (0.05, 0.1))]
_NOISE = 0.25


def sample(rng, n, lam, share, kind):
    """Three regressors, R² = 0.94 on the scale of λ, and fitted responses that span a factor of 10.

    docs/answers.md describes the kinds of outlier.
    """
    X, errors, bad = rng.uniform(-1, 1, (n, 3)), rng.normal(0, _NOISE, n), round(share * n)
    if kind == "scattered":
        errors[:bad] += 6 * _NOISE
    elif kind in ("cluster", "edge"):
        side = rng.choice([-1, 1]) if kind == "cluster" else 1
        X[:bad] = side * rng.normal(0.8, 0.1, (bad, 3))
        errors[:bad] += side * _NOISE * (-10 if kind == "cluster" else 6)
    position = (X.sum(axis=1) + errors + 3) / 6
    level = min(1, 10.0**lam) + abs(10.0**lam - 1) * position
    if (level <= 0).any():
        return sample(rng, n, lam, share, kind)
    y = level ** (1 / lam) if lam else 10**position
    if kind == "smallest":
        y[np.argsort(y)[:bad]] *= 0.3
    return {"y": y, "X": X}


def hits(n, share, kind, lam, count):
    """The counts for `recommend`, and for the grid value nearest the estimate from all units."""
    rng = np.random.default_rng([n, round(100 * share), *kind.encode(), round(2 * lam + 2)])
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
