"""The loops over units in whole-array NumPy, which stand in for them while work is interpreted."""

import inspect
from typing import Any

import numpy as np
from scipy import special

from fstensor.toolkit import Array, numpy_fallback, selection, spend
from fstensor_models.glm.kernels import algebra, likelihood, newton, replay, search
from fstensor_models.glm.kernels.elementary import REACH
from fstensor_models.glm.kernels.likelihood import CLOSE
from fstensor_models.glm.kernels.workspace import (
    BINOMIAL,
    CLOGLOG,
    CURVATURE,
    DEVIANCE,
    DIAGONAL,
    EDGE,
    ETA,
    FISHER,
    GAMMA,
    INSIDE,
    LEVERAGE,
    LOG_VARIANCE,
    LOGIT,
    OFFSET,
    POISSON,
    PROBIT,
    RELATIVE,
    SATURATED,
    SCORE,
    SEPARATING,
    STEP,
    VARIANCE_SLOPE,
    WEIGHT,
    U,
    W,
    Workspace,
    Y,
    copy,
    set_subset,
)

_eliminate_in_python = inspect.unwrap(algebra.eliminate)
_tie_width_in_python = inspect.unwrap(selection.tie_width)


@numpy_fallback(copy)
def _copy(source: Array, target: Array) -> None:
    target[: source.size] = source


@numpy_fallback(set_subset)
def _admit(workspace: Workspace, member: Array) -> None:
    workspace.table[INSIDE, : member.size] = member


@numpy_fallback(algebra.combine)
def _combine(columns: Array, coef: Array, start: Array | None, out: Array) -> None:
    out[:] = (coef[:, None] * columns).sum(axis=0) + (0.0 if start is None else start)


@numpy_fallback(algebra.normal_equations)
def _normal_equations(workspace: Workspace) -> float:
    p = workspace.p
    columns = workspace.columns[: workspace.p]
    workspace.factor[:p, :p] = columns * workspace.table[W] @ columns.T
    workspace.vectors[STEP, :p] = columns @ workspace.table[U]
    workspace.vectors[DIAGONAL, :p] = diagonal = workspace.factor.diagonal()[:p]
    return max(0.0, *diagonal)


@numpy_fallback(algebra.eliminate)
def _eliminate(factor: Any, diagonal: Any, scaled: Any, p: int, ridge: float, least: float) -> bool:
    """Its own code on Python's floats, which are quicker than NumPy's."""
    return _eliminate_in_python(
        factor.data, diagonal.data, scaled.data, p, float(ridge), max(float(least), 1e-300)
    )


@numpy_fallback(algebra.substitute)
def _substitute(factor: Array, p: int, step: Array) -> float:
    from scipy.linalg import lapack

    upper = factor[:p, :p].T
    half = lapack.dtrtrs(upper, step[:p], trans=1, unitdiag=1)[0]
    scaled = half * upper.diagonal()
    step[:p] = lapack.dtrtrs(upper, scaled, unitdiag=1)[0]
    return half @ scaled


@numpy_fallback(algebra.variances)
def _variances(workspace: Workspace) -> None:
    p = workspace.p
    along = workspace.columns[: workspace.p].copy()
    for j in range(1, p):
        along[j] -= workspace.factor[j, :j] @ along[:j]
    workspace.table[LEVERAGE] = workspace.factor.diagonal()[:p] @ (along * along)


@numpy_fallback(search.pick_closest)
def _pick_closest(workspace: Workspace, outcome: int, places: int, distance: Array, spare: Array) -> None:
    has_outcome = workspace.table[Y, : workspace.n] == outcome
    keys = (1.0 - 2.0 * outcome) * workspace.table[ETA, : workspace.n][has_outcome]
    if not places or not keys.size:
        distance[has_outcome] = 1.0
        return
    cut = np.partition(keys, places - 1)[places - 1]
    width = _tie_width_in_python(abs(cut))
    below = keys < cut - width
    tied = np.abs(keys - cut) <= width
    distance[has_outcome] = ~(below | (tied & (np.cumsum(tied) <= places - np.count_nonzero(below))))


