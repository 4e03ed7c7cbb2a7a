"""The loops over units in whole-array NumPy, which stand in for them while work is interpreted."""

import inspect
from typing import Any

import numpy as np
from scipy import special

from fstensor.toolkit import Array, selection, twin
from fstensor_models.glm.kernels import algebra, likelihood, newton, replay, search
from fstensor_models.glm.kernels.elementary import REACH
from fstensor_models.glm.kernels.likelihood import CLOSE
from fstensor_models.glm.kernels.work import (
    BINOMIAL,
    CLOGLOG,
    CURVATURE,
    DEVIANCE,
    DIAGONAL,
    EDGE,
    ESCAPE,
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
    PULL,
    RELATIVE,
    SATURATED,
    SCORE,
    STEP,
    WEIGHT,
    U,
    W,
    Work,
    Y,
    admit,
    copy,
)

_own_eliminate, _own_tie_width = inspect.unwrap(algebra.eliminate), inspect.unwrap(selection.tie_width)


@twin(copy)
def _copy(source: Array, target: Array) -> None:
    target[: source.size] = source


@twin(admit)
def _admit(work: Work, member: Array) -> None:
    work.table[INSIDE, : member.size] = member


@twin(algebra.combine)
def _combine(columns: Array, coef: Array, start: Array | None, out: Array) -> None:
    out[:] = (coef[:, None] * columns).sum(axis=0) + (0.0 if start is None else start)


@twin(algebra.normal_equations)
def _normal_equations(work: Work) -> float:
    p, columns = work.p, work.columns[: work.p]
    work.factor[:p, :p], work.vectors[STEP, :p] = columns * work.table[W] @ columns.T, columns @ work.table[U]
    work.vectors[DIAGONAL, :p] = diagonal = work.factor.diagonal()[:p]
    return max(0.0, *diagonal)


@twin(algebra.eliminate)
def _eliminate(factor: Any, diagonal: Any, scaled: Any, p: int, ridge: float, least: float) -> bool:
    """Its own code on Python's floats, which are quicker than NumPy's."""
    return _own_eliminate(factor.data, diagonal.data, scaled.data, p, float(ridge), max(float(least), 1e-300))


@twin(algebra.substitute)
def _substitute(factor: Array, p: int, step: Array) -> float:
    from scipy.linalg import lapack

    upper = factor[:p, :p].T
    half = lapack.dtrtrs(upper, step[:p], trans=1, unitdiag=1)[0]
    scaled = half * upper.diagonal()
    step[:p] = lapack.dtrtrs(upper, scaled, unitdiag=1)[0]
    return half @ scaled


@twin(algebra.variances)
def _variances(work: Work) -> None:
    p, along = work.p, work.columns[: work.p].copy()
    for j in range(1, p):
        along[j] -= work.factor[j, :j] @ along[:j]
    work.table[LEVERAGE] = work.factor.diagonal()[:p] @ (along * along)


@twin(search.pick_closest)
def _pick_closest(work: Work, outcome: int, places: int, distance: Array, spare: Array) -> None:
    own = work.table[Y, : work.n] == outcome
    keys = (1.0 - 2.0 * outcome) * work.table[ETA, : work.n][own]
    if not places or not keys.size:
        distance[own] = 1.0
        return
    cut = np.partition(keys, places - 1)[places - 1]
    width = _own_tie_width(abs(cut))
    below, tied = keys < cut - width, np.abs(keys - cut) <= width
    distance[own] = ~(below | (tied & (np.cumsum(tied) <= places - np.count_nonzero(below))))


@twin(newton.gather)
def _gather(table: Array, curvature: Array) -> float:
    inside = table[INSIDE] > 0.0
    table[W], table[U] = np.where(inside, curvature, 0.0), np.where(inside, table[SCORE], 0.0)
    return table[DEVIANCE][inside].sum()


@twin(newton.penalise)
def _penalise(work: Work) -> float:
    table, binomial = work.table, work.family == BINOMIAL
    inside, leverage, pull = table[INSIDE] > 0.0, table[LEVERAGE], table[PULL if binomial else RELATIVE]
    stiffness = table[FISHER] / table[WEIGHT] if binomial else 0.5 * max(work.link, 0.0) * pull * pull
    table[W] += np.where(inside, leverage * stiffness, 0.0)
    table[U] += np.where(inside, 0.5 * leverage * pull, 0.0)
    return -(leverage * table[LOG_VARIANCE if binomial or work.link != 0.0 else ETA])[inside].sum()


@twin(newton.survey)
def _survey(table: Array, move: Array) -> tuple[int, int, int]:
    change = move * table[RELATIVE]
    size = np.where(table[INSIDE] > 0.0, np.abs(change), 0.0)
    calm = size <= newton.SETTLED, size <= newton.LARGE, (size <= newton.STILL) | (change * table[EDGE] > 0.0)
    unsettled, large, resisted = (move.size - int(np.count_nonzero(one)) for one in calm)
    return unsettled, large, resisted


