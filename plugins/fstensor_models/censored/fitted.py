"""The fit to a fixed set of units by maximum likelihood: its errors, case diagnostics and predictions."""

import math

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, Prediction, Problem, Rows, Standing, WorkingResiduals
from fstensor_models.censored.likelihood import (
    LEAST_SCALE,
    LOG_ROOT_TWO_PI,
    TOLERANCE,
    maximise,
    new_workspace,
)
from fstensor_models.censored.reading import SIDES, given_limits, has_occurred, side_at
from fstensor_models.gaussian import DesignInverse, GaussianFit, t_multiplier
from fstensor_models.places import evenly_spread

# A censored unit of less weight determines no coefficient.
_LEAST_WEIGHT = 1e-8
# A censored unit whose median residual is beyond this takes that median, so that no decision is random.
_REMOTE = 2.5
_NORMAL_SCORES = special.ndtri((np.arange(2000) + 0.5) / 2000)[:, None]


class CensoredFit(GaussianFit):
    """Works in the basis of `problem.design`. `limits` (2, n) are on the working scale, and weighted."""

    def __init__(self, problem: Problem, lam: Array, member: Array, inflation: float, limits: Array) -> None:
        super().__init__(problem, lam, member, inflation)
        n, p, _ = problem.shape
        self._limits = limits
        self._side = side_at(problem.y[:, 0], *problem.columns["limits"].T)
        self._root_weights = np.ones(n) if problem.root_weights is None else problem.root_weights
        self._columns = problem.design.columns.T
        self._z = self._transform.forward(problem.y)[:, 0] * self._root_weights
        workspace = new_workspace(problem.design)
        workspace.columns[p] = self._z
        workspace.side[:] = self._side
        estimate = maximise(workspace, np.flatnonzero(member), TOLERANCE)
        if estimate.exact <= estimate.rank or not estimate.converged:
            raise fs.InputError(
                f"The likelihood of these {member.sum():,} units, of which {estimate.exact:,} are not "
                f"censored, has no maximum in {p} coefficients and σ. Choose a later step."
            )
        self._sigma = 1 / workspace.olsen[p]
        self._coef = workspace.olsen[:p] * self._sigma
        self._exact_dof = estimate.exact - estimate.rank
        self._s = self._sigma * math.sqrt(inflation * estimate.exact / self._exact_dof)
        self._weights = np.where(member & (workspace.weights > _LEAST_WEIGHT), workspace.weights, 0.0)
        # The information of (β/σ, 1/σ) is that of a regression on (X, z), with a further row for log σ.
        root = np.sqrt(self._weights[member])
        self._inverse = DesignInverse(self._columns[member] * root[:, None])
        residual = (self._z - self._columns @ self._coef)[member] * root
        self._along = self._inverse.orthonormal.T @ residual
        across = residual - self._inverse.orthonormal @ self._along
        self._scale_information = across @ across + estimate.exact * self._sigma**2

        gain = self._transform.gain[0]
        to_terms = problem.design.to_terms
        coef = self._coef * gain
        coef[0] += self._transform.offset[0] if problem.design.has_constant else 0.0
        undetermined = self._inverse.is_undetermined(to_terms)
        self.names = ()
        self.params = np.where(undetermined, np.nan, to_terms @ coef)[:, None]
        sigma = self._sigma if self._sigma > LEAST_SCALE else 0.0
        errors = self._error_components(to_terms) * sigma * inflation * gain
        self.covariance = errors @ errors.T
        self.dof = math.inf
        jacobian = self._transform.log_jacobian() + np.log(self._root_weights) - LOG_ROOT_TWO_PI
        self.log_likelihood = estimate.log_likelihood + float(jacobian[member & (self._side == 0)].sum())
        self.details = {"s": float(sigma * math.sqrt(inflation) * abs(gain) * problem.weight_unit)}
        self.notes = (
            f"Of these units, {member.sum() - estimate.exact:,} are censored. The estimates, s too, are by "
            "maximum likelihood, and describe the response as it would be without censoring.",
        )
        if undetermined.any():
            self.notes += (
                "Some coefficients have no finite estimate, as when all units of a level are censored.",
            )

    def standing(self) -> Standing:
        return self._case_diagnostics(self._columns, self._z, self._side, self._root_weights, self._weights)

    def working_residuals(self) -> WorkingResiduals:
        """Quantile residuals. A censored unit takes a place beyond its limit, so that all are normal.

        Those places are evenly spread in the order of the fit, and not drawn at random.
        """
        fitted = self._columns @ self._coef
        e = (self._z - fitted) / self._sigma
        middle = _beyond(e, self._side, 0.5)
        placed = _beyond(e, self._side, evenly_spread(self._z, fitted.round(9), self._side))
        is_remote = (np.abs(middle) > _REMOTE) | (self._side == 0)
        values = np.where(is_remote, middle, placed.clip(-_REMOTE, _REMOTE))
        if self._sigma <= LEAST_SCALE:  # no unit has an error, unless its limit contradicts the fit
            values[(self._side != 0) & (self._side * e < 1)] = 0.0
        values[self._inverse.is_undetermined(self._columns)] = np.nan
        # The expected information, since one that knew which units are censored would bias the tests.
        a = np.array([[-1.0], [1.0]]) * (self._limits - fitted) / self._sigma
        lost = special.ndtr(-a) * (1 - _weight(a.clip(-30, 30)))
        information = np.maximum(1 - lost.sum(axis=0), _LEAST_WEIGHT)
        rate = self._root_weights / (self._sigma * abs(self._transform.gain[0]))
        return WorkingResiduals(
            values[:, None],
            np.where(self._side == 0, rate, 1.0),
            self._columns * information[:, None],
            fitted / self._root_weights,
            self._root_weights * information,
        )

    def screen(self, rows: Rows) -> Standing:
        assert rows.y is not None
        options = self._problem.options
        left, right = given_limits(rows.columns, options, len(rows.y))
        side = side_at(rows.y[:, 0], left, right)
        if "event_code" in options:
            occurred = has_occurred(rows.columns["event"][:, 0], options["event_code"])
            side = np.where(occurred | (side != 0), side, SIDES[options["censored_on"]])
        root_weights = self._new_root_weights(rows)
        z = self._transform.forward(rows.y[:, 0].clip(left, right)[:, None])[:, 0] * root_weights
        columns = rows.X @ self._problem.design.to_terms * root_weights[:, None]
        return self._case_diagnostics(columns, z, side, root_weights, np.zeros(len(z)))

    def predict(self, rows: Rows, level: float) -> Prediction:
        columns = rows.X @ self._problem.design.to_terms
        leverage = (self._error_components(columns) ** 2).sum(axis=1, keepdims=True)
        centre = np.where(np.isnan(leverage), np.nan, (columns @ self._coef)[:, None])
        spread = 1 / self._new_root_weights(rows)[:, None]
        multiplier = t_multiplier(self._exact_dof, level)
        half_width = multiplier * self._s * np.sqrt(spread**2 + leverage * self.inflation)
        return self._prediction(centre, half_width, _NORMAL_SCORES, self._s * spread)

    def _error_components(self, columns: Array) -> Array:
        """Rows whose products are the covariances of x′β over σ². The last column is for the error in σ."""
        whitened = self._inverse.whitened(columns)
        return np.column_stack([whitened, whitened @ self._along / math.sqrt(self._scale_information)])

    def _case_diagnostics(
        self, columns: Array, z: Array, side: Array, root_weights: Array, weights: Array
    ) -> Standing:
        """A censored unit has the median of the residuals that its limit allows.

        So its two-sided p-value is the chance of being censored there. `weights` are those in the fit.
        """
        leverage = self._inverse.leverage(columns)
        fitted = np.where(np.isnan(leverage), np.nan, columns @ self._coef)
        e = (z - fitted) / self._s
        with np.errstate(all="ignore"):
            # One step of Newton's method takes the unit out of the fit.
            deleted_leverage = leverage / np.where(
                weights * leverage < 1 - 1e-9, 1 - weights * leverage, np.nan
            )
            pull = np.where(side == 0, e, side * _hazard(side * e)) * (weights > 0)
            deleted = _beyond((e + pull * deleted_leverage) / np.sqrt(1 + deleted_leverage), side, 0.5)
        residual = self._s * _beyond(e, side, 0.5) / root_weights
        inside = weights > 0
        # Under heavy censoring the exact units are a tail, and their squares sum to more than their number.
        dof = max(self._exact_dof, np.nansum(e[inside & (side == 0)] ** 2) * self.inflation)
        return self._diagnostics((fitted / root_weights)[:, None], residual[:, None], deleted**2, inside, dof)


def _beyond(e: Array, side: Array, share: Array | float) -> Array:
    """The standard normal error that this `share` of those beyond the limit e exceed; e itself if exact."""
    with np.errstate(all="ignore"):
        beyond = -special.ndtri_exp(special.log_ndtr(-side * e) + np.log(share))
    return np.where(side == 0, e, side * beyond)


def _hazard(a: Array) -> Array:
    """E(ε | ε > a) for a standard normal ε."""
    return math.sqrt(2 / math.pi) / special.erfcx(a / math.sqrt(2))


def _weight(a: Array) -> Array:
    """What a unit that is censored at a says of its mean, as a share of what its exact value would."""
    return _hazard(a) * (_hazard(a) - a)
