"""The one fitting loop: Newton's method with step halving, for the maximum or for Firth's penalised fit.

The likelihood has no maximum if some change in the coefficients moves only units on the edge of their range,
each towards its edge. Newton's steps turn into such a change, which is then a proof. Firth's fit (1993) gives
each unit half its leverage as further events, and for the binomial as many failures, and is always finite.
"""

import math

from fstensor.toolkit import Array, leaf, reduction
from fstensor_models.glm.kernels.algebra import factorise, rank, solve, variances
from fstensor_models.glm.kernels.likelihood import complete, evaluate
from fstensor_models.glm.kernels.workspace import (
    BASE,
    BEFORE,
    BINOMIAL,
    COEF,
    CONSTANT,
    CURVATURE,
    DEVIANCE,
    EDGE,
    ETA,
    FISHER,
    INSIDE,
    LAST_STEP,
    LEVERAGE,
    LOG_VARIANCE,
    MOVE,
    OFFSET,
    POISSON,
    RELATIVE,
    SCORE,
    SEPARATING,
    STEP,
    TARGET,
    VARIANCE_SLOPE,
    WEIGHT,
    U,
    W,
    Workspace,
    copy,
)

# How a fit ended: at the maximum; with a proof that there is none; or without finding one, as on the edge
# of a link's range. FRESH stands for no fit yet.
MAXIMUM, SEPARATED, FAILED, FRESH = range(4)

# Relative changes in a mean: one that is rounding; one after which the error is about its square; and one
# beyond which the quadratic approximation is not taken on trust.
ROUNDING_CHANGE = 1e-8
SMALL_CHANGE = 2e-4
LARGE_CHANGE = 1e-2
# Decrements of a penalised fit, in squared standard errors: where it is nearly quadratic; enough to order the
# units by; and enough to report.
_QUADRATIC = 1e-2
_ORDERING = 1e-9
_FINAL = 1e-17
_LONGEST = 10.0
_MOST_STEPS = 100
_MOST_SHORTENED = 15
_MOST_HALVINGS = 80


@leaf
def fit(workspace: Workspace, last: int) -> int:
    """Fit the units INSIDE from the fit that ended as `last`, and leave the table at the result."""
    table = workspace.table
    vectors = workspace.vectors
    outcome = SEPARATED if last == SEPARATED and _separates(table, table[SEPARATING]) else FAILED
    if last == FRESH:
        copy(vectors[BASE], vectors[COEF])
    copy(vectors[COEF], vectors[BEFORE])
    # Turns 0 and 1 seek the maximum, first from the last fit and then afresh; 2 and 3 likewise Firth's fit.
    for turn in range(2 if outcome == SEPARATED else 0, 4 if workspace.family <= POISSON else 2):
        afresh = turn % 2 == 1
        penalised = turn >= 2
        if (last == FRESH and not afresh) or (turn == 1 and outcome == SEPARATED):
            continue
        copy(vectors[BEFORE], vectors[COEF])
        if afresh:
            _first_estimate(workspace)
        elif penalised:
            evaluate(workspace)
        ended = _newton_steps(workspace, penalised, _FINAL if last == FRESH else _ORDERING)
        outcome = outcome if penalised else ended
        if ended == MAXIMUM:
            break
    return outcome


@leaf
def _first_estimate(workspace: Workspace) -> None:
    """Regress each unit's own η on X. If that leaves a unit without a mean, take a constant fit."""
    table = workspace.table
    coef = workspace.vectors[COEF]
    evaluate(workspace)
    highest = -math.inf
    for i in range(workspace.n):
        table[MOVE, i] = table[TARGET, i] - table[ETA, i]
        table[ETA, i] = table[TARGET, i]
        if table[INSIDE, i] > 0.0:
            highest = max(highest, table[TARGET, i] - table[OFFSET, i])
    complete(table, workspace.family, workspace.link)
    weigh_subset(table, table[FISHER])
    for i in range(workspace.n):
        table[U, i] = table[W, i] * table[MOVE, i]
    if factorise(workspace) >= 0.0:
        solve(workspace)
        for j in range(workspace.p):
            coef[j] += workspace.vectors[STEP, j]
    evaluate(workspace)
    if not weigh_subset(table, table[FISHER]) < math.inf:
        for j in range(workspace.p):
            coef[j] = highest * workspace.vectors[CONSTANT, j]
        evaluate(workspace)


