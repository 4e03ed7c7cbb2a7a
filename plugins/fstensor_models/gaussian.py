"""What every model with normal errors computes in the same way, once it has fitted its own mean.

`GaussianFit` has the deletion residuals, p-values and prediction limits of a fit to fixed units, and
`step_fit` the statistics of each step of a search. Values are on the working scale z until they are returned.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import Array, Fitted, Prediction, Problem, Rows, Scatter, Standing, StepFit

# The columns of a design have a typical size of 1.
_LARGEST_VALUE = 1e4


class GaussianFit(Fitted):
    """A fit to the `member` units. The consistency factor `inflation` multiplies their error variance."""

    def __init__(self, problem: Problem, lam: Array, member: Array, inflation: float) -> None:
        self._problem = problem
        self._transform = problem.transform(lam)
        self._member = member
        self.inflation = inflation

    def _diagnostics(
        self, fitted: Array, residual: Array, squares: Array, inside: Array, dof: Array | float
    ) -> Standing:
        """Hotelling's distance of each unit from the fit without it: for one response, the deletion residual.

        Args:
            fitted, residual: (unit, response).
            squares: (unit,), e′V⁻¹e for the residual e and its estimated covariance V.
            inside: Which units were fitted. Their own errors are taken out of V here.
            dof: The degrees of freedom of V.
        """
        with np.errstate(all="ignore"):
            without_unit = (dof - 1) / np.maximum(dof - squares * self.inflation, 0)
            squares = np.where(inside, squares * without_unit, squares)
        p_value = hotelling_p_value(squares, residual.shape[1], dof - inside)
        gain = self._transform.gain
        return Standing(gain * fitted + self._transform.offset, gain * residual, np.sqrt(squares), p_value)

    def _prediction(
        self, centre: Array, half_width: Array, errors: Array, error_scale: Array | float = 1.0
    ) -> Prediction:
        """The limits `centre` ± `half_width` (unit, response), taken back to the original scale.

        The mean is the smearing estimate, from `errors` (count, response) times each unit's `error_scale`.
        """
        back = self._transform.back
        mean = self._transform.smeared(centre, errors, error_scale)
        return Prediction(back(centre), mean, back(centre - half_width), back(centre + half_width))

    def _new_root_weights(self, rows: Rows) -> Array:
        """New rows that give no weights take the median weight."""
        known = self._problem.weights
        if known is None:
            return np.ones(len(rows.X))
        weights = np.full(len(rows.X), np.median(known)) if rows.weights is None else rows.weights
        return np.sqrt(weights) / self._problem.weight_unit


class DesignInverse:
    """(X′X)⁻¹ = `whitening`·`whitening`′ for the fitted rows X (m, k), which need not be of full rank."""

    def __init__(self, X: Array) -> None:
        # One enormous value must not make the other columns look like round-off.
        sizes = np.maximum(np.abs(X).max(axis=0, initial=0.0) / _LARGEST_VALUE, 1.0)
        left, lengths, right = np.linalg.svd(X / sizes, full_matrices=False)
        right /= sizes
        kept = lengths > 1e-11 * lengths[0]
        self.rank = int(kept.sum())
        self.whitening = right[kept].T / lengths[kept]
        self.orthonormal = left[:, kept]  # X·whitening
        self._null_space = right[~kept] / np.linalg.norm(right[~kept], axis=1, keepdims=True)

    def is_undetermined(self, rows: Array) -> Array:
        """Whether the fitted units leave x′β undetermined, for each row x."""
        return np.abs(rows @ self._null_space.T).sum(axis=1) > 1e-7 * np.abs(rows).sum(axis=1)

    def whitened(self, rows: Array) -> Array:
        """Rows whose squared length is the leverage; NaN where x′β is undetermined."""
        return np.where(self.is_undetermined(rows)[:, None], np.nan, rows @ self.whitening)

    def leverage(self, rows: Array) -> Array:
        """x′(X′X)⁻¹x of each row; NaN where x′β is undetermined."""
        with np.errstate(all="ignore"):
            return (self.whitened(rows) ** 2).sum(axis=1)


def residual_variance(leverage: Array, inside: Array) -> Array:
    """In units of σ²: 1 − h for a fitted unit, or NaN if it is fitted exactly, and 1 + h for any other."""
    return np.where(inside, np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan), 1 + leverage)


def hotelling_p_value(squares: Array, v: int, dof: Array | float) -> Array:
    """Of T² for v responses, whose covariance has `dof` degrees of freedom. If v = 1 it is a t test."""
    with np.errstate(all="ignore"):
        return special.fdtrc(v, dof - v + 1, squares * (dof - v + 1) / (dof * v))


def t_multiplier(dof: Array | float, level: float) -> Array:
    """The half-width, in standard errors, of a two-sided t interval."""
    return special.stdtrit(dof, (1 + level) / 2)


def null_mean(fitted: Array, slope_scale: float) -> Array:
    """The mean to simulate from: the `fitted` values (unit, ...), with their slopes times `slope_scale`."""
    centre = fitted.mean(axis=0)
    return centre + slope_scale * (fitted - centre)


def step_fit(
    rank: Array,
    coef: Array,
    variance: Array,
    s: Array,
    r2: Array,
    shift: Array,
    coef_gain: Array | float,
    s_gain: Array,
) -> StepFit:
    """The statistics of each step. Every array has the leading axes (replicate, m).

    Args:
        rank: Of the subset's design.
        coef: (term, response).
        variance: That of each coefficient if σ = 1: (term,), or (term, response) if the responses differ.
        s, r2: (response,), the residual standard deviation and R².
        shift: (response,), the sum of squared changes in the fitted values since the last step.
        coef_gain, s_gain: The factors that take `coef` and `s` to the normalised scale.
    """
    positive = nan_unless_positive(s)
    if variance.ndim < coef.ndim:
        variance = variance[..., None]
    with np.errstate(all="ignore"):
        t_stat = coef / np.sqrt(variance) / positive[..., None, :]
        return StepFit(rank, coef * coef_gain, t_stat, s * s_gain, r2, shift / positive**2)


class Refits(NamedTuple):
    """Of one response, refitted at each step with its constructed variable w = ∂z/∂λ.

    Arrays are (search, step), NaN where there is no fit. The last three factor the residuals of (z, w).
    """

    rank: Array
    mean_log: Array  # the subset's mean of u
    mean_log_weight: Array  # likewise, of any weights that the model estimates
    z_length: Array
    w_along: Array  # the part of w's residuals that lies along z's
    w_across: Array

    def scatter(self, m: Array) -> Scatter:
        root = np.stack([self.z_length, self.w_along, 0 * self.rank, self.w_across], axis=-1)
        dof = np.nan_to_num(m - self.rank).astype(np.int64)
        return Scatter(dof, root.reshape(*dof.shape, 2, 2))

    def profile(self, lam: Array) -> tuple[Array, Array, Array]:
        """What `maximise_profile` takes, if these refits are at `lam` (search, step)."""
        value = 2 * (np.log(self.z_length) - lam * self.mean_log) - self.mean_log_weight
        gradient = 2 * self.w_along / self.z_length
        hessian = 2 * (self.w_along**2 + self.w_across**2) / self.z_length**2
        return value, gradient[..., None], hessian[..., None, None]


def nan_unless_positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
