"""How often `recommend` and the ordinary estimate find the true λ."""

import numpy as np

import fstensor as fs

GRID = np.array([-1, -0.5, 0, 0.5, 1])
KINDS = ("scattered", "cluster", "smallest", "edge")
CONTAMINATIONS = [(share, kind) for kind in KINDS for share in (0.05, 0.1)]
_NOISE = 0.25


def sample(rng, n, lam, share, kind):
    """Three regressors, R² = 0.94 on the scale of λ, and fitted responses that span a factor of 10.

    docs/accuracy.md describes the kinds of outlier.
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


def rates(n, share, kind, count):
    """How often the interval covers λ, `power` is λ, and the grid value nearest the ordinary estimate is."""
    rng, found = np.random.default_rng([n, round(100 * share), *kind.encode()]), []
    for lam in np.resize(GRID, count):
        answer = fs.search(**sample(rng, n, lam, share, kind)).fs.recommend()
        nearest = GRID[np.abs(GRID - answer.ordinary_estimate).argmin()]
        found.append([answer.interval[0] <= lam <= answer.interval[1], answer.power == lam, nearest == lam])
    return 100 * np.mean(found, axis=0)


def table(pool, counts=((100, 300), (400, 200))):
    yield ["Outliers", "n", "The interval covers", "`power` is right", "The ordinary estimate is"]
    jobs = [(n, share, kind, count) for share, kind in CONTAMINATIONS for n, count in counts]
    for (n, share, kind, _), found in zip(jobs, pool.starmap(rates, jobs, chunksize=1), strict=True):
        yield [f"{share:.0%} {kind}", str(n), *(f"{percent:.0f}%" for percent in found)]


TABLES = {"recommend": table}
