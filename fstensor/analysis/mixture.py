"""A likelihood by which searches on different scales, with different outliers, can be compared.

The subset is normal on the scale of λ. Every other unit is noise: uniform over the range of log y, which
is the same for all λ. Setting a unit aside therefore has a price, and pays only if the unit fits badly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.analysis.outliers import Verdict
from fstensor.engine import record
from fstensor.engine.compiling import Array
from fstensor.engine.likelihood import log_objective
from fstensor.engine.problem import Problem


@dataclass(frozen=True)
class Support:
    log_likelihood: float  # at the best step of the search
    bulk: Array  # the units that neither that step nor the outlier rule leaves out


def support(problem: Problem, power: Array, verdict: Verdict) -> Support:
    n, _, v = problem.shape
    events, m = verdict.search.events, np.append(verdict.search.m, n)
    u = problem.logs(problem.y[None])
    objective = log_objective(problem, u, power, verdict.search._replace(m=m))[0][0]
    normal = -0.5 * m * (objective + v * np.log(2 * np.pi * np.e / m))
    slopes = sum(scale.log_slope(u[0, j]) for j, scale in enumerate(problem.scales))
    normal += record.running_sum(events[0], np.asarray(slopes), m)
    noise = -(n - m) * np.log(np.ptp(u[0], axis=1)).sum()
    total = normal + noise + special.xlogy(m, m / n) + special.xlogy(n - m, 1 - m / n)
    total[~np.isfinite(total)] = -np.inf  # an exact fit has no likelihood
    best = len(m) - 1 - int(np.argmax(total[::-1]))
    bulk = record.subsets(events, m[best : best + 1], n)[0, 0]
    return Support(float(total[best]), bulk & (~verdict.outlier | verdict.exact))
