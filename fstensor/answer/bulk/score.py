"""One likelihood by which accounts of the data with different laws and different outliers are compared.

Each unit is either in the bulk or a stray. Strays are scattered, with a density that falls as slowly as
Cauchy's, or form one normal cluster. A tail that merges into the bulk is described badly by either.
"""

import math

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.law import Law

# The log-likelihood that t errors, and unequal sides, must gain.
TAILS_PRICE, SKEW_PRICE = 3.0, 5.0
# The price of each term for a bend or for the spread.
_TERM_PRICE = 2.0


def score(law: Law, otherwise: float = -math.inf) -> float:
    """The log-likelihood of all usable units, less the prices of what the law allows.

    `otherwise` is the strays' log-likelihood under a further law, which counts if it is higher.
    """
    strays, shape = np.flatnonzero(law.sample.usable & ~law.bulk), law.shape
    total = law.log_likelihood + float(membership(len(strays), int(law.sample.usable.sum())))
    if len(strays):
        total += max(stray_likelihoods(law.errors[strays])[-1] - law.log_size[strays].sum(), otherwise)
    terms = len(shape.bends) * len(law.root) + len(shape.spread)
    return total - TAILS_PRICE * math.isfinite(law.dof) - SKEW_PRICE * shape.skew - _TERM_PRICE * terms


def membership(strays: Array | int, n: Array | int) -> Array:
    """The log-probability that just these units stray, with a uniform prior on their share."""
    return special.betaln(strays + 1, n - strays + 1) + np.log(n + 1)


def stray_likelihoods(errors: Array) -> Array:
    """The log-likelihood of the first 1, 2, … of these standardised errors (k, v), as strays."""
    k, v = np.arange(1, len(errors) + 1), errors.shape[1]
    squares = np.maximum((errors**2).sum(axis=1), 1.0)
    logs = 0.5 * np.log(squares)
    sphere = math.log(2) + v / 2 * math.log(math.pi) - math.lgamma(v / 2)
    scattered = k * (np.minimum.accumulate(logs) - sphere) - (v + 1) * np.cumsum(logs)
    shifted = errors - errors[0]
    sums = np.cumsum(shifted, axis=0)
    within = np.maximum(np.cumsum((shifted**2).sum(axis=1)) - (sums**2).sum(axis=1) / k, 0)
    variance = np.maximum(within / (k * v), 1.0)
    centre = 0.5 * np.log(np.maximum(((errors[0] + sums / k[:, None]) ** 2).sum(axis=1), variance))
    # The cluster's centre is paid for as one scattered unit.
    cluster = -(k - 1) * v / 2 * np.log(2 * np.pi * variance) - within / (2 * variance) - v / 2 * np.log(k)
    return np.maximum(scattered, cluster - sphere - v * centre)
