"""The one fitting loop: Newton's method with step halving, for the maximum or for Firth's penalised fit.

The likelihood has no maximum if some change in the coefficients moves only units on the edge of their range,
each towards its edge. Newton's steps turn into such a change, which is then a proof. Firth's fit (1993) gives
each unit half its leverage as further events, and for the binomial as many failures, and is always finite.
"""

import math

from fstensor.toolkit import Array, leaf, reduction
from fstensor_models.glm.kernels.algebra import factorise, rank, solve, variances
from fstensor_models.glm.kernels.likelihood import complete, evaluate
from fstensor_models.glm.kernels.work import (
    BASE,
    BEFORE,
    BINOMIAL,
    COEF,
    CONSTANT,
    CURVATURE,
    DEVIANCE,
    EDGE,
    ESCAPE,
    ETA,
    FISHER,
    INSIDE,
    LAST_STEP,
    LEVERAGE,
    LOG_VARIANCE,
    MOVE,
    OFFSET,
    POISSON,
    PULL,
    RELATIVE,
    SCORE,
    STEP,
    TARGET,
    WEIGHT,
    U,
    W,
    Work,
    copy,
)

# How a fit ended: at the maximum; with a proof that there is none; or without finding one, as on the edge
# of a link's range. FRESH stands for no fit yet.
MAXIMUM, SEPARATED, FAILED, FRESH = range(4)

# Relative changes in a mean: one that is rounding; one after which the error is about its square; and one
# beyond which the quadratic approximation is not taken on trust.
STILL, SETTLED, LARGE = 1e-8, 2e-4, 1e-2
# Decrements of a penalised fit, in squared standard errors: where it is nearly quadratic; enough to order the
# units by; and enough to report.
_QUADRATIC, _PASSING, _FINAL = 1e-2, 1e-9, 1e-17
_LONGEST = 10.0
_MOST_STEPS, _MOST_SHORTENED, _MOST_HALVINGS = 100, 15, 80


@leaf
def fit(work: Work, last: int) -> int:
    """Fit the units INSIDE from the fit that ended as `last`, and leave the table at the result."""
    table, vectors = work.table, work.vectors
    outcome = SEPARATED if last == SEPARATED and _escapes(table, table[ESCAPE]) else FAILED
    if last == FRESH:
        copy(vectors[BASE], vectors[COEF])
    copy(vectors[COEF], vectors[BEFORE])
    # Turns 0 and 1 seek the maximum, first from the last fit and then afresh; 2 and 3 likewise Firth's fit.
    for turn in range(2 if outcome == SEPARATED else 0, 4 if work.family <= POISSON else 2):
        afresh, penalised = turn % 2 == 1, turn >= 2
        if (last == FRESH and not afresh) or (turn == 1 and outcome == SEPARATED):
            continue
        copy(vectors[BEFORE], vectors[COEF])
        if afresh:
            _begin(work)
        elif penalised:
            evaluate(work)
        ended = _climb(work, penalised, _FINAL if last == FRESH else _PASSING)
        outcome = outcome if penalised else ended
        if ended == MAXIMUM:
            break
    return outcome


@leaf
def _begin(work: Work) -> None:
    """Regress each unit's own η on X. If that leaves a unit without a mean, take a constant fit."""
    table, coef = work.table, work.vectors[COEF]
    evaluate(work)
    highest = -math.inf
    for i in range(work.n):
        table[MOVE, i], table[ETA, i] = table[TARGET, i] - table[ETA, i], table[TARGET, i]
        if table[INSIDE, i] > 0.0:
            highest = max(highest, table[TARGET, i] - table[OFFSET, i])
    complete(table, work.family, work.link)
    gather(table, table[FISHER])
    for i in range(work.n):
        table[U, i] = table[W, i] * table[MOVE, i]
    if factorise(work) >= 0.0:
        solve(work)
        for j in range(work.p):
            coef[j] += work.vectors[STEP, j]
    evaluate(work)
    if not gather(table, table[FISHER]) < math.inf:
        for j in range(work.p):
            coef[j] = highest * work.vectors[CONSTANT, j]
        evaluate(work)


