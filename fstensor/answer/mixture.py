"""A likelihood by which searches on different scales, with different outliers, can be compared.

The subset is normal on the scale of λ. The other units are either scattered, uniform over the range of
log y, or form one normal cluster of residuals, as masked outliers do. Setting units aside has a price, so
it pays only if they fit badly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.answer.outliers import Verdict
from fstensor.engine.compiling import Array
from fstensor.engine.linear.likelihood import log_objective
from fstensor.engine.linear.replay import Searches, replay
from fstensor.engine.problem import Problem
from fstensor.engine.stepping import record

# Units that the outlier test has not confirmed may be set aside at this price each, down to this share.
_UNCONFIRMED, _LEAST_BULK = 1.0, 0.75
_MOST_STEPS = 48


@dataclass(frozen=True)
class Support:
    log_likelihood: float  # at the best step of the search
    bulk: Array  # the units that neither that step nor the outlier test leaves out


def support(problem: Problem, power: Array, verdict: Verdict, clustered: bool = False) -> Support:
    """Allow `clustered` outliers only with a strong regression: otherwise any tail looks like a cluster."""
    n, _, v = problem.shape
    good = n - int(verdict.outlier.sum())
    search = verdict.search._replace(m=_steps_to_try(verdict.search.steps[0], good, n))
    m, u = search.m, problem.logs(problem.y[None])
    slopes = np.sum([scale.log_slope(u[0, j]) for j, scale in enumerate(problem.scales)], axis=0)
    inside = -0.5 * m * (log_objective(problem, u, power, search)[0][0] + v * (1 + np.log(2 * np.pi / m)))
    inside += record.running_sum(search.events[0], slopes, m)
    outside = -(n - m) * np.log(np.ptp(u[0], axis=1)).sum()
    if clustered:
        outside = np.fmax(outside, _as_cluster(problem, u, power, search, slopes))
    membership = special.xlogy(m, m / n) + special.xlogy(n - m, 1 - m / n)
    price = 0.5 * math.log(n) * (m < n) + _UNCONFIRMED * np.maximum(good - m, 0)
    total = inside + outside + membership - price
    total[~np.isfinite(total)] = -np.inf  # an exact fit has no likelihood
    best = len(m) - 1 - int(np.argmax(total[::-1]))
    bulk = record.subsets(search.events, m[best : best + 1], n)[0, 0]
    return Support(float(total[best]), bulk & (~verdict.outlier | verdict.exact))


def bulk_r2(problem: Problem, power: Array, verdict: Verdict) -> float:
    """R² of the first response without the outliers."""
    u = problem.logs(problem.y[None])
    search = verdict.search._replace(m=np.array([max((~verdict.outlier).sum(), verdict.search.steps[0])]))
    fits = replay(problem.design, problem.transformed(u, power), u, search, "explained")
    explained, left = fits.explained[0, 0, 0], fits.root[0, 0, 0, 0] ** 2
    return float(explained / (explained + left)) if explained else 0.0


def _steps_to_try(first: int, good: int, n: int) -> Array:
    """All from the least bulk to n, or if those are many, mostly the ones near `good`."""
    least = max(first, min(good, math.ceil(_LEAST_BULK * n)))
    if n - least < _MOST_STEPS:
        return np.arange(least, n + 1)
    gaps = np.append(np.arange(8), np.geomspace(8, n, _MOST_STEPS // 3).astype(int))
    return np.unique(
        np.clip([*(good - gaps), *(good + gaps), *np.linspace(least, n, 26).astype(int)], least, n)
    )


def _as_cluster(problem: Problem, u: Array, power: Array, search: Searches, slopes: Array) -> Array:
    """The log-likelihood of the units outside, with a mean residual of their own and no less variance."""
    n, size = len(problem.y), problem.sizes(power)[0, 0]
    z = problem.transformed(u, power)
    fits = replay(problem.design, z, u, search, "coef")
    jacobian = slopes + power[0] * u[0, 0] * problem.scales[0].has_logs - math.log(size)
    found = np.zeros(len(search.m))
    for step, m in enumerate(search.m[search.m < n]):
        rows = np.flatnonzero(~record.subsets(search.events, search.m[step : step + 1], n)[0, 0])
        own = np.var(z[0, 0, rows] - fits.coef[0, step, 0] @ problem.design.columns[:, rows])
        variance = max(own, fits.root[0, step, 0, 0] ** 2 / m, 1e-300)
        found[step] = jacobian[rows].sum() - 0.5 * len(rows) * (
            math.log(2 * np.pi * variance) + own / variance
        )
    return found
