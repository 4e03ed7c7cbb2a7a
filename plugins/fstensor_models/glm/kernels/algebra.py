"""The weighted normal equations of a Newton step.

They square the condition number, but the columns are orthonormal, and each step mends what the last missed.
"""

from fstensor.toolkit import Array, leaf, reduction
from fstensor_models.glm.kernels.workspace import (
    DIAGONAL,
    LEVERAGE,
    MOVE,
    SPARE,
    STEP,
    TERMS_AT_ONCE,
    U,
    W,
    Workspace,
)

# Relative to the largest diagonal element: a pivot that counts as zero, and the ridge that is then added.
# Under a ridge, directions that the subset does not determine keep their last estimates.
_SINGULAR = 1e-13
_RIDGE = 1e-12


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
def _diagonal_block(
    columns: Array, j: int, weight: Array, score: Array, factor: Array, gradient: Array
) -> None:
    """The triangle of X′WX, and X′U, for the four terms from j on. One pass keeps them all in registers."""
    first, second, third, fourth = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
    aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = ua = ub = uc = ud = 0.0
    for i in range(weight.size):
        a, b, c, d, w, u = first[i], second[i], third[i], fourth[i], weight[i], score[i]
        wa, wb, wc = w * a, w * b, w * c
        aa, ab, ac, ad = aa + wa * a, ab + wa * b, ac + wa * c, ad + wa * d
        bb, bc, bd, cc, cd, dd = (
            bb + wb * b,
            bc + wb * c,
            bd + wb * d,
            cc + wc * c,
            cd + wc * d,
            dd + w * d * d,
        )
        ua, ub, uc, ud = ua + u * a, ub + u * b, uc + u * c, ud + u * d
    out = factor[j:, j:]
    out[0, 0], out[0, 1], out[0, 2], out[0, 3], out[1, 1] = aa, ab, ac, ad, bb
    out[1, 2], out[1, 3], out[2, 2], out[2, 3], out[3, 3] = bc, bd, cc, cd, dd
    gradient[j], gradient[j + 1], gradient[j + 2], gradient[j + 3] = ua, ub, uc, ud


@reduction
def _beyond_diagonal_block(columns: Array, j: int, weight: Array, out: Array) -> None:
    """Row j of X′WX, to the right of its diagonal block."""
    column = columns[j]
    for k in range(j - j % TERMS_AT_ONCE + TERMS_AT_ONCE, columns.shape[0], TERMS_AT_ONCE):
        first, second, third, fourth = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        a = b = c = d = 0.0
        for i in range(weight.size):
            value = weight[i] * column[i]
            a, b, c, d = (
                a + value * first[i],
                b + value * second[i],
                c + value * third[i],
                d + value * fourth[i],
            )
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d


@leaf
def normal_equations(workspace: Workspace) -> float:
    """X′WX in the factor and DIAGONAL, and X′U in STEP. Returns the largest diagonal element."""
    factor = workspace.factor
    diagonal = workspace.vectors[DIAGONAL]
    weight = workspace.table[W]
    largest = 0.0
    for j in range(workspace.p):
        if j % TERMS_AT_ONCE == 0:
            _diagonal_block(workspace.columns, j, weight, workspace.table[U], factor, workspace.vectors[STEP])
        if workspace.p > TERMS_AT_ONCE:
            _beyond_diagonal_block(workspace.columns, j, weight, factor[j])
        diagonal[j] = factor[j, j]
        largest = max(largest, diagonal[j])
    return largest


@leaf
def factorise(workspace: Workspace) -> float:
    """Factor X′WX, and leave X′U in STEP. Returns the ridge that it needed, or −1 if it is indefinite."""
    factor = workspace.factor
    diagonal = workspace.vectors[DIAGONAL]
    largest = normal_equations(workspace)
    for attempt in range(2):
        ridge = attempt * _RIDGE * largest
        if eliminate(factor, diagonal, workspace.vectors[SPARE], workspace.p, ridge, _SINGULAR * largest):
            return ridge
    return -1.0


@leaf
def eliminate(factor: Array, diagonal: Array, scaled: Array, p: int, ridge: float, least: float) -> bool:
    """LDL′ in place, with `ridge` added to the diagonal. False if a pivot is not above `least`."""
    for i in range(p):
        pivot = diagonal[i] + ridge
        for j in range(i):
            value = factor[j, i]
            for k in range(j):
                value -= scaled[k] * factor[j, k]
            scaled[j] = value
            factor[i, j] = value * factor[j, j]
            pivot -= value * factor[i, j]
        if not pivot > least:
            return False
        factor[i, i] = 1.0 / pivot
    return True


@leaf
def _back(factor: Array, p: int, vector: Array) -> None:
    """Solve L′x = vector in place, on the first p rows."""
    for i in range(p - 1, 0, -1):
        for j in range(i):
            vector[j] -= factor[i, j] * vector[i]


@leaf
def solve(workspace: Workspace) -> float:
    """After `factorise`: STEP = (X′WX)⁻¹X′U, and MOVE = X·STEP. Returns the decrement, STEP′X′U."""
    decrement = substitute(workspace.factor, workspace.p, workspace.vectors[STEP])
    combine(workspace.columns, workspace.vectors[STEP], None, workspace.table[MOVE])
    return decrement


@leaf
def substitute(factor: Array, p: int, step: Array) -> float:
    """Solve LDL′x = step in place, and return x′·step."""
    decrement = 0.0
    for i in range(p):
        value = step[i]
        for j in range(i):
            value -= factor[i, j] * step[j]
        step[i] = value
    for i in range(p):
        decrement += step[i] * step[i] * factor[i, i]
        step[i] *= factor[i, i]
    _back(factor, p, step)
    return decrement


@leaf
def inverse_row(workspace: Workspace, j: int, row: Array) -> None:
    """Row j of L⁻¹. The inverse of X′WX is the sum of their outer products, each times `factor[j, j]`."""
    for k in range(row.size):
        row[k] = 1.0 if k == j else 0.0
    _back(workspace.factor, j + 1, row)


@leaf
def variances(workspace: Workspace) -> None:
    """LEVERAGE = x′(X′WX)⁻¹x for every unit, still without its own weight. Overwrites MOVE."""
    total = workspace.table[LEVERAGE]
    along = workspace.table[MOVE]
    row = workspace.vectors[SPARE]
    for j in range(workspace.p):
        inverse_row(workspace, j, row)
        combine(workspace.columns, row, None, along)
        scale = workspace.factor[j, j]
        for i in range(total.size):
            total[i] = scale * along[i] * along[i] + (total[i] if j else 0.0)


@leaf
def rank(workspace: Workspace, ridge: float) -> int:
    """The rank of X′WX: p less the directions that only the `ridge` holds."""
    lost = 0.0
    row = workspace.vectors[SPARE]
    for j in range(workspace.p if ridge > 0.0 else 0):
        inverse_row(workspace, j, row)
        for k in range(j + 1):
            lost += ridge * workspace.factor[j, j] * row[k] * row[k]
    return workspace.p - int(lost + 0.5)