@twin(newton.weigh_variances)
def _weigh_variances(table: Array) -> None:
    table[LEVERAGE] *= table[W]


@twin(newton.escape_along_fit)
def _escape_along_fit(table: Array) -> None:
    table[ESCAPE] = table[ETA] - table[OFFSET]


@twin(replay.pearson)
def _pearson(table: Array) -> float:
    return (table[U] * table[U] / (table[W] + 1e-300)).sum()


@twin(replay.spread)
def _spread(table: Array, values: Array, about: Array) -> tuple[float, float, float]:
    inside = table[INSIDE] > 0.0
    values, weight = values[inside], table[W][inside]
    change = values - about[inside]
    return table[SCORE][inside] @ change, weight @ (change * change), weight @ (values * values)


@twin(replay.square_eta)
def _square_eta(table: Array) -> None:
    table[LEVERAGE] = table[ETA] * table[ETA]
    table[U] = table[W] * table[LEVERAGE]


@twin(replay.leverages)
def _leverages(work: Work, ridge: float, wanted: int, values: Array) -> Any:
    table = work.table[:, : work.n]
    is_open, leverage = table[LEVERAGE] * ridge > replay.OPEN * work.p, table[LEVERAGE] * table[FISHER]
    deviance, inside = table[DEVIANCE], table[INSIDE] > 0.0
    if wanted == replay.LEVERAGES:
        values[: work.n] = np.where(is_open, np.nan, leverage)
    elif np.isnan(deviance[inside]).any():
        return NotImplemented
    else:
        outside = (deviance / (1.0 + leverage))[~inside & ~is_open]
        values[:2] = np.sqrt([deviance[inside].max(initial=0.0), np.fmin.reduce(outside, initial=np.inf)])
    return None


@twin(likelihood.complete)
def _complete(table: Array, family: int, link: float) -> None:
    if family == BINOMIAL:
        return _binomial(table, *_chances(table[ETA], link))
    y, weight, log_mean = table[Y], table[WEIGHT], table[ETA]
    if link != 0.0:
        log_mean = table[LOG_VARIANCE] = np.log(np.where(table[ETA] > 0.0, table[ETA], np.nan)) * (1.0 / link)
        table[RELATIVE] = 1.0 / (link * table[ETA])
    mean, log_ratio, relative = _exp(log_mean), table[SATURATED] - log_mean, table[RELATIVE]
    excess = (y - mean) / mean
    size = weight * mean if family == POISSON else weight if family == GAMMA else weight / mean
    score, fisher = size * excess * relative, size * relative * relative
    table[SCORE], table[FISHER] = score, fisher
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


def _chances(eta: Array, link: float) -> tuple[Array, Array, Array, Array, Array]:
    """log p, log q, their slopes' sizes, and p″/p′."""
    if link == LOGIT:
        log_p, log_q = special.log_expit(eta), special.log_expit(-eta)
        p, q = _exp(log_p), _exp(log_q)
        return log_p, log_q, q, p, q - p
    if link == PROBIT:
        log_p, log_q = special.log_ndtr(eta), special.log_ndtr(-eta)
        log_density = -0.5 * eta * eta - likelihood.LOG_ROOT_TWO_PI
        return log_p, log_q, _exp(log_density - log_p), _exp(log_density - log_q), -eta
    if link != CLOGLOG:
        log_q, log_p, fall, rise, mirrored = _chances(-eta, CLOGLOG)
        return log_p, log_q, rise, fall, -mirrored
    rate = _exp(eta)
    p, tiny = -np.expm1(-rate), eta < -36.0
    return (
        np.where(tiny, eta, np.log(p)),
        -rate,
        np.where(tiny, 1.0, np.exp(eta - rate) / p),
        rate,
        1.0 - rate,
    )


def _binomial(table: Array, log_p: Array, log_q: Array, rise: Array, fall: Array, bend: Array) -> None:
    y, trials, pull = table[Y], table[WEIGHT], rise - fall
    score, fisher = trials * (y * rise - (1.0 - y) * fall), trials * rise * fall
    deviance, error = 2.0 * trials * (table[SATURATED] - y * log_p - (1.0 - y) * log_q), score / fisher
    close = np.abs(error) * (rise + fall) < CLOSE
    table[DEVIANCE] = np.where(close, score * error * (1.0 - pull * error / 3.0), deviance)
    table[SCORE], table[FISHER], table[CURVATURE] = score, fisher, fisher - score * (bend - pull)
    table[LOG_VARIANCE], table[PULL] = log_p + log_q, pull
