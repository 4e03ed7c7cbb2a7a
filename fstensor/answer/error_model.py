"""The error model of the bulk, and its fit by maximum likelihood.

Errors are normal or t. The logarithm of their scale may be linear in some covariates, and for one response
the scale may differ on the two sides of the fit (Fernández and Steel, 1998). The mean may have further terms
for a curve. A rounded value is spread evenly over its interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.regression import WorkingRegression, orthonormalising, rows_of, squared_lengths
from fstensor.answer.settings import SETTINGS

# Errors smaller than this share of the responses are the computer's own rounding.
ROUND_OFF = 1e-11
# A member whose leverage is this near to 1 alone determines its fitted value.
LEAST_RESIDUAL_SHARE = 1e-8
_LARGEST_ERROR = 1e100
_MOST_PASSES = 40
_CONVERGED = 0.05  # in log-likelihood


class Term(NamedTuple):
    """A function of one regressor, in the mean or in the logarithm of the scale."""

    regressor: int  # its position, or FITTED_VALUE
    form: int  # which of the functions that `terms.py` tries
    values: Array  # (n,)


FITTED_VALUE = -1


@dataclass(frozen=True)
class ErrorModel:
    """What is allowed beyond the model's own mean and normal errors of one scale."""

    curvature: tuple[Term, ...] = ()
    variance: tuple[Term, ...] = ()
    heavy_tails: bool = False
    skew: bool = False

    @property
    def has_terms(self) -> bool:
        return bool(self.curvature or self.variance)

    @property
    def is_normal(self) -> bool:
        return not (self.has_terms or self.heavy_tails or self.skew)


NORMAL = ErrorModel()


