"""Links between the mean μ and the linear predictor η, on arrays. The kernels know each by its `code`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.glm.kernels.work import CLOGLOG, LOGIT, LOGLOG, PROBIT

_POWER_NAMES = {0: "log", 1: "identity", -1: "inverse", 0.5: "square-root", -2: "inverse-square"}


@dataclass(frozen=True)
class Link:
    name: str
    code: float
    eta: Callable[[Array], Array]
    mean: Callable[[Array], Array]  # NaN where there is none
    slope: Callable[[Array], Array]  # ∂μ/∂η, of η
    sign: float = 1.0  # of the slope


def power_link(lam: float) -> Link:
    """η = μ^λ, or log μ."""
    name = _POWER_NAMES.get(lam, f"power {lam:g}")
    if lam == 0:
        return Link(name, 0.0, np.log, _exp, _exp)

    def mean(eta: Array) -> Array:
        return np.where(eta > 0, eta, np.nan) ** (1 / lam)

    return Link(name, lam, lambda mu: mu**lam, mean, lambda eta: mean(eta) / (lam * eta), np.sign(lam))


def _exp(x: Array) -> Array:
    return np.exp(np.clip(x, -300, 300))


BINOMIAL_LINKS = (
    Link("logit", LOGIT, special.logit, special.expit, lambda eta: special.expit(eta) * special.expit(-eta)),
    Link("probit", PROBIT, special.ndtri, special.ndtr, lambda eta: _exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
    Link(
        "cloglog",
        CLOGLOG,
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-_exp(eta)),
        lambda eta: _exp(eta - _exp(eta)),
    ),
    Link(
        "loglog",
        LOGLOG,
        lambda mu: -np.log(-np.log(mu)),
        lambda eta: _exp(-_exp(-eta)),
        lambda eta: _exp(-eta - _exp(-eta)),
    ),
)