@numpy_fallback(search.order_joiners)
def _order_joiners(workspace: Workspace, outcome: int, member: Array, distance: Array) -> None:
    joins = (workspace.table[Y, : workspace.n] == outcome) & (distance == 0.0) & ~member
    keys = (1.0 - 2.0 * outcome) * workspace.table[ETA, : workspace.n][joins]
    if keys.size:
        distance[joins] = 0.5 * (keys - keys.min()) / (np.ptp(keys) + 1e-3)


@numpy_fallback(newton.weigh_subset)
def _weigh_subset(table: Array, curvature: Array) -> float:
    inside = table[INSIDE] > 0.0
    table[W] = np.where(inside, curvature, 0.0)
    table[U] = np.where(inside, table[SCORE], 0.0)
    return table[DEVIANCE][inside].sum()


@numpy_fallback(newton.penalise)
def _penalise(workspace: Workspace) -> float:
    table = workspace.table
    binomial = workspace.family == BINOMIAL
    inside = table[INSIDE] > 0.0
    leverage = table[LEVERAGE]
    variance_slope = table[VARIANCE_SLOPE if binomial else RELATIVE]
    stiffness = (
        table[FISHER] / table[WEIGHT]
        if binomial
        else 0.5 * max(workspace.link, 0.0) * variance_slope * variance_slope
    )
    table[W] += np.where(inside, leverage * stiffness, 0.0)
    table[U] += np.where(inside, 0.5 * leverage * variance_slope, 0.0)
    return -(leverage * table[LOG_VARIANCE if binomial or workspace.link != 0.0 else ETA])[inside].sum()


@numpy_fallback(newton.count_moving)
def _count_moving(table: Array, move: Array) -> tuple[int, int, int]:
    change = move * table[RELATIVE]
    size = np.where(table[INSIDE] > 0.0, np.abs(change), 0.0)
    calm = (
        size <= newton.SMALL_CHANGE,
        size <= newton.LARGE_CHANGE,
        (size <= newton.ROUNDING_CHANGE) | (change * table[EDGE] > 0.0),
    )
    unsettled, large, resisted = (move.size - int(np.count_nonzero(is_calm)) for is_calm in calm)
    return unsettled, large, resisted


@numpy_fallback(newton.weigh_variances)
def _weigh_variances(table: Array) -> None:
    table[LEVERAGE] *= table[W]


@numpy_fallback(newton.try_fit_as_separating)
def _try_fit_as_separating(table: Array) -> None:
    table[SEPARATING] = table[ETA] - table[OFFSET]


@numpy_fallback(replay.pearson)
def _pearson(table: Array) -> float:
    return (table[U] * table[U] / (table[W] + 1e-300)).sum()


@numpy_fallback(replay.weighted_dispersion)
def _weighted_dispersion(table: Array) -> float:
    inside = table[W] > 0.0
    weight = table[W][inside]
    expected = weight @ (1.0 - weight * table[LEVERAGE][inside])
    return table[U] @ table[U] / expected if expected > 0.0 else np.nan


@numpy_fallback(replay.sums_about)
def _sums_about(table: Array, values: Array, about: Array) -> tuple[float, float, float]:
    inside = table[INSIDE] > 0.0
    values = values[inside]
    weight = table[W][inside]
    change = values - about[inside]
    return table[SCORE][inside] @ change, weight @ (change * change), weight @ (values * values)


@numpy_fallback(replay.square_eta)
def _square_eta(table: Array) -> None:
    table[LEVERAGE] = table[ETA] * table[ETA]
    table[U] = table[W] * table[LEVERAGE]