@leaf
def _climb(work: Work, penalised: bool, precision: float) -> int:
    """A penalised step holds the leverages fixed and so falls short: near the end a secant lengthens it."""
    table, coef, step, last_step = work.table, work.vectors[COEF], work.vectors[STEP], work.vectors[LAST_STEP]
    objective, shortened, length, last_decrement = gather(table, table[CURVATURE]), 0, 1.0, math.inf
    for _ in range(_MOST_STEPS):
        if not objective < math.inf or shortened > _MOST_SHORTENED:
            break
        if penalised:
            gather(table, table[FISHER])
            factorise(work)
            variances(work)
            weigh_variances(table)
            objective = gather(table, table[CURVATURE]) + penalise(work)
        elif work.family == BINOMIAL:
            escape_along_fit(table)
            if _escapes(table, table[ESCAPE]):
                return SEPARATED
        ridge = factorise(work)
        if ridge < 0.0:
            gather(table, table[FISHER])
            if penalised:
                penalise(work)
            ridge = factorise(work)
            if ridge < 0.0:
                break
        remaining = 0.0
        for j in range(work.p if penalised else 0):
            remaining += last_step[j] * step[j]
        decrement = solve(work)
        if penalised:
            settled, trusted = decrement < precision, decrement < _QUADRATIC
            secant = trusted and last_decrement < _QUADRATIC and remaining < last_decrement
            length = min(length / (1.0 - remaining / last_decrement), _LONGEST) if secant else 1.0
            last_decrement = decrement
            copy(step, last_step)
        else:
            unsettled, large, resisted = survey(table, table[MOVE])
            if large > 0 and resisted == 0:
                copy(table[MOVE], table[ESCAPE])
                return SEPARATED
            settled, trusted, length = unsettled == 0, large == 0, 1.0
        change, before = length, objective
        for halvings in range(_MOST_HALVINGS):
            for j in range(work.p):
                coef[j] += change * step[j]
            evaluate(work)
            objective = gather(table, table[CURVATURE]) + (penalise(work) if penalised else 0.0)
            if objective <= before or (trusted and objective < math.inf):
                break
            length *= 0.5
            change, shortened = -length, shortened + (1 if halvings == 0 else 0)
        if settled and objective < math.inf:
            return FAILED if ridge > 0.0 and _has_stalled(work, ridge) else MAXIMUM
    return FAILED


@leaf
def weigh_variances(table: Array) -> None:
    """From the variances in LEVERAGE to the leverages."""
    for i in range(table.shape[1]):
        table[LEVERAGE, i] *= table[W, i]


@leaf
def escape_along_fit(table: Array) -> None:
    for i in range(table.shape[1]):
        table[ESCAPE, i] = table[ETA, i] - table[OFFSET, i]


@leaf
def _has_stalled(work: Work, ridge: float) -> bool:
    """Whether the ridge holds a direction that the subset determines, by weights that have vanished."""
    weighted = rank(work, ridge)
    copy(work.table[INSIDE], work.table[W])
    return rank(work, factorise(work)) > weighted


@reduction
def gather(table: Array, curvature: Array) -> float:
    """Set W and U to the subset's curvatures and scores. Returns its deviance."""
    total = 0.0
    for i in range(curvature.size):
        inside, weight, score, deviance = (
            table[INSIDE, i] > 0.0,
            curvature[i],
            table[SCORE, i],
            table[DEVIANCE, i],
        )
        table[W, i], table[U, i] = weight if inside else 0.0, score if inside else 0.0
        total += deviance if inside else 0.0
    return total


@reduction
def penalise(work: Work) -> float:
    """Add Firth's further events to W and U. Returns their part of the deviance, less a constant."""
    table, total, binomial = work.table, 0.0, work.family == BINOMIAL
    log_variance = table[LOG_VARIANCE if binomial or work.link != 0.0 else ETA]
    pull, stiffness = table[PULL if binomial else RELATIVE], 0.5 * max(work.link, 0.0)
    for i in range(pull.size):
        inside, leverage, slope, level = table[INSIDE, i] > 0.0, table[LEVERAGE, i], pull[i], log_variance[i]
        per_trial = table[FISHER, i] / table[WEIGHT, i]
        table[W, i] += leverage * (per_trial if binomial else stiffness * slope * slope) if inside else 0.0
        table[U, i] += 0.5 * leverage * slope if inside else 0.0
        total -= leverage * level if inside else 0.0
    return total


@leaf
def survey(table: Array, move: Array) -> tuple[int, int, int]:
    """How many of the subset's means still move, move far, and move other than towards their edges."""
    unsettled = large = resisted = 0
    for i in range(move.size):
        change = move[i] * table[RELATIVE, i]
        size = abs(change) if table[INSIDE, i] > 0.0 else 0.0
        towards = change * table[EDGE, i] > 0.0
        unsettled += 0 if size <= SETTLED else 1
        large += 0 if size <= LARGE else 1
        resisted += 0 if (size <= STILL) | towards else 1
    return unsettled, large, resisted


@leaf
def _escapes(table: Array, move: Array) -> bool:
    _, large, resisted = survey(table, move)
    return large > 0 and resisted == 0
