"""Maximum likelihood by reweighting, for normal or t errors whose size may vary by unit and by side."""

import math

import numpy as np

from fstensor.engine.compiling import Array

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

    def __init__(self, basis: Array, covariates: Array, z: Array, blur: Array) -> None:
        """`blur` is the variance that rounding adds to each value."""
        self.basis, self._covariates, self._z, self._blur = basis, covariates, z, blur if blur.any() else None
        self._floor = (EXACT * np.abs(z).mean(axis=0)) ** 2 + 1e-200
        self.coef, self.slopes, self.weights = basis.T @ z, np.zeros(covariates.shape[1]), np.ones(len(z))
        self.skew, self.dof, self.root = 0.0, math.inf, np.eye(z.shape[1])

    def rescale(self, residual: Array | None = None, precision: Array | float = 1.0) -> None:
        (m, p), pull = self.basis.shape, self.weights * precision
        residual = self._z - self.basis @ self.coef if residual is None else residual
        scatter = (residual.T * pull) @ residual + (0 if self._blur is None else np.diag(pull @ self._blur))
        scatter *= m / self.weights.sum() / max(m - p, 1)
        self.root = np.linalg.cholesky(scatter + np.diag(self._floor + 1e-13 * np.diagonal(scatter)))

    def run(self, tails: bool, skew: bool, dof: float | None) -> None:
        (m, p), v, last = self.basis.shape, len(self.root), -math.inf
        renewed = self.weights
        if tails:
            self.dof = dof or (self.dof if math.isfinite(self.dof) else 10.0)
        for passes in range(_MOST_PASSES):
            residual, size = self._z - self.basis @ self.coef, error_sizes(self._covariates, self.slopes)
            precision = self._sided(residual[:, 0], size**-2) if skew else size**-2
            self.rescale(residual, precision)
            whitening = np.linalg.inv(self.root).T
            squares = squared(residual @ whitening) * precision
            if self._blur is not None:
                squares += self._blur @ (whitening**2).sum(axis=1) * precision
            if tails and dof is None and passes:
                self.dof, stretch = _better_dof(squares, self.dof, v)
                self.root, squares = self.root * stretch, squares / stretch**2
            now = log_density(squares, self.dof, v) - v * np.log(size).sum()
            now -= m * (np.log(np.diagonal(self.root)).sum() + math.log(math.cosh(self.skew)))
            if abs(now - last) < _SETTLED * (1 + m / 500) or passes == _MOST_PASSES - 1:
                break
            last, self.weights = now, t_weights(squares, self.dof, v)
            if len(self.slopes):
                excess = np.minimum(self.weights * squares, 10 * v + 10)
                self.slopes += (
                    self._covariates.T @ (excess / excess.mean() - 1) / (2 * efficiency(self.dof, v))
                )
            pull = self.weights * precision
            # Stale cross-products are safe only while no unit's weight has grown much.
            if passes == 0 or (pull > _STALE * renewed).any():
                renewed = pull
                inverse = np.linalg.inv((self.basis.T * pull) @ self.basis + 1e-12 * np.eye(p))
            self.coef = self.coef + inverse @ (self.basis.T @ (residual * pull[:, None]))

    def _sided(self, residual: Array, precision: Array) -> Array:
        """Estimate the skew, and apply it to `precision`."""
        side, blur = np.sign(residual), 0.0 if self._blur is None else self._blur[:, 0]
        parts = self.weights * (residual**2 + blur) * precision
        above, below = math.log(parts @ (1 + side) + 1e-300), math.log(parts @ (1 - side) + 1e-300)
        self.skew = min(max((above - below) / 6, -_MOST_SKEW), _MOST_SKEW)
        return precision * np.exp(-2 * self.skew * side)


def error_sizes(covariates: Array, slopes: Array) -> Array:
    if not len(slopes):
        return np.ones(len(covariates))
    return np.exp(np.clip(covariates @ slopes, -_MOST_SPREAD, _MOST_SPREAD))


def efficiency(dof: float, v: int) -> float:
    """The information in t errors, over what their weights would give if they were known."""
    return 1 - 2 / (dof + v + 2)


def _better_dof(squares: Array, dof: float, v: int) -> tuple[float, float]:
    """The best of the nearby degrees of freedom, and the factor that keeps the scale at its best with it."""
    at = DEGREES.index(dof)
    tried = [(other, (1 + v / dof) ** (1 / v) / (1 + v / other) ** (1 / v)) for other in DEGREES]
    return max(
        tried[max(at - 1, 0) : at + 2],
        key=lambda one: log_density(squares / one[1] ** 2, one[0], v) - len(squares) * v * math.log(one[1]),
    )


def log_density(squares: Array, dof: float, v: int) -> float:
    if math.isinf(dof):
        return -0.5 * float(squares.sum() + len(squares) * v * math.log(2 * math.pi))
    constant = math.lgamma((dof + v) / 2) - math.lgamma(dof / 2) - v / 2 * math.log(dof * math.pi)
    return len(squares) * constant - (dof + v) / 2 * float(np.log1p(squares / dof).sum())


def t_weights(squares: Array, dof: float, v: int) -> Array:
    return np.ones(len(squares)) if math.isinf(dof) else (dof + v) / (dof + squares)


def squared(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
