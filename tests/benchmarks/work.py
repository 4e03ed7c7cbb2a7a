"""The multiply–adds that one search needs at the least, for n units, p terms and v responses."""

# The innermost band of a large search, and the series behind one transformed value.
_BAND, _POWER = 48, 20


def _distances(units, p, v):
    return units * v * (p + (v + 3) / 2)


def _update(columns):
    return 1.5 * columns**2


def search(n, p, v, steps):
    measured = n if n < 300 else _BAND
    return _POWER * n * v + steps * (_distances(measured, p, v) + _update(p + v) + v * p * p / 2)


def elemental_start(n, p, subsets):
    return subsets * p * (p + min(n, 1000))


def score(n, p):
    return n * (_POWER + _update(p + 2))


def glr(first, n, p, v):
    """Two Newton passes a step, each over the subset."""
    return sum(2 * m * v * (_POWER + 4 * p + 4.5 * v) for m in range(first, n + 1))


def wald_sur(steps, p, v):
    """The cross-products, then three iterations."""
    return steps * (_update(p + 2 * v) + 6 * v**3 + 3 * 4 * v**3)


def posterior(n, groups, v, steps):
    return steps * groups * (_distances(n, 1, v) + _POWER * n)
