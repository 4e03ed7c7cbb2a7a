"""Links between the mean μ and the linear predictor η, on arrays. The kernels know each by its `code`."""

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.kernels.elementary import REACH
from fstensor_models.glm.kernels.workspace import CLOGLOG, LOGIT, LOGLOG, PROBIT

_POWER_NAMES = {0: "log", 1: "identity", -1: "reciprocal", 0.5: "square-root", -2: "reciprocal-square"}


class Link:
    name: str
    code: float
    sign = 1.0  # of the slope

    def eta(self, mu: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        """NaN where there is none."""
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """∂μ/∂η."""
        raise NotImplementedError


class Power(Link):
    """η = μ^λ, or log μ."""

    def __init__(self, lam: float) -> None:
        self.name = _POWER_NAMES.get(lam, f"power {lam:g}")
        self.code = lam
        self.sign = -1.0 if lam < 0 else 1.0

    def eta(self, mu: Array) -> Array:
        return mu**self.code if self.code else np.log(mu)

    def mean(self, eta: Array) -> Array:
        return np.where(eta > 0, eta, np.nan) ** (1 / self.code) if self.code else _exp(eta)

    def slope(self, eta: Array) -> Array:
        return self.mean(eta) / (self.code * eta) if self.code else _exp(eta)


class Logit(Link):
    name = "logit"
    code = LOGIT

    def eta(self, mu: Array) -> Array:
        return special.logit(mu)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)


class Probit(Link):
    name = "probit"
    code = PROBIT

    def eta(self, mu: Array) -> Array:
        return special.ndtri(mu)

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return _exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


class ComplementaryLogLog(Link):
    name = "cloglog"
    code = CLOGLOG

    def eta(self, mu: Array) -> Array:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-_exp(eta))

    def slope(self, eta: Array) -> Array:
        return _exp(eta - _exp(eta))


class LogLog(Link):
    name = "loglog"
    code = LOGLOG

    def eta(self, mu: Array) -> Array:
        return -np.log(-np.log(mu))

    def mean(self, eta: Array) -> Array:
        return _exp(-_exp(-eta))

    def slope(self, eta: Array) -> Array:
        return _exp(-eta - _exp(-eta))


BINOMIAL_LINKS = (Logit(), Probit(), ComplementaryLogLog(), LogLog())


def _exp(x: Array) -> Array:
    return np.exp(np.clip(x, -REACH, REACH))
