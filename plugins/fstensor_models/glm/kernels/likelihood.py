"""Each unit's part of the likelihood at the current coefficients, for every family and link."""

import math

from fstensor.toolkit import Array, leaf
from fstensor_models.glm.kernels.algebra import combine
from fstensor_models.glm.kernels.elementary import exp, log
from fstensor_models.glm.kernels.work import (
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
    PULL,
    RELATIVE,
    SATURATED,
    SCORE,
    WEIGHT,
    Work,
    Y,
)

# Within this relative distance of the mean the deviance cancels, and its series is used.
CLOSE = 1e-4
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@leaf
def evaluate(work: Work) -> None:
    """The deviance is NaN for a unit to which the link gives no mean."""
    combine(work.columns, work.vectors[COEF], work.table[OFFSET], work.table[ETA])
    complete(work.table, work.family, work.link)


@leaf
def complete(table: Array, family: int, link: float) -> None:
    """Fill in the rows that follow from η."""
    if family == BINOMIAL:
        _chances(table, link)
        _binomial(table)
    elif family == POISSON and link == 0.0:
        _log_linear(table)
    else:
        eta, log_mean, relative = table[ETA], table[LOG_VARIANCE], table[RELATIVE]
        for i in range(eta.size if link != 0.0 else 0):
            log_mean[i], relative[i] = log(eta[i]) * (1.0 / link), 1.0 / (link * eta[i])
        _positive(table, log_mean if link != 0.0 else eta, family, link)


@leaf
def _log_linear(table: Array) -> None:
    """`_positive` for counts under the log link, where it needs no division."""
    for i in range(table.shape[1]):
        y, weight, mean = table[Y, i], table[WEIGHT, i], exp(table[ETA, i])
        log_ratio = table[SATURATED, i] - table[ETA, i]
        series = y * log_ratio * log_ratio * (1.0 - log_ratio * (1 / 3))
        close = abs(y - mean) < CLOSE * mean
        table[DEVIANCE, i] = weight * (series if close else 2.0 * (y * log_ratio - (y - mean)))
        table[SCORE, i], table[FISHER, i], table[CURVATURE, i] = (
            weight * (y - mean),
            weight * mean,
            weight * mean,
        )


@leaf
def _positive(table: Array, log_mean: Array, power: int, link: float) -> None:
    """The families whose variance is μ to this power."""
    for i in range(log_mean.size):
        y, weight, relative = table[Y, i], table[WEIGHT, i], table[RELATIVE, i]
        mean, log_ratio = exp(log_mean[i]), table[SATURATED, i] - log_mean[i]
        inverse = 1.0 / mean
        excess = (y - mean) * inverse
        size = weight * (mean if power == POISSON else 1.0 if power == GAMMA else inverse)
        half = (y * inverse * log_ratio - excess) if power == POISSON else excess - log_ratio
        deviance = 2.0 * half if abs(excess) > CLOSE else excess * excess * (1.0 - power / 3 * excess)
        score, fisher = size * excess * relative, size * relative * relative
        table[SCORE, i], table[FISHER, i] = score, fisher
        table[CURVATURE, i] = fisher + score * relative * (power - 1 + link)
        table[DEVIANCE, i] = size * deviance if power <= GAMMA else weight * excess * excess / y


@leaf
def _chances(table: Array, link: float) -> None:
    """For `_binomial`, in rows that it overwrites: log p, log q, their slopes' sizes, and p″/p′."""
    eta, log_p, log_q = table[ETA], table[DEVIANCE], table[LOG_VARIANCE]
    rise, fall, bend = table[SCORE], table[FISHER], table[CURVATURE]
    if link == LOGIT:
        for i in range(eta.size):
            odds = exp(-abs(eta[i]))
            likelier = 1.0 / (1.0 + odds)
            log_sum = log(1.0 + odds) + (odds - ((1.0 + odds) - 1.0)) * likelier
            p, q = (likelier, odds * likelier) if eta[i] > 0.0 else (odds * likelier, likelier)
            log_p[i], log_q[i] = min(eta[i], 0.0) - log_sum, min(-eta[i], 0.0) - log_sum
            rise[i], fall[i], bend[i] = q, p, q - p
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
    far, log_density = abs(eta), -0.5 * eta * eta - LOG_ROOT_TWO_PI
    density, tail = exp(log_density), 0.5 * math.erfc(far * math.sqrt(0.5))
    hazard = density / tail if far < 24.0 else far + 1.0 / (far + 2.0 / (far + 3.0 / (far + 4.0 / far)))
    log_tail, log_rest, gentle = log_density - log(hazard), math.log1p(-tail), density / (1.0 - tail)
    if eta > 0.0:
        return log_rest, log_tail, gentle, hazard, -eta
    return log_tail, log_rest, hazard, gentle, -eta


@leaf
def _cloglog(eta: float) -> tuple[float, float, float, float, float]:
    rate = exp(eta)
    if eta < -36.0:
        return eta, -rate, 1.0, rate, 1.0
    p = -math.expm1(-rate)
    return log(p), -rate, math.exp(eta - rate) / p, rate, 1.0 - rate


@leaf
def _binomial(table: Array) -> None:
    for i in range(table.shape[1]):
        y, trials, log_p, log_q = table[Y, i], table[WEIGHT, i], table[DEVIANCE, i], table[LOG_VARIANCE, i]
        rise, fall, bend = table[SCORE, i], table[FISHER, i], table[CURVATURE, i]
        score, fisher, pull = trials * (y * rise - (1.0 - y) * fall), trials * rise * fall, rise - fall
        deviance, error = 2.0 * trials * (table[SATURATED, i] - y * log_p - (1.0 - y) * log_q), score / fisher
        close = abs(error) * (rise + fall) < CLOSE
        table[DEVIANCE, i] = score * error * (1.0 - pull * error / 3.0) if close else deviance
        table[SCORE, i], table[FISHER, i], table[CURVATURE, i] = score, fisher, fisher - score * (bend - pull)
        table[LOG_VARIANCE, i], table[PULL, i] = log_p + log_q, pull
