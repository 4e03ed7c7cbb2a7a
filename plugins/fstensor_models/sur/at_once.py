"""The small dense algebra in NumPy and LAPACK, which stands in for its loops while work is interpreted.

Whatever is nearly singular is left to the loops.
"""

from typing import Any

import numpy as np

from fstensor.toolkit import Array, twin
from fstensor_models.sur import gls, powers


@twin(gls.load)
def _load(system: gls.System, held: Array, columns: Array, mean_log: Array) -> None:
    (count, p), (v, r) = columns.shape, system.responses.shape
    root, lengths = np.triu(held[:r], 1), np.sqrt(held.diagonal())
    root.reshape(-1)[:: r + 1] = 1.0
    root *= lengths[:, None]
    system.regressors[:count], system.responses[:] = columns @ root[:, :p].T, root[:, p : p + v].T
    if r > p + v:
        system.regressors[count:] = root[:, p + v :].T - mean_log[:, None] * system.responses
    system.gram[:] = system.regressors @ system.regressors.T


@twin(gls.evaluate)
def _evaluate(system: gls.System, count: int) -> Any:
    from scipy.linalg import lapack

    v = len(system.responses)
    coef = np.zeros((v, count))
    coef[system.owner[:count], np.arange(count)] = system.coef[:count]
    errors = system.responses - coef.dot(system.regressors[:count])
    system.scatter[:], system.cross[:] = errors.dot(errors.T), system.regressors.dot(errors.T)
    root, failed = lapack.dpotrf(system.scatter, lower=True)
    lengths = root.diagonal()
    if failed or not (lengths * lengths > 1e-3 * system.scatter.diagonal() + 1e-16).all():
        return NotImplemented
    system.whitening[:] = whitening = lapack.dtrtri(root, lower=True)[0]
    system.precision[:] = whitening.T.dot(whitening)
    return 2.0 * np.log(lengths).sum()


@twin(gls.find_step)
def _find_step(system: gls.System, count: int, newton: float) -> Any:
    from scipy.linalg import lapack

    owner, cross = system.owner[:count], system.cross[:count]
    slopes = cross.dot(system.precision)
    own, gram = slopes.take(owner, axis=1), system.gram[:count, :count]
    matrix = system.precision.take(owner, axis=0).take(owner, axis=1)
    if newton:
        matrix = matrix * (gram - newton * slopes.dot(cross.T)) - newton * own * own.T
    else:
        matrix *= gram
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not (root.diagonal() ** 2 > 1e-9 * matrix.diagonal() + 1e-18).all():
        return NotImplemented
    system.root[:count, :count] = root
    system.step[:count] = step = lapack.dpotrs(root, own.diagonal(), lower=True)[0]
    return step.dot(own.diagonal())


@twin(powers.factor_afresh)
def _factor_afresh(held: Array, columns: Array, sizes: Array, member: Array) -> Any:
    from scipy.linalg import lapack

    k, rows = len(columns), columns.compress(member, axis=1)
    if rows.shape[1] < k:
        return NotImplemented
    rows[-2 * len(sizes) :] /= np.tile(sizes, 2)[:, None]
    root = lapack.dgeqrf(rows.T)[0][:k]
    pivots = root.diagonal()
    if not (pivots * pivots > 1e-10 * np.maximum((rows * rows).sum(axis=1), 1.0)).all():
        return NotImplemented
    held[:k] = root / pivots[:, None]
    held[:k].reshape(-1)[:: k + 1] = pivots * pivots
    return None
