"""Several responses, with or without regressors: the start. The search itself is in `forward`."""

import numpy as np

from fstensor.engine import boxplot
from fstensor.engine.compiling import Array
from fstensor.engine.elemental import residuals_from
from fstensor.engine.problem import Problem
from fstensor.engine.selection import closest
from fstensor.engine.starts import Start


def smallest_start(problem: Problem) -> int:
    _, p, v = problem.shape
    return p + v


def usual_start(problem: Problem) -> int:
    """Large enough for the likelihood in λ to have a maximum, and never past half the data."""
    n, p, v = problem.shape
    return min(p + 4 * v, (n + p + v) // 2)


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    if start.kind == "random":
        return closest(start.random_order(replicates), start.size)
    design = start.problem.design
    if len(design.columns) > design.has_constant:
        fits = (residuals_from(design, one, start.elemental_subsets(one)) for one in z.transpose(1, 0, 2))
        z = np.stack(list(fits), axis=1)
    return closest(boxplot.remoteness(start.kind, z), start.size)
