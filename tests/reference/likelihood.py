"""The generalised likelihood ratio test of λ, by a general optimiser (Riani 2004, equation 5)."""

import numpy as np
from scipy.optimize import minimize

from tests.reference.least_squares import residuals
from tests.reference.transform import normalised


def log_determinant(X, Y, lam, family="box-cox"):
    E = residuals(X, normalised(Y, lam, family=family))
    return np.linalg.slogdet(E.T @ E / len(Y))[1]


def glr(X, Y, lam, family="box-cox", free=None, common=False, guess=None, precise=False):
    """The statistic and λ̂ for the units given.

    Only the columns in `free` are estimated, and with `common` they share one λ. The optimiser starts
    from `guess`. It runs with SciPy's defaults, or if `precise` as far as central differences allow.
    """
    null = np.array(np.broadcast_to(lam, Y.shape[1]), dtype=float)
    free = list(range(len(null)) if free is None else free)

    def powers(estimated):
        full = null.copy()
        full[free] = estimated
        return full

    first = (null if guess is None else guess)[free]
    care = {"jac": "3-point", "options": {"gtol": 1e-9}} if precise else {}
    best = minimize(
        lambda estimated: log_determinant(X, Y, powers(estimated), family),
        [first.mean()] if common else first,
        method="BFGS",
        **care,
    )
    return len(Y) * (log_determinant(X, Y, null, family) - best.fun), powers(best.x)