@numpy_fallback(replay.leverages)
def _leverages(workspace: Workspace, ridge: float, wanted: int, values: Array) -> Any:
    table = workspace.table[:, : workspace.n]
    is_undetermined = table[LEVERAGE] * ridge > replay.UNDETERMINED * workspace.p
    leverage = table[LEVERAGE] * table[FISHER]
    deviance = table[DEVIANCE]
    inside = table[INSIDE] > 0.0
    if wanted == replay.LEVERAGES:
        values[: workspace.n] = np.where(is_undetermined, np.nan, leverage)
    elif np.isnan(deviance[inside]).any():
        return NotImplemented
    else:
        outside = (deviance / (1.0 + leverage))[~inside & ~is_undetermined]
        values[:2] = np.sqrt([deviance[inside].max(initial=0.0), np.fmin.reduce(outside, initial=np.inf)])
    return None


@numpy_fallback(likelihood.complete)
def _complete(table: Array, family: int, link: float) -> None:
    spend(table.shape[1] // 2)  # for all the passes of a Newton step
    if family == BINOMIAL:
        return _binomial(table, *_probabilities(table[ETA], link))
    y = table[Y]
    weight = table[WEIGHT]
    log_mean = table[ETA]
    if link != 0.0:
        log_mean = table[LOG_VARIANCE] = np.log(np.where(table[ETA] > 0.0, table[ETA], np.nan)) * (1.0 / link)
        table[RELATIVE] = 1.0 / (link * table[ETA])
    mean = _exp(log_mean)
    log_ratio = table[SATURATED] - log_mean
    relative = table[RELATIVE]
    excess = (y - mean) / mean
    size = weight * mean if family == POISSON else weight if family == GAMMA else weight / mean
    score = size * excess * relative
    fisher = size * relative * relative
    table[SCORE] = score
    table[FISHER] = fisher
    table[CURVATURE] = fisher + score * relative * (family - 1 + link)
    if family > GAMMA:
        table[DEVIANCE] = weight * excess * excess / y
    else:
        half = y / mean * log_ratio - excess if family == POISSON else excess - log_ratio
        series = excess * excess * (1.0 - family / 3 * excess)
        table[DEVIANCE] = size * np.where(np.abs(excess) > CLOSE, 2.0 * half, series)
    return None


def _exp(x: Array) -> Array:
    return np.exp(np.maximum(np.minimum(x, REACH), -REACH))


def _probabilities(eta: Array, link: float) -> tuple[Array, Array, Array, Array, Array]:
    """log p, log q, their slopes' sizes, and p″/p′."""
    if link == LOGIT:
        log_p = special.log_expit(eta)
        log_q = special.log_expit(-eta)
        p = _exp(log_p)
        q = _exp(log_q)
        return log_p, log_q, q, p, q - p
    if link == PROBIT:
        log_p = special.log_ndtr(eta)
        log_q = special.log_ndtr(-eta)
        log_density = -0.5 * eta * eta - likelihood.LOG_ROOT_TWO_PI
        return log_p, log_q, _exp(log_density - log_p), _exp(log_density - log_q), -eta
    if link != CLOGLOG:
        log_q, log_p, fall, rise, mirrored = _probabilities(-eta, CLOGLOG)
        return log_p, log_q, rise, fall, -mirrored
    rate = _exp(eta)
    p = -np.expm1(-rate)
    tiny = eta < -36.0
    return (
        np.where(tiny, eta, np.log(p)),
        -rate,
        np.where(tiny, 1.0, np.exp(eta - rate) / p),
        rate,
        1.0 - rate,
    )


def _binomial(table: Array, log_p: Array, log_q: Array, rise: Array, fall: Array, bend: Array) -> None:
    y = table[Y]
    trials = table[WEIGHT]
    variance_slope = rise - fall
    score = trials * (y * rise - (1.0 - y) * fall)
    fisher = trials * rise * fall
    deviance = 2.0 * trials * (table[SATURATED] - y * log_p - (1.0 - y) * log_q)
    error = score / fisher
    close = np.abs(error) * (rise + fall) < CLOSE
    table[DEVIANCE] = np.where(close, score * error * (1.0 - variance_slope * error / 3.0), deviance)
    table[SCORE] = score
    table[FISHER] = fisher
    table[CURVATURE] = fisher - score * (bend - variance_slope)
    table[LOG_VARIANCE] = log_p + log_q
    table[VARIANCE_SLOPE] = variance_slope
