"""Several responses, with or without regressors: the start. The search itself is in `forward`."""

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.engine.linear.design import Design
from fstensor.engine.problem import Problem
from fstensor.engine.starting import boxplot
from fstensor.engine.starting.elemental import first_independent, residuals_from
from fstensor.engine.starting.starts import Start
from fstensor.engine.stepping.selection import closest


def smallest_start(problem: Problem) -> int:
    _, p, v = problem.shape
    return p + v


def usual_start(problem: Problem) -> int:
    """Large enough for the likelihood in λ to have a maximum, and never past half the data."""
    n, p, v = problem.shape
    return min(p + 4 * v, (n + p + v) // 2)


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    design = start.problem.design
    if start.kind == "random":
        return _spanning(design, start.random_order(replicates), start.size)
    if len(design.columns) > design.has_constant:
        fits = (residuals_from(design, one, start.elemental_subsets(one)) for one in z.transpose(1, 0, 2))
        z = np.stack(list(fits), axis=1)
    return _spanning(design, boxplot.remoteness(start.kind, z), start.size)


def _spanning(design: Design, remoteness: Array, size: int) -> Array:
    """The least remote units, but first those that it takes to determine every coefficient.

    A factor level that the start left out would look remote to the end, and pass for outliers.
    """
    chosen, p = closest(remoteness, size), len(design.columns)
    if p == design.has_constant:
        return chosen
    rows = design.whitened()
    for search in np.flatnonzero(np.linalg.matrix_rank(rows[chosen], rtol=1e-9) < p):
        order = np.argsort(remoteness[search].round(9), kind="stable")
        priority = 1 + remoteness[search]
        priority[first_independent(rows, order)] = 0.0
        chosen[search] = closest(priority[None], size)[0]
    return chosen
