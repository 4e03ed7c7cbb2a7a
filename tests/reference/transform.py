"""Normalised power transformations and their constructed variables (Riani 2004, equations 1 and 7).

The family "plain" is Box–Cox without its −1, for a model without a constant.
"""

import numpy as np

EVERY_UNIT = slice(None)


def _power(x, lam, one=1):
    return np.log(x) if lam == 0 else (x**lam - one) / lam


def _power_derivative(x, lam, one=1):
    return np.log(x) ** 2 / 2 if lam == 0 else (x**lam * np.log(x) - _power(x, lam, one)) / lam


def _log_geometric_mean(y, family):
    """The Jacobian of the transformation is this mean to the power m(λ − 1)."""
    return np.mean(np.log(y) if family != "yeo-johnson" else np.sign(y) * np.log(1 + np.abs(y)))


def _by_column(function, y, lam, subset, family):
    powers = np.broadcast_to(lam, y.shape[1])
    return np.column_stack([function(y[:, j], power, subset, family) for j, power in enumerate(powers)])


def normalised(y, lam, subset=EVERY_UNIT, family="box-cox"):
    """z(λ) of every unit, normalised by the subset's Jacobian. `y` is (n,) or (n, v)."""
    if y.ndim == 2:
        return _by_column(normalised, y, lam, subset, family)
    if lam == 1 and family != "yeo-johnson":
        return y - (family == "box-cox")
    if family != "yeo-johnson":
        plain = _power(y, lam, family == "box-cox")
    else:
        plain = np.where(y >= 0, _power(1 + np.abs(y), lam), -_power(1 + np.abs(y), 2 - lam))
    return plain / np.exp(_log_geometric_mean(y[subset], family)) ** (lam - 1)


def constructed(y, lam, subset=EVERY_UNIT, family="box-cox"):
    """w(λ) = ∂z/∂λ of every unit."""
    if y.ndim == 2:
        return _by_column(constructed, y, lam, subset, family)
    if family != "yeo-johnson":
        slope = _power_derivative(y, lam, family == "box-cox")
    else:
        size = 1 + np.abs(y)
        slope = np.where(y >= 0, _power_derivative(size, lam), _power_derivative(size, 2 - lam))
    log_mean = _log_geometric_mean(y[subset], family)
    return slope / np.exp(log_mean) ** (lam - 1) - normalised(y, lam, subset, family) * log_mean