@dataclass(frozen=True)
class BulkFit:
    """An error model fitted to the units `bulk`. The arrays by unit cover all n units."""

    data: WorkingRegression
    model: ErrorModel
    bulk: Array
    basis: Array  # (n, rank): X and the curvature terms, orthonormal in the bulk
    undetermined: Array  # (n,): the bulk does not determine this unit's fitted value
    residual: Array  # (n, v)
    root: Array  # (v, v): lower triangular; a unit's errors have the scatter scale²·root·root′
    scale: Array  # (n,): by the variance function
    skew: float  # errors above the fit are exp(skew) times as large, and those below exp(−skew) times
    dof: float  # of the t distribution; inf for the normal

    @cached_property
    def fitted(self) -> Array:
        """(n,): of the first response, without weights."""
        if self.data.offset is not None:
            return self.data.offset
        return (self.data.z[:, 0] - self.residual[:, 0]) / self.data.root_weight

    @cached_property
    def leverage(self) -> Array:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    @cached_property
    def errors(self) -> Array:
        """The residuals (n, v), standardised and uncorrelated."""
        return self._standardised(self.residual)

    @cached_property
    def squares(self) -> Array:
        """The squared lengths of the errors, averaged over the rounding."""
        squares = squared_lengths(self.errors)
        if self.data.is_rounded:
            widths = self.data.rounding / self._sided_scale[:, None]
            squares = squares + (widths**2).dot(squared_lengths(self._whitening) / 12)
        return squares

    @cached_property
    def weights(self) -> Array:
        """How much each unit counts in the fit: 1 under normal errors, and less far out under t."""
        return t_weights(self.squares, self.dof, len(self.root))

    @cached_property
    def log_volume(self) -> Array:
        """(n,): the logarithm of the determinant by which each unit's error is standardised."""
        return len(self.root) * np.log(self._sided_scale) + np.log(np.diagonal(self.root)).sum()

    @cached_property
    def log_density(self) -> Array:
        """(n,): of each unit's z."""
        v = len(self.root)
        log_scale = v * np.log(self.scale) + np.log(np.diagonal(self.root)).sum()
        return standard_log_densities(self.squares, self.dof, v) - log_scale - math.log(math.cosh(self.skew))

    @cached_property
    def log_likelihood(self) -> float:
        """Of the bulk."""
        return float(self.log_density[self.bulk].sum())

    @cached_property
    def penalty(self) -> float:
        """For what the error model allows."""
        terms = len(self.model.curvature) * len(self.root) + len(self.model.variance)
        return (
            SETTINGS.tails_penalty * max(1, len(self.root) / 3) * self.model.heavy_tails
            + SETTINGS.skew_penalty * self.model.skew
            + SETTINGS.term_penalty * terms
        )

    @cached_property
    def distance(self) -> Array:
        """(n,): the standardised residual, allowing for leverage, from a rounded value's nearer end."""
        squares = squared_lengths(self.errors)
        variance = np.where(self.bulk, np.maximum(1 - self.leverage, LEAST_RESIDUAL_SHARE), 1 + self.leverage)
        if self.data.is_rounded:
            # With steps wider than the errors, the fit itself is uncertain by up to half a step of the bulk.
            widths = self.data.rounding
            step = np.minimum(widths, widths[self.bulk].max(axis=0))
            slack = (widths + step * (self.coarseness - 1).clip(0, 1)) / 2
            slack *= np.minimum(variance, 1)[:, None]  # the fit follows a member's value by its leverage
            nearest = np.sign(self.residual) * np.maximum(np.abs(self.residual) - slack, 0)
            squares = np.minimum(squares, squared_lengths(self._standardised(nearest)))
        return np.where(self.undetermined, 0.0, np.sqrt(squares / variance))

    @cached_property
    def coarseness(self) -> Array:
        """(v,): the usual width of a recorded value's interval, in standard deviations."""
        if not self.data.is_rounded:
            return np.zeros(len(self.root))
        widths = _median((self.data.rounding / self.scale[:, None])[self.bulk])
        return widths / np.linalg.norm(self.root, axis=1)

    @cached_property
    def robust_scale(self) -> float:
        """The median length of the bulk's errors about their median, over what normal errors would give."""
        errors = self.errors[self.bulk]
        # What rounding adds to the squares stays in, or tied values would make this vanish.
        squares = (
            self.squares[self.bulk] - squared_lengths(errors) + squared_lengths(errors - _median(errors))
        )
        return math.sqrt(max(_median(squares), 0.0) / special.chdtri(len(self.root), 0.5))

    @property
    def residual_dof(self) -> int:
        return int(self.bulk.sum()) - self.basis.shape[1]

    @cached_property
    def _sided_scale(self) -> Array:
        return self.scale * np.exp(self.skew * np.sign(self.residual[:, 0])) if self.skew else self.scale

    @cached_property
    def _whitening(self) -> Array:
        return inverse_of(self.root).T

    def _standardised(self, residual: Array) -> Array:
        errors = residual.dot(self._whitening) / self._sided_scale[:, None]
        return errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)


def fit_bulk(
    data: WorkingRegression,
    model: ErrorModel,
    bulk: Array,
    start: BulkFit | None = None,
    dof: float | None = None,
) -> BulkFit:
    """Maximum likelihood on the mask `bulk`, with the scatter on the residual degrees of freedom.

    A similar fit as `start` saves passes. The degrees of freedom of t errors are estimated unless given.
    """
    rows = np.flatnonzero(bulk)
    if start is not None and start.bulk is bulk and start.model.curvature is model.curvature:
        basis = start.basis
        undetermined = start.undetermined
    else:
        basis, undetermined = _basis(data, model.curvature, bulk)
    covariates = np.empty((len(bulk), 0))
    if model.variance:
        covariates = np.array([term.values - term.values[rows].mean() for term in model.variance]).T
        covariates = covariates.dot(orthonormalising(covariates[rows])[0])
    rounding = rows_of(data.rounding, rows) ** 2 / 12 if data.is_rounded else None
    state = _Reweighting(rows_of(basis, rows), covariates[rows], rows_of(data.z, rows), rounding)
    if model.heavy_tails or model.skew or model.variance:
        if start is not None:
            state.slopes = np.log(start.scale[rows]).dot(covariates[rows])
            if model.heavy_tails and start.model.heavy_tails:
                state.dof = start.dof
                state.weights = start.weights[rows]
                state.solve(state.weights / start.scale[rows] ** 2)
        state.run(model, dof)
    else:
        state.estimate_scatter(state.residual(), state.weights)
    scale = np.exp(_log_scale(covariates, state.slopes))
    residual = data.z - basis.dot(state.coef)
    if math.isinf(state.dof) and model.heavy_tails:
        model = replace(model, heavy_tails=False)
    return BulkFit(data, model, bulk, basis, undetermined, residual, state.root, scale, state.skew, state.dof)


