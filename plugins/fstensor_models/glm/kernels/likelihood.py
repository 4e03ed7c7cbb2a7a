"""Each unit's part of the likelihood at the current coefficients, for every family and link."""

import math

from fstensor.toolkit import Array, leaf
from fstensor_models.glm.kernels.algebra import combine
from fstensor_models.glm.kernels.elementary import exp, log
from fstensor_models.glm.kernels.workspace import (
    BINOMIAL,
    CLOGLOG,
    COEF,
    CURVATURE,
    DEVIANCE,
    ETA,
    FISHER,
    GAMMA,
    LOG_VARIANCE,
    LOGIT,
    OFFSET,
    POISSON,
    PROBIT,
    RELATIVE,
    SATURATED,
    SCORE,
    VARIANCE_SLOPE,
    WEIGHT,
    Workspace,
    Y,
)

# Within this relative distance of the mean the deviance cancels, and its series is used.
CLOSE = 1e-4
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@leaf
def evaluate(workspace: Workspace) -> None:
    """Fill in the table at the current coefficients. A unit to which the link gives no mean gets NaN."""
    combine(workspace.columns, workspace.vectors[COEF], workspace.table[OFFSET], workspace.table[ETA])
    complete(workspace.table, workspace.family, workspace.link)


@leaf
def complete(table: Array, family: int, link: float) -> None:
    """Fill in the rows that follow from η."""
    if family == BINOMIAL:
        _probabilities(table, link)
        _binomial(table)
    elif family == POISSON and link == 0.0:
        _log_linear(table)
    else:
        eta = table[ETA]
        log_mean = table[LOG_VARIANCE]
        relative = table[RELATIVE]
        for i in range(eta.size if link != 0.0 else 0):
            log_mean[i] = log(eta[i]) * (1.0 / link)
            relative[i] = 1.0 / (link * eta[i])
        _positive(table, log_mean if link != 0.0 else eta, family, link)


@leaf
def _log_linear(table: Array) -> None:
    """`_positive` for counts under the log link, where it needs no division."""
    for i in range(table.shape[1]):
        y = table[Y, i]
        weight = table[WEIGHT, i]
        mean = exp(table[ETA, i])
        log_ratio = table[SATURATED, i] - table[ETA, i]
        series = y * log_ratio * log_ratio * (1.0 - log_ratio * (1 / 3))
        close = abs(y - mean) < CLOSE * mean
        table[DEVIANCE, i] = weight * (series if close else 2.0 * (y * log_ratio - (y - mean)))
        table[SCORE, i] = weight * (y - mean)
        table[FISHER, i] = weight * mean
        table[CURVATURE, i] = weight * mean


@leaf
def _positive(table: Array, log_mean: Array, power: int, link: float) -> None:
    """The families whose variance is μ to this power."""
    for i in range(log_mean.size):
        y = table[Y, i]
        weight = table[WEIGHT, i]
        relative = table[RELATIVE, i]
        mean = exp(log_mean[i])
        log_ratio = table[SATURATED, i] - log_mean[i]
        inverse = 1.0 / mean
        excess = (y - mean) * inverse
        size = weight * (mean if power == POISSON else 1.0 if power == GAMMA else inverse)
        half = (y * inverse * log_ratio - excess) if power == POISSON else excess - log_ratio
        deviance = 2.0 * half if abs(excess) > CLOSE else excess * excess * (1.0 - power / 3 * excess)
        score = size * excess * relative
        fisher = size * relative * relative
        table[SCORE, i] = score
        table[FISHER, i] = fisher
        table[CURVATURE, i] = fisher + score * relative * (power - 1 + link)
        table[DEVIANCE, i] = size * deviance if power <= GAMMA else weight * excess * excess / y


@leaf
def _probabilities(table: Array, link: float) -> None:
    """For `_binomial`, in rows that it overwrites: log p, log q, their slopes' sizes, and p″/p′."""
    eta = table[ETA]
    log_p = table[DEVIANCE]
    log_q = table[LOG_VARIANCE]
    rise = table[SCORE]
    fall = table[FISHER]
    bend = table[CURVATURE]
    if link == LOGIT:
        for i in range(eta.size):
            odds = exp(-abs(eta[i]))
            likelier = 1.0 / (1.0 + odds)
            log_sum = log(1.0 + odds) + (odds - ((1.0 + odds) - 1.0)) * likelier
            p, q = (likelier, odds * likelier) if eta[i] > 0.0 else (odds * likelier, likelier)
            log_p[i] = min(eta[i], 0.0) - log_sum
            log_q[i] = min(-eta[i], 0.0) - log_sum
            rise[i] = q
            fall[i] = p
            bend[i] = q - p
        return
    for i in range(eta.size):
        if link == PROBIT:
            log_p[i], log_q[i], rise[i], fall[i], bend[i] = _probit(eta[i])
        elif link == CLOGLOG:
            log_p[i], log_q[i], rise[i], fall[i], bend[i] = _cloglog(eta[i])
        else:
            log_q[i], log_p[i], fall[i], rise[i], mirrored = _cloglog(-eta[i])
            bend[i] = -mirrored


@leaf
def _probit(eta: float) -> tuple[float, float, float, float, float]:
    """One unit's values of `_probabilities`, accurate far into either tail."""
    far = abs(eta)
    log_density = -0.5 * eta * eta - LOG_ROOT_TWO_PI
    density = exp(log_density)
    tail = 0.5 * math.erfc(far * math.sqrt(0.5))
    hazard = density / tail if far < 24.0 else far + 1.0 / (far + 2.0 / (far + 3.0 / (far + 4.0 / far)))
    log_tail = log_density - log(hazard)
    log_rest = math.log1p(-tail)
    gentle = density / (1.0 - tail)
    if eta > 0.0:
        return log_rest, log_tail, gentle, hazard, -eta
    return log_tail, log_rest, hazard, gentle, -eta


@leaf
def _cloglog(eta: float) -> tuple[float, float, float, float, float]:
    """One unit's values of `_probabilities`."""
    rate = exp(eta)
    if eta < -36.0:
        return eta, -rate, 1.0, rate, 1.0
    p = -math.expm1(-rate)
    return log(p), -rate, math.exp(eta - rate) / p, rate, 1.0 - rate


@leaf
def _binomial(table: Array) -> None:
    """The deviance, score and information, from what `_probabilities` left in the table."""
    for i in range(table.shape[1]):
        y = table[Y, i]
        trials = table[WEIGHT, i]
        log_p = table[DEVIANCE, i]
        log_q = table[LOG_VARIANCE, i]
        rise = table[SCORE, i]
        fall = table[FISHER, i]
        bend = table[CURVATURE, i]
        score = trials * (y * rise - (1.0 - y) * fall)
        fisher = trials * rise * fall
        variance_slope = rise - fall
        deviance = 2.0 * trials * (table[SATURATED, i] - y * log_p - (1.0 - y) * log_q)
        error = score / fisher
        close = abs(error) * (rise + fall) < CLOSE
        table[DEVIANCE, i] = score * error * (1.0 - variance_slope * error / 3.0) if close else deviance
        table[SCORE, i] = score
        table[FISHER, i] = fisher
        table[CURVATURE, i] = fisher - score * (bend - variance_slope)
        table[LOG_VARIANCE, i] = log_p + log_q
        table[VARIANCE_SLOPE, i] = variance_slope
