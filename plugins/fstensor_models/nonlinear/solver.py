"""Least squares on one subset, with both sides transformed, by Levenberg and Marquardt's method."""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, leaf, numpy_fallback, plain, power_terms, reduction
from fstensor_models.nonlinear.evaluate import Program, new_registers, run

# The share of the sum of squares that a further step may promise once a fit has converged: along the
# search; in a final fit; and where no step gains any more.
TOLERANCE = 1e-14
FINAL_TOLERANCE = 1e-22
_STALLED_TOLERANCE = 1e-10
STEP_ITERATIONS = 80
MOST_ITERATIONS = 1000
# Past this leverage, a unit's deletion residual is found by refitting with it.
REMOTE = 25.0
_ROUNDING = 2.0**-51
# The places in `Workspace.scale`.
POWER, KINK, CENTRE, SIZE = range(4)


class Workspace(NamedTuple):
    """One search's data, and space for k parameters. Values are on the scale of `Problem.transformed`."""

    program: Program
    scale: Array  # (4,): λ, the kink, the centre, and the size by which z is divided
    weights: Array  # (n,): their roots
    z: Array  # (n,)
    units: Array  # (k,): the change in each parameter that moves a typical fitted value by about 1
    columns: Array  # (k + 2, n), packed to the left: the gradient, the residual, the constructed variable
    root: Array  # (k + 2, k + 2): their triangular factor
    terms: Array  # (4, n): u of the mean, its z, and two derivatives in λ
    registers: Array
    squares: Array  # (2, k + 1, k + 1): the factor at the best parameters so far, and its damped form
    damped: Array  # (k + 1, 2k)
    vectors: Array  # (2, k): a step, and the parameters that it leads to
    has_kinks: bool


def new_workspace(
    program: Program, problem: Problem, lam: Array, weights: Array | None, kinks: bool
) -> Workspace:
    """For the units of `program`, whose `weights` are given as their roots."""
    k = len(program.results) - 1
    n = program.table.shape[1]
    scale = problem.scales[0]
    return Workspace(
        program=program,
        scale=np.array([lam[0], scale.kink, scale.centre, problem.sizes(lam)[0, 0]]),
        weights=np.ones(n) if weights is None else np.array(weights),
        z=np.zeros(n),
        units=np.ones(k),
        columns=np.empty((k + 2, n)),
        root=np.zeros((k + 2, k + 2)),
        terms=np.empty((4, n)),
        registers=new_registers(program),
        squares=np.zeros((2, k + 1, k + 1)),
        damped=np.empty((k + 1, 2 * k)),
        vectors=np.empty((2, k)),
        has_kinks=kinks,
    )


