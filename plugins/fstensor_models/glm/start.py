"""The first subsets."""

import numpy as np

from fstensor.toolkit import RANDOM_START, Array, Start, elemental, selection
from fstensor_models.glm.fitting import Fitter
from fstensor_models.glm.kernels import replay
from fstensor_models.glm.kernels.search import quota


def first_subsets(fitter: Fitter, start: Start, y: Array, replicates: Array) -> Array:
    """The best exact fit to each y (search, n), or a random one, filled up with the units closest to it."""
    if start.kind == "random":
        generators = (start.generator(RANDOM_START, int(r), 1) for r in replicates)
        rows = np.vstack([elemental.random_subsets(start.problem.design, 1, rng) for rng in generators])
    else:
        pool, subsets = start.candidates.pool, start.candidates.subsets
        best = fitter.of_units(pool).best_candidates(y[:, pool], subsets, start.kind == "lts")
        rows = np.sort(pool[best], axis=1)
    if start.size == rows.shape[1] and not fitter.binary:
        return rows
    if start.kind == "random":
        remoteness = 1 + start.random_order(replicates)
    else:
        residuals = fitter.fit_subsets(y, rows, replay.RESIDUALS).values[:, 0]
        remoteness = 1 + np.nan_to_num(np.abs(residuals), nan=1e300, posinf=1e300)
    np.put_along_axis(remoteness, rows, 0.0, axis=1)
    if not fitter.binary:
        return selection.closest(remoteness, start.size)
    return np.array([_in_balance(*search, start.size) for search in zip(y, remoteness, strict=True)])


def _in_balance(y: Array, remoteness: Array, size: int) -> Array:
    order = np.argsort(remoteness.round(9), kind="stable")
    ones = quota(int(y.sum()), size, len(y))
    return np.sort(np.append(order[y[order] == 1][:ones], order[y[order] == 0][: size - ones]))
