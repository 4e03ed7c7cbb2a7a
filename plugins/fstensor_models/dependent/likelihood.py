"""θ by maximum likelihood on a set of units, with the coefficients and the scale profiled out."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.dependent.errors import Covariance, Mean

# Of the finite differences that give the gradient.
_STEP = 1e-6
# z is about 1, so a mean square under this is rounding: the fit is exact.
EXACT = 1e-24


class Estimate(NamedTuple):
    x: Array  # the coordinates in which the likelihood is maximised
    theta: Array  # scaled so that |V| is 1 on the units fitted
    deviance: float  # −2·log-likelihood, less a constant


def triangle(rows: Array) -> Array:
    """The upper triangular R with R′R = rows·rows′."""
    from scipy.linalg import lapack

    root = np.zeros((len(rows), len(rows)))
    part = lapack.dgeqrf(rows.T)[0][: len(rows)]
    root[: len(part)] = np.triu(part)
    return root


def deviance(whitened: Array, log_det: float, count: int, diffuse: int) -> float:
    """−2·log-likelihood, less a constant, of the last `whitened` row regressed on the others."""
    from scipy.linalg import lapack

    lengths = np.abs(lapack.dgeqrf(whitened.T)[0].diagonal()).tolist()
    free = count - diffuse
    variance = max(lengths[-1] * lengths[-1] / free, EXACT)
    return free * math.log(variance) + log_det + 2 * sum(map(math.log, lengths[:diffuse]))


def estimate(
    covariance: Covariance,
    mean: Mean,
    z: Array,
    member: Array,
    *,
    near: Array | None = None,
    rough: bool = True,
) -> Estimate:
    """θ for z (n,) on the `member` units, by L-BFGS-B from the best points of the family's grid.

    A `rough` estimate climbs from one point, which is `near` if given, and stops sooner.
    """
    from scipy.optimize import minimize

    count = int(member.sum())
    columns = np.vstack([mean.columns, z])
    whiten = covariance.whitener(member, columns, covariance.blocks[0])
    large = count > (covariance.blocks[1] or count)  # so that even the final likelihood is approximate

    def objective(x: Array) -> float:
        return deviance(*whiten(covariance.theta(x)), count, mean.diffuse)

    def with_gradient(x: Array) -> tuple[float, Array]:
        value = objective(x)
        moved = np.array([objective(point) for point in x + _STEP * np.eye(len(x))])
        # Over the root of the count, the optimiser's first step has a sensible length.
        return value / math.sqrt(count), (moved - value) / _STEP / math.sqrt(count)

    def climb(x: Array, tolerance: float) -> tuple[float, Array]:
        options = {"ftol": 0.0, "gtol": tolerance / math.sqrt(count), "maxfun": 60, "maxls": 8}
        result = minimize(
            with_gradient, x, jac=True, method="L-BFGS-B", bounds=covariance.bounds, options=options
        )
        return result.fun, result.x

    starts = covariance.grid(fine=not (rough or large)) if near is None else near[None]
    if len(starts) > 1:
        order = np.argsort([objective(x) for x in starts], kind="stable")
        starts = starts[order[: 1 if rough or large else 2]]
    x = min((climb(x, 0.05) for x in starts), key=lambda result: result[0])[1]
    if not rough:
        whiten = covariance.whitener(member, columns, covariance.blocks[1])
        x = climb(x, 0.2 if large else 1e-3)[1]
    theta = covariance.theta(x)
    whitened, log_det = whiten(theta)
    fit = deviance(whitened, log_det, count, mean.diffuse)
    return Estimate(x, covariance.scaled(theta, math.exp(-log_det / count)), fit)


def p_value(without: Estimate, within: Estimate, mean: Mean, member: Array) -> float:
    """The p-value of one column added to `mean`, by the likelihood ratio read as a t test."""
    count = int(member.sum())
    dof = max(count - len(mean.columns) - 1 - len(within.x), 1)
    ratio = max(without.deviance - within.deviance, 0.0) / (count - mean.diffuse)
    return float(2 * special.stdtr(dof, -math.sqrt(dof * math.expm1(min(ratio, 600.0)))))


def spanning(columns: Array, order: Array) -> Array:
    """The first units in `order` that between them determine every coefficient that these units can."""
    chosen = []
    length = min(len(order), 8 * len(columns))
    while True:
        rows = columns[:, order[:length]].T
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        for _ in columns:
            sizes = np.linalg.norm(rows, axis=1)
            if sizes.max() < 1e-9:
                break
            first = int(np.argmax(sizes >= min(1e-3, sizes.max())))
            chosen.append(first)
            rows = rows - np.outer(rows @ rows[first], rows[first]) / sizes[first] ** 2
        if len(chosen) == len(columns) or length == len(order):
            return order[chosen]
        chosen = []
        length = len(order)


def completed(columns: Array, member: Array) -> Array:
    """The members, with as few others as are needed to determine every coefficient."""
    if member.all():
        return member
    eigenvalues = np.linalg.eigvalsh(columns * member @ columns.T)
    is_clear = eigenvalues[0] > 1e-8 * eigenvalues[-1]  # which spares a large table the exact test
    if is_clear or len(spanning(columns, np.flatnonzero(member))) == len(columns):
        return member
    whole = member.copy()
    whole[spanning(columns, np.argsort(~member, kind="stable"))] = True
    return whole
