"""Least squares on one subset, with both sides transformed, by Levenberg and Marquardt's method."""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, leaf, power_terms, reduction, twin
from fstensor_models.nonlinear.evaluate import Program, new_registers, run

# The share of the sum of squares that a further step may promise once a fit is settled.
SETTLED, POLISHED, _STALLED = 1e-14, 1e-22, 1e-10
STEP_TURNS, MOST_TURNS = 80, 1000
# Past this leverage, a unit's deletion residual is found by refitting with it.
REMOTE = 25.0
_ROUNDING = 2.0**-51


class Work(NamedTuple):
    """One search's data, and space for k parameters. Values are on the scale of `Problem.transformed`."""

    program: Program
    scale: Array  # λ, the kink, the centre, and the size by which z is divided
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


def new_work(program: Program, problem: Problem, lam: Array, weights: Array | None, kinks: bool) -> Work:
    k, n, scale = len(program.results) - 1, program.table.shape[1], problem.scales[0]
    return Work(
        program,
        np.array([lam[0], scale.kink, scale.centre, problem.sizes(lam)[0, 0]]),
        np.ones(n) if weights is None else np.array(weights),
        np.zeros(n),
        np.ones(k),
        np.empty((k + 2, n)),
        np.zeros((k + 2, k + 2)),
        np.empty((4, n)),
        new_registers(program),
        np.zeros((2, k + 1, k + 1)),
        np.empty((k + 1, 2 * k)),
        np.empty((2, k)),
        kinks,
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
    lam, kink, m = scale[0], scale[1], mean.size
    _take_logs(mean, kink, scale[2], terms[0])
    power_terms(terms[0, :m], lam, kink, terms[1, :m], terms[2, :m], terms[3, :m])


@leaf
def _take_logs(mean: Array, kink: float, centre: float, u: Array) -> None:
    for i in range(mean.size):
        if math.isfinite(kink):
            u[i] = kink + math.copysign(math.log1p(abs(mean[i])), mean[i])
        else:
            u[i] = math.log(mean[i] / centre) if mean[i] > 0.0 else math.nan


@twin(_take_logs)
def _take_logs_at_once(mean: Array, kink: float, centre: float, u: Array) -> None:
    if math.isfinite(kink):
        u[: mean.size] = kink + np.copysign(np.log1p(np.abs(mean)), mean)
    else:
        u[: mean.size] = np.log(np.where(mean > 0.0, mean / centre, np.nan))


@leaf
def _linear_slope(kink: float, centre: float) -> float:
    """∂z/∂y at λ = 1, where the mean may be any number."""
    return 1.0 if math.isnan(kink) else 1.0 / (abs(centre) + (1.0 if math.isfinite(kink) else 0.0))


@fs.kernel(allocates=False)
def linearise(work: Work, params: Array, rows: Array) -> float:
    """Fill the gradient and the residual of these rows. Returns the sum of squares that rounding explains."""
    run(work.program, params, rows, work.registers, work.columns)
    if work.scale[0] != 1.0:
        transform_mean(work.scale, work.columns[params.size, : rows.size], work.terms)
    return _rescale(work, rows, _linear_slope(work.scale[1], work.scale[2]))


@leaf
def _rescale(work: Work, rows: Array, linear: float) -> float:
    """From the curve and its gradient to the residual and the gradient on the scale of z."""
    columns, terms, k, m = work.columns, work.terms, work.units.size, rows.size
    lam, kink, centre, shrink = work.scale[0], work.scale[1], work.scale[2], 1.0 / work.scale[3]
    shift, rounding = 1.0 if math.isfinite(kink) else 0.0, 0.0
    for i in range(m):
        mean, weight = columns[k, i], work.weights[rows[i]] * shrink
        slope, fitted = linear, (mean - centre) * linear
        if lam != 1.0:
            bend = 2.0 * (min(terms[0, i], kink) - min(kink, 0.0)) if shift else 0.0
            slope, fitted = math.exp(lam * terms[0, i] - bend) / (shift + abs(mean)), terms[1, i]
        columns[k, i], terms[3, i] = work.z[rows[i]] - weight * fitted, weight * slope
        rounding += (weight * slope * mean) ** 2 + (weight * fitted) ** 2
    for j in range(k):
        unit = work.units[j]
        for i in range(m):
            columns[j, i] *= terms[3, i] * unit
    return rounding * _ROUNDING**2


@twin(_rescale)
def _rescale_at_once(work: Work, rows: Array, linear: float) -> float:
    columns, (lam, kink, centre, size) = work.columns[: work.units.size + 1, : rows.size], work.scale
    mean, weight = columns[-1], work.weights[rows] * (1.0 / size)
    slope, fitted = weight * linear, weight * ((mean - centre) * linear)
    if lam != 1.0:
        (u, z), shift = work.terms[:2, : rows.size], float(math.isfinite(kink))
        bend = 2.0 * (np.minimum(u, kink) - min(kink, 0.0)) if shift else 0.0
        slope, fitted = weight * (np.exp(lam * u - bend) / (shift + np.abs(mean))), weight * z
    moved = slope * mean
    columns[-1] = work.z[rows] - fitted
    columns[:-1] *= slope * work.units[:, None]
    return (moved @ moved + fitted @ fitted) * _ROUNDING**2


@leaf
def measure(work: Work, params: Array, rows: Array, distance: Array) -> None:
    """The absolute residuals of these rows, remote if undefined. It skips the code of the gradient."""
    program, k, m = work.program, params.size, rows.size
    lam, kink, centre, size = work.scale[0], work.scale[1], work.scale[2], work.scale[3]
    lines = max(program.results[k] + 1 - program.table.shape[0], 0)
    run(
        Program(program.code[:lines], program.table, program.results[k:]),
        params,
        rows,
        work.registers,
        work.columns,
    )
    fitted, linear = work.columns[0], _linear_slope(kink, centre) / size
    if lam != 1.0:
        transform_mean(work.scale, fitted[:m], work.terms)
        fitted, centre, linear = work.terms[1], 0.0, 1.0 / size
    _gaps(work, rows, fitted, centre, linear, distance)


@leaf
def _gaps(work: Work, rows: Array, fitted: Array, centre: float, slope: float, distance: Array) -> None:
    for i in range(rows.size):
        row = np.uint32(rows[i])
        residual = abs(work.z[row] - work.weights[row] * (fitted[i] - centre) * slope)
        distance[i] = residual if residual < 1e150 else 1e150


@twin(_gaps)
def _gaps_at_once(
    work: Work, rows: Array, fitted: Array, centre: float, slope: float, distance: Array
) -> None:
    residual = work.z[rows] - work.weights[rows] * (fitted[: rows.size] - centre) * slope
    distance[: rows.size] = np.fmin(np.abs(residual), 1e150)


@leaf
def triangle(columns: Array, k: int, width: int, count: int, root: Array) -> int:
    """Gram–Schmidt on `width` columns, which are spoilt. Returns the rank of the first k, or −1 for NaN.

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
            source, target = columns[j], columns[later]
            for i in range(count):
                target[i] -= share * source[i]
    return rank


@twin(triangle)
def _triangle_by_library(columns: Array, k: int, width: int, count: int, root: Array) -> Any:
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
def _find_step(work: Work, damping: float, m: int) -> float:
    """The damped step from the kept factor, in `units`. Returns the fall that it promises."""
    kept, step, k = work.squares[0], work.vectors[0], work.units.size
    root = kept
    if damping:
        root, damped = work.squares[1], work.damped
        for j in range(k + 1):
            for i in range(k):
                damped[j, i], damped[j, k + i] = kept[i, j] if i <= j else 0.0, 0.0
            if j < k:
                damped[j, k + j] = math.sqrt(damping * max(dot(damped, j, j, k), m))
        triangle(damped, k, k + 1, 2 * k, root)
    fall = 0.0
    for j in range(k - 1, -1, -1):
        left, moved = root[j, k], 0.0
        for later in range(j + 1, k):
            left -= root[j, later] * step[later]
            moved += kept[j, later] * step[later]
        step[j] = left / root[j, j] if root[j, j] else 0.0
        moved += kept[j, j] * step[j]
        fall += moved * (2.0 * kept[j, k] - moved)
    return fall


@leaf
def descend(
    work: Work, params: Array, rows: Array, settled: float, turns: int, least_damping: float
) -> tuple[float, bool]:
    """Improve `params`. Returns the sum of squares, inf if undefined, and whether it is at a minimum.

    A step is refused if the subset would then determine less, so that no parameter runs off to infinity.
    """
    k, m, root, kept, trial = params.size, rows.size, work.root, work.squares[0], work.vectors[1]
    squares = promised = fall = math.inf
    damping, growth, weakest, noise, rank = least_damping, 2.0, 1.0, 0.0, ZERO
    for j in range(k):
        trial[j] = params[j]
    for _ in range(turns):
        rounding = linearise(work, trial, rows)
        new_rank, new_promised = triangle(work.columns, k, k + 1, m, root), 0.0
        for j in range(k):
            new_promised += root[j, k] ** 2
        new_squares = new_promised + root[k, k] ** 2
        gain = 1.0 if squares == math.inf else (squares - new_squares) / fall
        blur = 4.0 * math.sqrt(squares * noise) + 1e-15 * squares
        if fall < blur and new_squares < squares + blur:  # the sums cannot tell, but the gradient can
            gain = 1.0 - new_promised / promised
        if new_rank >= rank and gain > 0.0:
            squares, promised, rank, noise, weakest = new_squares, new_promised, new_rank, rounding, 1.0
            for j in range(k):
                params[j] = trial[j]
                for later in range(j, k + 1):
                    kept[j, later] = root[j, later]
                if root[j, j]:
                    weakest = min(weakest, root[j, j] ** 2 / m)
            if promised <= settled * squares + noise:
                return squares, True
            if gain < 0.3:
                damping = max(2.0 * damping, 0.1 * weakest)
            elif gain > 0.7:
                damping = max(damping / 5.0 if damping > 1e-3 * weakest else 0.0, least_damping)
            growth = 2.0
        elif squares == math.inf or damping > 1e12:
            break
        else:
            damping, growth = max(growth * damping, 0.1 * weakest), 2.0 * growth
        fall = _find_step(work, damping, m)
        for j in range(k):
            trial[j] = params[j] + work.units[j] * work.vectors[0, j]
    return squares, squares < math.inf and promised <= _STALLED * squares + 1e6 * noise


@leaf
def _directions(work: Work, least: float) -> int:
    """How many directions the last fit determines more strongly than this."""
    count = 0
    for j in range(work.units.size):
        count += 1 if work.squares[0, j, j] > least else 0
    return count


@fs.kernel(allocates=False)
def minimise(work: Work, params: Array, rows: Array, settled: float, turns: int) -> tuple[float, bool]:
    """As `descend`. A minimum on a kink has no zero gradient: there each parameter is held in turn."""
    squares, done = descend(work, params, rows, settled, turns, 0.0)
    rank = _directions(work, 0.0)
    for _ in range(4 if work.has_kinks and not done and squares < math.inf else 0):
        before = squares
        for j in range(params.size):
            unit, work.units[j] = work.units[j], 0.0
            descend(work, params, rows, settled, turns, 0.0)
            work.units[j] = unit
        squares, done = descend(work, params, rows, settled, turns, 0.0)
        if _directions(work, 1e-6) < rank:  # no kink, but a valley that leads to infinity
            return squares, False
        if done or squares >= before * (1.0 - _STALLED):
            return squares, True
    return squares, done


@fs.kernel(allocates=False)
def rise_on_joining(work: Work, params: Array, rows: Array, squares: float, spare: Array) -> float:
    """The root of what the last of `rows` adds to the sum of `squares` of the others, fitted at `params`.

    That is e/√(1 + h) in a linear model. Far out on a curve the linear form can be much too small.
    """
    for j in range(params.size):
        spare[j] = params[j]
    return math.sqrt(max(minimise(work, spare, rows, SETTLED, ZERO + STEP_TURNS)[0] - squares, 0.0))


@fs.kernel(allocates=False)
def refit(work: Work, params: Array, guesses: Array, rows: Array, thorough: bool, spare: Array) -> bool:
    """The best minimum that is reached from `params` or, if `thorough`, from any of the `guesses`.

    Where none is, the result is False, and `params` take only a few damped steps. With several guesses the
    fit is final, and is polished. `spare` is (2, k).
    """
    settled, turns = (POLISHED, MOST_TURNS) if guesses.shape[0] > 1 else (SETTLED, STEP_TURNS)
    if 4 * rows.size >= 3 * work.z.size:  # late steps matter most, and seldom lack a minimum
        turns = MOST_TURNS
    best, trial, found = spare[0], spare[1], False
    least, defined = math.inf, True
    for attempt in range(1 + guesses.shape[0]):
        for j in range(params.size):
            trial[j] = guesses[attempt - 1, j] if attempt else params[j]
        squares, done = minimise(work, trial, rows, settled, turns)
        defined = defined and (attempt > 0 or squares < math.inf)
        # Of equal minima, as when two terms swap roles, the later guess's is kept.
        if done and squares <= least * (1.0 + 1e-9) + 1e-20:
            least, found = squares, True
            for j in range(params.size):
                best[j] = trial[j]
        if found and not thorough:
            break
    for j in range(params.size):
        params[j] = best[j] if found else params[j] if defined else guesses[0, j]
    if not found:
        descend(work, params, rows, settled, ZERO + 6, 0.1)
    return found
