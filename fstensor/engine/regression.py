"""One response on regressors: the start. The search itself is in `forward`."""

import numpy as np

from fstensor.engine.compiling import Array
from fstensor.engine.problem import Problem
from fstensor.engine.starting.elemental import random_subsets, residuals_from
from fstensor.engine.starting.starts import RANDOM_START, Start
from fstensor.engine.stepping.selection import closest


def smallest_start(problem: Problem) -> int:
    return problem.shape[1]


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    design = start.problem.design
    if start.kind == "random":
        generators = (start.generator(RANDOM_START, int(r), 1) for r in replicates)
        elemental = np.vstack([random_subsets(design, 1, rng) for rng in generators])
    else:
        elemental = start.elemental_subsets(z[:, 0])
    if start.size == elemental.shape[1]:
        return elemental
    if start.kind == "random":
        remoteness = 1 + start.random_order(replicates)
    else:
        remoteness = 1 + np.abs(residuals_from(design, z[:, 0], elemental))
    np.put_along_axis(remoteness, elemental, 0.0, axis=1)
    return closest(remoteness, start.size)