def _basis(data: WorkingRegression, curvature: tuple[Term, ...], bulk: Array) -> tuple[Array, Array]:
    """The columns (n, rank) of the mean, orthonormal in the bulk, and the units whose mean it leaves open."""
    X = data.X
    if curvature:
        X = np.vstack([X.T, *(term.values * data.root_weight for term in curvature)]).T
    to_basis, unknown = orthonormalising(rows_of(X, np.flatnonzero(bulk)))
    undetermined = np.zeros(len(bulk), dtype=np.bool_)
    if unknown.size:
        undetermined = (np.abs(X @ unknown) > 1e-6).any(axis=1) & ~bulk
    return (to_basis.T @ X.T).T, undetermined


class _Reweighting:
    """The ECM algorithm (Lange, Little and Taylor, 1989) on the rows of the bulk, from least squares.

    The columns of `basis`, and of the centred `covariates` of the scale, are orthonormal. `rounding` is the
    variance that rounding adds to each value.
    """

    def __init__(self, basis: Array, covariates: Array, z: Array, rounding: Array | None) -> None:
        self._basis = basis
        self._covariates = covariates
        self._z = z
        self._rounding = rounding
        self._least_variance = (ROUND_OFF * _median(np.abs(z))) ** 2 + 1e-200
        self.coef = basis.T.dot(z)
        self.slopes = np.zeros(covariates.shape[1])
        self.weights = np.ones(len(z))
        self.root = np.eye(z.shape[1])
        self.skew = 0.0
        self.dof = math.inf

    def residual(self) -> Array:
        return self._z - self._basis.dot(self.coef)

    def solve(self, weights: Array) -> None:
        """Weighted least squares for the coefficients."""
        weighted = self._basis.T * weights
        gram = weighted.dot(self._basis)
        gram.reshape(-1)[:: len(gram) + 1] *= 1 + 1e-12
        self.coef = np.linalg.solve(gram, weighted.dot(self._z))

    def estimate_scatter(self, residual: Array, weights: Array) -> None:
        m, p = self._basis.shape
        scatter = (residual.T * weights).dot(residual)
        diagonal = scatter.reshape(-1)[:: len(scatter) + 1]
        if self._rounding is not None:
            diagonal += weights.dot(self._rounding)
        # Dividing by the sum of the t weights, not by m, converges faster (Kent, Tyler and Vardi, 1994).
        scatter *= m / self.weights.sum() / max(m - p, 1)
        diagonal += self._least_variance + 1e-13 * diagonal
        self.root = np.sqrt(scatter) if len(scatter) == 1 else np.linalg.cholesky(scatter)

    def run(self, model: ErrorModel, dof: float | None) -> None:
        m, v = self._z.shape
        if model.heavy_tails:
            self.dof = dof or (self.dof if math.isfinite(self.dof) else 7.0)
        previous = -math.inf
        log_scale = np.zeros(m)
        precision = np.ones(m)
        for passes in range(_MOST_PASSES):
            residual = self.residual()
            if model.variance:
                log_scale = _log_scale(self._covariates, self.slopes)
                precision = np.exp(-2 * log_scale)
            sided = self._with_skew(residual[:, 0], precision) if model.skew else precision
            self.estimate_scatter(residual, self.weights * sided)
            whitening = inverse_of(self.root).T
            squares = squared_lengths(residual.dot(whitening))
            if self._rounding is not None:
                squares += self._rounding.dot(squared_lengths(whitening))
            squares *= sided
            log_root = sum(map(math.log, self.root.diagonal())) + math.log(math.cosh(self.skew))
            if model.heavy_tails and dof is None and passes:
                likelihood = self._estimate_dof(squares)
            else:
                likelihood = _log_likelihood(squares, self.dof, v)
            likelihood -= v * log_scale.sum() + m * log_root
            if abs(likelihood - previous) < _CONVERGED * (1 + m / 500) or passes == _MOST_PASSES - 1:
                return
            previous = likelihood
            self.weights = t_weights(squares, self.dof, v)
            if model.variance:  # a step of Fisher scoring
                excess = np.minimum(self.weights * squares, 10 * v + 10)
                self.slopes += excess.dot(self._covariates) * m / excess.sum() / 2 / efficiency(self.dof, v)
            self.solve(self.weights * sided)

    def _with_skew(self, residual: Array, precision: Array) -> Array:
        """Estimate the skew, and apply it to `precision`."""
        side = np.sign(residual)
        squares = residual**2 if self._rounding is None else residual**2 + self._rounding[:, 0]
        squares = self.weights * squares * precision
        log_ratio = math.log(squares.dot(1 + side) + 1e-300) - math.log(squares.dot(1 - side) + 1e-300)
        self.skew = min(max(log_ratio / 6, -SETTINGS.largest_skew), SETTINGS.largest_skew)
        return precision * np.exp(-2 * self.skew * side)

    def _estimate_dof(self, squares: Array) -> float:
        """Move to the best of the neighbouring degrees of freedom, and return the log-likelihood there.

        The scale moves with them, and `squares` is changed in place to match.
        """
        v = len(self.root)
        position = SETTINGS.degrees_of_freedom.index(self.dof)
        tried = []
        for dof in SETTINGS.degrees_of_freedom[max(position - 1, 0) : position + 2]:
            stretch = ((1 + v / self.dof) / (1 + v / dof)) ** (1 / v)
            tried.append((_log_likelihood(squares, dof, v, stretch), dof, stretch))
        likelihood, self.dof, stretch = max(tried)
        self.root = self.root * stretch
        squares /= stretch**2
        return likelihood


