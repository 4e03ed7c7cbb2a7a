"""The weighted normal equations of a Newton step.

They square the condition number, but the columns are orthonormal, and the next step mends what this one missed.
"""

from fstensor.toolkit import ZERO, Array, leaf, reduction
from fstensor_models.glm.kernels.work import (
    DIAGONAL,
    INSIDE,
    LEVERAGE,
    MOVE,
    SPARE,
    STEP,
    TERMS_AT_ONCE,
    U,
    W,
    Work,
)

# Relative to the largest diagonal element: a pivot that counts as zero, and the ridge that is then added.
# Under a ridge, directions that the subset does not determine keep their last estimates.
_SINGULAR, _RIDGE = 1e-13, 1e-12


@leaf
def combine(columns: Array, coef: Array, start: Array | None, out: Array) -> None:
    """out = start + coef·columns."""
    for j in range(0, columns.shape[0], TERMS_AT_ONCE):
        a, b, c, d = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
        first, second, third, fourth = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        if j:
            for i in range(out.size):
                out[i] += (a * first[i] + b * second[i]) + (c * third[i] + d * fourth[i])
        else:
            for i in range(out.size):
                value = (a * first[i] + b * second[i]) + (c * third[i] + d * fourth[i])
                out[i] = value if start is None else start[i] + value


@reduction
def _products(columns: Array, since: int, left: Array, right: Array, out: Array) -> None:
    """out[j] = Σ left·right·columns[j], from about j = `since` on."""
    for j in range(since - since % TERMS_AT_ONCE, columns.shape[0], TERMS_AT_ONCE):
        first, second, third, fourth = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        a = b = c = d = 0.0
        for i in range(left.size):
            value = left[i] * right[i]
            a += value * first[i]
            b += value * second[i]
            c += value * third[i]
            d += value * fourth[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = a, b, c, d


@leaf
def factorise(work: Work) -> float:
    """Factor X′WX. Returns the ridge that it needed, or −1 if it is not even semi-definite."""
    factor, diagonal, largest = work.factor, work.vectors[DIAGONAL], 0.0
    for j in range(work.p):
        _products(work.columns, j, work.table[W], work.columns[j], factor[j])
        diagonal[j] = factor[j, j]
        largest = max(largest, diagonal[j])
    for attempt in range(2):
        ridge = attempt * _RIDGE * largest
        if _eliminate(factor, diagonal, work.vectors[SPARE], work.p, ridge, _SINGULAR * largest):
            return ridge
    return -1.0


@leaf
def _eliminate(factor: Array, diagonal: Array, scaled: Array, p: int, ridge: float, least: float) -> bool:
    for i in range(p):
        pivot = diagonal[i] + ridge
        for j in range(i):
            value = factor[j, i]
            for k in range(j):
                value -= scaled[k] * factor[j, k]
            scaled[j], factor[i, j] = value, value * factor[j, j]
            pivot -= value * factor[i, j]
        if not pivot > least:
            return False
        factor[i, i] = 1.0 / pivot
    return True


@leaf
def _back(factor: Array, p: int, vector: Array) -> None:
    for i in range(p - 1, 0, -1):
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]


@leaf
def solve(work: Work) -> None:
    """STEP = (X′WX)⁻¹X′U, and MOVE = X·STEP."""
    factor, step = work.factor, work.vectors[STEP]
    _products(work.columns, ZERO, work.table[U], work.table[INSIDE], step)
    for i in range(work.p):
        value = step[i]
        for j in range(i):
            value -= factor[i, j] * step[j]
        step[i] = value
    for i in range(work.p):
        step[i] *= factor[i, i]
    _back(factor, work.p, step)
    combine(work.columns, step, None, work.table[MOVE])


@leaf
def inverse_row(work: Work, j: int, row: Array) -> None:
    """Row j of L⁻¹. The inverse of X′WX is the sum of their outer products, each times `factor[j, j]`."""
    for k in range(row.size):
        row[k] = 1.0 if k == j else 0.0
    _back(work.factor, j + 1, row)


@leaf
def variances(work: Work) -> None:
    """LEVERAGE = x′(X′WX)⁻¹x for every unit, still without its own weight. Overwrites MOVE."""
    total, along, row = work.table[LEVERAGE], work.table[MOVE], work.vectors[SPARE]
    for j in range(work.p):
        inverse_row(work, j, row)
        combine(work.columns, row, None, along)
        scale = work.factor[j, j]
        for i in range(total.size):
            total[i] = scale * along[i] * along[i] + (total[i] if j else 0.0)


@leaf
def rank(work: Work, ridge: float) -> int:
    lost, row = 0.0, work.vectors[SPARE]
    for j in range(work.p if ridge > 0.0 else 0):
        inverse_row(work, j, row)
        for k in range(j + 1):
            lost += ridge * work.factor[j, j] * row[k] * row[k]
    return work.p - int(lost + 0.5)
