"""Maximum likelihood by reweighting, for normal or t errors whose size may vary by unit and by side."""

import math

import numpy as np

from fstensor._jit import Array

# The degrees of freedom tried. Below 4, a t law holds almost any outlier.
DEGREES = (4.0, 5.0, 7.0, 10.0, 15.0, 25.0, 50.0, math.inf)
# The most that the logarithm of the errors' size may differ from its centre, by side and by covariates.
_MOST_SKEW, _MOST_SPREAD = 1.0, 3.0
_MOST_PASSES, _SETTLED = 40, 0.02
# Errors smaller than this share of the responses are the computer's own rounding.
EXACT = 1e-11
_STALE = 1.7


class Reweighting:
    """The columns of `basis` and of the centred `covariates` are orthonormal. It starts at least squares."""

    def __init__(self, basis: Array, covariates: Array, z: Array, blur: Array | None) -> None:
        """`blur` is the variance that rounding adds to each value."""
        self.basis, self._covariates, self._z, self._blur = basis, covariates, z, blur
        self._floor = (EXACT * np.abs(z).sum(axis=0) / len(z)) ** 2 + 1e-200
        self.coef, self.slopes, self.weights = basis.T.dot(z), np.zeros(covariates.shape[1]), np.ones(len(z))
        self.skew, self.dof, self.root = 0.0, math.inf, np.eye(z.shape[1])

    def rescale(self, residual: Array | None = None, precision: Array | float = 1.0) -> None:
        (m, p), pull = self.basis.shape, self.weights * precision
        residual = self._z - self.basis.dot(self.coef) if residual is None else residual
        scatter = (residual.T * pull).dot(residual)
        diagonal = scatter.reshape(-1)[:: len(scatter) + 1]
        if self._blur is not None:
            diagonal += pull.dot(self._blur)
        scatter *= m / self.weights.sum() / max(m - p, 1)
        diagonal += self._floor + 1e-13 * diagonal
        self.root = np.sqrt(scatter) if len(scatter) == 1 else np.linalg.cholesky(scatter)

    def run(self, tails: bool, skew: bool, dof: float | None) -> None:
        (m, p), v, last = self.basis.shape, len(self.root), -math.inf
        renewed, sized, log_sizes = self.weights, np.ones(m), 0.0
        if tails:
            self.dof = dof or (self.dof if math.isfinite(self.dof) else 10.0)
        for passes in range(_MOST_PASSES):
            residual = self._z - self.basis.dot(self.coef)
            if len(self.slopes):
                logs = _log_sizes(self._covariates, self.slopes)
                sized, log_sizes = np.exp(-2 * logs), logs.sum()
            precision = self._sided(residual[:, 0], sized) if skew else sized
            self.rescale(residual, precision)
            whitening = inverse_of(self.root).T
            squares = squared(residual.dot(whitening))
            if self._blur is not None:
                squares += self._blur.dot(squared(whitening))
            squares *= precision
            if tails and dof is None and passes:
                density, self.dof, stretch = _better_dof(squares, self.dof, v)
                squares /= stretch**2
            else:
                density, stretch = log_density(squares, self.dof, v), 1.0
            scale = sum(map(math.log, self.root.diagonal())) + math.log(math.cosh(self.skew))
            now, self.root = density - v * log_sizes - m * scale, self.root * stretch
            if abs(now - last) < _SETTLED * (1 + m / 500) or passes == _MOST_PASSES - 1:
                break
            last, self.weights = now, t_weights(squares, self.dof, v)
            if len(self.slopes):
                excess = np.minimum(self.weights * squares, 10 * v + 10)
                # The covariates are centred, so the mean excess adds nothing.
                self.slopes += excess.dot(self._covariates) * (m / excess.sum() / 2 / efficiency(self.dof, v))
            pull = self.weights * precision
            # Stale cross-products are safe only while no unit's weight has grown much.
            if passes == 0 or (pull > renewed).any():
                renewed = _STALE * pull
                inverse = inverse_of((self.basis.T * pull).dot(self.basis) + 1e-12 * np.eye(p))
            self.coef = self.coef + inverse.dot((residual.T * pull).dot(self.basis).T)

    def _sided(self, residual: Array, precision: Array) -> Array:
        """Estimate the skew, and apply it to `precision`."""
        side, blur = np.sign(residual), 0.0 if self._blur is None else self._blur[:, 0]
        parts = self.weights * (residual**2 + blur) * precision
        above, below = math.log(parts.dot(1 + side) + 1e-300), math.log(parts.dot(1 - side) + 1e-300)
        self.skew = min(max((above - below) / 6, -_MOST_SKEW), _MOST_SKEW)
        return precision * np.exp(-2 * self.skew * side)


def error_sizes(covariates: Array, slopes: Array) -> Array:
    return np.exp(_log_sizes(covariates, slopes)) if len(slopes) else np.ones(len(covariates))


def _log_sizes(covariates: Array, slopes: Array) -> Array:
    return covariates.dot(slopes).clip(-_MOST_SPREAD, _MOST_SPREAD)


def inverse_of(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else np.linalg.inv(matrix)


def efficiency(dof: float, v: int) -> float:
    """The information in t errors, over what their weights would give if they were known."""
    return 1 - 2 / (dof + v + 2)


def _better_dof(squares: Array, dof: float, v: int) -> tuple[float, float, float]:
    """The log-density at the best nearby degrees of freedom, those, and the factor on the scale with them."""
    at, tried = DEGREES.index(dof), []
    for other in DEGREES[max(at - 1, 0) : at + 2]:
        stretch = ((1 + v / dof) / (1 + v / other)) ** (1 / v)
        tried.append((log_density(squares, other, v, stretch), other, stretch))
    return max(tried)


def log_density(squares: Array, dof: float, v: int, stretch: float = 1.0) -> float:
    """Of errors with these squared lengths, under the standard law with its scale times `stretch`."""
    m, variance = len(squares), stretch**2
    if math.isinf(dof):
        return -0.5 * (float(squares.sum()) / variance + m * v * math.log(2 * math.pi * variance))
    constant = math.lgamma((dof + v) / 2) - math.lgamma(dof / 2) - v / 2 * math.log(dof * math.pi * variance)
    return m * constant - (dof + v) / 2 * float(np.log(1 + squares * (1 / dof / variance)).sum())


def t_weights(squares: Array, dof: float, v: int) -> Array:
    return np.ones(len(squares)) if math.isinf(dof) else (dof + v) / (dof + squares)


def squared(rows: Array) -> Array:
    return rows[:, 0] ** 2 if rows.shape[1] == 1 else np.einsum("ij,ij->i", rows, rows)