def efficiency(dof: float, v: int) -> float:
    """The information in t errors, over what their weights would give if they were known."""
    return 1 - 2 / (dof + v + 2)


def inverse_of(matrix: Array) -> Array:
    return 1 / matrix if len(matrix) == 1 else np.linalg.inv(matrix)


def _median(values: Array) -> Array:
    """Along the first axis. NumPy's own takes five times as long on a small array."""
    middle = (len(values) - 1) // 2, len(values) // 2
    ordered = np.partition(values, middle, axis=0)
    return (ordered[middle[0]] + ordered[middle[1]]) / 2


def _log_scale(covariates: Array, slopes: Array) -> Array:
    return covariates.dot(slopes).clip(-SETTINGS.largest_log_scale, SETTINGS.largest_log_scale)


def standard_log_densities(squares: Array, dof: float, v: int) -> Array:
    """Of errors with these squared lengths, under the standard v-variate t or normal distribution."""
    if math.isinf(dof):
        return -0.5 * (squares + v * math.log(2 * math.pi))
    constant = math.lgamma((dof + v) / 2) - math.lgamma(dof / 2) - v / 2 * math.log(dof * math.pi)
    return constant - (dof + v) / 2 * np.log1p(squares / dof)


def _log_likelihood(squares: Array, dof: float, v: int, stretch: float = 1.0) -> float:
    """The sum of `standard_log_densities`, with the scale multiplied by `stretch`."""
    densities = standard_log_densities(squares / stretch**2, dof, v)
    return float(densities.sum()) - len(squares) * v * math.log(stretch)


def t_weights(squares: Array, dof: float, v: int) -> Array:
    return np.ones(len(squares)) if math.isinf(dof) else (dof + v) / (dof + squares)
