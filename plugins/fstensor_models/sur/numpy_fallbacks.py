"""The small dense algebra in NumPy and LAPACK, which stands in for its loops while work is interpreted.

Whatever is nearly singular is left to the loops.
"""

from typing import Any

import numpy as np

from fstensor.toolkit import Array, numpy_fallback
from fstensor_models.sur import gls, powers


@numpy_fallback(gls.load)
def _load(system: gls.System, triangle: Array, columns: Array, mean_log: Array) -> None:
    count, p = columns.shape
    v, r = system.responses.shape
    root = np.triu(triangle[:r], 1)
    lengths = np.sqrt(triangle.diagonal())
    root.reshape(-1)[:: r + 1] = 1.0
    root *= lengths[:, None]
    system.regressors[:count] = columns @ root[:, :p].T
    system.responses[:] = root[:, p : p + v].T
    if r > p + v:
        system.regressors[count:] = root[:, p + v :].T - mean_log[:, None] * system.responses
    system.gram[:] = system.regressors @ system.regressors.T


@numpy_fallback(gls.evaluate)
def _evaluate(system: gls.System, count: int) -> Any:
    from scipy.linalg import lapack

    v = len(system.responses)
    coef = np.zeros((v, count))
    coef[system.response_of[:count], np.arange(count)] = system.coef[:count]
    errors = system.responses - coef.dot(system.regressors[:count])
    system.scatter[:] = errors.dot(errors.T)
    system.cross[:] = system.regressors.dot(errors.T)
    root, failed = lapack.dpotrf(system.scatter, lower=True)
    lengths = root.diagonal()
    if failed or not (lengths * lengths > 1e-3 * system.scatter.diagonal() + 1e-16).all():
        return NotImplemented
    system.whitening[:] = whitening = lapack.dtrtri(root, lower=True)[0]
    system.precision[:] = whitening.T.dot(whitening)
    return 2.0 * np.log(lengths).sum()


@numpy_fallback(gls.find_step)
def _find_step(system: gls.System, count: int, newton: float) -> Any:
    from scipy.linalg import lapack

    response_of = system.response_of[:count]
    cross = system.cross[:count]
    slopes = cross.dot(system.precision)
    paired_slopes = slopes.take(response_of, axis=1)
    gram = system.gram[:count, :count]
    matrix = system.precision.take(response_of, axis=0).take(response_of, axis=1)
    if newton:
        matrix = matrix * (gram - newton * slopes.dot(cross.T)) - newton * paired_slopes * paired_slopes.T
    else:
        matrix *= gram
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not (root.diagonal() ** 2 > 1e-9 * matrix.diagonal() + 1e-18).all():
        return NotImplemented
    system.root[:count, :count] = root
    system.step[:count] = step = lapack.dpotrs(root, paired_slopes.diagonal(), lower=True)[0]
    return step.dot(paired_slopes.diagonal())


@numpy_fallback(powers.factor_afresh)
def _factor_afresh(triangle: Array, columns: Array, sizes: Array, member: Array) -> Any:
    from scipy.linalg import lapack

    k = len(columns)
    rows = columns.compress(member, axis=1)
    if rows.shape[1] < k:
        return NotImplemented
    rows[-2 * len(sizes) :] /= np.tile(sizes, 2)[:, None]
    root = lapack.dgeqrf(rows.T)[0][:k]
    pivots = root.diagonal()
    if not (pivots * pivots > 1e-10 * np.maximum((rows * rows).sum(axis=1), 1.0)).all():
        return NotImplemented
    triangle[:k] = root / pivots[:, None]
    triangle[:k].reshape(-1)[:: k + 1] = pivots * pivots
    return None