@leaf
def _newton_steps(workspace: Workspace, penalised: bool, precision: float) -> int:
    """Iterate to the maximum, or to Firth's fit if `penalised`, and return how that ended.

    A penalised step holds the leverages fixed and so falls short: near the end a secant lengthens it.
    """
    table = workspace.table
    coef = workspace.vectors[COEF]
    step = workspace.vectors[STEP]
    last_step = workspace.vectors[LAST_STEP]
    objective = weigh_subset(table, table[CURVATURE])
    shortened = 0
    length = 1.0
    last_decrement = math.inf
    for _ in range(_MOST_STEPS):
        if not objective < math.inf or shortened > _MOST_SHORTENED:
            break
        if penalised:
            weigh_subset(table, table[FISHER])
            factorise(workspace)
            variances(workspace)
            weigh_variances(table)
            objective = weigh_subset(table, table[CURVATURE]) + penalise(workspace)
        elif workspace.family == BINOMIAL:
            try_fit_as_separating(table)
            if _separates(table, table[SEPARATING]):
                return SEPARATED
        ridge = factorise(workspace)
        if ridge < 0.0:
            weigh_subset(table, table[FISHER])
            if penalised:
                penalise(workspace)
            ridge = factorise(workspace)
            if ridge < 0.0:
                break
        remaining = 0.0
        for j in range(workspace.p if penalised else 0):
            remaining += last_step[j] * step[j]
        decrement = solve(workspace)
        if penalised:
            settled = decrement < precision
            trusted = decrement < _QUADRATIC
            secant = trusted and last_decrement < _QUADRATIC and remaining < last_decrement
            length = min(length / (1.0 - remaining / last_decrement), _LONGEST) if secant else 1.0
            last_decrement = decrement
            copy(step, last_step)
        else:
            unsettled, large, resisted = count_moving(table, table[MOVE])
            if large > 0 and resisted == 0:
                copy(table[MOVE], table[SEPARATING])
                return SEPARATED
            settled = unsettled == 0
            trusted = large == 0
            length = 1.0
        change = length
        before = objective
        for halvings in range(_MOST_HALVINGS):
            for j in range(workspace.p):
                coef[j] += change * step[j]
            evaluate(workspace)
            objective = weigh_subset(table, table[CURVATURE]) + (penalise(workspace) if penalised else 0.0)
            if objective <= before or (trusted and objective < math.inf):
                break
            length *= 0.5
            change = -length
            shortened = shortened + (1 if halvings == 0 else 0)
        if settled and objective < math.inf:
            return FAILED if ridge > 0.0 and _has_stalled(workspace, ridge) else MAXIMUM
    return FAILED


@leaf
def weigh_variances(table: Array) -> None:
    """From the variances in LEVERAGE to the leverages."""
    for i in range(table.shape[1]):
        table[LEVERAGE, i] *= table[W, i]


@leaf
def try_fit_as_separating(table: Array) -> None:
    """Take the fit's own Xβ as the direction that may separate the subset."""
    for i in range(table.shape[1]):
        table[SEPARATING, i] = table[ETA, i] - table[OFFSET, i]


@leaf
def _has_stalled(workspace: Workspace, ridge: float) -> bool:
    """Whether the ridge holds a direction that the subset determines, by weights that have vanished."""
    weighted = rank(workspace, ridge)
    copy(workspace.table[INSIDE], workspace.table[W])
    return rank(workspace, factorise(workspace)) > weighted


@reduction
def weigh_subset(table: Array, curvature: Array) -> float:
    """Set W and U to the subset's curvatures and scores. Returns its deviance."""
    total = 0.0
    for i in range(curvature.size):
        inside = table[INSIDE, i] > 0.0
        weight = curvature[i]
        score = table[SCORE, i]
        deviance = table[DEVIANCE, i]
        table[W, i] = weight if inside else 0.0
        table[U, i] = score if inside else 0.0
        total += deviance if inside else 0.0
    return total


@reduction
def penalise(workspace: Workspace) -> float:
    """Add Firth's further events to W and U. Returns their part of the deviance, less a constant."""
    table = workspace.table
    total = 0.0
    binomial = workspace.family == BINOMIAL
    log_variance = table[LOG_VARIANCE if binomial or workspace.link != 0.0 else ETA]
    variance_slope = table[VARIANCE_SLOPE if binomial else RELATIVE]
    stiffness = 0.5 * max(workspace.link, 0.0)
    for i in range(variance_slope.size):
        inside = table[INSIDE, i] > 0.0
        leverage = table[LEVERAGE, i]
        slope = variance_slope[i]
        level = log_variance[i]
        per_trial = table[FISHER, i] / table[WEIGHT, i]
        table[W, i] += leverage * (per_trial if binomial else stiffness * slope * slope) if inside else 0.0
        table[U, i] += 0.5 * leverage * slope if inside else 0.0
        total -= leverage * level if inside else 0.0
    return total


@leaf
def count_moving(table: Array, move: Array) -> tuple[int, int, int]:
    """How many of the subset's means still move, move far, and move other than towards their edges."""
    unsettled = large = resisted = 0
    for i in range(move.size):
        change = move[i] * table[RELATIVE, i]
        size = abs(change) if table[INSIDE, i] > 0.0 else 0.0
        towards = change * table[EDGE, i] > 0.0
        unsettled += 0 if size <= SMALL_CHANGE else 1
        large += 0 if size <= LARGE_CHANGE else 1
        resisted += 0 if (size <= ROUNDING_CHANGE) | towards else 1
    return unsettled, large, resisted


@leaf
def _separates(table: Array, move: Array) -> bool:
    """Whether this change in η moves some means, and each only towards the edge on which its unit lies."""
    _, large, resisted = count_moving(table, move)
    return large > 0 and resisted == 0