@reduction
def dot(columns: Array, first: int, second: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += columns[first, i] * columns[second, i]
    return total


@leaf
def transform_mean(scale: Array, mean: Array, terms: Array) -> None:
    """Fill the first columns of `terms` for these values of the mean."""
    lam = scale[POWER]
    kink = scale[KINK]
    m = mean.size
    _take_logs(mean, kink, scale[CENTRE], terms[0])
    power_terms(terms[0, :m], lam, kink, terms[1, :m], terms[2, :m], terms[3, :m])


@leaf
def _take_logs(mean: Array, kink: float, centre: float, u: Array) -> None:
    """The centred logarithms u of the curve's values, as `Scale.logs` gives them; NaN where there is none."""
    for i in range(mean.size):
        if math.isfinite(kink):
            u[i] = kink + math.copysign(math.log1p(abs(mean[i])), mean[i])
        else:
            u[i] = math.log(mean[i] / centre) if mean[i] > 0.0 else math.nan


@numpy_fallback(_take_logs)
def _take_logs_in_numpy(mean: Array, kink: float, centre: float, u: Array) -> None:
    if math.isfinite(kink):
        u[: mean.size] = kink + np.copysign(np.log1p(np.abs(mean)), mean)
    else:
        u[: mean.size] = np.log(np.where(mean > 0.0, mean / centre, np.nan))


@leaf
def _linear_slope(kink: float, centre: float) -> float:
    """∂z/∂y at λ = 1, where the mean may be any number."""
    return 1.0 if math.isnan(kink) else 1.0 / (abs(centre) + (1.0 if math.isfinite(kink) else 0.0))


@fs.kernel(allocates=False)
def linearise(workspace: Workspace, params: Array, rows: Array) -> float:
    """Fill the gradient and the residual of these rows. Returns the sum of squares that rounding explains."""
    run(workspace.program, params, rows, workspace.registers, workspace.columns)
    if workspace.scale[POWER] != 1.0:
        transform_mean(workspace.scale, workspace.columns[params.size, : rows.size], workspace.terms)
    return _rescale(workspace, rows, _linear_slope(workspace.scale[KINK], workspace.scale[CENTRE]))


@leaf
def _rescale(workspace: Workspace, rows: Array, linear: float) -> float:
    """From the curve and its gradient to the residual and the gradient on the scale of z."""
    columns = workspace.columns
    terms = workspace.terms
    k = workspace.units.size
    m = rows.size
    lam = workspace.scale[POWER]
    kink = workspace.scale[KINK]
    centre = workspace.scale[CENTRE]
    shrink = 1.0 / workspace.scale[SIZE]
    shift = 1.0 if math.isfinite(kink) else 0.0
    rounding = 0.0
    for i in range(m):
        mean = columns[k, i]
        weight = workspace.weights[rows[i]] * shrink
        slope = linear
        fitted = (mean - centre) * linear
        if lam != 1.0:
            # Below 0, Yeo and Johnson's power is 2 − λ.
            log_divisor = 2.0 * (min(terms[0, i], kink) - min(kink, 0.0)) if shift else 0.0
            slope = math.exp(lam * terms[0, i] - log_divisor) / (shift + abs(mean))
            fitted = terms[1, i]
        columns[k, i] = workspace.z[rows[i]] - weight * fitted
        terms[3, i] = weight * slope
        rounding += (weight * slope * mean) ** 2 + (weight * fitted) ** 2
    for j in range(k):
        unit = workspace.units[j]
        for i in range(m):
            columns[j, i] *= terms[3, i] * unit
    return rounding * _ROUNDING**2


@numpy_fallback(_rescale)
def _rescale_in_numpy(workspace: Workspace, rows: Array, linear: float) -> float:
    columns = workspace.columns[: workspace.units.size + 1, : rows.size]
    lam, kink, centre, size = workspace.scale
    mean = columns[-1]
    weight = workspace.weights[rows] * (1.0 / size)
    slope = weight * linear
    fitted = weight * ((mean - centre) * linear)
    if lam != 1.0:
        u, z = workspace.terms[:2, : rows.size]
        shift = float(math.isfinite(kink))
        log_divisor = 2.0 * (np.minimum(u, kink) - min(kink, 0.0)) if shift else 0.0
        slope = weight * (np.exp(lam * u - log_divisor) / (shift + np.abs(mean)))
        fitted = weight * z
    moved = slope * mean
    columns[-1] = workspace.z[rows] - fitted
    columns[:-1] *= slope * workspace.units[:, None]
    return (moved @ moved + fitted @ fitted) * _ROUNDING**2


@leaf
def measure(workspace: Workspace, params: Array, rows: Array, distance: Array) -> None:
    """The absolute residuals of these rows, remote if undefined. It skips the code of the gradient."""
    program = workspace.program
    k = params.size
    m = rows.size
    lam = workspace.scale[POWER]
    kink = workspace.scale[KINK]
    centre = workspace.scale[CENTRE]
    size = workspace.scale[SIZE]
    lines = max(program.results[k] + 1 - program.table.shape[0], 0)
    run(
        Program(program.code[:lines], program.table, program.results[k:]),
        params,
        rows,
        workspace.registers,
        workspace.columns,
    )
    fitted = workspace.columns[0]
    linear = _linear_slope(kink, centre) / size
    if lam != 1.0:
        transform_mean(workspace.scale, fitted[:m], workspace.terms)
        fitted = workspace.terms[1]
        centre = 0.0
        linear = 1.0 / size
    _absolute_residuals(workspace, rows, fitted, centre, linear, distance)


@leaf
def _absolute_residuals(
    workspace: Workspace, rows: Array, fitted: Array, centre: float, slope: float, distance: Array
) -> None:
    for i in range(rows.size):
        row = np.uint32(rows[i])
        residual = abs(workspace.z[row] - workspace.weights[row] * (fitted[i] - centre) * slope)
        distance[i] = residual if residual < 1e150 else 1e150


@numpy_fallback(_absolute_residuals)
def _absolute_residuals_in_numpy(
    workspace: Workspace, rows: Array, fitted: Array, centre: float, slope: float, distance: Array
) -> None:
    residual = workspace.z[rows] - workspace.weights[rows] * (fitted[: rows.size] - centre) * slope
    distance[: rows.size] = np.fmin(np.abs(residual), 1e150)


@leaf
def triangle(columns: Array, k: int, width: int, count: int, root: Array) -> int:
    """Gram–Schmidt on `width` columns, which are overwritten. Returns the rank of the first k, or −1 for NaN.

    One of those k that adds no direction gets a row of zeros.
    """
    rank = 0
    for j in range(width):
        whole = length = dot(columns, j, j, count)
        for i in range(j):
            whole += root[i, j] ** 2
        if not whole < math.inf:
            return -1
        if j < k and length <= 1e-22 * max(whole, 1.0):
            length = 0.0
        rank += 1 if j < k and length else 0
        root[j, j] = math.sqrt(length)
        for later in range(j + 1, width):
            share = dot(columns, j, later, count) / length if length else 0.0
            root[j, later] = share * root[j, j]
            source = columns[j]
            target = columns[later]
            for i in range(count):
                target[i] -= share * source[i]
    return rank


@numpy_fallback(triangle)
def _triangle_by_lapack(columns: Array, k: int, width: int, count: int, root: Array) -> Any:
    """Householder's method gives the same factor where no column is nearly spanned by those before."""
    from scipy.linalg import lapack

    if count < k:
        return NotImplemented
    packed = lapack.dgeqrf(columns[:width, :count].T)[0][:width].tolist()
    factor = [[0.0] * j + [-x if row[j] < 0 else x for x in row[j:]] for j, row in enumerate(packed)]
    factor += [[0.0] * width] * (width - count)
    for j, column in enumerate(zip(*factor, strict=True)):
        whole = math.hypot(*column)
        if not whole < 1e150 or (j < k and column[j] < 1e-9 * max(whole, 1.0)):
            return NotImplemented
    root[:width, :width] = factor
    return k


@leaf
def _find_step(workspace: Workspace, damping: float, m: int) -> float:
    """The damped step from the kept factor, in `units`. Returns the fall that it promises."""
    kept = workspace.squares[0]
    step = workspace.vectors[0]
    k = workspace.units.size
    root = kept
    if damping:
        root = workspace.squares[1]
        damped = workspace.damped
        for j in range(k + 1):
            for i in range(k):
                damped[j, i] = kept[i, j] if i <= j else 0.0
                damped[j, k + i] = 0.0
            if j < k:
                damped[j, k + j] = math.sqrt(damping * max(dot(damped, j, j, k), m))
        triangle(damped, k, k + 1, 2 * k, root)
    fall = 0.0
    for j in range(k - 1, -1, -1):
        remainder = root[j, k]
        moved = 0.0
        for later in range(j + 1, k):
            remainder -= root[j, later] * step[later]
            moved += kept[j, later] * step[later]
        step[j] = remainder / root[j, j] if root[j, j] else 0.0
        moved += kept[j, j] * step[j]
        fall += moved * (2.0 * kept[j, k] - moved)
    return fall


@leaf
def _keep_factor(root: Array, kept: Array, m: int) -> float:
    """Copy the factor to `kept`. Returns its least squared pivot per unit that is not 0, and at most 1."""
    k = len(kept) - 1
    weakest = 1.0
    for j in range(k):
        for later in range(j, k + 1):
            kept[j, later] = root[j, later]
        if root[j, j]:
            weakest = min(weakest, root[j, j] ** 2 / m)
    return weakest


@leaf
def descend(
    workspace: Workspace, params: Array, rows: Array, tolerance: float, iterations: int, least_damping: float
) -> tuple[float, bool]:
    """Improve `params`. Returns the sum of squares, inf if undefined, and whether it converged.

    `gain` is the fall in the sum of squares over that which the linear approximation promised. The damping
    rises when it is small, and falls when it is near 1. A step is refused if the subset would then determine
    fewer directions, so that no parameter runs off to infinity.
    """
    k = params.size
    m = rows.size
    root = workspace.root
    kept = workspace.squares[0]
    trial = workspace.vectors[1]
    squares = promised = fall = math.inf
    damping = least_damping
    growth = 2.0
    weakest = 1.0
    noise = 0.0
    rank = ZERO
    plain.copy(params, trial)
    for _ in range(iterations):
        rounding = linearise(workspace, trial, rows)
        new_rank = triangle(workspace.columns, k, k + 1, m, root)
        new_promised = 0.0
        for j in range(k):
            new_promised += root[j, k] ** 2
        new_squares = new_promised + root[k, k] ** 2
        gain = 1.0 if squares == math.inf else (squares - new_squares) / fall
        resolution = 4.0 * math.sqrt(squares * noise) + 1e-15 * squares
        if fall < resolution and new_squares < squares + resolution:
            # Rounding hides the change in the sum of squares, but not that in the gradient.
            gain = 1.0 - new_promised / promised
        if new_rank >= rank and gain > 0.0:
            squares = new_squares
            promised = new_promised
            rank = new_rank
            noise = rounding
            plain.copy(trial, params)
            weakest = _keep_factor(root, kept, m)
            if promised <= tolerance * squares + noise:
                return squares, True
            if gain < 0.3:
                damping = max(2.0 * damping, 0.1 * weakest)
            elif gain > 0.7:
                damping = max(damping / 5.0 if damping > 1e-3 * weakest else 0.0, least_damping)
            growth = 2.0
        elif squares == math.inf or damping > 1e12:
            break
        else:
            damping = max(growth * damping, 0.1 * weakest)
            growth = 2.0 * growth
        fall = _find_step(workspace, damping, m)
        for j in range(k):
            trial[j] = params[j] + workspace.units[j] * workspace.vectors[0, j]
    return squares, squares < math.inf and promised <= _STALLED_TOLERANCE * squares + 1e6 * noise


@leaf
def _directions(workspace: Workspace, least: float) -> int:
    """How many directions the last fit determines more strongly than this."""
    count = 0
    for j in range(workspace.units.size):
        count += 1 if workspace.squares[0, j, j] > least else 0
    return count


@fs.kernel(allocates=False)
def minimise(
    workspace: Workspace, params: Array, rows: Array, tolerance: float, iterations: int
) -> tuple[float, bool]:
    """As `descend`. A minimum on a kink has no zero gradient: there each parameter is held in turn."""
    squares, converged = descend(workspace, params, rows, tolerance, iterations, 0.0)
    rank = _directions(workspace, 0.0)
    for _ in range(4 if workspace.has_kinks and not converged and squares < math.inf else 0):
        before = squares
        for j in range(params.size):
            unit = workspace.units[j]
            workspace.units[j] = 0.0
            descend(workspace, params, rows, tolerance, iterations, 0.0)
            workspace.units[j] = unit
        squares, converged = descend(workspace, params, rows, tolerance, iterations, 0.0)
        if _directions(workspace, 1e-6) < rank:  # no kink, but a valley that leads to infinity
            return squares, False
        if converged or squares >= before * (1.0 - _STALLED_TOLERANCE):
            return squares, True
    return squares, converged


@fs.kernel(allocates=False)
def rise_on_joining(workspace: Workspace, params: Array, rows: Array, squares: float, spare: Array) -> float:
    """The root of what the last of `rows` adds to the sum of `squares` of the others, fitted at `params`.

    That is e/√(1 + h) in a linear model. Far out on a curve the linear form can be much too small.
    """
    plain.copy(params, spare)
    return math.sqrt(
        max(minimise(workspace, spare, rows, TOLERANCE, ZERO + STEP_ITERATIONS)[0] - squares, 0.0)
    )


@fs.kernel(allocates=False)
def refit(
    workspace: Workspace, params: Array, guesses: Array, rows: Array, thorough: bool, spare: Array
) -> bool:
    """The best minimum that is reached from `params` or, if `thorough`, from any of the `guesses`.

    Where none is, the result is False, and `params` take only a few damped steps. With several guesses the
    fit is final, and is polished. `spare` is (2, k).
    """
    tolerance, iterations = (
        (FINAL_TOLERANCE, MOST_ITERATIONS) if guesses.shape[0] > 1 else (TOLERANCE, STEP_ITERATIONS)
    )
    if 4 * rows.size >= 3 * workspace.z.size:  # late steps matter most, and seldom lack a minimum
        iterations = MOST_ITERATIONS
    best = spare[0]
    trial = spare[1]
    has_minimum = False
    least = math.inf
    defined = True
    for attempt in range(1 + guesses.shape[0]):
        plain.copy(guesses[attempt - 1] if attempt else params, trial)
        squares, converged = minimise(workspace, trial, rows, tolerance, iterations)
        defined = defined and (attempt > 0 or squares < math.inf)
        # Of equal minima, as when two terms swap roles, the later guess's is kept.
        if converged and squares <= least * (1.0 + 1e-9) + 1e-20:
            least = squares
            has_minimum = True
            plain.copy(trial, best)
        if has_minimum and not thorough:
            break
    for j in range(params.size):
        if has_minimum:
            params[j] = best[j]
        elif not defined:
            params[j] = guesses[0, j]
    if not has_minimum:
        descend(workspace, params, rows, tolerance, ZERO + 6, 0.1)
    return has_minimum
